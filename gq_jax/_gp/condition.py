"""Making a posterior from a kernel and some observations."""

import math
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from .. import _inputs as inputs
from .._core.devices import on_their_device
from .._core.host import is_traced
from .choose import choose_solver
from .covariance import read_prior
from .model import padded_model
from .observations import as_noise, read_observations
from .posterior import Posterior


@on_their_device
def posterior(
    kernel: Any,
    train: Any,
    targets: ArrayLike | None = None,
    *,
    noise: ArrayLike,
    rank: int | None = None,
) -> Posterior:
    """Condition a Gaussian process with a mean of zero on some observations.

    A small covariance is factored (Rasmussen and Williams 2006, Algorithm 2.1). For a large one
    with a smooth kernel, a basis from pivoted Cholesky is kept with its product by the kernel.
    Under a rough kernel on more points than can be factored, variances come from neighbours.

    Args:
        kernel: a positive semidefinite function of two points, a kernel of tinygp, or the matrix
            of all the points.
        train: one point per row, in an array or in each array of a tuple or other pytree. With a
            matrix, indices into it. With no points, the posterior is the prior.
        targets: the observed values, or a row of them for each point if there are several
            independent outputs. Variances need none.
        noise: the variance of the observations' noise: one value, or one per training point.
            A point of infinite noise is dropped, and its target may be NaN.
        rank: the rank of the basis that is tried first. Under a transformation it cannot grow.

    Returns:
        A `Posterior`, which is a pytree. The results of its methods are differentiable in the
        kernel's parameters, the points, the targets and the noise.

    Raises:
        ValueError: if the shapes disagree, the noise is not positive, a target is not finite, or a
            basis of this rank would not fit in memory. A fault in the kernel's values is reported
            by the methods.

    Source:
        Rasmussen and Williams (2006), chapter 2.

    Example:
        ```python
        kernel = lambda x, y: jnp.exp(-((x - y) ** 2))
        post = gq.gp.posterior(kernel, [0.0], [2.0], noise=1.0)
        assert np.isclose(post.mean([0.0]).value[0], 1, rtol=1e-3)
        ```
    """
    return posterior_for(kernel, train, targets, noise, rank)


def posterior_for(
    kernel: Any,
    train: Any,
    targets: Any,
    noise: Any,
    rank: Any,
    test: Any = (),
    rtol: Any = None,
    solves: int | None = None,
) -> Posterior:
    """`posterior`, for one question about `test` that takes so many `solves` for each point."""
    matrix, points = read_prior(kernel, train, test, kept=solves is None)
    given = read_observations(points, targets, noise, matrix.dtype)
    queries = math.inf
    if solves is not None:
        queries = solves * len(matrix.read(test, "test")[0].rows)
    model, targets = padded_model(matrix, given)
    tolerance = inputs.default_rtol(model.dtype)
    if rtol is not None and not is_traced(rtol):
        tolerance = max(float(np.median(inputs.as_nonnegative(rtol, "rtol"))), tolerance)
    solver = choose_solver(model, rank, min(tolerance, 0.1), queries)
    noise = as_noise(noise, len(points.rows), model.dtype)
    shared = None if noise.ndim else jax.device_put(noise)
    return Posterior(model, solver, targets, shared, rank, tuple(getattr(train, "columns", ())))
