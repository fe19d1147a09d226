"""`lower <= exact <= upper` in both precisions, against answers in extended precision."""

import numpy as np
import pytest
import scipy.sparse as sp
from helpers import (
    DTYPES,
    assert_brackets,
    assert_narrow,
    energy_norm,
    exact_form,
    exact_solve,
    load_or_skip,
    normal,
    spd,
    with_spectrum,
)

import gq_jax as gq
from benchmarks import data

pytestmark = pytest.mark.rounding

N = 48
RTOLS = np.array([[0.0], [1e-9], [1e-4], [0.3]])  # from unreachable to loose, down the first axis
SHAPES = {
    "geometric": lambda top: np.geomspace(1, top, N),
    "two values": lambda top: np.repeat([1, top], N // 2),
    "clusters": lambda top: np.repeat(np.geomspace(1, top, 4), N // 4) * (1 + 1e-6 * normal(N)),
    "one small": lambda top: np.append(1, np.linspace(top / 2, top, N - 1)),
    "one large": lambda top: np.append(np.linspace(1, 1.1, N - 1), top),
}
CONDITIONS = {np.float32: (1.2, 1e3, 1e5, 1e6), np.float64: (1.2, 1e5, 1e10, 1e13)}
SCALES = {np.float32: (1e-33, 1e-15, 1e15, 1e28), np.float64: (1e-300, 1e-15, 1e15, 1e290)}

# How many of the six vectors may miss each of RTOLS, at each of CONDITIONS. Rounding puts a
# tolerance under about `condition * eps` out of reach, except near the top of the spectrum. The
# counts are measured, with one to spare where a geometric spectrum meets the step limit.
UNDECIDED = {
    np.float32: ([6, 6, 0, 0], [6, 6, 4, 0], [6, 6, 5, 0], [6, 6, 6, 6]),
    np.float64: ([6, 0, 0, 0], [6, 0, 0, 0], [6, 5, 0, 0], [6, 5, 5, 0]),
}
UNDECIDED_GEOMETRIC = UNDECIDED | {
    np.float64: (*UNDECIDED[np.float64][:2], [6, 5, 3, 0], [6, 5, 5, 3])
}
# Two of the pairs are orthogonal eigenvectors, and a form near zero meets no relative tolerance.
UNDECIDED_PAIRS = {
    np.float32: ([6, 6, 2, 2], [6, 6, 6, 4], [6, 6, 6, 4], [6, 6, 6, 6]),
    np.float64: ([6, 2, 2, 2], [6, 4, 2, 2], [6, 6, 6, 4], [6, 6, 6, 6]),
}
UNDECIDED_SOLUTIONS = {
    np.float32: ([6, 6, 0, 0], [6, 6, 4, 0], [6, 6, 6, 2]),
    np.float64: ([6, 0, 0, 0], [6, 2, 0, 0], [6, 5, 3, 0]),
}

both_precisions = pytest.mark.parametrize("dtype", DTYPES)


def awkward_vectors(matrix):
    """Six vectors, most at or near the ends of the spectrum, and a tight valid interval."""
    values, basis = np.linalg.eigh(matrix.astype(np.float64))
    first, last, pad = basis[:, 0], basis[:, -1], 16 * np.finfo(float).eps * values[-1]
    vectors = [normal(N), np.ones(N), first, last, last + 1e-4 * first, first + 1e-3 * last]
    interval = {"lambda_min": values[0] - pad, "lambda_max": values[-1] + pad}
    return np.array(vectors, matrix.dtype), interval


def assert_few_undecided(status, most):
    """At each tolerance, no more than `most` vectors end with a status other than `OK`."""
    counts = np.sum(np.atleast_1d(status) != gq.Status.OK, axis=-1)
    assert np.all(counts <= most), f"{counts} are undecided, and the limit is {most}"


def check(op, vectors, exact, other=None, rtol=RTOLS, *, undecided):
    """The bounds hold, no fault is reported, and `OK` means that the tolerance was met.

    `undecided` limits the forms that are not `OK`. None is `OK` at a tolerance of zero, so a
    caller with no other tolerance limits the width instead.
    """
    bounds = gq.bif(op, vectors, other, rtol=rtol, throw=False)
    assert_brackets(bounds, exact)
    lower, value, upper = map(np.asarray, (bounds.lower, bounds.value, bounds.upper))
    status = np.asarray(bounds.status)
    assert status.max() <= gq.Status.PRECISION_LIMIT and np.all(bounds.certified)
    assert np.all((lower <= value) & (value <= upper))
    assert np.all((upper - lower <= 1.001 * rtol * np.abs(exact)) | (status != gq.Status.OK))
    assert_few_undecided(status, undecided)
    return bounds


@both_precisions
@pytest.mark.parametrize("shape", SHAPES)
def test_bounds_hold_on_generated_spectra(shape, dtype):
    limits = UNDECIDED_GEOMETRIC if shape == "geometric" else UNDECIDED
    for condition, most in zip(CONDITIONS[dtype], limits[dtype], strict=True):
        matrix = with_spectrum(SHAPES[shape](condition), dtype=dtype)
        vectors, interval = awkward_vectors(matrix)
        for options in (interval, {}):
            check(
                gq.as_operator(matrix, **options),
                vectors,
                exact_form(matrix, vectors),
                undecided=most,
            )


@both_precisions
def test_bounds_hold_and_close_at_any_scale(dtype):
    matrix = spd(N, 10, dtype=dtype)
    vectors, _ = awkward_vectors(matrix)
    for scale in SCALES[dtype]:
        half = round(np.log2(scale) / 2)
        scaled = np.ldexp(matrix, 2 * half)
        exact = exact_form(np.ldexp(scaled, -2 * half), vectors)
        most = UNDECIDED[dtype][0]
        if scale == SCALES[dtype][0]:  # so near to underflow, one more tolerance is out of reach
            most = [6, *most[:-1]]
        bounds = check(gq.as_operator(scaled), np.ldexp(vectors, half), exact, undecided=most)
        assert np.all(bounds.status[-1] == gq.Status.OK)


def test_a_form_beyond_the_range_of_float32_is_still_bracketed():
    matrix = spd(N, 10, dtype=np.float32)
    limits = np.finfo(np.float32)
    for scale, ends in ((1e-30, (0, limits.tiny)), (1e30, (limits.max, np.inf))):
        vectors = np.float32(scale) * awkward_vectors(matrix)[0]
        bounds = gq.bif(matrix, vectors, rtol=RTOLS, throw=False)
        assert_brackets(bounds, exact_form(matrix, vectors))
        # No normal float32 numbers bracket these forms more closely.
        assert np.all(bounds.lower == ends[0]) and np.all(bounds.upper == ends[1])
        assert np.all(bounds.status == gq.Status.PRECISION_LIMIT)


@both_precisions
def test_the_rounding_bound_is_a_modest_multiple_of_the_rounding_unit(dtype):
    matrix = spd(N, 10, dtype=dtype)
    vectors, _ = awkward_vectors(matrix)
    bounds = check(matrix, vectors, exact_form(matrix, vectors), undecided=UNDECIDED[dtype][0])
    assert np.all(bounds.status[0] == gq.Status.PRECISION_LIMIT)
    assert np.max((bounds.upper - bounds.lower)[0] / bounds.value[0]) < 200 * np.finfo(dtype).eps


def test_float32_ends_promptly_with_advice_at_a_condition_number_of_1e8():
    matrix = np.diag(np.repeat(np.float32([1, 1e4, 1e8]), N // 3))
    vectors, _ = awkward_vectors(matrix)
    with pytest.warns(gq.AccuracyWarning, match="float64"):
        bounds = gq.bif(matrix, vectors, rtol=RTOLS)
    assert_brackets(bounds, exact_form(matrix, vectors))
    assert bounds.steps.max() < N


@both_precisions
def test_bounds_hold_for_two_vectors_of_unequal_length(dtype):
    for condition, most in zip(CONDITIONS[dtype], UNDECIDED_PAIRS[dtype], strict=True):
        matrix = spd(N, condition, dtype=dtype)
        u, interval = awkward_vectors(matrix)
        v = dtype(1e-9) * u[::-1]
        check(gq.as_operator(matrix, **interval), u, exact_form(matrix, u, v), v, undecided=most)


@both_precisions
def test_the_error_of_a_solution_is_within_its_bound(dtype):
    for shape in SHAPES.values():
        for condition, most in zip(CONDITIONS[dtype][:3], UNDECIDED_SOLUTIONS[dtype], strict=True):
            matrix = with_spectrum(shape(condition), dtype=dtype)
            rhs, interval = awkward_vectors(matrix)
            found = gq.solve(gq.as_operator(matrix, **interval), rhs, rtol=RTOLS, throw=False)
            exact, bound = exact_solve(matrix, rhs), np.asarray(found.error)
            assert np.all(energy_norm(matrix, np.asarray(found.x) - exact) <= bound)
            met = bound <= 1.001 * RTOLS * energy_norm(matrix, exact)
            assert np.all(met | (found.status != gq.Status.OK))
            assert condition > 1e3 or met[-1].all()
            assert_few_undecided(found.status, most)


@both_precisions
@pytest.mark.parametrize("name", data.SPD_SPECTRA)
def test_bounds_hold_on_real_matrices(name, dtype):
    original = load_or_skip(data.spd_matrix, name)
    matrix = original.astype(dtype)
    u = normal(matrix.shape[0], dtype=dtype)
    exact, least = exact_form(matrix, u), data.SPD_SPECTRA[name][0]
    if (matrix != original).nnz:  # rounding the entries moved the eigenvalues
        least = np.linalg.eigvalsh(matrix.toarray().astype(np.float64))[0]
    reach = 100 * float(np.finfo(dtype).eps) * data.SPD_SPECTRA[name][1] / data.SPD_SPECTRA[name][0]
    for lambda_min in (least * (1 - 2e-6), None):
        op = gq.as_operator(matrix, lambda_min=lambda_min)
        for rtol in (0.0, 1e-2):
            bounds = check(op, u, exact, rtol=rtol, undecided=int(rtol == 0 or reach > 1))
            if reach <= 1:  # all but the three worst conditioned matrices in float32
                assert_narrow(bounds, exact, 1.001 * rtol or reach)
        assert dtype == np.float32 or bounds.status == gq.Status.OK


def star(n):
    spokes = sp.coo_array((np.ones(n - 1), (np.zeros(n - 1, int), np.arange(1, n))), (n, n))
    return data.combinatorial_laplacian(sp.csr_array(spokes + spokes.T))


@both_precisions
@pytest.mark.parametrize("store", [np.asarray, sp.csr_array])
def test_bounds_hold_when_every_term_of_a_sum_rounds_the_same_way(store, dtype):
    n, tiny = 400 if store is np.asarray else 60, np.finfo(dtype).eps / 2
    vectors = (np.linspace(1, 2, 12)[:, None] * np.ones(n)).astype(dtype)
    width = (4e5 if store is np.asarray else 2e4) * np.finfo(dtype).eps  # four times the widest
    for weight in (0.1, 1 / 3, 0.95):
        complete, ones = weight * (n * np.eye(n) - 1), np.full((n, n), weight)
        spokes = [weight * star(n).toarray()] if store is np.asarray else []
        for matrix in (complete, ones, 1e-5 * ones, tiny * ones, *spokes):
            matrix = (matrix + np.eye(n)).astype(dtype)
            op, exact = gq.as_operator(store(matrix), lambda_min=0.5), exact_form(matrix, vectors)
            for vector, form in zip(vectors, exact, strict=True):
                assert_narrow(check(op, vector, form, rtol=0.0, undecided=1), form, width)


@both_precisions
def test_bounds_hold_at_the_hub_of_a_large_star(dtype):
    n = 5000
    matrix = (star(n) / 3).astype(dtype)
    vectors = np.array([np.ones(n), np.full(n, 0.7), np.eye(1, n)[0]], dtype)
    op = gq.as_operator(matrix, ridge=8.0)
    exact = exact_form(matrix, vectors, ridge=8.0)
    bounds = check(op, vectors, exact, rtol=0.0, undecided=3)
    assert_narrow(bounds, exact, 5e-3 if dtype == np.float32 else 3e-10)


@both_precisions
def test_degenerate_krylov_spaces_give_the_value_in_as_many_steps_as_they_have(dtype):
    vectors = np.array([np.zeros(N), *np.eye(N)[[0, -1]], np.ones(N), *normal(2, N)], dtype)
    for values in ([1], [2, 5], [1, 2, 3]):
        matrix = np.diag(np.repeat(values, N // len(values))).astype(dtype)
        exact = exact_form(matrix, vectors)
        bounds = check(matrix, vectors, exact, undecided=UNDECIDED[dtype][0])
        np.testing.assert_allclose(bounds.value[0], exact, rtol=16 * np.finfo(dtype).eps)
        # A tolerance under the rounding of quadrature may take one step more, on the residual.
        most = np.array([0, 1, 1, *3 * [len(values)]]) + (RTOLS < 1e3 * np.finfo(dtype).eps)
        assert np.all(np.asarray(bounds.steps) <= most)
        assert not np.any(bounds.upper[:, 0]) and not np.any(bounds.status[:, 0])


def test_a_matrix_of_one_entry_gives_the_quotient():
    bounds = gq.bif([[4.0]], [3.0])
    assert_brackets(bounds, 2.25)
    assert bounds.value == pytest.approx(2.25, rel=1e-14)


@pytest.mark.parametrize("interval", [{"lambda_min": 3.0}, {"lambda_max": 60.0}])
def test_a_false_interval_that_the_run_exposes_leaves_true_bounds(interval):
    matrix, vectors = spd(N, 100), normal(6, N)
    bounds = gq.bif(gq.as_operator(matrix, **interval), vectors, rtol=0 * RTOLS, throw=False)
    assert np.all(bounds.status == gq.Status.BAD_SPECTRUM)
    assert_brackets(bounds, exact_form(matrix, vectors))
