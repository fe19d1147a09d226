"""Preconditioned bounds, against extended precision."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DTYPES, assert_brackets, assert_narrow, exact_form, load_or_skip, normal, spd

import gq_jax as gq
from benchmarks import data

N = 300
POINTS = np.random.default_rng(0).uniform(size=(N, 2))
GRADES = np.geomspace(1e-2, 1e2, N)
BADLY_SCALED = spd(N, 10.0) * np.outer(GRADES, GRADES)


def gram(points, scale):
    return np.exp(-np.sum((points[:, None] - points[None]) ** 2, axis=-1) / (2 * scale**2))


def vectors_for(matrix):
    return np.stack([normal(N), matrix[0], np.ones(N)]).astype(matrix.dtype)


def assert_holds_to_the_end(op, matrix, ridge=0.0, condition=None):
    """The bounds hold at any step, and end as narrow as the condition number lets them."""
    vectors = vectors_for(matrix)
    truth = exact_form(matrix, vectors, ridge=ridge)
    for max_steps in (0, 1, 3, 5000):
        bounds = gq.bif(op, vectors, rtol=0.0, max_steps=max_steps, throw=False)
        assert_brackets(bounds, truth)
        assert bounds.certified.all() and np.all(bounds.status <= gq.Status.PRECISION_LIMIT)
    assert not np.any(bounds.status == gq.Status.MAX_STEPS)
    if condition is None:
        values = np.linalg.eigvalsh(matrix + np.diag(ridge * np.ones(N)))
        # With a ridge, that is all that the bounds know of the least eigenvalue.
        condition = values[-1] / (np.min(ridge) or values[0])
    reach = 200 * float(np.finfo(matrix.dtype).eps) * condition
    if reach < 1:  # always in float64
        assert_narrow(bounds, truth, reach)


@pytest.mark.rounding
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("ridge", [1e-6, 1e-2, 1.0, np.geomspace(1e-3, 1, N)], ids=np.size)
@pytest.mark.parametrize(
    "kernel",
    [gram(POINTS, 0.3), gram(POINTS, 0.03), gram(POINTS[np.arange(N) % 7], 0.3), np.zeros((N, N))],
    ids=["smooth", "rough", "repeated points", "zero"],
)
def test_low_rank_keeps_the_promise(kernel, ridge, dtype):
    kernel, ridge = kernel.astype(dtype), np.broadcast_to(ridge, N).astype(dtype)
    op = gq.precondition(gq.as_operator(kernel, ridge=ridge), "low_rank")
    assert_holds_to_the_end(op, kernel, ridge)


@pytest.mark.rounding
@pytest.mark.parametrize("scale", [0.02, 0.025, 0.03, 0.035])
def test_a_preconditioner_that_does_harm_keeps_the_promise(scale):
    kernel, ridge = gram(POINTS, scale).astype(np.float32), np.full(N, 1e-6, np.float32)
    op = gq.precondition(gq.as_operator(kernel, ridge=ridge), "low_rank")
    vectors = 1 + normal(3, N, dtype=np.float32) * np.float32(1e-6)
    for shift in range(8):  # each shift rounds differently
        u = np.roll(vectors, shift, axis=1)
        bounds = gq.bif(op, u, rtol=0.0, max_steps=5000, throw=False)
        assert_brackets(bounds, exact_form(kernel, u, ridge=ridge))
        assert np.all(bounds.status == gq.Status.PRECISION_LIMIT)


def test_rank_100_cuts_the_steps_five_times_on_a_smooth_kernel():
    kernel = gram(POINTS, 0.2)
    op, vectors = gq.as_operator(kernel, ridge=np.full(N, 1e-3)), vectors_for(kernel)
    plain, fast = (
        gq.bif(a, vectors, method="gql").steps for a in (op, gq.precondition(op, ("low_rank", 100)))
    )
    assert np.all(5 * fast <= plain)


@pytest.mark.rounding
@pytest.mark.parametrize("dtype", DTYPES)
def test_jacobi_undoes_bad_scaling(dtype):
    matrix = BADLY_SCALED.astype(dtype)
    op = gq.precondition(matrix, "jacobi")
    assert_holds_to_the_end(op, matrix, condition=10.0)
    assert gq.bif(op, vectors_for(matrix)).steps.max() < 30


def test_jacobi_certifies_a_stiffness_matrix_in_under_200_steps():
    matrix = load_or_skip(data.spd_matrix, "bcsstk14")
    u = normal(matrix.shape[0])
    bounds = gq.bif(gq.precondition(matrix, "jacobi"), u)
    assert_brackets(bounds, exact_form(matrix, u))
    assert bounds.certified and bounds.steps < 200


@pytest.mark.rounding
def test_your_own_matrix_or_function_keeps_the_promise_in_few_steps():
    matrix = spd(N, 1e4)
    inverse = np.linalg.inv(matrix + 2 * np.eye(N))
    derived = gq.precondition(matrix, inverse)
    given = gq.precondition(matrix, lambda v: jnp.asarray(inverse) @ v, lambda_min=0.3)
    for op in (derived, given):
        assert_holds_to_the_end(op, matrix)
        assert gq.bif(op, vectors_for(matrix)).steps.max() < 12
    with pytest.raises(ValueError, match="BAD_SPECTRUM"):
        gq.bif(gq.precondition(matrix, inverse, lambda_min=0.9), vectors_for(matrix))


@pytest.mark.parametrize("kind", ["jacobi", ("low_rank", 10)])
def test_derivatives_are_those_of_the_matrix(kind):
    points, u = POINTS[:30], normal(30)
    squares = np.sum((points[:, None] - points[None]) ** 2, axis=-1)

    def bounded(theta):
        op = gq.as_operator(jnp.exp(-theta[0] * squares), ridge=theta[1])
        return gq.bif(gq.precondition(op, kind), u, rtol=1e-11).value

    dense = lambda t: u @ jnp.linalg.solve(jnp.exp(-t[0] * squares) + t[1] * np.eye(30), u)
    got, want = (jax.jit(jax.grad(f))(np.array([5.0, 0.1])) for f in (bounded, dense))
    np.testing.assert_allclose(got, want, rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((BADLY_SCALED, "ilu"), {}, "must be 'jacobi'"),
        ((BADLY_SCALED, "low_rank"), {}, "positive ridge"),
        ((BADLY_SCALED, "low_rank"), {"rank": 0}, "rank must be"),
        ((BADLY_SCALED, "jacobi"), {"rank": 3}, "only for"),
        ((BADLY_SCALED, "jacobi"), {"lambda_min": 1.0}, "derived"),
        ((BADLY_SCALED, np.eye(3)), {}, "preconditioner"),
        ((BADLY_SCALED, -np.eye(N)), {}, "preconditioner.*NOT_POSITIVE_DEFINITE"),
        ((-BADLY_SCALED, "jacobi"), {}, "NOT_POSITIVE_DEFINITE"),
        ((BADLY_SCALED * np.nan, "jacobi"), {}, "NONFINITE"),
    ],
)
def test_bad_input_names_its_cause(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        gq.precondition(*arguments, **options)


@pytest.mark.rounding
@pytest.mark.parametrize(("dimension", "length", "rank"), [(2, 0.12, 120), (1, 0.05, 40)])
def test_bounds_hold_when_the_solution_overshoots_on_its_way(dimension, length, rank):
    points = np.random.default_rng(0).random((155, dimension)) ** 1.5
    gram = lambda a: np.exp(-np.sum((a[:, None] - points) ** 2, axis=-1) / (2 * length**2))
    K, U = gram(points), gram(points[:24] + 0.03)
    for ridge in (1e-10, 1e-8, 1e-6):
        op = gq.precondition(gq.as_operator(K, ridge=ridge), "low_rank", rank=rank)
        bounds = gq.bif(op, U, rtol=0, throw=False)
        assert_brackets(bounds, exact_form(K, U, ridge=ridge))
        assert np.all(bounds.upper - bounds.lower < 1e-4 * bounds.lower)


def test_a_floor_for_the_preconditioned_matrix_certifies_no_estimate_of_its_own(monkeypatch):
    monkeypatch.setattr("gq_jax._core.limits.DENSE_ROWS", 0)
    monkeypatch.setattr("gq_jax._core.limits.PROOF_FLOPS", 0)
    scale = np.append(np.geomspace(1, 1e3, 598) ** 0.5, [1e-3, 2e-3])
    matrix = np.float32(np.kron(np.eye(300), [[1, 0.9], [0.9, 1]]) * np.outer(scale, scale))
    least, u = np.linalg.eigvalsh(matrix.astype(float))[0], np.float32([1, 1, *[0] * 596, 1e-4, 0])
    with pytest.warns(gq.AccuracyWarning, match="only estimated"):
        op = gq.as_operator(matrix)
    assert float(op.lambda_min) > 100 * least
    op = gq.precondition(op, lambda r: r, lambda_min=least / 2)
    assert_brackets(gq.bif(op, u, method="gql", throw=False), exact_form(matrix, u))
