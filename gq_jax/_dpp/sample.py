"""Sampling by a chain: the arguments, the defaults and the report."""

import dataclasses
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from .. import _inputs as inputs
from .._core import limits
from .._core.buffers import ZERO
from .._core.devices import on_their_device
from .._core.host import is_traced
from .._core.memory import require_memory
from .._core.mesh import varying_axes
from .._core.padding import cropped, padded
from .._core.progress import stretches
from .._core.status import report
from .._gql.arguments import batch_mesh
from .._schur.arguments import decision_limit, rank_error
from .._schur.choose import choose_backend, padded_kernel
from . import down_up
from .arguments import RULES, backend_and_size, checked_mask, one_key
from .ensemble import advance, as_sample, set_out, start_key, walk_start
from .exact import exact_start, start_method, status_of, warn_if_in_doubt
from .reporting import refuse_near_rank, warn_if_open, warn_if_stuck, warn_if_unproved
from .results import Checkpoint, Draw, Sample
from .run import BLOCK, Schedule
from .start import default_num_steps

_TRACE = 256  # draws of the set's size, when no thinning is asked for, and a short run
_LAST_STEP = 2**30 - BLOCK
_RULES = (*RULES, "down_up")


@on_their_device
def sample(
    key: Array,
    L: Any,
    k: int | None = None,
    num_steps: int | None = None,
    num_chains: int | None = None,
    init: Any = None,
    rule: str | None = None,
    *,
    burn_in: int = 0,
    thin: int | None = None,
    progress: bool = False,
    max_steps: int | None = None,
    mesh: Mesh | None = None,
) -> Sample:
    """Draw a set Y with probability proportional to `det(L_Y)`, by a Markov chain.

    With no `init` and no `num_steps` the chain starts from an exact draw, wherever that is
    affordable, and so has the exact law at every step. Where it is not, a k-DPP takes the down-up
    walk to within 1e-3 of the law. Any other chain has that law only in the limit of many steps.
    Every move is the one that exact arithmetic would make.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        L: a positive semidefinite kernel: an operator, or anything that `as_operator` takes.
        k: the size of the set for a k-DPP, which moves by swaps. None adds and removes items.
        num_steps: all the steps, burn-in included. The default is about `3 n (log n + 2)` after
            the burn-in, or 256 from an exact draw if there is no `burn_in` and no `thin`. For
            the down-up walk it is about `25 k`.
        num_chains: run this many chains, along a leading axis of the result.
        init: a mask or indices, for all chains or for each, or the `state` of an earlier result.
            Short of an exact draw, the default is the empty set, or k independent random items.
        rule: "metropolis", "gibbs", or with k, "down_up", which makes its own start. The default
            is "metropolis", except as said above, and for going on from a down-up walk.
        burn_in: steps before the first draw.
        thin: keep the set every `thin` steps, in `samples`.
        progress: show a progress bar. It needs tqdm, and cannot be used under `jit`.
        max_steps: the most products for one form.
        mesh: devices to split the chains over. The chains are the same as on one device.

    Returns:
        The last `mask` and `indices`, `samples` and `sizes` along the way, `acceptance`,
        `products_per_step`, `open_decisions`, `total_variation`, `status`, and a `state` to go
        on from.

    Raises:
        ValueError: if k is above the kernel's rank, or for the down-up walk too near it, or if the
            kernel proves not to be semidefinite.

    Source:
        Li, Sra and Jegelka (2016), Algorithms 3 and 6.
        The down-up walk is that of Anari, Liu, Oveis Gharan and Vinzant (2019).

    Example:
        ```python
        A = np.array([[2.0, 1.0], [1.0, 2.0]])
        run = gq.dpp.sample(jax.random.key(0), A, num_steps=100)
        assert run.mask.shape == (2,) and run.acceptance > 0
        ```
    """
    key = one_key(key, "chains pass num_chains")
    backend, k = backend_and_size(L, k, "metropolis" if rule is None else rule, _RULES)
    mesh = batch_mesh(backend.kernel.op, mesh)
    begun = getattr(init, "mask", init) if is_traced(init) else None
    if is_traced(key, backend, begun) and varying_axes(key, backend, begun):
        raise ValueError("Inside jax.shard_map a chain needs check_vma=False. Or pass mesh here.")
    n = backend.size
    limit = decision_limit(backend, max_steps)
    burn_in = inputs.as_count(burn_in, "burn_in", most=_LAST_STEP)
    by_default = init is None and num_steps is None
    start = _given_start(init, n, k)
    batch = _chain_axis(start, num_chains)
    count = batch[0] if batch else 1
    wants_exact = by_default and rule != "down_up"
    method = start_method(key, backend.kernel, k, count) if wants_exact else None
    rule = _rule_for(rule, k, start, by_default and method is None)
    walks = rule == "down_up"
    length = default_num_steps(n, k)
    length = down_up.default_num_steps(backend.kernel, k) if k and walks else length
    is_full_length = num_steps is None
    num_steps = burn_in + length if num_steps is None else num_steps
    num_steps = inputs.as_count(
        num_steps, "num_steps (with burn-in)", least=burn_in, most=_LAST_STEP
    )
    thin = None if thin is None else inputs.as_count(thin, "thin", least=1, most=_LAST_STEP)
    if count * n * (1 if thin is None else (num_steps - burn_in) // thin + 1) > limits.RESULT_BYTES:
        raise ValueError(
            f"The samples would take more than the limit of {limits.RESULT_BYTES // 2**30} GiB of "
            "memory. Raise thin, or run fewer chains or steps and continue from the result's state."
        )
    require_memory(count * (n + 64), f"{count:,} chains", "Run fewer at a time, with new keys.")
    if start is not None and not is_traced(start.step) and int(start.step) + num_steps > _LAST_STEP:
        raise ValueError(
            "A chain's steps are limited to 2**30. Go on from its mask with a new key."
        )
    exact = exact_start(method, start_key(key), backend.kernel, k, count, mesh) if method else None
    if exact is not None and not is_traced(exact) and np.any(status_of(exact, k)):
        exact = None  # the chain's own start reaches further into rounding, and names any fault
    short = exact is not None and not burn_in and thin is None
    num_steps = _TRACE if short else num_steps
    spacing = thin or max(1, -(-(num_steps - burn_in) // _TRACE))
    draws = (num_steps - burn_in) // spacing
    kernel = padded_kernel(backend.kernel, key, start, limit)
    begin_at = (start, exact)
    if kernel is not backend.kernel:
        backend = choose_backend(kernel, k)
        begin_at = _padded_starts(start, exact, kernel.op.size)
    shapes = (k, count, draws if thin else _TRACE, bool(thin), mesh, walks)
    keys, record, mixed = set_out(backend, key, np.int32(n), *begin_at, *shapes)
    entropy = None
    if k and walks:
        record, entropy = walk_start(backend, key, record, start is None, k, n, limit, mesh)
    elif k is not None and not is_traced(record.mask) and np.asarray(record.stats.fault).any():
        raise rank_error(k, int(np.asarray(record.mask).sum(axis=-1).max()))

    first = np.int32(0) if start is None else start.step
    begun = record.mask
    first = first if is_traced(first) else np.int32(first)
    # Under jit it is not known here whether the exact draw failed, so that the run must be long.
    extra = jnp.where(mixed, ZERO, np.int32(length)) if short and is_traced(mixed) else ZERO
    for begin, end in stretches(num_steps, progress, BLOCK, "step", record):
        at, stop, origin = (first + np.int32(t) for t in (begin, end, burn_in))
        schedule = Schedule(at, stop + extra, origin + extra, np.int32(spacing), limit, np.int32(n))
        record = advance(backend, keys, record, schedule, k, rule, mesh)
        if progress:
            jax.block_until_ready(record)
    if k and walks:
        refuse_near_rank(record, k)
    law = (mixed, entropy)
    result = as_sample(record, first, np.int32(num_steps) + extra, law, k, draws, batch)
    report(result.status)
    if backend.size > n:
        mask, samples = (cropped(a, n) for a in (result.mask, result.samples))
        order = result.state._order if walks else cropped(result.state._order, n)
        state = dataclasses.replace(result.state, mask=mask, _order=order)
        result = dataclasses.replace(result, mask=mask, samples=samples, state=state)
    if not is_traced(result):
        warn_if_open(record.stats.open, num_steps)
        if walks:
            warn_if_unproved(result.total_variation, is_full_length)
        elif exact is None:
            warn_if_stuck(np.asarray(begun)[:, :n], record, num_steps, k)
        else:
            warn_if_in_doubt(jax.tree.map(np.asarray, exact))
    return result


def _rule_for(rule: str | None, k: int | None, start: Checkpoint | None, must_mix: bool) -> str:
    """The caller's rule, or the default. A set of no items has nothing to drop."""
    if rule is None and (must_mix or (start is not None and start._walks)):
        rule = "down_up"
    return "metropolis" if rule is None or (rule == "down_up" and not k) else rule


def _given_start(init: Any, n: int, k: int | None) -> Checkpoint | None:
    if init is None:
        return None
    start: Any = init.state if isinstance(init, Sample) else init
    if not isinstance(start, Checkpoint):
        start = Checkpoint(start, cast(Any, np.int32(0)))
    return dataclasses.replace(start, mask=checked_mask(start.mask, n, k))


def _chain_axis(start: Checkpoint | None, num_chains: int | None) -> tuple[int, ...]:
    given = () if start is None else start.mask.shape[:-1]
    batch = given if num_chains is None else (inputs.as_count(num_chains, "num_chains"),)
    if len(batch) > 1 or given not in ((), batch):
        raise ValueError(
            f"init must be one set, or one set for each chain, but its leading axes are {given}."
        )
    return batch


def _padded_starts(start: Checkpoint | None, exact: Draw | None, size: int) -> tuple[Any, Any]:
    """The new items are in no set, and come last in the order of swaps."""
    if start is not None:
        order = None if start._order is None else padded(start._order, size, size - 1)
        start = dataclasses.replace(start, mask=padded(start.mask, size), _order=order)
    return start, exact and exact._replace(mask=padded(exact.mask, size))
