"""The plan for a posterior: what it keeps, and whether its likelihood is exact."""

import math
from typing import Any, Literal, NamedTuple

from .._core import limits
from .._core.host import AnyArray, namespace
from .facts import Facts
from .question import Question


class Pivots(NamedTuple):
    """How far pivoted Cholesky has got. A variance is in units of its point's noise."""

    rank: int
    most: int  # the greatest rank that there is room for
    left: Any  # the variance that the pivots leave at each point, which may be traced
    halfway: float  # about the greatest that half of them left
    goal: float  # with no more than this left, a basis answers with no iteration


def factors_at_once(facts: Facts) -> bool:
    """Whether a covariance is factored sooner than a basis is found and tried."""
    return facts.size <= (limits.GP_FACTORED_ROWS if facts.on_cpu else limits.GP_ACCELERATOR_ROWS)


def after_pivots(
    facts: Facts, pivots: Pivots, queries: float
) -> Literal["basis", "factor", "more pivots", "neighbours"]:
    """What to do, for so many test points to come, when the pivots have not reached their goal."""
    n = facts.size
    factor_fits = n <= limits.GP_KEPT_ROWS
    is_rough = pivots.left.max() > pivots_goal(0.01, n) and not _will_reach_goal(pivots)
    without_factor = "neighbours" if is_rough and not factor_fits else "basis"
    if iterating_pays(pivots.left, pivots.goal, pivots.rank, queries):
        return without_factor
    # A basis that will never do alone may still save more products than its pivots cost.
    repays = not factor_fits and facts.entries * min(queries, n) > 64 * pivots.rank**2 * n
    if pivots.rank < pivots.most and (repays or _will_reach_goal(pivots)):
        return "more pivots"
    return "factor" if factor_fits else without_factor


def pivots_goal(rtol: float, n: int) -> float:
    """The variance that pivots may leave, if their basis is to meet `rtol` with no iteration."""
    # A variance is about `noise * rank / n`, and a residual's entries are about the variances left.
    return 40 * math.sqrt(rtol) / n


def factors_for_likelihood(n: int, question: Question) -> bool:
    """Whether a covariance that has no factor yet is to be given one."""
    if question.method == "direct" and n > limits.GP_KEPT_ROWS:
        raise ValueError(
            f"method='direct' factors at most {limits.GP_KEPT_ROWS:,} points, but there are {n:,}. "
            "Leave method out, for an estimate."
        )
    small = n <= limits.GP_LIKELIHOOD_ROWS
    return question.method == "direct" or (question.method == "auto" and small)


def iterating_pays(left: AnyArray, goal: float, rank: int, queries: float) -> Any:
    """Whether CG from a basis that leaves this much costs the test points less than a factor."""
    if queries > rank:
        return False
    xp = namespace(left)
    # CG's steps, each of which takes two products' time, and then an accurate product.
    steps = xp.sqrt(1 + left.sum() / rank) * xp.log(1 + left.max() / goal) + 6
    return steps * max(queries, 64) < len(left) / 6


def _will_reach_goal(pivots: Pivots) -> bool:
    """Whether there is room for enough pivots, if the variances go on falling as of late."""
    now = max(pivots.left.max(), pivots.goal)
    fall_per_pivot = math.log(max(pivots.halfway / now, 1)) / max(pivots.rank // 2, 1)
    return math.log(now / pivots.goal) <= fall_per_pivot * (pivots.most - pivots.rank)
