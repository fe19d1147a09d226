"""A small network on handwritten digits, and the Gauss-Newton matrix of its Laplace approximation.

The digits are Alpaydin and Kaynak's (UCI, 1998), as scikit-learn ships them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.flatten_util import ravel_pytree

CLASSES = 10


def digits(count: int, dtype: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Images to train on, their labels, and 200 others. Past 1,597, noisy copies are added."""
    from sklearn.datasets import load_digits

    images, labels = load_digits(return_X_y=True)
    rng = np.random.default_rng(0)
    order = rng.permutation(len(images))
    held_out, rest = order[:200], order[200:]
    chosen = np.resize(rest, count)
    is_copy = np.arange(count) >= len(rest)
    train = images[chosen] / 16 + 0.1 * is_copy[:, None] * rng.standard_normal((count, 64))
    return train.astype(dtype), labels[chosen], (images[held_out] / 16).astype(dtype)


def _logits(layers: list, images: jax.Array) -> jax.Array:
    for weights, bias in layers[:-1]:
        images = jnp.tanh(images @ weights + bias)
    weights, bias = layers[-1]
    return images @ weights + bias


class Network(NamedTuple):
    """A trained classifier, with its parameters in one vector."""

    logits: Callable[[jax.Array, jax.Array], jax.Array]
    parameters: jax.Array
    train: jax.Array
    held_out: jax.Array
    prior: float  # the precision of each parameter

    def gauss_newton(self) -> Callable[[jax.Array], jax.Array]:
        """The product with `J^T H J`, where H is the Hessian of the loss in the logits."""
        logits, push = jax.linearize(lambda p: self.logits(p, self.train), self.parameters)
        pull = jax.linear_transpose(push, self.parameters)
        chances = jax.nn.softmax(logits)

        def product(vector: jax.Array) -> jax.Array:
            weighted = chances * push(vector)
            return pull(weighted - chances * weighted.sum(axis=1, keepdims=True))[0]

        return product

    def jacobians(self, images: jax.Array) -> jax.Array:
        """The gradient of each logit of each image."""
        return jax.vmap(jax.jacrev(self.logits), (None, 0))(self.parameters, images)

    def root(self) -> jax.Array:
        """The rows R of `R^T R = J^T H J`."""
        chances = jax.nn.softmax(self.logits(self.parameters, self.train))[..., None]
        J = self.jacobians(self.train)
        centred = J - jnp.sum(chances * J, axis=1, keepdims=True)
        return (jnp.sqrt(chances) * centred).reshape(-1, J.shape[-1])


def trained(hidden: tuple[int, ...], examples: int, dtype: Any, prior: float = 1.0) -> Network:
    """A network with these hidden layers, near the mode of its posterior."""
    images, labels, held_out = digits(examples, dtype)
    rng = np.random.default_rng(0)
    sizes = (64, *hidden, CLASSES)
    layers = [
        ((rng.standard_normal((a, b)) / a**0.5).astype(dtype), np.zeros(b, dtype))
        for a, b in zip(sizes, sizes[1:], strict=False)
    ]
    start, unravel = ravel_pytree(layers)
    logits = lambda parameters, images: _logits(unravel(parameters), images)
    optimiser = optax.adam(3e-3)

    def loss(parameters: jax.Array) -> jax.Array:
        fit = optax.softmax_cross_entropy_with_integer_labels(logits(parameters, images), labels)
        return fit.sum() + prior / 2 * parameters @ parameters

    def step(carry: tuple, _: None) -> tuple:
        parameters, state = carry
        update, state = optimiser.update(jax.grad(loss)(parameters), state)
        return (parameters + update, state), None

    (parameters, _), _ = jax.lax.scan(step, (start, optimiser.init(start)), length=400)
    return Network(logits, parameters, jnp.asarray(images), jnp.asarray(held_out), prior)
