"""A matrix whose entries can be gathered, with some of its rows and columns scaled down."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .matrix import Matrix
from .sliced import Columns


class ScaledMatrix(Matrix):
    """`diag(scale) A diag(scale)`, for powers of two that are at most one."""

    inner: Matrix
    scale: Float[Array, " n"]
    cheap_entries = True

    @property
    def size(self) -> int:
        return self.inner.size

    @property
    def dtype(self) -> jnp.dtype:
        return self.inner.dtype

    def multiply(self, columns: Columns) -> Columns:
        return self.scale[:, None] * self.inner.multiply(self.scale[:, None] * columns)

    def row(self, i: Int[Array, ""]) -> Float[Array, " n"]:
        return self.scale[i] * self.inner.row(i) * self.scale

    def diagonal(self) -> Float[Array, " n"]:
        return self.scale * self.inner.diagonal() * self.scale

    def sampled_norm(self) -> Array | None:
        return self.inner.sampled_norm()
