"""What questions about forms return."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._core.host import is_traced
from .._core.status import Status


def describe_run(steps: Array, status: Array, certified: Array, proved: Any = None) -> str:
    """The end of a result's one line: the work, the worst status and the certificate."""
    counts = np.asarray(steps)
    worst = Status(int(np.max(np.asarray(status), initial=0)))
    most = "at most " if counts.size > 1 else ""
    trust = "certified" if np.all(certified) else "not certified"
    trust = "proved" if proved is not None and np.all(proved) else trust
    return f"{most}{counts.max(initial=0)} steps, {worst.name}, {trust}"


def bounds_in(result: Any) -> Any:
    """The part of a result that has a status and a grade for each form: for a race, its bounds."""
    return getattr(result, "bounds", result)


class _Provable(eqx.Module):
    _proved: Bool[Array, "*batch"] | None = eqx.field(default=None, kw_only=True)

    @property
    def proved(self: Any) -> Bool[Array, "*batch"]:
        """Whether the bounds follow from worst-case rounding, as `prove=True` asks."""
        return np.zeros(np.shape(self.status), bool) if self._proved is None else self._proved  # type: ignore


class Bounds(_Provable):
    """`lower <= exact <= upper`, whatever the status. Every field has the batch's shape.

    Attributes:
        value: the best estimate, which lies between the bounds. It is NaN when the status is
            `NOT_POSITIVE_DEFINITE` or `NONFINITE`.
        steps: the products with the matrix that were taken.
        status: a `Status`, as an integer.
        certified: false when the bounds rest on an estimate of the spectrum, or on a kernel that
            failed a test.
        proved: true only if `prove=True` was asked, and the proof applies.
    """

    lower: Float[Array, "*batch"]
    upper: Float[Array, "*batch"]
    value: Float[Array, "*batch"]
    steps: Int[Array, "*batch"]
    status: Int[Array, "*batch"]
    certified: Bool[Array, "*batch"]

    def _summary(self) -> str:
        lower = np.asarray(self.lower)
        upper = np.asarray(self.upper)
        if lower.ndim == 0:
            return f"{self.value:.8g} in [{lower:.8g}, {upper:.8g}]"
        gaps = upper[upper != lower] - lower[upper != lower]  # both ends can be infinite
        return f"shape {lower.shape}, widest gap {np.max(gaps, initial=0):.2g}"

    def __repr__(self) -> str:
        name = type(self).__name__
        if is_traced(self) or not all(eqx.is_array(a) for a in (self.lower, self.status)):
            return f"{name}(lower={self.lower}, upper={self.upper})"
        run = describe_run(self.steps, self.status, self.certified, self._proved)
        return f"{name}({self._summary()}, {run})"


class Comparison(Bounds):
    """Whether a form is above a threshold, with the bounds that settled it.

    `exceeds` is certain where the status is `OK`, and otherwise the best estimate. A form that
    equals its threshold to rounding does not exceed it.
    """

    exceeds: Bool[Array, "*batch"]

    def _summary(self) -> str:
        exceeds = np.asarray(self.exceeds)
        answer = f"{exceeds.sum()} exceed" if exceeds.ndim else f"exceeds={exceeds}"
        return f"{answer}, {super()._summary()}"


class Solution(_Provable):
    """An approximate `A^-1 rhs`.

    Attributes:
        x: the solution, in the shape of `rhs`, or its structure if that is a pytree.
        error: an upper bound on `sqrt(e^T A e)`, where e is the error in x. Divided by
            `sqrt(lambda_min)` it bounds the length of e, and so each entry.
        steps, status, certified, proved: as in `Bounds`.
    """

    x: Any
    error: Float[Array, "*batch"]
    steps: Int[Array, "*batch"]
    status: Int[Array, "*batch"]
    certified: Bool[Array, "*batch"]

    @property
    def value(self) -> Any:
        """The same as `x`."""
        return self.x

    def __repr__(self) -> str:
        if is_traced(self):
            return f"Solution(x={self.x})"
        run = describe_run(self.steps, self.status, self.certified, self._proved)
        worst = np.max(np.asarray(self.error), initial=0)
        shape = jax.tree.map(np.shape, self.x)
        return f"Solution(shape {shape}, A-norm error at most {worst:.2g}, {run})"
