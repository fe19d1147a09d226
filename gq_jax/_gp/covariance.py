"""The prior covariance between points, some of which are only padding.

A row's last entry is one for a real point, zero for padding, and `DROPPED` for a point of infinite
noise. Only real points have any covariance, so the others change no answer and no derivative.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float

from .. import _inputs as inputs
from .._core import limits
from .._core.devices import is_on_accelerator
from .._core.host import is_traced, numpy_unless_traced
from .._core.status import warn
from .._inputs.points import Points, leaves_of
from .._matrices.convert import as_matrix
from .._matrices.kernel import KernelMatrix
from .._matrices.kernel_input import read_kernel
from .._matrices.sliced import Columns, Product

DROPPED = -1


class Covariance(KernelMatrix):
    """The covariance matrix of a kernel function."""

    def _values(self, point: Array, others: Array) -> Float[Array, " k"]:
        return super().between(point, others)

    def _own_values(self, points: Array) -> Float[Array, " k"]:
        return super().priors(points)

    def between(self, point: Array, others: Array) -> Float[Array, " k"]:
        return jnp.where(jnp.minimum(point[-1], others[:, -1]) <= 0, 0, self._values(point, others))

    def priors(self, points: Array) -> Float[Array, " k"]:
        """The variance at each point."""
        return jnp.where(points[:, -1] <= 0, 0, self._own_values(points))

    def present(self, points: Any) -> Any:
        return points[:, -1] > 0

    def read(self, points: Any, name: str) -> tuple[Points, tuple[int, ...]]:
        """Check points that must be like the training points. Return them, and their batch."""
        layout = self.kernel.layout
        leaves, batch = layout.read(points, name)
        _require_room(math.prod(batch), self.points.shape[1], name)
        return _marked(layout.pack(leaves, math.prod(batch))), batch


class Submatrix(Covariance):
    """A covariance that is read from a stored matrix. The points are its indices."""

    def _values(self, point: Array, others: Array) -> Float[Array, " k"]:
        values = self.kernel.entries(point[0], others[:, 0])
        return jnp.where(jnp.minimum(point[0], others[:, 0]) < 0, jnp.nan, values)

    def _own_values(self, points: Array) -> Float[Array, " k"]:
        return jnp.where(points[:, 0] < 0, jnp.nan, self.kernel.diagonal()[points[:, 0]])

    @property
    def cost(self) -> float:
        return min(self.kernel.cost, self.size**2)

    def _spread(self, columns: Columns) -> Columns:
        whole = jnp.zeros((self.kernel.size, columns.shape[1]), self.dtype)
        return whole.at[self.points[:, 0]].add(jnp.where(self.points[:, 1:] <= 0, 0, columns))

    def _gathered(self, whole: Columns) -> Columns:
        return jnp.where(self.points[:, 1:] <= 0, 0, whole[self.points[:, 0]])

    def multiply(self, columns: Columns) -> Columns:
        if self.kernel.cost > 4 * self.size**2:
            return super().multiply(columns)
        return self._gathered(self.kernel.multiply(self._spread(columns)))

    def accurate_product(self, unit: Array, x: Columns, x_low: Columns) -> Product | None:
        if self.size <= limits.GP_KEPT_ROWS or not self.kernel.sparse:
            return super().accurate_product(unit, x, x_low)
        y = self.kernel.accurate_product(unit, self._spread(x), self._spread(x_low))
        error = self._gathered(jnp.broadcast_to(y.error, y.high.shape))
        return Product(self._gathered(y.high), self._gathered(y.low), error, y.norm)

    def read(self, points: Any, name: str) -> tuple[Points, tuple[int, ...]]:
        return _indices(points, self.kernel.size, name)


def _indices(points: Any, size: int, name: str) -> tuple[Points, tuple[int, ...]]:
    with jax.ensure_compile_time_eval():
        items = inputs.as_indices(points, size, f"With a kernel matrix, {name}")
    rows = (items if is_traced(items) else np.asarray(items)).reshape(-1, 1)
    return _marked(Points(rows, None)), items.shape


def _require_room(count: int, width: int, name: str) -> None:
    each = 8 * (2 * width + 8)  # a point and its nudged copy, its tolerances and its answer
    if count * each > limits.RESULT_BYTES:
        raise ValueError(
            f"The {count:,} points of {name} would take {count * each / 2**30:.0f} GiB of memory. "
            f"Make one gq.gp.posterior, and give it at most {limits.RESULT_BYTES // each:,} at a "
            "time."
        )


def _marked(points: Points) -> Points:
    xp = numpy_unless_traced(points)
    mark = lambda rows: xp.concatenate([rows, xp.ones((len(rows), 1), rows.dtype)], axis=1)
    return jax.tree.map(mark, points)


def _finite_matrix(stored: Any) -> Any:
    """A NaN anywhere would hide an asymmetry."""
    whole: Any = as_matrix(stored)[0]
    xp = jnp if is_on_accelerator(whole.values) else np
    if not (is_traced(whole) or xp.isfinite(xp.asarray(whole.values)).all()):
        raise ValueError(
            "The kernel matrix has NONFINITE entries. Replace them, or drop their points."
        )
    return whole


def _needed_part(stored: Any, train: np.ndarray, test: np.ndarray) -> Any:
    """The training block, the test rows of its columns with their mirror, and the test diagonal."""
    entries = scipy.sparse.coo_array(stored)
    i = entries.row
    j = entries.col
    across = np.isin(i, np.setdiff1d(test, train)) & np.isin(j, train)
    kept = across | (np.isin(i, train) & np.isin(j, train)) | (np.isin(i, test) & (i == j))
    places = np.append(i[kept], j[across]), np.append(j[kept], i[across])
    values = np.append(entries.data[kept], entries.data[across])
    part = scipy.sparse.csr_array((values, places), shape=stored.shape)
    return part if scipy.sparse.issparse(stored) else part.toarray()


def read_prior(
    kernel: Any, train: Any, test: Any = (), *, kept: bool = False
) -> tuple[Covariance, Points]:
    """The covariance of the training points, and those points. Wider test points widen both.

    Unless it is `kept` for other points, a matrix need be fit only where these points read it.
    """
    if callable(kernel):
        function, points, dtype = read_kernel(kernel, train, "train", leaves_of(test, "test")[0])
        points = _marked(points)
        narrowed = dtype == np.float32 and inputs.is_double(train)
        return Covariance(function, points.rows, dtype).perturbed(narrowed=narrowed), points
    stored = inputs.as_stored(kernel, "kernel")
    stored = stored.todense() if inputs.is_jax_sparse(stored) and is_traced(stored) else stored
    points, shape = _indices(train, stored.shape[0], "train")
    if len(shape) != 1:
        raise ValueError(f"train must be a list of indices, but has shape {shape}.")
    with jax.ensure_compile_time_eval():
        try:
            whole = _finite_matrix(stored)
        except ValueError:
            if kept or is_traced(stored, train, test) or inputs.half_dtype(stored.dtype):
                raise
            asked = _indices(test, stored.shape[0], "test")[0].rows[:, 0]
            stored = inputs.as_csr(stored) if inputs.is_sparse(stored) else np.asarray(stored)
            whole = as_matrix(_needed_part(stored, points.rows[:, 0], asked))[0]
    if whole.half is not None:
        warn(
            f"A {whole.half} kernel matrix is semidefinite only to its own precision, so the "
            "bounds are not certified. Form it in float32, or pass the kernel and its points."
        )
    matrix = Submatrix(whole, points.rows, whole.dtype)
    return matrix.perturbed(half=whole.half, narrowed=whole.perturbation.narrowed), points
