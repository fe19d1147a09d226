"""Quadrature rules for functions other than the inverse, read off a Jacobi matrix.

A Radau rule with k free nodes errs with the sign of derivative `2k + 1` when its fixed node is on
the left, and with the opposite sign when it is on the right. That derivative keeps one sign for
the logarithm, the exponential and every power, so the two rules bracket the form.
"""

import math
from collections.abc import Callable
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.scaling import epsilon, safe_norm


class Integrand(eqx.Module):
    """The f of `u^T f(A) u`. Only `"other"` has a `function`, and only it has no bounds."""

    kind: Literal["log", "exp", "power", "other"] = eqx.field(static=True)
    power: float = eqx.field(static=True, default=0.0)
    function: Callable[[Array], Array] | None = None

    def __call__(self, x: Float[Array, " m"]) -> Float[Array, " m"]:
        if self.function is not None:
            return jax.vmap(self.function)(x).astype(x.dtype)
        if self.kind == "power":
            return x**self.power
        return jnp.log(x) if self.kind == "log" else jnp.exp(x)

    def derivative(self, x: Float[Array, " m"]) -> Float[Array, " m"]:
        """The derivative at each point."""
        return jax.jvp(self, (x,), (jnp.ones_like(x),))[1]

    @property
    def left_rule_is_lower(self) -> bool:
        """Which side the left Radau rule is on, once twice the steps exceed the power."""
        return self.kind != "power" or (self.power >= 0 and math.floor(self.power) % 2 == 0)

    @property
    def is_positive(self) -> bool:
        """Whether the form is known not to be negative."""
        return self.kind in ("exp", "power")


def ritz_pairs(
    diagonal: Float[Array, " m"], beside: Float[Array, " m"], rows: Array
) -> tuple[Float[Array, " m"], Float[Array, "m m"]]:
    """The eigenpairs of the leading `rows` rows of a Jacobi matrix. Padding gets no weight."""
    index = jnp.arange(diagonal.size, dtype=rows.dtype)
    beside = jnp.where(index + 1 < rows, beside, 0)[:-1]
    diagonal = jnp.where(index < rows, diagonal, diagonal[0])
    matrix = jnp.diag(diagonal) + jnp.diag(beside, -1)
    values, vectors = jnp.linalg.eigh(matrix, UPLO="L", symmetrize_input=False)
    return values, vectors


def apply_rule(
    f: Integrand, nodes: Array, log_weights: Array, free: Array, backward_error: Array
) -> tuple[Array, Array]:
    """A rule's value, and how far that backward error in the matrix could move it.

    The weights come as logarithms, since a tiny one may meet a huge exponential. `free` marks the
    nodes that are not fixed.
    """
    if f.kind == "exp":
        terms = jnp.exp(log_weights + nodes)
        derivatives = terms
        rooted = jnp.exp(log_weights / 2 + nodes)
    else:
        weights = jnp.exp(log_weights)
        derivative = jnp.abs(f.derivative(nodes))
        terms = jnp.where(weights > 0, weights * f(nodes), 0)
        derivative = jnp.where(weights > 0, derivative, 0)
        derivatives = weights * derivative
        rooted = jnp.sqrt(weights) * derivative
    # For an operator monotone f the worst change is a multiple of the identity. For the others
    # it may turn u towards f'(A) u.
    sensitivity = derivatives.sum()
    if f.kind != "log" and not (f.kind == "power" and abs(f.power) <= 1):
        sensitivity += safe_norm(jnp.where(free, rooted, 0))
    summing = epsilon(nodes) * (8 + math.log2(nodes.size))
    return terms.sum(), backward_error * sensitivity + summing * jnp.abs(terms).sum()


def divided_differences(f: Integrand, nodes: Float[Array, " m"]) -> Float[Array, "m m"]:
    """`(f(x) - f(y)) / (x - y)` for every two nodes, or the derivative if that would cancel."""
    values = f(nodes)
    derivatives = f.derivative(nodes)
    rise = values[:, None] - values[None]
    run = nodes[:, None] - nodes[None]
    small = epsilon(nodes) ** (1 / 3)
    scale = jnp.abs(nodes)[:, None] + jnp.abs(nodes)[None]
    if f.kind == "exp":
        scale = jnp.ones_like(scale)
    elif f.kind == "other":  # nodes that are zero but for rounding are close to one another too
        scale = scale + small * jnp.abs(nodes).max()
    close = jnp.abs(run) <= small * scale
    mean = (derivatives[:, None] + derivatives[None]) / 2
    return jnp.where(close, mean, rise / jnp.where(close, 1, run))
