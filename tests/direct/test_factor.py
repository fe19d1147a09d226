"""`factor` and `refactor`: what they take, how they go through transformations, and bad input."""

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import STORAGE, assert_tight, exact_form, exact_logdet, normal, poisson
from jax.experimental.sparse import BCOO
from structured import laplacian, weighted

import gq_jax as gq
from gq_jax._core import limits
from gq_jax._factor import sparsity

A = sp.csr_array(poisson(6)).sorted_indices()
U = normal(2, 36)
KEY = jax.random.key(0)


def with_entry(row, column, value):
    changed = A.toarray()
    changed[row, column] = changed[column, row] = value
    return changed


@pytest.mark.parametrize(
    "given",
    [
        lambda: 3 * A.data,
        lambda: jnp.asarray(3 * A.data),
        lambda: sp.coo_array(3 * A),
        lambda: 3 * A.toarray(),
        lambda: BCOO.from_scipy_sparse(3 * A),
        lambda: gq.as_operator(3 * A - sp.eye_array(36), ridge=1.0),
        lambda: gq.linear_combination([1.0, 2.0], [A, A]),
    ],
    ids=["values", "jax values", "coo", "dense", "bcoo", "operator", "combination"],
)
def test_refactor_takes_a_matrix_in_any_form(given):
    F = gq.factor(A).refactor(given())
    assert_tight(F.logdet(), exact_logdet(3 * A), 1e-12)
    np.testing.assert_allclose(F.mv(U), 3 * U @ A, atol=1e-13)


def test_a_kernel_and_features_are_factored_as_dense_matrices():
    points = np.linspace(0, 3, 12)
    op = gq.kernel_operator(lambda x, y: jnp.exp(-abs(x - y)), points, 0.1)
    gram = np.exp(-abs(points.astype(np.longdouble)[:, None] - points))
    assert_tight(gq.factor(op).logdet(), exact_logdet(gram + 0.1 * np.eye(12)), 1e-10)
    features = np.round(normal(12, 3) * 8)
    exact = exact_logdet(features @ features.T + 2 * np.eye(12))
    assert_tight(gq.factor(gq.feature_operator(features, 2.0)).logdet(), exact, 1e-10)


def test_the_calls_on_forms_take_no_steps_and_the_others_still_run():
    F, exact = gq.factor(A), exact_form(A, U)
    assert not gq.bif(F, U).steps.any()
    np.testing.assert_array_equal(
        gq.compare(F, U, exact.mean().astype(float)).exceeds, exact > exact.mean()
    )
    assert gq.top_k(F, U, 1).indices.item() == exact.argmax()
    assert_tight(gq.function_form(F, U, 2.0, max_steps=8), np.sum((U @ A) ** 2, axis=1), 1e-6)
    assert_tight(gq.bif(gq.as_operator(F, ridge=1.0), U), exact_form(A, U, ridge=1.0), 1e-6)
    assert "keeps" in gq.explain(F)


@pytest.mark.parametrize("x64", [False, True])
def test_a_loop_can_carry_the_factor(x64):
    def step(F, scale):
        return F.refactor(scale * A.data.astype(scale.dtype)), F.logdet().value

    with jax.enable_x64(x64):
        last, found = jax.lax.scan(step, gq.factor(A), jnp.array([2.0, 4.0, 8.0]))
        assert_tight(last.logdet(), exact_logdet(8 * A), 1e-5)
    np.testing.assert_allclose(found, float(exact_logdet(A)) + 36 * np.log([1, 2, 4]), rtol=1e-6)


def test_a_factor_outlives_a_switch_of_x64():
    F = gq.factor(A / 3)
    with jax.enable_x64(False):
        assert_tight(gq.bif(F, U), exact_form(A / 3, U), 1e-4)
        assert_tight(F.logdet(), exact_logdet(A / 3), 1e-4)
        narrow = gq.factor(A / 3)
    assert_tight(gq.bif(narrow, U), exact_form(A / 3, U), 1e-4)  # it keeps its own precision


def test_every_device_can_wait_for_the_host_at_once(mesh):
    F, u = gq.factor(A), normal(6, 36)
    assert_tight(gq.bif(F, u, mesh=mesh), exact_form(A, u), 1e-9)
    slope = jax.grad(lambda scale: F.refactor(scale * A.data).logdet().value)
    scales, each = np.arange(1.0, 5), jax.P("devices")
    mapped = jax.shard_map(jax.vmap(slope), mesh=mesh, in_specs=each, out_specs=each)
    placed = jax.device_put(scales, jax.NamedSharding(mesh, each))
    for found in (jax.pmap(slope)(scales), jax.jit(mapped)(placed)):
        np.testing.assert_allclose(found, 36 / scales)


def test_samples_have_the_inverse_as_their_covariance():
    F = gq.factor(A)
    draws = np.asarray(F.sample(KEY, (20, 2)))
    noise = np.asarray(jax.random.normal(KEY, (40, 36)))
    root = np.linalg.lstsq(noise, draws.reshape(40, 36))[0]
    np.testing.assert_allclose(root.T @ root, np.linalg.inv(A.toarray()), atol=1e-12)
    keys = jax.random.split(KEY, 2)
    np.testing.assert_allclose(jax.vmap(F.sample)(keys)[1], F.sample(keys[1]), atol=1e-14)
    assert F.sample(KEY, 0).shape == (0, 36)


@STORAGE
def test_logdet_is_exact_where_a_factor_is_affordable(stored, monkeypatch):
    matrix = stored(A.toarray())
    op = gq.as_operator(matrix)
    for found in (gq.logdet(KEY, matrix), jax.jit(gq.logdet)(KEY, gq.factor(op))):
        assert found.sampling_error == 0 and found.certified
        assert abs(float(found.value) - exact_logdet(A)) <= float(found.quadrature_error) < 1e-10
    assert jax.jit(lambda: gq.logdet(KEY, op))().sampling_error == 0
    monkeypatch.setattr(limits, "EXACT_LOGDET_FLOPS", 10)
    assert gq.logdet(KEY, op).sampling_error > 0
    assert gq.logdet(KEY, op, method="direct").sampling_error == 0


# Bad input.


@STORAGE
def test_an_indefinite_matrix_names_its_failing_row(stored):
    with pytest.raises(ValueError, match="NOT_POSITIVE_DEFINITE.*row 17"):
        gq.factor(stored(with_entry(17, 17, -1.0)))
    with pytest.raises(ValueError, match="row (20|21)"):
        gq.factor(stored(with_entry(20, 21, 50.0)))


def test_under_jit_a_fault_is_a_status_that_disturbs_no_other_matrix():
    F = gq.factor(A)
    faulty = [with_entry(20, 21, 50.0), with_entry(3, 3, np.nan), np.triu(A.toarray())]
    batch = np.stack([A.data, *(matrix[A.nonzero()] for matrix in faulty)])

    def answers(values):
        G = F.refactor(values)
        return G.status, G.logdet(), gq.bif(G, U[0]), gq.inverse_diagonal(G, 3), G.sample(KEY)

    status, *results, draws = jax.device_get(jax.jit(jax.vmap(answers))(batch))
    S = gq.Status
    assert list(status) == [S.OK, S.NOT_POSITIVE_DEFINITE, S.NONFINITE, S.NOT_POSITIVE_DEFINITE]
    for bounds in results:
        assert bounds.status[0] == S.OK and np.all(bounds.status[1:] >= S.NOT_POSITIVE_DEFINITE)
        assert np.isfinite(bounds.value[0]) and np.isnan(bounds.value[1:]).all()
        assert np.all(bounds.lower[1:] == -np.inf) and np.all(bounds.upper[1:] == np.inf)
    assert np.isfinite(draws[0]).all() and np.isnan(draws[1:]).all()


def test_a_singular_matrix_is_told_of_the_null_space():
    Q = laplacian(weighted(nx.grid_2d_graph(5, 5), 10))
    with pytest.raises(ValueError, match="null_space"):
        gq.factor(Q)
    with pytest.raises(ValueError, match="null_space"):
        gq.logdet(KEY, Q)


def test_a_changed_pattern_is_an_error():
    F = gq.factor(A)
    with pytest.raises(ValueError, match="outside the pattern"):
        F.refactor(sp.csr_array(with_entry(0, 35, 0.1)))
    with pytest.raises(ValueError, match="There are 155 values.* 156"):
        F.refactor(A.data[1:])
    with pytest.raises(ValueError, match="another size"):
        F.refactor(poisson(5))
    traced = jax.jit(lambda matrix: F.refactor(matrix).logdet().value)
    np.testing.assert_allclose(traced(BCOO.fromdense(A.toarray(), nse=170)), F.logdet().value)
    with pytest.raises(Exception, match="outside the pattern"):
        traced(BCOO.fromdense(with_entry(0, 35, 0.1))).block_until_ready()


def test_a_factor_that_would_not_fit_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(sparsity, "host_memory", lambda: 2**24)
    Q = laplacian(weighted(nx.random_regular_graph(6, 3000, seed=0), 1)) + sp.eye_array(3000)
    with pytest.raises(ValueError, match=r"has [\d,]+ entries.*GiB.*method='gql'"):
        gq.factor(Q)
    assert gq.logdet(KEY, Q, num_probes=2).sampling_error > 0
