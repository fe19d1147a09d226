"""A tournament tree: the greatest of n keys, and the first to reach a level, in log n steps.

Node 1 is the root, the children of node i are 2i and 2i + 1, and the keys fill the second half.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._core.buffers import get, put
from .._core.control import loop_while

Tournament = Float[Array, " nodes"]

_ROOT = np.int32(1)


def tree_over(keys: Float[Array, " n"]) -> Tournament:
    """The tree over some keys. A key of minus infinity takes no part."""
    width = 1 << (keys.size - 1).bit_length()
    levels = [jnp.pad(keys, (0, width - keys.size), constant_values=-np.inf)]
    while levels[-1].size > 1:
        levels.append(levels[-1].reshape(-1, 2).max(axis=1))
    return jnp.concatenate([levels[-1], *reversed(levels)])


def greatest(tree: Tournament) -> Array:
    """The greatest key."""
    return get(tree, _ROOT)


def with_key(tree: Tournament, item: Array, key: ArrayLike) -> Tournament:
    """The tree with one key replaced."""

    def climb(tree: Tournament, node: Array) -> tuple[Tournament, Array]:
        return put(tree, node >> 1, jnp.maximum(get(tree, node), get(tree, node ^ 1))), node >> 1

    leaf = item + tree.size // 2
    return loop_while(lambda _, node: node > 1, climb, put(tree, leaf, key), leaf)[0]


def first_reaching(tree: Tournament, level: Array) -> tuple[Array, Array]:
    """The first item whose key reaches `level` or is the greatest, and the best of the others."""

    def descend(node: Array, rival: Array) -> tuple[Array, Array]:
        left = get(tree, 2 * node) >= jnp.minimum(level, get(tree, node))
        child = 2 * node + (~left).astype(np.int32)
        return child, jnp.maximum(rival, get(tree, child ^ 1))

    start = (jnp.array(_ROOT), jnp.array(-np.inf, tree.dtype))
    leaf, rival = loop_while(lambda node, _: node < tree.size // 2, descend, *start)
    return leaf - tree.size // 2, rival
