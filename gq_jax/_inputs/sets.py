"""The one reader of indices, and of sets, which come as masks or as indices."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.host import is_traced, numpy_unless_traced
from .._core.padding import on_device
from .arrays import as_array
from .vectors import as_vectors


def _as_listed(value: Any, name: str) -> Any:
    return as_array(sorted(value) if isinstance(value, set | frozenset) else value, name)


def as_indices(value: Any, n: int, name: str) -> Array:
    """Indices into n items. A traced one out of range becomes -1, which callers must guard."""
    indices = _checked_indices(_as_listed(value, name), n, name)
    return indices if is_traced(indices) else on_device(indices, np.int32)


def _checked_indices(indices: Any, n: int, name: str) -> Any:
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
    return indices.astype(np.int32)


def as_mask(value: Any, n: int, name: str, *, filled: bool = False) -> Array:
    """A set as a boolean mask, from a mask or from indices. Leading axes are kept.

    n zeros and ones are a mask if n is over two, since as indices they would repeat. If the indices
    may be `filled` up with -1, that is no item.
    """
    given = _as_listed(value, name)
    if given.dtype.kind == "b":
        return on_device(as_vectors(given, n, name), bool)
    could_be_mask = n > 2 and given.shape[-1:] == (n,)
    if is_traced(given):
        return _traced_mask(given, n, name, could_be_mask)
    given = np.atleast_1d(np.asarray(given))
    if could_be_mask and _is_binary(given):
        return on_device(given != 0, bool)
    listed = given != -1 if filled else np.ones(given.shape, bool)
    mask = np.zeros((*given.shape[:-1], n), bool)
    mask[(*np.nonzero(listed)[:-1], _checked_indices(given[listed], n, name))] = True
    return on_device(mask, bool)


def as_masks_or_lists(value: Any, n: int, name: str) -> Any:
    """Sets that may be filled up with -1, as masks if they came so, and else as lists of indices.

    A list has distinct items in rising order, and is then filled up with n.
    """
    given = _as_listed(value, name)
    if given.dtype.kind == "b" or given.shape[-1:] == (n,):
        return as_mask(given, n, name, filled=True)
    xp = numpy_unless_traced(given)
    given = xp.atleast_1d(xp.asarray(given))
    if xp is np:
        items = np.full(given.shape, -1, np.int32)
        items[given != -1] = _checked_indices(given[given != -1], n, name)
    else:
        items = _checked_indices(given, n, name)
    items = xp.sort(xp.where(items < 0, n, items), axis=-1)
    is_repeat = xp.diff(items, axis=-1, prepend=np.int32(-1)) == 0
    return xp.sort(xp.where(is_repeat, n, items), axis=-1)


def _is_binary(numbers: Any) -> Any:
    return ((numbers == 0) | (numbers == 1)).all()


def _traced_mask(given: Array, n: int, name: str, could_be_mask: bool) -> Array:
    """The same, where an index that is out of range is no item."""
    if could_be_mask and given.dtype.kind not in "iu":
        raise ValueError(
            f"{name} has dtype {given.dtype}, and under jit a mask must be boolean or of integers. "
            f"Pass {name} != 0."
        )
    fill = lambda row: jnp.zeros(n, bool).at[row].set(True, wrap_negative_indices=False)
    mask = jnp.vectorize(fill, signature="(k)->(n)")(jnp.atleast_1d(as_indices(given, n, name)))
    return jnp.where(_is_binary(given), given != 0, mask) if could_be_mask else mask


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
