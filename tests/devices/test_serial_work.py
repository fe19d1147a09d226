"""What an accelerator does in turn: the blocks of a product, and the loop tests of a step.

A `scan` has a fixed count. A `while` or a `cond` waits for the host at each test.
"""

from collections import Counter

import jax
import jax.extend.core
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import (
    DTYPES,
    assert_tight,
    equations,
    normal,
    poisson,
    programs_on_a_gpu,
    spd,
    with_spectrum,
)

import gq_jax as gq
from gq_jax._core import limits
from gq_jax._core.tournament import tournament
from gq_jax._matrices.dense import DenseMatrix
from gq_jax._plan.costs import direct_cost, step_cost
from gq_jax._plan.facts import Facts
from gq_jax._plan.plan import plan
from gq_jax._plan.question import Question

SINGLE = np.float32


def runs(jaxpr, times=1):
    """How often each operation runs, if every `while` makes one pass."""
    counts = Counter()
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        counts[equation.primitive.name] += times
        inner = times * equation.params.get("length", 1)
        for program in programs_on_a_gpu(equation):
            counts += runs(program, inner)
    return counts


def on_both(monkeypatch, count):
    """A count on a CPU's paths, and on an accelerator's."""
    counts = []
    for forced in "01":
        monkeypatch.setenv("GQ_JAX_FORCE_ACCELERATOR", forced)
        counts.append(count())
    return counts


def like(*shape):
    return jax.ShapeDtypeStruct(shape, SINGLE)


def test_a_kernels_product_takes_few_blocks(monkeypatch):
    kernel = lambda x, y: jnp.exp(-jnp.sum((x - y) ** 2))
    points = normal(100_000, 2, dtype=SINGLE)

    def blocks():
        matrix = gq.gp.posterior(kernel, points[:5], noise=0.1).model.matrix
        matrix = jax.tree.map(lambda a: like(100_000, 3) if a is matrix.points else a, matrix)
        return runs(jax.make_jaxpr(type(matrix).multiply)(matrix, like(100_000, 1)))["dot_general"]

    assert on_both(monkeypatch, blocks) == [5000, 160]


def test_an_accurate_dense_product_takes_few_blocks(monkeypatch):
    def blocks():
        product = lambda A, x: DenseMatrix(A).accurate_product(jnp.ones((), SINGLE), x, x)[:2]
        jaxpr = jax.make_jaxpr(product)(like(8000, 8000), like(8000, 1))
        return [e.params["length"] for e in equations(jaxpr) if e.primitive.name == "scan"]

    assert on_both(monkeypatch, blocks) == [[125], [4]]


def band(n, width, dtype):
    offsets = np.arange(-width, width + 1)
    entries = np.where(offsets == 0, 2.0 * width + 1, -1).astype(dtype)
    return sp.diags_array(entries, offsets=offsets, shape=(n, n), dtype=dtype).tocsr()


def scatters(matrix, columns):
    """The passes of a step's product that add into rows, and the terms that they add."""
    step = lambda matrix, x: matrix.for_run().multiply(x)
    matrix = gq.as_operator(matrix).matrix
    jaxpr = jax.make_jaxpr(step)(matrix, jax.ShapeDtypeStruct((matrix.size, columns), matrix.dtype))
    adding = [e for e in equations(jaxpr) if e.primitive.name == "scatter-add"]
    return runs(jaxpr)["scatter-add"], sum(e.invars[2].aval.shape[0] for e in adding)


@pytest.mark.usefixtures("accelerator")
def test_a_sparse_product_scatters_little_and_at_once():
    assert scatters(poisson(100), 128) == (0, 0)
    wide = band(4000, 100, np.float64)
    passes, terms = scatters(wide, 16)
    assert passes == 1 and terms < wide.nnz / 7
    assert scatters(band(4000, 100, SINGLE), 4)[0] == 2  # long rows are summed in two levels


@pytest.mark.rounding
@pytest.mark.usefixtures("accelerator")
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("width", [3, 20, 50])
def test_each_sparse_product_is_right(width, dtype, monkeypatch):
    monkeypatch.setattr(limits, "SCATTERED_TERMS", 2**16)  # so that there are several chunks
    matrix, x = band(3000, width, dtype), normal(3000, 5, dtype=dtype)
    ours = gq.as_operator(matrix).matrix
    exact = matrix.astype(np.longdouble) @ x
    allowed = np.finfo(dtype).eps * float(ours.roundoff()) * (abs(matrix) @ abs(x))
    for product in jax.jit(lambda m, x: (m.multiply(x), m.for_run().multiply(x)))(ours, x):
        assert np.all(abs(np.asarray(product) - exact) <= allowed)


def test_the_rules_of_all_probes_are_taken_together(monkeypatch):
    def decompositions():
        op = gq.as_operator(spd(30), ridge=0.1)
        forms = lambda u: gq.function_form(op, u, "log", max_steps=40).value.sum()
        counts = runs(jax.make_jaxpr(jax.grad(forms))(normal(16, 30)))
        return counts["cond"], counts["eigh"]

    assert on_both(monkeypatch, decompositions) == [(32, 48), (2, 3)]


@pytest.mark.rounding
@pytest.mark.usefixtures("accelerator")
def test_rules_that_are_taken_together_are_each_forms_own():
    values = np.geomspace(1, 1e3, 80)
    matrix = with_spectrum(values)
    basis = np.linalg.eigh(matrix)[1]
    u = np.stack([normal(80), basis[:, :2].sum(1), np.zeros(80), np.full(80, np.nan), normal(80)])
    op, rtol = gq.as_operator(matrix), np.array([1e-9, 1e-6, 1e-6, 1e-6, 1e-1])

    def forms(u):
        bounds = gq.function_form(op, u, "log", rtol=rtol, max_steps=200, throw=False)
        return jnp.nansum(bounds.value), bounds

    slope, bounds = jax.grad(forms, has_aux=True)(u)
    logarithm = (basis * np.log(values)) @ basis.T
    good = np.array([0, 1, 2, 4])
    exact = np.einsum("ij,jk,ik->i", u[good], logarithm, u[good])
    assert_tight(jax.tree.map(lambda a: a[good], bounds), exact, 1.01 * rtol[good])
    assert bounds.status.tolist() == [0, 0, 0, gq.Status.NONFINITE, 0]
    assert bounds.steps[0] > 24 > bounds.steps[4]  # so they would have had two sizes
    np.testing.assert_allclose(slope[:3], 2 * u[:3] @ logarithm, atol=1e-3)


def test_a_look_of_lazy_greedy_tests_no_loop_for_its_tournament(monkeypatch):
    def loops():
        op = gq.as_operator(poisson(20), ridge=0.1)
        select = lambda op: gq.submodular.greedy(op, 3, "mutual_information").indices
        monkeypatch.setattr(limits, "INVERSE_ROWS", 0)
        counts = runs(jax.make_jaxpr(select)(op))
        return counts["while"], counts["scan"]

    cpu, accelerator = on_both(monkeypatch, loops)
    assert accelerator == (6, 0)  # all for rounds, looks and products
    assert cpu[1] > 0


@pytest.mark.parametrize("n", [1, 2, 7, 16])
def test_a_tree_and_a_row_agree_with_numpy(n):
    rng = np.random.default_rng(n)
    keys = rng.integers(0, 4, n).astype(float)
    both = [tournament(jnp.asarray(keys), as_tree=flag) for flag in (True, False)]

    @jax.jit
    def change(board, item, key, level):
        board = board.with_key(item, key)
        return board, (board.greatest(), *board.first_reaching(level))

    for _ in range(30):
        item, level = np.int32(rng.integers(n)), float(rng.integers(6))
        keys[item] = rng.choice([-np.inf, 0, 1, 2, 3])
        first = np.argmax(keys >= min(level, keys.max()))
        expected = (keys.max(), first, np.delete(keys, first).max(initial=-np.inf))
        for i, board in enumerate(both):
            both[i], found = change(board, item, keys[item], level)
            assert [a.item() for a in found] == list(expected)


def test_the_plan_knows_the_device():
    def facts(kind, on_cpu, **more):
        return Facts(kind, eps=2e-16, condition=1e6, on_cpu=on_cpu, **more)

    dense = {"size": 4000, "entries": 16e6, "factor_operations": lambda: 4000**3 / 3}
    sparse = {"size": 10**5, "entries": 5e5, "factor_operations": lambda: 1e10}
    cpu, gpu = (facts("dense", flag, **dense) for flag in (True, False))
    assert step_cost(gpu, 64) < step_cost(cpu, 64) / 30
    assert direct_cost(gpu, 1) < direct_cost(cpu, 1) / 30
    tiny = [facts("dense", flag, size=10, entries=100) for flag in (True, False)]
    assert step_cost(tiny[1], 1) > 5 * step_cost(tiny[0], 1)

    # The host's sparse factor is no quicker beside an accelerator, whose steps are.
    def routes(on_cpu):
        methods = plan(facts("sparse", on_cpu, **sparse), Question(forms=8, rtol=1e-6))
        return [method.route for method in methods]

    assert "factor" in routes(True) and "factor" not in routes(False)
