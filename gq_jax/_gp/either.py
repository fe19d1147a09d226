"""A basis and a factor, of which a traced posterior uses one, as it finds when it runs."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Int

from .._core.host import is_traced
from .model import Model
from .solver import Solver

Result = TypeVar("Result")


class BasisOrFactor(eqx.Module):
    """Both solvers, since a traced choice cannot change a type. An unused factor is all zeros."""

    basis: Solver
    factor: Solver
    uses_factor: Bool[Array, ""]

    @property
    def status(self) -> Int[Array, ""]:
        """The status of the solver in use."""
        return jnp.where(self.uses_factor, self.factor.status, self.basis.status)

    @property
    def name(self) -> str:
        """The name of the solver in use, if that is known."""
        solver = decided(self)
        return "basis or a factor" if isinstance(solver, BasisOrFactor) else solver.name

    def extended(self, model: Model, start: int, count: int) -> "Solver | BasisOrFactor | None":
        """As for a `Solver`."""
        if not isinstance(solver := decided(self), BasisOrFactor):
            return solver.extended(model, start, count)
        basis = self.basis.extended(model, start, count)
        grown = lambda: self.factor.extended(model, start, count)
        if basis is None or jax.eval_shape(grown) is None:
            return None
        return either(basis, grown, self.uses_factor)


def either(basis: Solver, make_factor: Callable[[], Any], uses_factor: Array) -> BasisOrFactor:
    """The pair, whose factor is made only if it is used."""
    shapes = jax.eval_shape(make_factor)
    zeros = lambda: jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return BasisOrFactor(basis, lax.cond(uses_factor, make_factor, zeros), uses_factor)


def decided(kept: Solver | BasisOrFactor) -> Solver | BasisOrFactor:
    """The solver in use, unless the choice is still traced."""
    if not isinstance(kept, BasisOrFactor) or is_traced(kept.uses_factor) or kept.uses_factor.ndim:
        return kept
    return kept.factor if kept.uses_factor else kept.basis


def on_solver_in_use(kept: Solver | BasisOrFactor, function: Callable[[Solver], Result]) -> Result:
    """`function` of the solver in use."""
    kept = decided(kept)
    if not isinstance(kept, BasisOrFactor):
        return function(kept)
    return lax.cond(kept.uses_factor, lambda: function(kept.factor), lambda: function(kept.basis))
