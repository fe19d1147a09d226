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
from .._core.batching import in_chunks, joining_batches
from .._core.mesh import varying_like
from .._core.scaling import epsilon, exponent, power, rescale
from .._core.status import Status, code, final_status, widened_status
from .._gql import scheduler
from .._gql.scheduler import Answers, Plan, Problems, blank, is_settled
from .._gql.state import FormInterval, scaling_of, unscaled
from .._gql.underflow import allowing_for_flush
from .._operator.operator import Operator, for_quadrature, own_lambda_min
from .._precond.cholesky import DenseCholesky, dense_cholesky
from . import refinement
from .factor import factor_share

_FACTORED_STEPS = 200  # more than a factor ever needs, for a run that has used up its own


def run(plan: Plan, op: Operator, problems: Problems) -> Answers:
    """Answer every problem. Under `vmap` with one operator, the batches join one queue."""
    first = joining_batches(lambda op, problems: _first_stage(plan, op, problems))(op, problems)
    if not _has_second_stage(op):
        return _as_given(plan, op, problems, first)
    # Several operators go in turn, so that those with nothing left open skip the work.
    second = joining_batches(lambda op, items: _second_stage(plan, op, *items), in_turn=True)
    return _as_given(plan, op, problems, second(op, (problems, first)))


def run_plain(plan: Plan, op: Operator, problems: Problems) -> Answers:
    """`run` with no batching rule, for a question that closes over traced values."""
    first = _first_stage(plan, op, problems)
    last = _second_stage(plan, op, problems, first) if _has_second_stage(op) else first
    return _as_given(plan, op, problems, last)


def _as_given(plan: Plan, op: Operator, problems: Problems, answers: Answers) -> Answers:
    """The answers for the caller's own vectors, of which XLA may have flushed a part."""
    if not op.faint or not problems.vectors.size:
        return answers
    found, faint = allowing_for_flush(answers[0], problems.vectors, own_lambda_min(op))
    settled = is_settled(plan.settled, found, problems.question)
    return found._replace(status=widened_status(found.status, faint, settled)), answers[1]


def _by_residuals_alone(op: Operator) -> bool:
    M = op.preconditioner
    return op.pursuit == "proof" or (M is not None and M.spectrum is None and not M.complete)


def _has_second_stage(op: Operator) -> bool:
    return op.pursuit != "cheap" or _by_residuals_alone(op)


def _first_stage(plan: Plan, op: Operator, problems: Problems) -> Answers:
    """Quadrature; or a dense factor's own error bound; or only the checks of the input."""
    if not _by_residuals_alone(op) and not (op.preconditioner and op.preconditioner.complete):
        found, x = scheduler.run(plan, op, problems)
        if plan.paired and problems.vectors.size:
            found = _allowing_for_cut(plan, op, problems, found)
        return found, x
    vectors, scaling = problems.vectors, scaling_of(dataclasses.replace(op, preconditioner=None))
    found, x = blank(plan, problems)
    status = jnp.full_like(found.status, Status.PRECISION_LIMIT)
    if not _by_residuals_alone(op) and vectors.size:
        found, x = _by_factor(plan, op, vectors)
        status = final_status(status, is_settled(plan.settled, found, problems.question))
    status = jnp.where(jnp.isfinite(vectors).all(axis=2), status, code(Status.NONFINITE))
    status = jnp.maximum(status, scaling.fault)
    faulty, lost = status >= code(Status.BAD_SPECTRUM), status > code(Status.BAD_SPECTRUM)
    lower = jnp.where(lost, -jnp.inf, jnp.where(faulty, 0, found.lower))
    upper, error = (jnp.where(faulty, jnp.inf, end) for end in (found.upper, found.error))
    found = FormInterval(
        lower, upper, jnp.where(lost, jnp.nan, found.value), error, found.steps, status
    )
    return found, None if x is None else jnp.where(lost[..., None], jnp.nan, x)


def _allowing_for_cut(
    plan: Plan, op: Operator, problems: Problems, found: FormInterval
) -> FormInterval:
    """Bounds on the forms of a sum and a difference, one of which may be nothing but rounding.

    Quadrature's backward error covers that, unless it swallows `lambda_min`.
    """
    sizes = jnp.abs(problems.vectors).max(axis=1, keepdims=True)
    cut = 1.5 * epsilon(op) * jnp.linalg.norm(sizes, axis=2) * lax.rsqrt(own_lambda_min(op))
    exposed = ~scaling_of(op).nodes.sound & (cut > 0)
    found = found._replace(
        upper=jnp.where(exposed, (jnp.sqrt(found.upper) + cut) ** 2 * 1.01, found.upper)
    )
    settled = is_settled(plan.settled, found, problems.question)
    return found._replace(status=widened_status(found.status, exposed, settled))


def _by_factor(plan: Plan, op: Operator, vectors: Array) -> Answers:
    """Bounds from how near the factored matrix is to A, as a share of `lambda_min`."""
    M, own, eps = cast(DenseCholesky, op.preconditioner), op.spectrum, epsilon(op)
    rows = vectors.reshape(-1, op.size)
    scale, e = exponent(jnp.abs(rows).max(axis=1)), 1 - exponent(M.unit)
    half = M.half_solve((rows * power(-scale, rows)[:, None]).T)
    form = jnp.sum(half * half, axis=0)
    share = factor_share(own.backward_error, eps, own.lower, M.shift / M.unit)
    usable, none = (share < 0.5) & jnp.isfinite(form), jnp.zeros(form.shape, np.int32)
    ends = (form * (1 - share), form * (1 + share), form, 2 * share * jnp.sqrt(form))
    unknown = (0, jnp.inf, 0, jnp.inf)
    lower, upper, value, error = jax.tree.map(partial(jnp.where, usable), ends, unknown)
    found = FormInterval(lower, upper, value, error, none, none)
    found = jax.tree.map(lambda a: a.reshape(vectors.shape[:2]), unscaled(found, 2 * scale - e))
    if not plan.keep_x:
        return found, None
    x = rescale(M.half_solve(half, transposed=True), (scale - e)[None])
    return found, jnp.where(usable[None], x, 0).T.reshape(vectors.shape)


def _second_stage(plan: Plan, op: Operator, problems: Problems, first: Answers) -> Answers:
    """Go on with the forms that rounding stopped. It costs nothing if there are none."""
    found, (count, group, _) = first[0], problems.vectors.shape
    if count * group == 0:
        return first
    # A certificate rounds too, so bounds that are already this close cannot gain.
    floor = 256 * epsilon(op) * (jnp.sqrt(found.value) if plan.solving else found.value)
    wanted = found.status == code(Status.PRECISION_LIMIT)
    wanted |= (found.status == code(Status.MAX_STEPS)) & (op.pursuit == "factor")
    wanted &= (found.error if plan.solving else found.upper - found.lower) > floor
    if op.pursuit == "residual" and for_quadrature(op) is op:
        # Past this condition a correction is mostly rounding, and would only use up the steps.
        wanted &= epsilon(op) * op.spectrum.upper < 4 * op.spectrum.lower
    if plan.content is not None:
        wanted &= ~is_settled(plan.content, found, problems.question)
    if problems.wanted is not None:
        wanted &= problems.wanted[:, None]
    left = jnp.maximum(problems.max_steps - found.steps.max(axis=1), 0)
    problems = problems._replace(
        max_steps=left + (_FACTORED_STEPS if op.pursuit == "factor" else 0)
    )

    def go_on() -> Answers:
        M = dense_cholesky(op) if op.pursuit == "factor" else op.preconditioner
        ready = dataclasses.replace(
            op, matrix=op.matrix.for_run(), preconditioner=M and M.for_run()
        )
        size = max(min(op.matrix.width, limits.CHUNK_ENTRIES // op.size) // group, 1)
        block, items = partial(refinement.refine, plan, ready), (problems, first, wanted)
        if count <= size:
            return block(items)
        order = jnp.argsort(~wanted.any(axis=1), stable=True)  # those that go on share products
        answers = in_chunks(block, jax.tree.map(lambda a: a[order], items), size)
        return jax.tree.map(lambda a: a.at[order].set(a), answers)

    same = lambda answers: varying_like(answers, op, problems)
    return lax.cond(wanted.any(), lambda: same(go_on()), lambda: same(first))


def going_on(op: Operator) -> Operator:
    """The operator for a caller that runs once: a factor's own bounds may not be the last word."""
    complete = op.preconditioner is not None and op.preconditioner.complete
    return dataclasses.replace(op, pursuit="residual") if complete else op
