"""What a posterior hands to the checker: covariances, and weights with their product."""

from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._certify.posterior import Prior, Variance, variance_by_residual
from .._certify.residual import Residual, Rows, Values, enclose
from .._core.reductions import matmul, maxima
from .._core.scaling import epsilon
from .._inputs.points import Points, effect_of_cut
from .._matrices.audit import excess_shares, is_credible
from .._matrices.kernel import ENTRY_ROUNDING
from .._matrices.sliced import Product
from .model import Model, with_nudged


class TestPoints(NamedTuple):
    """`Points`, with the excess error that an audit found for each."""

    rows: Any
    nudged: Any
    excess: Any


def audited(model: Model, points: Points) -> TestPoints:
    """Test the kernel's accuracy at some new points."""
    points = with_nudged(points)
    return TestPoints(*points, excess_shares(model.matrix, model.partners, points))


class Queries(NamedTuple):
    """The covariances of some test points, one in each row, with their errors."""

    k: Rows
    k_error: Rows
    prior: Prior  # NaN if a covariance is not finite
    share: Values  # the greatest error beyond the model's own, over the roots of the two variances
    credible: Bool[Array, " w"]  # all the errors are small enough for bounds to cover them


class Weights(NamedTuple):
    """`K (x + x_low)` is `y + y_low`, to within `error` in each entry. K is as it was computed."""

    x: Rows
    x_low: Any
    y: Rows
    y_low: Any
    error: Array


def queries(model: Model, points: TestPoints) -> Queries:
    """Evaluate the kernel for some test points."""
    matrix = model.matrix
    rows, nudged, excess = points
    root = model.root[None]
    k = matrix.rows(rows)
    prior = matrix.priors(rows)
    lost = matrix.perturbation
    rounding = jnp.maximum(lost.share, ENTRY_ROUNDING * epsilon(model) + excess)
    scale = root * jnp.sqrt(jnp.abs(prior))[:, None]
    prior_error = rounding * jnp.abs(prior)
    moves = [] if model.nudged is None else [matrix.rows(rows, model.nudged)]
    if nudged is not None:
        moves.append(matrix.rows(nudged))
        prior_error += jnp.abs(matrix.priors(nudged) - prior)
    moved = reduce(jnp.add, (effect_of_cut(far, k) for far in moves), jnp.zeros_like(k))
    cut, broken = maxima(
        jnp.where((scale > 0) & jnp.isfinite(moved), moved / scale, 0), ~jnp.isfinite(k)
    )
    return Queries(
        k=k,
        k_error=rounding[:, None] * scale + moved,
        prior=Prior(jnp.where(broken, jnp.nan, prior), prior_error),
        share=rounding - lost.share + cut,
        credible=lost.credible & is_credible(rounding + cut),
    )


def weighted_sizes(weights: Float[Array, " n"], columns: Float[Array, "n w"]) -> Values:
    """`weights @ abs(columns)`."""
    return matmul(weights, jnp.abs(columns))


def residual(model: Model, b: Rows, b_error: Array, w: Weights) -> Residual:
    """The evidence that some weights nearly solve `A x = b`."""
    product = Product(w.y, w.y_low, w.error, None)  # type: ignore
    return Residual(b, b_error, w.x, w.x_low, product, model.noise, model.entries)


def variance_from(model: Model, asked: Queries, w: Weights) -> Variance:
    """Bounds on the variances, from the residuals of any weights."""
    form = enclose(residual(model, asked.k, asked.k_error, w), model.noise)
    return variance_by_residual(form, asked.prior)
