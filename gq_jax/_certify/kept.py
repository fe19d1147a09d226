"""Bounds on forms and solutions from a kept factor, by its solves on the host."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .._core import limits
from .._core.callback import on_host
from .._core.status import Status
from .._gql.scheduler import Answers, Task
from .._gql.state import FormInterval
from .._precond.kept import Figures, KeptFactor
from .factor import cast_outwards, form_radius, solve_error


def by_kept_factor(task: Task, kept: KeptFactor, vectors: Array) -> Answers:
    """The answers for groups of vectors, with no status."""
    real = jax.ShapeDtypeStruct(vectors.shape[:2], vectors.dtype)
    x = jax.ShapeDtypeStruct(vectors.shape, vectors.dtype) if task.keep_x else None
    options = (task.paired, task.keep_x)
    described = (real, real, real, real, x)
    lower, upper, value, error, x = on_host(_in_chunks, options, described, kept, vectors)
    none: Any = np.zeros(real.shape, np.int32)
    return FormInterval(lower, upper, value, error, none, none), x


def _in_chunks(options: tuple[bool, bool], kept: KeptFactor, vectors: np.ndarray) -> tuple:
    paired, keep_x = options
    count, group, n = vectors.shape
    step = max(limits.CHUNK_ENTRIES // (n * group), 1)
    parts = [_answers(kept, vectors[i : i + step], paired, keep_x) for i in range(0, count, step)]
    joined = lambda *pieces: np.concatenate(pieces).reshape(count, group, *pieces[0].shape[1:])
    return jax.tree.map(joined, *parts)


def _answers(kept: KeptFactor, vectors: np.ndarray, paired: bool, keep_x: bool) -> tuple:
    """The lower bound, upper bound, value, solution's error and solution of each vector."""
    dtype = vectors.dtype
    eps = float(np.finfo(dtype).eps)
    figures = Figures(*kept.figures)
    null_space = kept.null_space
    # The caller's numbers may have been cut to this precision, or added to their neighbours'.
    sizes = np.abs(vectors).max(axis=1, keepdims=True) if paired else np.abs(vectors)
    columns = lambda rows: np.broadcast_to(rows, vectors.shape).reshape(-1, rows.shape[2]).T
    u = columns(vectors).astype(float)
    sizes = columns(sizes).astype(float)
    e = np.frexp(sizes.max(axis=0))[1]
    u = np.ldexp(u, -e)
    sizes = np.ldexp(sizes, -e)

    half = kept.factor.half_solve(null_space.projected(u))
    value = np.einsum("ij,ij->j", half, half)
    by_norm = np.linalg.norm(sizes, axis=0) * np.sqrt(figures.inverse_norm)
    moved = 1.5 * eps * np.fmin(by_norm, kept.deviations @ sizes * (1 + figures.share))
    if null_space.dimension:
        moved += (null_space.angle + np.finfo(float).eps * len(u)) * by_norm
    is_zero = ~sizes.any(axis=0) & (kept.status <= Status.PRECISION_LIMIT)
    least = np.finfo(float).tiny  # what a square may lose to underflow
    radius = np.ldexp(form_radius(value, figures.share, moved) + len(half) * least, 2 * e) + least
    ends = cast_outwards(np.ldexp(value, 2 * e), np.where(is_zero, 0, radius), 0.0, dtype)
    if not keep_x:
        return *ends, np.full(value.shape, np.inf), None

    x = null_space.projected(kept.factor.other_half(half))
    cast = eps * np.sqrt(figures.unit_norm) * np.linalg.norm(kept.roots[:, None] * x, axis=0)
    error = np.ldexp(solve_error(value, figures.share, moved, cast) * (1 + 2 * eps), e)
    error = np.where(is_zero, 0, np.where(np.isnan(error), np.inf, error))
    return *ends, error, np.ldexp(x, e).T
