"""Stochastic greedy on its samples alone, short lists, qualities, warnings and progress."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_brackets, exact_form, largest_array, normal
from kernels import points_and_kernel, rbf, variance

import gq_jax as gq
from gq_jax._core import limits

KEY, greedy = jax.random.key(0), gq.submodular.greedy
POINTS, KERNEL = points_and_kernel(300)


def test_samples_alone_give_the_picks_of_the_whole_factor(monkeypatch):
    op = gq.kernel_operator(rbf, POINTS, 0.01)
    options = {"key": KEY, "chosen": [3, 7], "candidates": np.arange(20, 300)}
    alone = greedy(op, 70, **options)
    monkeypatch.setattr(limits, "SAMPLED_SHARE", 0)
    assert np.array_equal(alone.indices, greedy(op, 70, **options).indices)
    mask, gains = np.isin(np.arange(300), [3, 7]), []
    for item in alone.indices.tolist():
        gains.append(np.log(variance(KERNEL + 0.01 * np.eye(300), mask, item)))
        mask[item] = True
    assert_brackets(alone, np.array(gains))
    assert not alone.open_decisions


def test_a_sample_with_nothing_to_pick_looks_at_all_the_items():
    X = np.zeros((300, 4))
    X[:, 0], X[[50, 170, 299], [1, 2, 3]] = 1, [0.3, 0.2, 0.1]
    picks = greedy(gq.feature_operator(X), 6, key=KEY, sample_size=3, allow_fewer=True)
    assert picks.indices[4:].tolist() == [-1, -1] and not picks.status
    assert np.linalg.matrix_rank(X[np.asarray(picks.indices[:4])]) == 4


def test_no_array_holds_a_number_for_each_pick_and_item():
    n, k = 20_000, 64
    op = gq.kernel_operator(rbf, np.random.default_rng(0).uniform(0, 9, (n, 3)))
    assert largest_array(lambda: greedy(op, k, key=KEY).indices) < n * k / 4


def test_a_list_gives_all_that_it_can():
    X = normal(7, 3)
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    quality = np.linspace(0.3, 0.9, 7)
    L = gq.feature_operator(X, quality=quality)
    three = greedy(L, 3).indices.tolist()
    for k in (5, 10):
        with pytest.raises(ValueError, match="allow_fewer=True"):
            greedy(L, k)
        assert greedy(L, k, allow_fewer=True).indices.tolist() == three + [-1] * (k - 3)
    short = gq.feature_operator(np.diag([2.0, 4.0, 3.0]))
    assert greedy(short, 5, stop_early=True).indices.tolist() == [1, 2, 0, -1, -1]
    assert greedy(short, 2, candidates=[], allow_fewer=True).indices.tolist() == [-1, -1]

    one = lambda quality: greedy(gq.feature_operator(X, quality=quality), 4, allow_fewer=True)
    batch = jax.jit(jax.vmap(one))(np.stack([quality, quality * (np.arange(7) < 1)]))
    assert batch.indices.tolist() == [[*three, -1], [0, -1, -1, -1]] and not batch.status.any()


def test_greedy_warns_of_rough_gains_and_not_of_ties():
    ties = greedy(np.eye(40) + 0.1, 20)
    assert ties.open_decisions >= 19
    points = np.linspace(0, 1, 2000, dtype=np.float32)
    smooth = gq.kernel_operator(lambda x, y: jnp.exp(-((x - y) ** 2) / 0.02), points)
    with pytest.warns(gq.AccuracyWarning, match="left to the best estimate"):
        greedy(smooth, 40, allow_fewer=True)


@pytest.mark.parametrize("method", ["host", "factored", "sampled", "lazy"])
def test_progress_changes_no_pick(method, capsys):
    L = {"host": KERNEL, "lazy": sp.csr_array(KERNEL * (KERNEL > 2))}.get(method)
    L = gq.kernel_operator(rbf, POINTS) if L is None else gq.as_operator(L + 9 * sp.eye_array(300))
    options = {"key": KEY} if method == "sampled" else {}
    shown = greedy(L, 5, progress=True, **options)
    assert "5/5" in capsys.readouterr().err
    assert np.array_equal(shown.indices, greedy(L, 5, **options).indices)
    with pytest.raises(ValueError, match="under jit"):
        jax.jit(lambda: greedy(L, 5, progress=True))()


@pytest.mark.rounding
def test_a_kernel_with_qualities_is_the_weighted_matrix():
    points, quality = POINTS[:40], np.random.default_rng(0).uniform(0, 2, 40)
    u = normal(40)
    exact = exact_form(quality[:, None] * KERNEL[:40, :40] * quality, u, ridge=0.5)
    form = lambda quality: gq.bif(gq.kernel_operator(rbf, points, 0.5, quality=quality), u)
    with jax.enable_x64(False):
        assert_brackets(form(quality), exact)
    x = np.linalg.solve(quality[:, None] * KERNEL[:40, :40] * quality + 0.5 * np.eye(40), u)
    slope = jax.jit(jax.grad(lambda quality: form(quality).value))(quality)
    np.testing.assert_allclose(slope, -2 * x * (KERNEL[:40, :40] @ (quality * x)), atol=0.03)
    for wrong, cause in ((-quality, "negative"), (quality[1:], "shape"), (np.nan, "finite")):
        with pytest.raises(ValueError, match=cause):
            form(wrong)
