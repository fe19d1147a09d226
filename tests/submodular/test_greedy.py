"""Greedy selection makes the picks of a dense solve, from a kept factor and from bounds alone."""

import contextlib
import itertools
import re

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import (
    compilations,
    exact_form,
    largest_array,
    load_or_skip,
    normal,
    whole_array_work_in_loops,
)
from kernels import KINDS, case, gram, points_and_kernel, rbf

import gq_jax as gq
from benchmarks import data
from benchmarks.peers import dense as peers
from gq_jax._core import limits
from gq_jax._submodular import on_host
from gq_jax._submodular.gains import first_gains

greedy = gq.submodular.greedy
N, K = 60, 12
INFORMATION = "mutual_information"
OBJECTIVES = ("logdet", INFORMATION)
PATTERN = gram(N) != 0


def in_doubt(expected):
    warns = pytest.warns(gq.AccuracyWarning, match="left to the best estimate")
    return warns if expected else contextlib.nullcontext()


def stored(kind, dense):
    """An operator with no ridge. The sparse ones fill one pattern, and so share a compilation."""
    if kind == "dense":
        return gq.as_operator(dense)
    return gq.as_operator(sp.csr_array(np.where(PATTERN & (dense == 0), 1e-300, dense)))


@pytest.fixture(params=["on the host", "compiled"])
def either_path(request, monkeypatch):
    """A concrete dense kernel is otherwise kept from the program that `jit` would run."""
    if request.param == "compiled":
        monkeypatch.setattr(on_host, "select", lambda *_: None)


both_paths = pytest.mark.usefixtures("either_path")
both_ways = pytest.mark.parametrize("kind", ["dense", "gram"])


def dense_gains(L, mask, objective):
    """Every unpicked item's gain."""
    gains, rest = np.full(len(L), -np.inf), np.flatnonzero(~mask)
    cross = L[np.ix_(mask, rest)]
    explained = np.sum(cross * np.linalg.solve(L[np.ix_(mask, mask)], cross), axis=0)
    gains[rest] = np.log(L[rest, rest] - explained)
    if objective == INFORMATION:
        gains[rest] += np.log(np.diag(np.linalg.inv(L[np.ix_(rest, rest)])))
    return gains


def assert_greedy(result, L, objective, chosen=(), candidates=None, slack=1e-12):
    """Each pick has the greatest gain given those before it, and its bounds hold that gain."""
    mask = np.isin(np.arange(len(L)), chosen)
    picks = (field.tolist() for field in (result.indices, result.lower, result.upper))
    for item, lower, upper in zip(*picks, strict=True):
        if item < 0:
            break
        gains = dense_gains(L, mask, objective)
        assert candidates is None or item in candidates
        assert gains[item] >= (gains if candidates is None else gains[candidates]).max() - slack
        assert lower <= gains[item] <= upper < np.inf
        mask[item] = True
    np.testing.assert_array_equal(result.mask, mask)
    assert result.status == gq.Status.OK


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "large dense"])
@both_paths
def test_every_pick_is_that_of_a_dense_solve(kind, objective):
    op, dense = case(kind)
    result = greedy(op, K, objective)
    assert_greedy(result, dense, objective)
    assert (result.indices >= 0).all()
    # The Laplacian's log-determinant gains tie in every round, but among items with no picked
    # neighbour. Their forms are exactly zero, so those ties are certain too.
    assert result.open_decisions == 0


@pytest.mark.rounding
@pytest.mark.parametrize(("kind", "objective"), [("dense", INFORMATION), ("gram", "logdet")])
@both_paths
def test_float32_picks_as_a_dense_solve_does(kind, objective):
    op, dense = case(kind, dtype=np.float32)
    result = greedy(op, K, objective)
    assert result.lower.dtype == np.float32
    assert_greedy(result, dense.astype(float), objective, slack=1e-6)
    assert result.open_decisions == 0


@pytest.mark.rounding
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("method", ["on the host", "compiled", "lazy", INFORMATION])
def test_bounds_allow_for_many_equal_features_that_round_one_way(monkeypatch, method, dtype):
    X = np.where(np.random.default_rng(3).random((12, 8000)) < 0.05, 0.2, 0.1).astype(dtype)
    if method == "compiled":
        monkeypatch.setattr(on_host, "select", lambda *_: None)
    if method == "lazy":
        monkeypatch.setattr(limits, "KEPT_BYTES", 0)
    objective = INFORMATION if method == INFORMATION else "logdet"
    with in_doubt(dtype == np.float32):
        result = greedy(gq.feature_operator(X), 4, objective)
    L, picked = X.astype(np.longdouble) @ X.astype(np.longdouble).T, np.zeros(12, bool)
    left = lambda i, given: L[i, i] - exact_form(L[np.ix_(given, given)], L[i, given])
    for i, lower, upper in zip(
        *map(np.asarray, (result.indices, result.lower, result.upper)), strict=True
    ):
        gain = np.log(left(i, picked) if picked.any() else L[i, i])
        picked[i] = True
        gain -= np.log(left(i, ~picked)) if objective == INFORMATION else 0
        assert lower <= gain <= upper < lower + 1e7 * np.finfo(dtype).eps


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_kernel_whose_factor_would_not_fit_gets_the_same_picks(monkeypatch, objective):
    op, dense = case("kernel")
    expected = greedy(op, K, objective).indices
    monkeypatch.setattr(limits, "KEPT_BYTES", 0)
    result = greedy(op, K, objective)
    assert_greedy(result, dense, objective)
    np.testing.assert_array_equal(result.indices, expected)


@pytest.mark.parametrize(
    ("kind", "objective"), [("dense", INFORMATION), ("gram", "logdet"), ("gram", INFORMATION)]
)
@both_paths
def test_chosen_items_count_as_picks_and_only_candidates_are_picked(kind, objective):
    op, dense = case(kind)
    chosen, candidates = [7, 2, 31], np.arange(1, N, 2)
    result = greedy(op, K, objective, chosen=chosen, candidates=np.arange(N) % 2 == 1)
    assert_greedy(result, dense, objective, chosen, candidates)
    assert result.mask.sum() == K + 3


@pytest.mark.parametrize("objective", OBJECTIVES)
@both_ways
@both_paths
def test_an_early_stop_comes_when_no_gain_is_positive(kind, objective):
    dense = gram(N) + 0.1 * np.eye(N)
    dense /= np.sort(np.diag(dense))[-8]
    if objective == INFORMATION:
        dense = np.where(np.outer(*2 * [np.arange(N) < 20]) | np.eye(N, dtype=bool), dense, 0)
    result = greedy(stored(kind, dense), K, objective, stop_early=True)
    count = int(result.mask.sum())
    assert_greedy(result, dense, objective)
    assert 0 < count < K and (result.lower[:count] > 0).all()
    assert (result.indices[count:] == -1).all() and (result.upper[count:] == 0).all()
    assert dense_gains(dense, np.asarray(result.mask), objective).max() < 1e-12


@pytest.mark.parametrize("objective", OBJECTIVES)
@both_ways
@both_paths
def test_exact_ties_go_to_the_lower_index(kind, objective):
    result = greedy(stored(kind, np.eye(N)), K, objective)
    np.testing.assert_array_equal(result.indices, np.arange(K))
    # All gains tie in every round. A form that is exactly zero has no rounding, so the tie is
    # certain. Only dense mutual information reads a computed inverse, whose rounding bound is
    # never zero: it cannot tell a tie from a near one, and must say so in each round.
    assert result.open_decisions == (K if (kind, objective) == ("dense", INFORMATION) else 0)


@pytest.mark.parametrize("objective", OBJECTIVES)
@both_paths
def test_ties_by_symmetry_go_to_the_lower_index_at_any_scale(objective):
    dense = np.kron(np.eye(N // 6), np.eye(6) + 0.2 * (1 - np.eye(6)))
    for scale in (1, 0.3, 1e-100, 1e100):
        for store in (np.asarray, sp.csr_array):
            picks = greedy(gq.as_operator(store(scale * dense)), K, objective).indices
            np.testing.assert_array_equal(picks, [*range(0, N, 6), 1, 7])


@both_ways
@both_paths
def test_items_are_told_apart_though_their_variances_round_to_one_number(kind):
    dense, near = np.eye(N), np.flatnonzero(PATTERN[0])[1:3]
    dense[0, near] = dense[near, 0] = 1e-20, 1e-21
    candidates = [0, *near, *np.flatnonzero(~PATTERN[0])[: K - 3]]
    picks = greedy(stored(kind, dense), K, candidates=candidates).indices
    np.testing.assert_array_equal(picks[-2:], near[::-1])


@both_ways
def test_k_above_the_rank_is_an_error_and_an_early_stop_is_not(kind):
    twins = np.kron(np.eye(K - 2), np.ones((N // (K - 2),) * 2)) * np.repeat(np.arange(10.0), 6)
    op = gq.as_operator(twins if kind == "dense" else sp.csr_array(twins))
    with pytest.raises(ValueError, match="rank, which is 9"):
        greedy(op, K)
    picks = greedy(op, K, stop_early=True).indices
    np.testing.assert_array_equal(picks, [*range(54, 11, -6), -1, -1, -1, -1])


def test_more_picks_than_features_are_refused_before_any_work():
    op = gq.feature_operator(normal(N, 5))
    with compilations() as compiled, pytest.raises(ValueError, match="which is 5 at most"):
        greedy(op, 6)
    assert not compiled
    assert np.sum(np.asarray(greedy(op, 6, allow_fewer=True).indices) >= 0) == 5
    assert greedy(gq.feature_operator(normal(N, 5), ridge=0.1), 6).mask.sum() == 6


def test_near_ties_among_many_embeddings_in_float32_cost_little_and_give_no_warning():
    X = (normal(20_000, 256) / np.arange(1, 257) ** 0.5).astype(np.float32)
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    found = greedy(gq.feature_operator(X), 120, chosen=[0])
    assert found.open_decisions > 10
    rest = X.astype(float)
    for before, pick in itertools.pairwise([0, *found.indices.tolist()]):
        unit = rest[before] / np.linalg.norm(rest[before])
        rest -= np.outer(rest @ unit, unit)
        variances = np.vecdot(rest, rest)
        assert variances[pick] > 0.99 * variances.max()


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_low_rank_kernel_gives_as_many_picks_as_its_rank(objective):
    for seed in range(5):
        features = normal(N, K, seed=seed)
        with in_doubt(objective == INFORMATION):
            result = greedy(gq.as_operator(features @ features.T), K, objective)
        assert np.linalg.matrix_rank(features[np.asarray(result.indices)]) == K
        if objective == INFORMATION:
            assert np.isinf(result.upper).all() and result.open_decisions == K
        with pytest.raises(ValueError, match=f"rank, which is {K - 1}"):
            greedy(gq.as_operator(features[:, 1:] @ features[:, 1:].T), K, objective)


@pytest.mark.parametrize("store", [np.asarray, sp.csr_array])
@both_paths
def test_no_item_and_every_item_can_be_picked(store):
    dense = gram(K) + 0.1 * np.eye(K)
    op = gq.as_operator(store(dense))
    assert greedy(op, 0, chosen=[3]).mask.sum() == 1 and greedy(op, 0).indices.shape == (0,)
    result = greedy(op, K)
    assert_greedy(result, dense, "logdet")
    assert result.lower.sum() <= np.linalg.slogdet(dense)[1] <= result.upper.sum()


def test_both_methods_pick_the_best_of_the_same_samples():
    dense = gram(N) + 0.1 * np.eye(N)
    ops, runs = [stored(kind, dense) for kind in ("dense", "gram")], set()
    for key in jax.random.split(jax.random.key(0), 4):
        pool, mask = list(range(N)), np.zeros(N, bool)
        results = [greedy(op, K, key=key, sample_size=5) for op in ops]
        np.testing.assert_array_equal(results[0].indices, results[1].indices)
        for item, bits in zip(
            results[0].indices.tolist(),
            np.asarray(jax.random.bits(key, (K, 5), np.uint32)),
            strict=True,
        ):
            sample = np.sort(np.array(pool)[bits % len(pool)])
            assert item == sample[np.argmax(dense_gains(dense, mask, "logdet")[sample])]
            pool[pool.index(item)], mask[item] = pool[-1], True
            pool.pop()
        runs.add(tuple(results[0].indices.tolist()))
    assert len(runs) == 4
    for op in ops:
        np.testing.assert_array_equal(
            greedy(op, K, key=key, epsilon=0.4).indices, results[0].indices
        )
        whole = greedy(op, K, key=key, sample_size=N)
        np.testing.assert_array_equal(whole.indices, greedy(op, K).indices)
        # A sample with no positive gain is not yet a reason to stop.
        few = greedy(op, K, key=key, sample_size=5, stop_early=True, candidates=np.arange(20))
        assert dense_gains(dense, np.asarray(few.mask), "logdet")[:20].max() <= 0


def test_a_step_limit_leaves_decisions_open_and_the_bounds_true():
    op, dense = case("gram")
    with in_doubt(True):
        result = greedy(op, K, INFORMATION, max_steps=0)
    assert result.open_decisions > 0 and result.mask.sum() == K
    assert_greedy(result, dense, INFORMATION, slack=np.inf)


def test_a_traced_kernel_and_traced_options_give_the_same_picks():
    dense = gram(N) + 0.1 * np.eye(N)
    run = lambda L, chosen: greedy(L, K, chosen=chosen)
    kernels, chosen = np.stack([dense, 0 * dense]), np.array([[4, 9], [4, 9]])
    results = jax.jit(jax.vmap(run))(kernels, chosen)
    assert_greedy(jax.tree.map(lambda a: a[0], results), dense, "logdet", [4, 9])
    assert results.status[1] == gq.Status.NOT_POSITIVE_DEFINITE
    assert (results.indices[1] == -1).all()


@pytest.mark.parametrize(("kind", "objective"), [("dense", INFORMATION), ("gram", "logdet")])
def test_it_lowers_for_cuda_at_full_precision_with_no_callback(kind, objective):
    op, _ = case(kind)
    run = jax.jit(lambda key: greedy(op, K, objective, key=key, sample_size=5).indices)
    text = jax.export.export(run, platforms=["cuda"])(jax.random.key(0)).mlir_module()
    assert not re.search(r"custom_call @\w*(callback|lapack)", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "hlo.dot_general" in line)


def test_a_hundred_thousand_points_need_only_the_factor():
    n, k = 100_000, 10
    points = normal(n, 3)
    op = gq.kernel_operator(rbf, points, 1e-2)
    assert largest_array(lambda: greedy(op, k).indices) <= 3 * n * k
    result = greedy(op, k)
    picks = points[np.asarray(result.indices)]
    block = 2.5 * np.exp(-((picks[:, None] - picks[None]) ** 2).sum(axis=-1)) + 1e-2 * np.eye(k)
    assert result.lower.sum() <= np.linalg.slogdet(block)[1] <= result.upper.sum()


@both_paths
def test_a_long_factor_is_read_in_panels_and_gives_the_same_picks():
    dense = points_and_kernel(700)[1] + 1e-2 * np.eye(700)
    dense *= np.outer(*2 * [np.linspace(1, 2, 700)])
    expected = peers.greedy_logdet(dense, 101)
    result = greedy(dense, 101)
    np.testing.assert_array_equal(result.indices, expected.indices)
    assert (result.lower <= expected.gains).all() and (expected.gains <= result.upper).all()


@pytest.mark.parametrize("seed", range(8))
def test_picks_that_the_host_foresees_among_a_few_items_are_the_best_of_all(seed):
    rng, dtype = np.random.default_rng(seed), (np.float64, np.float32)[seed % 2]
    X, quality = (a.astype(dtype) for a in (rng.normal(size=(600, 50)), rng.uniform(1, 2, 600)))
    X[300:] = X[:300] if seed % 4 == 0 else X[300:]
    root, ridge = quality[:, None].astype(float) * X, rng.uniform(0.5, 2, 600).astype(dtype)
    dense, chosen = root @ root.T + np.diag(ridge), rng.permutation(600)[: 5 * seed]
    op = gq.feature_operator(X, quality=quality, ridge=ridge)
    if seed >= 4:
        op = gq.as_operator(dense := dense.astype(dtype), lambda_min=0.4)
    candidates = np.flatnonzero(rng.random(600) < 0.8)
    with compilations() as names:
        result = greedy(op, 40, chosen=chosen, candidates=candidates)
    slack = 1e-3 if dtype == np.float32 else 1e-10
    assert_greedy(result, dense.astype(float), "logdet", chosen, candidates, slack)
    assert not names and result.mask.sum() == 40 + len(chosen) and result.lower.dtype == dtype


@pytest.mark.parametrize("order", "CF")
def test_a_large_array_is_examined_where_it_is_read(monkeypatch, order):
    monkeypatch.setattr(limits, "THREADED_ENTRIES", 0)
    dense = np.array(case("dense")[1], order=order)
    result = greedy(dense, K)
    assert_greedy(result, dense, "logdet")
    first, other = int(result.indices[0]), int(np.argmin(result.mask))
    faults = {"NaN|finite": (np.nan, np.nan), "positive": (99, 99), "symmetric": (0.1, -0.1)}
    for message, pair in faults.items():
        dense[first, other], dense[other, first] = pair
        with pytest.raises(ValueError, match=message):
            greedy(dense, K)


def test_a_round_on_a_sparse_kernel_touches_no_whole_array():
    op = gq.as_operator(data.grid_kernel(33), ridge=1e-3)
    run = lambda key: greedy(op, K, INFORMATION, key=key)
    assert not whole_array_work_in_loops(run, jax.random.key(0), n=33**2)


def test_selected_inversion_bounds_every_first_gain_closely():
    kernel = data.with_ridge(data.grid_kernel(20))
    exact = dense_gains(kernel.toarray(), np.zeros(400, bool), INFORMATION)
    excess = first_gains(gq.as_operator(kernel), np.ones(400, bool)) - exact
    assert 0 < excess.min() and excess.max() < 1e-8


def test_sensors_on_a_real_kernel_are_those_of_a_dense_inverse():
    kernel = data.with_ridge(load_or_skip(data.paper_matrix, "abalone"))[:1500, :1500]
    expected, result = peers.greedy_mutual_information(kernel, 40), greedy(kernel, 40, INFORMATION)
    np.testing.assert_array_equal(result.indices, expected.indices)


def test_a_result_prints_in_one_line():
    pattern = r"Selection\(12 of 60 items \[[\d, ]+\.\.\.\], gain in \[.*\], 0 open, OK\)"
    assert re.fullmatch(pattern, repr(greedy(case("dense")[0], K)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"k": N + 1}, "above the number of candidates.*which is 60"),
        ({"k": 2.5}, "plain integer"),
        ({"objective": "entropy"}, "objective must be one of"),
        ({"chosen": [N]}, "out of range"),
        ({"chosen": [[2], [3]]}, "one mask or one list"),
        ({"candidates": np.ones(N - 1, bool)}, "last axis of candidates"),
        ({"candidates": range(K), "chosen": [3]}, "number of candidates"),
        ({"sample_size": 5}, "need a key"),
        ({"key": 0}, "one key"),
        ({"key": jax.random.key(0), "epsilon": 1.0}, "between 0 and 1"),
        ({"key": jax.random.key(0), "sample_size": 0}, "at least 1"),
        ({"key": jax.random.key(0), "sample_size": 3, "epsilon": 0.1}, "only one"),
        ({"max_steps": -1}, "must not be negative"),
    ],
)
def test_a_bad_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        greedy(case("dense")[0], **{"k": K, **options})


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_a_kernel_that_is_indefinite_under_its_ridge_is_refused(objective):
    dense = np.eye(N)
    dense[0, 1] = dense[1, 0] = 2
    with pytest.raises(ValueError, match="not symmetric positive definite"):
        greedy(gq.as_operator(dense, ridge=1e-2), K, objective)
