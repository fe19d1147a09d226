"""The command line: a short tour of the library on a generated kernel or on a file."""

import argparse
import sys
import time
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import scipy.sparse

import gq_jax as gq

from .read import read_matrix


def grid_kernel(side: int) -> Any:
    """A sparse semidefinite kernel on `side**2` items: a quarter of a grid's Laplacian."""
    path = scipy.sparse.diags_array([-0.25, 0.5, -0.25], offsets=[-1, 0, 1], shape=(side, side))  # pyright: ignore[reportArgumentType]
    return scipy.sparse.kronsum(path, path)


def tour(op: gq.Operator) -> None:
    """Print bounds closing in on one form, a batch of bounds, and an exact DPP sample."""
    vectors = np.random.default_rng(0).standard_normal((8, op.size)).astype(op.dtype)
    history = gq.gql.history(op, vectors[0], 128)
    print(f"{op}\n\nBounds on u^T A^-1 u for a random u:")
    print(f"{'products':>10} {'lower':>16} {'upper':>16}")
    lower, upper, steps = map(np.asarray, (history.lower, history.upper, history.steps))
    for i in 2 ** np.arange(8) - 1:
        print(f"{steps[i]:>10} {lower[i]:>16.9g} {upper[i]:>16.9g}")
        if steps[i] == steps[-1]:
            break

    print("\nA batch of eight forms, each to a relative 1e-4:")
    bounds = gq.bif(op, vectors, rtol=1e-4)
    for low, high, count in zip(
        *map(np.asarray, (bounds.lower, bounds.upper, bounds.steps)), strict=True
    ):
        print(f"{count:>10} {low:>16.9g} {high:>16.9g}")

    first = lambda count: gq.dpp.sample_exact(jax.random.key(0), op, exclude=items >= count)
    items, count, seconds = np.arange(op.size), 0, 0.0
    sample = first(0)  # compiles the sampler
    # The part that is sampled grows while that is quick, so a hard kernel does not stall the tour.
    while count < op.size and seconds < 1:
        count, begin = min(max(4 * count, 256), op.size), time.perf_counter()
        sample = first(count)
        seconds = time.perf_counter() - begin
    part = "this kernel" if count == op.size else f"the first {count:,} items of this kernel"
    print(f"\nAn exact DPP sample of {part}, in {seconds:.2g} s:\n  {sample}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the tour, and return the exit status."""
    parser = argparse.ArgumentParser(prog="python -m gq_jax", description=tour.__doc__)
    parser.add_argument("file", nargs="?", help="a Matrix Market or SciPy .npz matrix")
    parser.add_argument("--ridge", type=float, help="add this to a semidefinite matrix's diagonal")
    options = parser.parse_args(arguments)
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        with jax.enable_x64(True):
            if options.file is None:
                matrix = grid_kernel(317)
                ridge = 1e-2 if options.ridge is None else options.ridge
            else:
                matrix = read_matrix(options.file)
                ridge = options.ridge or 0.0
            tour(gq.as_operator(matrix, ridge=ridge))
    except (ValueError, OSError, MemoryError) as error:
        print("error:", " ".join(str(error).split()) or "out of memory", file=sys.stderr)
        return 1
    return 0
