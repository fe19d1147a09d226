"""Bounds on a form from the residual of any x, wherever it came from.

With `r = u - A x`, the form is `x^T (u + r) + r^T A^-1 r`. Given a floor `A >= diag(d)`, the last
term lies between zero and `sum(r^2 / d)`. The floor is a `lambda_min`, or the noise of a Gaussian
process. With an accurate r the width is of the second order in the error of x. Every rounding bound
here is a worst case, which docs/proof.md derives by these names. Vectors are rows, in NumPy or JAX.
"""

from typing import Any, NamedTuple

from jaxtyping import Array, Float

from .._core.host import AnyArray, namespace
from .._matrices.sliced import Product
from .rounding import (
    allowance,
    rough_sums,
    rounded_up,
    split_for_sum,
    tiny,
    tree_depth,
    tree_sums,
    unit_roundoff,
)

Rows = Float[Array, "w n"]
Values = Float[Array, " w"]


class Entries(NamedTuple):
    """How far the matrix that was multiplied may be from the caller's, in two parts.

    One has at most this `norm`. Entry (i, j) of the other is at most
    `root[i] * moved[j] + moved[i] * root[j]`.
    """

    norm: Any = 0.0
    root: Float[Array, " n"] | None = None
    moved: Float[Array, " n"] | None = None


class Residual(NamedTuple):
    """Evidence that `x + x_low` nearly solves `(K + diag(ridge)) x = u`: its product with K."""

    u: Rows
    u_error: Any  # how far each entry may be from the caller's number
    x: Rows
    x_low: Any  # no more than the rounding of x
    product: Product
    ridge: Array
    entries: Entries


class Enclosure(NamedTuple):
    """The form lies between `high + low - rounding` and `high + low + rounding + rest`."""

    residual: Rows
    high: Values
    low: Values
    rounding: Values
    rest: Values
    least_width: Values  # what the errors of u and of the entries would leave to any x
    curvature: Values  # at least `x^T A x`
    floor_curvature: Values  # `x^T diag(d) x`, which cannot be above that if the floor is true


def _row(values: AnyArray) -> Any:
    return values.reshape(1, -1)


def residual_of(evidence: Residual) -> tuple[Rows, Any, Rows]:
    """`u - A x`, with bounds on its errors: those of the caller's numbers, and those made here.

    They leave out the errors that are known only by their norm.
    """
    u, u_error, x, _, y, ridge, (_, root, moved) = evidence
    size = abs(x)
    ridge = _row(ridge)
    by_entries = 0
    r = ((u - y.high) - y.low) - ridge * x
    if root is not None and moved is not None:
        reach, shifted = rough_sums(_row(root) * size, _row(moved) * size)
        by_entries = _row(moved) * reach[:, None] + _row(root) * shifted[:, None]
    inherent = allowance(vector=u_error, entries=by_entries)
    computed = allowance(
        product=y.error,
        subtraction=8 * unit_roundoff(x) * (abs(r) + ridge * size + abs(y.low)),
        underflow=8 * tiny(x) * (1 + size),
    )
    return r, inherent, computed


def energy_terms(r: Rows, floor: Array) -> Rows:
    """The terms of `r^T diag(d)^-1 r`, whose sum is at least `r^T A^-1 r`."""
    return r * (r / _row(floor))


def enclose(evidence: Residual, floor: Array) -> Enclosure:
    """Bounds on the form of each row."""
    u, u_error, x, x_low, y, _, entries = evidence
    xp = namespace(x)
    size = abs(x)
    n = x.shape[-1]
    r, inherent, computed = residual_of(evidence)
    heads, rests, total = split_for_sum(x * u)
    low = tree_sums(rests + x * r + x_low * (u + r))[0]
    high, small, xr, by_data, by_vector, by_product, rr, least_rest, xx, xdx = rough_sums(
        heads,  # their sum is exact
        abs(rests) + size * abs(r) + abs(x_low) * (abs(u) + abs(r)),
        x * r,
        size * inherent,
        size * u_error,
        size * computed,
        energy_terms(abs(r) + inherent + computed, floor),
        energy_terms(inherent + 0 * size, floor),
        x * x,
        x * (_row(floor) * x),
    )
    flushed = 8 * n * tiny(x)
    rounding = allowance(
        residual=by_data + by_product,
        vector=by_vector,
        summing=unit_roundoff(x) * (total + (tree_depth(n) + 4) * small),
        matrix=entries.norm * (xx + flushed),
        product=y.form,
        underflow=flushed,
    )
    reach = xp.sqrt((xx + flushed) / floor.min())
    distance = allowance(
        residual_energy=xp.sqrt(rr + flushed),
        matrix_energy=xp.where(entries.norm > 0, entries.norm * reach, 0),
        product_energy=y.energy,
    )
    rounding = rounded_up(rounding)
    rest = rounded_up(distance * distance)
    least_width = 2 * (by_data + by_vector) + least_rest
    curvature = high + low - 2 * xr + 4 * rounding + small / 128
    return Enclosure(r, high, low, rounding, rest, least_width, curvature, xdx)


def form_of(found: Enclosure) -> tuple[Values, Values]:
    """`high + low`, and its `rounding` with room for that sum, the ends and a difference."""
    value = found.high + found.low
    return value, allowance(form=found.rounding, ends=5 * unit_roundoff(value) * abs(value))


def solution_error(found: Enclosure, x_low: Rows, norm: Array) -> Values:
    """A bound on the A-norm of the error in x without `x_low`, given one on the norm of A."""
    xp = namespace(x_low)
    squares = rough_sums(x_low * x_low)[0] + x_low.shape[-1] * 2 * tiny(x_low)
    return allowance(pair=xp.sqrt(found.rest), low=xp.sqrt(rounded_up(norm * squares)))
