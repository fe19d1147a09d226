"""How far rounding can have moved a form: a backward-error model that tests measure, not a proof.

A computed product is the exact product of a matrix within the backward error of A. That moves the
eigenvalues by at most as much, so `place_nodes` sets the nodes back, and it moves the form by at
most that times `x^T x`. Sums add an error relative to the form itself.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._core.scaling import epsilon
from .._matrices.sliced import Columns
from .cg import Scalars, Vectors, dots
from .rules import Nodes


class Norms(NamedTuple):
    """`x^T x`, `x^T p` and `p^T p`, which follow from the scalars with no vector work."""

    xx: Array
    xp: Array
    pp: Array

    def update(self, step: Scalars) -> "Norms":
        """The norms after a step."""
        xx, xp, pp = self
        alpha = step.alpha
        beta = step.beta
        xx = xx + alpha * (2 * xp + alpha * pp)
        return Norms(xx, beta * (xp + alpha * pp), step.rr + beta * beta * pp)


def sum_rounding(like: Array, steps: Array, depth: ArrayLike) -> Array:
    """The relative error of a rule, when one inner product errs by `depth` units of rounding."""
    return epsilon(like) * (2 * jnp.sqrt(steps.astype(like.dtype)) + depth)


def solution_rounding(xx: Array, steps: Array, nodes: Nodes) -> Array:
    """The A-norm of the error in x that comes from the residual leaving its true value."""
    growth = 1 + jnp.sqrt(steps.astype(xx.dtype)) / 2
    return nodes.backward_error * growth * jnp.sqrt(xx / nodes.left)


class Measured(NamedTuple):
    """With a preconditioner the norms do not follow from the scalars, so a run measures these."""

    gauss_error: Array  # how far Gauss has moved from the sum of the steps' true gains
    peak: Array  # the greatest weighted `x^T x`: x can overshoot, and that rounding stays

    def update(
        self, old: Vectors, x: Columns, q: Columns, rr: Array, alpha: Array, weights: Array
    ) -> "Measured":
        """A step gains `alpha (2 r.p - rr)`, where r.p can stray from rr and the sums cancel."""
        sizes = dots(jnp.abs(old.p), 2 * jnp.abs(old.r) + alpha[None] * jnp.abs(q))
        stray = 2 * jnp.abs(dots(old.r, old.p) - rr)
        peak = jnp.maximum(self.peak, dots(jnp.reshape(weights, (-1, 1)) * x, x))
        return Measured(self.gauss_error + alpha * (stray + epsilon(x) * sizes), peak)

    def product_rounding(self) -> Array:
        """How far the products' rounding can have moved the form."""
        return epsilon(self.peak) * self.peak + self.gauss_error
