"""An argument means the same wherever it is read, under `jit` too, or is refused with a remedy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_tight, exact_form, normal, poisson, spd
from jax.experimental import sparse as jsparse

import gq_jax as gq
from gq_jax._inputs import as_mask

A, U = spd(5, 10.0), normal(5)
WAYS = pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["concrete", "traced"])


@WAYS
@pytest.mark.parametrize("kind", [jsparse.CSR, jsparse.CSC, jsparse.COO])
def test_every_sparse_format_of_jax_is_read(kind, wrap):
    dense = poisson(2).toarray()
    op = wrap(lambda A: gq.as_operator(A, lambda_min=1.0))(kind.fromdense(dense, nse=14))
    np.testing.assert_allclose(op.mv(np.eye(4)), dense)


@WAYS
@pytest.mark.parametrize(
    ("given", "members"),
    [
        ([0, 0, 1, 1, 1], [2, 3, 4]),
        ([0, 1, 2, 2, 1], [0, 1, 2]),
        ([0, 1], [0, 1]),
        ([1] * 5, range(5)),
    ],
)
def test_integers_are_the_same_set_traced_or_not(given, members, wrap):
    mask = wrap(lambda items: as_mask(items, 5, "items"))(np.array(given))
    assert np.flatnonzero(mask).tolist() == list(members)


@pytest.mark.parametrize("filler", [-1, -2, 5])
def test_a_traced_set_may_be_filled_up_with_indices_out_of_range(filler):
    mask = jax.jit(lambda items: as_mask(items, 5, "items"))(np.array([3, filler, 0]))
    assert np.flatnonzero(mask).tolist() == [0, 3]


def test_a_traced_mask_of_floats_is_refused_with_a_remedy_that_works():
    mask = np.array([0.0, 0, 1, 1, 1])
    with pytest.raises(ValueError, match="Pass mask != 0"):
        jax.jit(lambda mask: gq.dpp.log_prob(A, mask))(mask)
    traced = jax.jit(lambda mask: gq.dpp.log_prob(A, mask != 0))(mask)
    np.testing.assert_allclose(traced, gq.dpp.log_prob(A, mask))


@WAYS
def test_a_ridge_may_be_a_column_one_entry_or_a_pytree_like_the_parameters(wrap):
    like, flat = {"bias": np.ones(1), "weight": np.ones((2, 2))}, np.array([1.0, 3, 3, 3, 3])
    for ridge in (
        {"bias": [1.0], "weight": np.full((2, 2), 3.0)},
        {"bias": 1, "weight": 3.0},
        flat[:, None],
    ):
        op = wrap(lambda ridge: gq.as_operator(lambda tree: tree, ridge=ridge, like=like))(ridge)
        np.testing.assert_array_equal(op.mv(np.ones(5)), 1 + flat)
    assert gq.as_operator(A, ridge=[0.5]).ridge.shape == ()


def test_a_ridge_of_the_wrong_structure_is_refused():
    with pytest.raises(ValueError, match="ravel_pytree"):
        gq.as_operator(A, ridge={"weight": 1.0})
    with pytest.raises(ValueError, match="operator's structure"):
        gq.as_operator(lambda tree: tree, ridge={"other": 1.0}, like={"weight": U})


def test_a_traced_ridge_of_zero_leaves_the_floor_to_be_found():
    X, ridges = np.linalg.cholesky(A), np.array([0.0, 0.5])
    exact = np.array([exact_form(A, U, ridge=ridge) for ridge in ridges])
    for make in (lambda r: gq.as_operator(A, ridge=r), lambda r: gq.feature_operator(X, r)):
        bounds = jax.jit(jax.vmap(lambda r, make=make: gq.bif(make(r), U)))(ridges)
        assert_tight(bounds, exact, 1e-6)
    slope = jax.grad(lambda r: gq.bif(gq.as_operator(A, ridge=r), U).upper)(0.0)
    np.testing.assert_allclose(slope, -np.sum(np.linalg.solve(A, U) ** 2), rtol=1e-2)


def test_a_negative_quality_is_refused_or_under_jit_is_a_fault():
    picks = lambda quality: gq.submodular.greedy(gq.feature_operator(np.eye(3), quality=quality), 1)
    logits = np.array([-5.0, 1, 2])
    with pytest.raises(ValueError, match=r"quality must not be negative.*np.exp"):
        picks(logits)
    assert jax.jit(picks)(logits).status == gq.Status.NONFINITE
    assert picks(np.exp(logits)).indices[0] == 2


def test_a_product_takes_a_batch_and_can_be_jitted():
    op, batch = gq.as_operator(A, ridge=1.0), normal(2, 5, 5)
    for times in (op.mv, jax.jit(op.mv)):
        np.testing.assert_allclose(times(batch), batch @ A + batch)
    with pytest.raises(ValueError, match="last axis"):
        op.mv(np.ones(4))


def test_an_operator_whose_array_was_donated_says_so():
    for make in (gq.as_operator, gq.feature_operator):
        array = jnp.array(A)
        op, safe = make(array), make(jnp.copy(array))
        array.delete()
        for call in (lambda op: gq.bif(op, U), lambda op: gq.submodular.greedy(op, 1)):
            with pytest.raises(ValueError, match=r"donated.*jnp.copy"):
                call(op)
        assert gq.submodular.greedy(safe, 1).status == gq.Status.OK


@pytest.mark.parametrize("array", [np.asarray, jnp.asarray])
@pytest.mark.parametrize("inner", [jax.jit, lambda f: jax.checkpoint(jax.jit(f))])
def test_an_operator_made_again_is_of_what_its_function_computes_now(array, inner):
    held = {}
    times = lambda vector: held["inner"](vector)
    for weight in (1.0, 3.0):
        weights = array(np.full(4, weight))
        held["inner"] = inner(lambda vector, weights=weights: weights * vector)
        bounds = gq.bif(gq.as_operator(times, size=4, ridge=1.0), np.ones(4))
        assert_tight(bounds, 4 / (weight + 1), 1e-6)


def test_a_warning_says_that_bounds_hold_only_if_they_are_certified():
    with pytest.warns(gq.AccuracyWarning, match="MAX_STEPS.*still hold"):
        gq.bif(A, U, max_steps=1)
    with pytest.warns(gq.AccuracyWarning, match="lost in"):
        op = gq.as_operator(np.ones((5, 5)), ridge=1e-20)
    with pytest.warns(gq.AccuracyWarning, match="not certified, and may be false"):
        gq.bif(op, U, max_steps=1)


def test_a_pseudo_inverse_is_advised_only_for_forms():
    singular = np.eye(5) - 1 / 5
    with pytest.raises(ValueError, match="pseudo-inverse form"):
        gq.bif(singular, U)
    with pytest.raises(ValueError, match="add a ridge to a semidefinite matrix.$"):
        gq.trace_inverse(jax.random.key(0), singular)
    with pytest.raises(ValueError, match="matrix. For the pseudo-determinant .*null_space="):
        gq.logdet(jax.random.key(0), singular)
