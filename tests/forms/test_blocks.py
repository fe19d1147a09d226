"""Batches whose forms share a Krylov space, through the public calls."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import (
    assert_brackets,
    assert_tight,
    energy_norm,
    exact_form,
    exact_solve,
    normal,
    with_spectrum,
)

import gq_jax as gq
from gq_jax._core import limits
from gq_jax._plan.blocks import blocks_for
from gq_jax._plan.facts import Facts
from gq_jax._plan.question import Question

N, RANK, RIDGE = 256, 120, 0.01
ROOT = normal(N, RANK) / np.arange(1, RANK + 1) ** 0.7 / N**0.5 * 6
K = ROOT @ ROOT.T
K = (K + K.T) / 2
U = normal(32, N, seed=2)
FORMS = exact_form(K, U, ridge=RIDGE)


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    """Blocks of 32 columns at this size, of which a long batch keeps the first step's."""
    monkeypatch.setattr(limits, "LEAST_BLOCK_COST", 0)
    monkeypatch.setattr(limits, "BLOCK_COST", 1e-9)


def times(K, v):
    return K @ v


def operator(K=K, **options):
    return gq.as_operator(jax.tree_util.Partial(times, K), size=N, **({"ridge": RIDGE} | options))


def test_a_block_takes_under_a_quarter_of_the_steps(monkeypatch):
    assert "in blocks of up to 32 forms" in gq.explain(operator(), forms=32)
    together = gq.bif(operator(), U)
    assert_tight(together, FORMS, 1e-6)
    monkeypatch.setattr(limits, "LEAST_BLOCK", 33)
    assert 4 * (together.steps.max() + 1) <= gq.bif(operator(), U).steps.min()


def test_odd_columns_spoil_no_other():
    odd = U.copy()
    odd[1], odd[2], odd[3], odd[4] = 0, U[0], U[0] - 3 * U[9], 1e100 * U[4]
    odd[5], odd[6] = 1e-100 * U[5], np.linalg.eigh(K)[1][:, -1]
    exact = exact_form(K, odd, ridge=RIDGE)
    odd[7, 3], odd[8, 0] = np.nan, np.inf
    found = gq.bif(operator(), odd, throw=False)
    good = np.isfinite(odd).all(axis=1)
    assert np.array_equal(found.status, np.where(good, 0, gq.Status.NONFINITE))
    assert_tight(jax.tree.map(lambda a: a[good], found), exact[good], 1e-6)
    assert np.isnan(found.value[~good]).all() and found.steps[1] == 0


def test_each_form_keeps_to_its_own_limit_and_tolerance():
    limit = np.where(np.arange(32) < 4, np.arange(32), 100)
    found = gq.bif(operator(), U, max_steps=limit, rtol=np.geomspace(1e-3, 1e-9, 32), throw=False)
    assert_brackets(found, FORMS)
    assert np.array_equal(found.steps[:4], limit[:4])
    assert np.array_equal(found.status, np.where(limit < 100, gq.Status.MAX_STEPS, 0))
    assert float(found.upper[-1] - found.lower[-1]) <= 1e-9 * FORMS[-1]


@pytest.mark.parametrize("way", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_later_blocks_are_deflated_and_keep_their_order(way, monkeypatch):
    monkeypatch.setattr(limits, "WIDE_COLUMNS", 8)
    monkeypatch.setattr(limits, "ROWS_PER_KEPT", 2)
    op = operator()
    found = way(lambda U: gq.bif(op, U))(U[:30])
    assert_tight(found, FORMS[:30], 1e-6)
    assert 2 * found.steps[8:].max() <= found.steps[:8].min()


def test_the_other_questions_gain_too():
    op, few = operator(), 8
    solution = jax.device_get(gq.solve(op, U))
    errors = energy_norm(K, solution.x - exact_solve(K, U, RIDGE), RIDGE)
    assert np.all(errors <= solution.error) and solution.steps.max() <= few
    levels = np.float64(FORMS) * (1 + 1e-7 * (-1) ** np.arange(32))
    decided = gq.compare(op, U, levels)
    assert np.array_equal(decided.exceeds, FORMS > levels) and decided.steps.max() <= few
    best = gq.top_k(op, U, 3)
    assert np.array_equal(best.indices, np.argsort(-FORMS)[:3]) and best.steps.max() <= 2 * few
    across = gq.bif(op, U[:16], U[16:])
    assert_tight(across, exact_form(K, U[:16], U[16:], RIDGE), 1e-6)
    assert across.steps.max() <= 2 * few


def test_vmap_joins_single_forms_into_a_block_and_grad_passes_through():
    def total(K, U):
        op = operator(K)
        found = jax.vmap(lambda u: gq.bif(op, u, rtol=1e-10))(U)
        return found.value.sum(), found.steps

    (by_matrix, by_vectors), steps = jax.jit(jax.grad(total, (0, 1), has_aux=True))(K, U)
    X = np.float64(exact_solve(K, U, RIDGE))
    assert steps.max() <= 8
    np.testing.assert_allclose(by_vectors, 2 * X, atol=1e-4 * abs(X).max())
    np.testing.assert_allclose(by_matrix, -X.T @ X, atol=1e-4 * abs(X.T @ X).max())


@pytest.mark.parametrize("kind", ["low_rank", "own"])
def test_a_block_takes_a_preconditioner(kind):
    near = np.linalg.inv(ROOT[:, :100] @ ROOT[:, :100].T + RIDGE * np.eye(N))
    op = gq.precondition(operator(), kind if kind == "low_rank" else near)
    assert "in blocks" in gq.explain(op, forms=32)
    found = gq.bif(op, U)
    assert_tight(found, FORMS, 1e-6)
    assert found.steps.max() < gq.bif(operator(), U).steps.min()


def test_a_fault_is_named_as_for_one_form():
    for op, fault in [
        (operator(ridge=RIDGE, lambda_min=3 * RIDGE), "BAD_SPECTRUM"),
        (operator(K - 0.5 * np.eye(N)), "BAD_SPECTRUM|NOT_POSITIVE_DEFINITE"),
    ]:
        with pytest.raises(ValueError, match=fault):
            gq.bif(op, U)


def test_a_singular_matrix_serves_repeated_vectors_in_its_range():
    values, vectors = (part[..., -RANK:] for part in np.linalg.eigh(K))
    weights = U[np.arange(32) % 2, :RANK]
    found = gq.bif(operator(ridge=0.0, lambda_min=0.9 * values[0]), weights @ vectors.T)
    np.testing.assert_allclose(found.value, np.sum(weights**2 / values, axis=1), rtol=1e-6)


def test_float32_reaches_a_tight_tolerance_where_products_are_accurate():
    K32, U32 = np.float32(K), np.float32(U)
    found = gq.bif(gq.as_operator(K32, ridge=2.0**-7), U32, rtol=1e-5, method="gql")
    assert_tight(found, exact_form(K32, U32, ridge=2.0**-7), 1e-5)
    assert found.steps.max() <= 16


def test_rows_split_over_devices(mesh):
    op = gq.as_operator(gq.sharding.split_rows(K, mesh=mesh), ridge=RIDGE)
    found = gq.bif(op, U)
    assert_tight(found, FORMS, 1e-6)
    assert found.steps.max() <= 8


def test_a_batch_split_over_devices(mesh):
    found = gq.bif(operator(), U, mesh=mesh)
    assert_tight(found, FORMS, 1e-6)
    assert found.steps.max() <= 20


def test_a_posterior_iterates_on_its_test_points_together(monkeypatch):
    for name, value in {"GP_FACTORED_ROWS": 0, "GP_KEPT_ROWS": 0}.items():
        monkeypatch.setattr(limits, name, value)
    rough = lambda x, y, xp=jnp: xp.exp(-xp.abs(x - y))
    train, test = np.linspace(0, 9, 300), np.linspace(0.01, 9, 32)
    k = rough(test[:, None], train, np)
    exact = 1 - exact_form(rough(train[:, None], train, np), k, ridge=0.01)
    post = gq.gp.posterior(rough, train, noise=0.01, rank=8)
    together = post.variance(test)
    assert_tight(together, exact, 1e-6)
    monkeypatch.setattr(limits, "LEAST_BLOCK", 33)
    assert 2 * together.steps.max() <= post.variance(test).steps.min()


def test_the_plan_keeps_blocks_for_costly_products_and_bounds_their_memory(monkeypatch):
    monkeypatch.undo()
    batch, eps = Question(64, 1e-6, may_share=True), 2.0**-52

    def blocks(kind, n, operations, question=batch, steps=300):
        facts = Facts(kind, n, operations / 2, eps, 1e4, operations=operations)
        return blocks_for(facts, question, steps)

    assert blocks("kernel", 20_000, 8e8).width == 128
    assert blocks("kernel", 20_000, 8e8, batch._replace(forms=1)) is None
    assert blocks("kernel", 20_000, 8e8, steps=5) is None
    assert blocks("sparse", 20_000, 8e8) is None
    assert blocks("function", 10**6, 2e7) is None  # a stencil
    for n in (10**4, 10**5, 10**6, 4 * 10**6):
        width, rank, _ = blocks("function", n, 1e5 * n)
        assert width * n <= limits.WORK_ENTRIES and 16 * rank * n <= limits.DEFLATION_BYTES


def test_the_work_of_a_function_is_counted_through_its_loops():
    def twice(v):
        return jax.lax.scan(lambda v, _: (ROOT @ (v @ ROOT), None), v, length=2)[0]

    counted = gq.as_operator(twice, ridge=1.0, size=N).matrix.operations
    assert 8 * N * RANK <= counted <= 12 * N * RANK


@pytest.mark.parametrize(
    ("dtype", "ridge"), [(np.float32, 2e-5), (np.float64, 1e-10), (np.float64, 2e-13)]
)
def test_deflated_blocks_do_not_stall_under_a_tiny_ridge(dtype, ridge, monkeypatch):
    monkeypatch.setattr(limits, "WIDE_COLUMNS", 8)
    monkeypatch.setattr(limits, "ROWS_PER_KEPT", 3)
    line = np.linspace(0, 1, N)
    clusters = np.repeat([1, 1e-2, 1e-5, 0], N // 4)
    brownian = np.minimum(line[:, None], line) / N
    for matrix in (with_spectrum(line), with_spectrum(clusters), brownian):
        matrix, vectors = matrix.astype(dtype), U[:24].astype(dtype)
        plain = gq.as_operator(matrix, ridge=ridge)
        for op in (plain, gq.precondition(plain, "low_rank", rank=10)):
            found = gq.bif(op, vectors, rtol=0.1, max_steps=600, method="gql")
            assert_tight(found, exact_form(matrix, vectors, ridge=ridge), 0.1)
