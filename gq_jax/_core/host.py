"""Concrete input is examined in NumPy, since each eager JAX operation would compile."""

import os
import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, wraps
from typing import Any, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from . import limits

T = TypeVar("T")
AnyArray = jax.Array | np.ndarray  # for work that is in NumPy where the input is concrete

with jax.core.eval_context():
    _EAGER = get_opaque_trace_state()


def is_traced(*trees: Any) -> bool:
    """Whether any leaf belongs to a JAX transformation, so that its value cannot be read."""
    return any(map(_is_tracer, set(map(type, jax.tree_util.tree_leaves(trees)))))


@cache
def _is_tracer(kind: type) -> bool:
    return issubclass(kind, jax.core.Tracer)


def is_eager() -> bool:
    """Whether no transformation of any kind is under way."""
    return get_opaque_trace_state() == _EAGER


def under_jit() -> bool:
    """Whether operations are being staged, so that even those on concrete arrays are traced."""
    if is_eager():  # this test is far quicker
        return False
    return isinstance(jax.lax.stop_gradient(np.float32(0)), jax.core.Tracer)


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf is a JAX array, and else NumPy, for mathematics that serves both."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def numpy_unless_traced(*trees: Any) -> Any:
    """`jax.numpy` only if a leaf is traced, for work on arrays that NumPy can read."""
    return jnp if is_traced(trees) else np


def in_numpy(tree: T) -> T:
    """A concrete tree with NumPy leaves. Those on a CPU are not copied."""
    return jax.tree.map(np.asarray, tree)


def as_arrays(tree: T) -> T:
    """A tree with its NumPy leaves put on the device, which compiles nothing.

    Use it wherever a leaf may be traced: under `vmap`, `jax.device_put` fails on a tree whose
    leaves are batched along different axes.
    """
    if namespace(tree) is np:
        return jax.device_put(tree)
    return jax.tree.map(lambda a: a if isinstance(a, jax.Array) else jax.device_put(a), tree)


def detached(tree: T) -> T:
    """`stop_gradient`, which concrete arrays do not need."""
    return jax.lax.stop_gradient(tree) if is_traced(tree) else tree


def scan(step: Callable[[Any, Any], Any], carry: Any, length: int) -> tuple[Any, Any]:
    """`lax.scan` over nothing, or for NumPy arrays a plain loop."""
    if namespace(carry) is jnp:
        return jax.lax.scan(step, carry, length=length)
    outputs = []
    for _ in range(length):
        carry, output = step(carry, None)
        outputs.append(output)
    return carry, jax.tree.map(lambda *parts: np.stack(parts), *outputs)


def cached_per_object(function: Callable[[Any], T]) -> Callable[[Any], T]:
    """Keep the result for as long as the argument lives, which the result must not refer to."""
    results: dict[int, T] = {}

    @wraps(function)
    def recall(argument: Any) -> T:
        if id(argument) not in results:
            results[id(argument)] = function(argument)
            weakref.finalize(argument, results.pop, id(argument), None)
        return results[id(argument)]

    return recall


def cores() -> int:
    """How many threads are worth starting."""
    allowed = getattr(os, "sched_getaffinity", None)
    return min(len(allowed(0)) if allowed else os.cpu_count() or 1, 8)


def by_panels(function: Callable[[slice], T], array: np.ndarray, least: int = 64) -> list[T]:
    """`function` of each panel of rows that fits the cache. A large array's go on threads."""
    height = max(limits.PANEL_ENTRIES // max(array.shape[1], 1), least)
    panels = [slice(start, start + height) for start in range(0, len(array), height)]

    def quietly(rows: slice) -> T:
        with np.errstate(all="ignore"):
            return function(rows)

    if array.size < limits.THREADED_ENTRIES:
        return list(map(quietly, panels))
    with ThreadPoolExecutor(cores()) as pool:
        return list(pool.map(quietly, panels))
