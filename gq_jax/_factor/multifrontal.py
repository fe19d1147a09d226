"""The multifrontal method (Duff and Reid 1983) and its derivatives, in NumPy and float64.

Write a front as `[[P, B], [B^T, C]]`, with the pivots first, and `P = L L^T`. The factor keeps the
*root* `R = L^-1` and the *multipliers* `W = P^-1 B`, and the front's parent gains `C - B^T W`.

Going down the tree instead gives the inverse Z on every front, by Takahashi's equations:

    Z_pb = -W Z_bb,    Z_pp = R^T R - Z_pb W^T.

Every array of blocks has the fronts of a batch along its first axis. A matrix is given by its
stored values, with both triangles.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import get_lapack_funcs

from .fronts import Batch, Depth, Schedule

_SMALL_TRIANGLE = 32  # a larger one is inverted sooner by halves
_ACCURATE_ROOT = 8  # a product with a root of no greater entries is as accurate as a solve


class Block(NamedTuple):
    """One batch's part of a factor."""

    slots: slice  # of its pivots
    boundary: np.ndarray  # the slots of its boundary rows
    root: np.ndarray
    multipliers: np.ndarray

    def pivots_of(self, columns: np.ndarray) -> np.ndarray:
        """A view of the pivots' rows, in columns that have one row for each slot."""
        return columns[self.slots].reshape(*self.root.shape[:2], columns.shape[1])

    @property
    def inverse(self) -> np.ndarray:
        """`P^-1`."""
        return self.root.mT @ self.root


def blocks_in(shapes: np.ndarray, boundaries: np.ndarray, numbers: np.ndarray) -> list[Block]:
    """Views of a factor's flat arrays, from the leaves up. Batches of no fronts are padding."""
    blocks = []
    slot = edge = start = 0
    for fronts, pivots, boundary in shapes[shapes[:, 0] > 0].tolist():
        middle = start + fronts * pivots * pivots
        end = middle + fronts * pivots * boundary
        block = Block(
            slice(slot, slot + fronts * pivots),
            boundaries[edge : edge + fronts * boundary].reshape(fronts, boundary),
            numbers[start:middle].reshape(fronts, pivots, pivots),
            numbers[middle:end].reshape(fronts, pivots, boundary),
        )
        blocks.append(block)
        slot += fronts * pivots
        edge += fronts * boundary
        start = end
    return blocks


# Going through the tree.


def _fronts(batch: Batch, workspace: np.ndarray) -> np.ndarray:
    count, pivots, boundary = batch.shape
    side = pivots + boundary
    return workspace[batch.start : batch.start + count * side**2].reshape(count, side, side)


def _in_parents(batch: Batch) -> np.ndarray:
    return batch.parent_rows[:, :, None] + batch.parent_columns[:, None, :]


def _ascending(
    schedule: Schedule, values: np.ndarray, padding: float
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """P and B of each batch from the leaves up, with zeros in which to leave what C loses."""

    def begin(depth: Depth, workspace: np.ndarray) -> None:
        workspace[: depth.size] = 0
        workspace[depth.places] = values[depth.entries]
        workspace[depth.padding] = padding

    here, above = (np.empty(schedule.workspace) for _ in range(2))
    begin(schedule.depths[0], here)
    for depth, parents in zip(schedule.depths, [*schedule.depths[1:], None], strict=True):
        if parents is not None:
            begin(parents, above)
        for batch in depth.batches:
            count, p, b = batch.shape
            front = _fronts(batch, here)
            loss = np.empty((count, b, b))
            yield front[:, :p, :p], front[:, :p, p:], loss
            update = np.subtract(front[:, p:, p:], loss, out=loss)
            np.add.at(above, _in_parents(batch).ravel(), update.ravel())
        here, above = above, here


def _descending(
    schedule: Schedule, found: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The pp and pb blocks of each batch to fill, from the root down, with the known bb block.

    What they hold on the matrix's pattern is put in `found`.
    """
    here, above = (np.empty(schedule.workspace) for _ in range(2))
    for depth in reversed(schedule.depths):
        for batch in reversed(depth.batches):
            p = batch.shape[1]
            front = _fronts(batch, here)
            known = above.take(_in_parents(batch), mode="wrap")  # this mode checks no bounds
            yield front[:, :p, :p], front[:, :p, p:], known
            front[:, p:, :p] = front[:, :p, p:].mT
            front[:, p:, p:] = known
        found[depth.entries] = here[depth.places]
        here, above = above, here


# The factor and the selected inverse.


def eliminate(schedule: Schedule, values: np.ndarray, blocks: list[Block]) -> int | None:
    """Fill the blocks, for a matrix of unit diagonal. It gives the slot of a pivot that fails."""
    for block, (P, B, loss) in zip(blocks, _ascending(schedule, values, 1.0), strict=True):
        try:
            lower = np.linalg.cholesky(P)
        except np.linalg.LinAlgError:
            return block.slots.start + _failing_pivot(P)
        root = block.root
        _invert_triangle(lower, root)
        half = root @ B
        if B.size and np.abs(root).max() > _ACCURATE_ROOT:
            half += root @ (B - lower @ half)
        np.matmul(root.mT, half, out=block.multipliers)
        np.matmul(half.mT, half, out=loss)
    return None


def _failing_pivot(pivots: np.ndarray) -> int:
    """The first pivot of a batch that is not positive, or failing that the least."""
    potrf: Any = get_lapack_funcs("potrf", (pivots,))
    diagonals = []
    for front, matrix in enumerate(pivots):
        lower, failed = potrf(matrix, lower=True)
        if failed:
            return front * len(matrix) + failed - 1
        diagonals.append(lower.diagonal())
    return int(np.argmin(diagonals))


def _invert_triangle(lower: np.ndarray, inverse: np.ndarray) -> None:
    """Fill `inverse`. NumPy has no batched triangular solve."""
    size = lower.shape[-1]
    if size <= _SMALL_TRIANGLE:
        inverse[...] = np.linalg.inv(lower.mT).mT  # an upper triangle is never pivoted
        return
    half = size // 2
    first = inverse[:, :half, :half]
    second = inverse[:, half:, half:]
    _invert_triangle(lower[:, :half, :half], first)
    _invert_triangle(lower[:, half:, half:], second)
    inverse[:, :half, half:] = 0
    inverse[:, half:, :half] = -(second @ (lower[:, half:, :half] @ first))


def _fill(block: Block, fronts: tuple, own: np.ndarray, across: np.ndarray | None = None) -> None:
    """One step down the tree, which is the transpose of the derivative of one step up.

    It carries back any `<own, dP> + 2 <across, dB - dP W>`. With `own = P^-1` that is the change in
    `log det P`, and the step is Takahashi's.
    """
    pp, pb, bb = fronts
    W = block.multipliers
    beside = W @ bb
    if across is not None:
        beside -= across
        own = own - W @ across.mT
    np.negative(beside, out=pb)
    np.add(own, beside @ W.mT if W.size else 0, out=pp)


def select(schedule: Schedule, blocks: list[Block], found: np.ndarray) -> float:
    """Put the inverse's entries on the pattern in `found`.

    The result is the greatest sum of absolute terms in any `W Z W^T`, which sizes their rounding.
    """
    growth = 0.0
    for block, fronts in zip(reversed(blocks), _descending(schedule, found), strict=True):
        _fill(block, fronts, block.inverse)
        deviations = np.sqrt(np.abs(fronts[2].diagonal(0, 1, 2)))
        growth = max(growth, (np.abs(block.multipliers) @ deviations[..., None]).max())
    return growth**2


# Solves. Their columns have one row for each slot, and are overwritten.


def sweep_up(blocks: list[Block], columns: np.ndarray) -> np.ndarray:
    """The columns with each front's pivots eliminated from the later rows."""
    width = columns.shape[1]
    flat = columns.reshape(-1)
    for block in blocks:
        if block.boundary.size:
            places = block.boundary[..., None] * np.intp(width) + np.arange(width)
            lost = block.multipliers.mT @ block.pivots_of(columns)
            np.subtract.at(flat, places.ravel(), lost.ravel())
    return columns


def sweep_down(blocks: list[Block], columns: np.ndarray) -> np.ndarray:
    """The transpose of `sweep_up`, which is back substitution."""
    for block in reversed(blocks):
        if block.boundary.size:
            block.pivots_of(columns)[...] -= block.multipliers @ columns.take(block.boundary, 0)
    return columns


def times_roots(blocks: list[Block], columns: np.ndarray, transposed: bool = False) -> np.ndarray:
    """The columns with the rows of each front's pivots multiplied by its root."""
    for block in blocks:
        own = block.pivots_of(columns)
        own[...] = (block.root.mT if transposed else block.root) @ own
    return columns


# Derivatives.


def _changes(
    schedule: Schedule, blocks: list[Block], change: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """`R dP R^T` and dW of each batch, for a change in the matrix."""
    found = []
    for block, (dP, dB, loss) in zip(blocks, _ascending(schedule, change, 0.0), strict=True):
        R = block.root
        W = block.multipliers
        unexplained = dB - dP @ W
        np.add(dB.mT @ W, W.mT @ unexplained, out=loss)
        found.append((R @ dP @ R.mT, R.mT @ (R @ unexplained)))
    return found


def selected_change(schedule: Schedule, blocks: list[Block], change: np.ndarray) -> np.ndarray:
    """`-Z change Z` on the pattern, which is the derivative of the selected inverse."""
    found = np.empty_like(change)
    steps = zip(
        reversed(blocks),
        reversed(_changes(schedule, blocks, change)),
        _descending(schedule, np.empty_like(change)),
        _descending(schedule, found),
        strict=True,
    )
    for block, (whitened, dW), fronts, their_changes in steps:
        _fill(block, fronts, block.inverse)
        _fill(block, their_changes, -block.root.mT @ whitened @ block.root, -dW @ fronts[2])
    return found


def _lower_half(blocks: np.ndarray) -> np.ndarray:
    """The lower triangle with half the diagonal. Of `R dP R^T` it is `R dL`."""
    size = blocks.shape[-1]
    return blocks * (np.tri(size) - np.eye(size) / 2)


def sample_change(
    schedule: Schedule, blocks: list[Block], noise: np.ndarray, change: np.ndarray
) -> np.ndarray:
    """The derivative of the samples `x_p = R^T noise_p - W x_b`, for a change in the matrix."""
    samples = sweep_down(blocks, times_roots(blocks, noise.copy(), transposed=True))
    sources = np.empty_like(noise)
    for block, (whitened, dW) in zip(blocks, _changes(schedule, blocks, change), strict=True):
        by_root = block.root.mT @ (_lower_half(whitened).mT @ block.pivots_of(noise))
        block.pivots_of(sources)[...] = -by_root - dW @ samples.take(block.boundary, 0)
    return sweep_down(blocks, sources)


def sample_gradient(
    schedule: Schedule, blocks: list[Block], noise: np.ndarray, weights: np.ndarray, found: Any
) -> None:
    """Put in `found` the gradient of `<weights, samples>`: the transpose of `sample_change`."""
    samples = sweep_down(blocks, times_roots(blocks, noise.copy(), transposed=True))
    weights = times_roots(blocks, sweep_up(blocks, weights))
    for block, fronts in zip(reversed(blocks), _descending(schedule, found), strict=True):
        R = block.root
        own_weights = block.pivots_of(weights)
        own = R.mT @ _lower_half(block.pivots_of(noise) @ own_weights.mT) @ R
        across = R.mT @ own_weights @ samples.take(block.boundary, 0).mT
        _fill(block, fronts, -(own + own.mT) / 2, -across / 2)
