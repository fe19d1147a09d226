"""Gauss quadrature by Lanczos (GQL), the paper's Algorithm 1: its state and its step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._core.batching import where_each
from .._core.host import detached, namespace
from .._core.scaling import epsilon, exponent, power, rescale, rescale_interval
from .._core.status import Status, code
from .._matrices.sliced import Columns
from .._operator.operator import Operator, working_spectrum
from .bracket import Bracket, ends, estimate, first_bracket, solution_error, tighten
from .cg import Vectors, cg_step, depth, dots, preconditioned
from .rounding import Measured
from .rules import Nodes, Textbook, place_nodes


class Scaling(NamedTuple):
    """The units of a run, in which the matrix is `A / 2**exponent`."""

    exponent: Int[Array, ""]
    nodes: Nodes
    fault: Int[Array, ""]


class FormInterval(NamedTuple):
    """What is known of forms, in the caller's units."""

    lower: Array
    upper: Array
    value: Array
    error: Array  # bounds the A-norm of the error in the solution
    steps: Array
    status: Array


def scaling_of(op: Operator, evenness: Array | None = None) -> Scaling:
    """Scale the operator and place the nodes. With an `evenness` it may be semidefinite."""
    xp = namespace(op.spectrum)
    own, spectrum = detached((op.spectrum, working_spectrum(op)))
    e = exponent(own.backward_error) - exponent(xp.asarray(op.matrix.roundoff(), op.dtype))
    e = xp.where(own.backward_error > 0, e, 0)
    e = xp.maximum(e, 2 - jnp.finfo(op.dtype).maxexp)
    # A preconditioner is scaled with A, which leaves the spectrum of M^-1 A as it is.
    unit = power(-e, own.upper) if op.preconditioner is None else 1
    nodes = place_nodes(
        spectrum.lower * unit,
        xp.where(spectrum.upper_proved, spectrum.upper * unit, xp.inf),
        spectrum.backward_error * unit * epsilon(op),
        evenness,
    )
    fault = xp.maximum(own.status, spectrum.status)
    if evenness is None:
        fault = xp.where(spectrum.singular, code(Status.NOT_POSITIVE_DEFINITE), fault)
    return Scaling(e, nodes, fault)


def _shown(name: str) -> property:
    return property(lambda state: getattr(state.shown, name))


class State(NamedTuple):
    """One iterate of a batch of forms: a pytree of arrays for `jit`, `vmap` and `scan`.

    `gauss` and `radau_right` are the textbook lower bounds, and `radau_left` and `lobatto` the
    upper ones. `lower` and `upper` allow for rounding, and are the ones to rely on. Once `status`
    is no longer `OK`, more steps change nothing; `PRECISION_LIMIT` then means converged. These and
    `steps` are public. The fields that it stores are not, and may change.
    """

    scaling: Scaling  # all the forms share it; in every other leaf they lie along the last axis
    exponent: Int[Array, " w"]  # a column stands for `u / 2**exponent`
    vectors: Vectors
    bracket: Bracket
    measured: Measured | None  # with a preconditioner
    textbook: Textbook | None = None  # these three only where a caller steps by hand
    shown: Any = None
    flushed: Array | None = None  # how far underflow in the vector can have moved the form

    gauss = _shown("gauss")
    radau_right = _shown("radau_right")
    lobatto = _shown("lobatto")
    radau_left = _shown("radau_left")
    lower, upper, steps, status = map(_shown, ("lower", "upper", "steps", "status"))

    def __repr__(self) -> str:
        return repr(self.shown).replace("History", "State")


def start(
    op: Operator, scaling: Scaling, columns: Columns, keep_x: bool = False, basis: int = 0
) -> State:
    """Iterate zero, which takes no product. `basis` is how many residuals to keep."""
    # Callers hold their vectors as rows, and reading them that way halves the cost of a start.
    e = exponent(lax.stop_gradient(jnp.abs(columns.T).max(1)))
    plain = op.preconditioner is None
    rows = columns.T * power(-e, columns)[:, None]
    r = columns * power(-e, columns)[None]
    p = preconditioned(op, scaling.exponent, r)
    rr = jax.vmap(lambda a, b: dots(a[:, None], b[:, None])[0])(rows, rows if plain else p.T)
    # The preconditioner's own rounding is sized by the backward error of `M^-1 A`.
    extra = 0 if plain else scaling.nodes.backward_error / epsilon(r)
    bracket = first_bracket(rr, scaling.nodes, depth(r) + extra)
    faulty = scaling.fault != code(Status.OK)
    bracket = bracket._replace(
        lower=jnp.where(faulty, 0, bracket.lower),
        upper=jnp.where(faulty, jnp.inf, bracket.upper),
        status=jnp.maximum(bracket.status, scaling.fault),
    )
    x = jnp.zeros_like(r) if keep_x or not plain else None
    kept = jnp.zeros((basis, *r.shape), r.dtype) if basis else None
    measured = None if plain else Measured(jnp.zeros_like(rr), jnp.zeros_like(rr))
    return State(scaling, e, Vectors(r, p, x, kept), bracket, measured)


def step(op: Operator, state: State, active: Bool[Array, " w"], *, solving: bool = False) -> State:
    """One iteration of Algorithm 1, and so one product. Forms that are not active stay put."""
    e, nodes, _ = state.scaling
    old = state.bracket
    rr = state.bracket.rules.rr
    vectors, scalars, q = cg_step(op, e, state.vectors, rr, old.steps, active)
    measured = state.measured
    rounding = None
    if op.preconditioner and measured and vectors.x is not None:
        weights = op.preconditioner.error_weights(op.spectrum.backward_error) * power(-e, q)
        measured = measured.update(state.vectors, vectors.x, q, rr, scalars.alpha, weights)
        rounding = measured.product_rounding()
    bracket = tighten(old, scalars, nodes, depth(q), by_products=rounding, solving=solving)
    textbook = state.textbook and state.textbook.update(rr, scalars)
    bracket = where_each(active, bracket, old)
    return state._replace(
        vectors=vectors, bracket=bracket, measured=measured, textbook=textbook, shown=None
    )


def map_forms(function: Callable[..., Array], *states: State) -> State:
    """Apply a function to every leaf that holds the forms along its last axis."""
    mapped = jax.tree.map(function, *(state._replace(scaling=None) for state in states))
    return mapped._replace(scaling=states[0].scaling)


def form_exponent(state: State) -> Int[Array, " w"]:
    """A form in the caller's units is `2**form_exponent` times that in the state's."""
    return 2 * state.exponent - state.scaling.exponent


def read(state: State) -> FormInterval:
    """The bounds so far, in the caller's units."""
    bracket = state.bracket
    error = solution_error(state.bracket, state.scaling.nodes)
    found = FormInterval(*ends(bracket), estimate(bracket), error, bracket.steps, bracket.status)
    return unscaled(found, form_exponent(state))


def unscaled(found: FormInterval, e: Array) -> FormInterval:
    """The interval of a form that is `2**e` times as large."""
    lower, upper = rescale_interval(found.lower, found.upper, e)
    error = found.error * jnp.where(e % 2 == 1, 2**0.5, 1).astype(lower.dtype)
    value = jnp.clip(rescale(found.value, e), lower, upper)
    return FormInterval(lower, upper, value, rescale(error, e // 2), found.steps, found.status)


def solution(state: State) -> Columns:
    """`A^-1 u` by the right Radau rule. Its squared A-norm error is at most the bounds' gap."""
    _, p, x, _ = state.vectors
    status = state.bracket.status
    assert x is not None
    x += jnp.where(status < code(Status.BAD_SPECTRUM), 1 / state.bracket.rules.right, 0)[None] * p
    x = rescale(x, (state.exponent - state.scaling.exponent)[None])
    return jnp.where(status[None] < code(Status.NOT_POSITIVE_DEFINITE), x, jnp.nan)
