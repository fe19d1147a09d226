"""What the plan needs to know of an operator, as plain numbers."""

import math
from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from .._core import limits
from .._core.host import is_traced, remembered
from .._core.scaling import epsilon
from .._core.status import Status
from .._matrices.matrix import Matrix
from .._matrices.sharded import examining
from .._operator.operator import Operator, working_spectrum
from .._precond.cholesky import band_operations
from .._precond.choose import can_factor, condition_of
from .._precond.jacobi import diagonal_spread, with_jacobi

Kind = Literal["dense", "sparse", "features", "kernel", "function"]

# What gives the first bounds: quadrature, plain or preconditioned; the factor that the operator
# keeps; or residuals, behind a preconditioner whose spectrum is unknown.
FirstBounds = Literal["plain", "preconditioned", "factor", "residuals"]


class Facts(NamedTuple):
    """An operator, as the plan sees it.

    The last three facts take work to find, so they are functions that are called only if needed.
    """

    kind: Kind
    size: int
    entries: float  # that one product reads
    eps: float
    condition: float | None  # None if the spectrum is traced or has a fault
    backward_error: float = 1.0  # of a product, in units of eps times the norm
    first_bounds: FirstBounds = "plain"
    accurate_products: bool = True  # so that a residual knows more than quadrature does
    on_host: bool = False  # it is dense, and lies where LAPACK can read it
    factor_operations: Callable[[], float] = lambda: math.inf  # infinite if it cannot be factored
    diagonal_spread: Callable[[], float] = lambda: 1.0
    scaled_condition: Callable[[], float] = lambda: math.inf  # with a unit diagonal


def facts_of(op: Operator) -> Facts:
    """The facts of an operator, which may be traced."""
    matrix = op.matrix
    condition, backward_error = _conditioning(op)
    return Facts(
        kind=_kind(matrix),
        size=op.size,
        entries=matrix.cost,
        eps=epsilon(op),
        condition=condition,
        backward_error=backward_error,
        first_bounds=_first_bounds(op),
        accurate_products=matrix.whole or (matrix.gathers and not matrix.sharded),
        on_host=matrix.whole and matrix.on_cpu and not matrix.sparse,
        factor_operations=partial(_factor_operations, op),
        diagonal_spread=partial(_diagonal_spread, op),
        scaled_condition=partial(_scaled_condition, op),
    )


@remembered
def scaled(op: Operator) -> Operator:
    """A concrete operator with Jacobi's preconditioner, which scales it to a unit diagonal."""
    with examining(op.matrix):
        return with_jacobi(op)


_diagonal_spread = remembered(diagonal_spread)


def _kind(matrix: Matrix) -> Kind:
    if matrix.stored:
        return "sparse" if matrix.sparse else "dense"
    if matrix.rank is not None:
        return "features" if matrix.rank < matrix.size else "dense"
    return "kernel" if matrix.gathers else "function"


def _first_bounds(op: Operator) -> FirstBounds:
    if op.preconditioner is None:
        return "plain"
    if op.preconditioner.complete:
        return "factor"
    return "residuals" if op.preconditioner.spectrum is None else "preconditioned"


@remembered
def _conditioning(op: Operator) -> tuple[float | None, float]:
    spectrum = working_spectrum(op)
    if is_traced(spectrum) or int(spectrum.status) != Status.OK or not float(spectrum.lower) > 0:
        return None, 1.0
    return condition_of(spectrum), float(spectrum.backward_error) / float(spectrum.upper)


def _scaled_condition(op: Operator) -> float:
    return _conditioning(scaled(op))[0] or math.inf


def _factor_operations(op: Operator) -> float:
    matrix = op.matrix
    if matrix.sparse:
        return band_operations(matrix) if matrix.local and not is_traced(op) else math.inf
    if matrix.rank is not None and matrix.rank < op.size:
        return limits.SVD_OPERATIONS * op.size * matrix.rank**2 if _has_low_rank(op) else math.inf
    return op.size**3 / 3 if can_factor(op) else math.inf


def _has_low_rank(op: Operator) -> bool:
    """Whether features and their ridge can be kept as a factor."""
    if is_traced(op.ridge) or op.matrix.half is not None or not op.ridge_is_floor:
        return False
    fits = op.matrix.cost * op.dtype.itemsize <= limits.KEPT_BYTES
    return fits and bool(np.all(np.asarray(op.ridge) > 0))
