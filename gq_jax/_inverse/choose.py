"""The one choice of method for many forms of vectors with few entries."""

from typing import Any, Literal

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import dijkstra

from .._core import limits
from .._core.scaling import epsilon
from .._core.status import Status
from .._factor.sparse import envelope
from .._operator.operator import Operator
from .._plan.question import Question
from .._precond.choose import condition_of, likely_steps
from .vectors import Forms, Units

Method = Literal["support", "selected", "whole"]


def choose_method(
    op: Operator, family: Units, question: Question, forms: Forms, *, local: bool = True
) -> Method:
    """Each form on its support, selected inversion if that is allowed, or whole vectors.

    The costs are foreseen from the condition number, from how fast a few neighbourhoods grow, and
    from the matrix's band. None of that can be read under `jit`, where the support is tried first.
    """
    matrix = op.matrix
    count = forms.items.size // 2
    if not (matrix.sparse and matrix.whole) or count == 0:
        return "whole"
    local &= matrix.local and family.sparse and op.preconditioner is None
    if question.traced:
        many = count >= limits.SUPPORT_FORMS and count * matrix.cost > limits.FEW_ENTRIES
        return "support" if local and many else "whole"
    if int(op.spectrum.status) != Status.OK:
        return "whole"
    costs: dict[Method, float] = {"whole": whole_cost(op, count, question.rtol)}
    if costs["whole"] <= limits.FEW_ENTRIES:
        return "whole"
    if local:
        steps = _steps(op, question.rtol) + family.rows
        costs["support"] = support_cost(op, np.ravel(forms.items[..., 0]), steps)
    each_row, each_flop = limits.SELECTED_COST
    if question.may_factor and each_row * op.size < min(costs.values()):
        flops = float(np.sum(envelope(_pattern(op)) ** 2))
        if flops <= limits.SELECTED_FLOPS:
            costs["selected"] = each_row * op.size + each_flop * flops
    return min(costs, key=costs.__getitem__)


def whole_cost(op: Operator, count: int, rtol: float | None) -> float:
    """The cost of so many forms at full length."""
    return count * _steps(op, rtol) * (op.matrix.cost + op.size)


def _steps(op: Operator, rtol: float | None) -> float:
    return min(likely_steps(condition_of(op.spectrum), max(rtol or 0, epsilon(op))) + 1, op.size)


def support_cost(op: Operator, items: np.ndarray, steps: float) -> float:
    """The cost of forms that start at these items, from the neighbourhoods of a few."""
    pattern = _pattern(op)
    some = np.maximum(items[:: -(-items.size // 7)], 0)
    hops = dijkstra(pattern, indices=some, unweighted=True, limit=steps)
    reached = np.nonzero(hops < steps)
    if np.mean(np.bincount(reached[0]) > op.size / limits.SUPPORT_SHARE) > 0.5:
        return np.inf
    # A row is read at every step after it is reached, and its place in the vectors some more.
    reads = (steps - hops[reached]) @ (np.diff(pattern.indptr)[reached[1]] + 4)
    return limits.SUPPORT_COST * reads / some.size * items.size


def _pattern(op: Any) -> scipy.sparse.csr_array:
    indptr, _, columns = map(np.array, op.matrix.pattern)
    return scipy.sparse.csr_array((np.ones(columns.size), columns, indptr), shape=op.shape)
