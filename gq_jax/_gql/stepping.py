"""The state and the step that `bif` runs, in the caller's hands, with all four rules on show."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .. import _inputs as inputs
from .._core.devices import on_their_device
from .._core.host import is_traced
from .._core.memory import require_memory
from .._core.programs import jit
from .._core.scaling import power, rescale
from .._core.status import FORM_REMEDIES, Status, code, report
from .._operator.build import build
from .._operator.operator import Operator, for_quadrature, own_lambda_min, working_spectrum
from .._operator.precision import widen
from . import state as gql
from .arguments import operator_and_vectors, step_limit
from .rules import Textbook
from .settings import Settings
from .state import State
from .underflow import flush_error


class History(eqx.Module):
    """Every iterate, with the fields of `State`. Entry i - 1 of the last axis is iterate i."""

    gauss: Float[Array, "..."]
    radau_right: Float[Array, "..."]
    radau_left: Float[Array, "..."]
    lobatto: Float[Array, "..."]
    lower: Float[Array, "..."]
    upper: Float[Array, "..."]
    steps: Int[Array, "..."]
    status: Int[Array, "..."]

    def __repr__(self) -> str:
        if is_traced(self) or self.lower.size == 0:
            return f"History(shape={self.lower.shape})"
        low, high, steps = (a.ravel()[-1] for a in (self.lower, self.upper, self.steps))
        return f"History(shape={self.lower.shape}, last in [{low:.8g}, {high:.8g}], {steps} steps)"


def _publish(shape: tuple[int, ...], state: State) -> State:
    """Fill in the public fields, and move the batch to the leading axes, where `vmap` has it."""
    assert state.textbook is not None and state.flushed is not None
    found = gql.read(state)
    e = gql.form_exponent(state)
    rules = state.textbook[:4]
    lost = found.status >= code(Status.NOT_POSITIVE_DEFINITE)
    gauss, right, left, lobatto = (jnp.where(lost, jnp.nan, rescale(rule, e)) for rule in rules)
    lower = found.lower - state.flushed
    upper = found.upper + state.flushed
    shown = History(gauss, right, left, lobatto, lower, upper, found.steps, found.status)
    leading = lambda a: jnp.moveaxis(a, -1, 0).reshape(shape + a.shape[:-1])
    scaling = jax.tree.map(lambda a: jnp.broadcast_to(a, shape), state.scaling)
    return gql.map_forms(leading, state._replace(scaling=scaling, shown=shown))


@partial(jit, static_argnums=2)
def _init(op: Operator, u: Array, settings: Settings) -> State:
    op = for_quadrature(op)
    state = gql.start(op, gql.scaling_of(op), u.reshape(-1, op.size).T, basis=settings.basis)
    unit = power(-state.scaling.exponent, u) if op.preconditioner is None else 1
    spectrum = working_spectrum(op)
    textbook = Textbook.start(state.bracket.rules.rr, spectrum.lower * unit, spectrum.upper * unit)
    rows = u.reshape(-1, op.size)
    flushed = jnp.zeros_like(rows[:, 0])
    if settings.near_underflow:
        flushed = flush_error(rows, rows, own_lambda_min(op))
    return _publish(u.shape[:-1], state._replace(textbook=textbook, flushed=flushed))


@jit
def _step(op: Operator, state: State) -> State:
    shape = state.exponent.shape
    if 0 in shape:
        return state
    trailing = lambda a: jnp.moveaxis(a.reshape(-1, *a.shape[len(shape) :]), 0, -1)
    scaling = jax.tree.map(lambda a: a.ravel()[0], state.scaling)
    state = gql.map_forms(trailing, state._replace(scaling=scaling))
    return _publish(
        shape, gql.step(for_quadrature(op), state, state.bracket.status == code(Status.OK))
    )


@partial(jit, static_argnums=(2, 3))
def _history(op: Operator, u: Array, num_steps: int, basis: int) -> tuple[History, Array]:
    record = lambda state, _: (following := _step(op, state), following.shown)
    last, iterates = jax.lax.scan(record, _init(op, u, basis), length=num_steps)
    fault = jnp.where(last.status >= code(Status.BAD_SPECTRUM), last.status, code(Status.OK))
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -1), iterates), fault


@on_their_device
def init(op: Any, u: ArrayLike) -> State:
    """Iterate zero for the form `u^T A^-1 u`, which takes no product. Leading axes are a batch.

    Args:
        op: an operator, or anything that `as_operator` takes.
        u: a vector along the last axis. Leading axes are a batch.

    Returns:
        A `State`.

    Raises:
        ValueError: if u does not fit the matrix, or that is not real, square and symmetric.

    Source:
        Li, Sra and Jegelka (2016), Algorithm 1.

    Example:
        ```python
        A = np.array([[2.0, 1.0], [1.0, 2.0]])
        state = gq.gql.init(A, [1.0, 0.0])
        assert state.lower <= 2 / 3 <= state.upper
        ```
    """
    op, (u,), settings = operator_and_vectors(op, u=u)
    return _init(op, u, settings)


@on_their_device
def step(op: Any, state: State) -> State:
    """The next iterate, which takes one product. `op` must be the one given to `init`.

    Args:
        op: an operator, or anything that `as_operator` takes.
        state: the result of `init` or of an earlier step.

    Returns:
        The next `State`. A fault in the matrix shows in its `status`.

    Raises:
        ValueError: if the state was not made by `init` for this matrix.

    Source:
        Li, Sra and Jegelka (2016), Algorithm 1.

    Example:
        ```python
        A = np.array([[2.0, 1.0], [1.0, 2.0]])
        state = gq.gql.step(A, gq.gql.init(A, [1.0, 0.0]))
        assert np.isclose(state.gauss, 1 / 2)
        ```
    """
    op = build(op, effort="survey")
    if not isinstance(state, State) or state.vectors.r.shape[-1] != op.size:
        raise ValueError("state must come from init or step, and op must be the one given to init.")
    return _step(op if op.dtype == state.lower.dtype else widen(op), state)


@on_their_device
def history(
    op: Any, u: ArrayLike, num_steps: int, *, reorthogonalize: bool = False, throw: bool = True
) -> History:
    """Iterates 1 to `num_steps` of all four rules, along the last axis.

    With `throw=False` a false spectrum or a bad matrix only shows in `status`.

    Args:
        op: an operator, or anything that `as_operator` takes.
        u: a vector along the last axis. Leading axes are a batch.
        num_steps: how many steps to take.
        reorthogonalize, throw: as for `bif`.

    Returns:
        A `History`, which has the fields of a `State` at every step.

    Raises:
        ValueError: if an argument has the wrong shape or value, or with `throw`, if the matrix
            proves not to be finite and positive definite.

    Source:
        Li, Sra and Jegelka (2016), Algorithm 5.

    Example:
        ```python
        A = np.array([[2.0, 1.0], [1.0, 2.0]])
        assert np.allclose(gq.gql.history(A, [1.0, 0.0], 2).gauss, [1 / 2, 2 / 3])
        ```
    """
    op, (u,), settings = operator_and_vectors(op, u=u)
    num_steps = inputs.as_count(num_steps, "num_steps", most=2**31 - 1)
    require_memory(
        num_steps * max(np.size(u) // op.size, 1) * 8 * 2 * op.dtype.itemsize,
        f"A history of {num_steps:,} steps",
        "Lower num_steps, or use gq.bif, which keeps only the last.",
    )
    _, basis = step_limit(op, num_steps, reorthogonalize)
    iterates, fault = _history(op, u, num_steps, settings._replace(basis=basis))
    report(fault, throw, FORM_REMEDIES)
    return iterates
