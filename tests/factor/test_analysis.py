"""The analysis of a pattern and its fronts, against a dense elimination. Nothing is compiled."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import normal, poisson
from structured import laplacian, weighted

from gq_jax._core import limits
from gq_jax._factor import multifrontal
from gq_jax._factor.ordering import ordering_of
from gq_jax._factor.sparse import eliminated
from gq_jax._factor.sparsity import recalled, sparsity_of

GRAPHS = {
    **{f"random {k}": nx.gnm_random_graph(20 + 9 * k, 3 * k * k, seed=k) for k in range(12)},
    "one node": nx.empty_graph(1),
    "star": nx.star_graph(150),
    "tree": nx.balanced_tree(3, 4),
    "cube": nx.grid_graph((6, 6, 6)),
    "cliques": nx.barbell_graph(50, 9),
}


def definite(name):
    graph = GRAPHS[name]
    return sp.csr_array(laplacian(weighted(graph, 10)) + sp.eye_array(len(graph)))


@pytest.mark.parametrize("name", GRAPHS)
def test_the_tree_and_the_counts_are_those_of_a_dense_elimination(name):
    matrix = definite(name)
    n = matrix.shape[0]
    place, parents, counts = ordering_of(matrix)
    assert sorted(place) == list(range(n))
    order = np.argsort(place)
    filled = matrix.toarray()[np.ix_(order, order)] != 0
    for column in range(n):
        below = column + 1 + np.flatnonzero(filled[column + 1 :, column])
        filled[np.ix_(below, below)] = True
        assert (parents[column], counts[column]) == (below.min(initial=n), below.size + 1)


@pytest.mark.parametrize("merging", [True, False], ids=["merged", "small fronts"])
@pytest.mark.parametrize("name", GRAPHS)
def test_the_fronts_solve_invert_and_differentiate(name, merging, monkeypatch):
    if not merging:
        monkeypatch.setattr(limits, "FRONT_OVERHEAD", (0, 0))
    recalled.cache_clear()
    matrix = definite(name)
    sparsity, inverse = sparsity_of(matrix), np.linalg.inv(matrix.toarray())
    recalled.cache_clear()
    factor, _, failing_row = eliminated(sparsity, matrix.data)
    assert failing_row is None
    np.testing.assert_allclose(factor.solve(np.eye(sparsity.size)), inverse, atol=1e-12)

    unit_inverse = inverse / np.outer(factor.scale, factor.scale)
    found = np.empty(sparsity.count)
    multifrontal.select(sparsity.schedule, factor.blocks, found)
    np.testing.assert_allclose(found, unit_inverse[matrix.nonzero()], atol=1e-11)

    change = normal(sparsity.count)
    change += sparsity.transposed(change)
    exact = -unit_inverse @ sparsity.matrix(change).toarray() @ unit_inverse
    found = multifrontal.selected_change(sparsity.schedule, factor.blocks, change)
    np.testing.assert_allclose(found, exact[matrix.nonzero()], atol=1e-11 * abs(exact).max())


def test_only_a_few_small_analyses_are_remembered(monkeypatch):
    kept, _ = limits.RECENT_PATTERNS
    first = sparsity_of(poisson(3))
    assert sparsity_of(2 * poisson(3)) is first
    for side in range(4, 4 + kept):
        sparsity_of(poisson(side))
    assert sparsity_of(poisson(3)) is not first
    monkeypatch.setattr(limits, "RECENT_PATTERNS", (kept, 10))
    assert sparsity_of(poisson(20)) is not sparsity_of(poisson(20))
