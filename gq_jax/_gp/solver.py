"""What a posterior keeps, and the iteration that goes on from it."""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from .._certify.posterior import Variance
from .._certify.residual import Rows, Values, energy_terms
from .._core.batching import where_each
from .._core.scaling import epsilon
from .._gql.cg import SideBySide, conjugate, dots
from .._gql.loop import default_max_steps, refine_while
from .._matrices.sliced import Columns
from .evidence import Queries, Weights
from .model import Model


class Solver(eqx.Module):
    """An approximate inverse of A, and two cheap ways to bounds on variances."""

    status: Int[Array, ""]  # a fault that was found in the covariance

    @abc.abstractmethod
    def solve(self, model: Model, columns: Columns) -> Columns:
        """About `A^-1 columns`, by a positive definite map."""

    @abc.abstractmethod
    def glance(self, model: Model, asked: Queries, explained: Array | None) -> Variance:
        """Bounds with no residual, from a worst case of rounding that needs float64."""

    def explained(self, model: Model, rows: Any) -> Any:
        """A glance's `k^T A^-1 k` for some points, if the host finds that sooner, or None."""

    @abc.abstractmethod
    def weights(self, model: Model, k: Rows) -> Weights:
        """About `A^-1` times each row, with its product, as cheaply as can be."""

    @abc.abstractmethod
    def attempts(self, model: Model, count: int, ranking: bool) -> tuple[str, ...]:
        """What to try before iterating, in order, for `count` variances or for their ranking.

        The kinds are "glance", "weights", and "accurate": `solve` with an accurate product.
        """

    @abc.abstractmethod
    def extended(self, model: Model, start: int, count: int) -> "Solver | None":
        """The solver for a model with `count` new rows from `start` on. None: make a new one."""


def energy(model: Model, r: Rows) -> Values:
    """About `r^T D^-1 r`, which is at least `r^T A^-1 r`."""
    return energy_terms(r, model.noise).sum(axis=1)


def iterate(
    model: Model,
    solver: Solver,
    b: Columns,
    goal: Callable[[Values], Values],
    limit: Any,
    wanted: Any = True,
) -> tuple[Columns, Int[Array, " w"], Bool[Array, " w"]]:
    """Preconditioned CG for `A^-1 b`, until `r^T D^-1 r` is at most `goal(b^T x)`.

    It returns x, the steps, and whether the limit cut them short. Nothing here is trusted: bounds
    come from a new residual.
    """
    treat = lambda r: (r, solver.solve(model, r))

    def unfinished(carry: Any) -> Array:
        r, _, _, rz, gauss, _, curvature = carry
        return wanted & (rz > 0) & (curvature > 0) & (energy(model, r.T) > goal(gauss))

    def step(carry: Any, going: Array) -> Any:
        r, p, x, rz, gauss, steps, curvature = carry
        r, turned, s = conjugate(SideBySide(), rz, r, p, model.multiply(p), going, treat)
        taken = going & (s.curvature > 0)
        x = x + jnp.where(taken[None], s.alpha[None] * p, 0)
        gauss = gauss + jnp.where(taken, s.alpha * rz, 0)
        rz, curvature = where_each(going, (s.rr, s.curvature), (rz, curvature))
        return r, turned, x, rz, gauss, steps + going.astype(np.int32), curvature

    z, zero = treat(b)[1], jnp.zeros_like(b[0])
    start = (b, z, jnp.zeros_like(b), dots(b, z), zero, zero.astype(np.int32), zero + 1)
    end = refine_while(lambda carry: unfinished(carry) & (carry[5] < limit), step, start)
    return end[2], end[5], unfinished(end)


def with_accurate_product(model: Model, x: Columns) -> Weights:
    """Weights, given as columns, with a product of nearly twice the working precision."""
    unit = model.unit
    y = model.matrix.accurate_product(unit, x, jnp.zeros_like(x))
    assert y is not None
    return Weights(x.T, 0.0, y.high.T / unit, y.low.T / unit, y.error.T / unit)


def linear_solve(model: Model, solver: Solver, b: Columns) -> Columns:
    """`A^-1 b` as a linear map with derivatives of every order, which keeps no steps."""
    fixed, solver = lax.stop_gradient((model, solver))

    def solve(_: Any, b: Columns) -> Columns:
        peak = jnp.abs(b).max(axis=0, keepdims=True) * fixed.unit
        scale, goal = jnp.where(peak > 0, peak, 1), lambda gauss: epsilon(b) ** 1.5 * gauss
        return iterate(fixed, solver, b / scale, goal, default_max_steps(len(b)))[0] * scale

    return lax.custom_linear_solve(model.multiply, b, solve, symmetric=True)
