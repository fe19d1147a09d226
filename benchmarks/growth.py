"""Time and peak memory when one size is made ten times greater. Each case has its own process."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import gq_jax as gq

from .harness import Footprint, Row, best_of, peak_memory
from .suite import Suite, require_close, require_same


def _band(n: int, width: int) -> gq.Operator:
    offsets = np.arange(-width, width + 1)
    entries = np.where(offsets == 0, 1, -0.5 / width)
    return gq.as_operator(sp.diags_array(list(entries), offsets=offsets, shape=(n, n)), ridge=1e-3)


def forms(n: int, width: int, batch: int) -> float:
    """The seconds for twenty steps of each form of a batch."""
    op, vectors = _band(n, width), jnp.asarray(np.random.default_rng(0).random((batch, n)))
    return best_of(lambda: gq.bif(op, vectors, rtol=0, max_steps=20, throw=False), 2, 1.0).seconds


def chain(n: int, width: int, steps: int) -> float:
    """The seconds for a DPP chain."""
    op = _band(n, width)
    return best_of(lambda: gq.dpp.sample(jax.random.key(0), op, None, steps), 2, 1.0).seconds


def _seconds(job: Callable[[], Any]) -> float:
    return best_of(job, 2, 1.0).seconds


def tied_leaves(n: int) -> float:
    """The seconds for twenty greedy picks from a star, whose leaves all tie."""
    edges = sp.csr_array((np.ones(n - 1), (np.zeros(n - 1, int), np.arange(1, n))), shape=(n, n))
    edges = edges + edges.T
    op = gq.as_operator(sp.diags_array(edges.sum(axis=1) + 1) - edges)
    require_same(gq.submodular.greedy(op, 20).indices, np.arange(20), "the star's picks")
    return _seconds(lambda: gq.submodular.greedy(op, 20))


def whole_ranking(k: int) -> float:
    """The seconds to put all of k candidates in order."""
    scales, vectors = np.arange(1.0, 9), np.random.default_rng(0).standard_normal((k, 8))
    op = gq.as_operator(np.diag(scales))
    exact = np.argsort(-np.sum(vectors**2 / scales, axis=1))
    require_same(gq.top_k(op, vectors, k).indices, exact, "the order")
    return _seconds(lambda: gq.top_k(op, vectors, k))


def wide_features(d: int) -> float:
    """The seconds for the marginals of 50 items with d features."""
    X = np.random.default_rng(0).standard_normal((50, d)) / d**0.5
    exact = 1 - np.linalg.inv(X @ X.T + np.eye(50)).diagonal()
    job = lambda: gq.dpp.marginals(gq.feature_operator(X))
    require_close(job().value, exact, 1e-5, "the marginals")
    return _seconds(job)


def index_sets(count: int) -> float:
    """The seconds for the probabilities of some triples of 200,000 items."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200_000, 8))
    sets = rng.permutation(200_000)[: 3 * count].reshape(-1, 3)
    exact = np.linalg.slogdet(X[sets] @ X[sets].mT)[1] - np.linalg.slogdet(X.T @ X + np.eye(8))[1]
    L = gq.feature_operator(X)
    require_close(gq.dpp.log_prob(L, sets), exact, 1e-8, "the probabilities")
    return _seconds(lambda: gq.dpp.log_prob(L, sets))


def sparse_batch(count: int) -> float:
    """The seconds for the forms of some unit vectors of 10,000 entries, in a sparse array."""
    diagonal = np.linspace(1, 1.001, 10_000)
    op, rows = gq.as_operator(sp.diags_array(diagonal)), sp.eye_array(count, 10_000, format="csr")
    require_close(gq.bif(op, rows, rtol=0.01).value, 1 / diagonal[:count], 0.01, "the forms")
    return _seconds(lambda: gq.bif(op, rows, rtol=0.01))


def gaussian(x: jax.Array, y: jax.Array) -> jax.Array:
    """A kernel of length one."""
    return jnp.exp(-jnp.sum((x - y) ** 2))


def large_update(count: int, by_update: bool = True) -> float:
    """The seconds to add some points to a posterior of 100, or to make one of them all."""
    points = np.random.default_rng(0).uniform(0, 70, (100 + count, 2))
    if not by_update:
        return _seconds(lambda: gq.gp.posterior(gaussian, points, noise=0.1))
    post = gq.gp.posterior(gaussian, points[:100], noise=0.1)
    return _seconds(lambda: post.update(points[100:]))


def _memory(before: Footprint, after: Footprint) -> str:
    return f"peak memory {before.peak_bytes / 1e6:.0f} MB to {after.peak_bytes / 1e6:.0f}"


def awkward_shapes(suite: Suite) -> Iterator[Row]:
    """Jobs whose plain methods would grow as a square. The peer is as for `tenfold`."""
    jobs = {
        "greedy with ties": (tied_leaves, "leaves", 8000),
        "top_k of all": (whole_ranking, "candidates", 40_000),
        "marginals of 50 items": (wide_features, "features", 8000),
        "log_prob of indices": (index_sets, "sets", 4000),
        "a sparse batch": (sparse_batch, "vectors", 1000),
    }
    for name in suite.names(*jobs):
        job, unit, usual = jobs[name]
        usual = suite.size(usual, 30)
        base, grown = (peak_memory(job, size) for size in (usual, 10 * usual))
        case = f"{10 * usual:,} {unit}"
        note = _memory(base, grown)
        yield Row(name, case, grown.result, "10 times the usual", 10 * base.result, note)
    if not suite.quick:  # a factor's own cost grows as a cube, so the peer makes one afresh
        fresh, updated = (peak_memory(large_update, 3900, flag) for flag in (False, True))
        note = f"peak memory {updated.peak_bytes / 1e6:.0f} MB against {fresh.peak_bytes / 1e6:.0f}"
        yield Row("one update", "3,900 points to 100", updated.result, "afresh", fresh.result, note)


def tenfold(suite: Suite) -> Iterator[Row]:
    """The peer is ten times the usual case's time, so a speed-up of 1 is growth with the work."""
    n = suite.size(30_000, 200)
    for job, usual, names in (
        (forms, (n, 4, 32), ("n", "nonzeros", "batch")),
        (chain, (n, 4, 10 * n), ("n", "nonzeros", "length")),
    ):
        base = peak_memory(job, *usual)
        for i, name in enumerate(suite.names(*names)):
            grown = peak_memory(job, *usual[:i], 10 * usual[i], *usual[i + 1 :])
            note = _memory(base, grown)
            case = f"10 times the {name}"
            peer = "10 times the usual"
            name = f"growth of {job.__name__}"
            yield Row(name, case, grown.result, peer, 10 * base.result, note)
