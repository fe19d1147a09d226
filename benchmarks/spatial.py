"""A kept factor: likelihoods, log-determinants and variances of sparse precision matrices."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import laplacian
from scipy.spatial import Delaunay

import gq_jax as gq
from gq_jax._factor.sparsity import recalled

from .harness import Row, format_seconds, peak_memory, time_once
from .peers import cholmod
from .solvers import poisson
from .suite import Suite, installed, require_close

LOGS = np.log([1.0, 0.2, 0.3])  # of the field's scale, its inverse range and the noise


def with_ridge(matrix: Any) -> sp.csr_array:
    return sp.csr_array(matrix + 0.01 * sp.eye_array(matrix.shape[0])).sorted_indices()


def triangulation(n: int) -> sp.csr_array:
    """The Laplacian of the Delaunay mesh of random points in a square."""
    triangles = Delaunay(np.random.default_rng(0).random((n, 2))).simplices
    edges = (triangles.ravel(), triangles[:, [1, 2, 0]].ravel())
    one_way = sp.csr_array((np.ones(triangles.size), edges), (n, n))
    return sp.csr_array(laplacian(one_way + one_way.T))


def _field(side: int) -> tuple[list[Any], np.ndarray, np.ndarray]:
    """The terms of a Matern field's precision and then of its observations', and the data."""
    rng = np.random.default_rng(0)
    G = poisson(side, 2)
    seen = rng.random(side**2) < 0.2
    terms = [sp.eye_array(side**2), G, G @ G, sp.diags_array(seen * 1.0)]
    return terms, seen, seen * rng.standard_normal(side**2)


def _weights(logs: Any, xp: Any) -> Any:
    scale, kappa, noise = xp.exp(2 * logs)
    return xp.stack([scale * kappa**2, 2 * scale * kappa, scale, 1 / noise])


def _log_likelihood(
    prior: Any, posterior: Any, form: Any, logs: Any, weights: Any, data: Any
) -> Any:
    """But for a constant, from the two log-determinants and the data's form in the posterior."""
    seen, y = data
    fit = weights[3] * (y @ y) - weights[3] ** 2 * form
    return (prior - posterior - fit) / 2 - float(seen.sum()) * logs[2]


def _ours(terms: list[Any], *data: np.ndarray) -> Callable[[np.ndarray], Any]:
    first = gq.factor(gq.linear_combination(_weights(LOGS, np), terms))

    def log_likelihood(logs: jax.Array) -> jax.Array:
        weights = _weights(logs, jnp)
        prior = first.refactor(gq.linear_combination(weights[:3], terms[:3]))
        posterior = first.refactor(gq.linear_combination(weights, terms))
        parts = (prior.logdet(), posterior.logdet(), gq.bif(posterior, data[1]))
        return _log_likelihood(*(part.value for part in parts), logs, weights, data)

    return jax.jit(jax.value_and_grad(log_likelihood))


def _by_differences(terms: list[Any], *data: np.ndarray) -> Callable[[np.ndarray], Any]:
    pattern = sp.csr_array(sum(map(abs, terms))).sorted_indices()
    stacked = np.stack([sp.csr_array(term)[pattern.nonzero()] for term in terms])
    solver = cholmod.Refactoring(pattern)

    def log_likelihood(logs: np.ndarray) -> float:
        weights = _weights(logs, np)
        volumes = [solver.logdet(weights[:k] @ stacked[:k]) for k in (3, 4)]
        return _log_likelihood(*volumes, solver.form(data[1]), logs, weights, data)

    def with_gradient(logs: np.ndarray) -> tuple[float, np.ndarray]:
        changes = [log_likelihood(logs + h) - log_likelihood(logs - h) for h in 1e-5 * np.eye(3)]
        return log_likelihood(logs), np.array(changes) / 2e-5

    return with_gradient


def first_likelihood(side: int) -> float:
    """The seconds from the SciPy terms to the first gradient, analysis included."""
    jax.config.update("jax_enable_x64", False)
    field = _field(side)
    jax.random.key(0)  # so that the time leaves out the start of JAX
    return time_once(lambda: _ours(*field)(LOGS))[0]


def spatial_likelihoods(suite: Suite) -> Iterator[Row]:
    """The peer keeps its analysis too, and takes central differences, which give as many digits."""
    side = suite.size(100, 12)
    case = f"Matern field of {side**2:,} nodes"
    field = _field(side)
    theirs = _by_differences(*field)
    with jax.enable_x64(False):
        ours = _ours(*field)
        mine, peer = suite.race(lambda: ours(LOGS), lambda: theirs(LOGS))
    require_close(mine.result[0], peer.result[0], 1e-5, case)
    require_close(mine.result[1], peer.result[1], 1e-2, case)
    first = mine.first_seconds
    if not suite.quick:
        first = min(peak_memory(first_likelihood, side).result for _ in range(3))
    job, note = "likelihood and gradient, x64 off", f"first call {format_seconds(first)}"
    yield Row(job, case, mine.seconds, "CHOLMOD, differences", peer.seconds, note)


def logdets(suite: Suite) -> Iterator[Row]:
    """The gradient is in every stored value. Each side has analysed the pattern."""
    cases = {
        "grid 300 x 300": lambda: poisson(suite.size(300, 12), 2),
        "triangulation of 40,000": lambda: triangulation(40_000),
        "grid 25 x 25 x 25": lambda: poisson(25, 3),
        "Kronecker product, 1,600": lambda: sp.kron(poisson(40, 1), poisson(40, 1), "csr"),
    }
    for case in suite.names(*cases) if installed("sparsax") else ():
        import sparsax

        A = with_ridge(cases[case]())
        first, F = time_once(lambda A=A: gq.factor(A))
        places = [np.int32(index) for index in A.tocoo().coords]
        functions = (
            lambda values, F=F: F.refactor(values).logdet().value,
            lambda values, p=places, n=F.size: sparsax.logdet(*p, values, n),
        )
        mine, peer = suite.race(*(_with_new_values(f, A.data) for f in functions))
        require_close(mine.result[0], peer.result[0], 1e-8, case)
        require_close(*(t.result[1][places[0] == places[1]] for t in (mine, peer)), 1e-6, case)
        note = f"the first factor, with its analysis, {format_seconds(first)}"
        yield Row("log-determinant and gradient", case, mine.seconds, "sparsax", peer.seconds, note)


def _with_new_values(function: Any, values: np.ndarray) -> Callable[[], Any]:
    """A job whose every call has other values, since sparsax remembers those that it has seen."""
    program = jax.jit(jax.value_and_grad(function))
    calls = itertools.count()
    return lambda: program(values * (1 + 1e-12 * next(calls)))


def kept_diagonal(suite: Suite) -> Iterator[Row]:
    """The inverse's diagonal for new values."""
    side = suite.size(300, 30)
    if installed("selinv"):
        import selinv

        A = with_ridge(poisson(side, 2))
        F = gq.factor(A)
        ours = jax.jit(lambda values: gq.inverse_diagonal(F.refactor(values), rtol=1e-4).value)
        mine, peer = suite.race(
            lambda: ours(A.data), lambda: selinv.selinv(sp.tril(A, format="csc"))
        )
        case = f"grid {side} x {side} plus 0.01 I"
        require_close(mine.result, peer.result, 1e-4, case)
        yield Row(
            "the inverse's diagonal, pattern kept", case, mine.seconds, "SelInv", peer.seconds
        )


def diagonal_under_jit(suite: Suite) -> Iterator[Row]:
    """The inverse's diagonal of an operator that `jit` closes over."""
    n = suite.size(40_000, 900)
    A = with_ridge(triangulation(n))

    def from_nothing(transform: Any) -> Any:
        recalled.cache_clear()
        op = gq.as_operator(A)
        return transform(lambda: gq.inverse_diagonal(op).value)()

    mine, eager = suite.race(lambda: from_nothing(jax.jit), lambda: from_nothing(lambda f: f))
    require_close(mine.result, eager.result, 1e-6, "the diagonal under jit")
    note = "traced and compiled each time"
    job, case = "the inverse's diagonal under jit", f"triangulation of {n:,}"
    yield Row(job, case, mine.seconds, "eager", eager.seconds, note)


def large_factor(side: int) -> list[float]:
    """The seconds of the first factor and of a later log-determinant with its gradient."""
    A = with_ridge(poisson(side, 2))
    first, F = time_once(lambda: gq.factor(A))
    program = jax.jit(jax.value_and_grad(lambda values: F.refactor(values).logdet().value))
    program(A.data)[0].block_until_ready()
    later, (value, gradient) = time_once(lambda: program(A.data))
    line = 2 - 2 * np.cos(np.pi * np.arange(1, side + 1) / (side + 1))
    require_close(value, np.log(line[:, None] + line + 0.01).sum(), 1e-10, "the large grid")
    require_close(np.asarray(gradient) @ A.data, side**2, 1e-10, "the large grid's gradient")
    return [first, later]


def factor_memory(suite: Suite) -> Iterator[Row]:
    """The peak of a process that holds the first factor while it makes others."""
    side = suite.size(1000, 20)
    found = peak_memory(large_factor, side)
    first, later = found.result
    note = f"{found.peak_bytes / 1e9:.2g} GB at the peak; the first factor {format_seconds(first)}"
    yield Row("log-determinant and gradient", f"grid {side:,} x {side:,}", later, note=note)
