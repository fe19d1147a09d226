"""Whole exact samples, and selections from embeddings."""

import contextlib
import io
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from scipy.spatial.distance import cdist

import gq_jax as gq
from gq_jax._dpp.moves import random_odds

from . import data
from .chains import KEY
from .harness import Row, Timing, format_seconds, peak_memory, time_once
from .peers import sweep
from .suite import Suite, require_close, require_same


def _cold(timing: Timing) -> str:
    return f"first call {format_seconds(timing.first_seconds)}"


def sparse_samples(suite: Suite) -> Iterator[Row]:
    """A very sparse kernel and a fuller one. Numba takes the same random numbers."""
    for name in suite.names("hep", "wine"):
        matrix, op = suite.kernel(name)
        ours = suite.time(lambda op=op: gq.dpp.sample_exact(KEY, op))
        order = np.argsort(-np.diff(op.matrix.pattern.indptr), stable=True)
        odds = np.asarray(random_odds(jax.random.fold_in(KEY, 0), op.size, float))
        draw = sweep.sampler(matrix, float(op.lambda_min))
        theirs = suite.time(lambda draw=draw, given=(order, odds): draw(*given))
        require_same(ours.result.mask, theirs.result, f"the sweep of {name}")
        yield Row("one exact sample", name, ours.seconds, "Numba", theirs.seconds, _cold(ours))


def grid_sample(side: int) -> tuple[float, float, float]:
    """The seconds of the first sample with its set-up, and of the next, and the share taken."""
    matrix = data.grid_kernel(side)
    built, op = time_once(lambda: gq.as_operator(matrix, ridge=data.RIDGE))
    first = time_once(lambda: gq.dpp.sample_exact(KEY, op))[0]
    again, sample = time_once(lambda: gq.dpp.sample_exact(KEY, op))
    return built + first, again, float(np.mean(np.asarray(sample.mask)))


def grid_samples(suite: Suite) -> Iterator[Row]:
    """The sweep's time and memory follow the number of items."""
    sides = suite.size((1000, 3163), (30, 95))
    small, large = (peak_memory(grid_sample, side) for side in sides)
    for run, side in zip((small, large), sides, strict=True):
        waves = 0.5 - np.cos(np.pi * np.arange(1, side + 1) / (side + 1)) / 2
        values = waves[:, None] + waves + data.RIDGE
        require_close(run.result[2], np.mean(values / (1 + values)), 5 / side, "the sample's size")
    note = f"peak memory {large.peak_bytes / 1e9:.2f} GB; with set-up and compiling "
    note += format_seconds(large.result[0])
    case, peer = f"grid of {sides[1] ** 2:,}", f"10 times a grid of {sides[0] ** 2:,}"
    yield Row("one exact sample", case, large.result[1], peer, 10 * small.result[1], note)


def dppy(**kernel: Any) -> Any:
    """DPPy's object for a kernel."""
    from dppy.finite_dpps import FiniteDPP

    with contextlib.redirect_stdout(io.StringIO()):  # it prints which Gram matrix it formed
        return FiniteDPP("likelihood", **kernel)


def dense_samples(suite: Suite) -> Iterator[Row]:
    """More samples of a dense kernel, once its eigenvectors are known."""
    rng, more = np.random.default_rng(0), suite.size(40, 4)
    points = rng.random((suite.size(2000, 600), 2))
    L = np.exp(-cdist(points, points, "sqeuclidean") / 0.1**2) + data.RIDGE * np.eye(len(points))
    case, kept = f"dense, n = {len(L):,}", dppy(L=L)
    few, many = (
        suite.time(lambda count=count: gq.dpp.sample_exact(KEY, L, num_samples=count)).seconds
        for count in (5, 5 + more)
    )
    again, note = suite.time(kept.sample_exact).seconds, f"five take {format_seconds(few)}"
    yield Row("each further sample", case, abs(many - few) / more, "DPPy", again, note)


def embeddings(*shape: int) -> tuple[np.ndarray, np.ndarray]:
    """Random ones of unit length, and a relevance for each."""
    X = (rng := np.random.default_rng(0)).standard_normal(shape)
    return X / np.linalg.norm(X, axis=-1, keepdims=True), rng.uniform(0.5, 1, shape[:-1])


def greedy_features(X: Any, quality: Any, k: int) -> Any:
    """Our picks, from the arrays."""
    return gq.submodular.greedy(gq.feature_operator(X, quality=quality), k).indices


def reranking(suite: Suite) -> Iterator[Row]:
    """Many short lists of embeddings with relevance scores."""
    lists = embeddings(suite.size(1000, 4), 200, 64)
    case = f"{len(lists[0]):,} lists of 200, k = 10"
    keys, roots = jax.random.split(KEY, len(lists[0])), lists[0] * lists[1][..., None]
    draw = lambda key, X, q: gq.dpp.sample_exact(key, gq.feature_operator(X, quality=q), 10).indices
    ours = suite.time(lambda run=jax.jit(jax.vmap(draw)): run(keys, *lists))
    seconds, theirs = time_once(
        lambda: [dppy(L_gram_factor=root.T).sample_exact_k_dpp(10) for root in roots]
    )
    require_same(np.sum(ours.result >= 0), np.size(theirs), "the samples' sizes")
    yield Row("exact samples, by vmap", case, ours.seconds, "a DPPy loop", seconds, _cold(ours))
