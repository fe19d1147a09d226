"""What a posterior keeps, and the iteration that goes on from it."""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int

from .._certify.posterior import Variance
from .._certify.residual import Rows, Values, energy_terms
from .._core.host import AnyArray
from .._core.scaling import epsilon
from .._gql.loop import default_max_steps
from .._gql.solving import Iterate, conjugate_gradients
from .._matrices.sliced import Columns
from .._operator.operator import multiply
from .evidence import Queries, Weights
from .model import Model


class Solver(eqx.Module):
    """An approximate inverse of A, and two cheap ways to bounds on variances."""

    status: Int[Array, ""]  # a fault that was found in the covariance
    name: ClassVar[str]

    @abc.abstractmethod
    def solve(self, model: Model, columns: Columns) -> Columns:
        """About `A^-1 columns`, by a positive definite map."""

    @abc.abstractmethod
    def a_priori_bounds(self, model: Model, asked: Queries, explained: Array | None) -> Variance:
        """Variance bounds from the worst case of rounding. Too wide to use in float32."""

    def explained(self, model: Model, rows: AnyArray) -> Any:
        """`k^T A^-1 k` for a priori bounds, if the host finds that sooner, or None."""

    @abc.abstractmethod
    def weights(self, model: Model, k: Rows) -> Weights:
        """About `A^-1` times each row, with its product, as cheaply as can be."""

    @abc.abstractmethod
    def attempts(self, model: Model, count: int, ranking: bool) -> tuple[str, ...]:
        """What to try before iterating, in order, for `count` variances or for their ranking.

        The kinds are "a_priori", "weights", and "accurate": `solve` with an accurate product.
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
    limit: ArrayLike,
    wanted: ArrayLike = True,
) -> tuple[Columns, Int[Array, " w"], Bool[Array, " w"]]:
    """About `A^-1 b`, the steps that it took, and whether the limit cut them short.

    It stops once `r^T D^-1 r` is at most `goal(b^T x)`.
    """

    def unfinished(now: Iterate) -> Array:
        return wanted & now.can_step & (energy(model, now.r.T) > goal(now.gauss))

    may_go_on = lambda now: unfinished(now) & (now.steps < limit)
    end = conjugate_gradients(partial(multiply, model), partial(solver.solve, model), b, may_go_on)
    return end.x, end.steps, unfinished(end)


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
        scale = jnp.where(peak > 0, peak, 1)
        goal = lambda gauss: epsilon(b) ** 1.5 * gauss
        return iterate(fixed, solver, b / scale, goal, default_max_steps(len(b)))[0] * scale

    return lax.custom_linear_solve(partial(multiply, model), b, solve, symmetric=True)
