"""The log density of the observations from a complete factor, with its exact derivatives."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._certify.posterior import logdet_radius
from .._certify.residual import enclose, form_of
from .._certify.rounding import split_for_sum, tiny, tree_depth, tree_sums
from .._core.programs import jit
from .._core.reductions import matmul
from .._core.scaling import epsilon
from .._core.status import Status, code, first_fault, lenient_status
from .._factor.dense import DenseFactor
from .._forms.logdet import without_sampling
from .._forms.traces import Estimate
from .evidence import residual
from .factor import Complete
from .model import Model
from .solver import with_accurate_product
from .variance import FAULT, Found

Square = Float[Array, "n n"]
Targets = Float[Array, "n outputs"]


@jit
def exact_likelihood(
    model: Model, solver: Complete, targets: Targets, rtol: ArrayLike, forgiven: ArrayLike
) -> Estimate:
    """The log density of the targets, with a bound on its rounding.

    The status is `OK` if that bound is within `rtol` or `forgiven` for each target. The value needs
    only the factor, so a compiled program that reads no other field skips the work of the bound.
    """
    fixed, solver, y = lax.stop_gradient((model, solver, targets))
    outputs = y.shape[1]
    pivots = jnp.diagonal(solver.factor.upper)
    logs = jnp.where(fixed.present, 2 * jnp.log(pivots) + math.log(2 * math.pi), 0)
    value = -(jnp.sum(solver.factor.half_solve(y) ** 2) + outputs * logs.sum()) / 2

    lower, upper = _bounds(fixed, solver, y, logs)
    status = jnp.maximum(fixed.spectrum.status, solver.status)
    status = first_fault(status, ~jnp.isfinite(value), Status.NONFINITE)
    lost = status >= FAULT
    value = jnp.where(solver.status == code(Status.OK), value, jnp.nan)
    found = Found(
        lower=jnp.where(lost | jnp.isnan(lower), -jnp.inf, lower),
        upper=jnp.where(lost | jnp.isnan(upper), jnp.inf, upper),
        value=value + _moving(_covariance(model), targets, solver.factor),
        steps=jnp.zeros((), np.int32),
        status=status,
        credible=fixed.matrix.perturbation.credible,
        settled=jnp.asarray(True),
    )
    count = outputs * jnp.maximum(fixed.present.sum(), 1).astype(fixed.dtype)
    result = without_sampling(found.checked(fixed), count * jnp.asarray(rtol).astype(fixed.dtype))
    enough = count * jnp.asarray(forgiven).astype(fixed.dtype)
    status = lenient_status(result.status, result.quadrature_error, enough)
    return dataclasses.replace(result, status=status)


def _bounds(model: Model, solver: Complete, y: Targets, logs: Array) -> tuple[Array, Array]:
    """The misfit is bounded by its residual, and the determinant by the factor's backward error."""
    eps = epsilon(model)
    outputs = y.shape[1]
    if model.dtype == np.float64:
        weights = solver.weights(model, y.T)
    else:
        weights = with_accurate_product(model, solver.solve(model, y))
    forms = enclose(residual(model, y.T, eps * jnp.abs(y.T) + tiny(y), weights), model.noise)
    misfits, rounding = form_of(forms)

    centre = misfits.sum() + outputs * tree_sums(logs)[0]
    sizes = misfits.sum() + outputs * (jnp.abs(logs).sum() + 4 * model.size)
    radius = rounding.sum() + outputs * _logdet_radius(model, solver.factor)
    radius += eps * (tree_depth(model.size) + outputs + 4) * sizes
    return -(centre + radius + forms.rest.sum()) / 2, -(centre - radius) / 2


def _logdet_radius(model: Model, factor: DenseFactor) -> Array:
    """The factor's error is measured on the diagonal, whose sums are the longest of one sign."""
    diagonal = model.root**2 + model.noise
    heads, rests, _ = split_for_sum(jnp.triu(factor.upper).T ** 2)
    missed = (heads.sum(axis=1) - diagonal) + rests.sum(axis=1)
    share = model.entry_share + 4 * epsilon(model) + jnp.max(jnp.abs(missed) / diagonal)
    weighted: Any = np.inf
    if model.dtype == np.float32:  # float64 can spare the digits, and so the inverse
        weighted = matmul(jnp.sqrt(diagonal), matmul(jnp.abs(factor.inverse()), jnp.sqrt(diagonal)))
    return logdet_radius(share, model.trace_over_noise + model.size, weighted, model.size)


def _covariance(model: Model) -> Square:
    """A, whose spare rows have no derivative."""
    noise = jnp.where(model.present, model.noise, lax.stop_gradient(model.noise))
    return model.matrix.to_dense() + jnp.diag(noise)


@jax.custom_jvp
def _moving(A: Square, targets: Targets, factor: DenseFactor) -> Array:
    """Zero, with the derivatives of the log density."""
    return 0 * jnp.isnan(factor.upper[0, 0] + targets[0, 0]).astype(A.dtype)


@_moving.defjvp
def _moving_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    A, targets, factor = primals
    inverse = _inverse(A, factor)
    weights = matmul(inverse, targets)
    slope = (matmul(weights, weights.T) - targets.shape[1] * inverse) / 2
    return _moving(*primals), jnp.sum(slope * tangents[0]) - jnp.sum(weights * tangents[1])


@jax.custom_jvp
def _inverse(A: Square, factor: DenseFactor) -> Square:
    return factor.inverse()


@_inverse.defjvp
def _inverse_jvp(primals: tuple, tangents: tuple) -> tuple[Square, Square]:
    inverse = _inverse(*primals)
    return inverse, -matmul(inverse, matmul(tangents[0], inverse))
