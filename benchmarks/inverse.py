"""The whole diagonal of a sparse inverse, from the SciPy matrix."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

import gq_jax as gq
from gq_jax._factor.sparsity import recalled

from .harness import Row, best_of, format_seconds
from .peers import cholmod
from .solvers import poisson
from .suite import Suite, require_close

RTOL = 1e-4


def diagonal_from_nothing(matrix: sp.csr_array, rtol: float) -> gq.Bounds:
    """The job with its analysis, which a second call on the same pattern would otherwise skip."""
    recalled.cache_clear()
    return gq.inverse_diagonal(matrix, rtol=rtol)


def diagonals(suite: Suite) -> Iterator[Row]:
    """The peer is a yardstick: CHOLMOD factors the matrix and finds a single entry."""
    for side, ridge in suite.size([(300, 1), (300, 0.01), (1000, 1)], [(30, 1)]):
        n = side * side
        matrix, item = sp.csr_array(poisson(side, 2) + ridge * sp.eye_array(n)), n // 2 + side // 2
        ours = best_of(lambda A=matrix: diagonal_from_nothing(A, RTOL), 2, 3.0)
        one = best_of(lambda a=(matrix, np.eye(1, n, item)): cholmod.forms(*a), 2, 3.0)
        case = f"grid {side} x {side} plus {ridge} I"
        require_close(ours.result.value[item], one.result[0], RTOL, case)
        method = "on the support" if ours.result.steps.any() else "by selected inversion"
        note = f"{method}, in the time of {ours.seconds / one.seconds:.1f} solves; "
        note += f"first call {format_seconds(ours.first_seconds)}"
        yield Row(
            "the inverse's diagonal", case, ours.seconds, "one CHOLMOD solve", one.seconds, note
        )


JOBS = (diagonals,)
