"""Random traces, against dense answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import poisson

import gq_jax as gq

KEY = jax.random.key(0)
N = 60
SQUARES = np.subtract.outer(*[np.linspace(0, 1, N)] * 2) ** 2


def covers(estimate, truth):
    low, high = estimate.interval
    return (low <= truth) & (truth <= high)


@pytest.mark.parametrize(("trace", "truth"), [(gq.trace_inverse, 512.6), (gq.logdet, 1065.0)])
def test_intervals_cover_the_true_traces_of_the_poisson_matrix(trace, truth):
    op = gq.as_operator(poisson(30))
    estimates = [trace(jax.random.key(seed), op, max_steps=90) for seed in range(20)]
    assert 16 <= sum(bool(covers(estimate, truth)) for estimate in estimates)
    assert abs(np.mean([e.value for e in estimates]) - truth) < estimates[0].sampling_error / 2
    assert all(e.quadrature_error < e.sampling_error / 50 for e in estimates)
    assert trace(jax.random.PRNGKey(0), op, max_steps=90).value == estimates[0].value
    assert "\n" not in repr(estimates[0])


@pytest.mark.rounding
@pytest.mark.parametrize(("trace", "f"), [(gq.trace_inverse, np.reciprocal), (gq.logdet, np.log)])
def test_with_no_sampling_error_the_quadrature_error_is_certain(trace, f):
    entries = np.geomspace(1e-2, 10, N).astype(np.float32)  # signs give a diagonal's exact trace
    for rtol in (0.3, 1e-2, 0.0):
        estimate = trace(KEY, np.diag(entries), num_probes=2, rtol=rtol, max_steps=40, throw=False)
        error = abs(float(estimate.value) - f(entries.astype(float)).sum())
        assert error <= float(estimate.quadrature_error)


@pytest.mark.parametrize(
    ("trace", "kind"),
    [(gq.trace_inverse, None), (gq.logdet, "jacobi"), (gq.logdet, "low_rank")],
)
def test_gradients_estimate_the_dense_ones(trace, kind):
    def sampled(theta):
        op = gq.as_operator(jnp.exp(-theta[0] * SQUARES), ridge=theta[1])
        op = op if kind is None else gq.precondition(op, kind)
        estimate = trace(KEY, op, num_probes=2 if kind == "low_rank" else 500, max_steps=40)
        return estimate.value, estimate

    def dense(theta):
        matrix = jnp.exp(-theta[0] * SQUARES) + theta[1] * np.eye(N)
        return jnp.linalg.slogdet(matrix)[1] if kind else jnp.trace(jnp.linalg.inv(matrix))

    theta = np.array([30.0, 0.1])
    gradient, estimate = jax.jit(jax.grad(sampled, has_aux=True))(theta)
    truth, want = jax.jit(jax.value_and_grad(dense))(theta)
    assert abs(estimate.value - truth) <= estimate.quadrature_error + 2 * estimate.sampling_error
    if kind == "low_rank":
        np.testing.assert_allclose(gradient, want, rtol=1e-5)
        assert estimate.sampling_error < 1e-6
        return
    kernel = np.exp(-theta[0] * SQUARES)
    inverse = np.linalg.inv(kernel + theta[1] * np.eye(N))
    for got, exact, change in zip(gradient, want, (-SQUARES * kernel, np.eye(N)), strict=True):
        probed = inverse @ change if kind else inverse @ change @ inverse
        beside = (probed + probed.T) / 2 - np.diag(np.diag(probed))
        assert abs(got - exact) < 4 * np.sqrt(2 * np.sum(beside**2) / 500)  # standard errors


@pytest.mark.parametrize("trace", [gq.trace_inverse, gq.logdet])
def test_bad_input_names_its_cause(trace):
    for options, message in [
        ({"num_probes": 1}, "between 2 and"),
        ({"confidence": 95}, "between 0 and 1"),
        ({"rtol": -1.0}, "negative"),
    ]:
        with pytest.raises(ValueError, match=message):
            trace(KEY, np.eye(N), **options)
    with pytest.raises(ValueError, match="random key"):
        trace(np.eye(N), KEY)
    with pytest.raises(ValueError, match="NOT_POSITIVE_DEFINITE"):
        trace(KEY, -np.eye(N, dtype=np.float32), num_probes=2, rtol=0.3, max_steps=40)


def test_max_steps_caps_the_products_of_a_gradient():
    values, products = np.geomspace(1e-6, 1, 3000), []

    def product(v):
        jax.debug.callback(lambda: products.append(1))
        return values * v

    def volume(ridge):
        op = gq.as_operator(product, ridge=ridge, lambda_max=2.0, size=3000)
        return gq.logdet(jax.random.key(0), op, num_probes=2, max_steps=10).value

    jax.block_until_ready(jax.jit(jax.grad(volume))(1e-6))
    jax.effects_barrier()
    assert 10 <= len(products) <= 100
