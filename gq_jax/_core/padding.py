"""Sizes rounded up to a few buckets, so that one compiled program serves all that are near.

Only concrete input is padded, on the host. Under a transformation the shapes are the caller's.
"""

from typing import Any

import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike

from .host import AnyArray, by_panels, numpy_unless_traced


def bucket(n: int, step: int = 128) -> int:
    """The next multiple of `step`, or above 1,024 the next of eight even steps to a doubling."""
    step = step if n <= 1024 else 1 << (n.bit_length() - 4)
    return -(-n // step) * step


def fine_bucket(n: int) -> int:
    """A bucket with less to spare, for the rows of a dense matrix, which cost their square."""
    step = 32 if n <= 256 else max(64, 1 << (n.bit_length() - 5))
    return -(-n // step) * step


def coarse_bucket(count: int) -> int:
    """The next of four even steps to a doubling. Up to eight, that is the count itself."""
    step = 1 << max(count.bit_length() - 3, 0)
    return -(-count // step) * step


def batch_bucket(count: int) -> int:
    """The padded size of a batch. A product takes four columns in about the time of one."""
    return count if count < 4 else coarse_bucket(-(-count // 4) * 4)


def padded(array: AnyArray, shape: Any, fill: Any = 0) -> Any:
    """A NumPy array whose last axes have this shape."""
    array = np.asarray(array)
    shape = shape if isinstance(shape, tuple) else (shape,)
    if array.ndim == 1:
        result = np.empty(shape, array.dtype)
        result[: array.size] = array
        result[array.size :] = fill
        return result
    result = aligned(array.shape[: array.ndim - len(shape)] + shape, array.dtype)
    result[tuple(map(slice, array.shape))] = array
    for axis, length in enumerate(array.shape):
        result[(slice(None),) * axis + (slice(length, None),)] = fill
    return result


def aligned(shape: tuple[int, ...], dtype: DTypeLike, make: Any = np.empty) -> np.ndarray:
    """Memory that `device_put` need not copy."""
    space = make(int(np.prod(shape)) * np.dtype(dtype).itemsize + 64, np.uint8)
    return space[-space.ctypes.data % 64 :][: space.size - 64].view(dtype).reshape(shape)


def cropped(array: AnyArray | None, length: int) -> Any:
    """A concrete array with its last axis cut back, on the device. None stays None."""
    if array is None or array.shape[-1] == length:
        return array
    return jax.device_put(np.asarray(array)[..., :length])


def on_device(array: AnyArray, dtype: DTypeLike) -> Array:
    """A JAX array of this dtype. A NumPy array is copied, since its owner may write to it later."""
    if isinstance(array, jax.Array):
        return array if array.dtype == dtype else array.astype(dtype)
    # JAX takes over aligned memory as it is, so this is the only copy, and it compiles nothing.
    copy = aligned(np.shape(array), dtype)
    with np.errstate(over="ignore"):
        if copy.ndim == 2:
            by_panels(lambda rows: np.copyto(copy[rows], array[rows], "unsafe"), copy)
        else:
            copy[...] = array
    return jax.device_put(copy, may_alias=True)


def padded_rows(array: Any, length: int, fill: ArrayLike = 0) -> Any:
    """An array whose first axis is filled up to this length. It may be traced."""
    return numpy_unless_traced(array).pad(array, _added_rows(array, length), constant_values=fill)


def repeating_last(array: Any, length: int) -> Any:
    """The same, filled up with copies of its last row."""
    return numpy_unless_traced(array).pad(array, _added_rows(array, length), "edge")


def _added_rows(array: Array, length: int) -> list[tuple[int, int]]:
    return [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1)
