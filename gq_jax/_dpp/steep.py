"""A kernel with steeply falling qualities, made less steep with nearly the same k-DPP.

An eigensolver loses whatever is far under the greatest eigenvalue. Elimination with pivoting does
not: it gives `L = sum(d_t b_t b_t^T)` plus a rest, accurately whatever the items' scales. By Cauchy
and Binet, a k-DPP is a mixture over k of those terms. One whose d far outweighs the k-th term and
the rest is nearly always among them, and still is once d is shrunk to a fixed multiple of those.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from .._core.host import AnyArray, namespace, scan
from .._core.reductions import matmul
from .._core.scaling import epsilon


class Shrunk(NamedTuple):
    """The new kernel, or its features."""

    entries: Any
    unit: Any  # the factor by which the whole kernel was scaled, to bring it near one
    dropped: Any  # the variance that was left out as rounding, or that rounding could hide
    doubt: Any  # about the chance that a sample differs. It is zero if nothing was shrunk.


def is_steep(values: AnyArray, errors: AnyArray, own: AnyArray, wanted: Any) -> Any:
    """Whether the last eigenvalue that is wanted is unclear, and the variances `own` may be why."""
    xp = namespace(values, own, wanted)
    last = xp.clip(wanted, 1, len(values)) - 1
    graded = own.max() > 16 * xp.min(own, where=own > 0, initial=np.inf)
    return graded & ~(values[last] > 1000 * errors[last])


def shrunk(
    entries: Any,
    own: AnyArray,
    rest: ArrayLike,
    wanted: Any,
    most: int,
    eps: float,
    *,
    features: bool,
) -> Shrunk:
    """Shrink the heaviest of the first `wanted` pivots, of which there are at most `most`.

    Args:
        entries: a kernel, or its `features`.
        own, eps: the items' variances as they were rounded, and the eps of that rounding.
        rest: the trace of a part of the kernel that is kept apart.
    """
    xp = namespace(entries)
    least = (16 * eps) ** (1.5 if features else 1) * own
    variances = lambda left: xp.sum(left * left, axis=1) if features else xp.diagonal(left)

    def eliminate(carry: tuple[Any, Any], _: None) -> Any:
        left, turn = carry
        variance = variances(left)
        variance = xp.where(variance > least, variance, 0)
        item = variance.argmax()
        live = variance > 0
        pivot = xp.where(turn < wanted, variance[item], 0)
        direction = left[item] * xp.where(pivot > 0, xp.where(pivot > 0, pivot, 1) ** -0.5, 0)
        column = matmul(left, direction) if features else direction
        left = left - column[:, None] * direction[None]
        # What rounding leaves of an item that is spent would outweigh all the lighter items.
        variance = variances(left)
        is_pivot = xp.arange(len(own), dtype=item.dtype) == item
        spent = ~(variance > least) | (is_pivot & (pivot > 0))
        hidden = xp.maximum(xp.abs(variance), xp.where(live, least / 16, 0))
        dropped = xp.where(spent & ~is_pivot, hidden, 0).sum()
        left = xp.where(spent[:, None] if features else spent[:, None] | spent[None], 0, left)
        return (left, turn + 1), (pivot, column, direction, dropped)

    (left, _), (pivots, columns, directions, dropped) = scan(
        eliminate, (entries, np.int32(0)), most
    )
    # The eigensolver must still resolve the light terms. For features it has QR to help.
    precision = epsilon(entries)
    ratio = precision**-0.75 if features else min(precision**-0.5, 3e-5 / precision)
    light = pivots[xp.clip(wanted, 1, most) - 1] * (wanted <= most).astype(pivots.dtype)
    light += variances(left).sum() + rest
    ceiling = xp.where(light > 0, xp.minimum(ratio * light, pivots[0]), 1)
    heavy = (light > 0) & (pivots > ceiling)
    shares = xp.where(heavy, ceiling / xp.where(heavy, pivots, 1), 1)
    weights = xp.sqrt(shares) if features else shares
    made = left + matmul(columns.T * weights[None], directions)
    made /= xp.sqrt(ceiling) if features else ceiling
    doubt = heavy.sum().astype(pivots.dtype) / ratio
    return Shrunk(made, 1 / ceiling, dropped.sum() / ceiling, doubt)
