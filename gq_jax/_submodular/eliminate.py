"""Double greedy by elimination on the host, for a kernel that is small enough to factor.

A range of items has two Schur complements: one given the earlier items that were kept, and one
given those and all the later items too. The first half of the range is decided from its own two,
and then the second half, which in all takes fewer operations than one inverse.

Within a short range, keeping an item eliminates it from the first complement, and dropping one
eliminates it from the inverse of the second.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from .._core.host import by_panels, in_numpy
from .._factor.dense import DenseFactor, cholesky
from .._factor.elimination import Elimination
from .._operator.operator import Operator, to_host

_SHORT = 64
_routines: Any = scipy.linalg
Keeps = Callable[[int, float, float], bool]


class Sweep(NamedTuple):
    """The decisions, and the variances that they were made on."""

    kept: np.ndarray
    given_small: np.ndarray
    given_large: np.ndarray
    error: float  # the share by which rounding can have moved any variance


def decide_all(op: Operator, keeps: Keeps) -> Sweep | None:
    """Ask `keeps(item, given_small, given_large)` of each item. None if L is nearly singular."""
    kernel = to_host(op.matrix, op.ridge)
    n = op.size
    own = kernel.diagonal().copy()
    if not own.min() > 0:
        return None
    scale = own**-0.5
    if isinstance(kernel, np.ndarray):
        kernel *= scale[:, None]
        kernel *= scale[None]
        norm = np.max(by_panels(lambda rows: np.abs(kernel[rows]).sum(axis=1).max(), kernel))
    else:
        kernel.data *= np.repeat(scale, np.diff(kernel.indptr)) * scale[kernel.indices]
        norm = abs(kernel).sum(axis=1).max()
        kernel = kernel.toarray()

    # A change of the kernel by a share of its least eigenvalue moves no variance by more than that.
    roundoff = 8 * (2 + n**0.5) * float(np.finfo(float if op.matrix.readable else op.dtype).eps)
    roundoff += float(op.matrix.entry_error or 0)
    least = float(in_numpy(op.spectrum.floor).sure) / own.max()
    try:
        if not roundoff * norm < 1e-6 * least:
            least = _factor(kernel).least_eigenvalue(norm)
        if not roundoff * norm < 1e-2 * least:
            return None
        result = Sweep(np.zeros(n, bool), np.zeros(n), np.zeros(n), roundoff * norm / least)
        _decide(result, keeps, own.tolist(), 0, kernel, kernel)
    except np.linalg.LinAlgError:
        return None
    return result


def _decide(result: Sweep, keeps: Keeps, own: Any, start: int, small: Any, large: Any) -> None:
    """Decide the items from `start` on. Only the upper triangles of the complements are read."""
    if (count := len(small)) <= _SHORT:
        sets = Elimination(small), Elimination(np.asarray(_factor(large).inverse()))
        for j, i in enumerate(range(start, start + count)):
            pair = own[i] * float(sets[0].pivot(j)), own[i] / float(sets[1].pivot(j))
            result.given_small[i], result.given_large[i] = pair
            result.kept[i] = kept = keeps(i, *pair)
            sets[not kept].eliminate(j)
        return
    first = slice(half := count // 2)
    second = slice(half, None)
    before = _given(large[second, second], large[first, second].T, large[first, first])
    _decide(result, keeps, own, start, small[first, first], before)
    kept = np.flatnonzero(result.kept[start : start + half])
    after = lambda M: _given(M[kept, first][:, kept], M[kept, second], M[second, second])
    following = after(small)
    _decide(
        result, keeps, own, start + half, following, following if large is small else after(large)
    )


def _factor(matrix: np.ndarray) -> DenseFactor:
    factor = cholesky(matrix)
    if not factor.succeeded:
        raise np.linalg.LinAlgError
    return factor


def _given(known: np.ndarray, across: np.ndarray, rest: np.ndarray) -> np.ndarray:
    """`rest - across^T known^-1 across`."""
    if not known.size:
        return rest
    lower = _factor(known).upper.T
    half = _routines.blas.dtrsm(1, lower, across.T, side=1, lower=True, trans_a=True)
    return _routines.blas.dsyrk(-1, half, 1, rest.T, lower=True).T
