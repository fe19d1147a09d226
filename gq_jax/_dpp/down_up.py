"""The down-up walk, which samples a k-DPP in about `25 k` steps, however many items there are.

drop a member of Y at random
add an item with a chance in proportion to its Schur complement s, given the rest

The item is found by rejection. It is proposed in proportion to a weight w of at least its diagonal
entry, and is taken if `s > p w` for a uniform p, which is the paper's comparison. Each step shrinks
the relative entropy to the k-DPP by `1 - 1/k` (Cryan, Guo and Mousa 2019; Anari, Liu, Oveis Gharan
and Vinzant 2019), so Pinsker's inequality bounds the total variation.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt32

from .._certify.rounding import rounded_up, tree_sums
from .._core import limits
from .._core.buffers import ZERO, get, put
from .._core.control import loop_while
from .._core.scaling import epsilon
from .._core.status import Status, first_fault
from .._schur.backend import Backend, Kernel, Query, Subset, Work
from .._schur.compare import Decision, narrow, schur_exceeds, schur_interval
from .._schur.native import natively
from .moves import ChainState, fine_uniforms

DISTANCE = 1e-3  # the total variation that the default length reaches
_BITS = 31  # of a lot. They are drawn as they are, since `randint` is biased on so wide a range.
_BATCH = 16  # proposals that are drawn, and screened, together


class Table(NamedTuple):
    """Whole-number weights, so that an item is proposed with exactly its weight's share."""

    ends: UInt32[Array, " n"]  # their running sums
    weights: UInt32[Array, " n"]
    worth: Float[Array, ""]  # a weight of one, in the kernel's own units


def table_of(kernel: Kernel) -> Table:
    """Weights that are at least the diagonal, and sum to a little under the number of lots."""
    diagonal = kernel.diagonal
    entry_error = kernel.op.matrix.entry_error
    margin = 1 + 8 * epsilon(diagonal) + (0 if entry_error is None else entry_error)
    total = jnp.maximum(rounded_up(margin * tree_sums(diagonal)[0]), epsilon(diagonal))
    worth = total / float(2**_BITS - len(diagonal))  # each weight is rounded up by less than one
    weights = jnp.ceil(diagonal * margin / worth).astype(np.uint32)
    return Table(jnp.cumsum(weights, dtype=np.uint32), weights, worth / kernel.unit)


def patience(k: int) -> tuple[int, int]:
    """The batches of proposals that a step may take on average, and the most that can be saved."""
    least, most = limits.DOWN_UP_PROPOSALS
    each = min(max(64 * most // k, least), most) // _BATCH
    return each, 64 * each


def default_num_steps(kernel: Kernel, k: int) -> int:
    """Enough steps for `DISTANCE` from any start whose Schur complements do not underflow."""
    entropy = k * (math.log(kernel.op.size / k) + 4 - math.log(jnp.finfo(kernel.op.dtype).tiny))
    return math.ceil(k * math.log(entropy / (2 * DISTANCE**2)))


def _proposals(table: Table, key: Array) -> tuple[Int[Array, " batch"], Float[Array, " batch"]]:
    """Some items, and what the Schur complement of each must exceed: infinity for a blank lot."""
    for_items, for_levels = jax.random.split(key)
    lots = jax.random.bits(for_items, (_BATCH,), np.uint32) >> np.uint32(32 - _BITS)
    items = jnp.searchsorted(table.ends, lots, side="right").astype(np.int32)
    is_blank = items == len(table.ends)
    items = jnp.where(is_blank, 0, items)
    dtype = table.worth.dtype
    weights = table.weights[items].astype(dtype) * table.worth
    return items, jnp.where(is_blank, jnp.inf, fine_uniforms(for_levels, _BATCH, dtype) * weights)


class _Search(NamedTuple):
    """The search for the item to add. Its decision counts all the proposals that were judged."""

    item: Int[Array, ""]
    work: Work
    decision: Decision

    def goes_on(self) -> Bool[Array, ""]:
        return ~self.decision.answer & (self.decision.fault == 0)


def _first_taken(
    backend: Backend, current: ChainState, leaving: Array, drawn: Any, search: _Search, limit: Array
) -> _Search:
    """Judge a batch of proposals in turn, until one is taken. `leaving` is -1 if nobody leaves."""
    items, levels = drawn
    assert current.order is not None
    is_member = (items[:, None] == current.order[None]).any(axis=1)
    alive = (~is_member | (items == leaving)) & (levels < jnp.inf)

    def judge(item: Array, level: Array, work: Work, limit: Any) -> tuple[Work, Decision]:
        query = Query(current.subset, item, jnp.where(leaving < 0, item, leaving))
        return schur_exceeds(backend, query, work, level, limit)

    glance = None
    if backend.guesses:  # step zero of the whole batch is two matrix products
        glance = jax.vmap(lambda item, level: judge(item, level, search.work, 0)[1])(items, levels)
        alive &= glance.answer | glance.open | (glance.fault != 0)

    def judge_next(alive: Array, search: _Search) -> tuple[Array, _Search]:
        turn = jnp.argmax(alive).astype(np.int32)
        item = get(items, turn)
        in_full = lambda: judge(item, get(levels, turn), search.work, limit)
        if glance is None:
            work, new = in_full()
        else:
            seen = jax.tree.map(lambda field: get(field, turn), glance)
            work, new = lax.cond(seen.open, in_full, lambda: (search.work, seen))
        old = search.decision
        total = new._replace(products=old.products + new.products, open=old.open | new.open)
        return alive & (jnp.arange(_BATCH, dtype=np.int32) != turn), _Search(item, work, total)

    any_left = lambda alive, search: alive.any() & search.goes_on()
    return loop_while(any_left, judge_next, alive, search)[1]


def step(
    backend: Backend, table: Table, current: ChainState, key: Array, limit: Array
) -> tuple[ChainState, Decision]:
    """One step, or only its second half while the set has fewer than k members.

    The state's `order` holds the members, and then -1. A step whose proposals use up the chain's
    `credit` changes nothing, and has the fault `MAX_STEPS`.
    """
    members = current.order
    assert members is not None
    k = len(members)
    is_full = current.size == k
    for_place, for_proposals = jax.random.split(key)
    place = jnp.where(is_full, jax.random.randint(for_place, (), 0, k, np.int32), current.size)
    leaving = jnp.where(is_full, backend.peek(members, place), -1)
    each, most = patience(k)
    credit = jnp.minimum(current.credit + each, most)

    def try_batch(batches: Array, search: _Search) -> tuple[Array, _Search]:
        drawn = _proposals(table, jax.random.fold_in(for_proposals, batches))
        return batches + 1, _first_taken(backend, current, leaving, drawn, search, limit)

    no = jnp.array(False)
    zero = jnp.array(ZERO)
    search = _Search(zero, current.work[0], Decision(no, zero, no, zero))
    goes_on = lambda batches, search: search.goes_on() & (batches < credit)
    batches, (item, work, decision) = loop_while(goes_on, try_batch, zero, search)

    changes = decision.answer & (item != leaving)
    subset = _replaced(backend, current.subset, members, leaving, item, changes)
    current = ChainState(
        subset=subset,
        work=(work,),
        size=current.size + (changes & ~is_full).astype(np.int32),
        order=put(members, place, jnp.where(changes, item, leaving)),
        credit=credit - batches,
    )
    fault = first_fault(decision.fault, ~decision.answer, Status.MAX_STEPS)
    return current, decision._replace(answer=changes, fault=fault)


def _replaced(
    backend: Backend, subset: Subset, members: Array, old: Array, new: Array, changes: Array
) -> Subset:
    """It does not read the mask, which would make XLA copy it."""
    leaves = changes & (old >= 0)
    old = jnp.maximum(old, 0)
    was = jnp.any(members == old)
    subset = backend.include(subset, old, was, was & ~leaves)
    was = jnp.any(members == new)
    return backend.include(subset, new, was, was | changes)


def entropy_at(backend: Backend, members: Int[Array, " k"], limit: Array) -> Float[Array, ""]:
    """A bound on the relative entropy of a walk that starts here: minus the log of its chance.

    The sum of the determinants of all sets of k is at most `trace^k / k!`. This set's own is the
    product of its members' Schur complements, each given those before it.
    """
    k = len(members)

    def loop(backend: Backend, subset: Subset, members: Array, limit: Array) -> Array:
        def take(turn: Array, carry: tuple[Array, Subset, Work]) -> tuple[Array, Subset, Work]:
            total, subset, work = carry
            item = jnp.maximum(get(members, turn), 0)
            query = Query(subset, item, item)
            of = lambda bracket: schur_interval(backend, item, bracket)
            is_loose = lambda bracket: ~(of(bracket).lower > of(bracket).upper / 8)
            work, bracket = narrow(backend, query, backend.begin(query, work), is_loose, limit)
            no = jnp.array(False)
            total += jnp.log(of(bracket).lower * backend.kernel.unit)
            return total, backend.include(subset, item, no, ~no), work

        start = (jnp.zeros_like(backend.kernel.unit), subset, backend.workspace())
        return lax.fori_loop(ZERO, np.int32(k), take, start)[0]

    empty = backend.subset(jnp.zeros(backend.size, bool))
    volume = natively(backend, loop, empty, members, limit)
    all_sets = k * jnp.log(backend.kernel.diagonal.sum()) - math.lgamma(k + 1)
    rounding = 0.01 * (k + jnp.abs(all_sets) + jnp.abs(volume))  # far more than there can be
    return jnp.where(members.min() < 0, jnp.inf, all_sets - volume + rounding)


def total_variation(entropy: Array, k: int, steps: Any) -> Array:
    """A bound on the distance from the k-DPP, so many steps after a start of this entropy."""
    decay = jnp.exp(-jnp.asarray(steps).astype(entropy.dtype) / (2 * k))
    return jnp.fmin(jnp.sqrt(entropy / 2) * jnp.maximum(decay, epsilon(entropy) ** 2), 1)
