"""A service's life: requests with new functions, sizes and patterns, and what stays behind."""

import gc
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp

import gq_jax as gq

from .harness import Row, peak_memory
from .suite import Suite, require_close

MAPS = Path("/proc/self/maps")
SIZES = 399  # of the requests that need a new program. After so many, the sizes come round again


class Look(NamedTuple):
    """What the process holds after some requests."""

    requests: int
    seconds: float
    maps: int
    resident_bytes: int
    array_bytes: int


def _function(rng: np.random.Generator, n: int, scale: float) -> None:
    """A new lambda over a new array of 2,000 rows."""
    J = rng.standard_normal((2000, n)) / 45
    held = jnp.asarray(J)
    op = gq.as_operator(lambda v: scale * (held.T @ (held @ v)), ridge=1.0, size=n)
    u = rng.standard_normal(n)
    exact = u @ np.linalg.solve(scale * J.T @ J + np.eye(n), u)
    require_close(gq.bif(op, u).value, exact, 1e-5, "a function")


def _graph(rng: np.random.Generator, n: int) -> sp.csr_array:
    """A new pattern: a ring with as many chords."""
    ends = np.tile(np.arange(n), 2), np.append(np.roll(np.arange(n), 1), rng.permutation(n))
    links = sp.csr_array((np.ones(2 * n), ends), shape=(n, n))
    return sp.csr_array(9 * sp.eye_array(n) - links - links.T)


def _pattern(rng: np.random.Generator, n: int, keeps_factor: bool) -> None:
    matrix, u = _graph(rng, n), rng.standard_normal(n)
    exact = u @ np.linalg.solve(matrix.toarray(), u)
    bounds = gq.bif(gq.factor(matrix) if keeps_factor else matrix, u)
    require_close(bounds.value, exact, 1e-5, "a sparse matrix")


def _posterior(rng: np.random.Generator, n: int) -> None:
    """A new lambda over new lengths, on new points."""
    points, lengths = rng.uniform(0, 5, (n, 2)), rng.uniform(0.5, 1, 2)
    kernel = lambda x, y: jnp.exp(-jnp.sum(((x - y) / lengths) ** 2))
    K = np.exp(-np.sum(((points[:, None] - points) / lengths) ** 2, axis=2))
    exact = 1 - K[0] @ np.linalg.solve(K + 0.1 * np.eye(n), K[0])
    variance = gq.gp.posterior(kernel, points, noise=0.1).variance(points[:1])
    require_close(variance.value, exact, 1e-5, "a variance")


def _entries(rng: np.random.Generator, n: int) -> None:
    """A call that is not padded, and so is compiled for every size."""
    matrix = _graph(rng, n).toarray()
    bounds = gq.inverse_diagonal(matrix, [0, 1], method="gql")
    require_close(bounds.value, np.linalg.inv(matrix).diagonal()[:2], 1e-5, "a diagonal")


def _request(number: int, novel_every: int) -> None:
    """Most are new only in their numbers, their pattern or a size that padding absorbs."""
    rng = np.random.default_rng(number)
    turn, place = divmod(number, novel_every)
    if place == 0:
        n = 30 + turn % SIZES
        novel = (
            lambda: _function(rng, n, rng.uniform(1, 2)),
            lambda: _entries(rng, n),
            lambda: _pattern(rng, n, True),
        )
        novel[turn % 3]()
    else:
        n = int(rng.integers(70, 128))
        usual = (
            lambda: _function(rng, 50, 1.0),
            lambda: _pattern(rng, n, False),
            lambda: _posterior(rng, n),
        )
        usual[number % 3]()


def soak(requests: int, looks: int, novel_every: int) -> list[Look]:
    """Serve the requests, of which one in `novel_every` needs a new program, and look at times."""
    begin, found = time.perf_counter(), []
    earlier = {id(array): array for array in jax.live_arrays()}  # held, so that no id is reused
    for number in range(1, requests + 1):
        _request(number, novel_every)
        if number % (requests // looks) == 0:
            gc.collect()
            pages = int(Path("/proc/self/statm").read_text().split()[1])
            arrays = sum(array.nbytes for array in jax.live_arrays() if id(array) not in earlier)
            maps = MAPS.read_text().count("\n")
            found.append(Look(number, time.perf_counter() - begin, maps, 4096 * pages, arrays))
    return found


def long_life(suite: Suite) -> Iterator[Row]:
    """Each row is the mean time of a request since the last.

    JAX keeps its traces of `jax.numpy` functions for every new size, so the memory can be level
    only once the sizes recur. They do after 2,000 requests. It then takes about 2,000 more to stop
    rising.
    """
    if not MAPS.exists():
        return
    before = Look(0, 0.0, 0, 0, 0)
    looks = peak_memory(soak, *suite.size((4400, 11, 5), (5, 1, 5))).result
    for look in looks:
        each = (look.seconds - before.seconds) / (look.requests - before.requests)
        note = f"{look.resident_bytes / 1e6:,.0f} MB resident, {look.maps:,} memory maps"
        note += f", {look.array_bytes:,} bytes of arrays"
        yield Row("a long life", f"after {look.requests:,} requests", each, note=note)
        before = look
    if not suite.quick:
        require_close(looks[-1].maps, looks[3].maps, 0.03, "the last memory maps")
        require_close(looks[-1].resident_bytes, looks[-3].resident_bytes, 0.03, "the last memory")
