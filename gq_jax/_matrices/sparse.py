"""Sparse matrices in compressed rows."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from .._core import limits
from .._core.host import cached_per_object, in_numpy, namespace, scan
from .._core.padding import bucket, coarse_bucket, on_device, padded
from .._core.programs import Lease
from .._core.scaling import epsilon
from .._factor.sparsity import Sparsity, sparsity_of
from .._inputs import cast, joined
from .._inputs.precision import Cast
from .csr import (
    Pattern,
    Pieces,
    by_row,
    host_product,
    product,
    row_roundoff,
    rows_product,
)
from .ellpack import Ellpack, RowLayout, lay_out
from .matrix import Matrix
from .sliced import Columns, Product, sliced_product

_LONG_ROW = 64  # float32 rows with more entries are summed in pieces


class SparseMatrix(Matrix):
    """Compressed rows. An entry that is stored twice is nonzero only once."""

    values: Float[Array, " nnz"]
    pattern: Pattern
    pieces: Pieces | None = None
    layout: RowLayout | None = None
    ellpack: Ellpack | None = None  # only during a run
    low: Float[Array, " nnz"] | None = None  # what `values` lost of the caller's entries
    row_limit: int | None = eqx.field(static=True, default=None)  # a power of two, if it is known
    stored = sparse = worst_roundoff = works_in_numpy = True

    @property
    def size(self) -> int:
        return self.pattern.indptr.shape[-1] - 1

    @property
    def dtype(self) -> jnp.dtype:
        return self.values.dtype

    @property
    def width(self) -> int:
        if not self.local:
            return limits.WIDE_COLUMNS
        return 32 if self.size <= limits.CACHED_ROWS else 16

    @property
    def local(self) -> bool:
        return self.on_cpu

    @property
    def cost(self) -> float:
        return self.values.size

    @property
    def has_low_part(self) -> bool:
        return self.low is not None

    def for_run(self) -> "SparseMatrix":
        if self.layout is None or self.ellpack is not None:
            return self
        return dataclasses.replace(self, ellpack=self.layout.pack(self.values, *self.pattern))

    def multiply(self, columns: Float[Array, "n w"]) -> Float[Array, "n w"]:
        if namespace(self.values, columns) is np:
            return host_product(self.values, self.pattern, columns)
        if ellpack := self._ellpack_for(columns):
            return ellpack.multiply(columns, self.on_cpu)
        return rows_product(self, True, columns)

    def shifted_product(self, columns: Columns, shift: Array, scale: ArrayLike) -> Columns:
        if ellpack := self._ellpack_for(columns):
            return ellpack.multiply(columns, self.on_cpu, shift, scale)
        return super().shifted_product(columns, shift, scale)

    def _ellpack_for(self, columns: Columns) -> Ellpack | None:
        if not self.on_cpu:  # the sums of its tails are held at once
            fits = self.values.size * columns.shape[1] <= limits.ACCELERATOR_ENTRIES
            return self.ellpack if fits else None
        narrow = columns.shape[1] <= limits.ELLPACK_COLUMNS
        return self.ellpack if narrow or self.values.size <= limits.ELLPACK_CACHED else None

    def linear_product(self, columns: Columns) -> Columns:
        return rows_product(self, True, columns, linear=True)

    def one_way(self, columns: Columns) -> Array:
        """The product, if these rows are those of an asymmetric or a rectangular matrix."""
        if self.ellpack is not None and columns.shape[1] <= limits.ELLPACK_COLUMNS:
            return self.ellpack.multiply(columns, self.on_cpu)
        return rows_product(self, False, columns)

    @property
    def longest(self) -> int:
        return min(self.row_limit or self.size, self.size)  # of entries stored twice, one is zero

    def accurate_product(self, unit: Array, x: Columns, x_low: Columns) -> Product:
        entries = (self.values, self.low)
        row_sum = self.row_sums().max()
        times = lambda values, columns: product(True, self.on_cpu, values, self.pattern, columns)
        return sliced_product(times, entries, row_sum, self.longest, unit, (x, x_low))

    def padded(self) -> "SparseMatrix | None":
        if self.cost + self.size > limits.PADDED_SPARSE:
            return None
        return _padded(in_numpy(self))

    def widen(self) -> "SparseMatrix":
        return dataclasses.replace(
            self, values=joined(self.values, self.low), pieces=None, low=None
        )

    def roundoff(self) -> Array:
        longest = namespace(self.pattern).diff(self.pattern.indptr).max()
        return row_roundoff(longest.astype(self.dtype), self.pieces)

    def diagonal(self) -> Float[Array, " n"]:
        _, rows, columns = self.pattern
        if namespace(self) is np:
            own = np.flatnonzero(rows == columns)
            return np.bincount(rows[own], self.values[own], self.size).astype(self.dtype)  # type: ignore
        return by_row(self.pattern, jnp.where(rows == columns, self.values, 0))

    def row_sums(self) -> Float[Array, " n"]:
        return by_row(self.pattern, abs(self.values))

    def norm_bound(self, sums: Array) -> Array:
        return perron_bound(self, sums)

    def scaled(self, scale: Float[Array, " n"]) -> "SparseMatrix":
        both = scale[self.pattern.rows] * scale[self.pattern.columns]
        return dataclasses.replace(self, values=self.values * both, low=None)

    def to_dense(self) -> Float[Array, "n n"]:
        dense = jnp.zeros((self.size, self.size), self.dtype)
        return dense.at[self.pattern.rows, self.pattern.columns].add(self.values)

    def to_host(self) -> scipy.sparse.csr_array:
        values = np.array(self.values, np.float64) + (
            0 if self.low is None else np.asarray(self.low)
        )
        parts = (values, self.pattern.columns, self.pattern.indptr)
        return scipy.sparse.csr_array(jax.tree.map(np.array, parts), shape=(self.size,) * 2)


def from_scipy(
    matrix: scipy.sparse.csr_array, dtype: DTypeLike, keep_low: bool = False
) -> SparseMatrix:
    """Take a canonical CSR matrix. An empty one gets a stored zero, so that it can be indexed."""
    n = matrix.indptr.size - 1
    if matrix.nnz == 0:
        matrix = scipy.sparse.csr_array(([0.0], ([0], [0])), shape=matrix.shape)
    lengths = np.diff(matrix.indptr)
    rows = np.repeat(np.arange(n, dtype=np.int32), lengths)
    pattern = Pattern(*(on_device(a, np.int32) for a in (matrix.indptr, rows, matrix.indices)))
    pieces = None
    layout = None
    if needs_pieces(dtype, lengths.max()):
        pieces = Pieces(*(on_device(a, np.int32) for a in cut_rows(matrix.indptr, lengths.max())))
    elif limits.ELLPACK_SIZES[0] <= n + matrix.nnz <= limits.ELLPACK_SIZES[1]:
        layout = lay_out(matrix.indptr)
    values, low = cast(matrix.data, dtype)
    return SparseMatrix(
        on_device(values, dtype),
        pattern,
        pieces,
        layout=layout,
        low=jax.device_put(low) if keep_low else None,
        row_limit=max(1 << int(lengths.max() - 1).bit_length(), 16),
    )


def _padded(matrix: Any) -> SparseMatrix:
    """The new diagonal entries, and then zeros that lie past the end of the last row."""
    indptr, rows, columns = matrix.pattern
    n = matrix.size
    size = bucket(matrix.size)
    new = np.arange(n, size)
    first = (rows == 0) & (columns == 0)
    used = rows.size + new.size
    room = size * coarse_bucket(-(-rows.size // n)) + bucket(1)
    room = max(room, used + 1)
    indices = lambda old, fill: padded(np.append(old, new).astype(np.int32), room, fill)
    spread = np.arange(room - used) % size  # additions to one place would wait for each other
    entries = lambda old: padded(np.append(old, np.full(new.size, old[first].sum())), room)
    indptr = np.append(indptr, rows.size + 1 + np.arange(new.size)).astype(np.int32)
    pieces = layout = None
    if matrix.pieces is not None:
        ends, of_entry, row = cut_rows(indptr, int(np.diff(indptr).max()))
        count = size + coarse_bucket(row.size - size + 64)
        pieces = Pieces(
            padded(ends, count + 1, used),
            padded(of_entry, room, count - 1),
            padded(row, count, size - 1),
        )
    elif size + room >= limits.ELLPACK_SIZES[0]:
        layout = lay_out(indptr, spare=True)
    grown = dataclasses.replace(
        matrix,
        values=entries(matrix.values),
        pattern=Pattern(indptr, indices(rows, size - 1), indices(columns, spread)),  # type: ignore
        pieces=pieces,
        layout=layout,
        low=None if matrix.low is None else entries(matrix.low),
        row_limit=matrix.row_limit and max(matrix.row_limit, _LONG_ROW),
    )
    return jax.device_put(grown, may_alias=True)


def needs_pieces(dtype: DTypeLike, longest: int) -> bool:
    """Whether a matrix whose longest row has this many entries is summed in two levels."""
    return dtype == np.float32 and longest > _LONG_ROW


def cut_rows(indptr: np.ndarray, longest: int) -> tuple[np.ndarray, ...]:
    """The fields of `Pieces`, each piece no longer than the square root of `longest`."""
    length = int(longest**0.5)
    counts = -(-np.diff(indptr) // length)
    row = np.repeat(np.arange(counts.size, dtype=np.int32), counts)
    piece = np.arange(row.size, dtype=np.int32)
    firsts = indptr[row] + length * (piece - (np.cumsum(counts) - counts)[row])
    ends = np.append(firsts, indptr[-1]).astype(np.int32)
    return ends, np.repeat(piece, np.diff(ends)), row


def from_triplets(entries: Cast, rows: Array, columns: Array, n: int) -> SparseMatrix:
    """Sort and merge traced entries. Those out of range are padding, as in BCOO."""
    rows, columns = (jnp.append(index, n).astype(np.int32) for index in (rows, columns))
    inside = (rows < n) & (columns < n)
    # Padding is spread over the diagonal, so that it makes no row long.
    spare = jnp.arange(rows.size, dtype=np.int32) % n
    rows = jnp.where(inside, rows, spare)
    columns = jnp.where(inside, columns, spare)
    order = jnp.lexsort((columns, rows))
    rows = rows[order]
    columns = columns[order]
    repeated = (rows == jnp.roll(rows, 1)) & (columns == jnp.roll(columns, 1))
    first = lax.cummax(jnp.where(repeated, 0, jnp.arange(rows.size)))

    def merged(values: Array) -> Array:
        values = jnp.where(inside, jnp.pad(values, (0, 1)), 0)
        return jax.ops.segment_sum(values[order], first, rows.size, indices_are_sorted=True)

    values, low = jax.tree.map(merged, entries)
    indptr = jnp.cumsum(jnp.bincount(rows + 1, length=n + 1)).astype(np.int32)
    matrix = SparseMatrix(values, Pattern(indptr, rows, columns), low=low)
    if low is None:
        return matrix
    # Numbers that needed a pair, such as large integers, can round as their repeats are summed.
    sizes = jnp.abs(lax.stop_gradient(entries.value))
    additions = jnp.maximum(merged(jnp.sign(sizes)) - 1, 0)
    rounding = by_row(matrix.pattern, epsilon(values) * additions * merged(sizes)).max()
    return matrix.perturbed(matrix.perturbation.plus(2 * rounding))


def perron_bound(matrix: Any, sums: Array) -> Array:
    """A bound on the norm of `|A|` that, unlike the greatest row sum, a hub does not inflate.

    Any positive w gives `max(|A| w / w)` (Collatz and Wielandt), and power steps improve w.
    """
    sizes = abs(matrix.values)
    sizes /= sums.max()
    magnitudes = dataclasses.replace(matrix, values=sizes)

    def improve(last: Array, _: None) -> tuple[Array, Array]:
        weights = namespace(last).maximum(last / last.max(), epsilon(matrix))
        image = magnitudes.multiply(weights[:, None])[:, 0]
        return image, (image / weights).max()

    return scan(improve, sums, 3)[1][-1] * sums.max()


def links_of(matrix: Any) -> scipy.sparse.csr_array:
    """The pattern of a concrete sparse matrix, with a one for each stored entry."""
    indptr, _, columns = map(np.array, matrix.pattern)
    shape = (matrix.size, matrix.size)
    return scipy.sparse.csr_array((np.ones(columns.size), columns, indptr), shape=shape)


def sparsity_of_matrix(matrix: Any) -> Sparsity:
    """That of a sparse matrix whose pattern is concrete. It is analysed only once."""
    return _leased_sparsity(matrix).subject


@cached_per_object
def _leased_sparsity(matrix: Any) -> Lease:
    return Lease(sparsity_of(links_of(matrix)))
