"""A complete factorisation as the preconditioner, which leaves a step or two."""

from typing import cast

import equinox as eqx
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._core.host import cached_per_object
from .._core.padding import on_device
from .._core.programs import jit
from .._core.scaling import epsilon, exponent, power
from .._factor.band import envelope
from .._factor.dense import DenseFactor, shifted_cholesky
from .._factor.sparse import SparseFactor, eliminated
from .._matrices.matrix import Matrix
from .._matrices.sliced import Columns
from .._matrices.sparse import links_of, sparsity_of_matrix
from .._operator.operator import Operator, Preconditioner, Spectrum, to_host


class DenseCholesky(Preconditioner):
    """The factor of `unit * A + shift I`, with no shift unless rounding called for one."""

    factor: DenseFactor
    unit: Float[Array, ""]
    shift: Float[Array, ""]
    spectrum: None = eqx.field(default=None, kw_only=True)
    complete = True

    def solve(self, columns: Columns) -> Columns:
        return self.factor.solve(columns) * self.unit


@jit
def dense_cholesky(op: Operator) -> DenseCholesky:
    """The preconditioner, made on the device. A nearly singular matrix is shifted to succeed."""
    op = lax.stop_gradient(op)
    unit = power(-exponent(op.spectrum.upper), op.ridge)
    factor, quarters = shifted_cholesky(op.matrix.to_dense() * unit, op.ridge * unit, 0.25, most=16)
    return DenseCholesky(factor, unit, quarters / 4)


class SparseCholesky(Preconditioner):
    """The factor of a sparse A."""

    factor: SparseFactor
    least_pivot: Float[Array, ""]  # zero if the matrix had to be shifted
    spectrum: None = eqx.field(default=None, kw_only=True)

    def solve(self, columns: Columns) -> Columns:
        return self.factor.solve(columns)


def sparse_cholesky(op: Operator) -> SparseCholesky:
    """The preconditioner, made on the host. A matrix that fails is shifted until it succeeds."""
    sparsity = sparsity_of_matrix(op.matrix)
    values = sparsity.values_of(to_host(op.matrix, op.ridge))
    for shift in (0.0, 1e-14, 1e-10, 1e-6, 1e-2, sparsity.longest):
        with np.errstate(all="ignore"):
            factor, _, failing_row = eliminated(sparsity, values, shift=shift)
        if failing_row is None:
            least = 0.0 if shift else np.min(factor.pivots * values[sparsity.diagonal])
            return SparseCholesky(factor.on_device(), on_device(np.asarray(least), op.dtype))
    raise ValueError(
        "NOT_POSITIVE_DEFINITE: the sparse factorisation fails however far the diagonal is "
        "raised. Check the matrix's signs."
    )


def contradicts_lambda_min(spectrum: Spectrum, M: Preconditioner | None) -> Bool[Array, ""]:
    """Whether a factor has an eigenvalue far under `lambda_min`, by more than rounding explains.

    Then `lambda_min` is false, or the matrix is singular and the caller wants its pseudo-inverse.
    Quadrature finds the one and serves the other, and a factor does neither.
    """
    least = spectrum.floor.sure
    if isinstance(M, DenseCholesky):
        too_small = M.factor.has_eigenvalue_under(least * M.unit / 4)
    else:
        too_small = cast(SparseCholesky, M).least_pivot < least / 4
    return too_small & (least > 16 * epsilon(least) * spectrum.upper)


@cached_per_object
def band_operations(matrix: Matrix) -> float:
    """The operations that a concrete sparse matrix takes to factor, at worst: as a band."""
    return matrix.size * float(envelope(matrix.to_host()).max()) ** 2


def envelope_operations(matrix: Matrix) -> float:
    """A closer bound on them, from how far each row reaches in that band."""
    return float(np.sum(envelope(links_of(matrix)) ** 2))
