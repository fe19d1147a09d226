"""The time per step of the DPP and k-DPP chains."""

import os
from collections.abc import Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
from scipy.spatial.distance import cdist

import gq_jax as gq

from . import data
from .harness import Row, compile_seconds, time_once
from .peers import cholmod, compiled
from .suite import Suite, require_same

# Speed-ups over a factorisation per step: the paper's for the DPP and the k-DPP.
SPEED_UPS = {
    "gr": (21.6, 23.3),
    "hep": (110, 141),
    "abalone": (17.8, 19.2),
    "wine": (14.4, 13.6),
    "epinions": (395, 490),
    "slashdot": (824, 1183),
}
KEY = jax.random.key(0)


def random_moves(mask: np.ndarray, steps: int, swaps: bool) -> tuple[np.ndarray, np.ndarray]:
    """Moves and uniforms. No item is in two swaps, so that every swap is a real proposal."""
    rng = np.random.default_rng(1)
    if not swaps:
        return rng.integers(mask.size, size=steps), rng.random(steps)
    inside, outside = (rng.permutation(np.flatnonzero(part)) for part in (mask, ~mask))
    steps = min(steps, inside.size, outside.size)
    return np.stack([inside[:steps], outside[:steps]], axis=1), rng.random(steps)


def random_third(n: int) -> np.ndarray:
    """The paper's start."""
    return np.random.default_rng(0).permutation(n) < n // 3


def per_step(
    suite: Suite, matrix: sp.csr_array, op: gq.Operator, mask: np.ndarray, swaps: bool, steps: int
) -> tuple[float, cholmod.Replay, float, Any]:
    """Our seconds per step, CHOLMOD's run, Numba's seconds per step, and our result."""
    moves, uniforms = random_moves(mask, steps, swaps)
    ours = suite.time(lambda: gq.dpp.replay(op, mask, moves, uniforms))
    kernel = compiled.prepare(matrix, float(op.lambda_min), float(op.lambda_max))
    replay = compiled.kdpp_replay if swaps else compiled.dpp_replay
    numba = suite.time(lambda: replay(kernel, mask, moves, uniforms))
    require_same(ours.result.mask, numba.result.mask, "the chain")
    few = 8 if matrix.nnz > 400_000 else 60
    replay = cholmod.kdpp_replay if swaps else cholmod.dpp_replay
    factored = replay(matrix, mask, moves[:few], uniforms[:few])
    require_same(factored.mask, _first_steps(kernel, mask, moves, uniforms, few), "CHOLMOD's chain")
    return ours.seconds / len(moves), factored, numba.seconds / len(moves), ours.result


def _first_steps(kernel: Any, mask: Any, moves: Any, uniforms: Any, count: int) -> np.ndarray:
    replay = compiled.kdpp_replay if moves.ndim == 2 else compiled.dpp_replay
    return replay(kernel, mask, moves[:count], uniforms[:count]).mask


def paper_table(suite: Suite) -> Iterator[Row]:
    """The first two rows of the paper's table of speed-ups."""
    for name in suite.names(*SPEED_UPS):
        matrix, op = suite.kernel(name)
        paper, paper_k = SPEED_UPS[name]
        start, steps = random_third(op.size), suite.size(min(op.size, 20_000), 200)
        steps = min(steps, 2000) if matrix.nnz > 2e6 else steps
        for job, swaps, printed in (("DPP step", False, paper), ("k-DPP step", True, paper_k)):
            ours, factored, numba, result = per_step(suite, matrix, op, start, swaps, steps)
            note = f"the paper's {printed:,}; {factored.seconds_per_step / ours:,.0f} without "
            note += f"slicing; {numba / ours:.2g} against Numba"
            note += f"; {result.open_decisions} open" if result.open_decisions else ""
            yield Row(job, name, ours, "CHOLMOD", factored.total_seconds_per_step, note)


def density_sweep(suite: Suite) -> Iterator[Row]:
    """The paper's synthetic matrices."""
    for density in suite.size((1e-3, 1e-2, 1e-1), (1e-2,)):
        matrix = data.random_sparse(suite.size(5000, 300), density)
        op, start = gq.as_operator(matrix, lambda_min=0.99e-2), random_third(matrix.shape[0])
        for job, swaps in (("DPP step", False), ("k-DPP step", True)):
            ours, factored, _, _ = per_step(suite, matrix, op, start, swaps, 1000)
            case = f"density {density:g}"
            yield Row(job, case, ours, "CHOLMOD", factored.total_seconds_per_step)


def grids(suite: Suite) -> Iterator[Row]:
    """A step's cost does not follow n, in `sample` or in the caller's own loop."""
    steps, seconds = suite.size(2_000_000, 1000), {}
    for side in suite.size((100, 1000), (10, 20)):
        op, start = gq.as_operator(data.grid_kernel(side), ridge=data.RIDGE), random_third(side**2)
        chain, keys = gq.dpp.chain(op), jax.random.split(KEY, (steps // 40, 2))

        def scan(chain: Any, state: Any, keys: jax.Array) -> jax.Array:
            return jax.lax.scan(lambda s, key: (chain.step(key, s)[0], None), state, keys)[0].mask

        both = jax.jit(jax.vmap(scan, (None, 0, 1)))
        states = jax.vmap(chain.init)(np.stack([start, start]))
        sample = lambda op=op, start=start: gq.dpp.sample(KEY, op, None, steps, init=start)
        scanned = lambda args=(chain, states, keys), both=both: both(*args)
        seconds[side] = suite.time(sample).seconds / steps, suite.time(scanned).seconds * 20 / steps
    (small, few), (large, many) = seconds.items()
    for job, ours, other in zip(("DPP step", "chain.step, scan and vmap"), many, few, strict=True):
        yield Row(job, f"grid of {large**2:,}", ours, f"grid of {small**2:,}", other)
    op = suite.kernel("gr")[1]
    for job, k in (("compiling a DPP chain", None), ("compiling a k-DPP chain", op.size // 3)):
        run = lambda key, k=k: gq.dpp.sample(key, op, k, init=random_third(op.size)).mask
        yield Row(job, "gr", compile_seconds(run, KEY))


def dense_kernel(n: int) -> np.ndarray:
    """A Gaussian kernel on n points in ten dimensions."""
    points = np.random.default_rng(0).standard_normal((n, 10))
    return np.exp(-cdist(points, points, "sqeuclidean") / 10)


def against_dppy(suite: Suite) -> Iterator[Row]:
    """Swaps on a dense kernel."""
    from dppy.mcmc_sampling import basis_exchange_sampler

    dense = dense_kernel(suite.size(10_000, 300))
    op = gq.as_operator(dense, ridge=1e-6)
    dense[np.diag_indices_from(dense)] += 1e-6
    for k in suite.size((100, 500), (20,)):
        start, steps = np.arange(k), suite.size(500_000 // k, 100)
        ours = suite.time(lambda a=(k, steps), s=start: gq.dpp.sample(KEY, op, *a, init=s))
        run = lambda s=start, t=steps: basis_exchange_sampler(
            dense, list(s), t // 4, random_state=0
        )
        theirs = suite.time(run).seconds / (steps // 8)  # half of its steps propose nothing
        case = f"dense, n = {op.size:,}, k = {k}"
        yield Row("k-DPP step", case, ours.seconds / steps, "DPPy", theirs)


def looking_ahead(suite: Suite) -> Iterator[Row]:
    """Products in sequence on the accelerator's path, with and without a block of proposals."""
    for name in suite.names("gr", "epinions"):
        matrix = suite.kernel(name)[0]
        start = random_third(matrix.shape[0])
        moves, uniforms = random_moves(start, 256 if matrix.shape[0] > 10_000 else 1024, False)
        with mock.patch.dict(os.environ, GQ_JAX_FORCE_ACCELERATOR="1"):
            op = gq.as_operator(matrix, lambda_min=0.999 * data.RIDGE)
            seconds, ahead = time_once(lambda a=(op, start, moves, uniforms): gq.dpp.replay(*a))
            chain = gq.dpp.chain(op)
            keys = jax.random.split(KEY, len(moves))
            step = lambda state, key, chain=chain: chain.step(key, state)
            singly = 1 + jnp.mean(jax.lax.scan(step, chain.init(start), keys)[1].products)
        local = gq.dpp.replay(suite.kernel(name)[1], start, moves, uniforms)
        require_same(ahead.mask, local.mask, "looking ahead")
        count = float(ahead.products_per_step)
        note = (
            f"{count:.2f} products per step against {singly:.2f}: {singly / count:.1f} times fewer"
        )
        yield Row("look-ahead, with compiling", name, seconds / len(moves), note=note)
