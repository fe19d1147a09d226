"""Vectors over the members only, for a large dense or implicit kernel and a set of any size.

The members are kept at the front of a list, and `L_Y` is gathered one tile at a time, so a product
costs the square of the set's size and not of the kernel's.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from .._core.buffers import ZERO, get, put
from .._core.reductions import matmul
from .._gql.bracket import Bracket
from .._gql.rules import Nodes
from .backend import Backend, Query, Subset, Work, single_form

TILE = 64


class Roster(NamedTuple):
    """The members come first in `items`, and `place` says where each of them is."""

    items: Int[Array, " length"]
    place: Int[Array, " n"]
    size: Int[Array, ""]


class TileBackend(Backend):
    """Its subsets note a `Roster`, and its workspaces the members' trace."""

    sequential = True

    @property
    def length(self) -> int:
        return (self.size // TILE + 1) * TILE

    def subset(self, mask: Bool[Array, " n"]) -> Subset:
        items = jnp.nonzero(mask, size=self.length)[0].astype(np.int32)
        place = jnp.cumsum(mask, dtype=np.int32) - 1
        return Subset(mask, Roster(items, place, mask.sum(dtype=np.int32)))

    def include(self, subset: Subset, item: Array, was: Array, now: Array) -> Subset:
        items, place, count = subset.notes
        # A newcomer goes at the end, and the last member fills the place of one that leaves.
        leaves = was & ~now
        target = jnp.where(was, get(place, item), count)
        items = put(items, target, jnp.where(leaves, get(items, jnp.maximum(count - 1, 0)), item))
        place = put(place, get(items, target), target)
        count = count + now.astype(np.int32) - was.astype(np.int32)
        return Subset(put(subset.mask, item, now), Roster(items, place, count))

    def sweep(self, count: Array, body: Callable[[Any, Any], Any], carry: Any) -> Any:
        return lax.fori_loop(ZERO, -(-count // TILE), lambda i, c: body(i * TILE, c), carry)

    def read(self, vector: Array, place: Any) -> Array:
        return lax.dynamic_slice_in_dim(vector, place, TILE)

    def write(self, vector: Array, place: Any, piece: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(vector, piece, place, 0)

    def depth(self, count: Array) -> Array:
        return 8 + count.astype(self.kernel.op.dtype) / (8 * TILE)

    def _restrict(self, query: Query, place: Array, piece: Array) -> Array:
        items, _, count = query.subset.notes
        listed = place + jnp.arange(TILE, dtype=np.int32) < count
        present = listed & (self.read(items, place) != query.absent)
        return jnp.where(present, piece * self.kernel.unit, 0)

    def workspace(self) -> Work:
        return super().workspace()._replace(notes=jnp.zeros_like(self.kernel.unit))

    def nodes(self, query: Query, work: Work) -> Nodes:
        return self.kernel.nodes_within(work.used, work.notes)

    def begin(self, query: Query, work: Work) -> tuple[Work, Bracket]:
        items, _, count = query.subset.notes

        def load(place: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            r, p, rr, lower, trace = carry
            members = self.read(items, place)
            u = self._restrict(query, place, self.kernel.op.matrix.entries(query.item, members))
            own = self.kernel.diagonal[members]
            lower = jnp.maximum(lower, single_form(u, own).max())
            trace += jnp.sum(own, where=place + jnp.arange(TILE, dtype=np.int32) < count)
            return (
                self.write(r, place, u),
                self.write(p, place, u),
                rr + jnp.sum(u * u),
                lower,
                trace,
            )

        zero = jnp.zeros_like(self.kernel.unit)
        r, p, rr, lower, trace = self.sweep(count, load, (work.r, work.p, zero, zero, zero))
        work = Work(r, p, work.q, count, trace)
        return work, self.local_bracket(
            rr, lower, jnp.inf, self.depth(count), self.nodes(query, work)
        )

    def multiply(self, query: Query, work: Work, first: Array) -> Work:
        items = query.subset.notes.items
        op = self.kernel.op

        def tile_row(place: Array, q: Array) -> Array:
            rows = self.read(items, place)

            def add(other: Array, total: Array) -> Array:
                tile = jax.vmap(op.matrix.entries, (0, None))(rows, self.read(items, other))
                return total + matmul(tile, self.read(work.p, other))

            ridge = op.ridge[rows] if op.ridge.ndim else op.ridge
            total = self.sweep(work.used, add, ridge * self.read(work.p, place))
            return self.write(q, place, self._restrict(query, place, total))

        return work._replace(q=self.sweep(work.used, tile_row, work.q))
