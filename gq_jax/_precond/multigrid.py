"""Algebraic multigrid: pyamg builds the hierarchy, and one V-cycle runs in JAX.

The smoother is a Chebyshev polynomial of the fourth kind (Lottes 2023). It takes only products, and
the same one before and after the coarse level keeps the cycle symmetric.
"""

import importlib.util
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import scipy.sparse
from jax.typing import DTypeLike
from jaxtyping import Array, Float

from .._core import limits
from .._core.padding import on_device
from .._inputs import as_csr
from .._matrices.dense import DenseMatrix
from .._matrices.matrix import Matrix
from .._matrices.sliced import Columns
from .._matrices.sparse import SparseMatrix, from_scipy
from .._operator.operator import Preconditioner

_DEGREE = 2


class Level(NamedTuple):
    """A matrix, and the way to the next coarser one and back."""

    matrix: SparseMatrix
    damping: Float[Array, "n 1"]  # one over the diagonal and over the spectral radius it leaves
    down: SparseMatrix
    up: SparseMatrix

    def smoothed(self, r: Columns) -> Columns:
        """A correction that removes the rough part of the error."""
        total = change = self.damping * r * (4 / 3)
        for k in range(1, _DEGREE):
            r = r - self.matrix.multiply(change)
            change = ((2 * k - 1) * change + (8 * k + 4) * self.damping * r) / (2 * k + 3)
            total = total + change
        return total


class Multigrid(Preconditioner):
    """The levels from the finest down, and the inverse of the coarsest matrix."""

    levels: tuple[Level, ...]
    coarsest: Matrix
    spectrum: None = eqx.field(default=None, kw_only=True)

    def solve(self, columns: Columns, depth: int = 0) -> Columns:
        if depth == len(self.levels):
            return self.coarsest.multiply(columns)
        level = self.levels[depth]
        left = lambda x: columns - level.matrix.multiply(x)
        x = level.smoothed(columns)
        x += level.up.one_way(self.solve(level.down.one_way(left(x)), depth + 1))
        return x + level.smoothed(left(x))


def is_installed() -> bool:
    """Whether pyamg can be imported."""
    return importlib.util.find_spec("pyamg") is not None


def multigrid(host: scipy.sparse.csr_array, dtype: DTypeLike) -> Multigrid:
    """The hierarchy of a SciPy matrix: classical if no link is positive, else by aggregation."""
    if not is_installed():
        raise ImportError("The 'amg' preconditioner needs pyamg: pip install pyamg.")
    pyamg = importlib.import_module("pyamg")
    host.indices = host.indices.astype(np.int32)
    host.indptr = host.indptr.astype(np.int32)
    options = {"max_coarse": limits.COARSEST_ROWS, "presmoother": None, "postsmoother": None}
    if is_z_matrix(host):
        found = pyamg.ruge_stuben_solver(host, max_levels=20, **options).levels
    else:
        smooth = ("jacobi", {"weighting": "local"})
        found = pyamg.smoothed_aggregation_solver(host, smooth=smooth, **options).levels
    stored = lambda matrix: from_scipy(as_csr(matrix), dtype)
    damping = lambda matrix: on_device(_damping(as_csr(matrix))[:, None], dtype)
    levels = tuple(Level(stored(a.A), damping(a.A), stored(a.P.T), stored(a.P)) for a in found[:-1])
    last: Any = as_csr(found[-1].A)
    if last.shape[0] > limits.DENSE_ROWS:  # it has too few links to be coarsened
        return Multigrid(levels, stored(scipy.sparse.diags_array(_damping(last))))
    scale = np.outer(*2 * [np.where(last.diagonal() > 0, last.diagonal(), 1) ** -0.5])
    inverse = scale * np.linalg.pinv(scale * last.toarray(), hermitian=True)
    return Multigrid(levels, DenseMatrix(on_device(inverse, dtype)))


def is_z_matrix(host: Any) -> bool:
    """Whether only the diagonal is positive, as in a Laplacian."""
    return np.count_nonzero(host.data > 0) <= host.shape[0]


def _damping(matrix: Any) -> np.ndarray:
    """`1 / (D rho)`, with the spectral radius of `D^-1 A` bounded as Collatz and Wielandt do."""
    own = np.where(matrix.diagonal() > 0, matrix.diagonal(), 1)
    sizes = abs(matrix)
    weights = sizes @ own**-0.5 / own + 1e-300
    return 1 / (own * max(np.max(sizes @ weights / (own * weights)), 1))
