"""What every factorisation can do."""

import abc

import equinox as eqx
from jaxtyping import Array, Float


class Factor(eqx.Module):
    """A positive definite matrix M, held in a form that is easy to solve with.

    One that is held in NumPy takes and gives NumPy arrays.
    """

    @abc.abstractmethod
    def solve(self, columns: Float[Array, "n w"]) -> Float[Array, "n w"]:
        """`M^-1 columns`."""
