"""A pivoted Cholesky factor plus the ridge, as a preconditioner."""

import dataclasses
import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _inputs as inputs
from .._core import limits
from .._core.host import is_traced
from .._core.scaling import epsilon
from .._core.status import Status, first_fault
from .._linalg.cholesky import jitter_share, pivoted_cholesky
from .._matrices.matrix import matmul
from .._matrices.sliced import Columns
from .._operator.operator import Operator, Preconditioner, Spectrum


class DiagonalPlusLowRank(Preconditioner):
    """`M = S^-1 (I + U diag(heights) U^T) S^-1`, with S diagonal and U's columns orthonormal.

    Jacobi is the case with no column.
    """

    spectrum: Any
    scale: Float[Array, " n"]
    basis: Float[Array, "n rank"]
    heights: Float[Array, " rank"]
    weights: Array

    def _middle(self, power: float, columns: Columns) -> Columns:
        if self.heights.size == 0:
            return columns
        change = jnp.expm1(power * jnp.log1p(self.heights))[:, None]
        return columns + matmul(self.basis, change * matmul(self.basis.T, columns))

    def solve(self, columns: Columns) -> Columns:
        # Two square roots cancel half as many digits as Woodbury's formula, and stay positive.
        scale = self.scale[:, None]
        return scale * self._middle(-0.5, self._middle(-0.5, scale * columns))

    def error_weights(self, backward_error: Array) -> Array:
        return self.weights

    def colour(self, columns: Columns) -> Columns:
        """Turn columns whose covariance is the identity into ones whose covariance is M."""
        return self._middle(0.5, columns) / self.scale[:, None]

    def logdet(self) -> tuple[Array, Array]:
        """`log det M`, and a bound on its rounding."""
        terms = jnp.concatenate([-2 * jnp.log(self.scale), jnp.log1p(self.heights)])
        eps = epsilon(terms)
        return terms.sum(), eps * (4 + 2 * math.log2(terms.size)) * jnp.abs(terms).sum()


@partial(jax.jit, static_argnames="rank")
def low_rank(op: Operator, rank: int) -> DiagonalPlusLowRank:
    """`L L^T + ridge` for a semidefinite matrix plus a ridge, where `L L^T` is below the matrix.

    So the spectrum of `M^-1 A` runs from one to one plus the trace of what L leaves out, in units
    of the ridge. Rounding widens it at both ends.
    """
    eps, own = epsilon(op), op.spectrum
    ridge = jnp.broadcast_to(op.ridge, (op.size,))
    scale = jax.lax.rsqrt(ridge)
    if op.matrix.rank is not None and min(op.matrix.rank, op.size) <= rank:  # features are a factor
        rows, residual = op.matrix.root().T, jnp.zeros_like(ridge)
    else:
        factor = pivoted_cholesky(op.matrix, rank, 1 / ridge)
        rows, residual = factor.rows, factor.residual
    tall = jnp.nan_to_num(rows.T * scale[:, None], posinf=0, neginf=0)
    basis, singular, _ = jnp.linalg.svd(tall, full_matrices=False)
    trace = jnp.sum(jnp.abs(op.matrix.diagonal()) / ridge)
    # L errs by at most `sqrt(2 eps trace)` in norm: rounding over the root of the jitter.
    stretch = (1 + jnp.sqrt(2 * eps * trace) + 8 * eps) ** 2
    left_out = jnp.sum(jnp.abs(residual) / ridge) + jitter_share(rank, op.dtype) * trace
    status = first_fault(own.status, ~(ridge.min() > 0), Status.NOT_POSITIVE_DEFINITE)
    status = first_fault(status, ~jnp.isfinite(left_out), Status.NONFINITE)
    negative = residual < -(eps**0.5) * jnp.abs(op.matrix.diagonal()).max()
    status = first_fault(status, negative.any(), Status.BAD_SPECTRUM)
    spectrum = Spectrum(
        # It rests on the ridge, and so is no more certain than the matrix's own.
        floor=own.floor.at(1 / stretch).provided(op.matrix.perturbation.semidefinite),
        upper=(1 + left_out) * stretch,
        backward_error=own.backward_error / ridge.min() + (8 + rank**0.5) * 4 * (1 + singular[0]),
        upper_proved=jnp.array(True),
        singular=jnp.array(False),
        status=status,
    )
    return DiagonalPlusLowRank(spectrum, scale, basis, singular**2, own.backward_error)


def require_room(rank: int, size: int, dtype: Any) -> None:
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
