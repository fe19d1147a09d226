"""Posterior means, `k^T A^-1 y`, all from one solve."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._certify.posterior import Solved, mean_by_residual, solved_by
from .._certify.results import Bounds
from .._core.batching import in_chunks
from .._core.chunks import update_wanted
from .._core.control import map_each
from .._core.derivatives import with_deferred_derivative
from .._core.host import detached, is_traced, numpy_unless_traced
from .._core.programs import jit
from .._core.reductions import matmul
from .._core.scaling import epsilon, exponent, rescale, rescale_interval
from .._core.status import Status, code
from .._inputs.vectors import magnitude_bits
from .evidence import TestPoints, queries, residual
from .model import Model
from .solver import Solver, energy, iterate, linear_solve, with_accurate_product
from .variance import Found, Stopping


class SolvedTargets(NamedTuple):
    """The weights of the targets over `2**scale`, and how their solve went."""

    found: Solved
    scale: Array
    peak: Array  # the greatest target
    steps: Array
    status: Array


@jit
def solve_targets(
    model: Model, solver: Solver, targets: Array, rtol: ArrayLike, atol: ArrayLike, limit: ArrayLike
) -> SolvedTargets:
    """`rtol` and `atol` are those of the error, for a standard deviation of one."""
    peak = jnp.abs(targets).max()
    eps = epsilon(model)
    unit = model.unit
    tiny = jnp.finfo(model.dtype).tiny
    peak = jnp.where(magnitude_bits(targets).any(), jnp.maximum(peak, tiny), 0)
    scale = exponent(peak) + exponent(unit)  # so that the weights are near one
    y = rescale(targets, -scale)[None]
    # The targets may have been cut to this precision, or flushed to zero.
    flushed = rescale(jnp.where(peak > 0, tiny, 0 * peak), -scale)
    y_error = eps * jnp.abs(y) + flushed
    least = jnp.maximum(rescale(atol + rtol * peak, -scale) ** 2, eps**2 * energy(model, y))
    goal = lambda gauss: jnp.maximum(least, eps**2 * model.trace_over_noise * gauss / model.size)
    x, steps, cut_short = iterate(model, solver, y.T, goal, limit)
    found = solved_by(residual(model, y, y_error, with_accurate_product(model, x)), model.noise)
    status = jnp.where(cut_short[0], code(Status.MAX_STEPS), code(Status.PRECISION_LIMIT))
    status = jnp.where(jnp.isfinite(peak), status, code(Status.NONFINITE))
    status = jnp.maximum(status, jnp.maximum(model.spectrum.status, solver.status))
    return SolvedTargets(found, scale, peak, steps[0], status)


@jit
def _priors(model: Model, rows: Array, *_: Any) -> Array:
    return model.matrix.priors(rows)


@jit
def _means(
    model: Model, solver: Solver | None, solved: SolvedTargets, items: Any, *_: Any
) -> Found:
    points, question = items
    asked = queries(model, points)
    own = None
    if solver is not None:
        own = residual(model, asked.k, asked.k_error, solver.weights(model, asked.k))
    value, radius = mean_by_residual(
        asked.k, asked.k_error, asked.prior, solved.found, model.noise, own
    )
    radius = jnp.where(solved.peak > 0, radius, 0)
    lower, upper = rescale_interval(value - radius, value + radius, solved.scale)
    value = jnp.clip(rescale(value, solved.scale), lower, upper)
    faulty = solved.status >= code(Status.BAD_SPECTRUM)
    lost = faulty | ~jnp.isfinite(value + jnp.sqrt(asked.prior.value + asked.prior.error))
    status = jnp.where(lost & ~faulty, code(Status.NONFINITE), solved.status)
    noise = jnp.where(model.present, model.noise, jnp.inf).min()
    settled = upper - lower <= question.atol + question.rtol * solved.peak
    forgiven = (question.forgiven > 0) & (status == code(Status.PRECISION_LIMIT))
    settled |= forgiven & (upper - lower <= jnp.sqrt(noise))
    lower = jnp.where(lost, -jnp.inf, lower)
    upper = jnp.where(lost, jnp.inf, upper)
    value = jnp.where(lost, jnp.nan, value)
    steps = jnp.full(value.shape, solved.steps)
    return Found(lower, upper, value, steps, status, asked.credible, settled)


def _bound_means(
    model: Model, solver: Solver, y: Any, points: TestPoints, question: Stopping
) -> Found:
    xp = numpy_unless_traced(points)
    found = Found.blank(len(points.rows), model.dtype)
    everyone = ~found.settled
    priors = update_wanted(
        partial(_priors, model), points.rows, found.value, everyone, model.chunk_sizes
    )
    reach = 3 * xp.sqrt(xp.where(priors > 0, priors, model.dtype.type(1)))
    least = lambda option: xp.min(option / reach, initial=np.inf, where=priors > 0)
    limit = xp.max(question.max_steps, initial=0)
    solved = solve_targets(model, solver, y, least(question.rtol), least(question.atol), limit)
    items = (points, question)
    wanted = everyone
    for helper in (None, solver):
        found = update_wanted(
            partial(_means, model, helper, solved), items, found, wanted, model.chunk_sizes
        )
        wanted = ~found.settled & (found.status == code(Status.PRECISION_LIMIT))
    return found


def _differentiable_means(arguments: tuple[Model, Solver, Array, Array]) -> Array:
    model, solver, targets, rows = arguments
    weights = linear_solve(model, solver, targets[:, None])[:, 0]
    of_chunk = lambda rows: matmul(model.matrix.rows(rows), weights)
    return in_chunks(of_chunk, rows, model.chunk_sizes[-1])


def means(
    model: Model, solver: Solver, targets: Any, points: TestPoints, question: Stopping
) -> Bounds:
    """Bounds for each point, with the derivative of its mean. Outputs go along a second axis."""
    if targets.ndim == 2:
        found = map_each(lambda column: means(model, solver, column, points, question), targets.T)
        return jax.tree.map(lambda a: numpy_unless_traced(a).asarray(a).T, found)
    if not len(points.rows):
        return Found.blank(0, model.dtype).checked(model)
    found = _bound_means(*detached((model, solver, targets, points, question)))
    if is_traced(points):
        found = with_deferred_derivative(
            found, _differentiable_means, (model, solver, targets, points.rows)
        )
    return found.checked(model)
