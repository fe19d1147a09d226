"""Checks and defaults that every question about forms shares."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import DTypeLike
from jaxtyping import ArrayLike

from .. import _inputs as inputs
from .._core import limits
from .._core.host import is_traced
from .._core.memory import require_memory
from .._core.mesh import as_mesh
from .._inputs.tree import is_tree
from .._matrices.convert import is_function
from .._operator.build import build
from .._operator.operator import Operator
from .._operator.precision import ready, widen
from .loop import default_max_steps
from .settings import Settings


def searched_operator(A: Any, vector: Any = None) -> Operator:
    """An operator whose `lambda_min` has been looked for. A bare function needs a `vector`."""
    if isinstance(A, Operator) and A.searched:
        return ready(A)
    return build(A, like=example_for(A, vector))


def operator_and_vectors(A: Any, **vectors: Any) -> tuple[Operator, list[Any], Settings]:
    """An operator and its vectors in the wider of their precisions, and settings that suit them.

    The keywords are the names that errors call the vectors by. Those that are None stay None.
    """
    op = searched_operator(A, next(iter(vectors.values())))
    arrays = [
        None if v is None else inputs.as_vectors(v, op.size, name, op.matrix.tree)
        for name, v in vectors.items()
    ]
    if op.dtype == np.float32 and inputs.x64_is_on():
        if any(map(inputs.is_double, vectors.values())):
            op = widen(op)
    cast = [(None, False) if a is None else inputs.cast_vectors(a, op.dtype) for a in arrays]
    settings = Settings(near_underflow=any(near_underflow for _, near_underflow in cast))
    return op, [array for array, _ in cast], settings


def require_quadrature(**options: Any) -> None:
    """Refuse, for a call with shifts, the options that would give each shift a run of its own."""
    for name, value in options.items():
        if value == "direct" or value is True:
            raise ValueError(
                f"With shifts, one plain run of quadrature serves every ridge, so {name}={value!r} "
                "does not apply. Leave it out, or ask for each gq.as_operator(A, ridge=shift)."
            )


def example_for(A: Any, vector: Any) -> Any:
    """The vector, if A is a bare function that takes its structure from it, as in JAX's `cg`."""
    if isinstance(A, Operator) or hasattr(A, "in_structure") or hasattr(A, "shape"):
        return None
    if vector is None or not is_function(A):
        return None
    if is_tree(vector):
        return vector
    vector = inputs.as_array(vector, "The vector")
    return vector if vector.ndim == 1 else None  # more axes could be a batch, or one vector


def tolerances(op: Operator, rtol: Any, atol: Any, *sources: Any) -> tuple[Any, Any]:
    """Checked tolerances. `sources` are the caller's arrays, which may have lost precision."""
    narrowed = op.matrix.perturbation.narrowed or any(map(inputs.is_double, sources))
    return inputs.as_tolerances(rtol, atol, op.dtype, narrowed)


def step_limit(op: Operator, max_steps: Any, reorthogonalize: bool = False) -> tuple[Any, int]:
    """The checked step limit, and the number of vectors that reorthogonalisation must keep."""
    if max_steps is None:
        max_steps = default_max_steps(op.size)
    max_steps = inputs.as_nonnegative(max_steps, "max_steps")
    if not is_traced(max_steps):
        whole = type(max_steps) is int and max_steps < 2**31
        max_steps = max_steps if whole else np.minimum(max_steps * 1.0, 2.0**30).astype(np.int32)
    if not reorthogonalize:
        return max_steps, 0
    basis = op.size if is_traced(max_steps) else max(1, min(op.size, int(np.max(max_steps))))
    each = op.size * op.dtype.itemsize
    if basis * each > limits.KEPT_BYTES:
        raise ValueError(
            f"reorthogonalize=True would keep {basis} vectors, {basis * each / 2**30:.1f} GiB of "
            f"memory, past the limit of {limits.KEPT_BYTES // 2**30} GiB. Pass a plain integer "
            f"max_steps of at most {limits.KEPT_BYTES // each}, or leave reorthogonalize off."
        )
    return max_steps, basis


def batch_mesh(op: Operator, mesh: Any) -> Mesh | None:
    """The checked mesh that a batch is split over, if any."""
    if mesh is not None and op.matrix.sharded:
        raise ValueError(
            "The matrix is split by rows, so every device already works on the whole batch. "
            "Leave mesh out."
        )
    return None if mesh is None else as_mesh(mesh)


def flat_vectors(vectors: jax.Array, batch: tuple[int, ...]) -> jax.Array:
    """A vector for each problem of the flattened batch."""
    n = vectors.shape[-1]
    count = math.prod(batch)
    require_memory(
        count * (n + 8) * vectors.dtype.itemsize,
        f"The {count:,} forms of a batch of shape {batch}",
        "The vectors and the options broadcast together, so check their shapes, or ask in parts.",
    )
    return jnp.broadcast_to(vectors, (*batch, n)).reshape(-1, n)


def require_room_for_shifts(shifts: Any, forms: int, each: int = 64) -> None:
    """Refuse too many shifts, if so many bytes are held for each form with each of them."""
    what = f"{np.size(shifts):,} shifts of {forms:,} forms"
    require_memory(np.size(shifts) * forms * each, what, "Pass fewer shifts at a time.")


def per_problem(value: ArrayLike, batch: tuple[int, ...], dtype: DTypeLike) -> jax.Array:
    """An option with one entry for each problem of the flattened batch."""
    return jnp.broadcast_to(jnp.asarray(value).astype(dtype), batch).ravel()
