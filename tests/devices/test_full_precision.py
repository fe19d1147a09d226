"""Every product in a derivative asks for full precision, or a GPU would take it in TF32."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import equations, normal, programs_on_a_gpu

import gq_jax as gq
from gq_jax._core import limits

KEY = jax.random.key(0)
X, U = normal(12, 3, dtype=np.float32), normal(2, 12, dtype=np.float32)
HIGHEST = (jax.lax.Precision.HIGHEST,) * 2


def gram(X):
    return jnp.matmul(X, X.T, precision="highest")


def features(X):
    return gq.feature_operator(X, 0.5)


def dense(X):
    return gq.as_operator(gram(X), ridge=0.5)


def function(X):
    return gq.as_operator(lambda v: X @ (v @ X), ridge=0.5, like=U[0])


def factoring(X):
    """A function in which JAX's own rules for derivatives have products."""
    return gq.as_operator(lambda v: (Q := jnp.linalg.qr(X)[0]) @ (v @ Q), ridge=0.5, like=U[0])


def with_a_rule(X):
    """A function with a rule of its own for derivatives, which JAX traces only when it must."""
    multiply = jax.custom_jvp(lambda A, v: A @ v)
    multiply.defjvp(lambda at, change: (at[0] @ at[1], change[0] @ at[1] + at[0] @ change[1]))
    A = gram(X)
    return gq.as_operator(lambda v: multiply(A, v), ridge=0.5, like=U[0])


def kernel(X):
    return lambda x, y: jnp.exp(-(x - y) @ (x - y) * X[0, 0] ** 2)


def posterior(X):
    return gq.gp.posterior(kernel(X), X, X[:, 0], noise=0.1)


def likelihood(X, method):
    return gq.gp.log_marginal_likelihood(KEY, kernel(X), X, X[:, 0], noise=0.1, method=method).value


TWICE = {
    "log_prob of a few": lambda X: gq.dpp.log_prob(features(X), [0, 1]),
    "log_prob of many": lambda X: gq.dpp.log_prob(features(X), [0, 1, 2, 3, 4]),
    "log_prob of a size": lambda X: gq.dpp.log_prob(features(X), [0, 1], 2),
    "log_prob of wide features": lambda X: gq.dpp.log_prob(features(X.T), [0, 1], 2),
    "log_prob of a matrix": lambda X: gq.dpp.log_prob(gram(X), [0, 1]),
    "log_prob of a matrix and a size": lambda X: gq.dpp.log_prob(gram(X), [0, 1], 2),
    "bif of a function": lambda X: gq.bif(function(X), U).value,
}
ONCE = {
    "bif of a function that factors": lambda X: gq.bif(factoring(X), U).value,
    "marginals": lambda X: gq.dpp.marginals(features(X)).value,
    "marginals of wide features": lambda X: gq.dpp.marginals(features(jnp.tile(X, 200))).value,
    "marginals of a matrix": lambda X: gq.dpp.marginals(gram(X)).value,
    "a preconditioned solve": lambda X: gq.solve(gq.precondition(features(X), "low_rank"), U).x,
    "inverse_entries": lambda X: gq.inverse_entries(dense(X), 0, 1).value,
    "a function with a rule": lambda X: gq.bif(with_a_rule(X), U).value,
    "top_k": lambda X: gq.top_k(features(X), U, 1).bounds.value,
    "logdet": lambda X: gq.logdet(KEY, gq.precondition(features(X), "low_rank")).value,
    "an exact logdet": lambda X: gq.factor(gram(X) + jnp.eye(12, dtype=X.dtype)).logdet().value,
    "a posterior's sample": lambda X: posterior(X).sample(KEY, X[:2] + 1),
    "leave_one_out": lambda X: posterior(X).leave_one_out().mean.value,
    "an exact likelihood": lambda X: likelihood(X, "direct"),
}


def coarse_products(function):
    """The lines that made each product of less than full precision."""
    jaxpr = jax.make_jaxpr(function)(X)
    products = [e for e in equations(jaxpr, programs_on_a_gpu) if e.primitive.name == "dot_general"]
    assert products
    return [str(e.source_info.name_stack) for e in products if e.params["precision"] != HIGHEST]


@pytest.mark.parametrize("name", TWICE | ONCE)
def test_a_gradient_keeps_full_precision(name):
    total = jax.jit(lambda X: (TWICE | ONCE)[name](X).sum())
    assert coarse_products(jax.grad(total)) == []
    if name in TWICE:
        assert coarse_products(lambda X: jax.jvp(jax.jit(jax.grad(total)), (X,), (X,))) == []


def test_a_coarse_product_is_seen():
    assert coarse_products(jax.grad(lambda X: jnp.linalg.qr(X)[1].sum()))


def precisions_on(platform, function, *arguments):
    text = jax.jit(function).trace(*arguments).lower(lowering_platforms=(platform,)).as_text()
    return set(re.findall(r"dot_general.*precision = \[(\w+), \1\]", text))


@pytest.mark.parametrize("make", [dense, features, function])
def test_one_trace_serves_a_cpu_and_a_gpu(make):
    """A CPU may take the highest precision to mean adding the terms one by one."""
    multiply = lambda op, u: op.mv(u)
    op = make(jnp.asarray(X))
    assert precisions_on("cpu", multiply, op, U[0]) == {"DEFAULT"}
    assert precisions_on("cuda", multiply, op, U[0]) == {"HIGHEST"}


WITH_NO_FLOOR = {
    "dense": lambda X: gq.as_operator(gram(X)),
    "function": lambda X: gq.as_operator(lambda v: X @ (v @ X), like=U[0]),
}


@pytest.mark.parametrize("kind", WITH_NO_FLOOR)
@pytest.mark.parametrize("most_rows_proved", [4, 100])
@pytest.mark.filterwarnings("ignore:lambda_min is too costly")
def test_a_traced_matrix_is_examined_at_full_precision(kind, most_rows_proved, monkeypatch):
    """Constants are folded meanwhile, and with them JAX's choice of a platform."""
    monkeypatch.setattr(limits, "DENSE_ROWS", most_rows_proved)
    assert coarse_products(lambda X: WITH_NO_FLOOR[kind](X).lambda_min) == []
