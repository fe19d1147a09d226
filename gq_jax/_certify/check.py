"""The one place where a result gets its grade. No other code sets `certified` or `proved`.

A method hands over the interval that its evidence gives, with what that rests on: a floor under the
eigenvalues, and the perturbation of the matrix. A result that is made from others takes the
weakest of their grades.
"""

import dataclasses
from typing import Any, TypeVar

import jax
from jaxtyping import Array, ArrayLike

from .._core.host import numpy_unless_traced
from .._core.programs import jit
from .._core.status import Status, code
from .._matrices.perturbation import Perturbation, unless_refuted
from .._operator.floor import Floor
from .._operator.operator import Operator, floor_of
from .results import Bounds, bounds_in

Result = TypeVar("Result")


def check(found: Any, floor: Floor, perturbation: Perturbation) -> Bounds:
    """`Bounds` from the `lower`, `upper`, `value`, `steps` and `status` that were found."""
    return _graded(found, unless_refuted(floor.known, perturbation.credible))


def check_forms(found: Any, op: Operator, batch: tuple[int, ...]) -> Bounds:
    """The `Bounds` of flat forms of an operator, in the shape of their batch."""
    found = jax.tree.map(lambda field: field.reshape(batch), found)
    return check(found, floor_of(op), op.matrix.perturbation)


def check_witness(found: Any, holds: Array) -> Bounds:
    """The `Bounds` of sums over walks. They rest on a witness of convergence, and on no floor."""
    return _graded(found, holds)


def check_pairs(found: Any, rows: Any) -> Bounds:
    """The `Bounds` of entries that each rest on two rows, and take the weaker of their grades."""
    return _graded(found, rows.certified[..., :, None] & rows.certified[..., None, :])


def _graded(found: Any, sound: ArrayLike) -> Bounds:
    """An interval that is empty or holds a NaN is never certified, whatever it rests on."""
    xp = numpy_unless_traced(found, sound)
    ordered = xp.asarray(found.lower) <= xp.asarray(found.upper)
    ordered = ordered if found.status.shape == ordered.shape else ordered.all()
    certified = xp.broadcast_to(xp.asarray(sound), ordered.shape) & ordered
    return Bounds(found.lower, found.upper, found.value, found.steps, found.status, certified)


def with_proof(result: Result, op: Operator, clear_of_underflow: Any) -> Result:
    """A result that residuals alone gave, with `proved` set where every hypothesis holds."""
    assert op.matrix.readable
    found: Any = result
    if (inner := bounds_in(found)) is not found:
        return dataclasses.replace(found, bounds=with_proof(inner, op, clear_of_underflow))
    proved = _proved(op.spectrum.verified, clear_of_underflow, found.status, found.certified)
    return dataclasses.replace(found, _proved=proved)


@jit
def _proved(verified: Array, clear: Array, status: Array, certified: Array) -> Array:
    return (verified > 0) & clear & certified & (status < code(Status.BAD_SPECTRUM))


def extended(bounds: Bounds, kind: type[Result], **fields: Any) -> Result:
    """A result of another kind, with the grade of `bounds` and the fields that both have."""
    shared = {field.name for field in dataclasses.fields(kind)}  # type: ignore
    inherited = {name: value for name, value in vars(bounds).items() if name in shared}
    return kind(**(inherited | fields | {"certified": bounds.certified}))


def combined(parts: list[Any], kind: type[Result], **fields: Any) -> Result:
    """One result from many, which is certified only if all of them are."""
    certified = parts[0].certified.all()
    for part in parts[1:]:
        certified &= part.certified.all()
    return kind(**fields, certified=certified)  # type: ignore
