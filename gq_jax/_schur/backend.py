"""What every submatrix backend has in common.

The Schur complement of item y given the set Y is `s = L_yy - u^T L_Y^-1 u`, with `u = L[Y, y]`. By
interlacing, the spectral interval of L serves every `L_Y`. A backend keeps the vectors of that form
in whatever layout suits its kernel, in units where the kernel's norm is near one.
"""

import abc
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._core.buffers import fetch, get, put
from .._core.scaling import epsilon
from .._gql.bracket import Bracket, first_bracket, tighten
from .._gql.cg import conjugate
from .._gql.rules import Nodes, place_nodes
from .._operator.operator import Operator


class Kernel(NamedTuple):
    """A positive semidefinite operator, with what the rules need to know of it."""

    op: Operator
    unit: Float[Array, ""]  # the power of two that scales it
    diagonal: Float[Array, " n"]  # scaled, ridge included
    evenness: Float[Array, ""]  # see `place_nodes`
    ridge: Float[Array, ""]  # scaled: the least, if it is what keeps the kernel definite
    nodes: Nodes
    fault: Int[Array, ""]
    weights: Int[Array, " nnz"] | None = None  # for the support backend's Gershgorin radii
    shift: Float[Array, ""] | None = None  # scaled: added to the diagonal of undecided members

    def _nodes(self, error: Array, trace: ArrayLike) -> Nodes:
        least = self.op.spectrum.lower * self.unit
        least = jnp.maximum(least, self.ridge - 2 * epsilon(least) * trace)
        evenness = self.evenness * jnp.clip(trace, epsilon(least), 1)
        nodes = place_nodes(least, self.nodes.greatest, error, evenness)
        return nodes._replace(least=jnp.maximum(nodes.least, nodes.left))

    def roundoff(self, count: Array) -> Array:
        """The relative error of a sum over `count` members, even if all its terms round one way."""
        terms = count.astype(self.unit.dtype)
        entries = self.op.matrix.entry_error
        return epsilon(terms) * (2 + terms / 4) + (0 if entries is None else entries)

    def backward_error(self, count: Array, trace: Array) -> Array:
        """The backward error of a product with `count` members, whose trace bounds `||L_Y||`.

        It bounds the norm of the absolute values too.
        """
        size = trace if self.shift is None else trace + self.shift
        return jnp.minimum(self.nodes.backward_error, self.roundoff(count) * size)

    def nodes_within(self, count: Array, trace: Array) -> Nodes:
        """The nodes for a submatrix, which can round far less than the whole kernel does."""
        return self._nodes(self.backward_error(count, trace), trace)

    def shifted(self, shift: Array) -> "Kernel":
        """The kernel with this much, already scaled, on the diagonal of undecided members."""
        nodes = self.nodes
        eps = epsilon(shift)
        raised = self._replace(nodes=nodes._replace(greatest=(nodes.greatest + shift) * (1 + eps)))
        nodes = raised._nodes(nodes.backward_error + 2 * eps * shift, jnp.inf)
        return self._replace(nodes=nodes, shift=shift)


class Subset(NamedTuple):
    """A set of items, and whatever its backend keeps up to date about it."""

    mask: Bool[Array, " n"]
    notes: Any = None
    undecided: Bool[Array, " n"] | None = None  # the members that take the kernel's shift


class Query(NamedTuple):
    """The Schur complement of `item` given `subset` less `absent`, which must not hold it."""

    subset: Subset
    item: Int[Array, ""]
    absent: Int[Array, ""]


class Work(NamedTuple):
    """The vectors of one form: residual, direction and its image. Only `used` entries count."""

    r: Array
    p: Array
    q: Array
    used: Int[Array, ""]
    notes: Any = None


class Backend(eqx.Module):
    """Bounds on Schur complements. The defaults are for vectors that are used whole."""

    kernel: Kernel
    sequential: ClassVar[bool] = False  # chains run one after another, and not side by side
    scalar: ClassVar[bool] = False  # its loops go entry by entry, which suits only a CPU
    guesses: ClassVar[bool] = False  # step zero uses a kept inverse, and settles most queries
    wide: bool = eqx.field(static=True, default=False, kw_only=True)  # columns are nearly free
    # Each test of a loop waits for the host.
    syncs_with_host: bool = eqx.field(static=True, default=False, kw_only=True)
    # No other chain shares that wait, so moves that need no product run first, in one loop.
    defers_loops: bool = eqx.field(static=True, default=False, kw_only=True)
    # The call is run where it is made, so no other device's version of it need be traced.
    eager: bool = eqx.field(static=True, default=False, kw_only=True)

    @property
    def size(self) -> int:
        """The number of items."""
        return self.kernel.op.size

    @property
    def length(self) -> int:
        """The length of the work vectors."""
        return self.size

    def peek(self, array: Array, i: Array) -> Array:
        """An entry of a mask or of a list of items, which may be about to change."""
        return fetch(array, i) if self.sequential else get(array, i)

    def subset(self, mask: Bool[Array, " n"]) -> Subset:
        """Take up a set."""
        return Subset(mask)

    def adopt(self, subset: Subset) -> Subset:
        """A subset that was noted under any kernel of this kind, fit for this one."""
        return subset

    def include(self, subset: Subset, item: Array, was: Array, now: Array) -> Subset:
        """The set with `item` in or out, as `now` says. `was` says whether it is in so far."""
        return subset._replace(mask=put(subset.mask, item, now))

    def workspace(self) -> Work:
        """Vectors for one form at a time. They are reused from one query to the next."""
        r, p, q = (jnp.zeros(self.length, self.kernel.op.dtype) for _ in range(3))
        return Work(r, p, q, jnp.zeros((), np.int32))

    @abc.abstractmethod
    def begin(self, query: Query, work: Work) -> tuple[Work, Bracket]:
        """Step zero of the query's form."""

    @abc.abstractmethod
    def multiply(self, query: Query, work: Work, first: Array) -> Work:
        """Set `q = L_Y p`. A backend whose `begin` wrote nothing sets `r = p = u` when `first`."""

    def sweep(self, count: Array, body: Callable[[Any, Any], Any], carry: Any) -> Any:
        """Call `body(place, carry)` for each piece of the first `count` entries."""
        return body(None, carry)

    def read(self, vector: Array, place: Any) -> Array:
        """One piece of a work vector."""
        return vector

    def write(self, vector: Array, place: Any, piece: Array) -> Array:
        """A work vector with one piece replaced."""
        return piece

    def depth(self, count: Array) -> Any:
        """The rounding error of a sum over `count` entries, in units of eps."""
        return float(np.log2(self.length)) + 4

    def nodes(self, query: Query, work: Work) -> Nodes:
        """The nodes and the backward error for the query's submatrix."""
        return self.kernel.nodes

    def remainder(self, query: Query, work: Work) -> Array | None:
        """An upper bound on `r^T L_Y^-1 r` from the backend's own knowledge, if it has any."""
        return None

    def step(self, query: Query, work: Work, bracket: Bracket) -> tuple[Work, Bracket]:
        """One iteration of GQL, on this backend's vectors."""
        work = self.multiply(query, work, bracket.steps == 0)
        r, p, scalars = conjugate(InUse(self, work.used), bracket.rules.rr, work.r, work.p, work.q)
        work = work._replace(r=r, p=p)
        depth = self.depth(work.used)
        rest = self.remainder(query, work)
        return work, tighten(bracket, scalars, self.nodes(query, work), depth, remainder=rest)

    def local_bracket(
        self, rr: Array, lower: Array, upper: ArrayLike, depth: ArrayLike, nodes: Nodes
    ) -> Bracket:
        """Step zero, tightened by the backend's own bounds, which are sums as long as `rr`."""
        bracket = first_bracket(rr, nodes, depth)
        slack = epsilon(rr) * (depth + 4)
        lower = jnp.maximum(bracket.lower, lower * (1 - slack))
        upper = jnp.minimum(bracket.upper, upper * (1 + slack))
        return bracket._replace(lower=lower, upper=jnp.where(upper < lower, jnp.inf, upper))


class InUse(NamedTuple):
    """The first `used` entries of a backend's work vectors."""

    backend: Backend
    used: Array

    def dot(self, u: Array, v: Array) -> Array:
        read = self.backend.read
        add = lambda place, total: total + jnp.sum(read(u, place) * read(v, place))
        return self.backend.sweep(self.used, add, jnp.zeros_like(self.backend.kernel.unit))

    def update(self, target: Array, rule: Callable[[Array, Array], Array], other: Array) -> Array:
        read = self.backend.read
        write = self.backend.write
        change = lambda place, old: write(old, place, rule(read(old, place), read(other, place)))
        return self.backend.sweep(self.used, change, target)


def single_form(u: Array, diagonal: Array) -> Array:
    """The forms of single members. That of the whole set is at least as great."""
    return u * u / jnp.maximum(diagonal, jnp.finfo(u.dtype).tiny)
