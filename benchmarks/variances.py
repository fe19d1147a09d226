"""Gaussian-process variances: whole jobs, from the user's NumPy arrays to the answer."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from scipy.spatial.distance import cdist

import gq_jax as gq

from .harness import Row, best_of, peak_memory, time_once
from .suite import Suite, installed, require_close, require_same

NOISE, RTOL = 1e-2, 1e-2


class Case(NamedTuple):
    """A kernel of unit variance, on points in a cube with sides of 8."""

    dimension: int
    kernel: Callable[[jax.Array, jax.Array], jax.Array]
    metric: str
    rate: float  # the kernel is `exp(-rate * distance)`, in SciPy's metric

    def points(self, n: int, queries: int) -> list[np.ndarray]:
        """The training points and the test points."""
        return np.split(np.random.default_rng(0).uniform(-4, 4, (n + queries, self.dimension)), [n])

    def gram(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The kernel's matrix, with no temporary."""
        values = cdist(a, b, self.metric)
        return np.exp(np.multiply(values, -self.rate, out=values), out=values)


SMOOTH, ROUGH = "Gaussian in 2-D", "Matern 1/2 in 5-D"
CASES = {
    SMOOTH: Case(2, lambda x, y: jnp.exp(-jnp.sum((x - y) ** 2) / 2), "sqeuclidean", 0.5),
    ROUGH: Case(5, lambda x, y: jnp.exp(-jnp.linalg.norm(x - y) / 4), "euclidean", 0.25),
}


def _cholesky_in_place(matrix: np.ndarray, width: int = 2000) -> np.ndarray:
    """The lower factor, by panels: one LAPACK call has crashed the process at n = 20,000."""
    if len(matrix) <= 4 * width:
        return scipy.linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
    for start in range(0, len(matrix), width):
        panel, end = matrix[start:, start : start + width], start + width
        panel -= matrix[start:, :start] @ matrix[start:end, :start].T
        panel[:width] = top = scipy.linalg.cholesky(panel[:width], lower=True, check_finite=False)
        below = scipy.linalg.solve_triangular(top, panel[width:].T, lower=True, check_finite=False)
        panel[width:] = below.T
    return matrix


def _factor(case: Case, train: np.ndarray) -> np.ndarray:
    matrix = case.gram(train, train)
    matrix[np.diag_indices(len(train))] += NOISE
    return _cholesky_in_place(matrix.T)


def _from_factor(case: Case, factor: np.ndarray, train: np.ndarray, test: np.ndarray) -> np.ndarray:
    half = scipy.linalg.solve_triangular(
        factor, case.gram(test, train).T, lower=True, overwrite_b=True, check_finite=False
    )
    return 1 - np.einsum("ij,ij->j", half, half)


def _dense(case: Case, train: np.ndarray, test: np.ndarray) -> np.ndarray:
    return _from_factor(case, _factor(case, train), train, test)


def _ours(case: Case, train: np.ndarray, test: np.ndarray) -> gq.Bounds:
    return gq.gp.predictive_variance(case.kernel, train, test, noise=NOISE, rtol=RTOL)


def _tinygp(name: str) -> Callable[[np.ndarray, np.ndarray], jax.Array]:
    """Compiled whole, so that XLA may drop what the variances do not need."""
    import tinygp

    rough = tinygp.kernels.Exp(4.0, distance=tinygp.kernels.L2Distance())
    kernel = rough if name == ROUGH else tinygp.kernels.ExpSquared(1.0)

    @jax.jit
    def job(train: jax.Array, test: jax.Array) -> jax.Array:
        process = tinygp.GaussianProcess(kernel, train, diag=NOISE)
        return process.condition(jnp.zeros(len(train)), test, diag=0.0).gp.variance

    return job


def contest(name: str, n: int, count: int) -> tuple[Any, dict[str, Any]]:
    """Our job and each peer's. The peers are exact to rounding, which no tolerance makes faster."""
    case = CASES[name]
    points = case.points(n, count)
    peers = {"dense Cholesky": lambda: _dense(case, *points)}
    if installed("tinygp"):
        peers["tinygp"] = lambda job=_tinygp(name): job(*points)
    return lambda: _ours(case, *points), peers


def our_variances(n: int, counts: tuple[int, ...]) -> list[tuple[float, np.ndarray]]:
    """The warm time and the variances, for each number of test points."""
    case = CASES[SMOOTH]
    train, test = case.points(n, max(counts))
    timings = [best_of(lambda m=m: _ours(case, train, test[:m]), 1) for m in counts]
    return [(timing.seconds, np.asarray(timing.result.value)) for timing in timings]


def factored_variances(n: int, counts: tuple[int, ...]) -> list[tuple[float, np.ndarray]]:
    """The same from one dense factor, whose time is in each."""
    case = CASES[SMOOTH]
    train, test = case.points(n, max(counts))
    seconds, factor = time_once(lambda: _factor(case, train))
    answers = (time_once(lambda m=m: _from_factor(case, factor, train, test[:m])) for m in counts)
    return [(seconds + more, values) for more, values in answers]


def many_variances(suite: Suite) -> Iterator[Row]:
    """Each side runs in a process of its own, for its peak memory."""
    n, counts = suite.size((20_000, (20, 10_000)), (300, (20,)))
    ours, dense = (peak_memory(job, n, counts) for job in (our_variances, factored_variances))
    share = ours.peak_bytes / dense.peak_bytes
    memory = f"peak memory {ours.peak_bytes / 1e9:.2f} GB, {share:.0%} of the peer's"
    for count, mine, theirs in zip(counts, ours.result, dense.result, strict=True):
        require_close(mine[1], theirs[1], RTOL, "variances")
        job, where = f"{count:,} variances to 1%", f"{SMOOTH}, n = {n:,}"
        note = memory if count == max(counts) else ""
        yield Row(job, where, mine[0], "dense Cholesky", theirs[0], note)


def _our_rounds(case: Case, train: np.ndarray, candidates: np.ndarray, rounds: int) -> Any:
    """The picks, and the rounds that compiled something."""
    compiled, picks = set(), []

    def listen(event: str, *_: Any, **__: Any) -> None:
        if "backend_compile" in event:
            compiled.add(len(picks))

    jax.monitoring.register_event_duration_secs_listener(listen)
    post = gq.gp.posterior(case.kernel, train, noise=NOISE)
    for _ in range(rounds):
        best = np.asarray(post.most_uncertain(candidates).indices)[0]
        post = post.update(candidates[best])
        picks.append(best)
    jax.block_until_ready(post)
    jax.monitoring.unregister_event_duration_listener(listen)
    return picks, len(compiled)


def _dense_rounds(case: Case, train: np.ndarray, candidates: np.ndarray, rounds: int) -> list[int]:
    picks: list[int] = []
    for _ in range(rounds):
        picks.append(
            int(np.argmax(_dense(case, np.vstack([train, candidates[picks]]), candidates)))
        )
    return picks


def active_learning(suite: Suite) -> Iterator[Row]:
    """Each round observes the most uncertain of some candidates. Set-up is included."""
    n, count, rounds = suite.size((4000, 1000, 50), (300, 20, 5))
    for name in suite.names(*CASES):
        given = (CASES[name], *CASES[name].points(n, count), rounds)
        compiling = _our_rounds(*given)[1]
        seconds, (picks, _) = time_once(lambda given=given: _our_rounds(*given))
        peer_seconds, exact = time_once(lambda given=given: _dense_rounds(*given))
        require_same(picks, exact, "the most uncertain candidates")
        job, where = f"{rounds} rounds of most_uncertain and update", f"{name}, n = {n:,}"
        note = f"{count:,} candidates; a first run compiles in {compiling} rounds"
        yield Row(job, where, seconds, "dense Cholesky each round", peer_seconds, note)


def _narrow(x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.exp(-jnp.sum((x - y) ** 2) / (2 * 0.2**2))


def single_precision(suite: Suite) -> Iterator[Row]:
    """The width of float32 bounds, with x64 off, for a kernel of length 0.2 in the unit square."""
    n, count = suite.size((2000, 200), (300, 20))
    case = Case(2, _narrow, "sqeuclidean", 1 / (2 * 0.2**2))
    train, test = np.split(np.random.default_rng(0).random((n + count, 2)), [n])
    with jax.enable_x64(False):
        ours = suite.time(lambda: gq.gp.predictive_variance(_narrow, train, test, noise=NOISE))
    dense = suite.time(lambda: _dense(case, train, test))
    lower, upper, exact = np.asarray(ours.result.lower), np.asarray(ours.result.upper), dense.result
    require_same((lower <= exact) & (exact <= upper), np.ones(count, bool), "float32 bounds")
    note = f"median width {np.median((upper - lower) / exact):.2%}"
    job, where = f"{count} variances in float32", f"Gaussian in 2-D, n = {n:,}"
    yield Row(job, where, ours.seconds, "dense Cholesky in float64", dense.seconds, note)
