"""A cast says what it lost, and an operator carries that through a change of precision."""

from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import (
    STORAGE,
    assert_brackets,
    assert_tight,
    exact_form,
    normal,
    poisson,
    rational,
    single,
    spd,
)
from jax.experimental import sparse as jsparse

import gq_jax as gq
from gq_jax._core.scaling import rescale
from gq_jax._inputs import cast, round_towards

pytestmark = pytest.mark.rounding
RNG = np.random.default_rng(0)
NUMBERS = {
    "int32": np.append(RNG.integers(-(2**31), 2**31, 50), [2**31 - 1, -(2**31), 2**24 + 1]).astype(
        np.int32
    ),
    "uint32": np.uint32([2**32 - 1, 2**24 + 1, 7]),
    "int64": np.append(RNG.integers(-(2**63), 2**63, 50), [2**63 - 1, 2**53 + 1]),
    "float64": normal(50) * np.geomspace(1e-20, 1e20, 50),
    "float32": single([1e-45, -1e-40, 1e-38, 0, 3]),
    "float16": np.float16([6e-8, 1 / 3]),
}
fractions = lambda a: np.array([Fraction(x) for x in np.asarray(a).tolist()])
WAYS = pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["concrete", "traced"])


@WAYS
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", NUMBERS)
def test_a_value_and_its_loss_are_the_number(name, dtype, wrap):
    numbers, exact = NUMBERS[name], fractions(NUMBERS[name])
    value, loss = wrap(lambda a: cast(a, dtype))(numbers)
    assert value.dtype == dtype
    whole = fractions(value) + (0 if loss is None else fractions(loss))
    assert np.all(abs(whole - exact) <= Fraction(float(np.finfo(dtype).eps) ** 2) * abs(exact))
    if name != "float32":  # JAX would flush those in any comparison
        low, high = wrap(lambda a: [round_towards(a, dtype, d) for d in (-1, 1)])(numbers)
        assert np.all((fractions(low) <= exact) & (exact <= fractions(high)))


def test_a_narrowing_cast_is_hidden_from_a_compiler_that_keeps_excess_precision():
    for function in (lambda a: cast(a, np.float32), lambda a: round_towards(a, np.float32, 1)):
        assert "optimization_barrier" in jax.jit(function).lower(np.ones(2)).as_text()


def test_no_step_of_a_scaling_underflows_on_the_way_to_a_normal_number():
    e = np.arange(-9, 10, dtype=np.int32)
    values = np.ldexp(np.float32(1.25), np.maximum(-e, 0) - 126)
    np.testing.assert_array_equal(jax.jit(rescale)(values, e), np.ldexp(values, e))


def assert_proved(bounds, exact):
    assert bounds.proved and rational(bounds.lower) <= exact <= rational(bounds.upper)
    assert bounds.upper - bounds.lower < 2e-3 * float(exact)


@pytest.mark.parametrize("store", [np.asarray, jsparse.BCOO.fromdense], ids=["dense", "sparse"])
@pytest.mark.parametrize(("dtype", "bits"), [(np.int32, 25), (np.int64, 54)])
def test_integers_that_no_float_holds_are_bounded_as_they_are(store, dtype, bits):
    gap = 2 ** (bits - 15) + 5
    with jax.enable_x64(dtype == np.int64):
        A = store((2**bits + 2 - gap + gap * np.eye(2, dtype=int)).astype(dtype))
        form = lambda A: gq.bif(A, [1.0, -1.0], prove=True, throw=False)
        assert_proved(form(A), Fraction(2, gap))
        traced = jax.jit(form)(A)
    assert traced.certified and rational(traced.lower) <= Fraction(2, gap) <= rational(traced.upper)
    assert traced.upper < 2.002 / gap


@WAYS
def test_subnormal_numbers_survive_the_way_to_float64(wrap):
    A, u = single([[1e-36, 5e-39], [5e-39, 1e-36]]), single([2e-38, 1e-38])
    small, plain = gq.as_operator(A), gq.as_operator(np.eye(2) + 1)
    assert_tight(wrap(lambda op: gq.bif(op, np.ones(2)))(small), exact_form(A, np.ones(2)), 1e-6)
    found = wrap(lambda u: gq.bif(plain, u))(jnp.asarray(u))
    assert_tight(found, exact_form(np.eye(2) + 1, u), 1e-6)


@WAYS
@STORAGE
def test_a_float64_operator_goes_on_in_float32_when_x64_is_off(stored, wrap):
    A, u = spd(12, 1e3), normal(12)
    op, form = gq.as_operator(stored(A)), lambda op: gq.bif(op, u, prove=True, rtol=1e-3)
    with jax.enable_x64(False):
        narrow = wrap(form)(op)
        assert gq.submodular.greedy(op, 1).indices[0] == A.diagonal().argmax()
    assert narrow.value.dtype == np.float32
    for bounds in (narrow, form(op)):
        assert_proved(bounds, rational(exact_form(A, u)))


def test_what_cannot_go_on_in_float32_says_so():
    kernel = lambda x, y: jnp.exp(-((x - y) ** 2))
    op, post = gq.kernel_operator(kernel, normal(4), 1.0), gq.gp.posterior(kernel, [0.0], noise=1)
    for call in (lambda: gq.bif(op, np.ones(4)), lambda: post.variance([1.0])):
        with jax.enable_x64(False), pytest.raises(ValueError, match="x64 is now off"):
            call()


@pytest.mark.parametrize("kind", ["ridge", "dense", "sparse", "features", "split"])
def test_what_was_cut_while_x64_was_off_stays_covered_in_float64(kind):
    X, u = normal(8, 8) / 3 + np.eye(8), normal(8)
    A = single(X @ X.T) if kind == "ridge" else X @ X.T
    ridge, mesh = 0.1 if kind == "ridge" else 0.0, jax.sharding.Mesh(jax.devices()[:2], ("rows",))
    with jax.enable_x64(False):
        if kind == "features":
            op = gq.feature_operator(X)
        else:
            store = {
                "sparse": sp.csr_array,
                "split": lambda A: gq.sharding.split_rows(A, mesh=mesh),
            }
            op = gq.as_operator(store.get(kind, np.asarray)(A), ridge=ridge)
    bounds = gq.bif(op, u, rtol=0.0, prove=kind in ("ridge", "dense", "sparse"), throw=False)
    assert bounds.value.dtype == np.float64 and bounds.certified
    assert_tight(
        bounds, exact_form(A, u, ridge=ridge), 1e-9 if kind in ("dense", "sparse") else 1e-2
    )


@pytest.mark.parametrize(
    "again",
    [
        lambda op: gq.as_operator(op, lambda_max=5.0),
        lambda op: gq.as_operator(op, ridge=1e-4),
        lambda op: gq.precondition(op, "jacobi"),
    ],
)
def test_a_lambda_min_under_the_ridge_is_not_replaced_by_it(again):
    A, u = np.array([[1, 1.999], [1.999, 1]]), np.array([1.001, 0.999])
    op = again(gq.as_operator(A, ridge=1.0, lambda_min=0.0009))
    assert op.lambda_min < 0.0011
    assert_tight(gq.bif(op, u, rtol=1e-4), exact_form(A, u, ridge=np.asarray(op.ridge)), 1e-4)


def test_one_huge_ridge_does_not_lose_the_others_in_rounding():
    K, ridge = np.ones((6, 6), np.float32), single([1e7, *[0.1] * 5])
    assert 0.0999 < gq.as_operator(K, ridge=ridge).lambda_min < 0.1


def test_a_sparse_factor_solves_in_float64_when_only_a_context_turned_that_on():
    u, before = normal(8, 900), jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            bounds = jax.device_get(gq.bif(gq.precondition(poisson(30), "cholesky"), u))
    finally:
        jax.config.update("jax_enable_x64", before)
    assert_tight(bounds, exact_form(poisson(30), u), 1e-6)


@pytest.mark.parametrize("L", [np.diag([1e-50, 1, 1]), single(np.diag([1e-40, 1, 1]))])
def test_a_chance_under_the_range_of_float32_is_bracketed(L):
    with jax.enable_x64(False):
        for kernel in (L, gq.feature_operator(np.sqrt(L))):
            bounds, own = gq.dpp.marginals(kernel, throw=False), L.diagonal().astype(float)
            assert_brackets(bounds, own / (1 + own))
