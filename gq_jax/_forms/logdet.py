"""The log-determinant: exact from a factor, or estimated as the trace of the logarithm."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import _inputs as inputs
from .._certify.check import check_forms, extended
from .._certify.results import Bounds
from .._core.batching import in_chunks
from .._core.derivatives import change_in, with_derivative_of
from .._core.devices import on_their_device
from .._core.programs import jit
from .._core.scaling import epsilon
from .._core.status import REMEDIES, Status, code, first_fault
from .._gql import arguments
from .._gql.integrand import Integrand
from .._gql.matrix_function import Lanczos, MatrixFunction
from .._gql.raised import integrate_raised
from .._gql.shifts import Ridge, anchor_is_sure, sharing_products
from .._gql.state import FormInterval
from .._operator.build import build
from .._operator.operator import Operator, diagonal, for_quadrature
from .._operator.shifted import operator_to_shift, shifted
from .._plan.logdet import factor_for_logdet
from .._plan.question import ask
from .._precond.low_rank import DiagonalPlusLowRank
from .advice import forgiven_width, report_forms
from .derivative import carrying, linear_solve, multiply_rows, shifted_solve
from .functions import step_cap
from .integrals import FormBatch, bounds_only
from .traces import Estimate, checked_rtol, checked_sampling, forgiven, mean_of_probes


@on_their_device
def logdet(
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
    """`log(det(A))`, differentiable in the operator: exact where a factor is affordable.

    An exact result has a `sampling_error` of zero, and its `quadrature_error` bounds the rounding.

    Otherwise it is estimated. With a Jacobi or low-rank preconditioner only `log det(M^-1 A)` is
    sampled, which lowers the sampling error. The derivative is then an unbiased estimate of
    `trace(A^-1 dA)` from the same probes. It is not the exact derivative of the value, so it suits
    gradient steps better than line searches.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        op: an operator, or anything that `as_operator` takes.
        num_probes, confidence, throw: as for `trace_inverse`.
        rtol: the same, but measured against the size n, which does not depend on the scale.
        max_steps: as for `function_form`. It caps a derivative's solves too. With it, `"auto"`
            keeps to the estimate.
        method: `"direct"` for the `logdet` of `factor`, or `"gql"` for the estimate. `"auto"`
            takes the factor if it costs no more than some seconds.
        shifts: as for `bif`. Every field then has an entry for each. An estimate takes the same
            probes and products for all of them, and an exact result takes a factor for each.

    Returns:
        The fields that `trace_inverse` gives.

    Raises:
        ValueError: if an argument has the wrong shape or value, or with `throw`, if the matrix
            proves not to be finite and positive definite.

    Source:
        Hutchinson's estimator of `trace(log(A))`, with quadrature for each probe.

    Example:
        ```python
        volume = gq.logdet(jax.random.key(0), np.diag([1.0, 2.0]))
        assert abs(volume.value - np.log(2)) < 1e-6 and volume.sampling_error == 0
        ```
    """
    key = inputs.as_key(key)
    inputs.require_real_form(op, "The matrix")
    if shifts is None:
        op = build(op, effort="survey")
    else:
        op, shifts = operator_to_shift(op, shifts)
    sampling = checked_sampling(num_probes, confidence)
    tolerance = checked_rtol(op, rtol)
    max_steps = None if max_steps is None else step_cap(max_steps)
    count = 1 if shifts is None else np.size(shifts)
    question = ask(op, forms=count, method=method, limited=max_steps is not None)

    def of_one(op: Operator) -> Estimate:
        if (factored := factor_for_logdet(op, question, throw)) is not None:
            return without_sampling(factored.logdet(), tolerance * op.size)
        op = arguments.searched_operator(op)
        return estimate_logdet(key, op, tolerance, max_steps, sampling)

    def of_shift(shift: Array) -> Estimate:
        moved = shifted(op, shift)
        if (factored := factor_for_logdet(moved, question, throw)) is not None:
            bounds = _allowing_for_shift(factored.logdet(), moved, shift)
            return without_sampling(bounds, tolerance * op.size)
        # Every shift's lower bound takes its fixed node from the floor of the least.
        floor = moved.spectrum.floor.provided(anchor_is_sure(op, shifts))
        moved = dataclasses.replace(moved, spectrum=moved.spectrum._replace(floor=floor))
        return estimate_logdet(key, moved, tolerance, max_steps, sampling, True)

    if shifts is None:
        result = of_one(op)
    else:
        arguments.require_room_for_shifts(shifts, sampling[0])
        shifts = inputs.cast(shifts, op.dtype).value
        result = jax.vmap(of_shift)(jnp.asarray(shifts))
    result = forgiven(result, rtol is None, op.size, forgiven_width(op, rtol, shifts))
    report_forms(result, op, throw, shifts, remedies=_LOGDET_REMEDIES)
    return result


_LOGDET_REMEDIES = {
    status: f"{REMEDIES[status]} For the pseudo-determinant of a graph Laplacian or an intrinsic "
    "(ICAR) precision matrix, use gq.factor(Q, null_space=vectors).logdet()."
    for status in (Status.BAD_SPECTRUM, Status.NOT_POSITIVE_DEFINITE)
}


@jit
def _allowing_for_shift(bounds: Bounds, op: Operator, shift: Array) -> Bounds:
    """A factor allows for the rounding of its ridge, but not for a shift that cancels some."""
    spectrum, shift = jax.lax.stop_gradient((op.spectrum, shift))
    share = jnp.where(shift < 0, 4 * epsilon(op) * -shift / spectrum.floor.sure, 0)
    moved = jnp.where(share < 0.5, 2 * op.size * share, jnp.inf)
    refused = spectrum.status >= code(Status.NOT_POSITIVE_DEFINITE)
    return dataclasses.replace(
        bounds,
        lower=bounds.lower - moved,
        upper=bounds.upper + moved,
        value=jnp.where(refused, jnp.nan, bounds.value),
        status=jnp.where(refused, spectrum.status, bounds.status),
    )


@jit
def without_sampling(bounds: Bounds, allowed: ArrayLike) -> Estimate:
    """Exact bounds in the fields of an estimate."""
    lower, upper, value = jax.lax.stop_gradient((bounds.lower, bounds.upper, bounds.value))
    error = jnp.maximum(value - lower, upper - value) * (1 + 2 * epsilon(value))
    error = jnp.where(jnp.isnan(error), jnp.inf, error)
    too_wide = error > jnp.asarray(allowed).astype(error.dtype)
    return extended(
        bounds,
        Estimate,
        quadrature_error=error,
        sampling_error=jnp.zeros_like(error),
        status=first_fault(bounds.status, too_wide, Status.PRECISION_LIMIT),
    )


@partial(jit, static_argnums=(3, 4, 5))
def estimate_logdet(
    key: Array,
    op: Operator,
    rtol: ArrayLike,
    max_steps: int | None,
    sampling: tuple[int, float],
    is_shifted: bool = False,
) -> Estimate:
    """`logdet` on checked arguments. If it `is_shifted`, the call is mapped over shifts."""
    M = for_quadrature(op).preconditioner
    if not isinstance(M, DiagonalPlusLowRank):  # the determinant of any other is unknown
        op = dataclasses.replace(op, preconditioner=None)
    atol = jnp.asarray(rtol).astype(op.dtype) * op.size
    log_forms = partial(_log_forms, max_steps, is_shifted, op)
    forms_of = lambda signs: check_forms(log_forms(signs, atol), op, signs.shape[:1])
    result = mean_of_probes(key, op, forms_of, sampling)
    if not isinstance(M, DiagonalPlusLowRank):
        return result
    known, rounding = M.factor.logdet()
    value = result.value + known
    if M.factor.heights.size:
        value += with_derivative_of(0 * known, _control(M) * _trace_of_ratio(M, op))
    return dataclasses.replace(
        result, value=value, quadrature_error=result.quadrature_error + rounding
    )


def _control(M: DiagonalPlusLowRank) -> Array:
    """How much of `trace(M^-1 dA)`, which is known exactly, to take out of the sampled derivative.

    It is nearly one for a good M, and so small for a poor one that it cannot add variance.
    """
    assert M.spectrum is not None
    return 1 / M.spectrum.upper


def _trace_of_ratio(M: DiagonalPlusLowRank, op: Operator) -> Array:
    """`trace(M^-1 A)`."""
    rows = M.factor.basis.T * M.factor.scale[None]
    forms = jnp.sum(rows * multiply_rows(op, rows), axis=1)
    return jnp.sum(M.factor.scale**2 * diagonal(op)) - jnp.sum(
        forms * M.factor.heights / (1 + M.factor.heights)
    )


def _coloured(op: Operator, signs: Float[Array, "probes n"]) -> Float[Array, "probes n"]:
    M = op.preconditioner
    return M.factor.colour(signs.T).T if isinstance(M, DiagonalPlusLowRank) else signs


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _log_forms(
    max_steps: int | None, is_shifted: bool, op: Operator, signs: Array, atol: Array
) -> FormInterval:
    max_steps = step_cap(max_steps)
    zero = jnp.zeros(signs.shape[0], op.dtype)
    alone = lambda op, forms: bounds_only(max_steps, _logarithm_of(op), forms)
    forms = FormBatch(_coloured(op, signs), zero, zero + atol)
    if is_shifted:
        return sharing_products(alone, partial(_log_forms_together, max_steps))(op, forms)
    return alone(op, forms)


def _logarithm_of(op: Operator) -> MatrixFunction:
    return MatrixFunction(op, Integrand("log"), jnp.zeros((), op.dtype))


def _log_forms_together(
    max_steps: int, anchor: Operator, ridges: Ridge, forms: FormBatch
) -> FormInterval:
    """The forms for each ridge, along a first axis."""
    run = Lanczos.of(_logarithm_of(anchor))
    offsets = jax.vmap(lambda ridge: ridge.above(anchor))(ridges)
    offsets = jnp.where(ridges.spectrum.status == code(Status.OK), offsets, 0)

    def of_chunk(some: FormBatch) -> FormInterval:
        options = (some.rtol, some.atol, max_steps)
        return integrate_raised(run, some.vectors.T, *options, offsets, ridges.spectrum.lower)

    found = jax.tree.map(jnp.transpose, in_chunks(of_chunk, forms, anchor.matrix.width))
    fault = ridges.spectrum.status[:, None]
    has_fault = fault != code(Status.OK)
    return found._replace(
        lower=jnp.where(has_fault, -jnp.inf, found.lower),
        upper=jnp.where(has_fault, jnp.inf, found.upper),
        value=jnp.where(has_fault, jnp.nan, found.value),
        status=jnp.maximum(found.status, fault),
    )


@partial(_log_forms.defjvp, symbolic_zeros=True)
def _log_forms_jvp(
    max_steps: int | None, is_shifted: bool, primals: tuple, tangents: tuple
) -> tuple:
    # With b of covariance M, the mean of `(A^-1 b)^T dA (M^-1 b)` is `trace(A^-1 dA)`.
    op, signs, _ = primals
    found = _log_forms(max_steps, is_shifted, *primals)
    M = op.preconditioner
    right = _coloured(op, signs)
    left = (shifted_solve if is_shifted else linear_solve)(op, right, max_steps)
    if isinstance(M, DiagonalPlusLowRank):
        right = M.solve(right.T).T
        left = left - _control(M) * right if M.factor.heights.size else left
    change = change_in(lambda op: jnp.sum(left * multiply_rows(op, right), 1), op, tangents[0])
    return found, carrying(found, jnp.zeros_like(found.value) if change is None else change)
