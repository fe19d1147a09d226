"""A gathered block: at most k items of a dense or implicit kernel.

The backend keeps `L_Y` and an inverse of it that follows each change. The inverse is never trusted.
It only supplies a first x, whose true residual gives the bounds, so nearly every query is settled
at step zero and the iteration takes over wherever the inverse has drifted.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core.buffers import put
from .._core.control import again_if
from .._core.reductions import matmul
from .._core.scaling import epsilon
from .._factor.dense import cholesky
from .._gql.bracket import Bracket, guessed_bracket
from .._gql.rules import Nodes
from .backend import Backend, Query, Subset, Work


class Block(NamedTuple):
    """An empty slot has item -1. Its row of the inverse is zero, and that of `values` is unused."""

    items: Int[Array, " k"]
    values: Float[Array, "k k"]
    inverse: Float[Array, "k k"]
    wear: Float[Array, ""]  # grows with each change, and at one the inverse is computed afresh

    def is_worn(self) -> Bool[Array, ""]:
        return self.wear > 1


class BlockBackend(Backend):
    """Its subsets note a `Block`."""

    slots: int = eqx.field(static=True)
    guesses = True

    @property
    def length(self) -> int:
        return self.slots

    def _row(self, item: Array, items: Array) -> Array:
        values = self.kernel.op.matrix.entries(item, jnp.maximum(items, 0)) * self.kernel.unit
        return jnp.where(items == item, self.kernel.diagonal[item], jnp.where(items < 0, 0, values))

    def _inverted(self, items: Array, values: Array) -> Block:
        used = (items >= 0)[:, None] & (items >= 0)[None]
        identity = jnp.eye(self.slots, dtype=values.dtype)
        factor = cholesky(jnp.where(used, values, identity), symmetrize=True)
        inverse = jnp.where(used, factor.inverse(), 0)
        return Block(items, values, inverse, jnp.zeros((), values.dtype))

    def _gather(self, items: Array) -> Array:
        return lax.map(lambda item: self._row(item, items), items, batch_size=min(64, self.slots))

    def subset(self, mask: Bool[Array, " n"]) -> Subset:
        items = jnp.nonzero(mask, size=self.slots, fill_value=-1)[0].astype(np.int32)
        return Subset(mask, self._inverted(items, self._gather(items)))

    def adopt(self, subset: Subset) -> Subset:
        return Subset(subset.mask, subset.notes._replace(values=self._gather(subset.notes.items)))

    def include(self, subset: Subset, item: Array, was: Array, now: Array) -> Subset:
        return self.refreshed(self.changed(subset, item, was, now))

    def changed(self, subset: Subset, item: Array, was: Array, now: Array) -> Subset:
        """`include`, however worn the inverse then is."""

        def change(block: Block) -> Block:
            items, values, inverse, wear = block
            slot = jnp.argmax(items == jnp.where(now, -1, item))
            here = jnp.arange(self.slots) == slot
            items = jnp.where(here, jnp.where(now, item, -1), items)
            row = self._row(item, items)
            values = values.at[slot].set(row).at[:, slot].set(row)
            # Bordering and its undoing are both rank-one changes of the inverse.
            z = matmul(inverse, jnp.where(now, row, here.astype(row.dtype)))
            pivot = jnp.where(now, row[slot] - jnp.sum(row * z), -z[slot])
            z = jnp.where(here & now, -1, z)
            used = (items >= 0)[:, None] & (items >= 0)[None]
            inverse = jnp.where(used, inverse + (z / pivot)[:, None] * z[None], 0)
            # A nearly dependent item wears it fast, but never so that inverting is the main cost.
            own = self.kernel.diagonal[item]
            loss = 100 * epsilon(own) * jnp.where(now, own / pivot, own * pivot) ** 2
            wear += 1 / (8 * self.slots + 64) + jnp.fmin(loss, 32 / self.slots)
            return Block(items, values, inverse, wear)

        old = subset.notes
        if self.syncs_with_host:
            block = jax.tree.map(partial(jnp.where, was != now), change(old), old)
        else:
            block = again_if(was != now, change, old)
        return Subset(put(subset.mask, item, now), block)

    def refreshed(self, subset: Subset) -> Subset:
        """The same set, with its inverse computed afresh if that is worn."""
        invert = lambda block: self._inverted(block.items, block.values)
        block = lax.while_loop(Block.is_worn, invert, subset.notes)
        return Subset(subset.mask, block)

    def _restrict(self, query: Query, vector: Array) -> Array:
        items = query.subset.notes.items
        return jnp.where((items >= 0) & (items != query.absent), vector, 0)

    def nodes(self, query: Query, work: Work) -> Nodes:
        diagonal = self._restrict(query, jnp.diagonal(query.subset.notes.values))
        return self.kernel.nodes_within(jnp.sum(diagonal > 0), diagonal.sum())

    def begin(self, query: Query, work: Work) -> tuple[Work, Bracket]:
        items, values, inverse, _ = query.subset.notes
        u = self._restrict(query, self._row(query.item, items))
        slot = jnp.argmax(items == query.absent)
        x = matmul(inverse, u)
        column = inverse[slot]
        x = x - jnp.where(items[slot] == query.absent, x[slot] / column[slot], 0) * column
        x = self._restrict(query, x)
        r = u - self._restrict(query, matmul(values, x))
        gauss = jnp.sum(x * (u + r))
        nodes = self.nodes(query, work)
        # Entry by entry the product errs by a share of `|L| |x|`, which is far less than the norm
        # allows when x leans on few members, as it does beside a near duplicate.
        size = jnp.sum(jnp.abs(x) * jnp.sqrt(jnp.abs(jnp.diagonal(values)))) ** 2
        share = self.kernel.roundoff(jnp.sum(x != 0)) / nodes.backward_error
        xx = jnp.fmin(jnp.sum(x * x), 2 * share * size)
        helps = gauss > nodes.backward_error * xx  # false for NaN too
        r = jnp.where(helps, r, u)
        gauss = jnp.where(helps, gauss, 0)
        xx = jnp.where(helps, xx, 0)
        bracket = guessed_bracket(gauss, xx, jnp.sum(r * r), nodes, self.depth(work.used))
        return work._replace(r=r, p=r), bracket

    def multiply(self, query: Query, work: Work, first: Array) -> Work:
        return work._replace(q=self._restrict(query, matmul(query.subset.notes.values, work.p)))
