"""`python -m gq_jax --check`: whether the library gives right answers on the device at hand."""

import platform
import time
import warnings
from collections.abc import Callable
from importlib import metadata
from typing import Any

import jax
import numpy as np

import gq_jax as gq

from .._core.devices import default_device, lies_on_cpu
from . import families

_PACKAGES = ("jax", "jaxlib", "equinox", "numpy", "scipy")
_LINE = "{:<32} {:<8} {:<6} {:>11} {:>11} {:>11}"


def run_check() -> int:
    """Print a line for each family of calls in each precision, and return the exit status."""
    print(_setting(), "", sep="\n")
    print(_LINE.format("family", "dtype", "answer", "first call", "later call", "plain JAX"))
    faults = []
    for dtype in map(np.dtype, (np.float32, np.float64)):
        for name, family in families.FAMILIES.items():
            with jax.enable_x64(dtype == np.float64):
                fault, times = _tried(family, dtype)
            shown = [f"{1000 * seconds:,.1f} ms" for seconds in times] or [""] * 3
            print(_LINE.format(name, dtype.name, "WRONG" if fault else "right", *shown), flush=True)
            if fault:
                faults.append(f"{name}, in {dtype.name}: {fault}")
    print("\nThe first call compiles. Plain JAX takes a dense method, and gives no bounds.")
    if faults:
        print("Do not rely on these here, and please report this output:", *faults, sep="\n  ")
        return 1
    print("Every answer is right.")
    return 0


def _setting() -> str:
    device = default_device()
    paths = "a CPU" if lies_on_cpu() else "an accelerator"
    versions = ", ".join(f"{package} {metadata.version(package)}" for package in _PACKAGES)
    return (
        f"gq_jax {gq.__version__} on {device.device_kind}, with the paths for {paths}\n"
        f"Python {platform.python_version()}, {versions}"
    )


def _tried(
    family: Callable[[np.dtype], families.Trial], dtype: np.dtype
) -> tuple[str | None, list[float]]:
    """What was wrong, and the seconds of a first call, of a later one and of the baseline."""
    try:
        with warnings.catch_warnings(action="error", category=gq.AccuracyWarning):
            trial = family(dtype)
            first, result = _timed(trial.call)
            later, again = _timed(trial.call)
        with jax.default_matmul_precision(None if lies_on_cpu() else "highest"):
            plain = min(_timed(trial.baseline)[0] for _ in range(2))
        return trial.fault(result) or trial.fault(again), [first, later, plain]
    except Exception as error:  # a device may fail in any way, and the other families still count
        return f"{type(error).__name__}: {' '.join(str(error).split())[:300]}", []


def _timed(call: Callable[[], Any]) -> tuple[float, Any]:
    begin = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - begin, result
