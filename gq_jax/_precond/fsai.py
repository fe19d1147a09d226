"""A factorised sparse approximate inverse (Kolotilina and Yeremin 1993): `M^-1 = G^T G`.

G is lower triangular on the pattern of A. Its row i is the last row of the inverse Cholesky factor
of A's block on that row's pattern, so `G A G^T` has a unit diagonal.
"""

from typing import Any

import equinox as eqx
import numpy as np
import scipy.sparse
from jax.typing import DTypeLike

from .._core import limits
from .._inputs import as_csr
from .._matrices.sliced import Columns
from .._matrices.sparse import SparseMatrix, from_scipy
from .._operator.operator import Preconditioner


class ApproximateInverse(Preconditioner):
    """Two sparse products."""

    lower: SparseMatrix
    upper: SparseMatrix
    spectrum: None = eqx.field(default=None, kw_only=True)

    def solve(self, columns: Columns) -> Columns:
        return self.upper.one_way(self.lower.one_way(columns))


def approximate_inverse(host: Any, dtype: DTypeLike) -> ApproximateInverse:
    """Build G from a SciPy matrix with a positive diagonal."""
    n = host.shape[0]
    scale = scipy.sparse.diags_array(host.diagonal() ** -0.5)
    unit = as_csr(scale @ host @ scale)
    factor = _strongest(as_csr(scipy.sparse.tril(unit)))
    places = np.repeat(np.arange(n), np.diff(unit.indptr)) * n + unit.indices
    lengths = np.diff(factor.indptr)
    for length in np.unique(lengths):
        alike = np.flatnonzero(lengths == length)
        for rows in np.array_split(alike, 1 + alike.size * length**2 // limits.CHUNK_ENTRIES):
            entries = factor.indptr[rows, None] + np.arange(length)
            columns = factor.indices[entries].astype(np.int64)
            wanted = columns[:, :, None] * n + columns[:, None]
            found = np.minimum(np.searchsorted(places, wanted), places.size - 1)
            blocks = np.where(places[found] == wanted, unit.data[found], 0) + 1e-12 * np.eye(length)
            last = np.linalg.solve(blocks, np.eye(length)[-1])
            factor.data[entries] = last / np.sqrt(np.abs(last[:, -1:]))
    factor = factor @ scale
    return ApproximateInverse(*(from_scipy(as_csr(part), dtype) for part in (factor, factor.T)))


def _strongest(lower: Any) -> Any:
    """The pattern with each row cut to its greatest entries, of which the diagonal is one."""
    lengths = np.diff(lower.indptr)
    if lengths.max() > limits.FSAI_ROW:
        rows = np.repeat(np.arange(lengths.size), lengths)
        order = np.lexsort((-np.abs(lower.data), rows != lower.indices, rows))
        lower.data[order[np.arange(rows.size) - lower.indptr[rows] >= limits.FSAI_ROW]] = 0
        lower.eliminate_zeros()
    return lower
