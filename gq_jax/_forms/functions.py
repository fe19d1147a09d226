"""Bounds on `u^T f(A) u` for functions other than the inverse."""

import dataclasses
import math
import numbers
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .. import _inputs as inputs
from .._certify.check import check, check_forms
from .._certify.results import Bounds
from .._core import limits
from .._core.batching import batch_shape
from .._core.devices import on_their_device
from .._core.host import is_traced
from .._core.programs import jit
from .._core.status import (
    Status,
    code,
    first_fault,
    lenient_status,
    report_result,
    warn,
)
from .._gql import arguments
from .._gql.integrand import Integrand
from .._gql.matrix_function import MatrixFunction
from .._gql.state import FormInterval
from .._gql.underflow import flush_error, widened
from .._inputs import round_towards
from .._linalg.lanczos import lanczos
from .._linalg.survey import survey
from .._matrices.closure import Closure
from .._matrices.perturbation import unless_refuted
from .._operator.build import build
from .._operator.floor import Floor
from .._operator.operator import Operator, Spectrum
from .bif import quadratic
from .integrals import FormBatch, integrals
from .sparse_batch import in_dense_chunks, is_long_sparse_batch

_POWERS = {"sqrt": 0.5, "inverse": -1.0}


@on_their_device
def function_form(
    op: Any,
    u: ArrayLike,
    f: Any,
    *,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: int | None = None,
    interval: tuple[ArrayLike, ArrayLike] | None = None,
    throw: bool = True,
) -> Bounds:
    """Bounds on `u^T f(A) u`, refined until they are close enough.

    The value and both bounds have first derivatives in u, in the operator and in the parameters of
    a callable. Their memory has a fixed limit, whatever the steps.

    Args:
        op: an operator, or anything that `as_operator` takes. Its preconditioner serves only the
            inverse. For `"exp"` and for a callable, any symmetric matrix will do.
        u: a vector along the last axis. Leading axes are a batch.
        f: `"log"`, `"exp"`, `"sqrt"`, `"inverse"`, or a power p as a number or `("power", p)`.
            Any other function of one scalar gets the Gauss estimate, with `certified` false and
            its last change in place of bounds.
        rtol, atol, throw: as for `bif`. With the default `rtol`, a logarithm's form too near
            zero for rounding to allow it is measured against `u^T u`.
        max_steps: the most products for one form: a plain integer up to 4,096, by default 1,000.
        interval: for `"exp"` and for a callable, two numbers that enclose the eigenvalues. They
            default to Gershgorin's, and a tighter upper end saves steps.

    Returns:
        `Bounds` in the shape of the batch.

    Raises:
        ValueError: if an argument has the wrong shape or value, or with `throw`, if the matrix
            proves not to be finite and positive definite.

    Source:
        The Gauss-Radau rules of Golub and Meurant (2009).

    Example:
        ```python
        A = np.array([[2.0, 1.0], [1.0, 2.0]])
        b = gq.function_form(A, [1.0, 0.0], "log", max_steps=4)
        assert b.lower <= np.log(3) / 2 <= b.upper
        ```
    """
    f = _parse(f)
    anywhere = not isinstance(f, Integrand) or f.kind == "exp"
    if interval is not None and not anywhere:
        raise ValueError(
            "interval is for 'exp' and for a callable. For a logarithm or a power, pass "
            "lambda_min and lambda_max to gq.as_operator."
        )
    vouched = isinstance(op, Operator) and op.searched
    if anywhere and not vouched:  # it need not be positive definite, so nothing is searched for
        op = build(op, effort="survey", like=arguments.example_for(op, u))
        op = dataclasses.replace(op, searched=True)
    ask = partial(_on_dense_vectors, f=f, max_steps=max_steps, interval=interval, vouched=vouched)
    options = {"rtol": rtol, "atol": atol}
    op = arguments.searched_operator(op, u)
    if is_long_sparse_batch(op, {"u": u}, options):
        bounds = in_dense_chunks(ask, op, {"u": u}, options)
    else:
        bounds = ask(op, u, **options)
    report_result(bounds, throw)
    credible = unless_refuted(True, op.matrix.perturbation.credible)  # else it has had its warning
    may_warn = throw and isinstance(f, Integrand) and f.kind == "exp" and not is_traced(bounds)
    if may_warn and credible and not bounds.certified.all():
        warn(
            "The ends of the spectrum are only estimated, so the bounds are not certified. Pass "
            "interval=(least, greatest)."
        )
    return bounds


def _on_dense_vectors(
    op: Operator,
    u: Any,
    *,
    f: Any,
    rtol: Any,
    atol: Any,
    max_steps: int | None,
    interval: Any,
    vouched: bool,
) -> Bounds:
    op, (vectors,), settings = arguments.operator_and_vectors(op, u=u)
    lenient = rtol is None
    rtol, atol = arguments.tolerances(op, rtol, atol, u)
    if not isinstance(f, Integrand):
        f = _of_callable(f, op)
    if f.kind == "power" and f.power == -1:
        return quadratic(op, vectors, rtol, atol, arguments.step_limit(op, max_steps)[0], settings)
    op = dataclasses.replace(op, preconditioner=None)
    ends = _checked_interval(interval, op)
    options = (step_cap(max_steps), vouched, lenient, settings.near_underflow)
    return _function_form(op, f, vectors, rtol, atol, ends, *options)


def step_cap(max_steps: Any) -> int:
    """The checked step limit of a rule that keeps its Jacobi matrix."""
    if max_steps is None:
        return 1000
    return inputs.as_count(max_steps, "max_steps", least=1, most=limits.JACOBI_ROWS)


def _parse(f: Any) -> Any:
    """A named function as an `Integrand`. A callable is left until the precision is known."""
    if callable(f):
        return f
    if isinstance(f, str) and f in ("log", "exp"):
        return Integrand(f)
    p = _POWERS.get(f) if isinstance(f, str) else f
    if isinstance(f, tuple | list) and len(f) == 2 and f[0] == "power":
        p = f[1]
    if not isinstance(p, numbers.Real) or not math.isfinite(p):
        raise ValueError(
            "f must be 'log', 'exp', 'sqrt', 'inverse', a power (a finite plain number p, or "
            f"('power', p)), or a function of one scalar, but is {f!r}."
        )
    return Integrand("power", float(p))


def _of_callable(f: Any, op: Operator) -> Integrand:
    scalar = jax.ShapeDtypeStruct((), op.dtype)
    try:
        value = jax.eval_shape(lambda x: f(x), scalar)
    except TypeError as error:
        raise ValueError(
            f"f must be a function of one scalar, written with jax.numpy: {error}"
        ) from None
    if getattr(value, "shape", None) != ():
        raise ValueError(f"f must map one scalar to one scalar, but it returned {value}.")
    inputs.require_real(value.dtype, "The value of f")
    return Integrand("other", function=Closure(f, scalar))


def _checked_interval(interval: Any, op: Operator) -> tuple[Array, Array] | None:
    if interval is None:
        return None
    ends = inputs.as_array(interval, "interval")
    if ends.shape != (2,) or not (is_traced(ends) or -np.inf < ends[0] <= ends[1] < np.inf):
        raise ValueError(
            f"interval must be two finite numbers, the least first, but is {interval}."
        )
    return round_towards(ends[0], op.dtype, -1), round_towards(ends[1], op.dtype, 1)


def shifted_right(
    op: Operator, f: Integrand, ends: tuple[Array, Array] | None, vouched: bool
) -> MatrixFunction:
    """Move a symmetric matrix to the right of zero, where the iteration works.

    `vouched` says that the operator's own lower end holds.
    """
    matrix, ridge, own = jax.lax.stop_gradient((op.matrix, op.ridge, op.spectrum))
    facts = survey(matrix, ridge, check_symmetry=True)
    low = facts.lower
    high = jnp.where(own.upper_proved, own.upper, facts.upper)
    if vouched:
        low = jnp.where(own.floor.known, jnp.maximum(low, own.lower), low)
    if ends is not None:
        low, high = ends
    proved = jnp.isfinite(low) & jnp.isfinite(high)

    def estimated() -> tuple[Array, Array]:
        least, greatest, _ = lanczos(matrix, ridge, min(op.size, 32))
        margin = (greatest - least) / 8 + jnp.maximum(-least, greatest) / 1024
        choose = lambda end, guess: jnp.where(jnp.isfinite(end), end, guess)
        return choose(low, least - margin), choose(high, greatest + margin)

    low, high = jax.lax.cond(proved, lambda: (low, high), estimated)
    reach = jnp.maximum(-low, high)
    clear = jnp.where(reach > 0, reach / 16, 1)
    # The exponential is as smooth at zero as anywhere. Another function may not be.
    shift = jnp.maximum(clear - low, 0) if f.kind == "exp" else jnp.where(low > 0, 0, clear - low)
    norm = jnp.where(low < 0, reach, jnp.minimum(facts.norm, reach))
    status = first_fault(code(Status.OK), ~facts.finite | jnp.isnan(reach), Status.NONFINITE)
    status = first_fault(status, ~facts.symmetric, Status.NOT_POSITIVE_DEFINITE)
    error = facts.roundoff * norm + 2 * shift
    yes = jnp.array(True)
    spectrum = Spectrum(
        Floor.shown(low + shift).provided(proved), high + shift, error, yes, ~yes, status
    )
    op = dataclasses.replace(op, ridge=op.ridge + shift, spectrum=spectrum)
    return MatrixFunction(op, f, shift)


@partial(jit, static_argnums=(6, 7, 8, 9))
def _function_form(
    op: Operator,
    f: Integrand,
    u: Array,
    rtol: ArrayLike,
    atol: ArrayLike,
    ends: tuple[Array, Array] | None,
    max_steps: int,
    vouched: bool,
    lenient: bool,
    near_underflow: bool,
) -> Bounds:
    fA = MatrixFunction(op, f, jnp.zeros((), op.dtype))
    if f.kind in ("exp", "other"):
        fA = shifted_right(op, f, ends, vouched)
    batch = batch_shape(u.shape[:-1], jnp.shape(rtol), jnp.shape(atol))
    vectors = arguments.flat_vectors(u, batch)
    forms = FormBatch(
        vectors, *(arguments.per_problem(tol, batch, op.dtype) for tol in (rtol, atol))
    )
    if not math.prod(batch):
        real = jnp.zeros(batch, op.dtype)
        whole = jnp.zeros(batch, np.int32)
        return check_forms(FormInterval(real, real, real, real, whole, whole), op, batch)
    found = integrals(fA, forms, max_steps)
    if lenient and f.kind == "log":
        enough = forms.rtol * jnp.sum(vectors**2, axis=1)
        status = lenient_status(found.status, found.upper - found.lower + found.error, enough)
        found = found._replace(status=status)
    if near_underflow:
        # A named function is monotone, so it is greatest in size at an end of the spectrum.
        own, shift, g = jax.lax.stop_gradient((fA.op.spectrum, fA.shift, f))
        reach = jnp.stack([own.lower, jnp.where(own.upper_proved, own.upper, 2 * own.upper)])
        moved = flush_error(vectors, vectors, 1 / jnp.abs(g(reach - shift)).max())
        found = widened(found, moved, forms.rtol, forms.atol)
    floor = fA.op.spectrum.floor.provided(f.kind != "other")  # no rule brackets any other f
    return check(jax.tree.map(lambda a: a.reshape(batch), found), floor, op.matrix.perturbation)
