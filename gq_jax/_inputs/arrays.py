"""Any array-like as an array of real numbers, which every other reader starts from."""

import math
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse as jsparse

from .._core.host import is_traced
from .._core.memory import require_memory
from .._core.mesh import replicated
from .precision import working_dtype


def as_array(value: Any, name: str) -> Any:
    """A JAX or NumPy array of real numbers, from any array-like. Nothing is copied needlessly."""
    if not isinstance(value, jax.Array):
        if issubclass(type(value), np.ma.MaskedArray) and np.ma.is_masked(value):
            raise ValueError(
                f"{name} has masked entries. Drop them, or give them a value with .filled(value)."
            )
        if is_sparse(value):
            require_memory(
                2 * math.prod(value.shape) * value.dtype.itemsize,
                f"{name}, which this call makes dense and then copies,",
                "Pass fewer of its rows at a time.",
            )
        if scipy.sparse.issparse(value):
            value = value.toarray()
        elif is_jax_sparse(value):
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


def require_room_for_copy(array: Any, name: str) -> None:
    """Refuse an array that cannot be copied to a device, such as a huge view or a mapped file."""
    if not isinstance(array, jax.Array):
        needed = array.size * working_dtype(array.dtype).itemsize
        require_memory(needed, f"A copy of {name}", "Pass a smaller part of it.")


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


def is_jax_sparse(matrix: Any) -> bool:
    """Whether this is a sparse array of JAX, in any of its formats."""
    return isinstance(matrix, jsparse.JAXSparse)


def is_sparse(matrix: Any) -> bool:
    """Whether this is a sparse array of SciPy or of JAX."""
    return scipy.sparse.issparse(matrix) or is_jax_sparse(matrix)


def require_alive(tree: Any) -> None:
    """Refuse an operator or a posterior that shares an array which has since been deleted."""
    for leaf in jax.tree.leaves(tree):
        if type(leaf) is _concrete_array() and leaf.is_deleted():
            raise ValueError(
                "An array that this was made from has been deleted, as one is when it is donated "
                "to a jitted function. JAX arrays are shared and not copied, so make it from "
                "jnp.copy(array), or make it again."
            )


@cache
def _concrete_array() -> type:
    with jax.ensure_compile_time_eval():
        return type(jax.device_put(0))
