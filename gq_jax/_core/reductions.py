"""Products and reductions, written for how XLA compiles them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .host import is_traced, namespace, under_jit

Precision = tuple[lax.Precision, lax.Precision]
HIGHEST = (lax.Precision.HIGHEST, lax.Precision.HIGHEST)
_DEFAULT = (lax.Precision.DEFAULT, lax.Precision.DEFAULT)


def at_full_precision(product: Callable[..., Array], *operands: Array) -> Array:
    """`product(*operands, precision=...)`, for a product of a matrix with a vector.

    A CPU keeps all the digits by default. In JAX 0.12.2 the highest precision has it add the terms
    of such a product one by one, which is up to ten times slower and less accurate. The choice
    waits until lowering, so a program that was traced on a CPU is right on a GPU too.
    """
    if not under_jit():  # eagerly, or while folding constants, JAX would not wait
        return product(*operands, precision=HIGHEST)
    return lax.platform_dependent(
        *operands,
        cpu=partial(product, precision=_DEFAULT),
        default=partial(product, precision=HIGHEST),
    )


def matmul(a: Array, b: Array) -> Array:
    """A matrix product at full precision, which accelerators do not use by default."""
    if namespace(a, b) is np:
        return a @ b
    if 1 in (a.ndim, b.ndim) or 1 in (a.shape[-2], b.shape[-1]):
        return at_full_precision(jnp.matmul, a, b)
    return jnp.matmul(a, b, precision=HIGHEST)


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
