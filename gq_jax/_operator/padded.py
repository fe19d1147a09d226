"""An operator and its vectors grown to their buckets, and results cut back."""

import dataclasses
import math
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Array

from .._core import limits
from .._core.batching import batch_shape
from .._core.host import AnyArray, cached_per_object, is_traced, under_jit
from .._core.padding import batch_bucket, padded
from .._matrices.matrix import Matrix
from .operator import Operator

Result = TypeVar("Result")


def padded_operator(op: Operator, *others: Any) -> Operator:
    """The operator with more rows that meet no others, or itself if the call is not concrete.

    Nothing is padded on an accelerator, where every vector would go to the host and back.
    """
    if under_jit() or is_traced(others) or not op.matrix.on_cpu:
        return op
    return _operator(op) or op


@cached_per_object
def _matrix(matrix: Matrix) -> Matrix | None:
    return matrix.padded()


@cached_per_object
def _operator(op: Operator) -> Operator | None:
    if op.preconditioner is not None or is_traced(op) or (matrix := _matrix(op.matrix)) is None:
        return None
    grown = lambda a: jax.device_put(padded(a, matrix.size, np.asarray(a)[0])) if a.ndim else a
    ridge, low = jax.tree.map(grown, (op.ridge, op.ridge_low))
    return dataclasses.replace(op, matrix=matrix, ridge=ridge, ridge_low=low)


class Padding(NamedTuple):
    """How a batch was flattened and grown. Without a `batch`, nothing was."""

    batch: tuple[int, ...] | None = None
    forms: int = 1  # in the flat batch, with the new ones
    rows: int = 0  # of the caller's own operator

    def option(self, option: Any) -> Any:
        """An option for each form of the grown batch."""
        if not self.batch or not np.ndim(option):
            return option
        flat = np.broadcast_to(option, self.batch).ravel()
        return padded(flat, self.forms, flat[0])

    def cropped(self, result: Result) -> Result:
        """A result in the caller's own shapes."""
        batch = self.batch
        if batch is None or (batch in ((), (self.forms,)) and not hasattr(result, "x")):
            return result

        def cut(leaf: Array) -> np.ndarray:
            part = np.asarray(leaf)[: math.prod(batch)] if batch else np.asarray(leaf)
            part = part[..., : self.rows] if part.ndim > bool(batch) else part
            return part.reshape(batch + part.shape[bool(batch) :])

        return jax.device_put(jax.tree.map(cut, result))


def in_buckets(
    op: Operator, vectors: tuple[Any, ...], options: tuple[Any, ...], allowed: bool = True
) -> tuple[Operator, tuple[Any, ...], Padding]:
    """The operator and the vectors grown, and the padding that the options and results need.

    New rows of the vectors are zero, and stay so. New vectors are zero, and take no step.
    """
    n = op.size
    singular = op.matrix.rank is not None and not (is_traced(op) or np.all(np.asarray(op.ridge)))
    if singular or not allowed or (grown := padded_operator(op, vectors, options)) is op:
        return op, vectors, Padding()
    shapes = [a.shape[:-1] for a in vectors if a is not None]
    shapes += [a.shape for a in options if hasattr(a, "shape")]
    if not any(shapes):
        vectors = tuple(None if a is None else padded(a, grown.size) for a in vectors)
        return grown, vectors, Padding((), 1, n)
    batch = batch_shape(*shapes)
    count = math.prod(batch)
    if not 0 < count * n <= limits.PADDED_VECTORS:
        return op, vectors, Padding()
    forms = batch_bucket(count)

    def rows(a: AnyArray) -> Any:
        return padded(np.broadcast_to(a, (*batch, n)).reshape(count, n), (forms, grown.size))

    return grown, tuple(None if a is None else rows(a) for a in vectors), Padding(batch, forms, n)
