"""Jacobi's preconditioner: the diagonal."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.host import in_numpy, is_traced
from .._core.scaling import epsilon
from .._core.status import Status, first_fault
from .._factor.low_rank import LowRankFactor
from .._linalg.survey import suits_numpy
from .._matrices.closure import Closure
from .._matrices.function import FunctionMatrix
from .._matrices.matrix import Matrix
from .._matrices.sharded import examining
from .._operator.floor import Floor
from .._operator.operator import Operator, Spectrum, diagonal
from .._operator.spectrum import find_spectrum
from .low_rank import DiagonalPlusLowRank
from .spectrum import product_spectrum, tightest


def _exact(least: Array, greatest: Array) -> Spectrum:
    """The spectrum of a matrix whose products add no error of their own."""
    yes = jnp.array(True)
    ok = jnp.zeros((), np.int32)
    return Spectrum(Floor.shown(least), greatest, 2 * greatest, yes, ~yes, ok)


def diagonal_spread(op: Operator) -> float:
    """The greatest diagonal entry over the least, or one if they cannot be read at once."""
    if not op.matrix.readable or is_traced(op):
        return 1.0
    with examining(op.matrix):
        matrix = in_numpy(op.matrix) if suits_numpy(op.matrix) else op.matrix
        entries = np.asarray(matrix.diagonal(), float) + np.asarray(op.ridge, float)
    usable = np.isfinite(entries).all() and entries.min() > 0
    return float(entries.max()) / float(entries.min()) if usable else 1.0


def with_jacobi(source: Operator) -> Operator:
    """The operator preconditioned by its diagonal."""
    op = jax.lax.stop_gradient(source)
    entries = diagonal(op)
    status = first_fault(op.spectrum.status, ~jnp.isfinite(entries).all(), Status.NONFINITE)
    status = first_fault(status, entries.min() <= 0, Status.NOT_POSITIVE_DEFINITE)
    scale = jax.lax.rsqrt(jnp.where(jnp.isfinite(entries) & (entries > 0), entries, 1))
    squares = scale * scale
    known = product_spectrum(op.spectrum, _exact(squares.min(), squares.max()))
    effort = "prove" if op.searched else "estimate"
    scaled = _scaled(op.matrix, scale)
    ridge = op.ridge * squares
    found = find_spectrum(scaled, ridge, ridge_is_floor=op.ridge_is_floor, effort=effort)
    weights = op.spectrum.backward_error
    if op.matrix.readable:  # rounding scales with each entry
        backward_error = 1.5 * found.backward_error
        known = known._replace(backward_error=backward_error)
        weights = backward_error / squares
    error = epsilon(op) * known.backward_error
    spectrum = tightest(known._replace(status=status), found, error)
    made = DiagonalPlusLowRank(spectrum, LowRankFactor.diagonal(scale), weights)
    own = op.spectrum
    if not op.searched:  # what was found for the scaled matrix gives this one a lower end too
        implied = product_spectrum(spectrum, _exact(1 / squares.max(), 1 / squares.min()))
        own = tightest(own, implied, jnp.zeros_like(error))._replace(verified=own.verified)
    return dataclasses.replace(source, spectrum=own, preconditioner=made, searched=True)


def _scaled_product(matrix: Matrix, scale: Array, vector: Array) -> Array:
    return scale * matrix.multiply((scale * vector)[:, None])[:, 0]


def _scaled(matrix: Matrix, scale: Float[Array, " n"]) -> Matrix:
    """`diag(scale) matrix diag(scale)`, stored if the matrix is, so that the same proofs apply."""
    product = jax.tree_util.Partial(_scaled_product, matrix, scale)
    vector = jax.ShapeDtypeStruct(scale.shape, scale.dtype)
    made = matrix.scaled(scale) or FunctionMatrix(Closure(product, vector), len(scale), scale.dtype)
    norm = matrix.perturbation.norm
    semidefinite = matrix.perturbation.semidefinite
    norm = None if norm is None else norm * scale.max() ** 2
    return made.perturbed(norm=norm, semidefinite=semidefinite)
