"""Batches: their shape, their pieces, and how `vmap` joins them."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array

from . import limits

T = TypeVar("T")


def chunk_size(n: int, width: int) -> int:
    """How many vectors of length n to hold at once: at least one block of `width` columns."""
    return max(limits.CHUNK_ENTRIES // n, min(width, 8 * limits.CHUNK_ENTRIES // n), 1)


def in_chunks(function: Callable[[Any], Any], items: Any, size: int) -> Any:
    """`function(items)`, taken at most `size` items at a time along every leaf's first axis.

    A reverse derivative computes each chunk again, and so keeps the vectors of none.
    """
    count = jax.tree.leaves(items)[0].shape[0]
    if count <= size:
        return function(items)
    chunks = -(-count // size)
    size = -(-count // chunks)
    index = jnp.minimum(jnp.arange(chunks * size), count - 1).reshape(chunks, size)
    results = jax.lax.map(jax.checkpoint(function), jax.tree.map(lambda a: a[index], items))
    return jax.tree.map(lambda a: a.reshape(chunks * size, *a.shape[2:])[:count], results)


def batch_shape(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The batch that the vectors and the options broadcast to."""
    try:
        return np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            "The leading axes of the vectors and the shapes of the options must broadcast "
            f"together, but they are {', '.join(str(shape) for shape in shapes if shape)}."
        ) from None


def each_chain(function: Any, *per_chain: Any) -> Any:
    """Map over the leading axis of chains. One chain runs with no batching at all."""
    if jax.tree.leaves(per_chain)[0].shape[0] != 1:
        return jax.vmap(function)(*per_chain)
    return jax.tree.map(lambda a: a[None], function(*jax.tree.map(lambda a: a[0], per_chain)))


def in_batches(function: Callable[..., Any], size: int, *arguments: Any) -> Any:
    """Broadcast the arguments, and give them to `function` in flat chunks of at most `size`."""
    shape = batch_shape(*map(jnp.shape, arguments))
    flat = [jnp.broadcast_to(argument, shape).ravel() for argument in arguments]
    results = in_chunks(lambda chunk: function(*chunk), flat, size)
    return jax.tree.map(lambda field: field.reshape(shape), results)


def where_each(chosen: Array, new: T, old: T) -> T:
    """`new` where chosen and `old` elsewhere, along the first axis of every leaf."""
    choose = lambda a, b: jnp.where(chosen.reshape(-1, *[1] * (a.ndim - 1)), a, b)
    return jax.tree.map(choose, new, old)


def batched_by(function: Callable[..., T], together: Any, *, in_turn: bool) -> Callable[..., T]:
    """`function(shared, items)`, which under `vmap` becomes `together(shared, batch of items)`.

    If `shared` is batched too, the calls are separate: side by side, or else `in_turn`.
    """
    batchable = custom_vmap(function)

    @batchable.def_vmap
    def rule(count: int, batched: list[Any], shared: Any, items: Any) -> Any:
        spread = lambda leaf, has: leaf if has else jnp.broadcast_to(leaf, (count, *leaf.shape))
        items = jax.tree.map(spread, items, batched[1])
        pick = lambda i: jax.tree.map(lambda a, has: a[i] if has else a, shared, batched[0])
        if not any(jax.tree.leaves(batched[0])):
            result = together(shared, items)
        elif in_turn:
            result = lax.map(lambda it: batchable(pick(it[0]), it[1]), (jnp.arange(count), items))
        else:
            axes = jax.tree.map(lambda has: 0 if has else None, batched[0])
            result = jax.vmap(function, (axes, 0))(shared, items)
        return result, jax.tree.map(lambda _: True, result)

    return batchable


def joining_batches(function: Callable[..., T], *, in_turn: bool = False) -> Callable[..., T]:
    """`function(shared, batch of items)`, to which `vmap` gives all its batches as one."""

    def joined(shared: Any, items: Any) -> T:
        count, each = jax.tree.leaves(items)[0].shape[:2]
        flat = jax.tree.map(lambda a: a.reshape(count * each, *a.shape[2:]), items)
        return jax.tree.map(lambda a: a.reshape(count, each, *a.shape[1:]), batchable(shared, flat))

    batchable = batched_by(function, joined, in_turn=in_turn)
    return batchable
