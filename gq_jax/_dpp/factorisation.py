"""An exact sample of a dense kernel by one elimination on the host (Poulson 2019).

Entry (i, i) of `(L + I)^-1` is the chance that item i is left out. Eliminating the item conditions
the later ones on that, and eliminating it with one taken off its pivot, on the opposite.
"""

from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from .._core.scaling import epsilon
from .._factor.dense import DenseFactor, cholesky
from .._factor.elimination import Elimination
from .._schur.backend import Kernel
from .eigensystem import dense_matrix, given_included
from .results import Conditions, Draw

_HARMLESS = 1e-4  # the most that the rounding of the entries may move a chance


def draws(kernel: Kernel, given: Conditions, most: int, uniforms: np.ndarray) -> Draw | None:
    """A sample for each row of uniforms, or None if the kernel needs its eigenvalues examined."""
    eps = epsilon(kernel.op)
    L, weights, possible = given_included(dense_matrix(kernel, np), given.include, most, eps, np)
    free = np.flatnonzero(given.free)
    unit = float(kernel.unit)
    error = eps * weights.max() / unit
    if not (possible and free.size and error < _HARMLESS):
        return None
    L = L if free.size == len(L) else L[np.ix_(free, free)]

    def factor(matrix: np.ndarray, added: ArrayLike) -> DenseFactor:
        matrix[np.diag_indices(free.size)] += added
        return cholesky(matrix, in_place=True)

    is_semidefinite = factor(L.copy(), 16 * eps * weights[free] + 1e-300).succeeded
    if not is_semidefinite:
        return None
    inverse = factor(np.divide(L, unit, out=L), 1).inverse()
    masks = np.tile(given.include, (len(uniforms), 1))
    opens = np.zeros(len(uniforms), np.int32)
    for row, coins in enumerate(uniforms.tolist()):
        rest = Elimination(np.array(inverse))
        for i, item in enumerate(free):
            margin = 1 - rest.pivot(i) - coins[item]
            masks[row, item] = margin > 0
            opens[row] += abs(margin) < error
            rest.eliminate(i, -float(margin > 0))
    result: Any = (masks, opens, np.zeros(len(masks), np.float32), 0 * opens, opens >= 0)
    return Draw(*result)
