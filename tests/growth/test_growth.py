"""Work and memory grow no faster than the job needs, and the answers are those of a small job."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from helpers import DTYPES, assert_tight, exact_form, exact_solve, largest_array, normal, poisson
from jax.experimental.sparse import BCOO

import gq_jax as gq
from gq_jax._core import limits
from gq_jax._forms.race import _in_order
from gq_jax._gp import factor
from gq_jax._submodular import factored

KEY = jax.random.key(0)


def star(n):
    edges = sp.csr_array((np.ones(n - 1), (np.zeros(n - 1, int), np.arange(1, n))), shape=(n, n))
    edges = edges + edges.T
    return sp.csr_array(sp.diags_array(edges.sum(axis=1) + 1) - edges)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_greedy_turns_to_a_factor_when_a_hubs_leaves_tie(wrap):
    matrix = star(300)
    picks = wrap(lambda op: gq.submodular.greedy(op, 6))(gq.as_operator(matrix))
    assert picks.indices.tolist() == list(range(6)) and picks.status == gq.Status.OK
    gains = np.log(np.linalg.cholesky(matrix[:6, :6].toarray()).diagonal() ** 2)
    assert_tight(picks, gains, 1e-9)  # lazy bounds would be only as tight as the order needs


def test_greedy_stays_lazy_beside_a_hub_whose_leaves_differ(monkeypatch):
    monkeypatch.setattr(factored, "select", None)
    matrix = star(310) + sp.diags_array(2 * np.arange(310.0))
    assert gq.submodular.greedy(matrix, 4).indices.tolist() == [309, 308, 307, 306]


@pytest.mark.parametrize("k", [5, 150])
def test_each_place_goes_to_the_first_that_nobody_is_certainly_ahead_of(k):
    rng = np.random.default_rng(k)
    lower = rng.integers(0, 40, 150) / 2
    upper = lower + rng.integers(0, 3, 150)
    lower[::17] = upper[::17] = -np.inf
    upper[5::40] = np.inf
    left, expected = list(range(150)), []
    for _ in range(k):
        expected.append(next(i for i in left if upper[i] >= lower[left].max()))
        left.remove(expected[-1])
    assert jax.jit(_in_order, static_argnums=2)(lower, upper, k).tolist() == expected


def test_sets_that_are_given_as_indices_are_never_masks():
    X, sets = normal(5000, 4), np.random.default_rng(0).permutation(5000)[:900].reshape(-1, 3)
    exact = np.linalg.slogdet(X[sets] @ X[sets].mT)[1] - np.linalg.slogdet(X.T @ X + np.eye(4))[1]
    L = gq.feature_operator(X)
    untidy = np.column_stack([sets[:, 2], -np.ones(300, int), sets])  # with a repeat and a filler
    for wrap in (lambda f: f, jax.jit):
        np.testing.assert_allclose(wrap(gq.dpp.log_prob)(L, untidy), exact, rtol=1e-10)
    assert largest_array(gq.dpp.log_prob, L, untidy) < 2 * X.size
    assert peak_bytes(lambda: gq.dpp.log_prob(L, sets)) < 300 * 5000 / 4


def peak_bytes(call):
    """The most that NumPy and Python hold during a call that is already compiled."""
    call()
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


OBJECTIVES = ("logdet", "mutual_information")
WIDE = {
    "marginals": lambda L: gq.dpp.marginals(L),
    "expected_size": lambda L: gq.dpp.expected_size(L),
    "log_prob": lambda L: [gq.dpp.log_prob(L, [0, 1], k) for k in (None, 2)],
    "sample_exact": lambda L: [gq.dpp.sample_exact(KEY, L, k, include=[1]) for k in (None, 3)],
    "sample": lambda L: [gq.dpp.sample(KEY, L, 3, rule=rule) for rule in ("metropolis", "down_up")],
    "greedy": lambda L: [gq.submodular.greedy(L, 3, goal) for goal in OBJECTIVES],
    "double_greedy": lambda L: gq.submodular.double_greedy(KEY, L),
    "bif": lambda L: gq.bif(gq.precondition(L, "low_rank"), jnp.ones(8), method="direct"),
    "logdet": lambda L: gq.logdet(KEY, L, max_steps=8),
}


@pytest.mark.parametrize("name", WIDE)
def test_more_features_than_items_make_no_square_of_the_features(name):
    X = normal(8, 3000) / 50
    assert largest_array(lambda X: WIDE[name](gq.feature_operator(X, 0.1)), X) < 3000**2 / 20


def wide_features():
    signs = scipy.linalg.hadamard(2048)[:12]
    near = normal(1, 2048) + 1e-2 * normal(12, 2048, seed=2)
    graded = normal(12, 2048) * np.geomspace(1e-3, 1, 12)[:, None]
    equal = np.ones((12, 2048)) * np.linspace(0.3, 1, 12)[:, None]
    large = 100 * normal(12, 2048)  # whose chances are all near one
    return {"signs": signs * 0.7, "near": near, "graded": graded, "equal": equal, "large": large}


@pytest.mark.rounding
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", wide_features())
def test_the_marginals_of_wide_features_are_true(name, dtype):
    X, quality = (wide_features()[name] / 45).astype(dtype), np.linspace(1, 2, 12, dtype=dtype)
    ridge = np.linspace(0, 0.1, 12, dtype=dtype)
    F = quality.astype(np.longdouble)[:, None] * X
    L = F @ F.T + np.diag(ridge)
    exact = (L * exact_solve(L, np.eye(12), ridge=1.0)).sum(axis=1)
    bounds = gq.dpp.marginals(gq.feature_operator(X, ridge, quality), throw=False)
    assert bounds.certified.all()
    assert_tight(bounds, exact, 1e-6 if dtype == np.float64 else 1e-2)


def test_wide_features_keep_their_derivatives_and_their_conditions(monkeypatch):
    monkeypatch.setattr(limits, "WIDE_FEATURES", 0)
    X = normal(4, 9) / 2
    total = lambda X: gq.dpp.expected_size(gq.feature_operator(X), rtol=1e-12).value
    plain = lambda X: 4 - jnp.trace(jnp.linalg.inv(X @ X.T + jnp.eye(4)))
    two_derivatives = lambda f: jax.jit(lambda X: jax.jvp(jax.grad(f), (X,), (X[::-1],)))
    for rows in (X, X[[0, 0, 1, 2]]):  # the second has no full rank
        found, exact = (two_derivatives(f)(rows) for f in (total, plain))
        np.testing.assert_allclose(found, exact, atol=1e-6)
    masks = gq.dpp.sample_exact(KEY, gq.feature_operator(X), 2, include=[1], num_samples=4000).mask
    weights = np.array([np.linalg.det(X[[1, i]] @ X[[1, i]].T) for i in (0, 2, 3)])
    shares = np.asarray(masks).mean(axis=0)[[0, 2, 3]]
    np.testing.assert_allclose(shares, weights / weights.sum(), atol=0.03)


@pytest.fixture
def short_chunks(monkeypatch):
    monkeypatch.setattr(limits, "SPARSE_BATCH_ENTRIES", 1000)


GRID = sp.csr_array(poisson(6) + sp.eye_array(36))
ROWS = sp.random_array((100, 36), density=0.1, rng=0, format="coo") + sp.eye_array(100, 36)


@pytest.mark.usefixtures("short_chunks")
def test_a_sparse_batch_in_chunks_gives_each_form_its_own_options():
    exact, rtol = exact_form(GRID, ROWS.toarray()), np.geomspace(1e-2, 1e-9, 100)
    for rows in (ROWS, sp.csc_matrix(ROWS), BCOO.from_scipy_sparse(ROWS)):
        assert_tight(gq.bif(GRID, rows, rtol=rtol), exact, 1.01 * rtol)
    assert_tight(gq.function_form(GRID, ROWS, "inverse", rtol=rtol), exact, 1.01 * rtol)
    above = np.arange(100) % 3 == 0
    thresholds = exact.astype(float) + np.where(above, -0.01, 0.01)
    np.testing.assert_array_equal(gq.compare(GRID, ROWS, thresholds).exceeds, above)
    across = gq.bif(GRID, ROWS, np.ones(36))
    assert_tight(across, exact_form(GRID, ROWS.toarray(), np.ones(36)), 1e-6)
    shifted = np.stack([exact_form(GRID, ROWS.toarray(), ridge=s) for s in (1.0, 2.0)])
    assert_tight(gq.bif(GRID, ROWS, shifts=[1.0, 2.0]), shifted, 1e-6)


@pytest.mark.usefixtures("short_chunks")
def test_a_sparse_batch_in_chunks_is_reported_as_a_whole():
    with pytest.warns(gq.AccuracyWarning, match="MAX_STEPS in (some|all) of 100 cases") as said:
        gq.bif(GRID, ROWS, max_steps=1)
    assert len(said) == 1
    with pytest.raises(ValueError, match=r"\(36, 100\).*pass u.T"):
        gq.bif(GRID, ROWS.T)


def test_a_sparse_batch_is_never_dense_as_a_whole(monkeypatch):
    monkeypatch.setattr(limits, "SPARSE_BATCH_ENTRIES", 2**16)
    op, rows = gq.as_operator(sp.eye_array(2000)), sp.eye_array(2000, format="csr")
    assert peak_bytes(lambda: gq.bif(op, rows, rtol=0.1)) < 8 * 2000**2 / 10


def test_a_large_update_makes_a_new_factor(monkeypatch):
    kernel = lambda x, y: jnp.exp(-jnp.sum((x - y) ** 2))
    points = np.random.default_rng(0).uniform(0, 12, (400, 2))
    monkeypatch.setattr(factor, "_bordered", None)
    post = gq.gp.posterior(kernel, points[:20], noise=0.1).update(points[20:])
    K = np.exp(-np.sum((points[:, None] - points).astype(np.longdouble) ** 2, axis=2))
    assert_tight(post.variance(points[:3]), 1 - exact_form(K, K[:3], ridge=0.1), 1e-6)
