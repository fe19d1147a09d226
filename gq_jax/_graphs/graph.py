"""Reading a graph, its nodes and values on them, on the host."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Array

from .. import _inputs as inputs
from .._core.host import is_traced
from .._core.padding import on_device

Weight = str | Callable[[Any, Any, dict[Any, Any]], Any] | None


class Graph(NamedTuple):
    """Entry (i, j) of `weights` is the weight of the edge from i to j."""

    weights: Any  # a canonical float64 CSR array, which may share the caller's memory
    heaviest: float
    uniform: bool  # every edge has the same weight
    symmetric: bool
    labels: tuple[Hashable, ...] | None
    dtype: np.dtype
    half: np.dtype | None = None  # the dtype of the weights, if it is narrower than float32

    @property
    def size(self) -> int:
        """The number of nodes."""
        return self.weights.indptr.size - 1

    def degrees(self) -> np.ndarray:
        """The weight that leaves each node."""
        if self.uniform:
            return np.diff(self.weights.indptr) * self.heaviest
        return self.weights @ np.ones(self.size)

    def degree_error(self) -> float:
        """A bound on the relative error of `degrees`."""
        terms = 1 if self.uniform else int(np.diff(self.weights.indptr).max())
        return terms * float(np.finfo(np.float64).eps)


def read_graph(adjacency: Any, weight: Weight) -> Graph:
    """Check a matrix or a NetworkX graph.

    `weight` names the latter's edge attribute, or is a function of an edge's two ends and its
    attributes, which returns None to leave the edge out.
    """
    if not (callable(weight) or isinstance(weight, Hashable)):
        raise ValueError(
            "weight must name an edge attribute, or be a function of an edge, or None. To give "
            "the weights themselves, pass them as the entries of adjacency."
        )
    labels = None
    if hasattr(adjacency, "is_directed") and hasattr(adjacency, "edges"):
        labels = tuple(adjacency)
        adjacency = _from_networkx(adjacency, labels, weight)
    elif callable(weight):
        raise ValueError(
            "weight can be a function only for a NetworkX graph. Apply it to the entries of "
            "adjacency instead."
        )
    _require_concrete(adjacency, "adjacency")
    remedy = "Turn a list of edges into a matrix with scipy.sparse.coo_array."
    if getattr(adjacency, "shape", None) == (0, 0):
        raise ValueError("adjacency is empty. It must be square, with at least one node.")
    adjacency = inputs.as_stored(adjacency, "adjacency", remedy)
    weights, lightest = _canonical(adjacency)
    heaviest = float(weights.data.max(initial=0))
    if not (lightest >= 0 and heaviest < np.inf):
        raise ValueError(
            "Edge weights must be finite and not negative, but adjacency holds "
            f"{heaviest if lightest >= 0 else lightest}. Drop those edges or give them a weight."
        )
    if weight is None and weights.nnz and labels is None:
        weights = weights.sign()
        lightest = 1.0
        heaviest = 1.0
    uniform = lightest >= heaviest
    dtype = inputs.working_dtype(adjacency.dtype)
    symmetric = inputs.is_transpose(weights, weights.tocsc())
    half = inputs.half_dtype(adjacency.dtype)
    return Graph(weights, heaviest, uniform, symmetric, labels, dtype, half)


def _require_concrete(value: Any, name: str) -> None:
    if is_traced(value):
        raise ValueError(
            f"{name} is examined on the host, so it cannot be traced. Let the transformed "
            "function close over it instead of taking it as an argument."
        )


def _from_networkx(graph: Any, labels: tuple[Hashable, ...], weight: Weight) -> Any:
    index = {label: i for i, label in enumerate(labels)}
    n = len(labels)
    edges = graph.edges(data=True)
    if callable(weight):
        weighed = ((index[a], index[b], weight(a, b, data)) for a, b, data in edges)
        edges = [edge for edge in weighed if edge[2] is not None]
    else:
        edges = [(index[a], index[b], data.get(weight, 1)) for a, b, data in edges]
    table = inputs.as_array(np.array(edges, object), f"The edge attribute {weight!r}")
    table = table.reshape(-1, 3)
    if not graph.is_directed():
        table = np.vstack([table, table[table[:, 0] != table[:, 1]][:, [1, 0, 2]]])
    return scipy.sparse.coo_array((table[:, 2], tuple(table[:, :2].T.astype(np.int64))), (n, n))


def _canonical(matrix: Any) -> tuple[Any, float]:
    """Sorted, merged rows with no zeros, and their least entry. Tidy input is not copied."""
    if not inputs.is_sparse(matrix):
        matrix = scipy.sparse.csr_array(np.asarray(matrix, np.float64))
    tidy = inputs.as_csr(matrix).astype(np.float64, copy=False)
    return tidy, float(tidy.data.min(initial=np.inf))


def undirected(graph: Graph, purpose: str) -> Graph:
    """The graph itself, less any asymmetry that is only rounding."""
    if graph.symmetric:
        return graph
    weights = graph.weights
    excess = abs(weights - weights.T) - inputs.asymmetry_limit(graph.half or graph.dtype) * weights
    if excess.max() > 0:
        raise ValueError(
            f"{purpose} needs an undirected graph, but adjacency is not symmetric: it is directed, "
            "or only one triangle is stored. To make every edge undirected, pass A.maximum(A.T) "
            "or G.to_undirected()."
        )
    mean = inputs.as_csr(weights / 2 + weights.T / 2)
    return graph._replace(weights=mean, uniform=False, symmetric=True)


def node_indices(graph: Graph, nodes: Any, name: str) -> Array:
    """The rows of some nodes, which a NetworkX graph names by label. None means all."""
    if nodes is None:
        return on_device(np.arange(graph.size), np.int32)
    if graph.labels is None:
        return inputs.as_indices(nodes, graph.size, name)
    _require_concrete(nodes, name)
    index = {label: i for i, label in enumerate(graph.labels)}

    def look_up(item: Any) -> Any:
        item = item.tolist() if hasattr(item, "tolist") else item
        if isinstance(item, Hashable) and item in index:
            return index[item]
        if isinstance(item, str | bytes) or not isinstance(item, Iterable):
            raise ValueError(f"{name} holds {item!r}, which is no node of the graph. Use a label.")
        return [look_up(part) for part in item]

    return inputs.as_indices(look_up(nodes), graph.size, name)


def node_values(graph: Graph, values: Any, name: str) -> np.ndarray:
    """A weight for each node, from a scalar, an array, or a mapping in which the rest are zero."""
    if graph.labels is not None and hasattr(values, "to_dict") and np.ndim(values) == 1:
        named = values.to_dict()  # a pandas series that is indexed by nodes goes by its index
        values = named if len(named) == len(values) and set(named) <= set(graph.labels) else values
    _require_concrete(list(values.values()) if isinstance(values, Mapping) else values, name)
    if isinstance(values, Mapping):
        spread = np.zeros(graph.size)
        rows = np.asarray(node_indices(graph, list(values), name))
        spread[rows] = inputs.as_array(list(values.values()), name)
        values = spread
    values = np.asarray(inputs.as_array(values, name), np.float64)
    if values.shape not in ((), (graph.size,)):
        raise ValueError(
            f"{name} must be a scalar, a mapping from nodes, or have shape ({graph.size},), but "
            f"has shape {values.shape}."
        )
    if not (values.min() >= 0 and 0 < values.max() < np.inf):
        raise ValueError(f"{name} must be finite and not negative, and positive at some node.")
    return np.broadcast_to(values, (graph.size,))
