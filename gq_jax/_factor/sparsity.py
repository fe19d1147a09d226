"""Which entries of a symmetric matrix are stored, with all that its factors have in common.

The matrix itself is then a flat array of values, with both triangles and the whole diagonal.
"""

import hashlib
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import scipy.sparse

from .._core import limits
from .._core.memory import host_memory
from .._core.programs import Lease, Subject
from .fronts import Schedule, one_front, schedule_of
from .ordering import Ordering, ordering_of


class Digested:
    """Arrays that a compiled program is specific to. Equal digests mean equal arrays."""

    def __init__(self, *arrays: np.ndarray) -> None:
        digest = hashlib.sha256(repr([array.shape for array in arrays]).encode())
        for array in arrays:
            digest.update(np.ascontiguousarray(array).data)
        self._digest = digest.digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and other._digest == self._digest


class Sparsity(Digested, Subject):
    """The places of a CSR matrix's entries, of their mirror images and of its diagonal."""

    is_full = False

    def __init__(self, given: scipy.sparse.csr_array) -> None:
        self.size: int = given.indptr.size - 1
        self.given = ones_at(given.indptr.astype(np.int32), given.indices.astype(np.int32))
        super().__init__(self.given.indptr, self.given.indices)

    @cached_property
    def pattern(self) -> scipy.sparse.csr_array:
        """A matrix with a positive number in each place."""
        return self.given + self.given.T + scipy.sparse.eye_array(self.size, dtype=bool)

    @property
    def count(self) -> int:
        """The number of values."""
        return self.pattern.nnz

    @cached_property
    def rows(self) -> np.ndarray:
        """The row of each value."""
        return rows_of(self.pattern)

    @cached_property
    def diagonal(self) -> np.ndarray:
        """Which values are on the diagonal."""
        return np.flatnonzero(self.rows == self.pattern.indices)

    @cached_property
    def longest(self) -> int:
        """The most values in a row."""
        return int(np.diff(self.pattern.indptr).max())

    @cached_property
    def _mirror(self) -> np.ndarray:
        return self.matrix(np.arange(self.count, dtype=np.int32)).tocsc().data

    @cached_property
    def ordering(self) -> Ordering:
        """The order of elimination, which foresees the factor's cost."""
        return ordering_of(self.pattern)

    @property
    def operations(self) -> float:
        """Those that making a factor takes."""
        return self.ordering.operations

    @cached_property
    def schedule(self) -> Schedule:
        """The fronts. It raises a `ValueError` if a factor would not fit in memory."""
        entries = self.ordering.entries
        _require_room(entries, int(self.ordering.counts.max()) ** 2, self.count)
        schedule = schedule_of(self.ordering, self.rows, self.pattern.indices)
        _require_room(schedule.numbers, schedule.workspace, self.count)
        return schedule

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Which value lies in each of these places, or -1 for none."""
        if np.array_equal(rows, columns):
            return self.diagonal[rows]
        if np.array_equal(rows, self.rows) and np.array_equal(columns, self.pattern.indices):
            return np.arange(self.count)
        stored = self.rows * np.int64(self.size) + self.pattern.indices
        wanted = rows * np.int64(self.size) + columns
        found = np.minimum(stored.searchsorted(wanted), self.count - 1)
        return np.where(stored[found] == wanted, found, -1)

    def values_of(self, matrix: scipy.sparse.csr_array) -> np.ndarray:
        """The values of a CSR matrix whose nonzero entries all have a place."""
        places = self.places(rows_of(matrix), matrix.indices)
        return np.bincount(places + 1, matrix.data, self.count + 1)[1:]

    def matrix(self, values: np.ndarray) -> Any:
        """The matrix, to multiply by."""
        parts = (values, self.pattern.indices, self.pattern.indptr)
        return scipy.sparse.csr_array(parts, shape=(self.size, self.size))

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """The values of the transpose."""
        return values.take(self._mirror)

    def scaled(self, values: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The values of `diag(scale) A diag(scale)`."""
        return values * scale.take(self.rows) * scale.take(self.pattern.indices)

    def outer(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The values of `left right^T`."""
        values = np.zeros(self.count)
        for a, b in zip(left.T, right.T, strict=True):
            values += a.take(self.rows) * b.take(self.pattern.indices)
        return values


class FullSparsity(Sparsity):
    """Every place, row by row."""

    is_full = True

    def __init__(self, size: int) -> None:
        Digested.__init__(self, np.array(size))
        self.size = self.longest = size
        self.diagonal = np.arange(size) * (size + 1)

    @property
    def count(self) -> int:
        return self.size**2

    @property
    def operations(self) -> float:
        return self.size**3 / 3

    @cached_property
    def schedule(self) -> Schedule:
        _require_room(self.count, self.count, self.count)
        return one_front(self.size)

    def places(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return rows * np.int64(self.size) + columns

    def matrix(self, values: np.ndarray) -> Any:
        return values.reshape(self.size, self.size)

    def transposed(self, values: np.ndarray) -> np.ndarray:
        return self.matrix(values).T.ravel()

    def scaled(self, values: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return (self.matrix(values) * scale[:, None] * scale).ravel()

    def outer(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        return (left @ right.T).ravel()


def sparsity_of(matrix: Any) -> Sparsity:
    """That of a SciPy matrix, stored zeros included. A few small ones keep their analysis."""
    matrix = scipy.sparse.csr_array(matrix)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    sparsity = Sparsity(matrix)
    is_small = matrix.nnz + sparsity.size <= limits.RECENT_PATTERNS[1]
    return recalled(sparsity).subject if is_small else sparsity


@lru_cache(limits.RECENT_PATTERNS[0])
def recalled(sparsity: Sparsity) -> Lease:
    """A lease on an equal one that was met lately, or else on this one."""
    return Lease(sparsity)


def ones_at(indptr: np.ndarray, columns: np.ndarray) -> scipy.sparse.csr_array:
    """The square matrix that is true in these places."""
    size = indptr.size - 1
    return scipy.sparse.csr_array((np.ones(columns.size, bool), columns, indptr), (size, size))


def rows_of(matrix: scipy.sparse.csr_array) -> np.ndarray:
    """The row of each stored entry."""
    return np.repeat(np.arange(matrix.indptr.size - 1, dtype=np.int32), np.diff(matrix.indptr))


def _require_room(numbers: int, workspace: int, values: int) -> None:
    """A factor is copied once on its way to JAX, and is made in three workspaces."""
    needed = 8 * (2 * numbers + 3 * workspace + 6 * values)
    allowed = min(host_memory() // 2, 2**35)
    if needed > allowed:
        raise ValueError(
            f"A Cholesky factor of this matrix has {numbers:,} entries, and would take "
            f"{needed / 2**30:,.1f} GiB of memory, past the limit of {allowed / 2**30:.1f} GiB. "
            "Ask gq.bif, gq.solve or gq.inverse_diagonal with method='gql', which needs only "
            "products, if need be after gq.precondition(A, 'auto'). gq.logdet can estimate the "
            "log-determinant in the same way."
        )
