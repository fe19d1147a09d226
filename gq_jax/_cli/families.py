"""Each family of calls on a small structured problem, with its exact answer and a plain baseline.

The exact answers come from NumPy in float64, on the very numbers that the library is given.
"""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.scipy.linalg import solve_triangular

import gq_jax as gq

from .demo import grid_kernel

RIDGE = 0.25
_SIDE = 32  # of the grid, whose square is the size of every matrix
_EXACT_TO = 1e-12  # the share of itself by which an exact answer may be rounded


class Trial(NamedTuple):
    """A call, what is wrong with its result if anything, and the same job in plain JAX."""

    call: Callable[[], Any]
    fault: Callable[[Any], str | None]
    baseline: Callable[[], Any]


def _tolerance(dtype: np.dtype) -> float:
    return 1e-3 if dtype == np.float32 else 1e-6


def _bounds_fault(exact: Any, width: float, bounds: Any, scale: Any = None) -> str | None:
    """What is wrong with bounds that must hold the truth, within a `width` of it or of a scale."""
    lower, upper = (np.asarray(end, float) for end in (bounds.lower, bounds.upper))
    scale = np.abs(exact) if scale is None else scale
    if not np.all((lower <= exact + _EXACT_TO * scale) & (exact - _EXACT_TO * scale <= upper)):
        return "the bounds do not hold the exact value"
    if not np.all(bounds.certified):
        return "the bounds are not certified"
    if not np.all(upper - lower <= 1.01 * width * scale):
        return "the bounds are wider than the tolerance"
    return None


def _unless(holds: Any, fault: str) -> str | None:
    return None if np.all(holds) else fault


def _normal(dtype: np.dtype, *shape: int) -> np.ndarray:
    return np.random.default_rng(shape).standard_normal(shape).astype(dtype)


def _features(dtype: np.dtype) -> np.ndarray:
    return _normal(dtype, _SIDE**2, 48) / dtype.type(20)


def _dense(dtype: np.dtype) -> np.ndarray:
    features = _features(dtype)
    gram = features @ features.T
    return (gram + gram.T) / 2


def _sparse(dtype: np.dtype) -> Any:
    """A grid, with a hub whose row is long."""
    n = _SIDE**2
    spokes = scipy.sparse.eye_array(n - 1, n, k=1).tolil()
    spokes[:, 0] = -1
    return scipy.sparse.csr_array(grid_kernel(_SIDE) + spokes.T @ spokes / 256, dtype=dtype)


def _with_ridge(matrix: Any) -> np.ndarray:
    dense = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
    return dense.astype(float) + RIDGE * np.eye(len(dense))


def _gram_of(features: np.ndarray) -> np.ndarray:
    return features.astype(float) @ features.astype(float).T


def _exact_forms(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.sum(vectors * np.linalg.solve(matrix, vectors.T.astype(float)).T, axis=1)


def _baseline(function: Callable[..., Any], dtype: np.dtype, *arrays: np.ndarray) -> Any:
    """A jitted function of dense arrays that are already on the device."""
    return partial(jax.jit(function), *jax.device_put([a.astype(dtype) for a in arrays]))


def _by_cholesky(matrix: Any, vectors: Any) -> Any:
    return jnp.sum(solve_triangular(jnp.linalg.cholesky(matrix), vectors.T, lower=True) ** 2, 0)


def _forms(op: gq.Operator, matrix: np.ndarray) -> Trial:
    dtype = np.dtype(op.dtype)
    vectors = _normal(dtype, 16, op.size)
    width = _tolerance(dtype)
    call = partial(gq.bif, op, jnp.asarray(vectors), rtol=width, method="gql")
    fault = partial(_bounds_fault, _exact_forms(matrix, vectors), width)
    return Trial(call, fault, _baseline(_by_cholesky, dtype, matrix, vectors))


def _dense_forms(dtype: np.dtype) -> Trial:
    matrix = _dense(dtype)
    return _forms(gq.as_operator(jnp.asarray(matrix), ridge=RIDGE), _with_ridge(matrix))


def _sparse_forms(dtype: np.dtype) -> Trial:
    matrix = _sparse(dtype)
    return _forms(gq.as_operator(matrix, ridge=RIDGE), _with_ridge(matrix))


def _function_forms(dtype: np.dtype) -> Trial:
    features = jnp.asarray(_features(dtype))
    loss = lambda v: jnp.sum((v @ features) ** 2) / 2
    hessian = jax.linearize(jax.grad(loss), features[:, 0])[1]
    op = gq.as_operator(hessian, ridge=RIDGE, like=features[:, 0])
    return _forms(op, _with_ridge(_gram_of(np.asarray(features))))


def _proved_solves(dtype: np.dtype) -> Trial:
    matrix = _dense(dtype)
    exact = _with_ridge(matrix)
    vectors = _normal(dtype, 4, len(matrix))
    op = gq.as_operator(jnp.asarray(matrix), ridge=RIDGE)

    def fault(found: Any) -> str | None:
        residuals = vectors - np.asarray(found.x, float) @ exact
        errors = np.sqrt(_exact_forms(exact, residuals))
        sizes = np.sqrt(_exact_forms(exact, vectors))
        claimed = np.asarray(found.error, float)
        return (
            _unless(errors <= claimed + _EXACT_TO * sizes, "a solution is outside its bound")
            or _unless(claimed <= 1.01 * _tolerance(dtype) * sizes, "a bound is too wide")
            or _unless(found.proved, "the bounds are not proved")
        )

    baseline = _baseline(lambda A, b: jnp.linalg.solve(A, b.T), dtype, exact, vectors)
    return Trial(partial(gq.solve, op, jnp.asarray(vectors), prove=True), fault, baseline)


def _gradients(dtype: np.dtype) -> Trial:
    features = _features(dtype)
    u = _normal(dtype, 1, len(features))
    x = np.linalg.solve(_with_ridge(_gram_of(features)), u[0].astype(float))
    exact = -2 * np.outer(x, x @ features)
    rtol = 1e-5 if dtype == np.float32 else 1e-12
    form = lambda X: gq.bif(gq.feature_operator(X, RIDGE), u[0], rtol=rtol).value

    def fault(found: Any) -> str | None:
        error = np.linalg.norm(np.asarray(found) - exact) / np.linalg.norm(exact)
        return _unless(error <= 3 * rtol**0.5, "it is too far from the exact one")

    plain = lambda X, u: _by_cholesky(X @ X.T + RIDGE * jnp.eye(len(X), dtype=X.dtype), u)[0]
    call = partial(jax.jit(jax.grad(form)), jnp.asarray(features))
    return Trial(call, fault, _baseline(jax.grad(plain), dtype, features, u))


def _rankings(dtype: np.dtype) -> Trial:
    matrix = _sparse(dtype)
    vectors = _normal(dtype, 64, matrix.shape[0]) * np.linspace(1, 2, 64, dtype=dtype)[:, None]
    exact = np.argsort(-_exact_forms(_with_ridge(matrix), vectors))[:5]
    call = partial(gq.top_k, gq.as_operator(matrix, ridge=RIDGE), jnp.asarray(vectors), 5)
    fault = lambda found: _unless(np.asarray(found.indices) == exact, "the order is wrong")
    plain = lambda A, vectors: jax.lax.top_k(_by_cholesky(A, vectors), 5)
    return Trial(call, fault, _baseline(plain, dtype, _with_ridge(matrix), vectors))


def _matrix_functions(dtype: np.dtype) -> Trial:
    matrix = _sparse(dtype)
    vectors = _normal(dtype, 8, matrix.shape[0])

    def by_eigenvectors(A: Any, vectors: Any, xp: Any = jnp) -> Any:
        values, basis = xp.linalg.eigh(A)
        return (vectors @ basis) ** 2 @ xp.sqrt(values)

    exact = by_eigenvectors(_with_ridge(matrix), vectors, np)
    op = gq.as_operator(matrix, ridge=RIDGE)
    call = partial(gq.function_form, op, jnp.asarray(vectors), "sqrt", max_steps=100)
    baseline = _baseline(by_eigenvectors, dtype, _with_ridge(matrix), vectors)
    return Trial(call, partial(_bounds_fault, exact, _tolerance(dtype)), baseline)


def _kept_factors(dtype: np.dtype) -> Trial:
    matrix = (_sparse(dtype) + RIDGE * scipy.sparse.eye_array(_SIDE**2)).astype(dtype)
    matrix.sum_duplicates()  # which sorts its values, as `refactor` takes them
    dense = matrix.toarray().astype(float)
    factor = gq.factor(matrix)

    def both(values: Any) -> tuple[Any, Any]:
        refactored = factor.refactor(values)
        return refactored.logdet(), gq.inverse_diagonal(refactored)

    def fault(found: Any) -> str | None:
        exact = (np.linalg.slogdet(dense)[1], np.linalg.inv(dense).diagonal())
        faults = map(_bounds_fault, exact, [_tolerance(dtype)] * 2, found)
        return next(filter(None, faults), None)

    plain = lambda A: (jnp.linalg.slogdet(A)[1], jnp.linalg.inv(A).diagonal())
    return Trial(partial(jax.jit(both), matrix.data), fault, _baseline(plain, dtype, dense))


def _gaussian(x: Any, y: Any, xp: Any = jnp) -> Any:
    return xp.exp(-xp.sum((x - y) ** 2, axis=-1))


def _posteriors(dtype: np.dtype) -> Trial:
    train, test = (2 * _normal(dtype, count, 2) for count in (_SIDE**2, 64))
    between = lambda a, b, xp: _gaussian(a[:, None], b[None], xp)
    wide = train.astype(float)
    exact = 1 - _exact_forms(_with_ridge(between(wide, wide, np)), between(test, wide, np))

    def plain(train: Any, test: Any) -> Any:
        covariance = between(train, train, jnp) + RIDGE * jnp.eye(len(train), dtype=train.dtype)
        return 1 - _by_cholesky(covariance, between(test, train, jnp))

    call = lambda: gq.gp.posterior(_gaussian, train, noise=RIDGE).variance(test)
    fault = partial(_bounds_fault, exact, _tolerance(dtype), scale=1.0)  # of the prior variance
    return Trial(call, fault, _baseline(plain, dtype, train, test))


def _volumes(kernel: Any, sets: Any, xp: Any = np) -> Any:
    return xp.linalg.det(kernel[sets[:, :, None], sets[:, None]])


def _law(draw: Callable[[Any], Any], kernel: Any, dtype: np.dtype) -> Trial:
    """Sets of three, whose counts must be within five standard deviations of the enumerated law."""
    dense = _with_ridge(kernel)
    sets = np.array(list(itertools.combinations(range(len(dense)), 3)))
    chances = _volumes(dense, sets) / _volumes(dense, sets).sum()

    def fault(found: Any) -> str | None:
        masks = np.asarray(found.mask)
        counts = (masks[:, sets].all(axis=2) & (masks.sum(axis=1) == 3)[:, None]).sum(axis=0)
        expected = len(masks) * chances
        return _unless(np.abs(counts - expected) <= 5 * np.sqrt(expected) + 1, "wrong frequencies")

    key = jax.random.key(0)
    plain = lambda L: jax.random.categorical(key, jnp.log(_volumes(L, sets, jnp)), shape=(4000,))
    call = partial(draw, gq.as_operator(kernel, ridge=RIDGE))
    return Trial(call, fault, _baseline(plain, dtype, dense))


def _exact_samples(dtype: np.dtype) -> Trial:
    features = _normal(dtype, 7, 4)
    draw = lambda L: gq.dpp.sample_exact(jax.random.key(0), L, 3, num_samples=4000)
    return _law(draw, _gram_of(features).astype(dtype), dtype)


def _chains(dtype: np.dtype) -> Trial:
    links = scipy.sparse.eye_array(7, 6) - scipy.sparse.eye_array(7, 6, k=-1)
    weights = scipy.sparse.diags_array(np.arange(1.0, 7))
    kernel = scipy.sparse.csr_array(links @ weights @ links.T, dtype=dtype)
    draw = lambda L: gq.dpp.sample(jax.random.key(0), L, 3, num_steps=150, num_chains=4000)
    return _law(draw, kernel, dtype)


def _selections(dtype: np.dtype) -> Trial:
    features = _features(dtype)

    def pivots(kernel: Any, xp: Any = jnp) -> Any:
        picks = []
        for _ in range(8):
            picks.append(item := xp.argmax(kernel.diagonal()))
            kernel = kernel - xp.outer(kernel[item], kernel[item]) / kernel[item, item]
        return xp.stack(picks)

    exact = pivots(_gram_of(features), np)
    call = partial(gq.submodular.greedy, gq.feature_operator(jnp.asarray(features)), 8)
    fault = lambda found: _unless(np.asarray(found.indices) == exact, "the picks are wrong")
    return Trial(call, fault, _baseline(pivots, dtype, _gram_of(features)))


def _networks(dtype: np.dtype) -> Trial:
    links = scipy.sparse.csr_array(_sparse(dtype) < 0, dtype=dtype)
    n = _SIDE**2
    alpha = 1 / 64
    system = np.eye(n) - alpha * links.toarray()
    exact = np.linalg.solve(system, np.ones(n))
    call = partial(gq.graphs.katz, links, alpha=alpha)
    baseline = _baseline(jnp.linalg.solve, dtype, system, np.ones(n))
    return Trial(call, partial(_bounds_fault, exact, _tolerance(dtype)), baseline)


FAMILIES: dict[str, Callable[[np.dtype], Trial]] = {
    "forms of a dense matrix": _dense_forms,
    "forms of a sparse matrix": _sparse_forms,
    "forms of a linearised function": _function_forms,
    "proved solves": _proved_solves,
    "the gradient of a form": _gradients,
    "the greatest forms": _rankings,
    "forms of a square root": _matrix_functions,
    "a sparse factor under jit": _kept_factors,
    "a Gaussian process's variances": _posteriors,
    "exact DPP samples": _exact_samples,
    "DPP chains on a sparse kernel": _chains,
    "greedy selection": _selections,
    "Katz centrality": _networks,
}
