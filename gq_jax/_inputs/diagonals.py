"""The one reader of a value for each row: a ridge, a noise, a quality or the targets."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.host import is_traced, numpy_unless_traced
from .arrays import as_array
from .precision import working_dtype
from .tree import Tree, is_tree


def as_diagonal(value: Any, n: int, name: str, row: str, tree: Tree | None = None) -> Any:
    """One number for all n rows as a scalar, or one for each as a vector, in the caller's dtype.

    A column counts as a vector, and a single entry as a scalar. With a `tree` it may also be a
    pytree of that structure, in which a scalar stands for its whole leaf. `row` says what a row is.
    """
    if tree is not None and _is_like(tree, value):
        value = _ravelled(tree, value, name)
    elif is_tree(value) and not isinstance(value, list | tuple):
        raise ValueError(
            f"{name} is a pytree, which only a function with that structure as `like` takes. Pass "
            "a flat vector, as jax.flatten_util.ravel_pytree makes."
        )
    values = as_array(value, name)
    if values.shape not in ((), (1,), (1, 1), (n,), (n, 1)):
        raise ValueError(
            f"{name} must be a scalar or have shape ({n},), with one for each {row}, but has shape "
            f"{values.shape}. For several use jax.vmap."
        )
    values = numpy_unless_traced(values).asarray(values)
    return values.reshape(() if values.size == 1 else n)


def _is_like(tree: Tree, value: Any) -> bool:
    if tree.structure == jax.tree.structure(0):
        return np.shape(value) == tree.shapes[0]
    return is_tree(value) or jax.tree.structure(value) == tree.structure


def _ravelled(tree: Tree, value: Any, name: str) -> Any:
    """The flat vector of a pytree whose leaves broadcast to those of `tree`."""
    try:
        leaves = [as_array(leaf, name) for leaf in tree.structure.flatten_up_to(value)]
        xp = numpy_unless_traced(leaves)
        leaves = list(map(xp.broadcast_to, leaves, tree.shapes))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must be flat, or have the operator's structure, {tree.structure}, with a "
            f"scalar or an array of the leaf's own shape at each leaf: {error}"
        ) from None
    return tree.ravel(tree.structure.unflatten(leaves), name)


def as_quality(quality: Any, n: int) -> Any:
    """One weight for each item. A traced negative one becomes NaN, which a status reports."""
    quality = as_diagonal(quality, n, "quality", "item")
    if is_traced(quality):
        quality = quality.astype(working_dtype(quality.dtype))
        return jnp.broadcast_to(jnp.where(quality < 0, jnp.nan, quality), n)
    if np.any(quality < 0):
        raise ValueError(
            f"quality must not be negative, but holds {np.nanmin(quality)}, whose sign the kernel "
            "would ignore. For logits or other scores of either sign, pass np.exp(scores), or "
            "np.exp(scores - scores.max()) if they are large."
        )
    return np.broadcast_to(quality, n)
