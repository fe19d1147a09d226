"""Turning what users pass into clean arrays, or into an error that names the cause."""

import contextlib
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array

from .._core.host import by_panels, is_traced
from .._core.mesh import replicated
from .._core.padding import on_device as on_device
from . import sparse

_TILE = 384  # the side of two blocks that are compared in the cache


def as_array(value: Any, name: str) -> Any:
    """A JAX or NumPy array of real numbers, from any array-like. Nothing is copied needlessly."""
    if not isinstance(value, jax.Array):
        if issubclass(type(value), np.ma.MaskedArray) and np.ma.is_masked(value):
            raise ValueError(
                f"{name} has masked entries. Drop them, or give them a value with .filled(value)."
            )
        if scipy.sparse.issparse(value):
            value = value.toarray()
        elif sparse.is_jax_sparse(value):
            value = value.todense()
        elif isinstance(value, list | tuple) and is_traced(value):
            value = jnp.asarray(value)
        else:
            try:
                value = np.asarray(value)
                value = value.astype(float) if value.dtype == object and value.ndim else value
            except (TypeError, ValueError) as error:
                raise ValueError(f"{name} must be an array of real numbers: {error}") from None
            if not value.dtype.isnative:  # as binary files give, and JAX refuses
                value = value.astype(value.dtype.newbyteorder("="))
    require_real(value.dtype, name)
    return replicated(value) if isinstance(value, jax.Array) else value


def require_real(dtype: Any, name: str) -> None:
    """Refuse complex numbers, and anything that is not a number."""
    if dtype.kind == "c":
        raise ValueError(
            f"{name} is complex, and only real numbers are supported. If its imaginary part is "
            "only rounding, pass its .real."
        )
    if dtype.kind not in "fiub" and not jnp.issubdtype(dtype, jnp.floating):
        raise ValueError(f"{name} must be an array of real numbers, but has dtype {dtype}.")


def require_real_form(value: Any, name: str) -> None:
    """Refuse a complex matrix or vector, with a remedy that holds for forms and not for DPPs."""
    if getattr(getattr(value, "dtype", None), "kind", None) == "c":
        raise ValueError(
            f"{name} is complex, and only real numbers are supported. For a form or a solve, but "
            "not for a DPP or a determinant, a Hermitian B + iC may be replaced by "
            "[[B, -C], [C, B]], with vectors [real, imag]."
        )


def half_dtype(dtype: Any) -> np.dtype | None:
    """The dtype if it is a float narrower than float32, such as float16 or bfloat16."""
    return np.dtype(dtype) if jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize < 4 else None


def working_dtype(dtype: Any) -> np.dtype:
    """float32 for floats that fit it, and JAX's widest enabled float for everything else."""
    if jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize <= 4:
        return np.dtype(np.float32)
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def is_double(value: Any) -> bool:
    """Whether this is an array or a frame of float64. Lists have no precision of their own."""
    dtypes = [value.dtype] if hasattr(value, "dtype") else getattr(value, "dtypes", [])
    return any(dtype == np.float64 for dtype in dtypes)


def require_square(shape: tuple[int, ...], name: str = "The matrix") -> int:
    """The size of a square matrix."""
    if len(shape) != 2 or shape[0] != shape[1]:
        raise ValueError(
            f"{name} must be square, but has shape {tuple(shape)}. For a batch of matrices use "
            "jax.vmap; for a kernel on points use gq.kernel_operator."
        )
    if not 0 < shape[0] < 2**31 - 1:
        raise ValueError(f"{name} must have between 1 and 2**31 - 2 rows, but has {shape[0]}.")
    return int(shape[0])


def as_csr(matrix: Any) -> scipy.sparse.csr_array:
    """A SciPy or concrete JAX sparse matrix in CSR: sorted, merged, with no zeros.

    One that is so already is not copied.
    """
    require_real(matrix.dtype, "The matrix")
    if sparse.is_jax_sparse(matrix):
        values, rows, columns = map(np.asarray, sparse.triplets(matrix))
        inside = (rows < matrix.shape[0]) & (columns < matrix.shape[1])
        values = values[inside].astype(working_dtype(values.dtype))
        matrix = scipy.sparse.coo_array((values, (rows[inside], columns[inside])), matrix.shape)
    if matrix.nnz >= 2**31 - 1:
        raise ValueError(
            f"The matrix has {matrix.nnz} stored entries, past the limit of 2**31 - 2 for one "
            "device. Split it by rows over several."
        )
    if matrix.dtype.kind != "f":  # small integers would overflow as repeated entries are merged
        matrix = matrix.astype(np.float64)
    result = scipy.sparse.csr_array(matrix)
    if result.data.all() and result.has_canonical_format:
        return result
    result = result.copy()
    result.sum_duplicates()
    result.eliminate_zeros()
    return result


def asymmetry_limit(dtype: Any) -> float:
    """Asymmetry up to this share of the greatest entry counts as rounding."""
    return float(jnp.finfo(dtype).eps) ** (2 / 3)


def _gap_beside(matrix: np.ndarray, rows: slice) -> Any:
    """The greatest asymmetry of these rows right of the diagonal, in tiles that fit the cache."""
    tiles = (slice(i, i + _TILE) for i in range(rows.start, len(matrix), _TILE))
    pairs = ((matrix[rows, tile], matrix[tile, rows].T) for tile in tiles)
    return np.max([np.abs(a - b).max() if (a != b).any() else 0 for a, b in pairs])


def is_transpose(rows: Any, columns: Any) -> bool:
    """Whether a canonical CSR matrix is the transpose of a CSC one."""
    parts = ("indptr", "indices", "data")
    return all(np.array_equal(getattr(rows, part), getattr(columns, part)) for part in parts)


def symmetrised(matrix: Any, dtype: Any) -> Any:
    """A NumPy or CSR matrix with its rounding-level asymmetry averaged away."""
    is_sparse = scipy.sparse.issparse(matrix)
    with np.errstate(invalid="ignore", over="ignore"):
        if is_sparse:
            other = matrix.tocsc()
            gap = 0 if is_transpose(matrix, other) else abs(matrix - other.T).max()
        else:
            gap = np.max(by_panels(lambda rows: _gap_beside(matrix, rows), matrix, _TILE))
    if gap == 0 or not np.isfinite(gap):
        return matrix
    limit, triangles = asymmetry_limit(dtype), scipy.sparse if is_sparse else np
    # One huge entry must not make a missing triangle pass for rounding.
    if gap > limit * np.abs(matrix.diagonal()).min() and not (
        abs(triangles.triu(matrix, 1)).max() and abs(triangles.tril(matrix, -1)).max()
    ):
        raise ValueError(
            "The matrix is not symmetric: only one triangle is stored. Pass the whole of it, "
            "A + A.T minus the diagonal of A."
        )
    if gap <= limit * max(matrix.max(), -matrix.min()):
        wide = matrix.astype(np.float64, copy=False)  # `cut` keeps what float32 loses of the mean
        mean = wide / 2 + wide.T / 2
        return as_csr(mean) if is_sparse else mean
    raise ValueError(
        f"The matrix is not symmetric: A and A.T differ by up to {gap:.3g}. If that is noise, "
        "pass (A + A.T) / 2."
    )


@jax.jit
def symmetrised_on_device(given: Array) -> Array:
    """`symmetrised` for a traced array. A greater asymmetry stays, for the survey to find."""
    matrix = given.astype(working_dtype(given.dtype))
    limit = asymmetry_limit(half_dtype(given.dtype) or matrix.dtype)
    skew = matrix.T / 2 - matrix / 2
    slight = 2 * jnp.abs(skew).max() <= limit * jnp.abs(matrix).max()
    return jnp.where(slight, matrix + skew, matrix)


def as_vectors(value: Any, n: int, name: str) -> Any:
    """An array whose last axis has length n."""
    require_real_form(value, name)
    vectors = as_array(value, name)
    if vectors.shape == (0,):
        return vectors.reshape(0, n)
    if vectors.ndim == 0 or vectors.shape[-1] != n:
        as_columns = vectors.ndim == 2 and vectors.shape[0] == n
        hint = f" It seems to hold vectors as columns: pass {name}.T." if as_columns else ""
        raise ValueError(
            f"The last axis of {name} must have the matrix's size, {n}, but its shape is "
            f"{vectors.shape}.{hint}"
        )
    return vectors


def as_indices(value: Any, n: int, name: str) -> Array:
    """Indices into n items. Traced ones cannot be checked here, so callers must guard them."""
    indices = as_array(sorted(value) if isinstance(value, set | frozenset) else value, name)
    if indices.size and indices.dtype.kind not in "iu":
        raise ValueError(
            f"{name} must hold integers, but has dtype {indices.dtype}. For a boolean mask, pass "
            "np.flatnonzero(mask)."
        )
    if is_traced(indices):
        last = min(n - 1, np.iinfo(indices.dtype).max) if indices.size else 0
        return jnp.where((indices < 0) | (indices > last), -1, indices.astype(np.int32))
    indices = np.asarray(indices)
    wrong = indices[(indices < 0) | (indices >= n)]
    if wrong.size:
        raise ValueError(f"{name} holds {wrong[0]}, which is out of range: use 0 to {n - 1}.")
    return on_device(indices, np.int32)


def as_mask(value: Any, n: int, name: str) -> Array:
    """A subset as a boolean mask, from a mask or from indices. Leading axes are kept."""
    subset = as_array(sorted(value) if isinstance(value, set | frozenset) else value, name)
    if subset.dtype.kind == "b":
        return on_device(as_vectors(subset, n, name), bool)
    if not is_traced(subset) and n > 2 and subset.shape[-1:] == (n,):
        if np.isin(subset, (0, 1)).all():  # as indices these would repeat, so it is a mask
            return on_device(np.asarray(subset) != 0, bool)
    indices = as_indices(subset, n, name)
    if not is_traced(indices):
        places = np.atleast_1d(np.asarray(indices))
        mask = np.zeros((*places.shape[:-1], n), bool)
        np.put_along_axis(mask, places, True, axis=-1)
        return on_device(mask, bool)
    indices = jnp.atleast_1d(indices)
    fill = lambda row: jnp.zeros(n, bool).at[row].set(True, wrap_negative_indices=False)
    return jnp.vectorize(fill, signature="(k)->(n)")(indices)


def as_count(value: Any, name: str, *, least: int = 0, most: int | None = None) -> int:
    """A plain integer that sets a shape."""
    try:
        count = operator.index(value)
    except TypeError:
        raise ValueError(
            f"{name} must be a plain integer (static under jit), but is {value!r}."
        ) from None
    if count < least or (most is not None and count > most):
        limits = f"at least {least}" if most is None else f"between {least} and {most}"
        raise ValueError(f"{name} must be {limits}, but is {count}.")
    return count


def as_nonnegative(value: Any, name: str) -> Any:
    """A tolerance, limit or ridge. Traced ones pass unchecked."""
    if type(value) in (float, int) and value >= 0:
        return value
    value = as_array(value, name)
    if not is_traced(value) and not np.all(np.asarray(value) >= 0):
        raise ValueError(f"{name} must not be negative or NaN, but holds {np.min(value)}.")
    return value


def as_key(key: Any) -> Array:
    """A typed random key, from either kind."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return key
    if dtype == np.uint32 and key.ndim:
        with contextlib.suppress(TypeError):  # not the shape of a key
            return jax.random.wrap_key_data(jnp.asarray(key))
    raise ValueError("The first argument must be a random key, such as jax.random.key(0).")


def independent_key(key: Array) -> Array:
    """A key whose draws do not depend on the keys that are batched with it, as rbg's do."""
    return _as_threefry(key) if "rbg" in str(jax.random.key_impl(key)) else key


@jax.jit
def _as_threefry(key: Array) -> Array:
    words = jax.random.key_data(key)
    key = jax.random.wrap_key_data(words[:2], impl="threefry2x32")
    return jax.random.fold_in(jax.random.fold_in(key, words[2]), words[3])


def as_one_set(items: Any, n: int, name: str) -> Any:
    """One subset as a mask, on the host unless it is traced. None is the empty set."""
    with jax.ensure_compile_time_eval():
        mask = np.zeros(n, bool) if items is None else as_mask(items, n, name)
    if mask.ndim != 1:
        raise ValueError(f"{name} must be one mask or one list of indices. For many use jax.vmap.")
    return mask if is_traced(mask) else np.asarray(mask)


def most_members(items: Any, mask: Any) -> int:
    """The size of the largest set, or if it is traced, what the shape of `items` allows."""
    if is_traced(mask):
        return min(mask.shape[-1], np.shape(items)[-1] if np.ndim(items) else 1)
    return int(np.asarray(mask).sum(axis=-1).max(initial=0))
