"""Work in NumPy and float64, from a JAX program whose x64 may be off."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import Array

from .host import is_traced
from .mesh import varying_like
from .programs import jit


class Words(NamedTuple):
    """An array of float64 as pairs of 32-bit words, which JAX holds whole in either precision."""

    bits: Any


def doubles(*shape: int) -> Words:
    """The description of a result that stays in float64, for the host to read later."""
    return Words(jax.ShapeDtypeStruct((*shape, 2), np.uint32))


def _is_words(node: Any) -> bool:
    return isinstance(node, Words)


def as_words(array: Any) -> Words:
    """A NumPy array's bits. They are not copied."""
    flat = np.asarray(array, float).reshape(-1)
    return Words(flat.view(np.uint32).reshape(*np.shape(array), 2))


def read(tree: Any) -> Any:
    """A concrete tree in NumPy, with its `Words` as float64."""

    def read_one(node: Any) -> np.ndarray:
        if _is_words(node):
            return np.ascontiguousarray(node.bits).view(float)[..., 0]
        return np.asarray(node)

    return jax.tree.map(read_one, tree, is_leaf=_is_words)


def on_host(function: Callable[..., Any], static: Hashable, results: Any, *arguments: Any) -> Any:
    """`function(static, *arguments)` in NumPy: at once, or if they are traced by a callback.

    No derivative flows through it. The function may run on several threads. In a callback, an
    exception ends the whole program, so a fault in the numbers must be a status.

    Args:
        results: a tree of `jax.ShapeDtypeStruct` and `doubles`, to which the results are cast.
    """
    if is_traced(arguments):
        leaves, structure = jax.tree.flatten(results)
        return _by_callback(function, static, (*leaves,), structure, lax.stop_gradient(arguments))
    found = _run(function, static, results, arguments)
    with jax.ensure_compile_time_eval():
        return jax.device_put(found, may_alias=True)


def _run(function: Callable[..., Any], static: Hashable, results: Any, arguments: Any) -> Any:
    def as_described(description: Any, array: Any) -> Any:
        return as_words(array) if _is_words(description) else np.asarray(array, description.dtype)

    with np.errstate(all="ignore"):
        found = function(static, *read(arguments))
        return jax.tree.map(as_described, results, found, is_leaf=_is_words)


@partial(jit, static_argnums=(0, 1, 2, 3))
def _by_callback(
    function: Callable[..., Any], static: Hashable, leaves: tuple, structure: Any, arguments: Any
) -> Any:
    """A callback's thread may have x64 off, so every float64 crosses over as its bits."""
    results = structure.unflatten(leaves)
    crossing = jax.tree.map(lambda a: doubles(*a.shape) if a.dtype == float else a, results)

    def outward(array: Array) -> Any:
        return Words(lax.bitcast_convert_type(array, np.uint32)) if array.dtype == float else array

    def inward(description: Any, found: Any) -> Array:
        return lax.bitcast_convert_type(found.bits, float) if description.dtype == float else found

    run = partial(_run, function, static, crossing)
    found = lax.platform_dependent(
        jax.tree.map(outward, arguments),
        cpu=buffer_callback(partial(_in_place, run), crossing, vmap_method="sequential"),
        default=partial(jax.pure_callback, run, crossing, vmap_method="sequential"),
    )
    return varying_like(jax.tree.map(inward, results, found), arguments)


def _in_place(run: Callable[[Any], Any], _: Any, outputs: Any, arguments: Any) -> None:
    """Work in XLA's own buffers on a CPU.

    `pure_callback` would copy them on one of the threads that run the devices. When each of those
    is in a callback, as under `pmap`, it waits for ever.
    """
    found = run(jax.tree.map(np.asarray, arguments))
    jax.tree.map(lambda output, array: np.copyto(np.asarray(output), array), outputs, found)
