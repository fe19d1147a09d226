"""The plan, in words."""

from typing import Any

from jaxtyping import ArrayLike

from .. import _inputs as inputs
from .._core import limits
from .._core.devices import on_their_device
from .._gql import arguments
from .._operator.padded import padded_operator
from .facts import Facts, facts_of
from .plan import Method, plan
from .question import ask

_FIRST_BOUNDS = {
    "plain": "quadrature",
    "preconditioned": "preconditioned quadrature",
    "factor": "the operator's own factor",
    "kept factor": "the factor that the operator keeps on the host",
    "residuals": "preconditioned CG with bounds from residuals",
}
_ROUTES = {
    "unpreconditioned": "quadrature without the preconditioner",
    "scaled": "quadrature on the matrix scaled to a unit diagonal",
    "host factor": "a Cholesky factor in float64 on the host",
}
_FACTORS = {"sparse": "a sparse Cholesky factor", "features": "a low-rank factor of the features"}
_FOLLOW_UPS = {"residuals": ", refined by residuals", "factor": ", then a factor if need be"}


class Explanation(str):
    """Text that shows in a notebook as it prints."""

    def __repr__(self) -> str:
        return str(self)


@on_their_device
def explain(op: Any, *, forms: int = 1, rtol: ArrayLike | None = None) -> Explanation:
    """The methods that `bif` would try, in order, with the cost that is foreseen for each.

    A method runs only on the forms that those before it leave open. A cost is a rough count of
    nanoseconds on two cores or on a GPU, without compiling, and only their ratios matter. That of
    quadrature comes from the condition number, and is too high for blocks and for a clustered
    spectrum.

    Args:
        op: an operator, or anything that `as_operator` takes. Under `jit` the plan is that of the
            compiled call.
        forms: how many vectors there would be.
        rtol: the tolerance, as for `bif`.

    Returns:
        A string, with one line for the question and one for each method.

    Raises:
        ValueError: if an argument has the wrong shape or value.

    Source:
        Li, Sra and Jegelka (2016), Theorem 3, for the steps.

    Example:
        ```python
        print(gq.explain(np.diag([1.0, 2.0]), forms=10))
        ```
    """
    op = arguments.searched_operator(op)
    forms = inputs.as_count(forms, "forms", least=1)
    question = ask(op, forms=forms, rtol=arguments.tolerances(op, rtol, 0.0)[0], may_share=True)
    facts = facts_of(padded_operator(op))
    heading = f"{forms:,} form{'s' * (forms > 1)} of {op.size:,} rows ({facts.kind}, {op.dtype})"
    if question.rtol is not None:
        heading += f", to rtol={question.rtol:.2g}"
    if facts.condition is not None:
        heading += f", condition number about {facts.condition:.2g} or less"
    methods = enumerate(plan(facts, question), start=1)
    lines = [f"{place}. {_described(method, facts, forms)}" for place, method in methods]
    return Explanation("\n".join([heading, *lines]))


def _described(method: Method, facts: Facts, forms: int) -> str:
    if method.route == "as given":
        words = _FIRST_BOUNDS[facts.first_bounds]
    elif method.route == "factor":
        words = _FACTORS.get(facts.kind, "a Cholesky factor")
    else:
        words = _ROUTES[method.route]
    if method.blocks is not None and forms >= limits.LEAST_BLOCK:
        words += f" in blocks of up to {method.blocks.width} forms"
    if method.patience is not None:
        words += f" for at most {method.patience:,} steps"
    words += _FOLLOW_UPS.get(method.follow_up, "")
    if method.only_if_cut_short:
        words += ", for forms that ran out of steps"
    return f"{words}: cost {'unknown' if method.cost is None else f'{method.cost:.1e}'}"
