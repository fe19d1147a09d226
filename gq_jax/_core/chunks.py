"""Running one program over the items that want it, a chunk at a time.

Concrete items are gathered on the host into chunks of a few fixed sizes. So any number of them
shares the same programs, and a program that no item wants is never compiled.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from .batching import in_chunks, where_each
from .host import is_traced
from .padding import repeating_last

Items = TypeVar("Items")
Result = TypeVar("Result")


def update_wanted(
    program: Callable[[Items, Result, Array], Result],
    items: Items,
    old: Result,
    wanted: Any,
    sizes: Sequence[int],
) -> Result:
    """`program(items, old, wanted)` where wanted, and `old` elsewhere, along every first axis.

    `sizes` are those that a chunk may have, the least first.
    """
    if not len(wanted):
        return old
    if not is_traced(items, old, wanted):
        return _on_host(program, items, old, np.flatnonzero(wanted), sizes)

    def of_chunk(chunk: tuple[Items, Result, Array]) -> Result:
        _, old, wanted = chunk
        return lax.cond(wanted.any(), lambda: where_each(wanted, program(*chunk), old), lambda: old)

    everything = jax.tree.map(jnp.asarray, (items, old, wanted))
    return wanted_first(of_chunk, everything, wanted, sizes[-1])


def wanted_first(
    function: Callable[[Items], Result], items: Items, wanted: Bool[Array, " items"], size: int
) -> Result:
    """`in_chunks`, with the wanted items put together, so that they share their products."""
    if len(wanted) <= size:
        return function(items)
    order = jnp.argsort(~wanted, stable=True)
    results = in_chunks(function, jax.tree.map(lambda a: a[order], items), size)
    return jax.tree.map(lambda a: a.at[order].set(a), results)


def take(tree: Items, index: np.ndarray | slice) -> Items:
    """Some rows of every leaf of a concrete tree, in NumPy."""
    return jax.tree.map(lambda a: np.asarray(a)[index], tree)


def _on_host(
    program: Callable[..., Result],
    items: Any,
    old: Result,
    places: np.ndarray,
    sizes: Sequence[int],
) -> Result:
    new = jax.tree.map(np.array, old)
    size = next((size for size in sizes if 2 * size >= len(places)), sizes[-1])
    for start in range(0, len(places), size):
        some = places[start : start + size]
        chunk = take((items, old), repeating_last(some, size))
        found = program(*chunk, np.arange(size) < len(some))
        for whole, part in zip(jax.tree.leaves(new), jax.tree.leaves(found), strict=True):
            whole[some] = np.asarray(part)[: len(some)]
    return new
