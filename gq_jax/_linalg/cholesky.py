"""Cholesky factorisation one pivot at a time, from the rows of a matrix that is never formed."""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int
from scipy.linalg import blas

from .._core import limits
from .._core.buffers import get_row
from .._matrices.matrix import Matrix, matmul

_add_outer = cast(Any, blas).dger
_PANEL = 12  # rows that one pass over a vector takes in
_BLOCK = 64  # items whose rows one matrix product brings up to date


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


def pivoted_cholesky(matrix: Matrix, rank: int, weights: Array) -> PartialCholesky:
    """Up to `rank` pivots of a semidefinite matrix, each the greatest residual times its weight.

    The jitter keeps a pivot from magnifying the rounding in its row, so the factor stays below the
    matrix. The work ends early when only rounding is left, as it is with repeated points.
    """
    diagonal = matrix.diagonal()
    jitter = jitter_share(rank, matrix.dtype) * diagonal

    def gains(state: PartialCholesky) -> Array:
        return jnp.where(state.residual > 2 * jitter, state.residual * weights, 0)

    def pivot(state: PartialCholesky) -> PartialCholesky:
        item = jnp.argmax(gains(state))
        scale = lax.rsqrt(state.residual[item] + jitter[item])
        return state.eliminate(item, matrix.row(item), scale)

    unfinished = lambda state: (state.filled < rank) & (gains(state).max() > 0)
    return lax.while_loop(unfinished, pivot, PartialCholesky.empty(diagonal, rank))


class Elimination:
    """Items in order on the host, some of which become pivots, of either sign, a block at a time.

    Only the upper triangle is read, and the factor takes the place of the rows passed by.
    """

    def __init__(self, upper: np.ndarray) -> None:
        self.rows, self.signs, self.pivots = upper, np.zeros(0), []
        self.block = upper[:0, :0]

    def pivot(self, i: int) -> float:
        """The Schur complement of the next item. Ask it of every item in turn."""
        if i % _BLOCK == 0:
            if self.pivots:
                self._extend_factor(i)
            side = self.rows[: len(self.signs), i : i + _BLOCK]
            own = self.rows[i : i + _BLOCK, i : i + _BLOCK]
            self.block = np.subtract(own, side.T * self.signs @ side, order="C")
            self.pivots = []
        return self.block[i % _BLOCK, i % _BLOCK]

    def _extend_factor(self, i: int) -> None:
        """Give the last block's pivots their rows from column i on. The other items need none."""
        done = np.triu(self.block[np.ix_(self.pivots, self.pivots)])
        root = done / np.sqrt(np.abs(done.diagonal()))[:, None]
        old, items = self.rows[: len(self.signs)], np.add(self.pivots, i - _BLOCK)
        panel = self.rows[items, i:] - old[:, items].T * self.signs @ old[:, i:]
        self.signs = np.append(self.signs, np.sign(done.diagonal()))
        self.rows[len(old) : len(self.signs), i:] = np.linalg.inv(root).T @ panel

    def eliminate(self, i: int, shift: float = 0.0) -> None:
        """Condition the later items on this one, with `shift` added to its pivot."""
        row = self.block[(j := i % _BLOCK), j:]
        row[0] += shift
        if row.size > 1:
            _add_outer(
                -1 / row[0], self.block[j], row[1:], a=self.block[j + 1 :].T, overwrite_a=True
            )
        self.pivots.append(j)
