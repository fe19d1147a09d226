"""The quadrature rules of Algorithms 1 and 5, as recurrences on the scalars of conjugate gradients.

Gauss grows by `alpha * rr`, where `rr` is the squared residual. A Radau rule adds `rr / pivot` to
Gauss, where `pivot` is the last pivot of the Jacobi matrix once it is extended to have the rule's
fixed node as an eigenvalue. Every function works elementwise.

These bounds on `u^T A^-1 u` are Golub and Meurant's ("Matrices, Moments and Quadrature"). Li, Sra
and Jegelka (arXiv:1512.01904, "the paper") prove in section 4 that they tighten, and how fast.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._core.batching import where_each
from .._core.host import namespace
from .._core.scaling import epsilon
from .cg import Scalars


class Nodes(NamedTuple):
    """What the rules need to know of the matrix."""

    least: Array  # lambda_min, which holds as it stands before the first product
    greatest: Array  # lambda_max, or infinity when it is only an estimate
    left: Array  # lambda_min, set back for rounding
    probe: Array  # further back: a Ritz value below this is no rounding error
    right: Array
    backward_error: Array  # a computed product is exact for a matrix this close to A
    sound: Array  # whether `left` gives upper bounds at this precision


def place_nodes(least: Array, greatest: Array, error: Array, evenness: Array | None) -> Nodes:
    """Set the fixed nodes back from a spectral interval.

    When the backward error swallows `least`, the left node stands on a floor, which only decides
    when to stop. For a semidefinite kernel the floor gives upper bounds too: eigenvalues below it
    count as zero. Such a kernel comes with its `evenness`, its least positive diagonal entry over
    its greatest, which lowers the floor so that small items are not mistaken for rounding.
    """
    xp = namespace(least, greatest, error)
    eps = epsilon(least)
    semidefinite = evenness is not None
    left = least * (1 - eps**0.5) - 2 * error
    sound = left > xp.maximum(error, least / 2) if semidefinite else left > error
    floor = xp.maximum(least / 2, eps / 16 * (1 if evenness is None else evenness))
    # The computed Ritz values stray above the spectrum by a share that grows with the condition.
    stray = xp.where(least > 4 * error, 4 * error / least, 1)
    probe = least * (1 - 2 * eps**0.5) - 64 * error
    right = greatest * (1 + eps**0.5 + stray) + error
    left = xp.where(sound, left, floor)
    return Nodes(least, greatest, left, probe, right, error, sound | semidefinite)


def radau_pivot(pivot: Array, node: Array, step: Scalars) -> tuple[Array, Array]:
    """The next pivot for a fixed node, and the margin whose sign places the node.

    The margin is positive when the node is below every Ritz value, and negative when it is above.
    """
    margin = 1 - step.alpha * pivot
    return node + step.beta * pivot / jnp.where(margin == 0, 1, margin), margin


class Rules(NamedTuple):
    """Gauss, and the pivots of Radau's rule at each node: the left one bounds from above."""

    gauss: Array
    rr: Array
    left: Array
    probe: Array
    right: Array


def update_rules(old: Rules, step: Scalars, nodes: Nodes) -> tuple[Rules, Array]:
    """The next iterate, and whether a Ritz value has shown the spectral interval to be false."""
    left, left_margin = radau_pivot(old.left, nodes.left, step)
    probe, probe_margin = radau_pivot(old.probe, nodes.probe, step)
    right, right_margin = radau_pivot(old.right, nodes.right, step)
    probed = nodes.probe > 0
    capped = jnp.isfinite(nodes.right)
    # A Ritz value between the two left nodes is rounding, so the probe takes over. With no room
    # for a probe the recurrence restarts from its node, which is always a valid pivot.
    left = jnp.where(left_margin > 0, left, jnp.where(probed, probe, nodes.left))
    right = jnp.where(capped, right, jnp.inf)
    outside = (probed & (probe_margin <= 0)) | (capped & ((right_margin >= 0) | (right <= 0)))
    return Rules(old.gauss + step.alpha * old.rr, step.rr, left, probe, right), outside


class Textbook(NamedTuple):
    """All four rules as printed: with the spectral interval as given, and no rounding bound."""

    gauss: Array
    radau_right: Array
    radau_left: Array
    lobatto: Array
    pivots: tuple[Array, Array]
    nodes: tuple[Array, Array]

    @staticmethod
    def start(rr: Array, low: Array, high: Array) -> "Textbook":
        """Iterate zero, which needs no product."""
        upper = jnp.where(rr == 0, 0, rr / low)
        ones = jnp.ones_like(rr)
        nodes = (low * ones, high * ones)
        return Textbook(jnp.zeros_like(rr), rr / high, upper, upper, nodes, nodes)

    def update(self, rr: Array, step: Scalars) -> "Textbook":
        """The iterate after a step from the squared residual `rr`."""
        low, high = self.nodes
        alpha = step.alpha
        gauss = self.gauss + alpha * rr
        left, below = radau_pivot(self.pivots[0], low, step)
        right, above = radau_pivot(self.pivots[1], high, step)
        # A Ritz value that meets its node ends the recurrence. The node is always a valid pivot.
        left = jnp.where(below > 0, left, low)
        right = jnp.where((above < 0) & (right > 0), right, high)
        upper = gauss + jnp.where(step.rr == 0, 0, step.rr / left)
        inside = (below > 0) & (above < 0)
        spread = (high - low) * above / jnp.where(inside, above - below, 1)
        lobatto = gauss + alpha * rr * spread * below / (low + spread * alpha * self.pivots[0])
        lobatto = jnp.where(inside, lobatto, upper)
        moved = Textbook(gauss, gauss + step.rr / right, upper, lobatto, (left, right), self.nodes)
        # With no step left to take, Gauss and Lobatto catch up with the Radau rules.
        return where_each(alpha > 0, moved, self._replace(gauss=self[1], lobatto=self[2]))
