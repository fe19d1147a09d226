"""An order in which to eliminate a sparse matrix, and exactly what its factor then holds.

Nothing here stores the factor's pattern, so a factor of any size is foreseen in about the time and
the memory of the matrix itself.
"""

from typing import NamedTuple

import numpy as np
import pymetis
import scipy.sparse
from scipy.sparse.csgraph import depth_first_order, minimum_spanning_tree


class Ordering(NamedTuple):
    """The columns of the factor, numbered so that each subtree of their tree is a range."""

    place: np.ndarray  # the column of each row of the matrix
    parents: np.ndarray  # the first later row in each column, or n for a root
    counts: np.ndarray  # the entries in each column, with its diagonal

    @property
    def entries(self) -> int:
        """Those of the factor."""
        return int(self.counts.sum())

    @property
    def operations(self) -> float:
        """Those that making the factor takes."""
        return float(np.square(self.counts, dtype=float).sum())


def ordering_of(pattern: scipy.sparse.csr_array) -> Ordering:
    """The nested dissection of a symmetric pattern, by METIS (Karypis and Kumar 1998)."""
    n = pattern.shape[0]  # type: ignore
    edges = scipy.sparse.tril(pattern, -1, format="coo")
    place = _dissection(edges.row, edges.col, n)
    parents = elimination_tree(place[edges.row], place[edges.col], n)
    rank = _postorder(parents)
    place = rank[place]
    parents[rank[:-1]] = rank[parents]
    return Ordering(place, parents, column_counts(place[edges.row], place[edges.col], parents))


def _dissection(rows: np.ndarray, columns: np.ndarray, n: int) -> np.ndarray:
    """The place of each row. Those that meet no other come first, and nearly full ones last."""
    degrees = np.bincount(rows, minlength=n) + np.bincount(columns, minlength=n)
    is_hub = degrees > 10 * n**0.5  # METIS is slow with such a row, which is in every separator
    inner = ~(is_hub[rows] | is_hub[columns])
    ends = np.stack([rows[inner], columns[inner]])
    is_linked = np.bincount(ends.ravel(), minlength=n) > 0
    key = np.where(is_hub, n + degrees, -1)
    if count := int(is_linked.sum()):
        ends = (np.cumsum(is_linked) - 1)[ends]
        both_ways = (ends.ravel(), ends[::-1].ravel())
        graph = scipy.sparse.csr_array((np.ones(ends.size, bool), both_ways), (count, count))
        index = pymetis.zero_copy_dtype()
        adjacency = pymetis.CSRAdjacency(graph.indptr.astype(index), graph.indices.astype(index))
        key[is_linked] = pymetis.nested_dissection(adjacency)[1]
    place = np.empty(n, np.intp)
    place[np.argsort(key, kind="stable")] = np.arange(n)
    return place


def elimination_tree(rows: np.ndarray, columns: np.ndarray, n: int) -> np.ndarray:
    """Each column's parent, or n for a root, from the places of a symmetric matrix's entries.

    Column j is the parent of the last column in each connected part of the earlier ones that it
    touches (Liu 1990). A spanning forest whose edges weigh their later end has the same parts.
    """
    earlier = np.minimum(rows, columns).astype(np.int32)  # SciPy 1.15 takes no other index type
    later = np.maximum(rows, columns).astype(np.int32)
    graph = scipy.sparse.csr_array((later.astype(float), (later, earlier)), shape=(n, n))
    forest = minimum_spanning_tree(graph, overwrite=True).tocoo()
    earlier = np.minimum(forest.row, forest.col)
    later = np.maximum(forest.row, forest.col)
    order = np.argsort(later, kind="stable")
    parents = [n] * n
    ancestors = [n] * n
    for node, column in zip(earlier[order].tolist(), later[order].tolist(), strict=True):
        while (above := ancestors[node]) != n:
            ancestors[node] = column
            node = above
        parents[node] = ancestors[node] = column
    return np.array(parents, np.intp)


def _postorder(parents: np.ndarray) -> np.ndarray:
    """New numbers for the columns, and for n, such that each comes just after its descendants."""
    n = parents.size
    # A node's children are visited as a chain of siblings, as SciPy rescans a list of them.
    children = np.argsort(parents, kind="stable")[::-1].astype(np.int32)
    above = parents[children]
    eldest = np.append(True, above[1:] != above[:-1])
    source = np.where(eldest, above, np.roll(children, 1))
    edges = np.argsort(2 * source + ~eldest, kind="stable")
    indptr = np.searchsorted(source[edges], np.arange(n + 2)).astype(np.int32)
    tree = scipy.sparse.csr_array((np.ones(n), children[edges], indptr), shape=(n + 1, n + 1))
    rank = np.empty(n + 1, np.intp)
    rank[depth_first_order(tree, n, return_predecessors=False)[::-1]] = np.arange(n + 1)
    return rank


def column_counts(rows: np.ndarray, columns: np.ndarray, parents: np.ndarray) -> np.ndarray:
    """The entries in each column of the factor, whose tree is in postorder.

    Row i of the factor is the union of the paths up to i from its entries in the matrix. Mark +1
    where each path starts, -1 where it meets the next one, and -1 above i. The marks in a column's
    subtree then count the rows that pass through it (Gilbert, Ng and Peyton 1994).
    """
    n = parents.size
    keys = np.maximum(rows, columns) * n + np.minimum(rows, columns)
    row, start = np.divmod(np.sort(np.append(keys, np.arange(n) * (n + 1))), n)
    has_next = np.flatnonzero(row[1:] == row[:-1])
    # In postorder, the paths from a and from b meet at the greatest parent of a, ..., b - 1.
    meetings = _range_maxima(parents, start[has_next], start[has_next + 1])
    marks = np.bincount(start, minlength=n + 1)
    marks -= np.bincount(np.append(meetings, parents), minlength=n + 1)
    totals = np.append(0, np.cumsum(marks[:n]))
    return totals[1:] - totals[_first_descendants(parents)]


def _range_maxima(values: np.ndarray, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """The greatest of each `values[start:end]`, from two windows whose length is a power of two."""
    found = np.empty(starts.size, values.dtype)
    powers = np.frexp(ends - starts)[1] - 1
    for power in range(powers.max(initial=-1) + 1):
        length = 1 << power
        these = np.flatnonzero(powers == power)
        found[these] = np.maximum(values[starts[these]], values[ends[these] - length])
        values = np.maximum(values[:-length], values[length:])
    return found


def _first_descendants(parents: np.ndarray) -> np.ndarray:
    """Where each column's subtree begins."""
    first = np.arange(parents.size + 1)
    np.minimum.at(first, parents, np.arange(parents.size))
    while not np.array_equal(further := first[first], first):
        first = further
    return first[:-1]
