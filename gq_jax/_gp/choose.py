"""The one choice of what a posterior keeps."""

import math
from typing import Any

import numpy as np

from .. import _inputs as inputs
from .._core import limits
from .._core.host import is_traced, namespace
from .._precond.low_rank import require_room
from .basis import basis, pivots, with_room
from .either import BasisOrFactor, either
from .factor import factor
from .model import Model
from .solver import Solver


def choose_solver(
    model: Model, rank: Any, rtol: float, queries: float = math.inf
) -> Solver | BasisOrFactor:
    """A factor of a small covariance. For a large one a basis, unless it leaves too much to do.

    Args:
        rank: the rank that is tried first, if the caller gave one.
        rtol, queries: the tolerance of the variances to come, and how many there will be.
    """
    n = model.size
    room = limits.KEPT_BYTES // (model.size * model.dtype.itemsize)
    if rank is None:
        rank = max(min(limits.GP_FIRST_RANK, room), 1)
    rank = min(inputs.as_count(rank, "rank", least=1), n)
    if n <= limits.GP_FACTORED_ROWS:
        return factor(model)
    require_room(rank, n, model.dtype)
    # A variance is about `noise * rank / n`, and a residual's entries are about the variances left.
    goal = np.asarray(40 * math.sqrt(rtol) / n, model.dtype)
    most = min(n // limits.GP_ROWS_PER_RANK, limits.GP_GREATEST_RANK, room // 2)
    while True:
        rows, used, left, status = pivots(model, rank, goal)
        if is_traced(used):
            kept = basis(model, rows, used, status, rank)
            if n > min(limits.GP_TRACED_ROWS, limits.GP_KEPT_ROWS):
                return kept
            serves = (used < rank) | (status != 0) | _iterating_pays(left, goal, rank, queries)
            return either(kept, lambda: factor(model), ~serves)
        left = np.asarray(left, float)
        if int(used) < rank or int(status):
            return basis(model, rows, used, status, min(with_room(int(used)), rank))
        if _iterating_pays(left, goal, rank, queries):
            return basis(model, rows, used, status, rank)
        # A basis that will never do alone may still save more products than its pivots cost.
        repays = model.matrix.cost * min(queries, n) > 64 * rank**2 * n and n > limits.GP_KEPT_ROWS
        if rank < most and (repays or _will_do(model, rows, left, goal, most)):
            rank = min(2 * rank, most)
        elif n <= limits.GP_KEPT_ROWS:
            return factor(model)
        else:
            return basis(model, rows, used, status, rank)


def _iterating_pays(left: Any, goal: Any, rank: int, queries: float) -> Any:
    """Whether CG from a basis that leaves this much costs the test points less than a factor."""
    if queries > rank:
        return False
    xp = namespace(left)
    # CG's steps, each of which takes two products' time, and then an accurate product.
    steps = xp.sqrt(1 + left.sum() / rank) * xp.log(1 + left.max() / goal) + 6
    return steps * max(queries, 64) < len(left) / 6


def _will_do(model: Model, rows: Any, left: np.ndarray, goal: Any, most: int) -> bool:
    """Whether `most` pivots should reach the goal, if they go on falling as in the last half."""
    half = len(rows) // 2
    earlier = np.max(np.asarray(rows)[half].astype(float) ** 2 / np.asarray(model.noise))
    now = max(left.max(), float(goal))
    return math.log(now / goal) * half <= math.log(max(earlier / now, 1)) * (most - len(rows))
