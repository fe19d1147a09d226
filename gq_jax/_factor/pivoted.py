"""Cholesky factorisation one pivot at a time, from the rows of a matrix that is never formed."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._core import limits
from .._core.buffers import get_row
from .._core.reductions import matmul

_PANEL = 12  # rows that one pass over a vector takes in


def combine_rows(
    weights: Float[Array, " rank"], rows: Float[Array, "rank n"], count: Int[Array, ""]
) -> Float[Array, " n"]:
    """`weights @ rows`, where the weights from `count` on are zero. A CPU skips their rows."""
    if rows.size <= limits.SKIPPED_ENTRIES or len(rows) <= _PANEL:
        return matmul(weights, rows)

    def filled_part() -> Array:
        padded = jnp.pad(weights, (0, _PANEL))

        def add(panel: Array, total: Array) -> Array:
            for j in range(_PANEL):
                total += get_row(padded, panel * _PANEL + j) * get_row(rows, panel * _PANEL + j)
            return total

        return lax.fori_loop(np.int32(0), -(-count // _PANEL), add, jnp.zeros_like(rows[0]))

    return lax.platform_dependent(cpu=filled_part, default=lambda: matmul(weights, rows))


class PartialCholesky(NamedTuple):
    """The matrix is `rows.T @ rows` plus the Schur complement of the pivots."""

    rows: Float[Array, "rank n"]  # those from `filled` on are zero
    filled: Int[Array, ""]
    diagonal: Float[Array, " n"]
    explained: Float[Array, " n"]  # summed apart from the diagonal, so that small ones are kept

    @staticmethod
    def empty(diagonal: Float[Array, " n"], rank: int) -> "PartialCholesky":
        """No pivot yet, and room for `rank` of them."""
        rows = jnp.zeros((rank, diagonal.size), diagonal.dtype)
        return PartialCholesky(rows, jnp.zeros((), np.int32), diagonal, jnp.zeros_like(diagonal))

    @property
    def residual(self) -> Float[Array, " n"]:
        """The diagonal of the Schur complement."""
        return self.diagonal - self.explained

    def schur_row(self, item: Array, row: Float[Array, " n"]) -> Float[Array, " n"]:
        """An item's row of the Schur complement, given its row of the matrix."""
        return row - combine_rows(self.rows[:, item], self.rows, self.filled)

    def eliminate(self, item: Array, row: Float[Array, " n"], scale: Array) -> "PartialCholesky":
        """Pivot on `item`, given its row of the matrix and one over the root of its pivot."""
        rows = self.rows.at[self.filled].set(self.schur_row(item, row) * scale)
        # The new row is read back from its place, so that XLA writes it there and copies nothing.
        explained = self.explained + rows[self.filled] ** 2
        return PartialCholesky(rows, self.filled + 1, self.diagonal, explained)


def jitter_share(rank: int, dtype: jnp.dtype) -> float:
    """A share of the diagonal that exceeds the rounding error of `rank` eliminations."""
    return 2 * (rank + 8) * float(jnp.finfo(dtype).eps)


def pivoted_cholesky(
    row: Callable[[Array], Array],
    diagonal: Float[Array, " n"],
    rank: int,
    *,
    ridge: Float[Array, " n"],
    jitter: float,
    negligible: float,
    goal: ArrayLike = 0,
) -> tuple[PartialCholesky, Float[Array, " n"]]:
    """Up to `rank` pivots of a semidefinite matrix, and each residual that is left, over its ridge.

    Each pivot is the greatest of those, and the work ends early when none is above the `goal`.

    Args:
        row: gives a row of the matrix.
        jitter: the share of the diagonal that is added to a pivot, which keeps it from magnifying
            the rounding in its row.
        negligible: the share under which a residual is only rounding, as with repeated points.
    """

    def gains(state: PartialCholesky) -> Array:
        return jnp.where(state.residual > negligible * diagonal, state.residual / ridge, 0)

    def pivot(state: PartialCholesky) -> PartialCholesky:
        item = jnp.argmax(gains(state))
        scale = lax.rsqrt(state.residual[item] + jitter * diagonal[item])
        return state.eliminate(item, row(item), scale)

    def unfinished(state: PartialCholesky) -> Array:
        return (state.filled < rank) & (gains(state).max() > goal)

    state = lax.while_loop(unfinished, pivot, PartialCholesky.empty(diagonal, rank))
    return state, gains(state)
