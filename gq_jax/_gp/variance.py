"""Posterior variances, `prior - k^T A^-1 k`.

Each point gets the cheapest attempt first, and goes on only while its question is open: a priori
bounds, then the residual of the kept solver's weights, and last CG with an accurate residual. After
a basis, CG takes the points as a block first.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from .._certify.check import check
from .._certify.posterior import Variance
from .._certify.results import Bounds
from .._core.batching import in_chunks
from .._core.chunks import update_wanted
from .._core.derivatives import with_deferred_derivative
from .._core.host import AnyArray, detached, is_traced, numpy_unless_traced
from .._core.interval import within_tolerance
from .._core.programs import jit
from .._core.scaling import epsilon
from .._core.status import Status, code
from .._matrices.perturbation import Perturbation
from .evidence import Queries, TestPoints, queries, variance_from
from .model import Model
from .solver import Attempt, Goal, Kind, Solver, linear_solve

OPEN, SPENT, FAULT = map(code, (Status.MAX_STEPS, Status.PRECISION_LIMIT, Status.BAD_SPECTRUM))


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
            status=np.full(count, OPEN),
            credible=np.ones(count, bool),
            settled=np.zeros(count, bool),
        )

    def checked(self, model: Model) -> Bounds:
        """The result, as the checker grades it."""
        is_ok = self.settled & (self.status < FAULT)
        status = numpy_unless_traced(self).where(is_ok, code(Status.OK), self.status)
        perturbation = Perturbation(credible=self.credible)
        return check(self._replace(status=status), model.spectrum.floor, perturbation)


def goal_for(model: Model, prior: Array, question: Stopping) -> Goal:
    """When the iteration for some variances may stop."""
    eps = epsilon(model)
    # A residual with less energy is lost in the rounding of the prior, or of its own product.
    least = jnp.maximum(eps / 8, eps**2 * model.trace_over_noise) * prior

    def goal(gauss: Array) -> Array:
        gauss_upper = prior - gauss
        allowed = (question.atol + question.rtol * gauss_upper / (1 + question.rtol)) / 2
        return jnp.where(gauss_upper < question.bar, jnp.inf, jnp.maximum(allowed, least))

    return goal


@partial(jit, static_argnums=0)
def _attempt(
    kind: Kind,
    model: Model,
    solver: Solver,
    items: Any,
    old: Found,
    wanted: AnyArray,
    explained: Any,
) -> Found:
    points, question = items
    asked = queries(model, points)
    if kind == "a_priori":
        new = solver.a_priori_bounds(model, asked, explained)
        return merged(kind, model, solver, asked, question, old, new, None)
    goal = goal_for(model, asked.prior.value, question)
    tried = solver.attempt(kind, model, asked.k, goal, question.max_steps - old.steps, wanted)
    new = variance_from(model, asked, tried.weights)
    return merged(kind, model, solver, asked, question, old, new, tried)


def merged(
    kind: Kind,
    model: Model,
    solver: Solver,
    asked: Queries,
    question: Stopping,
    old: Found,
    new: Variance,
    tried: Attempt | None,
) -> Found:
    """What is known of some variances after one more attempt."""
    eps = epsilon(model)
    prior = asked.prior.value
    steps = old.steps if tried is None else old.steps + tried.steps
    lower = jnp.fmax(old.lower, new.lower)
    upper = jnp.fmin(jnp.fmin(old.upper, prior + asked.prior.error + eps * prior), new.upper)
    better = new.upper - new.lower <= old.upper - old.lower
    value = jnp.clip(jnp.where(better, new.value, old.value), lower, upper)
    # No more work is spent on bounds that are nearly as narrow as rounding allows.
    spent = new.upper - new.lower <= 1.5 * new.least_width
    forgivable = upper - lower <= question.forgiven * prior
    if tried is not None and tried.cut_short is not None:
        spent = ~tried.cut_short
    if kind == "block":
        spent &= forgivable  # else the point is tried alone, which rounds less
    status = jnp.where(spent, SPENT, OPEN)
    status = jnp.where(new.refuted & asked.credible, FAULT, status)
    status = jnp.where((upper < 0) & asked.credible, code(Status.NOT_POSITIVE_DEFINITE), status)
    status = jnp.where(jnp.isfinite(prior), status, code(Status.NONFINITE))
    status = jnp.maximum(status, jnp.maximum(model.spectrum.status, solver.status))
    faulty = status >= FAULT
    lower = jnp.where(faulty, 0, lower)
    upper = jnp.where(faulty, jnp.inf, upper)
    settled = within_tolerance(lower, upper, question.rtol, question.atol)
    settled |= spent & forgivable & ~faulty
    value = jnp.where(faulty, jnp.nan, value)
    return Found(lower, upper, value, steps, status, asked.credible, settled)


def attempted(
    kind: Kind, model: Model, solver: Solver, items: Any, found: Found, wanted: AnyArray
) -> Found:
    def program(some: tuple[TestPoints, Stopping], old: Found, wanted: AnyArray) -> Found:
        explained = solver.explained(model, some[0].rows) if kind == "a_priori" else None
        return _attempt(kind, model, solver, some, old, wanted, explained)

    return update_wanted(program, items, found, wanted, model.chunk_sizes)


def _bound(model: Model, solver: Solver, points: TestPoints, question: Stopping) -> Found:
    found = Found.blank(len(points.rows), model.dtype)
    for kind in (*solver.attempts(model, len(points.rows), False), "iterate"):
        wanted = ~found.settled & (found.status == OPEN)
        found = attempted(kind, model, solver, (points, question), found, wanted)
    return found


def _differentiable_variances(arguments: tuple[Model, Solver, Array]) -> Array:
    model, solver, rows = arguments

    def of_chunk(rows: Array) -> Array:
        k = model.matrix.rows(rows).T
        return model.matrix.priors(rows) - jnp.sum(k * linear_solve(model, solver, k), axis=0)

    return in_chunks(of_chunk, rows, model.chunk_sizes[-1])


def with_derivative(found: Found, model: Model, solver: Solver, rows: Array) -> Bounds:
    if is_traced(rows) and len(rows):
        found = with_deferred_derivative(found, _differentiable_variances, (model, solver, rows))
    return found.checked(model)


def variances(model: Model, solver: Solver, points: TestPoints, question: Stopping) -> Bounds:
    """Bounds for each point, with the derivative of its variance."""
    found = _bound(*detached((model, solver, points, question)))
    return with_derivative(found, model, solver, points.rows)
