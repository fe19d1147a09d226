"""Many ridges from one run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import (
    DTYPES,
    assert_brackets,
    assert_tight,
    exact_form,
    normal,
    poisson,
    spd,
    with_spectrum,
)

import gq_jax as gq

N, KEY = 60, jax.random.key(0)
K = with_spectrum(np.r_[np.zeros(10), np.geomspace(1e-3, 1, N - 10)])
U, SHIFTS = normal(3, N), np.array([0.3, 1e-3, 1e4, 0.01, 0.3])


def exact_forms(K, u, shifts, v=None):
    return np.stack([exact_form(K, u, v, shift) for shift in shifts])


def counting(products):
    def times(v):
        jax.debug.callback(lambda _: products.append(1), v[0])
        return K @ v

    return gq.as_operator(times, ridge=1e-3, size=N)


def test_all_the_shifts_take_the_products_of_the_least():
    products = []
    op, shifts = counting(products), SHIFTS - 1e-3

    def count(call):
        jax.effects_barrier()
        products.clear()
        result = call()
        jax.effects_barrier()
        return len(products), result

    taken, found = count(lambda: gq.bif(op, U[0], shifts=shifts))
    assert_tight(found, exact_forms(K, U[0], SHIFTS), 1e-6)
    assert taken == found.steps.max() == found.steps[1] and found.steps[2] <= 2
    assert taken <= gq.bif(op, U[0]).steps + 2
    taken, _ = count(lambda: jax.grad(lambda s: gq.bif(op, U[0], shifts=s).value.sum())(shifts))
    assert taken <= found.steps.max() + len(shifts)
    for estimate in (gq.trace_inverse, gq.logdet):
        call = lambda f=estimate: f(KEY, op, num_probes=2, method="gql", shifts=shifts)
        taken, found = count(call)
        assert 0 < taken <= 1.2 * int(found.steps.max())


@pytest.mark.rounding
@pytest.mark.parametrize("dtype", DTYPES)
def test_bounds_hold_at_the_limit_of_rounding_and_a_lost_shift_spoils_no_other(dtype):
    eps = np.finfo(dtype).eps
    shifts = np.float64(np.r_[eps / 100, np.geomspace(eps, 1e6, 23)].astype(dtype))
    rng = np.random.default_rng(0)
    root = rng.integers(-3, 4, (N, 20))
    path = poisson(8).toarray()[:N, :N]
    for matrix in (root @ root.T / 512, np.ones((N, N)) / 64, np.diag(2.0 ** -np.arange(N)), path):
        matrix = matrix.astype(dtype)
        u = np.vstack([U[:2], np.ones(N)]).astype(dtype)
        found = gq.bif(matrix, u, shifts=shifts, rtol=0.0, throw=False)
        sure = np.asarray(found.certified).all(axis=1) & (shifts > 1e-13)
        certified = jax.tree.map(lambda a, sure=sure: a[sure], found)
        assert_brackets(certified, exact_forms(matrix, u, shifts[sure]))
        clear = shifts > 1e4 * eps
        assert sure[clear].all() and np.all((found.upper - found.lower < found.value / 50)[clear])
        assert found.status.max() == gq.Status.PRECISION_LIMIT


@pytest.mark.rounding
def test_log_determinants_for_shifts_that_are_lost_in_rounding():
    """The matrix is diagonal, so a probe of signs has no sampling error."""
    spectrum = np.r_[3e6 / np.arange(1, 21) ** 5, np.zeros(480)].astype(np.float32)
    with pytest.warns(gq.AccuracyWarning, match="ridge is lost"):
        op = gq.as_operator(lambda v: spectrum * v, ridge=1.0, like=spectrum)
    ridges = np.array([1.0, 3.0, 10.0, 300.0, 1000.0])
    exact = np.log(spectrum + ridges[:, None]).sum(axis=1)
    found = gq.logdet(KEY, op, shifts=ridges - 1, num_probes=2, method="gql", throw=False)
    error, allowed = np.abs(np.float64(found.value) - exact), np.float64(found.quadrature_error)
    assert np.all(error <= allowed) and np.isinf(allowed[0])
    assert np.all(allowed[-2:] < 50), "a lost shift must leave the others' bounds"
    assert np.all(error < 250), "lost shifts must not all take the value of one larger shift"


def test_two_vectors_a_sparse_matrix_and_a_ridge_for_each_row():
    A, ridge = sp.csr_array(poisson(8)[:N, :N]), np.linspace(0.1, 2, N)
    op = gq.precondition(gq.as_operator(A, ridge=ridge), "jacobi")
    shifts = np.array([-0.05, 0.0, 3.0])
    exact = exact_forms(A.toarray() + np.diag(ridge), U, shifts, U[::-1])
    assert_tight(gq.bif(op, U, U[::-1], shifts=shifts), exact, 1e-6)


def test_derivatives_in_the_shifts_the_matrix_and_the_vectors():
    def derivatives(forms):
        total = lambda t: jnp.sum(jnp.log(forms(t[0] * K, t[1] + U, t[2:] * SHIFTS[:2])))
        return jax.jit(lambda t: (jax.grad(total)(t), jax.hessian(total)(t)))(np.ones(4))

    dense = lambda K, U, s: jnp.sum(U.T * jnp.linalg.solve(K + s * np.eye(N), U.T), axis=0)
    ours = derivatives(lambda K, U, s: gq.bif(K, U, shifts=s, rtol=1e-11).value)
    for found, exact in zip(ours, derivatives(jax.vmap(dense, (None, None, 0))), strict=True):
        np.testing.assert_allclose(found, exact, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("estimate", "method", "f"),
    [
        (gq.trace_inverse, "auto", lambda x: 1 / x),
        (gq.logdet, "gql", jnp.log),
        (gq.logdet, "auto", jnp.log),
    ],
    ids=["trace_inverse", "logdet", "exact logdet"],
)
def test_traces_and_their_derivatives(estimate, method, f):
    """Probes of signs have no sampling error on a diagonal matrix."""
    values = np.r_[np.zeros(10), np.geomspace(1e-3, 1, N - 10)]
    op = gq.as_operator(np.diag(values), ridge=1e-3)
    exact = lambda shifts: f(values[None] + 1e-3 + shifts[:, None]).sum(axis=1)
    shifts = SHIFTS - 1.5e-3

    def total(shifts):
        found = estimate(KEY, op, num_probes=2, rtol=1e-9, method=method, shifts=shifts)
        return found.value.sum(), found

    slopes, found = jax.jit(jax.grad(total, has_aux=True))(shifts)
    assert found.certified.all() and not found.status.any()
    assert np.all(abs(found.value - exact(shifts)) <= found.quadrature_error)
    np.testing.assert_allclose(slopes, jax.grad(lambda s: exact(s).sum())(shifts), rtol=1e-4)


def test_a_shift_that_may_be_indefinite_is_refused():
    A = spd(N, 10.0)
    least = np.linalg.eigvalsh(A)[0]
    calls = [
        lambda A, s: gq.bif(A, U[0], shifts=s),
        lambda A, s: gq.trace_inverse(KEY, A, num_probes=2, shifts=s),
        lambda A, s: gq.logdet(KEY, A, shifts=s),
        lambda A, s: gq.logdet(KEY, A, num_probes=2, max_steps=20, shifts=s),
    ]
    for call in calls:
        for matrix, shift in ((A, -1.01 * least), (K, 0.0)):
            with pytest.raises(ValueError, match="singular or indefinite.*Keep every shift above"):
                call(matrix, [1.0, shift])
        found = jax.jit(lambda s, call=call: call(A, s))(np.array([1.0, -1.01 * least, np.nan]))
        assert found.status.tolist() == [0, gq.Status.NOT_POSITIVE_DEFINITE, gq.Status.NONFINITE]
        assert np.array_equal(np.isnan(found.value), [False, True, True])


@pytest.mark.parametrize("dtype", DTYPES)
def test_a_shift_near_overflow_gets_a_status(dtype):
    matrix, u = np.diag(np.linspace(1, 2, N)).astype(dtype), np.full(N, 1e10, dtype)
    shifts = np.float64([1, 0.4 * np.finfo(dtype).max])
    found = gq.bif(matrix, u, shifts=shifts, throw=False)
    assert_brackets(found, np.sum(1e20 / (matrix.diagonal()[None] + shifts[:, None]), axis=1))
    assert found.status.tolist() == [0, gq.Status.NONFINITE]


def test_a_shift_that_is_lost_in_half_precision_spoils_no_other():
    """The matrix is semidefinite but for its rounding. Probes of signs are exact on it."""
    values = np.r_[-(2.0**-8), np.ones(2999)]
    diagonal, shifts = jnp.asarray(values, jnp.bfloat16), np.array([0.001, 0.05, 1.0])
    u = np.float32(np.arange(3000) < 2)
    product = lambda v: diagonal.astype(np.float32) * v
    with pytest.warns(gq.AccuracyWarning):
        op = gq.as_operator(product, like=u, ridge=2.0**-10)
    totals = values[None] + 2.0**-10 + shifts[1:, None]
    but_first = lambda found: jax.tree.map(lambda a: np.asarray(a)[1:], found)
    forms = but_first(gq.bif(op, u, shifts=shifts, throw=False))
    assert_tight(forms, np.sum(1 / totals[:, :2], axis=1), 0.01)
    for steps in (1, 50):
        options = {"num_probes": 2, "max_steps": steps, "throw": False}
        volumes = but_first(gq.logdet(KEY, op, shifts=shifts, **options))
        assert volumes.certified.all() and np.all(volumes.quadrature_error < 3)
        assert np.all(abs(volumes.value - np.log(totals).sum(axis=1)) <= volumes.quadrature_error)


def test_log_determinants_are_no_surer_than_that_of_the_least_shift():
    with pytest.warns(gq.AccuracyWarning, match="estimate"):
        op = gq.as_operator(lambda v: np.linspace(1, 2, 3000) * v, size=3000)
    certified = lambda shifts: gq.logdet(KEY, op, num_probes=2, shifts=shifts).certified
    assert certified([0.5, 1.0]).all() and not certified([0.0, 1.0]).any()


def test_bad_arguments():
    for options, cause in [
        ({"shifts": 0.1}, "single ridge"),
        ({"shifts": []}, "one or more"),
        ({"shifts": [1.0, np.inf]}, "finite"),
        ({"shifts": [1.0], "method": "direct"}, "method='direct' does not apply"),
        ({"shifts": [1.0], "prove": True}, "prove=True does not apply"),
        ({"shifts": [1.0], "reorthogonalize": True}, "reorthogonalize=True does not apply"),
    ]:
        with pytest.raises(ValueError, match=cause):
            gq.bif(K, U, **options)
    F = gq.factor(np.eye(N) - 1 / N, null_space=np.ones(N))
    with pytest.raises(ValueError, match="pseudo-inverse"):
        gq.logdet(KEY, F, shifts=[1.0])


def test_a_batch_split_over_devices(mesh):
    assert_tight(gq.bif(K, U, shifts=SHIFTS, mesh=mesh), exact_forms(K, U, SHIFTS), 1e-6)
