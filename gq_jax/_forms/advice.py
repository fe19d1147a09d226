"""What a call about forms forgives at its default tolerance, and advises when rounding stops it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .._certify.results import Bounds
from .._core.host import in_numpy, is_traced
from .._core.status import FORM_REMEDIES, IN_DOUBLE, Status, report_result
from .._operator.operator import Operator

_FORGIVEN = 0.05  # bounds this close still tell a user what they asked, and the value is far closer


def forgiven_width(op: Operator, rtol: Any, shifts: Any = None) -> float:
    """The relative width that is no fault, once rounding has stopped a form.

    In float32, bounds are about `1e-5` times the condition number apart, unless accurate products
    can tighten them. A function has none, and a run for many shifts takes none. A caller who gave
    no `rtol` did not ask for more.
    """
    has_no_remedy = op.matrix.products_only or shifts is not None
    return _FORGIVEN if rtol is None and has_no_remedy and op.dtype == np.float32 else 0.0


def report_forms(
    result: Any,
    op: Operator,
    throw: bool,
    shifts: Any = None,
    *,
    rtol_that_holds: Callable[[], float | None] = lambda: None,
    remedies: dict[Status, str] = FORM_REMEDIES,
) -> None:
    """Raise or warn for the worst status, with a remedy that suits this operator."""
    if not throw or is_traced(result.status):
        return
    if op.matrix.products_only or shifts is not None:
        remedy = _without_accurate_products(op, shifts, rtol_that_holds())
        remedies = remedies | {Status.PRECISION_LIMIT: remedy}
    report_result(result, throw, remedies)


def _without_accurate_products(op: Operator, shifts: Any, rtol: float | None) -> str:
    """A ridge would change the question here, and a preconditioner would not round less."""
    options = []
    if rtol is not None:
        options.append(f"pass rtol={rtol:.1g}, which can be met")
    if shifts is not None and np.size(shifts) > 1:
        options.append("leave out the least shifts")
    if shifts is not None and not op.matrix.products_only:
        options.append("ask for such a shift alone, by gq.as_operator(A, ridge=shift)")
    if op.dtype == np.float32:
        options.append(IN_DOUBLE)
    sentences = ["The rounding of the products counts for more as the condition number grows."]
    if options:
        sentences.append(f"You can {', or '.join(options)}.")
    if rtol is None:
        sentences.append("Rescale the matrix or the vectors if they are near underflow.")
    return " ".join(sentences)


def rtol_reached(bounds: Bounds, scales: Callable[[Any], Any] | None = None) -> float | None:
    """A tolerance that the forms which rounding stopped would meet, if there is a useful one.

    It is relative to the forms themselves, or else to `scales(bounds.lower)`.
    """
    if is_traced(bounds) or not bounds.status.is_fully_addressable:
        return None
    lower, upper, status = in_numpy((bounds.lower, bounds.upper, bounds.status))
    scale = np.maximum(np.maximum(lower, -upper), 0) if scales is None else scales(lower)
    with np.errstate(all="ignore"):
        widths = (upper - lower) / scale
    widest = np.max(widths, where=status == Status.PRECISION_LIMIT, initial=0)
    return 2 * float(widest) if 0 < widest < 0.5 else None
