"""Products and reductions, written for how XLA compiles them."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .host import is_traced, namespace


def matmul(a: Array, b: Array) -> Array:
    """A matrix product at full precision, which accelerators do not use by default."""
    if namespace(a, b) is np:
        return a @ b
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def _together(combine: Callable[..., Array], arrays: tuple[Array, ...]) -> tuple[Array, ...]:
    """One loop along the last axis. A reduction of one operand would become a tree of loops."""
    last = arrays[0].ndim - 1
    operands = arrays if len(arrays) > 1 else arrays * 2
    zeros = tuple(np.zeros((), array.dtype) for array in operands)
    each = lambda left, right: tuple(map(combine, left, right))
    return lax.reduce(operands, zeros, each, (last,))[: len(arrays)]


def maxima(*arrays: Array) -> tuple[Array, ...]:
    """The greatest entry of each, or zero."""
    return _together(jnp.maximum, arrays)


def sums(*arrays: Array) -> tuple[Array, ...]:
    """The sum of each."""
    return _together(jnp.add, arrays)


def on_all_cores(product: Any) -> Any:
    """The same array, but that a loop which makes it is not compiled for one core.

    XLA does that to any loop that calls no library, and this reduction is such a call.
    """
    if not is_traced(product):
        return product
    return jnp.where(jnp.isnan(lax.stop_gradient(product).max()), jnp.nan, product)
