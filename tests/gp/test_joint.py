"""Joint questions and the exact likelihood, by each solver, against extended precision."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_brackets, assert_tight, exact_logdet, exact_solve

import gq_jax as gq
from gq_jax._core import limits

N, NOISE, KEY = 120, 2.0**-6, jax.random.key(0)
RNG = np.random.default_rng(0)
TRAIN, TEST = np.split(np.float64(RNG.random((N + 12, 2), np.float32)), [N])
TARGETS = np.float64(np.float32(np.sin(5 * TRAIN) + 0.1 * RNG.standard_normal((N, 2))))
ROUGHNESS = {"factor": 0.0, "basis": 0.0, "preconditioner": 1.0}


def mixture(rough, length, x, y, xp=jnp):
    """A Gaussian kernel or a Matern 1/2, in one program."""
    square = xp.sum((x - y) ** 2, axis=-1) / length**2
    distance = xp.where(square > 0, xp.sqrt(xp.where(square > 0, square, 1)), 0)
    return (1 - rough) * xp.exp(-square / 2) + rough * xp.exp(-distance)


class Dense:
    def __init__(self, rough=0.0, train=TRAIN, targets=TARGETS, noise=NOISE):
        wide = partial(np.asarray, dtype=np.longdouble)
        gram = lambda a, b: mixture(rough, 0.5, wide(a)[:, None], wide(b)[None], np)
        own, cross = gram(train, train), gram(TEST, train)
        solve = partial(exact_solve, own, ridge=noise)
        weights, precisions = solve(targets.T).T, solve(np.eye(len(own))).diagonal()
        self.mean = cross @ weights
        self.covariance = gram(TEST, TEST) - solve(cross) @ cross.T
        self.left_out = targets - weights / precisions[:, None], 1 / precisions - noise
        volume = exact_logdet(own + noise * np.eye(len(own))) + len(own) * np.log(2 * np.pi)
        self.likelihood = -(np.sum(targets * weights) + targets.shape[1] * volume) / 2


def posterior(rough=0.0, dtype=np.float64, train=TRAIN, targets=TARGETS, noise=NOISE, **options):
    kernel = jax.tree_util.Partial(mixture, np.asarray(rough, dtype), 0.5)
    return gq.gp.posterior(kernel, train.astype(dtype), targets, noise=noise, **options)


@pytest.fixture(params=ROUGHNESS)
def solved(request, monkeypatch):
    """A posterior with each kind of solver, and the exact answers."""
    if request.param != "factor":
        monkeypatch.setattr(limits, "GP_FACTORED_ROWS", 0)
        monkeypatch.setattr(limits, "GP_KEPT_ROWS", 0)
        monkeypatch.setattr(limits, "GP_NEIGHBOURS", (24, 24))
    rough = ROUGHNESS[request.param]
    post = posterior(rough, rank=16 if rough else None)
    assert repr(post).endswith(f"keeps a {request.param})")
    return post, Dense(rough)


def assert_sure(bounds, exact, allowed):
    assert_brackets(bounds, exact)
    assert bounds.certified.all() and not bounds.status.any()
    assert np.all(np.asarray(bounds.upper - bounds.lower) <= allowed)


def test_means_covariances_and_points_left_out(solved):
    post, exact = solved
    assert_sure(post.mean(TEST), exact.mean, 2e-6)
    found, roots = post.covariance(TEST), exact.covariance.diagonal() ** 0.5
    assert_sure(found, exact.covariance, 1e-6 * np.outer(roots, roots))
    assert np.array_equal(found.value, found.value.T)
    mean, variance = post.leave_one_out(rtol=1e-4)
    assert_sure(mean, exact.left_out[0], 2e-4)
    assert_tight(variance, exact.left_out[1], 1e-4)


def test_each_pick_is_the_most_uncertain_given_the_earlier_ones(solved):
    post, exact = solved
    picks, left = post.select(TEST, 3, noise=1.0), exact.covariance
    assert not picks.status and picks.certified
    for turn, item in enumerate(picks.indices.tolist()):
        variances = np.where(np.isin(np.arange(12), picks.indices[:turn]), 0, left.diagonal())
        assert item == variances.argmax()
        assert_brackets(jax.tree.map(lambda a, at=turn: a[at], picks.bounds), variances[item])
        left = left - np.outer(left[item], left[item]) / (left[item, item] + 1)


def test_a_batch_avoids_a_twin_of_its_first_pick():
    far = np.array([[3.0, 3.0], [3.0, 2.99], [-1.0, 0.0], *TEST[:9]])
    post = posterior()
    assert sorted(post.most_uncertain(far, 2).indices.tolist()) == [0, 1]
    assert post.select(far, 2).indices.tolist() == [0, 2]


@pytest.mark.rounding
def test_float32_answers_are_true_and_need_no_options():
    exact = Dense()
    with jax.enable_x64(False):
        post = posterior(dtype=np.float32)
        assert_sure(post.covariance(TEST), exact.covariance, 1e-4)
        for bounds, truth in zip(post.leave_one_out(), exact.left_out, strict=True):
            assert_sure(bounds, truth, 0.02)
        crowded = np.linspace(0, 1, 300, dtype=np.float32)[:, None] * np.ones(2, np.float32)
        assert np.isfinite(post.sample(KEY, crowded)).all()


def test_draws_have_the_mean_and_the_covariance():
    exact, draws = Dense(), np.asarray(posterior().sample(KEY, TEST, (100, 200)))
    assert draws.shape == (100, 200, 12, 2)
    moves = (draws - np.float64(exact.mean)).reshape(-1, 24)
    target = np.kron(np.float64(exact.covariance), np.eye(2))
    white = np.linalg.solve(np.linalg.cholesky(target), moves.T)
    assert abs(white.mean(axis=1)).max() < 0.03
    assert abs(white @ white.T / 20_000 - np.eye(24)).max() < 0.04


def test_lists_in_a_batch_updates_and_dropped_points():
    exact = Dense()
    post = posterior(train=TRAIN[:-2], targets=TARGETS[:-2]).update(TRAIN[-2], TARGETS[-2])
    post = post.update([[9.0, 9.0], TRAIN[-1]], [[np.nan] * 2, TARGETS[-1]], noise=[np.inf, NOISE])
    both = post.covariance(np.stack([TEST, TEST[::-1]]))
    assert_brackets(both, np.stack([exact.covariance, exact.covariance[::-1, ::-1]]))
    mean, variance = jax.device_get(post.leave_one_out())
    assert np.isnan(variance.value[-2]) and variance.status[-2] == gq.Status.NONFINITE
    assert_brackets(jax.tree.map(lambda a: np.delete(a, -2, 0), mean), exact.left_out[0])
    assert abs(float(post.log_likelihood().value) - exact.likelihood) < 1e-9


@pytest.mark.rounding
@pytest.mark.parametrize("x64", [False, True])
def test_the_likelihood_is_exact_to_its_stated_error(x64):
    uneven = 2.0 ** RNG.integers(-8, 30, N)
    cases = [(0, TRAIN, NOISE), (1, TRAIN, uneven), (0, 0 * TRAIN, NOISE), (0, TRAIN, 2.0**-16)]
    for rough, train, noise in cases:
        kernel = jax.tree_util.Partial(mixture, np.float32(rough).item(), 0.5)
        with jax.enable_x64(x64):
            options = {"noise": noise, "throw": False}
            fit = gq.gp.log_marginal_likelihood(KEY, kernel, train, TARGETS, **options)
        exact = Dense(rough, train, noise=noise).likelihood
        assert fit.certified and not fit.sampling_error
        assert abs(float(fit.value) - exact) <= float(fit.quadrature_error)
        if x64 or np.min(noise) > 1e-3:
            assert float(fit.quadrature_error) < (1e-7 if x64 else 0.01) * abs(exact)


def test_derivatives_match_those_of_dense_algebra():
    def ours(t):
        kernel = jax.tree_util.Partial(mixture, 0.0, t[0])
        post = gq.gp.posterior(kernel, TRAIN[:30], t[1] * TARGETS[:30], noise=t[2])
        mean, variance = post.leave_one_out()
        others = post.covariance(TEST).value.sum() + mean.value.sum() + variance.value.sum()
        return post.log_likelihood().value, others

    def theirs(t):
        gram = lambda a, b: mixture(0.0, t[0], a[:, None], b[None])
        A, k = gram(TRAIN[:30], TRAIN[:30]) + t[2] * np.eye(30), gram(TEST, TRAIN[:30])
        Z, y = jnp.linalg.inv(A), t[1] * TARGETS[:30]
        left_out = (y - Z @ y / Z.diagonal()[:, None]).sum() + (1 / Z.diagonal() - t[2]).sum()
        others = jnp.sum(gram(TEST, TEST) - k @ Z @ k.T) + left_out
        return -jnp.sum(y * (Z @ y)) / 2 - jnp.linalg.slogdet(A)[1], others

    def derivatives(function):
        both = lambda t: (jax.jacrev(function)(t), jax.hessian(lambda t: function(t)[0])(t))
        return jax.tree.leaves(jax.jit(both)(np.array([0.5, 1.0, NOISE])))

    for found, exact in zip(derivatives(ours), derivatives(theirs), strict=True):
        np.testing.assert_allclose(found, exact, rtol=1e-7)


def test_a_large_posterior_estimates_its_likelihood_and_needs_a_key(monkeypatch):
    for name in ("GP_FACTORED_ROWS", "GP_KEPT_ROWS", "GP_LIKELIHOOD_ROWS"):
        monkeypatch.setattr(limits, name, 0)
    post = posterior()
    with pytest.raises(ValueError, match="needs a key"):
        post.log_likelihood()
    fit = post.log_likelihood(KEY, max_steps=20)
    low, high = map(float, fit.interval)
    assert fit.steps and low <= Dense().likelihood <= high < low + 0.1


@pytest.mark.rounding
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_neighbours_settle_a_rough_kernel_and_iteration_takes_what_is_left(dtype, monkeypatch):
    for name, value in {"GP_FACTORED_ROWS": 0, "GP_KEPT_ROWS": 0, "GP_NEIGHBOURS": (8, 48)}.items():
        monkeypatch.setattr(limits, name, value)
    post = posterior(1.0, dtype, TRAIN[:-4], TARGETS[:-4], rank=16)
    post, exact = post.update(TRAIN[-4:].astype(dtype), TARGETS[-4:]), Dense(1.0).covariance
    loose, tight = (post.variance(TEST.astype(dtype), rtol=rtol) for rtol in (0.2, 1e-3))
    assert_tight(loose, exact.diagonal(), 0.2)
    assert_tight(tight, exact.diagonal(), 1e-3)
    assert "preconditioner" in repr(post) and not loose.steps.any() and tight.steps.any()


def test_bad_arguments():
    post = posterior()
    bare = gq.gp.posterior(jax.tree_util.Partial(mixture, np.zeros(()), 0.5), TRAIN, noise=NOISE)
    assert bare.leave_one_out().mean is None
    for call, cause in [
        (lambda: post.covariance(TEST[0]), "list of one or more points"),
        (lambda: post.covariance(np.zeros((6000, 2))), "at most 5,792 together"),
        (lambda: post.covariance(TEST, rtol=np.full(12, 0.1)), "must be scalars"),
        (lambda: post.covariance(np.nan * TEST), "NONFINITE"),
        (lambda: post.select(TEST, 13), "k must"),
        (lambda: post.select(TEST, 2, noise=[1, 2]), "one variance"),
        (lambda: post.update(TEST, TEST[:, 0]), "has 2 targets for each point"),
        (lambda: bare.sample(KEY, TEST), "A sample needs targets"),
        (lambda: bare.log_likelihood(), "A likelihood needs targets"),
    ]:
        with pytest.raises(ValueError, match=cause):
            call()
