"""The observations: their points and noise, and what is known of the errors in their covariance."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._certify.residual import Entries
from .._core import limits
from .._core.batching import in_chunks
from .._core.host import as_arrays, is_traced
from .._core.reductions import maxima
from .._core.scaling import exponent, power
from .._core.status import Status, code
from .._inputs.points import Points
from .._matrices.audit import audit, is_credible
from .._matrices.perturbation import Perturbation
from .._matrices.sliced import Columns
from .._operator.floor import Floor
from .covariance import Covariance
from .observations import Observations


class Model(eqx.Module):
    """`A = K + diag(noise)`, padded.

    `examined` fills in the perturbation of K, and the fields from `moved` on.
    """

    matrix: Covariance
    noise: Float[Array, " n"]
    nudged: Array | None  # see `Points`
    moved: Float[Array, " n"]  # the cut of point i moves entry (i, j) by `moved[i] * root[j]`
    root: Float[Array, " n"]  # of K's diagonal
    partners: Array  # points with which a test point's values have their accuracy tested
    status: Int[Array, ""]

    @property
    def size(self) -> int:
        """The number of rows, with the padding."""
        return self.matrix.size

    @property
    def dtype(self) -> np.dtype:
        """The working precision."""
        return self.matrix.dtype

    @property
    def present(self) -> Bool[Array, " n"]:
        """Which rows are neither padding nor dropped."""
        return self.matrix.present(self.matrix.points)

    @property
    def floor(self) -> Floor:
        """The noise, if the kernel is semidefinite."""
        return Floor.given(self.noise).provided(self.matrix.perturbation.semidefinite)

    @property
    def entries(self) -> Entries:
        """The errors in K's entries: those of the kernel's arithmetic, and of the points' cut."""
        return Entries(0.0, self.root, self.matrix.perturbation.share / 2 * self.root + self.moved)

    @property
    def entry_share(self) -> Float[Array, ""]:
        """The greatest of them, as a share of `sqrt(K_ii K_jj)`."""
        cut = jnp.where(self.root > 0, self.moved / self.root, 0).max()
        return self.matrix.perturbation.share + 2 * cut

    @property
    def unit(self) -> Float[Array, ""]:
        """A power of two that brings K near one."""
        return power(-exponent(maxima(self.root)[0] ** 2), self.root)

    @property
    def trace(self) -> Float[Array, ""]:
        """The trace of K, in units of the noise."""
        return jnp.sum(self.root**2 / self.noise)

    def multiply(self, columns: Columns) -> Columns:
        """`A columns`."""
        return self.matrix.multiply(columns) + self.noise[:, None] * columns


def padded(array: Any, size: int, mode: str = "constant") -> Any:
    """An array with more rows: zeros, or with the mode "edge", copies of its last."""
    widths = [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1)
    return jnp.pad(array, widths, mode) if is_traced(array) else np.pad(array, widths, mode)  # type: ignore


def padded_points(rows: Any, size: int) -> Any:
    """Points followed by padding, which copies the last so that the kernel sees nothing new."""
    xp = jnp if is_traced(rows) else np
    real = np.arange(size)[:, None] < len(rows)
    coordinate = np.arange(rows.shape[1])[None] < rows.shape[1] - 1
    return xp.where(real | coordinate, padded(rows, size, "edge"), rows.dtype.type(0))


def with_nudged(points: Points, always: bool = False) -> Points:
    """In float32 points nearly always have a cut, and those with none share their programs."""
    if points.nudged is None and (always or points.rows.dtype == np.float32):
        return Points(points.rows, points.rows)
    return points


def observe(matrix: Covariance, given: Observations, size: int) -> Model:
    """The model of some observations, padded to `size` rows."""
    noise = padded(given.noise, size, "edge")
    rows, nudged = jax.tree.map(lambda rows: padded_points(rows, size), given.points)
    zero = np.zeros(size, matrix.dtype)
    matrix = dataclasses.replace(matrix, points=rows)
    model = Model(matrix, noise, nudged, zero, zero, None, code(Status.OK))  # type: ignore
    return examined(as_arrays(model), None)


def examined(model: Model, new: Any) -> Model:
    """The model with the facts about its rows `new` filled in. None means all of them."""
    matrix = model.matrix
    nudged = with_nudged(Points(matrix.points, model.nudged)).nudged
    found, partners = audit(matrix, nudged, model.noise)
    facts, perturbation = _facts(model, new, found)
    return dataclasses.replace(
        model, matrix=matrix.perturbed(perturbation), partners=partners, **facts
    )


@jax.jit
def _facts(
    model: Model, new: Array | None, found: Perturbation
) -> tuple[dict[str, Array], Perturbation]:
    model = lax.stop_gradient(model)
    matrix = model.matrix
    moved = model.moved
    diagonal = model.matrix.diagonal()
    root = jnp.sqrt(jnp.abs(diagonal))
    scale = jnp.where(root > 0, 1 / root, 0)

    def effect(rows: Any, columns: Any) -> Array:
        assert model.nudged is not None
        others = matrix.points[columns]
        points = (matrix.points[rows], model.nudged[rows])
        of_chunk = lambda pair: maxima(
            matrix.moved(pair[0], pair[1], others) * scale[None, columns]
        )[0]
        return in_chunks(of_chunk, points, max(limits.KERNEL_ENTRIES // len(others), 1))

    if model.nudged is not None and new is None:
        moved = effect(slice(None), slice(None))
    elif model.nudged is not None:
        moved = jnp.maximum(moved, effect(slice(None), new)).at[new].set(effect(new, slice(None)))
    unfit = (diagonal < 0) | (model.noise <= 0)
    faults = jnp.where(unfit, code(Status.NOT_POSITIVE_DEFINITE), model.status)
    faults = jnp.where(jnp.isfinite(diagonal + model.noise + moved), faults, code(Status.NONFINITE))
    status, cut = maxima(faults, 2 * moved * scale)
    share = found.share
    semidefinite = found.semidefinite
    old = matrix.perturbation
    if old.share is not None:  # what earlier samples showed still stands
        share = jnp.maximum(share, old.share)
        semidefinite = semidefinite & old.semidefinite
    credible = (found.credible & is_credible(share + cut)) | (status == code(Status.NONFINITE))
    lost = dataclasses.replace(old, share=share, credible=credible, semidefinite=semidefinite)
    return {"moved": moved, "root": root, "status": status}, lost


def enlarged(model: Model, size: int) -> Model:
    """The same model with more padding."""
    rows, nudged = jax.tree.map(
        lambda a: padded_points(a, size), (model.matrix.points, model.nudged)
    )
    return dataclasses.replace(
        model,
        matrix=dataclasses.replace(model.matrix, points=rows),
        noise=padded(model.noise, size, "edge"),
        nudged=nudged,
        moved=padded(model.moved, size),
        root=padded(model.root, size),
    )


def written(array: Any, start: int, rows: Any) -> Any:
    """A copy of an array with some of its rows replaced."""
    if is_traced(array, rows):
        return jnp.asarray(array).at[start : start + len(rows)].set(rows)
    array = np.array(array)
    array[start : start + len(rows)] = rows
    return array


def inserted(model: Model, start: int, points: Points, noise: Any) -> Model:
    """The model with observations in the place of the padding from row `start` on."""
    rows = model.matrix.points
    nudged = model.nudged
    if nudged is not None or points.nudged is not None:
        old = with_nudged(Points(rows, nudged), True)
        new = with_nudged(points, True)
        nudged = written(old.nudged, start, new.nudged)
    matrix = dataclasses.replace(model.matrix, points=written(rows, start, points.rows))
    noise = written(model.noise, start, noise)
    model = as_arrays(dataclasses.replace(model, matrix=matrix, noise=noise, nudged=nudged))
    return examined(model, np.arange(start, start + len(points.rows), dtype=np.int32))
