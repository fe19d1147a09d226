"""What every way of running greedy selection shares: the request, the samples and the record."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, UInt32

from .._core.buffers import ZERO, get, put
from .._core.interval import Interval
from .._schur.compare import Decision, Statistics

T = TypeVar("T")

CLOSE_GAINS = 0.01  # nats: an open round whose gain is known this well can have lost about 1%


class Request(NamedTuple):
    """The options of one selection."""

    chosen: Bool[Array, " n"]
    allowed: Bool[Array, " n"]  # the candidates that are not yet chosen
    draws: UInt32[Array, "k sample"] | None  # random bits, for the stochastic variant
    first_gains: Float[Array, " n"] | None  # upper bounds on the mutual information's, if known
    stop_early: Bool[Array, ""]
    max_steps: Int[Array, ""]
    ticket: Int[Array, ""] | None = None  # of a progress bar
    budget: Float[Array, ""] | None = None  # of products. Past it, a lazy run ends in `MAX_STEPS`

    def through_chosen(self, take: Callable[[Array, T], T], start: T, most: int) -> T:
        """`take(item, so_far)` for each chosen item in turn. There are no more than `most`."""
        if not most:
            return start
        items = jnp.nonzero(self.chosen, size=most)[0].astype(np.int32)
        count = self.chosen.sum(dtype=np.int32)
        return lax.fori_loop(ZERO, count, lambda turn, so_far: take(items[turn], so_far), start)


class Picks(NamedTuple):
    """The picks so far and bounds on their gains. The last place takes a round that found none."""

    indices: Int[Array, " k+1"]
    lower: Float[Array, " k+1"]
    upper: Float[Array, " k+1"]
    stats: Statistics
    ended: Bool[Array, ""]
    doubtful: Int[Array, ""]  # the open rounds whose gains are not within `CLOSE_GAINS`

    @staticmethod
    def empty(k: int, dtype: jnp.dtype, fault: Array) -> "Picks":
        """Room for k picks, on a kernel with this fault."""
        zeros = jnp.zeros(k + 1, dtype)
        nobody = jnp.full(k + 1, -1, np.int32)
        stats = Statistics.empty(fault)
        return Picks(nobody, zeros, zeros, stats, fault != 0, stats.open)

    @property
    def made(self) -> Int[Array, ""]:
        """The number of picks."""
        return self.stats.answers

    def unfinished(self) -> Bool[Array, ""]:
        """Whether another round is due."""
        return ~self.ended & (self.made < self.indices.size - 1)

    def add(self, item: Array, gain: Interval, decision: Decision) -> "Picks":
        """Record a round. The decision's answer says whether it found an item."""
        place = jnp.where(decision.answer, self.made, self.indices.size - 1)
        lower = put(self.lower, place, gain.lower)
        upper = put(self.upper, place, gain.upper)
        ended = ~decision.answer | (decision.fault != 0)
        in_doubt = decision.open & ~(gain.upper - gain.lower <= CLOSE_GAINS)
        doubtful = self.doubtful + in_doubt.astype(np.int32)
        indices = put(self.indices, place, item)
        return Picks(indices, lower, upper, self.stats.add(decision), ended, doubtful)

    def shifted(self, offset: Array | float) -> "Picks":
        """Add to every gain, and allow for the rounding of that sum and of the logarithms."""
        slack = lambda end: jnp.where(jnp.isfinite(end), log_slack(end, offset, end.dtype), 0)
        lower = self.lower - slack(self.lower)
        upper = self.upper + slack(self.upper)
        return self._replace(lower=lower + offset, upper=upper + offset)


class Urn(NamedTuple):
    """The items that can still be drawn come first in `items`, and `place` says where each is."""

    items: Int[Array, " n"]
    place: Int[Array, " n"]
    left: Int[Array, ""]

    @staticmethod
    def of(request: Request) -> "Urn | None":
        """Every allowed item, or None if the request draws no samples."""
        if request.draws is None:
            return None
        items = jnp.nonzero(request.allowed, size=request.allowed.size)[0].astype(np.int32)
        place = jnp.maximum(jnp.cumsum(request.allowed, dtype=np.int32) - 1, 0)
        return Urn(items, place, request.allowed.sum(dtype=np.int32))

    def drawn(self, bits: Array, turn: Array, whole: Array) -> Array:
        """The place of a round's draw number `turn`. With `whole`, the draws go through all."""
        place = jnp.where(whole, turn.astype(np.uint32), bits)
        return (place % jnp.maximum(self.left, 1).astype(np.uint32)).astype(np.int32)

    def without(self, item: Array, is_taken: ArrayLike = True) -> "Urn":
        """The urn with its last item in the place of this one, if that is taken."""
        last = jnp.maximum(self.left - 1, 0)
        target = jnp.where(is_taken, get(self.place, item), last)
        items = put(self.items, target, get(self.items, last))
        left = jnp.where(is_taken, last, self.left)
        return Urn(items, put(self.place, get(items, target), target), left)


def tie_width(dtype: jnp.dtype) -> float:
    """Estimates within this share of the terms that they were made from count as equal."""
    return float(jnp.finfo(dtype).eps) * (4 if dtype == np.float32 else 64)


def log_slack(gain: ArrayLike, offset: ArrayLike, dtype: jnp.dtype) -> Any:
    """The rounding of a logarithm, and of its sum with an offset."""
    return 4 * float(jnp.finfo(dtype).eps) * (1 + abs(gain) + abs(offset))
