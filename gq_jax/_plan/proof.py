"""Checking the hypotheses of a proof, before any method runs."""

import dataclasses
from typing import Any

from .. import _inputs as inputs
from .._core.host import is_traced
from .._core.status import warn
from .._matrices.sharded import examining
from .._operator.operator import Operator, Spectrum
from .._operator.spectrum import find_spectrum
from .._precond.kept import has_null_space


def verified(op: Operator, vectors: tuple[Any, ...]) -> tuple[Operator, Any]:
    """The operator with a verified `lambda_min`, and whether the vectors are clear of underflow.

    The second is None, after a warning, if no proof can apply.
    """
    if not op.matrix.readable:
        return op, _no_proof("the matrix is not stored, dense or sparse, on one device")
    if has_null_space(op):
        return op, _no_proof("the matrix has a null space")
    if not is_traced(op) and not float(op.spectrum.verified) > 0:
        found = _searched_again(op)
        op = dataclasses.replace(op, spectrum=_with_verified(op.spectrum, found))
        if not float(found.verified) > 0:
            return op, _no_proof("lambda_min could not be verified. Pass it to gq.as_operator")
    clear = True
    for vector in (inputs.as_array(v, "u") for v in vectors if v is not None):
        usable = inputs.clear_of_underflow(vector, op.dtype)
        if not is_traced(usable) and not usable:
            return op, _no_proof(f"a vector is too near the underflow of {op.dtype}. Rescale it")
        clear &= usable
    return op, clear


def _searched_again(op: Operator) -> Spectrum:
    with examining(op.matrix):
        host = op.matrix.to_host()
        skewed = bool((host != host.T).sum())  # as a matrix that was traced can be
        return find_spectrum(
            op.matrix,
            op.ridge,
            effort="prove",
            ridge_is_floor=op.ridge_is_floor,
            check_symmetry=skewed,
        )


def _with_verified(own: Spectrum, found: Spectrum) -> Spectrum:
    """A floor that was only estimated gives way to one that has now been verified."""
    floor = own.floor.or_else(found.floor, own.floor.known | ~(found.verified > 0))
    return own._replace(floor=floor, verified=found.verified)


def _no_proof(reason: str) -> None:
    warn(f"The bounds are not proved, since {reason}.")
