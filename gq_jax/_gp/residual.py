"""Bounds on a variance or a mean from the residual of any weights x.

With `r = k - A x`, the variance is `prior - x^T (k + r) - r^T A^-1 r`. The kernel is semidefinite,
so A is at least its noise D, and the last term lies between zero and `r^T D^-1 r`. This is
`_certify/certificate.py` with each observation's own noise in the place of `lambda_min`, and for a
product that may have been put together from kept ones.

The residual meant is that of the exact kernel at the caller's own points. The errors of the entries
therefore count as errors of r, and no eigenvalue has to allow for them.
"""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.reductions import maxima, sums
from .._core.scaling import epsilon, exponent, power
from .._matrices.kernel import ENTRY_ROUNDING
from .._matrices.matrix import matmul
from .._matrices.points import Points, effect_of_cut, is_harmless
from .model import Model

Values = Float[Array, " w"]
Rows = Float[Array, "w n"]  # one for each test point, so that its sums read memory in order


class Queries(NamedTuple):
    """The covariances of some test points, with their errors."""

    k: Rows
    prior: Values  # NaN if a covariance is not finite
    k_error: Rows
    prior_error: Values
    share: Values  # the greatest error that a cut made, over the roots of the two variances

    @property
    def certified(self) -> Bool[Array, " w"]:
        """Whether the points' cut is small enough for its model."""
        return is_harmless(self.share)


class Weights(NamedTuple):
    """`K (x + x_low)` is `y + y_low`, to within `error` in each entry. K is as it was computed."""

    x: Rows
    x_low: Any
    y: Rows
    y_low: Any
    error: Array


class Estimate(NamedTuple):
    """What one attempt shows of some variances."""

    lower: Values
    upper: Values
    value: Values
    floor: Values  # the width that the errors of the entries leave to any attempt
    refuted: Bool[Array, " w"]  # x showed that the kernel is not semidefinite


def queries(model: Model, points: Points) -> Queries:
    """Evaluate the kernel for some test points."""
    matrix, (rows, nudged), root = model.matrix, points, model.root[None]
    k, prior = matrix.rows(rows), matrix.priors(rows)
    rounding, reach = ENTRY_ROUNDING * epsilon(model), jnp.sqrt(jnp.abs(prior))[:, None]
    k_error, prior_error = rounding * root * reach, rounding * jnp.abs(prior)
    moves = [] if model.nudged is None else [matrix.rows(rows, model.nudged)]
    if nudged is not None:
        moves.append(matrix.rows(nudged))
        prior_error += jnp.abs(matrix.priors(nudged) - prior)
    moved = reduce(jnp.add, (effect_of_cut(far, k) for far in moves), jnp.zeros_like(k))
    share = jnp.where((root * reach > 0) & jnp.isfinite(moved), moved / (root * reach), 0)
    share, lost = maxima(share, ~jnp.isfinite(k))
    return Queries(k, jnp.where(lost, jnp.nan, prior), k_error + moved, prior_error, share)


def spare(model: Model) -> float:
    """A factor that covers the rounding of the sums and products that make up a bound itself."""
    return 1.01 + model.size * epsilon(model)


def weighed(weights: Float[Array, " n"], columns: Float[Array, "n w"]) -> Values:
    """`weights @ abs(columns)`."""
    return matmul(weights, jnp.abs(columns))


def accurate_sum(terms: Rows) -> tuple[Values, Values, Values]:
    """Each row's sum as a pair, and its error, with that of one rounding of each term.

    Twice, the part of each term that lies on a coarse grid is summed, which cannot round (Rump,
    Ogita and Oishi 2008).
    """
    eps, tiny, n = epsilon(terms), float(jnp.finfo(terms.dtype).tiny), terms.shape[1]
    size = sums(jnp.abs(terms), terms)[0]
    coarse = jnp.maximum(power(exponent(size), size) * (2 * eps), tiny)[:, None]
    fine = jnp.maximum(coarse * (eps * 2 ** n.bit_length()), tiny)
    first = jnp.trunc(terms * (1 / coarse)) * coarse
    second = jnp.trunc((terms - first) * (1 / fine)) * fine
    high, middle, low = sums(first, second, terms - first - second)
    error = eps * (size / 2 + jnp.abs(middle + low) + float(n) ** 2 * fine[:, 0]) + 4 * n * tiny
    return high, middle + low, error


def residual(model: Model, b: Rows, b_error: Array, w: Weights) -> tuple[Rows, Array, Array]:
    """`b - A x`, with the errors in it that come from the entries and from the arithmetic."""
    size, noise, eps = jnp.abs(w.x), model.noise[None], epsilon(model)
    r = ((b - w.y) - w.y_low) - noise * w.x
    root, moved = model.root[None], model.moved[None]
    reach, shifted = (total[:, None] for total in sums(root * size, moved * size))
    entries = b_error + (ENTRY_ROUNDING * eps * root + moved) * reach + root * shifted
    arithmetic = w.error + 4 * eps * (jnp.abs(r) + noise * size + jnp.abs(w.y_low))
    return r, entries, arithmetic + 8 * float(jnp.finfo(model.dtype).tiny)


def _squares(model: Model, r: Rows) -> Rows:
    return r * (r * (1 / model.noise)[None])


def energy(model: Model, r: Rows) -> Values:
    """`r^T D^-1 r`, which is at least `r^T A^-1 r`."""
    return jnp.sum(_squares(model, r), axis=1)


def certify(model: Model, asked: Queries, w: Weights) -> Estimate:
    """Bounds on the variances."""
    (k, prior), size, eps = asked[:2], jnp.abs(w.x), epsilon(model)
    r, entries, arithmetic = residual(model, k, asked.k_error, w)
    high, low, summing = accurate_sum(w.x * k)
    small = w.x * r + w.x_low * (k + r)
    correction, inherent, computed, rest, least_rest, curvature = sums(
        small,
        size * (entries + asked.k_error),
        size * arithmetic + model.size * eps * jnp.abs(small),
        _squares(model, jnp.abs(r) + entries + arithmetic),
        _squares(model, entries),
        w.x * (w.y + w.y_low),
    )
    value, inherent = ((prior - high) - low) - correction, inherent + asked.prior_error
    last = 2 * eps * (jnp.abs(value) + jnp.abs(low) + jnp.abs(correction))
    rounding, rest = spare(model) * (inherent + computed + summing + last), spare(model) * rest
    refuted = curvature < -(rounding + model.size * eps * jnp.abs(prior))
    floor = 2 * inherent + least_rest
    return Estimate(value - rounding - rest, value + rounding, value, floor, refuted)
