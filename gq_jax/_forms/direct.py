"""Forms of a small dense matrix from its factor in float64, on the host, which compiles nothing."""

from typing import Any

import jax
import numpy as np

from .. import _inputs as inputs
from .._certify.check import check
from .._certify.factor import cast_outwards, factor_share, ridge_share
from .._certify.results import Bounds
from .._core import limits
from .._core.host import in_numpy
from .._core.interval import within_tolerance
from .._core.scaling import epsilon
from .._core.status import Status
from .._factor.dense import cholesky
from .._gql.state import FormInterval
from .._operator.operator import Operator, to_host


def by_host_factor(op: Operator, u: Any, rtol: Any, atol: Any) -> Bounds | None:
    """Bounds for the caller's own vectors, or None unless all of them meet the tolerance."""
    matrix = op.matrix
    spectrum = in_numpy(op.spectrum)
    if not (matrix.readable and matrix.on_cpu and not matrix.sparse):
        return None
    if matrix.perturbation.norm is not None or matrix.perturbation.share is not None:
        return None
    if op.size > limits.INVERSE_ROWS or spectrum.status != Status.OK or not spectrum.lower > 0:
        return None
    # What was cut from each entry is itself rounded.
    eps = float(np.finfo(float).eps) + epsilon(op) ** 2 / 16
    share = factor_share(float(spectrum.backward_error), eps, float(spectrum.lower))
    if not share < 0.25 or np.all((2 * share > np.asarray(rtol)) & (np.asarray(atol) == 0)):
        return None
    factor = cholesky(to_host(matrix, op.ridge), in_place=True)
    if not factor.succeeded or factor.pivots.min() < spectrum.lower / 2:  # lambda_min is false
        return None
    if factor.has_eigenvalue_under(spectrum.lower / 4):  # false too, though no pivot shows it
        return None
    u = np.asarray(inputs.as_array(u, "u"), float)
    rows = u.reshape(-1, op.size)
    with np.errstate(all="ignore"):
        half = factor.half_solve(rows.T)
        value = np.einsum("ij,ij->j", half, half)
        sizes = np.einsum("ij,ij->i", rows, rows)
        # A vector near the ends of the range is left to a run that scales it.
        usable = ~rows.any(axis=1) | ((value > 1e-280) & (value * spectrum.lower < 1.01 * sizes))
        of_ridge = ridge_share(np.asarray(op.ridge), float(spectrum.lower), op.ridge_is_floor)
        ends = cast_outwards(value, share * value, of_ridge, op.dtype)
        ends = [a.reshape(np.shape(u)[:-1]) for a in ends]
        settled = within_tolerance(ends[0], ends[1], np.asarray(rtol), np.asarray(atol))
    if not (usable.all() and np.all(settled) and np.isfinite(ends[1]).all()):
        return None
    none = np.zeros(np.shape(settled), np.int32)
    fields: Any = np.broadcast_arrays(*ends, ends[1], none, none)
    return jax.device_put(check(FormInterval(*fields), spectrum.floor, matrix.perturbation))
