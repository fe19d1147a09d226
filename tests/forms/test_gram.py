"""`inverse_gram`, and the Laplace approximation that it is for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DTYPES, assert_brackets, exact_solve, normal, spd, with_spectrum
from jax.flatten_util import ravel_pytree

import gq_jax as gq

N = 40
A, U = spd(N, 1e3), normal(2, 6, N)


def exact_gram(A, U, ridge=0.0):
    return exact_solve(A, U, ridge) @ U.astype(np.longdouble).mT


def scales(G):
    roots = np.sqrt(np.diagonal(G, axis1=-2, axis2=-1))
    return roots[..., None] * roots[..., None, :]


def assert_good(found, exact, rtol):
    assert_brackets(found, exact)
    assert_brackets(found, found.value)
    assert found.certified.all() and not found.status.any()
    assert np.all(np.asarray(found.upper - found.lower) <= rtol * scales(exact))
    assert all(np.array_equal(a, a.mT) for a in (found.value, found.lower, found.upper))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("rtol", [0.3, 1e-3])
def test_dependent_and_graded_rows_give_a_value_that_can_be_factored(dtype, rtol):
    rows = U.astype(dtype)
    rows[0, 1], rows[0, 2] = rows[0, 0], rows[0, 0] + rows[0, 3]
    rows[1] *= np.logspace(-9, 9, 6, dtype=dtype)[:, None]
    found = gq.inverse_gram(A.astype(dtype), rows, rtol=rtol, method="gql")
    assert_good(found, exact_gram(A.astype(dtype), rows), rtol)
    assert found.value.dtype == dtype and np.isfinite(np.linalg.cholesky(found.value)).all()


@pytest.mark.parametrize("steps", [0, 1, 5])
def test_a_run_cut_short_is_still_true_and_semidefinite(steps):
    with pytest.warns(gq.AccuracyWarning, match="MAX_STEPS"):
        found = gq.inverse_gram(A, U, max_steps=steps, rtol=1e-3)
    assert_brackets(found, exact_gram(A, U))
    assert np.isfinite(found.upper).all() and np.linalg.eigvalsh(found.value).min() >= 0


def test_a_zero_row_is_exact_and_a_nan_spoils_only_its_own_entries():
    rows = U.copy()
    rows[0, 1] = 0
    exact = exact_gram(A, rows)
    rows[0, 4, 7] = np.nan
    found = gq.inverse_gram(A, rows, rtol=1e-3, method="gql", throw=False)
    spoilt = np.zeros((2, 6, 6), bool)
    spoilt[0, 4] = spoilt[0, :, 4] = True
    assert np.array_equal(found.status, spoilt * gq.Status.NONFINITE)
    assert np.array_equal(np.isnan(found.value), spoilt)
    assert_brackets(found, exact)
    assert found.lower[0, 1, 0] == found.upper[0, 0, 1] == 0


def test_first_and_second_derivatives_match_those_of_a_dense_solve():
    weights, change = normal(2, 6, 6, seed=5), spd(N, 3.0, seed=4)

    def derivatives(gram):
        total = lambda t: jnp.sum(weights * gram(A + t[0] * change, U + t[1] * U[::-1]))
        return jax.jit(lambda t: (jax.grad(total)(t), jax.hessian(total)(t)))(np.zeros(2))

    ours = derivatives(lambda A, U: gq.inverse_gram(A, U, rtol=1e-11, method="gql").value)
    theirs = derivatives(lambda A, U: U @ jnp.linalg.inv(A)[None] @ U.mT)
    for found, exact in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found, exact, rtol=1e-4)


def test_empty_batches_and_bad_arguments():
    assert gq.inverse_gram(A, U[:0]).value.shape == (0, 6, 6)
    ring = 2 * np.eye(N) - np.roll(np.eye(N), 1, 0) - np.roll(np.eye(N), -1, 0)
    for call, cause in [
        (lambda: gq.inverse_gram(A, U[0, 0]), "For one vector use gq.bif"),
        (lambda: gq.inverse_gram(A, U[0].T), r"pass U\.T"),
        (lambda: gq.inverse_gram(A, U, rtol=[0.1, 0.2]), "must be scalars"),
        (lambda: gq.inverse_gram(gq.factor(ring, null_space=np.ones(N)), U), "null space"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


@pytest.mark.rounding
def test_a_float32_laplace_approximation_needs_no_options_and_gets_a_fitting_remedy():
    """The condition number is 1,000. Any warning is an error here."""
    curvature = np.float32(with_spectrum(np.r_[np.zeros(200), np.geomspace(1, 1e3, 100)]))
    like = {"bias": np.zeros(20, np.float32), "weights": np.zeros((14, 20), np.float32)}
    rows = normal(4, 300, dtype=np.float32)
    exact = exact_gram(curvature, rows, 1.0)
    with jax.enable_x64(False):
        unravel = ravel_pytree(like)[1]
        product = lambda tree: unravel(curvature @ ravel_pytree(tree)[0])
        op, jacobian = gq.as_operator(product, ridge=1.0, like=like), jax.vmap(unravel)(rows)
        assert_good(gq.inverse_gram(op, jacobian), exact, 5e-3)
        forms = gq.bif(op, jacobian)
        assert_brackets(forms, exact.diagonal())
        assert np.all(forms.upper - forms.lower > 1e-3 * forms.value) and not forms.status.any()
        assert not gq.solve(op, jacobian).status.any()

        with pytest.warns(gq.AccuracyWarning, match="float64") as caught:
            gq.bif(op, jacobian, rtol=1e-4)
        advice = str(caught[0].message)
        assert "ridge" not in advice and "precondition" not in advice
        advised = float(advice.split("rtol=")[1].split(",")[0])
        assert advised < 0.01 and not gq.bif(op, jacobian, rtol=advised).status.any()

        # Bounds that are too wide to use are never passed off.
        with pytest.warns(gq.AccuracyWarning, match="PRECISION_LIMIT"):
            gq.bif(gq.as_operator(product, ridge=0.01, like=like), jacobian)
