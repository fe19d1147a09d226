"""The range and precision of floats, and exact scaling by powers of two that stays inside it."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from .host import namespace


def epsilon(like: Any) -> float:
    """The spacing of floats at one, in the dtype of an array, a matrix or an operator."""
    return float(jnp.finfo(like.dtype).eps)


def exponent(size: Array) -> Array:
    """An integer e with `size / 2**e` near one, and both `2**e` and `2**-e` normal numbers."""
    xp = namespace(size)
    limit = jnp.finfo(size.dtype).maxexp - 2
    usable = xp.isfinite(size) & (size > 0)
    return xp.clip(xp.frexp(xp.where(usable, size, 0.5))[1], -limit, limit)


def power(e: Array, like: Array) -> Array:
    """`2**e` in the dtype of `like`, built from its bits. `e` must give a normal number."""
    info = jnp.finfo(like.dtype)
    biased = e.astype(f"int{info.bits}") + (info.maxexp - 1)
    return (biased << info.nmant).view(like.dtype)


def rescale(value: Array, e: Array) -> Array:
    """`value * 2**e`, for an exponent up to three times the range of the dtype."""
    # All three steps go the same way, so none leaves the range unless the result does.
    third = jnp.sign(e) * (jnp.abs(e) // 3)
    limit = jnp.finfo(value.dtype).maxexp - 2
    last = jnp.clip(e - 2 * third, -limit, limit)
    # The factors could be merged into one that overflows; a select between them forbids that.
    for part in (third, third, last):
        value = jnp.where(value == 0, value, value * power(part, value))
    return value


def rescale_interval(lower: Array, upper: Array, e: Array) -> tuple[Array, Array]:
    """Scale an interval, and keep it true where an end leaves the range of the dtype."""
    info = jnp.finfo(lower.dtype)
    # A subnormal end may have been rounded inwards.
    normal = lambda end: jnp.where(jnp.abs(end) < info.tiny, 0, end)
    low = normal(rescale(lower, e))
    high = normal(rescale(upper, e))
    low = jnp.where(lower < 0, jnp.minimum(low, -info.tiny), jnp.minimum(low, info.max))
    high = jnp.where(upper > 0, jnp.maximum(high, info.tiny), jnp.maximum(high, -info.max))
    return low, high


def safe_norm(vector: Array) -> Array:
    """The length of a vector whose squares may leave the range."""
    xp = namespace(vector)
    info = jnp.finfo(vector.dtype)
    size = xp.clip(xp.abs(vector).max(), info.tiny, info.max / 8)
    return size * xp.sqrt(xp.sum((vector / size) ** 2))


def least_share(dtype: jnp.dtype) -> float:
    """An item with no more than this share of its variance left adds nothing to the rank."""
    return 16 * float(jnp.finfo(dtype).eps)
