"""`L D L^T` of a sparse matrix on the host, and what it will cost."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from scipy.sparse.csgraph import reverse_cuthill_mckee


def superlu(matrix: Any) -> Any:
    """SuperLU's factors, in a minimum-degree order and with no pivoting. It can raise."""
    options: Any = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    options["panel_size"] = 4  # wider panels only search more of a sparse factor
    return scipy.sparse.linalg.splu(scipy.sparse.csc_array(matrix), "MMD_AT_PLUS_A", **options)


def band_places(matrix: Any) -> np.ndarray:
    """The place of each row of a CSR matrix in the reverse Cuthill-McKee order."""
    places = np.empty(matrix.shape[0], np.int32)
    places[reverse_cuthill_mckee(matrix, symmetric_mode=True)] = np.arange(places.size)
    return places


def envelope(matrix: Any) -> np.ndarray:
    """How far each row reaches to the left in that order, its diagonal included.

    A factor fills no more than this, so the sum of the squares bounds its operations.
    """
    places, filled = band_places(matrix), np.diff(matrix.indptr) > 0
    leftmost = places.copy()
    leftmost[filled] = np.minimum.reduceat(places[matrix.indices], matrix.indptr[:-1][filled])
    return np.maximum(places - leftmost, 0) + 1.0
