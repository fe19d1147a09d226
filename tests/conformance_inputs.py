"""The inputs of the conformance test: structured problems in each precision, and exact answers."""

from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
import structured
from helpers import exact_solve, normal
from jax.experimental.sparse import BCOO

import gq_jax as gq

N, RIDGE = 24, 0.3
LONG = np.longdouble

# Whether x64 is on, the dtype of the matrix or the training points, and that of everything else.
PRECISIONS = {
    "x64 off": (False, np.float64, np.float64),
    "x64 on": (True, np.float64, np.float64),
    "mixed": (True, np.float32, np.float64),
}

MATRICES = {
    "kronecker": structured.kronecker(4, N // 4),
    **{
        name: getattr(structured, name)(N)
        for name in (
            "ring",
            "tree",
            "arrowhead",
            "pedigree",
            "blocks",
            "graded",
            "repeated",
            "stored_zeros",
            "random",
            "integers",
        )
    },
}

_SPREAD = np.random.default_rng(0).uniform(0, 4, (N + 4, 2))
# The training points and then four test points, the kernel's length, and whether float32 serves.
POINTS = {
    "scattered": (_SPREAD, 1.0, True),
    "grid": (np.indices((4, 7)).reshape(2, -1).T / 3, 1.0, True),
    "repeated": (_SPREAD[np.arange(N + 4) % 9], 1.0, True),
    "clusters": (_SPREAD / 50 + 9 * (np.arange(N + 4) % 2)[:, None], 1.0, True),
    "many lengths": (np.float32(300 * _SPREAD).astype(float), 1.0, False),
    "far from zero": (_SPREAD + 500, 1.0, False),
    "julian dates": (
        np.vstack([np.round(4 * _SPREAD[:N]) / 4, _SPREAD[N:]]) + 2_460_000,
        1.0,
        False,
    ),
    "timestamps": ((1.7e9 + 100 * _SPREAD).astype(np.int32), 128.0, False),
}


def smooth(length, x, y, xp=jnp):
    return xp.exp(-xp.sum(((x - y) / length) ** 2, axis=-1) / 2)


def rough(length, x, y, xp=jnp):
    return xp.exp(-xp.sqrt(xp.sum(((x - y) / length) ** 2, axis=-1)))


def periodic(length, x, y, xp=jnp):
    pi = np.pi if xp is jnp else 4 * np.arctan(LONG(1))
    return xp.exp(-xp.sum(xp.sin(pi * (x - y) / length) ** 2, axis=-1))


KERNELS = {kernel.__name__: kernel for kernel in (smooth, rough, periodic)}
_IN_JAX = {
    name: lambda length, x, y, f=f: f(length.astype(x.dtype), x, y) for name, f in KERNELS.items()
}


def _in_dtype(array, dtype):
    return array if array.dtype.kind == "i" else array.astype(dtype)


class Problem:
    """What the caller holds in `data`, which a way of calling may trace, and the exact answers.

    `kind` is how the matrix is stored, or the name of a kernel. With `cut` the data is what JAX
    makes of it as the arguments of a jitted function while x64 is off.
    """

    def __init__(self, kind, name, precision, cut=False):
        x64, own, other = PRECISIONS[precision]
        own, other = (np.float32, np.float32) if cut else (own, other)
        self.kind, self.name = kind, name
        self.single = not x64 or own == np.float32  # some of the work may be in float32
        self.rtol = 1e-3 if self.single else 1e-6
        self.data = {"u": normal(4, N, dtype=other), "ridge": other(RIDGE), "zero": other(0)}
        self.data["uniforms"] = np.random.default_rng(0).random(N).astype(other)
        self.data["items"] = np.arange(N, dtype=np.int32)
        self.data["set"] = (np.arange(N) % 5 == 2).astype(np.int32)
        if kind in KERNELS:
            points, length, self.ordinary = POINTS[name]
            self.ordinary |= not self.single and kind != "periodic"
            self.data["train"] = _in_dtype(points[:N], own)
            self.data["test"] = _in_dtype(points[N:], other)
            self.data["length"] = np.asarray(length, own if points.dtype.kind == "f" else other)
            return
        self.matrix, self.ordinary = (
            _in_dtype(sp.coo_array(MATRICES[name]), own),
            name != "integers",
        )
        if kind == "features":
            root = np.linalg.cholesky(self.matrix.toarray())
            self.data["A"] = root.astype(self.matrix.dtype)
        elif kind == "sparse":  # with room for every entry, so that all share their programs
            room = (0, N * N - self.matrix.nnz)
            places = np.pad(np.int32(self.matrix.coords), ((0, 0), room), constant_values=N)
            self.data["A"], self.data["places"] = np.pad(self.matrix.data, room), places.T
        elif kind != "graph":
            self.data["A"] = self.matrix.toarray()

    def operand(self, data):
        """The matrix as the caller passes it."""
        if self.kind in KERNELS:
            return gq.kernel_operator(self.kernel(data), data["train"], data["ridge"])
        if self.kind == "features":
            return gq.feature_operator(data["A"])
        if self.kind == "function":
            return gq.as_operator(jax.tree_util.Partial(_times, data["A"]), size=N)
        if self.kind == "graph":
            return sp.csr_array(self.edges)
        if self.kind == "sparse" and isinstance(data["A"], np.ndarray):
            return self.matrix
        if self.kind == "sparse":
            return BCOO((data["A"], data["places"]), shape=(N, N))
        return data["A"]

    def kernel(self, data):
        return jax.tree_util.Partial(_IN_JAX[self.kind], data["length"])

    def gram(self, a, b):
        a, b = (self.data[name].astype(LONG) for name in (a, b))
        return KERNELS[self.kind](LONG(self.data["length"]), a[:, None], b[None], np)

    @cached_property
    def edges(self):
        """The weights of a graph with the matrix's pattern, the greatest about one."""
        weights = abs(self.matrix.toarray()) * ~np.eye(N, dtype=bool)
        return weights // 2**25 if self.name == "integers" else weights / weights.max()

    @cached_property
    def A(self):
        if self.kind in KERNELS:
            return self.gram("train", "train") + self.data["ridge"] * np.eye(N, dtype=LONG)
        if self.kind == "features":
            return self.data["A"].astype(LONG) @ self.data["A"].astype(LONG).T
        return self.matrix.toarray().astype(LONG)

    @cached_property
    def inverse(self):
        return exact_solve(self.A, np.eye(N))

    @cached_property
    def u(self):
        return self.data["u"].astype(LONG)

    @cached_property
    def forms(self):
        return np.sum(self.u @ self.inverse * self.u, axis=1)

    def shifted_inverse(self, ridge):
        return exact_solve(self.A + ridge * np.eye(N, dtype=LONG), np.eye(N))


def _times(matrix, vector):
    return matrix.astype(vector.dtype) @ vector


def of_matrix(f, matrix):
    """`f(matrix)` in long double: from float64 eigenvectors, corrected to first order."""
    matrix = np.asarray(matrix, LONG)
    vectors = np.linalg.eigh(matrix.astype(float))[1].astype(LONG)
    vectors = vectors @ (3 * np.eye(len(matrix)) - vectors.T @ vectors) / 2
    nearly = vectors.T @ matrix @ vectors
    values = nearly.diagonal()
    middle, half = (values[:, None] + values) / 2, (values[:, None] - values) / 2
    half = np.where(abs(half) > 1e-7 * abs(middle) + 1e-12, half, 1e-7 * abs(middle) + 1e-12)
    slopes = (f(middle + half) - f(middle - half)) / (2 * half)
    return vectors @ (np.diag(f(values)) + slopes * (nearly - np.diag(values))) @ vectors.T
