"""A posterior that keeps its solver from one question to the next."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, ArrayLike, Float

from .. import _inputs as inputs
from .._certify.results import Bounds
from .._core.batching import batch_shape
from .._core.host import as_arrays, is_traced, numpy_unless_traced, under_jit
from .._core.padding import bucket, padded_rows
from .._core.status import report
from .._forms.race import TopK
from .._gql import arguments
from .._inputs.points import Points
from .._matrices.convert import require_enabled
from .choose import choose_solver
from .covariance import read_prior
from .either import BasisOrFactor, on_solver_in_use
from .evidence import audited
from .mean import means
from .model import Model, enlarged, inserted, observe, written
from .observations import as_noise, read_observations
from .reporting import REMEDIES, reported
from .solver import Solver
from .variance import Stopping, greatest, variances

# On concrete input these run on the host, and call small programs.
_COMPILED: dict[Any, Any] = {
    variances: jax.jit(variances),
    means: jax.jit(means),
    greatest: jax.jit(greatest, static_argnames="k"),
}


class Posterior(eqx.Module):
    """A Gaussian process given some observations. `gq.gp.posterior` makes one.

    It is a pytree of arrays. Its methods are public. The fields that it stores are not, and may
    change.
    """

    model: Model
    solver: Solver | BasisOrFactor
    targets: Float[Array, " n"] | None
    noise: Float[Array, ""] | None  # the one that every observation had, which new ones get too
    rank: int | None = eqx.field(static=True)
    columns: tuple[Any, ...] = eqx.field(static=True)  # the names, if train was a frame

    @property
    def dtype(self) -> np.dtype:
        """The working precision."""
        return self.model.matrix.dtype

    def variance(
        self,
        test: Any,
        *,
        rtol: ArrayLike | None = None,
        atol: ArrayLike = 0.0,
        max_steps: int | None = None,
        throw: bool = True,
    ) -> Bounds:
        """Bounds on the variance of the function, without the noise, at each test point.

        Args:
            test: points like the training points. Leading axes are a batch.
            rtol, atol: as for `bif`, but of the variance. With the default `rtol`, a variance too
                near zero for rounding to allow it is measured against the prior variance.
            max_steps, throw: as for `bif`.

        Returns:
            `Bounds` in the batch's shape. `steps` is zero for a point that needed no iteration.

        Raises:
            ValueError: if the points are unlike the training points, are not finite or are too
                many for memory, or if the kernel is found not to be semidefinite.
        """
        return self._bounds(variances, (), test, (rtol, atol, max_steps), throw)

    def mean(
        self,
        test: Any,
        *,
        rtol: ArrayLike | None = None,
        atol: ArrayLike = 0.0,
        max_steps: int | None = None,
        throw: bool = True,
    ) -> Bounds:
        """Bounds on the mean at each test point, all from one solve.

        Args:
            test, max_steps, throw: as for `variance`.
            rtol, atol: it stops once `upper - lower <= atol + rtol * max(abs(targets))`. With the
                default `rtol`, a limit of precision is no fault while the bounds are closer than
                the noise's standard deviation.

        Returns:
            `Bounds` in the batch's shape.

        Raises:
            ValueError: as `variance` does, or if the posterior has no targets.
        """
        if self.targets is None:
            raise ValueError("A mean needs targets: use gq.gp.posterior(kernel, train, targets).")
        return self._bounds(means, (self.targets,), test, (rtol, atol, max_steps), throw)

    def most_uncertain(
        self, candidates: Any, k: int = 1, *, max_steps: int | None = None, throw: bool = True
    ) -> TopK:
        """The k candidates with the greatest variance, refined until their order is certain.

        Args:
            candidates: one list of points.
            max_steps, throw: as for `top_k`.

        Returns:
            The fields of `top_k`. The indices are positions in `candidates`, and the bounds are on
            the variances.

        Raises:
            ValueError: as `variance` does, or if there are fewer than k candidates.
        """
        points, batch = self._read(candidates, "candidates")
        if len(batch) != 1:
            raise ValueError(f"candidates must be one list of points, not a batch of {batch}.")
        k = inputs.as_count(k, "k", most=batch[0])
        limit = self._limit(max_steps)
        result = self._run(
            greatest, audited(self.model, points), numpy_unless_traced(limit).max(limit), k=k
        )
        lost = self.model.matrix.perturbation
        return reported(as_arrays(result), result.bounds.certified, lost, throw)

    def update(
        self, points: Any, targets: ArrayLike | None = None, *, noise: ArrayLike | None = None
    ) -> "Posterior":
        """The posterior given more observations. It extends the solver, and leaves this one as is.

        Args:
            points: one point, or one per row.
            targets: their values, if and only if the posterior has targets.
            noise: one variance, or one per point. Left out, it is the posterior's own.

        Returns:
            A new posterior. Outside a transformation its arrays usually keep their shapes, so
            nothing is compiled again.

        Raises:
            ValueError: if the points, the targets or the noise do not fit the posterior's, or the
                kernel is not finite or not semidefinite at the new points.
        """
        new, batch = self._read(points, "points")
        if (targets is None) != (self.targets is None):
            has = "no targets, so update takes none" if self.targets is None else "targets"
            raise ValueError(f"The posterior has {has}. Give targets for all points or for none.")
        if noise is None and self.noise is None:
            raise ValueError("The posterior has one noise for each point, so update needs noise.")
        count = math.prod(batch)
        model = self.model
        values = self.targets
        if targets is not None and (targets := inputs.as_array(targets, "targets")).shape == batch:
            targets = numpy_unless_traced(targets).asarray(targets).reshape(-1)
        new = read_observations(new, targets, self.noise if noise is None else noise, self.dtype)
        if count == 0:
            return self
        if is_traced(model.matrix.points):
            start = model.size
            size = model.size + count
        else:
            start = int(np.flatnonzero(np.asarray(model.matrix.points)[:, -1]).max(initial=-1)) + 1
            size = model.size if start + count <= model.size else bucket(start + count)
        if values is not None:
            values = jax.device_put(written(padded_rows(values, size), start, new.targets))
        model = inserted(enlarged(model, size), start, new.points, new.noise)
        solver = self.solver.extended(model, start, count)
        solver = solver or choose_solver(model, self.rank, inputs.default_rtol(model.dtype))
        for status in (model.spectrum.status, solver.status):
            report(status, remedies=REMEDIES)
        return dataclasses.replace(self, model=model, solver=solver, targets=values)

    def __hash__(self) -> int:
        return id(self)  # `jax.jit(post.variance)` needs one, and arrays have none

    def __repr__(self) -> str:
        points = self.model.matrix.points
        known = eqx.is_array(points) and not is_traced(points) and points.ndim == 2
        count = f"{np.count_nonzero(np.asarray(points)[:, -1] > 0)} points, " if known else ""
        return f"Posterior({count}{self.dtype}, keeps a {self.solver.name})"

    def _read(self, points: Any, name: str) -> tuple[Points, tuple[int, ...]]:
        inputs.require_alive(self)
        require_enabled(self.dtype)
        # Frames are read by position, so the same columns in another order would be mixed up.
        columns = tuple(getattr(points, "columns", ()))
        if columns != self.columns and set(columns) == set(self.columns):
            raise ValueError(
                f"train and {name} have the same columns in different orders. Pass "
                f"{name}[train.columns]."
            )
        return self.model.matrix.read(points, name)

    def _limit(self, max_steps: Any) -> Any:
        limit = arguments.step_limit(self.model, max_steps)[0]
        return numpy_unless_traced(limit).asarray(limit).astype(np.int32)

    def _run(self, function: Callable[..., Any], *given: Any, **static: Any) -> Any:
        function = _COMPILED[function] if is_traced(self, given) or under_jit() else function
        return on_solver_in_use(
            self.solver, lambda kept: function(self.model, kept, *given, **static)
        )

    def _bounds(
        self, function: Callable[..., Bounds], given: tuple, test: Any, options: tuple, throw: bool
    ) -> Bounds:
        given_rtol, atol, max_steps = options
        points, batch = self._read(test, "test")
        rtol, atol = arguments.tolerances(self.model, given_rtol, atol)
        limit = self._limit(max_steps)
        if batch_shape(batch, *map(np.shape, (rtol, atol, limit))) != batch:
            raise ValueError(f"The options must broadcast to the test points' shape, {batch}.")

        def each(option: Any, dtype: DTypeLike = self.dtype) -> Any:
            xp = numpy_unless_traced(option)
            return xp.broadcast_to(xp.asarray(option).astype(dtype), batch).ravel()

        forgiven = rtol if given_rtol is None else 0
        question = Stopping(
            each(rtol), each(atol), each(limit, np.int32), each(forgiven), each(-np.inf)
        )
        bounds = self._run(function, *given, audited(self.model, points), question)
        bounds = as_arrays(jax.tree.map(lambda a: a.reshape(batch), bounds))
        return reported(bounds, bounds.certified, self.model.matrix.perturbation, throw)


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

    Args:
        kernel: a positive semidefinite function of two points, a kernel of tinygp, or the matrix
            of all the points.
        train: one point per row, in an array or in each array of a tuple or other pytree. With a
            matrix, indices into it. With no points, the posterior is the prior.
        targets: the observed values. Variances need none.
        noise: the variance of the observations' noise: one value, or one per training point.
            A point of infinite noise is dropped, and its target may be NaN.
        rank: the rank of the basis that is tried first. Under a transformation it cannot grow.

    Returns:
        A pytree with the methods `mean`, `variance`, `most_uncertain` and `update`. Their results
        are differentiable in the kernel's parameters, the points, the targets and the noise.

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
    count = len(given.noise)
    queries = math.inf
    size = count if is_traced(matrix, noise) or under_jit() else bucket(count)
    if targets is not None:
        targets = jax.device_put(padded_rows(given.targets, size))
    if solves is not None:
        queries = solves * len(matrix.read(test, "test")[0].rows)
    model = observe(matrix, given, size)
    tolerance = inputs.default_rtol(model.dtype)
    if rtol is not None and not is_traced(rtol):
        tolerance = max(float(np.median(inputs.as_nonnegative(rtol, "rtol"))), tolerance)
    solver = choose_solver(model, rank, min(tolerance, 0.1), queries)
    noise = as_noise(noise, len(points.rows), model.dtype)
    shared = None if noise.ndim else jax.device_put(noise)
    return Posterior(model, solver, targets, shared, rank, tuple(getattr(train, "columns", ())))
