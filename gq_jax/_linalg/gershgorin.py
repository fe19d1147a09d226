"""Gershgorin's lower bound under the best diagonal scaling, in float64 on the host."""

from functools import partial
from typing import Any

import numpy as np
import scipy.sparse


def dominance(
    matrix: scipy.sparse.csr_array, solver: Any = None, sharp: float = 0.7
) -> tuple[float, np.ndarray]:
    """Gershgorin's lower bound after a diagonal change of basis, and the weights that give it.

    With C the matrix whose off-diagonal entries are `-|a_ij|`, any positive w proves
    `lambda_min >= min(C w / w)`. Inverse iteration on C finds good weights when there are any,
    as for every graph Laplacian with a ridge. A `solver` preconditions that iteration, which
    ends once the bound is the share `sharp` of the best that could be had.
    """
    diagonal = matrix.diagonal()
    own = matrix.indices == np.repeat(
        np.arange(diagonal.size, dtype=np.int32), np.diff(matrix.indptr)
    )
    entries = np.negative(np.abs(matrix.data))
    entries[own] = matrix.data[own]
    comparison = scipy.sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
    slack = 4 * float(np.finfo(float).eps) * (np.diff(matrix.indptr) + 2) * np.abs(diagonal)
    underflow = 2 * float(np.finfo(float).tiny) * (np.diff(matrix.indptr) + 2)
    margin = lambda w: float(np.min((comparison @ w - underflow) / w - slack))
    weights = np.ones(diagonal.size)
    best = margin(weights), weights
    if diagonal.min() <= 0:
        return best
    for _ in range(4):
        quotient = weights @ (comparison @ weights) / (weights @ weights)
        if best[0] > max(sharp * quotient, 0):
            break
        weights = _rough_solve(comparison, diagonal, weights, solver, 0.1 if sharp > 0.5 else 0.6)
        if weights is None:
            break
        weights = np.maximum(weights / weights.max(), 1e-100)
        best = max(best, (margin(weights), weights), key=lambda pair: pair[0])
    return best


def _rough_solve(
    matrix: Any, diagonal: np.ndarray, rhs: np.ndarray, solver: Any, share: float
) -> np.ndarray | None:
    """A positive x with every entry of `matrix @ x` within a share of that of `rhs`, or None.

    SciPy's solver neither stops entry by entry nor reports negative curvature.
    """
    x = np.zeros_like(rhs)
    r = rhs.copy()
    solver = solver or (lambda r: r / diagonal)
    allowed = share * rhs
    dot = partial(np.einsum, "i,i")  # BLAS would leave its threads spinning
    p = solver(r)
    rz = dot(r, p)
    for _ in range(min(2000, max(50, int(1e9 / matrix.nnz)))):
        q = matrix @ p
        if not (curvature := dot(p, q)) > 1e-13 * dot(p, diagonal * p):
            return None
        a = rz / curvature
        x = x + a * p
        r = r - a * q
        if np.all(np.abs(r) <= allowed):
            return x if x.min() > 0 else None
        z = solver(r)
        previous = rz
        rz = dot(r, z)
        p = z + rz / previous * p
    return None
