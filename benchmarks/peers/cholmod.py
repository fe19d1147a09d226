"""The chains with a new sparse Cholesky factorisation at every step: CHOLMOD, through cvxopt."""

import time
from typing import NamedTuple

import cvxopt
import cvxopt.cholmod
import numpy as np
import scipy.sparse as sp


class Replay(NamedTuple):
    """The final set of a chain, and its mean time per step.

    `seconds_per_step` counts only CHOLMOD's analysis, factorisation and solve.
    `total_seconds_per_step` adds cutting out the submatrix and handing it to cvxopt.
    """

    mask: np.ndarray
    seconds_per_step: float
    total_seconds_per_step: float


def dpp_replay(
    kernel: sp.sparray, mask: np.ndarray, proposals: np.ndarray, uniforms: np.ndarray
) -> Replay:
    """Propose to flip each item of `proposals` (T,): add it if p < s, remove it if p < 1 / s."""
    solver, mask = _Solver(kernel), np.array(mask, dtype=bool)
    for item, uniform in zip(np.asarray(proposals), np.asarray(uniforms), strict=True):
        was_member, mask[item] = mask[item], False
        (variance,) = solver.variances([item], mask)
        mask[item] = uniform * variance >= 1 if was_member else uniform < variance
    return solver.report(mask, len(proposals))


def kdpp_replay(
    kernel: sp.sparray, mask: np.ndarray, moves: np.ndarray, uniforms: np.ndarray
) -> Replay:
    """Propose each swap of `moves` (T, 2) = out, in: accept it if p s(out | Y') < s(in | Y').

    Y' is the set without `out`, and one factorisation serves both variances. A move whose `out`
    is not in the set, or whose `in` is, changes nothing and is not counted as a step.
    """
    solver, mask, steps = _Solver(kernel), np.array(mask, dtype=bool), 0
    for (leaving, entering), uniform in zip(np.asarray(moves), np.asarray(uniforms), strict=True):
        if mask[leaving] and not mask[entering]:
            mask[leaving] = False
            old, new = solver.variances([leaving, entering], mask)
            mask[entering if uniform * old < new else leaving] = True
            steps += 1
    return solver.report(mask, steps)


def forms(matrix: sp.sparray, vectors: np.ndarray) -> np.ndarray:
    """`u^T A^-1 u` for each row u of `vectors`, from one factorisation."""
    solutions = cvxopt.matrix(vectors.T)
    cvxopt.cholmod.linsolve(_as_cvxopt(sp.tril(matrix)), solutions)
    return (vectors.T * np.asarray(solutions)).sum(axis=0)


def _as_cvxopt(matrix: sp.sparray) -> cvxopt.spmatrix:
    entries = matrix.tocoo()
    rows, columns = (cvxopt.matrix(index.astype(np.int64)) for index in entries.coords)
    return cvxopt.spmatrix(cvxopt.matrix(entries.data), rows, columns, entries.shape)


class _Solver:
    """Conditional variances of one kernel, with a clock on the time inside CHOLMOD."""

    def __init__(self, kernel: sp.sparray) -> None:
        self.kernel = sp.csr_array(kernel, dtype=np.float64)
        self.lower = sp.csc_array(sp.tril(self.kernel))  # all that CHOLMOD reads
        self.diagonal = self.kernel.diagonal()
        self.seconds = 0.0
        self.start = time.perf_counter()

    def variances(self, items: list[int], mask: np.ndarray) -> np.ndarray:
        members = np.flatnonzero(mask)
        if members.size == 0:
            return self.diagonal[items]
        system = _as_cvxopt(self.lower[:, members][members])
        vectors = self.kernel[items].toarray()[:, members].T
        solutions = cvxopt.matrix(vectors)
        start = time.perf_counter()
        cvxopt.cholmod.linsolve(system, solutions)
        self.seconds += time.perf_counter() - start
        return self.diagonal[items] - (vectors * np.asarray(solutions)).sum(axis=0)

    def report(self, mask: np.ndarray, steps: int) -> Replay:
        total = time.perf_counter() - self.start
        return Replay(mask, self.seconds / max(steps, 1), total / max(steps, 1))


class Refactoring:
    """Matrices of one pattern, which is analysed once."""

    def __init__(self, matrix: sp.sparray) -> None:
        entries = sp.csr_array(matrix).tocoo()
        # The upper triangle by rows is the lower one by columns, as cvxopt holds it.
        self.upper = np.flatnonzero(entries.row <= entries.col)
        self.matrix = _as_cvxopt(sp.tril(matrix))
        self.factor = cvxopt.cholmod.symbolic(self.matrix)

    def logdet(self, values: np.ndarray) -> float:
        """Factor the matrix that has these values, in sorted CSR order."""
        self.matrix.V = cvxopt.matrix(values[self.upper])
        cvxopt.cholmod.numeric(self.matrix, self.factor)
        return 2 * np.log(cvxopt.cholmod.diag(self.factor)).sum()

    def form(self, u: np.ndarray) -> float:
        """`u^T A^-1 u` for the matrix that was factored last."""
        solution = cvxopt.matrix(u)
        cvxopt.cholmod.solve(self.factor, solution)
        return u @ np.ravel(solution)
