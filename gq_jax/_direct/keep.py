"""Making the fields of an operator that keeps its factor."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core import limits
from .._core.callback import on_host
from .._core.host import as_arrays, is_traced, numpy_unless_traced
from .._core.status import Status, code
from .._factor.null_space import NullSpace
from .._factor.sparsity import FullSparsity, Sparsity
from .._inputs import round_towards
from .._matrices.perturbation import Perturbation
from .._matrices.sparse import sparsity_of_matrix
from .._operator.floor import Floor
from .._operator.operator import Operator
from .._precond.kept import Figures, KeptFactor
from .entries import Entries, Reading, entries_of, inversion_of


class Findings(NamedTuple):
    """What a factorisation shows of an operator, beside the factor."""

    floor: Any
    skew: Any  # the norm of an asymmetry. It is infinite for one that is more than rounding.
    failing_row: Any
    false_vector: Any


def sparsity_for(op: Operator) -> Sparsity | None:
    """The places in which an operator would be factored, or None if it cannot be."""
    matrix: Any = op.matrix
    if matrix.sharded:
        return None
    if matrix.sparse and not is_traced(matrix.pattern):
        return sparsity_of_matrix(matrix)
    fits = matrix.formable(limits.DENSE_ROWS) if matrix.sparse else matrix.fits_dense
    return FullSparsity(op.size) if fits or op.size <= limits.DENSE_ROWS else None


def with_kept_factor(
    op: Operator, sparsity: Sparsity, null_space: NullSpace
) -> tuple[Operator, Findings]:
    """An arranged operator with its factor, and with the floor and the status that this shows."""
    real = jax.ShapeDtypeStruct((), op.dtype)
    whole = jax.ShapeDtypeStruct((), np.int32)
    described = (KeptFactor.described(sparsity, null_space), Findings(real, real, whole, whole))
    lost = op.matrix.perturbation
    reading = Reading(sparsity, null_space, op.ridge_is_floor, lost.half, lost.narrowed)
    kept, found = on_host(_factored, reading, described, entries_of(op, sparsity))

    xp = numpy_unless_traced(kept, op.spectrum)
    status, skew, floor = (xp.asarray(a) for a in (kept.status, found.skew, found.floor))
    status = xp.where(status > code(Status.PRECISION_LIMIT), status, code(Status.OK))
    skew = xp.where(xp.isfinite(skew), skew, 0)
    old = op.spectrum
    spectrum = old._replace(
        floor=Floor.shown(floor),
        backward_error=xp.asarray(old.backward_error) + skew / np.finfo(op.dtype).eps,
        singular=np.bool_(null_space.dimension > 0),
        status=status,
        verified=xp.where(skew > 0, -1, xp.asarray(old.verified)),
        skew=skew,
    )
    factored = dataclasses.replace(
        op,
        matrix=_uniform(op.matrix),
        spectrum=as_arrays(spectrum),
        preconditioner=kept,
        searched=True,
        ridge_low=None,
    )
    return factored, found


def _factored(reading: Reading, entries: Entries) -> tuple[KeptFactor, Findings]:
    (kept, row, vector), skew = inversion_of(reading, entries)
    dtype = entries.values.dtype
    floor = 1 / Figures(*kept.figures).inverse_norm
    floor = 0.0 if reading.null_space.dimension else min(floor, np.finfo(dtype).max)
    floor = floor if floor > np.finfo(dtype).tiny else 0.0
    return kept, Findings(round_towards(floor, dtype, -1), 1.01 * skew, row, vector)


def _uniform(matrix: Any) -> Any:
    """A stored matrix in one tree, whatever it was read from, so that a loop can carry it."""
    lost = matrix.perturbation
    if not matrix.readable or lost.share is not None:
        return matrix
    uniform = Perturbation(lost.norm, half=lost.half)
    uniform = uniform.plus(matrix.dtype.type(matrix.underflow_of_pairs))
    if matrix.dtype == np.float32 and matrix.low is None:
        zeros = (jnp if is_traced(matrix) else np).zeros(matrix.values.shape, np.float32)
        matrix = dataclasses.replace(matrix, low=as_arrays(zeros))
    return matrix.perturbed(uniform)
