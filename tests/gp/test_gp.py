"""Gaussian processes, against dense ones in extended precision."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import assert_brackets, exact_form, largest_array, load_or_skip, normal

import gq_jax as gq
from benchmarks import data

KEY = jax.random.key(0)
N, M, RANK = 155, 12, 40


class Gaussian(eqx.Module):
    scale: jax.Array

    def __call__(self, x, y):
        return jnp.exp(-jnp.sum(((x - y) / self.scale) ** 2) / 2)


def gram(a, b, scale=400.0):
    a, b = np.asarray(a, np.longdouble), np.asarray(b, np.longdouble)
    return np.exp(-np.sum(((a[:, None] - b[None]) / scale) ** 2, axis=-1) / 2)


def generated():
    """Whole metres far from the origin, as on a map, with one place sampled twice."""
    points = np.round(np.random.default_rng(0).uniform(0, 3000, (N, 2))) + [[178_000, 330_000]]
    points[1] = points[0]
    covariance = gram(points, points).astype(float) + 0.1 * np.eye(N)
    return points, np.linalg.cholesky(covariance) @ normal(N)


def meuse():
    points, zinc = load_or_skip(data.meuse)
    return points, np.log(zinc) - np.log(zinc).mean()


def near(points):
    """Two training points, some places between them, and one far from all."""
    return np.concatenate([points[:2], points[10 : M + 7] + 130, points[:1] + 1e5])


def dense(points, targets, test, noise):
    covariance, cross = gram(points, points), gram(test, points)
    mean = exact_form(covariance, targets, cross, ridge=noise)
    return mean, 1 - exact_form(covariance, cross, ridge=noise)


def dense_likelihood(points, targets, scale, noise):
    covariance = gram(points, points, scale).astype(float) + noise * np.eye(N)
    fit = targets @ np.linalg.solve(covariance, targets)
    return -(fit + np.linalg.slogdet(covariance)[1] + N * np.log(2 * np.pi)) / 2


KERNEL = Gaussian(jnp.asarray(400.0))
POINTS, TARGETS = generated()
TEST = near(POINTS)
NOISES = [np.full(N, 1e-6), np.full(N, 0.1), np.ones(N), np.geomspace(1e-3, 1, N)]


@pytest.mark.parametrize("source", [generated, meuse])
@pytest.mark.parametrize("noise", NOISES, ids=["1e-6", "0.1", "1", "per point"])
def test_the_posterior_is_bracketed(source, noise):
    points, targets = source()
    test, options = near(points), {"noise": noise, "rank": RANK}
    mean, variance = dense(points, targets, test, noise)
    bounds = gq.gp.predictive_variance(KERNEL, points, test, **options)
    assert_brackets(bounds, variance)
    assert np.all(bounds.lower >= 0) and bounds.certified.all()
    np.testing.assert_allclose(bounds.value, variance.astype(float), rtol=1e-5)
    bounds = gq.gp.predictive_mean(KERNEL, points, targets, test, throw=False, **options)
    assert_brackets(bounds, mean)
    np.testing.assert_allclose(bounds.value, mean.astype(float), atol=1e-4)
    best = gq.gp.most_uncertain(KERNEL, points, test, 3, **options)
    np.testing.assert_array_equal(best.indices, np.argsort(-variance)[:3])
    assert_brackets(best.bounds, np.sort(variance)[::-1][:3])


@pytest.mark.rounding
def test_float32_gives_useful_bounds_with_no_warning_and_true_ones_past_its_reach():
    points, targets, test = (a.astype(np.float32) for a in (POINTS, TARGETS, TEST))
    kernel = Gaussian(jnp.float32(400))
    for noise, throw in ((np.float32(0.1), True), (np.float32(1e-6), False)):
        mean, variance = dense(points, targets, test, noise)
        variances = gq.gp.predictive_variance(kernel, points, test, noise=noise, throw=throw)
        means = gq.gp.predictive_mean(kernel, points, targets, test, noise=noise, throw=throw)
        assert_brackets(variances, variance)
        assert_brackets(means, mean)
        assert variances.value.dtype == np.float32 and np.all(variances.value >= 0)
        assert not throw or np.all(variances.upper - variances.lower < 0.01 * variances.value)
        assert np.sum(variances.status != gq.Status.OK) <= (0 if throw else 9)  # measured: 8 of 12


def test_a_variance_does_not_depend_on_the_rest_of_the_batch():
    others = TEST.copy()
    others[4:] = POINTS[20 : M + 16]
    others[3, 0] = np.nan
    a, b = (
        gq.gp.predictive_variance(KERNEL, POINTS, test, noise=NOISES[1], rank=RANK, throw=False)
        for test in (TEST, others)
    )
    np.testing.assert_array_equal(a.value[:3], b.value[:3])
    assert np.flatnonzero(b.status).tolist() == [3]


def test_a_kernel_matrix_takes_indices():
    both = np.concatenate([POINTS, TEST])
    matrix = gram(both, both).astype(float)
    for kernel in (matrix, scipy.sparse.csr_array(matrix)):
        train, test = range(N), range(N, N + M)
        bounds = gq.gp.predictive_variance(kernel, train, test, noise=NOISES[1], rank=RANK)
        assert_brackets(bounds, dense(POINTS, TARGETS, TEST, 0.1)[1])


@pytest.mark.parametrize("store", [np.asarray, scipy.sparse.csr_array])
def test_one_question_needs_only_the_entries_that_it_reads(store):
    both, train, test = np.concatenate([POINTS, TEST]), range(N), range(N, N + M)
    matrix, options = gram(both, both).astype(float), {"noise": NOISES[1], "rank": RANK}
    matrix[:N, N:], matrix[N, N + 1] = 0, np.nan
    bounds = gq.gp.predictive_variance(store(matrix), train, test, **options)
    assert_brackets(bounds, dense(POINTS, TARGETS, TEST, 0.1)[1])
    with pytest.raises(ValueError, match="NONFINITE"):
        gq.gp.posterior(store(matrix), train, **options)
    matrix[N, N + 1] = 0
    with pytest.raises(ValueError, match="not symmetric"):
        gq.gp.posterior(store(matrix), train, **options)
    matrix[0, 1] += 1
    with pytest.raises(ValueError, match="not symmetric"):
        gq.gp.predictive_variance(store(matrix), train, test, **options)


def test_the_posterior_is_differentiable():
    def total(scale):
        kernel, options = Gaussian(scale), {"noise": 0.1, "rtol": 1e-10, "rank": RANK}
        variance = gq.gp.predictive_variance(kernel, POINTS, TEST, **options)
        mean = gq.gp.predictive_mean(kernel, POINTS, TARGETS, TEST, **options)
        return jnp.stack([mean.upper.sum(), variance.lower.sum()])

    def at(factor):  # stretching the length scale is shrinking the points
        return np.sum(dense(POINTS / factor, TARGETS, TEST / factor, 0.1), axis=1).astype(float)

    want = (at(1 + 1e-5) - at(1 - 1e-5)) / (2e-5 * 400)
    np.testing.assert_allclose(jax.jit(jax.jacrev(total))(400.0), want, rtol=1e-4)


@jax.jit
@jax.value_and_grad
def loss(log_scale, points, targets):
    kernel = Gaussian(jnp.exp(log_scale))
    options = {"noise": 0.1, "max_steps": 40, "method": "gql"}
    return -gq.gp.log_marginal_likelihood(KEY, kernel, points, targets, **options).value / N


@pytest.mark.parametrize("source", [generated, meuse])
def test_a_length_scale_fit_reaches_the_dense_optimum(source):
    points, targets = source()
    best = scipy.optimize.minimize_scalar(
        lambda t: -dense_likelihood(points, targets, np.exp(t), 0.1), bounds=(4, 8)
    )
    log_scale = np.log(200.0)
    for _ in range(100):
        value, slope = loss(log_scale, points, targets)
        log_scale = np.float64(log_scale - 0.4 * slope)
    assert abs(log_scale - best.x) < 1e-3 and abs(value * N - best.fun) < 1e-3


def test_a_poor_preconditioner_shows_as_sampling_error():
    options = {"noise": NOISES[1], "rank": RANK, "max_steps": 40}
    estimates = [
        gq.gp.log_marginal_likelihood(key, KERNEL, POINTS, TARGETS, method="gql", **options)
        for key in jax.random.split(KEY, 100)
    ]
    truth = dense_likelihood(POINTS, TARGETS, 400.0, 0.1)
    low, high = np.array([estimate.interval for estimate in estimates]).T
    errors = np.array([estimate.value for estimate in estimates]) - truth
    assert np.sum((low <= truth) & (truth <= high)) >= 88  # 95 are expected, give or take 2.2
    assert abs(errors.mean()) < 3 * errors.std() / 10
    assert estimates[0].quadrature_error < 0.02 < estimates[0].sampling_error < 5


def test_twenty_thousand_points_build_no_square_matrix():
    points = normal(20_000, 2)
    variance = lambda x: gq.gp.predictive_variance(KERNEL, x, x[:20], noise=0.1).value.sum()
    assert largest_array(variance, points) < 20_000**2 / 50


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gq.gp.predictive_variance(KERNEL, POINTS, TEST, noise=0.0), "positive"),
        (lambda: gq.gp.predictive_variance(KERNEL, POINTS, TEST, noise=[1, 2]), "one for each"),
        (lambda: gq.gp.predictive_variance(KERNEL, POINTS, TEST.T, noise=1), "one point per row"),
        (lambda: gq.gp.predictive_variance(KERNEL, POINTS * 1j, TEST, noise=1), "complex"),
        (lambda: gq.gp.predictive_variance(np.eye(4), [0, 1], [4], noise=1), "out of range"),
        (lambda: gq.gp.predictive_variance(np.ones((4, 3)), [0], [1], noise=1), "square"),
        (
            lambda: gq.gp.predictive_variance(
                KERNEL, POINTS * np.nan, TEST, noise=NOISES[1], rank=RANK
            ),
            "NONFINITE",
        ),
        (
            lambda: gq.gp.predictive_mean(KERNEL, POINTS, [1.0], TEST, noise=NOISES[1], rank=RANK),
            "targets",
        ),
        (
            lambda: gq.gp.most_uncertain(KERNEL, POINTS, TEST, 13, noise=NOISES[1], rank=RANK),
            "between 0 and 12",
        ),
    ],
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
