"""Randomised double greedy for `log det(L_Y)`: the paper's Algorithm 8, with its gains corrected.

The method is that of Buchbinder, Feldman, Naor and Schwartz, FOCS 2012.
"""

import dataclasses
import math
from functools import partial
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .. import _inputs as inputs
from .._core.buffers import ZERO, get
from .._core.control import loop_while
from .._core.devices import on_their_device
from .._core.host import is_traced
from .._core.interval import Interval
from .._core.padding import cropped, padded
from .._core.programs import jit
from .._core.status import Status, first_fault, report
from .._plan.facts import facts_of
from .._plan.question import Question
from .._plan.subsets import double_greedy_budget
from .._schur.arguments import as_uniforms, decision_limit
from .._schur.backend import Backend, Query, Subset, Work
from .._schur.choose import as_kernel, choose_backend, padded_kernel, run_on
from .._schur.compare import Side, Statistics, outweighs
from .._schur.lookahead import block_length, settle_block
from .._schur.native import natively
from .._schur.results import Decisions, decision_fields
from . import eliminate

Outcome = tuple[Array, Array, Statistics]  # how many items were decided, the kept ones, the work
# What the gains ask of NumPy, which takes ten times as long for one number.
_ONE_NUMBER = SimpleNamespace(
    log=math.log, maximum=max, minimum=min, where=lambda c, a, b: a if c else b
)


@on_their_device
def double_greedy(
    key: Array | None, L: Any, uniforms: ArrayLike | None = None, *, max_steps: int | None = None
) -> Decisions:
    """A subset with a large `log det(L_Y)`. The items are decided in index order.

    Item i is kept if `p * gain_drop <= (1 - p) * gain_add`, where p is its uniform and each gain is
    clipped at zero.

    Args:
        key: draws the uniforms, and is not used if they are given.
        L: a positive semidefinite kernel: an operator, or anything that `as_operator` takes.
        uniforms: one number between 0 and 1 for each item, in place of the key's.
        max_steps: the most products for one form.

    Returns:
        The set as `mask` and `indices`, with `products_per_step`, `open_decisions` and `status`.

    Raises:
        ValueError: if the kernel proves not to be finite and semidefinite.

    Source:
        Buchbinder, Feldman, Naor and Schwartz (2012); Li, Sra and Jegelka (2016), Algorithm 8.

    Example:
        ```python
        kept = gq.submodular.double_greedy(jax.random.key(0), np.diag([3.0, 0.5, 2.0, 0.1]))
        assert kept.indices.tolist() == [0, 2]
        ```
    """
    backend = choose_backend(as_kernel(L), large=True)
    if uniforms is None:
        key = inputs.as_key(key)
        grown = padded_kernel(backend.kernel, key).op
        uniforms = cropped(jax.random.uniform(key, (grown.size,), grown.dtype), backend.size)
    uniforms = as_uniforms(backend, uniforms, backend.size)
    if uniforms.ndim != 1:
        raise ValueError("uniforms must be one vector. For many runs use jax.vmap.")
    result = _by_cheapest_method(backend, uniforms, max_steps)
    report(result.status)
    return result


def for_adding(p: Any, variance: Any, xp: Any = jnp) -> Any:
    """`1 - p` times the growth of `log det` when an item of this variance is added, or zero."""
    return (1 - p) * xp.log(xp.maximum(variance, 1))


def for_dropping(p: Any, variance: Any, xp: Any = jnp) -> Any:
    """`p` times its growth when the item is removed, which is infinite if no variance is left."""
    return p * -xp.log(xp.where(p > 0, xp.minimum(variance, 1), 1))


def _by_cheapest_method(backend: Backend, uniforms: Array, max_steps: int | None) -> Decisions:
    """The result from bounds while they keep to the plan's budget, and else from elimination."""
    limit = decision_limit(backend, max_steps)
    # Where vectors are multiplied whole, the kernel is tiny or lies on an accelerator.
    method = "auto" if backend.sequential else "gql"
    traced = is_traced(backend, uniforms)
    question = Question(method=method, limited=max_steps is not None, traced=traced)
    budget = double_greedy_budget(facts_of(backend.kernel.op), question)
    if 0 < budget < math.inf:
        result, finished = _in_bucket(backend, uniforms, limit, np.float32(budget))
        if finished:
            return result
    if budget < math.inf and (result := _by_elimination(backend, uniforms)):
        return result
    return _in_bucket(backend, uniforms, limit, np.float32(np.inf))[0]


def _in_bucket(backend: Backend, uniforms: Array, limit: Array, budget: Any) -> tuple[Any, Any]:
    """A new item has no variance and the uniform zero, which settles it with no product."""
    kernel = padded_kernel(backend.kernel, uniforms, limit)
    n = backend.size
    if kernel is not backend.kernel:
        backend = choose_backend(kernel, large=True)
        uniforms = padded(uniforms, kernel.op.size)
    result, finished = _by_bounds(backend, uniforms, limit, budget, np.int32(n))
    return dataclasses.replace(result, mask=cropped(result.mask, n)), finished


def _by_elimination(backend: Backend, uniforms: Array) -> Decisions | None:
    """The result from a factorisation, unless its rounding leaves a decision in doubt."""
    p = np.asarray(uniforms, float)

    def keeps(i: Any, given_small: Any, given_large: Any, xp: Any = _ONE_NUMBER) -> Any:
        return for_dropping(p[i], given_large, xp) <= for_adding(p[i], given_small, xp)

    if (found := eliminate.decide_all(backend.kernel.op, keeps)) is None:
        return None
    # Greater variances favour keeping, so the two extremes cover all that lies between them.
    for factor in (1 - found.error, 1 + found.error):
        moved = keeps(..., factor * found.given_small, factor * found.given_large, np)
        if not np.array_equal(moved, found.kept):
            return None
    fields: Any = (found.kept, np.float64(0), np.int32(0), backend.kernel.fault)
    return jax.device_put(Decisions(*fields))


def _sweep(
    backend: Backend, small: Subset, large: Subset, uniforms: Array, limit: Array, budget: Array
) -> Outcome:
    """X starts empty and Y full. For each item i and its uniform p:

    if p * gain(Y - i) > (1 - p) * gain(X + i), drop i from Y; else add i to X.
    """

    def decide(
        i: Array,
        rows: Array,
        small: Subset,
        large: Subset,
        works: tuple[Work, Work],
        stats: Statistics,
    ) -> tuple:
        p = get(uniforms, i)
        drop = Side(Query(large, i, i), works[0], partial(for_dropping, p))
        add = Side(Query(small, i, i), works[1], partial(for_adding, p))
        *work, dropped = outweighs(backend, drop, add, limit)
        small = backend.include(small, i, jnp.array(False), ~dropped.answer)
        large = backend.include(large, i, jnp.array(True), ~dropped.answer)
        reached = jnp.maximum(work[0].used, work[1].used).astype(rows.dtype)
        rows += dropped.products.astype(rows.dtype) * reached
        return i + 1, rows, small, large, tuple(work), stats.add(dropped)

    def goes_on(i: Array, rows: Array, *_: object) -> Array:
        allowed = budget * (i + backend.size // 32 + 1).astype(budget.dtype)
        return (i < backend.size) & (rows <= allowed)

    works = (backend.workspace(), backend.workspace())
    stats = Statistics.empty(backend.kernel.fault)
    start = (ZERO, jnp.zeros_like(budget), small, large, works, stats)
    decided, _, small, *_, stats = loop_while(goes_on, decide, *start)
    return decided, small.mask, stats


def _sweep_in_blocks(backend: Backend, uniforms: Array, limit: Array, length: int) -> Outcome:
    n = backend.size
    turn = jnp.arange(length, dtype=np.int32)
    index = jnp.arange(n, dtype=np.int32)[None]

    def decide(start: Array, kept: Array, stats: Statistics) -> Outcome:
        items = jnp.minimum(start + turn, n - 1)
        p = uniforms[items]
        ahead = index >= items[:, None]
        small = kept[None] & ~ahead
        unsure = (index >= start) & ~ahead
        least = jnp.stack([small | ahead, small])

        def sides(s: Interval) -> tuple[Interval, Interval]:
            drop = (for_dropping(p, end[0]) for end in (s.upper, s.lower, s.value))
            return Interval(*drop), Interval(*(for_adding(p, end[1]) for end in s))

        usable = start + turn < n
        greatest = least | unsure[None]
        made, dropped = settle_block(backend, least, greatest, items, usable, sides, limit)
        kept = kept.at[jnp.where(made & ~dropped.answer, items, n)].set(True, mode="drop")
        stats = stats.add(dropped._replace(answer=(made & dropped.answer).sum()))
        return start + made.sum(dtype=np.int32), kept, stats

    stats = Statistics.empty(backend.kernel.fault)
    return loop_while(lambda start, *_: start < n, decide, ZERO, jnp.zeros(n, bool), stats)


def _from_both_ends(backend: Backend, uniforms: Array, limit: Array, budget: Array) -> Outcome:
    if length := block_length(backend, 2):
        return _sweep_in_blocks(backend, uniforms, limit, length)
    empty, full = (backend.subset(jnp.full(backend.size, flag)) for flag in (False, True))
    return natively(backend, _sweep, empty, full, uniforms, limit, budget)


@jit
def _by_bounds(
    backend: Backend, uniforms: Array, limit: Array, budget: Any, items: Any
) -> tuple[Decisions, Any]:
    """The result, and whether it was reached with products of `budget` rows per item."""
    decided, mask, stats = run_on(backend, _from_both_ends, uniforms, limit, budget)
    bad = ~jnp.all((uniforms >= 0) & (uniforms <= 1))
    stats = stats._replace(fault=first_fault(stats.fault, bad, Status.NONFINITE))
    return Decisions(*decision_fields(mask, stats, items)), decided == backend.size
