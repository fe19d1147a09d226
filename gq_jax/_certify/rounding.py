"""Sums whose rounding is known, and the one way in which the checker adds up what it allows for.

Every function here works on NumPy and on JAX arrays, along the last axis.
"""

import functools
import math
import operator
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._core.host import namespace
from .._core.reductions import sums
from .._core.scaling import exponent
from .._matrices.sliced import on_grid


def allowance(**terms: Any) -> Any:
    """The sum of some bounds on errors. Each has a name, by which the tests take it out in turn."""
    return functools.reduce(operator.add, terms.values())


def rounded_up(bound: Any) -> Any:
    """A bound with room for the rounding of the sums of positive terms that it was made from."""
    return allowance(bound=bound, spare=0.01 * bound)


def unit_roundoff(like: Any) -> float:
    """The most by which one operation rounds its result, as a share of it."""
    return float(jnp.finfo(like.dtype).eps) / 2


def tiny(like: Any) -> float:
    """The most that one operand or result loses if it underflows."""
    return float(jnp.finfo(like.dtype).tiny)


def tree_depth(n: int) -> int:
    """The most additions that a term meets in `tree_sums`."""
    return 3 * math.ceil(math.log2(n) / 3)


def tree_sums(*arrays: Array) -> Array:
    """The sum of each array, taken in pairs. XLA keeps the order of what is spelt out."""
    xp = namespace(arrays)
    terms = xp.stack([_three_levels(array) for array in arrays])
    while terms.shape[-1] > 1:
        terms = _three_levels(lax.optimization_barrier(terms) if xp is jnp else terms)
    return terms[..., 0]


def rough_sums(*arrays: Array) -> Any:
    """The sum of each array, to within `2**-9` of the sum of its terms' sizes, and sooner."""
    n = arrays[0].shape[-1]
    if namespace(arrays) is jnp and n * unit_roundoff(arrays[0]) <= 2**-9:
        return sums(*jnp.broadcast_arrays(*arrays))
    return tree_sums(*arrays)


def _three_levels(terms: Array) -> Array:
    widths = [(0, 0)] * (terms.ndim - 1) + [(0, -terms.shape[-1] % 8)]
    terms = namespace(terms).pad(terms, widths)
    for _ in range(3):
        half = terms.shape[-1] // 2
        terms = terms[..., :half] + terms[..., half:]
    return terms


def split_for_sum(terms: Array) -> tuple[Array, Array, Array]:
    """The terms as heads whose sum cannot round, the small rests, and the sum of their sizes.

    The heads are whole multiples of a power of two, and so is every partial sum of them, which is
    small enough for a float to hold (Rump, Ogita and Oishi 2008).
    """
    info = jnp.finfo(terms.dtype)
    size = rough_sums(abs(terms))[0]
    bits = namespace(terms).maximum(exponent(size) + 1 - info.nmant, info.minexp)
    heads = on_grid(terms, bits[..., None])
    return heads, terms - heads, size
