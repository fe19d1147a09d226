"""The one reader of points: as rows of floats, with what the cast to those cut from them."""

import math
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.host import detached, numpy_unless_traced
from .arrays import as_array, require_room_for_copy
from .precision import cast, working_dtype

NUDGE = 16  # a cut is magnified so much, to stand out from the rounding of the kernel's values
_SAFETY = 1.25  # for the curvature over that distance, and the rounding of the nudged point


class Points(NamedTuple):
    """One point in each row, on the host unless they are traced."""

    rows: Any
    nudged: Any  # moved far past the caller's own numbers, or None if the rows are those


class PointLayout(NamedTuple):
    """How the leaves of one point lie in a row of floats."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]  # in which the kernel gets them
    dtype: np.dtype

    def unpack(self, row: Array) -> Any:
        """The point that the kernel is given."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        parts = zip(ends, ends[1:], self.shapes, self.dtypes, strict=False)
        return self.structure.unflatten(row[a:b].reshape(s).astype(t) for a, b, s, t in parts)

    def example(self) -> Any:
        """The shapes and dtypes of one point."""
        return self.structure.unflatten(map(jax.ShapeDtypeStruct, self.shapes, self.dtypes))

    def read(self, points: Any, name: str) -> tuple[list[Any], tuple[int, ...]]:
        """The arrays of some points that must have this layout, and the shape of their batch."""
        leaves, structure = leaves_of(points, name)
        if structure != self.structure:
            raise ValueError(
                f"{name} must have the structure of train, {self.structure}, but has {structure}."
            )
        batches = set()
        for leaf, point in zip(leaves, self.shapes, strict=True):
            shape = (0, *point) if leaf.shape == (0,) else leaf.shape
            batches.add(batch := shape[: max(len(shape) - len(point), 0)])
            if shape != batch + point:
                raise ValueError(
                    f"A training point has shape {point}, so the shape of {name} must end in that, "
                    f"but it is {shape}. Both hold one point per row."
                )
        if len(batches) > 1:
            raise ValueError(f"The arrays of {name} hold different numbers of points: {batches}.")
        return leaves, batches.pop()

    def pack(self, leaves: list[Any], count: int) -> Points:
        """The rows of `count` points."""
        parts = [a.reshape(count, math.prod(s)) for a, s in zip(leaves, self.shapes, strict=True)]
        rows, nudged = zip(*(_cast(part, self.dtype) for part in parts), strict=True)
        join = lambda parts: numpy_unless_traced(parts).concatenate(parts, axis=1)
        return Points(join(rows), None if all(map(operator.is_, rows, nudged)) else join(nudged))


def with_column(points: Points, values: Any) -> Points:
    """The points with one more number at the end of each row."""
    column, nudged = _cast(values, points.rows.dtype)
    join = lambda rows, last: numpy_unless_traced(rows, last).column_stack([rows, last])
    if points.nudged is None and nudged is column:
        return Points(join(points.rows, column), None)
    far = points.rows if points.nudged is None else points.nudged
    return Points(join(points.rows, column), join(far, nudged))


def _cast(values: Any, dtype: np.dtype) -> tuple[Any, Any]:
    """The values in `dtype`, and those nudged along what the cast cut from them, if anything."""
    xp = numpy_unless_traced(values)
    rounded, loss = cast(xp.asarray(values), dtype)
    if loss is None:
        return rounded, rounded
    start = detached(rounded)
    with np.errstate(over="ignore", invalid="ignore"):
        loss = xp.where(xp.isfinite(loss), loss, 0)
        step = xp.sign(loss) * xp.maximum(NUDGE * xp.abs(loss), xp.spacing(xp.abs(start)))
        return rounded, xp.where(loss == 0, start, start + step)


def effect_of_cut(at_nudged: Array, at_rounded: Array) -> Array:
    """A model of how far a cut moved the kernel's values, from those at the nudged points."""
    return jnp.abs(at_nudged - at_rounded) * (_SAFETY / NUDGE)


def layout_of(points: Any, name: str, others: Any = ()) -> tuple[PointLayout, list[Any]]:
    """The layout of a list of points, and their arrays.

    The points take the widest precision among them and the arrays in `others`.
    """
    leaves, structure = leaves_of(points, name)
    if len({leaf.shape[:1] for leaf in leaves}) != 1 or not leaves[0].ndim:
        shapes = " and ".join(str(leaf.shape) for leaf in leaves)
        raise ValueError(f"{name} must hold one point per row, but has shape {shapes}.")
    for leaf in leaves:
        require_room_for_copy(leaf, name)
    floats = [a for a in leaves if jnp.issubdtype(a.dtype, jnp.floating)]
    floats += [a for a in others if jnp.issubdtype(a.dtype, jnp.floating) and a.size]
    dtype = max((working_dtype(a.dtype) for a in floats or leaves), key=lambda t: t.itemsize)
    shapes = tuple(leaf.shape[1:] for leaf in leaves)
    return PointLayout(structure, shapes, (dtype,) * len(leaves), dtype), leaves


def leaves_of(points: Any, name: str) -> tuple[list[Any], Any]:
    """The arrays in some points, and their structure. A tuple of arrays holds columns.

    Lists, and tuples of plain numbers, spell out one array.
    """
    spelt = lambda a: type(a) is tuple and not any(np.ndim(b) for b in jax.tree.leaves(a))
    is_array = lambda a: a is None or isinstance(a, list) or hasattr(a, "shape") or spelt(a)
    leaves, structure = jax.tree.flatten(points, is_leaf=is_array)
    return [as_array(leaf, name) for leaf in leaves], structure
