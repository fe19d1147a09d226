"""The Cholesky factor in fronts, which is made and applied on the host, in float64."""

import weakref
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from .._core import limits
from .._core.callback import as_words, doubles, on_host
from .._core.control import only_if
from .._core.devices import lies_on_cpu
from .._core.host import namespace
from .._core.padding import aligned, padded_rows
from . import mirror
from .factor import Factor
from .multifrontal import Block, blocks_in, eliminate, sweep_down, sweep_up, times_roots
from .sparsity import Sparsity

Columns = Float[Array, "n w"]


class SparseFactor(Factor):
    """The factor `L L^T` of a matrix that was scaled to a unit diagonal.

    In JAX its floats are `Words`, and only `solve` works. The rest is for one in NumPy.
    """

    shapes: Any  # of the batches
    boundaries: Any
    slots: Any  # of each row of the matrix
    scale: Any  # of each row. It is zero for one that is left out.
    numbers: Any
    name: Any  # by which the host finds its copy

    @staticmethod
    def described(sparsity: Sparsity) -> "SparseFactor":
        """The shapes of one in JAX."""
        batches, edges, numbers = _lengths(sparsity)
        whole = lambda *shape: jax.ShapeDtypeStruct(shape, np.int32)
        n = sparsity.size
        indices = (whole(batches, 3), whole(edges), whole(n))
        name = jax.ShapeDtypeStruct((4,), np.uint32)
        return SparseFactor(*indices, doubles(n), doubles(numbers), name)

    def on_device(self) -> "SparseFactor":
        """The same in JAX."""
        words = (as_words(self.scale), as_words(self.numbers))
        factor = SparseFactor(self.shapes, self.boundaries, self.slots, *words, self.name)
        factor = jax.device_put(factor, may_alias=True)
        weakref.finalize(factor.name, mirror.drop_copy, self.name)
        return factor

    @property
    def blocks(self) -> list[Block]:
        """Views of its batches, from the leaves up."""
        return blocks_in(self.shapes, self.boundaries, self.numbers)

    @property
    def pivots(self) -> np.ndarray:
        """Each row's Schur complement, as a share of its diagonal entry."""
        roots = [block.root.diagonal(0, 1, 2).ravel() for block in self.blocks]
        return np.concatenate(roots)[self.slots] ** -2

    def in_slots(self, columns: np.ndarray) -> np.ndarray:
        """Columns with one row for each slot, and zeros in the padding."""
        spread = np.zeros((int(self.shapes[:, 0] @ self.shapes[:, 1]), columns.shape[1]))
        spread[self.slots] = columns
        return spread

    def in_rows(self, spread: np.ndarray) -> np.ndarray:
        """Solutions of the scaled matrix, in the rows and the units of the matrix itself."""
        return spread[self.slots] * self.scale[:, None]

    def half_solve(self, columns: np.ndarray) -> np.ndarray:
        """Columns in slots, whose squares sum to the forms of the given ones."""
        blocks = self.blocks
        return times_roots(blocks, sweep_up(blocks, self.in_slots(columns * self.scale[:, None])))

    def other_half(self, half: np.ndarray) -> np.ndarray:
        """The transpose of `half_solve`. It overwrites its argument."""
        blocks = self.blocks
        return self.in_rows(sweep_down(blocks, times_roots(blocks, half, transposed=True)))

    def solve(self, columns: Any) -> Any:
        if namespace(self) is np:
            return self.other_half(self.half_solve(columns))
        result = jax.ShapeDtypeStruct(columns.shape, columns.dtype)
        if lies_on_cpu(self):
            return on_host(_solution, False, result, self, columns)
        flag = jax.ShapeDtypeStruct((), bool)
        x, is_missing = on_host(_solution_by_name, None, (result, flag), self.name, columns)
        return only_if(is_missing, lambda _: on_host(_solution, True, result, self, columns), x)


def _solution(keep_copy: bool, factor: SparseFactor, columns: np.ndarray) -> np.ndarray:
    if keep_copy:
        mirror.keep_copy(factor.name, factor)
    return factor.solve(columns)


def _solution_by_name(_: None, name: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, bool]:
    """The solution from the host's copy, and whether that is missing."""
    factor = mirror.copy_named(name)
    return (columns, True) if factor is None else (factor.solve(columns), False)


def _lengths(sparsity: Sparsity) -> tuple[int, int, int]:
    """The batches, boundary rows and numbers of a factor. A small one has room to spare."""
    schedule = sparsity.schedule
    batches = len(schedule.shapes)
    if sparsity.is_full or schedule.numbers > limits.PADDED_FACTOR:
        return batches, schedule.boundaries.size, schedule.numbers
    room = lambda count, least: max(1 << (count - 1).bit_length(), least)
    numbers = room(schedule.numbers, 2**16)
    return room(batches, 128), room(schedule.boundaries.size, numbers // 8), numbers


class Elimination(NamedTuple):
    """A factor in NumPy, and the row at which it failed, if it did."""

    factor: SparseFactor
    unit: np.ndarray  # the values that were factored
    failing_row: int | None


def eliminated(
    sparsity: Sparsity, values: np.ndarray, left_out: Any = (), shift: float = 0.0
) -> Elimination:
    """The factor of finite values, less some rows and columns, with its diagonal raised by `shift`.

    It raises only if the factor would not fit in memory.
    """
    schedule = sparsity.schedule
    diagonal = values[sparsity.diagonal] * (1 + shift)
    diagonal[np.asarray(left_out, int)] = np.inf
    scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    unit = sparsity.scaled(values, scale)
    unit[sparsity.diagonal] = 1
    batches, edges, numbers = _lengths(sparsity)
    factor = SparseFactor(
        padded_rows(schedule.shapes.astype(np.int32), batches),
        padded_rows(schedule.boundaries.astype(np.int32), edges),
        schedule.slots.astype(np.int32),
        scale,
        aligned((numbers,), float, np.zeros),
        mirror.new_name(),
    )
    if not diagonal.min() > 0:
        return Elimination(factor, unit, int(diagonal.argmin()))
    slot = eliminate(schedule, unit, factor.blocks)
    row = None if slot is None else int(np.abs(factor.slots - slot).argmin())
    return Elimination(factor, unit, row)
