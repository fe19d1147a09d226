"""Making an operator of whatever the user has."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, ArrayLike

from .. import _inputs as inputs
from .._core import limits
from .._core.devices import on_their_device
from .._core.host import as_arrays, in_numpy, is_traced, numpy_unless_traced
from .._core.scaling import epsilon
from .._core.status import Status, report, warn
from .._matrices.convert import as_matrix, is_function
from .._matrices.features import feature_matrix
from .._matrices.kernel_input import kernel_matrix
from .._matrices.matrix import Matrix
from .._matrices.perturbation import warn_if_indefinite
from .._matrices.sharded import examining
from .operator import Operator, placed
from .precision import ready
from .spectrum import Effort, find_spectrum, inherit


@on_their_device
def as_operator(
    A: Any,
    lambda_min: ArrayLike | None = None,
    lambda_max: ArrayLike | None = None,
    ridge: ArrayLike = 0.0,
    size: int | None = None,
    *,
    like: Any = None,
) -> Operator:
    """Prepare a symmetric positive definite matrix, and find its spectral interval once.

    Args:
        A: a dense array, a sparse matrix of SciPy or JAX, a function that multiplies one
            vector, an object with an `mv` method, or an operator.
        lambda_min: a lower bound on the eigenvalues, ridge included. Left out, it is proved
            where that is affordable, and otherwise estimated with a warning.
        lambda_max: an upper bound on them.
        ridge: means `A + ridge * I` and says that A is positive semidefinite, which proves
            `lambda_min` unless it is lost in the rounding of A's entries. A vector adds one value
            to each diagonal entry, and so does a pytree in the structure of `like`.
        size: the number of rows, for a function.
        like: in place of `size`, for a function of a pytree: one such pytree, such as a model's
            parameters. Only its shapes and dtypes are read. Vectors are then pytrees too.

    Returns:
        An `Operator`, which is a pytree of arrays.

    Raises:
        ValueError: if A is not square, real, finite and symmetric, or is found to be indefinite.

    Source:
        Gershgorin's discs, and verification by Cholesky as in Rump (2006).

    Example:
        ```python
        op = gq.as_operator(np.ones((2, 2)), ridge=0.5)
        assert op.certified and 0.4 < op.lambda_min <= 0.5
        ```
    """
    op = build(A, lambda_min=lambda_min, lambda_max=lambda_max, ridge=ridge, size=size, like=like)
    return _checked(op)


@on_their_device
def kernel_operator(
    kernel: Callable[[Array, Array], Array],
    points: Any,
    ridge: ArrayLike = 0.0,
    *,
    lambda_min: ArrayLike | None = None,
    lambda_max: ArrayLike | None = None,
    quality: ArrayLike | None = None,
) -> Operator:
    """The matrix `kernel(points[i], points[j]) + ridge * I`, which is never formed.

    Args:
        kernel: a positive semidefinite function of two points that returns a scalar, or a kernel
            of tinygp.
        points: one point per row, in an array or in each array of a tuple or other pytree.
        ridge: a scalar, or one value per point. Samplers need none. With none and more than
            2,048 points, `lambda_min` is left until a form or `as_operator` needs it.
        lambda_min, lambda_max: as for `as_operator`.
        quality: q, as for `feature_operator`. Entry (i, j) of the kernel is multiplied by
            `q[i] * q[j]` before the ridge is added.

    Returns:
        An `Operator` whose products evaluate the kernel a block of rows at a time.

    Raises:
        ValueError: if the kernel cannot run inside JAX, does not return one real scalar, or is
            found to be indefinite even with its ridge.

    Source:
        That of `as_operator`.

    Example:
        ```python
        kernel = lambda x, y: jnp.exp(-((x - y) ** 2))
        op = gq.kernel_operator(kernel, np.array([0.0, 1.0]), ridge=0.1)
        assert op.shape == (2, 2)
        ```
    """
    matrix = kernel_matrix(kernel, points, quality)
    effort = "estimate" if matrix.size <= limits.DENSE_ROWS or is_traced(ridge) else "survey"
    op = build(matrix, lambda_min=lambda_min, lambda_max=lambda_max, ridge=ridge, effort=effort)
    return _checked(op)


@on_their_device
def feature_operator(X: Any, ridge: ArrayLike = 0.0, quality: ArrayLike | None = None) -> Operator:
    """The matrix `diag(q) X X^T diag(q) + ridge * I` of embeddings X, which is never formed.

    Whatever is differentiable in an operator is differentiable in all three.

    Args:
        X: one row of d features for each item. It sets the precision.
        ridge: a scalar, or one value per item. Samplers need none; forms do, unless n <= d.
        quality: q, one weight per item that is not negative, such as a relevance score. None means
            all ones.

    Returns:
        An `Operator` that takes no more memory than X.

    Raises:
        ValueError: if X is not a finite real matrix, or the quality or the ridge does not fit it.

    Source:
        The decomposition into quality and diversity of Kulesza and Taskar (2012).

    Example:
        ```python
        L = gq.feature_operator(np.eye(3), quality=[1.0, 3.0, 2.0])
        assert gq.submodular.greedy(L, 2).indices.tolist() == [1, 2]
        ```
    """
    matrix = feature_matrix(X, quality)
    return _checked(build(matrix, ridge=ridge, effort="estimate" if is_traced(ridge) else "survey"))


def _checked(op: Operator) -> Operator:
    if is_traced(op.spectrum.status):
        return op
    # Under the caller's jit even a comparison of concrete JAX arrays is traced.
    status = int(op.spectrum.status)
    if status >= Status.NOT_POSITIVE_DEFINITE:
        report(status)
    if status != Status.OK or is_traced(op) or op.spectrum.floor.known:
        return op
    if np.all(np.asarray(op.ridge) > 0) and op.ridge_is_floor:
        if not warn_if_indefinite(op.matrix.perturbation.semidefinite):
            _warn_of_lost_ridge(op)
    return op


def _warn_of_lost_ridge(op: Operator) -> None:
    half = op.matrix.half
    enough = 4 * op.matrix.entry_rounding(float(op.lambda_max))
    wider = ", or work in float64." if op.dtype == np.float32 else "."
    if half is not None:
        wider = ", form the matrix in float32, or pass embeddings to gq.feature_operator."
    warn(
        f"The ridge is lost in the {half or op.dtype} rounding error of the matrix's entries. "
        "The matrix may therefore be indefinite, and the bounds are not certified. "
        f"Raise the ridge above {enough:.1g}{wider}"
    )


def build(
    A: Any,
    *,
    lambda_min: Any = None,
    lambda_max: Any = None,
    ridge: Any = 0.0,
    size: int | None = None,
    like: Any = None,
    effort: Effort = "estimate",
    solver: Any = None,
) -> Operator:
    """`as_operator`, with faults in the values left in the spectrum's status for the caller."""
    if effort == "estimate":
        inputs.require_real_form(A, "The matrix")
    check_interval(lambda_min, lambda_max)
    old = ready(A) if isinstance(A, Operator) else None
    if old is not None and lambda_min is None and lambda_max is None and _is_zero(ridge):
        if old.searched or effort != "estimate":
            return old
    matrix, unchecked = _matrix_of(A, size, like) if old is None else (old.matrix, False)
    # Concrete inputs are examined on the host even when the caller is being traced.
    with examining(matrix, ridge, lambda_min, lambda_max, old):
        given = inputs.as_diagonal(ridge, matrix.size, "ridge", "row", matrix.tree)
        given = inputs.as_nonnegative(given, "ridge")
        has_ridge = is_traced(given) or bool(np.all(given > 0))
        xp = numpy_unless_traced(given, None if old is None else old.ridge)
        added = xp.array(inputs.cast(given, matrix.dtype).value)  # the survey reports an infinity
        total = added if old is None else added + xp.asarray(old.ridge)
        inherits = old is not None and old.searched and lambda_min is None
        denied = _denies(lambda_min, total) and not (old is None and lambda_min is ridge)
        ridge_is_floor = not denied and (old is None or old.ridge_is_floor)
        spectrum = find_spectrum(
            matrix,
            total,
            lambda_min=lambda_min,
            lambda_max=lambda_max,
            has_ridge=has_ridge,
            ridge_is_floor=ridge_is_floor,
            effort="survey" if inherits else effort,
            check_symmetry=unchecked,
            solver=solver,
        )
        if old is not None:
            keep = (lambda_min is None, lambda_max is None)
            with np.errstate(all="ignore"):
                both = (spectrum, old.spectrum, added)
                on_host = not (is_traced(both) or matrix.sharded)
                spectrum = inherit(*(in_numpy(both) if on_host else both), *keep)
        total, spectrum = as_arrays((total, spectrum))
        ridge_low = _ridge_low(old, given, total)
    op = Operator(
        matrix,
        total,
        spectrum,
        searched=effort == "estimate" or lambda_min is not None or has_ridge or inherits,
        ridge_low=ridge_low,
        double=matrix.dtype == np.float64,
        ridge_is_floor=ridge_is_floor,
    )
    return placed(op)


def _is_zero(ridge: Any) -> bool:
    return isinstance(ridge, int | float | np.number) and ridge == 0


def _matrix_of(A: Any, size: int | None, like: Any) -> tuple[Matrix, bool]:
    """A function is traced as it stands, since folding its constants would hide their dtypes."""
    if is_function(A):
        return as_matrix(A, size, like)
    with examining(A):
        return as_matrix(A, size, like)


def _denies(lambda_min: Any, ridge: Any) -> bool:
    """Whether a `lambda_min` may lie under the ridge, and so deny that the rest is semidefinite."""
    if lambda_min is None:
        return False
    if is_traced(ridge):
        return True
    least = np.min(ridge)
    return bool(least > 0 and (is_traced(lambda_min) or lambda_min < least * (1 - epsilon(ridge))))


def _ridge_low(old: Operator | None, given: Any, total: Array) -> Array | None:
    """What float32 lost of the ridge, if float64 is at hand and nothing was lost for good."""
    if total.dtype == np.float64 or not inputs.x64_is_on():
        return None
    if old is not None and old.ridge_low is None:
        return None
    parts = [given, *(() if old is None else (old.ridge, old.ridge_low))]
    xp = numpy_unless_traced(parts, total)
    wide = lambda part: inputs.cast(xp.asarray(part), np.float64).value
    return jax.device_put(sum(map(wide, parts)) - wide(total))


def check_interval(lambda_min: Any, lambda_max: Any) -> None:
    for name, value in (("lambda_min", lambda_min), ("lambda_max", lambda_max)):
        if value is None:
            continue
        if np.ndim(value):
            raise ValueError(f"{name} must be a scalar. For a batch of matrices use jax.vmap.")
        if not is_traced(value) and not 0 < inputs.as_array(value, name) < np.inf:
            raise ValueError(
                f"{name} must be positive and finite, but is {value}. Leave it out to have it "
                "found, or add a ridge to a singular matrix."
            )
    if lambda_min is None or lambda_max is None or is_traced(lambda_min, lambda_max):
        return
    if lambda_min > lambda_max:
        raise ValueError(f"lambda_min ({lambda_min}) must not exceed lambda_max ({lambda_max}).")
