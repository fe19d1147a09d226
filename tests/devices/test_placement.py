"""Work runs on the device where its input lies, or on the one that the caller set."""

import inspect
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_brackets, exact_form, normal, poisson, public_calls, spd

import gq_jax as gq
from gq_jax._core import limits
from gq_jax._core.devices import on_their_device
from gq_jax._inverse import forms

A, U, X = spd(33, 10.0), normal(3, 33), normal(33, 2)


def kernel(x, y):
    return jnp.exp(-jnp.sum((x - y) ** 2))


CALLS = {
    "a padded form": lambda put: gq.bif(put(A), put(U[0])),
    "a batch with only its vectors there": lambda put: gq.solve(A, put(U)),
    "a factor on the host": lambda put: gq.bif(put(A), U, method="direct"),
    "an operator that was made there": lambda put: gq.bif(gq.as_operator(put(A)), U[0]),
    "a SciPy matrix": lambda put: gq.compare(sp.csr_array(A), put(U[0]), 1.0),
    "a kept factor": lambda put: gq.factor(put(A)).logdet(),
    "a sample": lambda put: gq.dpp.sample_exact(jax.random.key(0), put(A), 3),
    "greedy on the host": lambda put: gq.submodular.greedy(gq.feature_operator(put(X)), 2),
    "a posterior": lambda put: gq.gp.posterior(kernel, put(X), noise=0.1).variance(X[:3]),
}


def devices_of(result):
    return set().union(*(leaf.devices() for leaf in jax.tree.leaves(result)))


@pytest.mark.parametrize("name", CALLS)
def test_a_call_runs_where_its_input_is_committed(name):
    device = jax.devices()[1]
    result = CALLS[name](lambda array: jax.device_put(array, device))
    assert devices_of(result) == {device}
    assert all(leaf.committed for leaf in jax.tree.leaves(result))


def test_nothing_passes_through_the_default_device():
    matrix, vectors = jax.device_put((A, U), jax.devices()[1])
    with jax.transfer_guard_device_to_device("disallow"):
        assert_brackets(gq.bif(matrix, vectors), exact_form(A, U))


def test_the_callers_default_device_serves_in_any_thread():
    def call():
        with jax.default_device(jax.devices()[2]):
            op = gq.as_operator(A)
        return op, gq.bif(op, U[0])  # which follows the operator

    with ThreadPoolExecutor(1) as pool:
        assert devices_of(pool.submit(call).result()) == {jax.devices()[2]}


def test_the_librarys_own_threads_follow_the_callers_default_device(monkeypatch):
    on_support = {"LEAST_CHOICE_COST": 0, "SUPPORT_COST": 0, "SUPPORT_SHARE": 1}
    for name, value in (on_support | {"THREADED_FORMS": 8}).items():
        monkeypatch.setattr(limits, name, value)
    monkeypatch.setattr(forms, "cores", lambda: 2)
    program, ran_on = forms._support_bounds, []

    def watched(*args):
        ran_on.append(devices_of(result := program(*args)))
        return result

    monkeypatch.setattr(forms, "_support_bounds", watched)
    matrix = poisson(8) + 100 * sp.eye_array(64)
    with jax.default_device(jax.devices()[3]):
        bounds = gq.inverse_diagonal(matrix, rtol=1e-2, method="gql")
    assert ran_on == [{jax.devices()[3]}] * 2
    assert_brackets(bounds, exact_form(matrix, np.eye(64)))


def test_every_public_call_finds_its_device():
    wrapper = on_their_device(len).__code__
    chain = type(gq.dpp.chain(np.eye(2)))
    calls = dict(public_calls()) | {"Chain.init": chain.init, "Chain.step": chain.step}
    lacking = {name for name, call in calls.items() if inspect.unwrap(call) is call}
    assert lacking == {"sharding.split_rows", "sharding.split_kernel"}  # which are given a mesh
    assert all(call.__code__ is wrapper for name, call in calls.items() if name not in lacking)


def test_an_argument_that_is_no_pytree_is_let_through():
    assert on_their_device(len)({1: 0.5, "a": 0.5}) == 2
