"""An exact sample from eigenvectors (Hough et al. 2006; Kulesza and Taskar 2012).

A DPP is a mixture of projections. First some eigenvectors are chosen. Then as many items are, each
in proportion to its Schur complement in the projection onto those eigenvectors.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._core.buffers import ZERO
from .._core.host import is_traced
from .._core.padding import bucket, coarse_bucket
from .._core.reductions import matmul
from .._core.scaling import least_share
from .._factor.pivoted import PartialCholesky, combine_rows
from .._linalg.polynomials import elementary, safe_log, with_ridge
from .eigensystem import Eigensystem
from .moves import fine_uniforms, odds_of
from .results import Conditions, Draw


def _room(system: Eigensystem, unit: Any, k: int | None) -> int:
    """The most eigenvectors that a sample can choose, but for a chance of under 1e-20."""
    if k is not None or is_traced(system.values):
        return min(len(system.values), len(system.values) if k is None else max(k, 1))
    chances = 1 - 1 / (1 + np.asarray(system.values, float) / float(unit))
    most = chances.sum() + 10 * np.sqrt(chances @ (1 - chances)) + 32  # Bernstein's inequality
    return min(len(chances), 32 * coarse_bucket(math.ceil(most / 32)))


def prepared(system: Eigensystem, unit: ArrayLike, k: int | None) -> tuple[Eigensystem, int]:
    """The system with what all its samples share, and the room that each needs."""
    room = _room(system, unit, k)
    if k is None:
        return system, room
    return system._replace(polynomials=elementary(safe_log(system.values), room)), room


def draw(
    k: int | None, room: int, system: Eigensystem, unit: Array, given: Conditions, key: Array
) -> Draw:
    """One sample of size k, or of free size with at most `room` eigenvectors."""
    values, errors, vectors, features, ridge, *_ = system
    mask = given.include
    dtype = values.dtype
    # All the random numbers are drawn at once, as each draw is slow to compile.
    length = max(
        values.size if k is None else max(k, room) + 2,
        2,
        mask.size * (k is None and ridge is not None),
    )
    lots = fine_uniforms(key, 5 * length, dtype, nested=True).reshape(length, 5)
    odds = lambda column, count: odds_of(lots[:count, column], "gibbs")
    wanted = (k or 0) - mask.sum(dtype=np.int32)
    if k is None:
        level = odds(0, values.size) * unit
        count = jnp.sum(values > level, dtype=np.int32)
        is_open = jnp.abs(values - level) < errors
        chosen = jnp.nonzero(values > level, size=room)[0]
    else:
        chosen, count, wanted = _choose(lots[: room + 2, 0], system, room, wanted, given.free.sum())
        is_open = (values < 8 * errors)[chosen] & (jnp.arange(room, dtype=np.int32) < count)
        doubt = _doubt(system, count, wanted, given.free.sum(dtype=np.int32))
        is_open = jnp.append(is_open, lots[max(k, room) + 1, 3] < doubt)
    basis = jnp.where(jnp.arange(room, dtype=np.int32)[:, None] < count, vectors[chosen], 0)
    basis = basis if features is None else matmul(basis, features.T)
    mask |= _project(lots[:, 1:3], basis, count, given.free)
    if ridge is not None and k is None:
        mask |= given.free & (ridge > odds(3, mask.size) * unit)
    elif ridge is not None and k:

        def join(t: Array, mask: Array) -> Array:
            item = _pick((given.free & ~mask).astype(dtype), lots[:, 3:][t])
            return mask.at[item].set(True)

        mask = lax.fori_loop(count, wanted, join, mask)
    return Draw(
        mask, is_open.sum(dtype=np.int32), jnp.zeros((), float), system.fault, system.possible
    )


def _doubt(system: Eigensystem, count: Array, size: Array, n: Array) -> Array:
    """A bound on the chance that a sample of `count` eigenvectors should have had a dropped one.

    It would take the place of a chosen eigenvector, or of an item that joins for its ridge.
    """
    totals = system.polynomials[1]
    real = lambda whole: whole.astype(system.values.dtype)
    rate = jnp.where(count > 0, jnp.exp(totals[jnp.maximum(count - 1, 0)] - totals[count]), 0)
    if system.ridge is not None:
        rate += jnp.where(size > count, real(size - count) / (real(n - count) * system.ridge), 0)
    return system.doubt - jnp.expm1(-jnp.where(system.dropped > 0, system.dropped * rate, 0))


def _choose(uniforms: Array, system: Eigensystem, room: int, wanted: Array, n: Array) -> Any:
    """Eigenvectors in proportion to the product of their values, their number, and the set's size.

    That size is less than was wanted if the rank is. With a ridge, the number is itself random.
    """
    values = system.values
    ridge = system.ridge
    table, totals = system.polynomials
    rank = jnp.sum(values > 0, dtype=np.int32)
    size = jnp.clip(
        wanted, 0, rank if ridge is None else jnp.where(ridge > 0, n.astype(np.int32), rank)
    )
    count = size
    if ridge is not None:
        terms = with_ridge(totals, ridge, n, size, room)  # more steps would move all terms alike
        count = _pick(jnp.exp(terms - terms.max()), uniforms[-2:])

    def last_of(end: Array, degree: Array) -> tuple[Array, Array]:
        row = table[degree]
        reached = row >= row[end] + jnp.log(uniforms[degree])
        last = jnp.minimum(jnp.argmax(reached & (values > 0)).astype(np.int32), end)
        return jnp.where(degree < count, last - 1, end), last

    degrees = jnp.arange(room, dtype=np.int32)
    end = jnp.max(jnp.where(values > 0, jnp.arange(values.size, dtype=np.int32), 0))
    return lax.scan(last_of, end, degrees, reverse=True)[1], count, size


def _project(uniforms: Array, basis: Float[Array, "room n"], count: Array, free: Array) -> Array:
    """A sample of the projection onto the first `count` rows, by Cholesky with random pivots."""
    own = jnp.where(free, jnp.sum(basis * basis, axis=0), 0)

    def take(t: Array, carry: tuple[PartialCholesky, Array]) -> tuple[PartialCholesky, Array]:
        factor, mask = carry
        left = ~mask & (factor.residual > least_share(own.dtype) * own)
        item = _pick(jnp.where(left, factor.residual, 0), uniforms[t])
        row = combine_rows(basis[:, item], basis, count)
        factor = factor.eliminate(item, row, lax.rsqrt(factor.residual[item]))
        return factor, mask.at[item].set(True)

    start = (PartialCholesky.empty(own, len(basis)), jnp.zeros_like(free))
    return lax.fori_loop(ZERO, count, take, start)[1]


def _pick(weights: Float[Array, " n"], uniforms: Float[Array, " 2"]) -> Int[Array, ""]:
    """An index in proportion to its weight: a block, then a place in it, so sums are short."""

    def among(weights: Array, uniform: Array) -> Array:
        before = jnp.cumsum(jnp.pad(weights[:-1], (1, 0)))
        reached = (weights > 0) & (before <= uniform * weights.sum())
        return jnp.where(reached, jnp.arange(weights.size, dtype=np.int32), 0).max()

    width = math.isqrt(bucket(weights.size))  # so that padding changes no pick
    blocks = jnp.pad(weights, (0, -weights.size % width)).reshape(-1, width)
    block = among(blocks.sum(axis=1), uniforms[0])
    return block * width + among(blocks[block], uniforms[1])
