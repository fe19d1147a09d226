"""A factor of low rank plus the ridge, as a preconditioner."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .. import _inputs as inputs
from .._core import limits
from .._core.batching import in_chunks
from .._core.host import is_traced
from .._core.programs import jit
from .._core.reductions import matmul
from .._core.scaling import epsilon, exponent, power, safe_norm
from .._core.status import Status, first_fault
from .._factor.dense import cholesky
from .._factor.low_rank import LowRankFactor
from .._factor.pivoted import jitter_share, pivoted_cholesky
from .._linalg.lanczos import random_columns
from .._matrices.sliced import Columns
from .._operator.operator import Operator, Preconditioner, Spectrum, multiply
from .deflation import Deflation, Tall

_TRIALS = 4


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


class _Approximation(NamedTuple):
    """`L L^T` for a semidefinite matrix. The two sizes are in units of the ridge."""

    rows: Float[Array, "rank n"]  # of `L^T`
    stretch: Array  # with the ridge, it is at most this many times the matrix with the ridge
    left_out: Array  # the norm of the rest of the matrix, or more
    indefinite: Array  # the matrix has proved not to be semidefinite


@partial(jit, static_argnums=1)
def low_rank(op: Operator, rank: int) -> DiagonalPlusLowRank:
    """`L L^T + ridge` for a semidefinite matrix plus a ridge, where `L L^T` is below the matrix.

    So the spectrum of `M^-1 A` runs from one to one plus the norm of what L leaves out, in units
    of the ridge. Rounding widens it at both ends.
    """
    own = op.spectrum
    ridge = jnp.broadcast_to(op.ridge, (op.size,))
    from_products = op.matrix.products_only
    found = (_by_products if from_products else _by_pivots)(op, ridge, rank)
    factor = LowRankFactor.of_rows(found.rows, ridge)
    status = first_fault(own.status, ~(ridge.min() > 0), Status.NOT_POSITIVE_DEFINITE)
    status = first_fault(status, ~jnp.isfinite(found.left_out), Status.NONFINITE)
    status = first_fault(status, found.indefinite, Status.BAD_SPECTRUM)
    solve_error = (8 + rank**0.5) * 4 * (1 + jnp.sqrt(factor.heights[0]))
    spectrum = Spectrum(
        # It rests on the ridge, and so is no more certain than the matrix's own.
        floor=own.floor.at(1 / found.stretch).provided(op.matrix.perturbation.semidefinite),
        upper=(1 + found.left_out) * found.stretch,
        backward_error=own.backward_error / ridge.min() + solve_error,
        upper_proved=jnp.array(not from_products),
        singular=jnp.array(False),
        status=status,
    )
    return DiagonalPlusLowRank(spectrum, factor, own.backward_error)


def _by_pivots(op: Operator, ridge: Array, rank: int) -> _Approximation:
    """A pivoted Cholesky factor, which reads the diagonal and a row for each pivot."""
    eps = epsilon(op)
    jitter = jitter_share(rank, op.dtype)
    diagonal = op.matrix.diagonal()
    if op.matrix.rank is not None and min(op.matrix.rank, op.size) <= rank:  # features are a factor
        rows = op.matrix.root().T
        residual = jnp.zeros_like(ridge)
    else:
        options = {"ridge": ridge, "jitter": jitter, "negligible": 2 * jitter}
        pivoted, _ = pivoted_cholesky(op.matrix.row, diagonal, rank, **options)
        rows = pivoted.rows
        residual = pivoted.residual
    trace = jnp.sum(jnp.abs(diagonal) / ridge)
    # L errs by at most `sqrt(2 eps trace)` in norm: rounding over the root of the jitter.
    stretch = (1 + jnp.sqrt(2 * eps * trace) + 8 * eps) ** 2
    left_out = jnp.sum(jnp.abs(residual) / ridge) + jitter * trace
    negative = residual < -(eps**0.5) * jnp.abs(diagonal).max()
    return _Approximation(rows, stretch, left_out, negative.any())


def _by_products(op: Operator, ridge: Array, rank: int) -> _Approximation:
    """Nystrom's approximation on the image of random vectors, from two products with each.

    With an orthonormal basis Q of that image, it is `K Q (Q^T K Q)^-1 Q^T K`. K is first raised by
    the rounding of its products (Tropp, Yurtsever, Udell and Cevher 2017). What it leaves out is
    only estimated, by what it leaves of some more random vectors.
    """
    unit = power(-exponent(op.spectrum.upper), ridge)
    bare = dataclasses.replace(op, ridge=jnp.zeros_like(op.ridge))
    width = min(limits.WIDE_COLUMNS, max(limits.WORK_ENTRIES // op.size, 1))

    def image_of(tall: Tall) -> Tall:
        return in_chunks(lambda rows: multiply(bare, rows.T, unit).T, tall.T, width).T

    random = random_columns(op.matrix, rank + _TRIALS)
    sketch = image_of(random)
    vectors = jnp.linalg.qr(sketch[:, :rank])[0]
    image = image_of(vectors)
    gram = matmul(vectors.T, image)
    skew = safe_norm(gram - gram.T)  # the rounding that shows
    raised = 2 * epsilon(op) * op.spectrum.backward_error * unit + 2 * skew
    image += raised * vectors
    # The small matrix is raised once more for its own rounding, which can then only shrink L.
    small = cholesky(gram + 2 * raised * jnp.eye(rank, dtype=op.dtype), symmetrize=True)
    rows = Deflation(vectors, image, small).root()

    trials = random[:, rank:]
    rest = sketch[:, rank:] - matmul(rows.T, matmul(rows, trials))
    # For a semidefinite R and a random z, this ratio is a mean of R's greater eigenvalues.
    mean = jnp.sum(rest * rest) / jnp.maximum(jnp.abs(jnp.sum(rest * trials)), raised)
    least = ridge.min() * unit
    # The skew part of the image moves L by at most its norm over the root of the least pivot.
    moved = skew * lax.rsqrt(2 * raised * least)
    stretch = (1 + 2 * raised / least) * (1 + moved + 8 * (1 + rank**0.5) * epsilon(op)) ** 2
    left_out = jnp.where(small.succeeded, jnp.minimum(4 * mean, op.spectrum.upper * unit), 0)
    return _Approximation(rows * lax.rsqrt(unit), stretch, left_out / least, ~small.succeeded)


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
