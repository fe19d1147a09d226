"""Intervals for the spectrum of `M^-1 A`."""

import jax.numpy as jnp
from jaxtyping import Array

from .._core.programs import jit
from .._core.scaling import epsilon
from .._core.status import Status, code
from .._operator.operator import Spectrum


@jit
def product_spectrum(a: Spectrum, b: Spectrum) -> Spectrum:
    """An interval for the product of two positive definite matrices: true, but wide."""
    slack = 4 * epsilon(a.lower)
    return Spectrum(
        floor=a.floor.at(a.lower * b.lower * (1 - slack)).provided(b.floor.known),
        upper=a.upper * b.upper * (1 + slack),
        backward_error=a.backward_error * b.upper + a.upper * b.backward_error,
        upper_proved=a.upper_proved & b.upper_proved,
        singular=a.singular | b.singular,
        status=jnp.maximum(a.status, b.status),
    )


@jit
def tightest(known: Spectrum, found: Spectrum, error: Array) -> Spectrum:
    """Join an interval with one that was found for a copy of the matrix, right to `error`.

    A proved end is preferred to an estimated one.
    """
    first = known.floor
    second = found.floor.at(jnp.maximum(found.lower - error, 0))
    neither = (first.sure <= 0) & (second.sure <= 0)
    floor = first.or_else(
        second, jnp.where(neither, first.value > second.value, first.sure > second.sure)
    )
    caps = jnp.stack([known.upper_proved, found.upper_proved])
    uppers = jnp.stack([known.upper, found.upper + error])
    # A fault in the copy may be its own rounding, so it stands only if nothing else is known.
    fault = jnp.where(first.sure > 0, code(Status.OK), found.status)
    return Spectrum(
        floor=floor,
        upper=jnp.where(caps | ~caps.any(), uppers, jnp.inf).min(),
        backward_error=known.backward_error,
        upper_proved=caps.any(),
        singular=(known.singular | found.singular) & (floor.value == 0),
        status=jnp.maximum(known.status, fault),
    )
