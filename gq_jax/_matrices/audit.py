"""Tests of what the bounds trust about a kernel: that it is accurate, and semidefinite.

They run on a sample of the points, so they cost little and can miss a fault that lies elsewhere.
Concrete points are sampled on the host, in fixed numbers, so that every size shares two programs.
"""

import dataclasses
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from .._core import limits
from .._core.batching import in_chunks
from .._core.chunks import update_wanted
from .._core.host import AnyArray, as_arrays, detached, is_traced, namespace, under_jit
from .._core.programs import jit
from .._core.scaling import epsilon
from .._factor.dense import cholesky
from .._inputs.points import NUDGE, Points
from .kernel import ENTRY_ROUNDING, KernelMatrix, PointKernel
from .perturbation import Perturbation
from .sensitivity import curvature, rounding_error

_SAMPLE = 256
_PARTNERS = 16  # of the sample, with which other points have their accuracy tested
_UNSEEN = 1.5  # for worse pairs than those in the sample, and for the rounding of constants
_ALIASING = 8  # where a nudge spans half a period, so many curvatures exceed the slope it hides
_CREDIBLE = 1e-3  # the share of an entry by which errors may move it while they act nearly linearly


class Audit(NamedTuple):
    """What a sample showed, and the points of it with which new ones can be tested."""

    perturbation: Perturbation
    partners: Array


def is_credible(share: AnyArray) -> Any:
    """Whether errors of this share of the entries' scale are ones that bounds can cover."""
    return share <= _CREDIBLE


def audit(matrix: KernelMatrix, nudged: AnyArray | None, noise: AnyArray | None = None) -> Audit:
    """The errors of a kernel's own arithmetic, and whether it is semidefinite.

    With a `noise`, a shortfall from that is allowed if it is too small to disturb the noise.
    """
    matrix, nudged, noise = detached((matrix, nudged, noise))
    xp = _library(matrix, nudged, noise)
    points, nudged, noise = jax.tree.map(xp.asarray, (matrix.points, nudged, noise))
    count = _SAMPLE if xp is np else min(_SAMPLE, matrix.size)
    sample = _sample(points.astype(matrix.dtype), matrix.present(points), count)
    partners = points[_evenly(sample, _PARTNERS)]

    # A quarter of the points stand for themselves, and the rest for equal parts of the whole list.
    own = _evenly(sample, count // 4)
    spread = np.linspace(0, matrix.size - 1, count - len(own)).astype(np.int32)
    weights = np.append(
        np.full(len(own), matrix.size > count), np.full(len(spread), matrix.size / len(spread))
    )
    tested = xp.concatenate([own, spread])
    some = jax.tree.map(lambda rows: rows[tested], Points(points, nudged))
    shares, errors = map(xp.asarray, _excess(_among(matrix, partners), some))
    norm = (weights.astype(matrix.dtype)[:, None] * errors).sum(axis=0).max()

    share = ENTRY_ROUNDING * epsilon(matrix) + shares.max()
    slack = 0 if noise is None else _CREDIBLE * min(count / matrix.size, 1) * noise[sample]
    semidefinite = _is_semidefinite(_among(matrix, points[sample]), share, slack, xp)
    found = dataclasses.replace(
        matrix.perturbation,
        norm=norm,
        share=share,
        credible=is_credible(share) & (matrix.half is None),
        semidefinite=semidefinite,
    )
    return as_arrays(Audit(found, partners))


def excess_shares(matrix: KernelMatrix, partners: Array, points: Points) -> Any:
    """For each of some new points, its greatest error beyond `ENTRY_ROUNDING` as such a share."""
    small, points = detached((_among(matrix, partners), points))
    shares = lambda some, *_: _excess(small, some)[0]
    none = np.zeros(len(points.rows), matrix.dtype)
    if none.size and _library(small, points) is jnp:
        return in_chunks(shares, points, 16 * _SAMPLE)
    return update_wanted(shares, points, none, none == 0, [_SAMPLE])


def with_cut(found: Perturbation, matrix: KernelMatrix, nudged: Array | None) -> Perturbation:
    """An audit's result, and with it the effect of the cut that the `nudged` points show."""
    return found if nudged is None else _with_cut(found, matrix, nudged)


def _library(*given: Any) -> Any:
    return jnp if is_traced(given) or under_jit() else np


def _among(matrix: KernelMatrix, points: Any) -> KernelMatrix:
    return dataclasses.replace(matrix, points=points, perturbation=Perturbation(half=matrix.half))


def _evenly(items: Any, count: int) -> Any:
    return items[np.linspace(0, len(items) - 1, count).astype(np.int32)]


def _sample(points: Any, present: ArrayLike, size: int) -> Any:
    """The point farthest from zero, and others at all scales of distance from it, nearest first."""
    xp = namespace(points)
    with np.errstate(all="ignore"):
        anchor = points[xp.where(present, abs(points).sum(axis=1), -1).argmax()]
        order = xp.argsort(
            xp.where(present, abs(points - anchor[None]).sum(axis=1), np.inf), stable=True
        )
    count = xp.maximum(xp.sum(present, dtype=np.int32), 1)
    ranks = count.astype(np.float32) ** np.linspace(0, 1, size, dtype=np.float32) - 0.5
    ranks = xp.maximum(ranks.astype(np.int32), np.arange(size, dtype=np.int32))
    return order[xp.minimum(ranks, count - 1)].astype(np.int32)


@jit
def _excess(
    partners: KernelMatrix, points: Points
) -> tuple[Float[Array, " k"], Float[Array, "k m"]]:
    """Errors beyond `ENTRY_ROUNDING`: each point's greatest share, and those with each partner.

    They come from the kernel's arithmetic, and from a cut whose effect a nudge can miss. Each point
    is also tested with one right beside it, where a distance can cancel.
    """
    kernel = partners.kernel
    others = partners.points
    dtype = partners.dtype
    if not isinstance(kernel, PointKernel):  # its entries are stored
        return jnp.zeros(len(points.rows), dtype), jnp.zeros((len(points.rows), len(others)), dtype)
    roots = jnp.sqrt(partners.priors(jnp.concatenate([others, points.rows])))

    def of_point(x: Array, nudged: Array | None, root: Array) -> tuple[Array, Array]:
        scale = root * jnp.append(roots[: len(others)], root)
        beside = x[None] * (1 + 4 * epsilon(x))
        rounding = jax.vmap(partial(rounding_error, kernel, x))(jnp.concatenate([others, beside]))
        usual = ENTRY_ROUNDING * epsilon(partners) * scale
        errors = _UNSEEN * jnp.maximum(rounding.astype(dtype) - usual, 0)
        if nudged is not None:
            bends = jax.vmap(partial(curvature, kernel, x, (nudged - x) / NUDGE))(others)
            errors += _ALIASING * jnp.pad(bends.astype(dtype), (0, 1))
        usable = (scale > 0) & jnp.isfinite(errors + scale)
        return jnp.where(usable, errors / scale, 0).max(), jnp.where(usable, errors, 0)[:-1]

    return jax.vmap(of_point)(*points, roots[len(others) :])


_values = jit(lambda matrix: matrix.rows(matrix.points))


def _is_semidefinite(
    sample: KernelMatrix, share: ArrayLike, slack: ArrayLike, xp: ModuleType
) -> Any:
    """Whether a sample's matrix is, but for errors of this share and `slack` on its diagonal."""
    values = xp.asarray(_values(sample))
    with np.errstate(all="ignore"):
        scale = _scale(values.diagonal())
        rounding = sample.size * (share + 2 * epsilon(sample) + sample.coarseness)
        raised = values * scale[:, None] * scale[None] + xp.diag(rounding + slack * scale**2)
    broken = ~xp.isfinite(raised).all()  # a NaN has its own status
    return (
        broken | cholesky(raised if xp is jnp else raised.astype(float), symmetrize=True).succeeded
    )


@jit
def _with_cut(found: Perturbation, matrix: KernelMatrix, nudged: Array) -> Perturbation:
    share, norm = _effect_of_cut(*lax.stop_gradient((matrix, nudged)))
    share += found.share
    return dataclasses.replace(
        found, norm=found.norm + norm, share=share, credible=found.credible & is_credible(share)
    )


def _effect_of_cut(matrix: KernelMatrix, nudged: Array) -> tuple[Array, Array]:
    """The share and the norm by which the cut of its points moved a matrix.

    Every row of a small matrix is measured. Of a large one some are, with those cut the most.
    """
    points = matrix.points
    scale = _scale(matrix.diagonal())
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


def _scale(variances: AnyArray) -> Any:
    where = namespace(variances).where
    return where(variances > 0, where(variances > 0, variances, 1) ** -0.5, 0)
