"""The log-determinant, the selected inverse and samples of a kept factor, with their derivatives.

Each is a function of the stored `values`, which it never reads: the factor has read them already.
They are an argument only so that their changes arrive.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._certify.inversion import projection_terms
from .._core.batching import joining_batches
from .._core.callback import on_host
from .._core.host import is_traced
from .._core.mesh import varying_like
from .._core.status import Status
from .._factor import multifrontal
from .._precond.kept import KeptFactor

Values = Float[Array, " count"]
Rows = Float[Array, "samples n"]


def _like(array: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(array.shape, array.dtype)


@jax.custom_jvp
def logdet_change(kept: KeptFactor, values: Values) -> Float[Array, ""]:
    """Zero, with the derivative of the log-determinant, which is `trace(A^-1 dA)`."""
    return varying_like(jnp.zeros((), values.dtype), values)


@logdet_change.defjvp
def _logdet_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return logdet_change(*primals), jnp.sum(selected_inverse(*primals) * tangents[1])


@jax.custom_jvp
def selected_inverse(kept: KeptFactor, values: Values) -> Values:
    """The inverse on the pattern."""
    return on_host(_same, None, _like(values), kept.entries)


def _same(_: None, array: np.ndarray) -> np.ndarray:
    return array


@selected_inverse.defjvp
def _selected_inverse_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    kept, values = primals
    apply = lambda change: on_host(_inverse_change, None, _like(change), kept, change)
    change = _linear(apply, apply, tangents[1])
    return selected_inverse(kept, values), change * _last_derivative(values)


def _unit_change(kept: KeptFactor, change: np.ndarray) -> np.ndarray:
    """The symmetric part of a change in the scaled matrix. This map is its own transpose."""
    change = change.astype(float)
    return kept.sparsity.scaled((change + kept.sparsity.transposed(change)) / 2, kept.factor.scale)


def _unless_failed(kept: KeptFactor, found: np.ndarray) -> np.ndarray:
    return found if kept.status <= Status.PRECISION_LIMIT else np.full_like(found, np.nan)


def _inverse_change(_: None, kept: KeptFactor, change: np.ndarray) -> np.ndarray:
    """`-A^-1 dA A^-1` on the pattern. As a map of dA it is its own transpose."""
    sparsity = kept.sparsity
    factor = kept.factor
    found = multifrontal.selected_change(
        sparsity.schedule, factor.blocks, _unit_change(kept, change)
    )
    found = sparsity.scaled(found, factor.scale)
    if kept.null_space.dimension:
        # The pseudo-inverse is `K - left right^T`, and that term is symmetric.
        basis = kept.null_space.basis
        others, _forms = projection_terms(kept)
        left = np.hstack([basis, others])
        right = np.hstack([others, basis])
        dA = sparsity.matrix(change.astype(float))
        image = (dA @ left + dA.T @ left) / 2
        mixed = sparsity.outer(factor.solve(image) - right @ (left.T @ image) / 2, right)
        found += mixed + sparsity.transposed(mixed)
    return _unless_failed(kept, found)


@jax.custom_jvp
def samples(kept: KeptFactor, values: Values, noise: Rows) -> Rows:
    """Samples whose covariance is the inverse, from standard normal noise."""
    return coloured(kept, noise)


def coloured(kept: KeptFactor, noise: Rows) -> Rows:
    """`samples`, with no derivative. Under `vmap` all the noise goes in one solve."""
    solve = lambda kept, noise: on_host(_samples, None, _like(noise), kept, noise)
    return (joining_batches(solve) if is_traced(noise) else solve)(kept, noise)


def _samples(_: None, kept: KeptFactor, noise: np.ndarray) -> np.ndarray:
    found = kept.factor.other_half(kept.factor.in_slots(noise.T))
    return _unless_failed(kept, kept.null_space.projected(found).T)


@samples.defjvp
def _samples_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    kept, values, noise = primals
    length = max(values.size, noise.size)
    filled = lambda array: jnp.pad(array.ravel(), (0, length - array.size))

    def forward(change: Array) -> Array:
        change = change[: values.size]
        return filled(on_host(_sample_change, None, _like(noise), kept, noise, change))

    def backward(weights: Array) -> Array:
        weights = weights[: noise.size].reshape(noise.shape)
        return filled(on_host(_sample_gradient, None, _like(values), kept, noise, weights))

    change = _linear(forward, backward, filled(tangents[1]))[: noise.size].reshape(noise.shape)
    return samples(*primals), change * _last_derivative(values)


def _sample_change(_: None, kept: KeptFactor, noise: np.ndarray, change: np.ndarray) -> np.ndarray:
    factor = kept.factor
    found = multifrontal.sample_change(
        kept.sparsity.schedule, factor.blocks, factor.in_slots(noise.T), _unit_change(kept, change)
    )
    return _unless_failed(kept, kept.null_space.projected(factor.in_rows(found)).T)


def _sample_gradient(
    _: None, kept: KeptFactor, noise: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    factor = kept.factor
    weights = kept.null_space.projected(weights.T.astype(float)) * factor.scale[:, None]
    found = np.empty(kept.sparsity.count)
    noise, weights = map(factor.in_slots, (noise.T, weights))
    multifrontal.sample_gradient(kept.sparsity.schedule, factor.blocks, noise, weights, found)
    return _unless_failed(kept, _unit_change(kept, found))


def _linear(
    forward: Callable[[Array], Array], backward: Callable[[Array], Array], vector: Array
) -> Array:
    """`forward(vector)`, for a square linear map that JAX cannot see into, with its transpose.

    Of JAX's public operations, only a linear solve takes a transpose and has a rule for `vmap`.
    It reads the matrix only for a derivative of the map itself, and so is given the identity.
    """
    return lax.custom_linear_solve(
        lambda same: same, vector, lambda _, v: forward(v), lambda _, v: backward(v)
    )


@jax.custom_jvp
def _last_derivative(values: Values) -> Array:
    """One. It marks a result that depends on the values in a way that JAX would take for none."""
    return jnp.ones((), values.dtype)


@_last_derivative.defjvp
def _refused(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    raise NotImplementedError(
        "A kept factor gives two derivatives of the log-determinant, and one of samples and of "
        "selected entries. For more, take entries as gq.bif of unit vectors, and pass "
        "method='gql' to gq.logdet."
    )
