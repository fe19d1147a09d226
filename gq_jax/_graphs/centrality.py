"""Katz centrality and PageRank, as sums over walks."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from .. import _inputs as inputs
from .._core.devices import on_their_device
from .._core.host import is_traced, namespace
from .._core.scaling import epsilon
from .._core.status import IN_DOUBLE, Status, warn
from .._gql.loop import default_max_steps
from .graph import Graph, Weight, node_indices, node_values, read_graph
from .radius import estimate_radius
from .scores import Goal, Ranking, Scores, WalkSums, score
from .walks import HEAVIEST, WalkMatrix, Witness, incoming_links

_MARGIN = 1e-10  # an alpha this close to the estimated limit counts as at it


@on_their_device
def katz(
    adjacency: Any,
    nodes: Any = None,
    *,
    alpha: ArrayLike,
    beta: Any = 1.0,
    weight: Weight = "weight",
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: int | None = None,
    throw: bool = True,
) -> Scores:
    """Bounds on Katz centrality, the solution of `x = beta + alpha A^T x`, not normalised.

    Args:
        adjacency: a dense, SciPy, BCOO or BCSR matrix whose entry (i, j) is the weight of the
            edge from i to j, or a NetworkX graph. It cannot be traced.
        nodes: indices, or labels of a NetworkX graph. None means every node, in order.
        alpha: the attenuation per edge. It must be under 1 / (the spectral radius of A).
        beta: a scalar, one value per node, or a mapping from nodes in which the rest are zero.
        weight: the edge attribute of a NetworkX graph. None makes every edge count as one.
        rtol, atol: stop once `upper - lower <= atol + rtol * x` at every chosen node. `rtol`
            defaults to 1e-6 in float64 and 1e-3 in float32. When `beta` is under a hundredth of
            its mean somewhere, scores can vanish, and the mean score is added to x in that test.
        max_steps: the most products with A.
        throw: whether a status other than `OK` raises or warns outside a JAX transformation.

    Returns:
        `Bounds` on the nodes' scores, with their `indices` and `labels`.

    Raises:
        ValueError: if the graph is not square or has a negative weight, or alpha is too large for
            it.

    Source:
        Li, Sra and Jegelka (2016), section 2, with the bound of Collatz and Wielandt.

    Example:
        ```python
        star = np.array([[0, 1, 1], [1, 0, 0], [1, 0, 0]])
        assert np.allclose(gq.graphs.katz(star, alpha=0.5).value, [4, 3, 3], rtol=1e-3)
        ```
    """
    graph = read_graph(adjacency, weight)
    b = node_values(graph, beta, "beta")
    return _katz(graph, alpha, b, _tolerance(graph, b, nodes, rtol, atol), max_steps, throw)


@on_their_device
def katz_top_k(
    adjacency: Any,
    k: int,
    *,
    alpha: ArrayLike,
    beta: Any = 1.0,
    weight: Weight = "weight",
    max_steps: int | None = None,
    throw: bool = True,
) -> Ranking:
    """The k nodes of highest Katz centrality, refined only until their order is certain.

    Args:
        adjacency, alpha, beta, weight, max_steps, throw: as for `katz`.
        k: how many to find.

    Returns:
        The fields of `katz` for the best k in order, and `ties`.

    Raises:
        ValueError: if the graph is not square or has a negative weight, or alpha is too large for
            it.

    Source:
        That of `katz`.

    Example:
        ```python
        star = np.array([[0, 1, 1], [1, 0, 0], [1, 0, 0]])
        assert gq.graphs.katz_top_k(star, 1, alpha=0.5).labels == [0]
        ```
    """
    graph = read_graph(adjacency, weight)
    b = node_values(graph, beta, "beta")
    return _katz(graph, alpha, b, _order(graph, k), max_steps, throw)


@on_their_device
def pagerank(
    adjacency: Any,
    nodes: Any = None,
    *,
    alpha: ArrayLike = 0.85,
    personalization: Any = None,
    weight: Weight = "weight",
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: int | None = None,
    throw: bool = True,
) -> Scores:
    """Bounds on PageRank, which sums to one over the graph.

    Args:
        adjacency, nodes, weight, rtol, atol, max_steps, throw: as for `katz`.
        alpha: the chance of following an edge, from 0 up to but not including 1.
        personalization: the weights with which the walk restarts, given like `beta` in `katz`.
            None means equal weights. At a node with no edge out, the walk always restarts.

    Returns:
        `Bounds` on the nodes' scores, with their `indices` and `labels`.

    Raises:
        ValueError: if the graph is not square or has a negative weight, or alpha is not under one.

    Source:
        That of `katz`.

    Example:
        ```python
        star = np.array([[0, 1, 1], [1, 0, 0], [1, 0, 0]])
        assert np.isclose(gq.graphs.pagerank(star, 0, alpha=0.5).value, 4 / 9, rtol=1e-3)
        ```
    """
    graph = read_graph(adjacency, weight)
    b = node_values(graph, 1.0 if personalization is None else personalization, "personalization")
    return _pagerank(graph, alpha, b, _tolerance(graph, b, nodes, rtol, atol), max_steps, throw)


@on_their_device
def pagerank_top_k(
    adjacency: Any,
    k: int,
    *,
    alpha: ArrayLike = 0.85,
    personalization: Any = None,
    weight: Weight = "weight",
    max_steps: int | None = None,
    throw: bool = True,
) -> Ranking:
    """The k nodes of highest PageRank, refined only until their order is certain.

    Args:
        adjacency, alpha, personalization, weight, max_steps, throw: as for `pagerank`.
        k: how many to find.

    Returns:
        The fields of `pagerank` for the best k in order, and `ties`.

    Raises:
        ValueError: if the graph is not square or has a negative weight, or alpha is not under one.

    Source:
        That of `katz`.

    Example:
        ```python
        star = np.array([[0, 1, 1], [1, 0, 0], [1, 0, 0]])
        assert gq.graphs.pagerank_top_k(star, 1).labels == [0]
        ```
    """
    graph = read_graph(adjacency, weight)
    b = node_values(graph, 1.0 if personalization is None else personalization, "personalization")
    return _pagerank(graph, alpha, b, _order(graph, k), max_steps, throw)


def _katz(
    graph: Graph, alpha: Any, b: np.ndarray, question: Goal, max_steps: Any, throw: bool
) -> Any:
    """`B = alpha A^T`."""
    alpha = _scalar(alpha, "alpha")
    cast = graph.dtype.type
    unit, links, rounding = _links(graph, 0.0)
    # Conjugate gradients soon expose an alpha that is too large. The power series would not.
    radius = None if graph.symmetric else estimate_radius(graph)
    admissible = (alpha >= 0) & (alpha < np.inf)
    if radius is not None:
        admissible &= alpha * radius[0] < 1 - _MARGIN
    top = float(b.max())
    limits = np.finfo(graph.dtype)
    if not limits.tiny / limits.eps < top < limits.max * limits.eps:
        raise ValueError(f"beta reaches {top:.3g}, too extreme for {graph.dtype}. Rescale it.")
    with np.errstate(over="ignore"):
        walks = WalkMatrix(
            links, (alpha * unit).astype(cast), cast(1), cast(1), rounding, graph.symmetric
        )
    rhs: Any = (b / top).astype(cast)
    system = WalkSums(walks, rhs, None, (cast(top), cast(top)), None, admissible)
    result = score(system, question, _limit(graph, max_steps), graph.labels, even=_is_even(b))
    if throw and not is_traced(result) and not result.certified:
        low, high = radius or estimate_radius(graph)
        if alpha * low >= 1 - _MARGIN or int(result.status) == Status.BAD_SPECTRUM:
            limit = f"{1 / high:.8g}" if high else "infinity"
            limit = limit if low == high else f"between {limit} and {1 / low:.8g}"
            raise ValueError(
                f"alpha is {alpha:.8g}, but the sums over walks converge only below the limit "
                f"1 / (spectral radius), which is {limit} for this graph. Pass an alpha clearly "
                "under that."
            )
    return _reported(result, throw)


def _pagerank(
    graph: Graph, alpha: Any, b: np.ndarray, question: Goal, max_steps: Any, throw: bool
) -> Any:
    """`B = alpha A^T D^-1`. Restarts from dangling nodes only scale the solution."""
    alpha = _scalar(alpha, "alpha")
    cast = graph.dtype.type
    if not is_traced(alpha) and alpha >= 1:
        raise ValueError(f"alpha is {alpha}, but PageRank's limit is 1. Pass an alpha under that.")
    unit, links, rounding = _links(graph, graph.degree_error())
    degrees = graph.degrees() / unit
    dangling = degrees == 0
    degrees = np.where(dangling, degrees.max() or 1, degrees)
    if degrees.min() < float(np.finfo(graph.dtype).tiny) ** 0.5:
        raise ValueError(
            f"The nodes' degrees span too many orders of magnitude for {graph.dtype}. Drop the "
            "lightest edges, or divide each row of adjacency by its sum."
        )
    b = b / b.max()
    slack = 2 * epsilon(graph) + graph.degree_error()
    mass = float(b.sum()), (math.log2(b.size) + 16) * float(np.finfo(np.float64).eps)
    parts: Any = (
        alpha.astype(cast),
        degrees.astype(cast),
        b.astype(cast),
        *map(cast, (slack, *mass)),
    )
    system = _random_surfer(links, rounding, graph.symmetric, dangling, *parts)
    result = score(system, question, _limit(graph, max_steps), graph.labels, even=_is_even(b))
    return _reported(result, throw)


def _random_surfer(
    links: Any,
    rounding: Array,
    symmetric: bool,
    dangling: Any,
    alpha: Array,
    degrees: Array,
    b: Array,
    slack: Array,
    mass: Array,
    mass_error: Array,
) -> WalkSums:
    xp = namespace(alpha)
    walks = WalkMatrix(links, alpha, degrees, xp.sqrt(degrees), rounding, symmetric)
    restart = xp.maximum(1 - alpha - slack, 0), 1 - alpha + slack
    # On an undirected graph the degrees are stationary, which makes them a witness.
    witness = Witness(degrees, (restart[0] - slack) * degrees) if symmetric else None
    spread = slack + mass_error
    scale = restart[0] / mass * (1 - spread), restart[1] / mass * (1 + spread)
    leak = xp.where(dangling, alpha / mass, 0)
    return WalkSums(walks, b, witness, scale, leak, (alpha >= 0) & (alpha < 1))


def _links(graph: Graph, rate_error: float) -> tuple[float, Any, Any]:
    """A power of two, `A^T` in units of it, and the relative error of each row's residual."""
    moderate = graph.heaviest == 0 or 1 / HEAVIEST < graph.heaviest < HEAVIEST
    unit = 1.0 if moderate else 2.0 ** math.floor(math.log2(graph.heaviest))
    weights = graph.weights if moderate else graph.weights / unit
    with jax.ensure_compile_time_eval():
        links, depth = incoming_links(weights, graph.symmetric, graph.dtype)
    # Beside the sum, the inputs are rounded as they are cast, scaled, multiplied and subtracted.
    roundings = (depth + 16) * (epsilon(graph) / 2)
    return unit, links, (roundings / (1 - 2 * roundings) + rate_error).astype(graph.dtype)


def _is_even(b: np.ndarray) -> bool:
    return bool(b.min() >= b.mean() / 100)


def _scalar(value: Any, name: str) -> Any:
    value = inputs.as_nonnegative(value, name)
    if np.ndim(value):
        raise ValueError(f"{name} must be a scalar. For several values use jax.vmap.")
    return value.astype(float) if is_traced(value) else np.float64(value)


def _limit(graph: Graph, max_steps: Any) -> np.int32:
    if max_steps is None:
        # The power series takes as many steps on a small graph as on a large one.
        return np.int32(max(default_max_steps(graph.size), 20_000))
    return np.int32(min(inputs.as_count(max_steps, "max_steps", least=2), 2**30))


def _order(graph: Graph, k: int) -> Goal:
    return Goal(k=inputs.as_count(k, "k", least=1, most=graph.size))


def _tolerance(graph: Graph, b: np.ndarray, nodes: Any, rtol: Any, atol: Any) -> Goal:
    rtol, atol = inputs.as_tolerances(rtol, atol, graph.dtype)
    rtol = _scalar(rtol, "rtol")
    atol = _scalar(atol, "atol")
    floor = np.float64(not _is_even(b))
    return Goal(nodes=node_indices(graph, nodes, "nodes"), rtol=rtol, atol=atol, floor=floor)


def _reported(result: Scores, throw: bool) -> Scores:
    """Warn or raise in a graph's own terms."""
    if not throw or is_traced(result):
        return result
    status = Status(int(result.status))
    if status >= Status.BAD_SPECTRUM:
        raise ValueError(
            f"{status.name}: the sums over walks overflow or diverge in {result.lower.dtype}. "
            f"Pass a smaller alpha, or {IN_DOUBLE}."
        )
    if status == Status.MAX_STEPS:
        warn("MAX_STEPS: the bounds still hold, but are wide. Raise max_steps or lower alpha.")
    elif status == Status.PRECISION_LIMIT and isinstance(result, Ranking):
        warn(
            "PRECISION_LIMIT: some scores are equal to within rounding, and .ties marks their "
            f"places. The bounds still hold. Pass throw=False to accept ties, or {IN_DOUBLE}."
        )
    elif status == Status.PRECISION_LIMIT:
        warn(
            "PRECISION_LIMIT: rounding allows no tighter bounds, though these still hold. Loosen "
            f"the tolerance, lower alpha, or {IN_DOUBLE}."
        )
    return result
