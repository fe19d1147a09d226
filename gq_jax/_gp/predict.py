"""One question about a posterior, which is made for it and not kept."""

from typing import Any

from jaxtyping import ArrayLike

from .. import _inputs as inputs
from .._certify.results import Bounds
from .._core.devices import on_their_device
from .._forms.race import TopK
from .condition import posterior_for


@on_their_device
def predictive_variance(
    kernel: Any,
    train: Any,
    test: Any,
    *,
    noise: ArrayLike,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    rank: int = 200,
    max_steps: int | None = None,
    throw: bool = True,
) -> Bounds:
    """Bounds on the posterior variance of the function, without the noise, at each test point.

    Args:
        kernel, train, noise, rank: as for `posterior`.
        test, rtol, atol, max_steps, throw: as for its `variance`.

    Returns:
        `Bounds`, which are differentiable in the kernel's parameters, the points and the noise.

    Raises:
        ValueError: as those two do.

    Source:
        Rasmussen and Williams (2006), chapter 2.

    Example:
        ```python
        kernel = lambda x, y: jnp.exp(-((x - y) ** 2))
        b = gq.gp.predictive_variance(kernel, [0.0], [0.0], noise=1.0)
        assert b.lower[0] <= 1 / 2 <= b.upper[0]
        ```
    """
    made = posterior_for(kernel, train, None, noise, rank, test, rtol, solves=1)
    return made.variance(test, rtol=rtol, atol=atol, max_steps=max_steps, throw=throw)


@on_their_device
def most_uncertain(
    kernel: Any,
    train: Any,
    candidates: Any,
    k: int = 1,
    *,
    noise: ArrayLike,
    rank: int = 200,
    max_steps: int | None = None,
    throw: bool = True,
) -> TopK:
    """The k candidates with the greatest posterior variance, found by a race as in `top_k`.

    Args:
        kernel, train, noise, rank: as for `posterior`.
        candidates, k, max_steps, throw: as for its `most_uncertain`.

    Returns:
        The fields of `top_k`. The indices are positions in `candidates`, and the bounds are on the
        variances.

    Raises:
        ValueError: as those two do.

    Source:
        Rasmussen and Williams (2006), chapter 2.

    Example:
        ```python
        kernel = lambda x, y: jnp.exp(-((x - y) ** 2))
        assert gq.gp.most_uncertain(kernel, [0.0], [0.1, 2.0], noise=1.0).indices[0] == 1
        ```
    """
    made = posterior_for(kernel, train, None, noise, rank, candidates, 1e-2, solves=1)
    return made.most_uncertain(candidates, k, max_steps=max_steps, throw=throw)


@on_their_device
def predictive_mean(
    kernel: Any,
    train: Any,
    targets: ArrayLike,
    test: Any,
    *,
    noise: ArrayLike,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    rank: int = 200,
    max_steps: int | None = None,
    throw: bool = True,
) -> Bounds:
    """Bounds on the posterior mean at each test point, all from one solve.

    Args:
        kernel, train, targets, noise, rank: as for `posterior`.
        test, rtol, atol, max_steps, throw: as for its `mean`.

    Returns:
        `Bounds`, which are differentiable in the targets too.

    Raises:
        ValueError: as those two do.

    Source:
        Rasmussen and Williams (2006), chapter 2.

    Example:
        ```python
        kernel = lambda x, y: jnp.exp(-((x - y) ** 2))
        b = gq.gp.predictive_mean(kernel, [0.0], [2.0], [0.0], noise=1.0)
        assert b.lower[0] <= 1 <= b.upper[0]
        ```
    """
    targets = inputs.as_array(targets, "targets")
    made = posterior_for(kernel, train, targets, noise, rank, test, rtol, solves=0)
    return made.mean(test, rtol=rtol, atol=atol, max_steps=max_steps, throw=throw)
