"""The working precision, and the one cast into it, which reports what it loses."""

from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._core.host import is_traced
from .._core.programs import jit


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


def x64_is_on() -> bool:
    """Whether JAX can compute in float64 at present."""
    return working_dtype(np.dtype(float)) == np.float64


def holds_exactly(dtype: Any, source: Any) -> bool:
    """Whether the float `dtype` holds every number of the dtype `source`."""
    if jnp.issubdtype(source, jnp.floating):
        return source.itemsize <= dtype.itemsize
    return source.itemsize < dtype.itemsize


class Cast(NamedTuple):
    """Some numbers as `value + loss`, which is right to about twice the digits of their dtype."""

    value: Any
    loss: Any  # None if nothing was lost. Of a JAX array, that is known only from its dtype.


def cast(numbers: Any, dtype: Any) -> Cast:
    """Real numbers in a float dtype. A NumPy array stays on the host, and a JAX array is JAX's."""
    dtype = np.dtype(dtype)
    if numbers.dtype == dtype:
        return Cast(numbers, None)
    if isinstance(numbers, jax.Array):
        with able_to_read(numbers):
            return _cast_on_device(numbers, dtype)
    numbers = np.asarray(numbers)
    with np.errstate(all="ignore"):
        value = numbers.astype(dtype)
        if holds_exactly(dtype, numbers.dtype):
            return Cast(value, None)
        if numbers.dtype.kind == "f":
            loss = np.subtract(numbers, value, out=np.empty_like(value), casting="same_kind")
        else:
            loss = np.asarray(_loss_of_integers(numbers, value), dtype)
    return Cast(value, loss if loss.any() else None)


def able_to_read(array: Array) -> AbstractContextManager[Any]:
    """A context in which JAX does not cut an array that was made before x64 was switched off."""
    return jax.enable_x64(True) if array.dtype.itemsize == 8 else nullcontext()


@partial(jit, static_argnums=1)
def _cast_on_device(numbers: Array, dtype: np.dtype) -> Cast:
    if numbers.dtype == np.float32 and dtype == np.float64:
        return Cast(_widened(numbers), None)
    value = numbers.astype(dtype)
    if holds_exactly(dtype, numbers.dtype):
        return Cast(value, None)
    rounded = _as_rounded(value)
    if jnp.issubdtype(numbers.dtype, jnp.floating):
        loss = lax.stop_gradient(numbers) - rounded.astype(numbers.dtype)
    else:
        loss = _loss_of_integers(numbers, rounded)
    return Cast(value, loss.astype(dtype))


def _as_rounded(value: Array) -> Array:
    """The result of a narrowing cast, which XLA could otherwise skip if it is widened again."""
    return lax.optimization_barrier(lax.stop_gradient(value))


def _loss_of_integers(integers: Any, rounded: Any) -> Any:
    """`integers - rounded`, from two halves of their bits, each of which a float holds."""
    size = integers.dtype.itemsize
    wide = np.dtype(f"f{size}")
    low = integers % 2 ** (4 * size - 2)
    return ((integers - low).astype(wide) - rounded.astype(wide)) + low.astype(wide)


def _widened(singles: Array) -> Array:
    """float32 as float64. XLA flushes subnormal numbers, so those are rebuilt from their bits."""
    wide = singles.astype(np.float64)
    bits = lax.stop_gradient(singles).view(np.int32)
    magnitude = bits & (2**31 - 1)
    exact = jnp.where(bits < 0, -magnitude, magnitude).astype(np.float64) * 2.0**-149
    return wide + jnp.where(magnitude < 2**23, exact - lax.stop_gradient(wide), 0)


def joined(value: Array, loss: Array | None) -> Array:
    """A float32 value and its loss as one float64 array."""
    wide = cast(value, np.float64).value
    return wide if loss is None else wide + cast(lax.stop_gradient(loss), np.float64).value


def round_towards(value: Any, dtype: Any, direction: float) -> Array:
    """A bound in the working precision, never rounded the wrong way."""
    if is_traced(value):
        value = lax.stop_gradient(value)
        rounded, loss = cast(value, dtype)
        wrong = False if loss is None else direction * loss > 0
        if jnp.issubdtype(value.dtype, jnp.floating):  # the loss itself can underflow
            wrong = direction * (_as_rounded(rounded).astype(value.dtype) - value) < 0
        beyond = jnp.nextafter(rounded, np.array(direction * np.inf, dtype))
        beyond = jnp.where(rounded == 0, direction * np.finfo(dtype).tiny, beyond)
        return jnp.where(wrong, beyond, rounded)
    with np.errstate(over="ignore", invalid="ignore"):
        exact = np.asarray(value, np.longdouble)
        rounded = exact.astype(dtype)
        wrong = direction * (rounded - exact) < 0
        rounded = np.where(
            wrong, np.nextafter(rounded, np.array(direction * np.inf, dtype)), rounded
        )
    # A subnormal number would be flushed, which may be the wrong way.
    tiny = np.finfo(dtype).tiny
    flushed = (direction * rounded > 0) & (np.abs(rounded) < tiny)
    return np.where(flushed, direction * tiny, rounded)  # type: ignore
