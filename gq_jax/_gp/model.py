"""The observations: their points and noise, and what is known of the errors in their covariance."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._certify.residual import Entries
from .._core import limits
from .._core.batching import in_chunks
from .._core.host import AnyArray, as_arrays, is_traced, numpy_unless_traced, under_jit
from .._core.padding import bucket, padded_rows, repeating_last
from .._core.programs import jit
from .._core.reductions import maxima
from .._core.scaling import exponent, power
from .._core.status import Status, code
from .._inputs.points import Points
from .._matrices.audit import audit, is_credible
from .._matrices.perturbation import Perturbation
from .._operator.floor import Floor
from .._operator.operator import Operator, Spectrum
from .covariance import Covariance
from .observations import Observations


class Model(Operator):
    """The operator `A = K + diag(noise)`, padded, with what bounds the errors in K's entries.

    Its ridge is the noise. `examined` fills in the spectrum, the perturbation of K, and the fields
    from `moved` on. The *cut* of a point is what it lost in the cast to the working precision.
    """

    matrix: Covariance  # pyright: ignore[reportIncompatibleVariableOverride]
    _: dataclasses.KW_ONLY
    nudged: Array | None  # the points with their cut magnified, which shows its effect
    moved: Float[Array, " n"]  # the cut of point i moves entry (i, j) by `moved[i] * root[j]`
    root: Float[Array, " n"]  # of K's diagonal
    partners: Array  # points with which a test point's values have their accuracy tested

    @property
    def noise(self) -> Float[Array, " n"]:
        """The variance of each observation's noise."""
        return self.ridge

    @property
    def present(self) -> Bool[Array, " n"]:
        """Which rows are neither padding nor dropped."""
        return self.matrix.present(self.matrix.points)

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
    def trace_over_noise(self) -> Float[Array, ""]:
        """The trace of K, in units of the noise."""
        return jnp.sum(self.root**2 / self.noise)

    @property
    def chunk_sizes(self) -> list[int]:
        """The numbers of test points whose covariances with these points fit in bounded memory."""
        fitting = [size for size in limits.GP_CHUNKS if size * self.size <= limits.GP_CHUNK_ENTRIES]
        wide = min(limits.GP_ACCELERATOR_CHUNK, limits.ACCELERATOR_ENTRIES // (4 * self.size))
        if not self.matrix.on_cpu and wide > max(fitting, default=limits.GP_CHUNKS[0]):
            return [*fitting, wide]
        return fitting or [max(min(limits.GP_CHUNKS[0], limits.WORK_ENTRIES // self.size), 1)]


def padded_points(rows: AnyArray, size: int) -> Any:
    """Points followed by padding, which copies the last so that the kernel sees nothing new.

    The last column marks the real points, and is zero in the padding.
    """
    real = np.arange(size)[:, None] < len(rows)
    coordinate = np.arange(rows.shape[1])[None] < rows.shape[1] - 1
    return numpy_unless_traced(rows).where(
        real | coordinate, repeating_last(rows, size), rows.dtype.type(0)
    )


def with_nudged(points: Points, always: bool = False) -> Points:
    """The points with their own rows for a missing `nudged`, so float32 calls share programs."""
    if points.nudged is None and (always or points.rows.dtype == np.float32):
        return Points(points.rows, points.rows)
    return points


def padded_model(matrix: Covariance, given: Observations) -> tuple[Model, Any]:
    """The model and any targets, padded unless they are traced, so that sizes share programs."""
    count = len(given.noise)
    size = count if is_traced(matrix, given.noise) or under_jit() else bucket(count)
    targets = None if given.targets is None else jax.device_put(padded_rows(given.targets, size))
    return observe(matrix, given, size), targets


def observe(matrix: Covariance, given: Observations, size: int) -> Model:
    """The model of some observations, padded to `size` rows."""
    noise = repeating_last(given.noise, size)
    rows, nudged = jax.tree.map(lambda rows: padded_points(rows, size), given.points)
    zero = np.zeros(size, matrix.dtype)
    matrix = dataclasses.replace(matrix, points=rows)
    model = Model(matrix, noise, None, nudged=nudged, moved=zero, root=zero, partners=None)  # type: ignore
    return examined(as_arrays(model), None)


def examined(model: Model, new: Any) -> Model:
    """The model with the facts about its rows `new` filled in. None means all of them."""
    matrix = model.matrix
    nudged = with_nudged(Points(matrix.points, model.nudged)).nudged
    found, partners = audit(matrix, nudged, model.noise)
    facts, perturbation = _errors_and_spectrum(model, new, found)
    return dataclasses.replace(
        model, matrix=matrix.perturbed(perturbation), partners=partners, **facts
    )


@jit
def _errors_and_spectrum(
    model: Model, new: Array | None, found: Perturbation
) -> tuple[dict[str, Any], Perturbation]:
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
    earlier = code(Status.OK) if new is None else model.spectrum.status
    faults = jnp.where(unfit, code(Status.NOT_POSITIVE_DEFINITE), earlier)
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
    floor = Floor.given(model.noise.min()).provided(semidefinite)
    norm = jnp.sum(diagonal + model.noise)  # a trace, which no eigenvalue of |A| exceeds
    no = jnp.array(False)
    backward_error = model.size * norm  # at worst, a product rounds at each of its terms
    spectrum = Spectrum(floor, norm, backward_error, upper_proved=no, singular=no, status=status)
    return {"moved": moved, "root": root, "spectrum": spectrum}, lost


def enlarged(model: Model, size: int) -> Model:
    """The same model with more padding."""
    rows, nudged = jax.tree.map(
        lambda a: padded_points(a, size), (model.matrix.points, model.nudged)
    )
    return dataclasses.replace(
        model,
        matrix=dataclasses.replace(model.matrix, points=rows),
        ridge=repeating_last(model.noise, size),
        nudged=nudged,
        moved=padded_rows(model.moved, size),
        root=padded_rows(model.root, size),
    )


def written(array: AnyArray, start: int, rows: AnyArray) -> Any:
    """A copy of an array with some of its rows replaced."""
    if is_traced(array, rows):
        return jnp.asarray(array).at[start : start + len(rows)].set(rows)
    array = np.array(array)
    array[start : start + len(rows)] = rows
    return array


def inserted(model: Model, start: int, points: Points, noise: AnyArray) -> Model:
    """The model with observations in the place of the padding from row `start` on."""
    rows = model.matrix.points
    nudged = model.nudged
    if nudged is not None or points.nudged is not None:
        old = with_nudged(Points(rows, nudged), True)
        new = with_nudged(points, True)
        nudged = written(old.nudged, start, new.nudged)
    matrix = dataclasses.replace(model.matrix, points=written(rows, start, points.rows))
    noise = written(model.noise, start, noise)
    model = as_arrays(dataclasses.replace(model, matrix=matrix, ridge=noise, nudged=nudged))
    return examined(model, np.arange(start, start + len(points.rows), dtype=np.int32))
