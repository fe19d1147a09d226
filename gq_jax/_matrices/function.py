"""A matrix that is known only by a function that multiplies by it."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _inputs as inputs
from .._core.devices import lies_on_cpu
from .._inputs.tree import Tree, tree_of
from .closure import Closure, result_of
from .matrix import Matrix
from .program import operations, precisions


class FunctionMatrix(Matrix):
    """Known only by its product with one vector."""

    function: Closure
    rows: int = eqx.field(static=True)
    precision: jnp.dtype = eqx.field(static=True)
    structure: Tree | None = eqx.field(static=True, default=None)
    loss: float = eqx.field(static=True, default=1.0)  # its coarsest step's eps over its own
    counted: float = eqx.field(static=True, default=0.0)  # the operations in its program
    products_only = True

    @property
    def tree(self) -> Tree | None:
        return self.structure

    @property
    def size(self) -> int:
        return self.rows

    @property
    def dtype(self) -> jnp.dtype:
        return self.precision

    @property
    def width(self) -> int:
        return 16

    @property
    def cost(self) -> float:
        return 64 * self.size  # a guess: a function is chosen because it beats the dense product

    @property
    def operations(self) -> float:
        return self.counted

    def roundoff(self) -> float:
        return self.loss * (2 + min(self.rows, 4096) ** 0.5 / 4)

    def multiply(self, columns: Float[Array, "n w"]) -> Float[Array, "n w"]:
        if columns.shape[1] == 1:
            return self.function(columns[:, 0])[:, None].astype(self.dtype)
        return jax.vmap(self.function, in_axes=1, out_axes=1)(columns).astype(self.dtype)


def function_matrix(A: Any, size: int | None, like: Any = None) -> FunctionMatrix:
    """Check a function of one vector, which is a pytree if `like` or its `in_structure` is."""
    dtype = inputs.working_dtype(np.dtype(float))
    tree = None
    if like is None and hasattr(A, "in_structure"):  # as lineax operators have
        like = A.in_structure()
    if like is not None:
        tree = like if isinstance(like, Tree) else tree_of(like, "like")
        if size not in (None, tree.size):
            raise ValueError(f"size is {size}, but a vector has {tree.size}. Leave size out.")
        size = tree.size
        dtype = tree.dtype
    elif size is None and hasattr(A, "shape"):
        size = inputs.require_square(A.shape)
    if getattr(A, "dtype", None) == np.float32:
        dtype = np.dtype(np.float32)
    if size is None:
        raise ValueError(
            "A function needs its size: use gq.as_operator(function, size=n), or for a function "
            "of a pytree gq.as_operator(function, like=one_such_pytree)."
        )
    size = inputs.as_count(size, "size", least=1)
    inputs.require_size(size, "The function's matrix")
    function = jax.tree_util.Partial(_call_mv, A) if hasattr(A, "mv") else A
    if tree is not None and tree.flat and tree.dtypes[0] == tree.dtype:
        tree = None
    if tree is not None:
        function = jax.tree_util.Partial(_on_flat, function, tree)
    image = result_of(function, jax.ShapeDtypeStruct((size,), dtype))
    if getattr(image, "shape", None) != (size,):
        raise ValueError(
            f"The matrix must be square: the function must map a vector of length {size} to "
            f"another, but it returned {image}."
        )
    inputs.require_real(image.dtype, "The function's result")
    dtype = inputs.working_dtype(image.dtype if tree is None else dtype)
    example = jax.ShapeDtypeStruct((size,), dtype)
    closure = Closure(function, example)
    program = closure.jaxpr
    held, rounded = precisions(program, program.invars[-1:])
    eps = lambda dtype: float(jnp.finfo(dtype).eps)
    half = max(filter(inputs.half_dtype, held), key=eps, default=None)
    loss = max(map(eps, rounded | {dtype})) / eps(dtype)
    matrix = FunctionMatrix(
        closure, size, dtype, tree, loss, operations(program), on_cpu=lies_on_cpu(closure)
    )
    return matrix.perturbed(half=half)


def _call_mv(A: Any, vector: Array) -> Array:
    return A.mv(vector)


def _on_flat(function: Any, tree: Tree, vector: Array) -> Array:
    image = function(tree.in_own_dtypes(vector))
    shapes = tuple(map(np.shape, jax.tree.leaves(image)))
    if jax.tree.structure(image) != tree.structure or shapes != tree.shapes:
        raise ValueError(
            "The matrix must be square: the function must return its argument's structure, "
            f"{tree.structure} with shapes {tree.shapes}, but it returned "
            f"{jax.tree.structure(image)} with shapes {shapes}."
        )
    return tree.ravel(image, "The function's result")
