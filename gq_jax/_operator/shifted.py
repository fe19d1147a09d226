"""One matrix with many ridges: reading the shifts, and the operator that each of them gives."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _inputs as inputs
from .._core.host import is_traced
from .._core.programs import jit
from .._core.scaling import epsilon
from .._core.status import Status, first_fault
from .._matrices.perturbation import unless_refuted
from .build import build
from .floor import Floor
from .operator import Operator, Spectrum, unpreconditioned


def operator_to_shift(A: Any, shifts: Any, like: Any = None) -> tuple[Operator, Any]:
    """The operator, less any preconditioner, and the checked shifts.

    A positive shift is a ridge, and so a floor. Only the others need the matrix's own.
    """
    shifts = inputs.as_array(shifts, "shifts")
    if shifts.ndim != 1 or not shifts.size:
        raise ValueError(
            f"shifts must be a list of one or more numbers, but has shape {shifts.shape}. "
            "For a single ridge, use gq.as_operator(A, ridge=...)."
        )
    if is_traced(shifts):
        effort = "prove"
    elif np.isfinite(np.asarray(shifts)).all():
        effort = "survey" if np.asarray(shifts).min() > 0 else "estimate"
    else:
        raise ValueError("shifts must be finite, but holds a NaN or an infinity.")
    inputs.require_real_form(A, "The matrix")
    op = build(A, like=like, effort=effort)
    if op.preconditioner is not None and op.preconditioner.on_host and _is_singular(op):
        raise ValueError(
            "This factor stands for a pseudo-inverse, which has no shifts. Pass the matrix itself."
        )
    op = dataclasses.replace(unpreconditioned(op), searched=True)
    _refuse_indefinite(op, shifts)
    return op, shifts


def _is_singular(op: Operator) -> bool:
    kept: Any = op.preconditioner
    return kept.null_space.dimension > 0


def _refuse_indefinite(op: Operator, shifts: Any) -> None:
    """Raise for a concrete shift that leaves no floor. A traced one gets a status."""
    if is_traced(op.spectrum, shifts) or int(op.spectrum.status) != Status.OK:
        return
    least = float(np.asarray(shifts).min())
    lambda_min = float(op.spectrum.lower)
    if least <= 0 and lambda_min + least <= 0:
        raise ValueError(
            f"A shift of {least:g} may make the matrix singular or indefinite: its eigenvalues are "
            f"only known to be at least {lambda_min:g}. Keep every shift above {0 - lambda_min:g}, "
            "or pass a greater lambda_min to gq.as_operator."
        )


def shifted(op: Operator, shift: Float[Array, ""]) -> Operator:
    """`op + shift I`, whose interval follows from that of `op` with no product."""
    ridge, spectrum = _ridge_and_spectrum(op, shift)
    return dataclasses.replace(op, ridge=ridge, spectrum=spectrum, ridge_low=None)


@jit
def _ridge_and_spectrum(op: Operator, shift: Array) -> tuple[Array, Spectrum]:
    eps = epsilon(op)
    old, s = jax.lax.stop_gradient((op.spectrum, shift))
    floor = _floor(jax.lax.stop_gradient(op), s)
    roundoff = jnp.asarray(op.matrix.roundoff(), op.dtype)
    # The shift is rounded, and so are its sum with the ridge and the scalars that carry it.
    backward_error = old.backward_error * (1 + 4 / roundoff) + (roundoff + 4) * jnp.abs(s)
    status = first_fault(old.status, ~jnp.isfinite(backward_error), Status.NONFINITE)
    status = first_fault(status, ~(floor.value > 0), Status.NOT_POSITIVE_DEFINITE)
    spectrum = old._replace(
        floor=floor,
        upper=old.upper + s + 4 * eps * (old.upper + jnp.abs(s)),
        backward_error=backward_error,
        singular=jnp.asarray(False),
        status=status,
        verified=-jnp.ones_like(s),
    )
    return op.ridge + shift, spectrum


def _floor(op: Operator, shift: Array) -> Floor:
    """The better of the matrix's own floor and its ridge, each with the shift added."""
    own = op.spectrum.floor
    moved = lambda end: end + shift - 4 * epsilon(op) * (end + jnp.abs(shift))
    from_own = jnp.where(own.value > 0, moved(own.value), 0)
    ridge = moved(op.ridge.min())

    rounding = depth_under_zero(op)
    trusted = unless_refuted(np.bool_(op.ridge_is_floor), op.matrix.perturbation.semidefinite)
    from_ridge = jnp.where(trusted & (ridge > 2 * rounding), ridge - rounding, 0)

    shown = jnp.maximum(jnp.where(own.known, from_own, 0), from_ridge)
    return Floor.shown(shown).or_else(Floor.estimated(jnp.maximum(from_own, ridge)), shown > 0)


def depth_under_zero(op: Operator) -> Array:
    """How far under zero the rounding of its entries can take a semidefinite matrix."""
    norm = jnp.minimum(op.spectrum.upper, op.spectrum.backward_error / op.matrix.roundoff())
    return 0 * norm if op.matrix.rank is not None else op.matrix.entry_rounding(norm)
