"""The down-up walk against enumeration, and its proved distance against the true one."""

import itertools
import math

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import whole_array_work_in_loops
from kernels import distance_to_law, exact_law, points_and_kernel, rbf

import gq_jax as gq
from gq_jax._core import limits
from gq_jax._dpp import down_up
from gq_jax._schur.choose import as_kernel

KEY = jax.random.key(0)
POINTS, EVEN = points_and_kernel(6, 0.6)
QUALITY = np.array([1, 3, 0.5, 2, 0, 1.5])
SMALL = QUALITY[:, None] * EVEN * QUALITY
KINDS = {
    "kernel": lambda: gq.kernel_operator(rbf, POINTS, quality=QUALITY),
    "sparse": lambda: sp.csr_array(SMALL),
    "function": lambda: gq.as_operator(lambda v: SMALL @ v, size=6),
    "float32": lambda: np.float32(SMALL),
}


def walk(L, k=3, **options):
    return gq.dpp.sample(KEY, L, k, rule="down_up", **options)


@pytest.mark.parametrize("kind", KINDS)
def test_the_walk_has_the_law_of_the_k_dpp(kind):
    run = walk(KINDS[kind](), num_steps=20_100, burn_in=100, thin=2)
    assert distance_to_law(run.samples, exact_law(SMALL, 3)) < 0.025
    assert run.open_decisions <= 2 * (kind == "float32") and not run.samples[:, 4].any()


def test_the_proved_distance_is_above_that_of_the_exact_transitions():
    sets = list(itertools.combinations([0, 1, 2, 3, 5], 3))
    law = np.array([np.linalg.det(SMALL[np.ix_(s, s)]) for s in sets])
    pairs = itertools.combinations([0, 1, 2, 3, 5], 2)
    holds = np.array([[set(pair) <= set(s) for s in sets] for pair in pairs])
    moves = holds.T / 3 @ (holds * law / (holds @ law)[:, None])
    law, start = law / law.sum(), law.argmin()
    for steps in (0, 3, 10, 30):
        true = abs(np.linalg.matrix_power(moves, steps)[start] - law).sum() / 2
        bound = float(walk(SMALL, num_steps=steps, init=list(sets[start])).total_variation)
        pinsker = math.sqrt(-math.log(law[start]) / 2 * (2 / 3) ** steps)
        assert true <= min(pinsker, 1) <= bound <= 5 * pinsker


def test_independent_walks_of_the_default_length_end_at_the_law():
    run = walk(SMALL, num_chains=1500)
    assert np.all(run.total_variation <= 1e-3) and run.total_variation.shape == (1500,)
    assert distance_to_law(run.mask, exact_law(SMALL, 3)) < 0.05


def test_a_heavy_first_item_stays_in_the_start_on_every_backend(monkeypatch):
    monkeypatch.setattr(limits, "BLOCK_ITEMS", 0)
    diagonal = np.r_[1e4, np.ones(299)]
    for L in (sp.diags_array(diagonal), np.diag(diagonal)):
        masks = np.asarray(walk(L, num_steps=0, num_chains=50).mask)
        assert np.all(masks.sum(axis=1) == 3) and masks[:, 0].mean() > 0.9
    with pytest.raises(ValueError, match="too near the kernel's numerical rank"):
        walk(sp.diags_array([1.0, 1, 0, 0, 0, 0]))


def test_the_last_items_are_proposed_as_often_as_the_first():
    n = 2**20
    table = down_up.table_of(as_kernel(gq.feature_operator(np.ones((n, 1)))))
    draw = jax.jit(jax.vmap(down_up._proposals, (None, 0)))
    items, levels = jax.device_get(draw(table, jax.random.split(KEY, 2**16)))
    counts = np.bincount(items[np.isfinite(levels)] // 1024)
    assert len(counts) == 1024 and abs(counts - counts.mean()).max() < 5 * counts.mean() ** 0.5


def test_a_walk_goes_on_from_its_state_as_one_long_run():
    first = walk(SMALL, num_steps=300)
    rest = gq.dpp.sample(KEY, SMALL, 3, 200, init=first.state, thin=1)
    assert np.array_equal(rest.samples, walk(SMALL, num_steps=500, burn_in=300, thin=1).samples)
    swaps = gq.dpp.sample(KEY, SMALL, 3, 200, init=first.state, rule="metropolis")
    assert swaps.mask.sum() == 3 and swaps.total_variation == 1


def test_it_is_the_default_only_where_no_exact_start_is_affordable(monkeypatch):
    assert gq.dpp.sample(KEY, SMALL, 3).total_variation == 0
    monkeypatch.setattr(limits, "START_ROWS", 0)
    run = gq.dpp.sample(KEY, SMALL, 3)
    assert 0 < run.total_variation <= 1e-3 and run.state.step < 30 * 3
    given_steps = gq.dpp.sample(KEY, SMALL, 3, 50)  # a length that was chosen for swaps
    swaps = gq.dpp.sample(KEY, SMALL, 3, 50, rule="metropolis")
    assert np.array_equal(given_steps.mask, swaps.mask) and given_steps.total_variation == 1
    large = gq.kernel_operator(rbf, points_and_kernel(1)[0] + np.arange(40_000)[:, None])
    with pytest.raises(ValueError, match="rule='down_up'"):
        gq.dpp.sample_exact(KEY, large, 50)


def test_the_edges_of_k_get_an_answer_or_an_error():
    assert walk(SMALL, 0).total_variation == 0
    assert walk(SMALL, 5).indices.tolist() == [0, 1, 2, 3, 5]
    flat = np.ones((6, 6)) + np.diag([1.0, 0, 0, 0, 0, 0])
    for L in (flat, 0 * flat):
        with pytest.raises(ValueError, match="too near the kernel's numerical rank"):
            walk(L)
    failed = jax.jit(walk)(flat)
    assert failed.status == gq.Status.MAX_STEPS and failed.total_variation == 1
    with pytest.raises(ValueError, match="Pass k"):
        walk(SMALL, None)


def test_a_start_of_no_volume_proves_nothing():
    twins = np.kron(np.eye(3), np.ones((2, 2)))
    with pytest.warns(gq.AccuracyWarning, match="not proved"):
        assert walk(twins, init=[0, 1, 2]).total_variation == 1


def test_a_step_touches_no_array_as_long_as_the_items():
    n = 50_000
    op = gq.kernel_operator(rbf, np.random.default_rng(0).uniform(0, 9, (n, 3)))
    run = lambda op: walk(op, 5, num_steps=100).mask
    assert whole_array_work_in_loops(run, op, n=n) == []
