"""A pivoted Cholesky factor plus the ridge, as a preconditioner."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _inputs as inputs
from .._core import limits
from .._core.host import is_traced
from .._core.scaling import epsilon
from .._core.status import Status, first_fault
from .._factor.low_rank import LowRankFactor
from .._factor.pivoted import jitter_share, pivoted_cholesky
from .._matrices.sliced import Columns
from .._operator.operator import Operator, Preconditioner, Spectrum


class DiagonalPlusLowRank(Preconditioner):
    """A diagonal plus a matrix of low rank. Jacobi's is the case of rank zero."""

    spectrum: Spectrum | None
    factor: LowRankFactor
    weights: Array | None  # those of `error_weights`, which only quadrature asks for

    def solve(self, columns: Columns) -> Columns:
        return self.factor.solve(columns)

    def error_weights(self, backward_error: Array) -> Array:
        assert self.weights is not None
        return self.weights


@partial(jax.jit, static_argnames="rank")
def low_rank(op: Operator, rank: int) -> DiagonalPlusLowRank:
    """`L L^T + ridge` for a semidefinite matrix plus a ridge, where `L L^T` is below the matrix.

    So the spectrum of `M^-1 A` runs from one to one plus the trace of what L leaves out, in units
    of the ridge. Rounding widens it at both ends.
    """
    eps = epsilon(op)
    own = op.spectrum
    ridge = jnp.broadcast_to(op.ridge, (op.size,))
    jitter = jitter_share(rank, op.dtype)
    if op.matrix.rank is not None and min(op.matrix.rank, op.size) <= rank:  # features are a factor
        rows = op.matrix.root().T
        residual = jnp.zeros_like(ridge)
    else:
        options = {"ridge": ridge, "jitter": jitter, "negligible": 2 * jitter}
        pivoted, _ = pivoted_cholesky(op.matrix.row, op.matrix.diagonal(), rank, **options)
        rows = pivoted.rows
        residual = pivoted.residual
    factor = LowRankFactor.of_rows(rows, ridge)
    trace = jnp.sum(jnp.abs(op.matrix.diagonal()) / ridge)
    # L errs by at most `sqrt(2 eps trace)` in norm: rounding over the root of the jitter.
    stretch = (1 + jnp.sqrt(2 * eps * trace) + 8 * eps) ** 2
    left_out = jnp.sum(jnp.abs(residual) / ridge) + jitter * trace
    status = first_fault(own.status, ~(ridge.min() > 0), Status.NOT_POSITIVE_DEFINITE)
    status = first_fault(status, ~jnp.isfinite(left_out), Status.NONFINITE)
    negative = residual < -(eps**0.5) * jnp.abs(op.matrix.diagonal()).max()
    status = first_fault(status, negative.any(), Status.BAD_SPECTRUM)
    solve_error = (8 + rank**0.5) * 4 * (1 + jnp.sqrt(factor.heights[0]))
    spectrum = Spectrum(
        # It rests on the ridge, and so is no more certain than the matrix's own.
        floor=own.floor.at(1 / stretch).provided(op.matrix.perturbation.semidefinite),
        upper=(1 + left_out) * stretch,
        backward_error=own.backward_error / ridge.min() + solve_error,
        upper_proved=jnp.array(True),
        singular=jnp.array(False),
        status=status,
    )
    return DiagonalPlusLowRank(spectrum, factor, own.backward_error)


def require_room(rank: int, size: int, dtype: np.dtype) -> None:
    """Refuse a factor that is too large to keep."""
    each = size * dtype.itemsize
    if rank * each > limits.KEPT_BYTES:
        raise ValueError(
            f"A factor of rank {rank} would take {rank * each / 2**30:.1f} GiB, past the limit of "
            f"{limits.KEPT_BYTES // 2**30} GiB. Pass a rank of at most {limits.KEPT_BYTES // each}."
        )


def with_low_rank(op: Operator, rank: Any) -> Operator:
    """The low-rank preconditioner, with faults in the values left in its spectrum's status."""
    rank = min(
        inputs.as_count((op.matrix.rank or 100) if rank is None else rank, "rank", least=1), op.size
    )
    if not is_traced(op.ridge) and not np.all(np.asarray(op.ridge) > 0):
        raise ValueError(
            "'low_rank' needs a semidefinite matrix with a positive ridge kept apart from it: "
            "pass gq.as_operator(K, ridge=noise) or gq.kernel_operator(kernel, points, noise)."
        )
    require_room(rank, op.size, op.dtype)
    made = low_rank(jax.lax.stop_gradient(op), rank)
    return dataclasses.replace(op, preconditioner=made, searched=True)
