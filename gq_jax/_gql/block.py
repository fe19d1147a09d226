"""Block Gauss and Gauss-Radau rules: forms that share one Krylov space take far fewer products.

The iteration is block conjugate gradients. It keeps the residuals as an orthonormal basis times a
small matrix (Dubrulle 2001), and never inverts that matrix. So columns that are zero, repeated,
dependent or already solved cause no breakdown. The rules are those of `rules.py` with matrices in
place of scalars (Golub and Meurant 2009; Zimmerling, Druskin and Simoncini 2025).

Nothing here is trusted. Gauss's rule foresees when a residual will certify enough, and Radau's
shows when `lambda_min` is false. The bounds themselves come from a new residual.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._core.reductions import matmul
from .._factor.dense import cholesky
from .._matrices.sliced import Columns

Square = Float[Array, "w w"]
Map = Callable[[Columns], Columns]


class Block(NamedTuple):
    """One iterate for `A X = U`, with a preconditioner M.

    `U^T A^-1 U` lies between Gauss's rule, `gauss`, and Radau's, which adds
    `mixing^T pivot^-1 mixing`, in the order of semidefinite matrices.
    """

    x: Columns
    span: Columns  # the residuals are `span @ mixing`
    mixing: Square
    directions: Columns  # those of the last step
    image: Columns  # `A directions`
    gauss: Square
    pivot: Square
    steps: Int[Array, " w"]  # those in which each column of x has moved
    sound: Bool[Array, ""]  # false once A or M has proved indefinite, or the node false

    @property
    def residuals(self) -> Columns:
        """`U - A X`, but for rounding, in the columns that have always moved."""
        return matmul(self.span, self.mixing)


def first_block(rhs: Columns) -> Block:
    """Iterate zero. A column that is not finite counts as zero, so that it spoils no other."""
    width = rhs.shape[1]
    identity = jnp.eye(width, dtype=rhs.dtype)
    zero = jnp.zeros_like(rhs)
    return Block(
        x=zero,
        span=jnp.where(jnp.isfinite(rhs).all(axis=0, keepdims=True), rhs, 0),
        mixing=identity,
        directions=zero,
        image=zero,
        gauss=0 * identity,
        pivot=0 * identity,
        steps=jnp.zeros(width, np.int32),
        sound=jnp.asarray(True),
    )


def next_block(
    multiply: Map,
    precondition: Map | None,
    old: Block,
    moving: Bool[Array, " w"],
    node: ArrayLike = 0,
) -> Block:
    """The iterate after one product. Only the `moving` columns of x change.

    `node` is Radau's fixed node: a lower bound on the eigenvalues of `M^-1 A`, or zero.
    """
    basis, treated, turn = _orthonormal(old.span, precondition)
    mixing = matmul(turn, old.mixing)
    directions = treated + matmul(old.directions, turn.T)
    image = multiply(directions)
    curvature = _symmetric(matmul(directions.T, image))
    alpha = cholesky(curvature).inverse()
    move = matmul(alpha, mixing)

    # The margin is positive definite while the node is below every Ritz value.
    carried = _symmetric(matmul(turn, matmul(old.pivot, turn.T)))
    fixed = node * jnp.eye(len(turn), dtype=turn.dtype) + carried
    margin = cholesky(curvature - fixed)
    half = margin.half_solve(fixed)
    sound = old.sound & margin.succeeded & jnp.isfinite(move).all()

    moving &= sound
    return Block(
        x=old.x + jnp.where(moving[None], matmul(directions, move), 0),
        span=basis - matmul(image, alpha),
        mixing=mixing,
        directions=directions,
        image=image,
        gauss=old.gauss + matmul(mixing.T, move),
        pivot=fixed + matmul(half.T, half),
        steps=old.steps + moving.astype(np.int32),
        sound=sound,
    )


def _orthonormal(span: Columns, precondition: Map | None) -> tuple[Columns, Columns, Square]:
    """Q, `M^-1 Q` and T, such that `span = Q T` and `Q^T M^-1 Q` is the identity."""
    basis, turn = jnp.linalg.qr(span)
    if precondition is None:
        return basis, basis, turn
    treated = precondition(basis)
    overlap = cholesky(_symmetric(matmul(basis.T, treated)))
    undo = overlap.half_solve(jnp.eye(len(turn), dtype=turn.dtype)).T
    return matmul(basis, undo), matmul(treated, undo), matmul(jnp.triu(overlap.upper), turn)


def _symmetric(matrix: Square) -> Square:
    return (matrix + matrix.T) / 2
