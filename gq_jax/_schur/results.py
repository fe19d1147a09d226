"""What every run of decisions about a subset reports."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._core.host import is_traced
from .._core.status import Status
from .compare import Statistics

OPEN_SHARE = 0.05  # a run with more of its decisions open warns


class Decisions(eqx.Module):
    """A subset, and the work and certainty of the decisions that made it.

    Attributes:
        mask: the subset.
        products_per_step: products with the kernel per decision.
        open_decisions: how many decisions rounding or the step limit left to the best estimate.
            All the others are those of exact arithmetic.
        status: `OK`, or the fault that was found in the kernel.
    """

    mask: Bool[Array, "*chains n"]
    products_per_step: Float[Array, "*chains"]
    open_decisions: Int[Array, "*chains"]
    status: Int[Array, "*chains"]

    @property
    def indices(self) -> Int[np.ndarray, " k"]:
        """The members of one set, in order. Their number is not static, so `jit` refuses it."""
        if self.mask.ndim != 1:
            raise ValueError("indices is for one set. For chain c use np.flatnonzero(mask[c]).")
        return np.flatnonzero(self.mask)

    def _summary(self) -> str:
        mask = np.asarray(self.mask)
        chains = f"{mask[..., 0].size} sets, on average " if mask.ndim > 1 else ""
        return f"{chains}{mask.sum(axis=-1).mean():.6g} of {mask.shape[-1]} items"

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.mask) or self.mask.size == 0:
            return f"{type(self).__name__}(mask={self.mask})"
        return (
            f"{type(self).__name__}({self._summary()}, {np.mean(self.products_per_step):.2g} "
            f"products per step, {np.sum(self.open_decisions)} open, "
            f"{Status(int(np.max(self.status))).name})"
        )


def decision_fields(
    mask: Array, stats: Statistics, steps: ArrayLike
) -> tuple[Array, Array, Array, Array]:
    """The fields of `Decisions`, from statistics over `steps` of them."""
    return (
        mask,
        stats.total_products() / jnp.maximum(steps, 1).astype(float),
        stats.open,
        stats.fault,
    )
