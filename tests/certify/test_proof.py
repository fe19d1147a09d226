"""`prove=True` against rational arithmetic, and what it says when no proof applies."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import DTYPES, STORAGE, energy_norm, exact_solve, normal, poisson, rational, spd
from jax.experimental.sparse import BCOO

import gq_jax as gq
from gq_jax._matrices.convert import as_matrix

pytestmark = pytest.mark.rounding
N = 12


def inverse(matrix):
    """By Gauss and Jordan, in rational numbers."""
    rows = rational(np.hstack([matrix, np.eye(len(matrix))]))
    for i in range(len(rows)):
        pivot = rows[i] / rows[i, i]
        rows = rows - np.outer(rows[:, i], pivot)
        rows[i] = pivot
    return rows[:, len(rows) :]


def assert_proved(bounds, exact, rtol=None):
    assert np.all(bounds.proved) and np.all(np.isfinite(bounds.upper))
    lower, upper = rational(np.asarray(bounds.lower)), rational(np.asarray(bounds.upper))
    assert np.all((lower <= exact) & (exact <= upper))
    assert rtol is None or np.all(upper - lower <= rtol * abs(exact))


def matrices(dtype):
    """Each with a condition number that the precision can serve."""
    top, grades = (1e4 if dtype == np.float32 else 1e12), np.geomspace(1, 30, N)
    yield from (spd(N, condition, seed) for seed, condition in enumerate((2, top**0.5, top)))
    yield spd(N, 5) * np.outer(grades, grades)
    yield np.full((N, N), 1 / 3) + np.eye(N) / 7  # every term of a sum rounds the same way
    yield spd(N, 10) * float(np.finfo(dtype).max) ** 0.6
    yield spd(N, 10) * float(np.finfo(dtype).tiny) ** 0.6


@STORAGE
@pytest.mark.parametrize("dtype", DTYPES)
def test_proved_bounds_hold_the_rational_form_after_any_number_of_steps(stored, dtype):
    U = np.vstack([normal(3, N), np.ones(N), np.eye(N)[0], np.zeros(N)]).astype(dtype)
    for matrix in matrices(dtype):
        matrix = matrix.astype(dtype)
        exact, op = (
            np.sum(rational(U) @ inverse(matrix) * rational(U), 1),
            gq.as_operator(stored(matrix)),
        )
        for steps in (0, 1, 5, 1000):
            bounds = gq.bif(op, U, rtol=0.0, max_steps=steps, prove=True, throw=False)
            assert_proved(
                bounds, exact, None if steps < 1000 else 1e-3 if dtype == np.float32 else 1e-9
            )


@STORAGE
def test_with_x64_off_the_proof_is_of_the_float64_numbers(stored):
    matrix, (u, v) = spd(N, 3e4), normal(2, N)
    whole = inverse(matrix + np.eye(N) / 8)
    form = lambda a, b: rational(a) @ whole @ rational(b)
    with jax.enable_x64(False):
        op = gq.as_operator(stored(matrix), ridge=1 / 8)
        assert op.dtype == np.float32
        assert_proved(gq.bif(op, u, rtol=1e-4, prove=True), form(u, u), 1e-4)
        for other in (v, u + 1e-7 * v):
            assert_proved(gq.bif(op, u, other, prove=True), form(u, other))


def test_every_question_is_proved_under_jit_and_vmap():
    matrix, U = spd(N, 1e3, dtype=np.float32), normal(3, N, dtype=np.float32)
    whole, op = inverse(matrix), gq.as_operator(matrix)
    exact = np.sum(rational(U) @ whole * rational(U), axis=1)
    levels = (exact * [0.999, 1.001, 0.5]).astype(np.float32)
    asked = jax.jit(jax.vmap(lambda u, level: gq.compare(op, u, level, prove=True)))(U, levels)
    assert_proved(asked, exact)
    assert asked.exceeds.tolist() == [True, False, True] and "proved" in repr(asked)
    assert_proved(gq.inverse_diagonal(op, prove=True, method="direct"), whole.diagonal(), 1e-3)
    assert_proved(gq.inverse_entries(op, 0, np.arange(N), prove=True), whole[0])
    found = gq.solve(op, U, prove=True)
    error = rational(np.asarray(found.x)) - rational(U) @ whole
    assert np.all(np.sum(error @ rational(matrix) * error, 1) <= rational(found.error) ** 2)
    assert found.proved.all() and not gq.bif(op, U).proved.any()


@STORAGE
@pytest.mark.parametrize("dtype", DTYPES)
def test_the_sliced_product_is_within_its_bound_and_nearly_twice_as_precise(stored, dtype):
    n, eps, one = 60, float(np.finfo(dtype).eps), dtype(1)
    x = np.stack([normal(n), np.full(n, 1 - eps), np.geomspace(1e-30, 1e5, n)], 1).astype(dtype)
    x_low = (x * normal(n, 3).clip(-1, 1) * eps / 4).astype(dtype)
    for matrix in (spd(n, 1e3), np.full((n, n), 1 - eps), np.full((n, n), 1 / 60)):
        matrix = matrix.astype(dtype)
        y = jax.jit(lambda A: A.accurate_product(one, x, x_low))(as_matrix(stored(matrix))[0])
        exact = rational(matrix) @ (rational(x) + rational(x_low))
        assert np.all(abs(rational(y.high) + rational(y.low) - exact) <= rational(y.error))
        assert np.all(np.asarray(y.error) < 4 * eps**1.4 * float(y.norm) * abs(x).max(0))


@pytest.mark.parametrize("matrix", [spd(40, 1e6), poisson(6), poisson(6) + 9 * sp.eye_array(36)])
def test_a_verified_lambda_min_leaves_the_matrix_definite_in_rational_numbers(matrix):
    least = float(gq.as_operator(matrix).spectrum.verified)
    rows = rational(matrix.toarray() if sp.issparse(matrix) else matrix)
    rows[np.diag_indices(len(rows))] -= Fraction(least)
    while len(rows):
        assert rows[0, 0] > 0
        rows = rows[1:, 1:] - np.outer(rows[1:, 0], rows[0, 1:] / rows[0, 0])
    assert least > 0.1


@pytest.mark.parametrize(
    ("op", "u", "reason"),
    [
        (lambda: gq.as_operator(lambda v: 2 * v, ridge=1.0, size=N), np.ones(N), "not stored"),
        (lambda: gq.feature_operator(normal(N, 2), 1.0), np.ones(N), "not stored"),
        (lambda: spd(N, 2), np.full(N, 1e-310), "underflow"),
        (lambda: spd(200, 1e13), np.ones(200), "could not be verified"),
    ],
)
def test_a_proof_that_cannot_apply_warns_why(op, u, reason):
    with pytest.warns(gq.AccuracyWarning, match=f"not proved, since .*{reason}"):
        assert not gq.bif(op(), u, prove=True, throw=False).proved


def test_a_traced_matrix_is_proved_only_from_a_lambda_min_that_was_given():
    matrix, u = spd(N, 100), normal(N)
    run = lambda A, **options: gq.bif(gq.as_operator(A, **options), u, prove=True)
    given, found = jax.jit(lambda A: (run(A, lambda_min=0.9), run(A)))(jnp.asarray(matrix))
    assert_proved(given, rational(u) @ inverse(matrix) @ rational(u), 1e-6)
    assert found.certified and not found.proved
    with pytest.raises(ValueError, match="BAD_SPECTRUM"):
        run(matrix, lambda_min=30.0)


@STORAGE
def test_the_mean_of_a_float32_matrix_and_its_transpose_is_not_rounded(stored):
    near, u = np.float32(0.9999), np.float32([1, -1])
    matrix = np.float32([[1, near], [np.nextafter(near, np.float32(2)), 1]])
    exact = rational(u) @ inverse((matrix.astype(float) + matrix.T) / 2) @ rational(u)
    assert_proved(gq.bif(stored(matrix), u, rtol=1e-5, prove=True, throw=False), exact)


def test_a_bilinear_form_holds_where_the_difference_of_its_forms_is_flushed():
    matrix, (u, v) = np.float32([[1e36, 1e33], [1e33, 1e36]]), np.float32(1e18 * np.eye(2))
    exact = rational(u) @ inverse(matrix) @ rational(v)
    assert_proved(gq.bif(matrix, u, v, prove=True, throw=False), exact)


def test_the_error_of_a_solution_counts_entries_that_leave_the_range():
    matrix, u = np.float32([[2, 1], [1, 2]]), np.float32([1, 0])
    small = gq.solve(1e25 * matrix, 1e-15 * u, prove=True, throw=False)
    # A CPU flushes the solution to zero, and a GPU keeps a few of its digits.
    x, exact = np.asarray(small.x), exact_solve(1e25 * matrix, 1e-15 * u)
    assert abs(x).max() < np.finfo(np.float32).tiny
    assert float(small.error) > energy_norm(1e25 * matrix, x - exact) > 0
    assert np.isinf(gq.solve(1e-25 * matrix, 1e15 * u, prove=True, throw=False).error)


@STORAGE
def test_a_float32_matrix_keeps_its_float64_ridge_for_a_float64_vector(stored):
    op = gq.as_operator(gq.as_operator(stored(np.ones((2, 2), np.float32)), ridge=0.1), ridge=0.1)
    assert_proved(gq.bif(op, np.array([1.0, -1.0]), prove=True), 1 / Fraction(0.1), 1e-6)


def test_a_matrix_whose_symmetry_is_unknown_stays_unproved_when_it_is_wrapped_again():
    matrix = BCOO.fromdense(np.array([[1, 0.5], [0.5 + 1e-13, 1]]))
    run = lambda A: gq.bif(gq.as_operator(gq.as_operator(A), 0.4), np.ones(2), prove=True)
    bounds = jax.jit(run)(matrix)
    assert bounds.certified and not bounds.proved


@pytest.mark.parametrize(
    "options", [{"prove": True}, {"method": "gql"}], ids=["proof", "quadrature"]
)
def test_two_vectors_that_float32_makes_equal_keep_their_difference(options):
    u, ridge = np.array([1 + 2e-8, 1 - 2e-8]), 2.0**-40
    exact = rational(u) @ inverse(np.ones((2, 2)) + ridge * np.eye(2)) @ rational(u[::-1])
    with jax.enable_x64(False):
        op = gq.as_operator(np.ones((2, 2)), ridge=ridge, lambda_min=ridge)
        bounds = gq.bif(op, u, u[::-1], throw=False, **options)
    assert bounds.certified and rational(bounds.lower) <= exact <= rational(bounds.upper)


def test_traced_integers_that_are_stored_twice_are_summed_with_their_rounding():
    values = np.int32([2**24, 1, 2**24, 1, 2**24 - 1000, 2**24 - 1000])
    places = np.int32([[0, 0], [0, 0], [1, 1], [1, 1], [0, 1], [1, 0]])
    with jax.enable_x64(False):
        op = jax.jit(gq.as_operator)(BCOO((values, places), shape=(2, 2)))
        assert_proved(gq.bif(op, [1.0, -1.0], prove=True, throw=False), Fraction(2, 1001))
