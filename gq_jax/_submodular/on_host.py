"""Greedy selection by the log-determinant in NumPy, which compiles nothing and reads few rows.

It makes the picks of `factored.select`, with the same bounds, and leaves to that whatever is out of
the ordinary: a kernel near the end of its rank, or one that may be unfit.

Variances only fall. So picks are foreseen among the best few items for as long as those stay ahead
of where all the others last stood, and one matrix product then brings every item up to date.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import numpy as np
import scipy.linalg

from .. import _inputs as inputs
from .._core import limits
from .._core.devices import lies_on_cpu
from .._core.host import in_numpy, is_traced
from .._core.progress import show
from .._core.scaling import least_share
from .._factor.dense import cholesky
from .._operator.operator import Operator
from .factored import variance_error
from .picks import CLOSE_GAINS, log_slack, tie_width

_FEW = 256  # the items among which picks are foreseen
_BLOCK = 32  # the most picks between two updates


class Source(NamedTuple):
    """A kernel in NumPy."""

    values: np.ndarray  # its entries or its features, which count only off the diagonal
    quality: np.ndarray | None  # with features
    diagonal: np.ndarray
    dtype: np.dtype  # the working precision
    examined: bool
    entry_error: float | None = None

    def rows(self, items: Any) -> np.ndarray:
        """Some whole rows."""
        X = self.values
        q = self.quality
        if q is None:
            return X[items]
        gemm: Any = scipy.linalg.get_blas_funcs("gemm", (X,))
        return gemm(1, X.T, (q[items, None] * X[items]).T, trans_a=True).T * q

    def among(self, items: np.ndarray) -> Callable[[int], np.ndarray]:
        """A function from a place in `items` to that row of their submatrix."""
        if self.quality is None:
            return lambda i: self.values[items[i]][items]
        root = self.quality[items, None] * self.values[items]
        return lambda i: root @ root[i]


def unexamined(L: Any) -> Source | None:
    """A large dense array as it stands: to examine it would cost far more than the selection."""
    if not (type(L) is np.ndarray or isinstance(L, jax.Array)) or is_traced(L):
        return None
    if (
        L.shape != L.shape[:1] * 2
        or L.size <= limits.THREADED_ENTRIES
        or L.dtype not in ("f4", "f8")
    ):
        return None
    if not (lies_on_cpu(L) and getattr(L, "is_fully_addressable", True)):
        return None
    values: Any = np.asarray(L)
    values = values.T if values.flags.f_contiguous else values
    diagonal = values.diagonal().astype(float)
    return Source(values, None, diagonal, inputs.working_dtype(L.dtype), False)


def source_of(op: Operator) -> Source | None:
    """A concrete operator with no fault on a CPU, if it is dense or made of features."""
    matrix: Any = op.matrix
    if not (matrix.on_cpu and matrix.works_in_numpy and matrix.cheap_entries):
        return None
    if is_traced(op) or int(op.spectrum.status):
        return None
    matrix, ridge = in_numpy((matrix, op.ridge))
    parts = (matrix.values, None) if matrix.rank is None else (matrix.features, matrix.quality)
    with np.errstate(all="ignore"):
        diagonal = (matrix.diagonal() + ridge).astype(float)
    return Source(*parts, diagonal, op.dtype, True, matrix.entry_error)


class _HostFactor:
    """The rows of a partial Cholesky factor, in float64.

    Large products all go through SciPy's BLAS, as NumPy's has threads of its own that would spin.
    """

    def __init__(self, source: Source, rank: int, least: float) -> None:
        self.source = source
        self.least = least
        self.items = []
        self.rows = np.empty((rank, source.diagonal.size))
        self.explained = np.zeros(source.diagonal.size)

    def extend(self, items: Any) -> bool:
        """Pivot on these items in turn, and say whether each had variance enough."""
        items = list(items)
        start = len(self.items)
        routines = cast(Any, scipy.linalg)
        done = self.rows[:start]
        new = self.rows[start : start + len(items)]
        new[:] = self.source.rows(items)
        if start:
            routines.blas.dgemm(-1, done.T, done[:, items], 1, new.T, overwrite_c=True)
        new[range(len(items)), items] = self.source.diagonal[items] - self.explained[items]
        corner = cholesky(new[:, items])
        if not (corner.succeeded and corner.pivots.min() > self.least):
            return False
        routines.blas.dtrsm(1, corner.upper, new.T, side=1, overwrite_b=True)
        self.explained += np.einsum("ij,ij->j", new, new)
        self.items.extend(items)
        return True

    def foresee(self, allowed: np.ndarray, most: int) -> list[tuple[int, int]]:
        """At least one more pick, each with its runner-up, which is itself if there is none."""
        own = self.source.diagonal
        tie = tie_width(self.source.dtype)
        few = np.flatnonzero(allowed)
        ceiling = -np.inf
        first_top = own[allowed].max()
        if few.size > _FEW:
            reach = (own[few] - first_top) - (1 - tie) * self.explained[few]
            order = np.argpartition(reach, -_FEW - 1)
            ceiling = reach[order[-_FEW - 1]]
            best = few[order[-_FEW:]]
            # Among many ties, the first need not be one of those that the partition chose.
            pair = few[list(_best_two(own[few] - first_top, self.explained[few], tie)[:2])]
            few = np.union1d(best, pair)
        start = len(self.items)
        picks = []
        row_of = self.source.among(few)
        rows = np.empty((start + most, few.size))
        explained = self.explained[few]
        own = own[few]
        rows[:start] = self.rows[:start, few]
        for t in range(start, start + most):
            top = own.max()
            i, rival, second = _best_two(own - top, explained, tie)
            if picks and not second - (first_top - top) * (1 + tie) > ceiling:
                break
            picks.append((few[i], few[rival if second > -np.inf else i]))
            row = row_of(i) - rows[:t, i] @ rows[:t]
            rows[t] = row = row * (own[i] - explained[i]) ** -0.5
            explained += row * row
            own[i] = -np.inf
        return picks

    def before_each(
        self, items: np.ndarray
    ) -> tuple[np.ndarray, Callable[[float | None], np.ndarray]]:
        """What the pivots before number t explain of `items[t]`, and its `variance_error`."""
        rows = self.rows[: len(self.items)]
        own = self.source.diagonal
        columns = np.triu(rows[:, items], 1)
        weights = scipy.linalg.solve_triangular(rows[:, self.items], columns, check_finite=False)
        explained = np.sum(columns**2, axis=0)
        sizes = np.sqrt(own[self.items]) @ np.abs(weights)
        known = np.arange(len(rows)), own[items], explained, sizes, self.source.dtype
        return explained, partial(variance_error, *known)


def _best_two(own: np.ndarray, explained: np.ndarray, tie: float) -> tuple[Any, Any, Any]:
    """The first item that ties with the best, and the best of the others with its score."""
    scores = own - explained
    item = (scores + tie * explained >= scores.max()).argmax()
    scores[item] = -np.inf
    return item, (rival := scores.argmax()), scores[rival]


@np.errstate(all="ignore")
def select(source: Source, k: int, chosen: Any, allowed: Any, stop_early: bool, ticket: Any) -> Any:
    """The fields of a `Selection` of up to k > 0 picks and its doubtful rounds, or None."""
    own = source.diagonal
    dtype = source.dtype
    given = np.flatnonzero(chosen).tolist()
    if not (own.min() >= 0 and 1e-20 < own.max() < 1e20):
        return None
    # An item that is spent then stays behind every pick.
    least = 2 * least_share(dtype) * own.max()
    factor = _HostFactor(source, len(given) + k, least)
    allowed = allowed.copy()
    rivals = list(given)
    if not all(factor.extend(given[i : i + _BLOCK]) for i in range(0, len(given), _BLOCK)):
        return None
    while left := len(factor.rows) - len(factor.items):
        items, seconds = zip(*factor.foresee(allowed, min(left, _BLOCK)), strict=True)
        if not (factor.extend(items) and np.all(factor.explained <= 1.01 * own)):
            return None
        allowed[list(items)] = False
        rivals += seconds
        show(ticket, len(factor.items) - len(given))
        if stop_early and factor.rows[len(rivals) - 1, items[-1]] < 0.99:
            break

    items = np.array(factor.items)
    rivals = np.array(rivals)
    if not (source.examined or _looks_symmetric(source.values, items)):
        return None
    (explained, error), (its, its_error) = map(factor.before_each, (items, rivals))
    value = own[items] - explained
    lead = (own[items] - own[rivals]) - (explained - its)
    if not np.all(value - error(None) > least):
        return None
    error = error(source.entry_error)
    its_error = its_error(source.entry_error)
    lower = np.log(np.maximum(value - error, 0))
    upper = np.log(value + error)
    new = np.arange(items.size) >= len(given)
    stops = new & stop_early & ~(value > 1 + tie_width(dtype) * explained)
    made = new & (np.cumsum(stops) == 0)
    unsure = stop_early & new & (np.cumsum(stops) == stops) & (lower <= 0) & (upper > 0)
    is_open = (made & (rivals != items) & (lead < error + its_error)) | unsure

    full = lambda a, fill, dtype: np.append(a[made], [fill] * (k - made.sum())).astype(dtype)
    lower = lower - log_slack(lower, 0, dtype)
    upper = upper + log_slack(upper, 0, dtype)
    mask = chosen.copy()
    mask[items[made]] = True
    ends = (full(end, 0, dtype) for end in (lower, upper))
    fields = (full(items, -1, np.int32), mask, *ends, is_open.sum(dtype=np.int32), np.int32(0))
    return fields, np.sum(is_open & ~(upper - lower <= CLOSE_GAINS))


def _looks_symmetric(values: np.ndarray, items: np.ndarray) -> bool:
    """Whether the items' rows equal their columns among themselves, and in a sample of the rest."""
    items = np.sort(items)
    others = np.union1d(items, np.linspace(0, len(values) - 1, _FEW).astype(int))
    return np.array_equal(values[np.ix_(items, others)], values[np.ix_(others, items)].T)
