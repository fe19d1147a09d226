"""Certified centralities, rankings and resistances of a network."""

from ._graphs.centrality import katz, katz_top_k, pagerank, pagerank_top_k
from ._graphs.resistance import effective_resistance
from ._graphs.scores import Ranking, Scores
from ._graphs.subgraph import subgraph_centrality

__all__ = [
    "Ranking",
    "Scores",
    "effective_resistance",
    "katz",
    "katz_top_k",
    "pagerank",
    "pagerank_top_k",
    "subgraph_centrality",
]
