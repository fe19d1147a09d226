"""Bounds on forms, beside iterative solvers and factorisations."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import gq_jax as gq

from . import data
from .harness import Row, best_of, format_seconds, time_once
from .peers import cholmod, iterative
from .suite import Suite, require_close, require_same

RTOL = 1e-6


def exact_and_steps(op: gq.Operator, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The forms, and the fewest steps of conjugate gradients that come within `RTOL` of each."""
    tight = gq.bif(op, vectors, rtol=1e-8, method="gql")
    exact = np.asarray(tight.value)
    # With no step to spare, a lower bound from Gauss alone is what the peers compute.
    gauss = np.asarray(gq.gql.history(op, vectors, int(tight.steps.max())).gauss)
    return exact, 1 + np.argmax(exact[:, None] - gauss <= RTOL * exact[:, None], axis=1)


def fastest_peer(matrix: Any, vectors: Any, exact: Any, steps: Any) -> tuple[str, float, str]:
    """The best iterative peer's name and time, and a note of the others'."""
    seconds = {}
    for name, job in iterative.all_peers(matrix, vectors, steps).items():
        timing = None if name == "SciPy CG" and len(vectors) > 1 else best_of(job, 3, 1.0)
        seconds[name], values = time_once(job) if timing is None else timing[::2]
        require_close(np.ravel(values), exact, 1.5 * RTOL, name)
    best = min(seconds, key=seconds.__getitem__)
    others = (f"{name} {format_seconds(t)}" for name, t in seconds.items() if name != best)
    return best, seconds[best], ", ".join(others)


def dense_cholesky(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The forms by LAPACK."""
    factor = scipy.linalg.cholesky(matrix, lower=True, check_finite=False)
    return np.sum(scipy.linalg.solve_triangular(factor, vectors.T, lower=True) ** 2, axis=0)


def sparse_batch(suite: Suite) -> Iterator[Row]:
    """Random vectors on a graph whose factor is costly."""
    name = "epinions"
    (matrix, op), rng = suite.kernel(name), np.random.default_rng(0)
    host = rng.standard_normal((64, op.size))
    vectors, (exact, steps) = jnp.asarray(host), exact_and_steps(op, host)
    job, ours = "64 forms to 1e-6", suite.time(lambda: gq.bif(op, vectors, rtol=RTOL))
    require_close(ours.result.value, exact, RTOL, job)
    peer, theirs, note = fastest_peer(matrix, host, exact, steps)
    factored, values = time_once(lambda: cholmod.forms(matrix, host))
    require_close(values, exact, RTOL, "CHOLMOD")
    note += f", CHOLMOD {format_seconds(factored)}"
    note += f"; {ours.result.steps.mean():.0f} steps against {steps.mean():.0f}"
    yield Row(job, name, ours.seconds, peer, theirs, note)

    count = suite.size(1000, 100)
    which = np.arange(count) % 64
    many, thresholds = vectors[which], exact[which] * 2 ** rng.uniform(-1, 1, count)
    asked = suite.time(lambda: gq.compare(op, many, thresholds))
    require_same(asked.result.exceeds, exact[which] > thresholds, "thresholds")
    seconds, values = time_once(lambda: cholmod.forms(matrix, host[which]))
    require_close(values, exact[which], RTOL, "CHOLMOD")
    note = f"{asked.result.steps.mean():.1f} steps each; "
    note += f"{peer} {format_seconds(theirs * count / 64)}, scaled from 64 forms"
    yield Row(f"{count:,} thresholds", name, asked.seconds, "CHOLMOD", seconds, note)


def uneven_batch(suite: Suite) -> Iterator[Row]:
    """One form in 50 is far harder than the rest. The peer is an even batch of as many steps.

    The hard forms run until rounding stops them. The batch is then run again with refinement by
    residuals, which is most of the time.
    """
    op = gq.as_operator(data.grid_kernel(suite.size(150, 15)), ridge=1e-4)
    vectors = jnp.asarray(np.random.default_rng(0).standard_normal((200, op.size)))
    run = lambda limits: suite.time(
        lambda: gq.bif(op, vectors, rtol=0, max_steps=limits, throw=False)
    )
    uneven = run(np.where(np.arange(200) % 50 == 49, 500, 10))
    total = int(uneven.result.steps.sum())
    even = run(np.full(200, total // 200))
    waste = 200 * int(uneven.result.steps.max()) / total
    note = f"the slowest form times the batch is {waste:.0f} times the steps"
    yield Row("one hard form in 50", "grid", uneven.seconds, "an even batch", even.seconds, note)


def reflected(n: int) -> np.ndarray:
    """Eigenvalues spread evenly from 1 to 100, in a basis of three random reflections."""
    matrix = np.diag(np.linspace(1, 100, n))
    for v in np.random.default_rng(0).standard_normal((3, n)):
        v = v / np.linalg.norm(v)
        w = 2 * (matrix @ v - (v @ matrix @ v) * v)
        matrix -= np.outer(v, w) + np.outer(w, v)
    return matrix


def overhead(suite: Suite) -> Iterator[Row]:
    """A whole call from Python. By default it waits for the result, to check its status."""
    op, u = gq.as_operator(np.eye(10) + 0.1), jnp.arange(10.0)
    seconds = suite.time(lambda: [gq.bif(op, u) for _ in range(200)][-1]).seconds
    yield Row("a call on a tiny matrix", "10 x 10", seconds / 200)


def gradient_and_race(suite: Suite) -> Iterator[Row]:
    """The cost of a derivative, and the gain from racing."""
    matrix, op = suite.kernel("hep")
    stored = BCOO.from_scipy_sparse(matrix)
    u = jnp.asarray(np.random.default_rng(0).standard_normal(op.size))

    def value(values: jax.Array, u: jax.Array) -> jax.Array:
        A = BCOO((values, stored.indices), shape=stored.shape)
        return gq.bif(gq.as_operator(A, 0.999 * data.RIDGE), u, rtol=RTOL).value

    plain, both = jax.jit(value), jax.jit(jax.value_and_grad(value, (0, 1)))
    times = [suite.time(lambda f=f: f(stored.data, u)).seconds for f in (both, plain)]
    yield Row("value and gradient", "hep", times[0], "the value", times[1])

    items = np.random.default_rng(0).permutation(op.size)[: suite.size(2000, 100)]
    units = jnp.asarray(sp.eye_array(op.size, format="csr")[items].toarray())
    race = suite.time(lambda: gq.top_k(op, units, 10, throw=False))
    every = best_of(lambda: gq.bif(op, units, rtol=RTOL), 1)
    values = np.asarray(every.result.value)
    require_close(
        values[np.asarray(race.result.indices)], np.sort(values)[:-11:-1], 2 * RTOL, "race"
    )
    yield Row(f"best 10 of {len(items):,}", "hep", race.seconds, "all to 1e-6", every.seconds)
