"""The greatest of n keys, and the first to reach a level, while the keys change one at a time.

A CPU keeps a tournament tree, and takes log n steps for each. An accelerator reads all the keys
at once, which is sooner than so many steps in turn.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .buffers import get, put

_ROOT = np.int32(1)


class Tree(NamedTuple):
    """Node 1 is the root, node i has the children 2i and 2i + 1, and keys fill the second half."""

    nodes: Float[Array, " nodes"]

    @staticmethod
    def over(keys: Float[Array, " n"]) -> "Tree":
        """The tree over some keys."""
        width = 1 << (keys.size - 1).bit_length()
        levels = [jnp.pad(keys, (0, width - keys.size), constant_values=-np.inf)]
        while levels[-1].size > 1:
            levels.append(levels[-1].reshape(-1, 2).max(axis=1))
        return Tree(jnp.concatenate([levels[-1], *reversed(levels)]))

    @property
    def depth(self) -> int:
        """The steps from the root to a key."""
        return self.nodes.size.bit_length() - 2

    def greatest(self) -> Array:
        """The greatest key."""
        return get(self.nodes, _ROOT)

    def with_key(self, item: Array, key: ArrayLike) -> "Tree":
        """The same with one key replaced."""

        def climb(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            nodes, node = carry
            winner = jnp.maximum(get(nodes, node), get(nodes, node ^ 1))
            return put(nodes, node >> 1, winner), node >> 1

        leaf = item + self.nodes.size // 2
        return Tree(lax.fori_loop(0, self.depth, climb, (put(self.nodes, leaf, key), leaf))[0])

    def first_reaching(self, level: Array) -> tuple[Array, Array]:
        """The first item whose key reaches `level` or is the greatest, and the best other key."""
        nodes = self.nodes

        def descend(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            node, rival = carry
            left = get(nodes, 2 * node) >= jnp.minimum(level, get(nodes, node))
            child = 2 * node + (~left).astype(np.int32)
            return child, jnp.maximum(rival, get(nodes, child ^ 1))

        start = (jnp.array(_ROOT), jnp.array(-np.inf, nodes.dtype))
        leaf, rival = lax.fori_loop(0, self.depth, descend, start)
        return leaf - nodes.size // 2, rival


class Row(NamedTuple):
    """The keys alone, with the methods of a `Tree`."""

    keys: Float[Array, " n"]

    def greatest(self) -> Array:
        return self.keys.max()

    def with_key(self, item: Array, key: ArrayLike) -> "Row":
        return Row(put(self.keys, item, key))

    def first_reaching(self, level: Array) -> tuple[Array, Array]:
        item = jnp.argmax(self.keys >= jnp.minimum(level, self.greatest())).astype(np.int32)
        return item, self.with_key(item, -np.inf).greatest()


Tournament = Tree | Row


def tournament(keys: Float[Array, " n"], *, as_tree: bool) -> Tournament:
    """A tree over the keys, or their plain row. A key of minus infinity takes no part."""
    return Tree.over(keys) if as_tree else Row(keys)
