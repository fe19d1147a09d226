"""A request that cannot fit is refused at once, with its limit, before anything is allocated."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

import gq_jax as gq
from gq_jax._core import memory

KEY, A, U = jax.random.key(0), 2 * np.eye(1000), np.ones(1000)
MANY, HUGE = 10**9, 10**11


def view(*shape, value=1.0):
    """An array that takes no memory until it is copied."""
    return np.broadcast_to(value, shape)


def one_entry(rows, columns):
    return sp.coo_array(([1.0], ([0], [0])), shape=(rows, columns))


def kernel(x, y):
    return jnp.exp(-((x - y) ** 2))


def posterior():
    return gq.gp.posterior(kernel, np.arange(3.0), np.ones(3), noise=0.1)


def one_device():
    return jax.make_mesh((1,), ("devices",))


REQUESTS = {
    "a function's size": lambda: gq.as_operator(lambda v: v, size=HUGE),
    "one that can be numbered": lambda: gq.as_operator(lambda v: v, size=2 * MANY),
    "a pytree's size": lambda: gq.as_operator(lambda v: v, like=view(HUGE)),
    "rows to split": lambda: gq.sharding.split_rows(lambda *_: 0, size=2 * MANY, mesh=one_device()),
    "a sparse matrix": lambda: gq.as_operator(one_entry(2 * MANY, 2 * MANY)),
    "a graph": lambda: gq.graphs.pagerank(one_entry(2 * MANY, 2 * MANY)),
    "a dense matrix": lambda: gq.as_operator(view(10**6, 10**6)),
    "features": lambda: gq.feature_operator(view(10**6, 10**6)),
    "points": lambda: gq.kernel_operator(kernel, view(HUGE)),
    "test points": lambda: posterior().variance(view(HUGE)),
    "vectors": lambda: gq.bif(A, view(MANY, 1000)),
    "a sparse batch to solve": lambda: gq.solve(A, one_entry(MANY, 1000)),
    "a sparse batch of too many bounds": lambda: gq.bif(A, one_entry(2 * MANY, 1000)),
    "options that broadcast": lambda: gq.bif(A, np.ones((10**3, 1, 1000)), rtol=np.ones(10**6)),
    "two vectors that do": lambda: gq.bif(A, view(10**4, 1, 1000), view(10**4, 1000)),
    "thresholds": lambda: gq.compare(A, np.ones((10**3, 1, 1000)), np.ones(10**6)),
    "a function's forms": lambda: gq.function_form(A, A[:, None], "log", rtol=np.ones(10**6)),
    "shifts": lambda: gq.bif(A, A, shifts=np.ones(10**6)),
    "shifts of probes": lambda: gq.logdet(KEY, A, num_probes=10**6, shifts=np.ones(10**4)),
    "a history": lambda: gq.gql.history(A, U, HUGE),
    "a history that can be numbered": lambda: gq.gql.history(A, U, MANY),
    "a Gram matrix": lambda: gq.inverse_gram(np.eye(2), np.ones((10**6, 2))),
    "entries": lambda: gq.inverse_entries(A, np.zeros((10**6, 1), int), np.zeros(10**6, int)),
    "probes": lambda: gq.trace_inverse(KEY, A, num_probes=HUGE),
    "steps of a function's form": lambda: gq.function_form(A, U, "log", max_steps=HUGE),
    "draws of a factor": lambda: gq.factor(A).sample(KEY, (MANY,)),
    "draws of a posterior": lambda: posterior().sample(KEY, np.arange(9.0), (MANY,)),
    "lists of a covariance": lambda: posterior().covariance(np.zeros((2000, 2000))),
    "exact samples": lambda: gq.dpp.sample_exact(KEY, A, num_samples=HUGE),
    "many short samples": lambda: gq.dpp.sample_exact(KEY, np.eye(2), num_samples=2 * MANY),
    "chains": lambda: gq.dpp.sample(KEY, A, num_chains=HUGE),
    "many short chains": lambda: gq.dpp.sample(KEY, np.eye(2), num_steps=1, num_chains=2 * MANY),
    "steps of a chain": lambda: gq.dpp.sample(KEY, A, num_steps=HUGE),
    "picks": lambda: gq.submodular.greedy(A, HUGE, allow_fewer=True),
}


@pytest.mark.parametrize("name", REQUESTS)
def test_a_request_that_cannot_fit_names_its_limit(name, monkeypatch):
    monkeypatch.setattr(memory, "host_memory", lambda: 2**34)  # on any machine
    with pytest.raises(ValueError, match=r"limit of [\d.]+ GiB|between \d and \d|at most \d"):
        REQUESTS[name]()


def test_an_accelerators_own_memory_is_the_limit(monkeypatch):
    class Card:
        platform = "cpu"  # of which there are four

        def memory_stats(self):
            return {"bytes_limit": 2**28}

    monkeypatch.setattr(memory, "default_device", Card)
    with pytest.raises(ValueError, match="past the limit of 1.0 GiB"):
        gq.gql.history(A, U, 10**7)
