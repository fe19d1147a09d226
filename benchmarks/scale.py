"""More devices, more processes and more rows. Each case has processes of its own."""

import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
import scipy.sparse as sp

import gq_jax as gq

from .cluster import free_port, join_pair, use_cpu
from .harness import Row, best_of, peak_memory, time_once
from .suite import Suite

_RIDGE, _CHAINS = 1e-2, 8


def _rows(start: int, stop: int, n: int) -> sp.csr_array:
    """Some rows of a five-point stencil on n items. Its spectrum lies in (0, 2)."""
    side = int(n**0.5)
    offsets: Any = start + np.array([-side, -1, 0, 1, side])
    entries = [-0.25, -0.25, 1.0, -0.25, -0.25]
    return sp.csr_array(sp.diags_array(entries, offsets=offsets, shape=(stop - start, n)))


def _bytes_here(tree: object) -> int:
    return sum(s.data.nbytes for leaf in jax.tree.leaves(tree) for s in leaf.addressable_shards)


def chains(n: int, steps: int) -> tuple[float, float]:
    """The seconds for a set of chains on one CPU device, and on two."""
    use_cpu(2)
    op, key = gq.as_operator(_rows(0, n, n), ridge=_RIDGE), jax.random.key(0)
    one, two = (
        best_of(partial(gq.dpp.sample, key, op, None, steps, _CHAINS, mesh=mesh))
        for mesh in (None, jax.make_mesh((2,), ("devices",)))
    )
    np.testing.assert_array_equal(two.result.mask, one.result.mask, "The split chains differ.")
    return one.seconds, two.seconds


def one_of_two(process: int, port: int, n: int) -> tuple[float, int, float]:
    """The seconds for a form on split rows, the bytes that this process holds, and the form."""
    join_pair(process, port)
    mesh = jax.make_mesh((2,), ("hosts",))
    matrix = gq.sharding.split_rows(lambda start, stop: _rows(start, stop, n), size=n, mesh=mesh)
    op, u = gq.as_operator(matrix, ridge=_RIDGE), np.ones(n)
    # Both processes must make the same calls, so no time budget may cut the repeats short.
    timing = best_of(lambda: gq.bif(op, u), repeats=2, budget=np.inf)
    result = timing.seconds, _bytes_here(matrix), float(timing.result.value)
    jax.distributed.shutdown()
    return result


def many_rows(n: int, steps: int) -> tuple[float, float, float, str]:
    """The seconds to build the operator, to bound a form and to run a chain, compiling included."""
    start = time.perf_counter()
    op = gq.as_operator(_rows(0, n, n), ridge=_RIDGE)
    built = time.perf_counter() - start
    form_seconds, bounds = time_once(lambda: gq.bif(op, np.ones(n), rtol=1e-3))
    chain_seconds, _ = time_once(lambda: gq.dpp.sample(jax.random.key(0), op, None, steps))
    return built, form_seconds, chain_seconds, f"{int(bounds.steps)} steps"


def _two_devices(quick: bool) -> Row:
    n, steps = (400, 500) if quick else (10_000, 200_000)
    one, two = peak_memory(chains, n, steps).result
    case = f"{_CHAINS} chains of {steps:,} steps, n = {n:,}"
    return Row("two CPU devices", case, two, "one device", one)


def _two_processes(quick: bool) -> Row:
    n = 400 if quick else 1_000_000
    port = free_port()
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        seconds, held, forms = zip(
            *pool.map(one_of_two, (0, 1), (port,) * 2, (n,) * 2), strict=True
        )
    np.testing.assert_equal(forms[0], forms[1], "The two processes disagree.")
    # On one device an entry takes a float64 and two indices, and a row takes one index.
    whole = 16 * _rows(0, n, n).nnz + 4 * (n + 1)
    note = f"they hold {held[0] / whole:.1%} and {held[1] / whole:.1%} of {whole / 1e6:.3g} MB"
    return Row("rows split over two processes", f"one form, n = {n:,}", max(seconds), note=note)


def _ten_million_rows(quick: bool) -> list[Row]:
    n, steps = (400, 500) if quick else (10_000_000, 1_000_000)
    footprint = peak_memory(many_rows, n, steps)
    built, form, chain, work = footprint.result
    memory = f"peak memory of all three {footprint.peak_bytes / 1e9:.2f} GB"
    job = f"{n:,} rows"
    return [
        Row(job, "building the operator", built, note=memory),
        Row(job, "one form to 1e-3, with compiling", form, note=work),
        Row(job, f"a chain of {steps:,} steps, with compiling", chain),
    ]


def scale(suite: Suite) -> list[Row]:
    """Every row, on generated matrices."""
    quick = suite.quick
    with ThreadPoolExecutor(3 if quick else 1) as pool:  # quick times mean nothing, so they overlap
        devices, processes = pool.submit(_two_devices, quick), pool.submit(_two_processes, quick)
        rows = pool.submit(_ten_million_rows, quick)
        return [devices.result(), processes.result(), *rows.result()]
