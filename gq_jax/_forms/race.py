"""The largest forms, found by a race in which a candidate that is ruled out takes no more steps.

The race runs in rounds with a growing budget of steps. Each round starts its candidates afresh,
which repeats a third of the work and keeps no vector between rounds.
"""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Int

from .. import _inputs as inputs
from .._certify import stages
from .._certify.check import check_forms
from .._certify.results import Bounds
from .._core import limits
from .._core.devices import lies_on_cpu, on_their_device
from .._core.host import is_traced, numpy_unless_traced
from .._core.programs import jit
from .._core.ranking import leaders, standings
from .._core.status import Status, code
from .._core.tournament import Tournament, tournament
from .._gql import arguments
from .._gql.loop import refine_while
from .._gql.scheduler import Problems, Task
from .._gql.settings import Settings
from .._gql.state import FormInterval
from .._operator.operator import Operator
from .._plan.escalate import Call, escalate
from .._plan.question import ask
from .advice import report_forms
from .derivative import with_derivative

_GROWTH = 4
_UNFINISHED = code(Status.MAX_STEPS)


class TopK(eqx.Module):
    """The winners of a race, largest first.

    Attributes:
        indices: the exact top k in the exact order, if the status is `OK`.
        bounds: the winners' bounds, which are only as tight as the order needed.
        ties: the places that are not certainly ahead of every later candidate. Candidates that
            rounding cannot tell apart come in the order of their indices.
        steps: the products that each candidate took, the losers included.
        status: `PRECISION_LIMIT` or `MAX_STEPS` if there is a tie. A candidate that failed gives
            its status to the whole, and comes last.
    """

    indices: Int[Array, "*batch k"]
    bounds: Bounds
    ties: Bool[Array, "*batch k"]
    steps: Int[Array, "*batch candidates"]
    status: Int[Array, "*batch"]

    @property
    def certified(self) -> Bool[Array, "*batch"]:
        """False when the bounds rest on an estimate of the spectrum."""
        return self.bounds.certified.all(axis=-1)

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.indices):
            return f"TopK(indices={self.indices})"
        indices = np.asarray(self.indices)
        worst = Status(int(np.max(self.status, initial=0)))
        shown = indices.tolist() if indices.size <= 10 else f"shape {indices.shape}"
        trust = "certified" if np.all(self.certified) else "not certified"
        work = f"{np.sum(self.ties)} ties, {np.sum(self.steps)} steps in all"
        return f"TopK({shown}, {work}, {worst.name}, {trust})"


@on_their_device
def top_k(
    op: Any,
    U: ArrayLike,
    k: int,
    *,
    max_steps: int | None = None,
    throw: bool = True,
    method: str = "auto",
    prove: bool = False,
) -> TopK:
    """The k rows of U with the largest forms `u^T A^-1 u`, refined until their order is certain.

    Args:
        op: an operator, or anything that `as_operator` takes.
        U: one candidate per row. Axes before those two are a batch of separate races.
        k: how many to find.
        max_steps: the longest run for one candidate.
        throw: as for `bif`. A tie warns.
        method: as for `bif`, but under a transformation `"auto"` keeps to quadrature.
        prove: as for `bif`. The order is proved if `bounds.proved` and the status is `OK`.

    Returns:
        The winners' `indices`, largest first, with their `bounds`, `ties`, `steps` and `status`.

    Raises:
        ValueError: if an argument has the wrong shape or value, or with `throw`, if the matrix
            proves not to be finite and positive definite.

    Source:
        Li, Sra and Jegelka (2016), Algorithm 2.

    Example:
        ```python
        A = np.array([[2.0, 1.0], [1.0, 2.0]])
        assert gq.top_k(A, [[1.0, 1.0], [1.0, -1.0]], 1).indices[0] == 1
        ```
    """
    op, (vectors,), settings = arguments.operator_and_vectors(op, U=U)
    if vectors.ndim < 2:
        raise ValueError(f"U must hold one candidate per row, but has shape {vectors.shape}.")
    k = inputs.as_count(k, "k", most=vectors.shape[-2])
    limit = arguments.step_limit(op, max_steps)[0]
    limit = numpy_unless_traced(limit).max(limit).astype(np.int32)
    question = ask(
        (op, vectors, limit),
        forms=vectors.size // op.size,
        method=method,
        prove=prove,
        limited=max_steps is not None,
        joint=True,
        may_share=True,
    )
    if question.traced:  # one program would turn to a factor after the race's first round
        question = question._replace(limited=True)

    def run(op: Operator, settings: Settings, limit: Array) -> TopK:
        return _top_k(op, vectors, k, limit, settings)

    result = escalate(op, question, Call(run, limit, settings, (U,)))
    report_forms(result, op, throw)
    return result


@partial(jit, static_argnums=(2, 4))
def _top_k(op: Operator, vectors: Array, k: int, limit: Array, settings: Settings) -> TopK:
    if vectors.ndim > 2:
        return jax.vmap(lambda each: _top_k(op, each, k, limit, settings))(vectors)
    return _race(op, vectors, k, limit, settings)


def _race(op: Operator, vectors: Array, k: int, limit: Array, settings: Settings) -> TopK:
    count = len(vectors)
    real = jnp.zeros(count, op.dtype)
    whole = jnp.zeros(count, np.int32)
    forms = FormInterval(real, real + jnp.inf, real, real, whole - 1, whole + _UNFINISHED)
    if k == 0:
        nobody = check_forms(jax.tree.map(lambda a: a[:0], forms), op, (0,))
        return TopK(whole[:0], nobody, jnp.zeros(0, bool), whole, jnp.zeros((), np.int32))
    fixed = lax.stop_gradient((op, vectors))

    def wanted(state: tuple[FormInterval, Array, Array]) -> Array:
        forms, _, _ = state
        contending, _ = contenders(forms, k)
        can_go_on = (forms.status == _UNFINISHED) & (forms.steps < limit)
        return can_go_on & (contending | (forms.steps < 0))

    def one_round(state: tuple[FormInterval, Array, Array], active: Array) -> Any:
        old, total, budget = state
        steps = jnp.minimum(budget, limit)
        new = _run_round(*fixed, active, _bar(scores(old)[0], k), steps, settings)
        forms = jax.tree.map(lambda a, b: jnp.where(active, a, b), new, old)
        return forms, total + jnp.where(active, new.steps, 0), _GROWTH * jnp.minimum(steps, 2**28)

    forms, total, _ = refine_while(wanted, one_round, (forms, whole, jnp.ones((), np.int32)))
    cut_short = (forms.status == _UNFINISHED) & (forms.steps >= limit)
    indices, ties, statuses, status = final_places(forms, k, cut_short)
    winners, best = jax.tree.map(lambda a: a[indices], (vectors, forms))
    best = with_derivative(best._replace(status=statuses), op, winners, limit, settings)
    bounds = check_forms(best, op, (k,))
    return TopK(indices, bounds, ties, total, status)


def scores(forms: Any, present: ArrayLike = True) -> tuple[Array, Array, Array]:
    """The bounds and the values to rank by. Failures come last, with those not `present`."""
    ranked = present & (forms.status < code(Status.BAD_SPECTRUM))
    lower, upper, value = (jnp.where(ranked, field, -jnp.inf) for field in forms[:3])
    return lower, upper, value


def contenders(forms: Any, k: int, present: ArrayLike = True) -> tuple[Bool[Array, " n"], Array]:
    """Which candidates can still change the order, and the lower bound that they must beat."""
    lower, upper, value = scores(forms, present)
    bar = _bar(lower, k)
    return standings(lower, upper, value, k).contending & (upper >= bar), bar


def final_places(
    forms: Any, k: int, cut_short: Array, present: ArrayLike = True
) -> tuple[Array, Array, Array, Array]:
    """The winners, their ties, their statuses, and the status of the whole race."""
    lower, upper, value = scores(forms, present)
    spent = forms.status == code(Status.PRECISION_LIMIT)
    indices = _in_order(jnp.where(spent, lower, value), jnp.where(spent, upper, value), k)
    places = jnp.zeros_like(value).at[indices].set(jnp.arange(k, 0, -1).astype(value.dtype))
    _, ties, contending = standings(lower, upper, places, k)
    reason = jnp.where(jnp.any(contending & cut_short), _UNFINISHED, code(Status.PRECISION_LIMIT))
    faults = jnp.where(forms.status >= code(Status.BAD_SPECTRUM), forms.status, code(Status.OK))
    statuses = jnp.maximum(faults[indices], jnp.where(ties, reason, code(Status.OK)))
    return indices, ties, statuses, jnp.maximum(faults.max(), statuses.max())


def _bar(lower: Array, k: int) -> Array:
    return lower[leaders(lower, k)[-1]]


def _ruled_out(form: FormInterval, bar: Array) -> Array:
    return form.upper < bar


def _run_round(
    op: Operator, vectors: Array, active: Array, bar: Array, steps: Array, settings: Settings
) -> FormInterval:
    """Run the active candidates until they fall below the bar or have taken `steps`."""
    each = lambda option: jnp.broadcast_to(option, active.shape)
    problems = Problems(vectors[:, None], each(bar), each(steps), active)
    return jax.tree.map(jnp.ravel, stages.run(Task(_ruled_out, settings), op, problems)[0])


def _in_order(lower: Array, upper: Array, k: int) -> Int[Array, " k"]:
    """Give each place to the lowest index that nobody left is certainly ahead of."""
    as_tree = k > limits.SCANNED_PLACES and lies_on_cpu()

    def of(ends: Array) -> Tournament:
        # Minus infinity marks those that have their places, so a failure stands just above it.
        return tournament(jnp.fmax(ends, jnp.finfo(ends.dtype).min), as_tree=as_tree)

    def take(left: tuple[Tournament, Tournament], _: None) -> tuple[Any, Array]:
        lowers, uppers = left
        first, _rival = uppers.first_reaching(lowers.greatest())
        return (lowers.with_key(first, -np.inf), uppers.with_key(first, -np.inf)), first

    return lax.scan(take, (of(lower), of(upper)), length=k)[1]
