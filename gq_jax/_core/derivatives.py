"""Giving a result a derivative that does not come from the steps which found it."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, ArrayLike

from .buffers import ZERO
from .scaling import power

Arguments = TypeVar("Arguments")


def change_in(
    function: Callable[[Arguments], Array], tree: Arguments, tangent: Arguments
) -> Array | None:
    """The change in `function(tree)`, or None if no leaf moves. Fixed leaves cost nothing."""
    leaves, structure = jax.tree.flatten(tree)
    changes = structure.flatten_up_to(tangent)
    moving = [i for i, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
    moving = [i for i in moving if jnp.issubdtype(leaves[i].dtype, jnp.inexact)]
    if not moving:
        return None

    def of_moving(values: list[Array]) -> Array:
        new = dict(zip(moving, values, strict=True))
        return function(structure.unflatten(new.get(i, a) for i, a in enumerate(leaves)))

    values = [leaves[i] for i in moving]
    # The rules for a caller's function, and some of JAX's own, take the precision that is set.
    with jax.default_matmul_precision("highest"):
        return jax.jvp(of_moving, (values,), ([changes[i] for i in moving],))[1]


@jax.custom_jvp
def with_derivative_of(value: Array, source: Array, e: ArrayLike = ZERO) -> Array:
    """`value`, with the derivative of `source * 2**e`."""
    return value


@with_derivative_of.defjvp
def _derivative_of_source(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, _, e = primals
    change = tangents[1] * power(e // 2, value) * power(e - e // 2, value)
    return with_derivative_of(*primals), change


def with_deferred_derivative(
    found: Any, function: Callable[[Arguments], Array], arguments: Arguments
) -> Any:
    """An interval whose `lower`, `upper` and `value` have the derivative of `function(arguments)`.

    The function runs only if the interval is differentiated, and must close over no array.
    """

    @jax.custom_jvp
    def unchanged(zeros: Array, arguments: Arguments) -> Array:
        return zeros

    def rule(primals: tuple, tangents: tuple) -> tuple[Array, Any]:
        zeros = unchanged(*primals)
        change = change_in(function, primals[1], tangents[1])
        if change is None:
            return zeros, SymbolicZero(jax.typeof(zeros))
        return zeros, change.reshape(zeros.shape)

    unchanged.defjvp(rule, symbolic_zeros=True)
    # Under `vmap` the zeros must be batched as their derivative is, which `zeros_like` is not.
    zeros = unchanged(0 * jnp.isnan(found.value).astype(found.value.dtype), arguments)
    return found._replace(
        lower=found.lower + zeros, upper=found.upper + zeros, value=found.value + zeros
    )
