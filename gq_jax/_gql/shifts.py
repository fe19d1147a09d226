"""Quadrature for many ridges from the products of one.

The Lanczos vectors of `A + s I` do not depend on s. So conjugate gradients runs for the least ridge
alone, and the stationary qd transform turns its scalars into those of every other (Frommer and
Glassner 1998). Each ridge then takes the usual rules.

A call is written for one operator, and mapped over its shifts by `vmap`. `sharing_products` gives
the iteration at the heart of that call a batching rule of its own. So all that lies around the
iteration, derivatives included, is written once.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Float

from .._core import limits
from .._core.batching import in_chunks, where_each
from .._core.programs import jit
from .._core.scaling import epsilon, rescale
from .._core.status import Status, code
from .._matrices.sliced import Columns
from .._operator.operator import Operator, Spectrum
from .._operator.shifted import depth_under_zero, shifted
from . import scheduler
from . import state as gql
from .bracket import tighten
from .cg import Scalars, Vectors, cg_step, depth
from .loop import refine_while
from .scheduler import Answers, Problems, Scheduler, Task
from .state import State

Result = TypeVar("Result")


class Ridge(NamedTuple):
    """All that differs among the shifts of an operator. For several, each leaf has a first axis."""

    ridge: Array
    spectrum: Spectrum

    @staticmethod
    def of(op: Operator) -> "Ridge":
        """The operator's own."""
        return Ridge(op.ridge, op.spectrum)

    def on(self, op: Operator) -> Operator:
        """The same matrix with this ridge."""
        return dataclasses.replace(op, ridge=self.ridge, spectrum=self.spectrum)

    def above(self, anchor: Operator) -> Float[Array, ""]:
        """How much greater it is than the anchor's."""
        return self.ridge.min() - anchor.ridge.min()


def sharing_products(
    alone: Callable[[Operator, Any], Result], together: Callable[[Operator, Ridge, Any], Result]
) -> Callable[[Operator, Any], Result]:
    """`alone(op, items)`, which when mapped over shifts is `together(anchor, ridges, items)`."""
    mappable = custom_vmap(alone)

    @mappable.def_vmap
    def rule(count: int, mapped: list[Any], op: Operator, items: Any) -> Any:
        if any(jax.tree.leaves((mapped[0].matrix, mapped[1]))):
            axes = jax.tree.map(lambda has_axis: 0 if has_axis else None, tuple(mapped))
            result = jax.vmap(alone, axes)(op, items)
        else:
            spread = lambda leaf, has: leaf if has else jnp.broadcast_to(leaf, (count, *leaf.shape))
            ridges = jax.tree.map(spread, Ridge.of(op), Ridge.of(mapped[0]))
            result = together(_anchor(op, ridges), ridges, items)
        return result, jax.tree.map(lambda _: True, result)

    return mappable


def _anchor(op: Operator, ridges: Ridge) -> Operator:
    """The operator that takes the products: that of the least ridge which has no fault.

    A ridge that is lost in rounding is lifted clear, or its breakdown would stop the others too.
    """
    faulty = ridges.spectrum.status != code(Status.OK)
    sizes = jax.vmap(jnp.min)(ridges.ridge)
    least = jnp.argmin(jnp.where(faulty, jnp.inf, sizes))
    ridge, spectrum = jax.tree.map(lambda leaf: leaf[least], ridges)
    op = Ridge(ridge, spectrum).on(op)
    # A ridge is a floor only once it is twice as great as the rounding of the entries.
    for_entries = jnp.where(spectrum.floor.known, 0, 2.01 * depth_under_zero(op))

    def least_safe_floor(op: Operator) -> Array:
        for_products = 4 * epsilon(op) * op.spectrum.backward_error
        return jnp.maximum(for_products, for_entries)

    is_lost = spectrum.lower < least_safe_floor(op)
    # Even a shift of zero adds rounding of its own, which the lifted ridge must clear too.
    no_shift = jnp.zeros_like(spectrum.lower)
    lift = least_safe_floor(shifted(op, no_shift)) - spectrum.lower
    lifted = Ridge.of(shifted(op, lift))
    return jax.tree.map(partial(jnp.where, is_lost), lifted, Ridge.of(op)).on(op)


@jit
def anchor_is_sure(op: Operator, shifts: Float[Array, " shifts"]) -> Bool[Array, ""]:
    """Whether the floor of the ridge that takes the products is known, and not only estimated."""
    ridges = jax.vmap(lambda shift: Ridge.of(shifted(op, shift)))(shifts)
    return _anchor(op, ridges).spectrum.floor.known


def run(task: Task, op: Operator, problems: Problems) -> Answers:
    """`scheduler.run`, for a call that is mapped over shifts."""
    return sharing_products(partial(scheduler.run, task), partial(_together, task))(op, problems)


def _together(task: Task, anchor: Operator, ridges: Ridge, problems: Problems) -> Answers:
    """The answers for each ridge, along a first axis."""
    count, group, n = problems.vectors.shape
    if count == 0:
        return jax.vmap(lambda _: scheduler.blank(task, problems))(ridges)
    anchor = dataclasses.replace(anchor, matrix=anchor.matrix.for_run())
    copies = len(ridges.ridge) if task.keep_x else 1  # a solution needs vectors of its own
    width = min(anchor.matrix.width, limits.WORK_ENTRIES // (n * copies))
    of_chunk = lambda some: _swapped(_iterate(task, anchor, ridges, some))
    return _swapped(in_chunks(of_chunk, problems, max(width // group, 1)))


def _swapped(answers: Answers) -> Answers:
    return jax.tree.map(lambda leaf: jnp.swapaxes(leaf, 0, 1), answers)


class _Follower(NamedTuple):
    """One ridge's part in a run."""

    state: State  # it holds no residual, and other vectors only if the solution is wanted
    share: Float[Array, " w"]  # its residual is this times the anchor's
    added: Float[Array, " w"]  # its next pivot less the anchor's, in the anchor's units


def _iterate(task: Task, anchor: Operator, ridges: Ridge, problems: Problems) -> Answers:
    held = jnp.arange(len(problems.vectors), dtype=np.int32)
    of = lambda op: Scheduler(task, op, gql.scaling_of(op), problems)
    first = of(anchor).start(held)
    e = first.scaling.exponent
    offset = lambda ridge: rescale(ridge.above(anchor), -e)

    def start(ridge: Ridge) -> _Follower:
        state = of(ridge.on(anchor)).start(held)
        _, p, x, _ = state.vectors
        vectors: Any = Vectors(None, p, x, None) if task.keep_x else None  # type: ignore
        ones = jnp.ones_like(state.bracket.lower)
        return _Follower(state._replace(vectors=vectors), ones, offset(ridge) * ones)

    def is_open(carry: tuple[Vectors, Array, _Follower]) -> Bool[Array, "shifts w"]:
        return jax.vmap(lambda state: of(anchor).open(state, held).ravel())(carry[2].state)

    def step(carry: tuple[Vectors, Array, _Follower], active: Array) -> Any:
        vectors, rr, followers = carry
        needed = active.any(axis=0)
        vectors, scalars, _ = cg_step(anchor, e, vectors, rr, first.bracket.steps, needed)
        follow = partial(_follow, task, scalars, vectors.r, e)
        followers = jax.vmap(follow)(followers, jax.vmap(offset)(ridges), active)
        return vectors, scalars.rr, followers

    carry = (first.vectors._replace(x=None), first.bracket.rules.rr, jax.vmap(start)(ridges))
    followers = refine_while(is_open, step, carry)[2]
    return jax.vmap(lambda state: of(anchor).answers(state, held))(followers.state)


def _follow(
    task: Task, step: Scalars, r: Columns, e: Array, old: _Follower, offset: Array, active: Array
) -> _Follower:
    """A ridge after the anchor's step. The anchor's matrix is scaled by `2**-e`."""
    state = old.state
    units = state.scaling.exponent - e
    growth = 1 + step.alpha * old.added  # its pivot over the anchor's
    ratio = jnp.where(active & (growth > 0), 1 / growth, 0)
    share = old.share * ratio
    own = Scalars(
        alpha=rescale(step.alpha * ratio, units),
        beta=step.beta * ratio**2,
        curvature=rescale(step.curvature * growth, -units) * old.share**2,
        rr=step.rr * share**2,
    )
    bracket = tighten(state.bracket, own, state.scaling.nodes, depth(r), solving=task.solving)
    state = state._replace(bracket=where_each(active, bracket, state.bracket))
    if task.keep_x:
        _, p, x, _ = state.vectors
        turned = jnp.where(active[None], share[None] * r + own.beta[None] * p, p)
        moved = x + jnp.where(active[None], own.alpha[None] * p, 0)  # type: ignore
        state = state._replace(vectors=state.vectors._replace(p=turned, x=moved))
    return _Follower(state, share, offset + step.beta * old.added * ratio)
