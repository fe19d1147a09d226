"""A complete factorisation as the preconditioner, which leaves a step or two."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax import lax
from jaxtyping import Array, Float, Int

from .._core.mesh import varying_like
from .._core.padding import on_device
from .._core.scaling import epsilon, exponent, power
from .._linalg.sparse_factor import envelope, superlu
from .._matrices.sliced import Columns
from .._operator.operator import Operator, Preconditioner


class DenseCholesky(Preconditioner):
    """`root @ root.T` is `unit * A + shift I`, with no shift unless rounding called for one."""

    root: Float[Array, "n n"]
    unit: Float[Array, ""]
    shift: Float[Array, ""]
    spectrum: None = eqx.field(default=None, kw_only=True)
    complete = True

    def half_solve(self, columns: Columns, transposed: bool = False) -> Columns:
        """`root^-1 columns`, or the same for its transpose."""
        return jax.scipy.linalg.solve_triangular(self.root, columns, int(transposed), lower=True)

    def solve(self, columns: Columns) -> Columns:
        return self.half_solve(self.half_solve(columns), True) * self.unit


@jax.jit
def dense_cholesky(op: Operator) -> DenseCholesky:
    """Factor on the device. A matrix that is nearly singular is shifted until that succeeds."""
    op = lax.stop_gradient(op)
    unit, rows = power(-exponent(op.spectrum.upper), op.ridge), jnp.arange(op.size)
    dense = op.matrix.to_dense()

    def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        shift = jnp.where(carry[1] < 0, 0, jnp.maximum(4 * carry[1], epsilon(op) / 4))
        added = jnp.where(rows[:, None] == rows[None], (op.ridge * unit + shift).reshape(-1, 1), 0)
        # The transpose is the same matrix, in the layout that LAPACK wants.
        return lax.linalg.cholesky((dense * unit + added).T, symmetrize_input=False), shift

    failed = lambda carry: (carry[1] < 0) | (~jnp.isfinite(carry[0][-1, -1]) & (carry[1] < 4))
    start = varying_like((jnp.zeros_like(dense), -jnp.ones_like(unit)), op)
    root, shift = lax.while_loop(failed, attempt, start)
    return DenseCholesky(root, unit, shift)


class SparseCholesky(Preconditioner):
    """`L D L^T` of the reordered matrix. SciPy solves with it on the host, through a callback."""

    factor: tuple[Array, Array, Array]  # L in compressed columns
    pivots: Float[Array, " n"]
    order: Int[Array, " n"]
    spectrum: None = eqx.field(default=None, kw_only=True)

    def solve(self, columns: Columns) -> Columns:
        # A callback runs on a thread where x64 may be off, so floats cross over as their bits.
        values, *pattern = self.factor
        words = [array.reshape(-1).view(np.uint32) for array in (values, self.pivots, columns)]
        solve = partial(_on_host, columns.dtype)
        found = jax.pure_callback(
            solve, words[2], words, pattern, self.order, vmap_method="sequential"
        )
        return found.view(columns.dtype).reshape(columns.shape)


def _on_host(dtype: np.dtype, words: Any, pattern: Any, order: Any) -> np.ndarray:
    values, pivots, columns = (np.asarray(array).view(dtype) for array in words)
    order = np.asarray(order)
    lower = scipy.sparse.csc_array((values, *map(np.asarray, pattern)), shape=(len(order),) * 2)
    columns = columns.reshape(len(order), -1)
    result = np.empty_like(columns)
    solve: Any = partial(scipy.sparse.linalg.spsolve_triangular, unit_diagonal=True)
    with np.errstate(all="ignore"):
        result[order] = solve(lower.T, solve(lower, columns[order]) / pivots[:, None], lower=False)
    return result.reshape(-1).view(np.uint32)


def sparse_cholesky(host: Any, dtype: Any) -> SparseCholesky:
    """Factor a SciPy matrix."""
    raised = host + scipy.sparse.diags_array(4 * np.finfo(float).eps * host.diagonal())
    try:
        found = superlu(raised)
    except (RuntimeError, MemoryError) as error:
        raise ValueError(
            f"The sparse factorisation failed ({error}). Add a ridge to a singular matrix, and for "
            "a large one use the 'amg' or the 'fsai' preconditioner."
        ) from None
    lower = found.L
    lower.sort_indices()
    factor = (
        on_device(lower.data, dtype),
        *(on_device(a, np.int32) for a in (lower.indices, lower.indptr)),
    )
    pivots, order = np.abs(found.U.diagonal()), np.argsort(found.perm_c)
    return SparseCholesky(factor, on_device(pivots, dtype), on_device(order, np.int32))  # type: ignore


def narrow_band(op: Operator, flops: float) -> bool:
    """Whether a concrete sparse matrix can be factored in so many operations, even as a band."""
    return op.size * envelope(op.matrix.to_host()).max() ** 2 <= flops
