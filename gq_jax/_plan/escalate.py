"""Running a plan: each method in turn, on the forms that are still open."""

import dataclasses
from collections.abc import Callable
from functools import cache, partial
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike

from .._certify.check import with_proof
from .._certify.results import bounds_in
from .._core.host import in_numpy
from .._core.programs import jit
from .._core.status import Status, code
from .._gql.settings import USUAL, Settings
from .._matrices.sharded import examining
from .._operator.operator import Operator, unpreconditioned
from .._precond.cholesky import contradicts_lambda_min
from .._precond.low_rank import with_low_rank
from .._precond.precondition import with_solver
from .better import better_as_a_whole, better_of
from .facts import facts_of, scaled
from .plan import Method, Route, plan
from .proof import verified
from .question import Question

Result = TypeVar("Result", bound=eqx.Module)


@dataclasses.dataclass
class Call(Generic[Result]):
    """The programs that answer a question."""

    run: Callable[[Operator, Settings, Any], Result]  # the last is a step limit for each form
    max_steps: Any
    settings: Settings = USUAL
    vectors: tuple[Any, ...] = ()  # the caller's own, which a proof must look at
    on_host: Callable[[], Result | None] | None = None  # by a factor in NumPy, if that suffices


def escalate(op: Operator, question: Question, call: Call[Result]) -> Result:
    """The best result that the plan's methods give for each form."""
    if not question.prove:
        return _run_plan(op, question, call)
    op, clear_of_underflow = verified(op, call.vectors)
    if clear_of_underflow is None:  # no proof can apply, and the caller has been warned
        return _run_plan(op, question._replace(prove=False), call)
    return with_proof(_run_plan(op, question, call), op, clear_of_underflow)


def _run_plan(op: Operator, question: Question, call: Call[Result]) -> Result:
    """The results of the methods, joined. The first takes every form, so its `wanted` is None."""
    facts = facts_of(op)
    if call.on_host is None:
        facts = facts._replace(on_host=False)
    prepared = cache(partial(_prepared, op, question))
    result: Result | None = None
    for method in plan(facts, question):
        wanted = None if result is None else _wanted(result, question, method.only_if_cut_short)
        if wanted is not None and not wanted.any():
            continue
        if wanted is not None and question.joint:
            wanted = np.True_
        if method.route == "host factor":
            assert call.on_host is not None
            found = call.on_host()
        elif (ready := prepared(method.route)) is not None:
            found = _run(ready, method, question, call, wanted)
        else:
            found = None
        if found is None:
            continue
        result = found if result is None else _joined(result, found, wanted, method, question.joint)
        if question.traced or not _wanted(result, question).any():
            break
    assert result is not None
    return result


def _wanted(result: Any, question: Question, only_if_cut_short: bool = False) -> Any:
    """Which forms another method may take. None goes past the caller's own `max_steps`."""
    status = np.asarray(bounds_in(result).status)
    if not status.any():
        return np.False_
    cut_short = (status == code(Status.MAX_STEPS)) & question.is_automatic
    at_precision_limit = status == code(Status.PRECISION_LIMIT)
    return cut_short if only_if_cut_short else cut_short | at_precision_limit


def _prepared(op: Operator, question: Question, route: Route) -> Operator | None:
    """The operator that a route runs on, or None if a factor that nobody asked for fails."""
    if route == "as given":
        return op
    if route == "unpreconditioned":
        return unpreconditioned(op)
    if route == "scaled":
        return scaled(op)
    if op.matrix.rank is not None and op.matrix.rank < op.size:
        return with_low_rank(op, None)
    # No other method follows. A sparse matrix is factored while it is traced, so one can.
    must_factor = question.method == "direct" or (question.traced and not op.matrix.sparse)
    try:
        with examining(op.matrix):
            factored = with_solver(op, "cholesky")
    except ValueError:
        if must_factor:
            raise
        return None
    return None if not must_factor and _refutes_its_floor(factored) else factored


def _refutes_its_floor(factored: Operator) -> bool:
    """`contradicts_lambda_min`, in NumPy where that copies nothing."""
    evidence = (factored.spectrum, factored.preconditioner)
    if factored.matrix.on_cpu:
        return bool(contradicts_lambda_min(*in_numpy(evidence)))
    with examining(factored.matrix):
        return bool(_contradicts_on_device(*evidence))


_contradicts_on_device = jit(contradicts_lambda_min)


def _run(
    op: Operator, method: Method, question: Question, call: Call[Result], wanted: Any
) -> Result:
    """The result of one method. A form that is not wanted is allowed no step."""
    assert question.prove == (method.follow_up == "proof")
    settings = call.settings._replace(
        follow_up=method.follow_up, stretch=method.stretch, blocks=method.blocks
    )
    if question.traced:
        return call.run(op, settings._replace(patience=method.patience), call.max_steps)
    limit = call.max_steps
    if method.patience is not None:
        limit = _at_most(limit, method.patience)
    if wanted is not None and not wanted.all():
        limit = np.where(wanted, limit, 0).astype(np.int32)
    return call.run(op, settings, limit)


def _at_most(limit: ArrayLike, steps: int) -> Any:
    """The lesser of the two, in the type of `limit`, so that nothing is compiled again."""
    steps = min(steps, 2**30)
    return min(limit, steps) if isinstance(limit, int) else np.minimum(limit, steps)


def _joined(earlier: Any, later: Any, wanted: Any, method: Method, joint: bool) -> Any:
    """The better of two results, for each form or else as a whole.

    Their steps are added, unless the later run repeated the earlier.
    """
    iterates = method.route not in ("factor", "host factor")
    if joint:
        best = better_as_a_whole(earlier, later, trust_faults=iterates)
    else:
        best = better_of(earlier, later, wanted, trust_faults=iterates)
    before = np.asarray(earlier.steps)
    taken = np.asarray(later.steps) + (0 if method.repeats else before)
    return jax.device_put(dataclasses.replace(best, steps=np.where(wanted, taken, before)))
