"""An operator in another precision than it was made in, with what the change exposes or loses."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from .. import _inputs as inputs
from .._core.host import as_arrays, detached
from .._core.status import Status, code, first_fault
from .._matrices.convert import require_enabled
from .._matrices.matrix import Matrix
from .._matrices.sharded import examining
from .operator import Operator, placed, unpreconditioned
from .spectrum import find_spectrum

_EPS = float(np.finfo(np.float32).eps)
_TINY = float(np.finfo(np.float32).tiny)


def ready(op: Operator) -> Operator:
    """An operator that the caller made earlier, fit for the present device and precision."""
    inputs.require_alive(op.matrix)
    # JAX may already have cut the arrays of an operator that is an argument of `jit`.
    if op.double and (op.dtype == np.float32 or not inputs.x64_is_on()):
        op = _narrow(op)
    return placed(op)


def _cast_floats(tree: Any, dtype: DTypeLike) -> Any:
    cast = lambda leaf: inputs.cast(leaf, dtype).value if eqx.is_inexact_array(leaf) else leaf
    return as_arrays(jax.tree.map(cast, tree))


def _loss(matrix: Matrix, share: float) -> Any:
    """The norm by which a matrix moves if each entry loses this share, or underflows float32."""
    return share * detached(matrix).magnitude() + matrix.longest * _TINY


def widen(op: Operator) -> Operator:
    """The operator in float64, or itself if its precision is fixed."""
    matrix = op.matrix if op.preconditioner is not None else op.matrix.widen()
    if matrix.dtype == op.dtype:
        return op
    spectrum, lost = _cast_floats((op.spectrum, matrix.perturbation), np.float64)
    ridge = inputs.joined(op.ridge, op.ridge_low)
    # What float32's own rounding used to hide is far above that of float64.
    if lost.narrowed:
        lost = lost.plus(_loss(matrix, _EPS**2 if op.matrix.has_low_part else _EPS))
    if op.ridge_low is None:
        lost = lost.plus(_EPS * detached(ridge).max())
    before = jnp.asarray(op.matrix.roundoff(), np.float64)
    error = spectrum.backward_error * matrix.roundoff() / before
    error += 0 if lost.norm is None else lost.norm / float(np.finfo(np.float64).eps)
    return dataclasses.replace(
        op,
        matrix=matrix.perturbed(lost),
        ridge=ridge,
        spectrum=spectrum._replace(backward_error=error),
        ridge_low=None,
        double=True,
    )


def _narrow(op: Operator) -> Operator:
    """A float64 operator in float32, with what was known of it. Only a kept factor comes too."""
    if not (op.matrix.readable or op.matrix.rank is not None):
        require_enabled(np.float64)
    with examining(op.matrix):
        matrix, ridge, old = _cast_floats((op.matrix, op.ridge, op.spectrum), np.float32)
        matrix = matrix.perturbed(matrix.perturbation.plus(_loss(matrix, _EPS)), narrowed=True)
        new = find_spectrum(matrix, ridge, effort="survey")
        lowered = lambda end: end * (1 - 2 * _EPS)
        spectrum = new._replace(
            floor=old.floor.at(lowered(old.lower)),
            singular=old.singular,
            skew=old.skew,
            status=first_fault(old.status, new.status == code(Status.NONFINITE), Status.NONFINITE),
            verified=lowered(old.verified),
        )
    narrow = dataclasses.replace(
        op, matrix=matrix, ridge=ridge, spectrum=spectrum, ridge_low=None, double=False
    )
    return narrow if op.preconditioner and op.preconditioner.on_host else unpreconditioned(narrow)
