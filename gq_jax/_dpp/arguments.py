"""Checks that the samplers share."""

from typing import Any

import numpy as np
from jaxtyping import Array

from .. import _inputs as inputs
from .._core.host import is_traced
from .._schur.backend import Backend
from .._schur.choose import as_kernel, choose_backend

RULES = ("metropolis", "gibbs")


def backend_and_size(
    L: Any, k: Any, rule: str, rules: tuple[str, ...] = RULES
) -> tuple[Backend, int | None]:
    """The backend for a chain of size k, or of free size, and the checked k."""
    if not isinstance(rule, str) or rule not in rules:
        raise ValueError(f"rule must be one of {rules}, but is {rule!r}.")
    if rule == "down_up" and k is None:
        raise ValueError("rule='down_up' samples sets of one size. Pass k, or leave rule out.")
    kernel = as_kernel(L)
    k = None if k is None else inputs.as_count(k, "k", most=kernel.op.size)
    return choose_backend(kernel, k), k


def checked_mask(init: Any, n: int, k: int | None) -> Array:
    """A starting set as a mask, which must have k members if k is given."""
    mask = inputs.as_mask(init, n, "init")
    if k is not None and not is_traced(mask):
        sizes = np.asarray(mask).sum(axis=-1)
        if np.any(sizes != k):
            raise ValueError(f"init must hold exactly k = {k} distinct items, but holds {sizes}.")
    return mask


def one_key(key: Any, remedy: str) -> Array:
    """A single random key, whose draws are the same on any number of devices."""
    key = inputs.as_key(key)
    if key.ndim:
        raise ValueError(f"key must be one key. For many {remedy}, or use jax.vmap.")
    return inputs.independent_key(key)
