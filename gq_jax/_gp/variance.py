"""Posterior variances, `prior - k^T A^-1 k`, and the greatest of them.

Each point gets the cheapest attempt first, and goes on only while its question is open: a priori
bounds, then the residual of the kept solver's weights, and last CG with an accurate residual.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._certify.check import check
from .._certify.results import Bounds
from .._core import limits
from .._core.batching import in_chunks
from .._core.host import fixed, is_traced, library
from .._core.interval import within_tolerance
from .._core.padding import bucket
from .._core.ranking import leaders
from .._core.scaling import epsilon
from .._core.status import Status, code
from .._forms import race
from .._forms.race import TopK
from .._matrices.perturbation import Perturbation
from .evidence import TestPoints, queries, variance_from
from .model import Model, padded
from .solver import Solver, iterate, linear_solve, with_accurate_product
from .sweep import chunk_sizes, derivative_of, sweep

_OPEN, _SPENT, _FAULT = map(code, (Status.MAX_STEPS, Status.PRECISION_LIMIT, Status.BAD_SPECTRUM))


class Stopping(NamedTuple):
    """When each point may stop."""

    rtol: Any
    atol: Any
    max_steps: Any
    forgiven: Any  # the share of the prior that is close enough once rounding has stopped it
    bar: Any  # a variance that is certainly under this is of no interest


class Found(NamedTuple):
    """What is known of each point. The status says whether more work can help."""

    lower: Any
    upper: Any
    value: Any
    steps: Any
    status: Any
    credible: Any
    close: Any  # the question is settled

    @staticmethod
    def blank(count: int, dtype: Any) -> "Found":
        """Nothing yet."""
        real = np.zeros(count, dtype)
        whole = np.zeros(count, np.int32)
        return Found(real, real + np.inf, real, whole, whole + _OPEN, whole == 0, whole > 0)

    def checked(self, model: Model, change: Any = None) -> Bounds:
        """The result, whose bounds and value carry the derivative of the zeros `change`."""
        settled = self.close & (self.status < _FAULT)
        status = library(self).where(settled, code(Status.OK), self.status)
        ends = self[:3] if change is None else (end + change for end in self[:3])
        found = Found(*ends, self.steps, status, self.credible, self.close)  # type: ignore
        return check(found, model.floor, Perturbation(credible=self.credible))


@partial(jax.jit, static_argnums=0)
def _attempt(
    kind: str, model: Model, solver: Solver, items: Any, old: Found, wanted: Any, explained: Any
) -> Found:
    points, question = items
    eps = epsilon(model)
    asked = queries(model, points)
    prior = asked.prior.value
    steps = old.steps
    if kind == "iterate":
        least = jnp.maximum(eps / 8, eps**2 * model.trace) * prior

        def goal(gauss: Array) -> Array:
            above = prior - gauss
            allowed = (question.atol + question.rtol * above / (1 + question.rtol)) / 2
            return jnp.where(above < question.bar, jnp.inf, jnp.maximum(allowed, least))

        x, taken, cut_short = iterate(
            model, solver, asked.k.T, goal, question.max_steps - steps, wanted
        )
        new = variance_from(model, asked, with_accurate_product(model, x))
        steps = steps + taken
    elif kind == "accurate":
        new = variance_from(
            model, asked, with_accurate_product(model, solver.solve(model, asked.k.T))
        )
    elif kind == "weights":
        new = variance_from(model, asked, solver.weights(model, asked.k))
    else:
        new = solver.a_priori_bounds(model, asked, explained)

    lower = jnp.fmax(old.lower, new.lower)
    upper = jnp.fmin(jnp.fmin(old.upper, prior + asked.prior.error + eps * prior), new.upper)
    better = new.upper - new.lower <= old.upper - old.lower
    value = jnp.clip(jnp.where(better, new.value, old.value), lower, upper)
    spent = new.upper - new.lower <= 1.5 * new.least_width
    if kind == "iterate":
        spent = ~cut_short  # type: ignore
    status = jnp.where(spent, _SPENT, _OPEN)
    status = jnp.where(new.refuted & asked.credible, _FAULT, status)
    status = jnp.where((upper < 0) & asked.credible, code(Status.NOT_POSITIVE_DEFINITE), status)
    status = jnp.where(jnp.isfinite(prior), status, code(Status.NONFINITE))
    status = jnp.maximum(status, jnp.maximum(model.status, solver.status))
    lost = status >= _FAULT
    lower = jnp.where(lost, 0, lower)
    upper = jnp.where(lost, jnp.inf, upper)
    close = within_tolerance(lower, upper, question.rtol, question.atol)
    close |= spent & (upper - lower <= question.forgiven * prior)
    value = jnp.where(lost, jnp.nan, value)
    return Found(lower, upper, value, steps, status, asked.credible, close)


def _try(kind: str, model: Model, solver: Solver, items: Any, found: Found, wanted: Any) -> Found:
    def program(some: tuple[TestPoints, Stopping], old: Found, wanted: Any) -> Found:
        explained = solver.explained(model, some[0].rows) if kind == "a_priori" else None
        return _attempt(kind, model, solver, some, old, wanted, explained)

    return sweep(program, items, found, wanted, model.size)


def _bound(model: Model, solver: Solver, points: TestPoints, question: Stopping) -> Found:
    found = Found.blank(len(points.rows), model.dtype)
    for kind in (*solver.attempts(model, len(points.rows), False), "iterate"):
        wanted = ~found.close & (found.status == _OPEN)
        found = _try(kind, model, solver, (points, question), found, wanted)
    return found


def _exactly(arguments: tuple[Model, Solver, Array]) -> Array:
    model, solver, rows = arguments

    def of_chunk(rows: Array) -> Array:
        k = model.matrix.rows(rows).T
        return model.matrix.priors(rows) - jnp.sum(k * linear_solve(model, solver, k), axis=0)

    return in_chunks(of_chunk, rows, chunk_sizes(model.size)[-1])


def _with_derivative(found: Found, model: Model, solver: Solver, rows: Any) -> Bounds:
    if not is_traced(rows) or not len(rows):
        return found.checked(model)
    return found.checked(model, derivative_of(_exactly, (model, solver, rows), found.value))


def variances(model: Model, solver: Solver, points: TestPoints, question: Stopping) -> Bounds:
    """Bounds for each point, with the derivative of its variance."""
    found = _bound(*fixed((model, solver, points, question)))
    return _with_derivative(found, model, solver, points.rows)


def greatest(model: Model, solver: Solver, points: TestPoints, max_steps: Any, k: int) -> TopK:
    """The k points with the greatest variance. One that is ruled out takes no more work."""
    count = len(points.rows)
    xp = library(points)
    found, size = Found.blank(count, model.dtype), count if is_traced(points) else bucket(count)
    whole = lambda found: jax.tree.map(lambda a: padded(a, size), found)
    if k == 0:
        nobody = Found.blank(0, model.dtype).checked(model)
        none = np.zeros(0, np.int32)
        return TopK(none, nobody, none > 0, found.steps, code(Status.OK))  # type: ignore
    still = fixed((model, solver, points))
    each = lambda a: xp.full(count, a, model.dtype)

    def go_on(kind: str, found: Found, wanted: Any, rtol: float = 0, bar: Any = -np.inf) -> Found:
        limit = xp.full(count, max_steps, np.int32)
        items = (still[2], Stopping(each(rtol), each(0), limit, each(0), each(bar)))
        return _try(kind, still[0], still[1], items, found, wanted)

    def contenders(found: Found) -> tuple[Any, Any, Any]:
        contending, likeliest, bar = map(xp.asarray, _contenders(whole(found), np.int32(count), k))
        return contending[:count], likeliest[:count], bar

    kinds = solver.attempts(model, count, True)
    found = go_on(kinds[0], found, np.ones(count, bool))
    for kind in kinds[1:]:
        wanted, likeliest, _ = contenders(found)
        if kind == "weights":  # a priori bounds may have no lower end, so the likeliest set the bar
            found = go_on(kind, found, wanted & likeliest)
            wanted = contenders(found)[0] & ~likeliest
        found = go_on(kind, found, wanted)
    # Without a factor an iteration can be long, and a loose one rules most candidates out.
    for rtol in (0.0,) if "accurate" in kinds else (1e-2, 0.0):
        wanted, _, bar = contenders(found)
        found = go_on("iterate", found, wanted, rtol, bar)
        if rtol:  # those that met this tolerance can go further
            met = wanted & found.close & (found.status == _SPENT)
            found = found._replace(status=xp.where(met, _OPEN, found.status))

    indices, ties, statuses, status = map(xp.asarray, _places(whole(found), np.int32(count), k))
    best = jax.tree.map(lambda a: xp.asarray(a)[indices], found)
    best = best._replace(status=statuses, close=statuses == 0)
    bounds = _with_derivative(best, model, solver, points.rows[indices])
    return TopK(indices, bounds, ties, found.steps, status)


def _present(found: Found, count: Array) -> Array:
    """Which of the candidates are not padding."""
    return jnp.arange(len(found.status), dtype=np.int32) < count


@partial(jax.jit, static_argnums=2)
def _contenders(found: Found, count: Array, k: int) -> tuple[Array, Array, Array]:
    """Who can still change the order, who has the highest ceilings, and the k-th lower bound."""
    contending, bar = race.contenders(found, k, _present(found, count))
    _, upper, _ = race.scores(found, _present(found, count))
    highest = leaders(upper, min(max(limits.GP_CHUNKS[0], 2 * k), len(upper)))
    likeliest = jnp.zeros(len(upper), bool).at[highest].set(True)
    return contending & (found.status == _OPEN), likeliest, bar


@partial(jax.jit, static_argnums=2)
def _places(found: Found, count: Array, k: int) -> tuple[Array, ...]:
    return race.final_places(found, k, found.status == _OPEN, _present(found, count))
