"""Stochastic greedy selection that evaluates only the items which it draws.

It keeps the Cholesky factor of the picks alone. A round finds its sample's columns of the whole
factor by forward substitution, and decides as `factored` does. So the picks are the same, unless a
decision is open.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._core.buffers import ZERO
from .._core.control import loop_while
from .._core.progress import show
from .._core.ranking import leaders
from .._core.reductions import matmul
from .._core.scaling import least_share
from .._factor.pivoted import PartialCholesky
from .._schur.backend import Kernel
from .factored import Conditioned, bordered, decide, fault_shown
from .picks import Picks, Request, Urn

_PANEL = 64  # pivots that are substituted together, by matrix products


class _Pivots(NamedTuple):
    """The items that have been picked or chosen. Past `filled`, the factor is the identity."""

    items: Int[Array, " rank"]
    lower: Float[Array, "rank rank"]
    inverse: Float[Array, "rank rank"]  # as in `Conditioned`
    filled: Int[Array, ""]

    def joined_by(self, item: Array, seen: Conditioned, place: Array, skip: Array) -> "_Pivots":
        """With one more, which stands at this place among the items that were `seen`."""
        column = seen.factor.rows[:, place]
        pivot = jnp.where(skip, 1, seen.factor.residual[place])
        here = jnp.arange(len(column), dtype=np.int32) == self.filled
        row = jnp.where(here, jnp.sqrt(pivot), jnp.where(skip, 0, column))
        scale = jnp.where(skip, 0, lax.rsqrt(pivot))
        return _Pivots(
            self.items.at[self.filled].set(item),
            self.lower.at[self.filled].set(row),
            bordered(self.inverse, self.filled, column, seen.factor.diagonal[place], scale),
            self.filled + (~skip).astype(np.int32),
        )


def _conditioned(kernel: Kernel, pivots: _Pivots, items: Int[Array, " some"]) -> Conditioned:
    """Some items, given the pivots."""
    part = lambda array, panel: lax.dynamic_slice_in_dim(array, panel * _PANEL, _PANEL)
    tile = lambda i, j: lax.dynamic_slice(pivots.lower, (i * _PANEL, j * _PANEL), (_PANEL, _PANEL))
    is_pivot = jnp.arange(len(pivots.items), dtype=np.int32) < pivots.filled

    def substitute(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, explained = carry
        entries = jax.vmap(kernel.op.matrix.entries, (0, None))(part(pivots.items, i), items)
        new = jnp.where(part(is_pivot, i)[:, None], entries * kernel.unit, 0)
        new = lax.fori_loop(ZERO, i, lambda j, new: new - matmul(tile(i, j), part(rows, j)), new)
        new = lax.linalg.triangular_solve(tile(i, i), new, left_side=True, lower=True)
        rows = lax.dynamic_update_slice_in_dim(rows, new, i * _PANEL, 0)
        return rows, explained + jnp.sum(new * new, axis=0)

    empty = PartialCholesky.empty(kernel.diagonal[items], len(pivots.items))
    panels = -(-pivots.filled // _PANEL)
    rows, explained = lax.fori_loop(ZERO, panels, substitute, (empty.rows, empty.explained))
    factor = PartialCholesky(rows, pivots.filled, empty.diagonal, explained)
    return Conditioned(factor, pivots.inverse)


def _best_of_all(
    kernel: Kernel, pivots: _Pivots, urn: Urn, size: int, spent_share: Array, wanted: Array
) -> Int[Array, " size"]:
    """The items of greatest variance among all that are left, and then -1."""
    n = kernel.op.size

    def score(chunk: Array, scores: Array) -> Array:
        places = chunk * size + jnp.arange(size, dtype=np.int32)
        items = urn.items[jnp.minimum(places, urn.left - 1)]
        _, _, own, explained = _conditioned(kernel, pivots, items).factor
        lead = (own - kernel.diagonal.max()) - explained
        return scores.at[items].set(jnp.where(own - explained > spent_share * own, lead, -jnp.inf))

    chunks = jnp.where(wanted, -(-urn.left // size), 0)  # `vmap` would take both sides of a branch
    scores = lax.fori_loop(ZERO, chunks, score, jnp.full(n, -jnp.inf, kernel.op.dtype))
    best = leaders(scores, size).astype(np.int32)
    return jnp.where(scores[best] > -jnp.inf, best, -1)


def select(k: int, rank: int, kernel: Kernel, request: Request) -> Picks:
    """Up to k picks by the log-determinant, with room for `rank` items, the chosen included."""
    draws = request.draws
    assert draws is not None
    size = draws.shape[1]
    dtype = kernel.op.dtype
    room = -(-rank // _PANEL) * _PANEL
    identity = jnp.eye(room, dtype=dtype)
    pivots = _Pivots(jnp.zeros(room, np.int32), identity, 0 * identity, jnp.array(ZERO))

    def take_given(item: Array, carry: tuple[_Pivots, Array]) -> tuple[_Pivots, Array]:
        pivots, skipped = carry
        seen = _conditioned(kernel, pivots, item[None])
        place = jnp.array(ZERO)
        skip = seen.is_spent(place)
        skipped |= skip & (kernel.diagonal[item] > 0)
        return pivots.joined_by(item, seen, place, skip), skipped

    pivots, skipped = request.through_chosen(take_given, (pivots, jnp.array(False)), rank - k)

    def one_look(
        picks: Picks, pivots: _Pivots, urn: Urn, spent_share: Array, whole: Array
    ) -> tuple:
        """A round's sample, or if that had nothing to pick, the best of the `whole` urn."""
        turns = jnp.arange(size, dtype=np.int32)
        sample = lambda: urn.items[urn.drawn(draws[picks.made], turns, urn.left <= size)]
        best = lambda: _best_of_all(kernel, pivots, urn, size, spent_share, whole)
        items = jnp.sort(lax.cond(whole, best, sample))  # so that a tie goes to the lower index
        allowed = (items >= 0) & (items != jnp.append(np.int32(-1), items[:-1])) & (urn.left > 0)
        items = jnp.maximum(items, 0)
        seen = _conditioned(kernel, pivots, items)
        terms = (spent_share, skipped, request.stop_early)
        place, gain, decision, new_share = decide(kernel, None, (seen,), allowed, None, *terms)
        decision = decision._replace(fault=fault_shown(kernel, seen, decision.fault))

        again = ~decision.answer & (decision.fault == 0) & (~whole | (new_share > spent_share))
        item = items[place]
        picks = jax.tree.map(partial(jnp.where, again), picks, picks.add(item, gain, decision))
        show(request.ticket, picks.made)
        pivots = pivots.joined_by(item, seen, place, ~decision.answer)
        return picks, pivots, urn.without(item, decision.answer), new_share, again

    spent_share = jnp.array(least_share(dtype), dtype)
    start = (Picks.empty(k, dtype, kernel.fault), pivots, Urn.of(request), spent_share, False)
    picks = loop_while(lambda picks, *_: picks.unfinished(), one_look, *start)[0]
    return picks.shifted(0)  # which allows for the logarithms' rounding
