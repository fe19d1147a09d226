"""Greedy selection of k items by the log-determinant or by mutual information."""

import dataclasses
import math
from functools import partial
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .. import _inputs as inputs
from .._core import limits
from .._core.control import only_if
from .._core.devices import on_their_device
from .._core.host import as_arrays, is_traced, numpy_unless_traced, under_jit
from .._core.padding import cropped, padded, padded_rows
from .._core.programs import jit
from .._core.progress import ticket_for
from .._core.status import Status, code, first_fault, report, warn
from .._operator.operator import Operator
from .._operator.precision import ready
from .._plan.facts import facts_of
from .._plan.subsets import GreedyMethod, factor_fits, greedy_method, lazy_greedy_budget
from .._schur.arguments import decision_limit, rank_error
from .._schur.backend import Backend, Kernel
from .._schur.choose import as_kernel, choose_backend, padded_kernel, run_on
from .._schur.results import OPEN_SHARE
from . import factored, lazy, on_host, sampled
from .gains import first_gains
from .picks import Picks, Request

_OBJECTIVES = ("logdet", "mutual_information")


class Selection(eqx.Module):
    """The picks of a greedy selection.

    Attributes:
        indices: the picks in order, and -1 in the places left if it stopped short of k.
        mask: the picks together with the items that were already chosen.
        lower, upper: bounds on each pick's gain, in nats, and zero where there is no pick. They
            may be only as tight as the order needs.
        open_decisions: how many rounds rounding or the step limit left to the best estimate. All
            the others are those of exact arithmetic.
        status: `OK`, or the fault that was found in the kernel.
    """

    indices: Int[Array, "*batch k"]
    mask: Bool[Array, "*batch n"]
    lower: Float[Array, "*batch k"]
    upper: Float[Array, "*batch k"]
    open_decisions: Int[Array, "*batch"]
    status: Int[Array, "*batch"]

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.indices) or self.indices.ndim != 1:
            return f"Selection(shape={getattr(self.indices, 'shape', None)})"
        picks = [str(item) for item in np.asarray(self.indices) if item >= 0]
        shown = ", ".join(picks if len(picks) <= 6 else [*picks[:5], "..."])
        return (
            f"Selection({len(picks)} of {self.mask.size} items [{shown}], gain in "
            f"[{np.sum(self.lower):.6g}, {np.sum(self.upper):.6g}], {self.open_decisions} open, "
            f"{Status(int(self.status)).name})"
        )


@on_their_device
def greedy(
    L: Any,
    k: int,
    objective: str = "logdet",
    *,
    chosen: Any = None,
    candidates: Any = None,
    stop_early: bool = False,
    key: Array | None = None,
    sample_size: int | None = None,
    epsilon: float | None = None,
    max_steps: int | None = None,
    allow_fewer: bool = False,
    progress: bool = False,
) -> Selection:
    """Pick k times the item with the greatest gain. Ties go to the lower index.

    Args:
        L: a positive semidefinite kernel: an operator, or anything that `as_operator` takes.
        k: the number of new picks.
        objective: "logdet" has the gain `log s(i | picked)`, where s is a conditional variance.
            "mutual_information" subtracts `log s(i | the unpicked items but i)`.
        chosen: items that count as picked from the start, as a mask or as indices.
        candidates: the items that may be picked, as a mask or as indices. The others still count
            in the mutual information.
        stop_early: stop once no gain is positive. It implies `allow_fewer`.
        key: makes the selection stochastic: each round looks only at a random sample of the
            candidates that are left, drawn with replacement.
        sample_size: the draws in a round.
        epsilon: sets them to `n / k * log(1 / epsilon)` for n candidates. The default is 0.01.
        max_steps: the most products for one form.
        allow_fewer: if the candidates or their rank run out before k, give the picks that there
            are, and not an error.
        progress: show a progress bar. It needs tqdm, and cannot be used under `jit`.

    Returns:
        The picks in order in `indices`, the set in `mask`, `lower` and `upper` on each gain,
        `open_decisions` and `status`.

    Raises:
        ValueError: if k is above the kernel's rank and fewer are not allowed, or if the kernel
            proves not to be semidefinite.

    Source:
        Greedy maximisation of a submodular function, with the objectives of Li, Sra and Jegelka
        (2016), section 2.

    Example:
        ```python
        L = gq.feature_operator(np.eye(3), quality=[1.0, 3.0, 2.0])
        assert gq.submodular.greedy(L, 2).indices.tolist() == [1, 2]
        ```
    """
    if not isinstance(objective, str) or objective not in _OBJECTIVES:
        raise ValueError(f"objective must be one of {_OBJECTIVES}, but is {objective!r}.")
    mutual = objective != "logdet"
    source = None
    if not mutual:
        source = on_host.source_of(ready(L)) if isinstance(L, Operator) else on_host.unexamined(L)
    kernel = as_kernel(L) if source is None else None
    n = L.shape[0] if kernel is None else kernel.op.size
    wanted = inputs.as_count(k, "k", most=limits.RANDOM_DRAWS)
    taken = inputs.as_one_set(chosen, n, "chosen")
    allowed = (
        ~taken if candidates is None else ~taken & inputs.as_one_set(candidates, n, "candidates")
    )
    given = inputs.most_members(chosen, taken)
    available = n if is_traced(allowed) else int(allowed.sum())
    may_stop = is_traced(stop_early) or stop_early or allow_fewer
    if wanted > available and not may_stop:
        raise ValueError(
            f"k = {wanted} is above the number of candidates that are not already chosen, which is "
            f"{available}. Lower k, allow more candidates, or pass allow_fewer=True."
        )
    most = _most_picks(L)
    if wanted > most and not may_stop and not is_traced(allowed):
        raise ValueError(
            f"k = {wanted} is above the kernel's rank, which is {most} at most, the number of "
            "features. Lower k, add a ridge, or pass allow_fewer=True."
        )
    k = min(wanted, available)
    draws = _draws(key, sample_size, epsilon, k, available)
    with ticket_for(k, progress, "pick", L, allowed, draws, stop_early) as ticket:
        found = None
        plain = not mutual and draws is None and max_steps is None and k > 0
        if plain and factor_fits(n, given + k, 8) and not is_traced(allowed, taken, stop_early):
            source = source if kernel is None else on_host.source_of(kernel.op)
            found = source and on_host.select(source, k, taken, allowed, bool(stop_early), ticket)
        if found:
            result, doubtful = Selection(*found[0]), found[1]
        else:
            request = Request(taken, allowed, draws, None, stop_early, max_steps, ticket)  # type: ignore
            kernel = as_kernel(L) if kernel is None else kernel
            result, doubtful = _compiled(kernel, request, k, given, mutual, bool(allow_fewer))
    _warn_if_in_doubt(doubtful, k)
    return _filled_up(result, wanted)


def _most_picks(L: Any) -> float:
    """The number of features, if they alone make the kernel. It is known without any work."""
    if not isinstance(L, Operator) or L.matrix.rank is None or is_traced(L) or under_jit():
        return math.inf
    return math.inf if np.asarray(L.ridge).any() else L.matrix.rank


def _compiled(
    kernel: Kernel, request: Request, k: int, given: int, mutual: bool, allow_fewer: bool
) -> tuple[Selection, Array]:
    """The selection by a program, and its doubtful rounds. Up to `given` items are chosen."""
    taken, allowed, draws, _, stop_early, max_steps, ticket, _ = request
    n = kernel.op.size
    backend = choose_backend(kernel, large=mutual)
    known = mutual and k > 0 and backend.scalar and not is_traced(backend, allowed)
    first = first_gains(backend.kernel.op, np.asarray(allowed)) if known else None
    limit = decision_limit(backend, cast(Any, max_steps))
    kernel = padded_kernel(backend.kernel, taken, allowed, draws, limit, stop_early)
    if kernel is not backend.kernel:
        backend = choose_backend(kernel, large=mutual)
        taken, allowed, first = jax.tree.map(
            lambda a: padded(a, backend.size), (taken, allowed, first)
        )
    stop_early = stop_early if is_traced(stop_early) else np.bool_(stop_early)
    options: Any = (taken, allowed, draws, first, stop_early, limit, ticket)
    samples = None if draws is None else draws.shape
    facts = facts_of(backend.kernel.op)
    method = greedy_method(facts, given + k, mutual, samples)
    if method == "lazy" and not mutual:
        backend = choose_backend(backend.kernel, given + k)

    def run(method: GreedyMethod, budget: Any = None) -> tuple[Selection, Array, Array]:
        rank = 0 if method == "lazy" else given + k
        request = Request(*options, budget=budget)
        return _greedy(backend, request, np.bool_(allow_fewer), k, mutual, method, rank)

    budget = lazy_greedy_budget(facts, given + k, mutual) if method == "lazy" else None
    outcome = run(method, None if budget is None else np.float32(budget))
    if budget is not None:
        status = numpy_unless_traced(outcome).asarray(outcome[0].status)
        outcome = only_if(status == code(Status.MAX_STEPS), lambda _: run("factored"), outcome)
    result, short, doubtful = outcome
    if not is_traced(short) and short:
        error = rank_error(given + k, given + int(np.sum(np.asarray(result.indices) >= 0)))
        raise ValueError(f"{error} For the picks that there are, pass allow_fewer=True.")
    report(result.status)
    if backend.size > n:
        result = dataclasses.replace(result, mask=cropped(result.mask, n))
    return result, doubtful


def _warn_if_in_doubt(doubtful: Any, k: int) -> None:
    if not is_traced(doubtful) and int(doubtful) > OPEN_SHARE * k + 1:
        warn(
            f"The bounds could not decide over {OPEN_SHARE:.0%} of the picks, which were left to "
            "the best estimate, so they may not be the greedy ones. Use float64, add a ridge, "
            "raise max_steps, or lower k."
        )


def _filled_up(result: Selection, k: int) -> Selection:
    """The result on the device, with k places."""
    if len(result.indices) < k:
        lower, upper = (padded_rows(end, k) for end in (result.lower, result.upper))
        indices = padded_rows(result.indices, k, -1)
        result = dataclasses.replace(result, indices=indices, lower=lower, upper=upper)
    return as_arrays(result)


def _draws(key: Any, size: int | None, epsilon: float | None, k: int, n: int) -> Array | None:
    """Random bits for each round's sample, or None if every round looks at all n candidates."""
    if key is None:
        if size is not None or epsilon is not None:
            raise ValueError("sample_size and epsilon need a key, such as key=jax.random.key(0).")
        return None
    if getattr(key, "dtype", None) is None or inputs.as_key(key).ndim:
        raise ValueError("key must be one key, such as jax.random.key(0). For many use jax.vmap.")
    if size is None:
        epsilon = 0.01 if epsilon is None else epsilon
        if not isinstance(epsilon, float | np.floating) or not 0 < epsilon < 1:
            raise ValueError(f"epsilon must be a plain number between 0 and 1, but is {epsilon}.")
        size = math.ceil(n / max(k, 1) * -math.log(epsilon))
    elif epsilon is not None:
        raise ValueError("sample_size and epsilon both set the size of a sample. Pass only one.")
    else:
        size = inputs.as_count(size, "sample_size", least=1)
    if size >= n or k == 0:
        return None
    if k * size > limits.RANDOM_DRAWS:
        raise ValueError(
            f"k * sample_size is {k * size}, past the limit of 2**28 draws. Take smaller samples, "
            "or leave out the key."
        )
    return jax.random.bits(inputs.as_key(key), (k, size), np.uint32)


@partial(jit, static_argnums=(3, 4, 5, 6))
def _greedy(
    backend: Backend,
    request: Request,
    allow_fewer: Array,
    k: int,
    mutual: bool,
    method: GreedyMethod,
    rank: int,
) -> tuple[Selection, Array, Array]:
    """The selection, whether the kernel's rank cut it too short, and its doubtful rounds."""
    if k == 0:
        picks = Picks.empty(0, backend.kernel.op.dtype, backend.kernel.fault)
    elif method == "lazy":
        picks = run_on(backend, partial(lazy.select, k, mutual), request)
    elif method == "sampled":
        picks = sampled.select(k, rank, backend.kernel, request)
    else:
        picks = factored.select(k, mutual, rank, backend.kernel, request)
    indices = picks.indices[:k]
    stats = picks.stats
    lower, upper = (jnp.where(indices < 0, 0, end[:k]) for end in (picks.lower, picks.upper))
    mask = (
        jnp.asarray(request.chosen).at[indices].set(True, mode="drop", wrap_negative_indices=False)
    )
    short = (picks.made < k) & ~request.stop_early & ~allow_fewer & (stats.fault == 0)
    status = first_fault(stats.fault, short, Status.NOT_POSITIVE_DEFINITE)
    return Selection(indices, mask, lower, upper, stats.open, status), short, picks.doubtful
