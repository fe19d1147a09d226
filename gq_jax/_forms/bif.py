"""Bounds on `u^T A^-1 v` to a tolerance."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, ArrayLike

from .. import _inputs as inputs
from .._certify.check import check_forms
from .._certify.results import Bounds
from .._core.batching import batch_shape
from .._core.derivatives import with_derivative_of
from .._core.devices import on_their_device
from .._core.interval import within_tolerance
from .._core.programs import jit
from .._core.scaling import exponent, power, rescale, rescale_interval
from .._core.status import Status, code, lenient_status
from .._gql import arguments
from .._gql.scheduler import Problems, Task
from .._gql.settings import USUAL, Settings, compiled
from .._gql.state import FormInterval
from .._gql.underflow import flush_error, widened
from .._operator.operator import Operator, own_lambda_min
from .._operator.padded import in_buckets
from .._operator.shifted import operator_to_shift, shifted
from .._plan.escalate import Call, escalate
from .._plan.question import ask
from .advice import forgiven_width, report_forms, rtol_reached
from .derivative import read_on
from .direct import by_host_factor
from .sparse_batch import in_dense_chunks, is_long_sparse_batch


@on_their_device
def bif(
    op: Any,
    u: Any,
    v: Any = None,
    *,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: ArrayLike | None = None,
    reorthogonalize: bool = False,
    throw: bool = True,
    mesh: Mesh | None = None,
    method: str = "auto",
    prove: bool = False,
    shifts: ArrayLike | None = None,
) -> Bounds:
    """Bounds on the bilinear inverse form `u^T A^-1 v`, refined until they are close enough.

    The value and both bounds are differentiable in the vectors and in the operator. The
    derivative's relative error is about the square root of the value's.

    Args:
        op: an operator, or anything that `as_operator` takes.
        u: a vector along the last axis. Leading axes are a batch, with which the options
            broadcast. For a function or a lineax operator of a pytree, it is such a pytree.
        v: a second vector, or None for `u^T A^-1 u`.
        rtol, atol: stop once `upper - lower <= atol + rtol * |exact|`. `rtol` defaults to 1e-6
            in float64 and 1e-3 in float32. With `v` and that default, a value too near zero for
            rounding to allow it is measured against the forms of u and v themselves. For
            a function or for shifts in float32, the default accepts up to 5% once rounding has
            stopped the bounds.
        max_steps: the most products for one form. With `v` there are two forms.
        reorthogonalize: keep every Lanczos vector. It saves steps on an ill-conditioned matrix,
            at the cost of `min(max_steps, n)` vectors of memory.
        throw: whether a status other than `OK` raises or warns outside a JAX transformation.
        mesh: devices to split the batch over. Each holds the whole operator and stops by itself.
        method: `"gql"` for quadrature, or `"direct"` for a Cholesky factorisation. `"auto"` takes
            the cheaper, and turns to the other where that falls short, as `explain` shows. With
            `max_steps` or `reorthogonalize` it keeps to quadrature.
        prove: bound every rounding error by its worst case. It needs a stored matrix, and the
            result's `proved` says whether it succeeded.
        shifts: numbers s, to bound the forms of each `A + s I` from the products of the least. As
            a ridge does, a positive one says that A is semidefinite. They are differentiable.

    Returns:
        `Bounds` in the shape of the batch. `shifts` add an axis before it.

    Raises:
        ValueError: if an argument has the wrong shape or value, if a shift may make the matrix
            indefinite, or with `throw`, if it proves not to be finite and positive definite.

    Source:
        Li, Sra and Jegelka (2016), Algorithm 1, after Golub and Meurant (2009).

    Example:
        ```python
        A = np.array([[2.0, 1.0], [1.0, 2.0]])
        b = gq.bif(A, [1.0, 0.0])
        assert b.lower <= 2 / 3 <= b.upper
        ```
    """
    sources = (u, v)
    lenient = rtol is None
    if shifts is not None:
        arguments.require_quadrature(method=method, prove=prove, reorthogonalize=reorthogonalize)
        op, shifts = operator_to_shift(op, shifts, arguments.example_for(op, u))
    vectors = {"u": u, "v": v}
    options = {"rtol": rtol, "atol": atol, "max_steps": max_steps}
    if is_long_sparse_batch(op, vectors, options):
        op = arguments.searched_operator(op)
        same = {"reorthogonalize": reorthogonalize, "mesh": mesh, "method": method, "prove": prove}
        call = partial(bif, throw=False, shifts=shifts, **same)
        bounds = in_dense_chunks(call, op, vectors, options)
        report_forms(bounds, op, throw, shifts, rtol_that_holds=partial(rtol_reached, bounds))
        return bounds
    op, (u, v), settings = arguments.operator_and_vectors(op, u=u, v=v)
    settings = settings._replace(forgiven=forgiven_width(op, rtol, shifts))
    rtol, atol = arguments.tolerances(op, rtol, atol, *sources)
    limit, basis = arguments.step_limit(op, max_steps, reorthogonalize)
    mesh = arguments.batch_mesh(op, mesh)
    question = ask(
        (op, u, v, atol, limit),
        forms=(np.size(u) if v is None else 2 * max(np.size(u), np.size(v))) // op.size,
        rtol=rtol,
        method=method,
        prove=prove,
        limited=max_steps is not None or reorthogonalize,
        may_share=not reorthogonalize,
    )
    if shifts is not None:
        arguments.require_room_for_shifts(shifts, question.forms)
        shifts = inputs.cast(shifts, op.dtype).value
        bounds = _for_each_shift(op, shifts, u, v, rtol, atol, limit, settings, lenient, mesh)
        report_forms(bounds, op, throw, shifts, rtol_that_holds=partial(rtol_reached, bounds))
        return bounds
    grown, (u, v), padding = in_buckets(op, (u, v), (rtol, atol, limit), mesh is None)

    def run(op: Operator, settings: Settings, limit: ArrayLike) -> Bounds:
        options = map(padding.option, (rtol, atol, limit))
        if v is None:
            return padding.cropped(quadratic(op, u, *options, settings, mesh))
        return padding.cropped(bilinear(op, u, v, *options, settings, lenient, mesh))

    suits_host = v is None and np.ndim(limit) == 0  # step limits can give the batch its shape
    on_host = partial(by_host_factor, op, sources[0], rtol, atol) if suits_host else None
    call = Call(run, limit, settings._replace(basis=basis), sources, on_host)
    bounds = escalate(grown, question, call)
    report_forms(bounds, op, throw, rtol_that_holds=partial(rtol_reached, bounds))
    return bounds


@partial(jit, static_argnums=(7, 8, 9))
def _for_each_shift(
    op: Operator,
    shifts: Array,
    u: Array,
    v: Array | None,
    rtol: ArrayLike,
    atol: ArrayLike,
    max_steps: ArrayLike,
    settings: Settings,
    lenient: bool,
    mesh: Mesh | None,
) -> Bounds:
    settings = settings._replace(shifted=True)

    def forms(shift: Array) -> Bounds:
        if v is None:
            return quadratic(shifted(op, shift), u, rtol, atol, max_steps, settings, mesh)
        return bilinear(shifted(op, shift), u, v, rtol, atol, max_steps, settings, lenient, mesh)

    return jax.vmap(forms)(shifts)


def close_enough(found: FormInterval, tolerance: tuple[Array, Array]) -> Array:
    """The question that `bif` asks of one form."""
    return within_tolerance(found.lower, found.upper, *tolerance)


def single_problems(
    u: Array, question: tuple[Any, ...], max_steps: ArrayLike
) -> tuple[Problems, tuple[int, ...]]:
    """One problem per vector of the broadcast batch, and that batch's shape."""
    batch = batch_shape(u.shape[:-1], *map(jnp.shape, (*question, max_steps)))
    vectors = arguments.flat_vectors(u, batch)[:, None]
    question = tuple(arguments.per_problem(part, batch, u.dtype) for part in question)
    return Problems(vectors, question, arguments.per_problem(max_steps, batch, np.int32)), batch


@compiled(5, 6)
def quadratic(
    op: Operator,
    u: Array,
    rtol: ArrayLike,
    atol: ArrayLike,
    max_steps: ArrayLike,
    settings: Settings = USUAL,
    mesh: Mesh | None = None,
) -> Bounds:
    """`bif` with one vector, on checked arguments."""
    problems, batch = single_problems(u, (rtol, atol), max_steps)
    found = read_on(mesh, Task(close_enough, settings), op, problems)
    if settings.forgiven:
        enough = settings.forgiven * found.lower
        status = lenient_status(found.status, found.upper - found.lower, enough)
        found = found._replace(status=status)
    return check_forms(found, op, batch)


def _polarise(pair: FormInterval, e: Array) -> tuple[Array, Array]:
    """`u^T A^-1 v` is a quarter of the form of `u + v` less that of `u - v`."""
    lower = jnp.moveaxis(pair.lower, -1, 0)
    upper = jnp.moveaxis(pair.upper, -1, 0)
    # A subnormal difference may be flushed.
    tiny = jnp.minimum(upper[0] + upper[1], jnp.finfo(lower.dtype).tiny)
    return rescale_interval(lower[0] - upper[1] - tiny, upper[0] - lower[1] + tiny, e - 2)


def _pair_close_enough(pair: FormInterval, question: tuple[Array, Array, Array]) -> Array:
    rtol, atol, e = question
    return within_tolerance(*_polarise(pair, e), rtol, atol)


def _good_enough(pair: FormInterval, question: tuple[Array, Array, Array]) -> Array:
    """The width that the default tolerance allows against the forms of u and v themselves."""
    return question[0] * rescale(pair.lower.sum(axis=-1), question[2] - 2)


def _pair_good_enough(pair: FormInterval, question: tuple[Array, Array, Array]) -> Array:
    lower, upper = _polarise(pair, question[2])
    return upper - lower <= _good_enough(pair, question)


@compiled(6, 7, 8)
def bilinear(
    op: Operator,
    u: Array,
    v: Array,
    rtol: ArrayLike,
    atol: ArrayLike,
    max_steps: ArrayLike,
    settings: Settings,
    lenient: bool,
    mesh: Mesh | None = None,
) -> Bounds:
    """`bif` with two vectors, on checked arguments."""
    u = jnp.broadcast_to(u, (*batch_shape(u.shape[:-1], v.shape[:-1]), op.size))
    problems, batch = single_problems(u, (rtol, atol), max_steps)
    u = problems.vectors[:, 0]
    v = arguments.flat_vectors(v, batch)
    moved = flush_error(u, v, own_lambda_min(op)) if settings.near_underflow else None
    # Vectors of unequal length would leave the answer in the last digits of the two forms.
    u, eu = _unit_length(u)
    v, ev = _unit_length(v)
    e = eu + ev
    tolerance = problems.question
    problems = Problems(jnp.stack([u + v, u - v], 1), (*problems.question, e), problems.max_steps)
    task = pair_task(lenient)._replace(settings=settings._replace(near_underflow=False))
    pair = read_on(mesh, task, op, problems)
    vanishes = ~((u != 0).any(axis=1) & (v != 0).any(axis=1))
    tolerated = jnp.maximum(tolerance[0], settings.forgiven)
    found = polarised(pair, (tolerated, tolerance[1], e), lenient, vanishes)
    if moved is not None:
        found = widened(found, moved, *tolerance)
    return check_forms(found, op, batch)


def pair_task(lenient: bool) -> Task:
    """For the forms of a sum and a difference, whose question is `(rtol, atol, exponent)`."""
    good_enough = _pair_good_enough if lenient else None
    return Task(_pair_close_enough, paired=True, good_enough=good_enough)


def polarised(
    pair: FormInterval, question: tuple, lenient: bool, vanishes: ArrayLike = False
) -> FormInterval:
    """The bilinear form of each pair. It is zero where one of its vectors `vanishes`."""
    fixed = jax.lax.stop_gradient(pair)
    e = question[2]
    lower, upper = _polarise(fixed, e)
    status = pair.status.max(axis=1)
    vanishes &= status < code(Status.BAD_SPECTRUM)
    if lenient:
        status = lenient_status(status, upper - lower, _good_enough(fixed, question))
    estimate = jnp.clip(rescale(fixed.value[:, 0] - fixed.value[:, 1], e - 2), lower, upper)
    moving = pair.value[:, 0] - pair.value[:, 1]
    carry = lambda a: with_derivative_of(jnp.where(vanishes, 0, a), moving, e - 2)
    status = jnp.where(vanishes, code(Status.OK), status)
    steps = pair.steps.sum(1, np.int32)
    return FormInterval(carry(lower), carry(upper), carry(estimate), upper, steps, status)


def _unit_length(rows: Array) -> tuple[Array, Array]:
    """Rows divided by powers of two near their lengths, and those exponents."""
    fixed = jax.lax.stop_gradient(rows)
    coarse = exponent(jnp.abs(fixed).max(axis=1))
    fine = exponent(jnp.linalg.norm(fixed * power(-coarse, rows)[:, None], axis=1))
    e = jnp.minimum(coarse + fine, jnp.finfo(rows.dtype).maxexp - 2)
    return rows * power(-e, rows)[:, None], e
