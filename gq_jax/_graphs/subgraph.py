"""Subgraph centrality, as forms of the exponential."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._certify.check import extended
from .._certify.results import Bounds
from .._core.batching import batch_shape, chunk_size, in_batches
from .._core.devices import on_their_device
from .._core.host import is_traced, under_jit
from .._core.programs import jit
from .._core.scaling import epsilon
from .._core.status import Status, code, report_result
from .._forms.functions import function_form, step_cap
from .._gql import arguments
from .._inverse.exponential import exponential_diagonal, exponential_steps
from .._inverse.forms import completed, in_stretches, shaped
from .._inverse.support import support_cost
from .._matrices import sparse
from .._operator.build import build
from .._operator.operator import Operator
from .._plan.entries import exponential_method
from .._plan.facts import facts_of
from .graph import Weight, node_indices, read_graph, undirected
from .radius import radius_bound
from .scores import Scores


@on_their_device
def subgraph_centrality(
    adjacency: Any,
    nodes: Any = None,
    *,
    weight: Weight = "weight",
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: int | None = None,
    throw: bool = True,
    progress: bool = False,
) -> Scores:
    """Bounds on `exp(A)[i, i]`, the closed walks at node i with those of length m over `m!`.

    Each node takes a run of its own. NetworkX ignores the weights, as `weight=None` does.

    Args:
        adjacency, nodes, weight: an undirected graph and some of its nodes, as for `katz`.
        rtol, atol, max_steps, throw: as for `gq.function_form`.
        progress: show a bar, as for `gq.inverse_diagonal`.

    Returns:
        `Bounds` on the nodes' scores, with their `indices` and `labels`.

    Raises:
        ValueError: if the graph is not square or has a negative weight, is directed, or has scores
            that overflow.

    Source:
        The Gauss-Radau rules of Golub and Meurant (2009), for the exponential.

    Example:
        ```python
        star = np.array([[0, 1, 1], [1, 0, 0], [1, 0, 0]])
        hub = gq.graphs.subgraph_centrality(star, 0, max_steps=4)
        assert hub.lower <= np.cosh(2**0.5) <= hub.upper
        ```
    """
    graph = undirected(read_graph(adjacency, weight), "Subgraph centrality")
    rows = node_indices(graph, nodes, "nodes")
    radius = radius_bound(graph)
    with jax.ensure_compile_time_eval():
        op = build(sparse.from_scipy(graph.weights, graph.dtype), effort="survey")
    tolerances = arguments.tolerances(op, rtol, atol, adjacency)
    b = _by_best_method(op, radius, (rows, *tolerances), step_cap(max_steps), progress)
    if throw and not is_traced(b) and radius > math.log(np.finfo(graph.dtype).max):
        if not np.all(np.isfinite(np.asarray(b.upper))):
            raise ValueError(
                f"Subgraph centrality can reach exp({radius:.4g}) on this graph, which overflows "
                f"{graph.dtype}. Scale the weights down, or work in float64 if you do not yet."
            )
    report_result(b, throw)
    rows = jnp.broadcast_to(rows, b.lower.shape)
    return extended(b, Scores, indices=rows, _names=graph.labels)


def _by_best_method(op: Operator, radius: float, items: Any, limit: int, progress: bool) -> Bounds:
    """On each node's neighbourhood where those stay small, and otherwise at full length."""
    interval = np.array([-radius, radius], op.dtype)
    in_full = partial(_closed_walks, op, interval, limit)
    if is_traced(items) or under_jit():
        return in_stretches(in_full, items, progress)
    batch = batch_shape(*map(np.shape, items))
    kinds = (np.int32, op.dtype, op.dtype)
    items = [
        np.broadcast_to(np.asarray(a, k), batch).ravel() for a, k in zip(items, kinds, strict=True)
    ]
    whole = lambda items: in_stretches(in_full, items, progress)
    steps = min(exponential_steps(radius, float(items[1].min(initial=1)) + epsilon(op)), limit)
    cost = partial(support_cost, op, items[0])
    if items[0].size and exponential_method(facts_of(op), items[0].size, steps, cost) == "support":
        first = in_stretches(partial(exponential_diagonal, op, interval, steps), items, progress)
        return shaped(completed(first, whole, items), batch)
    return shaped(whole(items), batch)


@partial(jit, static_argnums=2)
def _closed_walks(op: Operator, interval: Any, max_steps: int, items: Any) -> Bounds:
    def at(rows: Array, rtol: Array, atol: Array) -> Bounds:
        u = jax.nn.one_hot(rows, op.size, dtype=op.dtype)
        options = {"rtol": rtol, "atol": atol, "max_steps": max_steps, "interval": interval}
        b = function_form(op, u, "exp", throw=False, **options)
        unknown = rows < 0
        upper = jnp.where(unknown, jnp.inf, b.upper)
        value = jnp.where(unknown, jnp.nan, b.value)
        status = jnp.where(unknown, code(Status.NONFINITE), b.status)
        return extended(b, Bounds, upper=upper, value=value, status=status)

    return in_batches(at, chunk_size(op.size, op.matrix.width), *items)
