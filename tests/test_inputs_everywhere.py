"""The same faults and conveniences, across the functions that share them."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_brackets, exact_form, normal, poisson

import gq_jax as gq

N = 9
A, U, POINTS = poisson(3).toarray(), np.arange(1.0, N + 1), normal(N, 2)
EDGES, KEY = 4 * np.eye(N) - A, jax.random.key(0)
gp, graphs, greedy = gq.gp, gq.graphs, gq.submodular.greedy


def kernel(x, y):
    return jnp.exp(-jnp.sum((x - y) ** 2))


def split(matrix):
    return gq.as_operator(gq.sharding.split_rows(matrix, mesh=jax.make_mesh((2,), ("rows",))))


OF_A_MATRIX = {
    "as_operator": gq.as_operator,
    "precondition": lambda M: gq.precondition(M, "jacobi"),
    "own preconditioner": lambda M: gq.precondition(A, M),
    "split_rows": split,
    "bif": lambda M: gq.bif(M, U),
    "inverse_entries": lambda M: gq.inverse_entries(M, 0, 1),
    "inverse_gram": lambda M: gq.inverse_gram(M, A),
    "shifts": lambda M: gq.bif(M, U, shifts=[1.0, 2.0]),
    "inverse_diagonal": gq.inverse_diagonal,
    "top_k": lambda M: gq.top_k(M, A, 1),
    "function_form": lambda M: gq.function_form(M, U, "exp"),
    "trace_inverse": lambda M: gq.trace_inverse(KEY, M),
    "logdet": lambda M: gq.logdet(KEY, M),
    "gql.init": lambda M: gq.gql.init(M, U),
    "sample": lambda M: gq.dpp.sample(KEY, M),
    "sample_exact": lambda M: gq.dpp.sample_exact(KEY, M),
    "log_prob": lambda M: gq.dpp.log_prob(M, [0]),
    "marginals": gq.dpp.marginals,
    "expected_size": gq.dpp.expected_size,
    "replay": lambda M: gq.dpp.replay(M, [], [0], [0.5]),
    "chain": gq.dpp.chain,
    "double_greedy": lambda M: gq.submodular.double_greedy(KEY, M),
    "greedy": lambda M: greedy(M, 2),
    "katz": lambda M: graphs.katz(M, alpha=0.1),
    "pagerank": graphs.pagerank,
    "effective_resistance": lambda M: graphs.effective_resistance(M, 0, 1),
    "subgraph_centrality": graphs.subgraph_centrality,
    "predictive_variance": lambda M: gp.predictive_variance(M, [0, 1], [2], noise=0.1),
    "log_marginal_likelihood": lambda M: gp.log_marginal_likelihood(KEY, M, [0], [1], noise=0.1),
}


@pytest.mark.parametrize("name", OF_A_MATRIX)
def test_a_matrix_of_the_wrong_kind_is_refused(name):
    for matrix, cause in [
        (A[:, :5], "square"),
        (A + 1j, "complex"),
        (sp.csr_array(A + 1j), "complex"),
        (np.ma.masked_equal(A, -1), "masked"),
    ]:
        with pytest.raises(ValueError, match=cause):
            OF_A_MATRIX[name](matrix)


OF_INDICES = {
    "inverse_entries": lambda i: gq.inverse_entries(A, 0, i),
    "inverse_diagonal": lambda i: gq.inverse_diagonal(A, i),
    "sample": lambda i: gq.dpp.sample(KEY, A, init=i),
    "replay": lambda i: gq.dpp.replay(A, [], i, [0.5]),
    "chosen": lambda i: greedy(A, 1, chosen=i),
    "candidates": lambda i: greedy(A, 1, candidates=i),
    "katz": lambda i: graphs.katz(EDGES, i, alpha=0.1),
    "pagerank": lambda i: graphs.pagerank(EDGES, i),
    "effective_resistance": lambda i: graphs.effective_resistance(EDGES, 0, i),
    "subgraph_centrality": lambda i: graphs.subgraph_centrality(EDGES, i),
    "train": lambda i: gp.predictive_variance(A, i, [0], noise=0.1),
    "test": lambda i: gp.predictive_variance(A, [0], i, noise=0.1),
}


@pytest.mark.parametrize("name", OF_INDICES)
def test_an_index_out_of_range_is_neither_clamped_nor_wrapped(name):
    for index in (N, -1, 2**32):
        with pytest.raises(ValueError, match="out of range"):
            OF_INDICES[name]([index])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: gq.logdet(np.zeros(3, np.uint32), A), "random key"),
        (lambda: gq.logdet(KEY, A, confidence="95%"), "confidence must"),
        (lambda: gq.logdet(KEY, A, num_probes=10**12), "num_probes must be between"),
        (lambda: gp.predictive_variance(kernel, POINTS, None, noise=0.1), "test must"),
        (lambda: gp.predictive_mean(A, [0], [1.0], None, noise=0.1), "test must"),
        (lambda: gq.plot.trace([1, 2], expected=1j), "complex"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_argument_is_refused_by_name(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def test_big_endian_numbers_are_read():
    uniforms = np.array([0.0, 0.5], ">f8")
    assert np.flatnonzero(gq.dpp.replay(A, [], [3, 5], uniforms).mask).tolist() == [3, 5]


def test_frames_with_their_columns_in_different_orders_are_refused():
    train = pytest.importorskip("pandas").DataFrame(POINTS, columns=["x", "y"])
    with pytest.raises(ValueError, match="different orders"):
        gp.predictive_variance(kernel, train, train[["y", "x"]], noise=0.1)


def test_a_series_of_nodes_goes_by_its_index():
    pandas, networkx = pytest.importorskip("pandas"), pytest.importorskip("networkx")
    graph, weights = networkx.path_graph("cab"), {"a": 1.0, "b": 0.0, "c": 3.0}
    steps = networkx.to_numpy_array(graph) / [1, 2, 1]
    exact = 0.15 * np.linalg.solve(np.eye(3) - 0.85 * steps, [0.75, 0.25, 0])
    result = graphs.pagerank(graph, personalization=pandas.Series(weights))
    np.testing.assert_allclose(result.value, exact, rtol=1e-5)


def test_a_candidate_with_no_finite_prior_comes_last():
    candidates = np.array([[np.inf, 0], [9, 9], POINTS[0]])
    best = gp.most_uncertain(kernel, POINTS, candidates, 2, noise=0.1, throw=False)
    assert best.indices.tolist() == [1, 2] and best.status == gq.Status.NONFINITE


def test_a_singular_sparse_kernel_has_an_infinite_first_gain_and_a_true_second():
    laplacian = np.diag(EDGES.sum(axis=1)) - EDGES
    picks = greedy(sp.csr_array(laplacian), 2, "mutual_information")
    first = int(picks.indices[0])
    rest = np.arange(N) != first
    given_first = (np.diag(laplacian) - laplacian[first] ** 2 / laplacian[first, first])[rest]
    gains = np.log(given_first * np.diag(np.linalg.inv(laplacian[rest][:, rest])))
    # Any one item is fixed by all the others, so the first gain is infinite.
    assert picks.status == gq.Status.OK and picks.upper[0] == np.inf
    assert_brackets(SimpleNamespace(lower=picks.lower[1], upper=picks.upper[1]), gains.max())


# Rounding to float32 takes this kernel's least eigenvalues a little under zero.
SMOOTH = np.exp(-(np.subtract.outer(U, U) ** 2) / 500).astype(np.float32)
LEAST, WORST = (part[..., 0] for part in np.linalg.eigh(SMOOTH.astype(float)))


@pytest.mark.rounding
@pytest.mark.parametrize("ridge", np.float32([1e-6, 1e-5, 1e-3]))
def test_a_ridge_allows_for_the_rounding_of_the_entries(ridge):
    op, u = gq.as_operator(SMOOTH, ridge=ridge), WORST.astype(np.float32)
    assert LEAST < 0 and op.certified and 0 < float(op.lambda_min) <= LEAST + float(ridge)
    assert_brackets(gq.bif(op, u, throw=False), exact_form(SMOOTH, u, ridge=ridge))


def test_a_ridge_that_is_lost_in_rounding_certifies_nothing():
    ridge = -LEAST / 2
    for source in (SMOOTH, gq.as_operator(SMOOTH)):
        with pytest.warns(gq.AccuracyWarning, match="Raise the ridge"):
            op = gq.as_operator(source, ridge=ridge)
        assert not op.certified
    for kind in ("jacobi", "low_rank"):
        assert not gq.precondition(op, kind).certified
    traced = jax.jit(lambda ridge: gq.as_operator(SMOOTH, ridge=ridge).certified)
    assert not traced(ridge) and traced(1e-3)
