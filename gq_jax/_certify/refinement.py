"""Iterative refinement: solve for the residual by preconditioned CG, add, certify, and repeat.

Nothing that the iteration computes is trusted. It only foresees when a certificate is worth taking,
so a preconditioner can cost steps, but never the truth of a bound.
"""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .._core.batching import where_each
from .._core.scaling import epsilon, exponent, power, rescale
from .._core.status import Status, code, final_status, first_fault
from .._gql.cg import dots, preconditioned, scaled_product
from .._gql.loop import refine_while
from .._gql.scheduler import Answers, Problems, Task, is_settled
from .._gql.solving import Iterate, conjugate_gradients
from .._gql.state import FormInterval, scaling_of, unscaled
from .._matrices.sliced import Columns, two_sum
from .._operator.operator import Operator, own_lambda_min
from .system import Certificate, System, certificate, first_certificate

_MOST_ROUNDS = 12


class _Solution(NamedTuple):
    """The best x so far, as a pair, and what is known of it. The last axis is the column."""

    x: Columns
    x_low: Columns
    last: Certificate
    lower: Array
    upper: Array
    steps: Array
    status: Array  # OK while more rounds can help
    plain: Array  # the preconditioner broke down, and is no longer used


class _Block(NamedTuple):
    """Some problems side by side, with the bounds that they came with."""

    task: Task
    system: System
    problems: Problems
    earlier: FormInterval  # flat, in the caller's units
    scale: Array  # a column stands for `u / 2**scale`

    @property
    def limit(self) -> Int[Array, " w"]:
        return jnp.repeat(self.problems.max_steps, self.problems.vectors.shape[1])

    def merged(self, found: FormInterval) -> FormInterval:
        """Scaled bounds in the caller's units, and no wider than the earlier ones."""
        new = unscaled(found, 2 * self.scale - self.system.exponent)
        old = self.earlier
        lower = jnp.maximum(new.lower, old.lower)
        upper = jnp.minimum(new.upper, old.upper)
        value = jnp.where(new.upper - new.lower <= old.upper - old.lower, new.value, old.value)
        value = jnp.clip(value, lower, upper)
        error = jnp.minimum(new.error, old.error)
        return FormInterval(lower, upper, value, error, old.steps + new.steps, new.status)

    def settled(self, found: FormInterval) -> Bool[Array, " w"]:
        shape = self.problems.vectors.shape[:2]
        found = jax.tree.map(lambda a: a.reshape(shape), self.merged(found))
        return is_settled(self.task.settled, found, self.problems.question).ravel()

    def open(self, found: FormInterval) -> Bool[Array, " w"]:
        return (found.status == code(Status.OK)) & (found.steps < self.limit) & ~self.settled(found)

    def correction(self, now: _Solution, active: Array) -> tuple[Columns, Array, Array]:
        """`A^-1 r` until the question looks settled, all the steps, and whether CG broke down."""
        op, e, least, _, _ = self.system
        last = now.last
        eps = epsilon(now.x)
        first = dots(last.residual, last.residual)

        def precondition(r: Columns) -> Columns:
            return jnp.where(now.plain[None], r, preconditioned(op, e, r))

        def wanted(cg: Iterate) -> Array:
            rr = dots(cg.r, cg.r)
            gauss = last.gauss + cg.gauss
            steps = now.steps + cg.steps
            floor = jnp.maximum(last.rounding, 32 * eps * gauss)
            rest = 1.5 * rr / least
            foreseen = FormInterval(
                gauss - floor, gauss + floor + rest, gauss, jnp.sqrt(rest), steps, now.status
            )
            # A later round has seen this foresight fail, and goes well past it.
            overshoots = (now.steps > 0) & (rr > first / 8)
            spent = rest <= (eps**2 * gauss if self.task.solving else floor / 8)
            spent |= rr <= eps**2 * first
            helps = (cg.steps == 0) | (~spent & (overshoots | self.open(foreseen)))
            return active & (steps < self.limit) & helps

        multiply = partial(scaled_product, op, e)
        end = conjugate_gradients(multiply, precondition, last.residual, wanted)
        converged = dots(end.r, end.r) <= eps**2 * first
        broke_down = ~((end.curvature > 0) & ((end.rz > 0) | converged))
        return end.x, now.steps + end.steps, broke_down

    def one_round(self, carry: tuple[_Solution, Array], active: Array) -> tuple[_Solution, Array]:
        now, rounds = carry
        eps = epsilon(now.x)
        d, steps, broke = self.correction(now, active)
        x, x_low = two_sum(now.x, d + now.x_low)
        new = certificate(self.system, x, x_low)
        old = now.last
        gains = new.gauss + new.rounding >= old.gauss - old.rounding
        taken = active & gains & jnp.isfinite(new.gauss + new.rounding)
        lower = jnp.where(taken, jnp.maximum(now.lower, new.gauss - new.rounding), now.lower)
        upper = jnp.where(
            taken, jnp.fmin(now.upper, new.gauss + new.rounding + new.rest), now.upper
        )
        enough = new.rest <= (4 * eps**2 * new.gauss if self.task.solving else new.rounding / 4)
        stuck = ~taken | ((rounds > 0) & ~(new.rest < old.rest / 2))
        converged = taken & enough
        uses_preconditioner = ~now.plain & (self.system.op.preconditioner is not None)
        retry = uses_preconditioner & (broke | ~taken) & ~converged  # without the preconditioner
        ended = converged | (stuck & ~retry) | (rounds >= _MOST_ROUNDS)
        ended &= steps < self.limit
        refuted = taken & (new.refuted | (lower > upper))
        status = first_fault(now.status, refuted, Status.BAD_SPECTRUM)
        status = first_fault(status, active & ended, Status.PRECISION_LIMIT)
        keep = lambda a, b: jnp.where(jnp.broadcast_to(taken, a.shape), a, b)
        x, x_low, new = jax.tree.map(keep, (x, x_low, new), (now.x, now.x_low, old))
        plain = now.plain | (active & retry)
        return _Solution(x, x_low, new, lower, upper, steps, status, plain), rounds + 1


def _interval(now: _Solution) -> FormInterval:
    return FormInterval(now.lower, now.upper, now.last.gauss, now.last.error, now.steps, now.status)


def refine(task: Task, op: Operator, items: tuple[Problems, Answers, Array]) -> Answers:
    """Better answers for the forms that are wanted. The others keep those that they have."""
    problems, (earlier, earlier_x), wanted = items
    vectors = problems.vectors
    shape = problems.vectors.shape
    sizes = jnp.abs(vectors).max(axis=1, keepdims=True) if task.paired else jnp.abs(vectors)
    columns = lambda rows: jnp.broadcast_to(rows, shape).reshape(-1, op.size).T
    scale = exponent(columns(sizes).max(axis=0))
    u, sizes = (columns(rows) * power(-scale, vectors)[None] for rows in (vectors, sizes))
    # The caller's numbers may have been cut to this precision, added, or flushed to zero.
    share = op.matrix.perturbation.share  # a vector may be made from the matrix's entries
    inexact = 4 * epsilon(u) ** 2 + (0 if share is None else share)
    u_error = 1.5 * epsilon(u) * sizes + inexact * sizes.max(axis=0, keepdims=True)

    own = op.spectrum
    e = scaling_of(dataclasses.replace(op, preconditioner=None)).exponent
    least = own_lambda_min(op)
    if task.settings.follow_up == "proof":
        least = jnp.where(own.verified > 0, own.verified, least)
    system = System(op, e, least * power(-e, u), u, u_error)
    block = _Block(task, system, problems, jax.tree.map(jnp.ravel, earlier), scale)
    first = first_certificate(system)
    zero = jnp.zeros_like(u)
    wanted = wanted.ravel()
    none = jnp.zeros(wanted.shape, np.int32)
    status = first_fault(none, ~wanted | (first.rest == 0), Status.PRECISION_LIMIT)
    start = _Solution(zero, zero, first, first.gauss, first.rest, none, status, none > 0)
    is_open = lambda carry: block.open(_interval(carry[0]))
    now, _ = refine_while(is_open, block.one_round, (start, jnp.zeros((), np.int32)))

    found = block.merged(_interval(now))
    refuted = (now.status == code(Status.BAD_SPECTRUM)) | (found.lower > found.upper)
    found = found._replace(
        upper=jnp.where(refuted, jnp.inf, found.upper),
        error=jnp.where(refuted, jnp.inf, found.error),
        status=final_status(
            jnp.where(refuted, code(Status.BAD_SPECTRUM), now.status), block.settled(_interval(now))
        ),
    )
    # Bounds that quadrature gave stand, even if a long refinement strays into a null space.
    wanted &= ~refuted | ~jnp.isfinite(block.earlier.upper)
    found = jax.tree.map(lambda a: a.reshape(shape[:2]), where_each(wanted, found, block.earlier))
    # A question about a whole group is now settled for the forms that were left alone too.
    settled = is_settled(task.settled, found, problems.question)
    settled &= found.status < code(Status.BAD_SPECTRUM)
    found = found._replace(status=jnp.where(settled, code(Status.OK), found.status))
    if earlier_x is None:
        return found, None
    x = rescale(now.x, (scale - e)[None]).T.reshape(shape)
    better = wanted.reshape(shape[:2]) & ((found.error < earlier.error) | jnp.isinf(earlier.error))
    return found, jnp.where(better[..., None], x, earlier_x)
