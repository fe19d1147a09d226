"""What a user waits for on 500 rows: the first call in a new process, and then another size."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist

import gq_jax as gq
from gq_jax._core import limits

from . import data
from .harness import Row, format_seconds, in_turns, peak_memory, time_once
from .suite import Suite, require_close

UNIT = "jit(cg)"
_cg = jax.jit(lambda A, u: u @ jax.scipy.sparse.linalg.cg(A, u)[0])


def _gaussian(x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.exp(-jnp.sum((x - y) ** 2))


def _kernels(n: int) -> tuple[Any, Any, np.ndarray]:
    graph, x = data.random_graph(n, 8, hubs=0, seed=n), np.random.default_rng(n).normal(size=(n, 8))
    sparse = sp.csr_array(data.with_ridge(data.combinatorial_laplacian(graph), 0.1))
    return graph, sparse, np.exp(-cdist(x, x, "sqeuclidean") / 8) + 0.1 * np.eye(n)


def _calls(n: int, key: Any) -> dict[str, Any]:
    (graph, sparse, dense), rng = _kernels(n), np.random.default_rng(n)
    x, u = rng.standard_normal((n, 8)), rng.standard_normal(n)
    return {
        UNIT: lambda: _cg(dense, u),
        "a sparse form": lambda: gq.bif(sparse, u),
        "a dense form": lambda: gq.bif(dense, u),
        "greedy": lambda: gq.submodular.greedy(dense, 10),
        "PageRank": lambda: gq.graphs.pagerank_top_k(graph, 5),
        "variances": lambda: gq.gp.predictive_variance(_gaussian, x[:, :2], x[:20, 2:4], noise=0.1),
        "a DPP sample": lambda: gq.dpp.sample_exact(key, sparse),
        "a k-DPP sample": lambda: gq.dpp.sample_exact(key, dense, 10),
        "a short chain": lambda: gq.dpp.sample(key, sparse, num_steps=1000),
    }


def two_sizes(name: str) -> list[float]:
    """The seconds of each call, with x64 off as it is by default."""
    jax.config.update("jax_enable_x64", False)
    key = jax.random.key(0)
    return [time_once(_calls(n, key)[name])[0] for n in (500, 504)]


def first_calls(suite: Suite) -> Iterator[Row]:
    """The peer compiles one plain solver. Each time is the least from three processes."""
    names = (UNIT, *suite.names(*list(_calls(20, None))[1:]))
    once = lambda: [peak_memory(two_sizes, name).result for name in names]
    (unit, _), *ours = np.min([once() for _ in range(suite.size(3, 1))], axis=0)
    for name, (first, other) in zip(names[1:], ours, strict=True):
        note = f"{first / unit:.2g} times as long; then 504 rows take {format_seconds(other)}"
        yield Row(name, "500 rows, in float32", first, UNIT, unit, note)


def _unpadded(job: Callable[[], Any]) -> Any:
    with mock.patch.multiple(limits, PADDED_DENSE=0, PADDED_SPARSE=0):
        return job()


def padding(suite: Suite) -> Iterator[Row]:
    """Warm calls on operators. Just past a power of two, the most rows are added."""
    key = jax.random.key(0)
    for n in suite.size((129, 500, 513, 1025), (40,)):
        sparse, dense = map(gq.as_operator, _kernels(n)[1:])
        u = np.random.default_rng(0).standard_normal(n)
        calls = {
            "a sparse form": lambda L=sparse, u=u: gq.bif(L, u).value,
            "a dense form": lambda L=dense, u=u: gq.bif(L, u).value,
            "a DPP sample": lambda L=sparse: gq.dpp.sample_exact(key, L).mask,
            "a short chain": lambda L=sparse: gq.dpp.sample(key, L, num_steps=1000).mask,
        }
        for name in suite.names(*calls):
            # Each operator remembers whether it was padded, so the peer has copies.
            copies = jax.tree.map(lambda a: a, calls[name].__defaults__)
            many = lambda call, *given: [call(*given) for _ in range(20)][-1]
            ours = partial(many, calls[name])
            ours, plain = in_turns([ours, partial(_unpadded, partial(ours, *copies))], 12, 4.0)
            require_close(ours.result, plain.result, 2e-6, name)
            yield Row(
                f"{name}, warm", f"{n:,} rows", ours.seconds / 20, "no padding", plain.seconds / 20
            )
