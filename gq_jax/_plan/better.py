"""The better of two concrete results to one question.

A fault that the later one found stands if its faults are trusted. Those of a factor are not, since
it also fails on a singular matrix that quadrature can serve.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from .._certify.results import bounds_in
from .._core.devices import is_on_accelerator
from .._core.host import AnyArray, in_numpy, namespace
from .._core.status import Status

Result = TypeVar("Result")


def better_of(earlier: Result, later: Result, wanted: np.ndarray, *, trust_faults: bool) -> Result:
    """For each form, all the fields of one result or of the other.

    The later is taken where it was wanted, and has settled the question or is no wider, unless it
    would lose the certificate. Even an untrusted fault is taken if the earlier had no bound.
    """
    old = _read(earlier)
    new = _read(later)
    gains = (new.status == Status.OK) | ~(_width(new) > _width(old))
    gains &= new.certified | ~old.certified
    faulty = new.status >= Status.BAD_SPECTRUM
    taken = wanted & np.where(faulty, trust_faults | np.isinf(_width(old)), gains)

    def pick(new_field: AnyArray, old_field: AnyArray) -> AnyArray:
        trailing = tuple(range(taken.ndim, new_field.ndim))
        where = namespace(new_field, old_field).where
        return where(np.expand_dims(taken, trailing), new_field, old_field)

    return jax.tree.map(pick, new, old)


def _read(result: Any) -> Any:
    """A result in NumPy, but for any solutions that lie on an accelerator."""
    x = getattr(result, "x", None)
    stays = lambda field: field is x and is_on_accelerator(x)
    return jax.tree.map(lambda field: field if stays(field) else np.asarray(field), result)


def better_as_a_whole(earlier: Any, later: Any, *, trust_faults: bool) -> Any:
    """One result or the other, for a question about all the forms together.

    The later is taken if it falls no further short, unless it would lose the certificate.
    """
    old, new = in_numpy((earlier, later))
    before = _shortfall(bounds_in(old), bounds_in(new))
    after = _shortfall(bounds_in(new), bounds_in(old))
    worse_fault = new.status.max() > max(old.status.max(), Status.PRECISION_LIMIT)
    if worse_fault or after.faults > before.faults:
        return later if trust_faults else earlier
    keeps_certificate = new.certified.all() or not old.certified.all()
    return later if keeps_certificate and after <= before else earlier


class _Shortfall(NamedTuple):
    """What a result leaves to be desired, the gravest first."""

    faults: int
    open_forms: int
    beaten: int  # places in a race for which the rival has a certainly greater candidate
    log_width: float  # summed over the open forms, so that a large one hides no other's gain


def _shortfall(bounds: Any, rival: Any) -> _Shortfall:
    faulty = bounds.status >= Status.BAD_SPECTRUM
    is_open = (bounds.status != Status.OK) & ~faulty
    beaten = np.sum(bounds.upper < rival.lower) if hasattr(bounds, "upper") else 0
    width = _width(bounds)
    extremes = np.finfo(width.dtype)
    width = np.maximum(np.fmin(width, extremes.max), extremes.tiny)
    log_width = np.sum(np.log(width, dtype=np.float64), where=is_open)
    return _Shortfall(int(faulty.sum()), int(is_open.sum()), int(beaten), float(log_width))


def _width(result: Any) -> np.ndarray:
    """That of the bounds, or the error of a solution or of an estimate."""
    if not hasattr(result, "upper"):
        return result.error if hasattr(result, "error") else result.quadrature_error
    with np.errstate(invalid="ignore", over="ignore"):
        return result.upper - result.lower
