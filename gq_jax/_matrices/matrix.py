"""What every kind of matrix answers for itself."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._core import limits
from .._core.devices import lies_on_cpu
from .perturbation import Perturbation
from .sliced import Columns, Product


class Matrix(eqx.Module):
    """A symmetric matrix, with no ridge and nothing known of its spectrum."""

    stored: ClassVar[bool] = False  # its entries are exact, and not computed anew in each product
    sparse: ClassVar[bool] = False
    cheap_entries: ClassVar[bool] = (
        False  # any single entry is cheap, with no product and no search
    )
    worst_roundoff: ClassVar[bool] = False  # `roundoff` is already that of equal terms
    works_in_numpy: ClassVar[bool] = (
        False  # all that the survey asks of it works on NumPy leaves too
    )
    products_only: ClassVar[bool] = False  # even one entry costs a whole product
    sharded: ClassVar[bool] = False  # its rows lie on several devices
    on_cpu: bool = eqx.field(static=True, default_factory=lies_on_cpu, kw_only=True)
    perturbation: Perturbation = eqx.field(default=Perturbation(), kw_only=True)

    @property
    def half(self) -> np.dtype | None:
        """The dtype that its entries were rounded to, if that is narrower than float32."""
        return self.perturbation.half

    @property
    def coarseness(self) -> float:
        """The eps of `half`, or zero. It is symmetric and semidefinite only to that."""
        return 0.0 if self.half is None else float(jnp.finfo(self.half).eps)

    @property
    def entry_error(self) -> Any:
        """The share of `sqrt(A_ii A_jj)` by which an entry can err beyond the usual, or None."""
        return None if self.rank is None else float(jnp.finfo(self.dtype).eps) * self.rank / 4

    def entry_rounding(self, norm: ArrayLike) -> Any:
        """How far the usual rounding of the entries moves the eigenvalues, at this norm."""
        info = jnp.finfo(self.half or self.dtype)
        rounding = 2 * float(info.eps) * norm
        if self.half is None:
            return rounding
        return rounding + self.longest * float(info.smallest_subnormal)

    @property
    def tree(self) -> Any:
        """The structure of its vectors, if they are pytrees."""
        return None

    @property
    def readable(self) -> bool:
        """Whether all its entries are stored on one device, where the host can read them."""
        return self.stored and not self.sharded

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of rows."""

    @property
    @abc.abstractmethod
    def dtype(self) -> jnp.dtype:
        """The precision of its products."""

    @abc.abstractmethod
    def multiply(self, columns: Float[Array, "n w"]) -> Float[Array, "n w"]:
        """The product with a block of columns. It is differentiable in both."""

    def shifted_product(self, columns: Columns, shift: Array, scale: ArrayLike) -> Columns:
        """`scale * (A + diag(shift)) columns`, for a power of two."""
        return (self.multiply(columns) + shift.reshape(-1, 1) * columns) * scale

    def linear_product(self, columns: Float[Array, "n w"]) -> Float[Array, "n w"]:
        """`multiply` in operations that `jax.linear_transpose` takes."""
        return self.multiply(columns)

    @property
    def width(self) -> int:
        """How many columns a product should take at once."""
        return 64

    @property
    def local(self) -> bool:
        """Whether work costs only the entries and columns that it reads: sparse, on a CPU."""
        return False

    @property
    def cost(self) -> float:
        """About how many entries a product reads."""
        return self.size**2

    @property
    def operations(self) -> float:
        """About how many additions and multiplications a product takes for each column."""
        return 2 * self.cost

    @property
    def rank(self) -> int | None:
        """d, if the matrix is held as `F F^T` with d columns in F. It is then semidefinite."""
        return None

    def root(self) -> Float[Array, "n d"]:
        """F, for a matrix that has a `rank`."""
        raise NotImplementedError

    def formable(self, rows: int) -> bool:
        """Whether it may be made dense, given a limit on the rows. Features never grow so."""
        return self.size <= min(rows, self.rank or rows)

    @property
    def fits_dense(self) -> bool:
        """Whether it may be held as one dense array, so as to be factored or diagonalised."""
        return (self.readable and not self.sparse) or self.formable(limits.INVERSE_ROWS)

    @property
    def longest(self) -> int:
        """A bound on the entries in a row."""
        return self.size

    def accurate_product(self, unit: Array, x: Columns, x_low: Columns) -> Product | None:
        """`unit * A (x + x_low)` with a bound on its error, if its entries can be reached."""
        return None

    def for_run(self) -> "Matrix":
        """The same matrix, set up for a loop of products. It is not to be kept or changed."""
        return self

    def perturbed(self, perturbation: Perturbation | None = None, **changes: Any) -> Self:
        """The same entries with another perturbation, or with some fields of its own changed."""
        changed = dataclasses.replace(perturbation or self.perturbation, **changes)
        return dataclasses.replace(self, perturbation=changed)

    def map_entries(self, function: Callable[[Any], Any]) -> Self:
        """The matrix with `function` applied to each of its arrays, and the same perturbation."""
        return jax.tree.map(function, self.perturbed(Perturbation())).perturbed(self.perturbation)

    def magnitude(self) -> Float[Array, ""]:
        """About the greatest norm that a change of one unit in each entry's own size can have."""
        sums = self.row_sums()
        return 2 * self.diagonal().sum() if sums is None else sums.max()

    @property
    def underflow_of_pairs(self) -> float:
        """The norm of what a copy on the host lacks where the low parts of entries underflowed."""
        return (
            self.longest
            * float(jnp.finfo(self.dtype).smallest_subnormal)
            * self.perturbation.narrowed
        )

    @property
    def has_low_part(self) -> bool:
        """Whether it keeps, beside its float32 entries, what those lost of the caller's."""
        return False

    def padded(self) -> "Matrix | None":
        """A concrete matrix grown to its bucket, if it is small and of a kind that can be.

        The new rows meet no others. A stored matrix repeats its first diagonal entry in them,
        which leaves its spectral interval true.
        """
        return None

    def widen(self) -> "Matrix":
        """The same matrix in float64, or itself if its precision is fixed."""
        return self

    def roundoff(self) -> ArrayLike:
        """The error of a product, in units of `eps * norm(A) * norm(column)`."""
        return 2 + self.size**0.5 / 4

    def row(self, i: Int[Array, ""]) -> Float[Array, " n"]:
        """Row i."""
        return self.multiply(jax.nn.one_hot(i, self.size, dtype=self.dtype)[:, None])[:, 0]

    def some_rows(self, items: Int[Array, " k"]) -> Float[Array, "k n"]:
        """Several rows."""
        return jax.vmap(self.row)(items)

    def entries(self, i: Int[Array, ""], columns: Int[Array, " k"]) -> Float[Array, " k"]:
        """Some entries of row i."""
        return self.row(i)[columns]

    def diagonal(self) -> Float[Array, " n"]:
        """The diagonal. Unless a subclass knows better, it costs n products."""
        items = jnp.arange(self.size)
        return jax.lax.map(lambda i: self.row(i)[i], items, batch_size=min(self.size, self.width))

    def row_sums(self) -> Float[Array, " n"] | None:
        """The sums of each row's absolute values, where they are cheap."""
        return None

    def to_dense(self) -> Float[Array, "n n"]:
        """Every entry. Only for small matrices."""
        return self.multiply(jnp.eye(self.size, dtype=self.dtype))

    def to_host(self) -> Any:
        """A float64 copy as a NumPy array, or for a sparse matrix a SciPy one."""
        with jax.ensure_compile_time_eval():
            return np.array(self.to_dense(), np.float64)

    def scaled(self, scale: Float[Array, " n"]) -> "Matrix | None":
        """`diag(scale) A diag(scale)` as a matrix of the same kind, if it can be one."""
        return None

    def norm_bound(self, sums: Any) -> Array | None:
        """A proved bound on the norm that can be below the trace, or below the `row_sums`."""
        return None

    def sampled_norm(self) -> Array | None:
        """An estimate of the norm from a few rows, where `row_sums` can cost too much."""
        return None
