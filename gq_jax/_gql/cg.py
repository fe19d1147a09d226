"""Conjugate gradients, which is the Lanczos iteration of Algorithm 1 in two-term form.

The paper's appendix A.3 relates the two. This form takes a preconditioner and carries the solution.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._core.reductions import at_full_precision
from .._core.scaling import power
from .._matrices.sliced import Columns
from .._operator.operator import Operator, multiply


def _contract(subscripts: str, a: Array, b: Array) -> Array:
    return at_full_precision(partial(jnp.einsum, subscripts), a, b)


class Scalars(NamedTuple):
    """All that the quadrature rules take from one step."""

    alpha: Array  # the step's length, or zero where no move is possible
    beta: Array  # the new squared residual over the old
    curvature: Array  # p^T A p
    rr: Array  # the new squared residual


class Vectors(NamedTuple):
    """The vectors of forms that run side by side, one in each column."""

    r: Columns
    p: Columns
    x: Columns | None
    basis: Float[Array, "steps n w"] | None  # the earlier residuals, for reorthogonalisation


class Space(Protocol):
    """How vectors are stored: as columns side by side, or on a subset's members."""

    def dot(self, u: Array, v: Array) -> Array:
        """The inner product."""
        ...

    def update(self, target: Array, rule: Callable[[Array, Array], Array], other: Array) -> Array:
        """`rule(target, other)` entry by entry, in the place of `target`."""
        ...


def conjugate(
    space: Space, rr: Array, r: Array, p: Array, q: Array, active: Any = True, treat: Any = None
) -> tuple[Array, Array, Scalars]:
    """The next residual and direction, given `q = A p`. A form that is not `active` keeps its own.

    `treat` maps the new residual to itself, perhaps reorthogonalised, and to `M^-1` times that.
    """
    each = lambda scalars, like: jnp.broadcast_to(scalars, like.shape)
    curvature = space.dot(p, q)
    alpha = jnp.where(active & (curvature > 0), rr / jnp.where(curvature > 0, curvature, 1), 0)
    r = space.update(r, lambda r, q: r - each(alpha, q) * q, q)
    r, z = (r, r) if treat is None else treat(r)
    new_rr = jnp.maximum(space.dot(r, z), 0)
    beta = new_rr / jnp.where(active, rr, 1)
    p = space.update(p, lambda p, z: jnp.where(each(active, p), z + each(beta, p) * p, p), z)
    return r, p, Scalars(alpha, beta, curvature, new_rr)


def cg_step(
    op: Operator, e: Array, vectors: Vectors, rr: Array, steps: Array, active: Bool[Array, " w"]
) -> tuple[Vectors, Scalars, Columns]:
    """One step on every active column, for the matrix `A / 2**e`. Also gives the product."""
    r, p, x, basis = vectors
    q = scaled_product(op, e, p)
    if basis is not None:
        slot = (jnp.arange(len(basis), dtype=steps.dtype)[:, None] == steps[None]) & active[None]
        basis = jnp.where(slot[:, None], (r / jnp.sqrt(rr)[None])[None], basis)

    def treat(r: Columns) -> tuple[Columns, Columns]:
        if basis is not None:
            overlap = _contract("knw,nw->kw", basis, preconditioned(op, e, r))
            r = r - _contract("knw,kw->nw", basis, jnp.where(active[None], overlap, 0))
        return r, preconditioned(op, e, r)

    r, turned, scalars = conjugate(SideBySide(), rr, r, p, q, active, treat)
    x = None if x is None else x + scalars.alpha[None] * p
    return Vectors(r, turned, x, basis), scalars, q


def scaled_product(op: Operator, e: Array, p: Columns) -> Columns:
    """`A p / 2**e`."""
    # Half of the scaling comes first, or the product could leave the range of the dtype.
    return multiply(op, p * power(-(e // 2), p), power(e // 2 - e, p))


def preconditioned(op: Operator, e: Array, r: Columns) -> Columns:
    """`M^-1 r`, with M scaled as the matrix is."""
    return r if op.preconditioner is None else op.preconditioner.solve(r) * power(e, r)


def dots(a: Columns, b: Columns) -> Float[Array, " w"]:
    """The inner product of each pair of columns."""
    n = a.shape[0]
    slices = 1
    while n // slices >= 512:
        slices *= 8
    # What does not divide is cut off first. Cut later, it makes XLA store or repeat the terms.
    whole = n // slices * slices
    terms = a[:whole] * b[:whole] if a.shape[1] != 1 else a[:whole, 0] * b[:whole, 0]
    while terms.shape[0] >= 512:  # adding whole slices vectorises, and keeps the sum shallow
        part = terms.shape[0] // 8
        terms = sum((terms[i * part : (i + 1) * part] for i in range(1, 8)), terms[:part])
        # Else XLA makes a loop of its own for each slice of the next level.
        terms = jax.lax.optimization_barrier(terms) if part >= 512 else terms
    total = jnp.reshape(terms.sum(axis=0), -1)
    return total if whole == n else total + dots(a[whole:], b[whole:])


def depth(columns: Columns) -> float:
    """The rounding error of `dots`, in units of eps."""
    return math.log2(columns.shape[0])


class SideBySide:
    """The space of full-length columns."""

    def dot(self, u: Columns, v: Columns) -> Float[Array, " w"]:
        return dots(u, v)

    def update(self, target: Array, rule: Callable[[Array, Array], Array], other: Array) -> Array:
        return rule(target, other)
