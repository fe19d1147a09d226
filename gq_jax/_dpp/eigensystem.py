"""The eigenvectors of a dense kernel or of features, given the included and the excluded items.

The DPP of the free items, given that the set T is included, has the Schur complement of T as its
kernel. Everything is in the kernel's scaled units.
"""

from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._core.buffers import ZERO
from .._core.control import again_if
from .._core.host import AnyArray
from .._core.reductions import matmul
from .._core.scaling import epsilon, least_share
from .._core.status import Status, code, first_fault
from .._operator.operator import to_host
from .._schur.backend import Kernel
from .results import Conditions
from .steep import Shrunk, is_steep, shrunk


class Eigensystem(NamedTuple):
    """Eigenpairs, the greatest first. A value that could be rounding alone is zero."""

    values: Float[Array, " r"]
    errors: Float[Array, " r"]
    vectors: Float[Array, "r m"]  # over the items, or else over the columns of `features`
    features: Float[Array, "n d"] | None
    ridge: Array | None  # a part of the diagonal that the eigenpairs leave out
    fault: Int[Array, ""]
    possible: Any  # the included items have a positive determinant
    dropped: Float[Array, ""]  # the sum of the values that were taken for zero
    doubt: Float[Array, ""]  # the chance by which shrinking a steep kernel can have moved its law
    polynomials: Any = None  # `elementary` of the values, for samples of a fixed size


def dense_matrix(kernel: Kernel, xp: ModuleType) -> Any:
    """The scaled kernel with its ridge: with NumPy, in float64 on the host."""
    op = kernel.op
    if xp is np:
        host = to_host(op.matrix, op.ridge)
        return np.multiply(host, float(kernel.unit), out=host)
    return jnp.where(
        jnp.eye(op.size, dtype=bool), kernel.diagonal[None], op.matrix.to_dense() * kernel.unit
    )


def given_included(
    L: AnyArray, include: AnyArray, most: int, eps: float, xp: ModuleType
) -> tuple[Any, Any, Any]:
    """The Schur complement of at most `most` items, and whether their determinant is positive.

    Between the two come weights w, such that the rounding of L's entries moves it by at most
    `eps * diag(w)`.
    """
    own = xp.diagonal(L)
    scale = xp.where(own > 0, 1 / xp.sqrt(xp.where(own > 0, own, 1)), 0)
    spread = 2 * (scale * (xp.abs(L) @ scale)).max()  # bounds the norm of the correlations
    if not most:
        return L, spread * own, xp.asarray(True)
    items = xp.argsort(~include, stable=True)[:most]
    scale = xp.where(include[items], scale[items], 0)
    rows = L[items] * scale[:, None]
    values, vectors = xp.linalg.eigh(
        rows[:, items] * scale[None] + xp.diag(~include[items]).astype(L.dtype)
    )
    least = 2 * eps * xp.maximum(values[-1], 1)
    root = vectors / xp.sqrt(xp.maximum(values, least))[None]
    half = root.T @ rows
    return L - half.T @ half, spread * (own + xp.sum((root @ half) ** 2, axis=0)), values[0] > least


def of_dense(
    kernel: Kernel, given: Conditions, most: int, k: int | None, xp: ModuleType
) -> Eigensystem:
    """By a symmetric eigensolver, in NumPy or in JAX as `xp` says."""
    eps = epsilon(kernel.op)
    free = given.free
    floor = xp.asarray(kernel.op.spectrum.lower) * xp.asarray(kernel.unit)
    floor = xp.maximum(floor, xp.asarray(kernel.ridge))
    with jax.default_matmul_precision("highest"):
        whole = dense_matrix(kernel, xp)
        L, weights, possible = given_included(whole, given.include, most, eps, xp)
        system = _diagonalised(kernel, L, weights, free, floor.astype(L.dtype), k is None, xp)
        if k:
            own = xp.where(free, xp.diagonal(whole), 0)
            wanted = k - given.include.sum(dtype=np.int32)

            def less_steep(system: Eigensystem) -> Eigensystem:
                block = xp.where(free[:, None] & free[None] & system.possible, L, 0)
                made = shrunk(block, own, 0, wanted, k, eps, features=False)
                errors = weights / xp.where(own > 0, own, 1) * xp.diagonal(made.entries)
                found = _diagonalised(kernel, made.entries, errors, free, 0 * errors[0], False, xp)
                return _better(system, found, made, xp)

            system = again_if(
                is_steep(system.values, system.errors, own, wanted), less_steep, system
            )
    return system._replace(possible=possible | (floor > 0))


def _diagonalised(
    kernel: Kernel,
    L: AnyArray,
    weights: ArrayLike,
    free: AnyArray,
    floor: ArrayLike,
    any_size: bool,
    xp: ModuleType,
) -> Eigensystem:
    """The eigensystem of the free items, with no value under `floor`.

    L errs by `eps * diag(weights)`.
    """
    eps = epsilon(kernel.op)
    dtype = kernel.op.dtype
    # The other items get eigenvalues of their own, clear below the rest.
    below = -xp.max(xp.where(free, weights, 0)) - 1e-30
    apart = xp.diag(xp.where(free, 0, below)).astype(L.dtype)
    values, vectors = xp.linalg.eigh(xp.where(free[:, None] & free[None], L, apart))
    values = values[::-1]
    vectors = vectors.T[::-1]
    by_entries = eps * (vectors**2 @ weights)
    used = xp.arange(len(free), dtype=np.int32) < free.sum(dtype=np.int32)
    errors = xp.where(used, by_entries + 8 * epsilon(L) * xp.maximum(values[0], 0), 0)
    tolerated = max(eps**-0.5, 1e-7 / eps, kernel.op.matrix.coarseness / (2 * eps))
    negative = used & (values < -xp.maximum(by_entries * tolerated, 16 * errors))
    # With free size, a value that only the eigensolver's error puts in doubt is kept, and counted.
    resolved = values > floor + (by_entries if any_size else errors)
    dropped = xp.where(used & ~resolved, xp.abs(values - floor), 0).sum()
    values = xp.where(used, xp.where(resolved, values, floor), 0)
    fault = xp.where(negative.any(), code(Status.NOT_POSITIVE_DEFINITE), code(Status.OK))
    fault = xp.where(xp.isfinite(errors).all(), fault, code(Status.NONFINITE))
    values, errors, vectors, dropped = (a.astype(dtype) for a in (values, errors, vectors, dropped))
    return Eigensystem(values, errors, vectors, None, None, fault, np.True_, dropped, 0 * dropped)


def _better(old: Eigensystem, new: Eigensystem, made: Shrunk, xp: ModuleType) -> Eigensystem:
    """The system of a kernel that was made less steep, if that changed anything."""
    real = lambda value: xp.asarray(value).astype(old.values.dtype)
    new = new._replace(
        dropped=new.dropped + real(made.dropped), doubt=real(made.doubt), fault=old.fault
    )
    changed = (made.doubt > 0) | (made.dropped > 0)
    return jax.tree.map(lambda a, b: xp.where(changed, a, b), new, old)


def of_features(kernel: Kernel, given: Conditions, most: int, k: int | None) -> Eigensystem:
    """From the smaller of the two Gram matrices of the features, so linear in the items.

    `det(F F^T + D)_Y` sums `det(F F^T)_S prod(D[Y - S])` over the subsets S of Y. So a sample is
    one of the features alone, and then items that join independently for their ridge.
    """
    F = kernel.op.matrix.root() * jnp.sqrt(kernel.unit)
    ridge = kernel.op.ridge * kernel.unit
    n = len(F)
    possible = jnp.array(True)
    lengths = jnp.where(given.free, kernel.diagonal - ridge, 0)
    if most:
        # Features that outnumber the items are first turned into as many as there are items.
        F = F if F.shape[1] <= n else jnp.linalg.qr(F.T, mode="r").T
        F, possible = _features_given(F, jnp.broadcast_to(ridge, n), given.include, most)
    weights = jnp.where(given.free, lax.rsqrt(1 + kernel.op.ridge) if k is None else 1, 0)
    F = F * weights.astype(F.dtype)[:, None]
    wanted = None if k is None else k - given.include.sum(dtype=np.int32)
    system = _dual(F, ridge, kernel.unit, wanted, lengths.sum() if most else 0)

    def less_steep(system: Eigensystem) -> Eigensystem:
        rows = jnp.where(system.possible, F, 0)
        rest = ridge * given.free.sum(dtype=F.dtype)
        made = shrunk(rows, lengths, rest, wanted, min(k or 0, *F.shape), epsilon(F), features=True)
        found = _dual(made.entries, ridge * made.unit, kernel.unit, wanted, 0)
        return _better(system, found, made, jnp)

    if k:
        steep = is_steep(system.values + ridge, system.errors, lengths, wanted)
        system = again_if(steep, less_steep, system)
    return system._replace(fault=jnp.maximum(kernel.fault, system.fault), possible=possible)


def _dual(
    F: Array, ridge: Array, unit: Array, wanted: Array | None, trace: ArrayLike
) -> Eigensystem:
    """The eigensystem of `F F^T`, for samples of the `wanted` size.

    F may be what is left of a matrix with this `trace`.
    """
    eps = epsilon(F)
    n, d = F.shape
    tall = F if n > d else F.T
    values, vectors = jnp.linalg.eigh(matmul(tall.T, tall), symmetrize_input=False)
    values = values[::-1]
    vectors = vectors.T[::-1]
    errors = jnp.full_like(values, 8 * eps * values[0])
    # A Gram matrix squares the condition. Where values that matter are lost in it, QR is used.
    last = 0 if wanted is None else jnp.clip(wanted, 1, values.size) - 1
    matters = unit + values[-1] if wanted is None else values[last] + ridge.min()
    lost = errors[0] > 4 * eps**0.5 * matters
    noise = 8 * eps * jnp.sqrt(jnp.maximum(values[0], trace))

    def by_qr(found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows = jnp.where(found[1][0] >= 0, tall, 0)  # so that XLA leaves the work in its loop
        _, roots, vectors = jnp.linalg.svd(jnp.linalg.qr(rows, mode="r"))
        return roots**2, 2 * noise * roots, vectors

    values, errors, vectors = again_if(lost, by_qr, (values, errors, vectors))
    resolved = values > errors + noise**2
    dropped = jnp.where(resolved, 0, jnp.abs(values)).sum()
    values = jnp.where(resolved, values, 0)
    if n > d:
        vectors *= jnp.where(values > 0, lax.rsqrt(values), 0)[:, None]
    fault = first_fault(code(Status.OK), ~jnp.isfinite(errors).all(), Status.NONFINITE)
    features = F if n > d else None
    return Eigensystem(
        values, errors, vectors, features, ridge, fault, np.True_, dropped, 0 * dropped
    )


def _features_given(F: Array, ridge: Array, include: Array, most: int) -> tuple[Array, Array]:
    """Features whose Gram matrix is the Schur complement, by Potter's square-root update."""
    items = jnp.nonzero(include, size=most)[0]

    def condition(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        mixing, possible = carry
        item = items[turn]
        w = matmul(F[item], mixing)
        own = jnp.sum(F[item] ** 2)
        left = jnp.sum(w * w)
        left = jnp.where(left > least_share(F.dtype) ** 1.5 * own, left, 0)
        pivot = left + ridge[item]
        share = jnp.where(left > 0, 1 / (pivot + jnp.sqrt(pivot * ridge[item])), 0)
        return mixing - share * jnp.outer(matmul(mixing, w), w), possible & (pivot > 0)

    start = (jnp.eye(F.shape[1], dtype=F.dtype), jnp.array(True))
    mixing, possible = lax.fori_loop(ZERO, include.sum(dtype=np.int32), condition, start)
    return matmul(F, mixing), possible
