"""What about one product shows of a spectrum, on the host or under `jit`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._core import limits
from .._core.host import in_numpy, is_traced, namespace
from .._core.programs import jit
from .._core.scaling import safe_norm
from .._inputs import asymmetry_limit
from .._matrices.backward_error import product_error
from .._matrices.matrix import Matrix
from .lanczos import lanczos, random_columns


class Survey(NamedTuple):
    """Facts about a matrix with its ridge that cost about one product."""

    lower: Array  # Gershgorin's bound, or minus infinity
    upper: Array  # a proved bound, or infinity
    norm: Array  # a figure for the greatest eigenvalue that is only used to size rounding
    least_diagonal: Array
    greatest_diagonal: Array
    finite: Array
    symmetric: Array
    roundoff: Array  # a product errs by `eps * roundoff * norm` times the norm of the vector
    verified: Array  # `lower` under the worst rounding of the row sums
    exact: Array  # whether it is known to be symmetric to the last bit
    entry_rounding: Array  # how far under zero that can have taken a semidefinite matrix
    skew: Array | None = None  # the norm of a stored matrix's asymmetry, if that had to be probed


def survey(
    matrix: Matrix, ridge: Array, *, check_symmetry: bool, ceiling: ArrayLike | None = None
) -> Survey:
    """Take Gershgorin's discs, or for a large kernel its trace. Concrete facts come in NumPy.

    A `ceiling` is the caller's own bound on the eigenvalues, which can spare some products.
    """
    if not check_symmetry and suits_numpy(matrix, ridge):
        with np.errstate(all="ignore"):
            return _survey(
                *in_numpy((matrix, ridge)), False, None if is_traced(ceiling) else ceiling
            )
    facts = _on_device(matrix, ridge, check_symmetry)
    return facts if is_traced(facts) or matrix.sharded else in_numpy(facts)


def suits_numpy(matrix: Matrix, *others: Any) -> bool:
    """Whether it is examined sooner on the host than a program for it is compiled."""
    near = matrix.on_cpu or (matrix.sparse and matrix.cost <= limits.PADDED_DENSE)
    return matrix.works_in_numpy and near and not is_traced(matrix, others)


def _survey(
    matrix: Matrix, ridge: Array, check_symmetry: bool, ceiling: ArrayLike | None = None
) -> Survey:
    xp = namespace(ridge)
    dtype = matrix.dtype
    n = matrix.size
    eps = float(jnp.finfo(dtype).eps)
    infinity = xp.array(xp.inf, dtype)
    sums = matrix.row_sums()
    symmetric = xp.array(True)
    skew = xp.zeros((), dtype)
    exact = xp.array(not check_symmetry)
    verified = -infinity
    if check_symmetry:
        if matrix.readable and not matrix.sparse:
            exact = xp.all(matrix.to_dense() == matrix.to_dense().T)
        pair = random_columns(matrix, 2)
        image = matrix.multiply(pair)
        gap = xp.sum(pair[:, 0] * image[:, 1] - pair[:, 1] * image[:, 0])
        symmetric = ~(xp.abs(gap) > 8 * asymmetry_limit(matrix.half or dtype) * safe_norm(image))
        # An asymmetry that passes, yet stands out from rounding, disturbs the run as rounding does.
        skew = 4 * xp.fmax(xp.abs(gap) / eps - 4 * matrix.roundoff() * safe_norm(image), 0)

    moved = 0 if matrix.perturbation.norm is None else matrix.perturbation.norm

    def roundoff(norm: Array, absolute: Array) -> Array:
        absolute += moved / eps
        return product_error(matrix, sums, norm) + xp.where(norm > 0, absolute / norm, 0)

    sampled = matrix.sampled_norm() if sums is None else None
    if sums is None and sampled is None:
        norm = 1.25 * lanczos(matrix, ridge, min(n, 12))[1]
        unknown = (-infinity, infinity, norm, infinity, -infinity)
        known = (xp.isfinite(norm), symmetric, roundoff(norm, skew))
        return Survey(*unknown, *known, -infinity, exact, matrix.entry_rounding(norm))

    own = matrix.diagonal()
    diagonal = own + ridge
    slack = eps * (4 * matrix.roundoff() + 4)
    flushed = n * float(jnp.finfo(dtype).tiny)  # subnormal entries may count as zero
    if sums is None:
        lower = -infinity
        upper = (own.sum() + ridge.max()) * (1 + slack)
        if (bound := matrix.norm_bound(None)) is not None:
            upper = xp.minimum(upper, (bound + ridge.max()) * (1 + slack))
        if matrix.rank is not None:  # no rounding of features can make their product indefinite
            lower = ridge.min()
        # A cluster that 256 rows all miss holds a small share of the trace.
        assert sampled is not None
        norm = xp.clip(2 * sampled + ridge.max(), upper / 32, upper)
        own_norm = own.sum()
    else:
        radius = sums - xp.abs(own)
        pad = slack * (sums + xp.abs(ridge)) + flushed
        lower = xp.min(diagonal - radius - pad)
        upper = xp.max(diagonal + radius + pad)
        worst = eps * (matrix.longest + 8) * (sums + xp.abs(ridge)) + 8 * flushed
        verified = xp.min(diagonal - radius - worst)
        norm = xp.max(sums + ridge)
        own_norm = sums.max()
        if (bound := matrix.norm_bound(sums)) is not None:
            weighted = (bound + ridge.max()) * (1 + slack) + flushed
            upper = xp.fmin(upper, weighted)
            norm = xp.fmin(norm, weighted)
        elif matrix.stored and n > 16:  # signs cancel in long rows
            norm = _signed_norm(matrix, ridge, norm, diagonal, sums, ceiling)
    finite = xp.isfinite(upper) & xp.isfinite(norm)
    error = roundoff(norm, skew + flushed / eps)
    return Survey(
        lower if matrix.rank is not None else lower - moved,
        upper + moved,
        norm,
        diagonal.min(),
        diagonal.max(),
        finite,
        symmetric,
        error,
        verified - moved,
        exact,
        matrix.entry_rounding(xp.minimum(norm, own_norm + ridge.min())),
        eps * skew if check_symmetry and matrix.stored else None,
    )


def _signed_norm(
    matrix: Matrix,
    ridge: Array,
    norm: Array,
    diagonal: Array,
    sums: Array,
    ceiling: ArrayLike | None,
) -> Array:
    """A figure under the greatest row sum. Lanczos is spared if it could not even halve that."""
    xp = namespace(ridge)
    if xp is np and matrix.cost >= limits.THREADED_ENTRIES:
        bound = norm if ceiling is None else xp.clip(ceiling, xp.abs(diagonal).max(), norm)
        if bound <= 2.5 * diagonal.max():
            return bound
        vector = sums / safe_norm(sums)
        if bound <= 2.5 * safe_norm(matrix.multiply(vector[:, None])[:, 0] + ridge * vector):
            return bound
    least, greatest, _ = lanczos(matrix, ridge, 8)
    return xp.minimum(norm, 1.25 * xp.maximum(greatest, -least))


_on_device = jit(_survey, static_argnums=2)
