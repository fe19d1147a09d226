"""The kept posterior, by either solver, against dense ones in extended precision."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_brackets, assert_tight, compilations, exact_form

import gq_jax as gq
from gq_jax._core import limits

N, NOISE = 120, 0.01
RNG = np.random.default_rng(0)
POINTS, TEST = np.split(RNG.uniform(size=(N + 32, 2)), [N + 12])
TARGETS = np.sin(5 * POINTS[:, 0]) + 0.1 * RNG.standard_normal(N + 12)
TRAIN, VALUES = POINTS[:N], TARGETS[:N]


def mixture(rough, length, x, y, xp=jnp):
    """A Gaussian kernel or a Matern 1/2, in one program."""
    square = xp.sum((x - y) ** 2, axis=-1) / length**2
    distance = xp.where(square > 0, xp.sqrt(xp.where(square > 0, square, 1)), 0)
    return (1 - rough) * xp.exp(-square / 2) + rough * xp.exp(-distance)


def kernel(rough=0.0, length=0.5, dtype=np.float64):
    return jax.tree_util.Partial(mixture, np.asarray(rough, dtype), length)


def dense(train, targets, test, noise=NOISE, rough=0.0, length=0.5):
    wide = lambda a: np.asarray(a, np.longdouble)
    gram = lambda a, b: mixture(rough, length, wide(a)[:, None], wide(b)[None], np)
    own, cross = gram(train, train), gram(test, train)
    return exact_form(own, targets, cross, ridge=noise), 1 - exact_form(own, cross, ridge=noise)


@pytest.fixture
def basis(monkeypatch):
    """Small problems take the paths of large ones."""
    for name, value in (("GP_FACTORED_ROWS", 0), ("GP_KEPT_ROWS", 0), ("GP_SPARE_RANK", 96)):
        monkeypatch.setattr(limits, name, value)
    monkeypatch.setattr(limits, "KERNEL_PANEL", 100)


def test_a_posterior_made_under_jit_keeps_a_factor_only_for_a_rough_kernel(monkeypatch):
    monkeypatch.setattr(limits, "GP_FACTORED_ROWS", 0)

    def job(rough, noise):
        mixed = jax.tree_util.Partial(mixture, rough, 0.5)
        post = gq.gp.posterior(mixed, TRAIN, VALUES, noise=noise, rank=96)
        more = post.update(POINTS[N:], TARGETS[N:])
        bounds = more.variance(TEST)
        return bounds.value.sum(), (post, bounds)

    run = jax.jit(jax.value_and_grad(job, 1, has_aux=True))
    for rough, kept in ((0.0, "basis"), (1.0, "factor")):
        (_, (post, bounds)), slope = run(rough, NOISE)
        variance = lambda noise, rough=rough: dense(POINTS, TARGETS, TEST, noise, rough)[1]
        assert_tight(bounds, variance(NOISE), 1e-6)
        assert f"keeps a {kept})" in repr(post) and (rough == 0 or not bounds.steps.any())
        difference = (variance(NOISE + 1e-6) - variance(NOISE - 1e-6)).sum() / 2e-6
        np.testing.assert_allclose(slope, float(difference), rtol=1e-4)
        assert_tight(post.update(POINTS[N:], TARGETS[N:]).variance(TEST), variance(NOISE), 1e-6)


def test_a_basis_answers_a_smooth_kernel_with_no_step_and_iterates_for_a_rough_one(
    basis, monkeypatch
):
    monkeypatch.setattr("gq_jax._gp.choose.after_pivots", lambda *_: "basis")  # as under jit
    for rough in (0.0, 1.0):
        post = gq.gp.posterior(kernel(rough), TRAIN, VALUES, noise=NOISE, rank=96)
        mean, variance = dense(TRAIN, VALUES, TEST, rough=rough)
        bounds, means, best = post.variance(TEST), post.mean(TEST), post.most_uncertain(TEST, 3)
        assert "basis" in repr(post) and np.all((np.asarray(bounds.steps) > 0) == bool(rough))
        for found, exact in ((bounds, variance), (means, mean)):
            assert_brackets(found, exact)
            np.testing.assert_allclose(
                found.value, exact.astype(float), rtol=1e-6, atol=1e-6 * rough
            )
        np.testing.assert_array_equal(best.indices, np.argsort(-variance)[:3])
        assert_brackets(best.bounds, np.sort(variance)[::-1][:3])
    assert np.sum(np.asarray(best.steps)) < np.sum(np.asarray(bounds.steps)) / 2
    with pytest.warns(gq.AccuracyWarning, match="MAX_STEPS"):
        assert_brackets(post.variance(TEST, max_steps=1), variance)


@pytest.mark.parametrize("solver", ["factor", "basis"])
def test_rounds_of_updates_pick_as_a_dense_process_does_and_compile_nothing(solver, request):
    if solver == "basis":
        request.getfixturevalue("basis")
    post = first = gq.gp.posterior(kernel(), TRAIN, VALUES, noise=NOISE, rank=96)
    train, targets = TRAIN, VALUES
    for round_ in range(5):
        with compilations() as compiled:
            best = np.asarray(post.most_uncertain(TEST, 3).indices)[0]
            post = post.update(TEST[best], 0.5)
        assert best == np.argmax(dense(train, targets, TEST)[1]) and not (round_ and compiled)
        train, targets = np.vstack([train, TEST[best]]), np.append(targets, 0.5)
    mean, variance = dense(train, targets, TEST)
    assert_brackets(post.variance(TEST), variance)
    assert_brackets(post.mean(TEST), mean)
    assert_brackets(first.variance(TEST), dense(TRAIN, VALUES, TEST)[1])
    assert not np.any(np.asarray(post.variance(TEST).steps))


@pytest.mark.rounding
@pytest.mark.parametrize("solver", ["factor", "basis"])
def test_float32_covers_what_it_cuts_past_the_padding_and_with_one_exact_point(solver, request):
    if solver == "basis":
        request.getfixturevalue("basis")
    noise = np.append(1e-5, np.full(len(POINTS) - 1, NOISE))
    points, test = POINTS + 30, 2 * TEST + 30  # float32 loses two digits of their differences
    with jax.enable_x64(False), jax.debug_nans(True):
        post = gq.gp.posterior(kernel(dtype=np.float32), points[:N], noise=noise[:N], rank=96)
        bounds = post.update(points[N:], noise=NOISE).variance(test, rtol=0.5, max_steps=0)
    variance = dense(points, TARGETS, test, noise)[1]
    assert_brackets(bounds, variance)
    assert bounds.value.dtype == np.float32 and np.all(np.asarray(bounds.certified))
    # The cut is what these bounds must cover: it moves a variance by more than rounding does.
    cut = dense(points.astype(np.float32), TARGETS, test.astype(np.float32), noise)[1]
    assert np.max(np.abs(cut - variance)) > 8 * np.finfo(np.float32).eps


@pytest.mark.parametrize("dtype", [np.float64, np.int64])
def test_times_that_float32_merges_clear_the_certificate_and_warn(dtype):
    times, single = (1.7e9 + 1000 * TRAIN).astype(dtype), kernel(length=50.0, dtype=np.float32)
    with jax.enable_x64(False), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "PRECISION_LIMIT")
        with pytest.warns(gq.AccuracyWarning, match="common origin"):
            bounds = gq.gp.predictive_variance(single, times, times[:5], noise=NOISE, max_steps=0)
        with pytest.warns(gq.AccuracyWarning, match="common origin"):
            op = gq.kernel_operator(single, times, NOISE)
    assert not np.any(np.asarray(bounds.certified)) and not op.certified


def test_a_factor_made_in_tiles_and_read_on_the_host_also_updates_and_serves_jit(monkeypatch):
    monkeypatch.setattr(limits, "THREADED_ENTRIES", 0)
    monkeypatch.setattr(limits, "KERNEL_ENTRIES", 4 * 50**2)  # three tiles a side, which overlap
    monkeypatch.setattr("gq_jax._gp.factor._with_shift", None)
    post = gq.gp.posterior(kernel(1.0), TRAIN, VALUES, noise=NOISE)
    variance = dense(TRAIN, VALUES, TEST, rough=1.0)[1]
    assert_tight(post.variance(TEST), variance, 1e-6)
    more = post.update(POINTS[N:], TARGETS[N:])
    assert_tight(more.variance(TEST), dense(POINTS, TARGETS, TEST, rough=1.0)[1], 1e-6)
    assert_tight(jax.jit(lambda post: post.variance(TEST))(post), variance, 1e-6)


def test_nearby_sizes_and_new_python_floats_compile_nothing():
    gq.gp.predictive_variance(kernel(), TRAIN, TEST, noise=NOISE)
    with compilations() as compiled:
        bounds = gq.gp.predictive_variance(kernel(length=0.3), TRAIN[:99], TEST[:7], noise=0.02)
    assert not compiled
    assert_brackets(bounds, dense(TRAIN[:99], VALUES[:99], TEST[:7], 0.02, length=0.3)[1])


def test_points_may_be_columns_with_an_index_and_a_kernel_may_branch_on_a_float():
    def banded(nu, length, a, b):
        coupling = jnp.array([[1, 0.5], [0.5, 1]])[a[1], b[1]]
        return coupling * jnp.exp(-(jnp.abs((a[0] - b[0]) / length) ** (1 if nu == 0.5 else 2)))

    time, band = TRAIN[:, 0], np.arange(N) % 2
    gram = np.exp(-np.abs(time[:, None] - time) / 0.3) * np.where(band[:, None] == band, 1, 0.5)
    post = gq.gp.posterior(jax.tree_util.Partial(banded, 0.5, 0.3), (time, band), noise=NOISE)
    assert_brackets(
        post.variance((time[:9], band[:9])), 1 - exact_form(gram, gram[:9], ridge=NOISE)
    )
    with pytest.raises(ValueError, match="structure of train"):
        post.variance(TEST)


def test_a_kernel_of_tinygp_gives_its_own_variances():
    tinygp = pytest.importorskip("tinygp")
    theirs = 2.0 * tinygp.kernels.Matern32(0.4, distance=tinygp.kernels.L2Distance())
    gram = jax.jit(lambda points: theirs(points, points))(TRAIN)
    bounds = gq.gp.predictive_variance(theirs, TRAIN, TRAIN[:9], noise=NOISE)
    assert_brackets(bounds, 2 - exact_form(np.asarray(gram), np.asarray(gram)[:9], ridge=NOISE))


def test_vmap_takes_data_sets_whose_arrays_are_batched_along_different_axes():
    def ask(train, noise):
        post = gq.gp.posterior(kernel(), train, noise=noise)
        return post.most_uncertain(TEST, 2)

    trains, noises = TRAIN[:24].reshape(12, 2, 2), np.linspace(0.01, 0.1, 24).reshape(2, 12)
    best = jax.device_get(jax.jit(jax.vmap(ask, (1, 0)))(trains, noises))
    for i in range(2):
        variance = dense(trains[:, i], VALUES[:12], TEST, noise=noises[i])[1]
        np.testing.assert_array_equal(best.indices[i], np.argsort(-variance)[:2])
        assert_brackets(jax.tree.map(lambda a, i=i: a[i], best.bounds), np.sort(variance)[::-1][:2])


def test_a_basis_is_a_pytree_that_updates_and_differentiates_under_jit_and_vmap(basis):
    post = gq.gp.posterior(kernel(), TRAIN, noise=NOISE, rank=96)

    def total(point, post):
        return post.update(point).variance(TEST).value.sum()

    run = jax.jit(jax.vmap(jax.value_and_grad(total), (0, None)))
    values, slopes = run(POINTS[N : N + 2], post)
    exact = lambda point: float(dense(np.vstack([TRAIN, point]), TARGETS[: N + 1], TEST)[1].sum())
    for point, value, slope in zip(
        POINTS[N:], np.asarray(values), np.asarray(slopes), strict=False
    ):
        want = [(exact(point + step) - exact(point - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
        np.testing.assert_allclose(value, exact(point), rtol=1e-6)
        np.testing.assert_allclose(slope, want, rtol=1e-4)


def test_the_gradient_of_a_vmap_over_posteriors():
    def total(noise):
        post = gq.gp.posterior(kernel(), TRAIN[:12], VALUES[:12], noise=noise)
        return post.variance(TEST).value.sum() + post.mean(TEST).value.sum()

    def exact(noise):
        return float(np.sum(dense(TRAIN[:12], VALUES[:12], TEST, noise=noise)[:2]))

    noises = np.array([0.05, 0.2])
    slopes = jax.jit(jax.grad(lambda noises: jax.vmap(total)(noises).sum()))(noises)
    want = [(exact(noise + 1e-6) - exact(noise - 1e-6)) / 2e-6 for noise in noises]
    np.testing.assert_allclose(slopes, want, rtol=1e-4)


def made(**options):
    return gq.gp.posterior(kernel(), TRAIN, **{"noise": NOISE, **options})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: made().mean(TEST), "needs targets"),
        (lambda: made().update(TEST[0], 1.0), "takes none"),
        (lambda: made(targets=VALUES).update(TEST[0]), "all points or for none"),
        (lambda: made(noise=np.ones(N)).update(TEST[0]), "needs noise"),
        (lambda: made().variance(np.broadcast_to(TEST[0], (10**10, 2))), "at a time"),
        (lambda: gq.gp.posterior(kernel(), np.zeros((10**5, 2)), noise=1, rank=10**5), "at most"),
        (lambda: gq.gp.posterior(kernel(), (VALUES, TARGETS), noise=1), "one point per row"),
        (lambda: gq.gp.predictive_variance(kernel(-9.0), TRAIN, TEST, noise=NOISE), "definite"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_names_its_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_timestamps_that_merge_stay_uncertified_when_split_or_given_a_ridge(mesh):
    times, kernel = 1_700_000_000 + np.arange(8) * 10, lambda x, y: jnp.exp(-((x - y) ** 2))
    with jax.enable_x64(False):
        for make in (gq.kernel_operator, partial(gq.sharding.split_kernel, mesh=mesh)):
            with pytest.warns(gq.AccuracyWarning, match="common origin"):
                matrix = make(kernel, times)
            assert not gq.as_operator(matrix, ridge=0.1).certified


def test_a_half_precision_kernel_matrix_is_not_certified_and_says_why():
    x = np.linspace(0, 1, 40)
    K = np.exp(-((x[:, None] - x) ** 2) / 0.1).astype(np.float16)
    train, test, wide = np.arange(0, 40, 2), np.arange(1, 40, 2), K.astype(float)
    with pytest.warns(gq.AccuracyWarning, match="float16 kernel matrix"):
        bounds = gq.gp.predictive_variance(K, train, test, noise=0.02, throw=False)
    assert not bounds.certified.any()
    exact = 1 - exact_form(wide[np.ix_(train, train)], wide[np.ix_(test, train)], ridge=0.02)
    assert_tight(bounds, exact, 0.01)
