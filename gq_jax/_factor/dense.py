"""The Cholesky factor of a dense matrix: by LAPACK for a NumPy array, and else by XLA.

LAPACK works in place and compiles nothing. XLA's work can be traced and differentiated.
"""

from typing import Any, cast

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._core.control import loop_while
from .._core.host import namespace
from .._core.mesh import varying_like
from .._core.reductions import matmul, maxima
from .._core.scaling import epsilon
from .factor import Factor

Square = Float[Array, "n n"]
Columns = Float[Array, "n w"]


class DenseFactor(Factor):
    """`M = L L^T`, held as `upper = L^T`. What lies under its diagonal is never read.

    The rows of the upper factor are the columns of the lower one, which is how LAPACK reads it.
    """

    upper: Square

    @property
    def pivots(self) -> Float[Array, " n"]:
        """The Schur complement of each row, given those before it."""
        return self.upper.diagonal() ** 2

    @property
    def succeeded(self) -> Bool[Array, ""]:
        """Whether the matrix was finite and positive definite, to working precision."""
        return namespace(self.upper).isfinite(self.upper.diagonal()).all()

    def half_solve(self, columns: Columns, transposed: bool = False) -> Columns:
        """`L^-1 columns`, or the same for the transpose of L."""
        if namespace(self.upper, columns) is jnp:
            return lax.linalg.triangular_solve(
                self.upper.T, columns, left_side=True, lower=True, transpose_a=transposed
            )
        solve = _routine("trtrs", self.upper)
        return solve(self.upper.T, columns, lower=True, trans=int(transposed))[0]

    def solve(self, columns: Columns) -> Columns:
        return self.half_solve(self.half_solve(columns), transposed=True)

    def logdet(self) -> Float[Array, ""]:
        """`log det M`."""
        return 2 * namespace(self.upper).log(self.upper.diagonal()).sum()

    def inverse(self) -> Square:
        """`M^-1`. In NumPy it is only the upper triangle, and it overwrites the factor."""
        if namespace(self.upper) is jnp:
            return self.solve(jnp.eye(len(self.upper), dtype=self.upper.dtype))
        return _routine("potri", self.upper)(self.upper.T, lower=True, overwrite_c=True)[0].T

    def least_eigenvalue(self, norm: float) -> float:
        """An estimate of the least eigenvalue, given the greatest row sum of M. NumPy only.

        It is the reciprocal of LAPACK's estimate of the 1-norm of the inverse.
        """
        return norm * _routine("pocon", self.upper)(self.upper.T, norm, uplo="L")[0]

    def has_eigenvalue_under(self, level: ArrayLike) -> Bool[Array, ""]:
        """Whether inverse iteration from a fixed start finds an eigenvalue of M under `level`.

        It takes one step, so it can miss an eigenvalue that is only a little under.
        """
        xp = namespace(self.upper)
        start = np.random.default_rng(0).standard_normal((len(self.upper), 1))
        with np.errstate(all="ignore"):
            x = self.solve(xp.asarray(start, self.upper.dtype))
            x = x / xp.abs(x).max()
            return (self.half_solve(x) ** 2).sum() * level > (x**2).sum()

    def extended(
        self, new: Int[Array, " b"], columns: Columns, added: Array, scale: Array, shift: Array
    ) -> "DenseFactor":
        """The factor with its consecutive spare rows `new` filled, in O(n^2) for each.

        Its size stays the same. The rows after them must be spare too, which is zero off the
        diagonal. `columns` are the matrix's new columns, whose diagonal gains
        `added + shift * scale`.
        """
        earlier = jnp.arange(len(columns), dtype=new.dtype)[:, None] < new[0]
        border = self.half_solve(jnp.where(earlier, columns, 0))
        schur = columns[new] - matmul(border.T, border)
        corner, _ = shifted_cholesky(schur, added, scale, first=shift, most=0)
        border = lax.dynamic_update_slice_in_dim(border, corner.upper, new[0], 0)
        return DenseFactor(lax.dynamic_update_slice_in_dim(self.upper, border, new[0], 1))


def cholesky(matrix: Any, *, in_place: bool = False, symmetrize: bool = False) -> DenseFactor:
    """The factor of a matrix, from its upper triangle. It never raises: ask if it `succeeded`.

    Args:
        in_place: a NumPy array may be overwritten.
        symmetrize: factor the mean of a JAX array and its transpose.
    """
    if namespace(matrix) is jnp:
        return DenseFactor(lax.linalg.cholesky(matrix.T, symmetrize_input=symmetrize).T)
    factor = _routine("potrf", matrix)
    lower, failed = factor(matrix.T, lower=True, overwrite_a=in_place, clean=False)
    if failed:  # LAPACK need not stop at a NaN or an overflow, but those reach the diagonal
        lower[-1, -1] = np.nan
    return DenseFactor(lower.T)


def shifted_cholesky(
    matrix: Square, added: Array, scale: ArrayLike, *, first: ArrayLike = 0, most: float
) -> tuple[DenseFactor, Float[Array, ""]]:
    """The factor of `matrix + diag(added + shift * scale)`, and the last shift tried.

    The shift begins at `first`. After each failure it grows fourfold, and to eps at least, until
    it reaches `most`. The last may have failed too, so ask if the factor `succeeded`.
    """
    index = jnp.arange(len(matrix))
    finite = is_finite(matrix, added)

    def attempt(_: Square, failed_shift: Array) -> tuple[Square, Array]:
        shift = jnp.where(failed_shift < 0, first, jnp.maximum(4 * failed_shift, epsilon(matrix)))
        diagonal = jnp.reshape(added + shift * scale, (1, -1))
        return cholesky(matrix + jnp.where(index[:, None] == index[None], diagonal, 0)).upper, shift

    def needs_attempt(upper: Square, shift: Array) -> Array:
        return (shift < 0) | (~DenseFactor(upper).succeeded & (shift < most) & finite)

    untried = varying_like((matrix, -jnp.ones((), matrix.dtype)), added)  # -1: no shift yet
    upper, shift = loop_while(needs_attempt, attempt, *untried)
    return DenseFactor(upper), shift


def is_finite(matrix: Square, added: Array) -> Bool[Array, ""]:
    """Whether every entry of `matrix + diag(added)` is finite."""
    return ~maxima(maxima(~jnp.isfinite(matrix))[0])[0] & jnp.isfinite(added).all()


def _routine(name: str, like: Any) -> Any:
    return cast(Any, scipy.linalg.get_lapack_funcs(name, (like,)))
