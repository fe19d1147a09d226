"""The one choice of how a question about forms is answered, and of how far it is pursued."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from .. import _inputs as inputs
from .._certify.check import with_proof
from .._core import limits
from .._core.host import is_traced, under_jit
from .._core.status import Status, warn
from .._matrices.sharded import examining
from .._operator.operator import Operator, Spectrum
from .._operator.spectrum import find_spectrum
from .._precond.cholesky import narrow_band
from .._precond.choose import can_factor, likely_steps
from .._precond.low_rank import with_low_rank
from .._precond.precondition import with_solver

Result = TypeVar("Result")
METHODS = ("auto", "gql", "direct")


def by_best_method(
    run: Callable[[Operator], Result],
    op: Operator,
    given: Any,
    *,
    free: bool,
    method: str = "auto",
    forms: int = 1,
    rtol: Any = None,
    prove: bool = False,
    vectors: Any = (),
    stalls: bool = False,
    on_host: Callable[[], Result | None] | None = None,
) -> Result:
    """`run(op)`, by quadrature or by a factor, and on by residuals where rounding stops those.

    Concrete input is first run without the residuals, which then need not even be compiled.

    Args:
        given: the other arrays that `run` reads, any of which may be traced.
        free: the caller set no `max_steps` and no `reorthogonalize`, so a factor may stand in.
        forms, rtol: how many forms there are, and how tight.
        prove, vectors: whether a proof was asked, and the caller's own vectors for it.
        stalls: rounding is expected to stop the cheap bounds, perhaps with no status to show it.
        on_host: the result from a factor in NumPy, or None, for a concrete call.
    """
    free, traced = check_method(method) != "gql" and free, is_traced(op, given)
    from_host = lambda: None if traced or prove or not on_host or under_jit() else on_host()
    if method == "direct" or (free and _factoring_pays(op, forms, rtol, traced)):
        if (direct := from_host()) is not None:
            return direct
        op, free = _factored(op), False
    if prove:
        op, clear = _verified(op, vectors)
        if clear is not None:
            op = dataclasses.replace(op, pursuit="proof")
            return with_proof(_pursued(run, op, free), op, clear)
    if not ((matrix := op.matrix).whole or (matrix.gathers and not matrix.sharded)):
        return run(op)  # with no accurate product, a residual knows no more than quadrature
    if not traced and not stalls:
        result: Any = run(op)
        if not is_traced(result.status):  # else it is constant under jit, and is dropped
            if not _stopped(result, free):
                return result
            if free and op.preconditioner is None and can_factor(op):
                again = from_host() or run(dataclasses.replace(_factored(op), pursuit="residual"))
                return _after(result, again)
    # A sparse factor is made on the host, so inside a program only a small dense one can be.
    dense = op.size <= limits.SMALL_ROWS if op.matrix.sparse else can_factor(op)
    has_one = op.preconditioner is not None and op.preconditioner.spectrum is None
    return run(
        dataclasses.replace(op, pursuit="factor" if free and dense and not has_one else "residual")
    )


def check_method(method: Any) -> str:
    """One of the `METHODS`."""
    if not isinstance(method, str) or method not in METHODS:
        raise ValueError(f"method must be one of {METHODS}, but is {method!r}.")
    return method


def _stopped(result: Any, free: bool) -> bool:
    status = np.asarray(result.status)
    if not status.any():
        return False
    return bool(np.any((status == Status.PRECISION_LIMIT) | (free & (status == Status.MAX_STEPS))))


def _pursued(run: Callable[[Operator], Any], op: Operator, free: bool) -> Any:
    result = run(op)
    if free and not is_traced(result.status) and _stopped(result, free) and can_factor(op):
        return _after(result, run(_factored(op)))
    return result


def _after(first: Any, second: Any) -> Any:
    """The better of two concrete results for each form, with the products of both."""
    a, b = jax.device_get((first, second))
    with np.errstate(invalid="ignore", over="ignore"):
        wide = [r.error if hasattr(r, "error") else r.upper - r.lower for r in (a, b)]
    kept = (a.status == Status.OK) | ((b.status != Status.OK) & (wide[0] < wide[1]))
    pick = lambda x, y: np.where(np.expand_dims(kept, tuple(range(kept.ndim, np.ndim(x)))), x, y)
    return jax.device_put(dataclasses.replace(jax.tree.map(pick, a, b), steps=a.steps + b.steps))


def _factored(op: Operator) -> Operator:
    if op.matrix.rank is not None and op.matrix.rank < op.size:
        return with_low_rank(op, None)
    with examining(op.matrix):
        return with_solver(op, "cholesky")


def _factoring_pays(op: Operator, forms: int, rtol: Any, traced: bool) -> bool:
    """Whether a factor and its solves take clearly fewer operations than the likely steps."""
    if forms < 2 or (n := op.size) <= limits.DIRECT_ROWS or op.preconditioner is not None:
        return False
    matrix = op.matrix
    if is_traced(op.spectrum, rtol):
        return not matrix.sparse and forms >= n / 4 and can_factor(op)
    if int(op.spectrum.status) != Status.OK or not float(op.spectrum.lower) > 0:
        return False
    # A narrow product waits for memory, and takes as long as one of 16 columns.
    steps = min(likely_steps(op, float(np.median(rtol))), n) / limits.DIRECT_MARGIN
    if not matrix.sparse:
        return steps * 2 * max(forms, 16) > n / 3 + forms and can_factor(op)
    # The solves of a sparse factor and their certificates cost about 30 steps.
    budget = (steps - 30) * forms * 2 * matrix.cost
    return not traced and matrix.local and budget > 1e8 and narrow_band(op, budget)


def _verified(op: Operator, vectors: Any) -> tuple[Operator, Any]:
    """The operator with a verified `lambda_min`, and whether the vectors are clear of underflow.

    That is None, with a warning, if no proof can apply.
    """
    if not op.matrix.whole:
        return op, _no_proof("the matrix is not stored, dense or sparse, on one device")
    if not is_traced(op) and not float(op.spectrum.verified) > 0:
        with examining(op.matrix):
            host = op.matrix.to_host()
            skewed = bool((host != host.T).sum())  # as a matrix that was traced can be
            options: Any = {"ridge_is_floor": op.ridge_is_floor, "check_symmetry": skewed}
            found = find_spectrum(op.matrix, op.ridge, effort="prove", **options)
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


def _with_verified(own: Spectrum, found: Spectrum) -> Spectrum:
    """A floor that was only estimated gives way to one that has now been verified."""
    floor = own.floor.or_else(found.floor, own.floor.known | ~(found.verified > 0))
    return own._replace(floor=floor, verified=found.verified)


def _no_proof(reason: str) -> None:
    warn(f"The bounds are not proved, since {reason}.")
