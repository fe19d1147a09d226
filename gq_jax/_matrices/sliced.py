"""A product of nearly twice the working precision, from plain products that cannot round.

The matrix and the vector are cut into slices on coarse grids (Ozaki, Ogita, Oishi and Rump 2012).
The product of two slices sums whole multiples of one power of two, and too few to round, in any
order. What the slices leave is so small that even the worst rounding of its product is harmless.
docs/proof.md derives the bound, with these names.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.host import namespace
from .._core.scaling import exponent, power

Columns = Float[Array, "n w"]


class Product(NamedTuple):
    """`high + low`, which is the exact product but for two kinds of error."""

    high: Columns
    low: Columns
    error: Array  # bounds each entry of one part of the difference
    norm: Array  # bounds the matrix's norm
    energy: Any = 0.0  # bounds `sqrt(d^T A^-1 d)` for the other part d of each column,
    form: Any = 0.0  # and this bounds `|x^T d|`


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """The rounded sum and its exact error (Knuth)."""
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


def _slicing(terms: int, digits: int) -> tuple[int, int]:
    """The bits that each slice gains, and how many slices make the rest harmless."""
    gain = max((digits - (terms - 1).bit_length()) // 2, 1)
    enough = lambda s: gain * s >= min(digits, math.log2((s + 1) * terms) + 0.42 * digits)
    return gain, next((s for s in range(1, 8) if enough(s)), 8)


def on_grid(values: Any, bits: Any) -> Any:
    """The values truncated to multiples of `2**bits`, exactly, since nothing is divided."""
    return namespace(values).trunc(values * power(-bits, values)) * power(bits, values)


def _slices(values: Array, bits: Array, gain: int, count: int) -> tuple[list[Array], list[Array]]:
    """Slices on ever finer grids from `2**bits` down, and what is left after each, all exact."""
    heads = [on_grid(values, bits - gain * i) for i in range(count)]
    slices = [b - a for a, b in zip(heads, heads[1:], strict=False)]
    return [heads[0], *slices], [values - head for head in heads]


def sliced_product(
    apply: Callable[[Array, Columns], Array],
    entries: tuple[Array, Array | None],
    row_sum: Array,
    terms: int,
    unit: Array,
    vector: tuple[Columns, Columns],
) -> Product:
    """`unit * A x`, where A and x are each the sum of a pair whose second part is rounding.

    Args:
        apply: multiplies by the matrix that has the given entries.
        row_sum: the greatest computed sum of a row's absolute entries.
        terms: the most entries in a row.
        unit: a power of two that brings the matrix near one.
    """
    # XLA would add two constants first, and so lose the low one of a pair.
    (values, values_low), (x, x_low) = jax.lax.optimization_barrier((entries, vector))
    info = jnp.finfo(unit.dtype)
    digits = info.nmant + 1
    u = float(info.eps) / 2
    gain, count = _slicing(terms, digits)
    flushed = float(info.tiny) * jnp.maximum(unit, 1)
    norm = jnp.maximum(row_sum * unit * (1 + 2 * (terms + 2) * u) + 4 * terms * flushed, 2**-20)
    peak = jnp.maximum(jnp.abs(x).max(axis=0, keepdims=True), 2**-20)
    norm_bits = exponent(norm)
    peak_bits = exponent(peak)
    norm_2 = power(norm_bits, x)
    peak_2 = power(peak_bits, x)
    a_slices, a_rests = _slices(values * unit, norm_bits + gain - digits, gain, count)
    x_slices, x_rests = _slices(x, peak_bits - gain, gain, count)

    exact = []
    low = apply(a_rests[-1] if values_low is None else a_rests[-1] + values_low * unit, x)
    for i, a in enumerate(a_slices):
        columns = [*x_slices[: count - i], x_rests[count - i - 1] + x_low]
        *pieces, tail = jnp.split(apply(a, jnp.concatenate(columns, 1)), len(columns), -1)
        exact = exact + pieces
        low = low + tail
    high = exact[0]
    for piece in exact[1:]:
        high, rounding = two_sum(high, piece)
        low += rounding

    tails = (count + 1) * 2.0 ** (-gain * count) * norm_2 * peak_2 + 3 * u * norm * peak
    # XLA may add a sparse product's terms straight onto another's, which doubles their roundings.
    depth = 2 * terms + count + len(exact) + 4
    error = 1.5 * u * (depth * tails + len(exact) ** 2 * u * norm * peak)
    error += flushed * (8 * (count + 2) * terms) * (1 + norm) * (1 + peak)
    return Product(high, low, error + (0 if depth * u <= 1 / 4 else jnp.inf), norm)
