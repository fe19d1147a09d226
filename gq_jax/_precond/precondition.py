"""Giving an operator a preconditioner."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from .._core import limits
from .._core.devices import on_their_device
from .._core.host import is_traced
from .._core.padding import on_device
from .._core.programs import jit
from .._core.status import Status, report
from .._factor.low_rank import LowRankFactor
from .._matrices.sharded import examining
from .._operator.build import build, check_interval
from .._operator.operator import (
    Operator,
    Preconditioner,
    to_host,
    unpreconditioned,
    working_spectrum,
)
from .cholesky import dense_cholesky, sparse_cholesky
from .choose import choose_kind
from .fsai import approximate_inverse
from .given import with_given
from .jacobi import with_jacobi
from .low_rank import DiagonalPlusLowRank, with_low_rank
from .multigrid import multigrid

KINDS = ("jacobi", "low_rank", "cholesky", "fsai", "amg", "auto")


@on_their_device
def precondition(
    op: Any,
    kind: Any,
    *,
    rank: int | None = None,
    lambda_min: ArrayLike | None = None,
    lambda_max: ArrayLike | None = None,
) -> Operator:
    """The same operator with a preconditioner M: the same answers, in fewer steps.

    Derivatives are those of the matrix itself, and none flows through M.

    Args:
        op: an operator, or anything that `as_operator` takes.
        kind: `"auto"` to have one chosen; `"jacobi"` for the diagonal; `"low_rank"` or
            `("low_rank", rank)` for a factor of low rank plus the ridge, which must be
            positive; `"cholesky"` for a complete factor; for a sparse matrix `"fsai"`, a sparse
            approximate inverse, or `"amg"`, multigrid by pyamg; or your own symmetric positive
            definite `M^-1`, as a matrix or as a function that multiplies one vector.
        rank: the most columns of the low-rank factor, by default 100, or all the features.
            For a function it takes two products for each.
        lambda_min, lambda_max: for your own preconditioner, bounds on the eigenvalues of
            `M^-1 A`. They are not needed: without `lambda_min`, residuals give the bounds.

    Returns:
        An `Operator` for the same matrix.

    Raises:
        ValueError: if this kind does not suit the matrix.
        ImportError: if `"amg"` is asked and pyamg is not installed.

    Source:
        Li, Sra and Jegelka (2016), section 5.4.

    Example:
        ```python
        op = gq.precondition(np.diag([1.0, 1e4]), "jacobi")
        assert gq.bif(op, [1.0, 1.0]).steps <= 1
        ```
    """
    if isinstance(kind, tuple) and len(kind) == 2 and isinstance(kind[0], str) and rank is None:
        kind, rank = kind
    name = kind if isinstance(kind, str) else None
    if name not in (None, *KINDS) or kind is None:
        raise ValueError(
            f"The preconditioner must be {', '.join(map(repr, KINDS))}, or a matrix or function "
            f"that applies M^-1, but is {kind!r}."
        )
    if rank is not None and name != "low_rank":
        raise ValueError("rank is only for the 'low_rank' preconditioner. Leave it out.")
    if name is not None and (lambda_min is not None or lambda_max is not None):
        raise ValueError(
            f"Any interval that {name!r} needs is derived. Pass the lambda_min and "
            "lambda_max of the matrix itself to gq.as_operator."
        )
    check_interval(lambda_min, lambda_max)
    effort = "survey" if name else "estimate" if lambda_min is None else "prove"
    op = unpreconditioned(build(op, effort=effort))
    # Concrete inputs are examined on the host even when the caller is being traced.
    with examining(op.matrix):
        if name not in (None, "jacobi", "low_rank"):  # those three carry a fault in a status
            report(op.spectrum.status)
        name = choose_kind(op) if name == "auto" else name
        if name is None:
            op = with_given(op, kind, lambda_min, lambda_max)
        elif name == "jacobi":
            op = with_jacobi(op)
        elif name != "low_rank":
            op = with_solver(op, name)
    if name == "low_rank":
        below = op.matrix.half is None and op.ridge_is_floor
        op = with_low_rank(op, rank) if below else _with_rough_low_rank(op, rank)
    report(working_spectrum(op).status)
    return op


def _with_rough_low_rank(op: Operator, rank: int | None) -> Operator:
    """A factor that need not lie below the matrix, so that residuals give the bounds."""
    made: Any = with_low_rank(op, rank).preconditioner
    return dataclasses.replace(build(op), preconditioner=dataclasses.replace(made, spectrum=None))


def with_solver(op: Operator, name: str) -> Operator:
    """The operator with a preconditioner that needs no spectrum and helps prove `lambda_min`."""
    made = _solver(op, name)
    if not op.searched:
        apply = lambda r: np.asarray(_apply(made, r[:, None].astype(op.dtype)), float)[:, 0]
        op = build(op, solver=apply)
    return dataclasses.replace(op, preconditioner=made)


_apply = jit(lambda made, columns: made.for_run().solve(columns))


def _solver(op: Operator, name: str) -> Preconditioner:
    matrix = op.matrix
    if name == "cholesky" and not (matrix.sparse and matrix.readable and not is_traced(op)):
        if matrix.sharded or not matrix.fits_dense:
            raise ValueError(
                f"Only a stored dense matrix, a concrete sparse one, or one of at most "
                f"{limits.INVERSE_ROWS:,} rows on one device can be factored. For features or a "
                "kernel with a ridge, use gq.precondition(op, 'low_rank')."
            )
        return dense_cholesky(op)
    if not (matrix.sparse and matrix.readable) or is_traced(op):
        raise ValueError(
            f"{name!r} is built on the host from a sparse matrix on one device. Pass a SciPy "
            "matrix, outside jit and grad, or use 'auto'."
        )
    host = to_host(matrix, op.ridge)
    if not host.diagonal().min() > 0:
        report(Status.NOT_POSITIVE_DEFINITE)
    if name == "diagonal":
        scale = on_device(host.diagonal() ** -0.5, op.dtype)
        return DiagonalPlusLowRank(None, LowRankFactor.diagonal(scale), None)
    if name == "cholesky":
        return sparse_cholesky(op)
    return {"fsai": approximate_inverse, "amg": multigrid}[name](host, op.dtype)
