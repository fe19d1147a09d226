"""Iterative refinement: solve for the residual by preconditioned CG, add, certify, and repeat.

Nothing that the iteration computes is trusted. It only foresees when a certificate is worth taking,
so a preconditioner can cost steps, but never the truth of a bound.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.batching import where_each
from .._core.scaling import epsilon, rescale
from .._core.status import Status, code, final_status, first_fault
from .._gql.cg import dots, preconditioned, scaled_product
from .._gql.loop import refine_while
from .._gql.scheduler import Answers, Problems, Task, is_settled
from .._gql.solving import Iterate, conjugate_gradients
from .._gql.state import FormInterval, unscaled
from .._matrices.sliced import Columns, two_sum
from .._operator.operator import Operator
from .system import Certificate, System, certificate, first_certificate, system_of

_MOST_ROUNDS = 12

# Some problems, the answers that they came with, and which of their forms are to be refined.
Items = tuple[Problems, Answers, Bool[Array, "problems group"]]


class Progress(NamedTuple):
    """The best x so far, as a pair, and what is known of it. The last axis is the column."""

    x: Columns
    x_low: Columns
    last: Certificate
    lower: Array
    upper: Array
    steps: Array
    status: Array  # OK while more rounds can help
    plain: Array  # the preconditioner broke down, and is no longer used
    rounds: Int[Array, ""]

    @property
    def interval(self) -> FormInterval:
        """The bounds, in the units of the system."""
        last = self.last
        return FormInterval(self.lower, self.upper, last.gauss, last.error, self.steps, self.status)


class Correction(NamedTuple):
    """What an iteration made of the residuals."""

    x: Columns
    steps: Int[Array, " w"]
    broke_down: Bool[Array, " w"]


class Refinement(eqx.Module):
    """Some problems side by side, and all that stays fixed while they are refined."""

    task: Task = eqx.field(static=True)
    system: System
    problems: Problems
    earlier: Answers
    wanted: Bool[Array, "problems group"]
    accurate: bool = eqx.field(static=True)  # certificates take accurate products, if there are any

    @staticmethod
    def of(task: Task, op: Operator, items: Items, *, accurate: bool = True) -> "Refinement":
        """The refinement of these items."""
        proof = task.settings.follow_up == "proof"
        system = system_of(op, items[0].vectors, paired=task.paired, proof=proof)
        return Refinement(task, system, *items, accurate)

    def start(self) -> Progress:
        """The progress of x = 0."""
        first = first_certificate(self.system)
        zero = jnp.zeros_like(self.system.u)
        none = jnp.zeros(self.wanted.size, np.int32)
        finished = ~self.wanted.ravel() | (first.rest == 0)
        status = first_fault(none, finished, Status.PRECISION_LIMIT)
        rounds = jnp.zeros((), np.int32)
        return Progress(zero, zero, first, first.gauss, first.rest, none, status, none > 0, rounds)

    def is_open(self, now: Progress) -> Bool[Array, " w"]:
        """Which columns need another round, and may have one."""
        return self._open(now.interval)

    def may_step(self, now: Progress, steps: Int[Array, " w"]) -> Bool[Array, " w"]:
        """Which columns are within their limit after so many steps of this round."""
        return now.steps + steps < self._limit

    def gains_by_a_step(
        self, now: Progress, steps: Int[Array, " w"], gauss: Float[Array, " w"], rr: Array
    ) -> Bool[Array, " w"]:
        """Which columns should go on, given the Gauss rule and squared residual of a correction."""
        last = now.last
        eps = epsilon(now.x)
        first = dots(last.residual, last.residual)
        gauss = last.gauss + gauss
        floor = jnp.maximum(last.rounding, 32 * eps * gauss)
        rest = 1.5 * rr / self.system.least
        foreseen = FormInterval(
            gauss - floor, gauss + floor + rest, gauss, jnp.sqrt(rest), now.steps, now.status
        )
        # A later round has seen this foresight fail, and goes well past it.
        overshoots = (now.steps > 0) & (rr > first / 8)
        spent = rest <= (eps**2 * gauss if self.task.solving else floor / 8)
        spent |= rr <= eps**2 * first
        helps = (steps == 0) | (~spent & (overshoots | self._open(foreseen)))
        return helps & self.may_step(now, steps)

    def certified(self, now: Progress, correction: Correction, active: Array) -> Progress:
        """The progress with a correction added, for the active columns that it improves."""
        eps = epsilon(now.x)
        steps = now.steps + correction.steps
        x, x_low = two_sum(now.x, correction.x + now.x_low)
        new = certificate(self.system, x, x_low, accurate=self.accurate)
        old = now.last
        gains = new.gauss + new.rounding >= old.gauss - old.rounding
        taken = active & gains & jnp.isfinite(new.gauss + new.rounding)
        lower = jnp.where(taken, jnp.maximum(now.lower, new.gauss - new.rounding), now.lower)
        upper = jnp.where(
            taken, jnp.fmin(now.upper, new.gauss + new.rounding + new.rest), now.upper
        )
        enough = new.rest <= (4 * eps**2 * new.gauss if self.task.solving else new.rounding / 4)
        stuck = ~taken | ((now.rounds > 0) & ~(new.rest < old.rest / 2))
        converged = taken & enough
        uses_preconditioner = ~now.plain & (self.system.op.preconditioner is not None)
        retry = uses_preconditioner & (correction.broke_down | ~taken) & ~converged  # without it
        ended = converged | (stuck & ~retry) | (now.rounds >= _MOST_ROUNDS)
        ended &= steps < self._limit
        refuted = taken & (new.refuted | (lower > upper))
        status = first_fault(now.status, refuted, Status.BAD_SPECTRUM)
        status = first_fault(status, active & ended, Status.PRECISION_LIMIT)
        keep = lambda a, b: jnp.where(jnp.broadcast_to(taken, a.shape), a, b)
        x, x_low, new = jax.tree.map(keep, (x, x_low, new), (now.x, now.x_low, old))
        plain = now.plain | (active & retry)
        return Progress(x, x_low, new, lower, upper, steps, status, plain, now.rounds + 1)

    def answers(self, now: Progress) -> Answers:
        """Better answers for the forms that are wanted. The others keep those that they have."""
        earlier, earlier_x = self.earlier
        flat = jax.tree.map(jnp.ravel, earlier)
        found = self._merged(now.interval)
        refuted = (now.status == code(Status.BAD_SPECTRUM)) | (found.lower > found.upper)
        status = jnp.where(refuted, code(Status.BAD_SPECTRUM), now.status)
        found = found._replace(
            upper=jnp.where(refuted, jnp.inf, found.upper),
            error=jnp.where(refuted, jnp.inf, found.error),
            status=final_status(status, self._settled(now.interval)),
        )
        # Bounds that quadrature gave stand, even if a long refinement strays into a null space.
        wanted = self.wanted.ravel() & (~refuted | ~jnp.isfinite(flat.upper))
        found = jax.tree.map(self._by_problem, where_each(wanted, found, flat))
        # A question about a whole group is now settled for the forms that were left alone too.
        settled = is_settled(self.task.settled, found, self.problems.question)
        settled &= found.status < code(Status.BAD_SPECTRUM)
        found = found._replace(status=jnp.where(settled, code(Status.OK), found.status))
        if earlier_x is None:
            return found, None
        x = rescale(now.x, (self.system.scale - self.system.exponent)[None])
        better = (found.error < earlier.error) | jnp.isinf(earlier.error)
        better &= self._by_problem(wanted)
        return found, jnp.where(better[..., None], x.T.reshape(earlier_x.shape), earlier_x)

    @property
    def _limit(self) -> Int[Array, " w"]:
        return jnp.repeat(self.problems.max_steps, self.wanted.shape[1])

    def _by_problem(self, flat: Array) -> Array:
        return flat.reshape(self.wanted.shape)

    def _merged(self, found: FormInterval) -> FormInterval:
        """Scaled bounds in the caller's units, and no wider than the earlier ones."""
        new = unscaled(found, 2 * self.system.scale - self.system.exponent)
        old = jax.tree.map(jnp.ravel, self.earlier[0])
        lower = jnp.maximum(new.lower, old.lower)
        upper = jnp.minimum(new.upper, old.upper)
        value = jnp.where(new.upper - new.lower <= old.upper - old.lower, new.value, old.value)
        value = jnp.clip(value, lower, upper)
        error = jnp.minimum(new.error, old.error)
        return FormInterval(lower, upper, value, error, old.steps + new.steps, new.status)

    def _settled(self, found: FormInterval) -> Bool[Array, " w"]:
        found = jax.tree.map(self._by_problem, self._merged(found))
        return is_settled(self.task.settled, found, self.problems.question).ravel()

    def _open(self, found: FormInterval) -> Bool[Array, " w"]:
        may_go_on = (found.status == code(Status.OK)) & (found.steps < self._limit)
        return may_go_on & ~self._settled(found)


def refine(task: Task, op: Operator, items: Items) -> Answers:
    """Better answers for the forms that are wanted, each by an iteration of its own."""
    work = Refinement.of(task, op, items)
    one_round = lambda now, active: work.certified(now, _correction(work, now, active), active)
    return work.answers(refine_while(work.is_open, one_round, work.start()))


def _correction(work: Refinement, now: Progress, active: Array) -> Correction:
    """`A^-1 r` by conjugate gradients, until the question looks settled."""
    op = work.system.op
    e = work.system.exponent
    residual = now.last.residual

    def precondition(r: Columns) -> Columns:
        return jnp.where(now.plain[None], r, preconditioned(op, e, r))

    def wanted(cg: Iterate) -> Array:
        return active & work.gains_by_a_step(now, cg.steps, cg.gauss, dots(cg.r, cg.r))

    end = conjugate_gradients(partial(scaled_product, op, e), precondition, residual, wanted)
    converged = dots(end.r, end.r) <= epsilon(residual) ** 2 * dots(residual, residual)
    broke_down = ~((end.curvature > 0) & ((end.rz > 0) | converged))
    return Correction(end.x, end.steps, broke_down)
