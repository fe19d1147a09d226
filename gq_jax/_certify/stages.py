"""The two stages of every question: cheap bounds, and then residuals for what those leave open."""

import dataclasses
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core import limits
from .._core.batching import joining_batches, where_each
from .._core.chunks import wanted_first
from .._core.control import loop_again, only_if
from .._core.host import is_traced, under_jit
from .._core.mesh import varying_like
from .._core.programs import jit
from .._core.scaling import epsilon, exponent, power, rescale
from .._core.status import Status, code, final_status, widened_status
from .._gql import scheduler, shifts
from .._gql.scheduler import Answers, Problems, Task, blank, is_settled
from .._gql.settings import FollowUp
from .._gql.state import FormInterval, scaling_of, unscaled
from .._gql.underflow import allowing_for_flush
from .._operator.operator import Operator, for_quadrature, own_lambda_min, unpreconditioned
from .._precond.cholesky import DenseCholesky, contradicts_lambda_min, dense_cholesky
from .._precond.kept import has_null_space, kept_factor
from . import refinement
from .blocks import by_blocks, suits_blocks
from .factor import factor_share
from .kept import by_kept_factor

_FACTORED_STEPS = 200  # more than a factor ever needs, for a run that has used up its own


def run(task: Task, op: Operator, problems: Problems) -> Answers:
    """The answer to every problem. Under `vmap` with one operator, the batches join one queue."""
    if (stretch := task.settings.stretch) is not None:
        task = task._replace(settings=task.settings._replace(stretch=None))
        concrete = not (is_traced(op, problems) or under_jit())
        if concrete and suits_blocks(task, problems):
            return _completed_later(task, op, problems, _by_blocks(task, op, problems))
        if concrete and problems.vectors.size and _starts_with_quadrature(task, op):
            first = scheduler.run_in_stretches(task, op, problems, stretch)
            return _after_quadrature(task, op, problems, first)
    if task.settings.patience is None:
        _, last = _both_stages(task, op, problems, problems.max_steps)
    else:
        last = _after_trial(task, op, problems, task.settings.patience)
    return _allowing_for_underflow(task, op, problems, last)


def _both_stages(
    task: Task, op: Operator, problems: Problems, first_limit: Array
) -> tuple[Answers, Answers]:
    """The answers of the first stage, which has a step limit of its own, and those of the last."""
    # A batched branch would take both of its sides, so several operators' blocks go in turn.
    in_turn = task.settings.blocks is not None
    first_stage = partial(_first_stage, task)
    if not task.settings.shifted:  # shifts have a batching rule of their own
        first_stage = joining_batches(first_stage, in_turn=in_turn)
    first = first_stage(op, problems._replace(max_steps=first_limit))
    if not _has_second_stage(task, op):
        return first, first
    # Several operators go in turn, so that those with nothing left open skip the work.
    second = joining_batches(lambda op, items: _second_stage(task, op, *items), in_turn=True)
    return first, second(op, (problems, first))


def _after_trial(task: Task, op: Operator, problems: Problems, patience: int) -> Answers:
    """A short run of quadrature, and then a factor. If that fails, the same with a full run.

    A factor fails on a singular matrix, which quadrature can serve. The two attempts are rounds
    of one loop, so that they are compiled once.
    """

    def attempt(is_trial: Array, _: Answers) -> tuple[Array, Array, Answers]:
        short = jnp.minimum(problems.max_steps, patience)
        limit = jnp.where(is_trial, short, problems.max_steps)
        first, last = _both_stages(task, op, problems, limit)
        cut_short = first[0].status == code(Status.MAX_STEPS)
        failed = (cut_short & (last[0].status != code(Status.OK))).any(axis=1)
        if problems.wanted is not None:
            failed &= problems.wanted
        return varying_like((is_trial & failed.any(), jnp.asarray(False), last), op, problems)

    yes = jnp.asarray(True)
    start = varying_like((yes, yes, blank(task, problems)), op, problems)
    _, answers = loop_again(attempt, *start)
    return answers


def run_unbatched(task: Task, op: Operator, problems: Problems) -> Answers:
    """`run` with no batching rule, for a question that closes over traced values."""
    return _completed(task, op, problems, _first_stage(task, op, problems))


@partial(jit, static_argnums=0)
def _after_quadrature(task: Task, op: Operator, problems: Problems, first: Answers) -> Answers:
    return _completed(task, op, problems, _allowing_for_pairing(task, op, problems, first))


def _completed(task: Task, op: Operator, problems: Problems, first: Answers) -> Answers:
    last = _second_stage(task, op, problems, first) if _has_second_stage(task, op) else first
    return _allowing_for_underflow(task, op, problems, last)


_completed_later = jit(_completed, static_argnums=0)


def _allowing_for_underflow(
    task: Task, op: Operator, problems: Problems, answers: Answers
) -> Answers:
    """The answers for the caller's own vectors, of which XLA may have flushed a part."""
    if not task.settings.near_underflow or not problems.vectors.size:
        return answers
    found, widened = allowing_for_flush(answers[0], problems.vectors, own_lambda_min(op))
    settled = is_settled(task.settled, found, problems.question)
    return found._replace(status=widened_status(found.status, widened, settled)), answers[1]


def _keeps_factor(op: Operator) -> bool:
    return op.preconditioner is not None and op.preconditioner.complete


def _follow_up(task: Task, op: Operator) -> FollowUp:
    if task.settings.follow_up != "usual":
        return task.settings.follow_up
    return "residuals" if _keeps_factor(op) and not kept_factor(op) else "none"


def _by_residuals_alone(task: Task, op: Operator) -> bool:
    M = op.preconditioner
    gives_no_bounds = M is not None and M.spectrum is None and not M.complete
    return gives_no_bounds or _follow_up(task, op) == "proof"


def _starts_with_quadrature(task: Task, op: Operator) -> bool:
    return not (_by_residuals_alone(task, op) or _keeps_factor(op))


def _has_second_stage(task: Task, op: Operator) -> bool:
    return _follow_up(task, op) != "none" or _by_residuals_alone(task, op)


def _first_stage(task: Task, op: Operator, problems: Problems) -> Answers:
    """Quadrature, by blocks or form by form; or what is known with no iteration."""
    if suits_blocks(task, problems):
        return _by_blocks(task, op, problems)
    if _starts_with_quadrature(task, op):
        return _one_by_one(task, op, problems)
    return _without_iterating(task, op, problems)


def _one_by_one(task: Task, op: Operator, problems: Problems) -> Answers:
    quadrature = shifts.run if task.settings.shifted else scheduler.run
    return _allowing_for_pairing(task, op, problems, quadrature(task, op, problems))


def _by_blocks(task: Task, op: Operator, problems: Problems) -> Answers:
    """The answers of blocks. Where one fails, each of its forms is run alone.

    That names the fault, if there is one. A singular matrix has none for vectors in its range,
    though a block can stray from it.
    """
    found = by_blocks(task, op, problems, _checked_input(task, op, problems))
    failed = (found[0].status == code(Status.BAD_SPECTRUM)).any(axis=1)

    def again(found: Answers) -> Answers:
        alone = _one_by_one(task, for_quadrature(op), problems._replace(wanted=failed))
        return varying_like(where_each(failed, alone, found), op, problems)

    return only_if(failed.any(), again, varying_like(found, op, problems))


@partial(jit, static_argnums=0)
def _checked_input(task: Task, op: Operator, problems: Problems) -> Answers:
    return _without_iterating(task, op, problems)


def _without_iterating(task: Task, op: Operator, problems: Problems) -> Answers:
    """A factor's own error bound, or else only the checks of the input."""
    vectors = problems.vectors
    kept = kept_factor(op)
    fault = op.spectrum.status if has_null_space(op) else scaling_of(unpreconditioned(op)).fault
    found, x = blank(task, problems)
    status = jnp.full_like(found.status, Status.PRECISION_LIMIT)  # which the second stage takes
    if _keeps_factor(op) and not _by_residuals_alone(task, op) and vectors.size:
        found, x = by_kept_factor(task, kept, vectors) if kept else _by_factor(task, op, vectors)
        status = final_status(status, is_settled(task.settled, found, problems.question))
    status = jnp.where(jnp.isfinite(vectors).all(axis=2), status, code(Status.NONFINITE))
    status = jnp.maximum(status, fault)
    faulty = status >= code(Status.BAD_SPECTRUM)
    lost = status > code(Status.BAD_SPECTRUM)
    lower = jnp.where(lost, -jnp.inf, jnp.where(faulty, 0, found.lower))
    upper, error = (jnp.where(faulty, jnp.inf, end) for end in (found.upper, found.error))
    found = FormInterval(
        lower, upper, jnp.where(lost, jnp.nan, found.value), error, found.steps, status
    )
    return found, None if x is None else jnp.where(lost[..., None], jnp.nan, x)


def _allowing_for_pairing(task: Task, op: Operator, problems: Problems, first: Answers) -> Answers:
    """Bounds on the forms of a sum and a difference, one of which may be nothing but rounding.

    Quadrature's backward error covers that, unless it swallows `lambda_min`.
    """
    if not task.paired or not problems.vectors.size:
        return first
    found, x = first
    sizes = jnp.abs(problems.vectors).max(axis=1, keepdims=True)
    rounding = 1.5 * epsilon(op) * jnp.linalg.norm(sizes, axis=2) * lax.rsqrt(own_lambda_min(op))
    exposed = ~scaling_of(op).nodes.sound & (rounding > 0)
    found = found._replace(
        upper=jnp.where(exposed, (jnp.sqrt(found.upper) + rounding) ** 2 * 1.01, found.upper)
    )
    settled = is_settled(task.settled, found, problems.question)
    return found._replace(status=widened_status(found.status, exposed, settled)), x


def _by_factor(task: Task, op: Operator, vectors: Array) -> Answers:
    """Bounds from how near the factored matrix is to A, as a share of `lambda_min`."""
    M = cast(DenseCholesky, op.preconditioner)
    own = op.spectrum
    eps = epsilon(op)
    rows = vectors.reshape(-1, op.size)
    scale = exponent(jnp.abs(rows).max(axis=1))
    e = 1 - exponent(M.unit)
    half = M.factor.half_solve((rows * power(-scale, rows)[:, None]).T)
    form = jnp.sum(half * half, axis=0)
    share = factor_share(own.backward_error, eps, own.lower, M.shift / M.unit)
    usable = (share < 0.5) & jnp.isfinite(form)
    none = jnp.zeros(form.shape, np.int32)
    ends = (form * (1 - share), form * (1 + share), form, 2 * share * jnp.sqrt(form))
    unknown = (0, jnp.inf, 0, jnp.inf)
    lower, upper, value, error = jax.tree.map(partial(jnp.where, usable), ends, unknown)
    found = FormInterval(lower, upper, value, error, none, none)
    found = jax.tree.map(lambda a: a.reshape(vectors.shape[:2]), unscaled(found, 2 * scale - e))
    if not task.keep_x:
        return found, None
    x = rescale(M.factor.half_solve(half, transposed=True), (scale - e)[None])
    return found, jnp.where(usable[None], x, 0).T.reshape(vectors.shape)


def _second_stage(task: Task, op: Operator, problems: Problems, first: Answers) -> Answers:
    """Go on with the forms that rounding stopped. It costs nothing if there are none."""
    found = first[0]
    group = problems.vectors.shape[1]
    if not problems.vectors.size:
        return first
    follow_up = _follow_up(task, op)
    if suits_blocks(task, problems) and follow_up != "factor":
        return first  # those bounds came from residuals already
    # A certificate rounds too, so bounds that are already this close cannot gain.
    floor = 256 * epsilon(op) * (jnp.sqrt(found.value) if task.solving else found.value)
    wanted = found.status == code(Status.PRECISION_LIMIT)
    wanted |= (found.status == code(Status.MAX_STEPS)) & (follow_up == "factor")
    # A form that rested may be needed again, once others in its problem have gone on.
    wanted |= (found.status == code(Status.OK)) & wanted.any(axis=1, keepdims=True)
    wanted &= (found.error if task.solving else found.upper - found.lower) > floor
    if follow_up == "residuals" and for_quadrature(op) is op:
        # Past this condition number a correction is mostly rounding, and only uses up steps.
        wanted &= epsilon(op) * op.spectrum.upper < 4 * op.spectrum.lower
    if task.good_enough is not None:
        wanted &= ~is_settled(task.good_enough, found, problems.question)
    if problems.wanted is not None:
        wanted &= problems.wanted[:, None]
    left = jnp.maximum(problems.max_steps - found.steps.max(axis=1), 0)
    problems = problems._replace(max_steps=left + _FACTORED_STEPS * (follow_up == "factor"))

    def go_on() -> Answers:
        M = dense_cholesky(op) if follow_up == "factor" else op.preconditioner
        ready = dataclasses.replace(
            op, matrix=op.matrix.for_run(), preconditioner=M and M.for_run()
        )
        size = max(min(op.matrix.width, limits.CHUNK_ENTRIES // op.size) // group, 1)
        block = partial(refinement.refine, task, ready)
        usable = ~contradicts_lambda_min(op.spectrum, M) if follow_up == "factor" else True
        return wanted_first(block, (problems, first, wanted & usable), wanted.any(axis=1), size)

    same = lambda answers: varying_like(answers, op, problems)
    return lax.cond(wanted.any(), lambda: same(go_on()), lambda: same(first))
