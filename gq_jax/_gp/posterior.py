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
from .._core.control import map_each
from .._core.devices import on_their_device
from .._core.host import as_arrays, is_traced, numpy_unless_traced, under_jit
from .._core.memory import require_memory
from .._core.padding import padded_rows
from .._core.programs import jit
from .._forms.race import TopK
from .._forms.traces import Estimate
from .._gql import arguments
from .._inputs.points import Points
from .._matrices.convert import require_enabled
from .._plan.posterior import factors_for_likelihood
from .._plan.question import ask
from . import joint, likelihood
from .choose import rows_in_use, with_observations
from .either import BasisOrFactor, decided, on_solver_in_use
from .evidence import audited
from .factor import Complete, factor
from .leave_one_out import LeftOut, leave_one_out
from .mean import means
from .model import Model, written
from .observations import Observations, as_columns, read_observations
from .race import greatest, in_order
from .reporting import reported
from .solver import Solver
from .variance import Stopping, variances

# On concrete input these run on the host, and call small programs.
_COMPILED: dict[Any, Any] = {
    function: jit(function) for function in (variances, means, joint.covariance, leave_one_out)
}
_COMPILED[greatest] = jit(greatest, static_argnums=5)


class Posterior(eqx.Module):
    """A Gaussian process given some observations. `gq.gp.posterior` makes one.

    It is a pytree of arrays. Its methods are public. The fields that it stores are not, and may
    change.
    """

    model: Model
    solver: Solver | BasisOrFactor
    targets: Float[Array, "n *outputs"] | None
    noise: Float[Array, ""] | None  # the one that every observation had, which new ones get too
    rank: int | None = eqx.field(static=True)
    columns: tuple[Any, ...] = eqx.field(static=True)  # the names, if train was a frame

    @property
    def dtype(self) -> np.dtype:
        """The working precision."""
        return self.model.matrix.dtype

    @on_their_device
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

    @on_their_device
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
            `Bounds` in the batch's shape, with a last axis for the outputs if there are several.

        Raises:
            ValueError: as `variance` does, or if the posterior has no targets.
        """
        given = (self._targets("A mean"),)
        return self._bounds(means, given, test, (rtol, atol, max_steps), throw)

    @on_their_device
    def covariance(
        self,
        test: Any,
        *,
        rtol: ArrayLike | None = None,
        atol: ArrayLike = 0.0,
        max_steps: int | None = None,
        throw: bool = True,
    ) -> Bounds:
        """Bounds on the covariance of the function, without the noise, between m test points.

        Args:
            test: a list of m points. Axes before that are a batch of separate lists.
            rtol, atol: one number each, as for `variance`. For entry (i, j), `rtol` is relative to
                the root of the product of the two variances.
            max_steps, throw: as for `variance`.

        Returns:
            `Bounds` whose fields have shape `(..., m, m)`. The `value` is symmetric and
            semidefinite.

        Raises:
            ValueError: as `variance` does, or if m times the number of observations is over 2**25.
        """
        points, batch = self._read(test, "test")
        if not batch or not math.prod(batch):
            raise ValueError(f"test must be a list of one or more points, not a batch of {batch}.")
        joint.require_room(batch[-1], self.model)
        entries = math.prod(batch) * batch[-1]
        needed = 8 * entries * self.dtype.itemsize
        require_memory(needed, f"Bounds on {entries:,} entries", "Pass fewer lists at a time.")
        question = self._one_question(rtol, atol, max_steps)
        of_list = lambda some: self._run(joint.covariance, some, question)
        points = audited(self.model, points)
        if len(batch) == 1:
            bounds = of_list(points)
        else:
            lists = jax.tree.map(lambda a: a.reshape(-1, batch[-1], *a.shape[1:]), points)
            bounds = jax.tree.map(lambda a: a.reshape(*batch, -1), map_each(of_list, lists))
        return self._reported(bounds, throw)

    @on_their_device
    def sample(
        self, key: Array, test: Any, shape: Any = (), *, rtol: ArrayLike | None = None
    ) -> Float[Array, "..."]:
        """Joint draws of the function, without the noise, at m test points.

        Args:
            key: a random key, such as `jax.random.key(0)`.
            test: as for `covariance`.
            shape: the leading axes of independent draws.
            rtol: that of the `mean` and the `covariance` from which they are drawn.

        Returns:
            An array whose axes after `shape` are those of the mean. Under `jit` a fault gives NaN.

        Raises:
            ValueError: as those two do.
        """
        key = inputs.as_key(key)
        if key.ndim:
            raise ValueError("key must be one key. For many draws pass shape, or use jax.vmap.")
        inputs.as_shape(shape, self.dtype.itemsize)  # a fault in it shows before any work
        several = self._targets("A sample").ndim == 2
        covariances = self.covariance(test, rtol=rtol).value
        centres = self.mean(test, rtol=rtol).value
        shape = inputs.as_shape(shape, centres.size * self.dtype.itemsize)
        return joint.draws(key, centres, covariances, shape, several)

    @on_their_device
    def log_likelihood(
        self,
        key: Array | None = None,
        *,
        num_probes: int = 16,
        confidence: float = 0.95,
        rtol: ArrayLike | None = None,
        max_steps: int | None = None,
        throw: bool = True,
    ) -> Estimate:
        """The log density of the targets: exact if a factor is kept, or up to 6,144 points.

        Args:
            key: a random key, which only an estimate needs.
            num_probes, confidence, rtol, max_steps, throw: as for `log_marginal_likelihood`.

        Returns:
            Its result, with a `value` and an `interval`.

        Raises:
            ValueError: as it does, if there are no targets, or if an estimate has no key.
        """
        self._require_usable()
        model = self.model
        targets = self._targets("A likelihood")
        rank = self.rank or 200
        options = likelihood.Options(num_probes, confidence, rtol, rank, max_steps, throw).checked()
        if isinstance(solver := decided(self.solver), Complete):
            return likelihood.exact(model, solver, targets, options)
        if factors_for_likelihood(model.size, ask(())):
            return likelihood.exact(model, factor(model), targets, options)
        if key is None:
            raise ValueError(
                "This posterior is too large for an exact likelihood, and an estimate needs a "
                "key: use post.log_likelihood(jax.random.key(0))."
            )
        given = Observations(Points(model.matrix.points, model.nudged), model.noise, targets)
        even = self.noise is not None
        return likelihood.estimated(inputs.as_key(key), model.matrix, given, even, options)

    @on_their_device
    def leave_one_out(
        self, *, rtol: ArrayLike | None = None, max_steps: int | None = None, throw: bool = True
    ) -> LeftOut:
        """Bounds on the mean and the variance at each training point, given all the others.

        Args:
            rtol, max_steps, throw: one number each, as for `mean` and `variance`.

        Returns:
            A pair of `Bounds`, `mean` and `variance`, with an entry for each training point. The
            variance is without the noise. With no targets, `mean` is None. A point of infinite
            noise has the value NaN and the status `NONFINITE`, which is not reported.

        Raises:
            ValueError: if the kernel is found not to be finite and semidefinite.
        """
        self._require_usable()
        model = self.model
        targets = np.zeros(model.size, self.dtype) if self.targets is None else self.targets
        question = self._one_question(rtol, 0.0, max_steps)
        mean, variance = self._run(leave_one_out, as_columns(targets), question)
        if targets.ndim == 1:
            mean = jax.tree.map(lambda a: a[:, 0], mean)
        found = LeftOut(None if self.targets is None else mean, variance)
        if is_traced(found):
            return found
        present = np.asarray(model.matrix.points)[:, -1] > 0
        for bounds in filter(None, found):
            self._reported(jax.tree.map(lambda a: a[present], bounds), throw)
        return as_arrays(jax.tree.map(lambda a: a[: rows_in_use(model)], found))

    @on_their_device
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
        _, points, k, limit = self._candidates(candidates, k, max_steps)
        return self._reported(self._run(greatest, points, limit, None, k)[0], throw)

    @on_their_device
    def select(
        self,
        candidates: Any,
        k: int,
        *,
        noise: ArrayLike | None = None,
        max_steps: int | None = None,
        throw: bool = True,
    ) -> TopK:
        """A batch of k distinct candidates, each the most uncertain given the earlier ones.

        A variance does not depend on the observed values, so the picks need none. Under `jit` each
        pick is compiled apart.

        Args:
            candidates, max_steps, throw: as for `most_uncertain`.
            noise: the one variance with which the picks will be observed, if not the posterior's.

        Returns:
            The fields of `top_k`, in the order of the picks. The bounds are on each pick's variance
            given the earlier ones.

        Raises:
            ValueError: as `most_uncertain` and `update` do.
        """
        given, points, k, limit = self._candidates(candidates, k, max_steps)
        if np.ndim(noise := self._noise(noise, "select")):
            raise ValueError("noise must be one variance for all the picks.")
        post = dataclasses.replace(self, targets=None)
        pick, ceilings = post._run(greatest, points, limit, None, min(k, 1))
        picks = [pick]
        while len(picks) < k:
            xp = numpy_unless_traced(pick)
            point = jax.tree.map(lambda rows, at=pick.indices, xp=xp: xp.asarray(rows)[at], given)
            post = post._given(read_observations(point, None, noise, self.dtype))
            is_picked = xp.arange(len(ceilings), dtype=np.int32) == pick.indices[0]
            ceilings = xp.where(is_picked, -np.inf, ceilings)
            pick, ceilings = post._run(greatest, points, limit, ceilings, 1)
            picks.append(pick)
        return self._reported(in_order(picks), throw)

    @on_their_device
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
        noise = self._noise(noise, "update")
        count = math.prod(batch)
        outputs = () if self.targets is None else self.targets.shape[1:]
        values: Any = None if targets is None else inputs.as_array(targets, "targets")
        if values is not None and values.shape == batch + outputs:
            values = numpy_unless_traced(values).asarray(values).reshape(count, *outputs)
        new = read_observations(new, values, noise, self.dtype)
        if values is not None and new.targets.shape[1:] != outputs:
            raise ValueError(
                f"The posterior has {math.prod(outputs)} targets for each point, "
                f"but the new ones have shape {values.shape}."
            )
        return self._given(new) if count else self

    def __hash__(self) -> int:
        return id(self)  # `jax.jit(post.variance)` needs one, and arrays have none

    def __repr__(self) -> str:
        points = self.model.matrix.points
        known = eqx.is_array(points) and not is_traced(points) and points.ndim == 2
        count = f"{np.count_nonzero(np.asarray(points)[:, -1] > 0)} points, " if known else ""
        return f"Posterior({count}{self.dtype}, keeps a {self.solver.name})"

    def _given(self, new: Observations) -> "Posterior":
        start = rows_in_use(self.model)
        model, solver = with_observations(self.model, self.solver, self.rank, new)
        targets = self.targets
        if targets is not None:
            targets = jax.device_put(written(padded_rows(targets, model.size), start, new.targets))
        return dataclasses.replace(self, model=model, solver=solver, targets=targets)

    def _targets(self, what: str) -> Array:
        if self.targets is None:
            raise ValueError(f"{what} needs targets: use gq.gp.posterior(kernel, train, targets).")
        return self.targets

    def _noise(self, noise: Any, method: str) -> Any:
        if noise is None and self.noise is None:
            raise ValueError(f"The posterior has a noise for each point, so {method} needs noise.")
        return self.noise if noise is None else noise

    def _candidates(self, candidates: Any, k: Any, max_steps: Any) -> tuple[Points, Any, int, Any]:
        """The points as they were read and with their audit, k, and the limit of steps."""
        points, batch = self._read(candidates, "candidates")
        if len(batch) != 1:
            raise ValueError(f"candidates must be one list of points, not a batch of {batch}.")
        k = inputs.as_count(k, "k", most=batch[0])
        limit = self._limit(max_steps)
        return points, audited(self.model, points), k, numpy_unless_traced(limit).max(limit)

    def _one_question(self, given_rtol: Any, atol: Any, max_steps: Any) -> Stopping:
        rtol, atol = arguments.tolerances(self.model, given_rtol, atol)
        limit = self._limit(max_steps)
        if any(map(np.ndim, (rtol, atol, limit))):
            raise ValueError("The options must be scalars here. For several use jax.vmap.")
        real = lambda option: numpy_unless_traced(option).asarray(option).astype(self.dtype)
        forgiven = rtol if given_rtol is None else 0
        return Stopping(real(rtol), real(atol), limit, real(forgiven), real(-np.inf))

    def _reported(self, result: Any, throw: bool) -> Any:
        certified = getattr(result, "bounds", result).certified
        return reported(as_arrays(result), certified, self.model.matrix.perturbation, throw)

    def _require_usable(self) -> None:
        inputs.require_alive(self)
        require_enabled(self.dtype)

    def _read(self, points: Any, name: str) -> tuple[Points, tuple[int, ...]]:
        self._require_usable()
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

    def _run(self, function: Callable[..., Any], *given: Any) -> Any:
        function = _COMPILED[function] if is_traced(self, given) or under_jit() else function
        return on_solver_in_use(self.solver, lambda kept: function(self.model, kept, *given))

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
        return self._reported(jax.tree.map(lambda a: a.reshape(batch + a.shape[1:]), bounds), throw)
