"""The plan for many forms of vectors with few entries, such as the entries of an inverse."""

from collections.abc import Callable
from typing import Literal

from .._core import limits
from .costs import direct_cost, quadrature_cost, selected_inversion_cost, step_cost, steps_foreseen
from .facts import Facts
from .question import Question

# Each form on the rows that it has reached; selected inversion; or as any other vectors, by `plan`.
EntriesMethod = Literal["support", "selected", "full length"]


def entries_method(
    facts: Facts, question: Question, support_cost: Callable[[float], float] | None = None
) -> EntriesMethod:
    """The cheapest method. No cost can be read under `jit`, where the support is tried first.

    Args:
        support_cost: the cost of so many steps on the support, or None if that is ruled out.
    """
    if facts.kind != "sparse" or not facts.readable or question.forms == 0 or question.prove:
        return "full length"
    if facts.first_bounds == "kept factor":
        return "full length"
    if question.method == "direct":
        return "full length" if question.traced else "selected"
    if not facts.local:
        support_cost = None
    if question.traced:
        many = question.forms >= limits.SUPPORT_FORMS
        many &= question.forms * facts.entries > limits.LEAST_CHOICE_COST
        return "support" if support_cost and many else "full length"

    full_length = quadrature_cost(facts, question)
    if facts.faulty or full_length <= limits.LEAST_CHOICE_COST:
        return "full length"
    costs: dict[EntriesMethod, float] = {"full length": full_length}
    if support_cost:
        costs["support"] = support_cost(steps_foreseen(facts, facts.condition, question.rtol))
    if question.may_factor:
        costs["selected"] = selected_inversion_cost(facts, min(costs.values()))
    return min(costs, key=costs.__getitem__)


def is_worth_improving(facts: Facts, question: Question) -> bool:
    """Whether to iterate on forms that selected inversion left open. That can take hours."""
    if facts.first_bounds == "kept factor":
        return direct_cost(facts, question.forms) <= limits.MOST_IMPROVING_COST
    return quadrature_cost(facts, question) <= limits.MOST_IMPROVING_COST


def exponential_method(
    facts: Facts, forms: int, steps: int, support_cost: Callable[[float], float]
) -> EntriesMethod:
    """The cheaper method for diagonal entries of `exp(A)` that take so many steps."""
    full_length = steps * step_cost(facts, forms)
    if not facts.local or full_length <= limits.LEAST_CHOICE_COST:
        return "full length"
    return "support" if support_cost(steps) < full_length else "full length"
