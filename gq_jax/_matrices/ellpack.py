"""ELLPACK: sparse rows of a fixed length, so that a product is mostly gathers.

On a CPU, XLA runs a scatter on one core, an entry at a time. On a GPU the additions to one row wait
for each other. But a sum of gathers is fused and runs side by side. So the head of every row is
summed that way, and the rest in tails that are scattered once each.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._core import limits
from .._core.host import AnyArray
from .._core.padding import coarse_bucket, on_device, padded
from .._core.reductions import on_all_cores

IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
_TAIL = 8
_LONGEST_HEAD = 12
_TAIL_COST = 12  # in gathered entries, with its scatter


class _Slab(NamedTuple):
    """Runs of entries, each from one row. A short run is filled with zeros."""

    values: Float[Array, "count length"]
    columns: Int[Array, "count length"]

    def multiply(self, block: Array) -> Array:
        flat = block.shape[1] == 1
        source = block[:, 0] if flat else block
        terms = [
            (value if flat else value[:, None]) * source.at[column].get(**IN_BOUNDS)
            for value, column in zip(self.values.T, self.columns.T, strict=True)
        ]
        return functools.reduce(jnp.add, terms)


class Ellpack(NamedTuple):
    """A copy of a matrix's entries. Making it costs about two products."""

    heads: _Slab
    tails: tuple[_Slab, Int[Array, " tails"]] | None  # with the row of each

    def multiply(
        self,
        block: Float[Array, "n w"],
        on_cpu: bool,
        shift: AnyArray | None = None,
        scale: ArrayLike = 1,
    ) -> Float[Array, "n w"]:
        """The product with a block of columns. A `shift` and a `scale` take no more passes."""
        total = self.heads.multiply(block)
        if shift is not None:
            total += (shift.reshape(-1, 1) * block).reshape(total.shape)
        # Without the barriers XLA repeats the gathers in each consumer, or runs them in a scatter.
        total = lax.optimization_barrier(total * scale)
        if self.tails is not None:
            slab, rows = self.tails
            sums = lax.optimization_barrier(slab.multiply(block) * scale)
            total = total.at[rows].add(sums, indices_are_sorted=True, **IN_BOUNDS)
        entries = self.heads.values.size + (self.tails[0].values.size if self.tails else 0)
        if on_cpu and block.shape[1] == 1 and entries >= limits.THREADED_GATHERS:
            total = on_all_cores(total)
        return total.reshape(-1, block.shape[1])


class RowLayout(eqx.Module):
    """Where the rows are cut. That sets shapes, so it is found on the host."""

    head: int = eqx.field(static=True)
    starts: Int[Array, " tails"] | None  # the first entry of each tail

    def pack(self, values: Array, indptr: Array, rows: Array, columns: Array) -> Ellpack:
        """Copy compressed rows into this layout."""

        def cut(firsts: Array, ends: Array, length: int) -> _Slab:
            entries = firsts[:, None] + jnp.arange(length, dtype=firsts.dtype)[None]
            inside = entries < ends[:, None]
            entries = jnp.where(inside, entries, 0)
            taken = jnp.where(inside, values.at[entries].get(**IN_BOUNDS), 0)
            return _Slab(taken, columns.at[entries].get(**IN_BOUNDS))

        tails = None
        if self.starts is not None:
            owners = rows[self.starts]
            tails = cut(self.starts, indptr[owners + 1], _TAIL), owners
        return lax.optimization_barrier(Ellpack(cut(indptr[:-1], indptr[1:], self.head), tails))


def lay_out(indptr: np.ndarray, *, spare: bool = False) -> RowLayout:
    """The cheapest layout of rows that begin at `indptr`.

    If there is a `spare` entry past the last row, empty tails begin there to fill a bucket.
    """
    lengths = np.diff(indptr)
    distinct, repeats = np.unique(lengths, return_counts=True)

    def tails(lengths: np.ndarray, head: int) -> np.ndarray:
        return -(-np.maximum(lengths - head, 0) // _TAIL)

    def cost(head: int) -> int:
        return head * lengths.size + _TAIL_COST * int(tails(distinct, head) @ repeats)

    head = min(range(1, _LONGEST_HEAD + 1), key=cost)
    counts = tails(lengths, head)
    if not counts.any():
        return RowLayout(head, None)
    firsts = indptr[:-1] + head - _TAIL * (np.cumsum(counts) - counts)
    starts = np.repeat(firsts, counts) + _TAIL * np.arange(counts.sum())
    starts = padded(starts, coarse_bucket(starts.size + 256), indptr[-1]) if spare else starts
    return RowLayout(head, on_device(starts, np.int32))
