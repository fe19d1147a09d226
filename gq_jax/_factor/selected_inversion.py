"""Selected inversion: entries of a sparse inverse for about the cost of its factor, on the host.

With `A = L D L^T` and `Z = A^-1`, take some columns J of L and the later rows S that they touch.
With `W = L_SJ L_JJ^-1`, Takahashi's equations are

    Z_SJ = -Z_SS W,    Z_JJ = L_JJ^-T D_J^-1 L_JJ^-1 - W^T Z_SJ.

J and S together are a *front*, and S lies inside the front of its first row. So one pass from the
root of the elimination tree gives Z on every front, by dense products.

The tree and the fronts come from the pattern of A. That of the computed factor would not do, as it
lacks the entries that cancel or underflow.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
import scipy.sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import depth_first_order, minimum_spanning_tree

from .._core import limits
from .sparse import superlu

_EPS = float(np.finfo(np.float64).eps)
_invert_triangle = cast(Any, lapack).dtrtri


class Selected(NamedTuple):
    """Parts of Z. The form of a vector on one row, or on one pair, has the relative `error`."""

    diagonal: np.ndarray
    entries: np.ndarray  # at the pairs that were asked
    solve: Callable[[np.ndarray], np.ndarray]
    error: float


class _Front(NamedTuple):
    start: int  # its own columns are a range
    end: int
    rows: np.ndarray  # those, and then S
    parent: int


def selected_inverse(
    matrix: Any, rows: Any = (), columns: Any = (), least: float = 0.0, inexact: float = 0.0
) -> Selected | None:
    """The diagonal of a CSR matrix's inverse, and its entries at the given pairs.

    `least` is a lower bound on the eigenvalues, and `inexact` the entries' relative error. The
    result is None if the matrix is not safely definite, if the fronts would not fit in memory, or
    if some row fails its check.
    """
    diagonal = matrix.diagonal()
    if not (np.isfinite(matrix.data).all() and diagonal.min() > 0):
        return None
    scale = diagonal**-0.5
    unit = matrix.copy()
    unit.data *= np.repeat(scale, np.diff(unit.indptr)) * scale[unit.indices]
    try:
        factors = superlu(unit)
    except (RuntimeError, MemoryError):
        return None
    pivots = factors.U.diagonal()
    if not (pivots.min() > _EPS and np.array_equal(factors.perm_r, factors.perm_c)):
        return None
    edges = scipy.sparse.tril(unit, -1, format="coo")
    tree = _elimination_tree(factors.perm_c[edges.row], factors.perm_c[edges.col], diagonal.size)
    lower, parents, rank = _in_postorder(factors.L, tree)
    pivots = pivots[np.argsort(rank)]
    place = rank[factors.perm_c]
    # The matrix's own entries are asked as well: they complete the fronts, and serve the check.
    rows = np.asarray(rows, int)
    columns = np.asarray(columns, int)
    first = place[np.append(rows, edges.row)]
    second = place[np.append(columns, edges.col)]
    pairs = np.stack([np.minimum(first, second), np.maximum(first, second)])
    by_column = np.argsort(pairs[0], kind="stable")
    pairs = pairs[:, by_column]
    fronts = _fronts(lower, _cuts(parents, np.diff(lower.indptr) - 1), pairs)
    if fronts is None:
        return None
    own, found, growth = _takahashi(lower, pivots, fronts, pairs)

    terms = np.bincount(lower.indices)
    longest_sum = np.max(terms * own)
    own = own[place]
    entries = np.empty_like(found)
    entries[by_column] = found
    entries, at_edges = np.split(entries, [rows.size])
    norm = abs(unit).sum(axis=1).max()
    norm_of_inverse = own.sum()
    if least > 0 and np.max(own / diagonal) * least <= 1.01:  # else `least` is refuted
        norm_of_inverse = min(norm_of_inverse, diagonal.max() / least)
    # The factor is exact for a nearby matrix, and at worst a pivot's terms all round one way.
    nearby = 4 * _backward_error(unit, factors) + (8 * _EPS + 2 * inexact) * norm
    # A front's rounding meets a vector as elimination leaves it there, which its form bounds.
    in_fronts = (8 + max(front.rows.size for front in fronts)) * norm * max(growth, own.max())
    error = float(nearby * norm_of_inverse + _EPS * (longest_sum + in_fronts))
    if not (own.min() > 0 and error < 0.1 and _rows_fit(edges, own, at_edges, error)):
        return None
    solve = lambda rhs: scale * factors.solve(scale * rhs)
    return Selected(own / diagonal, entries * scale[rows] * scale[columns], solve, error)


def _rows_fit(edges: Any, diagonal: np.ndarray, at_edges: np.ndarray, error: float) -> bool:
    """Whether every diagonal entry of `A Z` is one, to the error that is claimed for Z.

    A has a unit diagonal, and `edges` are its entries below that.
    """
    ends = np.append(edges.row, edges.col)
    by_row = lambda terms: np.bincount(ends, np.tile(terms, 2), diagonal.size)
    product = diagonal + by_row(edges.data * at_edges)
    size = diagonal + by_row(abs(edges.data) * np.sqrt(diagonal[edges.row] * diagonal[edges.col]))
    summing = _EPS * (np.bincount(ends, minlength=diagonal.size) + 4)
    return bool(np.all(abs(product - 1) <= (error + summing) * size))


def _elimination_tree(rows: np.ndarray, columns: np.ndarray, n: int) -> np.ndarray:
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
    return np.array(parents, np.int32)


def _backward_error(matrix: Any, factors: Any) -> float:
    """The factor's backward error, measured on solutions, where small eigenvalues weigh most."""
    rhs = np.stack([np.ones(n := matrix.shape[0]), np.random.default_rng(0).normal(size=n)], 1)
    x = factors.solve(rhs)
    return np.max(np.linalg.norm(rhs - matrix @ x, axis=0) / np.linalg.norm(x, axis=0))


def _in_postorder(lower: Any, parents: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
    """L with every subtree a range of columns, their parents, and each old column's new place."""
    lower.eliminate_zeros()  # any that SuperLU stores may lie outside the tree
    n = lower.shape[0]
    counts = np.diff(lower.indptr)
    # A node's children are visited as a chain of siblings, as SciPy rescans a list of them.
    children = np.lexsort((-counts, parents)).astype(np.int32)
    above = parents[children]
    eldest = np.append(True, above[1:] != above[:-1])
    source = np.where(eldest, above, np.roll(children, 1))
    edges = np.lexsort((~eldest, source))
    indptr = np.searchsorted(source[edges], np.arange(n + 2)).astype(np.int32)
    tree = scipy.sparse.csr_array((np.ones(n), children[edges], indptr), shape=(n + 1, n + 1))
    order = depth_first_order(tree, n, return_predecessors=False)[::-1]
    rank = np.empty(n + 1, np.int32)
    rank[order] = np.arange(n + 1)
    lower = lower[:, order[:-1]]
    lower.indices = rank[lower.indices]
    return lower, rank[parents[order[:-1]]], rank[:-1]


def _cuts(parents: np.ndarray, below: np.ndarray) -> list[int]:
    """Where the fronts begin. A child or a sibling joins one if that stores few more zeros."""
    starts = []
    parent = parents.tolist()
    count = below.tolist()
    for top, above in enumerate(parent):
        start = top
        while starts:
            its = parent[start - 1]
            size = top + 1 - starts[-1]
            height = count[top] + top + 1 - start
            small = size <= limits.FRONT_COLUMNS and (its <= top or its == above)
            alike = its <= top and 8 * (height - count[start - 1]) <= height
            if not (small or (alike and size <= 8 * limits.FRONT_COLUMNS)):
                break
            start = starts.pop()
        starts.append(start)
    return [*starts, len(parent)]


def _fronts(lower: Any, cuts: list[int], pairs: np.ndarray) -> list[_Front] | None:
    """The rows of each front: those of its columns, of its pairs, and of the fronts below it."""
    owner = np.repeat(np.arange(len(cuts) - 1), np.diff(cuts))
    entries = lower.indptr[cuts]
    asked = np.searchsorted(pairs[0], cuts)
    inherited: list[list[np.ndarray]] = [[] for _ in cuts]
    fronts = []
    work = 0
    for f, (start, end) in enumerate(zip(cuts, cuts[1:], strict=False)):
        own = lower.indices[entries[f] : entries[f + 1]], pairs[1, asked[f] : asked[f + 1]]
        later = np.concatenate([*own, *inherited[f]])
        later = np.sort(later[later >= end])
        later = later[np.append(True, later[1:] != later[:-1])] if later.size else later
        rows = np.concatenate([np.arange(start, end), later])
        fronts.append(_Front(start, end, rows, int(owner[later[0]]) if later.size else -1))
        inherited[fronts[-1].parent].append(later)
        work += rows.size**2
        if rows.size**2 > limits.SELECTED_ENTRIES or work > 64 * (lower.nnz + 2**24):
            return None
    return fronts


def _takahashi(
    lower: Any, pivots: np.ndarray, fronts: list[_Front], pairs: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float]:
    """The diagonal, the pairs, and the greatest sum of absolute terms in any `W^T Z W`."""
    own = np.empty_like(pivots)
    found = np.empty(pairs.shape[1])
    growth = 0.0
    waiting = np.bincount([front.parent + 1 for front in fronts], minlength=len(fronts) + 1)[1:]
    position = np.empty(pivots.size, np.intp)
    kept = {}
    column = np.repeat(np.arange(pivots.size, dtype=np.int32), np.diff(lower.indptr))
    asked = np.searchsorted(pairs[0], np.arange(pivots.size + 1))
    for f, (start, end, rows, parent) in reversed(list(enumerate(fronts))):
        size = end - start
        entries = slice(lower.indptr[start], lower.indptr[end])
        position[rows] = np.arange(rows.size)
        panel = np.zeros((rows.size, size))
        z = np.empty((rows.size, rows.size))
        panel[position[lower.indices[entries]], column[entries] - start] = lower.data[entries]
        root = _invert_triangle(panel[:size].T, unitdiag=True)[0].T
        z[:size, :size] = root.T @ (root / pivots[start:end, None])
        if parent >= 0:
            places = fronts[parent].rows.searchsorted(rows[size:])
            w = panel[size:] @ root
            z[size:, size:] = later = kept[parent].take(places, 0).take(places, 1)
            z[size:, :size] = beside = -(later @ w)
            z[:size, size:] = beside.T
            z[:size, :size] -= w.T @ beside
            growth = max(growth, (np.sqrt(np.abs(later.diagonal())) @ np.abs(w)).max() ** 2)
            waiting[parent] -= 1
            if not waiting[parent]:
                del kept[parent]
        if waiting[f]:
            kept[f] = z
        own[start:end] = z.diagonal()[:size]
        if (mine := slice(asked[start], asked[end])).start < mine.stop:
            found[mine] = z[position[pairs[1, mine]], pairs[0, mine] - start]
    return own, found, growth
