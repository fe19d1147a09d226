"""The scalar half of a GQL step: the rules, their rounding bound and the status.

Everything is elementwise, in units where the matrix and the vector are near one.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._core.scaling import epsilon
from .._core.status import Status, code, first_fault
from .cg import Scalars
from .rounding import Norms, solution_rounding, sum_rounding
from .rules import Nodes, Rules, update_rules


class Bracket(NamedTuple):
    """The best bounds so far on one form, and the scalars that tighten them."""

    lower: Array
    upper: Array
    rules: Rules
    norms: Norms
    steps: Array
    status: Array  # OK while more steps can help


def first_bracket(rr: Array, nodes: Nodes, depth: ArrayLike) -> Bracket:
    """Bounds before any product. A sum of the vector's terms errs by `depth` units of rounding."""
    slack = epsilon(rr) * (depth + 2)
    zero = jnp.zeros_like(rr)
    status = jnp.where(jnp.isfinite(rr), code(Status.OK), code(Status.NONFINITE))
    return Bracket(
        lower=rr / nodes.greatest * (1 - slack),
        upper=jnp.where(rr == 0, 0, rr / nodes.least * (1 + slack)),
        rules=Rules(zero, rr, zero + nodes.left, zero + nodes.probe, zero + nodes.right),
        norms=Norms(zero, zero, rr),
        steps=jnp.zeros(rr.shape, np.int32),
        status=first_fault(status, rr == 0, Status.PRECISION_LIMIT),
    )


def guessed_bracket(gauss: Array, xx: Array, rr: Array, nodes: Nodes, depth: ArrayLike) -> Bracket:
    """Bounds from a first guess x with residual r, where `gauss` is `x^T (u + r)`."""
    rest = first_bracket(rr, nodes, depth)
    rounding = nodes.backward_error * xx + epsilon(rr) * depth * gauss
    upper = gauss + rounding + jnp.maximum(rest.upper, rr / nodes.left)
    rules = rest.rules._replace(gauss=gauss)
    norms = rest.norms._replace(xx=xx)
    return Bracket(gauss - rounding + rest.lower, upper, rules, norms, rest.steps, rest.status)


def tighten(
    old: Bracket,
    step: Scalars,
    nodes: Nodes,
    depth: ArrayLike,
    *,
    by_products: Array | None = None,
    remainder: Array | None = None,
    solving: bool = False,
) -> Bracket:
    """The bounds after a step: Radau's two rules, widened for rounding.

    Args:
        by_products: how far the products' rounding can move the form, if the caller measured it.
        remainder: another upper bound on `r^T A^-1 r`, if the caller has one.
        solving: go on until x stops improving, which is long after the form does.
    """
    rules, outside = update_rules(old.rules, step, nodes)
    gauss = rules.gauss
    norms = old.norms.update(step)
    steps = old.steps + 1
    rest = step.rr / rules.left
    rest = rest if remainder is None else jnp.minimum(rest, remainder)

    by_sums = sum_rounding(gauss, steps, depth)
    by_products = nodes.backward_error * norms.xx if by_products is None else by_products
    lower = (gauss + step.rr / rules.right) * (1 - by_sums) - by_products
    upper = jnp.where(nodes.sound, (gauss + rest) * (1 + by_sums) + by_products, jnp.inf)
    lower = jnp.maximum(old.lower, lower)
    upper = jnp.minimum(old.upper, upper)

    floor = solution_rounding(norms.xx, steps, nodes) ** 2 if solving else jnp.inf
    spent = rest <= jnp.minimum(by_products + by_sums * gauss, floor) / 8
    status = _diagnose(old, step, norms, nodes, outside | (lower > upper), spent)

    # Gauss needs no spectral interval, so it outlives a false one.
    refuted = status == code(Status.BAD_SPECTRUM)
    flat = step.curvature <= 0
    gauss_only = jnp.maximum(gauss * (1 - by_sums) - by_products, 0)
    lower = jnp.where(refuted, gauss_only, jnp.where(flat, old.lower, lower))
    upper = jnp.where(refuted, jnp.inf, jnp.where(flat, old.upper, upper))
    return Bracket(lower, upper, rules, norms, steps, status)


def _diagnose(
    old: Bracket, step: Scalars, norms: Norms, nodes: Nodes, refuted: Array, spent: Array
) -> Array:
    """The status after a step: the first of these endings that applies."""
    flat = step.curvature <= 0
    finite = jnp.isfinite(step.curvature + step.rr + norms.xx)
    negative = step.curvature < -8 * nodes.backward_error * old.norms.pp
    status = first_fault(old.status, ~finite, Status.NONFINITE)
    status = first_fault(status, negative | flat & (nodes.probe > 0), Status.NOT_POSITIVE_DEFINITE)
    status = first_fault(status, flat, Status.PRECISION_LIMIT)
    status = first_fault(status, refuted, Status.BAD_SPECTRUM)
    return first_fault(status, spent, Status.PRECISION_LIMIT)


def solution_error(bracket: Bracket, nodes: Nodes) -> Array:
    """A bound on the A-norm of the error in `x + p / right`, the right Radau rule's solution."""
    lower, upper = ends(bracket)
    direct = jnp.sqrt(bracket.rules.rr / bracket.rules.left)
    direct += solution_rounding(bracket.norms.xx, bracket.steps, nodes)
    usable = nodes.sound & (bracket.status < code(Status.BAD_SPECTRUM))
    return jnp.minimum(jnp.sqrt(upper - lower), jnp.where(usable, direct, jnp.inf))


def ends(bracket: Bracket) -> tuple[Array, Array]:
    """The bounds to report: the whole line when the form may not even be positive."""
    lost = bracket.status >= code(Status.NOT_POSITIVE_DEFINITE)
    return jnp.where(lost, -jnp.inf, bracket.lower), jnp.where(lost, jnp.inf, bracket.upper)


def estimate(bracket: Bracket) -> Array:
    """The best single value: the middle of the Radau rules, or Gauss once they give no more."""
    middle = (bracket.lower + bracket.upper) / 2
    trusted = (bracket.status == code(Status.OK)) & jnp.isfinite(middle)
    converged = jnp.clip(bracket.rules.gauss, bracket.lower, bracket.upper)
    lost = bracket.status >= code(Status.NOT_POSITIVE_DEFINITE)
    return jnp.where(lost, jnp.nan, jnp.where(trusted, middle, converged))
