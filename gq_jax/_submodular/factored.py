"""Greedy selection from a kept Cholesky factor, which gives every item's gain in every round.

The computed factor is exact for a matrix whose entry (i, j) is off by a small share of
`sqrt(L_ii L_jj)`. The bounds allow for what that does to a variance, to first order.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

from .._core.buffers import ZERO
from .._core.control import loop_again, loop_while
from .._core.host import AnyArray, namespace
from .._core.interval import Interval
from .._core.progress import show
from .._core.scaling import least_share
from .._core.status import Status, first_fault
from .._factor.dense import cholesky
from .._factor.pivoted import PartialCholesky, combine_rows
from .._operator import operator
from .._schur.backend import Kernel
from .._schur.compare import Decision
from .picks import Picks, Request, Urn, tie_width


def _roundoff(terms: Any, dtype: jnp.dtype) -> Array:
    """The error of an entry of the factored matrix, as a share of its scale."""
    return float(jnp.finfo(dtype).eps) * (2 + namespace(terms).asarray(terms, dtype) ** 0.5 / 2)


def variance_error(
    pivot_count: AnyArray,
    own: ArrayLike,
    explained: ArrayLike,
    weight_norm: ArrayLike,
    dtype: jnp.dtype,
    entry_error: ArrayLike | None,
) -> Any:
    """The error in an item's variance given some pivots, from the size of its best prediction."""
    sqrt = namespace(explained).sqrt
    error = _roundoff(pivot_count, dtype) * (sqrt(explained) + weight_norm) ** 2
    return error if entry_error is None else error + entry_error * (sqrt(own) + weight_norm) ** 2


class Conditioned(NamedTuple):
    """A matrix conditioned on some pivots, with what bounds the rounding in its variances."""

    factor: PartialCholesky
    inverse: Float[Array, "rank rank"]  # of the pivots' own factor, scaled to a unit diagonal

    @staticmethod
    def empty(diagonal: Array, rank: int) -> "Conditioned":
        """No pivot yet, and room for `rank` of them."""
        inverse = jnp.zeros((rank, rank), diagonal.dtype)
        return Conditioned(PartialCholesky.empty(diagonal, rank), inverse)

    def error(self, item: Array, entry_error: ArrayLike | None = None) -> Array:
        """How far rounding can have moved an item's variance: in the factor, and in the entries."""
        rows, filled, own, explained = self.factor
        weights = combine_rows(rows[:, item], self.inverse, filled)  # of its best prediction
        size = jnp.abs(weights).sum()
        return variance_error(filled, own[item], explained[item], size, rows.dtype, entry_error)

    def variance(self, item: Array, entry_error: ArrayLike | None = None) -> Interval:
        """An item's variance given the pivots."""
        value = self.factor.residual[item]
        error = self.error(item, entry_error)
        return Interval(value - error, value + error, value)

    def is_spent(self, item: Array) -> Bool[Array, ""]:
        """Whether what is left of an item could be the factor's rounding alone."""
        least = least_share(self.inverse.dtype) * self.factor.diagonal[item]
        return ~(self.variance(item).lower > least)

    def pivoted(self, item: Array, row: Array, skip: ArrayLike = False) -> "Conditioned":
        """Condition on one more item, given its row of the matrix."""
        count = self.factor.filled
        own = self.factor.diagonal[item]
        scale = jnp.where(skip, 0, lax.rsqrt(self.factor.residual[item]))
        factor = self.factor.eliminate(item, row, scale)
        return Conditioned(factor, bordered(self.inverse, count, factor.rows[:, item], own, scale))


def bordered(inverse: Array, count: Array, column: Array, own: Array, scale: Array) -> Array:
    """`Conditioned.inverse` with one more pivot, of this column in the factor."""
    here = jnp.arange(len(inverse), dtype=np.int32) == count
    weights = combine_rows(column, inverse, count)
    return inverse.at[count].set(jnp.where(here, jnp.sqrt(jnp.abs(own)), -weights) * scale)


class InverseCorrelation(NamedTuple):
    """The inverse of the kernel's correlations. Eliminating an item from it removes that item."""

    matrix: Float[Array, "n n"]
    singular: Bool[Array, ""]  # then it is the inverse with a small ridge

    @staticmethod
    def of(kernel: Kernel) -> "InverseCorrelation":
        """Invert a kernel. Items with no variance count as independent of the rest."""
        n = kernel.op.size
        dtype = kernel.op.dtype
        scale = jnp.where(kernel.diagonal > 0, lax.rsqrt(kernel.diagonal), 0)
        values = kernel.op.matrix.to_dense() * kernel.unit * scale[:, None] * scale[None]
        identity = jnp.eye(n, dtype=dtype)
        fallback_ridge = max(float(jnp.finfo(dtype).eps), n * kernel.op.matrix.coarseness**2) ** 0.5

        def invert(ridge: Array) -> Array:
            return cholesky(jnp.where(identity > 0, 1 + ridge, values), symmetrize=True).inverse()

        def attempt(_: Array, failures: Array) -> tuple[Array, Array, Array]:
            inverse = invert(failures.astype(dtype) * fallback_ridge)
            sound = jnp.all(jnp.diagonal(inverse) * (8 * _roundoff(n, dtype)) < 1)
            return ~sound & (failures == 0), inverse, failures + 1

        inverse, attempts = loop_again(attempt, jnp.array(True), identity, jnp.array(ZERO))
        return InverseCorrelation(inverse, attempts > 1)

    def given_the_rest(
        self, given: Conditioned, item: Array, entry_error: ArrayLike | None
    ) -> Interval:
        """The share of an item's variance that the other unpicked items leave."""
        entry = given.variance(item)
        column = given.factor.schur_row(item, self.matrix[item])
        share = _roundoff(column.size, column.dtype) + (0 if entry_error is None else entry_error)
        error = share * (jnp.abs(column).sum() / entry.value) ** 2
        lower = jnp.where(self.singular, 0, jnp.maximum(1 / entry.upper - error, 0))
        upper = jnp.minimum(1 / jnp.maximum(entry.lower, 1) + error, 1)
        return Interval(lower, upper, 1 / entry.value)


Factors = tuple[Conditioned, ...]  # of the kernel, and for mutual information of its inverse too


class Choice(NamedTuple):
    """The best of some items."""

    item: Array
    gain: Interval
    found: Bool[Array, ""]  # there was an item
    spent: Bool[Array, ""]
    positive: Bool[Array, ""]
    open: Bool[Array, ""]


def _first(mask: Array) -> Array:
    """The first true place, or the last place. It is several times faster than `argmax`."""
    places = jnp.arange(mask.size, dtype=np.int32)
    return jnp.where(mask, places, mask.size - 1).min()


def _best(
    kernel: Kernel, inverse_kernel: InverseCorrelation | None, factors: Factors, among: Array
) -> Choice:
    """The first item whose gain ties with the greatest."""
    picked = factors[0]
    dtype = kernel.unit.dtype
    entry_error = kernel.op.matrix.entry_error
    _, _, own, explained = picked.factor
    # `sizes` are the terms that each score is made from, which set the width of a tie.
    if inverse_kernel is None:
        # With the diagonal taken off first, equal diagonals leave the forms to decide in full.
        scores = (own - jnp.max(own, where=among, initial=0)) - explained
        sizes = explained
    else:
        rest = jnp.maximum(factors[1].factor.residual, 1)
        scores = (1 - explained / own) * rest
        sizes = jnp.where(inverse_kernel.singular, rest, rest * rest + factors[1].factor.explained)
    scores = jnp.where(among, scores, -jnp.inf)
    top = scores.max()
    item = _first(scores + tie_width(dtype) * sizes >= top)
    others = jnp.where(jnp.arange(own.size, dtype=np.int32) == item, -jnp.inf, scores)
    second = others.max()
    rival = _first(others == second)

    def exp_gain(item: Array) -> Interval:
        variance = picked.variance(item, entry_error)
        if inverse_kernel is None:
            return Interval(*(end / kernel.unit for end in variance))
        left = inverse_kernel.given_the_rest(factors[1], item, entry_error)
        ends = zip(variance, (left.upper, left.lower, left.value), strict=True)
        return Interval(*(end / (own[item] * share) for end, share in ends))

    ratio = exp_gain(item)
    if inverse_kernel is None:
        lead = (own[item] - own[rival]) - (explained[item] - explained[rival])
        close = lead < picked.error(item, entry_error) + picked.error(rival, entry_error)
    else:
        close = ratio.lower < exp_gain(rival).upper
    tie = tie_width(dtype) * sizes[item] / (kernel.unit if inverse_kernel is None else 1)
    gain = Interval(*(jnp.log(jnp.maximum(end, 0)) for end in ratio))
    spent = picked.is_spent(item)
    positive = ratio.value > 1 + tie
    return Choice(item, gain, top > -jnp.inf, spent, positive, close & (second > -jnp.inf))


def decide(
    kernel: Kernel,
    inverse_kernel: InverseCorrelation | None,
    factors: Factors,
    allowed: Array,
    drawn: Array | None,
    spent_share: Array,
    skipped: Array,
    stop_early: Array,
) -> tuple[Array, Interval, Decision, Array]:
    """The best of the items `drawn`, or failing that of all, its gain, and the new `spent_share`.

    With nothing `drawn` it looks at all the `allowed` items at once. An item cannot be picked if no
    more than `spent_share` of its variance is left. `skipped` says that a chosen item was so.
    """
    dtype = kernel.op.dtype
    _, _, own, explained = factors[0].factor
    begins_whole = drawn is None
    seen = allowed if drawn is None else drawn

    def attempt(
        _: Choice, spent_share: Array, whole: Array
    ) -> tuple[Array, Choice, Array, Array]:
        among = allowed & (seen | whole) & (own - explained > spent_share * own)
        best = _best(kernel, inverse_kernel, factors, among)
        # Whatever has as small a share left as a spent item is spent too.
        spent = best.found & best.spent
        share = 1 - explained[best.item] / own[best.item] + least_share(dtype) / 4
        spent_share = jnp.where(
            spent, jnp.fmax(share, spent_share + least_share(dtype)), spent_share
        )
        best = best._replace(found=best.found & ~spent & (best.positive | ~stop_early))
        again = (spent | (~best.found & ~whole)) & (spent_share < 1)
        return again, best, spent_share, whole | ~spent

    no = jnp.array(False)
    none = jnp.array(ZERO)
    zero = jnp.zeros((), dtype)
    nobody = Choice(none, Interval(zero, zero, zero), no, no, no, no)
    best, spent_share, _ = loop_again(attempt, True, nobody, spent_share, begins_whole)
    gain = best.gain._replace(lower=jnp.where(skipped, -jnp.inf, best.gain.lower))
    unsure = stop_early & (gain.lower <= 0) & (gain.upper > 0)
    largest_spent = jnp.max(
        own, where=seen & allowed & (own - explained <= spent_share * own), initial=0
    )
    spent_gain = jnp.log(2 * spent_share * largest_spent / kernel.unit)
    spent_may_win = spent_gain > (-jnp.inf if inverse_kernel is not None else gain.lower)
    is_open = ((best.open | spent_may_win | skipped) & best.found) | unsure
    return best.item, gain, Decision(best.found, none, is_open, none), spent_share


def select(k: int, mutual: bool, rank: int, kernel: Kernel, request: Request) -> Picks:
    """Up to k picks, with room in the factor for `rank` items, the chosen ones included."""
    n = kernel.op.size
    dtype = kernel.op.dtype
    inverse_kernel = InverseCorrelation.of(kernel) if mutual else None
    diagonals = [kernel.diagonal] + (
        [] if inverse_kernel is None else [jnp.diagonal(inverse_kernel.matrix)]
    )
    factors = tuple(Conditioned.empty(diagonal, rank) for diagonal in diagonals)

    def condition(factors: Factors, item: Array, skip: Array) -> Factors:
        picked = factors[0].pivoted(item, operator.row(kernel.op, item) * kernel.unit, skip)
        if inverse_kernel is None:
            return (picked,)
        return picked, factors[1].pivoted(item, inverse_kernel.matrix[item])

    def take_given(item: Array, carry: tuple[Factors, Array]) -> tuple[Factors, Array]:
        factors, skipped = carry
        skip = factors[0].is_spent(item)
        factors = condition(factors, item, skip)
        return factors, skipped | (skip & (kernel.diagonal[item] > 0))

    # What rounding hides of a chosen item could explain any share of the others.
    factors, skipped = request.through_chosen(take_given, (factors, jnp.array(False)), rank - k)

    def one_round(
        picks: Picks, factors: Factors, allowed: Array, spent_share: Array, urn: Urn | None
    ) -> tuple:
        drawn = None if urn is None else _sample(request, urn, picks.made)
        terms = (spent_share, skipped, request.stop_early)
        item, gain, decision, spent_share = decide(
            kernel, inverse_kernel, factors, allowed, drawn, *terms
        )
        factors = condition(factors, item, ~decision.answer)
        allowed = allowed & (jnp.arange(n, dtype=np.int32) != item)
        picks = picks.add(item, gain, decision)
        show(request.ticket, picks.made)
        return picks, factors, allowed, spent_share, urn and urn.without(item)

    fault = kernel.fault
    if inverse_kernel is not None:
        fault = first_fault(fault, jnp.isnan(diagonals[1]).any(), Status.NOT_POSITIVE_DEFINITE)
    spent_share = jnp.array(least_share(dtype), dtype)
    start = (Picks.empty(k, dtype, fault), factors, request.allowed, spent_share, Urn.of(request))
    picks, factors, *_ = loop_while(lambda picks, *_: picks.unfinished(), one_round, *start)
    stats = picks.stats._replace(fault=fault_shown(kernel, factors[0], fault))
    return picks._replace(stats=stats).shifted(0)  # which allows for the logarithms' rounding


def _sample(request: Request, urn: Urn, turn: Array) -> Bool[Array, " n"]:
    """The items that a round draws."""
    assert request.draws is not None
    size = request.draws.shape[1]
    places = urn.drawn(request.draws[turn], jnp.arange(size, dtype=np.int32), urn.left <= size)
    return jnp.zeros(urn.items.size, bool).at[urn.items[places]].set(True)


def fault_shown(kernel: Kernel, given: Conditioned, fault: Array) -> Array:
    """What the variances that are left show of the kernel: none may be clearly negative."""
    fault = first_fault(fault, ~jnp.isfinite(given.factor.explained).all(), Status.NONFINITE)
    # The margins are wide, since a kernel that was only rounded must not be refused.
    excess = given.factor.explained - 1.01 * given.factor.diagonal
    worst = jnp.argmax(excess)
    coarser = max(kernel.op.matrix.coarseness / float(jnp.finfo(excess.dtype).eps), 8)
    return first_fault(
        fault, excess[worst] > coarser * given.error(worst), Status.NOT_POSITIVE_DEFINITE
    )
