"""Effective resistance, as a form of the Laplacian with one node of each component grounded."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .._certify.results import Bounds
from .._core.batching import batch_shape
from .._core.devices import on_their_device
from .._core.host import numpy_unless_traced
from .._core.status import Status, code, report_result
from .._forms.bif import close_enough
from .._gql import arguments
from .._gql.scheduler import Task
from .._gql.state import FormInterval
from .._inverse.entries import SINGLE
from .._inverse.forms import sparse_forms
from .._inverse.laplacian import grounded
from .._inverse.vectors import Purpose, UnitVectors, pose
from .._plan.question import ask
from .graph import Weight, node_indices, read_graph, undirected


@on_their_device
def effective_resistance(
    adjacency: Any,
    i: Any,
    j: Any,
    *,
    weight: Weight = "weight",
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: ArrayLike | None = None,
    throw: bool = True,
    method: str = "auto",
    progress: bool = False,
) -> Bounds:
    """Bounds on the resistance between nodes i and j when each edge's weight is its conductance.

    It is zero from a node to itself and infinite across components. Self-loops carry no current.

    Args:
        adjacency, weight: an undirected graph, as for `katz`.
        i, j: nodes, or arrays of them that broadcast together.
        rtol, atol, max_steps, throw, method: as for `gq.bif`.
        progress: show a progress bar. It needs tqdm, and cannot be used under `jit`.

    Returns:
        `Bounds` in the broadcast shape of i and j.

    Raises:
        ValueError: if the graph is not square or has a negative weight, is directed, or lacks one
            of the nodes.

    Source:
        The form of `e_i - e_j` in the Laplacian, with one node of each component grounded.

    Example:
        ```python
        star = np.array([[0, 1, 1], [1, 0, 0], [1, 0, 0]])
        b = gq.graphs.effective_resistance(star, 1, 2)
        assert b.lower <= 2 <= b.upper
        ```
    """
    graph = undirected(read_graph(adjacency, weight), "Effective resistance")
    if i is None or j is None:
        raise ValueError("i and j must be nodes or arrays of nodes, not None.")
    ends = node_indices(graph, i, "i"), node_indices(graph, j, "j")
    op, scale, component = grounded(graph.weights, graph.dtype)
    xp = numpy_unless_traced(ends)
    batch_shape(*map(np.shape, ends))
    i, j, scale, component = map(xp.asarray, (*ends, scale, component))
    i, j = xp.broadcast_arrays(i, j)
    apart = component[i] != component[j]
    current = [(i, j, xp.where(apart, 0, scale[i]), xp.where(apart, 0, -scale[j]))]
    rtol, atol = arguments.tolerances(op, rtol, atol, adjacency)
    posed = pose(op, current, (rtol, atol, apart), arguments.step_limit(op, max_steps)[0])
    question = ask(op, rtol=rtol, method=method, limited=max_steps is not None)
    bounds = sparse_forms(_RESISTANCE, op, UnitVectors(), posed, question, progress)
    report_result(bounds, throw)
    return bounds


def _resistance(form: FormInterval, question: tuple) -> FormInterval:
    """The resistances. One between components, whose vector is zero, is infinite."""
    found = SINGLE.finish(form, question)
    apart = question[2] > 0
    known = apart & (found.status != code(Status.NONFINITE))
    return found._replace(
        lower=jnp.where(known, jnp.inf, jnp.maximum(found.lower, 0)),
        upper=jnp.where(known, jnp.inf, found.upper),
        value=jnp.where(known, jnp.inf, found.value),
    )


_RESISTANCE = Purpose(Task(lambda form, question: close_enough(form, question[:2])), _resistance)
