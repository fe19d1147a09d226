"""Preconditioners with no spectrum of their own: they set the steps, and residuals the bounds."""

import importlib.util

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_brackets, assert_tight, exact_form, load_or_skip, normal, poisson, spd

import gq_jax as gq
from benchmarks import data
from gq_jax._core import limits

GRID = poisson(40)
PATH = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(3000, 3000))


@pytest.mark.rounding
@pytest.mark.parametrize(
    ("kind", "dtype", "most"),
    [("fsai", np.float64, 55), ("amg", np.float32, 6), ("cholesky", np.float32, 2)],
)
def test_a_mesh_takes_few_steps_and_gets_its_lambda_min_proved(kind, dtype, most, monkeypatch):
    monkeypatch.setattr(limits, "PROOF_FLOPS", 0)  # as on a mesh that is too large to factor
    op, U = gq.precondition(GRID.astype(dtype), kind), normal(2, 1600, dtype=dtype)
    least = 8 * np.sin(np.pi / 82) ** 2
    assert op.certified and least / 10 < float(op.lambda_min) <= least
    bounds = jax.jit(jax.vmap(gq.bif, (None, 0)))(op, U)
    assert_tight(bounds, exact_form(GRID, U), 1.001e-3 if dtype == np.float32 else 1.001e-6)
    assert bounds.steps.max() <= most


@pytest.mark.parametrize(
    ("name", "kind", "most"), [("494_bus", "amg", 25), ("bcsstk14", "fsai", 110)]
)
def test_hard_public_matrices_take_few_steps(name, kind, most):
    matrix = load_or_skip(data.spd_matrix, name)
    u = normal(matrix.shape[0])
    bounds = gq.bif(gq.precondition(matrix, kind), u)
    assert_tight(bounds, exact_form(matrix, u), 1.001e-6)
    assert bounds.certified and bounds.steps <= most


@pytest.mark.rounding
def test_a_preconditioner_that_is_indefinite_or_breaks_down_only_costs_steps():
    matrix, U = spd(40, 100), normal(3, 40)
    exact, signs = exact_form(matrix, U), np.where(np.arange(40) % 3, 1.0, -1.0)
    times = lambda d, v: jnp.where(jnp.abs(v).max() < d[1], jnp.nan, d[0] * v)
    for weights, fails_under in ((signs, 0.0), (np.arange(40) > 9, 0.0), (signs**2, 0.01)):
        M = jax.tree_util.Partial(times, (jnp.asarray(weights, float), jnp.asarray(fails_under)))
        op = gq.precondition(matrix, M)
        assert_brackets(gq.bif(op, U, max_steps=7, throw=False), exact)
        assert_tight(gq.bif(op, U, max_steps=1000), exact, 1.001e-6)


def test_every_other_question_takes_such_a_preconditioner():
    matrix, U = spd(30, 1e3), normal(5, 30)
    exact = exact_form(matrix, U)
    for kind in (np.linalg.inv(matrix + np.eye(30)), "cholesky"):
        op = gq.precondition(matrix, kind)
        np.testing.assert_array_equal(gq.top_k(op, U, 2).indices, np.argsort(-exact)[:2])
        close = gq.refine(op, U, lambda b: b.upper - b.lower < 1e-12 * b.lower)
        assert_tight(close, exact, 1e-12)
        assert close.steps.max() < 12
    assert_brackets(gq.gql.history(op, U[0], 5), exact[0])
    low, high = gq.logdet(jax.random.key(0), op, confidence=0.999).interval
    assert low < np.linalg.slogdet(matrix)[1] < high


def test_auto_chooses_by_the_matrix_and_by_what_is_installed(monkeypatch):
    chosen = lambda A: type(gq.precondition(A, "auto").preconditioner).__name__
    line = gq.as_operator(PATH, ridge=1e-6)
    assert [chosen(A) for A in (spd(30), GRID, line)] == [
        "DenseCholesky",
        "SparseCholesky",
        "Multigrid",
    ]
    assert chosen(gq.feature_operator(normal(30, 2), 0.1)) == "DiagonalPlusLowRank"
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    assert chosen(line) == "ApproximateInverse"
    with pytest.raises(ImportError, match="pip install pyamg"):
        gq.precondition(line, "amg")


@pytest.mark.parametrize("kind", ["fsai", "amg"])
def test_a_matrix_that_the_host_cannot_use_is_refused(kind):
    with pytest.raises(ValueError, match="from a sparse matrix"):
        gq.precondition(spd(30), kind)
    with pytest.raises(ValueError, match="NOT_POSITIVE_DEFINITE"):
        gq.precondition(-GRID, kind)
