"""The plan for a log-determinant: exact from a factor, or else estimated."""

import numpy as np

from .._core import limits
from .._core.host import is_traced
from .._core.status import Status
from .._direct.keep import sparsity_for
from .._direct.operator import FactoredOperator, arranged_operator, factor, factored
from .._operator.operator import Operator
from .._precond.kept import has_null_space
from .question import Question


def factor_for_logdet(op: Operator, question: Question, throw: bool) -> FactoredOperator | None:
    """The operator with a factor, or None if its log-determinant is to be estimated.

    The question's `forms` is the number of matrices that would each need a factor.
    """
    if isinstance(op, FactoredOperator) and (question.method != "gql" or has_null_space(op)):
        return op
    if question.method == "direct":
        return factor(op, throw=throw)
    if not question.is_automatic or not _suits_factor(op):
        return None
    sparsity = sparsity_for(op)
    if sparsity is None or question.forms * sparsity.operations > limits.EXACT_LOGDET_FLOPS:
        return None
    try:
        found, _ = factored(arranged_operator(op, sparsity), sparsity)
    except ValueError:  # it would not fit in memory
        return None
    # The estimate finds a fault again, in the terms of what the caller said of the matrix.
    return found if is_traced(found) or found.status.item() == Status.OK else None


def _suits_factor(op: Operator) -> bool:
    """Whether it is worth finding out what a factor would cost."""
    matrix = op.matrix
    if is_traced(op) and not matrix.on_cpu:
        return False  # every call would wait for the host
    if matrix.readable:
        return matrix.cost <= limits.EXACT_LOGDET_ENTRIES
    # In float32, entries that are computed err too much for a factor to bound anything.
    return op.dtype == np.float64 and matrix.formable(limits.DENSE_ROWS)
