"""Sizes rounded up to a few buckets, so that one compiled program serves all that are near.

Only concrete input is padded, on the host. Under a transformation the shapes are the caller's.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from .host import by_panels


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


def padded(array: Any, shape: Any, fill: Any = 0) -> Any:
    """A NumPy array whose last axes have this shape."""
    array = np.asarray(array)
    shape = shape if isinstance(shape, tuple) else (shape,)
    if array.ndim == 1:
        result = np.empty(shape, array.dtype)
        result[: array.size], result[array.size :] = array, fill
        return result
    result = aligned(array.shape[: array.ndim - len(shape)] + shape, array.dtype)
    result[tuple(map(slice, array.shape))] = array
    for axis, length in enumerate(array.shape):
        result[(slice(None),) * axis + (slice(length, None),)] = fill
    return result


def aligned(shape: tuple[int, ...], dtype: Any, make: Any = np.empty) -> np.ndarray:
    """Memory that `device_put` need not copy."""
    space = make(int(np.prod(shape)) * np.dtype(dtype).itemsize + 64, np.uint8)
    return space[-space.ctypes.data % 64 :][: space.size - 64].view(dtype).reshape(shape)


def cropped(array: Any, length: int) -> Any:
    """A concrete array with its last axis cut back, on the device. None stays None."""
    if array is None or array.shape[-1] == length:
        return array
    return jax.device_put(np.asarray(array)[..., :length])


def on_device(array: Any, dtype: Any) -> Array:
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
