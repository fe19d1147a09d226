"""The caller's own preconditioner."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .. import _inputs as inputs
from .._core.status import report
from .._inputs import round_towards
from .._matrices.matrix import Matrix
from .._matrices.sliced import Columns
from .._operator.build import build
from .._operator.floor import Floor
from .._operator.operator import Operator, Preconditioner, Spectrum
from .._operator.precision import widen
from .spectrum import product_spectrum


class Given(Preconditioner):
    """The caller's own `M^-1`."""

    spectrum: Spectrum | None
    inverse: Matrix
    ridge: Array

    def solve(self, columns: Columns) -> Columns:
        return self.inverse.multiply(columns) + self.ridge.reshape(-1, 1) * columns


def with_given(source: Operator, kind: Any, lambda_min: Any, lambda_max: Any) -> Operator:
    """The operator preconditioned by `kind`, which applies `M^-1`."""
    op = jax.lax.stop_gradient(source)
    spectrum = None
    try:
        inverse = jax.lax.stop_gradient(_as_inverse(kind, op))
    except ValueError as error:
        raise ValueError(f"The preconditioner M^-1 cannot be used. {error}") from None
    if lambda_min is not None:
        spectrum = product_spectrum(op.spectrum, inverse.spectrum)
        spectrum = spectrum._replace(floor=Floor.given(round_towards(lambda_min, op.dtype, -1)))
        if lambda_max is not None:
            spectrum = spectrum._replace(
                upper=round_towards(lambda_max, op.dtype, 1), upper_proved=jnp.array(True)
            )
    made = Given(spectrum, inverse.matrix, inverse.ridge)
    return dataclasses.replace(source, preconditioner=made, searched=True)


class _InPrecision(eqx.Module):
    """A caller's product, with its argument and its result in the operator's precision."""

    product: Any
    dtype: Any = eqx.field(static=True)

    def __call__(self, vector: Array) -> Array:
        product = getattr(self.product, "mv", self.product)
        return jnp.asarray(product(vector.astype(self.dtype))).astype(self.dtype)


def _as_inverse(kind: Any, op: Operator) -> Operator:
    """The caller's `M^-1` as an operator in the precision of `op`."""
    tree = None
    if not isinstance(kind, Operator):
        if hasattr(kind, "mv") or callable(kind):
            tree = op.matrix.tree
            kind = _InPrecision(kind, op.dtype) if tree is None else kind
        else:
            kind = inputs.as_stored(kind, "It")
            kind = kind.astype(op.dtype) if hasattr(kind, "astype") else kind
    inverse = build(kind, size=op.size, like=tree, effort="survey")
    inverse = widen(inverse) if op.dtype == np.float64 else inverse
    if inverse.size != op.size or inverse.dtype != op.dtype:
        raise ValueError(f"It must have the matrix's size, {op.size}, and its dtype, {op.dtype}.")
    report(inverse.spectrum.status)
    return inverse
