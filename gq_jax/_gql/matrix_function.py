"""The Jacobi matrix that the iteration builds, and the bounds on `u^T f(A) u` that it gives.

The rules need its eigenvalues, which cost far more than a step does. So they are taken only each
time the steps have grown by a third.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core import limits
from .._core.batching import in_chunks, where_each
from .._core.interval import within_tolerance
from .._core.scaling import epsilon, power, rescale, rescale_interval
from .._core.status import Status, code, final_status, first_fault
from .._matrices.sliced import Columns
from .._operator.operator import Operator
from . import state as gql
from .cg import Scalars, cg_step, depth
from .checkpoints import Checkpoints
from .integrand import Integrand, apply_rule, ritz_pairs
from .loop import refine_while
from .rules import radau_pivot
from .state import FormInterval, Scaling, State

_SIZES = (24, 96, 320, 1024)  # a Jacobi matrix is padded to the first of these that holds it

AtSize = Callable[[Callable[[int], Any]], Any]


class MatrixFunction(NamedTuple):
    """Forms of `f(op - shift I)`. With a preconditioner, `op` stands for `M^-1 A`."""

    op: Operator
    f: Integrand
    shift: Float[Array, ""]


class Jacobi(NamedTuple):
    """One Jacobi matrix per column, in the scaled units. The first axis of a leaf is the column."""

    diagonal: Float[Array, "w m"]  # the entry after the last still lacks its pivot
    beside: Float[Array, "w m"]
    left: Array  # the pivots that complete the two Radau rules
    right: Array
    left_holds: Array  # whether the left node is known to be below the spectrum
    last_square: Array  # log of the squared last orthonormal polynomial at the right node
    all_squares: Array  # log of the sum of those squares, the reciprocal of that node's weight
    steps: Array
    status: Array


class Lanczos(NamedTuple):
    """What stays fixed while a block of forms is refined."""

    fA: MatrixFunction
    scaling: Scaling
    left_node: Array
    unit: Array  # an eigenvalue is `unit` times its value in the scaled units

    @staticmethod
    def of(fA: MatrixFunction) -> "Lanczos":
        """Place the nodes. No later step can move one, so the left stands well back."""
        scaling = gql.scaling_of(fA.op)
        nodes = scaling.nodes
        scaled = fA.op.preconditioner is None
        unit = power(scaling.exponent if scaled else 0 * scaling.exponent, nodes.left)
        return Lanczos(fA, scaling, jnp.maximum(nodes.probe, nodes.left / 2), unit)

    def start(self, columns: Columns) -> State:
        """The state before any product."""
        return gql.start(self.fA.op, self.scaling, columns)

    def step(self, state: State, active: Bool[Array, " w"]) -> tuple[State, Scalars]:
        """One product. The residual keeps its first length, so it never underflows."""
        e = self.scaling.exponent
        rr = state.bracket.rules.rr
        steps = state.bracket.steps
        (r, p, _, _), step, _ = cg_step(self.fA.op, e, state.vectors, rr, steps, active)
        back = jnp.where(active & (step.beta > 0), lax.rsqrt(step.beta), 1)[None]
        return state._replace(vectors=state.vectors._replace(r=r * back, p=p * back)), step

    def points(self, values: Array) -> Array:
        """Scaled Ritz values as arguments of f."""
        return jnp.maximum(values, self.left_node) * self.unit - self.fA.shift


def _at_size(function: Callable[[int], Any], rows: Array, most: int, skip: Array) -> Any:
    """`function(m)` for a small static m that is at least `rows`, or zeros if `skip`."""
    sizes = [size for size in _SIZES if 2 * size <= most] + [most]
    nothing = lambda: jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: function(sizes[0])))
    index = jnp.where(skip, len(sizes), jnp.sum(rows > np.array(sizes, np.int32)))
    return lax.switch(index, [partial(function, size) for size in sizes] + [nothing])


def for_each_column(
    run: Lanczos, function: Callable[[Jacobi, AtSize], Any], jacobi: Jacobi, skip: Array
) -> Any:
    """`function(column, at_size)` of each Jacobi matrix, where a skipped one gives zeros.

    `at_size(work)` is `work(m)` for a static m that holds the matrix. A CPU takes the columns in
    turn, each at its own size. An accelerator takes many at once, at the size of the largest.
    """
    most = jacobi.diagonal.shape[1]

    def alone(item: tuple[Jacobi, Array]) -> Any:
        column, skip = item
        return function(column, lambda work: _at_size(work, column.steps + 1, most, skip))

    if run.fA.op.matrix.on_cpu:
        return lax.map(alone, (jacobi, skip))
    zeros = partial(jax.tree.map, jnp.zeros_like)
    columns = where_each(skip, zeros(jacobi), jacobi)

    def together(size: int) -> Any:
        of_columns = jax.vmap(lambda column: function(column, lambda work: work(size)))
        return in_chunks(of_columns, columns, max(limits.EIGENVECTOR_ENTRIES // size**2, 1))

    found = _at_size(together, columns.steps.max() + 1, most, skip.all())
    return where_each(skip, zeros(found), found)


def _extend(run: Lanczos, old: Jacobi, step: Scalars) -> Jacobi:
    """Add the row that a step gives."""
    alpha = step.alpha
    beta = step.beta
    nodes = run.scaling.nodes
    bounded = run.fA.f.kind != "other"
    left, below = radau_pivot(old.left, run.left_node, step)
    right, above = radau_pivot(old.right, nodes.right, step)
    probed = nodes.probe == run.left_node
    capped = jnp.isfinite(nodes.right)
    outside = (probed & (below <= 0)) | (capped & (above >= 0))
    status = first_fault(old.status, ~jnp.isfinite(alpha + beta), Status.NONFINITE)
    status = first_fault(status, (alpha <= 0) & nodes.sound, Status.NOT_POSITIVE_DEFINITE)
    status = first_fault(status, alpha <= 0, Status.PRECISION_LIMIT)
    status = first_fault(status, outside & bounded, Status.BAD_SPECTRUM)
    status = first_fault(status, beta == 0, Status.PRECISION_LIMIT)
    column = jnp.arange(alpha.size)
    k = old.steps
    growth = 2 * jnp.log(jnp.abs(jnp.where(capped, above, 1))) - jnp.log(beta)
    last_square = old.last_square + growth
    new = Jacobi(
        diagonal=old.diagonal.at[column, k].add(1 / alpha).at[column, k + 1].set(beta / alpha),
        beside=old.beside.at[column, k].set(-jnp.sqrt(beta) / alpha),
        left=jnp.where(below > 0, left, run.left_node),
        right=right,
        left_holds=old.left_holds & (below > 0),
        last_square=last_square,
        all_squares=jnp.logaddexp(old.all_squares, last_square),
        steps=k + 1,
        status=status,
    )
    return where_each(alpha > 0, new, old._replace(status=status))


def _rules(run: Lanczos, column: Jacobi, at_size: AtSize) -> tuple[Array, Array]:
    """The values and roundings of the left rule and the right, for a vector of length one.

    Gauss stands in for the right rule when no right node is proved, and for both with no bounds.
    """
    f = run.fA.f
    nodes = run.scaling.nodes
    k = column.steps
    eps = epsilon(column.diagonal)
    most = column.diagonal.size

    def rule(pivot: Array, on_right: Array) -> tuple[Array, Array]:
        radau = jnp.isfinite(pivot)
        diagonal = column.diagonal.at[k].add(jnp.where(radau, pivot, 0))

        def decompose(size: int) -> tuple[Array, ...]:
            rows = k + radau.astype(k.dtype)
            values, vectors = ritz_pairs(diagonal[:size], column.beside[:size], rows)
            return tuple(jnp.pad(a, (0, most - size)) for a in (values, vectors[0]))

        values, first = at_size(decompose)
        fixed = radau & (jnp.arange(most) == jnp.where(on_right, jnp.argmax(values), 0))
        log_weights = 2 * jnp.log(jnp.abs(first))
        # The eigenvector cannot resolve the tiny weight of a node far beyond the spectrum.
        tiny = fixed & on_right & (log_weights < 1.5 * math.log(eps))
        log_weights = jnp.where(tiny, -column.all_squares, log_weights)
        growth = 4 + jnp.sqrt(k.astype(values.dtype))
        spread = growth * jnp.where(fixed & on_right, 0, values).max() + 4 * values.max()
        backward_error = (2 * nodes.backward_error + eps * spread) * run.unit
        return apply_rule(f, run.points(values), log_weights, ~fixed, backward_error)

    if f.kind == "other":
        value, rounding = rule(jnp.full_like(column.left, jnp.inf), jnp.array(True))
        return jnp.stack([value, value]), jnp.stack([rounding, rounding])
    right = jnp.where(jnp.isfinite(nodes.right), column.right, jnp.inf)
    return jax.vmap(rule)(jnp.stack([column.left, right]), jnp.array([False, True]))


def bounds_of(run: Lanczos, old: FormInterval, jacobi: Jacobi, wanted: Array) -> FormInterval:
    """The bounds that the Jacobi matrices now give, for vectors of length one."""
    f = run.fA.f
    skip = ~wanted | (jacobi.status >= code(Status.BAD_SPECTRUM)) | (jacobi.steps == 0)
    values, roundings = for_each_column(run, partial(_rules, run), jacobi, skip)
    left, right = values.T
    left_pad, right_pad = roundings.T
    ended = jacobi.status != code(Status.OK)
    if f.kind == "other":  # the change since the last look stands in for the error
        gap = jnp.where(ended, 0, jnp.where(old.steps > 0, jnp.abs(right - old.value), jnp.inf))
        lower = right - gap - right_pad
        upper = right + gap + right_pad
        value = right
        finite = ~jnp.isnan(right)
    else:
        gap = jnp.abs(left - right)
        value = jnp.where(jacobi.left_holds, left / 2 + right / 2, right)
        value = jnp.where(jnp.isfinite(value), value, left)
        left_pad = jnp.where(jacobi.left_holds, left_pad, jnp.inf)
        if f.left_rule_is_lower:
            lower = left - left_pad
            upper = right + right_pad
        else:
            lower = right - right_pad
            upper = left + left_pad
        exhausted = (jacobi.steps > 0) & (jacobi.all_squares == jnp.inf)
        signed = exhausted | (jacobi.steps > max(int(f.power // 2), 0))
        lower = jnp.fmax(old.lower, jnp.where(signed, lower, -jnp.inf))
        upper = jnp.fmin(old.upper, jnp.where(signed, upper, jnp.inf))
        gap = jnp.where(signed, gap, jnp.inf)
        finite = jnp.isfinite(jnp.fmin(left, right))
    status = jnp.where(finite, jacobi.status, code(Status.NONFINITE))
    status = first_fault(status, gap <= roundings.min(axis=1) / 4, Status.PRECISION_LIMIT)
    lost = status >= code(Status.BAD_SPECTRUM)
    new = FormInterval(
        lower=jnp.where(lost, -jnp.inf, lower),
        upper=jnp.where(lost, jnp.inf, upper),
        value=jnp.where(lost, jnp.nan, jnp.clip(value, lower, upper)),
        error=old.error,
        steps=jacobi.steps,
        status=status,
    )
    return where_each(wanted, new, old)


class Start(NamedTuple):
    """A run before its first product."""

    state: State
    jacobi: Jacobi
    unit: FormInterval  # the bounds for vectors of length one
    scaled: Callable[[FormInterval], FormInterval]  # from such bounds to those of the columns


def start_run(run: Lanczos, columns: Columns, max_steps: int) -> Start:
    """The state, the empty Jacobi matrices and the first bounds of these columns."""
    state = run.start(columns)
    nodes = run.scaling.nodes
    mass = state.bracket.rules.rr
    e = 2 * state.exponent
    if run.fA.op.preconditioner is not None:
        e = gql.form_exponent(state)
    zero = jnp.zeros_like(mass)
    steps = jnp.zeros(mass.shape, np.int32)
    status = state.bracket.status
    rows = jnp.zeros((mass.size, max_steps + 1), mass.dtype)
    holds = jnp.broadcast_to(nodes.sound, mass.shape)
    jacobi = Jacobi(
        rows, rows, zero + run.left_node, zero + nodes.right, holds, zero, zero, steps, status
    )
    lost = status >= code(Status.BAD_SPECTRUM)
    reach = jnp.where((mass == 0) & ~lost, zero, jnp.inf)
    least = jnp.where(lost, -reach, 0) if run.fA.f.is_positive else -reach
    first = FormInterval(least, reach, jnp.where(lost, jnp.nan, zero), zero, steps, status)
    slack = epsilon(mass) * (depth(columns) + 2)

    def scaled(unit: FormInterval) -> FormInterval:
        times = lambda a: jnp.where(lost, a, a * mass)
        lower = times(unit.lower) * jnp.where(unit.lower > 0, zero + 1 - slack, 1 + slack)
        upper = times(unit.upper) * jnp.where(unit.upper > 0, zero + 1 + slack, 1 - slack)
        lower, upper = rescale_interval(lower, upper, e)
        value = jnp.clip(rescale(times(unit.value), e), lower, upper)
        return unit._replace(lower=lower, upper=upper, value=value)

    return Start(state, jacobi, first, scaled)


def integrate(
    run: Lanczos,
    columns: Columns,
    rtol: Array,
    atol: Array,
    max_steps: int,
    checkpoints: Checkpoints | None = None,
) -> tuple[FormInterval, Jacobi, Checkpoints | None]:
    """Bounds on each column's form, refined until close enough, and the checkpoints filled in."""
    state, jacobi, first, scaled = start_run(run, columns, max_steps)

    def settled(unit: FormInterval) -> Array:
        return within_tolerance(*scaled(unit)[:2], rtol, atol)

    def wanted(carry: tuple[State, Jacobi, Any, FormInterval]) -> Array:
        *_, unit = carry
        return (unit.status == code(Status.OK)) & (unit.steps < max_steps) & ~settled(unit)

    def one_step(carry: tuple[State, Jacobi, Any], active: Array) -> tuple[State, Jacobi, Any]:
        state, jacobi, checkpoints = carry
        step_number = jacobi.steps.max()  # the active columns keep abreast
        checkpoints = checkpoints and checkpoints.note(state, step_number)
        state, step = run.step(state, active)
        return state, where_each(active, _extend(run, jacobi, step), jacobi), checkpoints

    def one_stretch(carry: tuple[State, Jacobi, Any, FormInterval], active: Array) -> Any:
        state, jacobi, checkpoints, unit = carry
        goal = jnp.minimum(unit.steps + jnp.maximum(unit.steps // 3, 2), max_steps)
        short = lambda s: active & (s[1].status == code(Status.OK)) & (s[1].steps < goal)
        state, jacobi, checkpoints = refine_while(short, one_step, (state, jacobi, checkpoints))
        return state, jacobi, checkpoints, bounds_of(run, unit, jacobi, active)

    _, jacobi, checkpoints, unit = refine_while(
        wanted, one_stretch, (state, jacobi, checkpoints, first)
    )
    return (
        scaled(unit)._replace(status=final_status(unit.status, settled(unit))),
        jacobi,
        checkpoints,
    )
