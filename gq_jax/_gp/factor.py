"""A complete Cholesky factor, for a problem that is small or whose kernel is rough."""

import dataclasses
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax
from jaxtyping import Array, Float, Int

from .._certify.posterior import Variance, variance_by_factor
from .._certify.residual import Rows
from .._core import limits
from .._core.batching import again_if
from .._core.host import is_traced, library, under_jit
from .._core.mesh import accelerator_forced
from .._core.padding import aligned
from .._core.reductions import maxima
from .._core.scaling import epsilon
from .._core.status import Status, code, first_fault
from .._matrices.backward_error import product_error
from .._matrices.matrix import matmul
from .._matrices.sliced import Columns
from .evidence import Queries, Weights, weighed
from .model import Model
from .solver import Solver

Square = Float[Array, "n n"]


class Factor(Solver):
    """`upper.T @ upper` is A, with up to `shift` times its diagonal added if rounding needed it.

    The rows of the upper factor are the columns of the lower one, which is how LAPACK reads it.
    What lies under its diagonal is never read.
    """

    upper: Square
    shift: Float[Array, ""]

    def half_solve(self, columns: Columns, transposed: bool = False) -> Columns:
        """`L^-1 columns` for the lower factor L, or the same for its transpose."""
        return lax.linalg.triangular_solve(
            self.upper.T, columns, left_side=True, lower=True, transpose_a=transposed
        )

    def solve(self, model: Model, columns: Columns) -> Columns:
        return self.half_solve(self.half_solve(columns), True)

    def glance(self, model: Model, asked: Queries, explained: Array | None) -> Variance:
        if explained is None:
            explained = jnp.sum(self.half_solve(asked.k.T).T ** 2, axis=1)
        share, trace = model.entry_share + asked.share, model.trace + model.size
        return variance_by_factor(explained, asked.prior, share, self.shift, trace, model.size)

    def weights(self, model: Model, k: Rows) -> Weights:
        x = self.solve(model, k.T)
        error = plain_rounding(model) * weighed(model.root, x)[:, None] * model.root[None]
        return Weights(x.T, 0.0, model.matrix.multiply(x).T, 0.0, error)

    def attempts(self, model: Model, count: int, ranking: bool) -> tuple[str, ...]:
        many = model.size**2 * count > limits.GP_PLAIN_TERMS
        return ("glance",) * (model.dtype == np.float64) + ("weights",) * many + ("accurate",)

    def explained(self, model: Model, rows: Any) -> np.ndarray | None:
        # XLA can copy the whole factor for each solve, which SciPy reads where it lies.
        if model.size**2 < limits.THREADED_ENTRIES or not _on_host(model, self, rows):
            return None
        k, lower = np.asarray(_rows(model.matrix, rows, None)), np.asarray(self.upper).T
        solve: Any = scipy.linalg.get_blas_funcs("trsm", (lower,))
        half = solve(1, lower, k.T, lower=True)
        return np.einsum("ij,ij->j", half, half)

    def extended(self, model: Model, start: int, count: int) -> Solver | None:
        if model.size > limits.GP_KEPT_ROWS:
            return None
        grown = _bordered(self, model, np.arange(start, start + count, dtype=np.int32))
        # New points can need a greater shift, which the earlier ones must then have as well.
        xp = library(grown.status, self.status)
        failed = xp.asarray(grown.status) == code(Status.NOT_POSITIVE_DEFINITE)
        failed &= xp.asarray(self.status) == code(Status.OK)
        return again_if(failed, lambda grown: _with_shift(model, grown.shift), grown)


def plain_rounding(model: Model) -> Float[Array, ""]:
    """The error of a plain product with K, as a share of the sum of its terms' sizes."""
    return epsilon(model) * product_error(model.matrix, None, jnp.zeros((), model.dtype))


def shifted_cholesky(
    matrix: Square, added: Array, scale: Array, rows: int, first: Any = 0
) -> Factor:
    """Factor `matrix + diag(added)`, with the least share of `scale` more that lets it succeed.

    Only the upper triangle is read. The shares that are tried begin at `first`, and one beyond the
    rounding of so many rows is a fault.
    """
    eps, index = epsilon(matrix), jnp.arange(len(matrix))
    most = min(64 * rows * eps, 0.1)

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = jnp.where(carry[1] < 0, first, jnp.maximum(4 * carry[1], eps))
        raised = matrix + jnp.where(index[:, None] == index[None], (added + shift * scale)[None], 0)
        return lax.linalg.cholesky(raised.T, symmetrize_input=False).T, shift

    failed = lambda upper: ~jnp.isfinite(upper[-1, -1])
    again = lambda carry: (carry[1] < 0) | (failed(carry[0]) & (carry[1] < most) & finite)
    finite = ~maxima(maxima(~jnp.isfinite(matrix))[0] | ~jnp.isfinite(added))[0]
    upper, shift = lax.while_loop(again, attempt, (matrix, -jnp.ones((), matrix.dtype)))
    status = first_fault(code(Status.OK), ~finite, Status.NONFINITE)
    return Factor(first_fault(status, failed(upper), Status.NOT_POSITIVE_DEFINITE), upper, shift)


def factor(model: Model) -> Factor:
    """Factor the whole covariance."""
    return (_in_place(model) if _on_host(model) else None) or _with_shift(model)


def _on_host(model: Model, *others: Any) -> bool:
    concrete = not (is_traced(model, others) or under_jit())
    return concrete and model.matrix.on_cpu and not accelerator_forced()


_rows = jax.jit(lambda matrix, points, train: matrix.rows(points, train))


def _in_place(model: Model) -> Factor | None:
    """The factor in the one array that is made, where XLA would make four. None if it fails."""
    n, points = model.size, np.asarray(model.matrix.points)
    most = math.isqrt(limits.KERNEL_ENTRIES // (4 * max(points.shape[1] // 8, 1)))
    side = -(-n // -(-n // max(most, 1)))
    tiles = [slice(start, start + side) for start in np.minimum(range(0, n, side), n - side)]
    matrix = aligned((n, n), model.dtype, np.zeros)
    for rows, columns in itertools.combinations_with_replacement(tiles, 2):
        tile = np.asarray(_rows(model.matrix, points[rows], points[columns]))
        if not np.isfinite(tile).all():
            return None
        matrix[rows, columns] = tile
    matrix[np.diag_indices(n)] += np.asarray(model.noise)
    cholesky: Any = scipy.linalg.get_lapack_funcs("potrf", (matrix,))
    lower, failed = cholesky(matrix.T, lower=True, overwrite_a=True, clean=False)
    if failed or not np.isfinite(lower.diagonal()).all():
        return None
    fields: Any = (code(Status.OK), lower.T, np.zeros((), model.dtype))
    return jax.device_put(Factor(*fields), may_alias=True)


@jax.jit
def _with_shift(model: Model, failed: Array | None = None) -> Factor:
    """The factor on the device, with more than a shift that has `failed`."""
    model = lax.stop_gradient(model)
    scale = model.root**2 + model.noise
    first = 0 if failed is None else jnp.maximum(4 * failed, epsilon(model))
    return shifted_cholesky(model.matrix.to_dense(), model.noise, scale, model.size, first)


@jax.jit
def _bordered(old: Factor, model: Model, new: Int[Array, " b"]) -> Factor:
    """Add the columns of the new points, which only padding follows, in O(n^2) for each."""
    old, model = lax.stop_gradient((old, model))
    index, more = jnp.arange(model.size, dtype=np.int32), model.size - len(old.upper)
    if more:
        fresh = (index[:, None] == index[None]) & (index[None] >= len(old.upper))
        upper = jnp.where(fresh, jnp.sqrt(model.noise)[None], jnp.pad(old.upper, (0, more)))
        old = dataclasses.replace(old, upper=upper)
    k, noise = model.matrix.rows(model.matrix.points[new]).T, model.noise[new]
    border = old.half_solve(jnp.where(index[:, None] < new[0], k, 0))
    schur, scale = k[new] - matmul(border.T, border), model.root[new] ** 2 + noise
    corner = shifted_cholesky(schur, noise, scale, 0, old.shift)
    columns = lax.dynamic_update_slice_in_dim(border, corner.upper, new[0], 0)
    upper = lax.dynamic_update_slice_in_dim(old.upper, columns, new[0], 1)
    return Factor(jnp.maximum(old.status, corner.status), upper, old.shift)
