"""Comparisons of Schur complements, each refined only until it is certain."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Int

from .._core.buffers import get
from .._core.interval import Interval, apart, monotone_image
from .._core.scaling import epsilon
from .._core.status import Status, code
from .._gql.bracket import Bracket, estimate
from .._gql.loop import can_refine, refine_while
from .backend import Backend, Query, Work

Form = tuple[Work, Bracket]


class Decision(NamedTuple):
    """An answer, and what it took."""

    answer: Bool[Array, ""]
    products: Int[Array, ""]
    open: Bool[Array, ""]  # rounding or the step limit left it to the best estimate
    fault: Int[Array, ""]  # OK, unless the kernel proved unfit


class Statistics(NamedTuple):
    """Running totals over decisions. Products are summed in two parts, as they can pass 2**31."""

    answers: Int[Array, ""]
    products: Int[Array, ""]
    millions: Int[Array, ""]
    open: Int[Array, ""]
    fault: Int[Array, ""]

    @staticmethod
    def empty(fault: Array) -> "Statistics":
        """No decisions yet, on a kernel with this fault."""
        zero = jnp.zeros((), np.int32)
        return Statistics(zero, zero, zero, zero, fault)

    def add(self, decision: Decision) -> "Statistics":
        """Count one more."""
        products = self.products + decision.products
        return Statistics(
            self.answers + decision.answer.astype(np.int32),
            products & (2**20 - 1),
            self.millions + (products >> 20),
            self.open + decision.open.astype(np.int32),
            jnp.maximum(self.fault, decision.fault),
        )

    def total_products(self) -> Array:
        """All the products, as a float."""
        return self.millions.astype(float) * 2**20 + self.products.astype(float)


def schur_interval(backend: Backend, item: Array, bracket: Bracket) -> Interval:
    """What a bracket says of the Schur complement of `item`, in the caller's units."""
    own = get(backend.kernel.diagonal, item)
    unit = backend.kernel.unit
    rounding = jnp.where(bracket.upper == 0, 0, epsilon(own) * own)
    most = own
    if (share := backend.kernel.op.matrix.entry_error) is not None:
        rounding = rounding + 2 * share * own
        most = own * (1 + share)
    ends = (bracket.upper + rounding, bracket.lower - rounding, estimate(bracket))
    return Interval(*(jnp.clip(own - form, 0, most) / unit for form in ends))


def fault_of(backend: Backend, item: Array, bracket: Bracket) -> Int[Array, ""]:
    """The status that a bracket leaves on the kernel."""
    own = get(backend.kernel.diagonal, item)
    status = bracket.status
    # With no room under lambda_min the left node was only a floor, and crossing it is rounding.
    excused = (status == code(Status.BAD_SPECTRUM)) & (backend.kernel.nodes.probe <= 0)
    status = jnp.where((status < code(Status.BAD_SPECTRUM)) | excused, code(Status.OK), status)
    kernel = backend.kernel
    slack = backend.kernel.nodes.backward_error
    if kernel.op.matrix.half is not None:  # the Schur complement is `z^T L z`, with `z = (-x, 1)`
        slack += kernel.op.matrix.coarseness * kernel.diagonal.sum() * (1 + bracket.norms.xx)
    negative = bracket.lower > own * 1.01 + slack
    return jnp.where(negative, jnp.maximum(status, code(Status.NOT_POSITIVE_DEFINITE)), status)


def narrow(
    backend: Backend,
    query: Query,
    form: Form,
    wanted: Callable[[Bracket], Array],
    limit: ArrayLike,
) -> Form:
    """Refine one form for as long as it is wanted."""
    return refine_while(
        lambda form: can_refine(form[1], limit) & wanted(form[1]),
        lambda form, _: backend.step(query, *form),
        form,
    )


def schur_exceeds(
    backend: Backend, query: Query, work: Work, threshold: Array, limit: ArrayLike
) -> tuple[Work, Decision]:
    """Whether a Schur complement is above a threshold: the paper's Algorithm 4."""
    level = Interval(threshold, threshold, threshold)
    of = partial(schur_interval, backend, query.item)
    form = backend.begin(query, work)
    work, bracket = narrow(backend, query, form, lambda b: ~apart(of(b), level), limit)
    s = of(bracket)
    fault = fault_of(backend, query.item, bracket)
    return work, Decision(s.value > threshold, bracket.steps, ~apart(s, level), fault)


class Side(NamedTuple):
    """One side of a comparison: a monotone function of a Schur complement."""

    query: Query
    work: Work
    weigh: Callable[[Array], Array]


def narrow_both(
    backend: Backend,
    queries: tuple[Query, ...],
    works: tuple[Work, ...],
    intervals: Callable[[Bracket, Bracket], list[Interval]],
    settled: Callable[[Interval, Interval], Array],
    limit: ArrayLike | None,
) -> tuple[Form, Form]:
    """Refine two forms until their intervals settle a question, always that with the wider one.

    With no `limit` they stay at step zero, and the program holds no loop.
    """
    forms = (backend.begin(queries[0], works[0]), backend.begin(queries[1], works[1]))
    if limit is None:
        return forms

    def turns(first: Bracket, second: Bracket) -> tuple[Array, Array]:
        a, b = intervals(first, second)
        live_a = can_refine(first, limit)
        live_b = can_refine(second, limit)
        take_a = live_a & (~live_b | (a.upper - a.lower > b.upper - b.lower))
        return ~settled(a, b) & take_a, ~settled(a, b) & live_b & ~take_a

    def one_round(forms: tuple[Form, Form], _: Array) -> tuple[Form, Form]:
        a = narrow(backend, queries[0], forms[0], lambda a: turns(a, forms[1][1])[0], limit)
        return a, narrow(backend, queries[1], forms[1], lambda b: turns(a[1], b)[1], limit)

    return refine_while(lambda f: jnp.logical_or(*turns(f[0][1], f[1][1])), one_round, forms)


def outweighs(
    backend: Backend, left: Side, right: Side, limit: ArrayLike | None
) -> tuple[Work, Work, Decision]:
    """Whether `left > right`: Algorithms 7 and 9. Each product goes to the wider side."""
    sides = (left, right)

    def intervals(*brackets: Bracket) -> list[Interval]:
        pairs = zip(sides, brackets, strict=True)
        return [monotone_image(schur_interval(backend, s.query.item, b), s.weigh) for s, b in pairs]

    a, b = narrow_both(
        backend, (left.query, right.query), (left.work, right.work), intervals, apart, limit
    )
    first, second = intervals(a[1], b[1])
    fault = fault_of(backend, left.query.item, a[1])
    fault = jnp.maximum(fault, fault_of(backend, right.query.item, b[1]))
    answer = first.value > second.value
    return a[0], b[0], Decision(answer, a[1].steps + b[1].steps, ~apart(first, second), fault)
