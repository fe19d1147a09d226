"""Vectors that are kept with their products, so that later solves need not find them again."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._core.reductions import matmul
from .._factor.dense import DenseFactor, shifted_cholesky
from .._matrices.sliced import Columns

Tall = Float[Array, "n rank"]


class Deflation(NamedTuple):
    """A subspace on which A is known. Columns of zeros are spare."""

    vectors: Tall
    image: Tall  # `A vectors`
    small: DenseFactor  # of `vectors^T A vectors`

    def solve(self, across: Callable[[Columns], Columns], columns: Columns) -> Columns:
        """About `A^-1 columns`: exact on the subspace, and by `across` elsewhere.

        This is Mandel's balancing (1993). It is positive definite if `across` is, however poor
        the factor.
        """
        on = self.small.solve(matmul(self.vectors.T, columns))
        off = across(columns - matmul(self.image, on))
        return off + matmul(self.vectors, on - self.small.solve(matmul(self.image.T, off)))

    def root(self) -> Float[Array, "rank n"]:
        """R such that `R^T R` equals A on the subspace, and lies below it: Nystrom's factor."""
        return self.small.half_solve(self.image.T)


def gram_factor(gram: Float[Array, "rank rank"], most: float, least: ArrayLike) -> DenseFactor:
    """The factor of the upper triangle of `vectors^T A vectors`, whose vectors may be dependent.

    Its diagonal is raised by a share of at most `most`. If that fails, the factor is that of the
    diagonal plus `least`, which costs steps and nothing else.
    """
    own = jnp.diagonal(gram)
    spare = (own == 0).astype(gram.dtype)
    made, _ = shifted_cholesky(gram, spare, jnp.abs(own), most=most)
    diagonal = jnp.diag(jnp.sqrt(jnp.abs(own) + least))
    return DenseFactor(jnp.where(made.succeeded, made.upper, diagonal))
