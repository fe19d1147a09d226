"""An operator finds a true spectral interval, with or without a ridge."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import (
    assert_brackets,
    assert_interval_is_true_and_useful,
    assert_tight,
    exact_form,
    normal,
    poisson,
    spd,
    with_spectrum,
)

import gq_jax as gq
from benchmarks import data

N = 49
GRID, U = poisson(7), normal(N)
DENSE = GRID.toarray()


def assert_right(bounds, matrix=GRID, ridge=0.0):
    assert_brackets(bounds, exact_form(matrix, U, ridge=ridge))
    assert bounds.status == gq.Status.OK and bounds.certified


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["concrete", "traced"])
def test_the_interval_is_proved_with_no_option(wrap):
    make = wrap(gq.as_operator)
    for matrix in (DENSE + np.eye(N), DENSE, spd(N, 1e3), 1e-15 * spd(N, 1e11)):
        assert_interval_is_true_and_useful(make(matrix), matrix)


def test_the_interval_of_a_constant_matrix_is_found_while_tracing():
    assert_right(jax.jit(lambda u: gq.bif(GRID, u))(U))


def test_a_slight_asymmetry_leaves_the_bounds_true():
    matrix = DENSE + 1e-11 * np.triu(DENSE, 1)
    traced = jax.jit(gq.as_operator)(matrix)
    function = gq.as_operator(lambda v: matrix @ v, lambda_min=0.3, size=N)
    # A stored matrix is made symmetric. A function's bounds widen with its asymmetry.
    for op, width in ((traced, 1e-13), (function, 1e-8)):
        assert_tight(gq.bif(op, U, rtol=0.0, throw=False), exact_form(matrix, U), width)


def test_faults_in_a_traced_matrix_show_in_the_status():
    run = jax.jit(lambda matrix: gq.bif(matrix, U))
    assert_right(run(DENSE))
    for matrix in (with_spectrum(np.linspace(-0.1, 5, N)), np.triu(DENSE)):
        assert run(matrix).status == gq.Status.NOT_POSITIVE_DEFINITE
    assert run(np.where(DENSE < 0, np.nan, DENSE)).status == gq.Status.NONFINITE


@pytest.mark.parametrize("store", [np.asarray, sp.csr_array])
def test_a_ridge_on_one_node_makes_a_laplacian_definite(store):
    laplacian, ridge = DENSE - np.diag(DENSE.sum(axis=1)), np.eye(N)[0]
    op = gq.as_operator(store(laplacian), ridge=ridge)
    assert_interval_is_true_and_useful(op, laplacian + np.diag(ridge))
    assert_right(gq.bif(op, U), laplacian, ridge)


def test_a_ridge_moves_the_interval_that_an_operator_already_has():
    op = gq.as_operator(gq.as_operator(GRID, lambda_min=0.3, lambda_max=7.7), ridge=0.5)
    np.testing.assert_allclose([op.lambda_min, op.lambda_max], [0.8, 8.2])
    assert_right(gq.bif(op, U), ridge=0.5)


def test_a_large_graph_laplacian_is_certified_without_a_factorisation():
    laplacian = data.normalized_laplacian(data.random_graph(6000, 8))
    op = gq.as_operator(data.with_ridge(laplacian, 1e-3))
    assert op.certified and 1e-4 < op.lambda_min <= 1e-3


def test_an_interval_too_costly_to_prove_is_estimated_with_one_warning():
    diagonal = 1e-12 * np.linspace(1, 50, 3000)  # far below any floor that could be made up
    with pytest.warns(gq.AccuracyWarning, match="Pass lambda_min") as caught:
        op = gq.as_operator(lambda v: diagonal * v, size=3000)
    bounds = gq.bif(op, np.ones(3000))  # a second warning would be an error here
    assert len(caught) == 1 and not bounds.certified and 1e-13 <= op.lambda_min <= 1e-12
    assert_brackets(bounds, np.sum(1 / diagonal))
    capped = gq.as_operator(op, lambda_max=1e-10)
    assert capped.lambda_min == op.lambda_min and not capped.certified


@pytest.mark.rounding
def test_without_x64_the_work_is_in_float32_and_a_lost_accuracy_warns():
    with jax.enable_x64(False):
        for matrix in (GRID, DENSE, jax.jit(gq.as_operator)(DENSE)):
            bounds = gq.bif(matrix, U)
            assert bounds.value.dtype == np.float32
            assert_right(bounds)
        with pytest.warns(gq.AccuracyWarning, match="cut to float32"):
            gq.bif(GRID, U, rtol=1e-9, throw=False)


@pytest.mark.parametrize("kind", ["dense", "kernel", "features"])
def test_an_operator_is_made_of_constants_inside_jit(kind):
    X, u = normal(9, 3), normal(9, seed=2)
    make = {
        "dense": lambda: gq.as_operator(X @ X.T, ridge=0.1),
        "kernel": lambda: gq.kernel_operator(lambda x, y: x @ y, X, 0.1),
        "features": lambda: gq.feature_operator(X, 0.1),
    }[kind]
    assert_brackets(jax.jit(lambda u: gq.bif(make(), u))(u), exact_form(X @ X.T, u, ridge=0.1))
