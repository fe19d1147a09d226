"""The benchmark's peers decide as a dense solve does, and its harness reports what it measured."""

import importlib
import itertools

import numpy as np
import pytest

from benchmarks import data, harness
from benchmarks.peers import dense

N, STEPS = 80, 400
KERNELS = {
    # The factor puts variances on both sides of 1, so that every branch of the judges is taken.
    "graph": data.with_ridge(1.5 * data.stand_in("slashdot", N)),
    "singular": data.with_ridge(2 * data.stand_in("wine", N)),
    "random": data.random_sparse(N, 0.1, least=0.01) / 4,
}


@pytest.fixture(params=KERNELS)
def kernel(request):
    return KERNELS[request.param]


@pytest.fixture
def compiled():
    pytest.importorskip("numba")
    return importlib.import_module("benchmarks.peers.compiled")


@pytest.fixture(params=["cholmod", "compiled"])
def chains(request, kernel):
    """A peer's module, and the kernel in the form that it takes."""
    pytest.importorskip({"cholmod": "cvxopt", "compiled": "numba"}[request.param])
    peer = importlib.import_module(f"benchmarks.peers.{request.param}")
    return peer, peer.prepare(kernel, data.RIDGE) if request.param == "compiled" else kernel


def variance(matrix, item, mask):
    given = np.flatnonzero(mask & (np.arange(len(mask)) != item))
    row = matrix[item, given]
    return matrix[item, item] - row @ np.linalg.solve(matrix[np.ix_(given, given)], row)


@pytest.mark.parametrize("fraction", [0, 1 / 3, 1])
def test_flips_match_a_dense_solve(kernel, chains, fraction):
    rng, matrix, (peer, prepared) = np.random.default_rng(0), kernel.toarray(), chains
    start = rng.random(N) < fraction
    proposals, uniforms = rng.integers(N, size=STEPS), rng.random(STEPS)
    mask = start.copy()
    for step, (item, p) in enumerate(zip(proposals, uniforms, strict=True), 1):
        s = variance(matrix, item, mask)
        mask[item] ^= p < (1 / s if mask[item] else s)
        if step in (40, STEPS):
            result = peer.dpp_replay(prepared, start, proposals[:step], uniforms[:step])
            np.testing.assert_array_equal(result.mask, mask)


@pytest.mark.parametrize("k", [1, 50])
def test_swaps_match_a_dense_solve(kernel, chains, k):
    rng, matrix, (peer, prepared) = np.random.default_rng(1), kernel.toarray(), chains
    start, uniforms = rng.permutation(N) < k, rng.random(STEPS)
    mask, moves = start.copy(), []
    for p in uniforms:
        out, new = rng.choice(np.flatnonzero(mask)), rng.choice(np.flatnonzero(~mask))
        moves.append((out, new))
        mask[out] = False
        mask[new if p * variance(matrix, out, mask) < variance(matrix, new, mask) else out] = True
    np.testing.assert_array_equal(peer.kdpp_replay(prepared, start, moves, uniforms).mask, mask)
    impossible = [moves[0][::-1]]
    np.testing.assert_array_equal(peer.kdpp_replay(prepared, start, impossible, [0.0]).mask, start)


def test_double_greedy_matches_a_dense_solve(kernel, compiled):
    matrix, uniforms = kernel.toarray(), np.random.default_rng(2).random(N)
    kept, left = np.zeros(N, bool), np.ones(N, bool)
    for item, p in enumerate(uniforms):
        add = max(0, np.log(variance(matrix, item, kept)))
        drop = max(0, -np.log(variance(matrix, item, left)))
        kept[item] = left[item] = p * drop <= (1 - p) * add
    result = compiled.double_greedy(compiled.prepare(kernel, data.RIDGE), uniforms)
    np.testing.assert_array_equal(result.mask, kept)
    assert result.products > 0 and result.open_decisions == 0


def test_compiled_flips_tell_close_thresholds_apart(kernel, compiled):
    matrix, prepared = kernel.toarray(), compiled.prepare(kernel, data.RIDGE)
    mask = np.arange(N) % 4 > 0
    for item in np.flatnonzero(~mask):
        s = variance(matrix, item, mask)
        for p in (s - 1e-9, s + 1e-9):
            assert compiled.dpp_replay(prepared, mask, [item], [p]).mask[item] == (p < s)


@pytest.mark.parametrize("method", ["logdet", "mutual information"])
@pytest.mark.parametrize("sparse", [False, True])
def test_greedy_picks_the_greatest_gain(kernel, method, sparse):
    matrix = kernel.toarray()
    given = kernel if sparse else matrix
    if method == "logdet":
        picks = dense.greedy_logdet(given, 8)
    else:
        picks = dense.greedy_mutual_information(given, 8)
    mask = np.zeros(N, bool)
    for item, gain in zip(*picks, strict=True):
        gains = {i: np.log(variance(matrix, i, mask)) for i in np.flatnonzero(~mask)}
        if method != "logdet":
            gains = {i: g - np.log(variance(matrix, i, ~mask)) for i, g in gains.items()}
        np.testing.assert_allclose([gains[item], max(gains.values())], gain, atol=1e-9)
        mask[item] = True


def test_the_dense_inverse_is_the_lower_triangle(kernel):
    expected = np.tril(np.linalg.inv(kernel.toarray()))
    np.testing.assert_allclose(dense.cholesky_inverse(kernel), expected, atol=1e-8)


def test_timing_keeps_the_first_call_apart():
    calls = iter(range(10))
    assert harness.best_of(lambda: next(calls), repeats=3).result == 3
    assert harness.best_of(lambda: next(calls), budget=0).result == 5


def test_jobs_are_timed_in_turns_until_the_budget_is_spent():
    calls = []
    jobs = [lambda name=name: calls.append(name) or name for name in "ab"]
    assert [timing.result for timing in harness.in_turns(jobs, 3, 1e6)] == ["a", "b"]
    assert [name for name, _ in itertools.groupby(calls)] == list("ababab")
    calls.clear()
    harness.in_turns(jobs, 3, 0)
    assert [name for name, _ in itertools.groupby(calls)] == list("ab")


def test_peak_memory_is_that_of_the_job():
    footprint = harness.peak_memory(exec, "b'x' * 200_000_000")
    assert 150e6 < footprint.peak_bytes - footprint.baseline_bytes < 300e6


def test_the_table_gives_the_peers_time_over_ours():
    rows = [harness.Row("step", "gr", 2e-6, "peer", seconds) for seconds in (2e-3, None)]
    measured, unmeasured = harness.markdown_table(rows).splitlines()[2:]
    assert measured == "| step | gr | 2 us | peer | 2 ms | 1,000 |  |"
    assert unmeasured == "| step | gr | 2 us | peer |  |  |  |"
