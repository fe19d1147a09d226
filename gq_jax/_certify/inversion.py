"""A factor with its selected inverse, and the evidence of how far both can be trusted. In NumPy.

The factor is that of the matrix scaled to a unit diagonal, whose inverse is Z. Without a null
space, K is the inverse of the matrix itself.
"""

from typing import Any, NamedTuple

import numpy as np

from .._core.status import Status
from .._factor.multifrontal import select
from .._factor.null_space import NullSpace
from .._factor.sparse import Elimination, SparseFactor, eliminated
from .._factor.sparsity import Sparsity
from .._precond.kept import Figures, KeptFactor
from .factor import (
    Rounding,
    Traces,
    inversion_share,
    logdet_error,
    null_space_share,
    ridge_share,
    unit_error,
)

_EPS = float(np.finfo(float).eps)
_MOST_SHARE = 0.25
_NULL_SHARE = 2.0**-35  # of a row's size: an image no greater may be left by an eigensolver


class Given(NamedTuple):
    """What is known of a matrix beside its values."""

    entry_share: float = 0.0  # of itself, by which each entry may be off
    moved: float = 0.0  # bounds the norm of any other difference from the caller's matrix
    least: float = 0.0  # a lower bound on the eigenvalues
    ridge: Any = 0.0  # the part of the diagonal that was rounded to the working precision
    ridge_is_floor: bool = True
    eps: float = _EPS  # that of the working precision
    callers_eps: float = _EPS  # that of the dtype in which the caller made the entries


class Inversion(NamedTuple):
    """A kept factor in NumPy, and the cause of its fault if it has one."""

    kept: KeptFactor
    failing_row: int = -1
    false_vector: int = -1  # a vector of the null space's basis that the matrix does not annul


def inverted(
    sparsity: Sparsity, null_space: NullSpace, values: np.ndarray, given: Given
) -> Inversion:
    """The factor of a symmetric matrix and all that follows from it. A fault is in its status."""
    if not np.isfinite(values).all():
        return failed(sparsity, null_space, Status.NONFINITE)
    if (vector := _false_vector(sparsity, null_space, values, given)) is not None:
        return failed(sparsity, null_space)._replace(false_vector=vector)
    factor, unit, row = elimination = eliminated(sparsity, values, null_space.pinned)
    if row is not None:
        return failed(sparsity, null_space)._replace(failing_row=row)
    inverse = np.empty_like(unit)
    growth = select(sparsity.schedule, factor.blocks, inverse)
    figures = _figures(sparsity, elimination, inverse, growth, given)
    if figures is None:
        return failed(sparsity, null_space)._replace(failing_row=int(factor.pivots.argmin()))
    entries = sparsity.scaled(inverse, factor.scale)
    deviations = np.sqrt(inverse[sparsity.diagonal]) * factor.scale
    roots = np.sqrt(np.abs(values[sparsity.diagonal]))
    kept = KeptFactor(sparsity, null_space, factor, entries, deviations, roots, figures, Status.OK)
    if null_space.dimension:
        kept = _projected(kept, values, given)
    return Inversion(_with_status(kept))


def failed(
    sparsity: Sparsity, null_space: NullSpace, status: Status = Status.NOT_POSITIVE_DEFINITE
) -> Inversion:
    """A factor of no use, in the shapes of a true one."""
    factor = eliminated(sparsity, np.zeros(sparsity.count)).factor
    unknown = np.full(sparsity.size, np.nan)
    entries = np.full(sparsity.count, np.nan)
    figures = np.array(Figures())
    return Inversion(
        KeptFactor(sparsity, null_space, factor, entries, unknown, unknown, figures, status)
    )


def _figures(
    sparsity: Sparsity, elimination: Elimination, inverse: np.ndarray, growth: float, given: Given
) -> Figures | None:
    """The log-determinant and the errors, or None if the matrix is singular but for rounding."""
    factor, unit, _ = elimination
    schedule = sparsity.schedule
    own = inverse[sparsity.diagonal]
    if not (own.min() > 0 and np.isfinite(own.sum())):
        return None
    sizes = sparsity.matrix(np.abs(unit))
    ones = np.ones(sparsity.size)
    defects = np.abs(sparsity.matrix(unit * inverse) @ ones - 1)
    rounding = Rounding(
        norm=(sizes @ ones).max(),
        defect=defects.sum() / own.sum(),
        terms=schedule.terms,
        widest=int(schedule.shapes[:, 1:].sum(axis=1).max()),
        growth=growth,
    )
    traces = _traces(own, factor.scale, rounding.norm, given.least)
    nearby = unit_error(rounding, given.entry_share)
    # The rounding of a ridge moves a form by a share of the ridge's own part in it.
    ridge_trace = np.sum(given.ridge * factor.scale**2 * own)
    of_ridge = min(ridge_share(given.ridge, 1 / traces.norm, given.ridge_is_floor), ridge_trace)
    share = inversion_share(rounding, traces, nearby, given.moved, given.eps * of_ridge)
    if not share < _MOST_SHARE and _is_singular(factor, nearby):
        return None
    roots = np.sqrt(own)
    summing = _EPS * (sparsity.longest + 4)
    if not np.all(defects <= (share + summing) * roots * (sizes @ roots)):
        share = np.inf  # some diagonal entry of `A Z` is further from one than that error allows
    logs = np.log(factor.pivots) - 2 * np.log(np.where(factor.scale > 0, factor.scale, 1))
    sizes_of_logs = float(np.sum(np.abs(logs) - 2 * np.log(factor.pivots)))
    ridge_moved = given.eps * ridge_trace
    error = logdet_error(rounding, traces, nearby, given.moved, ridge_moved, sizes_of_logs)
    return Figures(logs.sum(), error, share, traces.norm, rounding.norm)


def _traces(own: np.ndarray, scale: np.ndarray, norm: float, least: float) -> Traces:
    """Bounds on the norms of Z and K: their traces, or better ones from a known floor."""
    variances = own * scale**2
    unit_norm = own.sum()
    if (by_discs := 2 - norm * (1 + _EPS * own.size)) > 0:
        unit_norm = min(unit_norm, 1 / by_discs)
    inverse_norm = min(variances.sum(), unit_norm * scale.max() ** 2)
    if least > 0 and variances.max() * least <= 1.01:  # else `least` is refuted
        inverse_norm = min(inverse_norm, 1 / least)
        unit_norm = min(unit_norm, inverse_norm / scale.min() ** 2)
    return Traces(own, unit_norm, variances.sum(), inverse_norm)


def _is_singular(factor: SparseFactor, nearby: float) -> bool:
    """Whether inverse iteration finds an eigenvalue that the factor's error can account for."""
    scale = np.where(factor.scale > 0, factor.scale, np.inf)[:, None]
    x = np.random.default_rng(0).standard_normal(scale.shape)
    for _ in range(3):
        x = factor.solve(x / np.linalg.norm(x) / scale) / scale
    return not np.linalg.norm(x) * nearby < 1


def _with_status(kept: KeptFactor) -> KeptFactor:
    """The same with its errors carried past the first order. Too great a share bounds nothing."""
    found = Figures(*kept.figures)
    status = Status.OK
    if found.share < _MOST_SHARE:
        more = 1 / (1 - 2 * found.share)
        found = found._replace(
            logdet_error=found.logdet_error * more,
            share=found.share * more,
            inverse_norm=found.inverse_norm * more,
        )
    else:
        found = Figures(found.logdet)
        status = Status.PRECISION_LIMIT
    return _replaced(kept, figures=np.array(found), status=status)


def _replaced(kept: KeptFactor, **changes: Any) -> KeptFactor:
    return KeptFactor(**(vars(kept) | changes))


# With a null space.


def _false_vector(
    sparsity: Sparsity, null_space: NullSpace, values: np.ndarray, given: Given
) -> int | None:
    """A vector of the basis whose image is more than the rounding of the entries can explain."""
    if not null_space.dimension:
        return None
    basis = null_space.basis
    images = np.abs(sparsity.matrix(values) @ basis)
    row_sizes = sparsity.matrix(np.abs(values)) @ np.ones(sparsity.size)
    share = max(given.callers_eps, null_space.eps) * (2 + np.sqrt(sparsity.longest))
    allowed = max(share, _NULL_SHARE) * np.outer(row_sizes, np.abs(basis).max(axis=0))
    false = np.any(images > allowed + given.moved, axis=0)
    return int(false.argmax()) if false.any() else None


def projection_terms(kept: KeptFactor) -> tuple[np.ndarray, np.ndarray]:
    """Y such that the pseudo-inverse is `K - V Y^T - Y V^T`, and the forms `diag(V^T K V)`."""
    basis = kept.null_space.basis
    solved = kept.factor.solve(basis)
    gram = basis.T @ solved
    return solved - basis @ (gram + gram.T) / 4, np.abs(gram.diagonal())


def _projected(kept: KeptFactor, values: np.ndarray, given: Given) -> KeptFactor:
    """The pseudo-inverse and the pseudo-determinant, from those of the rows that are not pinned."""
    sparsity = kept.sparsity
    null_space = kept.null_space
    basis = null_space.basis
    found = Figures(*kept.figures)
    others, forms = projection_terms(kept)
    correction = sparsity.outer(basis, others)
    entries = kept.entries - correction - sparsity.transposed(correction)

    images = sparsity.matrix(values) @ basis
    norm = (sparsity.matrix(np.abs(values)) @ np.ones(sparsity.size)).max()
    unseen = _EPS * sparsity.longest + given.entry_share + null_space.angle
    unseen = unseen * norm + given.moved + given.eps * np.max(given.ridge)
    leak = null_space_share(
        image_forms=np.sum(kept.factor.half_solve(images) ** 2),
        basis_forms=forms.sum(),
        on_basis=float(np.linalg.norm(basis.T @ images)),
        unseen=unseen * found.inverse_norm,
    )
    share = found.share + leak + 2 * _EPS * sparsity.size
    turned = null_space.angle * np.sqrt(found.inverse_norm) / share
    deviations = kept.deviations + np.abs(basis) @ np.sqrt(forms) + turned * ~null_space.isolated
    volume, volume_error = null_space.log_volume()
    found = found._replace(
        logdet=found.logdet - volume,
        logdet_error=found.logdet_error + 2 * null_space.dimension * leak + volume_error,
        share=share,
    )
    return _replaced(kept, entries=entries, deviations=deviations, figures=found)
