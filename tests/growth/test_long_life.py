"""A process that runs for weeks: what is dropped is freed, and what is alike shares programs."""

import copy
import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import assert_brackets, assert_tight, compilations, exact_form, normal, poisson, spd

import gq_jax as gq
from benchmarks import growth, soak
from gq_jax._core import limits, programs
from gq_jax._factor.sparsity import recalled

N, KEY = 10, jax.random.key(0)
U, POINTS = normal(N), normal(N, 2)


@pytest.fixture(autouse=True)
def quick_collections():
    """These tests collect often. What earlier ones left would take seconds to search each time."""
    gc.freeze()


def operator(function):
    return gq.as_operator(function, ridge=1.0, size=N)


def with_rule(J):
    """A product whose rule for derivatives closes over the array too."""
    product = jax.custom_jvp(lambda v: J.T @ (J @ v))
    product.defjvp(lambda primals, tangents: (J.T @ (J @ primals[0]), J.T @ (J @ tangents[0])))
    return lambda v: product(v)


class Model:
    def __init__(self, J):
        self.J = J

    def mv(self, v):
        return self.J.T @ (self.J @ v)


def kernel(J):
    return lambda x, y: jnp.exp(-jnp.sum((J[:, :2] @ (x - y)) ** 2) / len(J))


REQUESTS = {
    "a lambda": lambda J: gq.bif(operator(lambda v: J.T @ (J @ v)), U),
    "a jitted one": lambda J: gq.bif(operator(jax.jit(lambda v: J.T @ (J @ v))), U),
    "a custom rule": lambda J: gq.bif(operator(with_rule(J)), U),
    "an object": lambda J: gq.bif(operator(Model(J)), U),
    "a Partial of a lambda": lambda J: gq.bif(
        operator(jax.tree_util.Partial(lambda c, v: c * jax.jit(Model(J).mv)(v), 2.0)), U
    ),
    "a gradient": lambda J: jax.grad(lambda u: gq.bif(operator(with_rule(J)), u).value)(U),
    "a preconditioner": lambda J: gq.bif(gq.precondition(spd(N), with_rule(J)), U),
    "a test": lambda J: gq.refine(spd(N), U, lambda b: b.upper < b.lower * (2 + J[0, 0] ** 2)),
    "a kernel": lambda J: gq.gp.posterior(jax.jit(kernel(J)), POINTS, noise=0.1).variance(POINTS),
    "a sample": lambda J: gq.dpp.sample_exact(KEY, operator(with_rule(J)), 2),
}


@pytest.mark.parametrize("name", REQUESTS)
def test_the_arrays_that_a_dropped_function_closed_over_are_freed(name):
    J = jnp.asarray(normal(41, N))
    jax.block_until_ready(REQUESTS[name](J))
    del J
    gc.collect()
    gc.collect()  # the first may have ended the last lease
    assert not [array for array in jax.live_arrays() if array.shape == (41, N)]


def test_the_analysis_of_a_dropped_factor_is_freed():
    F = gq.factor(sp.csr_array(poisson(4)))
    analysis = weakref.ref(F.preconditioner.sparsity)
    gq.bif(F, normal(16))
    jax.grad(lambda values: F.refactor(values).logdet().value)(poisson(4).data)
    recalled.cache_clear()  # which keeps a few small ones
    gc.collect()
    with compilations() as names:
        gq.bif(jax.tree.map(jnp.copy, F), normal(16))
    assert "jit(quadratic)" not in names and analysis() is not None
    del F
    gc.collect()
    gc.collect()
    assert analysis() is None


def test_a_new_function_that_computes_the_same_compiles_nothing():
    def request(seed):
        J, shift = jnp.asarray(normal(30, N, seed=seed)), normal(N, seed=seed) ** 2
        bounds = gq.bif(operator(lambda v: J.T @ (J @ v) + shift * v), U)
        assert_tight(bounds, exact_form(np.asarray(J).T @ J + np.diag(shift), U, ridge=1.0), 1e-6)

    request(0)
    with compilations() as names:
        request(1)
    assert names == []


def test_functions_that_are_still_held_keep_their_programs():
    count = limits.RELEASED_SUBJECTS + 1
    functions = [lambda v, c=c: (c + 0.25) * v for c in range(count)]
    copies = [jax.tree.map(jnp.copy, operator(lambda v, c=c: (c + 0.75) * v)) for c in range(count)]

    def requests():
        for c in range(count):
            assert_brackets(gq.bif(operator(functions[c]), U), U @ U / (c + 1.25))
            assert_brackets(gq.bif(copies[c], U), U @ U / (c + 1.75))
            gc.collect()

    requests()
    with compilations() as names:
        requests()
    assert names == []


def scaling_by(kind, c):
    """Functions whose programs look alike, and differ only in the number c."""
    array = jnp.full(N, c)
    shape = jax.ShapeDtypeStruct((N,), float)

    @jax.custom_batching.custom_vmap
    def batched(v):
        return array * v

    batched.def_vmap(lambda _, __, v: (array[None] * v, True))
    times_c = lambda v: np.asarray(v) * c
    return {
        "a literal": lambda v: c * v,
        "a literal in a loop": lambda v: jax.lax.map(lambda a: c * a, v),
        "a constant of an inner jit": lambda v: jax.jit(lambda v: array * v)(v),
        "one of NumPy": lambda v: jax.jit(lambda v: np.full(N, c) * v)(v),
        "a callback": lambda v: jax.pure_callback(times_c, shape, v, vmap_method="sequential"),
        "a rule for vmap": lambda v: batched(v),
    }[kind]


@pytest.mark.parametrize(
    "kind",
    "a literal,a literal in a loop,a constant of an inner jit,one of NumPy,a callback,"
    "a rule for vmap".split(","),
)
def test_functions_that_only_look_alike_are_told_apart(kind):
    numbers = (2.0, 2.0 + 2**-40, 3.0)
    ops = [operator(scaling_by(kind, c)) for c in numbers]
    for c, op in zip(numbers, ops, strict=True):
        np.testing.assert_array_equal(op.mv(np.eye(N)), (c + 1) * np.eye(N))


def test_functions_that_differ_only_in_their_derivatives_are_told_apart():
    def slope(c):
        same = jax.custom_jvp(lambda a: a)
        same.defjvp(lambda primals, tangents: (primals[0], c * tangents[0]))
        op = operator(jax.tree_util.Partial(lambda a, v: same(a) * v, jnp.ones(())))
        return op, jax.tree.leaves(eqx.filter_grad(lambda op: op.mv(U) @ U)(op).matrix)[0]

    (_, one), (_, three) = slope(1.0), slope(3.0)
    np.testing.assert_allclose([one, three], [U @ U, 3 * U @ U])


def test_an_operator_keeps_what_its_function_read_when_it_was_made(mesh):
    state = {"c": 2.0, "d": np.ones(N)}
    function = lambda v: state["c"] * state["d"] * v
    op = operator(function)
    state["d"][:] = 5
    each = jax.sharding.PartitionSpec("devices")
    forms = jax.shard_map(lambda u: gq.bif(op, u), mesh=mesh, in_specs=each, out_specs=each)
    vectors = jax.device_put(normal(4, N), jax.NamedSharding(mesh, each))
    assert_tight(jax.jit(forms)(vectors), np.sum(normal(4, N) ** 2, axis=1) / 3, 1e-6)
    state["c"] = 7.0
    assert_tight(gq.bif(op, normal(2, N), mesh=mesh), np.sum(normal(2, N) ** 2, axis=1) / 3, 1e-6)
    assert_tight(gq.bif(operator(function), U), U @ U / 36, 1e-6)


class OnHost:
    def __init__(self, scale):
        self.matrix = scale * np.eye(N)

    def mv(self, v):
        return jax.pure_callback(self.matrix.dot, v, v, vmap_method="sequential")


def test_a_new_operator_takes_the_callback_that_its_function_now_has():
    model = OnHost(1.0)
    first = operator(model.mv)
    model.matrix = 9 * np.eye(N)
    for op, scale in ((first, 2), (operator(model.mv), 10)):
        assert_tight(gq.bif(op, U), U @ U / scale, 1e-6)


def test_the_owners_of_callbacks_are_freed():
    class Owner(OnHost):
        def mv(self, v):
            return jax.pure_callback(self.product, v, v, vmap_method="sequential")

        def product(self, v):
            return self.matrix @ v

    owners = weakref.WeakSet()
    for scale in range(5):
        owners.add(owner := Owner(scale))
        operator(owner.mv)
    del owner
    gc.collect()
    gc.collect()
    assert len(owners) <= limits.RELEASED_SUBJECTS


def test_a_rule_may_close_over_a_leaf_of_its_function():
    def function(leaves, v):
        weight, steepness = leaves
        same = jax.custom_jvp(lambda a: a)
        same.defjvp(lambda primals, tangents: (primals[0], steepness * tangents[0]))
        return same(weight) * v

    def form(weight):
        bound = jax.tree_util.Partial(function, (weight, jnp.array(5.0)))
        return gq.bif(operator(bound), U).value

    np.testing.assert_allclose(jax.grad(form)(1.0), -5 * U @ U / 4)


def looping(scale, v):
    return jax.lax.fori_loop(0, 2, lambda _, v: scale * v, v)


def test_an_operator_that_jit_returned_works_in_a_shard_map(mesh):
    op = jax.jit(lambda scale: operator(jax.tree_util.Partial(looping, scale)))(np.float64(2))
    gc.collect()
    each = jax.sharding.PartitionSpec("devices")
    forms = jax.shard_map(lambda u: gq.bif(op, u), mesh=mesh, in_specs=each, out_specs=each)
    vectors = jax.device_put(normal(4, N), jax.NamedSharding(mesh, each))
    assert_tight(jax.jit(forms)(vectors), np.sum(normal(4, N) ** 2, axis=1) / 5, 1e-6)


@pytest.mark.parametrize("again", [copy.deepcopy, lambda op: pickle.loads(pickle.dumps(op))])
def test_operators_and_posteriors_can_be_copied_and_pickled(again):
    function = operator(jax.tree_util.Partial(looping, np.full(N, 2.0)))
    assert_tight(gq.bif(again(function), U), U @ U / 5, 1e-6)
    assert_tight(gq.bif(again(gq.factor(sp.eye_array(N) * 3.0)), U), U @ U / 3, 1e-6)
    post = gq.gp.posterior(growth.gaussian, POINTS, noise=0.1)
    assert again(post).variance(POINTS[0]).value == post.variance(POINTS[0]).value


def test_only_so_many_programs_are_kept_and_the_busiest_stay(monkeypatch):
    monkeypatch.setattr(programs, "_entries", {})
    monkeypatch.setattr(limits, "COMPILED_PROGRAMS", 4)
    monkeypatch.setattr(limits, "TRACED_PROGRAMS", 2)
    inner = programs.jit(lambda a: a + 1)
    outer = programs.jit(lambda a: 2 * inner(a))
    with compilations() as names:
        for size in range(2, 12):
            assert outer(np.ones(1)).item() == 4 and len(outer(np.ones(size))) == size
    assert len(names) == 11 and len(programs._entries) <= 6


def test_threads_may_call_and_drop_at_once(monkeypatch):
    monkeypatch.setattr(programs, "_entries", {})
    monkeypatch.setattr(limits, "COMPILED_PROGRAMS", 2)

    def request(i):
        return operator(lambda v: (i % 5) * v).mv(np.ones(N))[0]

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(request, range(20))) == [i % 5 + 1 for i in range(20)]


def test_every_program_of_the_library_can_be_forgotten():
    package = Path(gq.__file__).parent
    uses = lambda text: any(f"{mark}jax.jit" in text for mark in ("@", "= ", "(", ": "))
    found = {path.name for path in package.glob("_*/*.py") if uses(path.read_text())}
    # The first two jit a new function each time, and the last has only the check's baselines.
    assert found == {"native.py", "shard.py", "programs.py", "families.py"}


@pytest.mark.skipif(not soak.MAPS.exists(), reason="only Linux lists a process's memory maps")
def test_a_short_soak_ends_with_flat_maps_and_arrays(monkeypatch):
    monkeypatch.setattr(programs, "_entries", {})
    monkeypatch.setattr(limits, "COMPILED_PROGRAMS", 8)
    first, middle, last = soak.soak(requests=18, looks=3, novel_every=2)
    assert last.array_bytes == first.array_bytes
    assert last.maps - middle.maps < 150  # the three novel requests between them map over 300
