"""A graph Laplacian made definite, by grounding one node of each component."""

from typing import Any

import jax
import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from .. import _inputs as inputs
from .._core.host import is_traced
from .._linalg.gershgorin import dominance
from .._matrices import sparse
from .._matrices.convert import as_matrix
from .._matrices.perturbation import Perturbation
from .._operator.build import build
from .._operator.operator import Operator, to_host
from .._operator.precision import ready

_EPS = float(np.finfo(np.float64).eps)


def wires_of(laplacian: Any) -> tuple[Any, np.dtype]:
    """The conductances of a checked Laplacian, and its precision."""
    if is_traced(laplacian):
        raise ValueError(
            "With pseudo=True the matrix is examined on the host, so it cannot be traced. For a "
            "precision matrix tau * Q, pass Q and divide the result by tau."
        )
    with jax.ensure_compile_time_eval():
        is_operator = isinstance(laplacian, Operator)
        laplacian = ready(laplacian) if is_operator else laplacian
        matrix = laplacian.matrix if is_operator else as_matrix(laplacian)[0]
        if not matrix.readable:
            raise ValueError("pseudo=True needs a matrix that is stored, dense or sparse.")
        host = scipy.sparse.csr_array(to_host(matrix, laplacian.ridge if is_operator else 0.0))
    own = host.diagonal()
    wires = inputs.as_csr(scipy.sparse.diags_array(own) - host)
    rounding = np.finfo(matrix.dtype).eps * (4 + np.diff(wires.indptr)) * own
    if not (wires.data.min(initial=0) >= 0 and np.all(abs(own - wires.sum(axis=1)) <= rounding)):
        raise ValueError(
            "pseudo=True is for a graph Laplacian or an ICAR precision matrix, whose rows sum to "
            "zero and are not positive off the diagonal. For any other singular matrix, project "
            "the unit vectors on its range, and pass them to gq.bif with a lambda_min."
        )
    return wires, np.dtype(matrix.dtype)


def grounded(weights: Any, dtype: np.dtype) -> tuple[Operator, np.ndarray, np.ndarray]:
    """`I - S A S` with its spectrum proved, the diagonal of S, and each node's component.

    S is `D^-1/2`, except that it is zero at the best connected node of each component.
    """
    n = weights.shape[0]
    wires = inputs.as_csr(weights - scipy.sparse.diags_array(weights.diagonal()))
    degrees = wires @ np.ones(n)
    _, component = scipy.sparse.csgraph.connected_components(wires, directed=False)
    by_degree = np.argsort(-degrees, kind="stable")
    grounds = by_degree[np.unique(component[by_degree], return_index=True)[1]]
    scale = np.where(degrees > 0, degrees, 1) ** -0.5
    scale[grounds] = 0
    tiny = float(np.finfo(dtype).tiny)
    eps = float(np.finfo(dtype).eps)
    if np.any((scale > 0) & ((degrees < tiny) | (degrees > 1 / tiny))):
        raise ValueError(f"Some degrees are outside the range of {dtype}. Rescale the weights.")
    edges = wires.tocoo()
    edges.data = edges.data * (scale[edges.row] * scale[edges.col])
    laplacian = inputs.as_csr(scipy.sparse.eye_array(n) - edges)

    # Forming the degrees, the entries and the vectors perturbs the matrix by at most this.
    formed = (int(np.diff(wires.indptr).max()) + 2) * _EPS
    error = 3 * eps + 2 * formed
    least = max(dominance(laplacian)[0] - error, _path_bound(wires, degrees, grounds, component))
    with jax.ensure_compile_time_eval():
        lost = Perturbation(*jax.device_put((dtype.type(error), dtype.type(formed))))
        matrix = sparse.from_scipy(laplacian, dtype, keep_low=True).perturbed(lost)
        op = build(matrix, lambda_min=max(least * (1 - 4 * eps), tiny), lambda_max=2 + error)
    return op, scale, component


def _path_bound(wires: Any, degrees: np.ndarray, grounds: np.ndarray, component: Any) -> float:
    """`lambda_min >= 1 / trace` of a component's inverse, where paths bound the resistances."""
    lengths = wires.copy()
    with np.errstate(over="ignore"):
        lengths.data = 1 / lengths.data
        distance = scipy.sparse.csgraph.dijkstra(lengths, indices=grounds, min_only=True)
        trace = np.bincount(component, degrees * distance).max()
    return (1 - 1e-6) / max(float(trace), 1.0)
