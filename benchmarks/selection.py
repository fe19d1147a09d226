"""Double greedy and greedy selection."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg

import gq_jax as gq

from . import data
from .harness import Row, format_seconds, time_once
from .peers import cholmod, compiled, dense
from .suite import Suite, installed, require_close, require_same

PAPER = {"gr": 9.7, "hep": 248, "abalone": 59.3, "wine": 4.6}


def _keeps(matrix: Any, kept: np.ndarray, i: int, p: float) -> bool:
    """Double greedy's decision on item i after the earlier ones in `kept`, by CHOLMOD."""

    def variance(members: np.ndarray) -> float:
        u = matrix[[i]].toarray()[:, members]
        return matrix[i, i] - (cholmod.forms(matrix[members][:, members], u)[0] if u.any() else 0)

    index = np.arange(len(kept))
    small = kept & (index < i)
    add, drop = np.log(variance(small)), -np.log(variance(small | (index > i)))
    return p * max(drop, 0) <= (1 - p) * max(add, 0)


def _double_greedy(suite: Suite, name: str, matrix: Any, op: gq.Operator) -> Row:
    uniforms = np.random.default_rng(0).random(op.size)
    job = lambda: gq.submodular.double_greedy(None, op, uniforms)
    if op.size > 20_000:
        kernel = compiled.prepare(matrix, float(op.lambda_min), float(op.lambda_max))
        ours, numba = suite.race(job, lambda: compiled.double_greedy(kernel, uniforms))
        require_same(ours.result.mask, numba.result.mask, f"double greedy on {name}")
        return Row("double greedy", name, ours.seconds, "Numba", numba.seconds)
    stored = matrix.toarray()
    if op.size > 6000:
        ours, theirs = suite.time(job), time_once(lambda: dense.cholesky_inverse(stored))[0]
    else:
        ours, (theirs, *_) = suite.race(job, lambda: dense.cholesky_inverse(stored))
    kept = np.asarray(ours.result.mask)
    items = np.linspace(0, op.size - 1, 12).astype(int)
    expected = [_keeps(matrix, kept, i, uniforms[i]) for i in items]
    require_same(kept[items], expected, f"double greedy on {name}")
    note = "by bounds" if ours.result.products_per_step else "by elimination"
    note += f"; the paper's {PAPER[name]}" if name in PAPER else ""
    return Row("double greedy", name, ours.seconds, "dense inverse", theirs, note)


def double_greedy(suite: Suite) -> Iterator[Row]:
    """The third row of the paper's table."""
    for name in suite.names(*data.NAMES):
        yield _double_greedy(suite, name, *suite.kernel(name))


def double_greedy_by_density(suite: Suite) -> Iterator[Row]:
    """A hard Laplacian, and the paper's synthetic matrices."""
    graph = data.random_graph(300, 5) if suite.quick else data.adjacency("gr", suite.folder)
    laplacian = data.combinatorial_laplacian(graph)
    op = gq.as_operator(laplacian, ridge=data.RIDGE)
    yield _double_greedy(suite, "gr, D - W", data.with_ridge(laplacian), op)
    for density in suite.size((1e-3, 1e-2, 1e-1), ()):
        matrix = data.random_sparse(2000, density)
        op = gq.as_operator(matrix, lambda_min=0.99e-2)
        yield _double_greedy(suite, f"density {density:g}", matrix, op)


def _submodlib(stored: np.ndarray, k: int) -> float:
    """Its time to maximise, once it holds the kernel."""
    from submodlib import LogDeterminantFunction

    function = LogDeterminantFunction(len(stored), "dense", 0.0, sijs=stored)
    options = {"optimizer": "LazyGreedy", "show_progress": False}
    return time_once(lambda: function.maximize(budget=k, **options))[0]


def _information(kernel: np.ndarray, picks: Any) -> float:
    """`log det L_Y + log det L_rest - log det L`, which is the sum of the picks' gains."""
    block, units = np.ix_(picks, picks), np.eye(len(kernel))[:, picks]
    inverse = scipy.linalg.cho_solve(scipy.linalg.cho_factor(kernel), units)[np.asarray(picks)]
    return np.linalg.slogdet(kernel[block])[1] + np.linalg.slogdet(inverse)[1]


def greedy(suite: Suite) -> Iterator[Row]:
    """Both objectives. Exact ties abound, so the check is on the total gain."""
    matrix, abalone = suite.kernel("abalone")
    stored, k = matrix.toarray(), suite.size(2000, 50)
    ours = suite.time(lambda: gq.submodular.greedy(abalone, k))
    theirs = suite.time(lambda: dense.greedy_logdet(stored, k))
    picks = np.asarray(ours.result.indices)
    total = np.linalg.slogdet(stored[np.ix_(picks, picks)])[1]
    require_close(total, theirs.result.gains.sum(), 1e-3, "greedy")
    note = f"submodlib {format_seconds(_submodlib(stored, k))}" if installed("submodlib") else ""
    case = f"abalone, k = {k:,}"
    yield Row("greedy", case, ours.seconds, "NumPy Cholesky", theirs.seconds, note)

    k, job = suite.size(100, 5), "mutual information"
    ours = suite.time(lambda: gq.submodular.greedy(abalone, k, "mutual_information"))
    seconds, theirs = time_once(lambda: dense.greedy_mutual_information(stored, k))
    require_close(_information(stored, ours.result.indices), theirs.gains.sum(), 1e-3, job)
    yield Row(job, f"abalone, k = {k}", ours.seconds, "a dense inverse, updated", seconds)
