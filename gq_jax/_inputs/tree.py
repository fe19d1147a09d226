"""Pytrees as vectors: their leaves laid end to end."""

import dataclasses
import math
import numbers
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.batching import batch_shape
from .._core.programs import jit
from .arrays import as_array, require_real
from .precision import half_dtype, working_dtype


@dataclasses.dataclass(frozen=True)
class Tree:
    """The structure of one vector. Axes that a leaf has before its own shape are a batch."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def dtype(self) -> np.dtype:
        """The working precision, which is that of the narrowest leaf."""
        return min(map(working_dtype, self.dtypes), key=lambda dtype: dtype.itemsize)

    @property
    def flat(self) -> bool:
        """Whether it is one array with one axis."""
        return self.structure == jax.tree.structure(0) and len(self.shapes[0]) == 1

    def holds(self, value: Any) -> bool:
        """Whether `value` is meant in this structure, and not as flat vectors."""
        if self.structure != jax.tree.structure(0):
            return is_tree(value) or jax.tree.structure(value) == self.structure
        return is_tree(value) or _batch_of(np.shape(value), self.shapes[0]) is not None

    def ravel(self, value: Any, name: str) -> Any:
        """Flat vectors along the last axis. NumPy leaves stay on the host."""
        try:
            leaves = [as_array(a, name) for a in self.structure.flatten_up_to(value)]
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{name} must be a pytree of real arrays in the operator's structure, "
                f"{self.structure}: {error}"
            ) from None
        batches = []
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            if (batch := _batch_of(leaf.shape, shape)) is None:
                raise ValueError(
                    f"A leaf of {name} has shape {leaf.shape}, where the operator takes {shape}. "
                    "Put the axes of a batch before those."
                )
            batches.append(batch)
        on_device = any(isinstance(leaf, jax.Array) for leaf in leaves)
        joined = partial(_join_on_device, jnp) if on_device else partial(_join, np)
        return joined(self, batch_shape(*batches), leaves)

    def unravel(self, vectors: Array) -> Any:
        """The pytree of flat vectors, in their dtype."""
        return self.structure.unflatten(_split(self, vectors))

    def in_own_dtypes(self, vector: Array) -> Any:
        """One vector as a function of this structure expects it."""
        leaves = zip(_split(self, vector), self.dtypes, strict=True)
        return self.structure.unflatten(leaf.astype(dtype) for leaf, dtype in leaves)


def _batch_of(shape: tuple[int, ...], own: tuple[int, ...]) -> tuple[int, ...] | None:
    axes = len(shape) - len(own)
    return shape[:axes] if axes >= 0 and shape[axes:] == own else None


def _join(xp: Any, tree: Tree, batch: tuple[int, ...], leaves: list[Any]) -> Any:
    dtype = np.result_type(*(working_dtype(leaf.dtype) for leaf in leaves))
    parts = [
        xp.broadcast_to(leaf, batch + shape).reshape(*batch, math.prod(shape))
        for leaf, shape in zip(leaves, tree.shapes, strict=True)
    ]
    return xp.concatenate([part.astype(float if xp is np else dtype) for part in parts], axis=-1)


_join_on_device = jit(_join, static_argnums=(0, 1, 2))


@partial(jit, static_argnums=0)
def _split(tree: Tree, vectors: Array) -> list[Array]:
    parts = jnp.split(vectors, np.cumsum([math.prod(s) for s in tree.shapes])[:-1], axis=-1)
    return [a.reshape(vectors.shape[:-1] + s) for a, s in zip(parts, tree.shapes, strict=True)]


def is_tree(value: Any) -> bool:
    """Whether this is a container of arrays. A list of numbers, or a sparse array, is an array."""
    if value is None or hasattr(value, "dtype"):
        return False
    if type(value) in (list, tuple):
        return not all(isinstance(leaf, numbers.Number) for leaf in jax.tree.leaves(value))
    return jax.tree.structure(value) != jax.tree.structure(0)


def tree_of(example: Any, name: str) -> Tree:
    """The structure of one example: a pytree of arrays, or of their shapes and dtypes."""
    leaves, structure = jax.tree.flatten(example)
    shaped = lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct)
    leaves = [a if shaped(a) else as_array(a, f"A leaf of {name}") for a in leaves]
    dtypes = []
    for leaf in leaves:
        require_real(leaf.dtype, f"A leaf of {name}")
        dtypes.append(half_dtype(leaf.dtype) or working_dtype(leaf.dtype))
    tree = Tree(structure, tuple(tuple(leaf.shape) for leaf in leaves), tuple(dtypes))
    if not tree.size:
        raise ValueError(f"{name} holds no numbers. Pass a pytree of arrays.")
    return tree
