"""The prediction of each training point from all the others.

It follows from the forms of `b = noise_i e_i` with itself and with the targets. A factor solves for
those. Any other solver is made for the kernel's columns, and gets them from the posterior at the
point itself: they are the noise less its variance, and the target less its mean.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._certify.posterior import Prior, difference, left_out, mean_by_residual
from .._certify.residual import enclose, form_of
from .._certify.results import Bounds
from .._core.batching import in_chunks, where_each
from .._core.chunks import update_wanted
from .._core.control import repeat_while
from .._core.derivatives import with_deferred_derivative
from .._core.host import AnyArray, detached, is_traced, numpy_unless_traced
from .._core.interval import Interval, within_tolerance
from .._core.programs import jit
from .._core.scaling import epsilon, rescale, rescale_interval
from .._core.status import Status, code
from .._inputs.points import Points
from .evidence import audited, residual
from .factor import Complete
from .mean import SolvedTargets, means, solve_targets
from .model import Model
from .solver import Kind, Solver, linear_solve
from .variance import FAULT, OPEN, SPENT, Found, Stopping, variances

Targets = Float[Array, "n outputs"]


class LeftOut(NamedTuple):
    """Bounds for each training point, given all the others."""

    mean: Bounds | None
    variance: Bounds


class _Forms(NamedTuple):
    """The forms of some points, and how they were found."""

    form: Interval
    misfit: Interval
    steps: Array
    status: Array
    credible: Array


def leave_one_out(model: Model, solver: Solver, targets: Targets, question: Stopping) -> LeftOut:
    """Bounds for every row, with their derivatives. The question's fields are scalars."""
    bound = _by_solving if isinstance(solver, Complete) else _by_predicting
    mean, variance = bound(*detached((model, solver, targets, question)))
    if is_traced(targets):
        arguments = (model, solver, targets)
        mean = with_deferred_derivative(mean, lambda given: _plainly(*given)[0], arguments)
        variance = with_deferred_derivative(variance, lambda given: _plainly(*given)[1], arguments)
    return LeftOut(mean.checked(model), variance.checked(model))


def _blank(model: Model, targets: Targets) -> tuple[Found, Found]:
    variance = Found.blank(model.size, model.dtype)
    return jax.tree.map(lambda a: np.repeat(a[:, None], targets.shape[1], 1), variance), variance


def _by_solving(
    model: Model, solver: Solver, targets: Targets, question: Stopping
) -> tuple[Found, Found]:
    solved = _solve_all(model, solver, targets, question)
    found = _blank(model, targets)
    index = numpy_unless_traced(targets).arange(model.size, dtype=np.int32)
    for kind in ("weights" if model.dtype == np.float64 else "accurate", "iterate"):
        mean, variance = found
        wanted = (variance.status == OPEN) & ~(variance.settled & mean.settled.all(axis=1))
        attempt = partial(_attempt, kind, model, solver, targets, solved, question)
        found = update_wanted(attempt, index, found, wanted, model.chunk_sizes)
    return found


@jit
def _solve_all(model: Model, solver: Solver, targets: Targets, question: Stopping) -> SolvedTargets:
    rtol = question.rtol / (8 * jnp.sqrt(jnp.max(model.root**2 + model.noise)))
    solve = lambda column: solve_targets(model, solver, column, rtol, 0 * rtol, question.max_steps)
    return jax.lax.map(solve, targets.T)


@partial(jit, static_argnums=0)
def _attempt(
    kind: Kind,
    model: Model,
    solver: Solver,
    targets: Targets,
    solved: SolvedTargets,
    question: Stopping,
    index: Array,
    old: tuple[Found, Found],
    wanted: AnyArray,
) -> tuple[Found, Found]:
    eps = epsilon(model)
    b = jax.nn.one_hot(index, model.size, dtype=model.dtype) * model.noise[None]
    goal = lambda gauss: jnp.maximum(eps / 8, eps**2 * model.trace_over_noise) * gauss
    tried = solver.attempt(kind, model, b, goal, question.max_steps, wanted)
    evidence = residual(model, b, 0 * b, tried.weights)
    forms = enclose(evidence, model.noise)
    value, radius = form_of(forms)
    form = Interval(value - radius, value + radius + forms.rest, value)

    def misfit_of(one: SolvedTargets) -> Interval:
        size = Prior(form.upper, 0 * value)
        centre, reach = mean_by_residual(b, 0 * b, size, one.found, model.noise, evidence)
        lower, upper = rescale_interval(centre - reach, centre + reach, one.scale)
        return Interval(lower, upper, rescale(centre, one.scale))

    spent = form.upper - form.lower <= 1.5 * forms.least_width
    spent = spent if tried.cut_short is None else ~tried.cut_short
    status = jnp.where(spent & (solved.status != OPEN).all(), SPENT, OPEN)
    status = jnp.where(solved.status.max() >= FAULT, solved.status.max(), status)
    credible = jnp.broadcast_to(model.matrix.perturbation.credible, index.shape)
    misfit = jax.vmap(misfit_of, out_axes=1)(solved)
    found = _Forms(form, misfit, old[1].steps + tried.steps, status, credible)
    new = _judged(model, targets, index, found, question)
    worse = (new[1].upper - new[1].lower > old[1].upper - old[1].lower) & (status == OPEN)
    return where_each(worse, old, new)


def _by_predicting(
    model: Model, solver: Solver, targets: Targets, question: Stopping
) -> tuple[Found, Found]:
    xp = numpy_unless_traced(targets)
    points = audited(model, Points(model.matrix.points, model.nudged))
    each = Stopping(*(xp.broadcast_to(xp.asarray(option), model.size) for option in question))

    def attempt(_: Any, magnified: Array, is_first: Any) -> tuple:
        """Errors grow by one plus the variance over the noise, which the first attempt shows."""
        tighter = each._replace(rtol=each.rtol / (8 * magnified))
        mean = means(model, solver, targets, points, tighter)
        variance = variances(model, solver, points, tighter)
        found = jax.tree.map(xp.asarray, _from_posterior(model, targets, mean, variance, question))
        mean, variance = found
        is_open = (variance.status == SPENT) & ~(variance.settled & mean.settled.all(axis=1))
        upper = xp.where(variance.status < FAULT, variance.upper, 0)
        magnified = 1 + upper / xp.asarray(model.noise)
        return is_first & xp.any(is_open & (magnified > 2)), found, magnified, xp.asarray(False)

    ones = xp.ones(model.size, model.dtype)
    return repeat_while(attempt, np.True_, _blank(model, targets), ones, xp.asarray(True))[0]


@jit
def _from_posterior(
    model: Model, targets: Targets, mean: Bounds, variance: Bounds, question: Stopping
) -> tuple[Found, Found]:
    form = difference(model.noise, 0, Interval(variance.lower, variance.upper, variance.value))
    misfit = difference(targets, 0, Interval(mean.lower, mean.upper, mean.value))
    worst = jnp.maximum(variance.status, mean.status.max(axis=1))
    cut_short = (variance.status == OPEN) | (mean.status == OPEN).any(axis=1)
    status = jnp.where(worst >= FAULT, worst, jnp.where(cut_short, OPEN, SPENT))
    found = _Forms(form, misfit, variance.steps, status, variance.certified)
    return _judged(model, targets, jnp.arange(model.size), found, question)


def _judged(
    model: Model, targets: Targets, index: Array, found: _Forms, question: Stopping
) -> tuple[Found, Found]:
    """The means and the variances. A point that was dropped has neither."""
    noise = model.noise[index]
    prior = model.root[index] ** 2
    variance, mean = left_out(found.form, found.misfit, noise, targets[index])
    ceiling = prior * (1 + 2 * model.entry_share + 4 * epsilon(model))
    variance = variance._replace(upper=jnp.fmin(variance.upper, ceiling))
    status = jnp.where(model.present[index], found.status, code(Status.NONFINITE))
    forgiven = jnp.where(status == SPENT, question.forgiven, 0)

    close = within_tolerance(variance.lower, variance.upper, question.rtol, 0)
    close |= variance.upper - variance.lower <= forgiven * prior
    harmless = jnp.where(forgiven > 0, jnp.sqrt(noise + variance.lower / 100), 0)
    allowed = jnp.maximum(question.rtol * jnp.abs(targets).max(axis=0)[None], harmless[:, None])

    def as_found(interval: Interval, settled: Array) -> Found:
        spread = lambda a: jax.lax.broadcast_in_dim(a, settled.shape, (0,))
        lost = spread(status >= FAULT)
        lower = jnp.where(lost | jnp.isnan(interval.lower), -jnp.inf, interval.lower)
        upper = jnp.where(lost | jnp.isnan(interval.upper), jnp.inf, interval.upper)
        value = jnp.where(lost, jnp.nan, jnp.clip(interval.value, lower, upper))
        run = map(spread, (found.steps, status, found.credible))
        return Found(lower, upper, value, *run, settled=settled)  # type: ignore

    return as_found(mean, mean.upper - mean.lower <= allowed), as_found(variance, close)


def _plainly(model: Model, solver: Solver, targets: Targets) -> tuple[Any, Any]:
    def of_chunk(index: Array) -> Array:
        units = jax.nn.one_hot(index, model.size, dtype=model.dtype).T
        return jnp.sum(units * linear_solve(model, solver, units), axis=0)

    precisions = in_chunks(of_chunk, jnp.arange(model.size), model.chunk_sizes[-1])
    weights = linear_solve(model, solver, targets)
    return targets - weights / precisions[:, None], 1 / precisions - model.noise
