"""Reading and writing single entries of long arrays, so that XLA updates them in place.

Two rules keep XLA from copying a whole array at every write. Reach it only through `get` and
`put`, and never use a value that was read before a write after that write: read it back, or `fetch`
it in the first place.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from .batching import batched_by, joining_batches
from .host import is_traced

ZERO = np.int32(0)


class View(NamedTuple):
    """One row of a batch of arrays, which stands in for that row without a copy of it."""

    data: Array
    row: Array


def _locate(array: Array | View, i: ArrayLike) -> tuple[Array, tuple[ArrayLike, ...]]:
    return (array.data, (array.row, i)) if isinstance(array, View) else (array, (i,))


def get(array: Any, i: ArrayLike) -> Array:
    """`array[i]`."""
    data, start = _locate(array, i)
    entry = lax.dynamic_slice(data, start, (1,) * data.ndim, allow_negative_indices=False)
    return entry.reshape(())


def get_row(array: Array, i: ArrayLike) -> Array:
    """`array[i]`, for an array of any rank and an index that is in range."""
    return lax.dynamic_index_in_dim(array, i, keepdims=False, allow_negative_indices=False)


def put(array: Any, i: ArrayLike, value: ArrayLike) -> Any:
    """`array` with entry i replaced."""
    data, start = _locate(array, i)
    value = jnp.asarray(value).astype(data.dtype).reshape((1,) * data.ndim)
    data = lax.dynamic_update_slice(data, value, start, allow_negative_indices=False)
    return View(data, array.row) if isinstance(array, View) else data


def fetch(array: Array | View, i: ArrayLike) -> Array:
    """`get`, for a flag or an index that is still needed after the array has been written.

    XLA would repeat the read wherever its value is used. A loop of one pass hides where it is from.
    """
    value = get(array, i)
    hidden = lax.while_loop(lambda v: v < 0, jnp.invert, ~value.astype(np.int32))
    return hidden.astype(value.dtype)


def never_uniform(array: Array) -> Array:
    """An array that reads the same through `get`, and that XLA cannot take for a broadcast.

    A constant of equal entries, such as a unit diagonal, would be rebuilt on each pass of a loop.
    """
    if array.ndim != 1 or is_traced(array):
        return array
    host = np.asarray(array)
    if host.min() != host.max():
        return array
    with jax.ensure_compile_time_eval():
        return jnp.asarray(np.append(host, host[:1] == 0).astype(host.dtype))


def in_place_under_vmap(step: Callable[[Any, Any, Any], tuple[Any, Any]]) -> Callable[..., Any]:
    """`step(shared, *item) -> (state, result)` for an item (state, argument), fit for `vmap`.

    JAX's own rule would turn each write into a select over the whole array, and a `lax.map` would
    copy each state out and back. Here the states take turns, as views into the batch.
    """

    def in_turn(shared: Any, items: tuple[Any, Any]) -> tuple[Any, Any]:
        states, arguments = items

        def one(states: Any, turn: tuple[Array, Any]) -> tuple[Any, Any]:
            row, argument = turn
            views = jax.tree.map(lambda a: View(a, row) if a.ndim > 1 else get(a, row), states)
            views, result = step(shared, views, argument)
            merge = lambda old, new: new.data if isinstance(new, View) else put(old, row, new)
            return jax.tree.map(merge, states, views), result

        count = jax.tree.leaves(states)[0].shape[0]
        return lax.scan(one, states, (jnp.arange(count, dtype=np.int32), arguments))

    together = joining_batches(in_turn, in_turn=True)
    return batched_by(lambda shared, item: step(shared, *item), together, in_turn=True)
