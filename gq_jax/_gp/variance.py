"""Posterior variances, `prior - k^T A^-1 k`, and the greatest of them.

Each point gets the cheapest attempt first, and goes on only while its question is open: a priori
bounds, then the residual of the kept solver's weights, and last CG with an accurate residual. After
a basis, CG takes the points as a block first.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from .._certify.check import check
from .._certify.results import Bounds
from .._core import limits
from .._core.batching import in_chunks
from .._core.chunks import update_wanted
from .._core.derivatives import with_deferred_derivative
from .._core.host import AnyArray, detached, is_traced, numpy_unless_traced
from .._core.interval import within_tolerance
from .._core.padding import bucket, padded_rows
from .._core.ranking import leaders
from .._core.scaling import epsilon
from .._core.status import Status, code
from .._forms import race
from .._forms.race import TopK
from .._matrices.perturbation import Perturbation
from .evidence import TestPoints, queries, variance_from
from .model import Model
from .solver import Solver, iterate, linear_solve, suits_block, with_accurate_product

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
    settled: Any  # the bounds are as close as was asked

    @staticmethod
    def blank(count: int, dtype: DTypeLike) -> "Found":
        """Nothing yet."""
        return Found(
            lower=np.zeros(count, dtype),
            upper=np.full(count, np.inf, dtype),
            value=np.zeros(count, dtype),
            steps=np.zeros(count, np.int32),
            status=np.full(count, _OPEN),
            credible=np.ones(count, bool),
            settled=np.zeros(count, bool),
        )

    def checked(self, model: Model) -> Bounds:
        """The result, as the checker grades it."""
        is_ok = self.settled & (self.status < _FAULT)
        status = numpy_unless_traced(self).where(is_ok, code(Status.OK), self.status)
        perturbation = Perturbation(credible=self.credible)
        return check(self._replace(status=status), model.spectrum.floor, perturbation)


@partial(jax.jit, static_argnums=0)
def _attempt(
    kind: str,
    model: Model,
    solver: Solver,
    items: Any,
    old: Found,
    wanted: AnyArray,
    explained: Any,
) -> Found:
    points, question = items
    eps = epsilon(model)
    asked = queries(model, points)
    prior = asked.prior.value
    steps = old.steps
    if kind in ("block", "iterate"):
        # A residual with less energy is lost in the rounding of the prior, or of its own product.
        least = jnp.maximum(eps / 8, eps**2 * model.trace_over_noise) * prior

        def goal(gauss: Array) -> Array:
            gauss_upper = prior - gauss
            allowed = (question.atol + question.rtol * gauss_upper / (1 + question.rtol)) / 2
            return jnp.where(gauss_upper < question.bar, jnp.inf, jnp.maximum(allowed, least))

        left = question.max_steps - steps
        x, taken, cut_short = iterate(
            model, solver, asked.k.T, goal, left, wanted, as_a_block=kind == "block"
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
    # No more work is spent on bounds that are nearly as narrow as rounding allows.
    spent = new.upper - new.lower <= 1.5 * new.least_width
    forgivable = upper - lower <= question.forgiven * prior
    if kind in ("block", "iterate"):
        spent = ~cut_short  # type: ignore
    if kind == "block":
        spent &= forgivable  # else the point is tried alone, which rounds less
    status = jnp.where(spent, _SPENT, _OPEN)
    status = jnp.where(new.refuted & asked.credible, _FAULT, status)
    status = jnp.where((upper < 0) & asked.credible, code(Status.NOT_POSITIVE_DEFINITE), status)
    status = jnp.where(jnp.isfinite(prior), status, code(Status.NONFINITE))
    status = jnp.maximum(status, jnp.maximum(model.spectrum.status, solver.status))
    faulty = status >= _FAULT
    lower = jnp.where(faulty, 0, lower)
    upper = jnp.where(faulty, jnp.inf, upper)
    settled = within_tolerance(lower, upper, question.rtol, question.atol)
    settled |= spent & forgivable & ~faulty
    value = jnp.where(faulty, jnp.nan, value)
    return Found(lower, upper, value, steps, status, asked.credible, settled)


def _try(
    kind: str, model: Model, solver: Solver, items: Any, found: Found, wanted: AnyArray
) -> Found:
    def program(some: tuple[TestPoints, Stopping], old: Found, wanted: AnyArray) -> Found:
        explained = solver.explained(model, some[0].rows) if kind == "a_priori" else None
        return _attempt(kind, model, solver, some, old, wanted, explained)

    return update_wanted(program, items, found, wanted, model.chunk_sizes)


def _bound(model: Model, solver: Solver, points: TestPoints, question: Stopping) -> Found:
    found = Found.blank(len(points.rows), model.dtype)
    for kind in (*solver.attempts(model, len(points.rows), False), "iterate"):
        wanted = ~found.settled & (found.status == _OPEN)
        found = _try(kind, model, solver, (points, question), found, wanted)
    return found


def _differentiable_variances(arguments: tuple[Model, Solver, Array]) -> Array:
    model, solver, rows = arguments

    def of_chunk(rows: Array) -> Array:
        k = model.matrix.rows(rows).T
        return model.matrix.priors(rows) - jnp.sum(k * linear_solve(model, solver, k), axis=0)

    return in_chunks(of_chunk, rows, model.chunk_sizes[-1])


def _with_derivative(found: Found, model: Model, solver: Solver, rows: Array) -> Bounds:
    if is_traced(rows) and len(rows):
        found = with_deferred_derivative(found, _differentiable_variances, (model, solver, rows))
    return found.checked(model)


def variances(model: Model, solver: Solver, points: TestPoints, question: Stopping) -> Bounds:
    """Bounds for each point, with the derivative of its variance."""
    found = _bound(*detached((model, solver, points, question)))
    return _with_derivative(found, model, solver, points.rows)


def greatest(
    model: Model, solver: Solver, points: TestPoints, max_steps: ArrayLike, k: int
) -> TopK:
    """The k points with the greatest variance. One that is ruled out takes no more work."""
    count = len(points.rows)
    xp = numpy_unless_traced(points)
    found = Found.blank(count, model.dtype)
    size = count if is_traced(points) else bucket(count)
    padded = lambda found: jax.tree.map(lambda a: padded_rows(a, size), found)
    if k == 0:
        nobody = Found.blank(0, model.dtype).checked(model)
        none = np.zeros(0, np.int32)
        return TopK(none, nobody, none > 0, found.steps, code(Status.OK))  # type: ignore
    fixed_model, fixed_solver, fixed_points = detached((model, solver, points))
    each = lambda a: xp.full(count, a, model.dtype)

    def go_on(
        kind: str, found: Found, wanted: AnyArray, rtol: float = 0, bar: ArrayLike = -np.inf
    ) -> Found:
        limit = xp.full(count, max_steps, np.int32)
        items = (fixed_points, Stopping(each(rtol), each(0), limit, each(0), each(bar)))
        return _try(kind, fixed_model, fixed_solver, items, found, wanted)

    def contenders(found: Found) -> tuple[Any, Any, Any]:
        contending, likeliest, bar = map(xp.asarray, _contenders(padded(found), np.int32(count), k))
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
        kind = "block" if rtol and suits_block(model, count) else "iterate"
        found = go_on(kind, found, wanted, rtol, bar)
        if rtol:  # those that met this tolerance can go further
            met = wanted & found.settled & (found.status == _SPENT)
            found = found._replace(status=xp.where(met, _OPEN, found.status))

    indices, ties, statuses, status = map(xp.asarray, _places(padded(found), np.int32(count), k))
    best = jax.tree.map(lambda a: xp.asarray(a)[indices], found)
    best = best._replace(status=statuses, settled=statuses == 0)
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
