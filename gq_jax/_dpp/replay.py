"""A chain on moves that the caller gives."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .. import _inputs as inputs
from .._core.buffers import ZERO
from .._core.devices import on_their_device
from .._core.host import is_traced
from .._core.programs import jit
from .._core.status import Status, first_fault, report
from .._schur.arguments import as_uniforms, decision_limit
from .._schur.backend import Backend
from .._schur.choose import choose_backend, run_on
from .._schur.compare import Statistics
from .._schur.native import natively
from .arguments import backend_and_size, checked_mask
from .moves import ChainState, odds_of, state_at
from .results import Replay, replay_fields
from .run import make_moves


@on_their_device
def replay(
    L: Any,
    init: Any,
    proposals: Any,
    uniforms: ArrayLike,
    *,
    rule: str = "metropolis",
    max_steps: int | None = None,
) -> Replay:
    """Run a chain on given moves, so that it can be checked against any other implementation.

    For many chains use `jax.vmap`.

    Args:
        L: a positive semidefinite kernel: an operator, or anything that `as_operator` takes.
        init: the starting set, as a mask or as indices.
        proposals: shape (T,) for items to flip, or (T, 2) for swaps as (out, in). A swap whose
            first item is not then a member, or whose second one is, changes nothing.
        uniforms: shape (T,). Under Metropolis a move is accepted when its uniform is below the
            ratio r of the determinants, and under Gibbs when it is below `r / (1 + r)`.
        rule, max_steps: as for `sample`.

    Returns:
        The last `mask` and `indices`, `acceptance`, `products_per_step`, `open_decisions` and
        `status`.

    Raises:
        ValueError: if the moves do not fit the kernel, or that proves not to be semidefinite.

    Source:
        Li, Sra and Jegelka (2016), Algorithms 3 and 6.

    Example:
        ```python
        A = np.array([[2.0, 1.0], [1.0, 2.0]])
        assert gq.dpp.replay(A, [], [0, 1], [0.5, 0.5]).mask.all()
        ```
    """
    proposals = inputs.as_array(proposals, "proposals")
    if proposals.ndim == 0 or proposals.shape[1:] not in ((), (2,)):
        raise ValueError(f"proposals must have shape (T,) or (T, 2), but has {proposals.shape}.")
    backend, _ = backend_and_size(L, None, rule)
    mask = checked_mask(init, backend.size, None)
    moves = inputs.as_indices(proposals, backend.size, "proposals")
    uniforms = as_uniforms(backend, uniforms, len(moves))
    if mask.ndim != 1 or uniforms.ndim != 1:
        raise ValueError("replay follows one chain. For many, use jax.vmap.")
    if moves.ndim == 2 and not is_traced(mask):
        backend = choose_backend(backend.kernel, int(np.sum(np.asarray(mask))))
    result = _replay(backend, mask, moves, uniforms, decision_limit(backend, max_steps), rule)
    report(result.status)
    return result


@partial(jit, static_argnums=5)
def _replay(
    backend: Backend, mask: Array, moves: Array, uniforms: Array, limit: Array, rule: str
) -> Replay:
    stats, mask = run_on(backend, replay_one, mask, moves, odds_of(uniforms, rule), limit)
    bad = jnp.any(moves < 0) | ~jnp.all((uniforms >= 0) & (uniforms <= 1))
    stats = stats._replace(fault=first_fault(stats.fault, bad, Status.NONFINITE))
    return Replay(*replay_fields(mask, stats, len(moves)))


def replay_one(
    backend: Backend, mask: Array, moves: Array, odds: Array, max_steps: Array
) -> tuple[Statistics, Array]:
    """Follow given moves."""

    def loop(
        backend: Backend, current: ChainState, moves: Array, odds: Array, max_steps: Array
    ) -> tuple[Statistics, Array]:
        progress = (current, Statistics.empty(backend.kernel.fault))
        if len(odds):
            last = jnp.asarray(len(odds), np.int32)
            progress = make_moves(
                backend, progress, moves, odds, jnp.asarray(ZERO), last, max_steps
            )
        return progress[1], progress[0].mask

    return natively(backend, loop, state_at(backend, mask, moves.ndim == 2), moves, odds, max_steps)
