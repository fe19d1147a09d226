"""Refinement in which a block of forms shares one Krylov space, and the first helps the rest.

Each piece of work is a program of its own. Under `jit` they join into one. On concrete arrays
Python calls them in turn, and so takes a Ctrl-C about once a second.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int

from .._core import limits
from .._core.control import loop_again, map_each, only_if, repeat_while
from .._core.mesh import varying_like
from .._core.programs import jit
from .._core.reductions import matmul
from .._core.scaling import epsilon
from .._core.status import Status, code
from .._factor.dense import DenseFactor
from .._gql.block import Block, Map, first_block, next_block
from .._gql.cg import dots, preconditioned, scaled_product
from .._gql.scheduler import Answers, Problems, Task
from .._gql.state import scaling_of
from .._matrices.sliced import Columns
from .._operator.operator import Operator, for_quadrature
from .._precond.deflation import Deflation, Tall, gram_factor
from .refinement import Correction, Items, Progress, Refinement


class _Kept(NamedTuple):
    """The first directions of the first block, with their products. The rest is zero."""

    vectors: Tall
    image: Tall
    filled: Int[Array, ""]


class _Lesson(NamedTuple):
    """What the first block leaves to the others."""

    deflation: Deflation
    patience: Int[Array, ""]  # if one takes more steps, rounding has spoilt the deflation


def suits_blocks(task: Task, problems: Problems) -> bool:
    """Whether the plan allows blocks, and there are enough forms for one."""
    count, group, _ = problems.vectors.shape
    blocks = task.settings.blocks
    return blocks is not None and count * group >= limits.LEAST_BLOCK and group <= blocks.width


def by_blocks(task: Task, op: Operator, problems: Problems, unknown: Answers) -> Answers:
    """The answer to every problem, from answers that have only checked the input.

    A form whose block broke down, stalled or refuted `lambda_min` has the status `BAD_SPECTRUM`.
    """
    blocks = task.settings.blocks
    assert blocks is not None
    count, group, n = problems.vectors.shape
    chunks = -(-count // (blocks.width // group))
    size = -(-count // chunks)
    order, first, later, needs_later = _arranged(problems, unknown, chunks, size)

    rank = blocks.rank // (size * group) * (size * group) if chunks > 1 else 0
    kept = _nothing_kept(n, rank, op.dtype) if rank else None
    answers, kept = _solved(task, op, first, None, kept)
    if chunks == 1:
        return _in_order(order, answers, None)

    def solve_later(_: Answers) -> Answers:
        lesson = kept and _lesson(kept, answers[0].steps)
        solved = map_each(lambda items: _solved(task, op, items, lesson, None)[0], later)
        return varying_like(solved, op, problems)

    rest = only_if(needs_later, solve_later, varying_like(later[1], op, problems))
    return _in_order(order, answers, rest)


@partial(jit, static_argnums=(2, 3))
def _arranged(
    problems: Problems, unknown: Answers, chunks: int, size: int
) -> tuple[Array, Items, Items, Array]:
    """An order with the work first, the first chunk, the later ones, and whether they have any."""
    wanted = unknown[0].status == code(Status.PRECISION_LIMIT)
    if problems.wanted is not None:
        wanted &= problems.wanted[:, None]
    has_work = wanted.any(axis=1) & (problems.max_steps > 0)
    order = jnp.argsort(~has_work, stable=True)
    places = np.minimum(np.arange(chunks * size, dtype=np.int32), len(order) - 1)
    index = order[places].reshape(chunks, size)
    take = lambda index: jax.tree.map(lambda a: a[index], (problems, unknown, wanted))
    return order, take(index[0]), take(index[1:]), has_work.sum() > size


@jit
def _in_order(order: Array, first: Answers, later: Answers | None) -> Answers:
    """The answers of all the chunks, in the order of the problems."""
    if later is not None:
        join = lambda a, b: jnp.concatenate([a, b.reshape(-1, *a.shape[1:])])
        first = jax.tree.map(join, first, later)
    return jax.tree.map(lambda a: a[jnp.argsort(order)], first)


def _solved(
    task: Task, op: Operator, items: Items, lesson: _Lesson | None, kept: _Kept | None
) -> tuple[Answers, _Kept | None]:
    """The answers for one block. Its directions are added to those `kept`, while there is room."""
    work = Refinement.of(task, op, items, accurate=task.settings.follow_up == "residuals")

    def one_round(now: Progress, kept: _Kept | None) -> tuple:
        steps = partial(_stretch, work, lesson, now)
        block, kept = repeat_while(steps, np.True_, _first_block(now.last.residual), kept)
        return *_certified(work, now, block), kept

    now, kept = repeat_while(one_round, *_begin(work), kept)
    return _answers(work, now), kept


@jit
def _begin(work: Refinement) -> tuple[Bool[Array, ""], Progress]:
    now = work.start()
    return work.is_open(now).any(), now


@partial(jit, donate_argnum=4)
def _stretch(
    work: Refinement, lesson: _Lesson | None, now: Progress, block: Block, kept: _Kept | None
) -> tuple[Bool[Array, ""], Block, _Kept | None]:
    """Some steps in one program, which reuses its memory, and whether more are wanted."""
    blocks = work.task.settings.blocks
    assert blocks is not None

    def step(_: Array, old: Block, kept: _Kept | None, left: Array) -> tuple:
        again, new = _step(work, lesson, now, old)
        return again & (left > 1), again, new, kept and _keep(kept, new), left - 1

    start = (jnp.asarray(True), jnp.asarray(True), block, kept, jnp.asarray(blocks.stretch))
    return loop_again(step, *varying_like(start, work))[:3]


def _step(
    work: Refinement, lesson: _Lesson | None, now: Progress, old: Block
) -> tuple[Bool[Array, ""], Block]:
    """Whether another step is wanted, and the block after this one.

    A column that looks settled still moves with the others, which costs nothing.
    """
    multiply = partial(scaled_product, work.system.op, work.system.exponent)
    precondition, node = _preconditioner(work, lesson and lesson.deflation)
    active = work.is_open(now)
    new = next_block(multiply, precondition, old, active & work.may_step(now, old.steps), node)
    if lesson is not None:
        new = new._replace(sound=new.sound & (new.steps.max() <= lesson.patience))
    r = new.residuals
    gains = work.gains_by_a_step(now, new.steps, new.gauss.diagonal(), dots(r, r))
    return new.sound & (active & gains).any(), new


@jit
def _certified(work: Refinement, now: Progress, block: Block) -> tuple[Bool[Array, ""], Progress]:
    """Whether another round is wanted, and the progress after this one."""
    active = work.is_open(now)
    now = work.certified(now, Correction(block.x, block.steps, jnp.zeros_like(active)), active)
    useless = (block.gauss.diagonal() > 0) & (block.steps > 0) & (now.last.gauss == 0)
    failed = ~block.sound | useless
    now = now._replace(status=jnp.where(failed, code(Status.BAD_SPECTRUM), now.status))
    return work.is_open(now).any(), now


_first_block = jit(first_block)
_answers = jit(Refinement.answers)


def _preconditioner(work: Refinement, deflation: Deflation | None) -> tuple[Map | None, Array]:
    """`M^-1` if there is an M, and the node under which a Ritz value of `M^-1 A` is a fault."""
    op, e, least = work.system[:3]
    own = None if op.preconditioner is None else partial(preconditioned, op, e)
    if deflation is not None:
        return partial(deflation.solve, own or (lambda r: r / least)), 0 * least
    if for_quadrature(op) is not op:
        return own, 0 * least
    return own, jnp.maximum(scaling_of(op).nodes.probe, 0)


@partial(jit, static_argnums=(0, 1, 2))
def _nothing_kept(n: int, rank: int, dtype: np.dtype) -> _Kept:
    return _Kept(jnp.zeros((n, rank), dtype), jnp.zeros((n, rank), dtype), jnp.zeros((), np.int32))


def _keep(kept: _Kept, block: Block) -> _Kept:
    width = block.directions.shape[1]
    taken = (kept.filled < kept.vectors.shape[1]) & block.sound

    def written(tall: Tall, columns: Columns) -> Tall:
        old = lax.dynamic_slice_in_dim(tall, kept.filled, width, 1)
        return lax.dynamic_update_slice_in_dim(tall, jnp.where(taken, columns, old), kept.filled, 1)

    filled = kept.filled + width * taken.astype(np.int32)
    return _Kept(written(kept.vectors, block.directions), written(kept.image, block.image), filled)


def _lesson(kept: _Kept, steps: Array) -> _Lesson:
    small, patience = _factor_and_patience(kept, steps)
    return _Lesson(Deflation(kept.vectors, kept.image, small), patience)


@jit
def _factor_and_patience(kept: _Kept, steps: Array) -> tuple[DenseFactor, Array]:
    small = gram_factor(matmul(kept.vectors.T, kept.image), 1, epsilon(kept.image))
    return small, 2 * steps.max() + limits.BLOCK_STEPS
