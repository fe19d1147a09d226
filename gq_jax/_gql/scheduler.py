"""Many questions through one batched CG state.

A problem is a group of forms with one question about them. The scheduler holds as many problems as
make one fast multi-column product, and gives a finished problem's columns to the next in the queue.
So the work arrays do not grow with the batch, and the cost follows the sum of the steps.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._core import limits
from .._core.mesh import varying_like
from .._core.programs import jit
from .._core.status import final_status
from .._operator.operator import Operator
from . import state as gql
from .loop import can_refine, refine_while
from .settings import USUAL, Settings
from .state import FormInterval, Scaling, State


class Task(NamedTuple):
    """What is asked of each problem. It must be hashable, as it keys the compilation cache."""

    settled: Callable[[FormInterval, Any], Array]  # of one problem's forms and its `question`
    settings: Settings = USUAL
    keep_x: bool = False
    solving: bool = False  # the question is about x, not about the form
    paired: bool = False  # a problem's two vectors are a sum and a difference, and round as such
    # Like `settled`, for bounds that rounding has stopped.
    good_enough: Callable[[FormInterval, Any], Array] | None = None


class Problems(NamedTuple):
    """Every leaf has one entry per problem along its first axis."""

    vectors: Float[Array, "problems group n"]
    question: Any
    max_steps: Int[Array, " problems"]
    wanted: Bool[Array, " problems"] | None = None  # the others cost nothing, and get no answer


Answers = tuple[FormInterval, Float[Array, "problems group n"] | None]


def choose_slots(task: Task, op: Operator, count: int, group: int) -> tuple[int, int]:
    """How many problems to run side by side, and how many of the last to finish one by one."""
    small = op.size <= limits.SMALL_ROWS
    width = limits.WIDE_COLUMNS if small else min(op.matrix.width, limits.WORK_ENTRIES // op.size)
    if basis := task.settings.basis:
        width = min(width, limits.KEPT_BYTES // (basis * op.size * op.dtype.itemsize))
    slots = max(1, min(count, width // group))
    if small or not op.matrix.local:  # a narrow product is then no cheaper than a wide one
        return slots, 0
    return (1, 0) if count * group <= 3 else (slots, slots // 5)


def run(task: Task, op: Operator, problems: Problems) -> Answers:
    """The answer of quadrature to every problem."""
    count, group, _ = problems.vectors.shape
    if count * group == 0:
        return blank(task, problems)
    scheduler = _scheduler(task, op, problems)
    slots, stragglers = choose_slots(task, op, count, group)
    if slots < count or stragglers:
        queue = scheduler.work_through(scheduler.empty_queue(slots), stragglers)
        return scheduler.finish_one_by_one(queue) if stragglers else queue.answers
    held = jnp.arange(count, dtype=np.int32)
    held = held if problems.wanted is None else jnp.where(problems.wanted, held, count)
    return scheduler.answers(scheduler.finish(scheduler.start(held), held), held)


def run_in_stretches(task: Task, op: Operator, problems: Problems, steps: int) -> Answers:
    """`run` on concrete arrays, so many steps at a time. Python takes signals in between."""
    queue = _empty_queue(task, op, problems)
    unfinished = True
    while unfinished:
        queue, unfinished = _stretch(task, op, problems, queue, steps)
    return queue.answers


class _Queue(NamedTuple):
    """How far the work has come."""

    state: State
    held: Int[Array, " slots"]
    taken: Int[Array, ""]  # how many problems have been given a slot
    answers: Answers
    steps: Int[Array, ""]  # of the whole batch, since this stretch began


def _scheduler(task: Task, op: Operator, problems: Problems) -> "Scheduler":
    op = dataclasses.replace(op, matrix=op.matrix.for_run())
    return Scheduler(task, op, gql.scaling_of(op), problems)


@partial(jit, static_argnums=0)
def _empty_queue(task: Task, op: Operator, problems: Problems) -> _Queue:
    slots, _ = choose_slots(task, op, *problems.vectors.shape[:2])
    return Scheduler(task, op, gql.scaling_of(op), problems).empty_queue(slots)


@partial(jit, static_argnums=0)
def _stretch(
    task: Task, op: Operator, problems: Problems, queue: _Queue, steps: int
) -> tuple[_Queue, Array]:
    scheduler = _scheduler(task, op, problems)
    queue = scheduler.work_through(queue._replace(steps=0 * queue.steps), 0, steps)
    return queue, scheduler.unfinished(queue, 0)


class Scheduler(NamedTuple):
    """`held` names the problem in each slot. The number of problems marks an empty one."""

    task: Task
    op: Operator
    scaling: Scaling
    problems: Problems

    def of(self, held: Array, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: jnp.take(leaf, held, axis=0, mode="clip"), tree)

    def start(self, held: Array) -> State:
        columns = self.of(held, self.problems.vectors).reshape(-1, self.op.size).T
        return gql.start(self.op, self.scaling, columns, self.task.keep_x, self.task.settings.basis)

    def assess(self, state: State, held: Array) -> tuple[FormInterval, Bool[Array, "slots group"]]:
        found = jax.tree.map(lambda a: a.reshape(held.size, -1), gql.read(state))
        return found, is_settled(self.task.settled, found, self.of(held, self.problems.question))

    def open(self, state: State, held: Array) -> Bool[Array, "slots group"]:
        count, group, _ = self.problems.vectors.shape
        limit = jnp.where(held < count, self.of(held, self.problems.max_steps), 0)
        live = can_refine(state.bracket, jnp.repeat(limit, group))
        return live.reshape(-1, group) & ~self.assess(state, held)[1]

    def step(self, state: State, active: Array) -> State:
        return gql.step(self.op, state, active.ravel(), solving=self.task.solving)

    def finish(self, state: State, held: Array) -> State:
        return refine_while(lambda state: self.open(state, held), self.step, state)

    def answers(self, state: State, held: Array) -> Answers:
        found, settled = self.assess(state, held)
        found = found._replace(status=final_status(found.status, settled))
        if not self.task.keep_x:
            return found, None
        return found, gql.solution(state).T.reshape(held.size, -1, self.op.size)

    def record(self, answers: Answers, state: State, held: Array) -> Answers:
        write = lambda table, rows: table.at[held].set(rows, mode="drop")
        return jax.tree.map(write, answers, self.answers(state, held))

    @property
    def size(self) -> int:
        return len(self.problems.vectors)

    @property
    def wanted(self) -> Bool[Array, " problems"]:
        return jnp.ones(self.size, bool) if self.problems.wanted is None else self.problems.wanted

    def empty_queue(self, slots: int) -> _Queue:
        held = jnp.full(slots, self.size, np.int32)
        state = gql.map_forms(jnp.zeros_like, jax.eval_shape(self.start, held))
        state = state._replace(scaling=self.scaling)
        zero = jnp.zeros((), np.int32)
        return _Queue(state, held, zero, blank(self.task, self.problems), zero)

    def unfinished(self, queue: _Queue, stragglers: int) -> Array:
        waiting = queue.taken < self.wanted.sum(dtype=np.int32)
        return waiting | ((queue.held < self.size).sum() > stragglers)

    def work_through(self, queue: _Queue, stragglers: int, most_steps: int | None = None) -> _Queue:
        """The queue once only so many problems are left in it, or after `most_steps`."""
        count, group, _ = self.problems.vectors.shape
        slots = queue.held.size
        order = jnp.nonzero(self.wanted, size=count, fill_value=count)[0].astype(np.int32)
        total = self.wanted.sum(dtype=np.int32)
        in_time = lambda steps: True if most_steps is None else steps < most_steps
        idle = lambda active: (~active.any(axis=1)).sum(dtype=np.int32)

        def refill_and_refine(queue: _Queue) -> _Queue:
            empty = queue.held == count
            place = queue.taken + jnp.cumsum(empty, dtype=np.int32) - 1
            held = jnp.where(empty, order.at[place].get(mode="fill", fill_value=count), queue.held)
            taken = queue.taken + empty.sum(dtype=np.int32)
            fresh = jnp.repeat(empty, group)
            choose = lambda new, old: jnp.where(jnp.broadcast_to(fresh, old.shape), new, old)
            state = gql.map_forms(choose, self.start(held), queue.state)

            def step(carry: tuple[State, Array, Array], active: Array) -> Any:
                state, wasted, steps = carry
                return self.step(state, active), wasted + idle(active), steps + 1

            def go_on(carry: tuple[State, Array, Array], active: Array) -> Array:
                _, wasted, steps = carry
                # A refill costs about half a step, so it waits until that much has been wasted.
                refill_pays = 2 * (wasted + idle(active)) > slots
                many_left = slots - idle(active) > stragglers
                return jnp.where(taken < total, ~refill_pays, many_left) & in_time(steps)

            start = (state, jnp.zeros((), np.int32), queue.steps)
            state, _, steps = refine_while(lambda c: self.open(c[0], held), step, start, go_on)
            busy = self.open(state, held).any(axis=1)
            answers = self.record(queue.answers, state, jnp.where(busy, count, held))
            # A refill counts as a step, so that a stretch of problems that need none ends too.
            return _Queue(state, jnp.where(busy, held, count), taken, answers, steps + 1)

        goes_on = lambda queue: self.unfinished(queue, stragglers) & in_time(queue.steps)
        queue = varying_like(queue, self.op, self.problems)
        return lax.while_loop(goes_on, refill_and_refine, queue)

    def finish_one_by_one(self, queue: _Queue) -> Answers:
        group = self.problems.vectors.shape[1]
        order = jnp.argsort(queue.held)

        def finish_alone(i: Array, answers: Answers) -> Answers:
            cut = lambda a: lax.dynamic_slice_in_dim(a, order[i] * group, group, a.ndim - 1)
            problem = queue.held[order[i]][None]
            state = self.finish(gql.map_forms(cut, queue.state), problem)
            return self.record(answers, state, problem)

        return lax.fori_loop(0, (queue.held < self.size).sum(), finish_alone, queue.answers)


def is_settled(test: Callable[..., Array], found: FormInterval, questions: Any) -> Array:
    """Ask each problem's question of its forms, and give the answer in their shape."""
    answers = jax.vmap(test)(found, questions)
    return jnp.broadcast_to(answers.reshape(len(answers), -1), found.lower.shape)


def blank(task: Task, problems: Problems) -> Answers:
    """Answers that know nothing yet."""
    vectors = problems.vectors
    real, whole = (jnp.zeros(vectors.shape[:2], dtype) for dtype in (vectors.dtype, np.int32))
    found = FormInterval(real, real + jnp.inf, real, real + jnp.inf, whole, whole)
    return found, jnp.zeros_like(vectors) if task.keep_x else None
