"""Measure time and memory, and report them in a table."""

import math
import multiprocessing
import os
import platform
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax

_PACKAGES = ("jax", "numpy", "scipy", "numba", "cvxopt", "lineax", "matfree", "dppy", "pyamg")
_PACKAGES += ("tinygp", "selinv", "sparsax", "pymetis")


class Timing(NamedTuple):
    """The best time of a warm call, the time of the first call, and the last call's result."""

    seconds: float
    first_seconds: float
    result: Any

    @property
    def compile_seconds(self) -> float:
        """What the first call took beyond a warm one: tracing and compiling, if it was cold."""
        return max(0.0, self.first_seconds - self.seconds)


def time_once(job: Callable[[], Any]) -> tuple[float, Any]:
    """The seconds until every JAX array that `job()` returns is ready, and its result."""
    start = time.perf_counter()
    result = jax.block_until_ready(job())
    return time.perf_counter() - start, result


def best_of(job: Callable[[], Any], repeats: int = 5, budget: float = 10.0) -> Timing:
    """Call `job()` once to warm it, then `repeats` times, and keep the fastest of those.

    The repeats end early, after at least one, once they have taken `budget` seconds.
    """
    first, result = time_once(job)
    times: list[float] = []
    while not times or (len(times) < repeats and sum(times) < budget):
        seconds, result = time_once(job)
        times.append(seconds)
    return Timing(min(times), first, result)


def in_turns(jobs: Sequence[Callable[[], Any]], rounds: int, budget: float) -> list[Timing]:
    """`best_of` each job, in several rounds, so that a slow spell of the machine falls on all.

    The rounds end early, after at least one, once they have taken `budget` seconds.
    """
    end = time.perf_counter() + budget
    best = [best_of(job, 3, budget / rounds / len(jobs)) for job in jobs]
    for _ in range(rounds - 1):
        if time.perf_counter() > end:
            break
        for i, job in enumerate(jobs):
            again = best_of(job, 3, budget / rounds / len(jobs))
            best[i] = best[i]._replace(seconds=min(best[i].seconds, again.seconds))
    return best


def compile_seconds(function: Callable[..., Any], *args: Any) -> float:
    """The time to trace and compile `function(*args)`, without running it.

    This empties JAX's caches, so everything else compiles again afterwards.
    """
    jax.clear_caches()
    return time_once(lambda: jax.jit(function).lower(*args).compile())[0]


class Footprint(NamedTuple):
    """A job's peak resident memory, the peak before it began (the imports), and its result."""

    peak_bytes: int
    baseline_bytes: int
    result: Any


def peak_memory(job: Callable[..., Any], *args: Any) -> Footprint:
    """Run `job(*args)` in a new process, with this one's float64 setting, and measure its memory.

    `job` must be a top-level function of an importable module, and not of `__main__`. Its
    arguments and result are pickled, so let it build its own data and return something small.
    """
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, job, args, jax.config.read("jax_enable_x64")).result()


def _measure(job: Callable[..., Any], args: tuple[Any, ...], x64: bool) -> Footprint:
    jax.config.update("jax_enable_x64", x64)
    baseline = _peak_resident_bytes()
    result = jax.block_until_ready(job(*args))
    return Footprint(_peak_resident_bytes(), baseline, result)


def _peak_resident_bytes() -> int:
    # On Linux, getrusage would report the parent's peak when that is the greater.
    if kilobytes := _linux_field("/proc/self/status", "VmHWM"):
        return int(kilobytes.split()[0]) * 1024
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024


def _linux_field(path: str, name: str) -> str | None:
    lines = Path(path).read_text().splitlines() if Path(path).exists() else []
    return next((line.partition(":")[2].strip() for line in lines if line.startswith(name)), None)


def environment() -> str:
    """One line with the processor, the JAX device and the versions of the installed peers."""
    processor = _linux_field("/proc/cpuinfo", "model name") or platform.machine()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    versions = [f"Python {platform.python_version()}"]
    for package in _PACKAGES:
        try:
            versions.append(f"{package} {metadata.version(package)}")
        except metadata.PackageNotFoundError:
            continue
    device = jax.devices()[0].device_kind
    return (
        f"{processor}, {cores} cores, {platform.system()}; JAX on {device}; {', '.join(versions)}"
    )


@dataclass(frozen=True)
class Row:
    """One comparison. A whole job also has the time of its first call."""

    job: str
    case: str
    ours_seconds: float
    peer: str = ""
    peer_seconds: float | None = None
    note: str = ""
    first_seconds: float | None = None

    @property
    def ratio(self) -> float | None:
        """The peer's time over ours, or None when no peer ran."""
        if self.peer_seconds is None:
            return None
        return self.peer_seconds / self.ours_seconds if self.ours_seconds else math.inf


def format_seconds(seconds: float) -> str:
    """A time to three digits, in the unit that suits it."""
    for unit, size in (("s", 1.0), ("ms", 1e-3)):
        if seconds >= 0.9995 * size:
            return f"{_three_digits(seconds / size)} {unit}"
    return f"{_three_digits(seconds * 1e6)} us"


def _three_digits(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def markdown_table(rows: Sequence[Row]) -> str:
    """The rows as a Markdown table, with a column of first calls if they have them."""
    lines = [["job", "case", "first call", "gq_jax", "peer", "peer's time", "speed-up", "note"]]
    lines.append(["---", "---", "---:", "---:", "---", "---:", "---:", "---"])
    shown = lambda value, show=format_seconds: "" if value is None else show(value)
    for row in rows:
        ours = shown(row.first_seconds), shown(row.ours_seconds)
        theirs = row.peer, shown(row.peer_seconds), shown(row.ratio, _three_digits)
        lines.append([row.job, row.case, *ours, *theirs, row.note])
    if all(row.first_seconds is None for row in rows):
        lines = [line[:2] + line[3:] for line in lines]
    escaped = ([cell.replace("|", r"\|") for cell in line] for line in lines)
    return "\n".join(f"| {' | '.join(line)} |" for line in escaped)
