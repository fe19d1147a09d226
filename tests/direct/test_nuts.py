"""A whole job: the parameters of a CAR model, drawn by BlackJAX's NUTS."""

import blackjax
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import scipy.sparse as sp

import gq_jax as gq

W = sp.csr_array(nx.to_scipy_sparse_array(nx.triangular_lattice_graph(5, 10), dtype=float))
D = sp.diags_array(W.sum(axis=1))
ROOT = np.linalg.cholesky((2 * D - 1.6 * W).toarray())
FIELD = np.linalg.solve(ROOT.T, np.random.default_rng(0).standard_normal(W.shape[0]))


def log_posterior(log_tau, rho, logdet, xp):
    """The precision is `tau (D - rho W)`. The prior is normal in `log tau`, and flat in rho."""
    energy = xp.exp(log_tau) * (FIELD @ D @ FIELD - rho * (FIELD @ W @ FIELD))
    return (logdet - energy - log_tau**2) / 2


def dense_moments():
    """The posterior's means and deviations, summed on a grid of all the rho that are allowed."""
    eigenvalues = np.linalg.eigvalsh(W.toarray() / np.sqrt(np.outer(*[D.diagonal()] * 2)))
    rhos = np.linspace(1 / eigenvalues[0], 1, 402)[1:-1]
    grid = np.stack(np.meshgrid(np.linspace(-1, 3, 200), rhos))
    logdets = W.shape[0] * grid[0] + np.log1p(-grid[1][..., None] * eigenvalues).sum(axis=2)
    logs = log_posterior(*grid, logdets, np)
    chances = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    means = np.sum(grid * chances, axis=(1, 2))
    return means, np.sqrt(np.sum(grid**2 * chances, axis=(1, 2)) - means**2)


def test_nuts_agrees_with_the_dense_posterior_and_rejects_indefinite_steps():
    F = gq.factor(gq.linear_combination([1.0, -0.5], [D, W]))

    def log_density(position):
        log_tau, rho = position
        G = F.refactor(gq.linear_combination(jnp.exp(log_tau) * jnp.stack([1.0, -rho]), [D, W]))
        density = log_posterior(log_tau, rho, G.logdet().value, jnp)
        return jnp.where(G.status == int(gq.Status.OK), density, -jnp.inf)

    def step(state, key):
        state, info = nuts.step(key, state)
        return state, (state.position, info.is_divergent)

    means, deviations = dense_moments()
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        nuts = blackjax.nuts(log_density, 0.6, jnp.asarray(deviations**2))
        keys = jax.random.split(jax.random.key(0), 600)
        draws, divergent = jax.lax.scan(step, jax.jit(nuts.init)(np.array([0.5, 0.5])), keys)[1]
    draws = np.asarray(draws)
    assert np.asarray(divergent).any() and draws[:, 1].max() < 1  # some steps went past one
    assert np.all(abs(draws.mean(axis=0) - means) < 0.25 * deviations)
    np.testing.assert_allclose(draws.std(axis=0), deviations, rtol=0.2)
