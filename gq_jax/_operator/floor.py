"""A lower bound on the eigenvalues, with a grade that no later step can raise."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from .._core.host import namespace
from .._matrices.perturbation import unless_refuted


class Floor(NamedTuple):
    """`A >= diag(value)`. Only this file sets `known`."""

    value: Any
    known: Any  # given by the caller or shown from the matrix, and not an estimate

    @staticmethod
    def given(value: ArrayLike) -> "Floor":
        """The caller's word: a `lambda_min`, or a ridge or a noise on a semidefinite matrix."""
        return Floor(value, np.True_)

    @staticmethod
    def shown(value: ArrayLike) -> "Floor":
        """One that follows from the entries: by Gershgorin's discs, or by a factorisation."""
        return Floor(value, np.True_)

    @staticmethod
    def estimated(value: ArrayLike) -> "Floor":
        """A guess."""
        return Floor(value, np.False_)

    @property
    def sure(self) -> Any:
        """The value, or zero in place of an estimate."""
        return namespace(self).where(self.known, self.value, 0)

    def at(self, value: ArrayLike) -> "Floor":
        """Another floor that follows from this one, and so has its grade."""
        return Floor(value, self.known)

    def provided(self, condition: ArrayLike | None) -> "Floor":
        """The same where a condition that it rests on holds, and else an estimate. None holds."""
        return Floor(self.value, unless_refuted(self.known, condition))

    def or_else(self, other: "Floor", keep: ArrayLike) -> "Floor":
        """This one where it is to be kept, and the other elsewhere."""
        where = namespace(self, other, keep).where
        return Floor(where(keep, self.value, other.value), where(keep, self.known, other.known))
