"""What JAX and NetworkX lead their users to expect."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_brackets, exact_form, normal, poisson, spd
from jax.flatten_util import ravel_pytree

import gq_jax as gq
from gq_jax._graphs.graph import read_graph
from gq_jax._schur.choose import as_kernel, choose_backend

KEY, A = jax.random.key(0), spd(9, 10.0)
TREE = {"w": normal(2, 3), "rest": (normal(2, seed=2), 0.5)}
FLAT, UNRAVEL = ravel_pytree(TREE)
GRID = poisson(3)


def times(tree):
    return UNRAVEL(A @ ravel_pytree(tree)[0])


def test_a_function_takes_its_structure_from_the_vector():
    solution = gq.solve(times, TREE)
    assert jax.tree.structure(solution.x) == jax.tree.structure(TREE) and "'w'" in repr(solution)
    np.testing.assert_allclose(ravel_pytree(solution.x)[0], np.linalg.solve(A, FLAT), atol=1e-5)


def test_pytrees_are_batched_and_differentiated():
    op, rows = gq.as_operator(times, 0.01, like=TREE), normal(3, 9)
    batch, exact = jax.vmap(UNRAVEL)(rows), exact_form(A, rows)
    assert gq.compare(op, batch, 0.99 * exact.astype(float)).exceeds.all()
    form = lambda tree: gq.bif(op, tree, rtol=1e-12).value
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(form)))(batch)
    np.testing.assert_allclose(values, exact.astype(float), rtol=1e-10)
    np.testing.assert_allclose(
        slopes["w"].reshape(3, 6), 2 * np.linalg.solve(A, rows.T).T[:, 3:], atol=1e-5
    )
    np.testing.assert_allclose(ravel_pytree(op.mv(TREE))[0], A @ FLAT)


def test_a_lineax_operator_on_a_pytree_with_its_own_preconditioner():
    lineax = pytest.importorskip("lineax")
    like = [np.ones((2, 2), np.float32), np.ones(1, np.float32)]
    weights = [np.float32([[1, 2], [4, 8]]), np.float32([16])]
    scaled = lambda tree: jax.tree.map(jnp.multiply, weights, tree)
    op = gq.as_operator(lineax.FunctionLinearOperator(scaled, jax.eval_shape(lambda: like)))
    op = gq.precondition(op, lambda t: jax.tree.map(jnp.divide, t, weights), lambda_min=0.99)
    bounds = gq.bif(op, like)
    assert_brackets(bounds, 31 / 16)
    assert bounds.value.dtype == np.float32 and bounds.steps <= 2


def test_a_pytree_of_the_wrong_structure_is_refused():
    op = gq.as_operator(times, 0.01, like=TREE)
    for call, cause in [
        (lambda: gq.bif(op, {"w": TREE["w"]}), "operator's structure"),
        (lambda: gq.bif(op, {**TREE, "w": TREE["w"].T}), r"has shape \(3, 2\)"),
        (lambda: gq.bif(A, TREE), "takes flat vectors"),
        (lambda: gq.bif(lambda tree: tree["w"], TREE), "argument's structure"),
        (lambda: gq.as_operator(A, like=TREE), "only for a function"),
        (lambda: gq.as_operator(times, like={}), "no numbers"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()


@pytest.mark.parametrize("kind", ["sparse", "hub", "split"])
def test_a_product_transposes(kind):
    hub = np.float32(99 * np.eye(70))
    hub[0, 1:] = hub[1:, 0] = 1
    dense = hub if kind == "hub" else GRID.toarray()
    if kind == "split":
        mesh = jax.sharding.Mesh(jax.devices()[:2], ("rows",))
        op = gq.as_operator(gq.sharding.split_rows(GRID, mesh=mesh), 0.1)
    else:
        dense = sp.csr_array(dense)
        op = gq.as_operator(dense, 1e-4)
    x = normal(op.size, dtype=op.dtype)
    transposed = jax.jit(lambda x: jax.linear_transpose(op.mv, x)(x)[0])(x)
    np.testing.assert_allclose(transposed, dense @ x, rtol=1e-5, atol=1e-5)


def test_greedy_runs_without_jit():
    with jax.disable_jit():
        assert gq.submodular.greedy(np.diag([1.0, 3, 2]), 1).indices.tolist() == [1]


def test_a_valid_matrix_makes_no_nan():
    matrix = spd(17, 10.0)  # of a size that nothing else compiles, and past 16, so with Lanczos
    with jax.debug_nans(True):
        assert 0 < gq.as_operator(matrix).lambda_min <= np.linalg.eigvalsh(matrix)[0]


def test_a_traced_matrix_warns_only_if_it_cannot_be_certified():
    logdet = lambda A: gq.logdet(KEY, A).certified
    diagonal = jax.ShapeDtypeStruct((2100,), np.float32)
    jax.eval_shape(lambda d: logdet(jnp.diag(d)), diagonal)  # a warning would be an error
    with pytest.warns(gq.AccuracyWarning, match="not certified"):
        jax.eval_shape(lambda d: gq.as_operator(lambda v: d * v, like=d), diagonal)


def test_a_weight_may_be_a_function_of_the_edge():
    graph = pytest.importorskip("networkx").cycle_graph(4)
    conductance = lambda a, b, _: None if {a, b} == {0, 3} else a + b
    above = np.diag([1, 3, 5], 1)
    assert np.array_equal(read_graph(graph, conductance).weights.toarray(), above + above.T)
    with pytest.raises(ValueError, match="only for a NetworkX graph"):
        gq.graphs.pagerank(np.ones((2, 2)), weight=conductance)
    with pytest.raises(ValueError, match="entries of adjacency"):
        gq.graphs.pagerank(graph, weight=np.ones(4))


def test_the_real_form_is_advised_only_where_it_is_right():
    hermitian = np.array([[2, 1j], [-1j, 2]])
    with pytest.raises(ValueError, match=r"not for a DPP.*\[\[B, -C\]"):
        gq.bif(hermitian, np.ones(2))
    for call in (lambda L: gq.dpp.sample(KEY, L), lambda L: gq.submodular.greedy(L, 1)):
        with pytest.raises(ValueError, match=r"complex[^[]*$"):
            call(hermitian)


def test_paths_follow_the_data_and_not_the_default_backend(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert choose_backend(as_kernel(GRID)).scalar
    assert not choose_backend(as_kernel(A)).wide
    chosen = []
    trace = lambda: jax.eval_shape(lambda A: chosen.append(choose_backend(as_kernel(A)).wide), A)
    trace()
    with jax.default_device(jax.devices("cpu")[0]):
        trace()
    assert chosen == [True, False]


def test_rbg_keys_give_the_same_chains_on_a_mesh(mesh):
    options = {"num_steps": 40, "num_chains": 4}
    draw = lambda seed, **more: gq.dpp.sample(
        jax.random.key(seed, impl="rbg"), A, **options, **more
    )
    alone = draw(0)
    np.testing.assert_array_equal(draw(0, mesh=mesh).sizes, alone.sizes)
    assert not np.array_equal(draw(1).sizes, alone.sizes)


def test_a_loop_that_falls_short_in_a_changing_number_of_cases_is_warned_once():
    op = gq.as_operator(np.diag(np.arange(1.0, 9.0)))
    with warnings.catch_warnings(record=True, action="default") as said:
        for zeros in (1, 2, 3):
            vectors = np.ones((4, 8)) * (np.arange(4) >= zeros)[:, None]
            assert np.count_nonzero(gq.bif(op, vectors, max_steps=1).status) == 4 - zeros
    assert len(said) == 1 and "MAX_STEPS in some of 4 cases" in str(said[0].message)
