"""Fitting a Gaussian process, and its variances under a rough kernel on many points."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import gq_jax as gq

from .harness import Row, best_of, format_seconds, peak_memory, time_once
from .suite import Suite, installed, require_close, require_same

_NOISE, _LENGTH = 0.05, 0.1


def _gaussian(logs: jax.Array, x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.exp(logs[0] - jnp.sum((x - y) ** 2) / (2 * jnp.exp(2 * logs[1])))


def _ours(logs: jax.Array, key: jax.Array, train: jax.Array, targets: jax.Array) -> jax.Array:
    kernel, noise = jax.tree_util.Partial(_gaussian, logs), jnp.exp(logs[2])
    return gq.gp.log_marginal_likelihood(key, kernel, train, targets, noise=noise).value


def _tinygp(logs: jax.Array, _: jax.Array, train: jax.Array, targets: jax.Array) -> jax.Array:
    import tinygp

    kernel = jnp.exp(logs[0]) * tinygp.kernels.ExpSquared(jnp.exp(logs[1]))
    return tinygp.GaussianProcess(kernel, train, diag=jnp.exp(logs[2])).log_probability(targets)


def fitting_step(ours: bool, n: int) -> tuple[float, float, np.ndarray]:
    """The first and the warm seconds, and the likelihood with its gradient."""
    import tinygp  # noqa: F401 (importing it is not part of its first call)

    rng = np.random.default_rng(0)
    train = rng.random((n, 2))
    targets = np.sin(6 * train[:, 0]) + 0.1 * rng.standard_normal(n)
    step = jax.jit(jax.value_and_grad(_ours if ours else _tinygp))
    given = (np.log([1, 0.3, 0.02]), jax.random.key(0), train, targets)
    warm, first, result = best_of(lambda: step(*given), 30, 1.0)
    return first, warm, np.append(*result)


def likelihoods(suite: Suite) -> Iterator[Row]:
    """Each side runs under `jit` in a new process."""
    for n in suite.size((500, 3000), (30,)) if installed("tinygp") else ():
        ours, theirs = (peak_memory(fitting_step, side, n).result for side in (True, False))
        job, case = "a likelihood and its gradient", f"Gaussian in 2-D, n = {n:,}"
        require_close(ours[2], theirs[2], 1e-6, job)
        note = f"first call {format_seconds(ours[0])}, and tinygp's {format_seconds(theirs[0])}"
        yield Row(job, case, ours[1], "tinygp", theirs[1], note)


def _rough(x: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.exp(-jnp.sqrt((x[0] - y[0]) ** 2 + (x[1] - y[1]) ** 2) / _LENGTH)


def _from_neighbours(train: np.ndarray, point: np.ndarray, count: int) -> Any:
    """An upper bound on the variance, which for so many neighbours is nearly exact."""
    near = train[KDTree(train).query(point, count)[1]]
    k = np.exp(-cdist(near, point[None])[:, 0] / _LENGTH)
    covariance = np.exp(-cdist(near, near) / _LENGTH) + _NOISE * np.eye(count)
    return 1 - k @ scipy.linalg.solve(covariance, k, assume_a="pos")


def rough_variances(suite: Suite) -> Iterator[Row]:
    """Ours is timed once, compiling included. Conjugate gradients would take many products."""
    n, count = suite.size((100_000, 1000), (300, 20))
    train, test = np.split(np.random.default_rng(0).random((n + count, 2)), [n])
    set_up, post = time_once(lambda: gq.gp.posterior(_rough, train, noise=_NOISE))
    asking, found = time_once(lambda: post.variance(test, rtol=0.01))
    job, case = f"{count:,} variances to 1%, with set-up", f"Matern 1/2 in 2-D, n = {n:,}"
    require_same(np.all(found.certified) and not np.any(found.status), True, job)
    near = [_from_neighbours(train, point, min(n, 3000)) for point in test[:5]]
    require_close(found.value[:5], near, 0.01, job)

    op, vector = gq.kernel_operator(_rough, train, _NOISE), jnp.ones(n)
    product = best_of(lambda run=jax.jit(gq.Operator.mv): run(op, vector), 1).seconds
    note = f"set-up {format_seconds(set_up)}; {np.count_nonzero(found.steps)} points iterated"
    yield Row(job, case, set_up + asking, "10 products with the kernel", 10 * product, note)
