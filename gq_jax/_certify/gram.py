"""Bounds on every entry of `U A^-1 U^T` from the residuals of any X, wherever it came from.

With `R = U - X A`, that matrix is `X U^T + R X^T + R A^-1 R^T`. The last term is semidefinite, and
its diagonal holds the squared A-norm errors of the rows of X. So each of its entries is at most the
product of two such errors in size. docs/proof.md derives the rounding. Vectors are rows.
"""

import math
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.host import numpy_unless_traced
from .._core.interval import Interval
from .._core.reductions import matmul
from .._core.scaling import epsilon
from .._matrices.sliced import Product
from .residual import Residual, residual_of
from .rounding import (
    allowance,
    rough_sums,
    rounded_up,
    tiny,
    tree_depth,
    tree_sums,
    unit_roundoff,
)

Rows = Float[Array, "blocks m n"]
Squares = Float[Array, "blocks m m"]

_PANEL = 64  # terms that are summed in any order; their worst rounding grows with their number


def enclose_gram(evidence: Residual, errors: Float[Array, "blocks m"], unit: Array) -> Interval:
    """Bounds on each block. The squared A-norm error of row i is at most `unit * errors[i]**2`."""
    n = evidence.x.shape[-1]
    in_blocks = lambda rows: jnp.broadcast_to(rows, evidence.x.shape).reshape(*errors.shape, n)
    r, inherent, computed = residual_of(evidence)
    parts = (evidence.u, evidence.u_error, evidence.x, r, inherent + computed)
    # Else XLA would work each of them out again for every product below.
    u, u_error, x, r, r_error = lax.optimization_barrier(tuple(map(in_blocks, parts)))
    size = jnp.abs(x)

    value = _inner_products(x, u) + _inner_products(r, x)
    summing = unit_roundoff(x) * (_depth(x) + 6)  # with the sum of the two, the ends and `x_low`
    lengths = jnp.sqrt(rough_sums(x * x)[0] + 2 * n * tiny(x))
    rounding = allowance(
        residual=_at_most(r_error, size),
        vector=_at_most(size, u_error),
        summing=summing * (_at_most(size, jnp.abs(u)) + _at_most(jnp.abs(r), size)),
        matrix=evidence.entries.norm * _outer(lengths),
        underflow=16 * n * tiny(x),
    )
    rest = rounded_up(unit * _outer(errors))
    by_energy = _by_energy(evidence.product, value + rounding, rest)
    rounding = rounded_up(allowance(others=rounding, product=by_energy))
    on_diagonal = jnp.eye(errors.shape[1], dtype=bool)[None]
    lower = jnp.where(on_diagonal, jnp.maximum(value - rounding, 0), value - (rounding + rest))
    upper = value + (rounding + rest)

    # Entries (i, j) and (j, i) are two bounds on one number.
    lower = jnp.fmax(lower, lower.mT)
    upper = jnp.fmin(upper, upper.mT)
    return Interval(lower, upper, (value + value.mT) / 2)


def entry_scales(lower: Any) -> Any:
    """`sqrt(G_ii G_jj)` or less, which is what the tolerance is relative to."""
    xp = numpy_unless_traced(lower)
    roots = xp.sqrt(xp.maximum(xp.diagonal(lower, axis1=-2, axis2=-1), 0))
    return roots[..., :, None] * roots[..., None, :]


def with_semidefinite_value(found: Interval, lost: Bool[Array, "blocks m m"]) -> Interval:
    """The value with its least eigenvalues raised clear of zero, and bounds that still hold it.

    This is done with a unit diagonal, so that small rows are not lost beside large ones.
    """
    m = found.value.shape[-1]
    scales = entry_scales(jnp.where(lost, 0, found.value))
    counts = (scales > 0) & ~lost
    identity = jnp.eye(m, dtype=scales.dtype)[None]
    unit = jnp.where(counts, found.value / jnp.where(counts, scales, 1), identity)
    values, vectors = jnp.linalg.eigh(unit)
    clear = 4 * epsilon(unit) * (m**0.5 + values[:, -1:])
    raised = matmul(vectors * jnp.maximum(clear - values, 0)[:, None], vectors.mT)
    value = jnp.where(counts, found.value + scales * (raised + raised.mT) / 2, 0)
    return Interval(jnp.minimum(found.lower, value), jnp.maximum(found.upper, value), value)


def _by_energy(y: Product, most: Squares, rest: Squares) -> Squares:
    """A bound on `d_i^T x_j`, for the part d of the product's error that is known by its energy.

    That is the energy times the A-norm of `x_j`, which is within its error of the root of its form.
    """
    of_rows = lambda values: jnp.broadcast_to(values, most[..., 0].size).reshape(most.shape[:2])
    diagonal = partial(jnp.diagonal, axis1=1, axis2=2)
    form = jnp.abs(diagonal(most)) + of_rows(y.form) + diagonal(rest)
    norms = jnp.sqrt(rounded_up(form)) + jnp.sqrt(diagonal(rest))
    energy = of_rows(y.energy)[:, :, None]
    return jnp.where(energy > 0, energy * norms[:, None], 0)


def _outer(values: Float[Array, "blocks m"]) -> Squares:
    return values[:, :, None] * values[:, None]


def _at_most(a: Rows, b: Rows) -> Squares:
    """A bound on `a b^T` for rows with no negative entry, which may be summed in any order."""
    return matmul(a, b.mT) * math.exp(1.01 * unit_roundoff(a) * a.shape[2])


def _panel(rows: Rows) -> int:
    """The terms in a panel. A tall block takes more, or the panels' sums would fill memory."""
    return min(max(_PANEL, rows.shape[1] // 4), rows.shape[2])


def _depth(rows: Rows) -> int:
    """The most roundings that a term of `_inner_products` meets."""
    return _panel(rows) + tree_depth(-(-rows.shape[2] // _panel(rows)))


def _inner_products(a: Rows, b: Rows) -> Squares:
    """`a b^T` for each block, summed within panels and then in pairs."""
    blocks, m, n = a.shape
    terms = _panel(a)

    def in_panels(rows: Rows) -> Float[Array, "blocks panels m terms"]:
        padded = jnp.pad(rows, ((0, 0), (0, 0), (0, -n % terms)))
        return padded.reshape(blocks, m, -1, terms).swapaxes(1, 2)

    partial_sums = matmul(in_panels(a), in_panels(b).mT)
    return tree_sums(jnp.moveaxis(partial_sums, 1, -1))[0]
