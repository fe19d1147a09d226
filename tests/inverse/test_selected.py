"""Selected inversion, against extended precision."""

import jax
import networkx as nx
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import structured
from helpers import assert_brackets, assert_tight, exact_form, exact_solve, poisson
from structured import laplacian, weighted

import gq_jax as gq
from gq_jax._certify import inversion
from gq_jax._core import limits

CANCELLING = {
    "kronecker": lambda: structured.kronecker(30, 30),
    "pedigree": lambda: structured.pedigree(600),
    "ring": lambda: structured.ring(2000),
}


@pytest.mark.parametrize("name", CANCELLING)
def test_entries_of_the_factor_that_cancel_or_underflow_change_nothing(name):
    matrix = sp.csr_array(CANCELLING[name]())
    found = gq.inverse_entries(matrix, *matrix.nonzero(), method="direct", atol=1e-9)
    inverse = np.linalg.inv(matrix.toarray())
    np.testing.assert_allclose(found.value, inverse[matrix.nonzero()], atol=1e-11 * inverse.max())
    assert not found.steps.any()


@pytest.mark.parametrize("place", [0, 1], ids=["diagonal", "entry"])
def test_one_wrong_number_fails_the_check_and_products_take_over(place, monkeypatch):
    def spoilt(schedule, blocks, found, right=inversion.select):
        growth = right(schedule, blocks, found)
        found[place] *= 1 + 1e-8
        return growth

    monkeypatch.setattr(inversion, "select", spoilt)
    matrix = poisson(12) + 4 * sp.eye_array(144)
    assert gq.factor(matrix, throw=False).status == gq.Status.PRECISION_LIMIT
    bounds = gq.inverse_diagonal(matrix, method="direct", rtol=1e-10)
    assert_tight(bounds, exact_solve(matrix, np.eye(144)).diagonal(), 1e-10)


@pytest.mark.parametrize(
    "matrix", [poisson(6) - sp.eye_array(36), laplacian(weighted(nx.path_graph(50), 9))]
)
def test_a_matrix_that_is_not_definite_is_refused_whatever_lambda_min_says(matrix):
    op = gq.as_operator(sp.csr_array(matrix), lambda_min=0.1)
    assert gq.factor(op, throw=False).status == gq.Status.NOT_POSITIVE_DEFINITE


def test_an_operator_that_jit_closes_over_is_inverted_as_it_is_outside():
    op, exact = gq.as_operator(poisson(20)), exact_solve(poisson(20), np.eye(400)).diagonal()
    items = np.arange(400)
    for bounds in (
        jax.jit(lambda: gq.inverse_diagonal(op))(),
        jax.jit(lambda items: gq.inverse_diagonal(op, items))(items),
    ):
        assert_tight(bounds, exact, 1e-6)
        assert not bounds.steps.any()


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
