"""Traces as means of forms of random signs, and the trace of the inverse."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .. import _inputs as inputs
from .._certify.check import combined
from .._certify.results import Bounds, describe_run
from .._core import limits
from .._core.batching import chunk_size, in_chunks
from .._core.devices import on_their_device
from .._core.host import is_traced
from .._core.programs import jit
from .._core.scaling import epsilon
from .._core.status import INVERSE_REMEDIES, lenient_status
from .._gql import arguments
from .._gql.settings import Settings
from .._operator.operator import Operator
from .._operator.shifted import operator_to_shift, shifted
from .._plan.escalate import Call, escalate
from .._plan.question import ask
from .advice import forgiven_width, report_forms
from .bif import quadratic


class Estimate(eqx.Module):
    """A random estimate, with its two kinds of error kept apart.

    Attributes:
        value: the estimate.
        quadrature_error: a certain bound on its distance from what exact forms of the same probes
            would give. A tighter tolerance shrinks it.
        sampling_error: half the width of Student's confidence interval for the distance from
            there to the truth. More probes shrink it.
        steps: the products that were taken in all.
        status, certified: as in `Bounds`. They speak of the quadrature only.
    """

    value: Float[Array, "*shifts"]
    quadrature_error: Float[Array, "*shifts"]
    sampling_error: Float[Array, "*shifts"]
    steps: Int[Array, "*shifts"]
    status: Int[Array, "*shifts"]
    certified: Bool[Array, "*shifts"]

    @property
    def interval(self) -> tuple[Float[Array, "*shifts"], Float[Array, "*shifts"]]:
        """The confidence interval, widened by the quadrature's error."""
        error = self.quadrature_error + self.sampling_error
        return self.value - error, self.value + error

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.value):
            return f"Estimate(value={self.value})"
        run = describe_run(self.steps, self.status, self.certified)
        if self.value.ndim:
            return f"Estimate(shape {self.value.shape}, {run})"
        errors = f"{self.sampling_error:.2g} sampling +- {self.quadrature_error:.2g} quadrature"
        return f"Estimate({self.value:.8g} +- {errors}, {run})"


@on_their_device
def trace_inverse(
    key: Array,
    op: Any,
    *,
    num_probes: int = 32,
    confidence: float = 0.95,
    rtol: ArrayLike | None = None,
    max_steps: int | None = None,
    throw: bool = True,
    method: str = "auto",
    shifts: ArrayLike | None = None,
) -> Estimate:
    """An estimate of `trace(inv(A))`, differentiable in the operator.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        op: an operator, or anything that `as_operator` takes.
        num_probes: how many random vectors to average over, from 2 to `2**24`.
        confidence: the level of the interval that `sampling_error` gives.
        rtol: the tolerance of each probe's form: 1e-4 by default, or 1e-3 in float32. With that
            default, a limit of precision is no fault while the sampling error is the greater.
        max_steps, throw, method: as for `bif`, of each probe's form.
        shifts: as for `bif`. Every field then has an entry for each, from the same probes.

    Returns:
        An estimate's `value`, with its `quadrature_error`, `sampling_error` and `interval`.

    Raises:
        ValueError: if an argument has the wrong shape or value, or with `throw`, if the matrix
            proves not to be finite and positive definite.

    Source:
        Hutchinson's estimator, with quadrature for each probe.

    Example:
        ```python
        trace = gq.trace_inverse(jax.random.key(0), np.diag([1.0, 2.0]))
        assert abs(trace.value - 1.5) < 0.01
        ```
    """
    key = inputs.as_key(key)
    if shifts is not None:
        arguments.require_quadrature(method=method)
        op, shifts = operator_to_shift(op, shifts)
    op = arguments.searched_operator(op)
    sampling = checked_sampling(num_probes, confidence)
    limit = arguments.step_limit(op, max_steps)[0]
    tolerance = checked_rtol(op, rtol)
    question = ask(
        (key, op, limit),
        forms=sampling[0],
        rtol=tolerance,
        method=method,
        limited=max_steps is not None,
        joint=True,
        may_share=True,
    )

    forgive = partial(forgiven, lenient=rtol is None, width=forgiven_width(op, rtol, shifts))

    def run(op: Operator, settings: Settings, limit: ArrayLike) -> Estimate:
        return forgive(_trace_inverse(key, op, tolerance, limit, sampling, settings))

    if shifts is None:
        result = escalate(op, question, Call(run, limit))
    else:
        arguments.require_room_for_shifts(shifts, sampling[0])
        shifts = inputs.cast(shifts, op.dtype).value
        result = forgive(_for_each_shift(key, op, shifts, tolerance, limit, sampling))
    report_forms(result, op, throw, shifts, remedies=INVERSE_REMEDIES)
    return result


def checked_sampling(num_probes: Any, confidence: Any) -> tuple[int, float]:
    """The number of probes, and how many standard errors make half the confidence interval."""
    count = inputs.as_count(num_probes, "num_probes", least=2, most=limits.PROBES)
    level = inputs.as_array(confidence, "confidence")
    if is_traced(level) or level.ndim or not 0 < float(level) < 1:
        raise ValueError(f"confidence must be a plain number between 0 and 1, but is {confidence}.")
    return count, float(scipy.special.stdtrit(count - 1, (1 + float(level)) / 2))


def checked_rtol(op: Operator, rtol: Any) -> Any:
    """The tolerance of one probe."""
    if rtol is None:
        return 1e-3 if op.dtype == np.float32 else 1e-4
    if np.ndim(rtol):
        raise ValueError("rtol must be a scalar here. For several tolerances use jax.vmap.")
    return arguments.tolerances(op, rtol, 0.0)[0]


def forgiven(result: Estimate, lenient: bool, logs: int = 0, width: float = 0.0) -> Estimate:
    """The result with its status. If `lenient`, rounding under the sampling error is no fault.

    Nor is an error of 1% in each of the `logs` eigenvalues whose logarithms were summed. Nor are
    bounds of this relative `width` on those eigenvalues, or if there are none, on the value.
    """
    if lenient:
        enough = jnp.maximum(result.sampling_error, logs * max(1 / 100, width / 2))
        if width and not logs:
            enough = jnp.maximum(enough, width / 2 * jax.lax.stop_gradient(result.value))
        status = lenient_status(result.status, result.quadrature_error, enough)
        result = dataclasses.replace(result, status=status)
    return result


def mean_of_probes(
    key: Array, op: Operator, forms_of: Callable[[Array], Bounds], sampling: tuple[int, float]
) -> Estimate:
    """The mean of the forms of random signs."""
    count, spread = sampling
    signs = jax.vmap(lambda key: jax.random.rademacher(key, (op.size,), op.dtype))
    size = chunk_size(op.size, op.matrix.width)
    forms = in_chunks(lambda keys: forms_of(signs(keys)), jax.random.split(key, count), size)
    lower, upper, value = jax.lax.stop_gradient((forms.lower, forms.upper, forms.value))
    summing = epsilon(op) * (2 + math.log2(count)) * jnp.abs(value).mean()
    error = jnp.maximum(value - lower, upper - value).mean() + summing
    scale = jnp.maximum(jnp.abs(value).max(), jnp.finfo(op.dtype).tiny)
    return combined(
        [forms],
        Estimate,
        value=forms.value.mean(),
        quadrature_error=jnp.where(jnp.isnan(error), jnp.inf, error),
        sampling_error=scale * jnp.std(value / scale, ddof=1) * (spread / count**0.5),
        steps=forms.steps.sum(dtype=np.int32),
        status=forms.status.max(),
    )


@partial(jit, static_argnums=(4, 5))
def _trace_inverse(
    key: Array,
    op: Operator,
    rtol: ArrayLike,
    max_steps: ArrayLike,
    sampling: tuple[int, float],
    settings: Settings,
) -> Estimate:
    forms_of = lambda z: quadratic(op, z, rtol, 0.0, max_steps, settings)
    return mean_of_probes(key, op, forms_of, sampling)


@partial(jit, static_argnums=5)
def _for_each_shift(
    key: Array,
    op: Operator,
    shifts: Array,
    rtol: ArrayLike,
    max_steps: ArrayLike,
    sampling: tuple[int, float],
) -> Estimate:
    options = (rtol, max_steps, sampling, Settings(shifted=True))
    return jax.vmap(lambda shift: _trace_inverse(key, shifted(op, shift), *options))(shifts)
