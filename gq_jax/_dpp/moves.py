"""A chain's state and its random proposals.

A move is accepted when `odds < det(L_new) / det(L_old)`. The odds are a uniform p under the
Metropolis rule and `p / (1 - p)` under Gibbs.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from .._schur.backend import Backend, Subset, Work

STAY = np.int32(-1)  # in place of an item, it proposes no change


class ChainState(NamedTuple):
    """A chain's set and its work vectors."""

    subset: Subset
    work: tuple[Work, ...]
    size: Int[Array, ""]
    order: Int[Array, " n"] | None  # for random swaps: the members first, so a proposal is O(1)
    credit: Any = None  # for the down-up walk: the batches of proposals that it may still take

    @property
    def mask(self) -> Bool[Array, " n"]:
        """The current set."""
        return self.subset.mask


def state_at(backend: Backend, mask: Array, swaps: bool, order: Array | None = None) -> ChainState:
    """A chain that stands at `mask`."""
    work = tuple(backend.workspace() for _ in range(2 if swaps else 1))
    return ChainState(backend.subset(mask), work, mask.sum(dtype=np.int32), order)


def members_first(mask: Bool[Array, " n"]) -> Int[Array, " n"]:
    """The items, ordered for random swaps."""
    return jnp.argsort(~mask, stable=True).astype(np.int32)


def odds_of(uniforms: Array, rule: str) -> Array:
    """What the ratio of determinants must exceed."""
    return uniforms if rule == "metropolis" else uniforms / (1 - uniforms)


def propose(
    key: Array, count: int, n: Any, k: int | None, dtype: DTypeLike
) -> tuple[Int[Array, "count ..."], Float[Array, " count"]]:
    """Random moves and their uniforms. A swap is given as two places in the state's order.

    One move in n + 1 stays put. Without that, a chain that accepts everything is periodic.
    """
    keys = jax.random.split(key, 3)
    draw = lambda key, least, end: jax.random.randint(key, (count,), least, end, np.int32)
    if k is None:
        moves = draw(keys[0], STAY, n)
    else:
        # The first draw is only the choice to stay. All three are one, which compiles sooner.
        ranges = jnp.array([[STAY, 0, k], [n, k, n]], np.int32)
        drawn = jax.vmap(draw)(jnp.concatenate([keys[:1], jax.random.split(keys[1])]), *ranges)
        possible = (drawn[0] != STAY) & (0 < k) & (k < n)
        moves = jnp.where(possible[:, None], drawn[1:].T, STAY)
    return moves, fine_uniforms(keys[2], count, dtype)


def fine_uniforms(
    key: Array, count: int, dtype: DTypeLike, *, nested: bool = False
) -> Float[Array, " count"]:
    """Uniforms strictly between zero and one. If `nested`, a greater count only adds to them."""
    eps = float(jnp.finfo(dtype).eps)
    if dtype != np.float32:
        return jnp.maximum(jax.random.uniform(key, (count,), dtype), eps / 2)
    # One draw lies on a grid of 1e-7, which would misjudge every move that is about that rare.
    both = jax.random.uniform(key, (2 * count,), dtype)  # flat, which compiles sooner
    coarse, fine = (both[::2], both[1::2]) if nested else (both[:count], both[count:])
    return jnp.clip(coarse + eps * fine, eps * eps / 2, 1 - eps / 2)


def random_odds(key: Array, count: int, dtype: DTypeLike) -> Float[Array, " count"]:
    """Thresholds that a number s exceeds with chance `s / (1 + s)`."""
    return odds_of(fine_uniforms(key, count, dtype, nested=True), "gibbs")
