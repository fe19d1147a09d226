"""The one reader of vectors: their shape, their precision, and whether they are near underflow."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.devices import is_on_accelerator, lies_on_cpu
from .._core.host import is_traced
from .._core.programs import jit
from .arrays import as_array, require_real_form, require_room_for_copy
from .precision import able_to_read, cast
from .tree import Tree, is_tree


def as_vectors(value: Any, n: int, name: str, tree: Tree | None = None) -> Any:
    """An array whose last axis has length n, from such an array or from a pytree like `tree`."""
    if tree is not None and tree.holds(value):
        return tree.ravel(value, name)
    if is_tree(value) and not isinstance(value, list | tuple):
        raise ValueError(
            f"{name} is a pytree, but the operator takes flat vectors. Make it with "
            "gq.as_operator(function, like=pytree), or use jax.flatten_util.ravel_pytree."
        )
    require_real_form(value, name)
    vectors = as_array(value, name)
    if vectors.shape == (0,):
        return vectors.reshape(0, n)
    require_length(vectors.shape, n, name)
    require_room_for_copy(vectors, name)
    return vectors


def require_length(shape: tuple[int, ...], n: int, name: str) -> None:
    """Refuse vectors whose last axis is not the matrix's size."""
    if shape[-1:] != (n,):
        as_columns = len(shape) == 2 and shape[0] == n
        hint = f" It seems to hold vectors as columns: pass {name}.T." if as_columns else ""
        raise ValueError(
            f"The last axis of {name} must have the matrix's size, {n}, but its shape is "
            f"{shape}.{hint}"
        )


def least_clear(dtype: Any) -> float:
    """The least size of a vector beside which a flushed entry is negligible."""
    return float(jnp.finfo(dtype).tiny) / float(jnp.finfo(dtype).eps) ** 2


def cast_vectors(vectors: Any, dtype: np.dtype) -> tuple[Any, bool]:
    """The vectors in the working precision, and whether any may be near underflow.

    Every bound allows for their rounding. An entry that matters and would be flushed to zero is put
    at `tiny` instead, where the program can find it and allow for that too.
    """
    if isinstance(vectors, jax.Array):
        narrowed = vectors.dtype == np.float64 and dtype == np.float32
        with able_to_read(vectors):
            vectors = _narrowed(vectors) if narrowed else cast(vectors, dtype).value
        if is_traced(vectors) or not (vectors.is_fully_addressable and lies_on_cpu(vectors)):
            return vectors, True
        return vectors, _flushed(np.asarray(vectors), dtype) is not None
    with np.errstate(over="ignore", under="ignore"):
        result = vectors.astype(dtype, copy=False)
    flushed = _flushed(vectors if vectors.dtype.itemsize > dtype.itemsize else result, dtype)
    if flushed is None:
        return result, False
    return np.where(flushed, np.finfo(dtype).tiny, result), True


@jit
def _narrowed(vectors: Array) -> Array:
    tiny = np.finfo(np.float32).tiny
    flushed = (magnitude_bits(lax.stop_gradient(vectors)) != 0) & (jnp.abs(vectors) < float(tiny))
    return cast(vectors, np.float32).value + jnp.where(flushed, tiny, np.float32(0))


def _flushed(vectors: np.ndarray, dtype: np.dtype) -> np.ndarray | None:
    """Which entries of vectors near underflow are flushed, or None if none is."""
    if vectors.dtype.kind != "f" or (vectors.ndim == 1 and abs(vectors[-1]) > least_clear(dtype)):
        return None
    small = np.maximum(vectors.max(axis=-1), -vectors.min(axis=-1)) < least_clear(dtype)
    if not small.any():
        return None
    lost = small[..., None] & (vectors != 0) & (np.abs(vectors) <= np.finfo(dtype).tiny)
    return lost if lost.any() else None


def magnitude_bits(values: Any) -> Any:
    """Integers in the order of the floats' sizes, which tell a subnormal number from zero."""
    return values.view(f"uint{8 * values.dtype.itemsize}") << 1


def clear_of_underflow(vectors: Any, dtype: np.dtype) -> Any:
    """Whether every vector is zero, or so large that what is flushed from it is negligible."""
    least = least_clear(dtype)
    if not (is_traced(vectors) or is_on_accelerator(vectors)):
        sizes = np.abs(np.asarray(vectors, float)).max(axis=-1)
        return bool(np.all((sizes == 0) | ~(sizes < least)))
    vectors = cast_vectors(lax.stop_gradient(vectors), dtype)[0]
    zero = (magnitude_bits(vectors) == 0).all(axis=-1)
    return jnp.all(zero | ~(jnp.abs(vectors).max(axis=-1) < least))
