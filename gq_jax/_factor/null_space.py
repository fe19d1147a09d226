"""A semidefinite matrix with a known null space, through the factor of all but a few of its rows.

Let V be an orthonormal basis of the null space, and *pin* as many rows, on which V is independent.
The other rows and columns are a definite matrix G. With K its inverse, filled out with zeros, and
`P = I - V V^T`, the pseudo-inverse is `P K P` and the pseudo-determinant `det G / det(V_pinned)^2`.
"""

import numpy as np
import scipy.linalg

from .sparsity import Digested

_EPS = float(np.finfo(float).eps)


class NullSpace(Digested):
    """The span of some vectors, of which there may be none."""

    def __init__(self, vectors: np.ndarray, eps: float = _EPS) -> None:
        """Take finite vectors as rows, which were rounded to the given eps."""
        super().__init__(vectors, np.array(eps))
        count, n = vectors.shape
        self.eps = eps
        self.basis, condition = _orthonormal(vectors) if count else (vectors.T, 0.0)
        # The angle by which rounding can have turned the span.
        self.angle = 4 * _EPS * (count + condition)
        self.pinned = np.zeros(0, int)
        if count:
            *_, order = scipy.linalg.qr(self.basis.T, mode="r", pivoting=True)
            self.pinned = order[:count]
        # The rows whose unit vectors are among those given, as that of an island of one node is.
        self.isolated = vectors[np.count_nonzero(vectors, axis=1) == 1].any(axis=0)

    @property
    def dimension(self) -> int:
        """The number of vectors."""
        return self.basis.shape[1]

    def projected(self, columns: np.ndarray) -> np.ndarray:
        """The columns less their parts in this space."""
        return columns - self.basis @ (self.basis.T @ columns) if self.dimension else columns

    def log_volume(self) -> tuple[float, float]:
        """`log det(V_pinned)^2`, and a bound on its rounding."""
        if not self.dimension:
            return 0.0, 0.0
        sizes = np.linalg.svdvals(self.basis[self.pinned])
        each = self.angle / sizes + _EPS * (len(self.basis) + np.abs(np.log(sizes)))
        return 2 * np.log(sizes).sum(), 4 * each.sum()


def _orthonormal(vectors: np.ndarray) -> tuple[np.ndarray, float]:
    """A basis as columns, and the vectors' condition number once they have unit lengths.

    It is Cholesky's QR, twice, which keeps the zeros of vectors that do not overlap.
    """
    with np.errstate(invalid="ignore"):
        rows = vectors / np.abs(vectors).max(axis=1, keepdims=True)
    rows = np.nan_to_num(rows / np.linalg.norm(rows, axis=1, keepdims=True))
    squares = np.linalg.eigvalsh(rows @ rows.T)
    if not squares[0] > 1e-12 * squares[-1]:
        raise ValueError(
            "The vectors of null_space are not independent, to working precision. Drop any that "
            "is zero or a combination of the others, and centre one that is nearly constant."
        )
    for _ in range(2):
        rows = scipy.linalg.solve_triangular(np.linalg.cholesky(rows @ rows.T), rows, lower=True)
    return rows.T, float(squares[-1] / squares[0]) ** 0.5
