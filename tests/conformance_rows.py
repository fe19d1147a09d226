"""The rows of the conformance test: each public call, and what its result must be.

A row's `run(problem, data)` makes the call, and its `check(result, problem)` asserts against the
exact answer. A new call, or a new method of one, needs a row here.
"""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import NamedTuple

import jax
import numpy as np
import scipy.sparse as sp
from conformance_inputs import KERNELS, LONG, N, of_matrix
from helpers import assert_brackets, energy_norm, exact_solve
from kernels import dense_chain, dense_double_greedy, has_inclusion, variance

import gq_jax as gq

STORED, KERNEL = ("dense", "sparse"), tuple(KERNELS)
METHODS, QUIET = ("auto", "gql", "direct"), {"throw": False}
ROWS = {}


class Row(NamedTuple):
    calls: tuple[str, ...]  # the public names that it covers
    kinds: tuple[str, ...]
    run: Callable
    check: Callable
    limits: dict  # thresholds of cost, set so that a small problem takes the path of a large one
    on_accelerator: bool = False  # it takes the paths for one


def row(calls, kinds, run, check, variant="", **limits):
    ROWS[f"{calls.split()[0]} {variant}".strip()] = Row(
        tuple(calls.split()), kinds, run, check, limits
    )


def key():
    return jax.random.key(0)


def holds(bounds, exact):
    """Assert that every certified interval holds the truth."""
    lower, upper, certified = np.broadcast_arrays(bounds.lower, bounds.upper, bounds.certified)
    exact = np.broadcast_to(exact, lower.shape)
    assert_brackets(
        SimpleNamespace(lower=lower[certified], upper=upper[certified]), exact[certified]
    )


def bounded(exact, promised=lambda p: True, scale=None):
    """The check of bounds on `exact(p)`: true, and where it is `promised` certified and tight.

    The tolerance is relative to the exact value, or else to `scale(p)`.
    """

    def check(bounds, p):
        truth = exact(p)
        holds(bounds, truth)
        if p.ordinary:
            assert np.all(bounds.certified)
            assert np.all(np.isfinite(bounds.lower) & np.isfinite(bounds.upper) | np.isinf(truth))
        if promised(p):
            assert np.all(bounds.certified) and not np.any(bounds.status)
            allowed = 1.01 * p.rtol * (abs(truth) if scale is None else scale(p))
            assert np.all(bounds.upper <= bounds.lower + allowed)

    return check


def has_residuals(p):
    """The manual promises the tolerance in float32 only for stored matrices and features."""
    return p.kind in (*STORED, "features") or in_double(p)


def in_double(p):
    return not p.single and (p.ordinary or p.kind in STORED)


def proved(check):
    def both(result, p):
        check(result, p)
        assert np.all(getattr(result, "bounds", result).proved) or p.traced

    return both


# Forms and solves.

FORMS = bounded(lambda p: p.forms, has_residuals)


def form(p, d, **options):
    return gq.bif(p.operand(d), d["u"], **QUIET, **options)


def solution_is_close(found, p):
    if np.all(found.certified):
        assert np.all(energy_norm(p.A, found.x - p.u @ p.inverse) <= found.error)
    if has_residuals(p):
        assert np.all(found.certified) and np.all(found.error <= 1.01 * p.rtol * p.forms**0.5)


def entries(p, d, **options):
    return gq.inverse_entries(p.operand(d), d["items"], d["items"][::-1] // 2, **QUIET, **options)


def across(p):
    return p.inverse[np.arange(N), np.arange(N)[::-1] // 2]


def diagonal(p, d, **options):
    return gq.inverse_diagonal(p.operand(d), **QUIET, **options)


def solve(p, d, **options):
    return gq.solve(p.operand(d), d["u"], **QUIET, **options)


DIAGONAL = bounded(lambda p: p.inverse.diagonal())
ENTRIES = bounded(across, scale=lambda p: 2 * p.inverse.diagonal().max())
BY_METHOD = {
    "bif": (form, FORMS),
    "solve": (solve, solution_is_close),
    "inverse_diagonal": (diagonal, DIAGONAL),
    "inverse_entries": (entries, ENTRIES),
}
for name, (run, check) in BY_METHOD.items():
    for method in METHODS:
        row(name, STORED, partial(run, method=method), check, method)
    row(name, STORED, partial(run, prove=True), proved(check), "proved")

row(
    "inverse_diagonal",
    ("sparse",),
    diagonal,
    DIAGONAL,
    "local",
    LEAST_CHOICE_COST=0,
    SUPPORT_FORMS=0,
    SUPPORT_SHARE=1,
    SUPPORT_COST=0,
)
row("feature_operator", ("features",), form, FORMS)
row("kernel_operator", KERNEL, form, FORMS)
row("as_operator", ("function",), form, FORMS, "of a function")
row(
    "bif",
    STORED,
    lambda p, d: gq.bif(p.operand(d), d["u"], d["u"][0], **QUIET),
    bounded(lambda p: p.u @ p.inverse @ p.u[0], scale=lambda p: 2 * (p.forms * p.forms[0]) ** 0.5),
    "of two vectors",
)


IMPATIENT = {"LEAST_TRIAL_COST": 0, "METHOD_COST": 0, "SPARSE_EXAMINED_STEPS": 0}
row("bif", (*STORED, "features"), form, FORMS, "handed to a factor", **IMPATIENT)
row("bif", STORED, form, FORMS, "in stretches", LONG_CALL_COST=0, STRETCH_COST=3e4)
row("bif", STORED, form, FORMS, "scaled first", BADLY_SCALED=0, UNEVEN_DIAGONAL=0)


# Blocks of eight columns, so that later ones are deflated.
BLOCKS = {"LEAST_BLOCK_COST": 0, "BLOCK_COST": 1e-9, "BLOCK_STEPS": 0, "ROWS_PER_KEPT": 3}
MIXING = np.vstack([np.eye(4), np.eye(4)[:2], np.zeros((1, 4)), 2 * np.eye(4)[::-1]])


def in_blocks(p, d):
    """Forms of repeated and zero vectors, and then of unit vectors."""
    u = d["u"]
    vectors = jax.numpy.vstack([u[MIXING.argmax(axis=1)], np.eye(N, dtype=u.dtype)[:9]])
    sizes = np.concatenate([MIXING.max(axis=1), np.ones(9)]).astype(u.dtype)
    return gq.bif(p.operand(d), sizes[:, None] * vectors, method="gql", **QUIET)


def forms_in_blocks(p):
    return np.concatenate([MIXING**2 @ p.forms, p.inverse.diagonal()[:9]])


IN_BLOCKS = bounded(forms_in_blocks, has_residuals)
row("bif", ("dense", "features", "smooth"), in_blocks, IN_BLOCKS, "in blocks", **BLOCKS)
row("bif", ("function",), in_blocks, IN_BLOCKS, "of a function in blocks", **BLOCKS)
row("solve", ("dense",), partial(solve, method="gql"), solution_is_close, "in blocks", **BLOCKS)


def gram(p, d, **options):
    return gq.inverse_gram(p.operand(d), d["u"], **QUIET, **options)


def gram_is_right(found, p):
    scale = lambda p: np.outer(p.forms, p.forms) ** 0.5
    bounded(lambda p: p.u @ p.inverse @ p.u.T, has_residuals, scale)(found, p)
    if p.ordinary:
        assert np.array_equal(found.value, found.value.T)
        assert np.linalg.eigvalsh(found.value.astype(float)).min() > 0


for method in METHODS:
    kinds = (*STORED, "features", "function", *KERNEL) if method == "auto" else STORED
    row("inverse_gram", kinds, partial(gram, method=method), gram_is_right, method)


def shifts_in(d):
    return jax.numpy.stack([d["ridge"] * 64, d["zero"], d["ridge"]])


def with_shifts(p, d):
    """A traced shift of zero needs a `lambda_min`, which features get from `as_operator`."""
    op = gq.as_operator(p.operand(d)) if p.kind == "features" else p.operand(d)
    return gq.bif(op, d["u"], shifts=shifts_in(d), **QUIET)


def for_each_shift(exact):
    return lambda p: np.stack([exact(p, shift) for shift in p.data["ridge"] * np.int32([64, 0, 1])])


row(
    "bif",
    (*STORED, "features", "function"),
    with_shifts,
    bounded(for_each_shift(lambda p, s: np.sum(p.u @ p.shifted_inverse(s) * p.u, 1)), in_double),
    "with shifts",
)


def planned_methods(p, d):
    return np.int32(gq.explain(p.operand(d), forms=3).count(": cost "))


def has_a_method(count, p):
    assert count >= 1


row("explain", (*STORED, "features", "function"), planned_methods, has_a_method)


def with_ridges(p, d):
    ridges = (d["zero"], d["ridge"], d["ridge"] * d["set"].astype(d["ridge"].dtype))
    return [gq.bif(gq.as_operator(p.operand(d), ridge=ridge), d["u"], **QUIET) for ridge in ridges]


def ridges_hold(results, p):
    ridge = p.data["ridge"]
    for bounds, added in zip(results, (0, ridge, ridge * p.data["set"]), strict=True):
        exact = np.sum(p.u @ p.shifted_inverse(added) * p.u, axis=1)
        # A ridge that is lost beside the entries leaves a traced matrix uncertified.
        bounded(lambda _, exact=exact: exact, lambda p: p.ordinary)(bounds, p)


row("as_operator", STORED, with_ridges, ridges_hold, "with ridges")


def product_is_right(product, p):
    assert np.all(abs(product - p.u @ p.A) <= p.rtol / 100 * (abs(p.u) @ abs(p.A)))


row("Operator.mv", STORED, lambda p, d: gq.as_operator(p.operand(d)).mv(d["u"]), product_is_right)


def preconditioned(kind, p, d):
    return gq.bif(gq.precondition(p.operand(d), kind), d["u"], **QUIET)


for kind in ("auto", "jacobi", "cholesky"):
    row("precondition", STORED, partial(preconditioned, kind), FORMS, kind)
row("precondition", KERNEL, partial(preconditioned, "low_rank"), FORMS, "low_rank")


def by_products(p, d):
    op = gq.precondition(gq.as_operator(p.operand(d), ridge=d["ridge"]), "low_rank", rank=8)
    return gq.bif(op, d["u"], **QUIET)


def sum_forms(p):
    return np.sum(p.u @ p.shifted_inverse(p.data["ridge"]) * p.u, axis=1)


row("precondition", ("function",), by_products, bounded(sum_forms, in_double), "by products")
for kind in ("fsai", "amg"):  # these are built on the host, so their matrix is never traced
    row(
        "precondition",
        ("graph",),
        lambda p, d, kind=kind: gq.bif(gq.precondition(p.matrix, kind), d["u"], **QUIET),
        bounded(lambda p: p.forms),
        kind,
    )


def two_devices():
    return jax.sharding.Mesh(jax.devices()[:2], ("rows",))


def split_rows(p, d):
    matrix = gq.sharding.split_rows(p.operand(d), mesh=two_devices())
    return gq.bif(gq.as_operator(matrix, lambda_min=0.05), d["u"], **QUIET)


def split_kernel(p, d):
    matrix = gq.sharding.split_kernel(p.kernel(d), d["train"], mesh=two_devices())
    return gq.bif(gq.as_operator(matrix, ridge=d["ridge"]), d["u"], **QUIET)


BY_QUADRATURE = bounded(lambda p: p.forms, in_double)
row("sharding.split_rows", ("dense",), split_rows, BY_QUADRATURE)
row("sharding.split_kernel", ("smooth",), split_kernel, BY_QUADRATURE)


# Other questions.


def comparison_is_right(found, p):
    bounded(lambda p: p.forms, lambda _: False)(found, p)
    assert not np.any(found.status) and np.array_equal(
        found.exceeds, p.forms > p.data["ridge"] * 30
    )


def compare(p, d, **options):
    return gq.compare(p.operand(d), d["u"], d["ridge"] * 30, **QUIET, **options)


for method in METHODS:
    row("compare", STORED, partial(compare, method=method), comparison_is_right, method)
row("compare", STORED, partial(compare, prove=True), proved(comparison_is_right), "proved")


def refine(p, d, **options):
    until = lambda b: b.upper <= b.lower * (1 + p.rtol)
    return gq.refine(p.operand(d), d["u"], until, **QUIET, **options)


for method in METHODS:
    row("refine", STORED, partial(refine, method=method), FORMS, method)
row("refine", STORED, partial(refine, prove=True), proved(FORMS), "proved")


def is_top(exact):
    """The check of a ranking, whose order must be exact unless it has ties."""

    def check(top, p):
        truth, bounds = exact(p), getattr(top, "bounds", top)
        bounded(lambda _: truth[top.indices], lambda _: False)(bounds, p)
        if np.all(bounds.certified):
            best = np.sort(truth)[::-1][: len(top.indices)]
            sure = np.cumsum(top.ties) == 0
            np.testing.assert_allclose(truth[top.indices][sure], best[sure], rtol=1e-15)

    return check


def top_k(p, d, **options):
    return gq.top_k(p.operand(d), d["u"], 2, **QUIET, **options)


TOP = is_top(lambda p: p.forms)
for method in METHODS:
    row("top_k", STORED, partial(top_k, method=method), TOP, method)
row("top_k", STORED, partial(top_k, prove=True), proved(TOP), "proved")
row("top_k", STORED, top_k, TOP, "handed to a factor", **IMPATIENT)


def stepped(p, d):
    op = gq.as_operator(p.operand(d))
    state = gq.gql.step(op, gq.gql.init(op, d["u"]))
    history = gq.gql.history(op, d["u"], 60, **QUIET)
    return (state.lower, state.upper), (history.lower, history.upper)


def iterates_hold(found, p):
    for (lower, upper), exact in zip(found, (p.forms, p.forms[:, None]), strict=True):
        assert_brackets(SimpleNamespace(lower=lower, upper=upper), exact)
        assert np.isfinite(upper).all()


row("gql.history gql.init gql.step", STORED, stepped, iterates_hold)

for name, f in {"log": np.log, "sqrt": np.sqrt}.items():
    row(
        "function_form",
        STORED,
        lambda p, d, name=name: gq.function_form(p.operand(d), d["u"], name, max_steps=80, **QUIET),
        bounded(lambda p, f=f: np.sum(p.u @ of_matrix(f, p.A) * p.u, axis=1), in_double),
        name,
    )


def estimates(exact):
    """The check of a random estimate, whose interval is asked at a level of all but one."""

    def check(found, p):
        error = found.quadrature_error + found.sampling_error
        assert np.all(~found.certified | (abs(found.value - exact(p)) <= error))
        assert not p.ordinary or np.all(found.certified & (error < abs(exact(p)) + N))

    return check


SURE = {"confidence": 1 - 1e-6, "num_probes": 64, **QUIET}
logdet = lambda matrix: np.trace(of_matrix(np.log, matrix))
for method in METHODS:
    row(
        "trace_inverse",
        STORED,
        lambda p, d, method=method: gq.trace_inverse(key(), p.operand(d), method=method, **SURE),
        estimates(lambda p: np.trace(p.inverse)),
        method,
    )
for method in METHODS:
    row(
        "logdet",
        STORED,
        lambda p, d, method=method: gq.logdet(
            key(), p.operand(d), max_steps=80 if method == "gql" else None, method=method, **SURE
        ),
        estimates(lambda p: logdet(p.A)),
        method,
    )
row(
    "trace_inverse",
    STORED,
    lambda p, d: gq.trace_inverse(key(), p.operand(d), shifts=shifts_in(d), **SURE),
    estimates(for_each_shift(lambda p, s: np.trace(p.shifted_inverse(s)))),
    "with shifts",
)
for variant, steps in {"with shifts": None, "estimated with shifts": 80}.items():
    row(
        "logdet",
        STORED,
        lambda p, d, steps=steps: gq.logdet(
            key(), p.operand(d), max_steps=steps, shifts=shifts_in(d), **SURE
        ),
        estimates(for_each_shift(lambda p, s: logdet(p.A + s * np.eye(N, dtype=LONG)))),
        variant,
    )


# A kept factor.

VOLUME = bounded(lambda p: logdet(p.A), scale=lambda p: N + abs(logdet(p.A)))


def all_hold(*checks):
    def check(results, p):
        for result, one in zip(results, checks, strict=True):
            one(result, p)

    return check


def from_kept_factor(p, d):
    F = gq.factor(p.operand(d), **QUIET)
    kept = SimpleNamespace(operand=lambda _: F)
    return F.logdet(), form(kept, d), solve(kept, d), diagonal(kept, d), entries(kept, d)


row(
    "factor FactoredOperator.logdet",
    STORED,
    from_kept_factor,
    all_hold(VOLUME, FORMS, solution_is_close, DIAGONAL, ENTRIES),
)
row(
    "FactoredOperator.refactor",
    STORED,
    lambda p, d: gq.factor(sp.csr_array(np.eye(N) + 1)).refactor(as_sparse(p, d), **QUIET).logdet(),
    VOLUME,
)


def as_sparse(p, d):
    operand = p.operand(d)
    return operand if p.kind == "sparse" else operand.ravel()


def draws_are_white(draws, p):
    whitened = draws @ np.linalg.cholesky(p.A.astype(float))
    assert np.abs(whitened.T @ whitened / len(draws) - np.eye(N)).max() < 0.12


row(
    "FactoredOperator.sample",
    STORED,
    lambda p, d: gq.factor(p.operand(d), **QUIET).sample(key(), 4000),
    draws_are_white,
)


def combined(p, d):
    """The terms are never traced, but the weights can be."""
    Q = gq.linear_combination([d["zero"] + 1, d["ridge"]], [p.matrix, sp.eye_array(N)])
    return [gq.bif(op, d["u"], **QUIET) for op in (Q, gq.factor(Q, **QUIET))]


row(
    "linear_combination",
    ("graph",),
    combined,
    all_hold(bounded(sum_forms, lambda p: False), bounded(sum_forms)),
)


# Subsets.

KERNEL_MATRICES = (*STORED, "features")
chances = lambda p: np.sum(p.A * p.shifted_inverse(1), axis=1)


def marginals(p, d, **options):
    return gq.dpp.marginals(p.operand(d), **QUIET, **options)


def expected_size(p, d, **options):
    return gq.dpp.expected_size(p.operand(d), **QUIET, **options)


CHANCES = bounded(chances, in_double)
SIZE = bounded(lambda p: chances(p).sum(), in_double)
for method in METHODS:
    kinds = (*KERNEL_MATRICES, *KERNEL) if method == "auto" else KERNEL_MATRICES
    row("dpp.marginals", kinds, partial(marginals, method=method), CHANCES, method)
    row("dpp.expected_size", STORED, partial(expected_size, method=method), SIZE, method)


def of_wide_features(p, d):
    """The same kernel, from four copies of each feature."""
    return gq.dpp.marginals(gq.feature_operator(jax.numpy.tile(d["A"], 4) / 2), **QUIET)


def in_sparse_chunks(p, d):
    return gq.bif(p.operand(d), sp.eye_array(N, dtype=d["u"].dtype), **QUIET)


row("dpp.marginals", ("features",), of_wide_features, CHANCES, "wide", WIDE_FEATURES=0)
row("bif", STORED, in_sparse_chunks, DIAGONAL, "of a sparse batch", SPARSE_BATCH_ENTRIES=0)


def log_prob_is_right(found, p):
    members = p.data["set"] > 0
    exact = logdet(p.A[np.ix_(members, members)]) - logdet(p.A + np.eye(N))
    np.testing.assert_allclose(found, float(exact), rtol=p.rtol)


row(
    "dpp.log_prob",
    KERNEL_MATRICES,
    lambda p, d: gq.dpp.log_prob(p.operand(d), d["set"]),
    log_prob_is_right,
)


def has_the_law(k):
    def check(drawn, p):
        assert not np.any(drawn.status) and np.mean(drawn.open_decisions) < 0.05
        assert has_inclusion(drawn.mask, p.A, k) or (
            k is None and not p.ordinary and drawn.mask.all()
        )

    return check


for k in (None, 3):
    row(
        "dpp.sample_exact",
        KERNEL_MATRICES,
        lambda p, d, k=k: gq.dpp.sample_exact(key(), p.operand(d), k, num_samples=200),
        has_the_law(k),
        f"k={k}",
    )
row(
    "dpp.sample",
    STORED,
    lambda p, d: gq.dpp.sample(key(), p.operand(d), 3, num_chains=100),
    has_the_law(3),
)
row(
    "dpp.sample",
    KERNEL_MATRICES,
    lambda p, d: gq.dpp.sample(key(), p.operand(d), 3, num_chains=100, rule="down_up"),
    has_the_law(3),
    "down_up",
)


def chain_steps(p, d):
    chain = gq.dpp.chain(p.operand(d))

    def step(state, key):
        state, info = chain.step(key, state)
        return state, (state.mask, info.accepted, info.status)

    return jax.lax.scan(step, chain.init(d["set"]), jax.random.split(key(), 60))[1]


def chain_moves_one_item(found, p):
    masks, accepted, status = found
    changed = np.diff(np.vstack([p.data["set"] > 0, masks]), axis=0).sum(axis=1)
    assert np.array_equal(changed, accepted) and accepted.any() and not status.any()


row("dpp.chain", STORED, chain_steps, chain_moves_one_item)


def decides_as(dense):
    def check(found, p):
        assert not found.status and found.open_decisions <= p.single
        assert found.open_decisions or np.array_equal(found.mask, dense(p.A.astype(float), p.data))

    return check


row(
    "dpp.replay",
    KERNEL_MATRICES,
    lambda p, d: gq.dpp.replay(p.operand(d), d["set"], d["items"], d["uniforms"]),
    decides_as(lambda L, d: dense_chain(L, d["set"] > 0, d["items"], d["uniforms"])[-1]),
)
row(
    "submodular.double_greedy",
    STORED,
    lambda p, d: gq.submodular.double_greedy(None, p.operand(d), d["uniforms"]),
    decides_as(lambda L, d: dense_double_greedy(L, d["uniforms"])),
)


def gains_hold(mutual, greedy=True):
    def check(picks, p):
        if p.kind in KERNELS and not p.ordinary and p.warned:
            return  # a selection has no grade, so the operator's warning stands for it
        L, mask, everyone = p.A.astype(float), p.data["set"] > 0, np.arange(N)
        for item, lower, upper in zip(picks.indices, picks.lower, picks.upper, strict=True):
            gains = np.log(
                [variance(L, mask, i) / (variance(L, ~mask, i) if mutual else 1) for i in everyone]
            )
            assert not mask[item] and lower - 1e-13 <= gains[item] <= upper + 1e-13
            is_best = gains[item] >= gains[~mask].max() - 1e-9
            assert is_best or picks.open_decisions or not greedy
            mask[item] = True

    return check


for objective, kinds in {
    "logdet": (*KERNEL_MATRICES, "periodic"),
    "mutual_information": STORED,
}.items():
    row(
        "submodular.greedy",
        kinds,
        lambda p, d, objective=objective: gq.submodular.greedy(
            p.operand(d), 3, objective, chosen=d["set"]
        ),
        gains_hold(objective != "logdet"),
        objective,
    )
row(
    "submodular.greedy",
    KERNEL_MATRICES,
    lambda p, d: gq.submodular.greedy(p.operand(d), 3, chosen=d["set"], key=key(), sample_size=5),
    gains_hold(False, greedy=False),
    "stochastic",
)


# Networks. A graph is never traced, but its nodes and its alpha can be.

GRAPH = ("graph",)


def solved(matrix, b):
    """Of a matrix that need not be symmetric."""
    return exact_solve(matrix, b.astype(LONG))


def katz(p):
    return solved(np.eye(N) - LONG(p.data["ridge"] / 8) * p.edges.T, np.ones(N))


def pagerank(p):
    degrees = p.edges.astype(LONG).sum(axis=1)
    y = solved(
        np.eye(N) - LONG(p.data["ridge"]) * p.edges.T / np.where(degrees > 0, degrees, 1),
        np.ones(N),
    )
    return y / y.sum()


def grounded_inverse(p):
    """The pseudo-inverse of the Laplacian, and which nodes lie in one component."""
    component = sp.csgraph.connected_components(sp.csr_array(p.edges))[1]
    together = component[:, None] == component
    means, edges = together / together.sum(axis=1).astype(LONG), p.edges.astype(LONG)
    return solved(np.diag(edges.sum(axis=1)) - edges + means, np.eye(N)) - means, together


def resistance(p):
    (Z, together), i, j = grounded_inverse(p), np.arange(N), (np.arange(N) + 5) % N
    return np.where(together[i, j], Z[i, i] + Z[j, j] - 2 * Z[i, j], np.inf)


def pseudo_diagonal(p, d):
    edges = np.ceil(8 * p.edges)  # so that the degrees are exact
    return gq.inverse_diagonal(np.diag(edges.sum(axis=1)) - edges, d["items"], pseudo=True, **QUIET)


def exact_pseudo_diagonal(p):
    diagonal = grounded_inverse(SimpleNamespace(edges=np.ceil(8 * p.edges)))[0].diagonal()
    return np.where(p.edges.any(axis=1), diagonal, 0)


def intrinsic(p, d):
    edges = np.ceil(8 * p.edges)
    island = sp.csgraph.connected_components(sp.csr_array(edges))[1]
    Q = sp.csr_array(np.diag(edges.sum(axis=1)) - edges)
    F = gq.factor(Q, null_space=island == np.unique(island)[:, None], **QUIET)
    return gq.inverse_diagonal(F, d["items"], **QUIET)


graphs = gq.graphs
row("factor", GRAPH, intrinsic, bounded(exact_pseudo_diagonal), "with a null space")
row("inverse_diagonal", GRAPH, pseudo_diagonal, bounded(exact_pseudo_diagonal), "pseudo")
row(
    "graphs.katz",
    GRAPH,
    lambda p, d: graphs.katz(p.operand(d), alpha=d["ridge"] / 8, **QUIET),
    bounded(katz),
)
row(
    "graphs.pagerank",
    GRAPH,
    lambda p, d: graphs.pagerank(p.operand(d), alpha=d["ridge"], **QUIET),
    bounded(pagerank),
)
row(
    "graphs.katz_top_k",
    GRAPH,
    lambda p, d: graphs.katz_top_k(p.operand(d), 3, alpha=d["ridge"] / 8, **QUIET),
    is_top(katz),
)
row(
    "graphs.pagerank_top_k",
    GRAPH,
    lambda p, d: graphs.pagerank_top_k(p.operand(d), 3, alpha=d["ridge"], **QUIET),
    is_top(pagerank),
)


def resistances(p, d, **options):
    ends = d["items"], (d["items"] + 5) % N
    return graphs.effective_resistance(p.operand(d), *ends, **QUIET, **options)


RESISTANCES = bounded(resistance)
for method in METHODS:
    run = partial(resistances, method=method)
    row("graphs.effective_resistance", GRAPH, run, RESISTANCES, method)
row(
    "graphs.subgraph_centrality",
    GRAPH,
    lambda p, d: graphs.subgraph_centrality(p.operand(d), d["items"], max_steps=40, **QUIET),
    bounded(lambda p: of_matrix(np.exp, p.edges).diagonal()),
)


# Gaussian processes. The ridge is the noise, and the first vector holds the targets.


def variances(p):
    k = p.gram("test", "train")
    return 1 - np.sum(k @ p.inverse * k, axis=1)


VARIANCES = bounded(variances, in_double)
MEANS = bounded(
    lambda p: p.gram("test", "train") @ p.inverse @ p.u[0], in_double, lambda p: abs(p.u[0]).max()
)


def posterior_answers(p, d):
    kernel, train, targets = p.kernel(d), d["train"], d["u"][0]
    post = gq.gp.posterior(kernel, train[:-3], targets[:-3], noise=d["ridge"], rank=8)
    post = post.update(train[-3:], targets[-3:])
    return (
        post.variance(d["test"], **QUIET),
        post.mean(d["test"], **QUIET),
        post.most_uncertain(d["test"], 2, **QUIET),
    )


posterior_is_right = all_hold(VARIANCES, MEANS, is_top(variances))
POSTERIOR = (
    "gp.posterior Posterior.variance Posterior.mean Posterior.most_uncertain Posterior.update"
)
row(POSTERIOR, KERNEL, posterior_answers, posterior_is_right, "with a factor")
row(
    POSTERIOR,
    ("smooth",),
    posterior_answers,
    posterior_is_right,
    "with a basis",
    GP_FACTORED_ROWS=0,
    GP_KEPT_ROWS=0,
)


row(
    POSTERIOR,
    ("smooth", "rough"),
    posterior_answers,
    posterior_is_right,
    "with either",
    GP_FACTORED_ROWS=0,
)


def asked(function, *names, **options):
    return lambda p, d: function(
        p.kernel(d), *(d[name] for name in names), noise=d["ridge"], **QUIET, **options
    )


row("gp.predictive_variance", KERNEL, asked(gq.gp.predictive_variance, "train", "test"), VARIANCES)
row(
    "gp.most_uncertain",
    ("rough",),
    asked(gq.gp.most_uncertain, "train", "test", k=2),
    is_top(variances),
)
row(
    "gp.predictive_mean",
    ("periodic",),
    lambda p, d: gq.gp.predictive_mean(
        p.kernel(d), d["train"], d["u"][0], d["test"], noise=d["ridge"], **QUIET
    ),
    MEANS,
)
LIKELIHOOD = estimates(lambda p: -(p.forms[0] + logdet(p.A) + N * np.log(2 * LONG(np.pi))) / 2)
for method in METHODS:
    row(
        "gp.log_marginal_likelihood",
        KERNEL,
        lambda p, d, method=method: gq.gp.log_marginal_likelihood(
            key(),
            p.kernel(d),
            d["train"],
            d["u"][0],
            noise=d["ridge"],
            max_steps=40,
            method=method,
            **SURE,
        ),
        LIKELIHOOD,
        method,
    )


def covariances(p):
    k = p.gram("test", "train")
    return p.gram("test", "test") - k @ p.inverse @ k.T


def joint_answers(p, d):
    post = gq.gp.posterior(p.kernel(d), d["train"], d["u"][0], noise=d["ridge"], rank=8)
    left_out = jax.tree.map(lambda a: a[:N], post.leave_one_out(**QUIET))
    return post.covariance(d["test"], **QUIET), *left_out, post.log_likelihood(**QUIET)


joint_is_right = all_hold(
    bounded(covariances, in_double, lambda p: np.outer(variances(p), variances(p)) ** 0.5),
    bounded(lambda p: p.u[0] - p.inverse @ p.u[0] / p.inverse.diagonal(), lambda p: False),
    bounded(lambda p: 1 / p.inverse.diagonal() - p.data["ridge"], lambda p: False),
    LIKELIHOOD,
)
JOINT = "Posterior.covariance Posterior.leave_one_out Posterior.log_likelihood"
LARGE = {"GP_FACTORED_ROWS": 0, "GP_KEPT_ROWS": 0, "GP_NEIGHBOURS": (8, 8)}
row(JOINT, KERNEL, joint_answers, joint_is_right, "with a factor")
row(JOINT, ("smooth", "rough"), joint_answers, joint_is_right, "with none", **LARGE)
row(POSTERIOR, ("rough",), posterior_answers, posterior_is_right, "by neighbours", **LARGE)


def batch_and_draws(p, d):
    post = gq.gp.posterior(p.kernel(d), d["train"], d["u"][0], noise=d["ridge"])
    return post.select(d["test"], 2, **QUIET), post.sample(key(), d["test"], 2000)


def batch_and_draws_are_right(found, p):
    picks, draws = found
    first, second = picks.indices
    C = covariances(p)
    given_first = C[second, second] - C[first, second] ** 2 / (C[first, first] + p.data["ridge"])
    holds(picks.bounds, np.array([C[first, first], given_first]))
    assert first != second
    if p.ordinary:
        means = p.gram("test", "train") @ p.inverse @ p.u[0]
        assert np.all(abs(np.mean((draws - means) ** 2, axis=0) / C.diagonal() - 1) < 0.2)


row("Posterior.select Posterior.sample", KERNEL, batch_and_draws, batch_and_draws_are_right)


# The rows whose calls take other paths on an accelerator.
for name in (
    "bif auto",
    "solve proved",
    "kernel_operator",
    "precondition cholesky",
    "function_form log",
    "submodular.greedy mutual_information",
):
    ROWS[f"{name} on an accelerator"] = ROWS[name]._replace(on_accelerator=True)
