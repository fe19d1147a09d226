"""The chance of each item, the diagonal of `K = L (L + I)^-1`, and their sum.

`K_ii = L_ii - u^T (L + I)^-1 u` with u the item's row of L, which keeps small chances accurate.
"""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike

from .. import _inputs as inputs
from .._certify.check import check_forms, combined
from .._certify.results import Bounds
from .._core import limits
from .._core.batching import chunk_size, in_batches
from .._core.devices import on_their_device
from .._core.host import is_traced
from .._core.interval import within_tolerance
from .._core.programs import jit
from .._core.scaling import epsilon
from .._core.status import Status, code, lenient_status, report_result
from .._forms.bif import quadratic
from .._forms.variance import variance_of
from .._gql import arguments
from .._gql.cg import depth, dots
from .._gql.scheduler import Task
from .._gql.settings import Settings
from .._gql.state import FormInterval
from .._inverse.forms import sparse_forms
from .._inverse.vectors import MatrixRows, Purpose, pose
from .._matrices.dense import DenseMatrix
from .._matrices.features import FeatureMatrix, inner_products
from .._matrices.matrix import Matrix
from .._operator.build import build
from .._operator.floor import Floor
from .._operator.operator import Operator
from .._plan.escalate import Call, escalate
from .._plan.question import ask


@on_their_device
def marginals(
    L: Any,
    items: Any = None,
    *,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: ArrayLike | None = None,
    throw: bool = True,
    method: str = "auto",
    progress: bool = False,
) -> Bounds:
    """Bounds on the chance that each item is in a sample of free size.

    Each item takes one form. The result is differentiable in the kernel.

    Args:
        L: a positive semidefinite kernel: an operator, or anything that `as_operator` takes.
        items: indices in any shape, or one mask. None means all the items.
        rtol, atol, max_steps, throw, method: as for `bif`, but of the chance.
        progress: show a bar, as for `gq.inverse_diagonal`. Features are too quick to need one.

    Returns:
        `Bounds` in the shape of `items`.

    Raises:
        ValueError: if the kernel proves not to be finite and semidefinite.

    Source:
        The marginal kernel `L (L + I)^-1`, as in Kulesza and Taskar (2012).

    Example:
        ```python
        A = np.array([[2.0, 1.0], [1.0, 2.0]])
        assert np.allclose(gq.dpp.marginals(A).value, 5 / 8, rtol=1e-3)
        ```
    """
    op = build(L, effort="survey")
    items = np.arange(op.size) if items is None else items
    if not is_traced(items) and np.asarray(items).dtype == np.bool_:
        items = np.flatnonzero(inputs.as_one_set(items, op.size, "items"))
    lenient = rtol is None
    rtol, atol = arguments.tolerances(op, rtol, atol)
    limit, _ = arguments.step_limit(op, max_steps)
    items = inputs.as_indices(items, op.size, "items")
    shifted = _shifted(op) if op.matrix.half is None else build(op, ridge=1.0)
    question = ask(
        (shifted, items, atol, limit),
        forms=items.size,
        rtol=rtol,
        method=method,
        limited=max_steps is not None,
    )

    def by_features(dual: Operator, settings: Settings, limit: ArrayLike) -> Bounds:
        return _by_features(dual, op, items, (rtol, atol, limit), lenient, settings)

    if op.matrix.rank is None:
        ridge, prior, error, fault = _diagonal_at(op, items)
        posed = pose(op, [(items, items, ridge, 1)], (prior, error, rtol, atol, fault), limit)
        bounds = sparse_forms(_CHANCES[lenient], shifted, MatrixRows(), posed, question, progress)
    else:
        bounds = escalate(shifted, question, Call(by_features, limit))
    report_result(bounds, throw)
    return bounds


@on_their_device
def expected_size(
    L: Any,
    *,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: ArrayLike | None = None,
    throw: bool = True,
    method: str = "auto",
) -> Bounds:
    """Bounds on the mean size of a sample: the sum of all the `marginals`, whose options it has.

    Args:
        L: a positive semidefinite kernel: an operator, or anything that `as_operator` takes.
        rtol, atol, max_steps, throw, method: as for `marginals`.

    Returns:
        `Bounds` on one number.

    Raises:
        ValueError: if the kernel proves not to be finite and semidefinite.

    Source:
        That of `marginals`.

    Example:
        ```python
        A = np.array([[2.0, 1.0], [1.0, 2.0]])
        size = gq.dpp.expected_size(A)
        assert size.lower <= 5 / 4 <= size.upper
        ```
    """
    op = build(L, effort="survey")
    if any(np.ndim(a) for a in (rtol, atol, max_steps) if a is not None):
        raise ValueError("rtol, atol and max_steps must be scalars here. For several use jax.vmap.")
    atol = inputs.as_nonnegative(atol, "atol") / op.size
    each = marginals(op, rtol=rtol, atol=atol, max_steps=max_steps, throw=False, method=method)
    bounds = _total(each)
    report_result(bounds, throw)
    return bounds


@jit
def _total(b: Bounds) -> Bounds:
    add = lambda a: dots(a[:, None], jnp.ones_like(a)[:, None])[0]
    slack = epsilon(b.value) * (2 + depth(b.value[:, None]))
    return combined(
        [b],
        Bounds,
        lower=add(b.lower) * (1 - slack),
        upper=add(b.upper) * (1 + slack),
        value=add(b.value),
        steps=b.steps.sum(dtype=np.int32),
        status=b.status.max(),
    )


@jit
def _shifted(op: Operator) -> Operator:
    """`L + I`, or for features its dual, which has a row for each of them."""
    op = dataclasses.replace(op, preconditioner=None)
    if op.matrix.rank is None:
        return _plus_identity(op)
    F = _weighted(op)
    error = op.spectrum.backward_error
    if F.shape[1] > max(2 * op.size, limits.WIDE_FEATURES):  # its square would dwarf F itself
        dual = build(FeatureMatrix(F.T, jnp.ones_like(F[0])), effort="survey")
    else:
        dual = build(DenseMatrix(inner_products(F, F)), effort="survey")
    share = jnp.asarray(epsilon(F) * op.matrix.roundoff(), F.dtype)
    dual = dataclasses.replace(dual, matrix=dual.matrix.perturbed(share=share))
    return _plus_identity(dual, error)


def _weighted(op: Operator) -> Array:
    return op.matrix.root() * lax.rsqrt(1 + op.ridge).reshape(-1, 1)


def _as_chances(found: FormInterval, fault: Array) -> FormInterval:
    status = jnp.maximum(found.status, fault.astype(np.int32))
    lost = status >= code(Status.NOT_POSITIVE_DEFINITE)
    flushed = 4 * float(jnp.finfo(found.value.dtype).tiny)  # of the diagonal entry, or of its form
    lower = jnp.where(lost, 0, jnp.clip(found.lower - flushed, 0, 1))
    upper = jnp.where(lost, 1, jnp.minimum(found.upper + flushed, 1))
    value = jnp.where(lost, jnp.nan, jnp.minimum(found.value, 1))
    return FormInterval(lower, upper, value, found.error, found.steps, status)


def _fault(op: Operator, items: Array) -> Array:
    return jnp.where(items < 0, code(Status.NONFINITE), op.spectrum.status)


def _plus_identity(op: Operator, error: ArrayLike = 0) -> Operator:
    """`op + I`, whose products err by so much more, in units of eps."""
    own = op.spectrum
    eps = epsilon(op)
    error = lax.stop_gradient(own.backward_error + error) + 4
    rounding = 2 * eps * jnp.minimum(own.upper, error)  # of the entries, as under any ridge
    one = jnp.ones_like(rounding)
    floor = Floor.given(1 - rounding).or_else(Floor.estimated(one), rounding < 0.5)
    spectrum = own._replace(
        floor=floor.provided(op.matrix.perturbation.semidefinite),
        upper=(own.upper + 1) * (1 + 2 * eps),
        backward_error=error,
        singular=jnp.array(False),
        verified=0 * one,
    )
    return dataclasses.replace(op, ridge=op.ridge + 1, spectrum=spectrum, searched=True)


@jit
def _diagonal_at(op: Operator, items: Array) -> tuple[Array, Array, Array, Array]:
    """The items' ridge, their diagonal entries, what the perturbation adds, and any fault."""
    matrix = op.matrix
    ridge = jnp.broadcast_to(op.ridge, op.size)[items]
    if matrix.sparse or matrix.cheap_entries:
        own = matrix.diagonal()[items]
    else:
        own = in_batches(jax.vmap(lambda i: matrix.row(i)[i]), matrix.width, items)
    prior = own + ridge
    return ridge, prior, _error_in_row(*lax.stop_gradient((matrix, prior))), _fault(op, items)


def _error_in_row(matrix: Matrix, prior: Array) -> Array:
    """How far a perturbation E of an item's own row moves its chance: by `|E_ii| + 2 |E_i x|`.

    The solution x of its form has a squared length of at most one, and at most the diagonal entry.
    """
    lost = matrix.perturbation
    length = jnp.sqrt(jnp.clip(prior, 0, 1))
    if lost.norm is None:
        return jnp.zeros_like(prior)
    error = lost.norm * (1 + 2 * length)
    if lost.share is None:
        return error
    row = jnp.sqrt(jnp.abs(prior) * jnp.abs(matrix.diagonal()).sum())
    return jnp.minimum(error, lost.share * (jnp.abs(prior) + 2 * row * length))


def _at_most_one(chance: FormInterval) -> FormInterval:
    return chance._replace(upper=jnp.minimum(chance.upper, 1))


def _chance(form: FormInterval, question: tuple, lenient: bool) -> FormInterval:
    prior, error, rtol, _, fault = question
    found = _at_most_one(variance_of(jax.tree.map(jnp.ravel, form), prior, error))
    enough = rtol * jnp.minimum(prior, 1) if lenient else -1
    status = lenient_status(found.status, found.upper - found.lower, enough)
    return _as_chances(found._replace(status=status), fault)


def _is_close(form: FormInterval, question: tuple) -> Array:
    found = _at_most_one(variance_of(form, *question[:2]))
    return within_tolerance(found.lower, found.upper, *question[2:4])


_CHANCES = {
    flag: Purpose(Task(_is_close), partial(_chance, lenient=flag)) for flag in (False, True)
}


@partial(jit, static_argnums=(4, 5))
def _by_features(
    dual: Operator, op: Operator, items: Array, options: tuple, lenient: bool, settings: Settings
) -> Bounds:
    """`K_ii = (D_i + f^T (I + F^T F)^-1 f) / (1 + D_i)`, with F's rows over `sqrt(1 + D)`."""

    def of_chunk(items: Array, rtol: Array, atol: Array, max_steps: Array) -> Bounds:
        f = _weighted(op)[items]
        own = jnp.broadcast_to(op.ridge, op.size)[items]
        eps = epsilon(op)
        b = quadratic(dual, f, rtol, atol, max_steps, settings)
        chance = lambda form: (own + form) / (1 + own)
        lower = chance(jnp.maximum(b.lower, 0)) * (1 - 4 * eps)
        upper = chance(b.upper) * (1 + 4 * eps)
        enough = rtol.astype(op.dtype) * jnp.minimum(jnp.sum(f * f, axis=1), 1)
        status = lenient_status(b.status, upper - lower, enough) if lenient else b.status
        found = FormInterval(lower, upper, chance(b.value), upper, b.steps, status)
        return check_forms(_as_chances(found, _fault(op, items)), dual, items.shape)

    return in_batches(of_chunk, chunk_size(dual.size, dual.matrix.width), items, *options)
