"""Choosing the backend for a kernel, and running an algorithm on it on any device."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap

from .._core import limits
from .._core.host import (
    as_arrays,
    cached_per_object,
    detached,
    in_numpy,
    is_traced,
    namespace,
    under_jit,
)
from .._core.padding import padded
from .._core.programs import jit
from .._core.scaling import power
from .._core.status import report
from .._gql.state import scaling_of
from .._inputs import is_sparse
from .._linalg.survey import suits_numpy
from .._matrices.sharded import examining
from .._operator import operator
from .._operator.build import build
from .._operator.operator import Operator
from .._operator.padded import padded_operator
from .._operator.precision import ready
from .backend import Backend, Kernel
from .block import BlockBackend
from .masked import MaskedBackend
from .support import SupportBackend, gershgorin_weights, scalar_error
from .tiles import TileBackend


def _describe(op: Operator) -> tuple[Any, ...]:
    xp = namespace(op)
    # An estimate of lambda_min could mislead a decision, so it is not used.
    lower = op.spectrum.floor.sure
    error = scalar_error(op) if op.matrix.local else op.spectrum.backward_error
    spectrum = op.spectrum._replace(floor=op.spectrum.floor.at(lower), backward_error=error)
    op = dataclasses.replace(op, spectrum=spectrum)
    diagonal = operator.diagonal(op)
    info = jnp.finfo(op.dtype)
    evenness = xp.min(diagonal / diagonal.max(), where=diagonal > 0, initial=1)
    evenness = xp.maximum(evenness, info.tiny / info.eps**3)
    e, nodes, fault = scaling_of(op, evenness)
    unit = power(-e, lower)
    nodes = nodes._replace(least=xp.maximum(nodes.least, nodes.left))
    # A `lambda_min` that was given far under the ridge denies that the rest is semidefinite.
    ridge = xp.where(op.ridge.min() - lower <= 2 * info.eps * error, op.ridge.min(), 0)
    return unit, diagonal * unit, evenness, ridge * unit, nodes, fault


_describe_on_device = jit(_describe)


def as_kernel(L: Any) -> Kernel:
    """A checked semidefinite kernel. That of an operator is kept as long as the operator lives."""
    if isinstance(L, Operator) and not is_traced(L) and not L.matrix.sharded:
        return _kept_kernel(ready(L))
    return _kernel(L)


def _kernel(L: Any) -> Kernel:
    op = build(L, effort="prove" if is_sparse(L) else "survey")
    op = detached(dataclasses.replace(op, preconditioner=None))
    with examining(op.matrix), np.errstate(all="ignore"):
        on_host = suits_numpy(op.matrix, op)
        facts = as_arrays(_describe(in_numpy(op))) if on_host else _describe_on_device(op)
        kernel = Kernel(op, *facts)
        report(kernel.fault)
        if op.matrix.local and not is_traced(op):
            kernel = kernel._replace(weights=gershgorin_weights(op.matrix, op.ridge))
    return kernel


_kept_kernel = cached_per_object(_kernel)
_grown: Any = cached_per_object(lambda _: [])


def padded_kernel(kernel: Kernel, *others: Any) -> Kernel:
    """The kernel with more items, of no variance, that must be kept out of every set."""
    op = padded_operator(kernel.op, others)
    if op is kernel.op:
        return kernel
    if not (kept := _grown(kernel.op)):
        weights = None if kernel.weights is None else padded(kernel.weights, int(op.matrix.cost))
        kept += jax.device_put((padded(kernel.diagonal, op.size), weights))
    return kernel._replace(op=op, diagonal=kept[0], weights=kept[1])


def choose_backend(kernel: Kernel, most: int | None = None, *, large: bool = False) -> Backend:
    """The one choice of backend, for sets of at most `most` items, or `large` ones of nearly all.

    A sparse kernel on a CPU works on the support. One whose entries can be gathered keeps a small
    set's block, or else gathers tiles if whole products would cost more. Any other is masked.
    """
    matrix = kernel.op.matrix
    on_cpu = kernel.op.matrix.on_cpu
    if matrix.local:
        return SupportBackend(kernel, eager=not (is_traced(kernel) or under_jit()))
    if matrix.cheap_entries and most is not None and most <= limits.BLOCK_ITEMS:
        return BlockBackend(kernel, max(min(most, matrix.size), 1), syncs_with_host=not on_cpu)
    tiled_rows = limits.TILED_ROWS_CPU if on_cpu else limits.TILED_ROWS_ACCELERATOR
    tiles_pay = matrix.cheap_entries and not (large and matrix.rank)
    if tiles_pay and matrix.size > tiled_rows and (on_cpu or not matrix.stored):
        return TileBackend(kernel)
    return MaskedBackend(kernel, wide=not on_cpu)


def run_on(backend: Backend, algorithm: Callable[..., Any], *args: Any, alone: bool = True) -> Any:
    """`algorithm(backend, *args)`, with a backend that suits the device and the use of `vmap`.

    The arguments and results must not depend on the backend: masks, but not subsets. A run that is
    not `alone` shares its products with others, and so need not look ahead to make them wide.
    """
    if backend.wide and not alone:
        backend = MaskedBackend(backend.kernel)
    if backend.syncs_with_host:
        backend = dataclasses.replace(backend, defers_loops=alone)
    if not backend.sequential:
        return algorithm(backend, *args)
    in_turn = sequential_vmap(lambda pair: algorithm(pair[0], *pair[1]))
    if not backend.scalar or backend.eager:
        return in_turn((backend, args))
    return lax.platform_dependent(
        cpu=lambda: in_turn((backend, args)),
        default=lambda: algorithm(MaskedBackend(backend.kernel, wide=alone), *args),
    )
