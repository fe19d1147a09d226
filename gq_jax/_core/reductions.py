"""Products and reductions, written for how XLA compiles them."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .devices import lies_on_cpu
from .host import is_traced, namespace

# These lose nothing on a GPU either, should a program that was traced for a CPU be run there.
_PLAIN_ARITHMETIC = {
    np.dtype(np.float32): lax.DotAlgorithmPreset.F32_F32_F32,
    np.dtype(np.float64): (lax.Precision.DEFAULT, lax.Precision.DEFAULT),
}
HIGHEST = (lax.Precision.HIGHEST, lax.Precision.HIGHEST)


def full_precision(*arrays: Any) -> Any:
    """The `precision` at which a product of these keeps all the digits of their dtype.

    A CPU is asked for plain arithmetic. In JAX 0.12.2 its highest precision adds the terms of a
    matrix-vector product one by one, which is up to ten times slower and less accurate.
    """
    dtype, *others = {np.dtype(array.dtype) for array in arrays}
    return _PLAIN_ARITHMETIC.get(dtype, HIGHEST) if not others and lies_on_cpu() else HIGHEST


def matmul(a: Array, b: Array) -> Array:
    """A matrix product at full precision, which accelerators do not use by default."""
    if namespace(a, b) is np:
        return a @ b
    return jnp.matmul(a, b, precision=full_precision(a, b))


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
