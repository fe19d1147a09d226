"""The default method beside the better of the two that it chooses between."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import cdist

import gq_jax as gq

from .forms import RTOL
from .harness import Row, best_of
from .solvers import poisson
from .suite import Suite, require_close
from .variances import CASES, NOISE

CONDITIONS = (1e2, 1e4, 1e6)
FORMS = (1, 64)


class Family(NamedTuple):
    """Semidefinite matrices of one kind, which a ridge gives any condition number."""

    name: str
    sizes: tuple[int, ...]
    small: int  # the size in quick mode
    make: Callable[[int], Callable[[float], gq.Operator]]  # from a size, and then a ridge


def _points(n: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(0, 10, (n, 2))


def _matern(n: int) -> Callable[[float], gq.Operator]:
    r = 3**0.5 * cdist(_points(n), _points(n))
    matrix = (1 + r) * np.exp(-r)
    return lambda ridge: gq.as_operator(matrix, ridge=ridge)


def _clustered(n: int) -> Callable[[float], gq.Operator]:
    """Quadrature needs a dozen steps, whatever the condition number foretells."""
    features = np.random.default_rng(0).standard_normal((n, 10))
    return lambda ridge: gq.as_operator(features @ features.T, ridge=ridge)


def _grid(dimensions: int) -> Callable[[int], Callable[[float], gq.Operator]]:
    def make(n: int) -> Callable[[float], gq.Operator]:
        matrix = poisson(round(n ** (1 / dimensions)), dimensions)
        return lambda ridge: gq.as_operator(matrix, ridge=ridge)

    return make


def _features(n: int) -> Callable[[float], gq.Operator]:
    features = np.random.default_rng(0).standard_normal((n, 200)) * np.geomspace(1, 1e-3, 200)
    return lambda ridge: gq.feature_operator(features, ridge)


def _kernel(n: int) -> Callable[[float], gq.Operator]:
    return lambda ridge: gq.kernel_operator(_gaussian, _points(n), ridge)


def _gaussian(x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.exp(-jnp.sum((x - y) ** 2) / 2)


FAMILIES = (
    Family("dense Matern 3/2", (500, 1500, 4000), 300, _matern),
    Family("dense, rank 10 plus a ridge", (1500, 4000), 0, _clustered),
    Family("Poisson in 2-D", (50**2, 200**2), 0, _grid(2)),
    Family("Poisson in 3-D", (22**3,), 0, _grid(3)),
    Family("200 features", (10_000,), 0, _features),
    Family("a kernel function", (1500,), 0, _kernel),
)


class Times(NamedTuple):
    """Warm seconds. Quadrature's are infinite if it was stopped, being well behind the factor."""

    auto: float
    gql: float
    direct: float

    @property
    def better(self) -> float:
        return min(self.gql, self.direct)


def times_of(op: gq.Operator, vectors: np.ndarray) -> Times:
    """The times of the three methods, whose answers must agree."""

    def timed(**options: object) -> tuple[float, gq.Bounds]:
        timing = best_of(lambda: gq.bif(op, vectors, throw=False, **options), 3, 0.5)
        return timing.seconds, timing.result

    direct, exact = timed(method="direct")
    auto, ours = timed()
    ten_steps, _ = timed(max_steps=10, rtol=0.0)
    gql, iterated = timed(max_steps=20 + int(30 * direct / ten_steps))
    require_close(ours.value, exact.value, 2 * RTOL, "auto")
    assert not (ours.status.any() or exact.status.any())
    return Times(auto, np.inf if iterated.status.any() else gql, direct)


def grid_of(family: Family, sizes: tuple[int, ...]) -> Iterator[tuple[str, Times]]:
    """The times for every size, condition number and batch."""
    for n in sizes:
        with_ridge = family.make(n)
        norm = float(with_ridge(1.0).lambda_max)
        for condition in CONDITIONS:
            op = with_ridge(norm / condition)
            for forms in FORMS:
                vectors = np.random.default_rng(1).standard_normal((forms, n))
                yield f"n = {n:,}, condition {condition:.0e}, {forms}", times_of(op, vectors)


def default_method(suite: Suite) -> Iterator[Row]:
    """For each family, the case in which `"auto"` is furthest behind."""
    for family in FAMILIES:
        if suite.quick and not family.small:
            continue
        cases = dict(grid_of(family, suite.size(family.sizes, (family.small,))))
        losses = {case: times.auto / times.better for case, times in cases.items()}
        worst = max(losses, key=losses.__getitem__)
        times = cases[worst]
        peer = '"gql"' if times.gql < times.direct else '"direct"'
        typical = 1 / np.median(list(losses.values()))
        note = f"{worst} at once; the median of {len(cases)} cases is {typical:.2f}"
        yield Row('"auto" at its worst', family.name, times.auto, peer, times.better, note)


def posterior_under_jit(suite: Suite) -> Iterator[Row]:
    """Variances from a posterior that is made inside `jit`, beside the same calls outside it."""
    n, queries = suite.size((3000, 1000), (60, 10))
    for name in suite.names(*CASES):
        case = CASES[name]
        points = case.points(n, queries)

        def job(train: np.ndarray, test: np.ndarray, kernel: Callable = case.kernel) -> gq.Bounds:
            return gq.gp.posterior(kernel, train, noise=NOISE).variance(test)

        eager, traced = (suite.time(lambda f=f, a=points: f(*a)) for f in (job, jax.jit(job)))
        require_close(traced.result.value, eager.result.value, 2 * RTOL, name)
        title = f"{queries:,} variances, all under jit"
        yield Row(title, f"{name}, n = {n:,}", traced.seconds, "outside jit", eager.seconds)
