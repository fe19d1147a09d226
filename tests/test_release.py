"""Programs written against release 0.1.0 keep working.

The tables record that release, so an entry is never changed or removed. New names, new fields and
new keyword-only options with defaults need no entry until they are released.
"""

import functools
import importlib
import inspect
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gq_jax as gq

TOL, RUN = "rtol=None, atol=0.0", "max_steps=None, throw=True"
FUNCTIONS = {
    "as_operator": "A, lambda_min=None, lambda_max=None, ridge=0.0, size=None",
    "kernel_operator": "kernel, points, ridge=0.0, *, lambda_min=None, lambda_max=None",
    "precondition": "op, kind, *, rank=None, lambda_min=None, lambda_max=None",
    "sharding.split_rows": "rows, *, mesh, size=None",
    "sharding.split_kernel": "kernel, points, *, mesh",
    "bif": f"op, u, v=None, *, reorthogonalize=False, mesh=None, {TOL}, {RUN}",
    "compare": f"op, u, threshold, *, reorthogonalize=False, mesh=None, {RUN}",
    "refine": f"op, U, until, *, reorthogonalize=False, {RUN}",
    "solve": f"op, rhs, *, reorthogonalize=False, {TOL}, {RUN}",
    "inverse_entries": f"op, rows, cols, *, {TOL}, {RUN}",
    "inverse_diagonal": f"op, indices=None, *, {TOL}, {RUN}",
    "top_k": f"op, U, k, *, {RUN}",
    "function_form": f"op, u, f, *, interval=None, {TOL}, {RUN}",
    "trace_inverse": f"key, op, *, num_probes=32, confidence=0.95, rtol=None, {RUN}",
    "logdet": f"key, op, *, num_probes=32, confidence=0.95, rtol=None, {RUN}",
    "gql.init": "op, u",
    "gql.step": "op, state",
    "gql.history": "op, u, num_steps, *, reorthogonalize=False, throw=True",
    "submodular.double_greedy": "key, L, uniforms=None, *, max_steps=None",
    "dpp.replay": "L, init, proposals, uniforms, *, rule='metropolis', max_steps=None",
    "dpp.sample": (
        "key, L, k=None, num_steps=None, num_chains=None, init=None, rule=None, "
        "*, burn_in=0, thin=None, progress=False, max_steps=None, mesh=None"
    ),
    "dpp.chain": "L, k=None, *, rule='metropolis', max_steps=None",
    "submodular.greedy": (
        "L, k, objective='logdet', *, chosen=None, candidates=None, stop_early=False, "
        "key=None, sample_size=None, epsilon=None, max_steps=None"
    ),
    "graphs.katz": f"adjacency, nodes=None, *, alpha, beta=1.0, weight='weight', {TOL}, {RUN}",
    "graphs.pagerank": (
        f"adjacency, nodes=None, *, alpha=0.85, personalization=None, weight='weight', {TOL}, {RUN}"
    ),
    "graphs.subgraph_centrality": f"adjacency, nodes=None, *, weight='weight', {TOL}, {RUN}",
    "graphs.katz_top_k": f"adjacency, k, *, alpha, beta=1.0, weight='weight', {RUN}",
    "graphs.pagerank_top_k": (
        f"adjacency, k, *, alpha=0.85, personalization=None, weight='weight', {RUN}"
    ),
    "graphs.effective_resistance": f"adjacency, i, j, *, weight='weight', {TOL}, {RUN}",
    "gp.predictive_variance": f"kernel, train, test, *, noise, rank=200, {TOL}, {RUN}",
    "gp.predictive_mean": f"kernel, train, targets, test, *, noise, rank=200, {TOL}, {RUN}",
    "gp.most_uncertain": f"kernel, train, candidates, k=1, *, noise, rank=200, {RUN}",
    "gp.log_marginal_likelihood": (
        "key, kernel, train, targets, *, noise, num_probes=16, confidence=0.95, "
        f"rtol=None, rank=200, {RUN}"
    ),
    "plot.convergence": "history, *, exact=None, error=False, ax=None",
    "plot.intervals": "bounds, *, labels=None, exact=None, threshold=None, ax=None",
    "plot.trace": "sample, *, expected=None, ax=None",
}
MODULES = ("dpp", "gp", "gql", "graphs", "plot", "sharding", "submodular")
TYPES = ("AccuracyWarning", "Bounds", "Operator", "Status", "gql.History", "gql.State")
STATUSES = {
    "OK": 0,
    "MAX_STEPS": 1,
    "PRECISION_LIMIT": 2,
    "BAD_SPECTRUM": 3,
    "NOT_POSITIVE_DEFINITE": 4,
    "NONFINITE": 5,
}

OPERATOR = "size shape dtype lambda_min lambda_max certified mv"
BOUNDS = "lower upper value steps status certified"
TOP_K = "indices bounds ties steps status"
ESTIMATE = "value quadrature_error sampling_error interval steps status certified"
ITERATE = "gauss radau_right radau_left lobatto lower upper steps status"
SET = "mask indices products_per_step open_decisions status"
SCORES = f"{BOUNDS} indices labels"

A, U, KEY = np.eye(3) + 1, np.eye(3), jax.random.key(0)
EDGES = 1 - np.eye(3)


def kernel(x, y):
    return jnp.exp(-jnp.sum((x - y) ** 2))


@functools.cache
def op():
    with jax.ensure_compile_time_eval():
        return gq.as_operator(A, lambda_min=0.5, lambda_max=5.0)


def chain_step():
    chain = gq.dpp.chain(op())
    return chain.step(KEY, chain.init([0]))


# For each result: a call that gives it, and its fields.
RESULTS = {
    "as_operator": (op, OPERATOR),
    "kernel_operator": (lambda: gq.kernel_operator(kernel, jnp.eye(3), 0.1), OPERATOR),
    "precondition": (lambda: gq.precondition(op(), "jacobi"), OPERATOR),
    "bif": (lambda: gq.bif(op(), U), BOUNDS),
    "compare": (lambda: gq.compare(op(), U, 1.0), f"{BOUNDS} exceeds"),
    "refine": (lambda: gq.refine(op(), U, lambda b: b.upper < 1), BOUNDS),
    "solve": (lambda: gq.solve(op(), U), "x value error steps status certified"),
    "inverse_entries": (lambda: gq.inverse_entries(op(), 0, 1), BOUNDS),
    "inverse_diagonal": (lambda: gq.inverse_diagonal(op()), BOUNDS),
    "top_k": (lambda: gq.top_k(op(), U, 1), TOP_K),
    "function_form": (lambda: gq.function_form(op(), U, "log"), BOUNDS),
    "trace_inverse": (lambda: gq.trace_inverse(KEY, op()), ESTIMATE),
    "logdet": (lambda: gq.logdet(KEY, op()), ESTIMATE),
    "gql.init": (lambda: gq.gql.init(op(), U), ITERATE),
    "gql.step": (lambda: gq.gql.step(op(), gq.gql.init(op(), U)), ITERATE),
    "gql.history": (lambda: gq.gql.history(op(), U, 2), ITERATE),
    "submodular.double_greedy": (lambda: gq.submodular.double_greedy(KEY, op()), SET),
    "submodular.greedy": (
        lambda: gq.submodular.greedy(op(), 1),
        "indices mask lower upper open_decisions status",
    ),
    "dpp.replay": (lambda: gq.dpp.replay(op(), [0], [1], [0.5]), f"{SET} acceptance"),
    "dpp.sample": (lambda: gq.dpp.sample(KEY, op()), f"{SET} acceptance samples sizes state"),
    "a chain's first state": (lambda: gq.dpp.chain(op()).init([0]), "mask size"),
    "a chain's next state": (lambda: chain_step()[0], "mask size"),
    "a chain's info": (lambda: chain_step()[1], "accepted products undecided status"),
    "graphs.katz": (lambda: gq.graphs.katz(EDGES, alpha=0.1), SCORES),
    "graphs.pagerank": (lambda: gq.graphs.pagerank(EDGES), SCORES),
    "graphs.subgraph_centrality": (lambda: gq.graphs.subgraph_centrality(EDGES), SCORES),
    "graphs.katz_top_k": (lambda: gq.graphs.katz_top_k(EDGES, 1, alpha=0.1), f"{SCORES} ties"),
    "graphs.pagerank_top_k": (lambda: gq.graphs.pagerank_top_k(EDGES, 1), f"{SCORES} ties"),
    "graphs.effective_resistance": (lambda: gq.graphs.effective_resistance(EDGES, 0, 1), BOUNDS),
    "gp.predictive_variance": (lambda: gq.gp.predictive_variance(kernel, U, U, noise=0.1), BOUNDS),
    "gp.predictive_mean": (lambda: gq.gp.predictive_mean(kernel, U, U[0], U, noise=0.1), BOUNDS),
    "gp.most_uncertain": (lambda: gq.gp.most_uncertain(kernel, U, U, noise=0.1), TOP_K),
    "gp.log_marginal_likelihood": (
        lambda: gq.gp.log_marginal_likelihood(KEY, kernel, U, U[0], noise=0.1),
        ESTIMATE,
    ),
}


def exported(name):
    """What a dotted name stands for under `gq`, or None if its module does not export it."""
    found = gq
    for part in name.split("."):
        found = getattr(found, part, None) if part in getattr(found, "__all__", ()) else None
    return found


def broken_parameters(released, function):
    """The parameters that are gone, moved, changed or added as anything but a keyword option."""
    old = inspect.signature(eval(f"lambda {released}: None")).parameters
    new = inspect.signature(function).parameters

    def describe(parameters, name):
        p = parameters[name]
        return p.kind, p.default, None if p.kind == p.KEYWORD_ONLY else list(parameters).index(name)

    changed = {
        name for name in old if name not in new or describe(old, name) != describe(new, name)
    }
    options = {
        p.name for p in new.values() if p.kind == p.KEYWORD_ONLY and p.default is not p.empty
    }
    return changed | (new.keys() - old.keys() - options)


def missing_fields(result, fields):
    """The fields that a result lacks. A property counts unread, since a traced one may refuse."""
    return [
        name
        for name in fields.split()
        if not (hasattr(type(result), name) or hasattr(result, name))
    ]


def test_every_released_name_is_exported():
    assert not [name for name in (*MODULES, *TYPES, *FUNCTIONS) if exported(name) is None]
    assert all(inspect.isclass(exported(name)) for name in TYPES)
    assert all(importlib.import_module(f"gq_jax.{name}") is exported(name) for name in MODULES)


def test_statuses_keep_their_numbers():
    assert {name: gq.Status[name] for name in STATUSES} == STATUSES


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_keeps_its_parameters(name):
    assert not broken_parameters(FUNCTIONS[name], exported(name))


@pytest.mark.parametrize("name", RESULTS)
def test_a_result_keeps_its_fields(name):
    call, fields = RESULTS[name]
    assert not missing_fields(jax.eval_shape(call), fields)


def test_methods_keep_their_parameters(mesh):
    chain = gq.dpp.chain(op())
    assert not broken_parameters("vector", op().mv)
    assert not broken_parameters("mask", chain.init)
    assert not broken_parameters("key, state", chain.step)
    assert not broken_parameters("", gq.sharding.split_rows(A, mesh=mesh).local_rows)


@pytest.mark.parametrize(
    ("function", "broken"),
    [
        pytest.param(lambda a, b=1, *, c=2, d=3: 0, "", id="unchanged"),
        pytest.param(lambda a, b=1, *, new=0, d=3, c=2: 0, "", id="new option"),
        pytest.param(lambda a, b=1, *, c=2: 0, "d", id="removed"),
        pytest.param(lambda x, b=1, *, c=2, d=3: 0, "a x", id="renamed"),
        pytest.param(lambda a, new=0, b=1, *, c=2, d=3: 0, "b new", id="moved"),
        pytest.param(lambda a, *, b=1, c=2, d=3: 0, "b", id="made keyword-only"),
        pytest.param(lambda a, /, b=1, *, c=2, d=3: 0, "a", id="made positional-only"),
        pytest.param(lambda a, b=5, *, c=2, d=3: 0, "b", id="new default"),
        pytest.param(lambda a, b=1, *, c, d=3: 0, "c", id="made required"),
        pytest.param(lambda a, b=1, *, c=2, d=3, new: 0, "new", id="new requirement"),
    ],
)
def test_a_broken_signature_is_caught_and_a_new_option_is_not(function, broken):
    assert broken_parameters("a, b=1, *, c=2, d=3", function) == set(broken.split())


def test_a_lost_name_is_caught(monkeypatch):
    monkeypatch.delattr(gq, "bif")
    monkeypatch.setattr(gq.dpp, "__all__", ["chain", "replay"])
    assert exported("bif") is None and exported("dpp.sample") is None
    assert exported("dpp.chain") is gq.dpp.chain


def test_a_lost_field_is_caught_and_one_that_became_a_property_is_not():
    class Result(SimpleNamespace):
        upper = property(lambda self: self.lower + 1)

    assert missing_fields(Result(lower=0, new=0), "lower upper value") == ["value"]
