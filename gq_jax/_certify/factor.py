"""Bounds on a form from the backward error of a factorisation, with no residual."""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from .._core.host import AnyArray
from .rounding import allowance


def factor_share(backward_error: Any, eps: float, floor: ArrayLike, shift: ArrayLike = 0) -> Any:
    """The share of itself by which a form from a dense factor can be off.

    The factor and its solves are taken to be exact for a matrix within 16 backward errors of the
    one that was factored, which is A plus `shift` times the identity.
    """
    return allowance(factor=16 * eps * backward_error, shift=shift) / floor


def selected_radius(
    value: ArrayLike, size: AnyArray, share: float, on_two_rows: bool, eps: float
) -> Any:
    """The error in the form of `a e_i + b v`, which was put together from a selected inverse Z.

    Args:
        size: `|a| sqrt(Z_ii) + |b| sqrt(v^T Z v)`.
        share: the relative error of the form of a vector on one row, or on one pair.
        on_two_rows: v is a unit vector too, so that the errors cancel as the form does.
        eps: that of the dtype to which a and b were rounded.
    """
    return allowance(
        inverse=share * (value if on_two_rows else size**2),
        combination=4 * np.finfo(float).eps * size**2,
        weights=2 * eps * np.sqrt(value) * size,
        underflow=(size > 0) * 1e-300,
    )


def cast_outwards(
    value: AnyArray, radius: Any, ridge_share: float, dtype: np.dtype
) -> tuple[Any, Any, Any]:
    """Bounds on forms and their values, from float64 on the host to the working precision.

    `ridge_share` bounds `x^T diag(ridge) x` over the form, since the ridge was rounded too.
    """
    info = np.finfo(dtype)
    eps = float(info.eps)
    radius = allowance(form=radius, cast=2 * eps * value, ridge=eps * ridge_share * value)
    with np.errstate(over="ignore", invalid="ignore"):
        lower = np.minimum(np.where(value - radius < info.tiny, 0, value - radius), info.max)
        upper = np.where(radius == 0, 0, np.maximum(value + radius, info.tiny))
        return lower.astype(dtype), upper.astype(dtype), value.astype(dtype)
