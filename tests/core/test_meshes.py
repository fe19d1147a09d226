"""A batch split over four virtual CPU devices gives the answers of one."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_brackets, collectives, compile_, exact_form, exact_solve, normal, poisson
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P

import gq_jax as gq
from gq_jax._core import limits

N, RIDGE = 49, 0.5  # no multiple of four
GRID = sp.csr_array(poisson(7))
U = normal(6, N)


@pytest.fixture(scope="module")
def op():
    return gq.as_operator(GRID, ridge=RIDGE)


def test_a_split_batch_of_forms_exchanges_nothing_in_its_loop(op, mesh):
    run = compile_(lambda op, u: gq.bif(op, u, mesh=mesh), op, U)
    everywhere, in_loops = collectives(run)
    assert everywhere and not in_loops
    bounds, alone = run(op, U), gq.bif(op, U)
    assert_brackets(bounds, exact_form(GRID, U, ridge=RIDGE))
    np.testing.assert_allclose(bounds.value, alone.value, rtol=1e-12)
    np.testing.assert_array_equal(bounds.steps, alone.steps)


def test_options_follow_their_forms_over_a_mesh_of_two_axes(op):
    square = Mesh(np.array(jax.devices()).reshape(2, 2), ("x", "y"))
    above = np.array([[True, False, False], [True, True, False]])
    exact = exact_form(GRID, U, ridge=RIDGE).astype(float).reshape(2, 3)
    threshold = exact * np.where(above, 0.999, 1.001)
    result = gq.compare(op, U.reshape(2, 3, N), threshold, mesh=square)
    np.testing.assert_array_equal(result.exceeds, above)


def test_gradients_of_a_split_batch_count_each_form_once(mesh):
    def total(u, ridge):
        return gq.bif(gq.as_operator(GRID, ridge=ridge), u, U[0], rtol=1e-11, mesh=mesh).value.sum()

    du, dridge = jax.jit(jax.grad(total, (0, 1)))(U[:3], RIDGE)
    x = exact_solve(GRID, U[:3], RIDGE).astype(float)
    np.testing.assert_allclose(du, np.tile(x[0], (3, 1)), atol=1e-5)
    np.testing.assert_allclose(dridge, -np.sum(x @ x[0]), rtol=1e-5)


def test_split_chains_are_those_of_one_device(op, mesh):
    L, key = op, jax.random.key(3)
    sample = lambda key, L, mesh=None: gq.dpp.sample(key, L, None, 300, 6, thin=50, mesh=mesh)
    run = compile_(lambda key, L: sample(key, L, mesh), key, L)
    everywhere, in_loops = collectives(run)
    assert everywhere and not in_loops
    ours, alone = run(key, L), sample(key, L)
    assert len(np.unique(alone.mask, axis=0)) == 6
    np.testing.assert_array_equal(ours.samples, alone.samples)
    np.testing.assert_array_equal(ours.acceptance, alone.acceptance)


def test_forms_and_gradients_pass_the_checks_of_the_callers_shard_map(op, mesh):
    u = jax.device_put(normal(16, N), NamedSharding(mesh, P("devices")))
    total = lambda u: gq.bif(op, u, rtol=1e-11).value.sum()
    specs = {"in_specs": P("devices"), "out_specs": P("devices"), "check_vma": True}
    slope = jax.jit(jax.shard_map(jax.grad(total), mesh=mesh, **specs))(u)
    np.testing.assert_allclose(slope, 2 * exact_solve(GRID, u, RIDGE).astype(float), atol=1e-4)


DIFFERING_BY_DEVICE = {
    "dense": lambda A, s: s * A,
    "function": lambda A, s: gq.as_operator(lambda v: s * A @ v, size=len(A)),
    "ridge": lambda A, s: gq.as_operator(A, ridge=s),
}


@pytest.mark.parametrize("kind", DIFFERING_BY_DEVICE)
@pytest.mark.parametrize("most_rows_proved", [4, 100])
@pytest.mark.filterwarnings("ignore:lambda_min is too costly")
def test_each_device_may_make_an_operator_of_its_own(kind, most_rows_proved, mesh, monkeypatch):
    monkeypatch.setattr(limits, "DENSE_ROWS", most_rows_proved)
    A, u, scales = np.eye(6) + 1, normal(6), np.arange(1.0, 5.0)
    form = lambda s: gq.bif(DIFFERING_BY_DEVICE[kind](A, s[0]), u, rtol=1e-10).value[None]
    each = P("devices")
    placed = jax.device_put(scales, NamedSharding(mesh, each))
    found = jax.jit(jax.shard_map(form, mesh=mesh, in_specs=each, out_specs=each))(placed)
    matrices = [A + s * np.eye(6) if kind == "ridge" else s * A for s in scales]
    np.testing.assert_allclose(found, [u @ np.linalg.solve(M, u) for M in matrices], rtol=1e-9)


def test_chains_work_inside_the_callers_shard_map_without_its_check(mesh):
    keys = jax.random.split(jax.random.key(0), 4)
    placed = jax.device_put(keys, NamedSharding(mesh, P("devices")))
    L = gq.as_operator(GRID.toarray(), ridge=RIDGE)
    one = lambda key: gq.dpp.sample(key, L, num_steps=100).mask
    specs = {"mesh": mesh, "in_specs": P("devices"), "out_specs": P("devices")}
    local = lambda keys: one(keys[0])[None]
    masks = jax.jit(jax.shard_map(local, check_vma=False, **specs))(placed)
    np.testing.assert_array_equal(masks, [one(key) for key in keys])
    with pytest.raises(ValueError, match="check_vma=False"):
        jax.jit(jax.shard_map(local, **specs))(placed)
