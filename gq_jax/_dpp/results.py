"""What the samplers return."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._core.host import is_traced
from .._schur.compare import Statistics
from .._schur.results import Decisions, decision_fields


class Checkpoint(eqx.Module):
    """Where a chain stands. Step t always takes the same random numbers from a given key."""

    mask: Bool[Array, "*chains n"]
    step: Int[Array, ""]
    _order: Int[Array, "*chains n"] | None = None
    _walks: bool = eqx.field(static=True, default=False)  # it is the down-up walk's


class Replay(Decisions):
    """The set that a chain ended at, and how its moves went. Fields have one entry per chain.

    Attributes:
        acceptance: the share of steps that changed the set.
        mask, products_per_step, open_decisions, status: as for every sampler and selector.
    """

    acceptance: Float[Array, "*chains"]

    def _summary(self) -> str:
        return f"{super()._summary()}, acceptance {np.mean(self.acceptance):.2f}"


class Sample(Replay):
    """A `Replay` of random moves, with its draws.

    Attributes:
        sizes: the set's size at each draw, in ArviZ's shape (chains, draws), even for one chain.
        samples: the set at each draw, if `thin` was given.
        state: pass it as `init`, with the same key, to go on as one long run would.
        total_variation: a proved bound on the distance between the law of the last set and the
            DPP, if no decision was open. It is zero from an exact start, and one if none is known.
            A walk that goes on from a `state` counts only its new steps.
    """

    sizes: Int[Array, "chains draws"]
    samples: Bool[Array, "*chains draws n"] | None
    state: Checkpoint
    total_variation: Float[Array, "*chains"]


class Info(eqx.Module):
    """How one step went. It is `undecided` if it was left to the best estimate."""

    accepted: Bool[Array, ""]
    products: Int[Array, ""]
    undecided: Bool[Array, ""]
    status: Int[Array, ""]


def replay_fields(
    mask: Array, stats: Statistics, steps: ArrayLike
) -> tuple[Array, Array, Array, Array, Array]:
    """The fields of a `Replay`."""
    # XLA may multiply by the reciprocal of a scalar, so jit would change the last bit of a share.
    each = jnp.broadcast_to(jnp.maximum(steps, 1).astype(float), stats.answers.shape)
    acceptance = stats.answers.astype(float) / jax.lax.optimization_barrier(each)
    return (*decision_fields(mask, stats, steps), jnp.asarray(acceptance))


class ExactSample(Decisions):
    """Independent draws from a DPP. The fields are those of every sampler and selector."""

    _k: int | None = eqx.field(static=True)

    @property
    def indices(self) -> Any:
        """Each set's members in order, filled up with -1. Under `jit` this needs a fixed k."""
        if is_traced(self) and self._k is not None:
            members = lambda mask: jnp.nonzero(mask, size=self._k, fill_value=-1)[0]
            return jnp.vectorize(members, signature="(n)->(k)")(self.mask)
        masks = np.asarray(self.mask)
        sizes = masks.sum(axis=-1, keepdims=True)
        filled = np.arange(max(sizes.max(initial=0), self._k or 0)) < sizes
        indices = np.full(filled.shape, -1)
        indices[filled] = np.nonzero(masks)[-1]
        return indices


class Conditions(NamedTuple):
    """What is settled before an exact draw."""

    include: Bool[Array, " n"]
    free: Bool[Array, " n"]  # neither included nor excluded


class Draw(NamedTuple):
    """One exact draw, or what stood in its way."""

    mask: Bool[Array, " n"]
    open: Int[Array, ""]
    products: Float[Array, ""]
    fault: Int[Array, ""]  # of the kernel
    possible: Bool[Array, ""]  # the included items have a positive determinant
