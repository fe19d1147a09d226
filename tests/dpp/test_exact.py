"""Every method of `sample_exact` has the DPP's law, by enumeration and by exact marginals."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import largest_array, normal, single, whole_array_work_in_loops
from kernels import (
    conditioned,
    exact_law,
    fits_law,
    gram,
    has_inclusion,
    inclusion,
    laplacian,
    points_and_kernel,
    rbf,
    variance,
)

import gq_jax as gq
from benchmarks import data
from gq_jax._core import limits

sample_exact, KEY, DRAWS = gq.dpp.sample_exact, jax.random.key(0), 4000
POINTS, SMALL = points_and_kernel(7, 0.6)
X, QUALITY = normal(7, 3), np.linspace(0.5, 1.5, 7)
LOW_RANK = (QUALITY[:, None] * X) @ (QUALITY[:, None] * X).T
RIDGES = np.linspace(0, 0.6, 7)
GIVEN = {"include": [4], "exclude": [1]}


def small(kind, monkeypatch):
    """A kernel of seven items that takes the named method, and its dense matrix."""
    if kind == "factorisation":
        monkeypatch.setattr(limits, "FACTORED_ROWS", 0)
        monkeypatch.setattr(limits, "FACTORED_DRAWS", DRAWS)
    monkeypatch.setenv("GQ_JAX_FORCE_ACCELERATOR", str(int(kind == "accelerator")))
    if kind == "unstored":
        monkeypatch.setattr(limits, "INVERSE_ROWS", 0)
        return gq.kernel_operator(rbf, POINTS), SMALL
    if kind == "wide features":
        return gq.feature_operator(normal(7, 9) / 3), normal(7, 9) @ normal(7, 9).T / 9
    if ridge := {"features": [0.0], "ridge": [0.3], "ridges": [RIDGES]}.get(kind):
        return gq.feature_operator(X, ridge[0], QUALITY), LOW_RANK + ridge[0] * np.eye(7)
    dense = laplacian(7) if kind == "dominant" else SMALL
    return (dense if kind in ("dense", "factorisation") else sp.csr_array(dense)), dense


@pytest.mark.parametrize(
    ("kind", "k", "given"),
    [
        *((kind, None, GIVEN) for kind in ("sparse", "dense", "factorisation", "accelerator")),
        *((kind, 3, GIVEN) for kind in ("sparse", "dense", "features")),
        *((kind, None, {}) for kind in ("dominant", "factorisation", "features", "wide features")),
        *((kind, 3, {}) for kind in ("dominant", "dense", "unstored", "ridges")),
        ("ridges", None, GIVEN),
        ("ridge", 5, GIVEN),
        ("ridge", 2, {}),
    ],
)
def test_the_law_is_that_of_enumeration(kind, k, given, monkeypatch):
    kernel, dense = small(kind, monkeypatch)
    count = 800 if kind in ("unstored", "accelerator", "ridges") and (k or given) else DRAWS
    result = sample_exact(KEY, kernel, k, num_samples=count, **given)
    assert fits_law(result.mask, conditioned(exact_law(dense, k), **given))
    assert not result.open_decisions.any() and not result.status.any()


@pytest.mark.parametrize("fault", [None, "no shift", "only the taken", "scale"])
def test_that_test_rejects_a_sweep_with_any_part_wrong(fault):
    rng, masks = np.random.default_rng(0), np.ones((DRAWS, 7), bool)
    for mask in masks:
        for i, p in enumerate(rng.random(7)):
            later = np.arange(7) > i
            L = SMALL * (1.2 if fault == "scale" else 1) + np.diag(later * (fault != "no shift"))
            mask[i] = variance(L, mask & ~(later & (fault == "only the taken")), i) > p / (1 - p)
    assert fits_law(masks, exact_law(SMALL)) == (fault is None)


@pytest.mark.parametrize("k", [None, 3])
def test_the_exact_chances_of_items_and_pairs_are_those_of_enumeration(k):
    law, sets = exact_law(SMALL, k), np.arange(128)[:, None] >> np.arange(7) & 1
    items, pairs = inclusion(SMALL, k)
    np.testing.assert_allclose(items, law @ sets)
    np.testing.assert_allclose(pairs, law @ (sets[:, :-1] & sets[:, 1:]))


def large(kind, dtype):
    """A kernel of 300 items in which neighbours repel, and its dense matrix."""
    quality, line = np.geomspace(0.3, 2, 300), np.linspace(0, 60, 300)
    if kind == "features":
        features = np.repeat(normal(100, 40), 3, axis=0) / 6 + normal(300, 40, seed=2) / 30
        root = quality[:, None] * features
        return gq.feature_operator(features.astype(dtype), 0.01, quality), root @ root.T + np.eye(
            300
        ) / 100
    near = np.maximum(1 - abs(line[:, None] - line), 0)
    dense = np.outer(quality, quality) * {"laplacian": laplacian(300), "gram": gram(300)}.get(
        kind, near
    )
    return (np.asarray if "dense" in kind else sp.csr_array)(dense.astype(dtype)), dense


@pytest.mark.rounding
@pytest.mark.parametrize(
    ("kind", "k", "dtype"),
    [
        ("laplacian", None, np.float32),
        ("gram", 30, np.float32),
        ("dense", None, np.float32),
        ("dense", 30, np.float64),
        ("dense by factorisation", None, np.float64),
        ("features", None, np.float64),
        ("features", 30, np.float32),
    ],
)
def test_hundreds_of_items_have_the_exact_marginals_and_pairs(kind, k, dtype, monkeypatch):
    if "factorisation" in kind:
        small("factorisation", monkeypatch)
    kernel, dense = large(kind, dtype)
    result = sample_exact(KEY, kernel, k, num_samples=100 if kind == "gram" else 400)
    assert has_inclusion(result.mask, dense, k) and result.open_decisions.mean() < 0.05
    assert not has_inclusion(result.mask, dense**2 if k else np.diag(np.diag(dense)), k)


def hard(name):
    """Features whose float32 Gram matrix is hard to sample, and a size near their rank."""
    if name == "fast decay":
        return normal(8, 6) * np.geomspace(1, 0.03, 6), 5
    if name == "near duplicates":
        return np.repeat(normal(4, 8), 2, axis=0) + 0.03 * normal(8, 8, seed=2), 6
    return normal(8, 5) * np.geomspace(1, 30, 8)[:, None], 5


@pytest.mark.rounding
@pytest.mark.parametrize("name", ["fast decay", "near duplicates", "graded, at its rank"])
def test_float32_keeps_the_law_near_the_rank(name):
    features, k = hard(name)
    dense, options = features @ features.T, {"k": k, "num_samples": DRAWS}
    draw = lambda L: sample_exact(KEY, L, **options).mask
    law = exact_law(dense, k)
    for masks in (
        draw(single(dense)),
        jax.jit(draw)(single(dense)),
        draw(gq.feature_operator(single(features))),
    ):
        assert fits_law(masks, law)


@pytest.mark.rounding
def test_float32_features_resolve_what_their_gram_matrix_cannot():
    features = normal(8, 6) * np.geomspace(1, 4e-4, 6) @ np.linalg.qr(normal(6, 6, seed=3))[0]
    result = sample_exact(KEY, gq.feature_operator(single(features)), 6, num_samples=DRAWS)
    assert fits_law(result.mask, exact_law(normal(8, 6) @ normal(8, 6).T, 6))


def test_one_huge_float32_item_hides_none_of_the_small_ones():
    scale = np.where(np.arange(7) == 2, 1e5, 1)
    dense = SMALL * np.outer(scale, scale)
    assert fits_law(sample_exact(KEY, single(dense), num_samples=DRAWS).mask, exact_law(dense))


def test_a_law_that_float32_cannot_settle_warns():
    with pytest.warns(gq.AccuracyWarning, match="may not follow the DPP"):
        sample_exact(KEY, single(1e7 * LOW_RANK), num_samples=DRAWS)


@pytest.mark.parametrize("kind", ["sparse", "dense", "ridge"])
def test_jit_vmap_and_a_mesh_give_the_same_samples(kind, mesh, monkeypatch):
    op, keys = gq.as_operator(small(kind, monkeypatch)[0]), jax.random.split(KEY, 6)
    draw = lambda key, op, include: sample_exact(key, op, 3, include=include).indices
    batch = jax.jit(jax.vmap(draw, (0, None, 0)))(keys, op, np.arange(6)[:, None])
    np.testing.assert_array_equal(batch, [draw(key, op, [i]) for i, key in enumerate(keys)])
    split, whole = (sample_exact(KEY, op, num_samples=6, mesh=m) for m in (mesh, None))
    np.testing.assert_array_equal(split.mask, whole.mask)
    for row, mask in zip(whole.indices, np.asarray(whole.mask), strict=True):
        assert row.tolist() == [*np.flatnonzero(mask), *[-1] * (len(row) - mask.sum())]


def test_looking_ahead_gives_the_sample_of_one_decision_at_a_time(monkeypatch):
    kernel = sp.csr_array(laplacian(400))
    expected = sample_exact(KEY, kernel)
    monkeypatch.setenv("GQ_JAX_FORCE_ACCELERATOR", "1")
    ahead = sample_exact(KEY, kernel)
    np.testing.assert_array_equal(ahead.mask, expected.mask)
    assert ahead.products_per_step < 0.5


def test_the_sweep_touches_no_whole_array():
    op = gq.as_operator(data.grid_kernel(33), ridge=1e-3)
    found = whole_array_work_in_loops(lambda key: sample_exact(key, op).mask, KEY, n=33**2)
    assert not [line for line in found if "= u32[" not in line]  # those make the random numbers


@pytest.mark.parametrize("kind", ["sparse", "dense"])
def test_the_extreme_sizes_and_scales_work(kind):
    store = np.asarray if kind == "dense" else sp.csr_array
    assert sample_exact(KEY, store(SMALL), 7).mask.all()
    assert not sample_exact(KEY, store(SMALL), 0).mask.any()
    assert sample_exact(KEY, store(SMALL), num_samples=0).mask.shape == (0, 7)
    assert [int(sample_exact(KEY, store(c * SMALL)).mask.sum()) for c in (1e-90, 1e9)] == [0, 7]
    for scale in (1e-90, 1e90):
        masks = sample_exact(KEY, store(scale * SMALL), 3, num_samples=DRAWS).mask
        assert fits_law(masks, exact_law(SMALL, 3))


@pytest.mark.parametrize("kind", ["sparse", "dense", "features"])
def test_what_the_rank_forbids_is_refused_by_name(kind):
    features = X[[0, 1, 2, 3, 0, 5, 6]]
    dense = features @ features.T
    kernel = {"sparse": sp.csr_array(dense), "dense": dense}.get(kind)
    kernel = gq.feature_operator(features) if kernel is None else kernel
    with pytest.raises(ValueError, match="rank, which is 3"):
        sample_exact(KEY, kernel, 4)
    with pytest.raises(ValueError, match="include are linearly dependent"):
        sample_exact(KEY, kernel, include=[0, 4])
    traced = jax.jit(lambda key: sample_exact(key, kernel, 4))(KEY)
    assert traced.status == gq.Status.NOT_POSITIVE_DEFINITE and not traced.mask.any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sample_exact(KEY, SMALL, include=[1], exclude=[1]), "Item 1 is in both"),
        (lambda: sample_exact(KEY, SMALL, 1, include=[1, 2]), "k = 1 is impossible"),
        (lambda: sample_exact(KEY, SMALL, 7, exclude=[1]), "exclude leaves 6"),
        (lambda: sample_exact(KEY, SMALL, include=[7]), "out of range"),
        (lambda: sample_exact(KEY, SMALL, num_samples=10**10), "limit of 4 GiB"),
        (lambda: sample_exact(jax.random.split(KEY), SMALL), "one key"),
        (lambda: sample_exact(KEY, SMALL - 1.5 * np.eye(7)), "indefinite"),
        (lambda: sample_exact(KEY, sp.csr_array(SMALL - 1.5 * np.eye(7))), "indefinite"),
        (lambda: sample_exact(KEY, np.eye(600) - np.ones((600, 600)) / 500), "indefinite"),
        (lambda: sample_exact(KEY, gq.kernel_operator(rbf, normal(50_000, 3))), "gq.dpp.sample,"),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_features_are_sampled_in_linear_memory():
    features, include = jnp.zeros((5000, 8)), jnp.zeros(5000, bool)
    draw = lambda X, include: sample_exact(KEY, gq.feature_operator(X, 0.1), include=include).mask
    assert largest_array(draw, features, include) <= 2 * features.size
