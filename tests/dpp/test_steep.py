"""Steep qualities and near duplicates: the law is right, or the doubt is counted."""

import itertools
import warnings

import jax
import numpy as np
import pytest
from helpers import normal, single
from kernels import conditioned, distance_to_law, fits_law

import gq_jax as gq

pytestmark = pytest.mark.rounding
KEY, DRAWS, X = jax.random.key(0), 4000, normal(8, 6) / 2
STEEP = {
    "geometric": np.exp(-3.0 * np.arange(8)),
    "two levels": np.array([1, 0.5, *np.geomspace(1e-9, 5e-10, 6)]),
    "three levels": np.array([1e-12, 1, 1e-6, 2e-12, 1e-12, 1e-6, 3e-12, 1e-12]),
}


def law_of(quality, k):
    """The determinant of a set is that of its plain features, times its squared qualities."""
    masks = np.array(list(itertools.product([False, True], repeat=8)))[:, ::-1]
    weight = lambda m: np.linalg.det(X[m] @ X[m].T) * np.prod(quality[m] ** 2)
    weights = np.array([weight(mask) if mask.sum() == k else 0 for mask in masks])
    return weights / weights.sum()


@pytest.mark.parametrize("given", [{}, {"include": [7], "exclude": [2]}], ids=["free", "given"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("kind", ["features", "dense", "traced"])
def test_steep_qualities_keep_the_law(kind, dtype, given):
    draw = lambda L: gq.dpp.sample_exact(KEY, L, 5, num_samples=DRAWS, **given)
    draw = jax.jit(draw) if kind == "traced" else draw
    for quality in STEEP.values():
        root, law = quality[:, None] * X, conditioned(law_of(quality, 5), **given)
        L = (root @ root.T).astype(dtype)
        drawn = draw(
            gq.feature_operator(X.astype(dtype), quality=quality) if kind == "features" else L
        )
        assert not np.any(drawn.status)
        doubted = np.mean(np.asarray(drawn.open_decisions) > 0)
        if (kind, dtype) == ("traced", np.float32):  # its eigensolver has seven digits
            assert distance_to_law(drawn.mask, law) < 0.04 + doubted
        else:
            assert fits_law(drawn.mask, law) and doubted < 0.01


@pytest.mark.parametrize("kind", ["dense", "features"])
def test_many_eigenvalues_that_are_taken_for_rounding_are_counted(kind):
    own = np.append(2.0**-9, np.full(199, 2.0**-15))
    L = single(1 + np.diag(own))
    if kind == "features":
        own[:] = np.append(2.0**-8, np.full(199, 2.0**-15))
        L = gq.feature_operator(single(np.column_stack([np.ones(200), np.diag(own**0.5)])))
    pairs = np.triu(np.outer(1 + own, 1 + own) - 1, 1)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        drawn = gq.dpp.sample_exact(KEY, L, 2, num_samples=1000)
    doubted = np.mean(np.asarray(drawn.open_decisions) > 0)
    assert (
        abs(np.mean(np.asarray(drawn.mask)[:, 0]) - pairs[0].sum() / pairs.sum()) < 0.05 + doubted
    )
    assert doubted < 0.05 or "may not follow the DPP" in str(caught[0].message)


@pytest.mark.filterwarnings("ignore:Rounding error could have changed the decision")
@pytest.mark.parametrize("seed", range(8))
def test_heavy_near_duplicates_that_float32_cannot_tell_apart_are_counted(seed):
    rows = normal(8, 6, seed=seed)
    rows[1] = rows[0] + 1e-4 * rows[1]
    rows[:2] *= 1e4
    drawn = gq.dpp.sample_exact(KEY, single(rows @ rows.T), 4, num_samples=1000)
    sets = list(itertools.combinations(range(8), 4))
    weights = np.array([np.prod(np.linalg.svd(rows[list(s)])[1]) ** 2 for s in sets])
    both = weights[[s[:2] == (0, 1) for s in sets]].sum() / weights.sum()
    doubted = np.mean(np.asarray(drawn.open_decisions) > 0)
    assert abs(np.mean(np.asarray(drawn.mask)[:, :2].all(axis=1)) - both) < 0.05 + doubted
