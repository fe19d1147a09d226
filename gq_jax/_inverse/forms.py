"""Many forms of vectors with few entries: by the cheapest method, and failing that in full."""

import dataclasses
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.core
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, ArrayLike

from .._certify.check import check, check_forms
from .._certify.results import Bounds
from .._core import limits
from .._core.batching import chunk_size, in_chunks, where_each
from .._core.chunks import take
from .._core.host import AnyArray, cores, in_numpy, is_traced, under_jit
from .._core.programs import jit
from .._core.progress import stretches
from .._core.scaling import epsilon
from .._core.status import Status, code, final_status
from .._forms.derivative import answer
from .._gql.scheduler import Problems, is_settled
from .._gql.settings import Settings
from .._gql.state import FormInterval
from .._matrices.perturbation import Perturbation
from .._operator.floor import Floor
from .._operator.operator import Operator, floor_of
from .._plan.better import better_of
from .._plan.entries import EntriesMethod, entries_method, is_worth_improving
from .._plan.escalate import Call, escalate
from .._plan.facts import facts_of
from .._plan.question import Question
from .._precond.kept import kept_factor
from .selected import by_kept_inverse, by_selection, factor_for, lie_on_pattern
from .support import on_support, support_cost
from .vectors import Purpose, SparseForms, UnitVectors, dense_vectors


def sparse_forms(
    purpose: Purpose,
    op: Operator,
    family: UnitVectors,
    posed: tuple[SparseForms, tuple[int, ...]],
    question: Question,
    progress: bool,
) -> Bounds:
    """Bounds on the forms that were posed, in the shape of their batch."""
    forms, batch = posed
    question = question._replace(traced=question.traced or is_traced(op, family, forms))
    try_support = family.sparse and op.preconditioner is None
    if question.traced and _selects_outside_jit(op, family, forms, question, try_support):
        if not (is_traced(forms) or progress):
            with jax.core.eval_context():
                bounds = sparse_forms(
                    purpose, op, family, posed, question._replace(traced=False), False
                )
            return lax.optimization_barrier(bounds)  # so that it is traced, as any result under jit
        if family.on_diagonal:
            op = factor_for(op) or op
    facts = facts_of(op)

    def at_full_length(forms: SparseForms) -> Bounds:
        return _at_full_length(purpose, op, family, forms, question, progress)

    def from_selection(found: FormInterval, floor: Floor, forms: SparseForms) -> Bounds:
        first = _checked_selection(purpose, found, floor, op.matrix.perturbation, forms.question)
        if question.traced:
            return first
        left = question._replace(forms=int(np.count_nonzero(np.asarray(first.status))))
        return completed(first, at_full_length, forms) if is_worth_improving(facts, left) else first

    def by_cheapest(forms: SparseForms, try_support: bool = False) -> Bounds:
        method = _cheapest(op, family, forms, question, try_support)
        if method == "support" and question.traced and not progress:
            return _in_one_program(purpose, op, family, forms, question)
        if method == "support":
            first = in_stretches(partial(_on_each_core, purpose, op, family), forms, progress, op)
            return completed(first, by_cheapest, forms)  # which does not try the support again
        selected = by_selection(op, family, forms) if method == "selected" else None
        return at_full_length(forms) if selected is None else from_selection(*selected, forms)

    if kept_factor(op) and not question.prove and lie_on_pattern(op, family, forms):
        return shaped(from_selection(by_kept_inverse(op, forms), floor_of(op), forms), batch)
    return shaped(by_cheapest(forms, try_support), batch)


def _cheapest(
    op: Operator, family: UnitVectors, forms: SparseForms, question: Question, try_support: bool
) -> EntriesMethod:
    def on_support_cost(steps: float) -> float:
        hops = steps + family.are_matrix_rows  # a row of the matrix starts one hop out
        if is_traced(forms.items):
            return support_cost(op, np.linspace(0, op.size - 1, forms.total).astype(int), hops)
        return support_cost(op, np.ravel(np.asarray(forms.items)[..., 0]), hops)

    these = question._replace(forms=forms.total)
    return entries_method(facts_of(op), these, on_support_cost if try_support else None)


def _selects_outside_jit(
    op: Operator, family: UnitVectors, forms: SparseForms, question: Question, try_support: bool
) -> bool:
    """Whether the operator is closed over, and would be given to selected inversion."""
    if is_traced(op, family):
        return False
    return _cheapest(op, family, forms, question._replace(traced=False), try_support) == "selected"


def _at_full_length(
    purpose: Purpose,
    op: Operator,
    family: UnitVectors,
    forms: SparseForms,
    question: Question,
    progress: bool = False,
    wanted: Array | None = None,
) -> Bounds:
    """Bounds on the forms as ordinary vectors, by the plan that `bif` would follow."""

    def run(op: Operator, settings: Settings, limit: ArrayLike) -> Bounds:
        set_up = purpose._replace(task=purpose.task._replace(settings=settings))
        program = partial(_full_length_bounds, set_up, op, family, wanted=wanted)
        return in_stretches(program, forms._replace(max_steps=limit), progress, op)

    question = question._replace(forms=forms.total)
    return escalate(op, question, Call(run, forms.max_steps))


def shaped(bounds: Bounds, batch: tuple[int, ...]) -> Bounds:
    """Give flat bounds the batch's shape."""
    if is_traced(bounds):
        return jax.tree.map(lambda a: a.reshape(batch), bounds)
    if bounds.lower.shape == batch and isinstance(bounds.lower, jax.Array):
        return bounds
    return jax.device_put(jax.tree.map(lambda a: np.asarray(a).reshape(batch), bounds))


def in_stretches(run: Callable[[Any], Bounds], items: Any, progress: bool, *given: Any) -> Bounds:
    """`run(items)`, or under a progress bar the same in pieces of one length."""
    if not progress:
        return run(items)
    count = math.prod(np.shape(jax.tree.leaves(items)[0])[:1])
    parts = []
    size = 0
    for begin, end in stretches(count, True, limits.WIDE_COLUMNS, "entry", items, given):
        size = size or end
        part = run(take(items, np.minimum(np.arange(begin, begin + size), count - 1)))
        parts.append(take(part, slice(end - begin)))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts) if parts else run(items)


def completed(first: Bounds, run: Callable[[Any], Bounds], items: Any) -> Bounds:
    """Concrete bounds, with those that are not `OK` improved by `run` of their items."""
    is_open = np.asarray(first.status) != Status.OK
    if not is_open.any():
        return first
    rest = run(take(items, np.flatnonzero(is_open)))
    place = np.maximum(np.cumsum(is_open) - 1, 0)
    return better_of(first, take(rest, place), is_open, trust_faults=True)


def _checked(purpose: Purpose, found: FormInterval, targets: tuple, op: Operator) -> Bounds:
    return check_forms(purpose.finish(found, targets), op, found.lower.shape[:1])


@partial(jit, static_argnums=0)
def _checked_selection(
    purpose: Purpose, found: FormInterval, floor: Floor, perturbation: Perturbation, targets: tuple
) -> Bounds:
    status = final_status(found.status, is_settled(purpose.task.settled, found, targets))
    return check(purpose.finish(found._replace(status=status), targets), floor, perturbation)


@partial(jit, static_argnums=0)
def _full_length_bounds(
    purpose: Purpose,
    op: Operator,
    family: UnitVectors,
    forms: SparseForms,
    wanted: AnyArray | None = None,
) -> Bounds:
    if not family.sparse:  # its entries were rounded, and `|u| <= |A| |x|`
        share = 2 * epsilon(op) + op.matrix.perturbation.share
        op = dataclasses.replace(op, matrix=op.matrix.perturbed(share=share))

    def of_chunk(chunk: tuple[SparseForms, Any]) -> Bounds:
        forms, wanted = chunk
        problems = Problems(
            dense_vectors(op, family, forms), forms.question, forms.max_steps, wanted
        )
        fixed = problems._replace(question=lax.stop_gradient(forms.question))
        return _checked(purpose, answer(purpose.task, op, fixed)[0], forms.question, op)

    return in_chunks(of_chunk, (forms, wanted), chunk_size(op.size, op.matrix.width))


@partial(jit, static_argnums=0)
def _support_bounds(
    purpose: Purpose, op: Operator, family: UnitVectors, forms: SparseForms
) -> Bounds:
    found = on_support(purpose.task, op, family.are_matrix_rows, forms)
    return _checked(purpose, found, forms.question, op)


def _on_each_core(
    purpose: Purpose, op: Operator, family: UnitVectors, forms: SparseForms
) -> Bounds:
    """A scalar loop takes one core, and only calls from different threads run side by side."""
    count = len(forms.items)
    parts = min(cores(), count // limits.THREADED_FORMS)
    if parts < 2 or under_jit() or is_traced(op, family, forms):
        return _support_bounds(purpose, op, family, forms)
    places = np.minimum(np.arange(count + -count % parts), count - 1).reshape(parts, -1)
    # A new thread inherits neither of these.
    x64 = jax.config.read("jax_enable_x64")
    device = jax.default_device.value

    def run(some: np.ndarray) -> Bounds:
        with jax.enable_x64(x64), jax.default_device(device):
            return in_numpy(_support_bounds(purpose, op, family, take(forms, some)))

    with ThreadPoolExecutor(parts) as pool:
        found = list(pool.map(run, places))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *found)


def _in_one_program(
    purpose: Purpose, op: Operator, family: UnitVectors, forms: SparseForms, question: Question
) -> Bounds:
    """The support and then whole vectors. A derivative needs whole solutions, so it takes those."""

    def at_full_length(op: Operator, forms: SparseForms, wanted: Any = None) -> Bounds:
        return _at_full_length(purpose, op, family, forms, question, wanted=wanted)

    @sequential_vmap
    def both(given: tuple[Operator, SparseForms]) -> Bounds:
        first = _support_bounds(purpose, given[0], family, given[1])
        left = first.status != code(Status.OK)
        # Whole vectors repeat the support's steps and go on, so their bounds replace its own.
        rest = lambda: where_each(left, at_full_length(*given, left), first)
        return lax.cond(left.any(), rest, lambda: first)

    @jax.custom_jvp
    def run(op: Operator, forms: SparseForms) -> Bounds:
        return lax.platform_dependent(
            (op, forms), cpu=both, default=lambda given: at_full_length(*given)
        )

    run.defjvp(lambda primals, tangents: jax.jvp(at_full_length, primals, tangents))
    return run(op, forms)
