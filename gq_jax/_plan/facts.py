"""What the plan needs to know of an operator, as plain numbers."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np

from .._core import limits
from .._core.host import cached_per_object, is_traced
from .._core.scaling import epsilon
from .._core.status import Status
from .._matrices.matrix import Matrix
from .._matrices.sharded import examining
from .._matrices.sparse import sparsity_of_matrix
from .._operator.operator import Operator, working_spectrum
from .._precond.cholesky import band_operations, envelope_operations
from .._precond.choose import can_factor, condition_of
from .._precond.jacobi import diagonal_spread, with_jacobi
from .._precond.kept import has_null_space, kept_factor
from .._precond.low_rank import DiagonalPlusLowRank

Kind = Literal["dense", "sparse", "features", "kernel", "function"]

# What gives the first bounds: quadrature, plain or preconditioned; a dense factor as the
# preconditioner; the factor that the operator keeps on the host; or residuals, behind a
# preconditioner whose spectrum is unknown.
FirstBounds = Literal["plain", "preconditioned", "factor", "kept factor", "residuals"]


class Facts(NamedTuple):
    """An operator, as the plan sees it.

    The last six facts take work to find, so they are functions that are called only if needed.
    """

    kind: Kind
    size: int
    entries: float  # that one product reads
    eps: float
    condition: float | None  # None if the spectrum is traced, has a fault or may reach zero
    backward_error: float = 1.0  # of a product, in units of eps times the norm
    first_bounds: FirstBounds = "plain"
    operations: float = 0.0  # of a product, for each column
    residuals_suffice: bool = True  # its own `lambda_min` bounds as well as a preconditioner's
    accurate_products: bool = True  # so that a residual knows more than quadrature does
    readable: bool = True  # its entries are stored on one device, where the host can read them
    on_cpu: bool = True
    on_host: bool = False  # it is dense, and lies where LAPACK can read it
    local: bool = False  # it is sparse and on a CPU, so work can keep to a vector's support
    fits_dense: bool = False  # it may be held as one dense array
    rank: int | None = None  # the number of its features
    even_ridge: bool = True  # one ridge serves every row
    has_null_space: bool = False  # it stands for a pseudo-inverse, which only its factor knows
    faulty: bool = False  # a fault has been found in it
    factor_operations: Callable[[], float] = lambda: math.inf  # infinite if it cannot be factored
    envelope_operations: Callable[[], float] = lambda: math.inf  # those of a sparse one, at most
    ordered_operations: Callable[[], float] = lambda: math.inf  # and exactly, which is dearer
    longest_row: Callable[[], int] = lambda: 0  # of a sparse one, or less if that is traced
    diagonal_spread: Callable[[], float] = lambda: 1.0
    scaled_condition: Callable[[], float] = lambda: math.inf  # with a unit diagonal

    @property
    def itemsize(self) -> int:
        """The bytes of one number."""
        return 4 if self.eps > 1e-10 else 8


def facts_of(op: Operator) -> Facts:
    """The facts of an operator, which may be traced."""
    return _quick_facts(op)._replace(
        factor_operations=partial(_factor_operations, op),
        envelope_operations=partial(envelope_operations, op.matrix),
        ordered_operations=partial(_ordered_operations, op),
        longest_row=partial(_longest_row, op.matrix),
        diagonal_spread=partial(_diagonal_spread, op),
        scaled_condition=partial(_scaled_condition, op),
    )


@cached_per_object
def _quick_facts(op: Operator) -> Facts:
    matrix = op.matrix
    facts = Facts(
        kind=_kind(matrix),
        size=op.size,
        entries=matrix.cost,
        eps=epsilon(op),
        condition=None,
        first_bounds=_first_bounds(op),
        operations=matrix.operations,
        residuals_suffice=_residuals_suffice(op),
        accurate_products=matrix.readable or (matrix.cheap_entries and not matrix.sharded),
        readable=matrix.readable,
        on_cpu=matrix.on_cpu,
        on_host=matrix.readable and matrix.on_cpu and not matrix.sparse,
        local=matrix.local,
        fits_dense=matrix.fits_dense,
        rank=matrix.rank,
        even_ridge=op.ridge.ndim == 0,
        has_null_space=has_null_space(op),
    )
    spectrum = working_spectrum(op)
    if is_traced(spectrum):
        return facts
    faulty = int(spectrum.status) != Status.OK
    if faulty or not float(spectrum.lower) > 0:
        return facts._replace(faulty=faulty)
    backward_error = float(spectrum.backward_error) / float(spectrum.upper)
    return facts._replace(condition=condition_of(spectrum), backward_error=backward_error)


@cached_per_object
def scaled(op: Operator) -> Operator:
    """A concrete operator with Jacobi's preconditioner, which scales it to a unit diagonal."""
    with examining(op.matrix):
        return with_jacobi(op)


_diagonal_spread = cached_per_object(diagonal_spread)


def _kind(matrix: Matrix) -> Kind:
    if matrix.stored:
        return "sparse" if matrix.sparse else "dense"
    if matrix.rank is not None:
        return "features" if matrix.rank < matrix.size else "dense"
    return "kernel" if matrix.cheap_entries else "function"


def _first_bounds(op: Operator) -> FirstBounds:
    if op.preconditioner is None:
        return "plain"
    if op.preconditioner.complete:
        return "kept factor" if kept_factor(op) else "factor"
    return "residuals" if op.preconditioner.spectrum is None else "preconditioned"


def _residuals_suffice(op: Operator) -> bool:
    M = op.preconditioner
    if M is None or M.spectrum is None:
        return True
    if isinstance(M, DiagonalPlusLowRank) and M.factor.heights.size:
        return True  # its spectrum rests on the ridge too
    own = op.spectrum
    if is_traced(own) or not own.floor.known:
        return False
    return epsilon(op) ** 0.5 * float(own.backward_error) < float(own.lower)


def _scaled_condition(op: Operator) -> float:
    return _quick_facts(scaled(op)).condition or math.inf


def _longest_row(matrix: Any) -> int:
    if not (matrix.sparse and matrix.readable):
        return 0
    if is_traced(matrix):
        return (matrix.row_limit or 0) // 2
    return int(np.diff(np.asarray(matrix.pattern.indptr)).max())


def _factor_operations(op: Operator) -> float:
    matrix = op.matrix
    if matrix.sparse:
        return band_operations(matrix) if matrix.readable and not is_traced(op) else math.inf
    if matrix.rank is not None and matrix.rank < op.size:
        return limits.SVD_OPERATIONS * op.size * matrix.rank**2 if _has_low_rank(op) else math.inf
    return op.size**3 / 3 if can_factor(op) else math.inf


def _ordered_operations(op: Operator) -> float:
    readable = op.matrix.sparse and op.matrix.readable and not is_traced(op)
    return sparsity_of_matrix(op.matrix).operations if readable else math.inf


def _has_low_rank(op: Operator) -> bool:
    """Whether features and their ridge can be kept as a factor."""
    if is_traced(op.ridge) or op.matrix.half is not None or not op.ridge_is_floor:
        return False
    fits = op.matrix.cost * op.dtype.itemsize <= limits.KEPT_BYTES
    return fits and bool(np.all(np.asarray(op.ridge) > 0))
