"""The two stages, made differentiable by implicit rules.

With `x = A^-1 u`, the form changes by `2 x^T du - x^T dA x`, and x by `A^-1 (du - dA x)`. The
iteration already carries x, so a first derivative takes no second solve and keeps no steps.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.sharding import Mesh
from jaxtyping import Array, Float

from .._certify import stages
from .._core.derivatives import change_in, with_deferred_derivative
from .._core.mesh import shard_batch
from .._core.scaling import epsilon
from .._gql.loop import default_max_steps
from .._gql.scheduler import Answers, Problems, Task
from .._gql.settings import Settings
from .._gql.state import FormInterval
from .._operator.operator import Operator, multiply

Groups = Float[Array, "problems group n"]


def multiply_rows(op: Operator, rows: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
    """Multiply any number of vectors, a block at a time."""
    flat = rows.reshape(-1, op.size)
    width = op.matrix.width
    whole = flat.shape[0] // width * width if flat.shape[0] > 2 * width else 0
    block = lambda part: multiply(op, part.T).T
    parts = [block(flat[whole:])] if whole < flat.shape[0] else [flat[whole:]]
    if whole:
        blocks = lax.map(block, flat[:whole].reshape(-1, width, op.size))
        parts.insert(0, blocks.reshape(whole, op.size))
    return jnp.concatenate(parts).reshape(rows.shape)


def solved(found: FormInterval, tolerance: tuple[Array, Array]) -> Array:
    """Whether the A-norm error of x is within `atol + rtol * (the A-norm of x)`."""
    rtol, atol = tolerance
    return found.error <= atol + rtol * jnp.sqrt(jnp.maximum(found.lower, 0))


def linear_solve(op: Operator, rhs: Groups, max_steps: int | None = None) -> Groups:
    """`A^-1 rhs` to the square root of the working precision, as a linear map that transposes."""
    fixed = lax.stop_gradient(op)

    def solve(_: Callable[[Groups], Groups], rhs: Groups) -> Groups:
        problems = _to_solve(op, rhs, max_steps)
        x = stages.run(Task(solved, keep_x=True, solving=True), fixed, problems)[1]
        assert x is not None
        return x.reshape(rhs.shape)

    return lax.custom_linear_solve(partial(multiply_rows, op), rhs, solve, symmetric=True)


def shifted_solve(op: Operator, rhs: Groups, max_steps: int | None = None) -> Groups:
    """`linear_solve` for a call that is mapped over shifts. It does not transpose."""
    task = Task(solved, Settings(shifted=True), keep_x=True, solving=True)
    x = answer(task, op, _to_solve(op, rhs, max_steps))[1]
    assert x is not None
    return x.reshape(rhs.shape)


def _to_solve(op: Operator, rhs: Groups, max_steps: int | None) -> Problems:
    vectors = rhs.reshape(-1, 1, op.size)
    rtol = jnp.full(vectors.shape[0], epsilon(op) ** 0.5, op.dtype)
    limit = jnp.full(vectors.shape[0], max_steps or default_max_steps(op.size), np.int32)
    return Problems(vectors, (rtol, 0 * rtol), limit)


def carrying(found: FormInterval, change: Array) -> FormInterval:
    """The tangent of an interval whose bounds and value all move by `change`."""
    still = jax.tree.map(zero_from_primal, found)
    return still._replace(lower=change, upper=change, value=change)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def answer(task: Task, op: Operator, problems: Problems) -> Answers:
    """`stages.run`. The bounds and the value all carry the derivative of the form."""
    return stages.run(task, op, problems)


@partial(answer.defjvp, symbolic_zeros=True)
def _answer_jvp(task: Task, primals: tuple, tangents: tuple) -> tuple:
    op, problems = primals
    du = tangents[1].vectors
    found, x = answer(task._replace(keep_x=True), op, problems)
    assert x is not None
    # A vector with a NaN must not reach the derivative that its neighbours share.
    shared_x = jnp.where(jnp.isfinite(problems.vectors).all(axis=-1, keepdims=True), x, 0)
    change = jnp.zeros_like(found.value)
    residual = jnp.zeros_like(x)
    if not isinstance(du, SymbolicZero):
        change = change + 2 * jnp.sum(x * du, axis=-1)
        residual = residual + du
    dax = change_in(lambda op: multiply_rows(op, shared_x), op, tangents[0])
    if dax is not None:
        change = change - jnp.sum(shared_x * dax, axis=-1)
        residual = residual - dax
    tangent = carrying(found, change)
    if not task.keep_x:
        return (found, None), (tangent, None)
    return (found, x), (tangent, linear_solve(op, residual))


def read_on(mesh: Mesh | None, task: Task, op: Operator, problems: Problems) -> FormInterval:
    """The interval of `answer`, with each device of the mesh working through its own problems."""
    return shard_batch(mesh, lambda op, problems: answer(task, op, problems)[0], op, problems)


def with_derivative(
    found: FormInterval, op: Operator, vectors: Array, max_steps: Array, settings: Settings
) -> FormInterval:
    """An interval that was found by other means, with the derivative of its forms.

    Only when it is differentiated are the forms run again, each until its bounds are as tight.
    """
    lower = jnp.ravel(found.lower)
    width = jnp.ravel(found.upper) - lower
    limits = jnp.broadcast_to(max_steps, lower.shape)
    singles = Problems(vectors.reshape(-1, 1, op.size), (lower, width), limits)
    values = lambda arguments: answer(Task(_as_tight, settings), *arguments)[0].value
    return with_deferred_derivative(found, values, (op, singles))


def _as_tight(found: FormInterval, goal: tuple[Array, Array]) -> Array:
    """Whether the bounds are as narrow as the goal's, and the lower one as high but for rounding.

    The width alone would not do: under a very loose upper bound, progress leaves it unchanged.
    """
    lower, width = goal
    too_wide = found.upper - found.lower > width
    too_low = found.lower < lower * (1 - 64 * epsilon(lower))
    return ~(too_wide | too_low)
