"""A matrix with every entry stored."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._core import limits
from .._core.host import by_panels, namespace
from .._core.padding import fine_bucket, padded
from .._core.reductions import matmul, on_all_cores
from .._inputs import joined
from .matrix import Matrix
from .sliced import Columns, Product, sliced_product


class DenseMatrix(Matrix):
    """Every entry is stored."""

    values: Float[Array, "n n"]
    low: Float[Array, "n n"] | None = None  # what `values` lost of the caller's entries
    stored = cheap_entries = works_in_numpy = True

    @property
    def size(self) -> int:
        return self.values.shape[-1]

    @property
    def dtype(self) -> jnp.dtype:
        return self.values.dtype

    @property
    def has_low_part(self) -> bool:
        return self.low is not None

    def multiply(self, columns: Float[Array, "n w"]) -> Float[Array, "n w"]:
        if columns.shape[1] == 1:
            image: Any = matmul(self.values, columns[:, 0])
            large = self.on_cpu and self.cost >= limits.THREADED_ENTRIES
            return (on_all_cores(image) if large else image)[:, None]
        return matmul(self.values, columns)

    def linear_product(self, columns: Columns) -> Columns:
        return matmul(self.values, columns)

    def accurate_product(self, unit: Array, x: Columns, x_low: Columns) -> Product:
        entries = (self.values, self.low)
        n = self.size
        row_sum = self.row_sums().max()
        of_rows = lambda rows: sliced_product(matmul, rows, row_sum, n, unit, (x, x_low))
        height = max(4 * x.shape[1], 64)
        if not self.on_cpu:  # the slices of a block hold about four times its entries
            height = max(height, limits.ACCELERATOR_ENTRIES // (4 * n))
        if n <= (4 * height if self.on_cpu else height):
            return of_rows(entries)
        # Slices of a few rows stay in the cache. Those of the whole would take thrice its memory.
        starts = np.minimum(np.arange(0, n, height), n - height)
        block = lambda i: jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, i, height), entries)
        high, low, error, norm = lax.map(lambda i: of_rows(block(i))[:4], starts)
        join = lambda a: jnp.concatenate([a[:-1].reshape(-1, x.shape[1])[: n - height], a[-1]])
        return Product(join(high), join(low), error[0], norm[0])

    def to_host(self) -> np.ndarray:
        host = np.array(self.values, np.float64)
        return host if self.low is None else np.add(host, np.asarray(self.low), out=host)

    def padded(self) -> "DenseMatrix | None":
        if self.cost > limits.PADDED_DENSE:
            return None
        size = fine_bucket(self.size)

        def grown(values: Array) -> Array:
            result = padded(values, (size, size))
            new = np.arange(self.size, size)
            result[new, new] = result[0, 0]
            return jax.device_put(result, may_alias=True)

        return self.map_entries(grown if size > self.size else lambda same: same)

    def widen(self) -> "DenseMatrix":
        return dataclasses.replace(self, values=joined(self.values, self.low), low=None)

    def row(self, i: Int[Array, ""]) -> Float[Array, " n"]:
        return self.values[i]

    def some_rows(self, items: Int[Array, " k"]) -> Float[Array, "k n"]:
        return self.values[items]

    def entries(self, i: Int[Array, ""], columns: Int[Array, " k"]) -> Float[Array, " k"]:
        return self.values[i, columns]

    def diagonal(self) -> Float[Array, " n"]:
        return self.values.diagonal()

    def row_sums(self) -> Float[Array, " n"]:
        values: Any = self.values
        if namespace(values) is jnp:
            return jnp.abs(values).sum(axis=1)
        parts = by_panels(lambda rows: np.abs(values[rows]).sum(axis=1), values)
        return np.concatenate(parts)  # type: ignore

    def to_dense(self) -> Float[Array, "n n"]:
        return self.values

    def scaled(self, scale: Float[Array, " n"]) -> "DenseMatrix":
        values = self.values * (scale[:, None] * scale[None])
        return dataclasses.replace(self, values=values, low=None)
