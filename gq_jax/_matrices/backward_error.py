"""How much a matrix's products can err, beyond the usual square root of the row length.

Unrelated terms round up and down at random as they join a running sum. Equal terms all round the
same way, and terms too small for the sum are all lost. The error then grows with the length itself.
"""

import jax
import numpy as np
from jaxtyping import Array, Float

from .._core import limits
from .._core.host import namespace
from .._core.scaling import epsilon
from .matrix import Matrix

_ROWS = 32  # a block of equal entries that all of these miss is too short to matter
_SPACINGS = 16


def product_error(matrix: Matrix, sums: Array | None, norm: Array) -> Float[Array, ""]:
    """The error of a product, in units of `eps * norm * norm(column)`.

    `sums` are the rows' absolute sums, if they are known.
    """
    xp = namespace(norm)
    usual = xp.asarray(matrix.roundoff(), matrix.dtype)
    n = matrix.size
    if matrix.worst_roundoff:
        return usual
    if n <= _ROWS:
        return xp.maximum(usual, 2 + n / 4)
    if sums is None and n > limits.SAMPLED_ROWS and not matrix.cheap_entries:
        return usual
    chosen = xp.asarray(np.linspace(0, n - 1, _ROWS).astype(np.int32))
    if sums is not None:
        chosen = xp.where(np.arange(_ROWS) == _ROWS // 2, sums.argmax().astype(np.int32), chosen)
    rows = xp.abs(matrix.some_rows(chosen))
    totals = rows.sum(axis=1)
    shares = rows / xp.where(totals > 0, totals, 1)[:, None]
    weights = xp.where(totals < norm, totals / norm, 1)
    # On average a row meets its largest term halfway, and only then is the grid this coarse.
    return xp.fmax(usual, 2 + xp.max(weights * (_bias(shares) - n**0.5 / 2)) / 2)


def _bias(shares: Float[Array, "rows n"]) -> Float[Array, " rows"]:
    """The net rounding of each row's terms onto the grid of their sum, in units of its spacing.

    The spacing depends on the vector's scale, so this is the worst of several. It is about
    `n / 2` for equal terms and at most `sqrt(n)` for unrelated ones.
    """
    xp = namespace(shares)
    eps = epsilon(shares)
    # Steps of the golden ratio stay evenly spread when they are reduced modulo any grid.
    factors = 1 + np.arange(_SPACINGS) * (5**0.5 - 1) / 2 % 1

    def net(factor: Array) -> Array:
        units = shares * (factor / eps)
        return xp.abs(xp.sum(xp.round(units) - units, axis=1))

    factors = (factors**1.5).astype(shares.dtype)
    return xp.max(list(map(net, factors)) if xp is np else jax.lax.map(net, factors), axis=0)
