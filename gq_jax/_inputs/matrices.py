"""The one reader of a stored matrix, dense or sparse, and the test of its symmetry."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse as jsparse
from jaxtyping import Array

from .._core.host import by_panels, is_traced
from .._core.memory import require_memory
from .._core.programs import jit
from .arrays import as_array, is_jax_sparse, is_sparse, require_real
from .precision import half_dtype

_TILE = 384  # the side of two blocks that are compared in the cache
_NOT_SQUARE = "For a batch of matrices use jax.vmap; for a kernel on points use gq.kernel_operator."


def as_stored(value: Any, name: str, remedy: str = _NOT_SQUARE) -> Any:
    """A real square matrix in the caller's own numbers: an array, or a sparse array as it came.

    `remedy` is the advice for one that is not square.
    """
    matrix = value if is_sparse(value) else as_array(value, name)
    require_real(matrix.dtype, name)
    require_square(matrix.shape, name, remedy)
    return matrix


def require_square(
    shape: tuple[int, ...], name: str = "The matrix", remedy: str = _NOT_SQUARE
) -> int:
    """The size of a square matrix."""
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(f"{name} must be square, but has shape {tuple(shape)}. {remedy}")
    require_size(shape[0], name)
    return int(shape[0])


def require_size(rows: int, name: str = "The matrix") -> None:
    """Refuse a matrix whose rows cannot be numbered, or whose vectors cannot be held."""
    if not 0 < rows < 2**31 - 1:
        raise ValueError(f"{name} must have between 1 and 2**31 - 2 rows, but has {rows}.")
    vectors = f"The few vectors of {rows:,} entries that any call holds"
    require_memory(32 * int(rows), vectors, "Check the size of the matrix.")


def triplets(matrix: Any) -> tuple[Array, Array, Array]:
    """The values, rows and columns of a sparse matrix of JAX."""
    if isinstance(matrix, jsparse.COO):
        return matrix.data, matrix.row, matrix.col
    if isinstance(matrix, jsparse.CSC):
        values, columns, rows = triplets(matrix.T)
        return values, rows, columns
    if isinstance(matrix, jsparse.CSR):
        matrix = jsparse.BCSR((matrix.data, matrix.indices, matrix.indptr), shape=matrix.shape)
    if isinstance(matrix, jsparse.BCSR):
        matrix = matrix.to_bcoo()
    if matrix.n_batch or matrix.n_dense:
        matrix = jsparse.bcoo_update_layout(matrix, n_batch=0, n_dense=0)
    return matrix.data, matrix.indices[:, 0], matrix.indices[:, 1]


def pattern_of(matrix: Any) -> scipy.sparse.coo_array | None:
    """The places that a sparse matrix of JAX stores, or None if they are traced."""
    require_square(matrix.shape)
    with jax.ensure_compile_time_eval():
        _, *places = triplets(matrix)
    if is_traced(places):
        return None
    rows, columns = map(np.asarray, places)
    inside = (rows < matrix.shape[0]) & (columns < matrix.shape[1])
    return scipy.sparse.coo_array((inside[inside], (rows[inside], columns[inside])), matrix.shape)


def as_csr(matrix: Any) -> scipy.sparse.csr_array:
    """A SciPy or concrete JAX sparse matrix in CSR: sorted, merged, with no zeros.

    One that is so already is not copied.
    """
    require_real(matrix.dtype, "The matrix")
    if is_jax_sparse(matrix):
        values, rows, columns = map(np.asarray, triplets(matrix))
        inside = (rows < matrix.shape[0]) & (columns < matrix.shape[1])
        values = values[inside].astype(np.float32 if half_dtype(values.dtype) else values.dtype)
        values = values if values.dtype.kind == "f" else values.astype(np.float64)
        matrix = scipy.sparse.coo_array((values, (rows[inside], columns[inside])), matrix.shape)
    if matrix.nnz >= 2**31 - 1:
        raise ValueError(
            f"The matrix has {matrix.nnz} stored entries, past the limit of 2**31 - 2 for one "
            "device. Split it by rows over several."
        )
    if matrix.dtype.kind != "f":  # small integers would overflow as repeated entries are merged
        matrix = matrix.astype(np.float64)
    result = scipy.sparse.csr_array(matrix)
    if result.data.all() and result.has_canonical_format:
        return result
    result = result.copy()
    result.sum_duplicates()
    result.eliminate_zeros()
    return result


def asymmetry_limit(dtype: Any) -> float:
    """Asymmetry up to this share of the greatest entry counts as rounding."""
    return float(jnp.finfo(dtype).eps) ** (2 / 3)


def _gap_beside(matrix: np.ndarray, rows: slice) -> Any:
    """The greatest asymmetry of these rows right of the diagonal, in tiles that fit the cache."""
    tiles = (slice(i, i + _TILE) for i in range(rows.start, len(matrix), _TILE))
    pairs = ((matrix[rows, tile], matrix[tile, rows].T) for tile in tiles)
    return np.max([np.abs(a - b).max() if (a != b).any() else 0 for a, b in pairs])


def is_transpose(rows: Any, columns: Any) -> bool:
    """Whether a canonical CSR matrix is the transpose of a CSC one."""
    parts = ("indptr", "indices", "data")
    return all(np.array_equal(getattr(rows, part), getattr(columns, part)) for part in parts)


def symmetrised(matrix: Any, dtype: Any) -> Any:
    """A NumPy or CSR matrix with its rounding-level asymmetry averaged away."""
    in_csr = scipy.sparse.issparse(matrix)
    with np.errstate(invalid="ignore", over="ignore"):
        if in_csr:
            other = matrix.tocsc()
            gap = 0 if is_transpose(matrix, other) else abs(matrix - other.T).max()
        else:
            gap = np.max(by_panels(lambda rows: _gap_beside(matrix, rows), matrix, _TILE))
    if gap == 0 or not np.isfinite(gap):
        return matrix
    limit = asymmetry_limit(dtype)
    triangles = scipy.sparse if in_csr else np
    # One huge entry must not make a missing triangle pass for rounding.
    if gap > limit * np.abs(matrix.diagonal()).min() and not (
        abs(triangles.triu(matrix, 1)).max() and abs(triangles.tril(matrix, -1)).max()
    ):
        raise ValueError(
            "The matrix is not symmetric: only one triangle is stored. Pass the whole of it, "
            "A + A.T minus the diagonal of A."
        )
    if gap <= limit * max(matrix.max(), -matrix.min()):
        wide = matrix.astype(np.float64, copy=False)  # the matrix keeps what float32 loses of it
        mean = wide / 2 + wide.T / 2
        return as_csr(mean) if in_csr else mean
    raise ValueError(
        f"The matrix is not symmetric: A and A.T differ by up to {gap:.3g}. If that is noise, "
        "pass (A + A.T) / 2."
    )


@partial(jit, static_argnums=1)
def symmetrised_on_device(matrix: Array, dtype: np.dtype) -> Array:
    """`symmetrised` for a traced array. A greater asymmetry stays, for the survey to find."""
    skew = matrix.T / 2 - matrix / 2
    slight = 2 * jnp.abs(skew).max() <= asymmetry_limit(dtype) * jnp.abs(matrix).max()
    return jnp.where(slight, matrix + skew, matrix)
