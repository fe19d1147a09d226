"""Sums over walks, `y = b + B y` with B nonnegative, bracketed at every node by one run.

A witness is a positive w with `w - B w >= c > 0`. By Collatz and Wielandt it proves that the
spectral radius of B is below one, so `(I - B)^-1` is nonnegative. An iterate with residual r then
errs by between `min(r / c) w` and `max(r / c) w`. When b is positive, a good iterate is its own
witness. The last residual is computed afresh, with a worst-case bound on its rounding, so the
bounds owe nothing to the iteration that found the iterate.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, Bool, Float, Int

from .._core.control import loop_again
from .._core.mesh import varying_like
from .._core.programs import jit
from .._core.reductions import maxima
from .._core.scaling import epsilon
from .._core.status import Status, code, first_fault
from .._gql.cg import SideBySide, conjugate, dots
from .._gql.loop import refine_while
from .._gql.rounding import Norms
from .._matrices import sparse
from .._matrices.sliced import Columns

Vector = Float[Array, " n"]
State = TypeVar("State")
HEAVIEST = 2.0**20  # no weight may exceed this, which limits the harm of underflow


class WalkMatrix(eqx.Module):
    """`B = alpha A^T D^-1`."""

    links: sparse.SparseMatrix  # A^T
    alpha: Float[Array, ""]
    degrees: Float[Array, ""] | Vector  # the diagonal of D
    basis: Float[Array, ""] | Vector  # its root, in which basis an undirected B is symmetric
    rounding: Vector  # the relative error in a row of `b + B y - y`
    symmetric: bool = eqx.field(static=True)

    @property
    def real(self) -> Bool[Array, " n"]:
        """Which nodes are not padding. On the others b, y and the rounding are all zero."""
        return self.rounding > 0

    def mean(self, values: Vector) -> Array:
        """The mean over the real nodes."""
        return jnp.mean(values, where=self.real)

    def greatest(self, *vectors: Vector) -> tuple[Array, ...]:
        """The greatest entry of each over the real nodes, or zero."""
        return maxima(*(jnp.where(self.real, vector, 0) for vector in vectors))

    def spread(self, y: Vector) -> Vector:
        """`B y`."""
        # XLA divides once per node, where it would multiply by a reciprocal once per edge.
        links = self.links
        column = (y / self.degrees)[:, None]
        arriving = links.multiply(column) if self.symmetric else links.one_way(column)
        return self.alpha * arriving[:, 0]


def incoming_links(weights: Any, symmetric: bool, dtype: Any) -> tuple[sparse.SparseMatrix, Any]:
    """`A^T` on the device, and the most roundings that a term of each row can meet in a product."""
    transposed = weights if symmetric else scipy.sparse.csr_array(weights.T)
    links = sparse.from_scipy(transposed, dtype)
    if links.pieces is None:
        return links, np.diff(transposed.indptr)
    longest = np.diff(np.asarray(links.pieces.indptr)).max()
    count = np.bincount(np.asarray(links.pieces.row), minlength=links.size)
    return links, np.minimum(np.diff(transposed.indptr), longest + count)


class Witness(NamedTuple):
    """`vector - B vector >= margin`. It proves something only where both are positive."""

    vector: Vector
    margin: Vector


class Approximation(NamedTuple):
    """An approximate y, with `residual = b + B y - y`."""

    y: Vector
    residual: Vector
    steps: Int[Array, ""]
    status: Int[Array, ""]


def _residual_rounding(walks: WalkMatrix, b: Vector, now: Approximation, reach: Array) -> Vector:
    """The error in a computed residual. `reach` bounds `B |y| - B y`."""
    info = jnp.finfo(b.dtype)
    size = jnp.abs(now.y)
    # Underflow loses at most `tiny` of either factor of a term, in up to 2**16 terms per rounding.
    flushed = (
        2**18 * float(info.tiny / info.eps) * (HEAVIEST + walks.greatest(size / walks.degrees)[0])
    )
    flushed *= 1 + walks.alpha
    return walks.rounding * (size + jnp.abs(now.residual) + b + reach + flushed)


def own_witness(walks: WalkMatrix, b: Vector, now: Approximation) -> Witness:
    """An iterate as a witness."""
    rounding = _residual_rounding(walks, b, now, jnp.zeros((), b.dtype))
    return Witness(now.y, b - now.residual - rounding)


def bracket(
    walks: WalkMatrix, b: Vector, now: Approximation, witness: Witness | None
) -> tuple[Vector, Vector, Bool[Array, ""]]:
    """Bounds on every entry of y, and whether the witness holds. Without it they are b and inf."""
    eps = epsilon(b)
    reach = jnp.zeros((), b.dtype)
    if witness is None:
        witness = own_witness(walks, b, now)
    else:
        below = walks.greatest(-now.y / witness.vector)[0]
        reach = 2 * below * witness.vector
    w, c = witness
    rounding = _residual_rounding(walks, b, now, reach)
    useless = ~((w > 0) & (c > 0) & jnp.isfinite(w + c + rounding))
    ratios = (
        jnp.where(useless, jnp.inf, (rounding + r) / c) for r in (-now.residual, now.residual)
    )
    below, above = (most * (1 + 4 * eps) for most in walks.greatest(*ratios))
    holds = jnp.isfinite(below + above)
    last_place = eps * jnp.abs(now.y)
    lower = jnp.maximum(jnp.where(holds, now.y - (below * w + last_place), 0), b * (1 - 2 * eps))
    return lower, jnp.where(holds, now.y + (above * w + last_place), jnp.inf), holds


# Whether an iterate is good enough, if not a guess at the factor by which it falls short, and
# whatever the caller wants of the last one.
Judge = Callable[[Approximation], tuple[Array, Array, Any]]


def iterate(walks: WalkMatrix, b: Vector, judge: Judge, limit: Array) -> Any:
    """Improve y until it is good enough: by CG if undirected, else by the power series."""
    run = _conjugate_gradients if walks.symmetric else _power_series
    return run(dataclasses.replace(walks, links=walks.links.for_run()), b, judge, limit)


def _until(
    judge: Judge,
    view: Callable[[State, Array], Approximation],
    allowed: Callable[[State], Array],
    advance: Callable[[State], State],
    size: Callable[[State], Array],
    start: State,
) -> Any:
    """What the judge makes of the last state.

    A check costs half a product, so the next waits for the residual's `size` to shrink. The last
    check, of `view(state, True)`, is a pass of the same loop, so that it compiles once.
    """

    def check(state: State, settled: Array, due: Array, _: object) -> tuple:
        def wanted(pair: tuple[State, Array]) -> Array:
            state, is_first = pair
            return allowed(state) & ~settled & (is_first | ~(size(state) <= due))

        step = lambda pair, _: (advance(pair[0]), jnp.array(False))
        state, _ = refine_while(wanted, step, (state, jnp.array(True)))
        last = settled | ~allowed(state)
        now_settled, shortfall, result = judge(view(state, last))
        next_due = size(state) / jnp.fmin(jnp.maximum(shortfall, 1) / 3, 32)
        return ~last, state, now_settled, next_due, result

    no = jnp.array(False)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: judge(view(start, no))[2]))
    first = varying_like((~no, start, no, jnp.full_like(size(start), np.inf), blank))
    return loop_again(check, *first)[-1]


class _Directions(NamedTuple):
    """Conjugate gradients for `I - B`, in the basis where that is symmetric."""

    x: Columns
    r: Columns
    p: Columns
    rr: Array
    norms: Norms
    steps: Array
    status: Array


def _conjugate_gradients(walks: WalkMatrix, b: Vector, judge: Judge, limit: Array) -> Any:
    eps = epsilon(b)
    plain = lambda column: column[:, 0] * walks.basis

    def advance(old: _Directions) -> _Directions:
        q = old.p - (walks.spread(plain(old.p)) / walks.basis)[:, None]
        r, p, step = conjugate(SideBySide(), old.rr, old.r, old.p, q)
        norms = old.norms.update(step)
        curvature = step.curvature
        status = first_fault(old.status, ~jnp.isfinite(curvature + step.rr), Status.NONFINITE)
        negative = curvature < -2 * eps * old.norms.pp
        status = first_fault(status, negative, Status.NOT_POSITIVE_DEFINITE)
        # The iteration should outlast the residual that is computed afresh.
        spent = (curvature <= 0) | (step.rr <= (eps / 8) ** 2 * norms.xx)
        status = first_fault(status, spent, Status.PRECISION_LIMIT)
        x = old.x + step.alpha[None] * old.p
        return _Directions(x, r, p, step.rr, norms, old.steps + 1, status)

    def view(now: _Directions, last: Array) -> Approximation:
        y = plain(now.x)
        residual = jax.lax.cond(last, lambda: b + walks.spread(y) - y, lambda: plain(now.r))
        return Approximation(y, residual, now.steps + last.astype(np.int32), now.status[0])

    r = (b / walks.basis)[:, None]
    ok = jnp.full(1, Status.OK, np.int32)
    rr = dots(r, r)
    zero = jnp.zeros(1, b.dtype)
    start = _Directions(jnp.zeros_like(r), r, r, rr, Norms(zero, zero, rr), jnp.int32(0), ok)
    # One product is kept for the residual.
    allowed = lambda now: (now.status[0] == code(Status.OK)) & (now.steps < limit - 1)
    return _until(judge, view, allowed, advance, lambda now: jnp.sqrt(now.rr[0]), start)


def _power_series(walks: WalkMatrix, b: Vector, judge: Judge, limit: Array) -> Any:
    eps = epsilon(b)

    def advance(now: Approximation) -> Approximation:
        y = now.y + now.residual
        residual = b + walks.spread(y) - y
        status = first_fault(now.status, ~jnp.isfinite(residual.sum()), Status.NONFINITE)
        still = jnp.all(jnp.abs(residual) <= eps * (y + eps * walks.mean(y)))
        status = first_fault(status, still, Status.PRECISION_LIMIT)
        return Approximation(y, residual, now.steps + 1, status)

    allowed = lambda now: (now.status == code(Status.OK)) & (now.steps < limit)
    start = Approximation(jnp.zeros_like(b), b, jnp.zeros((), np.int32), jnp.int32(Status.OK))
    size = lambda now: jnp.abs(now.residual).max()
    return _until(judge, lambda now, _: now, allowed, advance, size, start)


@jit
def find_witness(walks: WalkMatrix, shape: Vector, limit: Array) -> tuple[Witness, Approximation]:
    """A witness whose margin is roughly in proportion to the positive vector `shape`."""
    b = jnp.where(walks.real, shape / shape.max(), 0)

    def judge(now: Approximation) -> tuple[Array, Array, Approximation]:
        shortfall = 8 * walks.greatest(jnp.abs(now.residual) / b)[0]
        return shortfall <= 1, shortfall, now

    last = iterate(walks, b, judge, limit)
    return own_witness(walks, b, last), last


@jit
def residual_shape(walks: WalkMatrix, b: Vector, now: Approximation) -> Vector:
    """The margin of the witness that suits this iterate best."""
    size = jnp.abs(now.residual) + _residual_rounding(walks, b, now, jnp.zeros((), b.dtype))
    return size + walks.mean(size) / 256
