"""Positive definite matrices with the structure that real ones have, as SciPy arrays."""

import numpy as np
import scipy.sparse as sp


def tridiagonal(n, middle=2.5):
    """A path."""
    return sp.diags_array([-1.0, middle, -1.0], offsets=[-1, 0, 1], shape=(n, n))


def kronecker(rows, columns):
    """A separable field. Many entries of its factor cancel exactly."""
    return sp.kron(tridiagonal(rows), tridiagonal(columns))


def ring(n):
    """A cycle. The fill of a long one underflows."""
    offsets = [1 - n, -1, 0, 1, n - 1]
    return sp.diags_array([-1.0, -1.0, 4.0, -1.0, -1.0], offsets=offsets, shape=(n, n))


def pedigree(n):
    """The inverse of a relationship matrix, in which each child has two random parents."""
    rng, founders = np.random.default_rng(0), max(n // 12, 4)
    inheritance = np.eye(n)
    for child in range(founders, n):
        inheritance[child, rng.choice(child, 2, replace=False)] = -0.5
    precisions = np.where(np.arange(n) < founders, 1.0, 2.0)
    return sp.csr_array(inheritance.T * precisions @ inheritance)
