"""How a computation ended, and the advice that goes with each ending."""

import enum
import inspect
import os
import warnings
from typing import Any

import equinox
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Int

from .host import namespace


class Status(enum.IntEnum):
    """How a computation ended. Results hold these as integer arrays."""

    OK = 0
    MAX_STEPS = 1
    PRECISION_LIMIT = 2
    BAD_SPECTRUM = 3
    NOT_POSITIVE_DEFINITE = 4
    NONFINITE = 5


class AccuracyWarning(UserWarning):
    """A result is less accurate than was asked, or rests on an estimate."""


_CAUSES = {
    Status.MAX_STEPS: "the step limit came before the answer.",
    Status.PRECISION_LIMIT: "rounding allows no tighter bounds at this precision.",
    Status.BAD_SPECTRUM: "the matrix has an eigenvalue outside the interval that was assumed.",
    Status.NOT_POSITIVE_DEFINITE: (
        "the matrix is not symmetric positive definite: it is indefinite, singular or asymmetric."
    ),
    Status.NONFINITE: "a NaN or an infinity was met.",
}

IN_DOUBLE = "work in float64 (float64 inputs and jax.config.update('jax_enable_x64', True))"

# These suit any call. One that has better ones, or that these do not suit, passes its own.
REMEDIES = {
    Status.MAX_STEPS: "Raise max_steps, or loosen the tolerance.",
    Status.PRECISION_LIMIT: f"Loosen the tolerance, or {IN_DOUBLE} if you do not yet.",
    Status.BAD_SPECTRUM: (
        "Pass a smaller lambda_min or a greater lambda_max to gq.as_operator, or leave them out. "
        "With a ridge, the matrix itself must be positive semidefinite."
    ),
    Status.NOT_POSITIVE_DEFINITE: "Check its signs, or add a ridge to a semidefinite matrix.",
    Status.NONFINITE: (
        "Check that the matrix, the vectors and the options are finite in the working precision, "
        "and rescale them if they are near its limits."
    ),
}

INVERSE_REMEDIES = {
    Status.MAX_STEPS: "Raise max_steps, loosen the tolerance, or use gq.precondition.",
    Status.PRECISION_LIMIT: (
        f"Loosen the tolerance, add a ridge, use gq.precondition, or {IN_DOUBLE} if you do not yet."
    ),
}

FORM_REMEDIES = INVERSE_REMEDIES | {
    Status.PRECISION_LIMIT: (
        f"{INVERSE_REMEDIES[Status.PRECISION_LIMIT]} Rescale vectors that are near underflow."
    ),
    Status.NOT_POSITIVE_DEFINITE: (
        f"{REMEDIES[Status.NOT_POSITIVE_DEFINITE]} For a pseudo-inverse form of a vector in its "
        "range, pass a lower bound on the positive eigenvalues to gq.as_operator as lambda_min."
    ),
}

# Equinox stands between a caller and the methods of a posterior.
_PACKAGES = (os.path.dirname(os.path.dirname(__file__)), os.path.dirname(equinox.__file__))


def code(status: Status) -> np.int32:
    """A status as the integer type that results hold."""
    return np.int32(status)


def first_fault(status: Any, failed: Any, fault: Status) -> Int[Array, "..."]:
    """Record `fault` where `failed`, unless an earlier one stands."""
    return namespace(status, failed).where(
        (status == code(Status.OK)) & failed, code(fault), status
    )


def warn(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the caller's own line."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGES):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


def report_result(result: Any, throw: bool, remedies: dict[Status, str] | None = None) -> None:
    """`report` for a result that has bounds, which are said to hold only if they are certified."""
    report(result.status, throw, remedies, result)


def _on_host(array: ArrayLike) -> np.ndarray:
    if isinstance(array, jax.Array) and not array.is_fully_addressable:
        return np.concatenate([np.ravel(shard.data) for shard in array.addressable_shards])
    return np.asarray(array)


def report(
    status: ArrayLike,
    throw: bool = True,
    remedies: dict[Status, str] | None = None,
    result: Any = None,
) -> None:
    """Raise or warn for the worst status. Under a transformation, do nothing.

    `remedies` replace the general advice for some statuses, in the caller's own terms.
    """
    if not throw or isinstance(status, jax.core.Tracer):
        return
    codes = _on_host(status)
    if not codes.any():
        return
    worst = Status(int(codes.max()))
    count = int((codes == worst).sum())
    is_fault = worst >= Status.BAD_SPECTRUM
    if is_fault:
        share = count
    else:  # Python shows a warning again whenever its text differs, so a count would flood a loop
        share = "all" if count == codes.size else "some"
    where = f" in {share} of {codes.size} cases" if codes.size > 1 else ""
    cause = f"{worst.name}{where}: {_CAUSES[worst]}"
    remedy = (REMEDIES | (remedies or {}))[worst]
    if is_fault:
        raise ValueError(f"{cause} {remedy}")
    certified = getattr(result, "bounds", result).certified
    holds = not isinstance(certified, jax.core.Tracer) and _on_host(certified).all()
    trust = "The bounds still hold." if holds else "The bounds are not certified, and may be false."
    warn(f"{cause} {trust} {remedy}")


def final_status(status: Array, settled: Array) -> Array:
    """How a form ended, given its bracket's status and whether its question was settled."""
    unsettled = jnp.where(status == code(Status.OK), code(Status.MAX_STEPS), status)
    return jnp.where(settled & (status < code(Status.BAD_SPECTRUM)), code(Status.OK), unsettled)


def widened_status(status: Array, widened: Array, settled: Array) -> Array:
    """The status of a form whose bounds may have been widened after its run."""
    return first_fault(status, widened & ~settled, Status.PRECISION_LIMIT)


def lenient_status(status: Array, width: Array, enough: ArrayLike) -> Array:
    """Forgive a limit of precision where the bounds are no wider than `enough`.

    A relative tolerance cannot be met near zero. So under a default one, which the caller never
    asked for, each question names a scale of its own that is good enough.
    """
    harmless = (status == code(Status.PRECISION_LIMIT)) & (width <= enough)
    return jnp.where(harmless, code(Status.OK), status)
