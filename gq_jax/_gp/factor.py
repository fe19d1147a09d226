"""A complete Cholesky factor, for a problem that is small or whose kernel is rough."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._certify.posterior import Variance, variance_by_factor
from .._certify.residual import Rows
from .._core import limits
from .._core.control import again_if
from .._core.host import AnyArray, in_numpy, is_traced, numpy_unless_traced, under_jit
from .._core.padding import aligned
from .._core.programs import jit
from .._core.scaling import epsilon
from .._core.status import Status, code, first_fault
from .._factor.dense import DenseFactor, cholesky, is_finite, shifted_cholesky
from .._matrices.backward_error import product_error
from .._matrices.sliced import Columns
from .evidence import Queries, Weights, weighted_sizes
from .model import Model
from .solver import Solver


class Complete(Solver):
    """The factor of A, with `shift` times its diagonal added if rounding needed that."""

    factor: DenseFactor
    shift: Float[Array, ""]
    name = "factor"

    def solve(self, model: Model, columns: Columns) -> Columns:
        return self.factor.solve(columns)

    def a_priori_bounds(self, model: Model, asked: Queries, explained: Array | None) -> Variance:
        if explained is None:
            explained = jnp.sum(self.factor.half_solve(asked.k.T).T ** 2, axis=1)
        share = model.entry_share + asked.share
        trace = model.trace_over_noise + model.size
        return variance_by_factor(explained, asked.prior, share, self.shift, trace, model.size)

    def weights(self, model: Model, k: Rows) -> Weights:
        x = self.solve(model, k.T)
        error = plain_rounding(model) * weighted_sizes(model.root, x)[:, None] * model.root[None]
        return Weights(x.T, 0.0, model.matrix.multiply(x).T, 0.0, error)

    def attempts(self, model: Model, count: int, ranking: bool) -> tuple[str, ...]:
        many = model.size**2 * count > limits.GP_PLAIN_TERMS
        return ("a_priori",) * (model.dtype == np.float64) + ("weights",) * many + ("accurate",)

    def explained(self, model: Model, rows: AnyArray) -> np.ndarray | None:
        # XLA can copy the whole factor for each solve, which SciPy reads where it lies.
        if model.size**2 < limits.THREADED_ENTRIES or not _on_host(model, self, rows):
            return None
        k: Any = np.asarray(_rows(model.matrix, rows, None))
        half = in_numpy(self.factor).half_solve(k.T)
        return np.einsum("ij,ij->j", half, half)

    def extended(self, model: Model, start: int, count: int) -> Solver | None:
        if model.size > limits.GP_KEPT_ROWS:
            return None
        # A wide border takes several times the memory of a new factor, and no less time.
        is_wide = count > max(start // 4, limits.GP_FIRST_RANK)
        if is_wide and not is_traced(self, model):
            return None
        grown = _bordered(self, model, np.arange(start, start + count, dtype=np.int32))
        # New points can need a greater shift, which the earlier ones must then have as well.
        xp = numpy_unless_traced(grown.status, self.status)
        failed = xp.asarray(grown.status) == code(Status.NOT_POSITIVE_DEFINITE)
        failed &= xp.asarray(self.status) == code(Status.OK)
        return again_if(failed, lambda grown: _with_shift(model, grown.shift), grown)


def plain_rounding(model: Model) -> Float[Array, ""]:
    """The error of a plain product with K, as a share of the sum of its terms' sizes."""
    return epsilon(model) * product_error(model.matrix, None, jnp.zeros((), model.dtype))


def greatest_shift(model: Model) -> float:
    """The share of the diagonal that rounding can call for. A need for more is a fault."""
    return min(64 * model.size * epsilon(model), 0.1)


def factor(model: Model) -> Complete:
    """Factor the whole covariance."""
    return (_in_place(model) if _on_host(model) else None) or _with_shift(model)


def _on_host(model: Model, *others: Any) -> bool:
    concrete = not (is_traced(model, others) or under_jit())
    return concrete and model.matrix.on_cpu


_rows = jit(lambda matrix, points, train: matrix.rows(points, train))


def _in_place(model: Model) -> Complete | None:
    """The factor in the one array that is made, where XLA would make four. None if it fails."""
    n = model.size
    points = np.asarray(model.matrix.points)
    most = math.isqrt(limits.KERNEL_ENTRIES // (4 * max(points.shape[1] // 8, 1)))
    side = -(-n // -(-n // max(most, 1)))
    tiles = [slice(start, start + side) for start in np.minimum(range(0, n, side), n - side)]
    matrix = aligned((n, n), model.dtype, np.zeros)
    for rows, columns in itertools.combinations_with_replacement(tiles, 2):
        tile = np.asarray(_rows(model.matrix, points[rows], points[columns]))
        if not np.isfinite(tile).all():
            return None
        matrix[rows, columns] = tile
    matrix[np.diag_indices(n)] += np.asarray(model.noise)
    made = cholesky(matrix, in_place=True)
    if not made.succeeded:
        return None
    fields: Any = (code(Status.OK), made, np.zeros((), model.dtype))
    return jax.device_put(Complete(*fields), may_alias=True)


@jit
def _with_shift(model: Model, failed: Array | None = None) -> Complete:
    """The factor on the device, with more than a shift that has `failed`."""
    model = lax.stop_gradient(model)
    dense = model.matrix.to_dense()
    first = 0 if failed is None else jnp.maximum(4 * failed, epsilon(model))
    scale = model.root**2 + model.noise
    made, shift = shifted_cholesky(
        dense, model.noise, scale, first=first, most=greatest_shift(model)
    )
    return Complete(_status(made, is_finite(dense, model.noise)), made, shift)


@jit
def _bordered(old: Complete, model: Model, new: Int[Array, " b"]) -> Complete:
    """The factor with the new points, which only padding follows."""
    old, model = lax.stop_gradient((old, model))
    upper = old.factor.upper
    if more := model.size - len(upper):
        index = jnp.arange(model.size, dtype=np.int32)
        fresh = (index[:, None] == index[None]) & (index[None] >= len(upper))
        upper = jnp.where(fresh, jnp.sqrt(model.noise)[None], jnp.pad(upper, (0, more)))
    k = model.matrix.rows(model.matrix.points[new]).T
    noise = model.noise[new]
    made = DenseFactor(upper).extended(new, k, noise, model.root[new] ** 2 + noise, old.shift)
    status = _status(made, is_finite(k, noise))
    return Complete(jnp.maximum(old.status, status), made, old.shift)


def _status(made: DenseFactor, finite: Array) -> Array:
    status = first_fault(code(Status.OK), ~finite, Status.NONFINITE)
    return first_fault(status, ~made.succeeded, Status.NOT_POSITIVE_DEFINITE)
