"""Many forms of vectors with few entries: by the cheapest method, and what it leaves in full."""

import dataclasses
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array

from .._certify.check import check, check_forms
from .._certify.results import Bounds
from .._core import limits
from .._core.batching import chunk_size, in_chunks, where_each
from .._core.host import cores, in_numpy, is_traced, under_jit
from .._core.progress import stretches
from .._core.scaling import epsilon
from .._core.status import Status, code, final_status
from .._forms.derivative import answer
from .._gql.scheduler import Problems, is_settled
from .._gql.settings import Settings
from .._gql.state import FormInterval
from .._matrices.perturbation import Perturbation
from .._operator.floor import Floor
from .._operator.operator import Operator
from .._plan.escalate import Call, better_of, escalate
from .._plan.question import Question
from .choose import Method, choose_method, whole_cost
from .selected import by_selection
from .support import on_support
from .vectors import Asked, Forms, Units, dense_vectors


def sparse_forms(
    asked: Asked,
    op: Operator,
    family: Units,
    posed: tuple[Forms, tuple[int, ...]],
    question: Question,
    progress: bool,
) -> Bounds:
    """Bounds on the forms that were posed, in the shape of their batch."""
    forms, batch = posed
    traced = question.traced or is_traced(op, family, forms)
    question = question._replace(traced=traced)

    def whole(forms: Forms) -> Bounds:
        return _at_full_length(asked, op, family, forms, question, progress)

    def by_method(forms: Forms, chosen: Method) -> Bounds:
        if chosen == "support":
            first = in_stretches(partial(_on_each_core, asked, op, family), forms, progress, op)
            again = lambda forms: by_method(forms, choose(forms, local=False))
            return completed(first, again, forms)
        selected = by_selection(op, family, forms) if chosen == "selected" else None
        if selected is None:
            return whole(forms)
        first = _concluded(asked, *selected, op.matrix.perturbation, forms.question)
        left = int(np.count_nonzero(np.asarray(first.status)))
        # What rounding in float64 has left open is not worth hours of products.
        affordable = whole_cost(op, left, question.rtol) <= limits.MANY_ENTRIES
        return completed(first, whole, forms) if affordable else first

    choose = partial(choose_method, op, family, question)
    chosen = "whole" if question.prove else choose(forms)
    if question.method == "direct":
        stored = op.matrix.sparse and op.matrix.whole and not (traced or question.prove)
        chosen = "selected" if stored and forms.items.size else "whole"
    if chosen == "support" and traced and not progress:
        return shaped(_in_one_program(asked, op, family, forms, question), batch)
    return shaped(by_method(forms, chosen), batch)


def _at_full_length(
    asked: Asked,
    op: Operator,
    family: Units,
    forms: Forms,
    question: Question,
    progress: bool = False,
    wanted: Array | None = None,
) -> Bounds:
    """Bounds on the forms as ordinary vectors, by the plan that `bif` would follow."""

    def run(op: Operator, settings: Settings, limit: Any) -> Bounds:
        set_up = asked._replace(task=asked.task._replace(settings=settings))
        program = partial(_whole, set_up, op, family, wanted=wanted)
        return in_stretches(program, forms._replace(max_steps=limit), progress, op)

    question = question._replace(forms=forms.items.size // 2)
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
        part = run(_take(items, np.minimum(np.arange(begin, begin + size), count - 1)))
        parts.append(_take(part, slice(end - begin)))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *parts) if parts else run(items)


def completed(first: Bounds, run: Callable[[Any], Bounds], items: Any) -> Bounds:
    """Concrete bounds, with those that are not `OK` improved by `run` of their items."""
    is_open = np.asarray(first.status) != Status.OK
    if not is_open.any():
        return first
    rest = run(_take(items, np.flatnonzero(is_open)))
    place = np.maximum(np.cumsum(is_open) - 1, 0)
    return better_of(first, _take(rest, place), is_open, trust_faults=True)


def _take(tree: Any, index: Any) -> Any:
    return jax.tree.map(lambda a: np.asarray(a)[index], tree)


def _finished(asked: Asked, found: FormInterval, question: Any, op: Operator) -> Bounds:
    return check_forms(asked.finish(found, question), op, found.lower.shape[:1])


@partial(jax.jit, static_argnums=0)
def _concluded(
    asked: Asked, found: FormInterval, floor: Floor, perturbation: Perturbation, question: Any
) -> Bounds:
    status = final_status(found.status, is_settled(asked.task.settled, found, question))
    return check(asked.finish(found._replace(status=status), question), floor, perturbation)


@partial(jax.jit, static_argnums=0)
def _whole(asked: Asked, op: Operator, family: Units, forms: Forms, wanted: Any = None) -> Bounds:
    if not family.sparse:  # its entries were rounded, and `|u| <= |A| |x|`
        share = 2 * epsilon(op) + op.matrix.perturbation.share
        op = dataclasses.replace(op, matrix=op.matrix.perturbed(share=share))

    def of_chunk(chunk: tuple[Forms, Any]) -> Bounds:
        forms, wanted = chunk
        problems = Problems(dense_vectors(op, family, forms), *forms[2:], wanted)
        fixed = problems._replace(question=lax.stop_gradient(forms.question))
        return _finished(asked, answer(asked.task, op, fixed)[0], forms.question, op)

    return in_chunks(of_chunk, (forms, wanted), chunk_size(op.size, op.matrix.width))


@partial(jax.jit, static_argnums=0)
def _local(asked: Asked, op: Operator, family: Units, forms: Forms) -> Bounds:
    found = on_support(asked.task, op, family.rows, forms)
    return _finished(asked, found, forms.question, op)


def _on_each_core(asked: Asked, op: Operator, family: Units, forms: Forms) -> Bounds:
    """A scalar loop takes one core, and only calls from different threads run side by side."""
    count = len(forms.items)
    parts = min(cores(), count // limits.THREADED_FORMS)
    if parts < 2 or under_jit() or is_traced(op, family, forms):
        return _local(asked, op, family, forms)
    places = np.minimum(np.arange(count + -count % parts), count - 1).reshape(parts, -1)
    x64 = jax.config.read("jax_enable_x64")  # a new thread does not inherit it

    def run(some: np.ndarray) -> Bounds:
        with jax.enable_x64(x64):
            return in_numpy(_local(asked, op, family, _take(forms, some)))

    with ThreadPoolExecutor(parts) as pool:
        found = list(pool.map(run, places))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *found)


def _in_one_program(
    asked: Asked, op: Operator, family: Units, forms: Forms, question: Question
) -> Bounds:
    """The support and then whole vectors. A derivative needs whole solutions, so it takes those."""

    def whole(op: Operator, forms: Forms, wanted: Any = None) -> Bounds:
        return _at_full_length(asked, op, family, forms, question, wanted=wanted)

    @sequential_vmap
    def both(given: tuple[Operator, Forms]) -> Bounds:
        first = _local(asked, given[0], family, given[1])
        left = first.status != code(Status.OK)
        rest = lambda: where_each(left, whole(*given, left), first)
        return lax.cond(left.any(), rest, lambda: first)

    @jax.custom_jvp
    def run(op: Operator, forms: Forms) -> Bounds:
        return lax.platform_dependent((op, forms), cpu=both, default=lambda given: whole(*given))

    run.defjvp(lambda primals, tangents: jax.jvp(whole, primals, tangents))
    return run(op, forms)
