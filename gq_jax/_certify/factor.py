"""Bounds from the backward error of a factorisation, with no residual."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from .._core.host import AnyArray
from .rounding import allowance

_EPS = float(np.finfo(float).eps)


def factor_share(backward_error: Any, eps: float, floor: ArrayLike, shift: ArrayLike = 0) -> Any:
    """The share of itself by which a form from a dense factor can be off.

    The factor and its solves are taken to be exact for a matrix within 16 backward errors of the
    one that was factored, which is A plus `shift` times the identity.
    """
    return allowance(factor=16 * eps * backward_error, shift=shift) / floor


def ridge_share(ridge: ArrayLike, least: float, is_floor: bool) -> float:
    """A bound on the ridge's part of any form, by which its rounding is multiplied."""
    size = float(np.min(ridge) if is_floor else np.max(ridge))
    return max(size / least, 1.0) if least > 0 else 1.0


class Rounding(NamedTuple):
    """What sizes the rounding of a factor in fronts, for a matrix A of unit diagonal."""

    norm: float  # the greatest sum of a row's absolute entries
    defect: float  # the sum of `|diag(A Z) - 1|` over the trace of Z: a measured backward error
    terms: np.ndarray  # how many are subtracted from each pivot
    widest: int  # the rows of the largest front
    growth: float  # the greatest sum of absolute terms in Takahashi's equations


class Traces(NamedTuple):
    """The sizes of Z, the inverse of the scaled matrix, and of the inverse in its own units."""

    unit_diagonal: np.ndarray
    unit_norm: float  # a bound
    trace: float
    norm: float  # a bound


def unit_error(rounding: Rounding, entry_share: float) -> float:
    """The norm by which the scaled matrix is off from one for which the factor is exact."""
    return allowance(
        measured=4 * rounding.defect,
        usual=8 * _EPS * rounding.norm,
        entries=2 * entry_share * rounding.norm,
    )


def inversion_share(
    rounding: Rounding, traces: Traces, nearby: float, moved: float, ridge: float
) -> float:
    """The share of itself by which a form can be off, to the first order.

    It serves a form from a solve, and one from the selected inverse on one row or one pair.

    Args:
        nearby: the `unit_error`.
        moved: the norm of a difference from the caller's matrix, in its own units.
        ridge: the share by which the rounding of a ridge moves a form.
    """
    diagonal = traces.unit_diagonal
    # At worst a pivot's terms all round one way.
    sums = min(rounding.terms @ diagonal, rounding.terms.max() * traces.unit_norm)
    # A front's rounding meets a vector as elimination leaves it there, which its form bounds.
    fronts = (8 + rounding.widest) * rounding.norm * max(rounding.growth, diagonal.max())
    return allowance(
        factor=nearby * traces.unit_norm,
        pivots=_EPS / 2 * sums,
        fronts=_EPS * fronts,
        squares=_EPS * diagonal.size,
        moved=moved * traces.norm,
        ridge=ridge,
    )


def logdet_error(
    rounding: Rounding, traces: Traces, nearby: float, moved: float, ridge: float, logs: float
) -> float:
    """The error of the log-determinant to the first order, which is `trace(A^-1 E)`.

    Args:
        nearby, moved: as for `inversion_share`.
        ridge: that trace, for the rounding of a ridge.
        logs: the sum of the sizes of the logarithms that were added.
    """
    diagonal = traces.unit_diagonal
    return allowance(
        factor=nearby * diagonal.sum(),
        pivots=_EPS / 2 * (rounding.terms @ diagonal),
        moved=moved * traces.trace,
        ridge=ridge,
        summing=_EPS * (16 + np.log2(diagonal.size)) * logs,
    )


def null_space_share(
    image_forms: float, basis_forms: float, on_basis: float, unseen: float
) -> float:
    """The share by which a form moves since `D = A V` is not quite zero, for the null basis V.

    A vector y that is zero on the pinned rows has the energy `y^T A y`. That of its projection
    differs by `2 (D^T y)^T (V^T y) - (V^T y)^T (V^T D) (V^T y)`.

    Args:
        image_forms, basis_forms: the traces of `D^T K D` and of `V^T K V`.
        on_basis: the norm of `V^T D`.
        unseen: the norm of the error in D, times that of K.
    """
    return allowance(
        across=2 * np.sqrt(image_forms * basis_forms),
        along=on_basis * basis_forms,
        unseen=3 * unseen,
    )


def form_radius(value: Any, share: float, moved: Any) -> Any:
    """The error in a form from a solve. `moved` is the root of the form of the vector's error."""
    return allowance(
        inverse=share * value,
        vector=moved * (2 * np.sqrt(value * (1 + share)) + moved),
    )


def solve_error(value: Any, share: float, moved: Any, cast: Any) -> Any:
    """The A-norm of the error in that solve. `cast` is the A-norm of the solution's rounding."""
    return allowance(inverse=2 * share * np.sqrt(value), vector=moved, cast=cast)


def ends_around(value: float, radius: float, dtype: np.dtype) -> tuple[Any, Any]:
    """Bounds of either sign, from float64 on the host to the working precision."""
    eps = float(np.finfo(dtype).eps)
    radius = allowance(value=radius, cast=2 * eps * (abs(value) + radius))
    if not np.isfinite(radius):
        return dtype.type(-np.inf), dtype.type(np.inf)
    return dtype.type(value - radius), dtype.type(value + radius)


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
        combination=4 * _EPS * size**2,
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
        lower = np.minimum(np.where(value - radius >= info.tiny, value - radius, 0), info.max)
        upper = np.where(np.isnan(radius), np.inf, np.maximum(value + radius, info.tiny))
        upper = np.where(radius == 0, 0, upper)
        return lower.astype(dtype), upper.astype(dtype), value.astype(dtype)
