"""Observations as the caller gives them: points, their noise and perhaps their targets."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .. import _inputs as inputs
from .._core.host import AnyArray, detached, is_traced, numpy_unless_traced
from .._inputs.points import Points
from .covariance import DROPPED


class Observations(NamedTuple):
    """At least one row of each, in the working precision, and on the host unless they are traced.

    A point of infinite noise is marked as dropped. It has a finite noise, and a target of zero.
    """

    points: Points
    noise: Any
    targets: Any


def as_noise(noise: Any, count: int, dtype: np.dtype) -> Any:
    """Checked variances: one for all the points, or one for each. Infinity stays."""
    noise = inputs.as_diagonal(noise, count, "noise", "training point")
    if not is_traced(noise):
        info = np.finfo(dtype)
        wrong = noise[~(noise > 0)]
        if wrong.size:
            raise ValueError(
                f"noise is a variance, and must be positive, but holds {wrong[0]}. For exact "
                "observations pass a small one, such as 1e-6 times the kernel's variance, and for "
                "a missing one pass np.inf."
            )
        if np.any((noise < info.tiny) | ((noise > info.max) & (noise < np.inf))):
            raise ValueError(
                f"noise lies outside the range of {dtype}. Rescale the kernel, the noise and the "
                "targets, or to drop a point pass np.inf."
            )
    return inputs.cast(noise, dtype).value


def read_observations(points: Points, targets: Any, noise: Any, dtype: np.dtype) -> Observations:
    """Check the noise and the targets of some points, of which there may be none."""
    count = len(points.rows)
    noise = as_noise(noise, count, dtype)
    noise = numpy_unless_traced(noise).broadcast_to(noise, count)
    dropped = detached(noise) == np.inf
    xp = numpy_unless_traced(noise, dropped)
    dropped = xp.asarray(dropped)
    if targets is not None:
        targets = _as_targets(targets, dropped, dtype)
    if not count:  # one row of padding, as no array may be empty
        nowhere = jax.tree.map(lambda rows: np.zeros((1, rows.shape[1]), rows.dtype), points)
        zeros = None if targets is None else np.zeros((1, *targets.shape[1:]), dtype)
        return Observations(nowhere, np.ones(1, dtype), zeros)
    if not is_traced(dropped) and not np.any(dropped):
        return Observations(points, noise, targets)
    least = xp.min(detached(noise))
    noise = xp.where(dropped, xp.where(least < np.inf, least, dtype.type(1)), noise)
    return Observations(jax.tree.map(lambda rows: _dropping(rows, dropped), points), noise, targets)


def as_columns(targets: AnyArray) -> Any:
    """Targets with a column for each output, even if there is only one."""
    return numpy_unless_traced(targets).asarray(targets).reshape(len(targets), -1)


def _dropping(rows: AnyArray, dropped: AnyArray) -> Any:
    """Mark the dropped rows, and move them to a kept point, so that a NaN spoils no gradient."""
    xp = numpy_unless_traced(rows, dropped)
    rows = xp.asarray(rows)
    dropped = xp.asarray(dropped)
    stand_in = xp.where(dropped.all(), rows.dtype.type(0), rows[xp.argmin(dropped)])
    is_mark = np.arange(rows.shape[1]) == rows.shape[1] - 1
    return xp.where(
        dropped[:, None], xp.where(is_mark, rows.dtype.type(DROPPED), stand_in)[None], rows
    )


def _as_targets(targets: Any, dropped: Any, dtype: np.dtype) -> Any:
    count = len(dropped)
    targets = inputs.as_array(targets, "targets")
    if targets.ndim > 2 or targets.shape[:1] != (count,) or 0 in targets.shape[1:]:
        raise ValueError(
            f"targets must hold one value for each of the {count} training points, or one row of "
            f"values, but has shape {targets.shape}."
        )
    outputs = () if targets.shape[1:] == (1,) else targets.shape[1:]
    given = numpy_unless_traced(targets).asarray(targets).reshape(count, *outputs)
    targets = inputs.cast_vectors(given, dtype)[0] if count else np.zeros(given.shape, dtype)
    dropped = dropped.reshape(count, *(1,) * len(outputs))
    targets = numpy_unless_traced(targets, dropped).where(dropped, dtype.type(0), targets)
    if not is_traced(targets) and not np.isfinite(targets).all():
        first = np.argwhere(~np.isfinite(targets))[0][0]
        raise ValueError(
            f"targets must be finite in {dtype}, but holds {given[first]} at place {first}. Leave "
            "out a point whose observation is missing, or give it a noise of np.inf."
        )
    return targets
