"""Checks that samplers and selectors share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from .. import _inputs as inputs
from .._core.host import is_traced, namespace
from .._core.padding import on_device
from .._gql.arguments import step_limit
from .backend import Backend


def decision_limit(backend: Backend, max_steps: int | None) -> Int[Array, ""]:
    """The most products that one form may take."""
    limit = step_limit(backend.kernel.op, max_steps)[0]
    limit = namespace(limit).asarray(limit).astype(np.int32)
    if limit.ndim:
        raise ValueError(f"max_steps must be one number, but has shape {limit.shape}.")
    return limit


def as_uniforms(backend: Backend, uniforms: Any, count: int) -> Array:
    """One number in [0, 1] for each of `count` decisions, along the last axis."""
    uniforms = inputs.as_array(uniforms, "uniforms")
    if uniforms.shape[-1:] != (count,):
        raise ValueError(
            f"uniforms must hold one number for each of the {count} decisions, but has shape "
            f"{uniforms.shape}."
        )
    if not is_traced(uniforms):
        host = np.asarray(uniforms)
        if not np.all((host >= 0) & (host <= 1)):
            raise ValueError("uniforms must lie between 0 and 1, and hold no NaN.")
        return on_device(host, backend.kernel.op.dtype)
    return jax.lax.stop_gradient(jnp.asarray(uniforms).astype(backend.kernel.op.dtype))


def rank_error(k: int, rank: int) -> ValueError:
    """The error for a set size that the kernel cannot give."""
    return ValueError(
        f"k = {k} is above the kernel's rank, which is {rank} to working precision: its other "
        "eigenvalues are within rounding error of zero. Lower k, add a ridge, or use float64."
    )
