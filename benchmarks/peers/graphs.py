"""Centralities by the libraries of graphs. Each job gives a score for every node."""

from collections.abc import Callable
from typing import Any

import networkx
import numpy as np
import scipy.sparse as sp

from ..suite import installed

Jobs = dict[str, Callable[[], np.ndarray]]


def _by_networkit(graph: sp.csr_array, centrality: str, *options: float) -> Jobs:
    if not installed("networkit"):
        return {}
    import networkit

    edges = sp.triu(graph).tocoo()
    held = networkit.Graph(graph.shape[0])
    held.addEdges((edges.row.astype(np.uint64), edges.col.astype(np.uint64)))
    make: Any = getattr(networkit.centrality, centrality)
    return {"NetworKit": lambda: np.array(make(held, *options).run().scores())}


def katz(graph: sp.csr_array, alpha: float) -> Jobs:
    """NetworkX is left out, as its iteration is a loop in Python."""
    return _by_networkit(graph, "KatzCentrality", alpha, 1.0, 1e-8)


def pagerank(graph: sp.csr_array) -> Jobs:
    """NetworkX's tolerance is for each node, and its default is too loose for the order."""
    held = networkx.from_scipy_sparse_array(graph)
    scores = lambda: networkx.pagerank(held, tol=1e-6 / len(held))
    by_networkx: Jobs = {"NetworkX": lambda: np.array(list(scores().values()))}
    return by_networkx | _by_networkit(graph, "PageRank", 0.85, 1e-8)
