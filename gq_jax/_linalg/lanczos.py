"""Extreme eigenvalues, estimated by the Lanczos iteration."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._core.host import namespace, scan
from .._core.mesh import varying_like
from .._core.programs import jit
from .._core.scaling import epsilon, safe_norm
from .._matrices.matrix import Matrix


def random_columns(matrix: Matrix, count: int, xp: ModuleType = jnp) -> Array:
    """Entries of variance one. Normal ones would trip `jax.debug_nans` as they are compiled."""
    shape = (matrix.size, count)
    reach = 3**0.5
    if xp is np:
        return xp.random.default_rng(0).uniform(-reach, reach, shape).astype(matrix.dtype)
    return jax.random.uniform(jax.random.key(0), shape, matrix.dtype, -reach, reach)


def lanczos(matrix: Matrix, ridge: Array, steps: int) -> tuple[Array, Array, Array]:
    """The least and greatest Ritz values from a random start, and the least one's residual."""
    xp = namespace(ridge)
    eps = epsilon(matrix)

    def step(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        previous, vector, beta, last_alpha = carry
        image = matrix.multiply(vector[:, None])[:, 0] + ridge * vector - beta * previous
        # Once the Krylov space is exhausted the last entry repeats, which adds no new extreme.
        alpha = xp.where(xp.any(vector != 0), xp.sum(vector * image), last_alpha)
        image = image - alpha * vector
        beta = safe_norm(image)
        beta = xp.where(beta > eps * xp.abs(alpha), beta, 0)
        following = xp.where(beta > 0, image / xp.where(beta > 0, beta, 1), 0)
        return (vector, following, beta, alpha), (alpha, beta)

    first = random_columns(matrix, 1, xp)[:, 0]
    zero = xp.zeros((), matrix.dtype)
    carry = (xp.zeros_like(first), first / safe_norm(first), zero, zero)
    carry = carry if xp is np else varying_like(carry, matrix, ridge)
    alpha, beta = scan(step, carry, steps)[1]
    if xp is np and not np.isfinite(alpha + beta).all():  # NumPy would raise
        return (alpha[0] * np.nan,) * 3
    values, vectors = xp.linalg.eigh(
        xp.diag(alpha) + xp.diag(beta[:-1], 1) + xp.diag(beta[:-1], -1)
    )
    return values[0], values[-1], xp.abs(beta[-1] * vectors[-1, 0])


@jit
def estimate_lower_bound(matrix: Matrix, ridge: Array) -> tuple[Array, Array]:
    """A guess that lies under the least Ritz value, and that value. It proves nothing."""
    least, _, residual = lanczos(matrix, ridge, min(2 * matrix.size, 200))
    return least * jnp.where(residual < least / 4, 0.5, 0.1), least
