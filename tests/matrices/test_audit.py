"""What is trusted of a kernel function is tested: that it is accurate, and semidefinite."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_brackets, assert_tight, compilations, exact_form, normal, single
from jax.tree_util import Partial

import gq_jax as gq

LONG, RNG = np.longdouble, np.random.default_rng(0)
PI = 4 * np.arctan(LONG(1))


def matern(r, xp):
    return (1 + r) * xp.exp(-r)


# Each takes a namespace and pi in its precision. It comes with the centre and spread of its points.
KERNELS = {
    "gaussian": (lambda x, y, xp, pi: xp.exp(-xp.sum((x - y) ** 2, -1)), 0, 3),
    "matern": (lambda x, y, xp, pi: matern(xp.sqrt(xp.sum((x - y) ** 2, -1)), xp), 0, 3),
    "periodic": (lambda x, y, xp, pi: xp.exp(-xp.sum(xp.sin(pi * (x - y)) ** 2, -1)), 0, 300),
    "scaled first": (lambda x, y, xp, pi: xp.exp(-xp.sum((x / 3 - y / 3) ** 2, -1)), 900, 9),
    "expanded": (
        lambda x, y, xp, pi: xp.exp(2 * xp.sum(x * y, -1) - xp.sum(x * x, -1) - xp.sum(y * y, -1)),
        9,
        3,
    ),
}


@pytest.mark.rounding
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", KERNELS)
def test_the_share_that_is_allowed_covers_every_entry_and_little_more(name, dtype):
    kernel, centre, spread = KERNELS[name]
    points = (centre + spread * np.random.default_rng(0).random((400, 2))).astype(dtype)
    matrix = gq.kernel_operator(lambda x, y: kernel(x, y, jnp, np.pi), points, 1.0).matrix
    wide = points.astype(LONG)
    error = abs(
        np.asarray(jax.jit(lambda m: m.to_dense())(matrix)) - kernel(wide[:, None], wide, np, PI)
    )
    assert (
        error.max()
        <= float(matrix.perturbation.share)
        <= 12 * max(error.max(), np.finfo(dtype).eps / 3)
    )
    assert matrix.perturbation.semidefinite


@pytest.mark.rounding
def test_a_periodic_kernel_of_tinygp_has_true_variances_in_float32():
    kernel = pytest.importorskip("tinygp").kernels.ExpSineSquared(scale=1.0, gamma=2.0)
    gram = lambda a, b: np.exp(-2 * np.sin(PI * (a.astype(LONG)[:, None] - b)) ** 2)
    train, test = single(RNG.uniform(0, 3, 40)), single(RNG.uniform(0, 300, 20))
    with jax.enable_x64(False):
        bounds = gq.gp.predictive_variance(kernel, train, test, noise=0.1, throw=False)
    assert_brackets(bounds, 1 - exact_form(gram(train, train), gram(test, train), ridge=0.1))
    assert np.all(np.asarray(bounds.certified))


@pytest.mark.parametrize("period", [1, 1 / 4])
def test_a_cut_of_whole_periods_is_seen(period):
    train, test = 2_460_000 + np.arange(8) / 4, 2_460_000 + RNG.uniform(0.02, 0.23, 32)
    kernel = lambda a, b: jnp.exp(-2 * jnp.sin(jnp.pi * (a - b) / period) ** 2)
    with jax.enable_x64(False):
        post = gq.gp.posterior(kernel, train, noise=0.1)
        assert not np.any(np.asarray(post.variance(test, throw=False).certified))


def manhattan(x, y):
    """A Matern kernel of the L1 distance, which is no covariance in the plane."""
    return matern(jnp.abs(x - y).sum(), jnp)


@pytest.mark.parametrize(("n", "spread"), [(100, 2), (5000, 100)])
def test_an_indefinite_kernel_makes_its_ridge_no_floor(n, spread):
    points = spread * np.random.default_rng(0).random((n, 2))
    if n > 2048:
        with pytest.warns(gq.AccuracyWarning, match="not positive semidefinite.*L2Distance"):
            assert not gq.kernel_operator(manhattan, points, 1.0).certified
        return
    op, K = (
        gq.kernel_operator(manhattan, points, 1.0),
        matern(abs(points[:, None] - points).sum(-1), np),
    )
    assert op.certified and op.lambda_min <= 1 + np.linalg.eigvalsh(K)[0] < 0.9
    assert not gq.precondition(op, ("low_rank", 2)).certified
    assert not gq.dpp.marginals(op, [0], throw=False).certified


def test_an_indefinite_kernel_certifies_no_posterior_and_no_likelihood():
    points, key = 2 * np.random.default_rng(0).random((100, 2)), jax.random.key(0)
    variance = lambda points: gq.gp.predictive_variance(manhattan, points, [[9.0, 9]], noise=1.0)
    fit = lambda points: gq.gp.log_marginal_likelihood(
        key, manhattan, points, points[:, 0], noise=1.0, rank=1, max_steps=40, throw=False
    )
    with pytest.warns(gq.AccuracyWarning, match="not positive semidefinite"):
        assert not np.any(variance(points).certified)
    assert not fit(points).certified
    assert not np.any(jax.jit(variance)(points).certified)


def test_a_kernel_with_no_derivative_is_taken_to_be_accurate():
    def halved(x, y):
        go_on = lambda state: state[0] < jnp.abs(x - y)
        return jax.lax.while_loop(go_on, lambda s: (s[0] + 1, s[1] / 2), (0 * x, 1 + 0 * x))[1]

    points = np.arange(6.0)
    exact = exact_form(0.5 ** abs(points[:, None] - points), np.ones(6), ridge=0.1)
    assert_tight(gq.bif(gq.kernel_operator(halved, points, 0.1), np.ones(6)), exact, 1e-6)


def test_python_floats_that_cancel_keep_their_digits_and_others_share_a_program():
    def gaussian(start, end, height, a, b):
        return height * jnp.exp(-(((a - b) / (end - start)) ** 2) / 2)

    points, u = np.linspace(0, 1, 8, dtype=np.float32), normal(8, dtype=np.float32)
    K = np.exp(-(((points.astype(float)[:, None] - points) / 0.2) ** 2) / 2)
    form = lambda h: gq.bif(
        gq.kernel_operator(Partial(gaussian, 59000.1, 59000.3, h), points, 0.1), u
    )
    assert_tight(form(1.1), exact_form(1.1 * K, u, ridge=0.1), 1e-3)
    with compilations() as compiled:
        assert_tight(form(0.7), exact_form(0.7 * K, u, ridge=0.1), 1e-3)
    assert not compiled


@pytest.mark.rounding
def test_a_distance_that_cancels_to_zero_under_a_root_is_seen():
    kernel = lambda x, y: jnp.exp(-jnp.sqrt(jnp.maximum(x * x - 2 * x * y + y * y, 0)))
    gram = lambda a, b: np.exp(-abs(a.astype(LONG)[:, None] - b))
    train = np.linspace(1, 2, 40, dtype=np.float32)
    test = train + np.float32(1e-4)
    bounds = gq.gp.predictive_variance(kernel, train, test, noise=0.01, throw=False)
    exact = 1 - exact_form(gram(train, train), gram(test, train), ridge=0.01)
    missed = (np.asarray(bounds.lower) > exact) | (np.asarray(bounds.upper) < exact)
    assert not np.any(missed & np.asarray(bounds.certified))


def test_a_cone_is_seen_to_be_no_covariance_in_the_plane():
    cone = lambda x, y: jnp.maximum(1 - jnp.sqrt(jnp.sum((x - y) ** 2)) / 0.3, 0)
    with pytest.warns(gq.AccuracyWarning, match="not positive semidefinite"):
        assert not gq.kernel_operator(cone, single(RNG.random((400, 2))), 0.1).certified
