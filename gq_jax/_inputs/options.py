"""The readers of options: counts, tolerances and random keys."""

import contextlib
import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.host import is_traced
from .._core.memory import require_memory
from .._core.programs import jit
from .._core.status import warn
from .arrays import as_array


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


def default_rtol(dtype: np.dtype) -> float:
    """The relative tolerance of a caller who gives none."""
    return 1e-3 if dtype == np.float32 else 1e-6


def as_tolerances(rtol: Any, atol: Any, dtype: np.dtype, narrowed: bool = False) -> tuple[Any, Any]:
    """Checked tolerances. `narrowed` says that the caller's data had more digits than `dtype`."""
    atol = as_nonnegative(atol, "atol")
    if rtol is None:
        return default_rtol(dtype), atol
    rtol = as_nonnegative(rtol, "rtol")
    if narrowed and dtype == np.float32 and not is_traced(rtol, atol):
        if np.any((rtol < 1e-5) & (atol == 0)):
            warn(
                "float64 data was cut to float32, because JAX's x64 mode is off, and float32 "
                "cannot reach this tolerance. Call jax.config.update('jax_enable_x64', True) first "
                "and pass everything in float64, or loosen rtol."
            )
    return rtol, atol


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


@jit
def _as_threefry(key: Array) -> Array:
    words = jax.random.key_data(key)
    key = jax.random.wrap_key_data(words[:2], impl="threefry2x32")
    return jax.random.fold_in(jax.random.fold_in(key, words[2]), words[3])


def as_shape(shape: Any, each: int) -> tuple[int, ...]:
    """The shape of a batch of draws of `each` bytes: one count, or a tuple or list of them."""
    sizes = shape if isinstance(shape, tuple | list) else (shape,)
    shape = tuple(as_count(size, "shape", most=2**31 - 1) for size in sizes)
    require_memory(
        2 * math.prod(shape) * each,  # the noise, and what is made of it
        f"Draws of shape {shape}",
        "Draw fewer at a time, each time with a new key.",
    )
    return shape
