"""`prior - u^T A^-1 u`: a posterior variance, or the marginal of a DPP."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._core.derivatives import with_derivative_of
from .._core.scaling import epsilon
from .._core.status import Status, code
from .._gql.state import FormInterval


def variance_of(form: FormInterval, prior: Array, error: Array) -> FormInterval:
    """`prior - form`, which lies between zero and the prior, to within some more `error`."""
    fixed, most = jax.lax.stop_gradient((form, prior))
    pad = 4 * epsilon(prior) * most + jax.lax.stop_gradient(error)
    lower = most - fixed.upper - pad
    upper = most - fixed.lower + pad
    fault = jnp.where(upper < 0, code(Status.NOT_POSITIVE_DEFINITE), code(Status.OK))
    fault = jnp.where(jnp.isfinite(most), fault, code(Status.NONFINITE))
    status = jnp.maximum(form.status, fault)
    lost = status >= code(Status.NOT_POSITIVE_DEFINITE)
    lower = jnp.where(lost, 0, jnp.maximum(lower, 0))
    upper = jnp.where(lost, jnp.inf, jnp.minimum(upper, most + pad))
    value = jnp.where(lost, jnp.nan, jnp.clip(most - fixed.value, lower, upper))
    variance = FormInterval(lower, upper, value, form.error, form.steps, status)
    return carry_derivative(variance, prior - form.value)


def carry_derivative(found: FormInterval, source: Array) -> FormInterval:
    """Give the bounds and the value the derivative of `source`."""
    lower, upper, value = (with_derivative_of(a, source) for a in found[:3])
    return found._replace(lower=lower, upper=upper, value=value)
