"""Vectors kept along a run, for a second pass that must meet the same ones again.

Once Lanczos vectors lose their orthogonality, a change in the last bit of one product soon gives
quite other vectors. An accelerator's sums have no fixed order, and a caller's function need not.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._core import limits
from .._matrices.matrix import Matrix
from .._matrices.sliced import Columns
from .state import State

_SLOTS = 96  # in a run of 700 steps they lie 8 apart, too close for most runs to drift


class Checkpoints(NamedTuple):
    """The residual and the direction at every `stride` steps, which doubles when they fill it."""

    pairs: Float[Array, "slots+1 2 n w"]  # the last is a spare, for steps that are not kept
    steps: Int[Array, " slots"]  # -1 where a slot is empty
    stride: Int[Array, ""]

    @staticmethod
    def empty(matrix: Matrix, columns: Columns, max_steps: int) -> "Checkpoints | None":
        """As many slots as memory allows, or None where products are known to repeat."""
        slots = limits.CHUNK_ENTRIES // (2 * columns.size)
        if not matrix.on_cpu:
            fitting = limits.KEPT_BYTES // (2 * columns.size * columns.dtype.itemsize) - 1
            slots = max(slots, min(_SLOTS, fitting))
        elif matrix.stored or matrix.cheap_entries:
            return None
        slots = max(min(slots, max_steps), 1)
        pairs = jnp.zeros((slots + 1, 2, *columns.shape), columns.dtype)
        return Checkpoints(pairs, jnp.full(slots, -1, np.int32), jnp.ones((), np.int32))

    def note(self, state: State, k: Array) -> "Checkpoints":
        """Keep the vectors of step k, if that is one to keep."""
        spare = self.steps.size
        stride = jnp.where(k // self.stride >= spare, 2 * self.stride, self.stride)
        free = (self.steps < 0) | (self.steps % stride != 0)
        slot = jnp.where(k % stride == 0, jnp.argmax(free), spare)
        pair = jnp.stack([state.vectors.r, state.vectors.p])
        pairs = lax.dynamic_update_index_in_dim(self.pairs, pair, slot, 0)
        return Checkpoints(pairs, jnp.where(jnp.arange(spare) == slot, k, self.steps), stride)

    def restore(self, state: State, k: Array) -> State:
        """The state with the vectors of step k, if they were kept."""
        kept = jnp.any(self.steps == k)
        r, p = self.pairs[jnp.argmax(self.steps == k)]
        r = jnp.where(kept, r, state.vectors.r)
        p = jnp.where(kept, p, state.vectors.p)
        return state._replace(vectors=state.vectors._replace(r=r, p=p))
