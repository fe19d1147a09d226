"""An operator's entries in the places of a `Sparsity`, for the host and for derivatives."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import _inputs as inputs
from .._certify.inversion import Given, Inversion, failed, inverted
from .._core.callback import on_host
from .._core.host import in_numpy, is_traced
from .._factor.null_space import NullSpace
from .._factor.sparsity import Sparsity
from .._matrices import sparse
from .._matrices.matrix import Matrix
from .._operator.operator import Operator


def arranged(matrix: Any, sparsity: Sparsity, like: Any = None) -> Matrix:
    """A sparse matrix with one value in each place. It takes its layout from one `like` it."""
    if like is not None and matrix.pattern is like.pattern:
        return matrix
    _, rows, columns = matrix.pattern
    values = matrix.values
    if is_traced(rows, columns):
        described = jax.ShapeDtypeStruct(rows.shape, np.int32)
        places = on_host(_places, sparsity, described, (rows, columns, values != 0))
    else:
        matters = is_traced(values) or np.asarray(values) != 0
        places = _places(sparsity, (np.asarray(rows), np.asarray(columns), matters))
        if np.array_equal(places, np.arange(sparsity.count)):
            return matrix
    return with_values(sparsity, places, values, matrix.low, like).perturbed(matrix.perturbation)


def _places(sparsity: Sparsity, entries: tuple) -> np.ndarray:
    """Those of some entries, of which only zeros may lie outside the pattern."""
    rows, columns, matters = entries
    places = sparsity.places(rows, columns)
    if np.any((places < 0) & matters):
        raise ValueError(
            "The matrix has an entry outside the pattern that was analysed. Call gq.factor on a "
            "matrix that stores every entry that can become nonzero, with explicit zeros if "
            "necessary. gq.linear_combination makes such a matrix."
        )
    return places


def with_values(sparsity: Sparsity, places: Any, values: Any, low: Any, like: Any) -> Matrix:
    """The sparse matrix that has these values in these places, and zeros in the others."""
    in_order = not is_traced(places) and np.array_equal(places, np.arange(sparsity.count))

    def spread(part: Any) -> Array:
        if in_order:
            return part
        if is_traced(part, places):
            return jnp.zeros(sparsity.count, part.dtype).at[places].add(part)
        sums = np.bincount(places + 1, np.asarray(part), sparsity.count + 1)
        return jax.device_put(sums[1:].astype(part.dtype))

    if like is None or like.dtype != values.dtype:
        like = sparse.from_scipy(sparsity.matrix(np.ones(sparsity.count)), values.dtype)
    return dataclasses.replace(like, values=spread(values), low=jax.tree.map(spread, low))


def stored_values(op: Operator, sparsity: Sparsity) -> Float[Array, " count"]:
    """The values of an arranged operator, ridge included. It is for their derivatives."""
    matrix: Any = op.matrix
    ridge = jnp.broadcast_to(op.ridge, op.size)
    if sparsity.is_full:
        return (matrix.to_dense() + jnp.diag(ridge)).ravel()
    _, rows, columns = matrix.pattern
    return matrix.values + jnp.where(rows == columns, ridge[rows] if op.ridge.ndim else op.ridge, 0)


class Entries(NamedTuple):
    """All that the host reads of an operator, in the working precision."""

    values: Array
    low: Array | None
    ridge: Array
    share: Any  # of itself, by which each entry may be off
    moved: Any  # the norm of any other error in the entries
    least: Any  # a floor that the operator came with


def entries_of(op: Operator, sparsity: Sparsity) -> Entries:
    """Those of an arranged operator. For a full pattern it may be of any kind."""
    matrix: Any = op.matrix
    lost = matrix.perturbation
    zero = op.dtype.type(0)
    low = matrix.low if matrix.readable else None
    values = matrix.to_dense() if sparsity.is_full else matrix.values
    if sparsity.is_full and low is not None:
        low = dataclasses.replace(matrix, values=low).to_dense()
    share = lost.share if matrix.sparse and lost.share is not None else zero
    moved = lost.beyond_share if matrix.sparse else lost.norm
    if not matrix.readable:  # its entries were computed
        moved = op.spectrum.backward_error * np.finfo(op.dtype).eps
    least = zero
    if op.searched:
        floor = op.spectrum.floor
        least = (floor if is_traced(floor) else in_numpy(floor)).sure
    return Entries(values, low, op.ridge, share, zero if moved is None else moved, least)


class Reading(NamedTuple):
    """The static part of what the host needs to factor an operator."""

    sparsity: Sparsity
    null_space: NullSpace
    ridge_is_floor: bool
    half: np.dtype | None  # the dtype of the caller's entries, if it is narrower than float32
    narrowed: bool  # the caller's entries were in float64, and the work is in float32


def inversion_of(reading: Reading, entries: Entries) -> tuple[Inversion, float]:
    """The inversion of an operator's symmetric part, and the norm of the rest. In NumPy."""
    sparsity = reading.sparsity
    dtype = entries.values.dtype
    info = np.finfo(dtype)
    values = np.array(entries.values, float).ravel()
    if entries.low is not None:
        values += entries.low.ravel()
    values[sparsity.diagonal] += entries.ridge
    skew = sparsity.transposed(values) / 2 - values / 2
    skew_norm = 0.0
    if np.isfinite(skew).all() and skew.any():
        if 2 * np.abs(skew).max() > inputs.asymmetry_limit(reading.half or dtype) * values.max():
            return failed(sparsity, reading.null_space), np.inf
        skew_norm = (sparsity.matrix(np.abs(skew)) @ np.ones(sparsity.size)).max()
        values += skew
    given = Given(
        entry_share=float(entries.share) + float(info.eps) ** 2,  # the low parts were rounded too
        moved=float(entries.moved) + 2 * sparsity.longest * float(info.tiny),
        least=float(entries.least),
        ridge=np.abs(entries.ridge, dtype=float),
        ridge_is_floor=reading.ridge_is_floor,
        eps=float(info.eps),
        callers_eps=float(jnp.finfo(np.float64 if reading.narrowed else reading.half or dtype).eps),
    )
    return inverted(sparsity, reading.null_space, values, given), skew_norm
