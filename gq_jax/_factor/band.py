"""A sparse matrix as a band: its factor, and a quick bound on what any factor will cost."""

from typing import Any

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import reverse_cuthill_mckee

from .factor import Factor


class BandFactor(Factor):
    """The Cholesky factor of a band matrix, in NumPy. Row k holds the kth diagonal below."""

    bands: np.ndarray

    @property
    def succeeded(self) -> bool:
        """Whether the matrix was finite and positive definite, to working precision."""
        return bool(np.isfinite(self.bands[0]).all())

    def solve(self, columns: Any) -> Any:
        return scipy.linalg.cho_solve_banded((self.bands, True), columns, check_finite=False)


def band_cholesky(bands: np.ndarray) -> BandFactor:
    """The factor of a matrix in that storage, which is overwritten. It never raises."""
    try:
        return BandFactor(scipy.linalg.cholesky_banded(bands, True, True, check_finite=False))
    except np.linalg.LinAlgError:
        return BandFactor(np.full((1, 1), np.nan))


def band_places(matrix: Any) -> np.ndarray:
    """The place of each row of a CSR matrix in the reverse Cuthill-McKee order."""
    places = np.empty(matrix.shape[0], np.int32)
    places[reverse_cuthill_mckee(matrix, symmetric_mode=True)] = np.arange(places.size)
    return places


def envelope(matrix: Any) -> np.ndarray:
    """How far each row reaches to the left in that order, its diagonal included.

    A factor fills no more than this, so the sum of the squares bounds its operations.
    """
    places = band_places(matrix)
    filled = np.diff(matrix.indptr) > 0
    leftmost = places.copy()
    leftmost[filled] = np.minimum.reduceat(places[matrix.indices], matrix.indptr[:-1][filled])
    return np.maximum(places - leftmost, 0) + 1.0
