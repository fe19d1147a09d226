"""Forms on their support, against dense answers."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_brackets, assert_tight, exact_solve, poisson, whole_array_work_in_loops

import gq_jax as gq
from gq_jax._core import limits
from gq_jax._inverse import forms
from gq_jax._inverse.entries import SINGLE
from gq_jax._inverse.vectors import UnitVectors, pose

N = 900
GRID = sp.csr_array(poisson(30))
ITEMS = np.arange(0, N, 9)
COLUMNS = exact_solve(GRID, np.eye(N)[ITEMS], 4.0)


@pytest.fixture(autouse=True)
def on_the_support(monkeypatch):
    """A grid this small would be multiplied whole, and so would any on a GPU."""
    monkeypatch.setattr(limits, "LEAST_CHOICE_COST", 0)
    monkeypatch.setattr(limits, "SUPPORT_COST", 0)
    with jax.default_device(jax.devices("cpu")[0]):
        yield


@pytest.fixture
def never_whole(monkeypatch):
    monkeypatch.setattr(forms, "_full_length_bounds", None)
    monkeypatch.setattr(forms, "by_selection", None)


@pytest.mark.rounding
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 1e-3), (np.float64, 1e-6)])
def test_the_diagonal_needs_no_whole_vector(never_whole, dtype, rtol, capsys):
    op = gq.as_operator(GRID.astype(dtype), ridge=4.0)
    bounds = gq.inverse_diagonal(op, np.tile(ITEMS, (3, 1)), progress=True)
    assert_tight(bounds, COLUMNS[np.arange(100), ITEMS], rtol)
    assert bounds.steps.shape == (3, 100) and 0 < bounds.steps.max() < 10
    assert "300/300" in capsys.readouterr().err


@pytest.mark.parametrize(("x64", "rtol"), [(False, 1e-3), (True, 1e-6)])
def test_forms_shared_among_threads_keep_their_order_and_precision(
    never_whole, monkeypatch, x64, rtol
):
    monkeypatch.setattr(limits, "THREADED_FORMS", 16)
    monkeypatch.setattr(forms, "cores", lambda: 3)
    ridge = np.linspace(4, 8, N, dtype=np.float32)
    with jax.enable_x64(x64):
        bounds = gq.inverse_diagonal(gq.as_operator(GRID, ridge=ridge), ITEMS)
    assert bounds.value.dtype == (np.float64 if x64 else np.float32)
    exact = exact_solve(GRID + sp.diags_array(ridge), np.eye(N)[ITEMS])[np.arange(100), ITEMS]
    assert_tight(bounds, exact, rtol)


def test_entries_beside_the_diagonal_and_marginals_need_none(never_whole):
    op, cols = gq.as_operator(GRID, ridge=4.0), np.maximum(ITEMS - ITEMS % 2, 0)
    bounds = gq.inverse_entries(op, ITEMS, cols, rtol=1e-3)
    assert_tight(bounds, COLUMNS[np.arange(100), cols], 1e-3)
    chances = gq.dpp.marginals(gq.as_operator(GRID, ridge=3.0), ITEMS, rtol=1e-2)
    assert_tight(chances, 1 - COLUMNS[np.arange(100), ITEMS], 1e-2)


def test_forms_that_spread_too_far_are_finished_by_another_method(monkeypatch):
    monkeypatch.setattr(forms, "support_cost", lambda *_: 0)
    bounds = gq.inverse_diagonal(
        gq.as_operator(GRID, ridge=4.0), np.tile(ITEMS, 3)[:128], rtol=1e-11
    )
    assert_tight(bounds, np.tile(COLUMNS[np.arange(100), ITEMS], 3)[:128], 1e-11)


def test_under_jit_the_support_comes_first_and_a_gradient_is_right():
    def diagonal(op, items, rtol):
        return gq.inverse_diagonal(op, items, rtol=rtol, max_steps=50)

    op, items = gq.as_operator(GRID, ridge=4.0), np.append(ITEMS[:-1], N)
    bounds = jax.jit(diagonal)(op, items, np.where(ITEMS % 2, 1e-3, 1e-11))
    assert bounds.status.tolist() == [0] * 99 + [gq.Status.NONFINITE]
    assert_brackets(jax.tree.map(lambda a: a[:99], bounds), COLUMNS[np.arange(99), ITEMS[:99]])
    trace = lambda ridge: diagonal(gq.as_operator(op, ridge=ridge), ITEMS, 1e-10).value.sum()
    np.testing.assert_allclose(jax.grad(trace)(0.0), -float(np.sum(COLUMNS**2)), rtol=1e-4)


def test_an_accelerator_takes_whole_vectors():
    op = gq.as_operator(GRID, ridge=4.0)
    diagonal = jax.jit(lambda items: gq.inverse_diagonal(op, items, max_steps=50).value)
    loops = lambda platform: (
        diagonal.trace(ITEMS).lower(lowering_platforms=(platform,)).as_text().count("hlo.while")
    )
    assert 0 < loops("cuda") < loops("cpu") - 8


def test_a_form_touches_no_whole_array():
    op = gq.as_operator(GRID, ridge=4.0)
    posed = pose(op, [(ITEMS, ITEMS, 1, 0)], (1e-4, 0.0), 50)[0]
    run = lambda op, posed: forms._support_bounds(SINGLE, op, UnitVectors(), posed)
    assert not whole_array_work_in_loops(run, op, posed, n=N)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 1e-3), (np.float64, 1e-6)])
def test_subgraph_centrality_on_neighbourhoods(monkeypatch, dtype, rtol):
    monkeypatch.setattr("gq_jax._graphs.subgraph._closed_walks", lambda *_: 1 / 0)
    graph = sp.block_diag([(4 * sp.eye_array(N) - GRID) / 2, [[0, 1], [1, 0]], [[0]]], "csr")
    nodes = np.append(ITEMS, [N, N + 2])
    scores = gq.graphs.subgraph_centrality(graph.astype(dtype), nodes)
    term = total = np.eye(N + 3, dtype=np.longdouble)[:, nodes]
    for length in range(1, 40):
        term = graph.astype(np.longdouble) @ term / length
        total = total + term
    exact = total[nodes, np.arange(len(nodes))]
    assert_tight(scores, exact, rtol)
