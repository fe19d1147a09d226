"""Positive definite matrices with the structure that real ones have, as SciPy arrays."""

import networkx as nx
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


def laplacian(weights):
    """That of a graph with these symmetric weights. It is only semidefinite."""
    return sp.csr_array(sp.diags_array(weights.sum(axis=1)) - weights)


def weighted(graph, spread, seed=0):
    """Random weights from one to `spread`, on the edges of a NetworkX graph."""
    upper = sp.triu(nx.to_scipy_sparse_array(graph, dtype=float), format="csr")
    upper.data = spread ** np.random.default_rng(seed).random(upper.nnz)
    return sp.csr_array(upper + upper.T)


def _laplacian(edges, n):
    weights = sp.coo_array((1 + np.arange(len(edges)) / 7, tuple(np.transpose(edges))), (n, n))
    return laplacian(weights + weights.T)


def tree(n):
    """A weighted binary tree's Laplacian, grounded weakly everywhere."""
    return _laplacian([(i, (i - 1) // 2) for i in range(1, n)], n) + sp.eye_array(n) / 10


def arrowhead(n):
    """A full first row and column, whose equal terms all round one way."""
    matrix = np.diag(np.append(n / 3, np.full(n - 1, 0.7)))
    matrix[0, 1:] = matrix[1:, 0] = 1 / 3
    return sp.csr_array(matrix)


def blocks(n):
    """Parts that do not meet, one of them a single row."""
    return sp.block_diag([np.eye(1) / 3, random(n // 2), ring(n - 1 - n // 2)])


def graded(n):
    """Rows in units that span a factor of thirty."""
    units = sp.diags_array(np.geomspace(1, 30, n))
    return units @ tridiagonal(n) @ units


def repeated(n):
    """The Gram matrix of features that come three times each, with a little on its diagonal."""
    features = np.repeat(np.random.default_rng(0).standard_normal((-(-n // 3), 4)), 3, axis=0)[:n]
    return sp.csr_array(features @ features.T + np.eye(n) / 10)


def stored_zeros(n):
    """A path in a pattern that has a second band, of zeros."""
    matrix = sp.coo_array(
        tridiagonal(n) + sp.diags_array([9.0, 9.0], offsets=[-2, 2], shape=(n, n))
    )
    matrix.data[matrix.data == 9] = 0
    return matrix


def integers(n):
    """32-bit integers that float32 cannot hold."""
    return sp.csr_array((tridiagonal(n, 2.05) * (2**25 + 3)).astype(np.int32))


def random(n):
    """Dense, with a condition number of 100."""
    basis = np.linalg.qr(np.random.default_rng(n).standard_normal((n, n)))[0]
    matrix = basis * np.geomspace(0.1, 10, n) @ basis.T
    return sp.csr_array((matrix + matrix.T) / 2)
