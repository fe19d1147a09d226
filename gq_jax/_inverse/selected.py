"""Bounds on forms of vectors with few entries, from a selected inverse."""

from typing import Any

import jax
import numpy as np
import scipy.sparse

from .._certify.factor import cast_outwards, selected_radius
from .._core import limits
from .._core.callback import on_host, read
from .._core.derivatives import with_derivative_of
from .._core.host import is_traced
from .._core.status import Status, code
from .._direct.derivatives import selected_inverse
from .._direct.entries import stored_values
from .._direct.operator import arranged_operator, factored
from .._factor.sparsity import Sparsity, sparsity_of
from .._gql.state import FormInterval
from .._matrices.sparse import sparsity_of_matrix
from .._operator.floor import Floor
from .._operator.operator import Operator, floor_of
from .._precond.kept import Figures, KeptFactor
from .vectors import Selected, SparseForms, UnitVectors


def by_selection(
    op: Operator, family: UnitVectors, forms: SparseForms
) -> tuple[FormInterval, Floor] | None:
    """Intervals in NumPy from a new factor of a sparse matrix, and the floor that this shows.

    The result is None if the matrix will not factor, or the inverse fails its check.
    """
    items = np.asarray(forms.items)
    found = factor_for(op, *items.reshape(-1, 2).T)
    if found is None:
        return None
    kept = read(found.preconditioner)
    return _intervals(kept, items, np.asarray(forms.weights), family, op)[0], floor_of(found)


def factor_for(op: Operator, rows: Any = (), columns: Any = ()) -> Operator | None:
    """A concrete operator with a factor whose pattern holds these places, or None if that fails."""
    sparsity = _holding(sparsity_of_matrix(op.matrix), np.int32(rows), np.int32(columns))
    if sparsity is None:
        return None
    try:
        found, _ = factored(arranged_operator(op, sparsity), sparsity)
    except ValueError:  # it would not fit in memory
        return None
    return found if found.status.item() == Status.OK else None


def _holding(own: Sparsity, rows: Any, columns: Any) -> Sparsity | None:
    """The pattern with these places too, or None if they would fill the factor in."""
    if np.all(own.places(rows, columns) >= 0):
        return own
    asked = scipy.sparse.coo_array((np.ones(rows.size, bool), (rows, columns)), own.given.shape)
    whole = sparsity_of(own.given + asked)
    affordable = whole.operations <= limits.BAND_FLOPS or whole.operations <= 8 * own.operations
    return whole if affordable else None


def lie_on_pattern(op: Any, family: UnitVectors, forms: SparseForms) -> bool:
    """Whether the forms are known to need only entries that the operator's factor has kept."""
    sparsity = op.preconditioner.sparsity
    if not family.on_two_rows:
        return False
    if family.on_diagonal or sparsity.is_full:
        return True
    if is_traced(forms.items):
        return False
    return bool(np.all(sparsity.places(*np.asarray(forms.items).reshape(-1, 2).T) >= 0))


def by_kept_inverse(op: Any, forms: SparseForms) -> FormInterval:
    """Intervals for forms that `lie_on_pattern`. Anything may be traced."""
    kept = op.preconditioner
    shape = forms.items.shape[:2]
    real = jax.ShapeDtypeStruct(shape, op.dtype)
    whole = jax.ShapeDtypeStruct(shape, np.int32)
    described = (FormInterval(real, real, real, real, whole, whole), (whole,) * 3)  # type: ignore
    found, places = on_host(_of_unit_vectors, None, described, kept, forms.items, forms.weights)
    if not is_traced(op.matrix, op.ridge):
        return found
    inverse = selected_inverse(kept, stored_values(op, kept.sparsity))
    first, across, second = (inverse[some] for some in places)
    a = forms.weights[..., 0]
    b = forms.weights[..., 1]
    moving = a * a * first + 2 * a * b * across + b * b * second
    carry = lambda end: with_derivative_of(end, moving)
    return found._replace(
        lower=carry(found.lower), upper=carry(found.upper), value=carry(found.value)
    )


def _of_unit_vectors(_: None, kept: KeptFactor, items: np.ndarray, weights: np.ndarray) -> tuple:
    return _intervals(kept, items, weights, UnitVectors(), None)


def _intervals(
    kept: KeptFactor, items: np.ndarray, weights: np.ndarray, family: UnitVectors, op: Any
) -> tuple[FormInterval, tuple]:
    """Intervals at their limit of precision, and the places of `Z_ii`, `Z_ij` and `Z_jj`."""
    sparsity = kept.sparsity
    dtype = weights.dtype
    i, j = np.moveaxis(np.maximum(items, 0), 2, 0)
    a, b = np.moveaxis(weights.astype(float), 2, 0)
    places = (sparsity.diagonal[i], sparsity.places(i, j), sparsity.diagonal[j])
    diagonal = kept.entries[sparsity.diagonal]
    z = Selected(diagonal, kept.entries[places[1]], kept.deviations, kept.factor.solve)
    across, own, size = family.gram(z, op, i, j)
    value = np.maximum(a * a * diagonal[i] + 2 * a * b * across + b * b * own, 0)
    size = np.abs(a) * z.deviations[i] + np.abs(b) * size
    cancels = family.on_two_rows and not kept.null_space.dimension
    share = Figures(*kept.figures).share
    radius = selected_radius(value, size, share, cancels, float(np.finfo(dtype).eps))
    lower, upper, value = cast_outwards(value, radius, 0.0, dtype)

    status = np.where(items.min(axis=2) < 0, code(Status.NONFINITE), code(Status.PRECISION_LIMIT))
    status = np.maximum(status, kept.status, dtype=np.int32)
    lost = status > Status.PRECISION_LIMIT
    lower[lost] = -np.inf
    upper[lost] = np.inf
    value[lost] = np.nan
    return FormInterval(lower, upper, value, upper, np.zeros_like(status), status), places  # type: ignore
