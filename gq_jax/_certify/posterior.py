"""Bounds on a posterior's variance, `prior - k^T A^-1 k`, its mean, `k^T A^-1 y`, and their kin.

A is a semidefinite kernel matrix plus the noise D, so D is its floor. The residuals are those of
the exact kernel at the caller's own points, so no eigenvalue has to allow for the entries' errors.
"""

from typing import Any, NamedTuple

from jaxtyping import Array

from .._core.host import namespace
from .._core.interval import Interval
from .residual import Enclosure, Residual, Rows, Values, energy_terms, residual_of
from .rounding import (
    allowance,
    rough_sums,
    rounded_up,
    split_for_sum,
    tiny,
    tree_depth,
    tree_sums,
    unit_roundoff,
)


class Prior(NamedTuple):
    """The prior variances of some test points."""

    value: Values
    error: Values


class Variance(NamedTuple):
    """What one piece of evidence shows of some variances."""

    lower: Values
    upper: Values
    value: Values
    least_width: Any = 0.0  # what the errors of the entries would leave to any evidence
    refuted: Any = False  # the kernel proved not to be semidefinite


def variance_by_residual(form: Enclosure, prior: Prior) -> Variance:
    """From the enclosure of `k^T A^-1 k`."""
    value = (prior.value - form.high) - form.low
    radius = allowance(
        form=form.rounding,
        prior=rounded_up(prior.error),
        subtraction=4 * unit_roundoff(value) * (abs(value) + abs(form.low)),
    )
    refuted = form.curvature < 0.99 * form.floor_curvature
    least_width = form.least_width + 2 * prior.error
    return Variance(value - radius - form.rest, value + radius, value, least_width, refuted)


def variance_by_factor(
    explained: Values, prior: Prior, share: Values, shift: Array, trace: Array, n: int
) -> Variance:
    """From `|L^-1 k|^2` and the backward error of the factor L. Too wide to use in float32.

    `prior - |L^-1 k|^2` is the last pivot of the factor with the test point appended. That is exact
    for entries within `g sqrt(A_ii A_jj)` of the true ones (Higham, Accuracy and Stability of
    Numerical Algorithms, Theorem 10.3). The weights x of a variance v have `x^T D x <= v`, so those
    errors move it by at most `2 g (prior + v trace)`.

    Args:
        share: the error of the kernel's entries, which joins the factor's own in g.
        shift: the share of A's diagonal that was added so that it would factor.
        trace: that of `D^-1 A`, which has n rows.
    """
    value = prior.value - explained
    g = _with_sums(share, n / 2 + 4)
    absolute = allowance(
        entries=2 * g * prior.value, prior=prior.error, underflow=8 * n * tiny(value)
    )
    relative = allowance(weighted_entries=2 * g * trace, shift=shift * trace)
    upper = namespace(value).where(
        relative < 0.5, (value + absolute) / (1 - relative), float("inf")
    )
    return Variance((value - absolute) / (1 + relative), upper, value)


def variance_by_weights(
    value: Values, prior: Prior, share: Values, reach: Values, terms: int
) -> Variance:
    """An upper bound from `value = prior - 2 k^T x + x^T A x` for any weights x, by plain sums.

    `reach` is at least `sum(|x| sqrt(diag(A)))`, and no term met more than `terms` additions.
    """
    scale = (namespace(value).sqrt(prior.value) + reach) ** 2
    radius = allowance(entries=_with_sums(share, terms + 4) * scale, prior=prior.error)
    return Variance(0 * abs(value), value + radius, value)


def _with_sums(share: Array, count: float) -> Array:
    """The entries' error, with that of sums which round by `count` eps to first order."""
    sums = 2 * count * unit_roundoff(share)
    return rounded_up(allowance(kernel=share, sums=sums)) * (1 + 2 * sums)


class Solved(NamedTuple):
    """Weights w for the targets y, with what is known of `r = y - A w`."""

    weights: Array
    residual: Array  # bounds each entry of r
    error: Array  # bounds `sqrt(r^T D^-1 r)`


def _residual_bound(evidence: Residual, noise: Array) -> tuple[Rows, Values]:
    r, inherent, computed = residual_of(evidence)
    bound = abs(r) + inherent + computed
    energy = rough_sums(energy_terms(bound, noise))[0] + 8 * len(noise) * tiny(r)
    return bound, namespace(r).sqrt(energy)


def solved_by(evidence: Residual, noise: Array) -> Solved:
    """What the residual of one row shows."""
    bound, error = _residual_bound(evidence, noise)
    return Solved(evidence.x[0], bound[0], error[0])


def mean_by_residual(
    k: Rows, k_error: Rows, prior: Prior, solved: Solved, noise: Array, own: Residual | None
) -> tuple[Values, Values]:
    """`k^T w`, and how far the mean can be from it.

    It misses by `k^T A^-1 r`, which is at most the prior standard deviation times the error of w.
    A point may also have weights x of its `own`, with the residual s. The miss is then `x^T r`, to
    within `sqrt(s^T D^-1 s)` times the error of w.
    """
    xp = namespace(k)
    weights = solved.weights[None]
    n = k.shape[-1]
    heads, rests, total = split_for_sum(k * weights)
    high, small, by_entries = rough_sums(heads, abs(rests), k_error * abs(weights))
    low = tree_sums(rests)[0]
    value = high + low
    miss = xp.sqrt(prior.value + prior.error) * solved.error
    if own is not None:
        near = allowance(
            own_weights=rough_sums(abs(own.x) * solved.residual[None])[0],
            own_residual=_residual_bound(own, noise)[1] * solved.error,
        )
        miss = xp.fmin(miss, near)
    radius = allowance(
        weights=miss,
        entries=by_entries,
        summing=unit_roundoff(k) * (total + tree_depth(n) * small + 4 * abs(value)),
        underflow=8 * n * tiny(k),
    )
    return value, rounded_up(radius)


def difference(exact: Array, error: Any, part: Interval) -> Interval:
    """A number that is known to within `error` or its own rounding, less an interval."""
    lower = (exact - part.upper) - _slack(exact, error, part.upper)
    upper = (exact - part.lower) + _slack(exact, error, part.lower)
    return Interval(lower, upper, exact - part.value)


def _slack(exact: Array, error: Any, end: Array) -> Array:
    return allowance(
        given=rounded_up(error),
        subtraction=4 * unit_roundoff(exact) * (abs(exact) + abs(end)),
        underflow=4 * tiny(exact),
    )


def left_out(
    form: Interval, misfit: Interval, noise: Array, targets: Array
) -> tuple[Interval, Interval]:
    """The variance and the means at each training point, given all the others.

    With `b = noise_i e_i`, `form` is `b^T A^-1 b`, and `misfit` is `b^T A^-1 y` for each column y
    (Rasmussen and Williams 2006, equation 5.12).
    """
    xp = namespace(form)
    slack = allowance(division=8 * unit_roundoff(noise))
    least = noise / form.upper * (1 - slack)
    most = xp.where(form.lower > 0, noise / form.lower * (1 + slack), xp.inf)
    ratio = Interval(least, most, noise / form.value)
    negated = difference(noise, 0, Interval(*(noise * end for end in ratio)))
    variance = Interval(xp.maximum(-negated.upper, 0), -negated.lower, -negated.value)

    least, most, usual = (end[:, None] for end in ratio)
    lower = misfit.lower * xp.where(misfit.lower < 0, most, least)
    upper = misfit.upper * xp.where(misfit.upper > 0, most, least)
    return variance, difference(targets, 0, Interval(lower, upper, misfit.value * usual))


def logdet_radius(share: Array, trace: Array, weighted: Any, n: int) -> Array:
    """How far the log-determinant of A is from that of a factor, whose product is `A + E`.

    The difference is the sum of `log(1 - e)` over the eigenvalues e of `Z E`, where Z inverts the
    factor. The noise is a floor under A, so `1 - e` is at least `1 / (2 trace)`.

    Args:
        share: no entry of E is above this times `sqrt(A_ii A_jj)`.
        trace: that of `D^-1 A`, which has n rows.
        weighted: the sum of `|Z_ij| sqrt(A_ii A_jj)`, or infinity if that is not known.
    """
    xp = namespace(share)
    moved = share * trace
    length = xp.fmin(share * weighted, xp.where(moved < 1, moved / (1 - moved), xp.inf))  # of e
    radius = allowance(
        first_order=xp.fmin(share * weighted, n**0.5 * length),
        second_order=(1 + xp.log(2 * trace)) * length**2,
    )
    return rounded_up(radius)
