"""The move of the k-DPP chain: the paper's Algorithm 6.

pick v in Y, u outside it and a uniform p, and let s be the Schur complement given Y - v
replace v by u if s(u) > p s(v)
"""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .._schur.backend import Backend, Query
from .._schur.compare import Decision, Side, outweighs
from .moves import STAY, ChainState


def swap(
    backend: Backend,
    current: ChainState,
    leaving: Array,
    entering: Array,
    odds: Array,
    limit: Array | None,
) -> tuple[ChainState, Decision]:
    """Replace one member. A pair that is not a member and a non-member changes nothing.

    With no `limit` it takes no loop: it changes nothing unless step zero settles it, and leaves a
    block's inverse as worn as it is.
    """
    real = (leaving != STAY) & (entering != STAY) & jnp.isfinite(odds)
    leaving = jnp.maximum(leaving, 0)
    entering = jnp.maximum(entering, 0)
    could_leave = backend.peek(current.mask, leaving)
    was_in = backend.peek(current.mask, entering)
    real = real & could_leave & ~was_in
    subset = current.subset
    first, second = current.work
    gain = Side(Query(subset, entering, leaving), first, lambda s: jnp.where(real, s, 0))
    loss = Side(Query(subset, leaving, leaving), second, lambda s: jnp.where(real, odds * s, 0))
    *work, decision = outweighs(backend, gain, loss, limit)
    if limit is None:
        decision = decision._replace(answer=decision.answer & ~decision.open)
    waiting: Any = backend if backend.syncs_with_host else None
    include = backend.include if waiting is None else waiting.changed
    subset = include(subset, leaving, could_leave, could_leave & ~decision.answer)
    subset = include(subset, entering, was_in, was_in | decision.answer)
    if waiting is not None and limit is not None:
        subset = waiting.refreshed(subset)
    decision = decision._replace(fault=jnp.where(real, decision.fault, 0))
    return current._replace(subset=subset, work=tuple(work)), decision
