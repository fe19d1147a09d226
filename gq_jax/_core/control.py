"""Loops and branches that serve concrete and traced values alike."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .host import is_traced, under_jit
from .mesh import varying_like
from .programs import jit

T = TypeVar("T")


def loop_while(goes_on: Callable[..., Array], step: Callable[..., tuple], *state: Any) -> tuple:
    """The last state of a `lax.while_loop` whose functions take its parts as separate arguments."""
    return lax.while_loop(lambda parts: goes_on(*parts), lambda parts: step(*parts), state)


def loop_again(attempt: Callable[..., tuple], again: Any, *state: Any) -> tuple:
    """The last state of `again, *state = attempt(*state)`, repeated for as long as `again`."""
    return loop_while(lambda again, *_: again, lambda _, *parts: attempt(*parts), again, *state)[1:]


def repeat_while(attempt: Callable[..., tuple], again: Any, *state: Any) -> tuple:
    """`loop_again`, but on concrete arrays a loop in Python, which can be interrupted."""
    if is_traced(again, state) or under_jit():
        return loop_again(attempt, *varying_like((jnp.asarray(again), *state)))
    while again:
        again, *rest = attempt(*state)
        state = tuple(rest)
    return state


def map_each(function: Callable[[Any], T], items: Any) -> T:
    """`lax.map`, but on concrete arrays a loop in Python, which can be interrupted."""
    if is_traced(items) or under_jit():
        return lax.map(function, items)
    count = len(jax.tree.leaves(items)[0])
    results = [function(_item(items, i)) for i in range(count)]
    return _stacked(results)


_item = jit(lambda items, i: jax.tree.map(lambda a: a[i], items))
_stacked = jit(lambda results: jax.tree.map(lambda *parts: jnp.stack(parts), *results))


def only_if(needed: Array, improve: Callable[[T], T], outcome: T) -> T:
    """`improve(outcome)` if it is needed. It is not even compiled unless it is taken or traced."""
    if is_traced(needed):
        return lax.cond(needed, improve, lambda same: same, outcome)
    return improve(outcome) if needed else outcome


def again_if(needed: Array, redo: Callable[[T], T], outcome: T) -> T:
    """`only_if` for work that `vmap` must skip too, where it would take both sides of a branch.

    It is a loop of no or one pass. XLA lifts out of it any work that does not depend on `outcome`.
    """
    if not is_traced(needed, outcome):
        return redo(outcome) if needed else outcome
    once = lambda outcome, needed: (redo(outcome), jnp.zeros_like(needed))
    return loop_while(lambda _, needed: needed, once, outcome, jnp.asarray(needed))[0]
