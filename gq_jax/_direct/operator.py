"""`factor`, and the operator that it returns."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

from .. import _inputs as inputs
from .._certify.check import check
from .._certify.factor import ends_around
from .._certify.results import Bounds
from .._core import limits
from .._core.callback import on_host
from .._core.devices import on_their_device
from .._core.host import is_traced
from .._core.status import Status, report, warn
from .._factor.null_space import NullSpace
from .._factor.sparsity import Sparsity, rows_of, sparsity_of
from .._gql.state import FormInterval
from .._matrices.convert import as_matrix, is_function
from .._matrices.matrix import Matrix
from .._matrices.perturbation import Perturbation
from .._matrices.sharded import examining
from .._operator.build import build
from .._operator.operator import Operator, floor_of
from .._operator.precision import ready
from .._precond.kept import Figures, KeptFactor
from .derivatives import coloured, logdet_change, samples
from .entries import arranged, stored_values, with_values
from .keep import Findings, sparsity_for, with_kept_factor


class FactoredOperator(Operator):
    """An `Operator` that keeps its Cholesky factor. `factor` makes one, and every call takes it.

    Forms, solves and entries of the inverse then come from the factor, and take no steps.
    """

    @property
    def status(self) -> Int[Array, ""]:
        """A `Status`. Under `jit`, this is how a matrix that is not positive definite shows."""
        return self._kept.status

    @property
    def _kept(self) -> KeptFactor:
        assert isinstance(self.preconditioner, KeptFactor)
        return self.preconditioner

    @on_their_device
    def refactor(self, values: Any, *, throw: bool = True) -> "FactoredOperator":
        """The factor of another matrix, with the same analysis and the same null space.

        Args:
            values: a matrix with no entry outside the first one's pattern, or a flat array with one
                value for each entry that the first one stored, in sorted CSR order. Either may be
                traced, and is differentiated through.
            throw: as for `factor`.

        Returns:
            A new `FactoredOperator`.

        Raises:
            ValueError: as `factor` does, or if the size or the pattern has changed.

        Source:
            That of `factor`.

        Example:
            ```python
            F = gq.factor(np.eye(2))
            assert np.isclose(F.refactor(np.diag([2.0, 3.0])).logdet().value, np.log(6))
            ```
        """
        kept = self._kept
        like = None if kept.sparsity.is_full else self.matrix
        with examining(values):
            matrix = _of_values(values, kept.sparsity, like) if _is_flat(values) else values
            op = arranged_operator(matrix, kept.sparsity, like)
        return reported(*factored(op, kept.sparsity, kept.null_space), throw)

    @on_their_device
    def logdet(self) -> Bounds:
        """Bounds on `log(det(Q))`, or with a null space on the sum over the other eigenvalues.

        The value and both bounds have first and second derivatives in the matrix.

        Returns:
            `Bounds`, with the factor's own status. The value is NaN if the factor failed.

        Source:
            The gradient is the selected inverse, by Takahashi's equations.

        Example:
            ```python
            b = gq.factor(np.array([[2.0, 1.0], [1.0, 2.0]])).logdet()
            assert b.lower <= np.log(3) <= b.upper
            ```
        """
        op = ready(self)
        kept = self._kept
        real = jax.ShapeDtypeStruct((), op.dtype)
        ends = on_host(_logdet_ends, op.dtype, (real, real, real), kept.figures)
        if is_traced(op.matrix, op.ridge):
            change = logdet_change(kept, stored_values(op, kept.sparsity))
            ends = [end + change for end in ends]
        found = FormInterval(*ends, ends[1], np.int32(0), kept.status)  # type: ignore
        bounds = check(found, floor_of(op), op.matrix.perturbation)
        return bounds if is_traced(bounds) else _on_device(bounds)

    @on_their_device
    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Float[Array, "*shape n"]:
        """Normal draws of mean zero and precision Q. They are orthogonal to any null space.

        For a fixed key they are differentiable in the matrix. They are NaN if the factor failed.

        Args:
            key: a random key, such as `jax.random.key(0)`.
            shape: that of the batch of draws.

        Returns:
            The draws, each along the last axis.

        Raises:
            ValueError: if the key is not one, or the shape is not made of plain integers.

        Source:
            Rue and Held (2005), Algorithm 2.4.

        Example:
            ```python
            draws = gq.factor(np.diag([1.0, 4.0])).sample(jax.random.key(0), (1000,))
            assert abs(draws[:, 1].std() - 0.5) < 0.1
            ```
        """
        key = inputs.as_key(key)
        shape = inputs.as_shape(shape, self.size * self.dtype.itemsize)
        op = ready(self)
        kept = self._kept
        noise = jax.random.normal(key, (math.prod(shape), op.size), op.dtype)
        if noise.size and is_traced(op.matrix, op.ridge):
            noise = samples(kept, stored_values(op, kept.sparsity), noise)
        elif noise.size:
            noise = coloured(kept, noise)
        return noise.reshape(*shape, op.size)

    def __hash__(self) -> int:
        return id(self)

    def __repr__(self) -> str:
        return "Factored" + super().__repr__()


@on_their_device
def factor(Q: Any, *, null_space: Any = None, throw: bool = True) -> FactoredOperator:
    """An operator that keeps the Cholesky factor of Q, for exact answers with derivatives.

    The pattern is analysed once, and `refactor` uses that for new values. The numbers are worked
    on the host in float64, whether x64 is on or off. Under `jit` that is done by a callback.

    Args:
        Q: a positive definite matrix, dense or sparse, or an operator such as one from
            `linear_combination`. Its values may be traced, but not a large sparse one's pattern.
        null_space: for a semidefinite Q, vectors that span its null space, as rows. They must not
            be traced. The inverse then means the pseudo-inverse in every call.
        throw: whether a status other than `OK` raises or warns outside a JAX transformation.

    Returns:
        A `FactoredOperator`, which is a pytree of arrays.

    Raises:
        ValueError: if the factor would not fit in memory. With `throw`, also if Q is not finite,
            symmetric and positive definite, or if `null_space` is not its null space.

    Source:
        The multifrontal method of Duff and Reid (1983), in the order that METIS gives.

    Example:
        ```python
        F = gq.factor(np.array([[1.0, -1.0], [-1.0, 1.0]]), null_space=[[1.0, 1.0]])
        assert np.isclose(F.logdet().value, np.log(2))
        assert np.allclose(gq.inverse_diagonal(F).value, 0.25)
        ```
    """
    inputs.require_real_form(Q, "The matrix")
    if scipy.sparse.issparse(Q):
        sparsity = sparsity_of(inputs.as_stored(Q, "The matrix"))
    elif inputs.is_jax_sparse(Q) and (pattern := inputs.pattern_of(Q)) is not None:
        sparsity = sparsity_of(pattern)
    else:
        Q = build(Q, effort="survey")
        sparsity = sparsity_for(Q)
    if sparsity is None:
        raise ValueError(
            "Only a stored dense matrix, a sparse one whose pattern is not traced, or one of at "
            f"most {limits.INVERSE_ROWS:,} rows on one device can be factored. If a sparse matrix "
            "is an argument of a jitted function, call F = gq.factor(Q) outside it, and "
            "F.refactor inside."
        )
    op = arranged_operator(Q, sparsity)
    keeps_own = null_space is None and isinstance(Q, FactoredOperator)
    space = Q._kept.null_space if keeps_own else _as_null_space(null_space, op.size)
    return reported(*factored(op, sparsity, space), throw)


def arranged_operator(Q: Any, sparsity: Sparsity, like: Any = None) -> Operator:
    """An operator for Q whose values lie in these places."""
    with examining(Q):
        old = ready(Q) if isinstance(Q, Operator) else None
        if not (sparsity.is_full or old or is_traced(Q) or is_function(Q) or isinstance(Q, Matrix)):
            Q = Q if inputs.is_sparse(Q) else _as_sparse(Q)
        matrix = as_matrix(Q)[0] if old is None else old.matrix
        if matrix.size != sparsity.size:
            raise ValueError(
                f"The matrix has {matrix.size} rows, but the one that was analysed has "
                f"{sparsity.size}. Call gq.factor for a matrix of another size."
            )
        if sparsity.is_full:
            return old or build(matrix, effort="survey")
        if not (matrix.sparse and matrix.readable):
            raise ValueError(
                "The matrix that was analysed is sparse, and this one is not. Pass a sparse one, "
                "or only the values of the stored entries, in sorted CSR order."
            )
        matrix = arranged(matrix, sparsity, like)
        if old is None:
            return build(matrix, effort="survey")
        return dataclasses.replace(old, matrix=matrix)


def _as_sparse(Q: Any) -> scipy.sparse.csr_array:
    Q = inputs.as_stored(Q, "The matrix")
    return scipy.sparse.csr_array(np.asarray(Q, np.float32 if inputs.half_dtype(Q.dtype) else None))


def factored(
    op: Operator, sparsity: Sparsity, null_space: NullSpace | None = None
) -> tuple[FactoredOperator, Findings]:
    """An arranged operator with its factor. A fault is left in its status."""
    with examining(op.matrix):
        null_space = null_space or _as_null_space(None, op.size)
        op, findings = with_kept_factor(op, sparsity, null_space)
    return FactoredOperator(**vars(op)), findings


def reported(op: FactoredOperator, findings: Findings, throw: bool) -> FactoredOperator:
    """The operator, after an error or a warning for its status if that can be read."""
    if not throw or is_traced(op.status) or (status := int(op.status)) == Status.OK:
        return op
    if status == Status.PRECISION_LIMIT:
        warn(
            "PRECISION_LIMIT: the matrix is so near to singular that its factor gives values but "
            "no bounds. Add a ridge, or pass all its null vectors as null_space."
        )
        return op
    cause = "Pass (Q + Q.T) / 2 if its asymmetry is noise."
    if (vector := int(findings.false_vector)) >= 0:
        raise ValueError(
            f"Row {vector} of null_space is not a null vector: the matrix times it is more than "
            "rounding. Pass only vectors that the matrix takes to zero."
        )
    if (row := int(findings.failing_row)) >= 0:
        cause = (
            f"The factorisation fails at row {row}. Check its signs, or add a ridge. If it is "
            "semidefinite, as an intrinsic model's precision is, pass gq.factor vectors that span "
            "its whole null space as null_space: for ICAR, the indicator of each island. A "
            "condition number past about 1e14 cannot be told from singular."
        )
    report(op.status, remedies={Status.NOT_POSITIVE_DEFINITE: cause})
    return op


def _is_flat(values: Any) -> bool:
    if isinstance(values, Operator) or inputs.is_sparse(values) or is_function(values):
        return False
    return inputs.as_array(values, "values").ndim == 1


def _of_values(values: Any, sparsity: Sparsity, like: Any) -> Any:
    """The matrix that has these values where the analysed one had its own."""
    values = inputs.as_array(values, "values")
    count = sparsity.count if sparsity.is_full else sparsity.given.nnz
    if values.size != count:
        raise ValueError(
            f"There are {values.size:,} values, but the matrix that was analysed stores {count:,} "
            "entries. Pass one for each, in the order of Q.data after Q.sum_duplicates(), or call "
            "gq.factor for a new pattern."
        )
    if sparsity.is_full:
        return values.reshape(sparsity.size, sparsity.size)
    given = sparsity.given
    half = inputs.half_dtype(values.dtype)
    if not is_traced(values) and half is None:
        return scipy.sparse.csr_array(
            (np.asarray(values), given.indices, given.indptr), given.shape
        )
    places = sparsity.places(rows_of(given), given.indices)
    pair = inputs.cast(jax.numpy.asarray(values), inputs.working_dtype(values.dtype))
    lost = Perturbation(half=half, narrowed=pair.loss is not None)
    return with_values(sparsity, places, *pair, like).perturbed(lost)


def _as_null_space(vectors: Any, n: int) -> NullSpace:
    if vectors is None:
        return NullSpace(np.zeros((0, n)))
    if is_traced(vectors):
        raise ValueError(
            "null_space is examined on the host, so it cannot be traced. Make it with NumPy, or "
            "call gq.factor outside the transformation and F.refactor inside."
        )
    with jax.ensure_compile_time_eval():
        vectors = inputs.as_vectors(vectors, n, "null_space")
    eps = np.finfo(vectors.dtype if vectors.dtype == np.float32 else float).eps
    vectors = np.asarray(vectors, float).reshape(-1, n)
    if not np.isfinite(vectors).all():
        raise ValueError("null_space must be finite, but holds a NaN or an infinity.")
    return NullSpace(vectors, float(eps))


def _logdet_ends(dtype: np.dtype, figures: np.ndarray) -> tuple:
    found = Figures(*figures)
    return *ends_around(found.logdet, found.logdet_error, dtype), found.logdet


def _on_device(bounds: Bounds) -> Bounds:
    with jax.ensure_compile_time_eval():
        return jax.device_put(bounds)
