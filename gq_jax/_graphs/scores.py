"""From sums over walks to scores: the caller's question, the run, and the result."""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._certify.check import check_witness, extended
from .._certify.results import Bounds
from .._core.control import only_if
from .._core.host import is_traced, under_jit
from .._core.interval import within_tolerance
from .._core.padding import bucket, padded
from .._core.programs import jit
from .._core.ranking import standings
from .._core.reductions import maxima
from .._core.status import Status, code
from .._gql.cg import depth, dots
from .._gql.state import FormInterval
from .walks import (
    Approximation,
    Vector,
    WalkMatrix,
    Witness,
    bracket,
    find_witness,
    iterate,
    residual_shape,
)

Scalar = Float[Array, ""]


class Scores(Bounds):
    """Bounds on the scores of some nodes.

    Attributes:
        indices: the nodes' rows in the adjacency matrix, in the shape of the bounds.
        steps, status, certified: as in `Bounds`. They are scalars when one run served every node.
    """

    indices: Int[Array, "*batch"]
    _names: tuple[Hashable, ...] | None = eqx.field(static=True)

    @property
    def labels(self) -> list[Any]:
        """A flat list of the nodes' labels in a NetworkX graph, or else of their indices."""
        rows = np.ravel(np.asarray(self.indices)).tolist()
        return rows if self._names is None else [self._names[row] for row in rows]


class Ranking(Scores):
    """The k highest scores, largest first. The order is exact when the status is `OK`.

    Attributes:
        ties: true at each place that could not be told from some node after it, whether that
            node is listed or not. Such places follow the best estimates.
    """

    ties: Bool[Array, " k"]

    def _summary(self) -> str:
        labels = self.labels
        ties = int(np.sum(np.asarray(self.ties)))
        shown = ", ".join(map(repr, labels[:10])) + (", ..." if len(labels) > 10 else "")
        return f"[{shown}], {ties or 'no'} {'tie' if ties == 1 else 'ties'}"


class WalkSums(NamedTuple):
    """Scores that are a multiple of `y = b + B y`."""

    walks: WalkMatrix
    b: Vector
    witness: Witness | None  # if one is known beforehand
    scale: tuple[Scalar, Scalar]  # bounds on the multiple, when no mass is lost
    leak: Vector | None  # for scores that sum to one, `leak @ y` is the share of the mass lost
    admissible: Bool[Array, ""]  # alpha is not known to be out of range


class Goal(eqx.Module):
    """The order of the top k, or else the scores of `nodes` to a tolerance."""

    k: int | None = eqx.field(static=True, default=None)
    nodes: Int[Array, "..."] | None = None
    rtol: Any = 0.0
    atol: Any = 0.0
    floor: Any = 0.0  # scores under this multiple of the mean are measured against it

    def answer(
        self, walks: WalkMatrix, lower: Vector, upper: Vector, value: Vector
    ) -> tuple[Array, Array, Array]:
        """The nodes to report, where the question is open, and the factor by which it is."""
        if self.k is not None:
            real = lambda a: jnp.where(walks.real, a, -1)
            top, ties, _ = standings(real(lower), real(upper), real(value), self.k)
            radius = (upper[top] - lower[top]) / 2
            gap = -jnp.diff(value[top])
            return top, ties, jnp.max((radius[1:] + radius[:-1]) / gap, initial=1)
        assert self.nodes is not None
        rtol, atol, floor = (
            jnp.asarray(a, lower.dtype) for a in (self.rtol, self.atol, self.floor)
        )
        atol = atol + rtol * floor * walks.mean(lower)
        low = lower[self.nodes]
        high = upper[self.nodes]
        shortfall = jnp.max((high - low) / (atol + rtol * high), initial=1)
        return self.nodes, ~within_tolerance(low, high, rtol, atol), shortfall


class _Outcome(NamedTuple):
    bounds: Bounds
    nodes: Array
    unsettled: Array
    shortfall: Array
    sums: tuple[Vector, Vector]
    last: Approximation


def _scores(system: WalkSums, lower: Vector, upper: Vector, y: Vector) -> tuple[Vector, ...]:
    """Scale bounds on y to bounds on the scores."""
    info = jnp.finfo(y.dtype)
    least, most = system.scale
    eps = float(info.eps)
    if system.leak is not None:
        # The sum of y is bounded directly, and as what it would be with no leak less what leaks.
        slack = eps * (2 * depth(y[:, None]) + 24)  # for these sums, and that in `leak`
        low = lower * (1 - slack)
        high = upper * (1 + slack)
        both = jnp.stack([low, high, system.leak * low, system.leak * high], axis=1)
        low, high, leaks_low, leaks_high = dots(both, jnp.ones_like(both))
        small = jnp.fmax(low, (1 - slack - leaks_high) / most)
        large = jnp.fmin(high, (1 + slack - leaks_low) / least)
        least = 1 / large
        most = 1 / small
    lower = jnp.minimum(lower * (least * (1 - 3 * eps)), info.max)
    upper = jnp.maximum(upper * (most * (1 + 3 * eps)), info.tiny)
    value = jnp.where(jnp.isfinite(upper), y * (least / 2 + most / 2), lower)
    return lower, upper, jnp.clip(value, lower, upper)


@jit
def _conclude(
    system: WalkSums,
    question: Goal,
    last: Approximation,
    witness: Witness | None,
    known: tuple[Vector, Vector] | None = None,
) -> _Outcome:
    lower, upper, _ = bracket(system.walks, system.b, last, witness)
    if known is not None:
        lower = jnp.maximum(lower, known[0])
        upper = jnp.minimum(upper, known[1])
    scores = _scores(system, lower, upper, last.y)
    nodes, unsettled, shortfall = question.answer(system.walks, *scores)
    bounded = ~maxima(~jnp.isfinite(upper))[0]
    # Negative curvature means that the sums diverge. Of the other endings, the caller names one.
    diverged = ~bounded & (last.status == code(Status.NOT_POSITIVE_DEFINITE))
    overflowed = (~bounded & (last.status == code(Status.NONFINITE))) | jnp.any(nodes < 0)
    status = jnp.select(
        [diverged | ~system.admissible, overflowed, bounded & ~unsettled.any()],
        [code(Status.BAD_SPECTRUM), code(Status.NONFINITE), code(Status.OK)],
        jnp.where(last.status == code(Status.MAX_STEPS), last.status, code(Status.PRECISION_LIMIT)),
    )
    lost = (status == code(Status.BAD_SPECTRUM)) | (nodes < 0)
    widest = zip(scores, (0, jnp.inf, jnp.nan), strict=True)
    low, high, value = (jnp.where(lost, fill, score[nodes]) for score, fill in widest)
    found = FormInterval(low, high, value, high, last.steps, status)
    return _Outcome(
        check_witness(found, bounded & system.admissible),
        nodes,
        unsettled,
        shortfall,
        (lower, upper),
        last,
    )


def _counted(last: Approximation, earlier: Array, limit: Array) -> Approximation:
    steps = last.steps + earlier
    spent = (steps >= limit) & (last.status == code(Status.OK))
    return last._replace(steps=steps, status=jnp.where(spent, code(Status.MAX_STEPS), last.status))


@jit
def _attempt(system: WalkSums, question: Goal, limit: Array, earlier: Array) -> _Outcome:
    def judge(now: Approximation) -> tuple[Array, Array, _Outcome]:
        outcome = _conclude(system, question, _counted(now, earlier, limit), system.witness)
        return outcome.bounds.certified & ~outcome.unsettled.any(), outcome.shortfall, outcome

    return iterate(system.walks, system.b, judge, jnp.where(system.admissible, limit - earlier, 0))


def _sharpen(system: WalkSums, question: Goal, limit: Array, first: _Outcome) -> _Outcome:
    """Bound the same iterate again, with a witness made to fit its residual.

    The first witness lets the rounding at a hub widen every interval, which float32 cannot afford.
    """
    shape = residual_shape(system.walks, system.b, first.last)
    witness, search = find_witness(system.walks, shape, limit - first.last.steps)
    search = _counted(search, first.last.steps, limit)
    last = first.last._replace(steps=search.steps, status=search.status)
    return _conclude(system, question, last, witness, first.sums)


@jit
def _with_witness(system: WalkSums, limit: Array) -> tuple[WalkSums, Array]:
    budget = jnp.where(system.admissible, limit // 2, 0)
    witness, search = find_witness(system.walks, jnp.ones_like(system.b), budget)
    admissible = system.admissible & (search.status != code(Status.NOT_POSITIVE_DEFINITE))
    return system._replace(witness=witness, admissible=admissible), search.steps


def _in_bucket(system: WalkSums, question: Goal) -> tuple[WalkSums, Goal]:
    """The same problem with more nodes, which no walk reaches, if it is small and concrete."""
    walks = system.walks
    if is_traced(system, question) or under_jit() or (links := walks.links.padded()) is None:
        return system, question
    grown = lambda tree, fill=0: jax.tree.map(
        lambda a: padded(a, links.size, fill) if np.ndim(a) else a, tree
    )
    degrees, basis = grown((walks.degrees, walks.basis), 1)
    walks = WalkMatrix(links, walks.alpha, degrees, basis, grown(walks.rounding), walks.symmetric)
    b, leak = grown((system.b, system.leak))
    system = system._replace(walks=walks, b=b, witness=grown(system.witness), leak=leak)
    if question.nodes is not None and question.nodes.size:
        nodes = np.asarray(question.nodes).ravel()
        question = dataclasses.replace(question, nodes=padded(nodes, bucket(nodes.size), nodes[0]))
    return system, question


def score(system: WalkSums, question: Goal, limit: Any, names: Any, *, even: bool) -> Any:
    """Answer the question. `even` says that b is nowhere small, so an iterate can be a witness."""
    earlier: Any = np.int32(0)
    nodes = question.nodes
    system, question = _in_bucket(system, question)
    if system.witness is None and not even:
        system, earlier = _with_witness(system, limit)
    outcome = _attempt(system, question, limit, earlier)
    status = outcome.bounds.status if is_traced(outcome) else np.asarray(outcome.bounds.status)
    sharpen = lambda first: _sharpen(system, question, limit, first)
    outcome = only_if(status == code(Status.PRECISION_LIMIT), sharpen, outcome)
    bounds = outcome.bounds
    indices = outcome.nodes
    if nodes is not None and nodes is not question.nodes:
        cut = lambda a: np.asarray(a)[: nodes.size].reshape(nodes.shape) if a.ndim else a
        bounds, indices = jax.device_put(jax.tree.map(cut, (bounds, indices)))
    if question.k is None:
        return extended(bounds, Scores, indices=indices, _names=names)
    return extended(bounds, Ranking, indices=indices, _names=names, ties=outcome.unsettled)
