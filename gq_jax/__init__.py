"""Certified bounds on `u^T A^-1 u` by Gauss quadrature, and exact algorithms built on them."""

from . import dpp, gp, gql, graphs, plot, sharding, submodular
from ._certify.results import Bounds, Comparison, Solution
from ._core.status import AccuracyWarning, Status
from ._direct.operator import FactoredOperator, factor
from ._forms.bif import bif
from ._forms.functions import function_form
from ._forms.gram import inverse_gram
from ._forms.logdet import logdet
from ._forms.questions import compare, refine, solve
from ._forms.race import TopK, top_k
from ._forms.traces import Estimate, trace_inverse
from ._inverse.entries import inverse_diagonal, inverse_entries
from ._operator.build import as_operator, feature_operator, kernel_operator
from ._operator.combination import linear_combination
from ._operator.operator import Operator
from ._plan.explain import explain
from ._precond.precondition import precondition

__version__ = "0.3.0"

__all__ = [
    "AccuracyWarning",
    "Bounds",
    "Comparison",
    "Estimate",
    "FactoredOperator",
    "Operator",
    "Solution",
    "Status",
    "TopK",
    "as_operator",
    "bif",
    "compare",
    "dpp",
    "explain",
    "factor",
    "feature_operator",
    "function_form",
    "gp",
    "gql",
    "graphs",
    "inverse_diagonal",
    "inverse_entries",
    "inverse_gram",
    "kernel_operator",
    "linear_combination",
    "logdet",
    "plot",
    "precondition",
    "refine",
    "sharding",
    "solve",
    "submodular",
    "top_k",
    "trace_inverse",
]
