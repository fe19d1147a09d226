"""The posterior covariance of some test points, `prior - k A^-1 k^T`, and joint draws from it."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._certify.gram import enclose_gram, entry_scales, with_semidefinite_value
from .._certify.posterior import difference, variance_by_residual
from .._certify.residual import enclose
from .._certify.results import Bounds
from .._core import limits
from .._core.control import only_if
from .._core.derivatives import with_deferred_derivative
from .._core.host import detached, is_traced
from .._core.interval import Interval
from .._core.padding import coarse_bucket, repeating_last
from .._core.programs import jit
from .._core.reductions import matmul
from .._factor.dense import cholesky, shifted_cholesky
from .._inputs.points import effect_of_cut
from .evidence import Queries, TestPoints, queries, residual
from .model import Model
from .solver import Kind, Solver, linear_solve
from .variance import FAULT, OPEN, SPENT, Found, Stopping, goal_for, merged

Square = Float[Array, "m m"]


class _Known(NamedTuple):
    """What the attempts so far have shown."""

    entries: Interval
    rows: Found  # the variances, whose statuses say whether more work can help
    settled: Bool[Array, "m m"]
    is_open: Bool[Array, ""]


def require_room(count: int, model: Model) -> None:
    """Refuse more points than can be held together."""
    most = min(limits.WORK_ENTRIES // model.size, int(limits.WORK_ENTRIES**0.5))
    if count > most:
        raise ValueError(
            f"The covariance of {count:,} test points would not fit in memory: this posterior "
            f"takes at most {most:,} together. Pass fewer, or use variance for each alone."
        )


def covariance(model: Model, solver: Solver, points: TestPoints, question: Stopping) -> Bounds:
    """Bounds on every entry, with its derivative. The question's fields are scalars."""
    count = len(points.rows)
    size = count if is_traced(points) else coarse_bucket(max(count, 8))
    fixed_model, fixed_solver, fixed_points, question = detached((model, solver, points, question))
    padded = jax.tree.map(lambda a: repeating_last(a, size), fixed_points)
    everywhere = np.full((size, size), np.inf, model.dtype)
    entries: Any = Interval(-everywhere, everywhere, np.zeros_like(everywhere))  # type: ignore
    known = _Known(entries, Found.blank(size, model.dtype), everywhere < 0, np.True_)  # type: ignore
    too_wide = size > model.size // limits.ROWS_PER_KEPT
    for kind in (*solver.attempts(model, size, False), "iterate"):
        if kind != "a_priori" and not (kind == "block" and too_wide):
            attempt = partial(_attempt, kind, fixed_model, fixed_solver, padded, question)
            known = only_if(known.is_open, attempt, known)
    found = _finished(known)
    if is_traced(points):
        found = with_deferred_derivative(found, _plainly, (model, solver, points.rows))
    else:
        found = jax.tree.map(lambda a: np.asarray(a)[:count, :count], found)
    return found.checked(model)


@partial(jit, static_argnums=0)
def _attempt(
    kind: Kind, model: Model, solver: Solver, points: TestPoints, question: Stopping, old: _Known
) -> _Known:
    asked = queries(model, points)
    # An entry is open on both sides, so each row needs half the tolerance.
    halved = question._replace(rtol=question.rtol / 2, atol=question.atol / 2)
    goal = goal_for(model, asked.prior.value, halved)
    everyone = jnp.ones(len(asked.k), bool)
    limit = question.max_steps - old.rows.steps
    tried = solver.attempt(kind, model, asked.k, goal, limit, everyone)
    evidence = residual(model, asked.k, asked.k_error, tried.weights)
    forms = enclose(evidence, model.noise)
    variances = variance_by_residual(forms, asked.prior)
    rows = merged(kind, model, solver, asked, halved, old.rows, variances, tried)

    explained = enclose_gram(evidence, jnp.sqrt(forms.rest)[None], jnp.ones((), model.dtype))
    prior, error = _prior(model, points, asked)
    new = difference(prior, error, Interval(*(end[0] for end in explained)))
    on_diagonal = jnp.eye(len(prior), dtype=bool)
    lower = jnp.where(on_diagonal, rows.lower[None], jnp.fmax(old.entries.lower, new.lower))
    upper = jnp.where(on_diagonal, rows.upper[None], jnp.fmin(old.entries.upper, new.upper))
    total_width = lambda entries: jnp.nansum(entries.upper - entries.lower)
    value = jnp.where(total_width(new) <= total_width(old.entries), new.value, old.entries.value)

    width = upper - lower
    spent = _pairs(jnp.logical_and, rows.status == SPENT)
    settled = width <= question.atol + question.rtol * entry_scales(lower)
    settled |= spent & (width <= question.forgiven * entry_scales(prior))
    is_open = jnp.any(~settled & _pairs(jnp.logical_or, rows.status == OPEN) & ~_lost(rows))
    return _Known(Interval(lower, upper, value), rows, settled, is_open)


def _pairs(join: Any, values: Array) -> Array:
    return join(values[:, None], values[None])


def _lost(rows: Found) -> Bool[Array, "m m"]:
    return _pairs(jnp.maximum, rows.status) >= FAULT


def _prior(model: Model, points: TestPoints, asked: Queries) -> tuple[Square, Square]:
    """The prior covariance of the points, and its errors."""
    values = model.matrix.rows(points.rows, points.rows)
    share = model.matrix.perturbation.share + _pairs(jnp.add, asked.share)
    error = share * entry_scales(values)
    if points.nudged is not None:
        moved = effect_of_cut(model.matrix.rows(points.nudged, points.rows), values)
        error += moved + moved.T
    return (values + values.T) / 2, error


@jit
def _finished(known: _Known) -> Found:
    rows = known.rows
    lost = _lost(rows)
    entries = with_semidefinite_value(Interval(*(a[None] for a in known.entries)), lost[None])
    lower, upper, value = (a[0] for a in entries)
    unspent = _pairs(jnp.logical_or, rows.status == OPEN)
    status = jnp.where(lost, _pairs(jnp.maximum, rows.status), jnp.where(unspent, OPEN, SPENT))
    return Found(
        lower=jnp.where(lost, -jnp.inf, lower),
        upper=jnp.where(lost, jnp.inf, upper),
        value=jnp.where(lost, jnp.nan, value),
        steps=_pairs(jnp.maximum, rows.steps),
        status=status,
        credible=_pairs(jnp.logical_and, rows.credible),
        settled=known.settled,
    )


def _plainly(arguments: tuple[Model, Solver, Array]) -> Square:
    model, solver, rows = arguments
    k = model.matrix.rows(rows)
    values = model.matrix.rows(rows, rows) - matmul(k, linear_solve(model, solver, k.T))
    return (values + values.T) / 2


@partial(jit, static_argnums=(3, 4))
def draws(
    key: Array, means: Array, covariances: Array, shape: tuple[int, ...], several: bool
) -> Array:
    """Gaussian vectors, along new leading axes. `several` outputs have a last axis of the means."""
    centres = means if several else means[..., None]
    m = covariances.shape[-1]
    roots = lax.map(_root, covariances.reshape(-1, m, m)).reshape(covariances.shape)
    noise = jax.random.normal(key, (math.prod(shape), *centres.shape), means.dtype)
    return jax.vmap(lambda z: centres + matmul(roots, z))(noise).reshape(shape + means.shape)


def _root(matrix: Square) -> Square:
    """A differentiable Cholesky factor, with the least jitter that rounding calls for."""
    fixed = lax.stop_gradient(matrix)
    own = jnp.diagonal(fixed)
    certain = (own == 0).astype(own.dtype)
    _, shift = shifted_cholesky(fixed, certain, own, most=1)
    lower = cholesky(matrix + jnp.diag(certain + shift * own), symmetrize=True).upper.T
    return lower * (1 - certain)[:, None]
