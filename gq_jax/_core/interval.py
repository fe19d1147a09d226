"""Intervals, and the questions that they settle."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .host import namespace
from .scaling import epsilon


class Interval(NamedTuple):
    """Bounds on a number, and the best estimate of it."""

    lower: Array
    upper: Array
    value: Array


def within_tolerance(lower: Array, upper: Array, rtol: ArrayLike, atol: ArrayLike) -> Array:
    """Whether an interval is no wider than `atol + rtol * |x|` for every x in it."""
    xp = namespace(lower, upper)
    nearest = xp.maximum(xp.maximum(lower, -upper), 0)
    return upper - lower <= atol + rtol * nearest


def decides(lower: Array, upper: Array, threshold: ArrayLike) -> Array:
    """Whether an interval settles `x > threshold`."""
    return (lower > threshold) | (upper <= threshold)


def monotone_image(interval: Interval, weigh: Callable[[Array], Array]) -> Interval:
    """A monotone function of an interval."""
    a, b, value = map(weigh, interval)
    return Interval(jnp.minimum(a, b), jnp.maximum(a, b), value)


def apart(left: Interval, right: Interval) -> Array:
    """Whether two intervals settle `left > right`, though the right one has been rounded."""
    slack = 4 * epsilon(right.value)
    return (left.lower > right.upper * (1 + slack)) | (left.upper <= right.lower * (1 - slack))
