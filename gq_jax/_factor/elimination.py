"""Gaussian elimination on the host, for a caller that decides of each item whether to pivot."""

from typing import Any, cast

import numpy as np
from scipy.linalg import blas

_add_outer = cast(Any, blas).dger
_BLOCK = 64  # items whose rows one matrix product brings up to date


class Elimination:
    """Items in order on the host, some of which become pivots, of either sign, a block at a time.

    Only the upper triangle is read, and the factor takes the place of the rows passed by.
    """

    def __init__(self, upper: np.ndarray) -> None:
        self.rows = upper
        self.signs = np.zeros(0)
        self.pivots = []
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
        old = self.rows[: len(self.signs)]
        items = np.add(self.pivots, i - _BLOCK)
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
