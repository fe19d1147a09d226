"""Building a matrix that is split by rows, with each process reading only its own."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.sharding import Mesh
from jaxtyping import Array

from .. import _inputs as inputs
from .._core.host import is_traced
from .._core.mesh import as_mesh, by_first_axis, on_each_device, replicated
from .._core.padding import padded_rows
from .._core.programs import jit
from .._matrices import sparse
from .._matrices.csr import Pattern, Pieces
from .._matrices.kernel_input import kernel_matrix
from .._matrices.perturbation import Perturbation
from .._matrices.sharded import ShardedDense, ShardedKernel, ShardedMatrix, ShardedSparse, row_range

Blocks = dict[int, Any]  # by the place of their device in the mesh
_HALVES = (None, np.dtype(np.float16), np.dtype(jnp.bfloat16))


def split_rows(rows: Any, *, mesh: Mesh, size: int | None = None) -> ShardedMatrix:
    """A symmetric matrix with its rows sharded over a mesh, to be passed wherever a matrix goes.

    Every process of the mesh must make this call. The result is a pytree: its `values` carry the
    derivatives, and its `local_rows()` reads this process's blocks back.

    Args:
        rows: a function such that `rows(start, stop)` is that block of rows, dense or SciPy sparse,
            with all its columns. Each process calls it once for each of its own devices, and
            never for an empty block. A whole dense or SciPy matrix is taken too.
        mesh: the devices. Each takes `ceil(size / mesh.size)` consecutive rows.
        size: the number of rows, for a function.

    Returns:
        A matrix for `gq.as_operator`.

    Raises:
        ValueError: if a block has the wrong shape, or the mesh is not one.

    Example:
        ```python
        A = np.array([[2.0, 1.0], [1.0, 2.0]])
        mesh = jax.sharding.Mesh(jax.devices()[:1], ("devices",))
        assert gq.sharding.split_rows(A, mesh=mesh).size == 2
        ```
    """
    mesh = as_mesh(mesh)
    if not callable(rows):
        whole = _sliceable(rows, "rows")
        n = inputs.require_square(whole.shape)
        if size not in (None, n):
            raise ValueError(f"size is {size}, but the matrix has {n} rows. Leave size out.")
        if isinstance(whole, jax.Array):
            return _from_array(whole, mesh)
        rows = lambda start, stop: whole[start:stop]
        size = n
    if size is None:
        raise ValueError("A function of rows needs the matrix's size: pass size=n.")
    n = inputs.as_count(size, "size", least=1, most=2**31 - 2)
    inputs.require_size(n)
    with jax.ensure_compile_time_eval():
        return _from_function(rows, n, mesh)


def split_kernel(
    kernel: Callable[[Array, Array], Array], points: Any, *, mesh: Mesh
) -> ShardedKernel:
    """`kernel(points[i], points[j])` with its rows sharded over a mesh, and never formed.

    Every process passes all the points. Give the result its ridge with `gq.as_operator`.

    Args:
        kernel: a positive semidefinite function of two points that returns a scalar.
        points: one point per row.
        mesh: the devices.

    Returns:
        A matrix for `gq.as_operator`.

    Raises:
        ValueError: if the kernel does not return one real scalar, or the mesh is not one.

    Example:
        ```python
        kernel = lambda x, y: jnp.exp(-((x - y) ** 2))
        mesh = jax.sharding.Mesh(jax.devices()[:1], ("devices",))
        assert gq.sharding.split_kernel(kernel, np.arange(2.0), mesh=mesh).size == 2
        ```
    """
    whole = kernel_matrix(kernel, points)
    split = ShardedKernel(whole.kernel, whole.points, whole.precision, as_mesh(mesh))
    return split.perturbed(whole.perturbation)


def _sliceable(value: Any, name: str) -> Any:
    """Real rows in CSR or as an array. A JAX array stays where it lies."""
    if inputs.is_jax_sparse(value):
        raise ValueError(f"{name} is a JAX sparse array. Pass a SciPy one, which can be sliced.")
    if scipy.sparse.issparse(value):
        return inputs.as_csr(value)
    if not isinstance(value, jax.Array):
        return inputs.as_array(value, name)
    inputs.require_real(value.dtype, name)
    return value


def _from_array(whole: Array, mesh: Mesh) -> ShardedDense:
    n = whole.shape[0]
    layout = by_first_axis(mesh)
    height = -(-n // mesh.size)

    def shard(whole: Array) -> tuple[Array, Array]:
        if n % mesh.size:
            whole = jnp.pad(replicated(whole), ((0, height * mesh.size - n), (0, 0)))
        values = whole.astype(inputs.working_dtype(whole.dtype)).reshape(mesh.size, height, n)
        return values, height * jnp.arange(mesh.size, dtype=np.int32)

    values, first = jax.jit(shard, out_shardings=layout)(whole)
    narrowed = values.dtype == np.float32 and not inputs.holds_exactly(values.dtype, whole.dtype)
    matrix = ShardedDense(values, first, n, mesh)
    return matrix.perturbed(half=inputs.half_dtype(whole.dtype), narrowed=narrowed)


def _from_function(rows: Callable[[int, int], Any], n: int, mesh: Mesh) -> ShardedMatrix:
    height = -(-n // mesh.size)
    places = _own_places(mesh)
    ranges = {place: row_range(place, n, mesh.size) for place in places}
    blocks = {place: _read(rows, *ends, n) for place, ends in ranges.items() if ends[0] < ends[1]}
    facts = _exchange(mesh, {place: _facts(blocks.get(place)) for place in places})
    kinds = {tuple(kind) for kind in facts[:, :3].tolist() if kind[0]}
    if len(kinds) > 1:
        raise ValueError(
            "The blocks of rows must be all dense or all sparse, and of one precision. Convert "
            "them inside the function."
        )
    ((itemsize, is_sparse, half),) = kinds
    dtype = np.dtype(f"f{itemsize}")
    lost = Perturbation(half=_HALVES[half], narrowed=bool(facts[:, 5].any()))
    first = _stack(mesh, {place: np.int32(ends[0]) for place, ends in ranges.items()})
    if not is_sparse:
        take = lambda place: blocks.pop(place, np.zeros((0, n))).astype(dtype, copy=False)
        values = {p: _put(mesh, p, padded_rows(take(p), height, 0)) for p in places}
        return ShardedDense(_join(mesh, values), first, n, mesh, perturbation=lost)

    entries, longest = (max(1, int(most)) for most in facts[:, 3:5].max(axis=0))
    values = {}
    patterns = {}
    indptrs = {}
    for place in places:
        block = blocks.pop(place, scipy.sparse.csr_array((1, n)))
        starts = padded_rows(block.indptr, height + 1, block.nnz)
        indptr = np.concatenate([starts, [entries]], dtype=np.int32)
        row = np.repeat(np.arange(height + 1, dtype=np.int32), np.diff(indptr))
        columns = padded_rows(block.indices.astype(np.int32, copy=False), entries, 0)
        values[place] = _put(mesh, place, padded_rows(block.data.astype(dtype), entries, 0))
        patterns[place] = _put(mesh, place, Pattern(indptr, row, columns))  # type: ignore
        indptrs[place] = indptr
    pieces = _pieces(mesh, indptrs, longest) if sparse.needs_pieces(dtype, longest) else None
    return ShardedSparse(
        _join(mesh, values),
        first,
        n,
        mesh,
        _join(mesh, patterns),
        pieces,
        longest,
        perturbation=lost,
    )


def _read(rows: Callable[[int, int], Any], start: int, stop: int, n: int) -> Any:
    """One checked block on the host."""
    block = rows(start, stop)
    name = f"rows({start}, {stop})"
    if is_traced(block):
        raise ValueError(
            f"{name} is traced. Split the matrix outside jit and grad and differentiate in its "
            "values, or pass a whole dense array."
        )
    block = _sliceable(block, name)
    if block.shape != (stop - start, n):
        raise ValueError(
            f"{name} must return those rows with all their columns, in shape "
            f"{(stop - start, n)}, but its shape is {block.shape}."
        )
    return np.asarray(block) if isinstance(block, jax.Array) else block


def _facts(block: Any) -> tuple[int, ...]:
    """What the processes must agree on about a block.

    That is its itemsize, whether it is sparse, its place in `_HALVES`, its entries, its longest
    row, and whether float32 cuts it.
    """
    if block is None:
        return 0, 0, 0, 0, 0, 0
    itemsize = inputs.working_dtype(block.dtype).itemsize
    narrowed = itemsize == 4 and not inputs.holds_exactly(np.dtype(np.float32), block.dtype)
    if not scipy.sparse.issparse(block):
        half = inputs.half_dtype(block.dtype)
        if half is not None and half not in _HALVES[1:]:
            raise ValueError(f"Blocks of {half} cannot be split. Pass the whole as a JAX array.")
        return itemsize, 0, 0 if half is None else _HALVES.index(half), 0, 0, narrowed
    return itemsize, 1, 0, block.nnz, np.diff(block.indptr).max(), narrowed


def _pieces(mesh: Mesh, indptrs: Blocks, longest: int) -> Pieces:
    cut = {place: sparse.cut_rows(indptr, longest) for place, indptr in indptrs.items()}
    count = int(_exchange(mesh, {place: (row.size,) for place, (*_, row) in cut.items()}).max())
    padded = {
        place: (
            padded_rows(ends, count + 1, ends[-1]),
            of,
            padded_rows(row, count, indptrs[place].size - 2),
        )
        for place, (ends, of, row) in cut.items()
    }
    return Pieces(*_stack(mesh, padded))


def _own_places(mesh: Mesh) -> list[int]:
    own = jax.process_index()
    return [place for place, device in enumerate(mesh.devices.flat) if device.process_index == own]


def _put(mesh: Mesh, place: int, tree: Any) -> Any:
    return jax.device_put(jax.tree.map(lambda a: a[None], tree), mesh.devices.flat[place])


def _join(mesh: Mesh, shares: Blocks) -> Any:
    """Arrays over the whole mesh, from the shares that are on this process's devices."""

    def join(*parts: Array) -> Array:
        shape = (mesh.size, *parts[0].shape[1:])
        return jax.make_array_from_single_device_arrays(shape, by_first_axis(mesh), list(parts))

    return jax.tree.map(join, *shares.values())


def _stack(mesh: Mesh, shares: Blocks) -> Any:
    return _join(mesh, {place: _put(mesh, place, share) for place, share in shares.items()})


def _exchange(mesh: Mesh, counts: Blocks) -> np.ndarray:
    """A few integers from every device, so that all the processes agree on shapes."""
    own = _stack(mesh, {place: np.array(row, np.int32) for place, row in counts.items()})
    return np.asarray(_gather(mesh, own))


_gather = jit(lambda mesh, own: on_each_device(mesh, lambda _, a: a, (), own), static_argnums=0)
