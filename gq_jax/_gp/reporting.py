"""Warnings and errors in a Gaussian process's own terms."""

from typing import Any

from jaxtyping import ArrayLike

from .._core.status import IN_DOUBLE, Status, report_result
from .._matrices.perturbation import Perturbation, warn_if_indefinite, warn_if_inexact

_INVALID = "The kernel must be a valid covariance function, and the noise positive."

REMEDIES = {
    Status.PRECISION_LIMIT: (
        f"Loosen the tolerance, raise the noise, or {IN_DOUBLE} if you do not yet."
    ),
    Status.BAD_SPECTRUM: f"{_INVALID} This one is not semidefinite.",
    Status.NOT_POSITIVE_DEFINITE: _INVALID,
    Status.NONFINITE: (
        "Check that the points, the targets and the kernel's values are finite in the working "
        "precision. To drop a training point, give it a noise of np.inf."
    ),
}


def reported(result: Any, certified: ArrayLike, lost: Perturbation, throw: bool) -> Any:
    """The result, after any error or warning for its status, or for the kernel's audit.

    A matrix in half precision has had its own warning.
    """
    report_result(result, throw, REMEDIES)
    if throw and lost.half is None and not warn_if_indefinite(lost.semidefinite):
        warn_if_inexact(certified)
    return result
