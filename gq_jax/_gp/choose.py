"""Making and extending what a posterior keeps, by following the plan."""

import math
from typing import Any

import numpy as np

from .. import _inputs as inputs
from .._core import limits
from .._core.devices import is_on_accelerator
from .._core.host import is_traced
from .._core.padding import bucket
from .._core.status import report
from .._plan.facts import facts_of
from .._plan.posterior import Pivots, after_pivots, factors_at_once, iterating_pays, pivots_goal
from .._precond.low_rank import require_room
from .basis import basis, pivots, with_room
from .either import BasisOrFactor, either
from .factor import factor
from .model import Model, enlarged, inserted
from .neighbours import local
from .observations import Observations
from .reporting import REMEDIES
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
    if factors_at_once(facts_of(model)):
        return factor(model)
    require_room(rank, n, model.dtype)
    goal = pivots_goal(rtol, n)
    most = min(n // limits.GP_ROWS_PER_RANK, limits.GP_GREATEST_RANK, room // 2)
    while True:
        rows, used, left, status = pivots(model, rank, np.asarray(goal, model.dtype))
        if is_traced(used):
            kept = basis(model, rows, used, status, rank)
            if n > min(limits.GP_TRACED_ROWS, limits.GP_KEPT_ROWS):
                return kept
            serves = (used < rank) | (status != 0) | iterating_pays(left, goal, rank, queries)
            return either(kept, lambda: factor(model), ~serves)
        if int(used) < rank or int(status):
            return basis(model, rows, used, status, min(with_room(int(used)), rank))
        middle = rows[rank // 2] if is_on_accelerator(rows) else np.asarray(rows)[rank // 2]
        halfway = np.max(np.asarray(middle, float) ** 2 / np.asarray(model.noise))
        progress = Pivots(rank, most, np.asarray(left, float), halfway, goal)
        choice = after_pivots(facts_of(model), progress, queries)
        if choice == "neighbours":
            return local(model, rows, status)
        if choice != "more pivots":
            return factor(model) if choice == "factor" else basis(model, rows, used, status, rank)
        rank = min(2 * rank, most)


def rows_in_use(model: Model) -> int:
    """Where the spare rows begin. A traced model has none that can be found."""
    if is_traced(model.matrix.points):
        return model.size
    return int(np.flatnonzero(np.asarray(model.matrix.points)[:, -1]).max(initial=-1)) + 1


def with_observations(
    model: Model, solver: Solver | BasisOrFactor, rank: int | None, new: Observations
) -> tuple[Model, Solver | BasisOrFactor]:
    """The model and its solver, with more observations after the rows in use."""
    start = rows_in_use(model)
    count = len(new.noise)
    size = start + count
    if not is_traced(model.matrix.points):
        size = model.size if size <= model.size else bucket(size)
    model = inserted(enlarged(model, size), start, new.points, new.noise)
    grown = solver.extended(model, start, count)
    grown = grown or choose_solver(model, rank, inputs.default_rtol(model.dtype))
    for status in (model.spectrum.status, grown.status):
        report(status, remedies=REMEDIES)
    return model, grown
