"""A kernel function on points, whose matrix is never stored."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._core import limits
from .._core.reductions import matmul
from .._core.scaling import epsilon
from .._inputs.points import PointLayout, effect_of_cut
from .closure import Closure
from .matrix import Matrix
from .sliced import Columns, Product, sliced_product, two_sum

ENTRY_ROUNDING = 2  # a kernel's value usually errs by under this many eps of `sqrt(K_ii K_jj)`


class PointKernel(eqx.Module):
    """The user's kernel, as a function of two rows."""

    function: Closure
    layout: PointLayout = eqx.field(static=True)

    def __call__(self, x: Array, y: Array) -> Array:
        return self.function(self.layout.unpack(x), self.layout.unpack(y))


class KernelMatrix(Matrix):
    """`kernel(points[i], points[j])`, evaluated a block of rows at a time."""

    kernel: Any  # a pytree that is a function of two rows
    points: Array
    precision: jnp.dtype = eqx.field(static=True)
    cheap_entries = True

    @property
    def size(self) -> int:
        return self.points.shape[0]

    @property
    def dtype(self) -> jnp.dtype:
        return self.precision

    @property
    def entry_error(self) -> Any:
        share = self.perturbation.share
        return None if share is None else share - ENTRY_ROUNDING * epsilon(self)

    def between(self, point: Array, others: Array) -> Float[Array, " k"]:
        """The kernel between one point and several."""
        values = jax.vmap(lambda other: self.kernel(point, other))(others)
        return values.reshape(others.shape[0]).astype(self.dtype)

    def rows(self, points: Array, others: Array | None = None) -> Float[Array, "some n"]:
        """The kernel between each of some points and the `others`, which default to its own."""
        return jax.vmap(self.between, (0, None))(points, self.points if others is None else others)

    def priors(self, points: Array) -> Float[Array, " k"]:
        """The kernel between each point and itself."""
        values = jax.vmap(lambda point: self.kernel(point, point))(points)
        return values.reshape(len(points)).astype(self.dtype)

    def present(self, points: Any) -> Any:
        """Which of some points count."""
        return np.ones(len(points), bool)

    def map_rows(self, function: Callable[[Array], Array], points: Array) -> Array:
        """Apply `function` to the row of each of `points`, in bounded memory, gradients too."""
        features = max(1, self.points[0].size // 8)
        entries = limits.KERNEL_ENTRIES if self.on_cpu else limits.ACCELERATOR_ENTRIES
        block = max(1, min(points.shape[0], entries // (self.size * features)))
        # A last, shorter block would be compiled apart.
        block = next((b for b in range(block, block // 2, -1) if len(points) % b == 0), block)
        one_row = jax.checkpoint(lambda point: function(self.between(point, self.points)))
        return jax.lax.map(one_row, points, batch_size=block)

    def multiply(self, columns: Float[Array, "n w"]) -> Float[Array, "n w"]:
        return self.map_rows(lambda row: matmul(row, columns), self.points)

    def accurate_product(self, unit: Array, x: Columns, x_low: Columns) -> Product | None:
        if self.sharded:
            return None
        panels = -(-self.size // limits.KERNEL_PANEL) if self.dtype == np.float32 else 1
        terms = -(-self.size // panels)

        def in_panels(array: Array) -> Array:
            widths = [(0, panels * terms - self.size)] + [(0, 0)] * (array.ndim - 1)
            return jnp.pad(array, widths).reshape(panels, terms, *array.shape[1:])

        def of_panel(row: Array, *vector: Any) -> Any:
            return sliced_product(matmul, (row, None), jnp.abs(row).sum(), terms, unit, vector)[:4]

        def of_row(row: Array) -> Any:
            if panels == 1:
                return of_panel(row, x, x_low)
            highs, lows, errors, norms = jax.vmap(of_panel)(*map(in_panels, (row, x, x_low)))
            high = highs[0]
            parts = list(lows)
            for piece in highs[1:]:
                high, rounding = two_sum(high, piece)
                parts.append(rounding)
            low = jnp.stack(parts)
            slack = 2 * panels * epsilon(self)
            error = errors.sum(axis=0) * (1 + slack) + slack * jnp.abs(low).sum(axis=0)[None]
            return high, low.sum(axis=0), error, norms.sum() * (1 + slack)

        high, low, error, norm = self.map_rows(of_row, self.points)
        return Product(high, low, error[:, 0], norm.max())

    def moved(self, points: Array, nudged: Array, others: Array) -> Float[Array, "some k"]:
        """How far the cut of some points moved the kernel between them and others."""
        return effect_of_cut(self.rows(nudged, others), self.rows(points, others))

    def row(self, i: Int[Array, ""]) -> Float[Array, " n"]:
        return self.between(self.points[i], self.points)

    def entries(self, i: Int[Array, ""], columns: Int[Array, " k"]) -> Float[Array, " k"]:
        return self.between(self.points[i], self.points[columns])

    def diagonal(self) -> Float[Array, " n"]:
        return self.priors(self.points)

    def row_sums(self) -> Float[Array, " n"] | None:
        return self._row_sums(1) if self.size <= limits.ROW_SUM_ROWS else None

    def sampled_norm(self) -> Array:
        return self._row_sums(max(self.size // 256, 1)).max()

    def _row_sums(self, stride: int) -> Float[Array, " k"]:
        return self.map_rows(lambda row: jnp.abs(row).sum(), self.points[::stride])

    def to_dense(self) -> Float[Array, "n n"]:
        return self.map_rows(lambda row: row, self.points)
