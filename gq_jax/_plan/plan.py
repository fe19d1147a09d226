"""The one choice of how a question about forms is answered: methods, in the order to try them.

The plan reads only `Facts` and a `Question`. A method runs only on the forms that those before it
left open. The methods are yielded one at a time, so a call that is soon settled never asks for the
facts that take work to find.
"""

import math
import sys
from collections.abc import Iterator
from typing import Literal, NamedTuple

from .._core import limits
from .._gql.settings import Blocks, FollowUp
from .blocks import blocks_for
from .costs import direct_cost, least_sparse_direct_cost, step_cost, steps_foreseen
from .facts import Facts
from .question import Question

# The operator that a method runs on: the caller's, the same less its preconditioner, the same
# scaled to a unit diagonal, or the same with a factor, in the working precision or on the host.
Route = Literal["as given", "unpreconditioned", "scaled", "factor", "host factor"]


class Method(NamedTuple):
    """One attempt at the open forms."""

    route: Route
    follow_up: FollowUp
    cost: float | None  # foreseen, in the unit of `costs`
    patience: int | None = None  # the steps after which it leaves a form to a factor
    stretch: int | None = None  # the steps after which it lets Python take a Ctrl-C
    repeats: bool = False  # it takes the steps of the method before it again, and then goes on
    only_if_cut_short: bool = False  # it cannot help a form that rounding has stopped
    blocks: Blocks | None = None  # its forms share Krylov spaces


def plan(facts: Facts, question: Question) -> Iterator[Method]:
    """The methods in order. Under a transformation only one runs: the first that can be set up."""
    if facts.first_bounds == "kept factor":
        yield from _with_kept_factor(facts, question)
    elif question.method == "direct":
        yield from _factor_methods(facts, question, first=True)
    elif not question.is_automatic:
        yield from _quadrature_methods(facts, question, "as given")
    elif question.traced:
        if _factors_while_tracing(facts, question):
            yield from _factor_methods(facts, question, first=True)
        yield _in_one_program(facts, question)
    elif facts.first_bounds == "plain":
        yield from _automatic(facts, question)
    else:
        yield from _with_preconditioner(facts, question)


def _automatic(facts: Facts, question: Question) -> Iterator[Method]:
    """Quadrature until it has cost about what a factor would, then the factor, then the rest."""
    route: Route = "scaled" if _scaling_pays(facts, question) else "as given"
    patience = _patience(facts, question, route)
    if patience is not None:
        yield from _trial_then_factor(facts, question, route, patience)
    elif _refines_at_once(facts, question, route) and not _factors_for_accuracy(facts):
        yield from _quadrature_methods(facts, question, route)
    else:
        yield _iteration(facts, question, route, "none")
        if _factors_for_accuracy(facts):
            yield from _factor_methods(facts, question, first=False)
        else:
            yield from _with_residuals(facts, question, route)


def _trial_then_factor(
    facts: Facts, question: Question, route: Route, patience: int
) -> Iterator[Method]:
    """So many steps of quadrature, a factor, and quadrature in full if that fails."""
    if patience > 0:
        yield _iteration(facts, question, route, "none", patience)
    takes_rounded = patience == 0 or _factors_for_accuracy(facts)  # forms that rounding stopped
    for method in _factor_methods(facts, question, first=patience == 0):
        yield method._replace(only_if_cut_short=not takes_rounded)
    # A factor can fail where quadrature does not, as it may on a singular matrix.
    in_full = _iteration(facts, question, route, "residuals")
    less_accurate = route == "as given" and _rounding_stops_quadrature(facts, question)
    yield in_full._replace(only_if_cut_short=takes_rounded and less_accurate)


def _with_kept_factor(facts: Facts, question: Question) -> Iterator[Method]:
    """The factor's own bounds, and then residuals."""
    yield _iteration(facts, question, "as given", "none")
    if not (question.prove or _kept_factor_is_final(facts, question)):
        yield _iteration(facts, question, "as given", "residuals")._replace(repeats=True)


def _kept_factor_is_final(facts: Facts, question: Question) -> bool:
    """Whether nothing follows the bounds of a kept factor.

    They come from float64, so residuals in float32 would add nothing. In a compiled program they
    would seldom be needed, and would take most of the time of compiling it.
    """
    return facts.has_null_space or facts.eps > sys.float_info.epsilon or question.traced


def _with_preconditioner(facts: Facts, question: Question) -> Iterator[Method]:
    """The caller's preconditioner first. It should never be why a tolerance is missed."""
    if facts.first_bounds == "preconditioned" and _factors_on_device(facts) and not question.prove:
        yield _iteration(facts, question, "as given", "none")
        yield _iteration(facts, question, "as given", "factor")._replace(repeats=True)
    else:
        yield from _quadrature_methods(facts, question, "as given")
    if not facts.accurate_products and not question.joint:  # a true tie would make it run long
        yield _iteration(facts, question, "unpreconditioned", "none")
    yield from _last_resorts(facts, question, "as given")


def _factors_while_tracing(facts: Facts, question: Question) -> bool:
    """Whether a sparse matrix that `jit` closes over would be factored outside it.

    Its factor is then made once, while the program is traced, so no trial is needed.
    """
    if facts.kind != "sparse" or facts.first_bounds != "plain" or facts.condition is None:
        return False
    route: Route = "scaled" if _scaling_pays(facts, question) else "as given"
    return _patience(facts, question, route) is not None


def _in_one_program(facts: Facts, question: Question) -> Method:
    """The method whose own follow-up does most of what the plan would outside `jit`."""
    plain = facts.first_bounds == "plain"
    route: Route = "scaled" if plain and _scaling_pays(facts, question) else "as given"
    patience = _patience(facts, question, route) if plain and facts.kind != "sparse" else None
    if patience == 0:
        return next(_factor_methods(facts, question, first=True))
    if facts.first_bounds in ("plain", "preconditioned") and _factors_on_device(facts):
        return _iteration(facts, question, route, "factor", None if question.prove else patience)
    return next(_quadrature_methods(facts, question, route))


def _factor_methods(facts: Facts, question: Question, *, first: bool) -> Iterator[Method]:
    """The methods that rest on a new factor. They come `first`, or else after quadrature."""
    cost = direct_cost(facts, question.forms)
    if question.prove:
        yield Method("factor", "proof", cost)
        return
    if not question.traced and facts.on_host:
        yield Method("host factor", "none", cost)
    if not question.traced and first and facts.kind != "sparse":
        yield Method("factor", "none", cost)  # its own bounds, which compile sooner than residuals
    yield Method("factor", "residuals", cost)


def _quadrature_methods(facts: Facts, question: Question, route: Route) -> Iterator[Method]:
    """The methods that make no factor."""
    if _refines_at_once(facts, question, route):
        yield _iteration(facts, question, route, "residuals" if _residuals_help(facts) else "none")
    else:
        yield _iteration(facts, question, route, "none")
        yield from _with_residuals(facts, question, route)


def _refines_at_once(facts: Facts, question: Question, route: Route) -> bool:
    """Whether the first run is followed by residuals itself, and not by a second run.

    A traced call has only one run. A block's bounds come from a residual in any case.
    """
    rounds_too_much = _rounding_stops_quadrature(facts, question) or facts.itemsize == 4
    return question.traced or bool(rounds_too_much and _blocks(facts, question, route))


def _with_residuals(facts: Facts, question: Question, route: Route) -> Iterator[Method]:
    """The same run again with its follow-up, which a call that needs none never compiles."""
    if _residuals_help(facts) and facts.first_bounds != "residuals" and not question.prove:
        yield _iteration(facts, question, route, "residuals")._replace(repeats=True)


def _last_resorts(facts: Facts, question: Question, tried: Route) -> Iterator[Method]:
    """Whichever of the matrix and its scaled form has not been tried."""
    if tried == "scaled":
        if not question.joint:
            yield _iteration(facts, question, "as given", "residuals")
    elif not question.prove and facts.diagonal_spread() > limits.UNEVEN_DIAGONAL:
        if facts.scaled_condition() < (facts.condition or math.inf):
            yield _iteration(facts, question, "scaled", "residuals")


def _iteration(
    facts: Facts, question: Question, route: Route, follow_up: FollowUp, patience: int | None = None
) -> Method:
    """One run of quadrature, with its cost. A long one is cut into stretches."""
    follow_up = "proof" if question.prove else follow_up
    steps = _steps(facts, question, route)
    cost = steps and min(steps, patience or steps) * step_cost(facts, question.forms)
    method = Method(route, follow_up, cost, patience, blocks=_blocks(facts, question, route))
    if question.traced or question.prove:
        return method
    if method.blocks is not None:
        return method._replace(stretch=1)  # so that what no form needs is never compiled
    if cost is None or cost <= limits.LONG_CALL_COST:
        return method
    side_by_side = step_cost(facts, min(question.forms, limits.WIDE_COLUMNS))
    return method._replace(stretch=math.ceil(limits.STRETCH_COST / side_by_side))


def _blocks(facts: Facts, question: Question, route: Route) -> Blocks | None:
    """Those of a run of quadrature. A residual cannot bound a matrix that needs scaling."""
    if route != "as given":
        return None
    return blocks_for(facts, question, _steps(facts, question, route))


def _steps(facts: Facts, question: Question, route: Route) -> float | None:
    """The steps that one form should take at most, or None if nothing foresees them."""
    if route == "scaled":
        condition = facts.scaled_condition()
    elif route == "as given" and facts.first_bounds in ("plain", "preconditioned"):
        condition = facts.condition
    else:
        return None
    return None if condition is None else steps_foreseen(facts, condition, question.rtol)


def _patience(facts: Facts, question: Question, route: Route) -> int | None:
    """The steps that quadrature gets before a factor takes over.

    Zero means that the factor comes first, and None that quadrature runs to its end.

    A forecast of the steps can be far too high, so it is trusted only where a trial would be
    too short to show anything. Otherwise quadrature gets most of what the factor would cost, or
    half if it is likely to lose. The call then costs at most three times the better of the two.
    """
    step = step_cost(facts, question.forms)
    steps = _steps(facts, question, route)
    least_trial = _least_trial_cost(facts, question)
    if steps is not None and steps * step <= least_trial:
        return None  # the whole run is cheap
    if facts.kind == "sparse":
        if steps is None or steps <= limits.SPARSE_EXAMINED_STEPS:
            return None  # finding what a factor would cost is not worth it
        if steps * step <= least_sparse_direct_cost(facts):
            return None
    direct = direct_cost(facts, question.forms, 0 if steps is None else steps * step)
    if math.isinf(direct):
        return None
    may_skip_trial = facts.size > limits.DIRECT_ROWS and route == "as given"
    share = limits.TRIAL_SHARE
    if steps is None:
        if may_skip_trial and question.traced and question.forms >= facts.size / 4:
            return 0  # a factor costs so many forms only a few steps
    elif steps * step <= direct:
        return None  # quadrature wins even at its slowest
    elif question.rtol is not None and steps / limits.DIRECT_MARGIN * step > direct:
        shortest = limits.SPARSE_TRIAL_STEPS if facts.kind == "sparse" else limits.TRIAL_STEPS
        if may_skip_trial and direct < shortest * step:
            return 0
        share = 1 / 2
    trial = share * (direct + limits.METHOD_COST)
    return math.ceil(max(trial, least_trial) / step)


def _least_trial_cost(facts: Facts, question: Question) -> float:
    """What quadrature may always spend, since the turn to a factor has a cost of its own."""
    compiles = question.traced or question.prove or not facts.on_host
    if compiles or facts.size <= limits.DIRECT_ROWS:
        return limits.LEAST_TRIAL_COST
    return limits.LEAST_HOST_TRIAL_COST


def _scaling_pays(facts: Facts, question: Question) -> bool:
    """Whether the matrix is ill-conditioned mostly by its units, and that gets in the way."""
    if question.prove or facts.condition is None or facts.condition <= limits.BADLY_SCALED:
        return False
    if facts.kind != "sparse" and not _rounding_stops_quadrature(facts, question):
        return False  # a dense factor serves, and is made sooner than a scaled spectrum is found
    if facts.diagonal_spread() <= limits.BADLY_SCALED:
        return False
    return facts.scaled_condition() * limits.UNEVEN_DIAGONAL < facts.condition


def _rounding_stops_quadrature(facts: Facts, question: Question) -> bool:
    """Whether the rounding of the products can be more than the tolerance."""
    if facts.condition is None:
        return True
    rtol = facts.eps**0.5 if question.rtol is None else question.rtol
    return facts.eps * facts.backward_error * facts.condition > rtol


def _residuals_help(facts: Facts) -> bool:
    """Whether residuals can tighten the first bounds. A factor's own rest on a worst case."""
    return facts.accurate_products or facts.first_bounds == "factor"


def _factors_for_accuracy(facts: Facts) -> bool:
    """Whether to make a factor for forms that rounding has stopped, where it saves no time."""
    most = limits.BAND_FLOPS if facts.kind == "sparse" else math.inf
    return facts.kind != "features" and facts.factor_operations() < most


def _factors_on_device(facts: Facts) -> bool:
    """Whether a compiled program can make a dense factor, as it does of a small sparse matrix."""
    if facts.kind == "sparse":
        return facts.accurate_products and facts.size <= limits.SMALL_ROWS
    return _factors_for_accuracy(facts)
