"""The bounds of a kept factor on hard matrices, against extended precision."""

import jax
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
import structured
from helpers import (
    STORAGE,
    assert_brackets,
    assert_tight,
    energy_norm,
    exact_form,
    exact_logdet,
    exact_solve,
    load_or_skip,
    normal,
    poisson,
    spd,
)
from structured import laplacian, weighted

import gq_jax as gq
from benchmarks import data
from gq_jax._certify.inversion import Given, inverted
from gq_jax._factor.null_space import NullSpace
from gq_jax._factor.sparsity import sparsity_of
from gq_jax._precond.kept import Figures


def band_kernel(n, ridge):
    """A smooth kernel, whose elimination cancels heavily."""
    gaps = np.arange(n)[:, None] - np.arange(n)
    return sp.csr_array(np.where(abs(gaps) < 30, np.exp(-((gaps / 4) ** 2)), 0) + ridge * np.eye(n))


def shifted(graph, spread, ridge):
    return laplacian(weighted(graph, spread)) + ridge * sp.eye_array(len(graph))


HARD = {
    "grid": lambda: poisson(20),
    "star": lambda: shifted(nx.star_graph(3000), 1, 1e-6),
    "path": lambda: shifted(nx.path_graph(2000), 1, 1e-9),
    "uneven": lambda: shifted(nx.grid_2d_graph(15, 25), 1e6, 1e-3),
    "forest": lambda: shifted(nx.gnm_random_graph(600, 500, seed=1), 100, 1e-7),
    "clique": lambda: shifted(nx.barbell_graph(150, 20), 1, 1e-6),
    "fourth order": lambda: poisson(18) @ poisson(18) @ poisson(18),
    "smooth": lambda: band_kernel(300, 1e-4),
    "one way": lambda: structured.arrowhead(2000),
    "494_bus": lambda: load_or_skip(data.spd_matrix, "494_bus"),
    "bcsstk14": lambda: load_or_skip(data.spd_matrix, "bcsstk14"),
}


@pytest.mark.parametrize("name", HARD)
def test_the_stated_share_covers_entries_differences_and_solves(name):
    matrix = sp.csr_array(HARD[name]())
    n, rng = matrix.shape[0], np.random.default_rng(0)
    edges = np.array(sp.triu(matrix, 1).nonzero())
    i, j = np.hstack([rng.choice(edges, 12, axis=1), rng.integers(n, size=(2, 12))])
    sparsity = sparsity_of(abs(matrix) + sp.coo_array((np.ones(24), (i, j)), (n, n)))
    kept = inverted(sparsity, NullSpace(np.zeros((0, n))), sparsity.values_of(matrix), Given()).kept
    share, diagonal = Figures(*kept.figures).share, kept.entries[sparsity.diagonal]
    assert share < 0.01

    first, second = ((np.arange(n) == index[:, None]) * 1.0 for index in (i, j))
    assert np.all(abs(diagonal[i] / exact_form(matrix, first) - 1) <= share)
    exact, sizes = exact_form(matrix, first - second), diagonal[i] + diagonal[j]
    differences = sizes - 2 * kept.entries[sparsity.places(i, j)]
    assert np.all(abs(differences - exact) <= share * exact + 1e-15 * sizes)

    u = np.vstack([np.ones(n), normal(n), matrix @ normal(n)])
    forms = np.sum(kept.factor.half_solve(u.T) ** 2, axis=0)
    assert np.all(abs(forms / exact_form(matrix, u) - 1) <= share)


@pytest.mark.parametrize("name", [name for name in HARD if name != "bcsstk14"])
def test_the_log_determinant_lies_between_narrow_bounds(name):
    matrix = sp.csr_array(HARD[name]())
    bounds = gq.factor(matrix).logdet()
    assert_brackets(bounds, exact_logdet(matrix[::-1][:, ::-1]))  # a hub is eliminated last
    assert bounds.certified and bounds.upper - bounds.lower < 1e-5 * matrix.shape[0]


@STORAGE
@pytest.mark.parametrize("x64", [False, True])
def test_every_answer_holds_at_any_condition_and_scale(stored, x64):
    rng, u = np.random.default_rng(0), normal(2, 30)
    for condition in (1e1, 1e4, 1e7, 1e10):
        units = 2.0 ** (rng.integers(-8, 8, 30) + rng.integers(-20, 20))
        matrix = spd(30, condition) * np.outer(units, units)
        with jax.enable_x64(x64):
            F = gq.factor(stored(matrix))
            found = jax.device_get(gq.solve(F, u * units, throw=False))
            assert_brackets(F.logdet(), exact_logdet(matrix))
            assert_brackets(gq.bif(F, u, throw=False), exact_form(matrix, u))
            diagonal = gq.inverse_diagonal(F, throw=False)
        assert_brackets(diagonal, exact_solve(matrix, np.eye(30)).diagonal())
        assert np.all(energy_norm(matrix, found.x - exact_solve(matrix, u * units)) <= found.error)
        assert found.certified.all() and np.isfinite(found.error).all()


def test_float32_takes_its_digits_from_the_float64_factor():
    matrix, u = sp.csr_array(shifted(nx.path_graph(200), 3, 1e-8)), np.ones(200)
    with jax.enable_x64(False):
        bounds = gq.bif(gq.factor(matrix), u)
    assert_tight(bounds, exact_form(matrix, u), 1e-3)
    assert bounds.value.dtype == np.float32 and bounds.steps == 0


def test_residuals_go_on_where_the_factors_own_bounds_are_too_wide():
    matrix, u = sp.csr_array(shifted(nx.path_graph(200), 3, 1e-8)), np.ones(200)
    F = gq.factor(matrix)
    assert_tight(gq.bif(F, u, rtol=1e-11), exact_form(matrix, u), 1e-11)
    assert gq.bif(F, u, prove=True).proved
