"""Choosing the kind of matrix for whatever the user has."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jax.typing import DTypeLike
from jaxtyping import Array

from .. import _inputs as inputs
from .._core.devices import is_on_accelerator
from .._core.host import in_numpy, is_traced
from .._core.padding import on_device
from .._core.programs import jit
from . import sparse
from .dense import DenseMatrix
from .function import function_matrix
from .matrix import Matrix
from .perturbation import Perturbation
from .sliced import two_sum


def as_matrix(A: Any, size: int | None = None, like: Any = None) -> tuple[Matrix, bool]:
    """The matrix, and whether its symmetry is still unchecked."""
    if like is not None and not is_function(A):
        raise ValueError("like is only for a function of a pytree. Leave it out.")
    if isinstance(A, Matrix):
        require_enabled(A.dtype)
        return A, A.sharded and A.stored
    if isinstance(A, scipy.sparse.linalg.LinearOperator):
        raise ValueError(
            "A SciPy LinearOperator cannot run inside JAX. Pass the matrix itself, or a function "
            "written with jax.numpy together with size."
        )
    if is_function(A):
        return function_matrix(A, size, like), True
    A = inputs.as_stored(A, "The matrix")
    if size is not None and size != A.shape[0]:
        raise ValueError(f"size is {size}, but the matrix has {A.shape[0]} rows. Leave size out.")
    matrix = _traced(A) if is_traced(A) else _concrete(A)
    narrowed = matrix.dtype == np.float32 and (inputs.is_double(A) or matrix.has_low_part)
    return matrix.perturbed(half=inputs.half_dtype(A.dtype), narrowed=narrowed), is_traced(A)


def require_enabled(dtype: DTypeLike) -> None:
    """Refuse something of float64 that cannot follow when x64 is switched off."""
    if dtype == np.float64 and not inputs.x64_is_on():
        raise ValueError(
            "This operator or posterior was made in float64, and x64 is now off. Make it again, "
            "or use it under `with jax.enable_x64(True)`."
        )


def is_function(A: Any) -> bool:
    """Whether this is known only by its product."""
    return hasattr(A, "mv") or callable(A)


def _traced(A: Any) -> Matrix:
    dtype = inputs.working_dtype(A.dtype)
    if inputs.is_sparse(A):
        values, rows, columns = inputs.triplets(A)
        return sparse.from_triplets(inputs.cast(values, dtype), rows, columns, A.shape[0])
    values, low = inputs.cast(A, dtype)
    values = inputs.symmetrised_on_device(values, inputs.half_dtype(A.dtype) or dtype)
    return DenseMatrix(values, None if low is None else (low + low.T) / 2)


def _concrete(A: Any) -> Matrix:
    dtype = inputs.working_dtype(A.dtype)
    given = inputs.half_dtype(A.dtype) or dtype
    if inputs.is_sparse(A):
        mean = inputs.symmetrised(inputs.as_csr(A), given)
        return sparse.from_scipy(mean, dtype, keep_low=True).perturbed(beyond_double(A))
    inputs.require_room_for_copy(A, "the matrix")
    if is_on_accelerator(A) and (matrix := _on_accelerator(A, dtype, given)) is not None:
        return matrix
    host = np.asarray(A)
    host = host.astype(dtype if inputs.holds_exactly(dtype, host.dtype) else float, copy=False)
    mean = inputs.symmetrised(host, given)
    if isinstance(A, jax.Array) and A.dtype == dtype and mean is host:
        return DenseMatrix(A)
    values, low = inputs.cast(mean, dtype)
    return DenseMatrix(on_device(values, dtype), jax.device_put(low)).perturbed(beyond_double(A))


def _on_accelerator(A: Array, dtype: np.dtype, given: np.dtype) -> Matrix | None:
    """The matrix that the host would make of A, or None if the host must look into it."""
    if not inputs.holds_exactly(dtype, A.dtype):
        return None
    values = inputs.cast(A, dtype).value
    is_exact, gap, greatest, has_both_triangles = in_numpy(_asymmetry(values))
    if is_exact or not np.isfinite(gap):
        return DenseMatrix(values)
    if has_both_triangles and 0 < gap <= inputs.asymmetry_limit(given) * greatest:
        return DenseMatrix(*_mean_with_transpose(values))
    return None


@jit
def _asymmetry(A: Array) -> tuple[Array, ...]:
    has_both_triangles = jnp.triu(A, 1).any() & jnp.tril(A, -1).any()
    return (A == A.T).all(), jnp.abs(A - A.T).max(), jnp.abs(A).max(), has_both_triangles


@jit
def _mean_with_transpose(A: Array) -> tuple[Array, Array | None]:
    """The mean, and in float32 what its rounding lost."""
    mean, low = two_sum(A / 2, A.T / 2)
    return mean, low if A.dtype == np.float32 else None


def beyond_double(A: Any) -> Perturbation:
    """What reading them as float64 loses of 64-bit integers, or of long doubles."""
    if inputs.holds_exactly(np.dtype(float), A.dtype):
        return Perturbation()
    entries = A.tocoo().data if scipy.sparse.issparse(A) else A.data if inputs.is_sparse(A) else A
    loss = inputs.cast(np.asarray(entries), float).loss
    if loss is None:
        return Perturbation()
    norm = inputs.round_towards(2 * np.abs(loss).sum(), inputs.working_dtype(A.dtype), 1)
    return Perturbation().plus(norm)
