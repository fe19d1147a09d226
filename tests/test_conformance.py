"""Every public call, on structured inputs and in every way of calling, against exact answers.

`make soundness` runs the whole cross. Otherwise each row runs in one seeded setting.
"""

import inspect
import itertools
import os
import random
import warnings

import jax
import numpy as np
import pytest
from conformance_inputs import KERNELS, MATRICES, POINTS, PRECISIONS, Problem
from conformance_rows import ROWS
from helpers import public_calls

import gq_jax as gq
from gq_jax._core import limits

WAYS = ("eager", "closed over", "arguments", "vmap")
WHOLE = bool(os.environ.get("GQ_JAX_SOUNDNESS"))


def settings():
    """Each row with a kind of input, a precision and a way of calling."""
    for name, row in ROWS.items():
        cross = list(itertools.product([name], row.kinds, PRECISIONS, WAYS))
        yield from cross if WHOLE else [random.Random(name).choice(cross)]


def structures(name, kind, precision, way):
    """All of them, unless each is a program of its own: then a row's settings share them out."""
    names = list(POINTS if kind in KERNELS else MATRICES)
    own_program = lambda way: way == "closed over" or (way != "eager" and kind == "graph")
    if not own_program(way):
        return names
    kinds = [other for other in ROWS[name].kinds if (other in KERNELS) == (kind in KERNELS)]
    sharing = list(itertools.product(kinds, PRECISIONS, filter(own_program, WAYS)))
    random.Random(name).shuffle(names)
    start = sharing.index((kind, precision, way))
    share = names[start % len(names) :: len(sharing)]
    return share if WHOLE else share[:1]


def caller(run, way, first):
    """A function from a problem to its result. Traced problems of one kind share a program."""
    if way == "closed over":
        return lambda p: jax.jit(lambda: run(p, p.data))()

    def transformed(p):
        program = lambda data: run(p, data)
        return jax.jit(program if way == "arguments" else jax.vmap(program))

    shared = transformed(first)

    def call(p):
        program = transformed(p) if p.kind == "graph" else shared
        if way == "arguments":
            return program(p.data)
        # The other member of the batch has other vectors, and for a matrix another scale.
        other = {name: 2 * a if name in ("A", "u") else a for name, a in p.data.items()}
        batch = jax.tree.map(lambda *members: np.stack(members), other, p.data)
        return jax.tree.map(lambda a: np.asarray(a)[1], program(batch))

    return call


def answered(call, row, p, traced):
    """The checked result. Its only warnings may be those of an input that float32 cannot serve."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", gq.AccuracyWarning)
        result = jax.device_get(call(p))
    said = [str(w.message) for w in caught if w.category is gq.AccuracyWarning]
    assert not (said and p.ordinary), said
    p.traced, p.warned = traced, bool(said) or getattr(p, "warned", False)
    row.check(result, p)
    return result


def assert_agree(eager, traced, p):
    """The two have the same shapes and dtypes, and the same grades and statuses."""
    if not p.ordinary:
        return
    pairs = zip(*(jax.tree.leaves_with_path(result) for result in (eager, traced)), strict=True)
    for (path, a), (_, b) in pairs:
        field = getattr(path[-1], "name", None) if path else None
        assert (np.shape(a), a.dtype) == (np.shape(b), b.dtype), path
        if field in ("certified", "exceeds"):
            np.testing.assert_array_equal(a, b)
        if field == "status":
            np.testing.assert_array_equal(
                a > gq.Status.PRECISION_LIMIT, b > gq.Status.PRECISION_LIMIT
            )


@pytest.mark.parametrize(("name", "kind", "precision", "way"), list(settings()))
def test_a_call_conforms(name, kind, precision, way, monkeypatch, release_programs):
    row, x64 = ROWS[name], PRECISIONS[precision][0]
    for limit, value in row.limits.items():
        monkeypatch.setattr(limits, limit, value)
    if row.on_accelerator:
        monkeypatch.setenv("GQ_JAX_FORCE_ACCELERATOR", "1")
    cut = not x64 and way in ("arguments", "vmap")
    problems = [Problem(kind, s, precision, cut) for s in structures(name, kind, precision, way)]
    call = caller(row.run, way, problems[0])
    for p in problems:
        try:
            with jax.enable_x64(x64):
                eager = answered(lambda p: row.run(p, p.data), row, p, False)
                if way != "eager":
                    assert_agree(eager, answered(call, row, p, way != "closed over"), p)
        except Exception as error:
            error.add_note(f"The structure is {p.name}.")
            raise


def test_every_public_call_and_every_method_of_one_has_a_row():
    calls = dict(public_calls())
    assert set(calls) == {name for row in ROWS.values() for name in row.calls}
    for name, call in calls.items():
        parameters = inspect.signature(call).parameters
        variants = ["auto", "gql", "direct"] * ("method" in parameters)
        variants += ["proved"] * ("prove" in parameters)
        assert {f"{name} {variant}" for variant in variants} <= set(ROWS)
