"""Choosing a preconditioner, and whether a complete factor is cheap."""

import math

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from .._core import limits
from .._core.host import is_traced
from .._core.scaling import epsilon
from .._operator.operator import Operator, Spectrum, to_host
from .cholesky import band_operations
from .jacobi import diagonal_spread
from .multigrid import is_installed, is_z_matrix


def choose_kind(op: Operator) -> str:
    """The one choice of preconditioner, among those that are installed.

    A matrix whose diagonal spans more than the working precision is scaled, since residuals
    cannot bound it. One that is cheap to factor is factored. A sparse one with a Laplacian's signs
    gets multigrid if plain steps would be many, as they are across a wide mesh, and else only its
    diagonal. Any other sparse one gets the approximate inverse.
    """
    matrix = op.matrix
    ridged = is_traced(op.ridge) or bool(np.all(np.asarray(op.ridge) > 0))
    if diagonal_spread(op) * epsilon(op) > 1:
        return "jacobi"
    if not matrix.sparse:
        if can_factor(op) or matrix.formable(limits.DENSE_ROWS):
            return "cholesky"
        # Scaling would spread the eigenvalues that a ridge has gathered in one cluster.
        return "low_rank" if ridged else "jacobi"
    if is_traced(op) or matrix.sharded:
        return "jacobi"
    host = to_host(matrix, op.ridge)
    if not is_z_matrix(host):
        return "cholesky" if can_factor(op) else "fsai"
    if (
        min(_diameter(host), likely_steps(condition_of(op.spectrum), 1e-6))
        <= limits.MULTIGRID_STEPS
    ):
        return "cholesky" if op.size <= limits.DENSE_ROWS and can_factor(op) else "diagonal"
    return "amg" if is_installed() else "fsai"


def can_factor(op: Operator) -> bool:
    """Whether a complete factor is cheap enough to be made unasked."""
    matrix = op.matrix
    if matrix.sparse:
        is_read = matrix.readable and not is_traced(op)
        return is_read and band_operations(matrix) <= limits.BAND_FLOPS
    rows = limits.INVERSE_ROWS if matrix.readable else limits.DENSE_ROWS
    return matrix.cheap_entries and not matrix.sharded and matrix.formable(rows)


def condition_of(spectrum: Spectrum) -> float:
    """The bound that a concrete spectral interval gives on the condition number."""
    lower = float(spectrum.lower)
    return float(spectrum.upper) / lower if lower > 0 else math.inf


def likely_steps(condition: float, rtol: float) -> float:
    """The steps that the paper's rate of convergence foresees (Theorem 3)."""
    return math.sqrt(condition) * math.log(2 / min(rtol, 1)) / 4


def _diameter(host: scipy.sparse.csr_array) -> int:
    """The hops from the last node that a search reaches back to its first: a rough diameter."""
    first = int(np.argmax(np.diff(host.indptr)))
    order, parents = scipy.sparse.csgraph.breadth_first_order(host, first)
    node = order[-1]
    hops = 0
    while node != first and hops <= limits.MULTIGRID_STEPS:
        node = parents[node]
        hops = hops + 1
    return hops
