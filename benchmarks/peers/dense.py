"""Greedy selection by dense linear algebra. Ties go to the lower index."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

Matrix = np.ndarray | sp.sparray


class Picks(NamedTuple):
    """The items in the order picked, and the gain of each as a natural logarithm."""

    indices: np.ndarray
    gains: np.ndarray


def cholesky_inverse(kernel: Matrix) -> np.ndarray:
    """One Cholesky factorisation and the inverse from it. Only the lower triangle is filled.

    This is the least that a dense double greedy needs. A sparse kernel is made dense first, so
    pass an array to keep that out of a timing.
    """
    dense = kernel if isinstance(kernel, np.ndarray) else kernel.toarray()
    # The kernel is symmetric, and its transpose has the layout that LAPACK wants.
    factor, failure = lapack.dpotrf(dense.T, lower=True)
    if failure:
        raise ValueError("the kernel is not positive definite; add a ridge")
    return lapack.dpotri(factor, lower=True, overwrite_c=True)[0]


def greedy_logdet(kernel: Matrix, k: int) -> Picks:
    """Pick k times the item with the greatest gain `log s(i | picked)`, in O(n k^2) in all."""
    factor = _GrowingCholesky(kernel.diagonal(), k)
    indices, gains = np.empty(k, dtype=int), np.empty(k)
    for step in range(k):
        item = indices[step] = np.argmax(factor.variances)
        gains[step] = np.log(factor.variances[item])
        factor.condition_on(item, _row(kernel, item))
    return Picks(indices, gains)


def greedy_features(X: np.ndarray, quality: np.ndarray, k: int) -> np.ndarray:
    """The picks of `greedy_logdet` for the kernel of weighted embeddings, a row at a time."""
    factor, indices = _GrowingCholesky(quality**2 * np.einsum("ij,ij->i", X, X), k), []
    for _ in range(k):
        indices.append(item := np.argmax(factor.variances))
        factor.condition_on(item, quality * (X @ (quality[item] * X[item])))
    return np.array(indices)


def greedy_mutual_information(kernel: Matrix, k: int) -> Picks:
    """Pick k times the item with the greatest gain `log s(i | picked) - log s(i | the others)`.

    The others are the unpicked items but i, so the second variance is one over a diagonal entry of
    the inverse of the unpicked block. After one inversion, each pick updates that diagonal in
    O(n k).
    """
    inverse = cholesky_inverse(kernel)
    picked = _GrowingCholesky(kernel.diagonal(), k)
    unpicked = _GrowingCholesky(inverse.diagonal(), k)
    indices, gains = np.empty(k, dtype=int), np.empty(k)
    for step in range(k):
        ratios = picked.variances.clip(0) * unpicked.variances.clip(0)
        item = indices[step] = np.argmax(ratios)
        gains[step] = np.log(ratios[item])
        picked.condition_on(item, _row(kernel, item))
        column = np.concatenate([inverse[item, :item], inverse[item:, item]])
        unpicked.condition_on(item, column)
    return Picks(indices, gains)


class _GrowingCholesky:
    """The variances of all items given those picked, kept by one new row of a factor per pick."""

    def __init__(self, diagonal: np.ndarray, capacity: int) -> None:
        if not 0 <= capacity <= len(diagonal):
            raise ValueError(f"k must be between 0 and the number of items, {len(diagonal)}")
        self.variances = np.array(diagonal, dtype=np.float64)
        self.rows = np.empty((capacity, len(diagonal)))
        self.count = 0

    def condition_on(self, item: int, covariances: np.ndarray) -> None:
        earlier = self.rows[: self.count]
        row = (covariances - earlier[:, item] @ earlier) / np.sqrt(self.variances[item])
        self.rows[self.count] = row
        self.count += 1
        self.variances -= row**2
        self.variances[item] = -np.inf


def _row(kernel: Matrix, item: int) -> np.ndarray:
    return kernel[item] if isinstance(kernel, np.ndarray) else kernel[[item]].toarray()[0]
