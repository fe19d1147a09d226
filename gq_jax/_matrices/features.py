"""The Gram matrix of weighted features, `diag(q) X X^T diag(q)`, which is never formed."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .. import _inputs as inputs
from .._core import limits
from .._core.host import is_traced, namespace
from .._core.padding import fine_bucket, on_device, padded
from .._core.reductions import matmul
from .._core.scaling import epsilon, exponent, power, safe_norm
from .matrix import Matrix
from .sliced import Columns, Product, sliced_product


class FeatureMatrix(Matrix):
    """`F F^T`, where row i of F is that of `features` times `quality[i]`."""

    features: Float[Array, "n d"]
    quality: Float[Array, " n"]
    low: Float[Array, " n"] | None = None  # with x64 on, what float32 lost of the quality
    cheap_entries = worst_roundoff = works_in_numpy = True

    @property
    def size(self) -> int:
        return self.features.shape[-2]

    @property
    def dtype(self) -> jnp.dtype:
        return self.features.dtype

    @property
    def rank(self) -> int:
        return self.features.shape[-1]

    @property
    def cost(self) -> float:
        return 2 * self.size * self.rank

    def root(self) -> Float[Array, "n d"]:
        return self.quality[:, None] * self.features

    def multiply(self, columns: Columns) -> Columns:
        q = self.quality[:, None]
        return q * matmul(self.features, inner_products(self.features, q * columns))

    def accurate_product(self, unit: Array, x: Columns, x_low: Columns) -> Product:
        # Only `t = F^T x` cancels. An error d in it adds `F d`, whose energy is at most `|d|`.
        half = power(exponent(unit) // 2, x)
        F = self.root()
        rest = unit / half
        eps = epsilon(x)
        inner = sliced_product(
            matmul, (F.T, None), jnp.abs(F).sum(0).max(), self.size, half, (x, x_low)
        )
        t = inner.high + inner.low
        sizes = jnp.abs(F) * rest
        # F is itself rounded: as it was formed, and perhaps as X and the quality were cut.
        slack = inner.error + 1.5 * eps * matmul(jnp.abs(F.T) * half, jnp.abs(x))
        length = lambda a: jnp.linalg.norm(a, axis=0) * jnp.sqrt(rest / half)
        high = matmul(F * rest, t)
        error = eps * (4 + self.rank**0.5) * matmul(sizes, jnp.abs(t))
        norm = jnp.sum(F * F) * unit * 1.01
        return Product(high, 0 * high, error, norm, length(slack), length(slack) * length(t))

    def padded(self) -> "FeatureMatrix | None":
        if self.features.size > limits.PADDED_DENSE:
            return None
        size = fine_bucket(self.size)
        grown = lambda a: jax.device_put(padded(a, (size, *a.shape[1:])), may_alias=True)
        return self.map_entries(grown if size > self.size else lambda same: same)

    def widen(self) -> "FeatureMatrix":
        features = inputs.joined(self.features, None)
        quality = inputs.joined(self.quality, self.low)
        return dataclasses.replace(self, features=features, quality=quality, low=None)

    def roundoff(self) -> float:
        return 4 + (2 * self.size**0.5 + self.rank) / 4

    def row(self, i: Int[Array, ""]) -> Float[Array, " n"]:
        return self.quality * matmul(self.features, self.quality[i] * self.features[i])

    def entries(self, i: Int[Array, ""], columns: Int[Array, " k"]) -> Float[Array, " k"]:
        own = self.quality[i] * self.features[i]
        return self.quality[columns] * matmul(self.features[columns], own)

    def diagonal(self) -> Float[Array, " n"]:
        X = self.features
        squares: Any = np.vecdot(X, X) if namespace(X) is np else jax.vmap(matmul)(X, X)
        return self.quality * squares * self.quality

    def to_dense(self) -> Float[Array, "n n"]:
        return matmul(self.root(), self.root().T)

    def scaled(self, scale: Float[Array, " n"]) -> "FeatureMatrix":
        return dataclasses.replace(self, quality=self.quality * scale, low=None)

    def norm_bound(self, sums: Array | None) -> Array | None:
        return self._gram_bound(1) if self._stride() == 1 else None

    def sampled_norm(self) -> Array:
        if self.size < 256 * self._stride():  # too few rows would be left to stand for the rest
            return self.diagonal().sum()
        stride = max(self._stride(), self.size // 1024)
        return self._gram_bound(stride) * stride

    def _stride(self) -> int:
        return math.ceil(self.size * self.rank * min(self.size, self.rank) / limits.GRAM_TERMS)

    def _gram_bound(self, stride: int) -> Array:
        """A bound on the norm of one row in every `stride`, from their smaller Gram matrix."""
        xp = namespace(self.features)
        root = self.quality[::stride, None] * self.features[::stride]
        tall = root if len(root) > self.rank else root.T
        height = len(tall) if xp is jnp else max(limits.BLAS_TERMS // tall.shape[1] ** 2, 1)
        blocks = (tall[start : start + height] for start in range(0, len(tall), height))
        gram: Any = sum(matmul(block.T, block) for block in blocks)
        bound = xp.minimum(xp.abs(gram).sum(axis=1).max(), safe_norm(gram.ravel()))
        return bound + epsilon(self) * max(root.shape) * xp.trace(gram)


def inner_products(a: Float[Array, "n d"], b: Columns) -> Float[Array, "d w"]:
    """`a.T @ b`, summed in two levels, so that equal terms round by the root of their number."""
    length = max(math.isqrt(len(a)), 1)
    count = len(a) // length
    split = lambda c: c[: count * length].reshape(count, length, c.shape[1])
    if count * a.shape[1] * b.shape[1] <= limits.CHUNK_ENTRIES:
        total = matmul(jnp.swapaxes(split(a), 1, 2), split(b)).sum(axis=0)
    else:
        add = lambda total, pair: (total + matmul(pair[0].T, pair[1]), None)
        total = lax.scan(add, matmul(a[:0].T, b[:0]), (split(a), split(b)))[0]
    return total + matmul(a[count * length :].T, b[count * length :])


def feature_matrix(X: Any, quality: Any) -> FeatureMatrix:
    """Check features and their quality."""
    X = inputs.as_array(X, "X")
    if X.ndim != 2 or 0 in X.shape:
        raise ValueError(
            f"X must hold one row of features for each item, but has shape {X.shape}. For a batch "
            "of lists use jax.vmap."
        )
    n = len(X)
    inputs.require_size(n, "X")
    inputs.require_room_for_copy(X, "X")
    dtype = inputs.working_dtype(X.dtype)
    quality = np.ones(n, dtype) if quality is None else inputs.as_quality(quality, n)
    with jax.ensure_compile_time_eval():
        if not is_traced(X, quality):
            _require_balance(X, quality, dtype)
        kept, low = inputs.cast(quality, dtype)
        matrix = FeatureMatrix(on_device(X, dtype), on_device(kept, dtype))
        if inputs.x64_is_on():
            return dataclasses.replace(matrix, low=jax.device_put(low))
    exact = inputs.holds_exactly(dtype, X.dtype) and inputs.holds_exactly(dtype, quality.dtype)
    return matrix.perturbed(narrowed=not exact)


def _require_balance(X: Any, quality: Any, dtype: np.dtype) -> None:
    """Refuse a huge quality that would bring back features whose squares have underflowed."""
    weights = np.abs(quality.astype(float))
    info = np.finfo(dtype)
    if not 2**16 < weights.max() < np.inf:
        return
    sizes = np.abs(np.asarray(X, float)).max(axis=1)
    lost = weights[sizes > 0].max(initial=0) * (X.shape[1] * float(info.tiny)) ** 0.5
    if lost > float(info.eps) * np.max(weights * sizes):
        raise ValueError(
            f"X is so small beside its quality that its squares underflow {dtype}. Multiply each "
            "row of X by its quality, and leave quality out."
        )
