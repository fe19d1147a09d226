"""Nearby sizes share their programs, and the padding that allows it never shows."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_tight, compilations, exact_form, normal, spd

import gq_jax as gq
from benchmarks import data
from gq_jax._core import limits
from gq_jax._submodular import on_host

KEY = jax.random.key(3)


def graph(n, seed=0):
    """A cycle through the nodes in a random order, and a weighted one in their own."""
    order, own = np.random.default_rng([n, seed]).permutation(n), np.arange(n)
    ends = np.append(order, own), np.append(np.roll(order, 1), np.roll(own, 1))
    half = sp.coo_array((np.append(np.ones(n), 1 + own / n), ends), (n, n))
    return sp.csr_array(half + half.T)


def kernel(n, seed=0):
    return data.with_ridge(data.combinatorial_laplacian(graph(n, seed)), 0.5) / 4


def test_fifty_sizes_and_patterns_compile_one_program_for_each_bucket():
    sizes = np.linspace(100, 1000, 50).astype(int).tolist()
    jax.clear_caches()
    with compilations() as names:
        for n in sizes:
            assert_tight(gq.bif(kernel(n), normal(n)), exact_form(kernel(n), normal(n)), 1e-6)
    assert 0 < len(names) <= 8


CALLS = {
    "forms": lambda n, L: gq.bif(L.toarray(), normal(n - 35, n)),
    "thresholds": lambda n, L: gq.compare(L, normal(n), 40.0),
    "solve": lambda n, L: gq.solve(gq.as_operator(L, ridge=np.linspace(1, 2, n)), normal(n)),
    "greedy": lambda n, L: gq.submodular.greedy(
        gq.feature_operator(normal(n, 6)), 4, chosen=[n - 1]
    ),
    "double greedy": lambda n, L: gq.submodular.double_greedy(KEY, L),
    "sweep": lambda n, L: gq.dpp.sample_exact(KEY, L, exclude=[0]),
    "spectral": lambda n, L: gq.dpp.sample_exact(KEY, spd(n).astype(np.float32), 5),
    "chain": lambda n, L: gq.dpp.sample(KEY, L, num_steps=300, thin=100, init=[1]),
    "ranking": lambda n, L: gq.graphs.pagerank_top_k(graph(n), 3),
    "scores": lambda n, L: gq.graphs.katz(graph(n), alpha=0.1),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_nearby_size_compiles_nothing_and_its_result_is_that_with_no_padding(name, monkeypatch):
    monkeypatch.setattr(on_host, "select", lambda *_: None)  # which needs no program at all
    CALLS[name](41, kernel(41))
    with compilations() as names:
        padded = CALLS[name](43, kernel(43))
    assert not names
    monkeypatch.setattr(limits, "PADDED_DENSE", 0)
    monkeypatch.setattr(limits, "PADDED_SPARSE", 0)
    with compilations() as names:
        plain = CALLS[name](43, kernel(43))
    assert names and jax.tree.structure(plain) == jax.tree.structure(padded)
    for ours, theirs in zip(jax.tree.leaves(padded), jax.tree.leaves(plain), strict=True):
        assert isinstance(ours, jax.Array) and (ours.shape, ours.dtype) == (
            theirs.shape,
            theirs.dtype,
        )
        np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=2e-8)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float32, 1e-3), (np.float64, 1e-6)])
def test_long_rows_and_a_layout_of_fixed_length_are_padded_too(dtype, rtol):
    matrix = data.with_ridge(data.normalized_laplacian(data.random_graph(2100, 8, 0.8)), 0.1)
    matrix, u = matrix.astype(dtype), normal(2100, dtype=dtype)
    grown = gq.as_operator(matrix, lambda_min=0.09).matrix.padded()
    assert grown.size == 2304 and (grown.pieces if dtype == np.float32 else grown.layout)
    assert_tight(gq.bif(gq.as_operator(matrix, lambda_min=0.09), u), exact_form(matrix, u), rtol)


def test_under_the_callers_jit_nothing_is_padded_and_nothing_leaks():
    op, u = gq.as_operator(kernel(41)), normal(41)
    assert "128" not in str(jax.make_jaxpr(lambda: gq.solve(op, u).x)().out_avals)
    assert "[128" not in str(jax.make_jaxpr(lambda: gq.bif(op, u).value)())
    assert_tight(gq.bif(op, u), exact_form(kernel(41), u), 1e-6)


@pytest.mark.parametrize("condition", [1e2, 1e5, 1e9])
def test_a_factor_on_the_host_compiles_nothing_and_bounds_the_numbers_that_were_passed(condition):
    A, U = spd(50, condition), normal(2, 3, 50)
    with jax.enable_x64(False), compilations() as names:
        bounds = gq.bif(gq.as_operator(A, lambda_min=0.99), U, method="direct")
    assert_tight(bounds, exact_form(A, U), 1e-3)
    assert not names and bounds.value.dtype == np.float32
