"""Preconditioned conjugate gradients for a solution alone, with no bounds.

Nothing that it computes is trusted: its callers take their bounds from a new residual.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._matrices.sliced import Columns
from .cg import SideBySide, conjugate, dots
from .loop import refine_while


class Iterate(NamedTuple):
    """The state of CG for each column."""

    x: Columns
    r: Columns
    p: Columns
    rz: Float[Array, " w"]  # `r^T M^-1 r`
    gauss: Float[Array, " w"]  # `rhs^T x`, which is Gauss's rule for the form
    curvature: Float[Array, " w"]  # `p^T A p` of the last step
    steps: Int[Array, " w"]

    @property
    def can_step(self) -> Bool[Array, " w"]:
        """Whether there is a residual left, and neither A nor M has proved indefinite."""
        return (self.rz > 0) & (self.curvature > 0)


def conjugate_gradients(
    multiply: Callable[[Columns], Columns],
    precondition: Callable[[Columns], Columns],
    rhs: Columns,
    wanted: Callable[[Iterate], Array],
) -> Iterate:
    """The last iterate for `A x = rhs`. A column takes steps while it is `wanted`, and can."""

    def step(old: Iterate, active: Array) -> Iterate:
        treat = lambda r: (r, precondition(r))
        r, p, scalars = conjugate(
            SideBySide(), old.rz, old.r, old.p, multiply(old.p), active, treat
        )
        moves = active & (scalars.curvature > 0)
        return Iterate(
            x=old.x + jnp.where(moves[None], scalars.alpha[None] * old.p, 0),
            r=r,
            p=p,
            rz=jnp.where(active, scalars.rr, old.rz),
            gauss=old.gauss + jnp.where(moves, scalars.alpha * old.rz, 0),
            curvature=jnp.where(active, scalars.curvature, old.curvature),
            steps=old.steps + active.astype(np.int32),
        )

    z = precondition(rhs)
    zero = jnp.zeros_like(rhs[0])
    start = Iterate(
        jnp.zeros_like(rhs), rhs, z, dots(rhs, z), zero, zero + 1, zero.astype(np.int32)
    )
    return refine_while(lambda now: now.can_step & wanted(now), step, start)
