"""The factor that an operator keeps, with its inverse on the pattern and the error of both."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._core.callback import doubles
from .._core.programs import Lease
from .._factor.null_space import NullSpace
from .._factor.sparse import SparseFactor
from .._factor.sparsity import Sparsity
from .._matrices.sliced import Columns
from .._operator.operator import Operator, Preconditioner


class Figures(NamedTuple):
    """What an inversion showed. K is the inverse of the rows that are not pinned."""

    logdet: float = np.nan
    logdet_error: float = np.inf
    share: float = np.inf  # of itself, by which a form of K can be off
    inverse_norm: float = np.inf  # bounds that of K
    unit_norm: float = np.inf  # bounds that of the matrix, scaled to a unit diagonal


class KeptFactor(Preconditioner):
    """A matrix's factor and selected inverse. In JAX its floats are `Words`, for the host to read.

    With a null space, the inverse and the determinant are those on the rest of the space.
    """

    sparsity: Sparsity = eqx.field(static=True)
    null_space: NullSpace = eqx.field(static=True)
    factor: SparseFactor
    entries: Any  # of the inverse, on the pattern
    deviations: Any  # entry (i, j) errs by at most `share * deviations[i] * deviations[j]`
    roots: Any  # of the matrix's diagonal
    figures: Any  # the fields of `Figures`, in one array
    status: Any
    spectrum: None = eqx.field(default=None, kw_only=True)
    lease: Lease | None = eqx.field(default=None, kw_only=True)
    complete = on_host = True

    def __post_init__(self) -> None:
        self.lease = Lease(self.sparsity)

    @staticmethod
    def described(sparsity: Sparsity, null_space: NullSpace) -> "KeptFactor":
        """The shapes of one in JAX."""
        return KeptFactor(
            sparsity,
            null_space,
            SparseFactor.described(sparsity),
            entries=doubles(sparsity.count),
            deviations=doubles(sparsity.size),
            roots=doubles(sparsity.size),
            figures=doubles(len(Figures._fields)),
            status=jax.ShapeDtypeStruct((), np.int32),
        )

    def solve(self, columns: Columns) -> Columns:
        return self.factor.solve(columns)


def kept_factor(op: Operator) -> KeptFactor | None:
    """The operator's own, if it has one."""
    return op.preconditioner if isinstance(op.preconditioner, KeptFactor) else None


def has_null_space(op: Operator) -> bool:
    """Whether the operator stands for a pseudo-inverse."""
    return (kept := kept_factor(op)) is not None and kept.null_space.dimension > 0
