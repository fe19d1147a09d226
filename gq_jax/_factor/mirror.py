"""The host's copies of the factors that accelerators have lately solved with.

A sparse factor is solved on the host, and a callback from an accelerator copies all its arguments.
So a step sends only the factor's name, and the factor itself only if the host lacks it.
"""

import os
from typing import Any

import jax
import numpy as np

from .._core import limits

_copies: dict[bytes, Any] = {}


def new_name() -> np.ndarray:
    """Random bits that no other factor has, in this process or another."""
    return np.frombuffer(os.urandom(16), np.uint32)


def copy_named(name: np.ndarray) -> Any:
    """The copy of a factor, or None."""
    return _copies.get(name.tobytes())


def keep_copy(name: np.ndarray, factor: Any) -> None:
    """Keep a copy of a factor in NumPy, in place of the oldest."""
    _copies[name.tobytes()] = jax.tree.map(np.array, factor)
    for oldest in list(_copies)[: -limits.MIRRORED_FACTORS]:
        _copies.pop(oldest, None)


def drop_copy(name: np.ndarray) -> None:
    """Drop the copy of a factor, if there is one."""
    _copies.pop(name.tobytes(), None)
