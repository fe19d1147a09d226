"""What each second implementation of a method gains, on a whole job that suits it.

The peer is the library itself with that path switched off.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest import mock

import jax
import numpy as np
import scipy.sparse as sp
from jax.experimental.sparse import BCSR
from scipy.spatial.distance import cdist

import gq_jax as gq
from gq_jax._dpp import exact
from gq_jax._gql import scheduler

from . import data, variances
from .chains import KEY, dense_kernel
from .harness import Row, Timing, best_of, format_seconds
from .solvers import poisson
from .suite import Suite, require_close

Job = Callable[[], Any]  # it returns an array, which both paths must agree on
Case = tuple[str, Job, float]  # with the tolerance of that agreement


def _dense(n: int) -> np.ndarray:
    return dense_kernel(n) + data.RIDGE * np.eye(n)


def _in_plane(n: int, length: float) -> np.ndarray:
    points = np.random.default_rng(0).random((n, 2))
    return np.exp(-cdist(points, points, "sqeuclidean") / length**2) + data.RIDGE * np.eye(n)


def _grid(side: int, ridge: float) -> sp.csr_array:
    return sp.csr_array(poisson(side, 2) + ridge * sp.eye_array(side**2))


def _normal(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(shape)


def _greedy(suite: Suite) -> Case:
    L, k = _dense(suite.size(5000, 100)), suite.size(100, 5)
    return f"greedy, {k} of {len(L):,}", lambda: gq.submodular.greedy(L, k).upper.sum(), 1e-3


def _double_greedy(_: Suite) -> Case:
    L = 30 * _dense(300)
    return "double greedy, dense, n = 300", lambda: gq.submodular.double_greedy(KEY, L).mask, 0


def _size(drawn: Any) -> float:
    return np.asarray(drawn.mask).sum()


def _sample(n: int, k: int | None, _: Suite) -> Case:
    L = _in_plane(n, 0.1)
    job = lambda: _size(gq.dpp.sample_exact(KEY, L, k))
    return f"an exact sample, dense, n = {n:,}", job, 0.35


def _samples_under_jit(_: Suite) -> Case:
    L, draw = _in_plane(1000, 0.2), jax.jit(partial(gq.dpp.sample_exact, KEY, num_samples=50))
    return "50 exact samples under jit, n = 1,000", lambda: _size(draw(L)), 0.05


def _chain(n: int, k: int | None, scale: float, _: Suite) -> Case:
    L = scale * _dense(n)
    job = lambda: gq.dpp.sample(KEY, L, k, num_steps=1000).mask
    return f"a chain of 1,000 steps, dense, n = {n:,}", job, 0


def _dense_forms(_: Suite) -> Case:
    root = _normal(2000, 2000)
    gram, U = root @ root.T / 2000, root[:1000]
    job = lambda: gq.bif(gq.as_operator(gram, ridge=data.RIDGE), U).value
    return "1,000 forms, dense, n = 2,000", job, 2e-6


def _small_form(_: Suite) -> Case:
    A, u = _dense(500), _normal(500)
    job = lambda: gq.bif(gq.as_operator(A, 0.99 * data.RIDGE), u, method="gql", rtol=0.1).value
    return "one form, dense, n = 500", job, 0.2


def _mesh_form(_: Suite) -> Case:
    A, u = sp.csr_array(poisson(60, 3)), _normal(60**3)
    job = lambda: gq.bif(gq.as_operator(A, 7e-3), u, method="gql").value
    return "one form, Poisson, 60 x 60 x 60", job, 2e-6


def _network_form(suite: Suite) -> Case:
    A = data.paper_matrix("slashdot", suite.folder).astype(np.float32)
    u = _normal(A.shape[0]).astype(np.float32)
    job = lambda: gq.bif(gq.as_operator(A, ridge=0.01), u).value
    return "one form in float32, slashdot", job, 2e-3


def _uneven_batch(_: Suite) -> Case:
    A, U = sp.block_diag([_grid(100, 1e-3), 2 * sp.eye_array(30_000)], "csr"), _normal(32, 40_000)
    U[1:, :10_000] = 0
    return "one hard form in 32", lambda: gq.bif(A, U, method="gql").value, 2e-6


def _diagonal(side: int, _: Suite) -> Case:
    A = _grid(side, 1)
    job = lambda: gq.inverse_diagonal(A, rtol=1e-4, method="gql").value
    return f"the inverse's diagonal, grid {side} x {side}", job, 2e-4


def _subgraph(_: Suite) -> Case:
    graph = -_grid(80, -4)
    job = lambda: gq.graphs.subgraph_centrality(graph).value
    return "subgraph centrality, grid 80 x 80", job, 2e-6


def _pagerank(suite: Suite) -> Case:
    graph = data.adjacency("slashdot", suite.folder)
    return "top 10 by PageRank, slashdot", lambda: gq.graphs.pagerank_top_k(graph, 10).indices, 0


def _posterior(kept: bool, _: Suite) -> Case:
    case = variances.CASES[variances.ROUGH]
    train, test = case.points(6000, 20)
    make = partial(gq.gp.posterior, case.kernel, train, noise=variances.NOISE)
    post = make() if kept else None
    job = lambda: (post or make()).variance(test, rtol=1e-2).value
    return f"20 variances of a {'kept' if kept else 'new'} posterior, n = 6,000", job, 2e-2


def _nothing(*_: Any) -> None:
    return None


def _draw_on_device(_: str, *given: Any) -> Any:
    key, kernel, k, count, conditions, most, mesh = given
    drawn = exact._on_device(key, kernel, conditions, k, count, most, mesh)
    return jax.tree.map(np.asarray, drawn)


def _no_stragglers(*given: Any, choose: Any = scheduler.choose_slots) -> tuple[int, int]:
    return choose(*given)[0], 0


def _wide_product(_: bool, values: Any, pattern: Any, block: Any) -> Any:
    shape = (len(pattern.indptr) - 1, len(block))
    return BCSR((values, pattern.columns, pattern.indptr), shape=shape) @ block


NEVER = 2**40
# Each path, its job, and the private names that are replaced to switch it off.
PATHS: dict[str, tuple[Callable[[Suite], Case], dict[str, Any]]] = {
    "greedy in NumPy": (_greedy, {"_submodular.on_host.select": _nothing}),
    "double greedy by elimination": (
        _double_greedy,
        {"_submodular.double_greedy._by_elimination": _nothing},
    ),
    "a sample by elimination": (partial(_sample, 2000, None), {"_core.limits.FACTORED_DRAWS": 0}),
    "eigenvectors in NumPy": (partial(_sample, 500, 10), {"_dpp.exact.draw": _draw_on_device}),
    "a factor's empty rows skipped": (_samples_under_jit, {"_core.limits.SKIPPED_ENTRIES": NEVER}),
    "tiles": (partial(_chain, 3000, None, 0.02), {"_core.limits.TILED_ROWS_CPU": NEVER}),
    "a kept block": (partial(_chain, 2000, 100, 1.0), {"_core.limits.BLOCK_ITEMS": 0}),
    "forms by a factor on the host": (_dense_forms, {"_forms.bif.by_host_factor": _nothing}),
    "the spectrum in NumPy": (_small_form, {"_linalg.survey.suits_numpy": _nothing}),
    "rows of fixed length": (_mesh_form, {"_core.limits.ELLPACK_SIZES": (NEVER, NEVER)}),
    "a narrow sparse product": (_network_form, {"_matrices.csr._cpu_product": _wide_product}),
    "the last forms one by one": (_uneven_batch, {"_gql.scheduler.choose_slots": _no_stragglers}),
    "forms on their support": (partial(_diagonal, 100), {"_core.limits.SUPPORT_COST": NEVER}),
    "the same on each core": (partial(_diagonal, 300), {"_core.limits.THREADED_FORMS": NEVER}),
    "the exponential on the support": (_subgraph, {"_core.limits.SUPPORT_COST": NEVER}),
    "the greatest values by blocks": (_pagerank, {"_core.limits.SORTED_VALUES": NEVER}),
    "a posterior's factor in place": (
        partial(_posterior, False),
        {"_gp.factor._in_place": _nothing},
    ),
    "its solves on the host": (
        partial(_posterior, True),
        {"_gp.factor.Complete.explained": _nothing},
    ),
}


def _timed(suite: Suite, job: Job, replacements: dict[str, Any]) -> Timing:
    with ExitStack() as stack:
        for name, value in replacements.items():
            stack.enter_context(mock.patch(f"gq_jax.{name}", value))
        jax.clear_caches()
        return best_of(job, suite.size(7, 1), 2.0)


def second_paths(suite: Suite) -> Iterator[Row]:
    """A first call has nothing compiled. Quick mode runs one job, and looks up every name."""
    for _, replacements in PATHS.values():
        with ExitStack() as stack:
            for name in replacements:
                stack.enter_context(mock.patch(f"gq_jax.{name}"))
    for path in suite.names(*PATHS):
        make, replacements = PATHS[path]
        case, job, rtol = make(suite)
        ours, without = (_timed(suite, job, changes) for changes in ({}, replacements))
        require_close(*(np.asarray(t.result, float) for t in (ours, without)), rtol, path)
        gain = without.first_seconds / ours.first_seconds
        note = f"the first call, {format_seconds(ours.first_seconds)}, gains {gain:.2g} times"
        yield Row(path, case, ours.seconds, "without it", without.seconds, note)
