"""Matrices whose rows are sharded over a mesh.

Every device holds the whole of each vector and multiplies it by its own rows. One all-gather then
gives all of them the same product, so they take the same steps and stop together.
"""

import abc
import contextlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from .._core.host import is_traced, under_jit
from .._core.mesh import on_each_device, shard_batch, varying_axes
from .._core.reductions import matmul
from .._inputs import joined
from .csr import Pattern, Pieces, by_row, row_roundoff, rows_product
from .kernel import KernelMatrix
from .matrix import Matrix
from .perturbation import Perturbation
from .sparse import perron_bound


def row_range(device: int, n: int, devices: int) -> tuple[int, int]:
    """The rows of the device at this place in the mesh. The last ones may have few or none."""
    height = -(-n // devices)
    return min(device * height, n), min((device + 1) * height, n)


class ShardedMatrix(Matrix):
    """Stored rows. The first axis of every array is the device, and all shares are padded alike."""

    values: Float[Array, "devices ..."]
    first: Int[Array, " devices"]  # each device's first row
    rows: int = eqx.field(static=True)
    mesh: Mesh = eqx.field(static=True)
    stored = sharded = True

    @property
    def size(self) -> int:
        return self.rows

    @property
    def dtype(self) -> jnp.dtype:
        return self.values.dtype

    @property
    def height(self) -> int:
        """The rows of one device, padding included."""
        return -(-self.rows // self.mesh.size)

    def by_rows(self, function: Callable[..., Array], *shared: Array) -> Array:
        """Join each device's `function(own, *shared)`, where `own` lacks the axis of devices."""

        def local(shared: tuple[Array, ...], share: "ShardedMatrix") -> Array:
            return function(jax.tree.map(lambda a: a[0], share), *shared)[: self.height]

        return on_each_device(self.mesh, local, shared, self.perturbed(Perturbation()))[: self.rows]

    def widen(self) -> "ShardedMatrix":
        return eqx.tree_at(lambda matrix: matrix.values, self, joined(self.values, None))

    def local_rows(self) -> dict[int, Any]:
        """This process's blocks of rows as NumPy or SciPy arrays, each under its first row."""
        pick = lambda array, device: next(
            np.asarray(shard.data)[0]
            for shard in array.addressable_shards
            if shard.device == device
        )
        blocks = {}
        for place, device in enumerate(self.mesh.devices.flat):
            start, stop = row_range(place, self.rows, self.mesh.size)
            if start < stop and device.process_index == jax.process_index():
                own = self.map_entries(lambda a, device=device: pick(a, device))
                blocks[start] = own._on_host()[: stop - start]
        return blocks

    @abc.abstractmethod
    def _on_host(self) -> Any:
        """One device's share as a NumPy or SciPy array."""


class ShardedDense(ShardedMatrix):
    """`values` has shape (devices, height, n)."""

    def multiply(self, columns: Float[Array, "n w"]) -> Float[Array, "n w"]:
        return self.by_rows(lambda own, columns: matmul(own.values, columns), columns)

    def diagonal(self) -> Float[Array, " n"]:
        row = np.arange(self.height, dtype=np.int32)
        return self.by_rows(lambda own: own.values.at[row, own.first + row].get(mode="clip"))

    def row_sums(self) -> Float[Array, " n"]:
        return self.by_rows(lambda own: jnp.abs(own.values).sum(axis=1))

    def _on_host(self) -> np.ndarray:
        return np.array(self.values)


class ShardedSparse(ShardedMatrix):
    """Compressed rows. One more row on each device holds the zeros that pad its entries."""

    pattern: Pattern
    pieces: Pieces | None
    row_limit: int = eqx.field(static=True)  # the most entries in a row
    sparse = worst_roundoff = True

    @property
    def cost(self) -> float:
        return self.values.size

    def multiply(self, columns: Float[Array, "n w"]) -> Float[Array, "n w"]:
        return self.by_rows(lambda own, columns: rows_product(own, False, columns), columns)

    def linear_product(self, columns: Float[Array, "n w"]) -> Float[Array, "n w"]:
        return self.by_rows(lambda own, x: rows_product(own, False, x, linear=True), columns)

    def roundoff(self) -> float:
        return row_roundoff(self.row_limit, self.pieces)

    def norm_bound(self, sums: Array) -> Array:
        return perron_bound(self, sums)

    def diagonal(self) -> Float[Array, " n"]:
        def local(own: ShardedSparse) -> Array:
            _, rows, columns = own.pattern
            return by_row(own.pattern, jnp.where(own.first + rows == columns, own.values, 0))

        return self.by_rows(local)

    def row_sums(self) -> Float[Array, " n"]:
        return self.by_rows(lambda own: by_row(own.pattern, jnp.abs(own.values)))

    def _on_host(self) -> scipy.sparse.csr_array:
        parts = (self.values, self.pattern.columns, self.pattern.indptr)
        return scipy.sparse.csr_array(parts, shape=(self.height + 1, self.rows))


class ShardedKernel(KernelMatrix):
    """Every device has all the points, and evaluates only its own rows."""

    mesh: Mesh = eqx.field(static=True)
    sharded = True

    def map_rows(self, function: Callable[[Array], Array], points: Array) -> Array:
        local = lambda whole, points: KernelMatrix.map_rows(whole, function, points)
        return shard_batch(self.mesh, local, self, points)

    def multiply(self, columns: Float[Array, "n w"]) -> Float[Array, "n w"]:
        # Under explicit mesh axes, `shard_map` must be handed the columns as an argument.
        def local(shared: tuple[KernelMatrix, Array], points: Array) -> Array:
            return KernelMatrix.map_rows(shared[0], lambda row: matmul(row, shared[1]), points)

        return shard_batch(self.mesh, local, (self, columns), self.points)


def examining(matrix: Any, *numbers: Any) -> contextlib.AbstractContextManager[Any]:
    """A context in which a concrete matrix is examined at once, even under the caller's `jit`.

    JAX cannot fold the constants of a program for a mesh. So a matrix is left to be traced if it is
    sharded, or if it or the `numbers` that go with it differ by device in the caller's `shard_map`.
    """
    sharded = isinstance(matrix, Matrix) and matrix.sharded
    traced = [leaf for leaf in jax.tree.leaves((matrix, numbers)) if is_traced(leaf)]
    if sharded or varying_axes(traced):
        return contextlib.nullcontext()
    if not under_jit():  # folding would only compile each operation on constants alone
        return contextlib.nullcontext()
    return jax.ensure_compile_time_eval()
