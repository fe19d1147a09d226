"""The order of quantities that are known only by their intervals.

The order is largest first, with ties going to the lower index. So i is certainly ahead of j when
`lower[i] > upper[j]`, or when those are equal and `i < j`. The arrays have one axis, and
`1 <= k <= n`.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from . import limits

Values = Float[Array, " n"]


class Standings(NamedTuple):
    """The top k by the present estimates, and what is still open about it."""

    indices: Int[Array, " k"]
    ties: Bool[Array, " k"]  # this place is not certainly ahead of every candidate after it
    contending: Bool[Array, " n"]  # tighter bounds on this candidate could break a tie


def leaders(value: Values, k: int) -> Int[Array, " k"]:
    """The indices of the k largest values, in order. A NaN comes last."""
    value = jnp.where(jnp.isnan(value), -jnp.inf, value)
    n = value.shape[0]
    width = math.isqrt(n // k)
    if width < 8 or n <= limits.SORTED_VALUES:
        return lax.top_k(value, k)[1]
    # The leaders lie in the k blocks with the greatest maxima, which spares a sort of all n.
    blocks = jnp.pad(value, (0, -n % width), constant_values=-np.inf).reshape(-1, width)
    best = jnp.sort(lax.top_k(blocks.max(axis=1), k)[1])
    places = lax.top_k(blocks[best].ravel(), k)[1]
    return best[places // width] * width + places % width


def standings(lower: Values, upper: Values, value: Values, k: int) -> Standings:
    """Rank by `value`, and judge that ranking by the bounds. A NaN bound settles nothing."""
    n = value.shape[0]
    lower = jnp.where(jnp.isnan(lower), -jnp.inf, lower)
    upper = jnp.where(jnp.isnan(upper), jnp.inf, upper)
    top = leaders(value, k)
    everyone = jnp.arange(n, dtype=np.int32)
    outside = jnp.ones(n, bool).at[top].set(False)

    # The strongest challenger outside, and the weakest leader, which any other must be behind.
    highest = jnp.where(outside, upper, -jnp.inf).max()
    lowest = lower[top].min()
    first = jnp.where(outside & (upper == highest), everyone, n).min()
    last = jnp.where(lower[top] == lowest, top, 0).max()
    chasing = (upper > lowest) | ((upper == lowest) & (everyone <= last))

    # Among the leaders and that challenger, places in one order stand for the bounds.
    bounds = jnp.concatenate([lower[top], upper[top], highest[None]])
    order = jnp.lexsort((jnp.concatenate([top, top, first[None]]), -bounds))
    places = jnp.argsort(order)
    floors = places[:k]
    ceilings = places[k:]
    ties = floors > lax.cummin(ceilings[1:], reverse=True)
    threatens = lax.cummax(floors)[:-1] > ceilings[1:k]
    return Standings(top, ties, chasing.at[top].set(ties | jnp.append(False, threatens)))
