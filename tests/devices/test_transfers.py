"""On an accelerator's paths, matrices and vectors stay on the device."""

import contextlib
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_brackets, assert_tight, exact_form, normal, poisson, spd

import gq_jax as gq
from gq_jax._core import callback
from gq_jax._factor import mirror

pytestmark = pytest.mark.usefixtures("accelerator")

N, KEY = 150, jax.random.key(0)
SAMPLE = 256  # a kernel is tested on the host, on so many points whatever its size
A, U, X = spd(N, 50.0), normal(12, N), normal(N, 20)


@pytest.fixture
def large_transfers(capfd, monkeypatch):
    """A context that lists the arrays of over a few numbers for each row that move either way.

    JAX's guard sees those that go to a device. NumPy reads a CPU's arrays behind its back.
    """

    @contextlib.contextmanager
    def watch():
        moved = []

        def reading(convert):
            def read(array, *args, **options):
                if isinstance(array, jax.Array):
                    moved.append(("to the host", array.shape))
                return convert(array, *args, **options)

            return read

        capfd.readouterr()
        with monkeypatch.context() as patch, jax.transfer_guard_host_to_device("log_explicit"):
            for name in ("asarray", "array", "ascontiguousarray", "broadcast_to"):
                patch.setattr(np, name, reading(getattr(np, name)))
            yield moved
        for shape in re.findall(r"host-to-device.*?\[([\d,]+)\]", capfd.readouterr().err):
            moved.append(("to the device", tuple(map(int, shape.split(",")))))
        moved[:] = [(way, shape) for way, shape in moved if math.prod(shape) > 4 * N]

    return watch


def operator(matrix):
    return gq.as_operator(matrix, ridge=0.5)


CALLS = {
    "bif": lambda A, U, X: gq.bif(operator(A), U),
    "bif of two vectors": lambda A, U, X: gq.bif(operator(A), U, U[::-1]),
    "a slight asymmetry": lambda A, U, X: gq.bif(operator(A.at[0, 1].mul(1 + 1e-13)), U),
    "a proof": lambda A, U, X: gq.bif(operator(A), U, prove=True),
    "a factor": lambda A, U, X: gq.solve(operator(A), U, method="direct"),
    "a second method": lambda A, U, X: gq.solve(operator(A), U, rtol=0, throw=False),
    "top_k": lambda A, U, X: gq.top_k(operator(A), U, 2),
    "features": lambda A, U, X: gq.bif(gq.feature_operator(X, 0.5), U),
    "a function": lambda A, U, X: gq.bif(gq.as_operator(lambda v: A @ v, ridge=0.5, size=N), U),
    "inverse_diagonal": lambda A, U, X: gq.inverse_diagonal(operator(A)),
    "function_form": lambda A, U, X: gq.function_form(operator(A), U, "log", max_steps=40),
    "low_rank": lambda A, U, X: gq.precondition(gq.feature_operator(X, 0.5), "low_rank"),
    "greedy": lambda A, U, X: gq.submodular.greedy(A, 3),
    "a sample of features": lambda A, U, X: gq.dpp.sample_exact(KEY, gq.feature_operator(X), 3),
    "a chain": lambda A, U, X: gq.dpp.sample(KEY, A, 3, 20),
    "log_prob": lambda A, U, X: gq.dpp.log_prob(A, [1, 2]),
    "marginals": lambda A, U, X: gq.dpp.marginals(gq.feature_operator(X)),
    "a posterior": lambda A, U, X: gq.gp.posterior(A, np.arange(99), noise=0.1).variance([120]),
}


@pytest.mark.parametrize("name", CALLS)
def test_nothing_large_leaves_the_device(name, large_transfers):
    arrays = jax.device_put((A, U, X))
    CALLS[name](*arrays)  # which may put constants into its programs
    with large_transfers() as moved:
        CALLS[name](*arrays)
    assert [move for move in moved if move[1][0] != SAMPLE] == []


def test_the_padding_of_a_cpu_is_seen(large_transfers, monkeypatch):
    monkeypatch.setenv("GQ_JAX_FORCE_ACCELERATOR", "0")
    arrays = jax.device_put((A, U, X))
    with large_transfers() as moved:
        CALLS["bif"](*arrays)
    assert {("to the host", (N, N)), ("to the device", (160, 160))} <= set(moved)


@pytest.mark.rounding
@pytest.mark.parametrize("dtype", [np.float32, np.float64, jnp.bfloat16])
def test_the_device_reads_a_matrix_as_the_host_does(dtype):
    skewed = (A * (1 + float(jnp.finfo(dtype).eps) * normal(N, N))).astype(dtype)
    on_device, on_host = (gq.as_operator(m, 1e-3).matrix for m in (jnp.asarray(skewed), skewed))
    np.testing.assert_array_equal(on_device.to_host(), on_host.to_host())
    assert on_device.half == on_host.half and on_device.dtype == on_host.dtype


def test_the_device_refuses_what_the_host_does():
    for matrix, cause in [
        (np.triu(A), "only one triangle"),
        (A + np.eye(N, k=1), "differ by up to 1"),
        (np.float32([[4e-38, 2.8e-38], [2e-38, 4e-38]]), "not symmetric"),
        (A * np.where(np.eye(N), np.nan, 1), "NONFINITE"),
    ]:
        with pytest.raises(ValueError, match=cause):
            gq.as_operator(jnp.asarray(matrix))


def test_a_sparse_factor_goes_to_the_host_once(monkeypatch):
    matrix, vectors = sp.csr_array(poisson(12)), normal(3, 144)
    op = gq.precondition(matrix, "cholesky")
    name = np.array(op.preconditioner.factor.name)
    mirror.drop_copy(name)
    read, sizes = callback.read, []

    def counted(tree):
        sizes.append(sum(leaf.size for leaf in jax.tree.leaves(tree)))
        return read(tree)

    monkeypatch.setattr(callback, "read", counted)
    for _ in range(3):
        assert_tight(gq.bif(op, vectors), exact_form(matrix, vectors), 1e-6)
    assert len(sizes) >= 6 and sum(size > 4 * vectors.size for size in sizes) == 1

    assert mirror.copy_named(name) is not None
    del op
    assert mirror.copy_named(name) is None


def test_factors_of_one_shape_are_not_mixed_up():
    matrices, vectors = [sp.csr_array(scale * poisson(12)) for scale in (1, 3, 9)], normal(3, 144)
    ops = [gq.precondition(matrix, "cholesky") for matrix in matrices]
    solve = jax.jit(lambda op: op.preconditioner.solve(jnp.asarray(vectors.T)))
    for i in (0, 1, 0, 2, 1, 0):  # there are more than the host keeps
        np.testing.assert_allclose(matrices[i] @ solve(ops[i]), vectors.T, atol=1e-11)


def test_a_hard_sparse_form_is_factored():
    second = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(1000, 1000))
    matrix, u = second @ second + 1e-9 * sp.eye_array(1000), normal(1000)
    bounds = gq.bif(matrix, u)
    assert_brackets(bounds, exact_form(matrix, u))
    assert bounds.status == gq.Status.OK and bounds.steps < 1000
