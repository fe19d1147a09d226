"""The second pass of the Lanczos iteration, which gathers the vectors that a derivative needs."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._core.batching import where_each
from .._core.scaling import power
from .._matrices.sliced import Columns
from .checkpoints import Checkpoints
from .loop import refine_while
from .matrix_function import Jacobi, Lanczos
from .state import State


def lanczos_sums(
    run: Lanczos,
    columns: Columns,
    jacobi: Jacobi,
    coefficients: Float[Array, "w m r"],
    checkpoints: Checkpoints | None,
) -> tuple[Float[Array, "w r n"], Float[Array, " w"]]:
    """Sums of each column's Lanczos vectors, and about what share of the first sum is amiss.

    The vectors have the length of their column. Those that were not kept are made again. If a
    product then differs in its last bits they drift, which the iteration's scalars show.
    """

    def add(carry: tuple[State, Array, Array, Array], active: Array) -> Any:
        state, k, total, amiss = carry
        state = state if checkpoints is None else checkpoints.restore(state, k)
        term = coefficients[:, k, :, None] * state.vectors.r.T[:, None]
        state, step = run.step(state, active)
        if checkpoints is not None:
            change = jnp.abs(jnp.sqrt(step.beta) / step.alpha / jacobi.beside[:, k] + 1)
            # A scalar changes by about the square of the vector's drift.
            amiss += jnp.where(k + 1 < jacobi.steps, jnp.fmin(change, 1), 0) * weights[:, k]
        return state, k + 1, total + where_each(active, term, 0 * total), amiss

    state = run.start(columns)
    first = jnp.abs(coefficients[..., 0])
    weights = (first / jnp.maximum(first.max(1, keepdims=True), jnp.finfo(first.dtype).tiny)) ** 2
    total = jnp.zeros((columns.shape[1], coefficients.shape[2], columns.shape[0]), columns.dtype)
    carry = (state, jnp.zeros((), np.int32), total, jnp.zeros_like(columns[0]))
    *_, total, amiss = refine_while(lambda carry: carry[1] < jacobi.steps, add, carry)
    share = jnp.sqrt(amiss / jnp.maximum(weights.sum(axis=1), 1))
    return total * power(state.exponent, total)[:, None, None], share
