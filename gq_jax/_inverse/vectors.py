"""Vectors with few entries: `w0 e_i + w1 b_j`, where the family of the b_j is one of three."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._core import limits
from .._core.batching import batch_shape
from .._core.host import AnyArray, is_traced
from .._gql.scheduler import Task
from .._gql.state import FormInterval
from .._operator.operator import Operator, to_host


class Selected(NamedTuple):
    """Parts of the inverse Z, in NumPy."""

    diagonal: np.ndarray
    entries: np.ndarray  # at the pairs that were asked
    deviations: np.ndarray  # roots of the diagonal, or more, which size the entries' errors
    solve: Callable[[np.ndarray], np.ndarray]


class SparseForms(NamedTuple):
    """Problems as the scheduler has them, but for their vectors. A negative index gives NaN."""

    items: Int[Array, "problems group 2"]  # i and j
    weights: Float[Array, "problems group 2"]
    question: tuple[Any, ...]
    max_steps: Int[Array, " problems"]

    @property
    def total(self) -> int:
        """The number of forms in all the problems."""
        return self.items.size // 2


class UnitVectors(eqx.Module):
    """`b_j = e_j`."""

    sparse: ClassVar[bool] = True  # a scalar loop can list its entries
    are_matrix_rows: ClassVar[bool] = False
    on_diagonal: ClassVar[bool] = False  # `i = j`, which is known even if they are traced
    on_two_rows: ClassVar[bool] = True  # so a form's errors cancel as the form does

    def dense(self, op: Operator, j: Int[Array, " k"]) -> Float[Array, "k n"]:
        """The vectors in full."""
        return (j[:, None] == jnp.arange(op.size, dtype=j.dtype)[None]).astype(op.dtype)

    def gram(self, z: Selected, op: Any, i: AnyArray, j: AnyArray) -> tuple[Any, Any, Any]:
        """`e_i^T Z b_j`, `b_j^T Z b_j`, and a root of the latter that sizes their rounding."""
        return z.entries, z.diagonal[j], z.deviations[j]


class DiagonalVectors(UnitVectors):
    """`b_j = e_j`, and `i = j`."""

    on_diagonal = True


class MatrixRows(UnitVectors):
    """`b_j` is row j of the matrix without its ridge, and `i = j`."""

    are_matrix_rows = True
    on_two_rows = False

    def dense(self, op: Operator, j: Int[Array, " k"]) -> Float[Array, "k n"]:
        return jax.vmap(op.matrix.row)(j)

    def gram(self, z: Selected, op: Any, i: AnyArray, j: AnyArray) -> tuple[Any, Any, Any]:
        # `Z b_j = e_j - ridge_j Z e_j`.
        ridge = np.broadcast_to(np.asarray(op.ridge, float), op.size)[j]
        own = to_host(op.matrix, op.ridge).diagonal()[j]
        size = np.sqrt(own) + ridge * np.sqrt(z.diagonal[j])
        return 1 - ridge * z.diagonal[j], own - ridge * (2 - ridge * z.diagonal[j]), size


class ComponentMeans(UnitVectors):
    """`b_j` is `shares` on the component of j, and zero on the others."""

    shares: Float[Array, " n"]
    component: Int[Array, " n"]
    sparse = on_two_rows = False

    def dense(self, op: Operator, j: Int[Array, " k"]) -> Float[Array, "k n"]:
        return jnp.where(self.component[j][:, None] == self.component[None], self.shares[None], 0)

    def gram(self, z: Selected, op: Any, i: AnyArray, j: AnyArray) -> tuple[Any, Any, Any]:
        shares = np.asarray(self.shares, float)
        component = np.asarray(self.component)
        image = z.solve(shares[:, None])[:, 0]
        own = np.bincount(component, shares * image)[component[j]]
        return image[i], own, np.sqrt(own)


class Purpose(NamedTuple):
    """What the forms are for. It must be hashable, as it keys the compilation cache."""

    task: Task
    finish: Callable[[FormInterval, Any], FormInterval]  # of the groups, and of their questions


def dense_vectors(
    op: Operator, family: UnitVectors, forms: SparseForms
) -> Float[Array, "problems group n"]:
    """The vectors at full length."""
    i, j = forms.items.reshape(-1, 2).T
    a, b = forms.weights.reshape(-1, 2).T
    vectors = a[:, None] * UnitVectors().dense(op, i) + b[:, None] * family.dense(op, j)
    vectors = jnp.where(((i < 0) | (j < 0))[:, None], jnp.nan, vectors)
    return vectors.reshape(*forms.items.shape[:2], op.size)


def pose(
    op: Operator,
    groups: list[tuple[Any, Any, Any, Any]],
    question: tuple[Any, ...],
    max_steps: ArrayLike,
) -> tuple[SparseForms, tuple[int, ...]]:
    """Flat problems from an `(i, j, w0, w1)` for each of a group's forms, and the batch's shape."""
    parts = jax.tree.leaves((groups, question, max_steps))
    batch = batch_shape(*map(np.shape, parts))
    xp = jnp if is_traced(parts) else np
    if math.prod(batch) * 64 * len(groups) > limits.RESULT_BYTES:
        raise ValueError(
            f"Bounds on {math.prod(batch):,} entries would take more than the limit of "
            f"{limits.RESULT_BYTES // 2**30} GiB of memory. Ask for the diagonal, for the entries "
            "at A.nonzero(), or for some whole columns with gq.solve."
        )
    flat = lambda part, dtype: xp.broadcast_to(xp.asarray(part).astype(dtype), batch).ravel()
    two = lambda a, b, dtype: xp.stack([flat(a, dtype), flat(b, dtype)], axis=1)
    items = xp.stack([two(i, j, np.int32) for i, j, _, _ in groups], axis=1)
    weights = xp.stack([two(a, b, op.dtype) for _, _, a, b in groups], axis=1)
    question = tuple(flat(a, op.dtype) for a in question)
    return SparseForms(items, weights, question, flat(max_steps, np.int32)), batch  # type: ignore
