"""Tests of what the bounds trust about a kernel: that it is accurate, and semidefinite.

They run on a sample of the points, so they cost little and can miss a fault that lies elsewhere.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core import limits
from .._core.batching import in_chunks
from .._core.scaling import epsilon
from .._inputs.points import NUDGE
from .kernel import ENTRY_ROUNDING, KernelMatrix, PointKernel
from .perturbation import Perturbation
from .sensitivity import curvature, rounding_error

_SAMPLE = 64
_ROWS = 16  # of the sample, whose values have their accuracy examined
_SPREAD = 192  # more points, evenly spaced in the list, that stand for the rest of those rows
_UNSEEN = 1.5  # for worse pairs than those in the sample, and for the rounding of constants
_ALIASING = (
    8  # where a nudge spans half a period, so many curvatures exceed the slope that it hides
)
_CREDIBLE = 1e-3  # the share of an entry by which errors may move it while they act nearly linearly


def is_credible(share: Any) -> Any:
    """Whether errors of this share of the entries' scale are ones that bounds can cover."""
    return share <= _CREDIBLE


def sample_of(matrix: KernelMatrix) -> Int[Array, " sample"]:
    """The point farthest from zero, and others at all scales of distance from it, nearest first."""
    points, present = matrix.points.astype(matrix.dtype), matrix.present
    anchor = points[jnp.where(present, jnp.abs(points).sum(axis=1), -1).argmax()]
    order = jnp.argsort(jnp.where(present, jnp.abs(points - anchor[None]).sum(axis=1), jnp.inf))
    count = jnp.maximum(present.sum(dtype=np.int32), 1)
    ranks = count.astype(np.float32) ** np.linspace(0, 1, _SAMPLE, dtype=np.float32) - 0.5
    ranks = jnp.maximum(ranks.astype(np.int32), np.arange(_SAMPLE, dtype=np.int32))
    return order[jnp.minimum(ranks, count - 1)].astype(np.int32)


def few_of(sample: Int[Array, " sample"]) -> Int[Array, " rows"]:
    """The part of a sample whose values have their accuracy examined."""
    return sample[np.linspace(0, _SAMPLE - 1, _ROWS).astype(np.int32)]


def excess_shares(
    matrix: KernelMatrix, points: Array, nudged: Array | None, others: Array
) -> Float[Array, "some k"]:
    """The errors beyond `ENTRY_ROUNDING` between some points and others, over `sqrt(K_ii K_jj)`.

    They come from the kernel's arithmetic, and from a cut whose effect a nudge can miss.
    """
    if not isinstance(matrix.kernel, PointKernel):  # its entries are stored
        return jnp.zeros((len(points), len(others)), matrix.dtype)
    scale = _scale(matrix.priors(points))[:, None] * _scale(matrix.priors(others))[None]

    def shares(measure: Any, *rows: Array) -> Array:
        row = jax.vmap(partial(measure, matrix.kernel), (*[None] * len(rows), 0))
        return jax.vmap(row, (*[0] * len(rows), None))(*rows, others).astype(matrix.dtype) * scale

    usual = ENTRY_ROUNDING * epsilon(matrix)
    excess = _UNSEEN * jnp.maximum(shares(rounding_error, points) - usual, 0)
    if nudged is not None:
        excess += _ALIASING * shares(curvature, points, (nudged - points) / NUDGE)
    return jnp.where(jnp.isfinite(excess), excess, 0)


def is_semidefinite(
    matrix: KernelMatrix, sample: Int[Array, " sample"], share: Array, noise: Array | None
) -> Bool[Array, ""]:
    """Whether the matrix of a sample is semidefinite, but for errors of this share.

    With a `noise`, a shortfall that is too small to disturb that is allowed as well.
    """
    points = matrix.points[sample]
    values = matrix.rows(points, points)
    scale = _scale(values.diagonal())
    correlations = values * scale[:, None] * scale[None]
    tolerance = _SAMPLE * (share + 2 * epsilon(matrix) + matrix.coarseness) + 0 * scale
    if noise is not None:
        tolerance += _CREDIBLE * min(_SAMPLE / matrix.size, 1) * noise[sample] * scale**2
    root = jnp.linalg.cholesky(correlations + jnp.diag(tolerance))
    return jnp.isfinite(root[-1, -1]) | ~jnp.isfinite(correlations).all()  # NaN has its own status


@jax.jit
def audit(matrix: KernelMatrix, nudged: Array | None, noise: Array | None = None) -> Perturbation:
    """The perturbation of a kernel matrix, whose points were cut if they come `nudged`."""
    matrix, nudged, noise = lax.stop_gradient((matrix, nudged, noise))
    points, sample = matrix.points, sample_of(matrix)
    stride = -(-matrix.size // _SPREAD)
    rows = few_of(sample)
    columns = jnp.concatenate([sample, jnp.arange(0, matrix.size, stride, dtype=np.int32)])
    excess = excess_shares(
        matrix, points[rows], None if nudged is None else nudged[rows], points[columns]
    )
    root = jnp.sqrt(jnp.abs(matrix.diagonal()))
    root = jnp.where(jnp.isfinite(root), root, 0)
    # A point of the sample stands for itself, unless the others are all the points anyway.
    counts = np.where(np.arange(len(columns)) < _SAMPLE, stride > 1, stride).astype(matrix.dtype)
    share = excess.max()
    norm = ((excess * (counts * root[columns])[None]).sum(axis=1) * root[rows]).max()
    usual = ENTRY_ROUNDING * epsilon(matrix)
    semidefinite = is_semidefinite(matrix, sample, usual + share, noise)
    if nudged is not None:
        cut_share, cut_norm = _effect_of_cut(matrix, nudged)
        share, norm = share + cut_share, norm + cut_norm
    return Perturbation(norm, usual + share, is_credible(share), semidefinite)


def _effect_of_cut(matrix: KernelMatrix, nudged: Array) -> tuple[Array, Array]:
    """The share and the norm by which the cut of its points moved a matrix.

    Every row of a small matrix is measured. Of a large one some are, with those cut the most.
    """
    points, scale = matrix.points, _scale(matrix.diagonal())
    chosen = jnp.arange(matrix.size)
    if matrix.size > limits.DENSE_ROWS:
        own = jax.vmap(lambda a, b: matrix.moved(a[None], b[None], a[None])[0, 0])(points, nudged)
        worst = [own * scale**2, jnp.abs(nudged - points).max(axis=1)]
        chosen = jnp.concatenate(
            [chosen[:: max(matrix.size // 64, 1)], *(a.argmax()[None] for a in worst)]
        )

    def of_rows(i: Array) -> tuple[Array, Array]:
        moved = 2 * matrix.moved(points[i], nudged[i], points)  # both points of a pair were cut
        return (moved * scale[None]).max(axis=1) * scale[i], moved.sum(axis=1)

    shares, sums = in_chunks(of_rows, chosen, max(limits.KERNEL_ENTRIES // matrix.size, 1))
    greatest = lambda values: jnp.where(jnp.isfinite(values), values, 0).max()
    return greatest(shares), greatest(sums)


def _scale(variances: Array) -> Array:
    return jnp.where(variances > 0, lax.rsqrt(variances), 0)
