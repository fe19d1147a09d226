"""A least eigenvalue verified by Cholesky: in float64 on the host, or if traced on the device."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
from jax import lax
from jaxtyping import Array

from .._core import limits
from .._core.host import namespace
from .._core.mesh import varying_like
from .._core.programs import jit
from .._core.reductions import matmul
from .._core.scaling import epsilon, safe_norm
from .._factor.band import band_cholesky, band_places
from .._factor.dense import DenseFactor, cholesky
from .._factor.factor import Factor
from .._matrices.matrix import Matrix
from .lanczos import random_columns
from .survey import Survey

_EPS = float(np.finfo(np.float64).eps)
_TINY = float(np.finfo(np.float64).tiny)


def factoriser(matrix: Any, flops: float) -> Callable[..., Factor | None] | None:
    """A test of `matrix - shift I > 0` by Cholesky, or None if that would cost too much.

    The test returns the factor on success. The diagonal is first lowered by the factorisation's
    worst backward error, so a success is a proof. The keyword `error` replaces that error.
    """
    n = matrix.shape[0]
    if scipy.sparse.issparse(matrix):
        lower, band = lower_band(matrix)
        if n * band**2 <= flops and n * band <= limits.PROOF_ENTRIES:
            bands = np.zeros((band, n))
            bands[lower.row - lower.col, lower.col] = lower.data
            return partial(_factor, bands, band, in_bands=True)
    if n**3 / 3 > flops:
        return None
    dense = matrix.toarray() if scipy.sparse.issparse(matrix) else np.asarray(matrix, np.float64)
    return partial(_factor, dense, n, in_bands=False)


def lower_band(matrix: Any) -> tuple[Any, int]:
    """The lower triangle in an order that makes its band narrow, and the width of that band."""
    order = np.argsort(band_places(matrix))
    lower = scipy.sparse.tril(matrix[order][:, order]).tocoo()
    return lower, int((lower.row - lower.col).max(initial=0)) + 1


def _factor(
    stored: np.ndarray, band: int, shift: float, *, in_bands: bool, error: float | None = None
) -> Factor | None:
    work = stored.copy()
    diagonal = work[0] if in_bands else np.einsum("ii->i", work)
    # Scaled to a unit diagonal, each entry errs by (band + 1) eps / 2 and a row has 2 band - 1.
    worst = _EPS * (band + 2) * min(2 * band, work.shape[1]) * np.abs(diagonal)
    underflow = 8 * band * (band + 2 + np.abs(diagonal).max()) * _TINY
    diagonal -= shift + underflow + (worst if error is None else error)
    factor = band_cholesky(work) if in_bands else cholesky(work, in_place=True)
    return factor if factor.succeeded else None


def verified_lower_bound(factor: Callable[[float], Factor | None], n: int) -> float:
    """Estimate the least eigenvalue by inverse iteration, and verify a value just under it.

    The result is zero when no positive bound can be verified.
    """
    unshifted = factor(0.0)
    if unshifted is None:
        return 0.0
    vector: Any = np.random.default_rng(0).standard_normal(n)
    growth = 1.0
    for _ in range(12):
        vector = unshifted.solve(vector / scipy.linalg.norm(vector))
        if not np.isfinite(vector).all():
            return 0.0
        growth = float(scipy.linalg.norm(vector))
    for share in (0.9, 0.5, 0.1, 1e-2, 1e-4):
        if factor(share / growth) is not None:
            return share / growth
    return 0.0


def factorisation_error(n: int, facts: Survey) -> Array:
    """Cholesky's backward error in units of `eps * norm`, sized like that of a product."""
    return 4 * namespace(facts).maximum(n**0.5 + 2, facts.roundoff)


@jit
def verify_lower_bound(matrix: Matrix, ridge: Array, facts: Survey) -> tuple[Array, Array]:
    """A bound verified by dense Cholesky (zero if none is), and whether A is semidefinite."""
    n = matrix.size
    eps = epsilon(matrix)
    norm = facts.norm
    identity = jnp.eye(n, dtype=matrix.dtype)
    dense = (matrix.to_dense() + identity * ridge.reshape(-1, 1)) / norm
    error = eps * factorisation_error(n, facts)

    def factor(shift: Array) -> DenseFactor:
        return cholesky(dense - shift * identity, symmetrize=True)

    loose = factor(-error if matrix.half is None else -error - facts.entry_rounding / norm)

    def iterate(_: int, vector: Array) -> Array:
        return loose.solve(vector[:, None] / safe_norm(vector))[:, 0]

    first = varying_like(random_columns(matrix, 1)[:, 0], dense)
    vector = lax.fori_loop(0, 12, iterate, first)
    vector = vector / safe_norm(vector)
    guess = 0.9 * jnp.sum(vector * matmul(dense, vector))
    too_high = lambda shift: (shift > 2 * error) & ~factor(shift).succeeded
    shift = lax.while_loop(too_high, lambda shift: shift / 4, guess)
    return jnp.where(shift > 2 * error, (shift - error) * norm, 0), loose.succeeded
