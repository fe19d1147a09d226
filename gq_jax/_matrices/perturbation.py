"""How far the matrix that is held may be from the one that the caller meant."""

import dataclasses
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike

from .._core.host import as_arrays, is_traced, numpy_unless_traced
from .._core.status import warn


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["norm", "share", "credible", "semidefinite"],
    meta_fields=["half", "narrowed"],
)
@dataclasses.dataclass(frozen=True, eq=False)
class Perturbation:
    """What was lost on the way in, beyond one rounding of each entry. None means nothing.

    Attributes:
        norm: bounds the norm of the difference. It joins the backward error of quadrature.
        share: bounds each entry of the same difference, with the entry's own rounding, as a share
            of `sqrt(A_ii A_jj)`, or in a sparse matrix of the entry. Residuals prefer it.
        credible: false if the difference is too great for those two to be believed.
        semidefinite: false if a sample showed that a kernel is not.
        half: the dtype of the caller's entries, if that is narrower than float32.
        narrowed: the caller's entries had more digits than float32, in which they are held.
    """

    norm: Any = None
    share: Any = None
    credible: Any = None
    semidefinite: Any = None
    half: np.dtype | None = None
    narrowed: bool = False

    @property
    def beyond_share(self) -> Any:
        """The part of `norm` that `share` does not cover."""
        return 0.0 if self.norm is None or self.share is not None else self.norm

    def plus(self, norm: ArrayLike) -> "Perturbation":
        """The same for a stored matrix that has moved by so much more."""
        xp = numpy_unless_traced(norm, self.norm)
        total = xp.asarray(norm) + (0 if self.norm is None else xp.asarray(self.norm))
        return dataclasses.replace(self, norm=as_arrays(total))


def unless_refuted(claim: ArrayLike, test: Any) -> Any:
    """`claim`, and false where a test failed. None is a test that was not needed."""
    if test is None:
        return claim
    xp = numpy_unless_traced(claim, test)
    return xp.asarray(claim) & xp.asarray(test)


def _failed(test: Any) -> bool:
    return test is not None and not is_traced(test) and not np.all(np.asarray(test))


def warn_if_inexact(credible: ArrayLike | None) -> bool:
    """Warn, and say so, if a kernel's values are seen here to be too inexact for any bounds."""
    if failed := _failed(credible):
        warn(
            "The kernel's values have a rounding error of over 0.1%, so the bounds are not "
            "certified. If the points lie far from zero, as timestamps do, subtract a common "
            "origin from all of them first, in NumPy. Otherwise, as for a periodic kernel over "
            "many periods, call jax.config.update('jax_enable_x64', True) and pass float64 "
            "points."
        )
    return failed


def warn_if_indefinite(semidefinite: ArrayLike | None) -> bool:
    """Warn, and say so, if a kernel is seen here not to be semidefinite."""
    if failed := _failed(semidefinite):
        warn(
            "The kernel is not positive semidefinite on a sample of the points, so the bounds are "
            "not certified. Use a valid covariance function. In more than one dimension, tinygp's "
            "Matern and rational quadratic kernels are valid only with "
            "distance=tinygp.kernels.L2Distance()."
        )
    return failed
