"""Weights on a test point's nearest neighbours, for a rough kernel that is too large to factor.

Near observations screen far ones, so such weights leave a small residual. That is Vecchia's
approximation (1988), and the usual certificate turns it into a bound. The residual of m neighbours
takes `n m` kernel values, where a step of conjugate gradients takes `n^2`.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._certify.residual import Rows
from .._core import limits
from .._core.host import AnyArray
from .._core.programs import jit
from .._core.ranking import leaders
from .._core.reductions import matmul
from .._core.scaling import epsilon
from .._factor.dense import shifted_cholesky
from .._factor.low_rank import LowRankFactor
from .._matrices.sliced import Columns, two_sum
from .._precond.deflation import Tall
from .evidence import Weights, weighted_sizes
from .factor import greatest_shift
from .model import Model
from .solver import Attempt, Goal, Kind, Solver, suits_block

_REACH = 16  # the neighbours are chosen among this many times their number
_GROUP = 16  # neighbours whose terms are summed plainly; the groups' sums lose nothing


class Local(Solver):
    """It keeps only a preconditioner, for the questions that neighbours leave open."""

    basis: Tall  # with `heights`, a `LowRankFactor` of the pivots plus the noise
    heights: Float[Array, " rank"]
    name = "preconditioner"

    def solve(self, model: Model, columns: Columns) -> Columns:
        return LowRankFactor(lax.rsqrt(model.noise), self.basis, self.heights).solve(columns)

    def weights(self, model: Model, k: Rows) -> Weights:
        return on_neighbours(model, k, limits.GP_NEIGHBOURS[1], np.ones(len(k), bool))

    def attempts(self, model: Model, count: int, ranking: bool) -> tuple[Kind, ...]:
        return limits.GP_NEIGHBOURS + ("block",) * (not ranking and suits_block(model, count))

    def attempt(
        self, kind: Kind, model: Model, b: Rows, goal: Goal, limit: ArrayLike, wanted: AnyArray
    ) -> Attempt:
        if isinstance(kind, int):
            return Attempt(on_neighbours(model, b, kind, wanted))
        return super().attempt(kind, model, b, goal, limit, wanted)

    def extended(self, model: Model, start: int, count: int) -> Solver | None:
        """The preconditioner takes only the noise of new points, unless they are most of all."""
        if count > start:
            return None
        if more := model.size - len(self.basis):
            return dataclasses.replace(self, basis=jnp.pad(self.basis, ((0, more), (0, 0))))
        return self


@jit
def local(model: Model, rows: Array, status: Array) -> Local:
    """The solver that the rows of a pivoted factor give."""
    factor = LowRankFactor.of_rows(*lax.stop_gradient((rows, model.noise)))
    return Local(status, jnp.where(model.present[:, None], factor.basis, 0), factor.heights)


def on_neighbours(model: Model, k: Rows, count: int, wanted: AnyArray) -> Weights:
    """The best weights on `count` observations, for each row of covariances that is wanted."""
    count = min(count, model.size)
    places = _places(count, model.size)
    deviations = jnp.sqrt(model.root**2 + model.noise)

    def of_row(row: Array) -> tuple[Array, Array, Array]:
        near = leaders(jnp.abs(row) / deviations, int(places[-1]) + 1)[places]
        among = model.matrix.rows(model.matrix.points[near], model.matrix.points[near])
        scale = deviations[near] ** 2
        factor, _ = shifted_cholesky(among, model.noise[near], scale, most=greatest_shift(model))
        x = factor.solve(row[near, None])[:, 0]
        x = jnp.where(jnp.isfinite(x).all(), x, 0)
        return jnp.zeros_like(row).at[near].set(x), *_product(model, near, x)

    nothing = lambda row: (jnp.zeros_like(row),) * 3
    x, y, y_low = lax.map(lambda item: lax.cond(item[1], of_row, nothing, item[0]), (k, wanted))
    eps = epsilon(model)
    share = eps * (_GROUP / 2 + 1 + eps * (count / _GROUP + 1) ** 2)  # the second is for `y_low`
    error = share * weighted_sizes(model.root, x.T)[:, None] * model.root[None]
    return Weights(x, 0.0, y, y_low, error)


def _places(count: int, n: int) -> np.ndarray:
    """Which observations to take, in their order by correlation with the test point.

    Half are the very nearest. The rest thin out over a wider ring, and so cancel the residual's
    faint tail, which would otherwise make the bounds twenty or more times wider.
    """
    skipped = np.zeros(count, np.int32)
    spare = min(_REACH * count, n) - count
    skipped[count // 2 :] = spare * np.linspace(0, 1, count - count // 2) ** 4
    return np.arange(count, dtype=np.int32) + skipped


def _product(model: Model, near: Int[Array, " m"], x: Float[Array, " m"]) -> tuple[Array, Array]:
    """`K[:, near] x` as a pair."""

    def add(total: tuple[Array, Array], group: tuple[Array, Array]) -> Any:
        items, weights = group
        part = matmul(weights, model.matrix.rows(model.matrix.points[items]))
        high, rounding = two_sum(total[0], lax.optimization_barrier(part))
        return (high, total[1] + rounding), None

    in_groups = lambda a: jnp.pad(a, (0, -len(a) % _GROUP)).reshape(-1, _GROUP)
    zero = jnp.zeros_like(model.noise)
    return lax.scan(add, (zero, zero), (in_groups(near), in_groups(x)))[0]
