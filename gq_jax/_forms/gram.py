"""Bounds on every entry of `U A^-1 U^T`, such as the covariance of a model's outputs."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike, Float

from .._certify.check import check_pairs
from .._certify.gram import Rows, Squares, enclose_gram, entry_scales, with_semidefinite_value
from .._certify.results import Bounds, Solution
from .._certify.rounding import tiny
from .._certify.system import evidence_of, system_of
from .._core import limits
from .._core.batching import in_chunks
from .._core.derivatives import change_in
from .._core.devices import on_their_device
from .._core.host import detached, numpy_unless_traced
from .._core.memory import require_memory
from .._core.programs import jit
from .._core.reductions import matmul
from .._core.scaling import epsilon, power, rescale, rescale_interval
from .._core.status import Status, code, lenient_status
from .._gql import arguments
from .._gql.state import FormInterval
from .._inputs.vectors import magnitude_bits
from .._operator.operator import Operator
from .._precond.kept import has_null_space
from .advice import forgiven_width, report_forms, rtol_reached
from .derivative import multiply_rows
from .questions import solve
from .variance import carry_derivative


@on_their_device
def inverse_gram(
    op: Any,
    U: Any,
    *,
    rtol: ArrayLike | None = None,
    max_steps: int | None = None,
    throw: bool = True,
    method: str = "auto",
) -> Bounds:
    """Bounds on every entry of `U A^-1 U^T`, from one solve for each row of U.

    The `value` is symmetric and positive semidefinite. Unless a row of U is zero, it is far enough
    from singular to have a Cholesky factor. It and both bounds are differentiable in U and in the
    operator, as for `bif`.

    Args:
        op: an operator, or anything that `as_operator` takes.
        U: m vectors as rows, in shape `(..., m, n)`. Leading axes are a batch of separate blocks.
            For a function of a pytree it is such a pytree, whose leaves have those axes first.
        rtol: stop once the bounds on each entry (i, j) are within `rtol * sqrt(G_ii G_jj)` of each
            other, where G is the exact matrix. It is one number, whose default is that of `bif`.
        max_steps, throw, method: as for `bif`, of each row.

    Returns:
        `Bounds` whose fields have shape `(..., m, m)`.

    Raises:
        ValueError: if an argument has the wrong shape or value, or with `throw`, if the matrix
            proves not to be finite and positive definite.

    Source:
        Block Gauss and Gauss-Radau rules, as in Golub and Meurant (2009).

    Example:
        ```python
        A = np.array([[2.0, 1.0], [1.0, 2.0]])
        G = gq.inverse_gram(A, np.eye(2))
        assert G.lower[0, 1] <= -1 / 3 <= G.upper[0, 1]
        ```
    """
    op, (vectors,), _ = arguments.operator_and_vectors(op, U=U)
    if vectors.ndim < 2:
        raise ValueError(
            f"U must hold vectors as rows, in shape (..., m, {op.size}), but has shape "
            f"{vectors.shape}. For one vector use gq.bif."
        )
    if any(np.ndim(option) for option in (rtol, max_steps) if option is not None):
        raise ValueError("rtol and max_steps must be scalars here. For several use jax.vmap.")
    if has_null_space(op):
        raise ValueError(
            "inverse_gram takes no factor with a null space. For its pseudo-inverse use "
            "gq.bif(F, U[..., :, None, :], U[..., None, :, :])."
        )
    entries = math.prod(vectors.shape[:-1]) * vectors.shape[-2]
    require_memory(
        8 * entries * op.dtype.itemsize,
        f"Bounds on {entries:,} entries",
        "Pass fewer rows, or for the diagonal alone use gq.bif.",
    )
    forgiven = forgiven_width(op, rtol)
    rtol, _ = arguments.tolerances(op, rtol, 0.0, U)
    options = {"max_steps": max_steps, "throw": False, "method": method}
    solution = solve(op, vectors, rtol=_tolerance_of_solves(op, rtol), **options)
    bounds = _gram(op, vectors, solution, rtol, forgiven)
    report_forms(bounds, op, throw, rtol_that_holds=partial(rtol_reached, bounds, entry_scales))
    return bounds


def _tolerance_of_solves(op: Operator, rtol: Any) -> Any:
    """An entry's bounds are apart by twice its rounding, and twice the product of two errors."""
    spectrum, rtol = detached((op.spectrum, rtol))
    xp = numpy_unless_traced(spectrum, rtol)
    rtol = xp.asarray(rtol, op.dtype)
    with np.errstate(all="ignore"):
        rounding = epsilon(op) * xp.asarray(spectrum.backward_error) / xp.asarray(spectrum.lower)
    return xp.sqrt(0.4 * xp.fmax(rtol - 2 * rounding, rtol / 10))


@partial(jit, static_argnums=4)
def _gram(
    op: Operator, vectors: Array, solution: Solution, rtol: ArrayLike, forgiven: float
) -> Bounds:
    *batch, m, n = vectors.shape
    blocks = math.prod(batch)
    in_blocks = lambda a: a.reshape(blocks, m, *a.shape[len(batch) + 1 :])
    u, solution = jax.tree.map(in_blocks, (vectors, solution))
    if u.size:
        of_chunk = partial(_entries, lax.stop_gradient(op), rtol, forgiven)
        width = min(limits.WIDE_COLUMNS, limits.WORK_ENTRIES // n)
        found = in_chunks(of_chunk, lax.stop_gradient((u, solution)), max(width // m, 1))
        found = carry_derivative(found, _moving_gram(op, u, solution.x))
    else:
        real, whole = (jnp.zeros((blocks, m, m), dtype) for dtype in (op.dtype, np.int32))
        found = FormInterval(real, real, real, real, whole, whole)
    bounds = check_pairs(found, solution)
    return jax.tree.map(lambda a: a.reshape(*batch, m, m), bounds)


def _entries(
    op: Operator, rtol: ArrayLike, forgiven: float, items: tuple[Rows, Solution]
) -> FormInterval:
    """The bounds of some blocks. They are worked out in units where each row of U is near one."""
    u, solution = items
    either = lambda join, rows: join(rows[:, :, None], rows[:, None])
    system = system_of(op, u)
    e = system.exponent
    flushed = rescale(2 * tiny(u) + jnp.zeros_like(system.u[:1]), -system.scale[None])
    system = system._replace(u_error=system.u_error + flushed)
    x = rescale(solution.x.reshape(-1, op.size).T, (e - system.scale)[None])
    scale = system.scale.reshape(u.shape[:2])
    errors = rescale(solution.error, e // 2 - scale)
    found = enclose_gram(evidence_of(system, x, jnp.zeros_like(x)), errors, power(e % 2, x))

    status = either(jnp.maximum, solution.status)
    lost = (status >= code(Status.NOT_POSITIVE_DEFINITE)) | ~jnp.isfinite(found.value)
    vanishes = either(jnp.logical_or, (magnitude_bits(u) == 0).all(axis=2)) & ~lost
    found = jax.tree.map(lambda a: jnp.where(vanishes, 0, a), found)
    lower, upper, value = with_semidefinite_value(found, lost)
    units = either(jnp.add, scale) - e
    lower, upper = rescale_interval(lower, upper, units)
    lower = jnp.where(lost, -jnp.inf, lower)
    upper = jnp.where(lost, jnp.inf, upper)
    value = jnp.where(lost, jnp.nan, jnp.clip(rescale(value, units), lower, upper))

    width = upper - lower
    scales = entry_scales(lower)
    settled = width <= jnp.asarray(rtol).astype(op.dtype) * scales
    unsettled = jnp.where(status == code(Status.OK), code(Status.PRECISION_LIMIT), status)
    status = jnp.where(settled & (status < code(Status.BAD_SPECTRUM)), code(Status.OK), unsettled)
    status = lenient_status(status, width, forgiven * scales)
    status = jnp.where(lost & (status < code(Status.BAD_SPECTRUM)), code(Status.NONFINITE), status)
    return FormInterval(lower, upper, value, width, either(jnp.maximum, solution.steps), status)


@jax.custom_jvp
def _moving_gram(op: Operator, u: Rows, x: Rows) -> Float[Array, "blocks m m"]:
    """Zeros, with the derivative of `U A^-1 U^T`. That of X is needed only for a second one."""
    return 0 * jnp.isnan(x[:, :, :1] + x[:, None, :, 0]).astype(x.dtype)


@partial(_moving_gram.defjvp, symbolic_zeros=True)
def _moving_gram_jvp(primals: tuple, tangents: tuple) -> tuple[Squares, Any]:
    op, u, x = primals
    zeros = _moving_gram(*primals)
    # A row with a NaN must not reach the derivative that its neighbours share.
    x = jnp.where(jnp.isfinite(u).all(axis=2, keepdims=True), x, 0)
    half = jnp.zeros_like(zeros)
    if not isinstance(tangents[1], SymbolicZero):
        half += matmul(x, tangents[1].mT)
    if (dax := change_in(lambda op: multiply_rows(op, x), op, tangents[0])) is not None:
        half -= matmul(x, dax.mT) / 2
    return zeros, half + half.mT
