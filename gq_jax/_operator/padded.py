"""An operator and its vectors grown to their buckets, and results cut back."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from .._core import limits
from .._core.batching import batch_shape
from .._core.host import is_traced, remembered, under_jit
from .._core.padding import batch_bucket, padded
from .._matrices.matrix import Matrix
from .operator import Operator


def padded_operator(op: Operator, *others: Any) -> Operator:
    """The operator with more rows that meet no others, or itself if the call is not concrete."""
    return op if under_jit() or is_traced(others) else _operator(op) or op


@remembered
def _matrix(matrix: Matrix) -> Matrix | None:
    return matrix.padded()


@remembered
def _operator(op: Operator) -> Operator | None:
    if op.preconditioner is not None or is_traced(op) or (matrix := _matrix(op.matrix)) is None:
        return None
    grown = lambda a: jax.device_put(padded(a, matrix.size, np.asarray(a)[0])) if a.ndim else a
    ridge, low = jax.tree.map(grown, (op.ridge, op.ridge_low))
    return dataclasses.replace(op, matrix=matrix, ridge=ridge, ridge_low=low)


def in_buckets(
    op: Operator, vectors: tuple[Any, ...], options: tuple[Any, ...], allowed: bool = True
) -> tuple[Operator, tuple[Any, ...], tuple[Any, ...], Callable[[Any], Any]]:
    """The same three, padded, and a function that takes the padding off a result.

    New rows of the vectors are zero, and stay so. New vectors are zero, and take no step.
    """
    n, same = op.size, (op, vectors, options, lambda result: result)
    singular = op.matrix.rank is not None and not (is_traced(op) or np.all(np.asarray(op.ridge)))
    if singular or not allowed or (grown := padded_operator(op, vectors, options)) is op:
        return same
    shapes = [a.shape[:-1] for a in vectors if a is not None]
    shapes += [a.shape for a in options if hasattr(a, "shape")]
    size = grown.size
    if not any(shapes):
        cropped = lambda result: _cropped(result, (), 1, n)
        return grown, tuple(a if a is None else padded(a, size) for a in vectors), options, cropped
    batch = batch_shape(*shapes)
    count, room = math.prod(batch), batch_bucket(math.prod(batch))
    if not 0 < count * n <= limits.PADDED_VECTORS:
        return same

    def rows(a: Any) -> Any:
        return padded(np.broadcast_to(a, (*batch, n)).reshape(count, n), (room, size))

    def each(a: Any) -> Any:
        flat = np.broadcast_to(a, batch).ravel() if np.ndim(a) else None
        return a if flat is None else padded(flat, room, flat[0])

    vectors = tuple(None if a is None else rows(a) for a in vectors)
    return grown, vectors, tuple(map(each, options)), lambda found: _cropped(found, batch, room, n)


def _cropped(result: Any, batch: tuple[int, ...], room: int, n: int) -> Any:
    def cut(leaf: Any) -> Any:
        part = np.asarray(leaf)[: math.prod(batch)] if batch else np.asarray(leaf)
        part = part[..., :n] if part.ndim > bool(batch) else part
        return part.reshape(batch + part.shape[bool(batch) :])

    whole = batch in ((), (room,)) and not hasattr(result, "x")
    return result if whole else jax.device_put(jax.tree.map(cut, result))
