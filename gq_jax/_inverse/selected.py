"""Bounds on forms of vectors with few entries, from selected inversion."""

import numpy as np

from .._certify.factor import cast_outwards, selected_radius
from .._core.host import in_numpy
from .._core.scaling import epsilon
from .._core.status import Status, code
from .._factor.selected_inversion import selected_inverse
from .._forms.direct import ridge_share
from .._gql.state import FormInterval
from .._operator.floor import Floor
from .._operator.operator import Operator, to_host
from .vectors import SparseForms, UnitVectors


def by_selection(
    op: Operator, family: UnitVectors, forms: SparseForms
) -> tuple[FormInterval, Floor] | None:
    """Intervals in NumPy, all at their limit of precision, and the floor that the inverse shows.

    The result is None if the matrix will not factor, or the inverse fails its check.
    """
    i, j = np.moveaxis(np.asarray(forms.items), 2, 0)
    eps = epsilon(op)
    a, b = np.moveaxis(np.asarray(forms.weights, float), 2, 0)
    host = to_host(op.matrix, op.ridge)
    least = float(in_numpy(op.spectrum.floor).sure)
    # The host's copy rounds what was cut from each entry.
    lost = op.matrix.perturbation
    inexact = eps**2 + float(lost.share or 0)
    if moved := float(lost.beyond_share) + op.matrix.underflow_of_pairs:
        inexact += moved / max(host.diagonal().min(), 1e-300)
    z = selected_inverse(host, i.ravel(), j.ravel(), least, inexact)
    if z is None:
        return None
    across, own, size = family.gram(z, host, op, i, j)
    value = np.maximum(a * a * z.diagonal[i] + 2 * a * b * across + b * b * own, 0)
    size = np.abs(a) * np.sqrt(z.diagonal[i]) + np.abs(b) * size
    radius = selected_radius(value, size, z.error, family.on_two_rows, eps)
    lower, upper, value = cast_outwards(value, radius, ridge_share(op), op.dtype)
    steps = np.zeros(i.shape, np.int32)
    status = np.full(i.shape, code(Status.PRECISION_LIMIT))
    floor = Floor.shown(np.asarray(0.5 / z.diagonal.sum(), op.dtype))
    return FormInterval(lower, upper, value, upper, steps, status), floor  # type: ignore
