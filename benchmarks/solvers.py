"""Preconditioners, factorisations and proofs, each from the user's own array."""

from collections.abc import Iterator
from functools import reduce
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

import gq_jax as gq

from .forms import RTOL
from .harness import Row, best_of, format_seconds, peak_memory, time_once
from .peers import cholmod
from .suite import Suite, require_close, require_same


def poisson(side: int, dimensions: int) -> sp.csr_array:
    """The Laplacian of a grid whose boundary is held at zero."""
    path = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
    return sp.csr_array(reduce(sp.kronsum, [path] * dimensions))


def _by_pyamg(matrix: Any, u: np.ndarray, steps: int) -> float:
    import pyamg

    x = pyamg.ruge_stuben_solver(matrix).solve(u, tol=0, maxiter=steps, accel="cg")
    return u @ x


def mesh_form(side: int, dimensions: int, repeats: int) -> tuple[float, float, float, int, bool]:
    """The warm and the first seconds, the value, the steps and whether it is certified."""
    matrix = poisson(side, dimensions)
    u = np.random.default_rng(0).standard_normal(matrix.shape[0])
    warm, first, b = best_of(lambda: gq.bif(gq.precondition(matrix, "auto"), u), repeats)
    return warm, first, float(b.value), int(b.steps), bool(b.certified and not b.status)


def meshes(suite: Suite) -> Iterator[Row]:
    """One form of a Poisson problem. pyamg is told the fewest steps that are enough."""
    for side, dimensions in suite.size([(500, 2), (60, 3)], [(30, 2)]):
        matrix, case = poisson(side, dimensions), "Poisson, " + " x ".join([str(side)] * dimensions)
        u = np.random.default_rng(0).standard_normal(matrix.shape[0])
        run = peak_memory(mesh_form, side, dimensions, suite.size(3, 1))
        ours, first, value, steps, certified = run.result
        factored, (exact,) = time_once(lambda a=(matrix, u[None]): cholmod.forms(*a))
        require_close(value, exact, RTOL, case)
        require_same(certified, True, case)
        enough = next(k for k in range(2, 99) if abs(_by_pyamg(matrix, u, k) / exact - 1) < RTOL)
        cycled = best_of(lambda a=(matrix, u, enough): _by_pyamg(*a), 3).seconds
        note = f"{steps} steps; first call {format_seconds(first)}; "
        note += f"peak memory {run.peak_bytes / 1e9:.2f} GB"
        (seconds, peer), (slower, other) = sorted([(cycled, "pyamg"), (factored, "CHOLMOD")])
        note = f"{other} {format_seconds(slower)}; {note}"
        yield Row("one form, with set-up", case, ours, peer, seconds, note)


def proofs(suite: Suite) -> Iterator[Row]:
    """What a proof costs."""
    rng, n = np.random.default_rng(0), suite.size(2000, 100)
    basis = np.linalg.qr(rng.standard_normal((n, n)))[0]
    for case, matrix in (
        ("Poisson", poisson(suite.size(150, 10), 2)),
        (f"dense, n = {n:,}", basis * np.geomspace(1, 1e3, n) @ basis.T),
    ):
        op = gq.as_operator(matrix)
        u = jax.device_put(rng.standard_normal(op.size))
        plain, proved = (
            best_of(lambda f=f, a=(op, u): f(*a), suite.size(20, 1), 2.0)
            for f in (gq.bif, lambda op, u: gq.bif(op, u, prove=True))
        )
        require_close(proved.result.value, plain.result.value, 2 * RTOL, case)
        require_same(proved.result.proved, True, case)
        note = f"{proved.result.steps} steps against {plain.result.steps}"
        yield Row("a proved form", case, proved.seconds, "the default", plain.seconds, note)
