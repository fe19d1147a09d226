"""A weighted sum of fixed matrices, whose weights may be traced."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax
from jaxtyping import Array

from .. import _inputs as inputs
from .._core.derivatives import with_derivative_of
from .._core.devices import on_their_device
from .._core.host import as_arrays, detached, in_numpy, is_traced, namespace
from .._core.mesh import varying_like
from .._core.programs import jit
from .._factor.sparsity import sparsity_of
from .._inputs.precision import Cast
from .._matrices import sparse
from .._matrices.convert import beyond_double
from .._matrices.dense import DenseMatrix
from .._matrices.perturbation import Perturbation
from .._matrices.sliced import two_sum
from .build import build
from .operator import Operator


@on_their_device
def linear_combination(weights: Any, matrices: Sequence[Any]) -> Operator:
    """The operator `sum(weights[k] * matrices[k])`, differentiable in the weights.

    It stores every place that any term has, whatever the weights are, so one analysis by `factor`
    serves them all. The sum is taken to twice the working precision, so that the bounds are those
    of the exact sum, and x64 may be off.

    Args:
        weights: one number for each matrix. They may be traced.
        matrices: symmetric matrices of one size, dense or sparse, which must not be traced. Only
            their sum need be positive definite. It is sparse if all of them are.

    Returns:
        An `Operator`. Its `lambda_min` is left until a form or `as_operator` needs it.

    Raises:
        ValueError: if a matrix is traced or not symmetric, or the sizes do not agree.

    Source:
        The exact products and sums of Dekker (1971).

    Example:
        ```python
        Q = gq.linear_combination([2.0, 1.0], [np.eye(2), np.ones((2, 2))])
        assert np.isclose(gq.factor(Q).logdet().value, np.log(8))
        ```
    """
    matrices = _as_matrices(matrices)
    terms = [_on_host(matrix) for matrix in matrices]
    dtypes = [inputs.working_dtype(matrix.dtype) for matrix in matrices]
    if inputs.is_double(weights) and not getattr(weights, "weak_type", False):
        dtypes.append(inputs.working_dtype(weights.dtype))
    dtype = np.result_type(*dtypes)
    weights = _as_weights(weights, len(terms), dtype)
    with jax.ensure_compile_time_eval():
        if all(map(scipy.sparse.issparse, terms)):
            sparsity = sparsity_of(sum(term != 0 for term in terms))
            matrix: Any = sparse.from_scipy(sparsity.matrix(np.ones(sparsity.count)), dtype)
            stacked = np.stack([sparsity.values_of(term) for term in terms])
        else:
            stacked = np.stack([inputs.as_array(term, "A matrix") for term in terms])
            matrix = DenseMatrix(stacked[0])
    row_sums = np.array([abs(term).sum(axis=1).max() for term in terms]) * 1.01
    unread = np.array([beyond_double(matrix).beyond_share for matrix in matrices], dtype)
    combine = _traced_sum if is_traced(weights) else _sum
    with np.errstate(all="ignore"):
        values, low, error = combine(weights, inputs.cast(stacked, dtype), row_sums.astype(dtype))
        error += 1.01 * (abs(detached(weights.value)) * unread).sum()
        error += matrix.longest * 16 * len(terms) * np.finfo(dtype).tiny
        if dtype == np.float64:  # only float32 keeps a low part
            error += 1.01 * _norm(matrix, low)
            low = None
    with jax.ensure_compile_time_eval():
        values, low, error = as_arrays((values, low, error))
    matrix = dataclasses.replace(matrix, values=values, low=low)
    narrowed = dtype == np.float32 and all(map(inputs.is_double, matrices))
    return build(matrix.perturbed(Perturbation(error, narrowed=narrowed)), effort="survey")


def _as_weights(weights: Any, count: int, dtype: np.dtype) -> Cast:
    """One for each matrix. Plain numbers in a list keep all their digits beside traced ones."""

    def read(numbers: Any) -> Cast:
        numbers = inputs.as_array(numbers, "weights")
        return inputs.cast(numbers if is_traced(numbers) else np.asarray(numbers), dtype)

    if isinstance(weights, list | tuple) and is_traced(weights):
        each = [read(weight) for weight in weights]
        losses = [np.zeros(value.shape, dtype) if loss is None else loss for value, loss in each]
        found = Cast(jnp.stack([value for value, _ in each]), jnp.stack(losses))
    else:
        found = read(weights)
    if found.value.shape != (count,):
        raise ValueError(
            f"There must be one weight for each of the {count} matrices, but weights has "
            f"shape {found.value.shape}. For a batch of weights use jax.vmap."
        )
    return found


def _norm(like: Any, values: Any) -> Any:
    """The greatest absolute row sum of a matrix like this one, with other values."""
    like = like if is_traced(values) else in_numpy(like)
    return dataclasses.replace(like, values=values).row_sums().max()


def _as_matrices(matrices: Sequence[Any]) -> list[Any]:
    """Stored, concrete matrices of one size."""
    if inputs.is_sparse(matrices) or isinstance(matrices, Operator) or not len(matrices):
        raise ValueError("matrices must be a list with at least one matrix in it.")
    if any(isinstance(matrix, Operator) for matrix in matrices):
        raise ValueError("The matrices must be arrays, dense or sparse, and not operators.")
    if is_traced(matrices):
        raise ValueError(
            "The matrices must be fixed, and only the weights may be traced. Let the jitted "
            "function close over them, or pass traced values to the refactor of gq.factor."
        )
    with jax.ensure_compile_time_eval():
        stored = [inputs.as_stored(matrix, "Each of the matrices") for matrix in matrices]
    if len(sizes := sorted({matrix.shape[0] for matrix in stored})) > 1:
        raise ValueError(f"The matrices must have one size, but have {sizes} rows.")
    return stored


def _on_host(matrix: Any) -> Any:
    """A stored matrix in float64, as a NumPy array or in CSR, and symmetric to the last bit."""
    with jax.ensure_compile_time_eval():
        host = inputs.as_csr(matrix) if inputs.is_sparse(matrix) else np.asarray(matrix)
    given = inputs.half_dtype(matrix.dtype) or inputs.working_dtype(matrix.dtype)
    return inputs.symmetrised(host.astype(float, copy=False), given)


def _halves(numbers: Any) -> tuple[Any, Any]:
    """The leading half of each number's digits, and the rest. Products of halves do not round."""
    info = np.finfo(numbers.dtype)
    shift = np.dtype(f"uint{info.bits}").type(info.nmant // 2 + 1)
    head = (numbers.view(shift.dtype) >> shift << shift).view(numbers.dtype)
    return head, numbers - head


def _sum(weights: Cast, terms: Cast, row_sums: Any) -> tuple[Any, Any, Any]:
    """The sum as a pair, and a bound on the norm of its error but for underflow."""
    xp = namespace(weights)

    def add(pair: tuple[Any, Any], term: tuple[Cast, Cast]) -> tuple[tuple[Any, Any], None]:
        total, low = pair
        weight, entries = term
        a, a_rest = _halves(weight.value)
        b, b_rest = _halves(entries.value)
        for product in (a * b, a * b_rest, a_rest * b):
            total, rounding = two_sum(total, product)
            low = low + rounding
        low = low + a_rest * b_rest
        if weight.loss is not None:
            low = low + weight.loss * entries.value
        if entries.loss is not None:
            low = low + weight.value * entries.loss
        return (total, low), None

    count = len(row_sums)
    pair = (xp.zeros_like(terms.value[0]),) * 2
    if xp is jnp:
        pair, _ = lax.scan(add, varying_like(pair, weights), (weights, terms))
    for k in range(count if xp is np else 0):
        pair, _ = add(pair, jax.tree.map(lambda a, k=k: a[k], (weights, terms)))
    # The low part stays under `3 count + 6` roundings of the terms. Each term rounds it 9 times.
    info = np.finfo(row_sums.dtype)
    share = (9 * count + 4) * (3 * count + 6) * (float(info.eps) / 2) ** 2
    sizes = xp.abs(weights.value)
    flushed = 4 * info.tiny * (row_sums.sum() + terms.value.shape[-1] * sizes.sum())
    return *two_sum(*pair), xp.sum(share * sizes * row_sums) + flushed


@jit
def _traced_sum(weights: Cast, terms: Cast, row_sums: Array) -> tuple[Array, Array, Array]:
    values, low, error = _sum(lax.stop_gradient(weights), terms, row_sums)
    # A product of matrices would sum the gradient's terms in a row, and lose more to rounding.
    plain = (weights.value.reshape(-1, *[1] * values.ndim) * terms.value).sum(axis=0)
    return with_derivative_of(values, plain), low, error
