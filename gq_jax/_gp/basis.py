"""A few vectors Q that nearly hold every test point's weights, kept with their product `K Q`.

The weights are `D^-1` times a combination of the kernel's columns, so for a smooth kernel those of
a pivoted Cholesky factor span them. The best weights in that span have a residual that needs no
new product with K, so bounds cost O(n rank) for a test point.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from .._certify.posterior import Variance, variance_by_weights
from .._certify.residual import Rows
from .._core import limits
from .._core.host import is_traced
from .._core.programs import jit
from .._core.reductions import matmul
from .._core.scaling import epsilon
from .._core.status import Status, code, first_fault
from .._factor.dense import DenseFactor
from .._factor.pivoted import pivoted_cholesky
from .._matrices.sliced import Columns, sliced_product, two_sum
from .._precond.deflation import Deflation, Tall, gram_factor
from .evidence import Queries, Weights, weighted_sizes
from .factor import greatest_shift, plain_rounding
from .model import Model
from .solver import Solver, suits_block, with_accurate_product


class Basis(Solver):
    """In float32 the products are pairs, since a plain one would lose the variance in rounding."""

    vectors: Tall  # those from `used` on are zero
    image: Tall  # `K vectors`
    image_low: Tall | None
    error: Float[Array, " rank"]  # of a pair's entries; of a plain product's, over `root`
    gram: Float[Array, "rank rank"]  # `vectors.T A vectors`
    small: DenseFactor  # of that
    used: Int[Array, ""]
    added: Int[Array, ""]  # how many of them came from updates
    name = "basis"

    def solve(self, model: Model, columns: Columns) -> Columns:
        """Exact on the basis, and the noise alone across from it."""
        noise = model.noise[:, None]
        deflation = Deflation(self.vectors, self.image + noise * self.vectors, self.small)
        return deflation.solve(lambda rest: rest / noise, columns)

    def a_priori_bounds(self, model: Model, asked: Queries, explained: Array | None) -> Variance:
        """Any weights give an upper bound, and those in the basis need only one product for it."""
        h = matmul(asked.k, self.vectors).T
        c = self.small.solve(h)
        value = asked.prior.value - jnp.sum(c * (2 * h - matmul(self.gram, c)), axis=0)
        sizes = weighted_sizes(jnp.sqrt(model.root**2 + model.noise), self.vectors)
        share = model.entry_share + asked.share
        terms = model.size + len(h)
        return variance_by_weights(value, asked.prior, share, weighted_sizes(sizes, c), terms)

    def weights(self, model: Model, k: Rows) -> Weights:
        c = self.small.solve(matmul(k, self.vectors).T)
        root = model.root[None]
        if self.image_low is None:
            # x and its product each round a sum over the basis.
            each = self.error + len(c) * epsilon(model) * weighted_sizes(model.root, self.vectors)
            x, y = (matmul(c.T, tall.T) for tall in (self.vectors, self.image))
            return Weights(x, 0.0, y, 0.0, weighted_sizes(each, c)[:, None] * root)
        x, x_low, x_error = _accurately(c.T, (self.vectors.T, None), 1.0)
        pair = (self.image.T * model.unit, self.image_low.T * model.unit)
        y, y_low, y_error = (part / model.unit for part in _accurately(c.T, pair, 1.0))
        error = y_error + weighted_sizes(self.error, c)[:, None]
        return Weights(
            x, x_low, y, y_low, error + root * weighted_sizes(model.root, x_error.T)[:, None]
        )

    def attempts(self, model: Model, count: int, ranking: bool) -> tuple[str, ...]:
        if ranking:
            return ("a_priori", "weights") if self.image_low is None else ("weights",)
        return ("weights", "block") if suits_block(model, count) else ("weights",)

    def extended(self, model: Model, start: int, count: int) -> Solver | None:
        """Each new point's unit vector joins the basis, until those are most of it."""
        used = rank = self.vectors.shape[1]
        if not is_traced(self.used):
            used = int(self.used)
            added = int(self.added)
            if added + count > max(used - added, limits.GP_FIRST_RANK):
                return None
        elif count > max(rank, limits.GP_FIRST_RANK):
            return None
        rank = rank if used + count <= rank else with_room(used + count)
        steps = np.arange(count, dtype=np.int32)
        return _bordered(self, model, start + steps, used + steps, rank)


def with_room(rank: int) -> int:
    """A padded rank."""
    return (rank // limits.GP_SPARE_RANK + 1) * limits.GP_SPARE_RANK


def _accurately(rows: Array, columns: tuple[Array, Any], unit: ArrayLike) -> tuple[Array, ...]:
    """A product as a pair whose second part is rounding, and the error of each entry."""
    high, low = columns
    sizes = jnp.abs(rows).sum(axis=1, keepdims=True)
    pair = (high, jnp.zeros_like(high) if low is None else low)
    unit = jnp.asarray(unit, high.dtype)
    y = sliced_product(matmul, (rows, None), sizes, len(high), unit, pair)
    return tuple(part / unit for part in (*two_sum(y.high, y.low), y.error))


@partial(jit, static_argnums=1)
def pivots(model: Model, rank: int, goal: Any) -> tuple[Array, Array, Array, Array]:
    """Pivoted Cholesky of K, until no variance left is over `goal` times its noise, or is rounding.

    It returns the rows, their number, each point's variance left over its noise, and a status. No
    bound rests on the factor, so it takes far less jitter than a preconditioner's.
    """
    model = lax.stop_gradient(model)
    diagonal = model.root**2
    eps = epsilon(model)
    options = {"ridge": model.noise, "jitter": 2 * eps, "negligible": 8 * eps, "goal": goal}
    state, left = pivoted_cholesky(model.matrix.row, diagonal, rank, **options)
    status = first_fault(code(Status.OK), ~jnp.isfinite(state.residual).all(), Status.NONFINITE)
    negative = state.residual < -(eps ** (1 / 3)) * diagonal.max()
    status = first_fault(status, negative.any(), Status.BAD_SPECTRUM)
    return state.rows, state.filled, left, status


@partial(jit, static_argnums=4)
def basis(model: Model, rows: Array, used: Array, status: Array, rank: int) -> Basis:
    """The basis that the first `rank` rows of a pivoted factor give."""
    model, rows = lax.stop_gradient((model, rows[:rank]))
    scale = jnp.sqrt(model.noise.min() / model.noise)[:, None]
    vectors = scale * jnp.linalg.qr(scale * rows.T)[0]
    kept = model.present[:, None] & (jnp.arange(len(rows), dtype=np.int32) < used)[None]
    vectors = jnp.where(kept, vectors, 0)
    if model.dtype == np.float32:
        w = with_accurate_product(model, vectors)
        image, low = two_sum(w.y.T, w.y_low.T)
        error = w.error.max(axis=1)
    else:
        image = model.matrix.multiply(vectors)
        low = None
        error = plain_rounding(model) * weighted_sizes(model.root, vectors)
    gram = matmul(vectors.T, image + model.noise[:, None] * vectors)
    small = _factored(gram, model)
    return Basis(status, vectors, image, low, error, gram, small, used, jnp.zeros_like(used))


def _factored(gram: Array, model: Model) -> DenseFactor:
    """The factor of the Gram matrix. Its upper triangle is accurate, as the images shrink."""
    return gram_factor(gram, greatest_shift(model), model.noise[0])


@partial(jit, static_argnums=4)
def _bordered(old: Basis, model: Model, new: Array, places: Array, rank: int) -> Basis:
    """Add the rows `new`, and their unit vectors as the columns `places`, in O(n rank) for each."""
    old, model = lax.stop_gradient((old, model))
    rows = model.size - len(old.vectors)
    more = rank - old.vectors.shape[1]
    grown = lambda tall: jnp.pad(tall, ((0, rows), (0, more)))
    vectors, image, low = jax.tree.map(grown, (old.vectors, old.image, old.image_low))
    k = model.matrix.rows(model.matrix.points[new]).T
    error = jnp.pad(old.error, (0, more))
    if low is None:
        across = matmul(k.T, vectors)
        error = jnp.maximum(error, plain_rounding(model) * weighted_sizes(model.root, vectors))
    else:
        across, across_low, across_error = _accurately(k.T, (vectors, None), model.unit)
        low = low.at[new].set(across_low)
        error = jnp.maximum(error, across_error.max(axis=0))
        low = low.at[:, places].set(0)
    vectors = vectors.at[new, places].set(1)
    image = image.at[new].set(across).at[:, places].set(k)
    border = across.at[:, places].set(k[new] + jnp.diag(model.noise[new]))
    gram = jnp.pad(old.gram, (0, more)).at[places].set(border).at[:, places].set(border.T)
    status = first_fault(old.status, ~jnp.isfinite(k).all(), Status.NONFINITE)
    counts = (places[-1] + 1, old.added + len(new))
    return Basis(
        status, vectors, image, low, error.at[places].set(0), gram, _factored(gram, model), *counts
    )
