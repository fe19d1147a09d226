"""A matrix with its ridge, its spectral interval and, if it has one, its preconditioner."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .. import _inputs as inputs
from .._core.devices import lies_on_cpu, on_their_device
from .._core.host import AnyArray, as_arrays, cached_per_object, is_traced
from .._matrices.matrix import Matrix
from .._matrices.perturbation import unless_refuted
from .floor import Floor


class Spectrum(NamedTuple):
    """An interval that holds the eigenvalues, and how far it can be trusted."""

    floor: Floor
    upper: Float[Array, ""]
    backward_error: Float[Array, ""]  # of a product, in units of eps and of the vector's norm
    upper_proved: Bool[Array, ""]
    singular: Bool[Array, ""]  # semidefinite only: a kernel for samplers, but it has no inverse
    status: Int[Array, ""]  # a fault that was found in the matrix
    # A lower end, given or shown by worst-case bounds. Zero: none yet. Negative: none can be.
    verified: Any = None
    skew: Any = None  # the norm of an asymmetry that a probe found, where none could be removed

    @property
    def lower(self) -> Float[Array, ""]:
        """The lower end."""
        return self.floor.value


class Preconditioner(eqx.Module):
    """A positive definite M that is close to A and easy to invert."""

    spectrum: eqx.AbstractVar[Any]  # that of M^-1 A, or None: then residuals give the bounds
    complete: ClassVar[bool] = False  # M is A but for rounding, so it has bounds of its own
    on_host: ClassVar[bool] = False  # it is held in float64, whatever the working precision

    @abc.abstractmethod
    def solve(self, columns: Float[Array, "n w"]) -> Float[Array, "n w"]:
        """`M^-1 columns`."""

    def for_run(self) -> "Preconditioner":
        """The same, with its matrices set up for a loop of products."""
        is_matrix = lambda leaf: isinstance(leaf, Matrix)
        return jax.tree.map(lambda a: a.for_run() if is_matrix(a) else a, self, is_leaf=is_matrix)

    def error_weights(self, backward_error: Array) -> Array:
        """Weights w such that rounding in A's products moves the form by `eps * sum(w x^2)`.

        The argument is from A's own spectrum. The result is a scalar or has one entry per row.
        """
        return backward_error


class Operator(eqx.Module):
    """A positive definite matrix, ready for bounds. It is a pytree of arrays.

    `as_operator`, `kernel_operator`, `feature_operator`, `linear_combination` and `precondition`
    make one. Its properties and `mv` are public. The fields that it stores are not, and may change.
    """

    matrix: Matrix
    ridge: Float[Array, ""] | Float[Array, " n"]
    spectrum: Spectrum
    preconditioner: Preconditioner | None = None
    searched: bool = eqx.field(static=True, default=True)  # False: lambda_min is still to be found
    ridge_low: Array | None = None  # with x64 on, what float32 lost of the ridge, in float64
    double: bool = eqx.field(static=True, default=False)  # it was made in float64
    # False once a lambda_min was given under the ridge, which denies that the rest is semidefinite.
    ridge_is_floor: bool = eqx.field(static=True, default=True)

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.matrix.size

    @property
    def shape(self) -> tuple[int, int]:
        """`(size, size)`."""
        return self.size, self.size

    @property
    def dtype(self) -> jnp.dtype:
        """The working precision."""
        return self.ridge.dtype

    @property
    def lambda_min(self) -> Float[Array, ""]:
        """A lower bound on the eigenvalues, ridge included."""
        return self.spectrum.lower

    @property
    def lambda_max(self) -> Float[Array, ""]:
        """An upper bound on the eigenvalues, ridge included."""
        return self.spectrum.upper

    @property
    def certified(self) -> Bool[Array, ""]:
        """Whether bounds rest on a given or proved interval, and not on an estimate."""
        known = unless_refuted(floor_of(self).known, self.matrix.perturbation.credible)
        with jax.ensure_compile_time_eval():
            return as_arrays(known)

    @on_their_device
    def mv(self, vector: Any) -> Any:
        """The product, ridge included, with a vector or a pytree. Leading axes are a batch."""
        tree = self.matrix.tree
        product = _times(self, inputs.as_vectors(vector, self.size, "vector", tree))
        return tree.unravel(product) if tree is not None and tree.holds(vector) else product

    def __hash__(self) -> int:
        return id(self)  # `jax.jit(op.mv)` needs one, and arrays have none

    def __repr__(self) -> str:
        head = f"Operator({type(self.matrix).__name__}, size={self.size}, {self.dtype}"
        if is_traced(self.spectrum) or self.spectrum.lower.ndim:
            return head + ")"
        note = "" if self.certified else ", estimated"
        return f"{head}, spectrum in [{self.lambda_min:.4g}, {self.lambda_max:.4g}]{note})"


def working_spectrum(op: Operator) -> Spectrum:
    """The spectrum that quadrature works with: the preconditioned one, if that is known."""
    return (op.preconditioner and op.preconditioner.spectrum) or op.spectrum


def floor_of(op: Operator) -> Floor:
    """The floor that its bounds rest on."""
    return working_spectrum(op).floor


def own_lambda_min(op: Operator) -> Float[Array, ""]:
    """A's own `lambda_min`, or zero for an estimate that a preconditioner's grade would hide."""
    own = op.spectrum.floor
    if working_spectrum(op) is op.spectrum:
        return own.value
    return jnp.where(floor_of(op).known, own.sure, own.value)


def unpreconditioned(op: Operator) -> Operator:
    """A plain operator for the same matrix."""
    fields: dict[str, Any] = vars(op) | {"preconditioner": None}
    return Operator(**fields)


def for_quadrature(op: Operator) -> Operator:
    """The operator less any preconditioner whose spectrum is unknown."""
    unknown = op.preconditioner is not None and op.preconditioner.spectrum is None
    return dataclasses.replace(op, preconditioner=None) if unknown else op


def multiply(
    op: Operator, columns: Float[Array, "n w"], scale: ArrayLike = 1
) -> Float[Array, "n w"]:
    """The product with a block of columns, ridge included, times a power of two."""
    return op.matrix.shifted_product(columns, op.ridge, scale)


def _times(op: Operator, vectors: AnyArray) -> Float[Array, "*batch n"]:
    inputs.require_alive(op.matrix)
    rows = jnp.asarray(inputs.cast(vectors, op.dtype).value)
    columns = rows[:, None] if rows.ndim == 1 else rows.reshape(-1, op.size).T
    if is_traced(rows):
        image = op.matrix.linear_product(columns) + op.ridge.reshape(-1, 1) * columns
    else:
        image = multiply(op, columns)
    return image[:, 0] if rows.ndim == 1 else image.T.reshape(rows.shape)


def placed(op: Operator) -> Operator:
    """The operator, with the paths of the device that its arrays now lie on."""
    return _moved(op) or op


@cached_per_object
def _moved(op: Operator) -> Operator | None:
    status = op.spectrum.status
    if is_traced(status) or (cpu := lies_on_cpu(status)) == op.matrix.on_cpu:
        return None
    return dataclasses.replace(op, matrix=dataclasses.replace(op.matrix, on_cpu=cpu))


def diagonal(op: Operator) -> Float[Array, " n"]:
    """The diagonal, ridge included."""
    return op.matrix.diagonal() + op.ridge


def row(op: Operator, i: Int[Array, ""]) -> Float[Array, " n"]:
    """Row i, ridge included."""
    return op.matrix.row(i) + jnp.where(jnp.arange(op.size, dtype=i.dtype) == i, op.ridge, 0)


def to_host(matrix: Matrix, ridge: ArrayLike) -> Any:
    """A float64 copy, ridge included. That of a sparse matrix is CSR."""
    host = matrix.to_host()
    added = np.broadcast_to(np.asarray(ridge, float), matrix.size)
    if scipy.sparse.issparse(host):
        return scipy.sparse.csr_array(host + scipy.sparse.diags_array(added))
    host[np.diag_indices(matrix.size)] += added
    return host
