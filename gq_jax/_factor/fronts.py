"""The dense blocks of a sparse factorisation, in batches that NumPy takes at once.

A *front* is some columns that are eliminated together, its *pivots*, and the later rows that they
touch, its *boundary*. The boundary lies inside the parent's front. Fronts at one depth of the tree
are independent, so those of about one size are padded to one shape, and make a *batch*. The pivots
of all the batches, with their padding, are numbered from the leaves up. These numbers are *slots*.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._core import limits
from .ordering import Ordering


class Batch(NamedTuple):
    """Fronts of one shape. Each lists its pivots, and then its boundary."""

    shape: tuple[int, int, int]  # the fronts, their pivots, and their boundary rows
    start: int  # in the workspace of its depth
    # Entry (i, j) of a boundary belongs at `parent_rows[i] + parent_columns[j]` in the workspace of
    # the depth above. A row of padding holds zeros, and repeats the places of the last true row.
    parent_rows: np.ndarray
    parent_columns: np.ndarray


class Depth(NamedTuple):
    """The fronts at one depth of the tree, which lie in one flat workspace."""

    batches: list[Batch]
    size: int
    entries: Any  # the stored entries of the matrix that belong to these fronts
    places: Any  # where those go
    padding: np.ndarray  # where the diagonal entries of the padded pivots are


class Schedule(NamedTuple):
    """All that a factorisation needs to know of a pattern."""

    depths: list[Depth]  # from the leaves up
    slots: np.ndarray  # of each row of the matrix
    boundaries: np.ndarray  # the slots of every batch's boundary rows, end to end
    terms: np.ndarray  # how many columns update each row of the matrix

    @property
    def shapes(self) -> np.ndarray:
        """Those of the batches, in order."""
        return np.array([batch.shape for depth in self.depths for batch in depth.batches])

    @property
    def numbers(self) -> int:
        """How many the factor holds, padding included."""
        fronts, pivots, boundary = self.shapes.T
        return int(np.sum(fronts * pivots * (pivots + boundary)))

    @property
    def workspace(self) -> int:
        """How many numbers the fronts of one depth take, at most."""
        return max(depth.size for depth in self.depths)


def one_front(n: int) -> Schedule:
    """The schedule of a dense matrix."""
    none = np.zeros((1, 0), np.intp)
    everything = slice(0, n * n)
    depth = Depth([Batch((1, n, 0), 0, none, none)], n * n, everything, everything, none[0])
    return Schedule([depth], np.arange(n), none[0], np.arange(1.0, n + 1))


class _Fronts(NamedTuple):
    """One number for each front. They are in the order of their batches."""

    parent: np.ndarray
    pivots: np.ndarray
    boundary: np.ndarray
    lead: np.ndarray  # its pivots with their padding
    side: np.ndarray  # all its rows with their padding
    first_slot: np.ndarray
    start: np.ndarray  # in the workspace of its depth


def schedule_of(ordering: Ordering, rows: np.ndarray, columns: np.ndarray) -> Schedule:
    """The schedule of a symmetric matrix with these stored entries, both triangles of them."""
    front_of_column, parent, pivots, boundary = _merged_columns(ordering)
    groups = [_batches(same, pivots, boundary) for same in _by_depth(parent)]
    order = np.concatenate([group for depth in groups for group in depth])
    renumbered = np.append(np.argsort(order), -1)
    sizes = [[group.size for group in depth] for depth in groups]
    fronts = _laid_out(renumbered[parent[order]], pivots[order], boundary[order], sizes)
    front_of_column = renumbered[front_of_column]
    slot_of_column = np.empty_like(front_of_column)
    slot_of_column[np.argsort(front_of_column, kind="stable")] = _ranges(
        fronts.first_slot, fronts.pivots
    )
    slots = slot_of_column[ordering.place]
    return _assembled(fronts, sizes, slots, slots[rows], slots[columns])


def _front_cost(pivots: Any, boundary: Any) -> Any:
    """The time for one front in a batch, to factor and to invert."""
    moving, per_pivot_entry, arithmetic = limits.FRONT_COST
    area = (pivots + boundary) ** 2
    return (moving + arithmetic * pivots) * area + per_pivot_entry * pivots**2


def _merged_columns(ordering: Ordering) -> tuple[np.ndarray, ...]:
    """The front of each column, and each front's parent (or -1), pivots and boundary rows.

    Columns with the same pattern make one front. A front then joins its parent if the zeros which
    that stores cost less than a front of its own would.
    """
    _, parents, counts = ordering
    n = parents.size
    continues = (parents[:-1] == np.arange(1, n)) & (counts[:-1] == counts[1:] + 1)
    tops = np.flatnonzero(np.append(~continues, True))
    front_of_column = np.append(0, np.cumsum(~continues))
    parent = np.append(front_of_column, -1)[parents[tops]]
    pivots = np.diff(tops, prepend=-1).tolist()
    boundary = (counts[tops] - 1).tolist()
    fixed, shared = limits.FRONT_OVERHEAD
    overhead = fixed + shared / n  # a small matrix has few fronts to share the cost of a batch
    costs = _front_cost(np.array(pivots, float), np.array(boundary, float)).tolist()
    joined = np.arange(tops.size)
    for child, above in enumerate(parent.tolist()):
        if above >= 0:
            together = _front_cost(pivots[child] + pivots[above], boundary[above])
            if together <= costs[child] + costs[above] + overhead:
                pivots[above] += pivots[child]
                costs[above] = together
                joined[child] = above
    while not np.array_equal(further := joined[joined], joined):
        joined = further
    is_kept = joined == np.arange(tops.size)
    number = np.append((np.cumsum(is_kept) - 1)[joined], -1)
    kept = (np.array(sizes)[is_kept] for sizes in (pivots, boundary))
    return number[front_of_column], number[parent[is_kept]], *kept


def _by_depth(parent: np.ndarray) -> list[np.ndarray]:
    """The fronts at each depth of the tree, the deepest first."""
    depth = (parent >= 0).astype(np.intp)
    ancestor = parent
    while (has_more := ancestor >= 0).any():
        depth = depth + np.where(has_more, depth[ancestor], 0)
        ancestor = np.where(has_more, ancestor[ancestor], -1)
    order = np.argsort(depth, kind="stable")
    return np.split(order, np.cumsum(np.bincount(depth))[:-1])[::-1]


def _batches(fronts: np.ndarray, pivots: np.ndarray, boundary: np.ndarray) -> list[np.ndarray]:
    """The fronts in groups that need little padding, and are small enough to stay in the cache."""

    def running_costs(some: np.ndarray) -> np.ndarray:
        shape = (np.maximum.accumulate(sizes[some]).astype(float) for sizes in (pivots, boundary))
        return np.arange(1, some.size + 1) * _front_cost(*shape)

    groups = []
    waiting = [fronts]
    while waiting:
        group = waiting.pop()
        least = running_costs(group)[-1] - limits.BATCH_COST
        halves = []
        for sizes in (pivots, boundary) if group.size > 1 else ():
            ranked = group[np.argsort(sizes[group], kind="stable")]
            costs = running_costs(ranked)[:-1] + running_costs(ranked[::-1])[-2::-1]
            if costs.min() < least:
                least = costs.min()
                halves = np.split(ranked, [costs.argmin() + 1])
        if halves:
            waiting += halves
        else:
            entries = group.size * int(pivots[group].max() + boundary[group].max()) ** 2
            groups += np.array_split(group, min(-(-entries // limits.BATCH_ENTRIES), group.size))
    return groups


def _laid_out(
    parent: np.ndarray, pivots: np.ndarray, boundary: np.ndarray, sizes: list[list[int]]
) -> _Fronts:
    """The fronts with their padding and their places. `sizes` are those of each depth's batches."""
    counts = np.concatenate(sizes)
    greatest = lambda a: np.repeat(np.maximum.reduceat(a, _starts(counts)), counts)
    lead = greatest(pivots)
    side = lead + greatest(boundary)
    start = _starts(side**2)
    at_depth = np.array([sum(depth) for depth in sizes])
    start -= np.repeat(start[_starts(at_depth)], at_depth)
    return _Fronts(parent, pivots, boundary, lead, side, _starts(lead), start)


class _Edges(NamedTuple):
    """The true boundary rows of all the fronts, end to end."""

    slots: np.ndarray
    places: np.ndarray  # where each lies in the parent's front


def _assembled(
    fronts: _Fronts, sizes: list[list[int]], slots: np.ndarray, rows: Any, columns: Any
) -> Schedule:
    """The schedule, given the slots of each stored entry's row and column."""
    first_fronts = np.cumsum([0, *map(sum, sizes)])
    edges, scattered = _placed(fronts, first_fronts, rows, columns)
    first_edge = _starts(fronts.boundary)
    depths = []
    boundaries = []
    for first, counts, (entries, places) in zip(first_fronts, sizes, scattered, strict=False):
        batches = []
        for begin, end in pairwise(first + np.cumsum([0, *counts])):
            pivots = int(fronts.lead[begin])
            boundary = int(fronts.side[begin]) - pivots
            last = fronts.boundary[begin:end, None] - 1
            padded = first_edge[begin:end, None] + np.minimum(np.arange(boundary), last)
            parent = fronts.parent[begin:end, None]
            in_parent = edges.places[padded]
            row_starts = fronts.start[parent] + fronts.side[parent] * in_parent
            shape = (int(end - begin), pivots, boundary)
            batches.append(Batch(shape, int(fronts.start[begin]), row_starts, in_parent))
            boundaries.append(edges.slots[padded].ravel())
        these = _Fronts(*(field[first : first + sum(counts)] for field in fronts))
        depths.append(Depth(batches, int(np.sum(these.side**2)), entries, places, _padding(these)))
    total = int(fronts.lead.sum())
    from_below = np.bincount(edges.slots, np.repeat(fronts.pivots, fronts.boundary), total)
    from_own_front = _ranges(np.ones_like(fronts.lead), fronts.lead)
    return Schedule(depths, slots, np.concatenate(boundaries), (from_below + from_own_front)[slots])


def _placed(
    fronts: _Fronts, first_fronts: np.ndarray, rows: Any, columns: Any
) -> tuple[_Edges, list[tuple[np.ndarray, np.ndarray]]]:
    """The boundaries, and for each depth its stored entries with their places in its workspace.

    An entry belongs to the front of the earlier of its two slots. A front's boundary is made of the
    later rows of its entries, and of its children's boundaries.
    """
    front_of_slot = np.repeat(np.arange(fronts.lead.size), fronts.lead)
    total = front_of_slot.size
    depths = np.arange(first_fronts.size - 1, dtype=np.int32)
    owners = front_of_slot[np.minimum(rows, columns)]
    depth_of_entry = np.repeat(depths, np.diff(first_fronts))[owners]
    by_depth = np.argsort(depth_of_entry, kind="stable")
    entries_at = np.split(by_depth, np.cumsum(np.bincount(depth_of_entry))[:-1])
    first_edge = _starts(fronts.boundary)
    edge_slots = []
    edge_places = []
    scattered = []
    edge_fronts = edge_rows = np.zeros(0, np.intp)  # those of the depth below
    for entries, first in zip(entries_at, first_fronts, strict=False):
        owner = owners[entries]
        row = rows[entries]
        column = columns[entries]

        # Each later row is a pivot of its front, or else takes its turn in the boundary.
        front = np.append(owner, fronts.parent[edge_fronts])
        slot = np.append(np.maximum(row, column), edge_rows)
        place = slot - fronts.first_slot[front]
        outside = np.flatnonzero(place >= fronts.lead[front])
        keys, rank = np.unique(front[outside] * total + slot[outside], return_inverse=True)
        place[outside] = rank + (fronts.lead - first_edge + first_edge[first])[front[outside]]
        edge_fronts, edge_rows = np.divmod(keys, total)
        edge_slots.append(edge_rows)
        edge_places.append(place[entries.size :])

        later = place[: entries.size]
        earlier = np.minimum(row, column) - fronts.first_slot[owner]
        side = fronts.side[owner]
        inside = np.where(row < column, earlier * side + later, later * side + earlier)
        scattered.append((entries, fronts.start[owner] + inside))
    return _Edges(np.concatenate(edge_slots), np.concatenate(edge_places)), scattered


def _padding(fronts: _Fronts) -> np.ndarray:
    """The places of the padded pivots' diagonal entries."""
    spare = fronts.lead - fronts.pivots
    steps = np.repeat(fronts.side + 1, spare)
    return np.repeat(fronts.start, spare) + steps * _ranges(fronts.pivots, spare)


def _starts(lengths: np.ndarray) -> np.ndarray:
    """Where each piece begins, if pieces of these lengths are laid end to end."""
    return np.cumsum(lengths) - lengths


def _ranges(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Each `arange(start, start + length)`, end to end."""
    return np.arange(lengths.sum()) + np.repeat(starts - _starts(lengths), lengths)
