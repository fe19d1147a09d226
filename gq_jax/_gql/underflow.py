"""Vectors so small that the entries which XLA flushes to zero matter.

A flushed entry moves by about `tiny`. Beside a greatest entry of `tiny / eps^2` that is far less
than rounding, which the bounds cover. A smaller vector with such an entry is *near underflow*,
and its bounds are widened.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.interval import within_tolerance
from .._core.scaling import exponent, power
from .._core.status import widened_status
from .._inputs.vectors import least_clear, magnitude_bits
from .state import FormInterval


def _examine(vectors: Array) -> tuple[Array, Array, Array]:
    """Whether each vector is near underflow, whether it is nonzero, and an e with it under 2**e."""
    info = jnp.finfo(vectors.dtype)
    vectors = lax.stop_gradient(vectors)
    bits = magnitude_bits(vectors)
    limit = magnitude_bits(np.array([info.tiny]))[0]
    size = jnp.abs(vectors).max(axis=-1)
    flushed = (bits != 0) & (bits <= limit)
    affected = flushed.any(axis=-1) & (size < least_clear(vectors.dtype))
    return affected, affected | (size > 0), exponent(jnp.maximum(size, info.tiny)) + 2


def flush_error(u: Array, v: Array, least: Array) -> Array:
    """How far flushing can move each `u^T B v`, where the norm of B is at most `1 / least`.

    Each of the n entries moves by at most `2 tiny`. The result is a power of two, so that no step
    underflows, and is zero unless a vector is near underflow.
    """
    u_affected, u_nonzero, eu = _examine(u)
    v_affected, v_nonzero, ev = _examine(v)
    info = jnp.finfo(u.dtype)
    least = lax.stop_gradient(least)
    e = jnp.maximum(jnp.where(u_affected, ev, info.minexp), jnp.where(v_affected, eu, info.minexp))
    e += info.minexp + math.ceil(math.log2(u.shape[-1])) + 4 - exponent(least)
    error = power(jnp.clip(e, info.minexp, info.maxexp - 1), u)
    error = jnp.where((least > 0) & (e < info.maxexp), error, jnp.inf)
    return jnp.where((u_affected & v_nonzero) | (v_affected & u_nonzero), error, 0)


def allowing_for_flush(found: FormInterval, u: Array, least: Array) -> tuple[FormInterval, Array]:
    """The interval of `u^T A^-1 u` for the vectors as they were given, and which were widened."""
    moved = flush_error(u, u, least)
    affected = moved > 0
    tiny = float(jnp.finfo(u.dtype).tiny)
    # `A^-1 d` has an A-norm of at most `|d| / sqrt(least)`.
    strayed = tiny * jnp.maximum(4 * u.shape[-1] ** 0.5 * lax.rsqrt(lax.stop_gradient(least)), 1)
    lower = jnp.where(
        affected & (found.lower >= 0), jnp.maximum(found.lower - moved, 0), found.lower
    )
    error = found.error + jnp.where(affected, strayed, 0)
    return found._replace(lower=lower, upper=found.upper + moved, error=error), affected


def widened(found: FormInterval, moved: Array, rtol: Array, atol: Array) -> FormInterval:
    """The interval with room for a `flush_error`, and the status that its tolerance then gives."""
    lower = found.lower - moved
    upper = found.upper + moved
    status = widened_status(found.status, moved > 0, within_tolerance(lower, upper, rtol, atol))
    return found._replace(lower=lower, upper=upper, status=status)
