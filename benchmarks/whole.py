"""Whole jobs, from the user's NumPy or SciPy array to the answer, beside the best of any peer."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg
from scipy.spatial.distance import cdist

import gq_jax as gq
from gq_jax._dpp.moves import random_odds
from gq_jax._factor.sparsity import recalled

from . import data, variances
from .chains import KEY, dense_kernel
from .exact import dppy, embeddings, greedy_features
from .forms import RTOL, dense_cholesky, exact_and_steps, reflected
from .harness import Row, format_seconds
from .peers import cholmod, dense, graphs, iterative, sweep
from .solvers import poisson
from .suite import Suite, installed, require_close, require_same

Job = Callable[[], Any]


def whole(suite: Suite, job: str, case: str, ours: Job, peers: dict[str, Job], check: Any) -> Row:
    """Our first call, with nothing compiled, and our warm one beside the fastest warm peer."""
    if not suite.quick:
        jax.clear_caches()
    (mine, *others), seconds = suite.race(ours, *peers.values()), {}
    for name, theirs in zip(peers, others, strict=True):
        check(mine.result, theirs.result, f"{job} against {name}")
        seconds[name] = theirs.seconds
    best = min(seconds, key=seconds.__getitem__)
    note = ", ".join(f"{name} {format_seconds(t)}" for name, t in seconds.items() if name != best)
    return Row(job, case, mine.seconds, best, seconds[best], note, mine.first_seconds)


def _close(rtol: float) -> Any:
    return lambda ours, theirs, what: require_close(ours.value, theirs, rtol, what)


def _same_size(rtol: float) -> Any:
    return lambda ours, theirs, what: require_close(len(ours.indices), len(theirs), rtol, what)


def _bare(suite: Suite, name: str) -> tuple[Any, Any]:
    """One of the paper's matrices without its ridge, and with it."""
    ridged = suite.kernel(name)[0]
    return sp.csr_array(ridged - data.RIDGE * sp.eye_array(ridged.shape[0])), ridged


def _ridged(bare: Any) -> gq.Operator:
    return gq.as_operator(bare, ridge=data.RIDGE)


def samples(suite: Suite) -> Iterator[Row]:
    """Numba takes our random numbers and our order, and must draw our set."""
    job, rng = "one exact sample", np.random.default_rng(0)
    points = rng.random((suite.size(2000, 600), 2))
    L = np.exp(-cdist(points, points, "sqeuclidean") / 0.1**2) + data.RIDGE * np.eye(len(points))
    ours, peers = lambda: gq.dpp.sample_exact(KEY, L), {"DPPy": lambda: dppy(L=L).sample_exact()}
    yield whole(suite, job, f"dense, n = {len(L):,}", ours, peers, _same_size(0.35))

    for n, d, k in suite.size([(10_000, 64, 20), (200_000, 384, 100)], [(300, 64, 20)]):
        X = rng.standard_normal((n, d)) / d**0.5
        ours = lambda X=X, k=k: gq.dpp.sample_exact(KEY, gq.feature_operator(X), k)
        peers = {"DPPy": lambda X=X, k=k: dppy(L_gram_factor=X.T).sample_exact_k_dpp(k)}
        yield whole(suite, job, f"{k} of {n:,} embeddings of {d}", ours, peers, _same_size(0))

    bare, ridged = _bare(suite, "slashdot")
    order = np.argsort(-np.diff(bare.indptr), stable=True)
    odds = np.asarray(random_odds(jax.random.fold_in(KEY, 0), len(order), float))
    ours = lambda: gq.dpp.sample_exact(KEY, _ridged(bare)).mask
    peers = {"a sweep in Numba": lambda: sweep.sampler(ridged, 0.999 * data.RIDGE)(order, odds)}
    yield whole(suite, job, "slashdot", ours, peers, require_same)


def selections(suite: Suite) -> Iterator[Row]:
    """NumPy reads only the rows that it picks, and checks nothing."""
    for n, d, k in suite.size([(50_000, 128, 50), (200_000, 384, 100)], [(300, 128, 50)]):
        given = (*embeddings(n, d), k)
        ours = partial(greedy_features, *given)
        peers = {"NumPy": partial(dense.greedy_features, *given)}
        yield whole(suite, "greedy", f"{k} of {n:,} embeddings of {d}", ours, peers, require_same)

    L, k = dense_kernel(suite.size(10_000, 300)), suite.size(200, 20)
    L[np.diag_indices_from(L)] += data.RIDGE
    volume = lambda picks: np.linalg.slogdet(L[np.ix_(*[np.asarray(picks.indices)] * 2)])[1]
    check = lambda ours, theirs, what: require_close(volume(ours), volume(theirs), 1e-3, what)
    ours, peers = lambda: gq.submodular.greedy(L, k), {"NumPy": lambda: dense.greedy_logdet(L, k)}
    yield whole(suite, "greedy", f"{k} of {len(L):,}, dense", ours, peers, check)


def single_forms(suite: Suite) -> Iterator[Row]:
    """The iterative peers are told the fewest steps that are enough."""
    job, rng = "one form to 1e-6", np.random.default_rng(0)
    bare, ridged = _bare(suite, "slashdot")
    u = rng.standard_normal((1, bare.shape[0]))
    peers = {"SciPy CG": iterative.scipy_cg(ridged, u, exact_and_steps(_ridged(bare), u)[1])}
    ours = lambda: gq.bif(_ridged(bare), u[0])
    yield whole(suite, job, "slashdot", ours, peers, _close(2 * RTOL))

    A = reflected(suite.size(8000, 200))
    v, make = rng.standard_normal((1, len(A))), lambda: gq.as_operator(A, 0.999, 100.1)
    peers = {"SciPy CG": iterative.scipy_cg(A, v, exact_and_steps(make(), v)[1])}
    peers["Cholesky"] = lambda: dense_cholesky(A, v)
    ours = lambda: gq.bif(make(), v[0])
    yield whole(suite, job, f"dense, n = {len(A):,}", ours, peers, _close(2 * RTOL))


def batches(suite: Suite) -> Iterator[Row]:
    """Many forms, and many thresholds within a factor of two of their forms."""
    rng, (bare, ridged) = np.random.default_rng(0), _bare(suite, "hep")
    U = rng.standard_normal((suite.size(1000, 64), bare.shape[0]))
    ours, peers = (
        lambda: gq.bif(_ridged(bare), U[:64]),
        {"CHOLMOD": lambda: cholmod.forms(ridged, U[:64])},
    )
    yield whole(suite, "64 forms to 1e-6", "hep", ours, peers, _close(RTOL))

    root = rng.standard_normal(2 * [suite.size(4000, 300)])
    gram, V = root @ root.T / len(root), rng.standard_normal((len(root) // 2, len(root)))
    A = gram + data.RIDGE * np.eye(len(gram))
    ours, peers = lambda: gq.bif(_ridged(gram), V), {"Cholesky": lambda: dense_cholesky(A, V)}
    yield whole(
        suite, f"{len(V):,} forms to 1e-6", f"dense, n = {len(A):,}", ours, peers, _close(RTOL)
    )

    levels = cholmod.forms(ridged, U) * 2 ** rng.uniform(-1, 1, len(U))
    ours = lambda: gq.compare(_ridged(bare), U, levels).exceeds
    peers = {"CHOLMOD": lambda: cholmod.forms(ridged, U) > levels}
    yield whole(suite, f"{len(U):,} thresholds", "hep", ours, peers, require_same)


def _diagonal_from_nothing(matrix: sp.csr_array) -> gq.Bounds:
    """The job with its analysis, which a second call on the same pattern would otherwise skip."""
    recalled.cache_clear()
    return gq.inverse_diagonal(matrix, rtol=1e-4)


def maps(suite: Suite) -> Iterator[Row]:
    """All the variances of a sparse precision matrix, and many of a Gaussian process."""
    for ridge in suite.size((1, 0.01), (1,)) if installed("selinv") else ():
        import selinv

        side = suite.size(300, 30)
        A = sp.csr_array(poisson(side, 2) + ridge * sp.eye_array(side**2))
        ours = lambda A=A: _diagonal_from_nothing(A)
        peers = {"SelInv": lambda A=A: selinv.selinv(sp.tril(A, format="csc"))}
        case = f"grid {side} x {side} plus {ridge} I"
        yield whole(suite, "the inverse's diagonal to 1e-4", case, ours, peers, _close(1e-4))
    n, count = suite.size((4000, 2000), (300, 20))
    for name in variances.CASES:
        ours, peers = variances.contest(name, n, count)
        yield whole(
            suite, f"{count:,} variances to 1%", f"{name}, n = {n:,}", ours, peers, _close(1e-2)
        )


def rankings(suite: Suite) -> Iterator[Row]:
    """The ten best nodes. SciPy solves to a residual of 1e-8, and certifies no order.

    We and SciPy start from the adjacency matrix. The libraries of graphs already hold the graph.
    """
    graph = data.random_graph(500, 8) if suite.quick else data.adjacency("slashdot", suite.folder)
    n, alpha = graph.shape[0], 0.85 / data.greatest_eigenvalue(graph)
    cg = lambda links, rhs: scipy.sparse.linalg.cg(sp.eye_array(n) - links, rhs, rtol=1e-8)[0]
    check = lambda ours, x, what: require_same(ours.indices, np.argsort(-x, stable=True)[:10], what)

    def pagerank() -> np.ndarray:
        root = np.sqrt(np.maximum(graph.sum(axis=1), 1))
        scale = sp.diags_array(1 / root)
        return root * cg(0.85 * (scale @ graph @ scale), 1 / root)

    ours = lambda: gq.graphs.katz_top_k(graph, 10, alpha=alpha)
    peers = {"SciPy CG": lambda: cg(alpha * graph, np.ones(n))} | graphs.katz(graph, alpha)
    yield whole(suite, "top 10 by Katz", "slashdot", ours, peers, check)
    ours = lambda: gq.graphs.pagerank_top_k(graph, 10)
    peers = {"SciPy CG": pagerank} | graphs.pagerank(graph)
    yield whole(suite, "top 10 by PageRank", "slashdot", ours, peers, check)
