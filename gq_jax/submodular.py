"""Subsets that make the log-determinant or the mutual information large."""

from ._schur.results import Decisions
from ._submodular.double_greedy import double_greedy
from ._submodular.greedy import Selection, greedy

__all__ = ["Decisions", "Selection", "double_greedy", "greedy"]
