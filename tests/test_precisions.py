"""Whatever changes the caller's numbers on the way in is covered by the bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_brackets, energy_norm, exact_form, normal, single
from jax.experimental import sparse as jsparse
from jax.tree_util import Partial

import gq_jax as gq
from gq_jax._inputs import as_indices
from gq_jax._matrices.convert import as_matrix
from gq_jax._matrices.features import feature_matrix

N, KEY = 16, jax.random.key(0)
HALVES = pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])


def gram(dtype, seed=0):
    """Unit embeddings, their Gram matrix in `dtype`, its numbers, and its least eigenpair."""
    E = normal(N, 4, seed=seed)
    E /= np.linalg.norm(E, axis=1, keepdims=True)
    stored = (E @ E.T).astype(dtype)
    values, vectors = np.linalg.eigh(stored.astype(float))
    assert values[0] < 0
    return E.astype(dtype), stored, stored.astype(float), values[0], single(vectors[:, 0])


@HALVES
def test_a_ridge_allows_for_entries_in_half_precision(dtype):
    for seed in range(10):
        _, stored, numbers, least, u = gram(dtype, seed)
        for ridge in single([-2 * least, 1]):
            op = gq.as_operator(stored, ridge=ridge)
            assert op.certified and 0 < float(op.lambda_min) <= least + float(ridge)
            if dtype == jnp.bfloat16:
                assert_brackets(gq.bif(op, u, rtol=0.1), exact_form(numbers, u, ridge=ridge))
    with pytest.warns(gq.AccuracyWarning, match="float16 rounding.*feature_operator"):
        assert not gq.as_operator(stored, ridge=-least / 2).certified


def test_half_precision_is_known_when_traced_sparse_split_or_inside_a_function():
    _, stored, _, least, u = gram(jnp.bfloat16)
    ridge, mesh = np.float32(-2 * least), jax.make_mesh((2,), ("rows",))
    traced = jax.jit(lambda A, ridge: gq.as_operator(A, ridge=ridge).certified)
    assert not traced(stored, ridge) and traced(stored, np.float32(1))
    assert gq.sharding.split_rows(stored, mesh=mesh).half == jnp.bfloat16
    entries = (stored.ravel(), np.argwhere(np.ones((N, N))))
    assert as_matrix(jsparse.BCOO(entries, shape=(N, N)))[0].half == jnp.bfloat16
    held = as_matrix(lambda v: jnp.asarray(stored).astype(np.float32) @ v, like=u)[0]
    assert held.half == jnp.bfloat16 and held.loss == 1


def test_a_function_that_multiplies_in_half_precision_has_true_bounds():
    A, u = (gram(jnp.float16)[2] + np.eye(N)).astype(np.float16), normal(8, N, dtype=np.float32)
    times = lambda v: (jnp.asarray(A) @ v.astype(np.float16)).astype(np.float32)
    bounds = gq.bif(gq.as_operator(times, 0.9, like=u[0]), u, rtol=1e-5, throw=False)
    assert np.all(bounds.status == gq.Status.PRECISION_LIMIT)
    assert_brackets(bounds, exact_form(A, u))


def test_asymmetry_in_the_last_place_of_half_precision_is_rounding():
    _, stored, _, _, u = gram(jnp.float16)
    stored[0, 1] = np.nextafter(stored[0, 1], np.float16(2))
    mean = (stored.astype(float) + stored.astype(float).T) / 2
    assert np.array_equal(as_matrix(stored)[0].to_host(), mean)
    stored[0, 1] += 0.5
    with pytest.raises(ValueError, match="not symmetric"):
        gq.as_operator(stored, ridge=1.0)


def test_a_kernel_need_be_semidefinite_only_to_its_own_precision():
    _, stored, numbers, _, _ = gram(jnp.bfloat16)
    assert gq.as_operator(stored).lambda_min == 0
    assert gq.dpp.sample_exact(KEY, stored, 4).mask.sum() == 4
    exact = np.linalg.slogdet(numbers[:3, :3])[1] - np.linalg.slogdet(numbers + np.eye(N))[1]
    np.testing.assert_allclose(gq.dpp.log_prob(stored, [0, 1, 2]), exact, rtol=1e-4)
    indefinite = (numbers - 0.7 * np.eye(N)).astype(jnp.bfloat16)
    for call in (gq.as_operator, lambda L: gq.dpp.sample_exact(KEY, L, 4)):
        with pytest.raises(ValueError, match="NOT_POSITIVE_DEFINITE"):
            call(indefinite)


def test_a_quality_keeps_its_digits_beside_narrower_features():
    X, quality = normal(5, 2, dtype=np.float32), 1 + normal(5) ** 2
    root = feature_matrix(X, quality).widen().root()
    np.testing.assert_allclose(root, quality[:, None] * X, rtol=1e-13)
    with pytest.raises(ValueError, match="underflow float32"):
        gq.feature_operator(X * np.float32(1e-25), 1.0, quality * 1e25)


def scaling(scale, dtype):
    """A multiple of the identity. As a function, it has no second stage to compile."""
    return gq.as_operator(Partial(jnp.multiply, dtype(scale)), scale, like=np.ones(2, dtype))


def faint_vectors(dtype):
    """Wholly subnormal, partly subnormal, ordinary but for one entry, and zero."""
    tiny = np.finfo(dtype).tiny
    return np.array([[tiny / 8, 0], [2 * tiny, tiny * 0.9], [1, tiny / 8], [0, 0]], dtype)


@pytest.mark.rounding
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_entries_that_are_flushed_to_zero_are_covered(dtype):
    u, v = faint_vectors(dtype), np.full(2, np.finfo(dtype).tiny ** -0.75, dtype)
    bounds = gq.bif(scaling(1, dtype), u, v, throw=False)
    assert_brackets(bounds, u.astype(np.longdouble) @ v)
    assert bounds.status.tolist() == [gq.Status.PRECISION_LIMIT] * 2 + [gq.Status.OK] * 2


@pytest.mark.rounding
def test_every_question_covers_a_faint_vector():
    op, u = scaling(2.0**-20, np.float32), faint_vectors(np.float32)
    exact = 2**20 * u.astype(float)
    solution = jax.vmap(lambda u: gq.solve(op, u))(u)
    error = energy_norm(np.eye(2) / 2**20, np.asarray(solution.x, float) - exact)
    assert np.all(error <= np.asarray(solution.error))
    assert solution.status.tolist() == [gq.Status.PRECISION_LIMIT] * 2 + [gq.Status.OK] * 2
    assert_brackets(gq.gql.init(op, u), np.sum(exact * u, axis=1))
    # As of a kernel far from its points: a question that such a vector cannot affect is settled.
    answer = gq.compare(op, u, np.array([1e-9, 1e-9, 1e-9, -1e-50]))
    assert answer.exceeds.tolist() == [False, False, True, True]
    assert_brackets(answer, np.sum(exact * u, axis=1))


def test_float64_vectors_beyond_the_range_of_float32():
    op, v = scaling(1, np.float32), np.full(2, 1e30)
    u = np.array([[1e-50, 0], [3e-38, 1e-44], [1, 1e-50], [0, 0]])
    for given in (u, jnp.asarray(u)):
        with pytest.warns(gq.AccuracyWarning, match="Rescale"):
            assert_brackets(gq.bif(op, given, v), u @ v)
    with pytest.raises(ValueError, match="rescale"):
        gq.bif(op, u + [[0], [0], [1e50], [0]], v)


def test_traced_indices_of_a_narrow_dtype_are_read_as_they_are():
    read = jax.jit(lambda i, n: as_indices(i, n, "items"), static_argnums=1)
    assert read(np.int8([99, -1]), 300).tolist() == [99, -1]
    assert read(np.uint8([9, 200]), 100).tolist() == [9, -1]
