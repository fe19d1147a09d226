"""What a posterior keeps, and the iteration that goes on from it."""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int

from .._certify.posterior import Variance
from .._certify.residual import Rows, Values, energy_terms
from .._core import limits
from .._core.host import AnyArray
from .._core.scaling import epsilon
from .._gql.block import Block, Map, first_block, next_block
from .._gql.loop import default_max_steps, refine_while
from .._gql.solving import conjugate_gradients
from .._matrices.sliced import Columns
from .._operator.operator import multiply
from .evidence import Queries, Weights
from .model import Model

Kind = str | int  # of an attempt: see `Solver.attempts`
Goal = Callable[[Values], Values]  # from `b^T x` to the most that `r^T D^-1 r` may be


class Attempt(NamedTuple):
    """Some weights, and the iteration that found them, if there was one."""

    weights: Weights
    steps: Any = 0
    cut_short: Bool[Array, " w"] | None = None


class Solver(eqx.Module):
    """An approximate inverse of A, and some cheap ways to bounds on variances."""

    status: Int[Array, ""]  # a fault that was found in the covariance
    name: ClassVar[str]

    @abc.abstractmethod
    def solve(self, model: Model, columns: Columns) -> Columns:
        """About `A^-1 columns`, by a positive definite map."""

    def a_priori_bounds(self, model: Model, asked: Queries, explained: Array | None) -> Variance:
        """Variance bounds from the worst case of rounding, if its `attempts` name them."""
        raise NotImplementedError

    def explained(self, model: Model, rows: AnyArray) -> Any:
        """`k^T A^-1 k` for a priori bounds, if the host finds that sooner, or None."""

    @abc.abstractmethod
    def weights(self, model: Model, k: Rows) -> Weights:
        """About `A^-1` times each row, with its product, as cheaply as can be."""

    @abc.abstractmethod
    def attempts(self, model: Model, count: int, ranking: bool) -> tuple[Kind, ...]:
        """What to try before iterating, in order, for `count` variances or for their ranking.

        The kinds are "a_priori"; "weights"; "accurate", which is `solve` with an accurate product;
        "block", which iterates on many points in one Krylov space; and a number of neighbours.
        """

    def attempt(
        self, kind: Kind, model: Model, b: Rows, goal: Goal, limit: ArrayLike, wanted: AnyArray
    ) -> Attempt:
        """About `A^-1` times each row, by one of those kinds, or by "iterate"."""
        if kind == "weights":
            return Attempt(self.weights(model, b))
        if kind == "accurate":
            return Attempt(with_accurate_product(model, self.solve(model, b.T)))
        x, *run = iterate(model, self, b.T, goal, limit, wanted, as_a_block=kind == "block")
        return Attempt(with_accurate_product(model, x), *run)

    @abc.abstractmethod
    def extended(self, model: Model, start: int, count: int) -> "Solver | None":
        """The solver for a model with `count` new rows from `start` on. None: make a new one."""


def energy(model: Model, r: Rows) -> Values:
    """About `r^T D^-1 r`, which is at least `r^T A^-1 r`."""
    return energy_terms(r, model.noise).sum(axis=1)


def suits_block(model: Model, count: int) -> bool:
    """Whether so many test points should share Krylov spaces, a chunk in each."""
    width = min(count, model.chunk_sizes[-1])
    return limits.LEAST_BLOCK <= width <= model.size // limits.ROWS_PER_KEPT


def iterate(
    model: Model,
    solver: Solver,
    b: Columns,
    goal: Goal,
    limit: ArrayLike,
    wanted: ArrayLike = True,
    *,
    as_a_block: bool = False,
) -> tuple[Columns, Int[Array, " w"], Bool[Array, " w"]]:
    """About `A^-1 b`, the steps that it took, and whether the limit cut them short.

    It stops once `r^T D^-1 r` is at most `goal(b^T x)`. A block takes fewer steps, but its
    residuals stray further from the true ones.
    """
    product = partial(multiply, model)
    precondition = partial(solver.solve, model)
    too_far = lambda r, gauss: wanted & (energy(model, r.T) > goal(gauss))
    if as_a_block:
        return _as_a_block(product, precondition, b, too_far, limit)

    unfinished = lambda now: now.can_step & too_far(now.r, now.gauss)
    may_go_on = lambda now: unfinished(now) & (now.steps < limit)
    end = conjugate_gradients(product, precondition, b, may_go_on)
    return end.x, end.steps, unfinished(end)


def _as_a_block(
    product: Map,
    precondition: Map,
    b: Columns,
    too_far: Callable[[Columns, Values], Array],
    limit: ArrayLike,
) -> tuple[Columns, Int[Array, " w"], Bool[Array, " w"]]:
    """`iterate` in one Krylov space. A column stops for good once it is close enough."""

    def step(carry: tuple[Block, Array], moving: Array) -> tuple[Block, Array]:
        block = next_block(product, precondition, carry[0], moving)
        still = block.sound & too_far(block.residuals, block.gauss.diagonal())
        return block, jnp.where(moving, still, carry[1])

    may_go_on = lambda carry: carry[1] & (carry[0].steps < limit)
    start = (first_block(b), too_far(b, jnp.zeros_like(b[0])))
    end, unfinished = refine_while(may_go_on, step, start)
    return end.x, end.steps, unfinished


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
