"""Questions other than a tolerance: a threshold, a solution, or the caller's own."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike

from .. import _inputs as inputs
from .._certify import stages
from .._certify.check import check_forms, extended
from .._certify.results import Bounds, Comparison, Solution
from .._core.devices import on_their_device
from .._core.interval import decides
from .._core.memory import require_memory
from .._core.programs import jit
from .._core.status import Status, code, first_fault, lenient_status
from .._gql import arguments
from .._gql.scheduler import Problems, Task, is_settled
from .._gql.settings import Settings, compiled
from .._gql.state import FormInterval
from .._inputs import round_towards
from .._matrices.closure import Closure
from .._operator.operator import Operator
from .._operator.padded import in_buckets
from .._plan.escalate import Call, escalate
from .._plan.question import ask
from .advice import forgiven_width, report_forms
from .bif import single_problems
from .derivative import answer, read_on, solved, with_derivative
from .sparse_batch import in_dense_chunks, is_long_sparse_batch


@on_their_device
def compare(
    op: Any,
    u: Any,
    threshold: ArrayLike,
    *,
    max_steps: ArrayLike | None = None,
    reorthogonalize: bool = False,
    throw: bool = True,
    mesh: Mesh | None = None,
    method: str = "auto",
    prove: bool = False,
) -> Comparison:
    """Whether `u^T A^-1 u > threshold`, refined only until that is certain.

    Args:
        op: an operator, or anything that `as_operator` takes.
        u: a vector along the last axis. Leading axes are a batch.
        threshold: a number for each form. It broadcasts with the batch.
        max_steps, reorthogonalize, throw, mesh, method, prove: as for `bif`.

    Returns:
        `Bounds` with one more field, `exceeds`. It is certain where the status is `OK`.

    Raises:
        ValueError: if an argument has the wrong shape or value, or with `throw`, if the matrix
            proves not to be finite and positive definite.

    Source:
        Li, Sra and Jegelka (2016), Algorithms 2 and 4.

    Example:
        ```python
        A = np.array([[2.0, 1.0], [1.0, 2.0]])
        assert gq.compare(A, [1.0, 0.0], 0.6).exceeds
        ```
    """
    source = u
    options = {"threshold": threshold, "max_steps": max_steps}
    if is_long_sparse_batch(op, {"u": u}, options):
        op = arguments.searched_operator(op)
        same = {"reorthogonalize": reorthogonalize, "mesh": mesh, "method": method, "prove": prove}
        result = in_dense_chunks(partial(compare, throw=False, **same), op, {"u": u}, options)
        report_forms(result, op, throw)
        return result
    op, (u,), settings = arguments.operator_and_vectors(op, u=u)
    level = inputs.as_array(threshold, "threshold")
    # Rounding down changes no comparison with a bound.
    if level.dtype != op.dtype or not isinstance(level, jax.Array):
        level = round_towards(level, op.dtype, -1)
    limit, basis = arguments.step_limit(op, max_steps, reorthogonalize)
    mesh = arguments.batch_mesh(op, mesh)
    question = ask(
        (op, u, level, limit),
        forms=u.size // op.size,
        method=method,
        prove=prove,
        limited=max_steps is not None or reorthogonalize,
        may_share=not reorthogonalize,
    )
    op, (u,), padding = in_buckets(op, (u,), (level, limit), mesh is None)

    def run(op: Operator, settings: Settings, limit: ArrayLike) -> Comparison:
        options = map(padding.option, (level, limit))
        return padding.cropped(_compare(op, u, *options, settings, mesh))

    result = escalate(op, question, Call(run, limit, settings._replace(basis=basis), (source,)))
    report_forms(result, op, throw)
    return result


def _on_one_side(found: FormInterval, question: tuple[Array]) -> Array:
    return decides(found.lower, found.upper, question[0]) | jnp.isnan(question[0])


@compiled(4, 5)
def _compare(
    op: Operator,
    u: Array,
    threshold: Array,
    max_steps: ArrayLike,
    settings: Settings,
    mesh: Mesh | None,
) -> Comparison:
    problems, batch = single_problems(u, (threshold,), max_steps)
    b = check_forms(read_on(mesh, Task(_on_one_side, settings), op, problems), op, batch)
    threshold = jnp.broadcast_to(threshold, batch)
    # An estimate within a small part of the rounding bound cannot be told from a tie.
    tie = jnp.where(b.status == code(Status.PRECISION_LIMIT), (b.value - b.lower) / 4, 0)
    status = jnp.where(jnp.isnan(threshold), code(Status.NONFINITE), b.status)
    exceeds = b.value - tie > threshold
    return extended(b, Comparison, status=status, exceeds=exceeds)


@on_their_device
def refine(
    op: Any,
    U: ArrayLike,
    until: Callable[[Bounds], ArrayLike],
    *,
    max_steps: int | None = None,
    reorthogonalize: bool = False,
    throw: bool = True,
    method: str = "gql",
    prove: bool = False,
) -> Bounds:
    """Refine the forms of U together until the caller's own test holds.

    All the forms are held at once. For many separate questions use `bif`, `compare` or `vmap`.

    Args:
        op: an operator, or anything that `as_operator` takes.
        U: one vector along the last axis for each form.
        until: takes the `Bounds` of all the forms, before the first product and after each one,
            and is traced by JAX. It returns one boolean, or one per form to rest those that need
            no more work.
        max_steps, reorthogonalize, throw, prove: as for `bif`.
        method: as for `bif`. The default is quadrature, so that `until` sees every step.

    Returns:
        The `Bounds` that met the test, one for each form.

    Raises:
        ValueError: if an argument has the wrong shape or value, or with `throw`, if the matrix
            proves not to be finite and positive definite.

    Source:
        Li, Sra and Jegelka (2016), Algorithm 2.

    Example:
        ```python
        A = np.array([[2.0, 1.0], [1.0, 2.0]])
        b = gq.refine(A, [[1.0, 1.0], [1.0, -1.0]], lambda b: b.upper[0] < b.lower[1])
        assert b.upper[0] < b.lower[1]
        ```
    """
    if not callable(until):
        raise ValueError("until must be a function of the bounds. For a tolerance use gq.bif.")
    op, (vectors,), settings = arguments.operator_and_vectors(op, U=U)
    limit, basis = arguments.step_limit(op, max_steps, reorthogonalize)
    require_memory(
        5 * vectors.size * op.dtype.itemsize,
        f"The vectors of {vectors.size // op.size:,} forms, which refine holds all at once,",
        "Use gq.bif, gq.compare or gq.top_k, which take a batch in parts.",
    )
    real, whole = (jax.ShapeDtypeStruct(vectors.shape[:-1], t) for t in (op.dtype, np.int32))
    found = FormInterval(real, real, real, real, whole, whole)  # type: ignore
    example = jax.eval_shape(lambda found: check_forms(found, op, real.shape), found)
    test = Closure(jax.tree_util.Partial(_asked, until), example)
    question = ask(
        (op, vectors, test, limit),
        forms=vectors.size // op.size,
        method=method,
        prove=prove,
        limited=max_steps is not None or reorthogonalize,
        joint=True,
    )

    def run(op: Operator, settings: Settings, limit: ArrayLike) -> Bounds:
        return _refine(op, vectors, test, limit, settings)

    bounds = escalate(op, question, Call(run, limit, settings._replace(basis=basis), (U,)))
    report_forms(bounds, op, throw)
    return bounds


def _asked(until: Callable[[Bounds], ArrayLike], bounds: Bounds) -> Array:
    met = jnp.asarray(until(bounds))
    batch = bounds.lower.shape
    if met.dtype != bool or met.shape not in ((), batch):
        raise ValueError(
            f"until must return one boolean, or one per form in shape {batch}, but it "
            f"returned {met.dtype} in shape {met.shape}."
        )
    return met


@partial(jit, static_argnums=4)
def _refine(
    op: Operator, vectors: Array, test: Closure, limit: ArrayLike, settings: Settings
) -> Bounds:
    batch = vectors.shape[:-1]
    test = jax.lax.stop_gradient(test)
    settled = lambda found, _: test(check_forms(found, op, batch))
    group = jnp.reshape(vectors, (1, int(np.prod(batch)), op.size))
    problems = Problems(group, (), jnp.max(jnp.asarray(limit, np.int32))[None])
    found, _ = stages.run_unbatched(Task(settled, settings), *lax.stop_gradient((op, problems)))
    # A form that rested is not `OK` if the others' last bounds have undone its test.
    unmet = ~is_settled(settled, found, problems.question)
    found = found._replace(status=first_fault(found.status, unmet, Status.PRECISION_LIMIT))
    found = with_derivative(found, op, group, problems.max_steps, settings)
    return check_forms(found, op, batch)


@on_their_device
def solve(
    op: Any,
    rhs: Any,
    *,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: ArrayLike | None = None,
    reorthogonalize: bool = False,
    throw: bool = True,
    method: str = "auto",
    prove: bool = False,
) -> Solution:
    """`A^-1 rhs`, with a bound on the A-norm of its error. x is differentiable.

    If `rhs` is a pytree, so is x.

    It stops once that bound is at most `atol + rtol * sqrt(x^T A x)`.

    Args:
        op: an operator, or anything that `as_operator` takes.
        rhs: a vector along the last axis, or a pytree. Leading axes are a batch.
        rtol, atol, max_steps, reorthogonalize, throw, method, prove: as for `bif`.

    Returns:
        `x`, the bound `error`, and `steps`, `status`, `certified` and `proved` as in `Bounds`.

    Raises:
        ValueError: if an argument has the wrong shape or value, or with `throw`, if the matrix
            proves not to be finite and positive definite.

    Source:
        Conjugate gradients, with the error bound of Golub and Meurant (2009).

    Example:
        ```python
        A = np.array([[2.0, 1.0], [1.0, 2.0]])
        assert np.allclose(gq.solve(A, [3.0, 3.0]).x, 1, atol=1e-2)
        ```
    """
    op, (vectors,), settings = arguments.operator_and_vectors(op, rhs=rhs)
    settings = settings._replace(forgiven=forgiven_width(op, rtol))
    rtol, atol = arguments.tolerances(op, rtol, atol, rhs)
    limit, basis = arguments.step_limit(op, max_steps, reorthogonalize)
    question = ask(
        (op, vectors, atol, limit),
        forms=vectors.size // op.size,
        rtol=cast(Any, rtol) ** 2,  # the form's error is the square of the solution's
        method=method,
        prove=prove,
        limited=max_steps is not None or reorthogonalize,
        may_share=not reorthogonalize,
    )
    grown, (vectors,), padding = in_buckets(op, (vectors,), (rtol, atol, limit))

    def run(op: Operator, settings: Settings, limit: ArrayLike) -> Solution:
        options = map(padding.option, (rtol, atol, limit))
        return padding.cropped(_solve(op, vectors, *options, settings))

    result = escalate(grown, question, Call(run, limit, settings._replace(basis=basis), (rhs,)))
    report_forms(result, op, throw)
    if (tree := op.matrix.tree) is not None and tree.holds(rhs):
        return dataclasses.replace(result, x=tree.unravel(result.x))
    return result


@compiled(5)
def _solve(
    op: Operator,
    rhs: Array,
    rtol: ArrayLike,
    atol: ArrayLike,
    max_steps: ArrayLike,
    settings: Settings,
) -> Solution:
    problems, batch = single_problems(rhs, (rtol, atol), max_steps)
    found, x = answer(Task(solved, settings, keep_x=True, solving=True), op, problems)
    assert x is not None
    b = check_forms(found, op, batch)
    # In the caller's units x can overflow, and its entries or its error can be flushed.
    root = jnp.sqrt(jnp.maximum(lax.stop_gradient(op.spectrum.upper), 1))
    flushed = root * (2 * op.size**0.5 * float(jnp.finfo(op.dtype).tiny))
    error = found.error + jnp.where((problems.vectors != 0).any(axis=-1), flushed, 0)
    error = jnp.where(jnp.isinf(x).any(axis=-1), jnp.inf, error)
    lost = (found.status == code(Status.OK)) & (error > 2 * found.error)
    lost &= ~solved(found._replace(error=error), tuple(q[:, None] for q in problems.question))
    status = jnp.where(lost, code(Status.PRECISION_LIMIT), found.status)
    if settings.forgiven:
        length = jnp.sqrt(jnp.maximum(lax.stop_gradient(found.lower), 0))
        status = lenient_status(status, error, settings.forgiven * length)
    status = status.reshape(batch)
    return extended(
        b, Solution, x=x.reshape(*batch, op.size), error=error.reshape(batch), status=status
    )
