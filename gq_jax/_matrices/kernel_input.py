"""A user's kernel function and its points as a matrix."""

import contextlib
from typing import Any

import jax
import jax.core
import numpy as np
from jaxtyping import Array

from .. import _inputs as inputs
from .._core.host import is_traced
from .._core.padding import on_device
from .._inputs.points import Points, layout_of, with_column
from .audit import audit, with_cut
from .closure import Closure, result_of, with_floats_as_arrays
from .kernel import KernelMatrix, PointKernel
from .perturbation import warn_if_inexact


def _evaluate(kernel: Any, x: Any, y: Any) -> Array:
    return kernel.evaluate(x, y)


def read_kernel(
    kernel: Any, points: Any, name: str = "points", others: Any = ()
) -> tuple[PointKernel, Points, np.dtype]:
    """Check a kernel function and its points, and find the dtype of its values.

    The points take the widest precision among them and the arrays in `others`.
    """
    if not callable(kernel):
        raise ValueError("kernel must be a function of two points. For a matrix use as_operator.")
    if hasattr(kernel, "evaluate"):  # as in tinygp, where a call takes two sets of points
        kernel = jax.tree_util.Partial(_evaluate, kernel)
    layout, leaves = layout_of(points, name, others)
    try:
        value = result_of(kernel, layout.example(), layout.example())
    except (TypeError, IndexError):  # integers can overflow, so only an index stays one
        whole = lambda a: np.dtype(np.int32) if a.dtype.kind in "iub" else layout.dtype
        layout = layout._replace(dtypes=tuple(map(whole, leaves)))
        value = result_of(kernel, layout.example(), layout.example())
    if getattr(value, "size", None) != 1:
        raise ValueError(f"kernel(x, y) must return one scalar for two points, but gave {value}.")
    inputs.require_real(value.dtype, "The kernel's value")
    pair = (layout.example(), layout.example())
    function = PointKernel(Closure(with_floats_as_arrays(kernel, *pair), *pair), layout)
    return function, layout.pack(leaves, len(leaves[0])), inputs.working_dtype(value.dtype)


class _Weighted(PointKernel):
    """A kernel on rows that end in their item's quality, so that the audit covers that too."""

    def __call__(self, x: Array, y: Array) -> Array:
        return (x[-1] * y[-1]) * super().__call__(x, y).astype(x.dtype)


def _with_quality(kernel: PointKernel, points: Points, quality: Any) -> tuple[PointKernel, Points]:
    quality = inputs.as_quality(quality, len(points.rows))
    if not is_traced(quality) and not np.isfinite(quality).all():
        raise ValueError("quality must be finite, but holds a NaN or an infinity.")
    weighted = _Weighted(kernel.function, kernel.layout)
    return weighted, with_column(points, quality)


def kernel_matrix(kernel: Any, points: Any, quality: Any = None) -> KernelMatrix:
    """The matrix of a kernel function and its points, with the perturbation that an audit finds."""
    function, given, dtype = read_kernel(kernel, points)
    if not len(given.rows):
        raise ValueError("points is empty. It must hold one point per row, and at least one.")
    if quality is not None:
        function, given = _with_quality(function, given, quality)
        dtype = min(dtype, given.rows.dtype, key=lambda t: t.itemsize)
    rows, nudged = given
    with jax.ensure_compile_time_eval():
        matrix = KernelMatrix(function, on_device(rows, rows.dtype), dtype)
    # Concrete points are tested at once, even under the caller's `jit`.
    with contextlib.nullcontext() if is_traced(matrix) else jax.core.eval_context():
        found = with_cut(audit(matrix, nudged).perturbation, matrix, nudged)
    warn_if_inexact(found.credible)
    return matrix.perturbed(found, narrowed=dtype == np.float32 and inputs.is_double(points))
