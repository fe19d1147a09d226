"""Intrinsic models, against the dense pseudo-inverse in extended precision."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_tight, exact_logdet, exact_solve, normal
from structured import laplacian, weighted

import gq_jax as gq

N = 40
KEY = jax.random.key(0)


def icar():
    """Three islands, one of them a single node, with orthogonal null vectors."""
    parts = [nx.grid_2d_graph(5, 6), nx.star_graph(8), nx.empty_graph(1)]
    Q = laplacian(sp.csr_array(np.ceil(weighted(nx.disjoint_union_all(parts), 20).toarray())))
    vectors = np.repeat(np.eye(3), [30, 9, 1], axis=1)
    return Q, vectors, vectors


def random_walk():
    """Of the second order. The null vectors that it is given are not orthogonal."""
    differences = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(N - 2, N))
    line = np.vander(np.arange(N), 2).T
    return sp.csr_array(differences.T @ differences), line, line - [[(N - 1) / 2], [0]]


MODELS = pytest.mark.parametrize("model", [icar, random_walk])


@MODELS
@pytest.mark.parametrize(("x64", "rtol"), [(False, 1e-3), (True, 1e-6)])
def test_every_answer_is_that_of_the_pseudo_inverse(model, x64, rtol):
    Q, vectors, orthogonal = model()
    orthogonal = orthogonal.astype(np.longdouble)
    projector = orthogonal.T / np.sum(orthogonal**2, axis=1) @ orthogonal
    inverse = exact_solve(Q.toarray() + projector, np.eye(N)) - projector
    inverse *= np.outer(*[Q.diagonal() > 0] * 2)
    u = normal(2, N)
    with jax.enable_x64(x64):
        F = gq.factor(Q, null_space=vectors)
        assert_tight(F.logdet(), exact_logdet(Q.toarray() + projector), rtol)
        assert gq.logdet(KEY, F).value == F.logdet().value
        assert_tight(gq.inverse_diagonal(F), inverse.diagonal(), rtol)
        assert_tight(gq.bif(F, u), np.sum(u @ inverse * u, axis=1), rtol)
        assert_tight(gq.inverse_entries(F, 0, 20, rtol=10 * rtol), inverse[0, 20], 10 * rtol)
        found = jax.device_get(gq.solve(F, u))
    errors = found.x - u @ inverse
    assert np.all(np.sum(errors @ Q.toarray() * errors, axis=1) <= found.error.astype(float) ** 2)
    np.testing.assert_allclose(found.x, (u @ inverse).astype(float), rtol=rtol, atol=rtol)


@MODELS
def test_samples_meet_the_constraints_and_have_the_pseudo_inverse_as_covariance(model):
    Q, vectors, _ = model()
    draws = np.asarray(gq.factor(Q, null_space=vectors).sample(KEY, 60))
    np.testing.assert_allclose(draws @ vectors.T, 0, atol=1e-9)
    root = np.linalg.lstsq(np.asarray(jax.random.normal(KEY, (60, N))), draws)[0]
    np.testing.assert_allclose(root.T @ root, np.linalg.pinv(Q.toarray(), 1e-10), atol=1e-7)


def test_null_vectors_are_judged_row_by_row_in_the_callers_own_precision():
    path = laplacian(weighted(nx.path_graph(N), 3))
    stiff = laplacian(sp.diags_array([np.append(1e12, np.ones(N - 2))] * 2, offsets=[-1, 1]))
    with jax.enable_x64(False):
        for make in (
            lambda: path + 1e-8 * sp.eye_array(N),
            lambda: gq.linear_combination([1.0, 1e-8], [path, sp.eye_array(N)]),
            lambda: stiff + sp.diags_array(np.eye(N)[-1]),
        ):
            with pytest.raises(ValueError, match="not a null vector"):
                gq.factor(make(), null_space=np.ones(N))
        for rounded in (path.astype(np.float32), jnp.asarray(path.toarray(), jnp.bfloat16)):
            F = gq.factor(rounded, null_space=np.ones(N), throw=False)
            assert F.status <= gq.Status.PRECISION_LIMIT
    F = gq.factor(path, null_space=np.linalg.eigh(path.toarray())[1][:, 0])
    assert gq.factor(F).logdet().value == F.logdet().value


def test_a_false_null_space_is_an_error():
    Q, vectors, _ = icar()
    for wrong, message in (
        ([*vectors[:2], np.arange(N)], "Row 2 of null_space is not a null vector"),
        (vectors[1:], "whole null space"),
        ([*vectors, vectors.sum(axis=0)], "not independent"),
        (vectors * np.nan, "finite"),
        (vectors.T, "null_space"),
    ):
        with pytest.raises(ValueError, match=message):
            gq.factor(Q, null_space=np.array(wrong))
    with pytest.raises(ValueError, match="not a null vector"):
        gq.factor(Q, null_space=vectors).refactor(Q + sp.eye_array(N))
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.jit(lambda vectors: gq.factor(Q, null_space=vectors))(vectors)
