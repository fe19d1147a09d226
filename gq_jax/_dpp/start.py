"""Where a chain starts, and how long it runs, when the caller does not say."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from .._core.buffers import ZERO, get
from .._core.control import loop_while
from .._schur.backend import Backend, Query, Subset, Work
from .._schur.compare import schur_exceeds
from .._schur.native import natively


def default_num_steps(n: int, k: int | None) -> int:
    """Three times the steps after which every item has very likely been proposed.

    A swap chain can need about `k (n - k)` steps, and gets a few times that while it is cheap.
    """
    steps = max(2000, math.ceil(3 * n * (math.log(n) + 2)))
    return steps if k is None else max(steps, min(4 * k * (n - k), 50_000))


def independent_set(
    backend: Backend, k: Any, order: Array, count: ArrayLike, limit: Array
) -> Bool[Array, " n"]:
    """k of the first `count` items in `order` with a positive determinant, or as many as can be.

    Items are tried in that order, and taken if their Schur complement is a certain share of
    their diagonal. The share falls from pass to pass, so that well separated items come first. A
    kernel that is known to be definite gets a last pass, which takes any item.
    """
    n = backend.size
    dtype = backend.kernel.op.dtype
    eps = float(jnp.finfo(dtype).eps)
    shares = jnp.array([0.05, eps**0.4, 16 * eps, 16 * eps], dtype)

    def loop(backend: Backend, subset: Subset, order: Array, shares: Array, counts: tuple) -> Array:
        kernel = backend.kernel
        k, count, limit = counts

        def consider(size: Array, sweep: Array, place: Array, subset: Subset, work: Work) -> tuple:
            item = get(order, place)
            was = backend.peek(subset.mask, item)
            threshold = get(shares, sweep) * get(kernel.diagonal, item) / kernel.unit
            last = (sweep == len(shares) - 1) & (kernel.op.spectrum.lower > 0)
            threshold = jnp.where(was | last | (kernel.nodes.probe > 0), -1, threshold)
            work, decision = schur_exceeds(
                backend, Query(subset, item, item), work, threshold, limit
            )
            taken = decision.answer & ~decision.open & ~was
            wraps = place == count - 1
            subset = backend.include(subset, item, was, was | taken)
            size = size + taken.astype(np.int32)
            sweep = sweep + wraps.astype(np.int32)
            return size, sweep, jnp.where(wraps, 0, place + 1), subset, work

        start = (ZERO, ZERO, ZERO, subset, backend.workspace())
        unfinished = lambda size, sweep, *_: (size < k) & (sweep < len(shares))
        *_, subset, _ = loop_while(unfinished, consider, *start)
        return subset.mask

    counts = tuple(jnp.asarray(a, np.int32) for a in (k, count, limit))
    return natively(backend, loop, backend.subset(jnp.zeros(n, bool)), order, shares, counts)
