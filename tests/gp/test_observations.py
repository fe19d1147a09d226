"""Observations as they come: missing, none at all, in columns, or one at a time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_brackets, assert_tight, exact_form

import gq_jax as gq
from gq_jax._core import limits

KEY, TRAIN, TEST = jax.random.key(0), np.linspace(0, 3, 12), np.array([0.4, 1.9, 7.0])
TARGETS, NOISE = np.sin(TRAIN), np.linspace(0.1, 0.3, 12)
KEPT = np.arange(12) % 4 != 3
MISSING = np.where(KEPT, TARGETS, np.nan), np.where(KEPT, NOISE, np.inf)
WAYS = pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["concrete", "traced"])


def kernel(x, y):
    return jnp.exp(-jnp.sum((x - y) ** 2))


def gram(a, b):
    return np.exp(-((np.asarray(a, np.longdouble)[:, None] - b) ** 2))


def assert_is_given(answers, train, targets, noise):
    variance, mean = answers
    own, cross = gram(train, train), gram(TEST, train)
    assert_tight(variance, 1 - exact_form(own, cross, ridge=noise), 1e-6)
    assert_brackets(mean, exact_form(own, targets, cross, ridge=noise))
    assert np.all(mean.upper - mean.lower < 1e-6) and variance.certified.all()


def asked(post):
    return post.variance(TEST), post.mean(TEST)


def log_density(train, targets, noise):
    whole = gram(train, train).astype(float) + np.diag(noise)
    return (
        -(targets @ np.linalg.solve(whole, targets) + np.linalg.slogdet(2 * np.pi * whole)[1]) / 2
    )


@WAYS
@pytest.mark.parametrize("rows", [2048, 0], ids=["factor", "basis"])
def test_infinite_noise_drops_its_point_and_its_target(wrap, rows, monkeypatch):
    monkeypatch.setattr(limits, "GP_FACTORED_ROWS", rows)
    monkeypatch.setattr(limits, "GP_KEPT_ROWS", rows)

    def answers(targets, noise):
        post = gq.gp.posterior(kernel, TRAIN[:4], targets[:4], noise=noise[:4])
        for part in (slice(4, 8), slice(8, 12)):
            post = post.update(TRAIN[part], targets[part], noise=noise[part])
        return asked(post)

    assert_is_given(wrap(answers)(*MISSING), TRAIN[KEPT], TARGETS[KEPT], NOISE[KEPT])


@pytest.mark.parametrize(("method", "rows"), [("gql", 2048), ("gql", 0), ("auto", 0)])
@pytest.mark.parametrize("noisy", [1e6, 1e30, np.inf])
def test_a_very_noisy_point_leaves_the_likelihood_narrow_in_float32(
    noisy, method, rows, monkeypatch
):
    monkeypatch.setattr(limits, "DENSE_ROWS", rows)
    noise, counted = np.where(KEPT, NOISE, noisy), KEPT | (noisy < np.inf)
    with jax.enable_x64(False):
        options = {"noise": noise, "max_steps": 20, "method": method}
        fit = gq.gp.log_marginal_likelihood(KEY, kernel, TRAIN, TARGETS, **options)
        low, high = map(float, fit.interval)
    assert low <= log_density(TRAIN[counted], TARGETS[counted], noise[counted]) <= high < low + 0.1
    assert fit.certified


@pytest.mark.parametrize("method", ["auto", "gql"])
def test_the_likelihood_has_no_slope_in_a_dropped_point_and_the_right_one_in_the_others(method):
    options = {"max_steps": 20, "method": method}
    fit = lambda y, noise: (
        gq.gp.log_marginal_likelihood(KEY, kernel, TRAIN, y, noise=noise, **options).value
    )
    by_targets, by_noise = map(np.asarray, jax.jit(jax.grad(fit, (0, 1)))(*MISSING))
    inverse = np.linalg.inv(gram(TRAIN[KEPT], TRAIN[KEPT]).astype(float) + np.diag(NOISE[KEPT]))
    weights = inverse @ TARGETS[KEPT]
    assert not by_targets[~KEPT].any() and not by_noise[~KEPT].any()
    np.testing.assert_allclose(by_targets[KEPT], -weights, atol=1e-4)
    np.testing.assert_allclose(by_noise[KEPT], (weights**2 - inverse.diagonal()) / 2, atol=1e-4)


@WAYS
def test_no_observations_give_the_prior_and_updates_go_on_from_there(wrap):
    def answers(train, targets):
        prior = gq.gp.posterior(kernel, train[:0], targets[:0], noise=0.1)
        return asked(prior), asked(prior.update(train, targets))

    (variance, mean), given = wrap(answers)(TRAIN, TARGETS)
    assert_tight(variance, 1, 1e-6)
    assert not np.any([mean.lower, mean.upper, mean.status])
    assert_is_given(given, TRAIN, TARGETS, 0.1)


def test_no_observations_have_a_likelihood_of_one_and_may_index_a_matrix():
    low, high = gq.gp.log_marginal_likelihood(KEY, kernel, [], [], noise=0.1, max_steps=20).interval
    assert -1e-3 < low <= 0 <= high < 1e-3
    assert_tight(gq.gp.predictive_variance(2 * np.eye(3), [], [1], noise=0.1), 2, 1e-6)


def test_noise_may_be_a_column_or_one_entry_and_methods_can_be_jitted():
    post = gq.gp.posterior(kernel, TRAIN, TARGETS[:, None], noise=NOISE[:, None])
    jitted = jax.jit(post.variance)(TEST), jax.jit(post.mean)(TEST)
    assert_is_given(jitted, TRAIN, TARGETS, NOISE)
    post = gq.gp.posterior(kernel, TRAIN[:-1], TARGETS[:-1], noise=[0.1])
    assert_is_given(asked(post.update(TRAIN[-1], TARGETS[-1])), TRAIN, TARGETS, 0.1)


@pytest.mark.rounding
@WAYS
def test_updates_with_hardly_any_noise_factor_again_when_they_must(wrap):
    points, noise = np.random.default_rng(0).uniform(0, 5, 250).astype(np.float32), 1e-6
    post, update = (
        gq.gp.posterior(kernel, points[:1], noise=noise),
        wrap(lambda post, new: post.update(new)),
    )
    for new in np.array_split(points[1:], 249 if wrap is not jax.jit else 2):
        post = update(post, new)
    bounds = post.variance(TEST.astype(np.float32), throw=False)
    exact = 1 - exact_form(gram(points, points), gram(TEST.astype(np.float32), points), ridge=noise)
    assert_brackets(bounds, exact)
    assert np.all(np.asarray(bounds.upper) < 1.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: gq.gp.posterior(kernel, TRAIN, MISSING[0], noise=0.1), "targets.*place 3.*np.inf"),
        (lambda: gq.gp.posterior(kernel, [0.0], [0.0], noise=0.1).update(1.0, np.nan), "targets"),
        (lambda: gq.gp.posterior(kernel, [0.0], noise=0.1).update(np.nan), "NONFINITE"),
        (lambda: gq.gp.posterior(kernel, [0.0, 1], noise=[0.5, np.nan]), "holds nan"),
        (lambda: gq.gp.posterior(kernel, [0.0, 1], noise=[0.5, -np.inf]), "holds -inf"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_observations_are_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@WAYS
@pytest.mark.parametrize("size", [np.float32(1e-39), 1e-50])
def test_targets_that_underflow_float32_have_a_true_mean(size, wrap):
    train, test, targets = np.float32(TRAIN), np.float32(TEST), np.full(12, size)
    mean = wrap(lambda y: gq.gp.predictive_mean(kernel, train, y, test, noise=0.1, throw=False))
    assert_brackets(mean(targets), exact_form(gram(train, train), targets, gram(test, train), 0.1))


def test_a_dropped_point_may_lie_nowhere_and_a_warning_points_at_the_caller():
    def total(length, train):
        scaled = lambda x, y: kernel(x / length, y / length)
        return gq.gp.predictive_variance(scaled, train, TEST, noise=MISSING[1]).value.sum()

    slope = jax.jit(jax.grad(total))
    assert slope(1.0, np.where(KEPT, TRAIN, np.nan)) == slope(1.0, TRAIN) < 0
    with pytest.warns(gq.AccuracyWarning) as caught:
        gq.gp.posterior(kernel, TRAIN, noise=0.1).variance(TEST, rtol=0.0)
    assert caught[0].filename == __file__
