"""An exact sample from n decisions, each the question that a move of the chain asks.

With the set T taken and the set R undecided, the chance that `T <= Y <= T + R` is in proportion to
`det(L_(T+R) + I_R)`. So the next item joins with chance `s / (1 + s)`, where s is its Schur
complement given the rest of `T + R`, with one added to the diagonal of the undecided. Poulson
(2019) and Launay, Galerne and Desolneux (2020) take these decisions by factoring; bounds suffice.

A k-DPP is the DPP of `L / shift`, whatever the shift, given that its size is k. So the sweep is
repeated until it has that size, with a shift that the earlier tries have tuned.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from .._core.buffers import ZERO, get, put
from .._core.control import loop_while
from .._core.host import AnyArray, numpy_unless_traced
from .._core.interval import Interval
from .._core.scaling import epsilon
from .._schur.arguments import decision_limit
from .._schur.backend import Backend, Kernel, Query, Subset, Work
from .._schur.compare import Decision, Statistics, schur_exceeds
from .._schur.lookahead import block_length, settle_block
from .._schur.native import natively
from .moves import members_first, random_odds
from .results import Conditions, Draw
from .start import independent_set


def sweep_order(kernel: Kernel, free: AnyArray) -> Any:
    """The free items first, and of those the longest rows: one that is dropped is read no more."""
    matrix: Any = kernel.op.matrix
    indptr = matrix.pattern.indptr if matrix.sparse and matrix.readable else np.zeros(len(free) + 1)
    xp = numpy_unless_traced(indptr, free)
    lengths = xp.minimum(xp.diff(xp.asarray(indptr)), 2**16 - 2)
    keys = xp.where(free, 2**16 - 2 - lengths, 2**16 - 1).astype(np.uint16)
    return xp.argsort(keys, stable=True).astype(np.int32)


def draw(
    k: int | None, included: bool, backend: Backend, given: Conditions, order: Array, key: Array
) -> Draw:
    """One sample. `included` is false if `given.include` is known to be empty."""
    kernel = backend.kernel
    taken = given.include.sum(dtype=np.int32)
    limit = decision_limit(backend, None)
    possible = jnp.array(True)
    if included:
        found = independent_set(backend, taken, members_first(given.include), taken, limit)
        possible = found.sum(dtype=np.int32) == taken
    start = backend.subset(given.include | given.free)._replace(undecided=given.free)

    def attempt(key: Array, shift: Array, most: ArrayLike) -> tuple[Array, Statistics]:
        shift = jnp.minimum(shift, 1e30)
        thresholds = random_odds(key, backend.size, shift.dtype) * (shift / kernel.unit)
        # No Schur complement is under lambda_min, whatever rounding makes of its bounds.
        thresholds = jnp.where(thresholds < kernel.op.spectrum.lower, -1, thresholds)
        shifted = dataclasses.replace(backend, kernel=kernel.shifted(shift))
        counts = (jnp.where(possible, given.free.sum(dtype=np.int32), 0), np.int32(0) + most, limit)
        sweep = _one_by_one if backend.scalar else _in_blocks
        return natively(shifted, sweep, start, order, thresholds, counts)

    if k is None:
        mask, stats = attempt(key, kernel.unit, backend.size)
    else:
        mask, stats = _until_size(attempt, k - taken, kernel, given, key)
    return Draw(mask, stats.open, stats.total_products(), stats.fault, possible)


def _one_by_one(
    backend: Backend, subset: Any, order: Array, thresholds: Array, counts: tuple
) -> tuple[Array, Statistics]:
    """Decide the first `count` items of the order, or stop once over `most` are taken."""
    count, most, limit = counts
    kernel = backend.kernel

    def take_up(t: Array, subset: Subset) -> tuple[Array, Subset]:
        item = get(order, t)
        return item, subset._replace(undecided=put(subset.undecided, item, False))

    def hopeless(t: Array, _: Subset) -> Array:
        own = get(kernel.diagonal, get(order, t))
        return (t < count - 1) & (get(thresholds, t) * kernel.unit >= own)

    def drop(t: Array, subset: Subset) -> tuple[Array, Subset]:
        item, subset = take_up(t, subset)
        return t + 1, backend.include(subset, item, jnp.array(True), jnp.array(False))

    def decide(t: Array, stats: Statistics, subset: Subset, work: Work) -> tuple:
        t, subset = loop_while(hopeless, drop, t, subset)
        item, subset = take_up(t, subset)
        work, decision = schur_exceeds(
            backend, Query(subset, item, item), work, get(thresholds, t), limit
        )
        decision = decision._replace(answer=decision.answer & ~decision.open)
        subset = backend.include(subset, item, jnp.array(True), decision.answer)
        return t + 1, stats.add(decision), subset, work

    start = (ZERO, Statistics.empty(kernel.fault), subset, backend.workspace())
    _, stats, subset, _ = loop_while(partial(_goes_on, count, most), decide, *start)
    return subset.mask & ~subset.undecided, stats


def _in_blocks(
    backend: Backend, subset: Any, order: Array, thresholds: Array, counts: tuple
) -> tuple[Array, Statistics]:
    """The same with whole vectors, for a block at a time of the items that have any chance."""
    count, most, limit = counts
    kernel = backend.kernel
    n = backend.size
    places = jnp.arange(n, dtype=np.int32)
    place_of = places.at[order].set(places)
    turn = places[: max(block_length(backend, 1), 1)]
    hopeful = (places < count) & (thresholds * kernel.unit < kernel.diagonal[order])
    queue = jnp.nonzero(hopeful, size=n)[0].astype(np.int32)
    total = hopeful.sum(dtype=np.int32)

    def decide(t: Array, stats: Statistics, taken: Array) -> tuple[Array, Statistics, Array]:
        block = queue[jnp.minimum(t + turn, total - 1)]
        items = order[block]
        level = thresholds[block]
        later = place_of[None] > block[:, None]
        undecided = subset.undecided[None] & later
        earlier = place_of[None] < block[:, None]
        unsure = earlier & (hopeful[place_of] & (place_of >= block[0]))[None]
        least = (taken[None] | undecided)[None]
        sides = lambda s: (Interval(*(end[0] for end in s)), Interval(level, level, level))
        made, decision = settle_block(
            backend, least, least | unsure[None], items, t + turn < total, sides, limit, undecided
        )
        joins = made & decision.answer & ~(decision.open & (turn == 0))
        taken = taken.at[jnp.where(joins, items, n)].set(True, mode="drop")
        return t + made.sum(dtype=np.int32), stats.add(decision._replace(answer=joins.sum())), taken

    start = (ZERO, Statistics.empty(kernel.fault), subset.mask & ~subset.undecided)
    _, stats, taken = loop_while(partial(_goes_on, total, most), decide, *start)
    return taken, stats


def _goes_on(count: Array, most: Array, t: Array, stats: Statistics, *_: object) -> Array:
    return (t < count) & (stats.answers <= most) & (stats.fault == 0)


class _Search(NamedTuple):
    """The tuning of the shift."""

    tries: Array
    level: Array  # the logarithm of the shift
    gain: Array  # it grows while the sizes miss on one side, and shrinks when they change sides
    miss: Array
    starved: Array  # tries that fell short at the least shift that rounding allows
    mask: Array
    stats: Statistics


def _until_size(
    attempt: Callable[..., Any], k: Array, kernel: Kernel, given: Conditions, key: Array
) -> tuple[Array, Statistics]:
    """Try until k items are taken. If the rank is less, this ends with fewer."""
    own = jnp.where(given.free, kernel.diagonal, 0)
    real = lambda count: count.astype(own.dtype)
    count = jnp.sum(own > 0, dtype=np.int32)
    logit = lambda size: jnp.log((real(size) + 0.5) / (real(count - size) + 0.5))
    least = jnp.log(jnp.min(own, where=own > 0, initial=1) * epsilon(own))
    definite = kernel.op.spectrum.lower * kernel.unit / (8 * own.size)
    least = jnp.where(definite > 0, jnp.minimum(least, jnp.log(definite)), least)

    none = jnp.array(ZERO)

    def again(old: _Search) -> _Search:
        mask, stats = attempt(jax.random.fold_in(key, old.tries), jnp.exp(old.level), 2 * k + 2)
        miss = logit(stats.answers) - logit(jnp.minimum(k, count))
        gain = jnp.clip(old.gain * jnp.where(miss * old.miss >= 0, 1.5, 0.4), 0.25, 1e6)
        level = jnp.maximum(old.level + jnp.clip(gain * miss, -3, 3), least)
        starved = old.starved + ((old.level <= least) & (stats.answers < k)).astype(np.int32)
        stats = stats.add(Decision(none, old.stats.products, none, none))
        stats = stats._replace(millions=stats.millions + old.stats.millions)
        return _Search(old.tries + 1, level, gain, miss, starved, mask, stats)

    def unfinished(s: _Search) -> Array:
        patient = (s.starved < 4) & (s.tries < 1000 + 200 * jnp.sqrt(real(k)).astype(np.int32))
        return (s.stats.answers != k) & (k > 0) & patient & (s.stats.fault == 0)

    # Independent items of the mean size would give k at this shift.
    level = jnp.log(own.sum() / real(count)) - logit(jnp.minimum(k, count))
    level = jnp.where(k > count, least, level)
    one = jnp.ones_like(level)
    start = _Search(
        none, level, one / 1.5, 0 * one, none, given.include, Statistics.empty(kernel.fault)
    )
    end = lax.while_loop(unfinished, again, start)
    return end.mask, end.stats
