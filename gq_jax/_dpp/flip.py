"""The move of the DPP chain: the paper's Algorithm 3, with its rule for removal corrected.

pick an item y and a uniform p, and let s be the Schur complement of y given Y - y
if y is not in Y:  add it     if s > p
if y is in Y:      keep it    if s > 1 / p
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.interval import Interval
from .._schur.backend import Backend, Query, Subset
from .._schur.compare import Decision, schur_exceeds
from .._schur.lookahead import settle_block
from .moves import STAY, ChainState


def _threshold(item: Array, was: Array, odds: Array) -> Array:
    """An item is a member after its flip if its Schur complement is above this."""
    return jnp.where(item != STAY, jnp.where(was, 1 / odds, odds), jnp.inf)


def flip(
    backend: Backend, current: ChainState, item: Array, odds: Array, limit: Array
) -> tuple[ChainState, Decision]:
    """Add or remove one item. The decision says whether the set changed."""
    was = backend.peek(current.mask, jnp.maximum(item, 0))
    threshold = _threshold(item, was, odds)
    real = item != STAY
    item = jnp.maximum(item, 0)
    query = Query(current.subset, item, item)
    work, decision = schur_exceeds(backend, query, current.work[0], threshold, limit)
    now = jnp.where(real, decision.answer, was)
    size = current.size + now.astype(np.int32) - was.astype(np.int32)
    current = ChainState(backend.include(current.subset, item, was, now), (work,), size, None)
    return current, decision._replace(answer=now != was)


def flip_block(
    backend: Backend, current: ChainState, items: Array, odds: Array, count: Array, limit: Array
) -> tuple[ChainState, Decision, Array]:
    """Make as many of the first `count` flips as can be settled at once, and say how many."""
    n = backend.size
    length = len(items)
    mask = current.mask
    turn = jnp.arange(length, dtype=np.int32)
    real = items != STAY
    safe = jnp.maximum(items, 0)
    first_turn = jnp.full(n, length, np.int32).at[jnp.where(real, items, n)].min(turn, mode="drop")
    unsure = first_turn[None] < turn[:, None]
    was = mask[safe]
    usable = (turn < count) & (~real | (first_turn[safe] == turn))
    threshold = _threshold(items, was, odds)
    sides = lambda s: (Interval(*(end[0] for end in s)), Interval(threshold, threshold, threshold))
    least = (mask[None] & ~unsure)[None]
    greatest = (mask[None] | unsure)[None]
    made, decision = settle_block(backend, least, greatest, safe, usable, sides, limit)
    changed = made & real & (decision.answer != was)
    mask = mask.at[jnp.where(changed, items, n)].set(~was, mode="drop")
    current = current._replace(subset=Subset(mask), size=mask.sum(dtype=np.int32))
    return current, decision._replace(answer=changed.sum()), made.sum(dtype=np.int32)
