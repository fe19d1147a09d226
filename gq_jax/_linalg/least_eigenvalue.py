"""A least eigenvalue verified by Cholesky: in float64 on the host, or if traced on the device."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy.linalg
import scipy.sparse
from jax import lax
from jaxtyping import Array, Float

from .._core import limits
from .._core.host import namespace
from .._core.scaling import epsilon, safe_norm
from .._matrices.matrix import Matrix, matmul
from .lanczos import random_columns
from .sparse_factor import band_places
from .survey import Survey

_EPS = float(np.finfo(np.float64).eps)
_TINY = float(np.finfo(np.float64).tiny)

Solve = Callable[[np.ndarray], np.ndarray]


def factoriser(matrix: Any, flops: float) -> Callable[..., Solve | None] | None:
    """A test of `matrix - shift I > 0` by Cholesky, or None if that would cost too much.

    The test returns a solver on success. The diagonal is first lowered by the factorisation's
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
) -> Solve | None:
    work = stored.copy()
    diagonal = work[0] if in_bands else np.einsum("ii->i", work)
    # Scaled to a unit diagonal, each entry errs by (band + 1) eps / 2 and a row has 2 band - 1.
    worst = _EPS * (band + 2) * min(2 * band, work.shape[1]) * np.abs(diagonal)
    underflow = 8 * band * (band + 2 + np.abs(diagonal).max()) * _TINY
    diagonal -= shift + underflow + (worst if error is None else error)
    try:
        if in_bands:
            root = scipy.linalg.cholesky_banded(work, True, lower=True, check_finite=False)
            solve, pivots = partial(scipy.linalg.cho_solve_banded, (root, True)), root[0]
        else:
            factor = scipy.linalg.cho_factor(work.T, overwrite_a=True, check_finite=False)
            solve, pivots = partial(scipy.linalg.cho_solve, factor), factor[0].diagonal()
    except np.linalg.LinAlgError:
        return None
    # LAPACK need not stop at a NaN or an overflow, each of which reaches a later pivot.
    return partial(solve, check_finite=False) if np.isfinite(pivots).all() else None


def verified_lower_bound(factor: Callable[[float], Solve | None], n: int) -> float:
    """Estimate the least eigenvalue by inverse iteration, and verify a value just under it.

    The result is zero when no positive bound can be verified.
    """
    solve = factor(0.0)
    if solve is None:
        return 0.0
    vector, growth = np.random.default_rng(0).standard_normal(n), 1.0
    for _ in range(12):
        vector = solve(vector / scipy.linalg.norm(vector))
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


@jax.jit
def verify_lower_bound(matrix: Matrix, ridge: Array, facts: Survey) -> tuple[Array, Array]:
    """A bound verified by dense Cholesky (zero if none is), and whether A is semidefinite."""
    n, eps, norm = matrix.size, epsilon(matrix), facts.norm
    identity = jnp.eye(n, dtype=matrix.dtype)
    dense = (matrix.to_dense() + identity * ridge.reshape(-1, 1)) / norm
    error = eps * factorisation_error(n, facts)

    def factor(shift: Array) -> Float[Array, "n n"]:
        return jnp.linalg.cholesky(dense - shift * identity)

    fails = lambda shift: ~jnp.all(jnp.isfinite(jnp.diagonal(factor(shift))))
    loose = factor(-error if matrix.half is None else -error - facts.entry_rounding / norm)
    semidefinite = jnp.all(jnp.isfinite(jnp.diagonal(loose)))

    def iterate(_: int, vector: Array) -> Array:
        return jax.scipy.linalg.cho_solve((loose, True), vector / safe_norm(vector))

    vector = lax.fori_loop(0, 12, iterate, random_columns(matrix, 1)[:, 0])
    vector = vector / safe_norm(vector)
    guess = 0.9 * jnp.sum(vector * matmul(dense, vector))
    shift = lax.while_loop(lambda s: (s > 2 * error) & fails(s), lambda s: s / 4, guess)
    return jnp.where(shift > 2 * error, (shift - error) * norm, 0), semidefinite
