"""The evidence of a residual, gathered for an operator in units where it and u are near one."""

import dataclasses
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._core.programs import jit
from .._core.scaling import epsilon, exponent, power
from .._gql.cg import scaled_product
from .._gql.state import scaling_of
from .._matrices.sliced import Columns, Product
from .._operator.operator import Operator, own_lambda_min, unpreconditioned
from .residual import Entries, Residual, enclose, energy_terms, form_of, solution_error
from .rounding import rough_sums, rounded_up, tiny


class System(NamedTuple):
    """`A x = u`, for columns of u."""

    op: Operator
    exponent: Int[Array, ""]  # the matrix is `A / 2**exponent`
    least: Float[Array, ""]  # its lambda_min
    u: Columns
    u_error: Columns  # how far each entry may be from the caller's number
    scale: Int[Array, " w"]  # a column stands for the caller's vector over `2**scale`


class Certificate(NamedTuple):
    """The form lies between `gauss - rounding` and `gauss + rounding + rest`."""

    residual: Columns
    gauss: Float[Array, " w"]
    rounding: Float[Array, " w"]
    rest: Float[Array, " w"]
    error: Float[Array, " w"]  # bounds the A-norm of the error in the high part of x
    refuted: Bool[Array, " w"]  # x has a Rayleigh quotient under lambda_min


def system_of(
    op: Operator,
    vectors: Float[Array, "problems group n"],
    *,
    paired: bool = False,
    proof: bool = False,
) -> System:
    """The system with a column for each vector. `paired` ones are a sum and a difference."""
    return System(op, *_in_units(op, vectors, paired, proof))


@partial(jit, static_argnums=(2, 3))
def _in_units(op: Operator, vectors: Array, paired: bool, proof: bool) -> tuple[Array, ...]:
    """The other fields of a `System`. A program that returned the operator would copy it."""
    sizes = jnp.abs(vectors).max(axis=1, keepdims=True) if paired else jnp.abs(vectors)
    columns = lambda rows: jnp.broadcast_to(rows, vectors.shape).reshape(-1, op.size).T
    scale = exponent(columns(sizes).max(axis=0))
    u = columns(vectors) * power(-scale, vectors)[None]
    sizes = columns(sizes) * power(-scale, vectors)[None]
    # The caller's numbers may have been cut to this precision, added, or flushed to zero.
    share = op.matrix.perturbation.share  # a vector may be made from the matrix's entries
    inexact = 4 * epsilon(u) ** 2 + (0 if share is None else share)
    u_error = 1.5 * epsilon(u) * sizes + inexact * sizes.max(axis=0, keepdims=True)

    e = scaling_of(unpreconditioned(op)).exponent
    least = own_lambda_min(op)
    if proof:
        least = jnp.where(op.spectrum.verified > 0, op.spectrum.verified, least)
    return e, least * power(-e, u), u, u_error, scale


def evidence_of(system: System, x: Columns, x_low: Columns, *, accurate: bool = True) -> Residual:
    """The product of `x + x_low` and its errors. Unless it is `accurate`, it is a plain one."""
    op = system.op
    unit = power(-system.exponent, x)
    y = op.matrix.accurate_product(unit, x, x_low) if accurate else None
    if y is None:
        y, entries = _plain_product(system, x)
    else:
        entries = _entries(op, unit, y.norm)
    # A subnormal ridge is flushed before it is scaled.
    error = y.error + 8 * tiny(x) * unit * (1 + jnp.abs(x))
    rows = y._replace(high=y.high.T, low=y.low.T, error=error.T)
    return Residual(system.u.T, system.u_error.T, x.T, x_low.T, rows, op.ridge * unit, entries)


def certificate(
    system: System, x: Columns, x_low: Columns, *, accurate: bool = True
) -> Certificate:
    """The certificate of `x + x_low`, where `x_low` is no more than the rounding of x."""
    evidence = evidence_of(system, x, x_low, accurate=accurate)
    found = enclose(evidence, system.least)
    norm = evidence.product.norm + evidence.ridge.max() + evidence.entries.norm
    error = solution_error(found, x_low.T, norm)
    refuted = found.curvature < found.floor_curvature / 2
    return Certificate(found.residual.T, *form_of(found), found.rest, error, refuted)


def first_certificate(system: System) -> Certificate:
    """The certificate of x = 0, which takes no product."""
    u = system.u
    zero = jnp.zeros_like(system.u[0])
    sizes = jnp.abs(u) + system.u_error
    energy = rough_sums(energy_terms(sizes.T, system.least))[0]
    rest = jnp.where(sizes.any(axis=0), rounded_up(energy + 8 * len(u) * tiny(u)), 0)
    return Certificate(u, zero, zero, rest, jnp.sqrt(rest), zero > 0)


def _entries(op: Operator, unit: Array, norm: Array) -> Entries:
    """The perturbation of a matrix whose scaled rows sum to at most `norm`."""
    lost = op.matrix.perturbation
    if lost.share is None:
        skew = 0 if op.spectrum.skew is None else op.spectrum.skew
        return Entries((lost.beyond_share + skew) * unit)
    if op.matrix.sparse:
        return Entries(lost.share * norm)
    root = jnp.sqrt(jnp.abs(op.matrix.diagonal()) * unit)
    return Entries(0.0, root, lost.share / 2 * root)


def _plain_product(system: System, x: Columns) -> tuple[Product, Entries]:
    """A product in the working precision, which errs by the matrix's backward error."""
    op = system.op
    e = system.exponent
    unit = power(-e, x)
    high = scaled_product(dataclasses.replace(op, ridge=0 * op.ridge), e, x)
    product = Product(high, 0 * high, 0 * unit, 2 * op.spectrum.upper * unit)
    return product, Entries(epsilon(x) * (op.spectrum.backward_error * unit))
