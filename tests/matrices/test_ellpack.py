"""A sparse matrix in ELLPACK form multiplies as the dense one does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import (
    assert_brackets,
    normal,
)

import gq_jax as gq
from benchmarks import data
from gq_jax._core import limits
from gq_jax._matrices.ellpack import lay_out
from gq_jax._matrices.sparse import from_scipy


@pytest.mark.parametrize("shape", ["even", "ragged", "hub", "empty"])
def test_an_ellpack_product_is_the_dense_one(shape):
    rng, n = np.random.default_rng(0), 60
    lengths = {
        "even": np.full(n, 5),
        "ragged": rng.integers(0, 30, n),
        "hub": np.append(rng.integers(0, 2, n - 1), n),
        "empty": np.zeros(n, int),
    }[shape]
    dense = np.zeros((n, n))
    for row, length in zip(dense, lengths, strict=True):
        row[rng.permutation(n)[:length]] = rng.integers(1, 9, length)
    block = jnp.array(rng.integers(-9, 9, (n, 5)), float)  # whole numbers, so every sum is exact

    @jax.jit
    def products(matrix, layout):
        packed = layout.pack(matrix.values, *matrix.pattern)
        return packed.multiply(block[:, :1], True), packed.multiply(block, True)

    stored = sp.csr_array(dense)
    one, many = products(from_scipy(stored, np.float64), lay_out(stored.indptr))
    np.testing.assert_array_equal(one, dense @ block[:, :1])
    np.testing.assert_array_equal(many, dense @ block)


@pytest.mark.rounding
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_ellpack_matrix_gets_true_bounds_and_its_derivative(dtype, monkeypatch):
    monkeypatch.setattr(limits, "ELLPACK_SIZES", (0, 2**24))
    links = sp.csr_array(np.random.default_rng(0).random((800, 800)) < 0.004, dtype=float)
    matrix = data.combinatorial_laplacian(links + links.T) + sp.eye_array(800)
    op, vectors = gq.as_operator(matrix.astype(dtype)), normal(3, 800).astype(dtype)
    assert op.matrix.layout.starts is not None
    form = lambda u: (lambda bounds: (bounds.value, bounds))(gq.bif(op, u, rtol=1e-4))
    slopes, bounds = jax.jit(jax.vmap(jax.grad(form, has_aux=True)))(vectors)
    solutions = np.linalg.solve(matrix.toarray(), np.asarray(vectors, float).T).T
    assert_brackets(bounds, np.sum(solutions * np.asarray(vectors, float), axis=1))
    assert np.linalg.norm(slopes - (2 * solutions).astype(dtype)) < 2e-2 * np.linalg.norm(solutions)
