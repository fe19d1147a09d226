"""Forms `u^T f(A) u` for a batch of any length, and their first derivative.

With Lanczos vectors Q and Jacobi matrix T, the form changes by `2 (f(A) u)^T du + <Q G Q^T, dA>`,
where G holds divided differences of f in T's eigenvectors. Such a matrix has few eigenvalues that
matter, so a second pass need only gather that many sums of Lanczos vectors, whatever the steps.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from .._core.batching import chunk_size, in_chunks, joining_batches
from .._core.derivatives import change_in
from .._core.reductions import matmul
from .._core.scaling import epsilon
from .._core.status import Status, code, first_fault
from .._gql.checkpoints import Checkpoints
from .._gql.integrand import divided_differences, ritz_pairs
from .._gql.matrix_function import Jacobi, Lanczos, MatrixFunction, for_each_column, integrate
from .._gql.second_pass import lanczos_sums
from .._gql.state import FormInterval
from .derivative import carrying, multiply_rows

_RANK = 24  # enough for the logarithm's derivative to five digits at a condition number of 1e8


class FormBatch(NamedTuple):
    """Vectors with their tolerances. The first axis of every leaf is the batch."""

    vectors: Float[Array, "forms n"]
    rtol: Float[Array, " forms"]
    atol: Float[Array, " forms"]


class _Derivative(NamedTuple):
    """All that a form's derivative needs."""

    image: Float[Array, "forms n"]  # f(A) u
    directions: Float[Array, "forms rank n"]  # the gradient in A is a sum of their outer products
    strengths: Float[Array, "forms rank"]
    points: Float[Array, "forms m"]  # the Gauss rule, for parameters inside f
    weights: Float[Array, "forms m"]


def _in_blocks(
    function: Callable[[Lanczos, FormBatch], Any],
    fA: MatrixFunction,
    forms: FormBatch,
    rank: int = 1,
) -> Any:
    """Apply `function` to a block of forms at a time, each of which holds `rank` vectors."""

    def blockwise(fA: MatrixFunction, forms: FormBatch) -> Any:
        size = min(fA.op.matrix.width, _block_limit(fA, rank))
        return in_chunks(partial(function, Lanczos.of(fA)), forms, size)

    # Several matrices go in turn, since a batched switch would run its dearest branch.
    return joining_batches(blockwise, in_turn=True)(fA, forms)


def _block_limit(fA: MatrixFunction, vectors_each: int) -> int:
    return chunk_size(fA.op.size * vectors_each, fA.op.matrix.width)


def integrals(fA: MatrixFunction, forms: FormBatch, max_steps: int) -> FormInterval:
    """Bounds on every form. The bounds and the value all carry the form's derivative.

    Where that has drifted from the run it belongs to, `error` is infinite. Elsewhere it is zero.
    """
    size = _block_limit(fA, _RANK)
    return in_chunks(partial(_differentiable, max_steps, fA), forms, size)


def bounds_only(max_steps: int, fA: MatrixFunction, forms: FormBatch) -> FormInterval:
    """`integrals` for a caller that has its own derivative."""

    def block(run: Lanczos, forms: FormBatch) -> FormInterval:
        return integrate(run, forms.vectors.T, forms.rtol, forms.atol, max_steps)[0]

    return _in_blocks(block, fA, forms)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(max_steps: int, fA: MatrixFunction, forms: FormBatch) -> FormInterval:
    return bounds_only(max_steps, fA, forms)


@partial(_differentiable.defjvp, symbolic_zeros=True)
def _differentiable_jvp(max_steps: int, primals: tuple, tangents: tuple) -> tuple:
    fA = primals[0]
    du = tangents[1].vectors
    found, derivative = _with_derivative(max_steps, *primals)
    y = derivative.directions
    by_matrix = lambda op: jnp.sum(derivative.strengths * jnp.sum(y * multiply_rows(op, y), 2), 1)
    by_function = lambda f: jnp.sum(derivative.weights * jax.vmap(f)(derivative.points), axis=1)
    changes = (
        None if isinstance(du, SymbolicZero) else 2 * jnp.sum(derivative.image * du, axis=1),
        change_in(by_matrix, fA.op, tangents[0].op),
        change_in(by_function, fA.f, tangents[0].f),
    )
    change = sum((part for part in changes if part is not None), jnp.zeros_like(found.value))
    return found, carrying(found, change)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivative(
    max_steps: int, fA: MatrixFunction, forms: FormBatch
) -> tuple[FormInterval, _Derivative]:
    rank = min(_RANK, fA.op.size, max_steps)

    def block(run: Lanczos, forms: FormBatch) -> tuple[FormInterval, _Derivative]:
        columns = forms.vectors.T
        checkpoints = Checkpoints.empty(run.fA.op.matrix, columns, max_steps)
        found, jacobi, checkpoints = integrate(
            run, columns, forms.rtol, forms.atol, max_steps, checkpoints
        )
        lost = found.status >= code(Status.BAD_SPECTRUM)
        jacobi = jacobi._replace(steps=jnp.where(lost, 0, jacobi.steps))
        of_column = lambda column, at_size: at_size(partial(_factors, run, column, rank))
        factors = for_each_column(run, of_column, jacobi, jacobi.steps == 0)
        coefficients, strengths, points, weights = factors
        sums, amiss = lanczos_sums(run, columns, jacobi, coefficients, checkpoints)
        if checkpoints is not None:
            drifted = amiss**2 > jnp.maximum(forms.rtol, epsilon(amiss) ** 0.5)
            status = first_fault(found.status, drifted, Status.PRECISION_LIMIT)
            found = found._replace(status=status, error=jnp.where(drifted, jnp.inf, found.error))
        # A form that failed must not reach the derivative that its neighbours share.
        mass = jnp.where(lost, 0, jnp.sum(forms.vectors**2, axis=1))[:, None]
        points = jnp.where(weights > 0, points, run.points(run.scaling.nodes.left))
        image = jnp.where(lost[:, None], jnp.nan, sums[:, 0])
        return found, _Derivative(image, sums[:, 1:], strengths, points, weights * mass)

    return _in_blocks(block, fA, forms, rank)


@_with_derivative.defjvp
def _no_second_derivative(*_: Any) -> Any:
    raise ValueError(
        "function_form has first derivatives only. For the inverse use gq.bif, and for a "
        "log-determinant gq.logdet, which have second derivatives too."
    )


def _factors(run: Lanczos, column: Jacobi, rank: int, size: int) -> tuple[Array, ...]:
    """How to sum one column's Lanczos vectors, the sums' strengths, and the Gauss rule."""
    f = run.fA.f
    spare = column.diagonal.size - size
    values, vectors = ritz_pairs(column.diagonal[:size], column.beside[:size], column.steps)
    points = run.points(values)
    first = vectors[0]
    gradient = first[:, None] * divided_differences(f, points) * first[None]
    strengths, axes = jnp.linalg.eigh(gradient)
    kept = jnp.argsort(-jnp.abs(strengths))[:rank]
    columns = matmul(vectors, jnp.column_stack([f(points) * first, axes[:, kept]]))
    missing = rank - kept.size
    return (
        jnp.pad(columns, ((0, spare), (0, missing))),
        jnp.pad(strengths[kept], (0, missing)),
        jnp.pad(points, (0, spare)),
        jnp.pad(first**2, (0, spare)),
    )
