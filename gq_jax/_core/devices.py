"""Which device a call runs on, and so which paths it takes."""

import os
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax

from .host import is_eager, is_traced

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def on_their_device(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """A public call that runs where its arguments lie, with all that it makes from NumPy.

    As in JAX, the result is committed to that device if an argument was.
    """

    @wraps(function)
    def call(*args: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if _has_one_device() or not is_eager():
            return function(*args, **keywords)
        arrays = _concrete_arrays(*args, *keywords.values())
        is_split = any(len(array.sharding.device_set) > 1 for array in arrays)
        device = _device_of(arrays)
        if is_split or device in (None, default_device()):
            return function(*args, **keywords)
        with jax.default_device(device):
            result = function(*args, **keywords)
        return _committed(result, device) if any(array.committed for array in arrays) else result

    return call


def lies_on_cpu(*trees: Any) -> bool:
    """Whether work on these arrays runs on a CPU, and takes the paths that suit one."""
    if os.environ.get("GQ_JAX_FORCE_ACCELERATOR", "0") not in ("", "0"):
        return False
    device = None if _has_one_device() else _device_of(_concrete_arrays(*trees))
    return (jax.default_backend() if device is None else device.platform) == "cpu"


def is_on_accelerator(array: Any) -> bool:
    """Whether it is a concrete array that the host could read only by copying it."""
    return isinstance(array, jax.Array) and not is_traced(array) and not lies_on_cpu(array)


def default_device() -> Any:
    """The device on which new arrays are made."""
    return _set_by_caller() or jax.local_devices()[0]


def _has_one_device() -> bool:
    return jax.default_backend() == "cpu" and jax.local_device_count() == 1


def _concrete_arrays(*trees: Any) -> list[Any]:
    leaves = []
    for tree in trees:
        try:
            leaves += jax.tree.leaves(tree)
        except (TypeError, ValueError):  # a dict of a graph's nodes need have no order
            continue
    return [leaf for leaf in leaves if isinstance(leaf, jax.Array) and not is_traced(leaf)]


def _device_of(arrays: list[Any]) -> Any:
    """The device on which to work with these arrays.

    A committed array decides it. Failing that, the caller's default device does, and failing that,
    the largest array. With none of these it is None.
    """
    committed = [array for array in arrays if array.committed]
    if not committed and (_set_by_caller() or not arrays):
        return _set_by_caller()
    largest = max(committed or arrays, key=lambda array: array.size)
    return next(iter(largest.sharding.device_set))


def _set_by_caller() -> Any:
    """The device of `jax.default_device`, or None."""
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


def _committed(result: Result, device: Any) -> Result:
    def is_loose(leaf: Any) -> bool:
        return isinstance(leaf, jax.Array) and not leaf.committed

    if not any(map(is_loose, jax.tree.leaves(result))):
        return result
    return jax.tree.map(lambda a: jax.device_put(a, device) if is_loose(a) else a, result)
