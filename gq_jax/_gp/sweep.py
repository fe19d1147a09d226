"""Running one program over the test points that want it, a chunk at a time.

Concrete points are gathered on the host into chunks of a few fixed sizes. So any number of them
shares the same programs, and a program that no point wants is never compiled.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from .._core import limits
from .._core.batching import in_chunks, where_each
from .._core.host import is_traced
from .._forms.derivative import change_in

T = TypeVar("T")


def chunk_sizes(rows: int) -> list[int]:
    """The sizes of chunk whose vectors fit in bounded memory."""
    fitting = [size for size in limits.GP_CHUNKS if size * rows <= limits.GP_CHUNK_ENTRIES]
    return fitting or [max(min(limits.GP_CHUNKS[0], limits.WORK_ENTRIES // rows), 1)]


def sweep(program: Callable[[Any, T, Array], T], items: Any, old: T, wanted: Any, rows: int) -> T:
    """`program(items, old, wanted)` where wanted, and `old` elsewhere, along every first axis."""
    sizes = chunk_sizes(rows)
    if not len(wanted):
        return old
    if not is_traced(items, old, wanted):
        places = np.flatnonzero(wanted)
        new = jax.tree.map(np.array, old)
        size = next((size for size in sizes if 2 * size >= len(places)), sizes[-1])
        for start in range(0, len(places), size):
            some = places[start : start + size]
            take = np.pad(some, (0, size - len(some)), "edge")
            chunk = jax.tree.map(lambda a, take=take: a[take], (items, old))
            found = program(*chunk, np.arange(size) < len(some))  # type: ignore
            for whole, part in zip(jax.tree.leaves(new), jax.tree.leaves(found), strict=True):
                whole[some] = np.asarray(part)[: len(some)]
        return new

    def of_chunk(chunk: tuple[Any, T, Array]) -> T:
        run = lambda: where_each(chunk[2], program(*chunk), chunk[1])
        return lax.cond(chunk[2].any(), run, lambda: chunk[1])

    everything = jax.tree.map(jnp.asarray, (items, old, wanted))
    if len(wanted) <= sizes[-1]:
        return of_chunk(everything)
    order = jnp.argsort(~everything[2], stable=True)  # those that go on share their products
    new = in_chunks(of_chunk, jax.tree.map(lambda a: a[order], everything), sizes[-1])
    return jax.tree.map(lambda a: a.at[order].set(a), new)


def derivative_of(function: Callable[[Any], Array], arguments: Any, like: Array) -> Array:
    """Zeros with the derivatives of `function(arguments)`, which only differentiating runs."""

    @jax.custom_jvp
    def unchanged(zeros: Array, arguments: Any) -> Array:
        return zeros

    def rule(primals: Any, tangents: Any) -> tuple[Array, Any]:
        zeros = unchanged(*primals)
        change = change_in(function, primals[1], tangents[1])
        return zeros, SymbolicZero(jax.typeof(zeros)) if change is None else change

    unchanged.defjvp(rule, symbolic_zeros=True)
    # Under `vmap` the zeros must be batched as their derivative is, which `zeros_like` is not.
    zeros = 0 * jnp.isnan(like).astype(like.dtype)
    return unchanged(zeros, arguments)
