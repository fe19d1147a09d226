"""The factor of a sparse matrix, which is made on the host, and what it will cost."""

from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .._core.padding import on_device
from .factor import Factor

Columns = Float[Array, "n w"]


class SparseFactor(Factor):
    """`L D L^T` of the reordered matrix. SciPy solves with it on the host, through a callback."""

    lower: tuple[Array, Array, Array]  # L in compressed columns
    pivots: Float[Array, " n"]
    order: Int[Array, " n"]

    def solve(self, columns: Columns) -> Columns:
        # A callback runs on a thread where x64 may be off, so floats cross over as their bits.
        values, *pattern = self.lower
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


def sparse_cholesky(host: scipy.sparse.csr_array, dtype: DTypeLike) -> SparseFactor:
    """The factor of a SciPy matrix, in this dtype."""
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
    pivots = np.abs(found.U.diagonal())
    order = np.argsort(found.perm_c)
    return SparseFactor(factor, on_device(pivots, dtype), on_device(order, np.int32))  # type: ignore


class BandFactor(Factor):
    """The Cholesky factor of a band matrix, in NumPy. Row k holds the kth diagonal below."""

    bands: np.ndarray

    @property
    def succeeded(self) -> bool:
        """Whether the matrix was finite and positive definite, to working precision."""
        return bool(np.isfinite(self.bands[0]).all())

    def solve(self, columns: Any) -> Any:
        return scipy.linalg.cho_solve_banded((self.bands, True), columns, check_finite=False)


def band_cholesky(bands: np.ndarray) -> BandFactor:
    """The factor of a matrix in that storage, which is overwritten. It never raises."""
    try:
        return BandFactor(scipy.linalg.cholesky_banded(bands, True, True, check_finite=False))
    except np.linalg.LinAlgError:
        return BandFactor(np.full((1, 1), np.nan))


def superlu(matrix: Any) -> Any:
    """SuperLU's factors, in a minimum-degree order and with no pivoting. It can raise."""
    options: Any = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    options["panel_size"] = 4  # wider panels only search more of a sparse factor
    return scipy.sparse.linalg.splu(scipy.sparse.csc_array(matrix), "MMD_AT_PLUS_A", **options)


def band_places(matrix: Any) -> np.ndarray:
    """The place of each row of a CSR matrix in the reverse Cuthill-McKee order."""
    places = np.empty(matrix.shape[0], np.int32)
    places[reverse_cuthill_mckee(matrix, symmetric_mode=True)] = np.arange(places.size)
    return places


def envelope(matrix: Any) -> np.ndarray:
    """How far each row reaches to the left in that order, its diagonal included.

    A factor fills no more than this, so the sum of the squares bounds its operations.
    """
    places = band_places(matrix)
    filled = np.diff(matrix.indptr) > 0
    leftmost = places.copy()
    leftmost[filled] = np.minimum.reduceat(places[matrix.indices], matrix.indptr[:-1][filled])
    return np.maximum(places - leftmost, 0) + 1.0
