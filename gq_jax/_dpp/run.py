"""Whole chains, each one compiled program whose memory does not grow with its length."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from .._core.buffers import get_row, put
from .._core.control import loop_while
from .._schur.backend import Backend
from .._schur.compare import Decision, Statistics
from .._schur.lookahead import block_length
from .._schur.native import natively
from . import down_up
from .flip import flip, flip_block
from .moves import STAY, ChainState, odds_of, propose, state_at
from .swap import swap

BLOCK = 256  # steps whose random numbers are drawn together

Progress = tuple[ChainState, Statistics]


class Schedule(NamedTuple):
    """A stretch of steps. Draw d is the set after step `origin + (d + 1) * thin`."""

    start: Any  # all are int32 scalars
    stop: Any
    origin: Any
    thin: Any
    limit: Any
    items: Any  # how many the kernel has, without its padding


class Record(NamedTuple):
    """What one chain has done so far. The last draw is a spare, for steps that are not kept."""

    stats: Statistics
    mask: Bool[Array, " n"]
    order: Int[Array, " n"] | None  # for the down-up walk, only the k members
    sizes: Int[Array, " draws+1"]
    samples: Bool[Array, "draws+1 n"] | None


def make_moves(
    backend: Backend,
    progress: Progress,
    moves: Array,
    odds: Array,
    first: Array,
    last: Array,
    limit: Array,
) -> Progress:
    """Make moves `first` to `last - 1`, in order."""
    length = block_length(backend, 1) if moves.ndim == 1 else 0

    def block(t: Array, progress: Progress) -> tuple[Array, Progress]:
        current, stats = progress
        ahead = jnp.minimum(t + jnp.arange(length, dtype=np.int32), len(odds) - 1)
        proposals = (moves[ahead], odds[ahead], last - t)
        current, decision, made = flip_block(backend, current, *proposals, limit)
        return t + made, (current, stats.add(decision))

    def one(t: Array, progress: Progress) -> Progress:
        pick = lambda array: get_row(array, t)
        current, decision = move(backend, progress[0], pick(moves), pick(odds), limit)
        return current, progress[1].add(decision)

    def without_products(t: Array, progress: Progress, _: Array) -> tuple[Array, Progress, Array]:
        current, stats = progress
        current, decision = move(backend, current, get_row(moves, t), get_row(odds, t), None)
        stats = jax.tree.map(partial(jnp.where, decision.open), stats, stats.add(decision))
        halted = decision.open | current.subset.notes.is_worn()
        return jnp.where(decision.open, t, t + 1), (current, stats), halted

    def up_to_a_product(t: Array, progress: Progress) -> tuple[Array, Progress]:
        """The swaps that need no loop of their own, and then one that does."""
        going = lambda t, _, halted: (t < last) & ~halted
        t, progress, _ = loop_while(going, without_products, t, progress, jnp.array(False))
        return t + 1, lax.fori_loop(t, jnp.minimum(t + 1, last), one, progress)

    if moves.ndim == 2 and backend.defers_loops:
        return loop_while(lambda t, _: t < last, up_to_a_product, first, progress)[1]
    if length:
        return loop_while(lambda t, _: t < last, block, first, progress)[1]
    return lax.fori_loop(first, last, one, progress)


def sample_one(
    k: int | None, rule: str, backend: Backend, key: Array, record: Record, schedule: Schedule
) -> Record:
    """Run a stretch of random moves, and write the draws that fall in it."""

    walks = rule == "down_up"

    def loop(
        backend: Backend, current: ChainState, key: Array, record: Record, given: tuple
    ) -> Record:
        schedule, table = given
        spare = record.sizes.shape[0] - 1

        def block(index: Array, carry: tuple) -> tuple:
            if walks:
                advance = partial(_walk, backend, table, key, schedule.limit)
            else:
                advance = _block_of_moves(backend, key, index, schedule, k, rule)
            end = jnp.minimum(schedule.stop, (index + 1) * BLOCK)

            def to_next_draw(
                t: Array, progress: Progress, sizes: Array, samples: Array | None
            ) -> tuple:
                draw = jnp.maximum(t - schedule.origin, 0) // schedule.thin
                until = jnp.minimum(end, schedule.origin + (draw + 1) * schedule.thin)
                progress = advance(progress, t, until)
                # A draw is written again and again until its last step has been made.
                write = lambda table, row: lax.dynamic_update_index_in_dim(
                    table, row, jnp.minimum(draw, spare), 0
                )
                samples = None if samples is None else write(samples, progress[0].mask)
                return until, progress, write(sizes, progress[0].size), samples

            return loop_while(lambda t, *_: t < end, to_next_draw, *carry)

        carry = (schedule.start, (current, record.stats), record.sizes, record.samples)
        carry = lax.fori_loop(schedule.start // BLOCK, -(-schedule.stop // BLOCK), block, carry)
        _, (current, stats), sizes, samples = carry
        return Record(stats, current.mask, current.order, sizes, samples)

    current = state_at(backend, record.mask, k is not None and not walks, record.order)
    if k and walks:
        current = current._replace(credit=jnp.asarray(down_up.patience(k)[1], np.int32))
    table = down_up.table_of(backend.kernel) if walks else None
    return natively(backend, loop, current, key, record, (schedule, table))


def _block_of_moves(
    backend: Backend, key: Array, index: Array, schedule: Schedule, k: int | None, rule: str
) -> Callable[[Progress, Array, Array], Progress]:
    """A function that makes some steps of this block, whose random numbers are drawn at once."""
    dtype = backend.kernel.op.dtype
    moves, uniforms = propose(jax.random.fold_in(key, index), BLOCK, schedule.items, k, dtype)
    odds = odds_of(uniforms, rule)
    base = index * BLOCK
    return lambda progress, first, last: make_moves(
        backend, progress, moves, odds, first - base, last - base, schedule.limit
    )


def _walk(
    backend: Backend,
    table: down_up.Table,
    key: Array,
    limit: Array,
    progress: Progress,
    first: Array,
    last: Array,
) -> Progress:
    """Steps `first` to `last - 1` of the down-up walk. A fault ends it."""

    def one(t: Array, current: ChainState, stats: Statistics) -> tuple:
        current, decision = down_up.step(backend, table, current, jax.random.fold_in(key, t), limit)
        return t + 1, current, stats.add(decision)

    goes_on = lambda t, _, stats: (t < last) & (stats.fault == 0)
    return loop_while(goes_on, one, first, *progress)[1:]


def move(
    backend: Backend, current: ChainState, proposal: Array, odds: Array, limit: Any
) -> tuple[ChainState, Decision]:
    """Make one move: an item to flip, a pair of items, or a pair of places in the order."""
    if proposal.ndim == 0:
        return flip(backend, current, proposal, odds, limit)
    order = current.order
    if order is None:
        return swap(backend, current, proposal[0], proposal[1], odds, limit)
    a = jnp.maximum(proposal[0], 0)
    b = jnp.maximum(proposal[1], 0)
    leaving = backend.peek(order, a)
    entering = backend.peek(order, b)
    proposed = jnp.where(proposal[0] == STAY, STAY, leaving)
    current, decision = swap(backend, current, proposed, entering, odds, limit)
    order = put(order, a, jnp.where(decision.answer, entering, leaving))
    order = put(order, b, jnp.where(decision.answer, leaving, entering))
    return current._replace(order=order), decision
