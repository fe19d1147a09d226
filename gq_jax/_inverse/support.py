"""Forms of vectors with few entries, each on the rows that its iteration has reached."""

import dataclasses
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Int
from scipy.sparse.csgraph import dijkstra

from .._core import limits
from .._core.buffers import ZERO, get, put
from .._core.scaling import exponent, power
from .._core.status import final_status
from .._gql.bracket import Bracket, ends, estimate, first_bracket
from .._gql.loop import can_refine, refine_while
from .._gql.rules import Nodes
from .._gql.scheduler import Task
from .._gql.state import FormInterval, scaling_of, unscaled
from .._matrices.sparse import links_of
from .._operator.operator import Operator, diagonal
from .._schur.backend import InUse, Kernel, Query, Subset, Work
from .._schur.compare import narrow
from .._schur.native import natively
from .._schur.support import Reaching, SupportBackend, scalar_error
from .vectors import SparseForms


class Seed(NamedTuple):
    """One vector, in the place of a query's item."""

    i: Array
    j: Array
    a: Array
    b: Array


class _WholeMatrix(SupportBackend):
    """The support backend with every item a member, and with a vector that the query gives."""

    rows: bool = eqx.field(static=True, default=False)

    def is_member(self, query: Query, j: Array) -> Any:
        return True

    def seed(self, query: Any, carry: Reaching, when: ArrayLike) -> Reaching:
        i, j, a, b = query.item
        if self.rows:
            carry = self.reach_from(query, j, b, carry, when)

        def add(k: Array, carry: Reaching) -> Reaching:
            return self.reach(query, jnp.where(k == 0, i, j), jnp.where(k == 0, a, b), carry)

        count = np.int32(1) if self.rows else jnp.where(b == 0, np.int32(1), np.int32(2))
        return self.sweep(count, add, carry)  # type: ignore

    def begin(self, query: Query, work: Work) -> tuple[Work, Bracket]:
        work = self.restart(query, work, True)
        rr = InUse(self, work.used).dot(work.r, work.r)
        return work, first_bracket(rr, self.kernel.nodes, self.depth(work.used))

    def multiply(self, query: Query, work: Work, first: Array) -> Work:
        return self.product(query, work)

    def nodes(self, query: Query, work: Work) -> Nodes:
        return self.kernel.nodes

    def remainder(self, query: Query, work: Work) -> None:
        return None


def with_scalar_error(op: Operator) -> Operator:
    """The operator as scalar loops see it."""
    spectrum = op.spectrum._replace(backward_error=scalar_error(op))
    return dataclasses.replace(op, spectrum=spectrum, preconditioner=None)


def whole_matrix(op: Operator, rows: bool) -> tuple[_WholeMatrix, Array]:
    e, nodes, fault = scaling_of(op)
    unit = power(-e, nodes.left)
    return _WholeMatrix(Kernel(op, unit, unit, unit, unit, nodes, fault), rows=rows), e


def query_of(seed: Any) -> Query:
    return Query(Subset(None), seed, None)  # type: ignore


def on_support(task: Task, op: Operator, rows: bool, forms: SparseForms) -> FormInterval:
    """Answer the problems in turn. One whose support grows large is left unsettled."""
    backend, e = whole_matrix(with_scalar_error(op), rows)
    i, j = jnp.moveaxis(forms.items, 2, 0)
    a, b = jnp.moveaxis(forms.weights, 2, 0)
    own = exponent(jnp.maximum(jnp.abs(a), jnp.abs(b) * (diagonal(op)[j] if rows else 1)))
    a = jnp.where((i < 0) | (j < 0), jnp.nan, a)
    seeds = Seed(jnp.maximum(i, 0), jnp.maximum(j, 0), a * power(-own, a), b * power(-own, b))
    groups = [jax.tree.map(lambda x, g=g: x[:, g], (seeds, 2 * own - e)) for g in range(i.shape[1])]
    found = natively(backend, partial(_in_turn, task), groups, forms.question, forms.max_steps)
    found = jax.tree.map(lambda *parts: jnp.stack(parts, axis=1), *found)
    return found._replace(status=jnp.maximum(found.status, backend.kernel.fault))


def _in_turn(task: Task, backend: Any, groups: Any, questions: Any, max_steps: Array) -> Any:
    def answer(t: Array, carry: tuple[list[Work], Any]) -> tuple[list[Work], Any]:
        works, table = carry
        group, question, limit = jax.tree.map(lambda a: get(a, t), (groups, questions, max_steps))
        queries = [query_of(seed) for seed, _ in group]

        def assess(forms: Any) -> tuple[list[FormInterval], Array]:
            found = [_read(form[1], e) for form, (_, e) in zip(forms, group, strict=True)]
            together = jax.tree.map(lambda *parts: jnp.stack(parts), *found)
            return found, jnp.all(task.settled(together, question))

        def wanted(forms: Any) -> Array:
            small = lambda work: work.used <= backend.size // limits.SUPPORT_SHARE
            live = [can_refine(bracket, limit) & small(work) for work, bracket in forms]
            return (live[0] | live[-1]) & ~assess(forms)[1]

        def one_step(query: Query, form: Any) -> Any:
            if len(queries) == 1:
                return backend.step(query, *form)
            return narrow(backend, query, form, lambda b: b.steps == form[1].steps, limit)

        forms = list(map(backend.begin, queries, works))
        forms = refine_while(wanted, lambda forms, _: list(map(one_step, queries, forms)), forms)
        found, settled = assess(forms)
        found = [one._replace(status=final_status(one.status, settled)) for one in found]
        return [work for work, _ in forms], jax.tree.map(lambda a, x: put(a, t, x), table, found)

    real = jnp.zeros_like(groups[0][0].a)
    whole = jnp.zeros_like(max_steps)
    blank = [FormInterval(real, real, real, real, whole, whole)] * len(groups)
    works = [backend.workspace() for _ in groups]
    return lax.fori_loop(ZERO, np.int32(max_steps.size), answer, (works, blank))[1]


def _read(bracket: Bracket, e: Array) -> FormInterval:
    lower, upper = ends(bracket)
    found = FormInterval(lower, upper, estimate(bracket), upper, bracket.steps, bracket.status)
    return unscaled(found, e)


def support_cost(op: Operator, items: Int[np.ndarray, " k"], steps: float) -> float:
    """The cost of forms that start at these items, from the neighbourhoods of a few."""
    links = links_of(op.matrix)
    some = np.maximum(items[:: -(-items.size // 7)], 0)
    hops = dijkstra(links, indices=some, unweighted=True, limit=steps)
    reached = np.nonzero(hops < steps)
    if np.mean(np.bincount(reached[0]) > op.size / limits.SUPPORT_SHARE) > 0.5:
        return np.inf
    # A row is read at every step after it is reached, and its place in the vectors some more.
    reads = (steps - hops[reached]) @ (np.diff(links.indptr)[reached[1]] + 4)
    return limits.SUPPORT_COST * reads / some.size * items.size
