"""Products with a matrix in compressed sparse rows, on each kind of device."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jax.experimental import sparse as jsparse
from jaxtyping import Array, Int

from .._core import limits
from .._core.host import AnyArray, namespace
from .._core.mesh import varying_like
from .ellpack import IN_BOUNDS


class Pattern(NamedTuple):
    """Where the entries are: sorted by row, then by column."""

    indptr: Int[Array, " m+1"]
    rows: Int[Array, " nnz"]
    columns: Int[Array, " nnz"]


class Pieces(NamedTuple):
    """Long rows cut into short ones. Summing in two levels keeps a hub's rounding small."""

    indptr: Int[Array, " pieces+1"]
    of_entry: Int[Array, " nnz"]
    row: Int[Array, " pieces"]


def scatter_product(on_cpu: bool, values: Array, pattern: Pattern, block: Array) -> Array:
    """The product by gathers and scatters, which suits accelerators and transposes.

    The entries go in chunks, so no temporary is much larger than the block itself, or on an
    accelerator than `SCATTERED_TERMS`.
    """
    height = pattern.indptr.shape[0] - 1
    chunk = max(height, 2**16 if on_cpu else limits.SCATTERED_TERMS // max(block.shape[1], 1))
    whole = values.shape[0] // chunk * chunk

    @jax.checkpoint
    def add(total: Array, entries: tuple[Array, ...]) -> tuple[Array, None]:
        value, row, column = entries
        terms = value[:, None] * block.at[column].get(**IN_BOUNDS)
        return total.at[row].add(terms, indices_are_sorted=True, **IN_BOUNDS), None

    entries = (values, pattern.rows, pattern.columns)
    total = jnp.zeros((height, block.shape[1]), block.dtype)
    total, _ = add(total, tuple(part[whole:] for part in entries))
    if whole:
        total, _ = lax.scan(add, total, tuple(part[:whole].reshape(-1, chunk) for part in entries))
    return total


def _cpu_product(symmetric: bool, values: Array, pattern: Pattern, block: Array) -> Array:
    height = pattern.indptr.shape[0] - 1
    if block.shape[1] > 2:
        shape = (height, block.shape[0])
        matrix = jsparse.BCSR((values, pattern.columns, pattern.indptr), shape=shape)
        return varying_like(matrix @ block, values, pattern, block)
    # Scattering by column avoids a chain of dependent additions to one row, and is twice as fast.
    source, target = pattern.rows, pattern.columns
    if not symmetric:
        source, target = target, source

    def one(column: Array) -> Array:
        terms = values * column.at[source].get(**IN_BOUNDS)
        return jnp.zeros(height, block.dtype).at[target].add(terms, **IN_BOUNDS)

    return jnp.stack([one(column) for column in block.T], axis=1)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def product(symmetric: bool, on_cpu: bool, values: Array, pattern: Pattern, block: Array) -> Array:
    """Multiply a block of columns. Under `vmap` the blocks go side by side in one product."""

    @custom_vmap
    def multiply(values: Array, pattern: Pattern, block: Array) -> Array:
        elsewhere = partial(scatter_product, False)
        if not on_cpu:
            return elsewhere(values, pattern, block)
        native = partial(_cpu_product, symmetric)
        return lax.platform_dependent(values, pattern, block, cpu=native, default=elsewhere)

    @multiply.def_vmap
    def side_by_side(count: int, batched: list[Any], *args: Any) -> tuple[Array, bool]:
        values, pattern, blocks = args
        if any(jax.tree.leaves(batched[:2])):
            axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
            # Each of many matrices takes only the small chunks of a CPU.
            return jax.vmap(partial(scatter_product, True), axes)(*args), True
        _, n, width = blocks.shape
        result = multiply(values, pattern, jnp.moveaxis(blocks, 0, 1).reshape(n, count * width))
        return jnp.moveaxis(result.reshape(result.shape[0], count, width), 1, 0), True

    return multiply(values, pattern, block)


@partial(product.defjvp, symbolic_zeros=True)
def _product_jvp(symmetric: bool, on_cpu: bool, primals: tuple, tangents: tuple) -> tuple:
    values, pattern, block = primals
    result = product(symmetric, on_cpu, *primals)
    tangent = jnp.zeros_like(result)
    if not isinstance(tangents[0], SymbolicZero):
        tangent += scatter_product(on_cpu, tangents[0], pattern, block)
    if not isinstance(tangents[2], SymbolicZero):
        tangent += scatter_product(on_cpu, values, pattern, tangents[2])
    return result, tangent


def rows_product(rows: Any, symmetric: bool, block: Array, *, linear: bool = False) -> Array:
    """The product of a matrix's compressed rows, or of a shard's. Long ones go in pieces.

    A `linear` one has no rule of its own for `vmap`, which JAX could not transpose.
    """
    times = lambda mirrored, pattern: (
        scatter_product(rows.on_cpu, rows.values, pattern, block)
        if linear
        else product(mirrored, rows.on_cpu, rows.values, pattern, block)
    )
    pieces = rows.pieces
    height = rows.pattern.indptr.shape[0] - 1
    if pieces is None:
        return times(symmetric, rows.pattern)
    pattern = Pattern(pieces.indptr, pieces.of_entry, rows.pattern.columns)
    parts = times(False, pattern)
    return jax.ops.segment_sum(parts, pieces.row, height, indices_are_sorted=True)


def row_roundoff(longest: Any, pieces: Pieces | None) -> Any:
    """Equal terms round the same way, so a running sum's error grows with its length itself."""
    return 2 + (longest if pieces is None else 2 * longest**0.5 + 2) / 4


def host_product(values: AnyArray, pattern: Any, block: Any) -> Any:
    """The product of NumPy arrays. It is summed in float64, so long rows need no pieces."""
    parts = (np.asarray(values, float), pattern.columns, pattern.indptr)
    n = len(block)
    return (scipy.sparse.csr_array(parts, shape=(n, n)) @ block).astype(values.dtype)


def by_row(pattern: Pattern, terms: Array) -> Array:
    """The sum of each row's terms."""
    if namespace(terms) is np:
        return host_product(terms, pattern, np.ones(len(pattern.indptr) - 1))
    return jax.ops.segment_sum(terms, pattern.rows, len(pattern.indptr) - 1, True)
