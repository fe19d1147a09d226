"""Other libraries' ways to `u^T A^-1 u`. Each is told how many steps reach the asked accuracy.

That is more than any tolerance could do for them, and none of them proves its answer.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg
from jax.experimental.sparse import BCOO
from matfree import decomp


def _jax_cg(matrix: Any, u: jax.Array, steps: int) -> jax.Array:
    return u @ jax.scipy.sparse.linalg.cg(lambda v: matrix @ v, u, tol=0, maxiter=steps)[0]


def _lineax_cg(matrix: Any, u: jax.Array, steps: int) -> jax.Array:
    shape, tag = jax.ShapeDtypeStruct(u.shape, u.dtype), lineax.positive_semidefinite_tag
    operator = lineax.FunctionLinearOperator(lambda v: matrix @ v, shape, tag)
    solver = lineax.CG(rtol=0, atol=0, max_steps=steps, stabilise_every=None)
    return u @ lineax.linear_solve(operator, u, solver, throw=False).value


def _matfree(matrix: Any, u: jax.Array, steps: int) -> jax.Array:
    lanczos = decomp.tridiag_sym(steps, reortho="none", materialize=True)
    jacobi = lanczos(lambda v: matrix @ v, u / jnp.linalg.norm(u))[1]
    return (u @ u) * jnp.linalg.inv(jacobi)[0, 0]


IN_JAX = {"JAX CG": _jax_cg, "lineax CG": _lineax_cg, "matfree": _matfree}


def scipy_cg(matrix: Any, vectors: np.ndarray, steps: np.ndarray) -> Callable[[], np.ndarray]:
    """A job that solves for each vector in turn, with its own number of steps."""
    solve = lambda u, count: scipy.sparse.linalg.cg(matrix, u, rtol=0, maxiter=int(count))[0]
    return lambda: np.array([u @ solve(u, count) for u, count in zip(vectors, steps, strict=True)])


def all_peers(matrix: Any, vectors: np.ndarray, steps: np.ndarray) -> dict[str, Callable[[], Any]]:
    """A job for each peer. Those in JAX take the batch under `vmap`, where BCOO is fastest."""
    stored = BCOO.from_scipy_sparse(matrix) if sp.issparse(matrix) else jnp.asarray(matrix)
    rows = jnp.asarray(vectors)

    def batched(peer: Callable[..., jax.Array]) -> Callable[[], jax.Array]:
        one = lambda matrix, u: peer(matrix, u, int(steps.max()))
        if len(rows) == 1:
            return lambda run=jax.jit(one), u=rows[0]: run(stored, u)
        run = jax.jit(jax.vmap(one, (None, 0)))
        return lambda: run(stored, rows)

    return {"SciPy CG": scipy_cg(matrix, vectors, steps)} | {
        k: batched(f) for k, f in IN_JAX.items()
    }
