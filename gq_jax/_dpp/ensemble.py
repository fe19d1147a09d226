"""Many chains side by side: setting them out, advancing them, and gathering their results."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from .._core.batching import each_chain
from .._core.buffers import ZERO
from .._core.control import only_if
from .._core.mesh import shard_batch
from .._core.programs import jit
from .._core.status import Status, first_fault
from .._schur.arguments import decision_limit
from .._schur.backend import Backend
from .._schur.choose import run_on
from .._schur.compare import Statistics
from . import down_up
from .exact import status_of
from .moves import members_first
from .reporting import refuse_near_rank
from .results import Checkpoint, Draw, Sample, replay_fields
from .run import Record, Schedule, sample_one
from .start import independent_set

start_key = jit(lambda key: jax.random.fold_in(key, 2**32 - 1))  # no chain has this number


@partial(jit, static_argnums=1)
def _chain_keys(key: Array, count: int) -> Array:
    """For each chain, a key for its steps and one for its start."""
    return jax.vmap(lambda c: jax.random.split(jax.random.fold_in(key, c)))(jnp.arange(count))


@partial(jit, static_argnums=(5, 6, 7, 8, 9, 10))
def set_out(
    backend: Backend,
    key: Array,
    items: Any,
    start: Checkpoint | None,
    exact: Draw | None,
    k: int | None,
    count: int,
    draws: int,
    keep: bool,
    mesh: Mesh | None,
    walks: bool,
) -> tuple[Array, Record, Array]:
    """Each chain's key, its record before the first step, and whether all begin at exact draws."""
    n = backend.size
    keys = _chain_keys(key, count)

    def own_start(_: object | None = None) -> Array:
        if k and not walks:
            return shard_batch(mesh, partial(_first_sets, k), (backend, items), keys[:, 1])
        return jnp.zeros((count, n), bool)

    mixed = jnp.array(False) if exact is None else ~status_of(exact, k).astype(bool).any()
    if start is not None:
        masks = jnp.broadcast_to(start.mask, (count, n))
    else:
        masks = own_start() if exact is None else only_if(~mixed, own_start, exact.mask)
    order = None if k is None else _orders(start, masks, k, walks)
    short = False if k is None or (walks and start is None) else masks.sum(axis=1) != k
    fault = jnp.broadcast_to(backend.kernel.fault, count)
    stats = jax.vmap(Statistics.empty)(first_fault(fault, short, Status.NOT_POSITIVE_DEFINITE))
    stats = stats if exact is None else stats._replace(open=exact.open)
    samples = jnp.zeros((count, draws + 1, n), bool) if keep else None
    sizes = jnp.zeros((count, draws + 1), np.int32)
    return keys[:, 0], Record(stats, masks, order, sizes, samples), mixed


def _orders(start: Checkpoint | None, masks: Array, k: int, walks: bool) -> Array:
    """Each chain's members, and for swaps the other items after them."""
    length = k if walks else masks.shape[1]
    if start is not None and start._order is not None and start._walks == walks:
        return jnp.broadcast_to(start._order[..., :length], (len(masks), length))
    members = lambda mask: jnp.nonzero(mask, size=k, fill_value=-1)[0].astype(np.int32)
    return jax.vmap(members if walks else members_first)(masks)


def _first_sets(k: int, shared: tuple[Backend, Array], keys: Array) -> Array:
    backend, items = shared

    def one(key: Array) -> Array:
        places = jnp.arange(backend.size, dtype=np.int32)
        lots = jax.random.bits(key, (backend.size, 2), np.uint32)
        order = jax.lax.sort((places >= items, *lots.T, places), num_keys=3)[-1]
        counts = (np.int32(k), order, items, decision_limit(backend, None))
        return run_on(backend, independent_set, *counts)

    return each_chain(one, keys)


@partial(jit, static_argnums=(4, 5, 6))
def advance(
    backend: Backend,
    keys: Array,
    record: Record,
    schedule: Schedule,
    k: int | None,
    rule: str,
    mesh: Mesh | None,
) -> Record:
    """Each chain's record after the steps of the schedule."""
    return shard_batch(mesh, partial(_run_chains, k, rule), (backend, schedule), (keys, record))


def _run_chains(
    k: int | None, rule: str, shared: tuple[Backend, Schedule], chains: tuple[Array, Record]
) -> Record:
    backend, schedule = shared
    keys, record = chains
    run = partial(sample_one, k, rule)
    alone = len(keys) == 1
    one = lambda key, record: run_on(backend, run, key, record, schedule, alone=alone)
    return each_chain(one, keys, record)


def walk_start(
    backend: Backend,
    key: Array,
    record: Record,
    is_empty: bool,
    k: int,
    n: int,
    limit: Array,
    mesh: Mesh | None,
) -> tuple[Record, Array]:
    """The record with its sets filled by the walk's own steps, and a bound on their entropies."""
    if is_empty:
        keys = _chain_keys(start_key(key), len(record.mask))[:, 0]
        schedule = Schedule(ZERO, np.int32(k), ZERO, np.int32(k), limit, np.int32(n))
        filled = advance(backend, keys, record, schedule, k, "down_up", mesh)
        refuse_near_rank(filled, k)
        record = filled._replace(stats=record.stats._replace(fault=filled.stats.fault))
    return record, _entropies(backend, record.order, limit, mesh)


@partial(jit, static_argnums=3)
def _entropies(backend: Backend, members: Array, limit: Array, mesh: Mesh | None) -> Array:
    def of_chains(shared: tuple[Backend, Array], members: Array) -> Array:
        backend, limit = shared
        return each_chain(lambda some: run_on(backend, down_up.entropy_at, some, limit), members)

    return shard_batch(mesh, of_chains, (backend, limit), members)


@partial(jit, static_argnums=(4, 5, 6))
def as_sample(
    record: Record, first: Any, steps: Any, law: Any, k: int, draws: int, batch: tuple[int, ...]
) -> Sample:
    """`law` says whether the starts were exact draws, and for a walk bounds their entropies."""
    mixed, entropy = law
    sizes = record.sizes[:, :draws]
    if entropy is None:
        distance = jnp.where(mixed | (k == 0), 0.0, 1.0)
    else:
        distance = down_up.total_variation(entropy, k, steps)
    distance = jnp.where(record.stats.fault == 0, distance, 1).astype(float).reshape(batch)
    record = record if batch else jax.tree.map(lambda a: a[0], record)
    samples = None if record.samples is None else record.samples[..., :draws, :]
    state = Checkpoint(record.mask, first + steps, record.order, entropy is not None)
    fields = replay_fields(record.mask, record.stats, steps)
    return Sample(*fields, sizes, samples, state, distance)
