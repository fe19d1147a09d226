"""Calls that take more than one method, against exact answers."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import (
    STORAGE,
    assert_brackets,
    assert_tight,
    compilations,
    energy_norm,
    exact_form,
    exact_solve,
    normal,
    spd,
)

import gq_jax as gq
from gq_jax._core import limits
from gq_jax._gql import scheduler

N = 300
HARD, U = spd(N, 1e5), normal(3, N)
WAYS = pytest.mark.parametrize("way", [lambda f: f, jax.jit], ids=["eager", "jit"])


@pytest.fixture
def impatient(monkeypatch):
    """A small problem gets the short trial of a large one."""
    for least in ("LEAST_TRIAL_COST", "LEAST_HOST_TRIAL_COST", "METHOD_COST"):
        monkeypatch.setattr(limits, least, 0)
    for shortest in ("TRIAL_STEPS", "SPARSE_TRIAL_STEPS"):
        monkeypatch.setattr(limits, shortest, 0)


@pytest.fixture
def stretches(monkeypatch):
    """Every run is long, and goes a few steps at a time. The list has one entry for each."""
    taken, stretch = [], scheduler._stretch
    monkeypatch.setattr(limits, "LONG_CALL_COST", 0)
    monkeypatch.setattr(limits, "STRETCH_COST", 4e4)
    monkeypatch.setattr(scheduler, "_stretch", lambda *given: taken.append(1) or stretch(*given))
    return taken


def bar(side, penalty):
    """The stiffness of a plate that a penalty holds along one edge."""
    ends = np.r_[1, np.full(side - 2, 2.0), 1]
    line = sp.diags_array([-1.0, ends, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    held = sp.diags_array(penalty * (np.arange(side**2) < side))
    return sp.csr_array(sp.kronsum(line, line) + held)


@WAYS
def test_quadrature_hands_a_hard_form_to_a_factor(impatient, way):
    op = gq.as_operator(HARD)
    bounds = way(lambda u: gq.bif(op, u))(U[0])
    assert_tight(bounds, exact_form(HARD, U[0]), 1e-6)
    assert 0 < bounds.steps < 40 and gq.bif(op, U[0], method="gql").steps > 400


def test_a_race_and_a_trace_are_handed_to_a_factor_as_a_whole(impatient):
    op, vectors = gq.as_operator(HARD), np.stack([U[0], 1.0001 * U[0], np.nan * U[0]])
    found, alone = (gq.top_k(op, vectors, 2, method=m, throw=False) for m in ("auto", "gql"))
    assert found.indices.tolist() == [1, 0] and not found.ties.any()
    assert found.status == gq.Status.NONFINITE and 4 * found.steps.sum() < alone.steps.sum()
    assert_brackets(found.bounds, exact_form(HARD, vectors[[1, 0]]))

    key = jax.random.key(0)
    found, alone = (gq.trace_inverse(key, op, method=m) for m in ("auto", "gql"))
    assert found.status == gq.Status.OK and 4 * found.steps < alone.steps
    assert abs(found.value - alone.value) <= found.quadrature_error + alone.quadrature_error


def test_a_tie_does_not_cost_a_race_its_order():
    scale = np.geomspace(1, 1e5, 100)
    A, vectors = spd(100, 10.0) * scale * scale[:, None], normal(6, 100) * scale
    vectors[0], vectors[2] = 1e3 * vectors[0], vectors[1]
    function = gq.as_operator(lambda v: A @ v, np.linalg.eigvalsh(A)[0] / 2, size=100)
    op = gq.precondition(function, lambda v: v / scale**2, lambda_min=1e-2)
    found = gq.top_k(op, vectors, 6, throw=False)
    assert found.indices.tolist() == np.argsort(-exact_form(A, vectors), stable=True).tolist()
    assert found.ties.sum() == 1 and found.steps.max() < 200


def test_the_derivative_of_a_test_that_residuals_settled_is_as_close_as_its_bounds():
    A = spd(100, 1e5).astype(np.float32)
    op, vectors = gq.as_operator(A), normal(2, 100).astype(np.float32) * np.float32([[1], [0]])
    until = lambda b: (b.upper - b.lower).sum() <= 1e-4 * b.lower.sum()

    def total(vectors):
        bounds = gq.refine(op, vectors, until, max_steps=20_000)
        return bounds.value.sum(), bounds

    gradient, bounds = jax.grad(total, has_aux=True)(vectors)
    assert not bounds.status.any()  # that of the zero vector too, which took no step
    error = energy_norm(A, np.asarray(gradient[0]) / 2 - exact_solve(A, vectors[0]))
    assert error**2 <= float(bounds.upper[0] - bounds.lower[0])


def with_forms(A, vectors, forms):
    """The vectors in float32, scaled to have about those forms."""
    return np.float32(vectors * np.sqrt(forms / exact_form(A, vectors))[:, None])


ROUNDED = spd(100, 1e4).astype(np.float32)  # rounding stops its quadrature at about 1%
EASY = np.linalg.eigh(np.float64(ROUNDED))[1][:, -1]  # but not for this vector


def test_the_derivative_of_a_lower_bound_is_close_under_a_very_loose_upper_one():
    A, u = spd(60, 10.0).astype(np.float32), normal(60, dtype=np.float32)
    op, exact = gq.as_operator(A, lambda_min=1e-9), float(exact_form(A, u))
    lower = lambda u: gq.refine(op, u, lambda b: b.lower > 0.9999 * exact).lower
    error = energy_norm(A, np.asarray(jax.grad(lower)(u)) / 2 - exact_solve(A, u))
    assert error**2 <= 1e-3 * exact


@WAYS
def test_a_form_that_rested_goes_on_when_residuals_on_another_call_for_it(way):
    op, vectors = gq.as_operator(ROUNDED), with_forms(ROUNDED, normal(2, 100), [1, 1.0002])

    def until(b):
        apart = b.lower.max() > b.upper.min()
        return apart | (b.upper < b.upper.max())  # only the leader works

    bounds = way(lambda vectors: gq.refine(op, vectors, until, max_steps=20_000))(vectors)
    assert not bounds.status.any() and bounds.upper[0] < bounds.lower[1]
    assert_brackets(bounds, exact_form(ROUNDED, vectors))


def test_a_large_form_that_cannot_gain_hides_no_gain_of_the_others():
    op, hard = gq.as_operator(ROUNDED), normal(100)
    vectors = with_forms(ROUNDED, np.stack([EASY, hard]), [1e6, 1])
    bounds = gq.refine(op, vectors, lambda b: False, max_steps=20_000, throw=False)
    assert bounds.upper[1] - bounds.lower[1] < 1e-4
    assert_brackets(bounds, exact_form(ROUNDED, vectors))

    forms = [0.998, 1, 1, 100, 100]
    vectors = with_forms(ROUNDED, np.stack([EASY, hard, hard, EASY, EASY]), forms)
    assert gq.top_k(op, vectors, 3, method="gql", throw=False).indices.tolist() == [3, 4, 1]


def test_step_limits_broadcast_with_the_forms_of_a_factor():
    bounds = gq.bif(HARD, U[0], max_steps=np.array([5, 6, 7]), method="direct")
    assert bounds.value.shape == (3,)
    assert_tight(bounds, exact_form(HARD, U[0]) * np.ones(3), 1e-6)


def test_a_later_method_leaves_settled_forms_alone(impatient):
    op, rtol = gq.as_operator(HARD), np.array([1e9, 1e-6, 1e-6])
    found, alone = (gq.solve(op, U, rtol=rtol, method=method) for method in ("auto", "gql"))
    assert not found.status.any() and found.steps[0] == alone.steps[0] and found.steps[1] < 40
    np.testing.assert_array_equal(found.x[0], alone.x[0])
    error = energy_norm(HARD, np.asarray(found.x) - exact_solve(HARD, U))
    assert np.all(error <= np.asarray(found.error))


@WAYS
@STORAGE
@pytest.mark.parametrize("isolated", [False, True])
def test_a_pseudo_inverse_form_survives_the_turn_to_a_factor(impatient, isolated, stored, way):
    laplacian = bar(17, 0.0).toarray()
    u = normal(17**2) - normal(17**2).mean()
    exact = exact_form(laplacian + 2.0**-8, u)  # the constant lifts only the null vector
    if isolated:
        laplacian, u = np.pad(laplacian, (0, 1)), np.append(u, 0)
    op = gq.as_operator(stored(laplacian), lambda_min=1e-4)
    bounds = way(lambda u: gq.bif(op, u))(u)
    assert_tight(bounds, exact, 1e-6)


def ring(n, dtype=np.float64):
    """A singular Laplacian, and the least of its other eigenvalues, or a little less."""
    shift = np.roll(np.eye(n, dtype=dtype), 1, axis=0)
    return 2 * np.eye(n, dtype=dtype) - shift - shift.T, 0.99 * (2 * np.pi / n) ** 2


@STORAGE
@pytest.mark.parametrize("way", [lambda f: f, jax.jit, jax.vmap], ids=["eager", "jit", "vmap"])
def test_the_solution_of_a_singular_system_stays_out_of_the_null_space(impatient, way, stored):
    laplacian, least = ring(500)
    op = gq.as_operator(stored(laplacian), lambda_min=least)
    u = np.eye(500)[[0]] - np.eye(500)[[251]]
    assert_tight(way(lambda u: gq.bif(op, u))(u), np.array([251 * 249 / 500]), 1e-6)
    exact = exact_solve(laplacian + 2.0**-8, u).astype(float)
    np.testing.assert_allclose(way(lambda u: gq.solve(op, u).x)(u), exact, atol=1e-3)


@pytest.mark.parametrize("forms", [1, 200])
def test_a_singular_matrix_in_float32_is_left_to_quadrature(forms):
    laplacian, least = ring(600, np.float32)
    u = np.tile(np.eye(600, dtype=np.float32)[0] - np.eye(600, dtype=np.float32)[301], (forms, 1))
    bounds = gq.bif(gq.as_operator(laplacian, lambda_min=least), u, rtol=0.1)
    assert_tight(bounds, np.full(forms, 301 * 299 / 600), 0.1)


@pytest.mark.parametrize("false", [30.0, 300.0])
def test_a_false_lambda_min_is_not_hidden_by_a_factor(impatient, false):
    with pytest.raises(ValueError, match="BAD_SPECTRUM"):
        gq.bif(gq.as_operator(HARD, lambda_min=false), U[0])


@WAYS
@STORAGE
@pytest.mark.parametrize("kind", [None, "auto"])
def test_a_boundary_penalty_is_scaled_away(kind, stored, way):
    matrix = stored(bar(15, 1e30).toarray())
    op = gq.as_operator(matrix) if kind is None else gq.precondition(matrix, kind)
    exact = 15 * sum(i**2 for i in range(15))  # each column is a bar that is held at one end
    assert_tight(way(lambda load: gq.bif(op, load))(np.ones(225)), exact, 1e-6)


def test_a_preconditioner_that_cannot_see_past_a_penalty_gives_way():
    op = gq.precondition(bar(15, 1e30), "cholesky")
    assert_tight(gq.bif(op, np.ones(225)), 15 * sum(i**2 for i in range(15)), 1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1e5])
def test_float32_answers_whatever_the_units_of_the_variables(unit):
    scale = np.where(np.arange(40) % 7, 1, unit)
    matrix = spd(40, 50.0) * scale * scale[:, None]
    exact = np.linalg.inv(spd(40, 50.0)).diagonal() / scale**2
    with jax.enable_x64(False):
        assert_tight(gq.inverse_diagonal((matrix + matrix.T) / 2), exact, 1.001e-3)


def gauss_newton(n, ridge=1e-3):
    """A function in float32 whose Jacobian has decaying rows and uneven columns, and its matrix."""
    jacobian = normal(30, n) * np.exp(normal(n, seed=2)) / np.arange(1, 31)[:, None] ** 1.5
    jacobian = np.float32(jacobian / np.linalg.norm(jacobian, 2))
    product = lambda v: jnp.matmul(jacobian.T, jnp.matmul(jacobian, v))
    exact = np.float64(jacobian).T @ jacobian + ridge * np.eye(n)
    return gq.as_operator(product, ridge=ridge, like=np.zeros(n, np.float32)), exact


@WAYS
def test_the_factor_of_a_function_meets_a_tolerance_that_quadrature_meets(way):
    (op, matrix), u = gauss_newton(200), normal(4, 200, dtype=np.float32)
    kept = gq.precondition(op, "cholesky")
    for given, method in ((op, "gql"), (op, "direct"), (kept, "auto")):
        bounds = way(partial(gq.bif, given, rtol=1e-2, method=method))(u)
        assert_tight(bounds, exact_form(matrix, u), 1.001e-2)


def test_auto_adds_no_steps_to_a_function_with_a_ridge(monkeypatch):
    monkeypatch.setattr(limits, "DENSE_ROWS", 100)
    (op, matrix), u = gauss_newton(200), normal(4, 200, dtype=np.float32)
    plain, helped = (gq.bif(a, u, rtol=1e-2) for a in (op, gq.precondition(op, "auto")))
    assert_tight(helped, exact_form(matrix, u), 1.001e-2)
    assert helped.steps.sum() < plain.steps.sum()


@STORAGE
def test_a_run_in_stretches_gives_true_answers_to_every_question(stretches, stored):
    matrix, vectors = spd(20, 100.0), normal(150, 20)  # more forms than run side by side
    op, exact = gq.as_operator(stored(matrix)), exact_form(matrix, vectors)
    assert_tight(gq.bif(op, vectors), exact, 1e-6)
    assert len(stretches) > 10
    across = exact_form(matrix, vectors[:3], vectors[0])
    assert_tight(gq.bif(op, vectors[:3], vectors[0], rtol=1e-5), across, 1e-5)
    assert gq.compare(op, vectors, np.float64(0.999 * exact)).exceeds.all()
    found = gq.solve(op, vectors[0])
    error = energy_norm(matrix, np.asarray(found.x) - exact_solve(matrix, vectors[0]))
    assert error <= float(found.error)
    cut_short = gq.bif(op, vectors[0], max_steps=13, throw=False)
    assert cut_short.steps == 13 and cut_short.status == gq.Status.MAX_STEPS


def test_explain_names_the_method_that_then_runs_and_compiles_nothing():
    op, batch = gq.as_operator(HARD), normal(40, N)
    with compilations() as compiled:
        one, many = (gq.explain(op, forms=forms, rtol=0.1) for forms in (1, 400))
    assert not compiled and repr(one) == str(one)
    assert "1. quadrature" in one and gq.bif(op, U[0], rtol=0.1).steps > 0
    assert "1. a Cholesky factor" in many and not gq.bif(op, batch, rtol=0.1).steps.any()
    assert "1. quadrature on the matrix scaled" in gq.explain(bar(15, 1e30))
    with pytest.raises(ValueError, match="forms"):
        gq.explain(op, forms=0)


@pytest.mark.parametrize("method", ["gql", "direct"])
@pytest.mark.parametrize("kind", ["dense", "sparse", "features"])
def test_marginals_follow_the_callers_method(kind, method):
    features = np.round(4 * normal(30, 12))
    matrix = features @ features.T
    kernels = {"dense": matrix, "sparse": sp.csr_array(matrix)}
    kernel = kernels[kind] if kind in kernels else gq.feature_operator(features, 0.0)
    exact = 1 - exact_form(matrix + np.eye(30), np.eye(30))
    chances = gq.dpp.marginals(kernel, method=method)
    assert_tight(chances, exact, 1e-6)
    assert (chances.steps.max() <= 1) == (method == "direct")
    assert_tight(gq.dpp.expected_size(kernel, method=method), exact.sum(), 1.001e-6)


@WAYS
@pytest.mark.parametrize("method", ["gql", "direct"])
def test_resistances_follow_the_callers_method(method, way):
    path, ends = sp.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(30, 30)), np.arange(1, 30)
    bounds = way(lambda j: gq.graphs.effective_resistance(path, 0, j, method=method))(ends)
    assert_tight(bounds, np.float64(ends), 1e-6)
    assert (bounds.steps.max() <= 1) == (method == "direct")
