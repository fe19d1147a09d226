"""Vectors on their support: for a sparse kernel on the CPU, a decision costs only what it reaches.

After i steps the vectors live within i + 1 hops of the item. They are stored in the order in which
items were reached, and every loop here is a scalar one that XLA compiles to native code.

When the kernel is diagonally dominant under some weights, the backend also keeps each item's
Gershgorin radius among the members, as a share of its diagonal. `L_Y` then lies between
`diag(L) (1 - radius)` and `diag(L) (1 + radius)`, which is far tighter than the spectrum of L.

Those bounds settle most decisions at step zero, which leaves little to other savings. On the
paper's matrices a bound from the half step spares 0.1% of the entries read, scaling to a unit
diagonal 2% of the products, and no support grows so wide that a whole product would be cheaper.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int

from .._core.buffers import ZERO, get, put
from .._core.padding import on_device
from .._core.scaling import epsilon
from .._gql.bracket import Bracket
from .._gql.rules import Nodes
from .._linalg.gershgorin import dominance
from .._operator.operator import to_host
from .backend import Backend, Query, Subset, Work, single_form

FULL_RADIUS = 2**29  # radii are integers, so that adding and removing an item leaves no rounding


class Reach(NamedTuple):
    """The items that a form has reached."""

    items: Int[Array, " n+1"]
    seen: Int[Array, " n"]  # one more than the item's place in `items`, or zero
    sums: Array  # a product, by item. Entries of items that are not reached mean nothing.
    expanded: Int[Array, ""]  # this many have had all their neighbours reached


Reaching = tuple[Array, Array, Array, Array]  # the first three of those, and the number of items


def scalar_error(op: Any) -> Array:
    """The backward error of scalar loops, which sum each row in one piece, and so round more."""
    whole = dataclasses.replace(op.matrix, pieces=None)
    return op.spectrum.backward_error * (whole.roundoff() / op.matrix.roundoff())


def gershgorin_weights(matrix: Any, ridge: Array) -> Array | None:
    """What each entry's row adds to its column's radius, or None if no scaling gives dominance."""
    host = to_host(matrix, ridge)
    _, rows, columns = map(np.asarray, matrix.pattern)
    diagonal = host.diagonal()
    eps = epsilon(matrix)
    relative = np.where(rows == columns, 0, np.abs(np.asarray(matrix.values, float)))
    relative /= np.maximum(diagonal, np.finfo(float).tiny)[columns]
    fits = lambda weights: np.bincount(columns, weights, matrix.size).max() <= 1 + 4 * eps
    if not fits(relative):
        weights = dominance(host, sharp=0)[1]
        relative *= weights[rows] / weights[columns]
        if not fits(relative):
            return None
    return on_device(np.ceil(relative * (FULL_RADIUS * (1 + 4 * eps))), np.int32)


class SupportBackend(Backend):
    """Its subsets note the radii, and its workspaces a `Reach`."""

    trusted: Bool[Array, ""] | None = None  # false when the radii that it is given may be stale
    sequential = scalar = True

    @property
    def matrix(self) -> Any:
        return self.kernel.op.matrix

    @property
    def weights(self) -> Any:
        return self.kernel.weights

    def over_row(
        self, row: Array, body: Callable[..., Any], carry: Any, when: ArrayLike = True
    ) -> Any:
        """Call `body(entry, column, carry)` for each entry of a row."""
        indptr, _, columns = self.matrix.pattern
        first = get(indptr, row)
        last = jnp.where(when, get(indptr, row + 1), first)
        return lax.fori_loop(first, last, lambda k, c: body(k, get(columns, k), c), carry)

    def subset(self, mask: Bool[Array, " n"]) -> Subset:
        if self.weights is None:
            return Subset(mask)
        _, rows, columns = self.matrix.pattern
        weights = jnp.where(mask[rows], self.weights, 0)
        return Subset(mask, jax.ops.segment_sum(weights, columns, self.size))

    def include(self, subset: Subset, item: Array, was: Array, now: Array) -> Subset:
        radii = subset.notes
        if self.weights is not None:
            sign = jnp.where(now, np.int32(1), np.int32(-1))
            shift = lambda k, j, radii: put(radii, j, get(radii, j) + sign * get(self.weights, k))
            radii = self.over_row(item, shift, radii, when=was != now)
        return Subset(put(subset.mask, item, now), radii, subset.undecided)

    def workspace(self) -> Work:
        work = super().workspace()
        n = self.size
        items = jnp.zeros(n + 1, np.int32)
        seen = jnp.zeros(n, np.int32)
        return work._replace(notes=Reach(items, seen, jnp.zeros_like(work.r), work.used))

    def sweep(self, count: Array, body: Callable[[Any, Any], Any], carry: Any) -> Any:
        return lax.fori_loop(ZERO, count, body, carry)

    def read(self, vector: Array, place: Any) -> Array:
        return get(vector, place)

    def write(self, vector: Array, place: Any, piece: Array) -> Array:
        return put(vector, place, piece)

    def depth(self, count: Array) -> Array:
        return 2 + count.astype(self.kernel.op.dtype) / 8

    def _usable(self, radius: Array) -> Array:
        """A radius that is not trusted counts as more than full, which is true of any set."""
        stale = FULL_RADIUS + 2**20
        return radius if self.trusted is None else jnp.where(self.trusted, radius, stale)

    def _shift(self, query: Query, j: Array) -> Any:
        undecided = query.subset.undecided
        shift = self.kernel.shift
        return 0 if undecided is None or shift is None else jnp.where(get(undecided, j), shift, 0)

    def _between(self, query: Query, j: Array, less: ArrayLike = 0) -> tuple[Array, Array]:
        """Entry j of two diagonal matrices that enclose the submatrix, its radius `less` some."""
        own = get(self.kernel.diagonal, j)
        shift = self._shift(query, j)
        nodes = self.kernel.nodes
        if self.weights is None:
            return nodes.least + shift, nodes.greatest
        radius = self._usable(get(query.subset.notes, j) - less)
        part = own / FULL_RADIUS
        below = jnp.maximum(FULL_RADIUS - radius, 0)
        above = FULL_RADIUS + radius
        return part * below.astype(own.dtype) + shift, part * above.astype(own.dtype) + shift

    def begin(self, query: Query, work: Work) -> tuple[Work, Bracket]:
        mask = query.subset.mask
        _, item, absent = query
        counted = get(mask, item)

        def add(k: Array, j: Array, sums: tuple[Array, ...]) -> tuple[Array, ...]:
            rr, lower, upper = sums
            u = get(self.matrix.values, k) * self.kernel.unit
            u = jnp.where(get(mask, j) & (j != absent), u, 0)
            if self.weights is None:
                below = self._between(query, j)[0]
                own = get(self.kernel.diagonal, j)
                lower = jnp.maximum(lower, single_form(u, own + self._shift(query, j)))
            else:
                below, above = self._between(query, j, jnp.where(counted, get(self.weights, k), 0))
                lower += single_form(u, above)
            return rr + u * u, lower, upper + _over(u, below)

        rr, lower, upper = self.over_row(item, add, (jnp.zeros_like(self.kernel.unit),) * 3)
        indptr = self.matrix.pattern.indptr
        depth = self.depth(get(indptr, item + 1) - get(indptr, item))
        return work, self.local_bracket(rr, lower, upper, depth + 2, self.kernel.nodes)

    def nodes(self, query: Query, work: Work) -> Nodes:
        # The nodes must stay put as the support grows, but the products have met only these items.
        add = lambda place, total: total + get(self.kernel.diagonal, get(work.notes.items, place))
        trace = self.sweep(work.used, add, jnp.zeros_like(self.kernel.unit))
        error = self.kernel.backward_error(work.used, trace)
        return self.kernel.nodes._replace(backward_error=error)

    def remainder(self, query: Query, work: Work) -> Array | None:
        if self.weights is None and query.subset.undecided is None:
            return None

        def add(place: Array, total: Array) -> Array:
            below, _ = self._between(query, get(work.notes.items, place))
            return total + _over(get(work.r, place), below)

        # The residual is itself rounded, so this bound is set back as far as the left node is.
        nodes = self.kernel.nodes
        return self.sweep(work.used, add, jnp.zeros_like(nodes.left)) * (nodes.least / nodes.left)

    def reach_from(
        self, query: Query, row: Array, weight: Array, carry: Reaching, when: ArrayLike
    ) -> Reaching:
        """Add a multiple of a row to the sums, and list the members that it reaches first."""

        add = lambda k, j, carry: self.reach(query, j, weight * get(self.matrix.values, k), carry)
        return self.over_row(row, add, carry, when)

    def is_member(self, query: Query, j: Array) -> Any:
        """Whether item j is in the query's submatrix."""
        return get(query.subset.mask, j) & (j != query.absent)

    def reach(self, query: Query, j: Array, term: Array, carry: Reaching) -> Reaching:
        """Add a term to the sum of item j, and list that item if it is a member newly reached."""
        items, seen, sums, count = carry
        old = get(seen, j)
        seen = put(seen, j, jnp.where(self.is_member(query, j) & (old == 0), count + 1, old))
        new = get(seen, j) > count
        total = jnp.where(new, 0, get(sums, j)) + term
        return put(items, count, j), seen, put(sums, j, total), count + new.astype(np.int32)

    def seed(self, query: Query, carry: Reaching, when: ArrayLike) -> Reaching:
        """Reach the entries of the query's vector."""
        return self.reach_from(query, query.item, self.kernel.unit, carry, when)

    def restart(self, query: Query, work: Work, first: ArrayLike) -> Work:
        """When `first`, forget the last form and set `r = p = u`."""
        items, seen, sums, expanded = work.notes
        forget = lambda place, seen: put(seen, get(items, place), 0)
        seen = self.sweep(jnp.where(first, work.used, 0), forget, seen)
        carry = (items, seen, sums, jnp.where(first, 0, work.used))
        items, seen, sums, count = self.seed(query, carry, first)

        def copy(place: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            r, p, sums = carry
            j = get(items, place)
            r = put(r, place, get(sums, j))
            return r, put(p, place, get(r, place)), put(sums, j, get(r, place) * 0)

        r, p, sums = self.sweep(jnp.where(first, count, 0), copy, (work.r, work.p, sums))
        return Work(r, p, work.q, count, Reach(items, seen, sums, jnp.where(first, 0, expanded)))

    def multiply(self, query: Query, work: Work, first: Array) -> Work:
        return self.product(query, self.restart(query, work, first))

    def product(self, query: Query, work: Work) -> Work:
        """Set `q = L_Y p`, which reaches one hop further."""
        r, p, q, known, (items, seen, sums, expanded) = work
        unit = self.kernel.unit
        ridge = self.kernel.op.ridge

        def spread_inside(place: Array, sums: Array) -> Array:
            weight = get(p, place) * unit
            add = lambda k, j, sums: put(
                sums, j, get(sums, j) + weight * get(self.matrix.values, k)
            )
            return self.over_row(get(items, place), add, sums)

        def spread_outwards(place: Array, carry: Reaching) -> Reaching:
            return self.reach_from(query, get(carry[0], place), get(p, place) * unit, carry, True)

        sums = self.sweep(expanded, spread_inside, sums)
        carry = (items, seen, sums, known)
        items, seen, sums, count = lax.fori_loop(expanded, known, spread_outwards, carry)
        blank = lambda place, pair: (put(pair[0], place, 0), put(pair[1], place, 0))
        r, p = lax.fori_loop(known, count, blank, (r, p))

        def collect(place: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            q, sums = carry
            j = get(items, place)
            shift = (get(ridge, j) if ridge.ndim else ridge) * unit + self._shift(query, j)
            q = put(q, place, get(sums, j) + shift * get(p, place))
            return q, put(sums, j, get(q, place) * 0)

        q, sums = self.sweep(count, collect, (q, sums))
        return Work(r, p, q, count, Reach(items, seen, sums, known))


def _over(entry: Array, below: Array) -> Array:
    return jnp.where(entry == 0, 0, entry * entry / below)
