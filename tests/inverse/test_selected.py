"""Selected inversion, against extended precision."""

import jax
import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import structured
from helpers import assert_brackets, assert_tight, exact_form, exact_solve, load_or_skip, poisson

import gq_jax as gq
from benchmarks import data
from gq_jax._core import limits
from gq_jax._factor import selected_inversion
from gq_jax._factor.selected_inversion import selected_inverse


def laplacian(weights):
    return sp.csr_array(sp.diags_array(weights.sum(axis=1)) - weights)


def weighted(graph, spread, seed=0):
    upper = sp.triu(nx.to_scipy_sparse_array(graph, dtype=float), format="csr")
    upper.data = spread ** np.random.default_rng(seed).random(upper.nnz)
    return sp.csr_array(upper + upper.T)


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
    "494_bus": lambda: load_or_skip(data.spd_matrix, "494_bus"),
    "bcsstk14": lambda: load_or_skip(data.spd_matrix, "bcsstk14"),
}


@pytest.mark.parametrize("name", HARD)
def test_the_stated_error_covers_entries_and_differences(name):
    matrix = sp.csr_array(HARD[name]())
    n, rng = matrix.shape[0], np.random.default_rng(0)
    edges = np.array(sp.triu(matrix, 1).nonzero())
    i, j = np.hstack([rng.choice(edges, 12, axis=1), rng.integers(n, size=(2, 12))])
    z = selected_inverse(matrix, i, j)
    first, second = ((np.arange(n) == index[:, None]) * 1.0 for index in (i, j))
    assert np.all(abs(z.diagonal[i] / exact_form(matrix, first) - 1) <= z.error) and z.error < 0.01
    exact, sizes = exact_form(matrix, first - second), z.diagonal[i] + z.diagonal[j]
    assert np.all(abs(sizes - 2 * z.entries - exact) <= z.error * exact + 1e-15 * sizes)


CANCELLING = {
    "kronecker": lambda: structured.kronecker(30, 30),
    "pedigree": lambda: structured.pedigree(600),
    "ring": lambda: structured.ring(2000),
}


@pytest.mark.parametrize("name", CANCELLING)
def test_entries_of_the_factor_that_cancel_or_underflow_change_nothing(name):
    matrix = sp.csr_array(CANCELLING[name]())
    z, inverse = selected_inverse(matrix, *matrix.nonzero()), np.linalg.inv(matrix.toarray())
    np.testing.assert_allclose(z.diagonal, inverse.diagonal(), rtol=1e-11)
    np.testing.assert_allclose(z.entries, inverse[matrix.nonzero()], atol=1e-11 * inverse.max())


@pytest.mark.parametrize("seed", range(20))
def test_the_elimination_tree_is_that_of_a_dense_elimination(seed):
    filled = np.tril(np.random.default_rng(seed).random((30, 30)) < seed / 100, -1)
    found = selected_inversion._elimination_tree(*filled.nonzero(), 30)
    for column in range(30):
        below = column + 1 + np.flatnonzero(filled[column + 1 :, column])
        filled[np.ix_(below, below)] = True
        assert found[column] == below.min(initial=30)


@pytest.mark.parametrize("part", [0, 1], ids=["diagonal", "entry"])
def test_one_wrong_number_fails_the_check_and_products_take_over(part, monkeypatch):
    def spoilt(*arguments, right=selected_inversion._takahashi):
        found = right(*arguments)
        found[part][len(found[part]) // 2 :][:3] *= 1 + 1e-8
        return found

    monkeypatch.setattr(selected_inversion, "_takahashi", spoilt)
    assert selected_inverse(sp.csr_array(poisson(6))) is None
    bounds = gq.inverse_diagonal(poisson(6), method="direct", rtol=1e-10)
    assert_tight(bounds, exact_solve(poisson(6), np.eye(36)).diagonal(), 1e-10)


@pytest.mark.parametrize(
    "matrix", [poisson(6) - sp.eye_array(36), shifted(nx.path_graph(50), 9, 0)]
)
def test_a_matrix_that_is_not_definite_is_refused_whatever_lambda_min_says(matrix):
    assert selected_inverse(sp.csr_array(matrix), least=0.1) is None


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 1e-3), (np.float64, 1e-6)])
def test_a_whole_diagonal_and_its_pattern_take_no_product(dtype, rtol):
    matrix = sp.csr_array(poisson(20), dtype=dtype)
    inverse, (rows, cols) = exact_solve(matrix, np.eye(400)), matrix.nonzero()
    diagonal, entries = gq.inverse_diagonal(matrix), gq.inverse_entries(matrix, rows, cols)
    assert_tight(diagonal, inverse.diagonal(), rtol)
    assert_tight(entries, inverse[rows, cols], rtol)
    assert diagonal.value.dtype == dtype and diagonal.certified.all()
    assert not diagonal.steps.any() and not entries.steps.any()


def test_a_tolerance_out_of_reach_ends_at_once_with_true_bounds(monkeypatch):
    monkeypatch.setattr(limits, "MOST_IMPROVING_COST", 0)
    with pytest.warns(gq.AccuracyWarning, match="PRECISION_LIMIT"):
        bounds = gq.inverse_diagonal(poisson(20), rtol=1e-15)
    assert_brackets(bounds, exact_solve(poisson(20), np.eye(400)).diagonal())


def test_marginals_of_any_scale_come_from_the_same_inversion():
    scale = sp.diags_array(2.0 ** np.linspace(-3, 7, 400).round())
    L = sp.csr_array(scale @ poisson(20) @ scale)
    bounds = gq.dpp.marginals(gq.as_operator(L, ridge=1e-3))
    exact = 1 - exact_solve(L + sp.eye_array(400), np.eye(400), 1e-3).diagonal()
    assert (
        np.all(abs(np.asarray(bounds.value) / exact - 1) < 1e-6)
        and np.mean(bounds.steps == 0) > 0.5
    )
    assert_brackets(bounds, exact)


def test_the_resistances_of_all_edges_sum_to_the_rank():
    weights = weighted(nx.disjoint_union(nx.grid_2d_graph(20, 19), nx.cycle_graph(20)), 100)
    edges = sp.triu(weights).tocoo()
    bounds = gq.graphs.effective_resistance(weights, edges.row, edges.col)
    assert edges.data @ np.asarray(bounds.lower) <= 398 <= edges.data @ np.asarray(bounds.upper)
    assert not bounds.steps.any() and np.all(bounds.upper - bounds.lower < 1e-6 * bounds.lower)


@pytest.mark.parametrize("method", ["direct", "gql"])
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 1e-3), (np.float64, 1e-6)])
def test_the_diagonal_of_a_laplacians_pseudo_inverse(method, dtype, rtol):
    parts = [nx.grid_2d_graph(5, 6), nx.star_graph(8), nx.empty_graph(1)]
    Q = laplacian(sp.csr_array(np.ceil(weighted(nx.disjoint_union_all(parts), 20).toarray())))
    means = scipy.linalg.block_diag(*(np.full((m, m), 1 / np.longdouble(m)) for m in (30, 9, 1)))
    exact = exact_form(Q.toarray() + (means > 0), np.eye(40) - means)
    assert_tight(gq.inverse_diagonal(Q.astype(dtype), pseudo=True, method=method), exact, rtol)


def test_the_errors_of_a_singular_matrix_lead_to_the_pseudo_inverse():
    Q = laplacian(weighted(nx.path_graph(12), 1))
    for matrix in (Q, gq.as_operator(Q, lambda_min=0.05)):
        with pytest.raises(ValueError, match="pseudo=True"):
            gq.inverse_diagonal(matrix)
    with pytest.raises(ValueError, match="rows sum to zero"):
        gq.inverse_diagonal(Q @ Q, pseudo=True)


def test_a_request_that_cannot_fit_says_what_to_ask_instead():
    with pytest.raises(ValueError, match="Ask for the diagonal"):
        gq.inverse_entries(poisson(20), np.zeros((100_000, 1), int), np.zeros(100_000, int))


@pytest.mark.parametrize("scale", [3e-38, 1.4e-40])
def test_what_float32_lost_of_entries_near_underflow_is_allowed_for(scale):
    matrix = scale * (200.2 * np.eye(200) - 1)
    with jax.enable_x64(False):
        bounds = gq.inverse_diagonal(sp.csr_array(matrix), method="direct", throw=False)
    assert_brackets(bounds, exact_solve(matrix, np.eye(200)).diagonal())
