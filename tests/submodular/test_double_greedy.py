"""Double greedy keeps the items that a dense solve keeps, by bounds or by elimination."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from helpers import spd
from kernels import KINDS, case, dense_double_greedy, variance

import gq_jax as gq
from gq_jax._submodular import eliminate


@pytest.mark.parametrize("kind", KINDS)
def test_double_greedy_keeps_the_items_that_a_dense_solve_keeps(kind):
    op, dense = case(kind)
    for seed in range(2):
        uniforms = np.random.default_rng(seed).random(len(dense))
        expected = dense_double_greedy(dense, uniforms)
        for max_steps in (None, 1000):  # a limit rules out elimination
            result = gq.submodular.double_greedy(None, op, uniforms, max_steps=max_steps)
            np.testing.assert_array_equal(result.mask, expected)
            assert 0 < result.mask.sum() < len(dense) and result.open_decisions == 0
            assert (result.products_per_step == 0) == (len(dense) > 256 and not max_steps)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_double_greedy_turns_to_elimination_when_a_sparse_kernel_is_costly(dtype):
    _, dense = case("large dense", dtype=dtype)
    stored, uniforms = dense.astype(dtype), np.random.default_rng(0).random(300).astype(dtype)
    kernel = sp.csr_array(stored) if dtype == np.float64 else stored
    result = gq.submodular.double_greedy(None, kernel, uniforms)
    np.testing.assert_array_equal(result.mask, dense_double_greedy(stored.astype(float), uniforms))
    assert result.products_per_step == 0


@pytest.mark.parametrize(("n", "share"), [(1, 1), (65, 0.5), (150, 0), (150, 1), (263, 0.5)])
def test_elimination_by_halves_finds_both_variances_of_every_item(n, share):
    rng = np.random.default_rng(n)
    dense, kept = spd(n) * np.outer(*2 * [rng.uniform(0.1, 10, n)]), rng.random(n) < share
    found = eliminate.decide_all(gq.as_operator(dense), lambda i, *_: bool(kept[i]))
    for i in range(0, n, 4):
        small, later = kept & (np.arange(n) < i), np.arange(n) > i
        exact = variance(dense, small, i), variance(dense, small | later, i)
        pair = found.given_small[i], found.given_large[i]
        np.testing.assert_allclose(pair, exact, rtol=min(found.error, 1e-10))


@pytest.mark.parametrize("corner", [[[1, 0], [0, 1]], [[3, 3], [3, 3]]], ids=["tie", "singular"])
def test_elimination_leaves_to_the_bounds_what_it_cannot_be_sure_of(corner):
    rest = case("large dense")[1][2:, 2:] + np.eye(298) / 2
    uniforms = np.random.default_rng(0).random(300)
    result = gq.submodular.double_greedy(None, scipy.linalg.block_diag(corner, rest), uniforms)
    np.testing.assert_array_equal(result.mask[2:], dense_double_greedy(rest, uniforms[2:]))
    assert result.mask[:2].sum() == np.linalg.matrix_rank(corner) and result.products_per_step > 0


def test_double_greedy_keeps_large_independent_items_and_one_of_two_twins():
    dense = np.diag(np.tile([3.0, 0.5, 1.0, 0.0], 15))
    dense[0, 4] = dense[4, 0] = 3.0
    result = gq.submodular.double_greedy(jax.random.key(0), dense)
    expected = np.tile([True, False, True, False], 15)
    assert result.mask[0] != result.mask[4]
    np.testing.assert_array_equal(np.delete(result.mask, [0, 4]), np.delete(expected, [0, 4]))
