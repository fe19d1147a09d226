"""The log density of the observations: `-(y^T A^-1 y + log det A + n log(2 pi)) / 2`."""

import dataclasses
import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .. import _inputs as inputs
from .._certify.check import combined
from .._certify.rounding import tree_depth, tree_sums
from .._core import limits
from .._core.devices import on_their_device
from .._core.host import as_arrays, is_traced
from .._core.programs import jit
from .._core.scaling import epsilon, exponent, power
from .._core.status import final_status
from .._forms.bif import quadratic
from .._forms.functions import step_cap
from .._forms.logdet import estimate_logdet
from .._forms.traces import Estimate, checked_rtol, checked_sampling, forgiven
from .._matrices.audit import audit, with_cut
from .._matrices.dense import DenseMatrix
from .._matrices.matrix import Matrix
from .._matrices.scaled import ScaledMatrix
from .._operator.build import build
from .._operator.operator import Operator
from .._plan.posterior import factors_for_likelihood
from .._plan.question import ask
from .._precond.low_rank import with_low_rank
from .covariance import Covariance, read_prior
from .exact_likelihood import exact_likelihood
from .factor import Complete, factor
from .model import Model, padded_model
from .observations import Observations, as_columns, as_noise, read_observations
from .reporting import reported

# The error for each observation that is no fault at the default tolerance.
_FORGIVEN = {"float32": 0.025, "float64": 0.01}


@on_their_device
def log_marginal_likelihood(
    key: Array,
    kernel: Any,
    train: Any,
    targets: ArrayLike,
    *,
    noise: ArrayLike,
    num_probes: int = 16,
    confidence: float = 0.95,
    rtol: ArrayLike | None = None,
    rank: int = 200,
    max_steps: int | None = None,
    throw: bool = True,
    method: str = "auto",
) -> Estimate:
    """The log density of `targets`: exact for up to 6,144 points, and else estimated.

    An exact value has exact derivatives and a `sampling_error` of zero, and does not depend on the
    key. Several columns of targets are independent outputs, whose log densities are added.

    Args:
        key, num_probes, confidence, rtol, max_steps, throw: as for `logdet`.
        kernel, train, targets, noise: as for `posterior`.
        rank: the greatest rank of an estimate's preconditioner.
        method: `"direct"` for the exact value, of up to 12,288 points, or `"gql"` for the estimate.

    Returns:
        The fields of `logdet`. The value is differentiable in the kernel's parameters, the points,
        the targets and the noise.

    Raises:
        ValueError: as `posterior` and `logdet` do.

    Source:
        Rasmussen and Williams (2006), chapter 2.

    Example:
        ```python
        kernel = lambda x, y: jnp.exp(-((x - y) ** 2))
        key, exact = jax.random.key(0), -1 - np.log(4 * np.pi) / 2
        fit = gq.gp.log_marginal_likelihood(key, kernel, [0.0], [2.0], noise=1.0)
        assert abs(fit.value - exact) < 1e-5
        ```
    """
    key = inputs.as_key(key)
    options = Options(num_probes, confidence, rtol, rank, max_steps, throw).checked()
    matrix, points = read_prior(kernel, train)
    given = read_observations(points, inputs.as_array(targets, "targets"), noise, matrix.dtype)
    if factors_for_likelihood(len(given.noise), ask((), method=method)):
        model, values = padded_model(matrix, given)
        return exact(model, factor(model), values, options)
    even = not np.ndim(as_noise(noise, len(points.rows), matrix.dtype))
    return estimated(key, matrix, given, even, options)


class Options(NamedTuple):
    """The options of a likelihood. An exact one uses only `rtol` and `throw`."""

    num_probes: int
    confidence: float
    rtol: ArrayLike | None
    rank: int
    max_steps: int | None
    throw: bool

    def checked(self) -> "Options":
        """The options, checked at once so that a bad one is refused by either method."""
        checked_sampling(self.num_probes, self.confidence)
        steps = None if self.max_steps is None else step_cap(self.max_steps)
        return self._replace(rank=inputs.as_count(self.rank, "rank", least=1), max_steps=steps)


def exact(model: Model, solver: Complete, targets: Array, options: Options) -> Estimate:
    """The likelihood from a factor."""
    enough = _FORGIVEN[model.dtype.name] if options.rtol is None else 0.0
    rtol = checked_rtol(model, options.rtol)
    result = exact_likelihood(model, solver, as_columns(targets), rtol, enough)
    lost = model.matrix.perturbation
    return reported(result, lost.credible, lost, options.throw)


def estimated(
    key: Array, prior: Covariance, given: Observations, even: bool, options: Options
) -> Estimate:
    """The likelihood from random probes. The noise is `even` if all the points share it."""
    op, scale = _covariance(prior, given, options.rank, even)
    sampling = checked_sampling(options.num_probes, options.confidence)
    stopping = (checked_rtol(op, options.rtol), options.max_steps, sampling)
    present = given.points.rows[:, -1] > 0
    targets = as_columns(given.targets)
    result = _log_density(key, op, targets, scale, present, *stopping)
    result = forgiven(result, options.rtol is None, targets.size)
    lost = op.matrix.perturbation
    return reported(result, lost.credible, lost, options.throw)


def _covariance(
    prior: Covariance, given: Observations, rank: int, even: bool
) -> tuple[Operator, Any]:
    """`S (K + D) S` with its preconditioner, and the diagonal of S, or None if the noise is `even`.

    S scales down each point whose noise would otherwise set the rounding of all the others.
    """
    prior = as_arrays(dataclasses.replace(prior, points=given.points.rows))
    nudged = given.points.nudged
    noise = given.noise
    scale = None
    lost = with_cut(audit(prior, nudged, noise).perturbation, prior, nudged)
    matrix: Matrix = prior
    if not even:
        scale, noise = _scaling(prior, noise)
        matrix = ScaledMatrix(prior, scale)
    if matrix.size <= limits.DENSE_ROWS:
        matrix = _stored(prior, scale)
    # A noise is positive, so a traced one never calls for a search.
    op = build(
        matrix.perturbed(lost), ridge=noise, effort="survey" if is_traced(noise) else "estimate"
    )
    return with_low_rank(op, rank), scale


@jit
def _scaling(prior: Covariance, noise: Array) -> tuple[Array, Array]:
    variances, fixed = jax.lax.stop_gradient((prior.diagonal(), noise))
    usual = variances.max() + fixed.min()
    scale = power(-(jnp.maximum(exponent(fixed) - exponent(usual), 0) // 2), fixed)
    return scale, scale * noise * scale


@jit
def _stored(prior: Covariance, scale: Array | None) -> DenseMatrix:
    matrix = DenseMatrix(prior.to_dense())
    return matrix if scale is None else matrix.scaled(scale)


@partial(jit, static_argnums=(6, 7))
def _log_density(
    key: Array,
    op: Operator,
    targets: Array,
    scale: Array | None,
    present: Array,
    rtol: ArrayLike,
    max_steps: int | None,
    sampling: tuple[int, float],
) -> Estimate:
    # A form's derivative errs by the square root of its tolerance, so this one gets the square.
    rows = targets.T if scale is None else scale[None] * targets.T
    outputs = len(rows)
    fit = quadratic(op, rows, rtol**2, 0.0, step_cap(max_steps))
    volume = estimate_logdet(key, op, rtol, max_steps, sampling)
    # The scaling is undone, and so is the share of the determinant that dropped points have.
    logs = math.log(2 * math.pi) - (0 if scale is None else 2 * jnp.log(scale))
    logs = jnp.where(present, logs, -jnp.log(jax.lax.stop_gradient(op.ridge)))
    constant = tree_sums(logs)[0]
    gap = jax.lax.stop_gradient(fit.upper - fit.lower)
    size = jax.lax.stop_gradient(fit.value + jnp.abs(volume.value)) + jnp.abs(logs).sum()
    error = gap + volume.quadrature_error + (1 + outputs) * epsilon(op) * size
    error = jnp.sum(error + tree_depth(op.size) * epsilon(op) / 2 * jnp.abs(logs).sum())
    fit_status = final_status(fit.status, gap <= jnp.asarray(rtol).astype(op.dtype) * size)
    return combined(
        [fit, volume],
        Estimate,
        value=-jnp.sum(fit.value + volume.value + constant) / 2,
        quadrature_error=jnp.where(jnp.isnan(error), jnp.inf, error / 2),
        sampling_error=outputs * volume.sampling_error / 2,
        steps=fit.steps.sum(dtype=np.int32) + volume.steps,
        status=jnp.maximum(fit_status.max(), volume.status),
    )
