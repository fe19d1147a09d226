"""Diverse subsets of a kernel function on many points, and of many lists of different lengths."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gq_jax as gq
from gq_jax._dpp.down_up import DISTANCE, default_num_steps
from gq_jax._schur.choose import as_kernel

from .chains import KEY
from .exact import embeddings, greedy_features
from .harness import Row, best_of, format_seconds, time_once
from .peers import dense
from .suite import Suite, require_close, require_same


def _gaussian(length: float, x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.exp(-jnp.sum((x - y) ** 2) / (2 * length**2))


def _kernel(n: int, length: float) -> tuple[Any, str]:
    """A job that makes the operator from its points, and its description."""
    points = np.random.default_rng(0).random((n, 2))
    make = partial(gq.kernel_operator, jax.tree_util.Partial(_gaussian, length), points)
    return make, f"Gaussian of length {length} in 2-D, n = {n:,}"


def walks(suite: Suite) -> Iterator[Row]:
    """The peer is our own greedy selection, which must look at every item for every pick."""
    n, k = suite.size((10**6, 100), (300, 5))
    make, case = _kernel(n, 0.1)
    ours, greedy = suite.race(
        lambda: gq.dpp.sample(KEY, make(), k, rule="down_up"),
        lambda: gq.submodular.greedy(make(), k),
    )
    run, job = ours.result, f"a sample of {k}, within 1e-3 of the law"
    require_same(run.total_variation <= DISTANCE and not run.open_decisions, True, job)
    note = f"{run.state.step:,} steps; first call {format_seconds(ours.first_seconds)}"
    yield Row(job, case, ours.seconds, "greedy", greedy.seconds, note)


def long_walk(suite: Suite) -> Iterator[Row]:
    """Its start and some of its steps are timed, and the rest are scaled from those."""
    n, k, timed = suite.size((200_000, 2000, 1000), (300, 5, 20))
    make, case = _kernel(n, 0.01)
    steps = default_num_steps(as_kernel(make()), k)
    walk = partial(gq.dpp.sample, KEY, make(), k, rule="down_up")
    start, begun = time_once(lambda: walk(num_steps=0))
    again = time_once(lambda: walk(num_steps=0, init=begun.state))[0]
    some, run = time_once(lambda: walk(num_steps=timed, init=begun.state))
    require_same(len(run.indices), k, case)
    seconds = start + max(some - again, 0) * steps / timed
    note = f"{steps:,} steps, scaled from {timed:,}; its start takes {format_seconds(start)}"
    yield Row(f"a sample of {k:,}, within 1e-3 of the law", case, seconds, note=note)


def stochastic_greedy(suite: Suite) -> Iterator[Row]:
    """Both from the points. The note compares the log-determinants of their sets."""
    n, k = suite.size((200_000, 600), (300, 20))
    make, case = _kernel(n, 0.03)
    ours, plain = (
        best_of(lambda key=key: gq.submodular.greedy(make(), k, key=key), 1) for key in (KEY, None)
    )
    gains = [float(timing.result.upper.mean()) for timing in (ours, plain)]
    require_close(np.exp(gains[0]), np.exp(gains[1]), 0.1, case)
    note = f"mean gain {gains[0]:.3f} against {gains[1]:.3f}"
    yield Row(f"stochastic greedy, {k} picks", case, ours.seconds, "plain", plain.seconds, note)


@jax.jit
@jax.vmap
def _padded_lists(X: jax.Array, quality: jax.Array) -> jax.Array:
    L = gq.feature_operator(X, quality=quality)
    return gq.submodular.greedy(L, 10, allow_fewer=True).indices


def ragged_lists(suite: Suite) -> Iterator[Row]:
    """The batch is padded with items of no quality, which is in its time."""
    lengths = np.random.default_rng(0).integers(20, 200, suite.size(200, 3))
    lists = [embeddings(n, 64) for n in lengths]

    def batched() -> jax.Array:
        X, quality = np.zeros((len(lists), 199, 64)), np.zeros((len(lists), 199))
        for i, n in enumerate(lengths):
            X[i, :n], quality[i, :n] = lists[i]
        return _padded_lists(X, quality)

    alone, together, theirs = suite.race(
        lambda: [greedy_features(*one, 10) for one in lists],
        batched,
        lambda: [dense.greedy_features(*one, 10) for one in lists],
    )
    case = f"{len(lists)} lists of 20 to 199, k = 10"
    for job, ours in (("greedy, one call each", alone), ("greedy, padded and by vmap", together)):
        require_same(ours.result, theirs.result, job)
        yield Row(job, case, ours.seconds, "a NumPy loop", theirs.seconds)
