"""The probability of a set: `det(L_Y)` over `det(L + I)`, or for a fixed size over `e_k(L)`."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

from .. import _inputs as inputs
from .._core import limits
from .._core.batching import chunk_size, in_chunks
from .._core.derivatives import with_derivative_of
from .._core.devices import on_their_device
from .._core.host import is_traced
from .._core.programs import jit
from .._core.reductions import matmul
from .._core.scaling import epsilon, least_share
from .._core.status import Status, code, first_fault, report
from .._factor.dense import cholesky
from .._linalg.polynomials import elementary, with_ridge
from .._operator.build import build
from .._operator.operator import Operator
from .._schur.arguments import rank_error


@on_their_device
def log_prob(L: Any, mask: Any, k: int | None = None) -> Float[Array, "*batch"]:
    """The logarithm of the probability of each set, differentiable in the kernel.

    Args:
        L: a positive semidefinite kernel: an operator, or anything that `as_operator` takes.
        mask: a set along the last axis, as a mask or as indices, which may be filled up with -1.
            Leading axes are a batch.
        k: the size, for a k-DPP.

    Returns:
        One number per set. It is minus infinity, with a zero derivative, for a set of the wrong
        size or with a determinant of zero to working precision. Under `jit` an unfit kernel
        gives NaN in place of the error.

    Raises:
        ValueError: if the kernel is not semidefinite, k is above its rank, or it is too large.

    Source:
        Kulesza and Taskar (2012).

    Example:
        ```python
        A = np.array([[2.0, 1.0], [1.0, 2.0]])
        assert np.isclose(gq.dpp.log_prob(A, [0]), np.log(2 / 8))
        ```
    """
    op = build(L, effort="survey")
    matrix = op.matrix
    n = op.size
    k = None if k is None else inputs.as_count(k, "k", most=n)
    if matrix.rank is None and not matrix.fits_dense:
        raise ValueError(
            f"The normalising constant of a DPP on {n:,} items is too large to compute: the limit "
            f"is {limits.INVERSE_ROWS:,} items. Without k its logarithm is log det(L + I), which "
            "gq.logdet(key, gq.as_operator(L, ridge=1.0)) gives, with its gradient."
        )
    if matrix.rank is not None and k is not None and op.ridge.ndim:
        raise ValueError(
            "The normalising constant of a k-DPP of features needs a scalar ridge. Pass one."
        )
    with jax.ensure_compile_time_eval():
        sets = inputs.as_masks_or_lists(mask, n, "mask")
    most = _most_members(sets, n) if k is None else k
    logs, status, rank, finite = _log_prob(op, sets, k, max(most, 1))
    if k is not None and not is_traced(rank) and int(status) == Status.OK and int(rank) < k:
        raise rank_error(k, int(rank))
    report(status)
    if not is_traced(finite) and not finite:
        raise ValueError(
            f"The kernel is so large in scale that its rounding error in {op.dtype} exceeds the "
            "identity in det(L + I). Scale it down, use float64, or pass features to "
            "gq.feature_operator."
        )
    return logs


def _sizes(sets: Any, n: int) -> Any:
    return (sets if sets.dtype == bool else sets < n).sum(axis=-1)


def _most_members(sets: Any, n: int) -> int:
    """The size of the largest set, rounded up so that near ones share a program."""
    if is_traced(sets):
        return min(sets.shape[-1], n)
    return min(n, 8 * -(-int(_sizes(np.asarray(sets), n).max(initial=0)) // 8))


def _listed(one_set: Array, n: int, most: int) -> Int[Array, " most"]:
    """The first `most` items of a mask or of a list, filled up with n."""
    if one_set.dtype == bool:
        return jnp.nonzero(one_set, size=most, fill_value=n)[0].astype(np.int32)
    return jnp.pad(one_set, (0, most), constant_values=n)[:most]


@partial(jit, static_argnums=(2, 3))
def _log_prob(op: Operator, sets: Array, k: int | None, most: int) -> tuple[Array, ...]:
    d = op.matrix.rank
    batch = sets.shape[:-1]
    flat = sets.reshape(math.prod(batch), sets.shape[-1])
    if d is None:
        L = op.matrix.to_dense() + jnp.diag(jnp.broadcast_to(op.ridge, op.size))
        normaliser, rank, fit = _dense_normaliser(L, k, op.matrix.coarseness)
        minor = partial(_dense_minor, L)
    else:
        normaliser, rank, fit = _feature_normaliser(op, k)
        minor = partial(_feature_minor, op.matrix.root(), jnp.broadcast_to(op.ridge, op.size))
    of_set = lambda one_set: minor(_listed(one_set, op.size, most))
    entries = flat.shape[1] + most * (d or most)  # that each set holds
    logs = in_chunks(jax.vmap(of_set), flat, chunk_size(4 * entries, 1))
    logs = logs if k is None else jnp.where(_sizes(flat, op.size) == k, logs, -jnp.inf)
    logs = jnp.where(jnp.isneginf(logs), -jnp.inf, logs - normaliser)
    status = first_fault(op.spectrum.status, ~fit, Status.NOT_POSITIVE_DEFINITE)
    finite = jnp.isfinite(normaliser)
    usable = (status == code(Status.OK)) & (rank >= (k or 0)) & finite
    return jnp.where(usable, logs, jnp.nan).reshape(batch), status, rank, finite


def _logdet(matrix: Float[Array, "m m"]) -> Array:
    return cholesky(matrix, symmetrize=True).logdet()


def _dense_minor(L: Array, items: Int[Array, " most"]) -> Array:
    """The log-determinant of a set's block, filled up with the identity."""
    used = items < len(L)
    items = jnp.where(used, items, 0)
    block = L[items[:, None], items[None]]
    identity = jnp.eye(items.size, dtype=block.dtype)
    block = jnp.where(used[:, None] & used[None], block, identity)
    # A singular block is found first and replaced, or its NaN would reach the others' derivative.
    fixed = lax.stop_gradient(block)
    pivots = cholesky(fixed, symmetrize=True).pivots
    definite = jnp.all(pivots > least_share(block.dtype) * jnp.diagonal(fixed))
    return jnp.where(definite, _logdet(jnp.where(definite, block, identity)), -jnp.inf)


def _feature_minor(F: Array, ridge: Array, items: Int[Array, " most"]) -> Array:
    """A set of more items than features is singular but for its ridge, and takes the dual form.

    Its items with no ridge, which can be d at most, add the determinant of their Schur complement.
    """
    d = F.shape[1]
    most = items.size
    if most <= d:
        return _rows_logdet(F, ridge, items)
    mask = items < len(F)
    size = mask.sum(dtype=np.int32)
    items = jnp.where(mask, items, 0)
    F = F[items]
    ridge = ridge[items]
    ridged = mask & (ridge > 0) & (size > d)
    diagonal = jnp.where(ridged, ridge, 1)
    rest = mask & ~ridged
    root = _dual_root(jnp.where(ridged[:, None], F, 0) * lax.rsqrt(diagonal)[:, None])
    given = solve_triangular(root, F.T, trans="T").T
    of_rest = _rows_logdet(given, ridge, _listed(rest, most, d))
    log = jnp.log(diagonal).sum() + _root_logdet(root) + of_rest
    return jnp.where(rest.sum() <= d, log, -jnp.inf)


def _rows_logdet(F: Array, ridge: Array, items: Int[Array, " most"]) -> Array:
    """`log det(F F^T + diag(ridge))` of some items, without squaring their condition."""
    used = items < len(F)
    items = jnp.where(used, items, 0)
    rows = jnp.where(used[:, None], F[items], 0)
    added = jnp.where(used, ridge[items], 1)
    fixed = lax.stop_gradient(jnp.concatenate([rows.T, jnp.diag(jnp.sqrt(added))]))
    root = jnp.linalg.qr(fixed, mode="r")
    identity = jnp.eye(items.size, dtype=F.dtype)
    least = least_share(F.dtype) ** 1.5 * jnp.sum(fixed**2, axis=0)
    definite = jnp.all(jnp.diagonal(root) ** 2 > least)
    # The root of a zero ridge has no derivative, so it is held fixed and what is left carries it.
    root = jnp.where(definite, root, identity)
    inverse = solve_triangular(root, identity, trans="T")
    rows = matmul(inverse, rows)
    left = matmul(rows, rows.T) + matmul(inverse * added[None], inverse.T)
    log = _root_logdet(root) + _logdet(jnp.where(definite, left, identity))
    return jnp.where(definite, log, -jnp.inf)


def _dual_root(tall: Float[Array, "m d"]) -> Float[Array, "d d"]:
    """A triangle R with `R^T R = I + tall^T tall`, in which the identity is not rounded away."""
    identity = jnp.eye(tall.shape[1], dtype=tall.dtype)
    stacked = jnp.concatenate([tall, identity])
    # JAX's derivative of QR has products that a GPU takes in TF32. So a fixed root makes the
    # columns orthonormal, and the factor of their Gram matrix carries the derivative.
    fixed = jnp.linalg.qr(lax.stop_gradient(stacked), mode="r")
    rows = solve_triangular(fixed, stacked.T, trans="T")
    return matmul(cholesky(matmul(rows, rows.T), symmetrize=True).upper, fixed)


def _root_logdet(root: Float[Array, "m m"]) -> Array:
    return 2 * jnp.log(jnp.abs(jnp.diagonal(root))).sum()


def _dual_logdet(F: Array, diagonal: Array) -> Array:
    """`log det(F F^T + diag(diagonal))`, by the matrix determinant lemma."""
    scaled = F * lax.rsqrt(diagonal)[:, None]
    tall = scaled if len(F) > F.shape[1] else scaled.T
    gram = jnp.eye(tall.shape[1], dtype=F.dtype) + matmul(tall.T, tall)
    # The Gram matrix is quicker, and serves unless a pivot is small beside its entry's rounding.
    fixed = lax.stop_gradient(gram)
    pivots = cholesky(fixed, symmetrize=True).pivots
    serves = jnp.all(pivots > epsilon(F) ** 0.25 * jnp.diagonal(fixed))
    by_gram = lambda gram, _: _logdet(gram)
    by_qr = lambda _, tall: _root_logdet(_dual_root(tall))
    return jnp.log(diagonal).sum() + lax.cond(serves, by_gram, by_qr, gram, tall)


def _log_values(values: Array, least: Array) -> tuple[Array, Array]:
    """The logarithms and the rank. A value under `least` is none, yet keeps its derivative."""
    fixed, least = lax.stop_gradient((values, least))
    floor = jnp.maximum(epsilon(values) * least, jnp.finfo(values.dtype).tiny ** 0.5)
    logs = jnp.log(with_derivative_of(jnp.where(fixed > least, fixed, floor), values))
    return logs, jnp.sum(fixed > least, dtype=np.int32)


def _dense_normaliser(L: Array, k: int | None, coarseness: float) -> tuple[Array, Array, Array]:
    """The normaliser's logarithm, the rank if it matters, and whether L is semidefinite."""
    fixed = lax.stop_gradient(L)
    identity = jnp.eye(len(L), dtype=L.dtype)
    norm = jnp.maximum(jnp.abs(fixed).sum(axis=1).max(), jnp.finfo(L.dtype).tiny)
    fit = jnp.isfinite(_logdet(fixed / norm + max(epsilon(L) ** 0.5, 1e-7, coarseness) * identity))
    if k is None:
        return _logdet(L + identity), jnp.array(len(L)), fit
    logs, rank = _log_values(jnp.linalg.eigvalsh(L / norm), 2 * epsilon(L) * jnp.ones_like(norm))
    return elementary(logs, k)[1][k] + k * jnp.log(norm), rank, fit


def _feature_normaliser(op: Operator, k: int | None) -> tuple[Array, Array, Array]:
    F = op.matrix.root()
    n = op.size
    if k is None:
        normaliser = _dual_logdet(F, jnp.broadcast_to(1 + op.ridge, n))
        return normaliser, jnp.array(n), jnp.isfinite(normaliser)
    norm = jnp.maximum(lax.stop_gradient(op.spectrum.upper), jnp.finfo(F.dtype).tiny)
    values = jnp.linalg.svdvals(F * lax.rsqrt(norm)) ** 2
    logs, rank = _log_values(values, (8 * epsilon(F)) ** 2 * values[0])
    ridge = jnp.exp(_log_values(op.ridge / norm, 0 * norm)[0])
    terms = with_ridge(elementary(logs, min(k, values.size))[1], ridge, n, k, k)
    return (
        jax.nn.logsumexp(terms) + k * jnp.log(norm),
        jnp.where(op.ridge > 0, n, rank),
        jnp.array(True),
    )
