"""Derivatives through a kept factor, against JAX's own through dense linear algebra."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import normal, poisson
from structured import laplacian, weighted

import gq_jax as gq
from gq_jax._factor import multifrontal

N = 144  # enough for several fronts
G = sp.csr_array(poisson(12))
MATERN = [sp.eye_array(N), G, G @ G]
INTRINSIC = [laplacian(weighted(nx.grid_2d_graph(12, 12), 5, seed)) for seed in range(3)]
WEIGHTS = np.array([0.3, 0.7, 1.1])
U, KEY = normal(N), jax.random.key(0)
ROWS, COLUMNS = np.array([0, 5, 40]), np.array([1, 5, 52])


def factored(terms):
    null_space = np.ones(N) if terms is INTRINSIC else None
    F = gq.factor(gq.linear_combination(WEIGHTS, terms), null_space=null_space)
    return lambda weights: F.refactor(gq.linear_combination(weights, terms))


def dense_answers(terms, weights):
    projector = np.full((N, N), (terms is INTRINSIC) / N)
    Q = jnp.tensordot(weights, np.stack([term.toarray() for term in terms]), 1) + projector
    Z = jnp.linalg.inv(Q) - projector
    return jnp.linalg.slogdet(Q)[1], U @ Z @ U, Z[0] @ U, jnp.trace(Z), Z[ROWS, COLUMNS].sum()


def answers(F):
    return (
        F.logdet().value,
        gq.bif(F, U).value,
        gq.solve(F, U).x[0],
        gq.inverse_diagonal(F).value.sum(),
        gq.inverse_entries(F, ROWS, COLUMNS).value.sum(),
    )


@pytest.mark.parametrize(
    ("terms", "mode", "x64"),
    [
        (MATERN, jax.jacfwd, True),
        (MATERN, jax.jacrev, False),
        (INTRINSIC, jax.jacfwd, False),
        (INTRINSIC, jax.jacrev, True),
    ],
    ids=["forward", "reverse in float32", "intrinsic forward in float32", "intrinsic reverse"],
)
def test_first_derivatives(terms, mode, x64):
    exact = jax.jit(jax.jacfwd(lambda weights: dense_answers(terms, weights)))(WEIGHTS)
    with jax.enable_x64(x64):
        of_weights = factored(terms)
        found = jax.jit(mode(lambda weights: answers(of_weights(weights))))(WEIGHTS)
    np.testing.assert_allclose(found, exact, rtol=1e-8 if x64 else 1e-3)


@pytest.mark.parametrize("terms", [MATERN, INTRINSIC], ids=["definite", "intrinsic"])
def test_the_hessian_of_the_log_determinant(terms):
    of_weights = factored(terms)
    logdet = lambda weights: of_weights(weights).logdet().value
    exact = jax.jit(jax.hessian(lambda weights: dense_answers(terms, weights)[0]))(WEIGHTS)
    for hessian in (jax.hessian(logdet), jax.jacrev(jax.jacrev(logdet))):
        np.testing.assert_allclose(jax.jit(hessian)(WEIGHTS), exact, rtol=1e-9)


@pytest.mark.parametrize("terms", [MATERN, INTRINSIC], ids=["definite", "intrinsic"])
def test_samples_change_as_finite_differences_say(terms):
    of_weights = factored(terms)
    draws = lambda weights: of_weights(weights).sample(KEY, 2)[:, ::50]
    exact = np.stack([draws(WEIGHTS + h) - draws(WEIGHTS - h) for h in 1e-5 * np.eye(3)], -1) / 2e-5
    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(jax.jit(mode(draws))(WEIGHTS), exact, atol=1e-8)


def test_the_gradient_in_the_entries_is_the_inverse():
    inverse = np.linalg.inv(G.toarray())
    F = gq.factor(G)
    by_values = jax.grad(lambda values: F.refactor(values).logdet().value)(G.sorted_indices().data)
    np.testing.assert_allclose(by_values, inverse[G.sorted_indices().nonzero()], rtol=1e-11)
    by_array = jax.jit(jax.grad(lambda Q: gq.logdet(KEY, Q).value))(G.toarray())
    np.testing.assert_allclose(by_array, inverse, rtol=1e-10)


def test_the_gradient_of_all_the_variances_takes_no_solve(monkeypatch):
    of_weights = factored(MATERN)
    monkeypatch.delattr(multifrontal.Block, "pivots_of")  # which every solve calls
    total = lambda weights: gq.inverse_diagonal(of_weights(weights)).value.sum()
    value, gradient = jax.jit(jax.value_and_grad(total))(WEIGHTS)
    np.testing.assert_allclose(gradient @ WEIGHTS, -value, rtol=1e-11)


def test_one_derivative_too_many_is_an_error_and_not_a_zero():
    of_weights = factored(MATERN)
    for function in (
        jax.grad(lambda weights: of_weights(weights).logdet().value),
        lambda weights: gq.inverse_diagonal(of_weights(weights)).value[0],
        lambda weights: of_weights(weights).sample(KEY)[0],
    ):
        with pytest.raises(NotImplementedError, match="two derivatives"):
            jax.eval_shape(jax.hessian(function), WEIGHTS)
