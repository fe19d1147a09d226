"""Bounds on the gain of one item, refined only as far as a question needs.

A gain is built from `log(1 - form / L_ii)`, and never from the variance itself. Items that the set
barely explains then keep their order, though all their variances round to the same number.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core import limits
from .._core.buffers import get
from .._core.host import in_numpy
from .._core.interval import Interval
from .._core.scaling import epsilon, least_share
from .._core.status import Status, code
from .._gql.bracket import Bracket, estimate
from .._inverse.selected import by_selection
from .._inverse.support import support_cost
from .._inverse.vectors import UnitVectors, pose
from .._operator.operator import Operator, diagonal
from .._plan.entries import entries_method
from .._plan.facts import facts_of
from .._plan.question import Question
from .._schur.backend import Backend, Query, Subset, Work
from .._schur.compare import Decision, fault_of, narrow, narrow_both
from .picks import tie_width


class Gain(NamedTuple):
    """A gain, and how far below its estimate another still counts as a tie."""

    interval: Interval
    tie: Array


def _log_share(backend: Backend, item: Array, bracket: Bracket) -> Interval:
    """The log of the share of an item's variance that is left. If none is, its value is -inf."""
    own = get(backend.kernel.diagonal, item)
    eps = epsilon(own)
    least = least_share(own.dtype)
    low = jnp.minimum(bracket.lower / own, 1) * (1 - 4 * eps)
    high = jnp.minimum(bracket.upper / own * (1 + 4 * eps), 1)
    running = bracket.status == code(Status.OK)
    middle = jnp.where(running, (low + high) / 2, estimate(bracket) / own)
    rounding = backend.kernel.nodes.backward_error * bracket.norms.xx
    explained = jnp.maximum(bracket.rules.gauss, bracket.lower) + rounding
    spent = explained >= own * (1 - least)
    high = jnp.where(spent | (high >= 1 - least), 1, high)
    middle = jnp.where(spent, 1, jnp.minimum(middle, 1 - least))
    if (share := backend.kernel.op.matrix.entry_error) is not None:
        low = low - 2 * share
        high = jnp.minimum(high + 2 * share, 1)
    return Interval(jnp.log1p(-high), jnp.log1p(-low), jnp.log1p(-middle))


def _difference(left: Interval, right: Interval) -> Interval:
    """`left - right`, whose value is -inf if `left` has no variance, whatever `right` has."""
    floor = jnp.log(jnp.array(least_share(left.value.dtype), left.value.dtype))
    upper = jnp.where(jnp.isneginf(left.upper), -jnp.inf, left.upper - right.lower)
    value = left.value - jnp.where(jnp.isneginf(right.value), floor, right.value)
    return Interval(left.lower - right.upper, upper, value)


def _at_least(interval: Interval, least: Array) -> Interval:
    return Interval(*(jnp.maximum(end, least) for end in interval))


def _tie(*log_shares: Interval) -> Array:
    """A form's rounding, as it shows in the log of what the form leaves."""
    values = jnp.stack([interval.value for interval in log_shares])
    return tie_width(values.dtype) * jnp.where(jnp.isfinite(values), jnp.expm1(-values), 0).sum()


def bound_gain(
    backend: Backend,
    sets: tuple[Subset, ...],
    works: tuple[Work, ...],
    item: Array,
    start: Array,
    until: Callable[[Interval], Array],
    max_steps: Array,
) -> tuple[tuple[Work, ...], Gain, Decision]:
    """Refine a gain until a test of its bounds holds. The decision says whether it does.

    With one set, the picked items, the gain is that of the log-determinant, and `start` is its
    value before any pick. With the unpicked items as a second set, it is that of the mutual
    information, and `start` is an upper bound on that value.
    """
    queries = tuple(Query(subset, item, item) for subset in sets)
    share = lambda bracket: _log_share(backend, item, bracket)
    if len(sets) == 1:
        intervals = lambda left: [share(left), Interval(-start, -start, -start)]
        wanted = lambda bracket: ~until(_difference(*intervals(bracket)))
        form = backend.begin(queries[0], works[0])
        forms = (narrow(backend, queries[0], form, wanted, max_steps),)
    else:
        intervals = lambda left, right: [share(left), _at_least(share(right), -start)]
        settled = lambda left, right: until(_difference(left, right))
        forms = narrow_both(backend, queries, works, intervals, settled, max_steps)
    works, brackets = zip(*forms, strict=True)
    shares = intervals(*brackets)
    interval = _difference(*shares)
    met = until(interval)
    products = jnp.stack([b.steps for b in brackets]).sum(dtype=item.dtype)
    fault = jnp.stack([fault_of(backend, item, bracket) for bracket in brackets]).max()
    return works, Gain(interval, _tie(*shares[: len(sets)])), Decision(met, products, ~met, fault)


def first_gains(op: Operator, allowed: np.ndarray) -> np.ndarray | None:
    """Upper bounds on every first gain in mutual information, which is `log(L_ii (L^-1)_ii)`.

    For a large kernel they are worth having only if selected inversion is the cheapest way.
    """
    items = np.flatnonzero(allowed)
    forms = pose(op, [(items, items, 1, 0)], (), 0)[0]
    if op.size > limits.SMALL_ROWS:
        question = Question(len(items), rtol=1e-2)
        if entries_method(facts_of(op), question, partial(support_cost, op, items)) != "selected":
            return None
    if (found := by_selection(op, UnitVectors(), forms)) is None:
        return None
    gains = np.full(op.size, np.inf)
    own = np.asarray(diagonal(in_numpy(op)), float)
    gains[items] = np.log(np.asarray(found[0].upper, float)[:, 0] * own[items])
    return (gains * (1 + 2 * epsilon(op)) + 2 * epsilon(op)).astype(op.dtype)
