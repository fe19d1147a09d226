"""A short tour of the library on a generated kernel or on a file."""

import time
from typing import Any

import jax
import numpy as np
import scipy.sparse

import gq_jax as gq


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
