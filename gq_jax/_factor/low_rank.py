"""A diagonal matrix plus one of low rank, held by its eigenvectors."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.reductions import matmul
from .._core.scaling import epsilon
from .factor import Factor

Columns = Float[Array, "n w"]


class LowRankFactor(Factor):
    """`M = S^-1 (I + U diag(heights) U^T) S^-1`, with S diagonal and U's columns orthonormal."""

    scale: Float[Array, " n"]  # the diagonal of S
    basis: Float[Array, "n rank"]  # U
    heights: Float[Array, " rank"]

    @staticmethod
    def diagonal(scale: Float[Array, " n"]) -> "LowRankFactor":
        """The factor of `diag(scale)^-2`."""
        no_columns = np.zeros((len(scale), 0), scale.dtype)
        return LowRankFactor(scale, *jax.device_put((no_columns, no_columns[0])))

    @staticmethod
    def of_rows(rows: Float[Array, "rank n"], ridge: Float[Array, " n"]) -> "LowRankFactor":
        """The factor of `rows^T rows + diag(ridge)`."""
        scale = jax.lax.rsqrt(ridge)
        tall = jnp.nan_to_num(rows.T * scale[:, None], posinf=0, neginf=0)
        basis, singular_values, _ = jnp.linalg.svd(tall, full_matrices=False)
        return LowRankFactor(scale, basis, singular_values**2)

    def solve(self, columns: Columns) -> Columns:
        # Two square roots cancel half as many digits as Woodbury's formula, and stay positive.
        scale = self.scale[:, None]
        return scale * self._middle(-0.5, self._middle(-0.5, scale * columns))

    def colour(self, columns: Columns) -> Columns:
        """Columns whose covariance is M, from ones whose covariance is the identity."""
        return self._middle(0.5, columns) / self.scale[:, None]

    def logdet(self) -> tuple[Array, Array]:
        """`log det M`, and a bound on its rounding."""
        terms = jnp.concatenate([-2 * jnp.log(self.scale), jnp.log1p(self.heights)])
        roundings = 4 + 2 * math.log2(terms.size)
        return terms.sum(), epsilon(terms) * roundings * jnp.abs(terms).sum()

    def _middle(self, power: float, columns: Columns) -> Columns:
        """`(I + U diag(heights) U^T)^power columns`."""
        if self.heights.size == 0:
            return columns
        change = jnp.expm1(power * jnp.log1p(self.heights))[:, None]
        return columns + matmul(self.basis, change * matmul(self.basis.T, columns))
