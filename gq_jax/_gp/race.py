"""The candidates of greatest variance. One that is ruled out takes no more work."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._core import limits
from .._core.host import AnyArray, detached, is_traced, numpy_unless_traced
from .._core.padding import bucket, padded_rows
from .._core.programs import jit
from .._core.ranking import leaders
from .._core.status import Status, code
from .._forms import race
from .._forms.race import TopK
from .evidence import TestPoints
from .model import Model
from .solver import Kind, Solver, suits_block
from .variance import OPEN, SPENT, Found, Stopping, attempted, with_derivative


def greatest(
    model: Model,
    solver: Solver,
    points: TestPoints,
    max_steps: ArrayLike,
    ceilings: AnyArray | None,
    k: int,
) -> tuple[TopK, Any]:
    """The k points with the greatest variance, and an upper bound for every point.

    `ceilings` are upper bounds that are known already. Minus infinity keeps a point out.
    """
    count = len(points.rows)
    xp = numpy_unless_traced(points)
    found = Found.blank(count, model.dtype)
    size = count if is_traced(points) else bucket(count)
    padded = lambda found: jax.tree.map(lambda a: padded_rows(a, size), found)
    if k == 0:
        nobody = Found.blank(0, model.dtype).checked(model)
        none = np.zeros(0, np.int32)
        return TopK(none, nobody, none > 0, found.steps, code(Status.OK)), found.upper  # type: ignore
    fixed_model, fixed_solver, fixed_points = detached((model, solver, points))
    if ceilings is not None:
        found = found._replace(upper=ceilings)
    eligible = found.upper > -np.inf
    present = padded_rows(eligible, size)
    each = lambda a: xp.full(count, a, model.dtype)

    def go_on(
        kind: Kind, found: Found, wanted: AnyArray, rtol: float = 0, bar: ArrayLike = -np.inf
    ) -> Found:
        limit = xp.full(count, max_steps, np.int32)
        items = (fixed_points, Stopping(each(rtol), each(0), limit, each(0), each(bar)))
        return attempted(kind, fixed_model, fixed_solver, items, found, wanted)

    def contenders(found: Found) -> tuple[Any, Any, Any]:
        contending, likeliest, bar = map(xp.asarray, _contenders(padded(found), present, k))
        return contending[:count], likeliest[:count], bar

    kinds = solver.attempts(model, count, True)
    if ceilings is None:
        found = go_on(kinds[0], found, eligible)
    for kind in kinds[ceilings is None :]:
        wanted, likeliest, _ = contenders(found)
        if kind in (kinds[0], "weights"):  # there may be no lower end yet: the likeliest set one
            found = go_on(kind, found, wanted & likeliest)
            wanted = contenders(found)[0] & ~likeliest
        found = go_on(kind, found, wanted)
    # Without a factor an iteration can be long, and a loose one rules most candidates out.
    for rtol in (0.0,) if "accurate" in kinds else (1e-2, 0.0):
        wanted, _, bar = contenders(found)
        kind = "block" if rtol and suits_block(model, count) else "iterate"
        found = go_on(kind, found, wanted, rtol, bar)
        if rtol:  # those that met this tolerance can go further
            met = wanted & found.settled & (found.status == SPENT)
            found = found._replace(status=xp.where(met, OPEN, found.status))

    indices, ties, statuses, status = map(xp.asarray, _places(padded(found), present, k))
    best = jax.tree.map(lambda a: xp.asarray(a)[indices], found)
    best = best._replace(status=statuses, settled=statuses == 0)
    bounds = with_derivative(best, model, solver, points.rows[indices])
    return TopK(indices, bounds, ties, found.steps, status), found.upper


@partial(jit, static_argnums=2)
def _contenders(found: Found, present: Array, k: int) -> tuple[Array, Array, Array]:
    """Who can still change the order, who has the highest ceilings, and the k-th lower bound."""
    contending, bar = race.contenders(found, k, present)
    _, upper, _ = race.scores(found, present)
    highest = leaders(upper, min(max(limits.GP_CHUNKS[0], 2 * k), len(upper)))
    likeliest = jnp.zeros(len(upper), bool).at[highest].set(True)
    return present & contending & (found.status == OPEN), likeliest, bar


@partial(jit, static_argnums=2)
def _places(found: Found, present: Array, k: int) -> tuple[Array, ...]:
    return race.final_places(found, k, found.status == OPEN, present)


def in_order(picks: list[TopK]) -> TopK:
    """The winners of some races, one after another."""
    xp = numpy_unless_traced(picks)
    parts = [(pick.indices, pick.bounds, pick.ties) for pick in picks]
    winners = jax.tree.map(lambda *fields: xp.concatenate(fields), *parts)
    steps = xp.stack([pick.steps for pick in picks]).sum(axis=0, dtype=np.int32)
    return TopK(*winners, steps, xp.stack([pick.status for pick in picks]).max())  # type: ignore
