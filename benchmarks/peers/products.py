"""Other ways to a batch of forms where the matrix is only a function.

These peers take minutes, so they are timed for a few passes over the matrix, and that is scaled.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..harness import best_of

Map = Callable[[jax.Array], jax.Array]  # of one vector


class Function(NamedTuple):
    """A product that the iterative peers can write as `matrix @ v`."""

    multiply: Map

    def __matmul__(self, vector: jax.Array) -> jax.Array:
        return self.multiply(vector)


def kernel_product(kernel: Any, points: jax.Array, ridge: float, rows: int = 50) -> Map:
    """The product with a kernel matrix plus a ridge, which evaluates so many rows at a time."""
    blocks = points.reshape(-1, rows, points.shape[1])

    def multiply(v: jax.Array) -> jax.Array:
        of_block = lambda block: kernel(block[:, None], points[None]) @ v
        return lax.map(of_block, blocks).ravel() + ridge * v

    return multiply


@partial(jax.jit, static_argnums=(0, 3))
def pivoted_basis(kernel: Any, points: jax.Array, ridge: float, rank: int) -> jax.Array:
    """Q such that `(I - Q Q^T) / ridge` inverts a pivoted Cholesky factor's `L L^T + ridge`.

    That is the preconditioner of Gardner, Pleiss, Bindel, Weinberger and Wilson (2018).
    """

    def add_pivot(i: jax.Array, carry: tuple) -> tuple:
        rows, residual = carry
        pivot = jnp.argmax(residual)
        row = (kernel(points[pivot][None], points) - rows[:, pivot] @ rows) / residual[pivot] ** 0.5
        return rows.at[i].set(row), residual - row**2

    start = jnp.zeros((rank, len(points))), kernel(points, points)
    rows = lax.fori_loop(0, rank, add_pivot, start)[0]
    return jnp.linalg.qr(jnp.vstack([rows.T, ridge**0.5 * jnp.eye(rank)]))[0][: len(points)]


def by_basis(basis: jax.Array, ridge: float, r: jax.Array) -> jax.Array:
    """That preconditioner's solve."""
    return (r - basis @ (r @ basis)) / ridge


def preconditioned_cg(solve: Map, matrix: Function, u: jax.Array, steps: int) -> jax.Array:
    """The form by JAX's conjugate gradients, with `solve` as its preconditioner."""
    return u @ jax.scipy.sparse.linalg.cg(matrix.multiply, u, tol=0, maxiter=steps, M=solve)[0]


def fewest_steps(
    multiply: Map, vectors: Any, exact: Any, rtol: float, solve: Map = lambda r: r
) -> int:
    """The steps after which conjugate gradients has every form to within a true error of `rtol`."""
    multiply, solve = jax.vmap(multiply), jax.vmap(solve)
    dots = lambda a, b: jnp.sum(a * b, axis=1, keepdims=True)
    r = jnp.asarray(vectors)
    p = solve(r)
    rz, gauss = dots(r, p), 0
    for steps in range(1, 10 * r.shape[1]):
        image = multiply(p)
        alpha = rz / dots(p, image)
        gauss += alpha * rz
        if np.all(abs(np.ravel(gauss) / exact - 1) <= rtol):
            return steps
        r -= alpha * image
        z = solve(r)
        rz, old = dots(r, z), rz
        p = z + rz / old * p
    raise AssertionError("Conjugate gradients does not reach the answer of gq_jax.")


def scaled_seconds(peer: Any, multiply: Map, vectors: Any, steps: int, timed: int) -> float:
    """The time of `peer` on all the vectors at once, scaled from that of `timed` steps.

    It is charged one pass more in both, as JAX's takes a product with its first guess.
    """
    run = jax.jit(jax.vmap(lambda u: peer(Function(multiply), u, timed)))
    return best_of(lambda: run(vectors), 2, 5.0).seconds * (steps + 1) / (timed + 1)
