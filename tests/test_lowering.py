"""What can be shown of a GPU without one: the programs that are lowered for CUDA, and its paths."""

import math
import re
from functools import cache
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import DTYPES, assert_brackets, assert_tight, exact_form, normal, poisson

import gq_jax as gq
from gq_jax._core import limits

# Nothing is compiled, so the matrix can be large enough for nonzeros times batch to stand out
# above the sparse product's own chunk, which is 65,536 entries of up to 128 columns for any matrix.
N, BAND, BATCH = 2503, 120, 16
NNZ = N * (2 * BAND + 1) - BAND * (BAND + 1)
SINGLE, ITEMS, KEY = np.float32, np.arange(BATCH, dtype=np.int32), jax.random.key(0)
U, POINTS = normal(BATCH, N, dtype=SINGLE), normal(300, 3, dtype=SINGLE)
ON_A_GPU = re.compile(r"cu(solver|blas|sparse|da)?_\w+|Sharding|xla\.sdy\.\w+|mhlo\.\w+")


def band(diagonal, others):
    values = np.where(np.arange(-BAND, BAND + 1) == 0, diagonal, others).astype(SINGLE)
    return sp.diags_array(
        values, offsets=range(-BAND, BAND + 1), shape=(N, N), dtype=SINGLE
    ).tocsr()


def rbf(x, y, length=1.0):
    return jnp.exp((2 * x @ y - x @ x - y @ y) / length)


@cache
def graph():
    return band(1, 1)


@cache
def operator(kind):
    """Call it only with the accelerator's paths forced, except for the kind "cpu"."""
    if kind == "kernel":
        return gq.kernel_operator(rbf, POINTS, 0.1)
    if kind in ("cycled", "approximated"):
        return gq.precondition(
            poisson(60)[:N, :N].astype(SINGLE), "amg" if kind == "cycled" else "fsai"
        )
    if kind == "wide":  # a function whose products cost enough for blocks
        F = normal(N, 800, dtype=SINGLE)
        product = jax.tree_util.Partial(lambda F, v: F @ (v @ F), F)
        op = gq.as_operator(product, ridge=1.0, like=U[0])
        assert "in blocks of up to 64" in gq.explain(op, forms=128)
        return op
    if kind == "dense":
        return gq.as_operator(np.eye(300, dtype=SINGLE), ridge=0.1)
    return gq.as_operator(band(2 * BAND, -1), ridge=1.0)


def faults(function, *args):
    """What would be wrong with `function(*args)` on a GPU."""
    try:
        text = jax.export.export(jax.jit(function), platforms=["cuda"])(*args).mlir_module()
    except (NotImplementedError, ValueError) as error:
        # JAX refuses to export a callback, in words that depend on its version.
        if not re.search("callback|specified backend cpu", str(error)):
            raise
        return {"host callback"}
    text = re.sub(r'dense<"\w+">', "", text)
    dots = re.findall(r"stablehlo\.(?:dot|convolution).*", text)
    shapes = set(re.findall(r"tensor<((?:\d+x)+)", text))
    largest = max(math.prod(map(int, shape.split("x")[:-1])) for shape in shapes)
    calls = re.findall(r"custom_call @([\w.]+)", text)
    found = {
        "foreign kernel": not all(ON_A_GPU.fullmatch(call) for call in calls),
        "low precision": not all(dot.count("HIGHEST") == 2 for dot in dots),
        "scalar loop": re.search(rf"dynamic_slice.*sizes = \[1\] : \(tensor<{NNZ}x", text),
        "large temporary": largest >= NNZ * BATCH,
    }
    return {fault for fault, present in found.items() if present}


def slope(function):
    """The gradient of a result's value in every floating-point array of the arguments."""
    return jax.grad(lambda *args: function(*args).value.sum(), (0, 1), allow_int=True)


def steps_of_gql(op, u):
    return gq.gql.step(op, gq.gql.init(op, u))


def step_of_chain(op, u):
    chain = gq.dpp.chain(op)
    return chain.step(KEY, chain.init(u[0] > 0))


def features(u):
    return gq.feature_operator(u.T, 0.1, u[0])


def preconditioned(kind):
    return lambda op, u: gq.bif(gq.precondition(op, kind), u)


def with_gp(function):
    """A computation on a kernel with a traced length, and its gradient where it has a value."""

    def total(length):
        result = function(lambda x, y: rbf(x, y, length), POINTS, POINTS[:, 0], POINTS[:BATCH])
        return result.value.sum() if hasattr(result, "value") else result.lower.sum()

    return lambda _, u: jax.value_and_grad(total)(u[0, 0])


def with_posterior(count):
    """Every method of a posterior of so many points, which decide whether it keeps a factor."""

    def total(u):
        post = gq.gp.posterior(rbf, u[:3, :count].T, u[3, :count], noise=0.1)
        post, test = post.update(u[0, :3], 1.0), u[:, :3]
        results = (post.mean(test), post.variance(test), post.most_uncertain(test).bounds)
        return sum(result.value.sum() for result in results)

    return lambda _, u: jax.value_and_grad(total)(u)


def jointly(_, u):
    post, test = gq.gp.posterior(rbf, u[:3, :300].T, u[3:5, :300].T, noise=0.1), u[:, :3]
    answers = (post.sample(KEY, test), post.select(test, 2), post.leave_one_out())
    return answers, post.log_likelihood()


def by_neighbours(_, u):
    no_factor = mock.patch.multiple(limits, GP_ACCELERATOR_ROWS=0, GP_KEPT_ROWS=0)
    with no_factor, jax.core.eval_context():
        post = gq.gp.posterior(lambda x, y: rbf(x, y, 0.01), POINTS[:300], noise=0.1, rank=8)
    assert "preconditioner" in repr(post)
    return post.variance(u[:, :3])


def on_mesh(function):
    return lambda op, u: function(op, u, jax.make_mesh((4,), ("devices",)))


# A name is that of the public function, then the kind of operator if it is not sparse.
COMPUTATIONS = {
    "as_operator": lambda _, u: gq.as_operator(u[:, :BATCH]),
    "kernel_operator": lambda _, u: gq.kernel_operator(rbf, u[:, :3], 0.1),
    "linear_combination": lambda _, u: jax.grad(
        lambda w: gq.linear_combination(w, [graph(), band(2, 0)]).mv(u[0]).sum()
    )(u[0, :2]),
    "precondition": lambda op, u: [gq.precondition(op, kind) for kind in ("jacobi", "low_rank")],
    "precondition dense": preconditioned("low_rank"),
    "bif": slope(lambda op, u: gq.bif(op, u, u[0], reorthogonalize=True, max_steps=20)),
    "bif cpu": lambda op, u: jax.vmap(lambda u: gq.bif(op, u))(u),
    "bif kernel": slope(gq.bif),
    "bif dense": slope(lambda op, u: gq.bif(op, u, method="direct")),
    "compare dense": lambda op, u: gq.compare(op, u, 1.0, prove=True),
    "solve cycled": lambda op, u: gq.solve(op, u, prove=True),
    "solve approximated": gq.solve,
    "compare": lambda op, u: gq.compare(op, u, 1.0),
    "refine": slope(lambda op, u: gq.refine(op, u, lambda b: b.upper < 2 * b.lower)),
    "solve": slope(gq.solve),
    "inverse_gram": slope(lambda op, u: gq.inverse_gram(op, u.reshape(2, -1, N))),
    "bif wide": slope(lambda op, u: gq.bif(op, jnp.tile(u, (8, 1)))),
    "inverse_gram wide": slope(lambda op, u: gq.inverse_gram(gq.precondition(op, "low_rank"), u)),
    "bif shifted": slope(lambda op, u: gq.bif(op, u[:2], shifts=u[0, :3])),
    "logdet shifted": slope(lambda op, u: gq.logdet(KEY, op, num_probes=2, shifts=u[0, :3])),
    "top_k": lambda op, u: gq.top_k(op, u, 3),
    "inverse_entries": lambda op, _: gq.inverse_entries(op, ITEMS, ITEMS + 1),
    "inverse_diagonal": lambda op, _: gq.inverse_diagonal(op, ITEMS),
    "function_form": slope(lambda op, u: gq.function_form(op, u, "log")),
    "trace_inverse": slope(lambda op, _: gq.trace_inverse(KEY, op, num_probes=BATCH)),
    "logdet": slope(lambda op, _: gq.logdet(KEY, op, num_probes=BATCH)),
    "gql.init gql.step": steps_of_gql,
    "gql.history": lambda op, u: gq.gql.history(op, u, 5),
    "dpp.sample": lambda op, _: gq.dpp.sample(KEY, op, None, 10, BATCH),
    "dpp.sample cpu": lambda op, _: gq.dpp.sample(KEY, op, None, 10, BATCH),
    "dpp.sample dense": lambda op, _: gq.dpp.sample(KEY, op, 5, 10),
    "dpp.sample down_up": lambda op, _: gq.dpp.sample(KEY, op, 5, rule="down_up"),
    "dpp.sample down_up dense": lambda op, _: gq.dpp.sample(KEY, op, 5, rule="down_up"),
    "dpp.sample_exact": lambda op, _: gq.dpp.sample_exact(KEY, op, 5, include=[3]),
    "dpp.sample_exact cpu": lambda op, _: gq.dpp.sample_exact(KEY, op, num_samples=BATCH),
    "dpp.sample_exact dense": lambda op, _: gq.dpp.sample_exact(KEY, op, 5, include=[3]),
    "feature_operator": lambda _, u: gq.dpp.sample_exact(KEY, features(u), 5, include=[3]),
    "dpp.log_prob": lambda _, u: jax.grad(lambda u: gq.dpp.log_prob(features(u), u[0] > 0, 5))(u),
    "dpp.log_prob dense": lambda op, u: gq.dpp.log_prob(op, u[:2] > 0),
    "dpp.marginals": lambda op, _: gq.dpp.marginals(op, ITEMS),
    "dpp.expected_size": lambda _, u: gq.dpp.expected_size(features(u)),
    "dpp.replay": lambda op, u: gq.dpp.replay(op, u[0] > 0, ITEMS, u[:, 0]),
    "dpp.chain": step_of_chain,
    "submodular.double_greedy": lambda op, _: gq.submodular.double_greedy(KEY, op),
    "submodular.greedy": lambda op, _: gq.submodular.greedy(op, 3),
    "submodular.greedy sampled dense": lambda op, _: gq.submodular.greedy(op, 9, key=KEY),
    "submodular.greedy dense": lambda op, _: gq.submodular.greedy(op, 3, "mutual_information"),
    "graphs.katz": lambda *_: gq.graphs.katz(graph(), ITEMS, alpha=1e-3),
    "graphs.katz_top_k": lambda *_: gq.graphs.katz_top_k(graph(), 3, alpha=1e-3),
    "graphs.pagerank": lambda *_: gq.graphs.pagerank(graph(), ITEMS),
    "graphs.pagerank_top_k": lambda *_: gq.graphs.pagerank_top_k(graph(), 3),
    "graphs.effective_resistance": lambda *_: gq.graphs.effective_resistance(graph(), ITEMS, 99),
    "graphs.subgraph_centrality": lambda *_: gq.graphs.subgraph_centrality(graph() / 256, ITEMS),
    "gp.posterior": with_posterior(N),
    "gp.posterior small": with_posterior(300),
    "gp.posterior jointly": jointly,
    "gp.posterior by neighbours": by_neighbours,
    "gp.predictive_variance": with_gp(
        lambda k, x, y, t: gq.gp.predictive_variance(k, x, t, noise=0.1)
    ),
    "gp.predictive_mean": with_gp(lambda k, x, y, t: gq.gp.predictive_mean(k, x, y, t, noise=0.1)),
    "gp.most_uncertain": lambda _, u: gq.gp.most_uncertain(rbf, POINTS, u[:, :3], 2, noise=0.1),
    "gp.log_marginal_likelihood": with_gp(
        lambda k, x, y, t: gq.gp.log_marginal_likelihood(KEY, k, x, y, noise=0.1, method="gql")
    ),
    "gp.log_marginal_likelihood exact": with_gp(
        lambda k, x, y, t: gq.gp.log_marginal_likelihood(KEY, k, x[:300], y[:300], noise=0.1)
    ),
    "sharding.split_rows": on_mesh(
        lambda _, u, mesh: gq.sharding.split_rows(graph(), mesh=mesh).multiply(u.T)
    ),
    "sharding.split_kernel": on_mesh(
        lambda _, u, mesh: gq.sharding.split_kernel(rbf, u[:, :3], mesh=mesh).multiply(u)
    ),
}


@pytest.mark.filterwarnings("ignore::gq_jax.AccuracyWarning")
@pytest.mark.parametrize("name", COMPUTATIONS)
def test_the_program_for_cuda_suits_a_gpu(name, monkeypatch):
    kinds = ("cpu", "dense", "kernel", "cycled", "approximated", "wide")
    kind = next((k for k in kinds if k in name.split()), "sparse")
    monkeypatch.setenv("GQ_JAX_FORCE_ACCELERATOR", "0" if kind == "cpu" else "1")
    # So that problems of these sizes take the paths of large ones.
    monkeypatch.setattr(limits, "GP_ACCELERATOR_ROWS", limits.GP_FACTORED_ROWS)
    if kind == "wide":
        monkeypatch.setattr(limits, "LEAST_BLOCK_COST", 0)
    op = operator(kind)
    assert faults(COMPUTATIONS[name], op, U[:, : op.size]) == set()


def traced_earlier(F):
    """Products with `F F^T` whose precision is fixed before the library sees them."""
    plain = lambda v: F @ (v @ F)
    stored = lambda f: jax.linearize(f, F[:, 0])[1]
    coarse = lambda v: jnp.dot(F, jnp.dot(v, F, precision="default"), precision="default")
    line = lambda v: jax.lax.conv(v[None, None], jnp.ones((1, 1, 1), SINGLE), (1,), "SAME")[0, 0]
    return {
        "linearized": stored(plain),
        "a Hessian": stored(jax.grad(lambda v: jnp.sum((v @ F) ** 2) / 2)),
        "under jit": stored(jax.jit(plain)),
        "a convolution": stored(lambda v: plain(line(v))),
        "in a loop": lambda v: jax.lax.map(coarse, v[None])[0],
        "in a branch": lambda v: jax.lax.cond(v[0] > 0, coarse, plain, v),
        "recomputed": jax.checkpoint(coarse),
    }


@pytest.mark.rounding
@pytest.mark.parametrize("name", traced_earlier(np.ones((2, 2), SINGLE)))
def test_a_function_that_was_traced_earlier_is_raised_to_full_precision(name):
    F = jnp.asarray(normal(256, 128, dtype=SINGLE) / 16)
    vectors = normal(16, 256, dtype=SINGLE)

    def forms(F, vectors):
        op = gq.as_operator(traced_earlier(F)[name], ridge=1.0, like=vectors[0])
        return gq.bif(op, vectors, rtol=1e-4)

    op = gq.as_operator(traced_earlier(F)[name], ridge=1.0, like=vectors[0])
    assert faults(gq.bif, op, vectors) == set()
    assert faults(forms, F, vectors) == set()
    wide = np.asarray(F, np.float64)
    assert_tight(forms(F, vectors), exact_form(wide @ wide.T, vectors, ridge=1.0), 1e-4)


def test_a_kept_factor_is_reached_by_a_callback():
    F = gq.factor(poisson(5).astype(SINGLE))
    logdet = lambda values: F.refactor(values).logdet().value
    assert faults(logdet, poisson(5).data.astype(SINGLE)) == {"host callback"}


ON_HOST = ("plot", "explain", "factor")


def test_every_public_computation_is_lowered():
    modules = ("gql", "dpp", "submodular", "graphs", "gp", "sharding")
    public = [*gq.__all__, *(f"{m}.{name}" for m in modules for name in getattr(gq, m).__all__)]
    functions = {name for name in public if name.split(".")[-1].islower()} - {*modules, *ON_HOST}
    assert functions <= {word for name in COMPUTATIONS for word in name.split()}


SPOILT = {
    "host callback": lambda a: jax.pure_callback(np.sin, a, a),
    "foreign kernel": lambda a: jax.ffi.ffi_call("lapack_spotrf_ffi", a)(a),
    "low precision": lambda a: a @ a,
    "scalar loop": lambda a: jax.lax.fori_loop(0, NNZ, lambda i, total: total + a[i], a.sum()),
    "large temporary": lambda a: jnp.sin(a[:, None] * U[None, :, 0]).sum(),
}


@pytest.mark.parametrize("fault", SPOILT)
def test_each_check_can_fail(fault):
    assert graph().nnz == NNZ
    assert faults(SPOILT[fault], np.zeros(NNZ, SINGLE)) == {fault}


def test_the_loop_over_nonzeros_is_seen_in_the_program_for_the_cpu(monkeypatch):
    monkeypatch.setenv("GQ_JAX_FORCE_ACCELERATOR", "0")
    op = operator("cpu")
    text = jax.jit(COMPUTATIONS["dpp.sample cpu"]).lower(op, U).as_text()
    assert re.search(rf"dynamic_slice.*sizes = \[1\] : \(tensor<{NNZ}x", text)


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_accelerators_products_give_the_same_answers(dtype, monkeypatch):
    matrix = sp.csr_array(poisson(120), dtype=dtype)  # more entries than one chunk holds
    u, above = normal(4, 120**2, dtype=dtype), np.array([True, False, True, False])
    exact = exact_form(matrix, u, ridge=0.5)
    threshold = (exact * np.where(above, 0.99, 1.01)).astype(dtype)
    results = []
    for forced in (False, True):
        monkeypatch.setenv("GQ_JAX_FORCE_ACCELERATOR", str(int(forced)))
        op = gq.as_operator(matrix, ridge=0.5)
        assert op.matrix.on_cpu != forced
        results.append(gq.compare(op, u, threshold))
        assert_brackets(results[-1], exact)
        np.testing.assert_array_equal(results[-1].exceeds, above)
    np.testing.assert_array_equal(results[0].steps, results[1].steps)
    np.testing.assert_allclose(results[0].value, results[1].value, rtol=500 * np.finfo(dtype).eps)
