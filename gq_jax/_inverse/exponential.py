"""The diagonal of `exp(A)`, each entry on the rows that its iteration has reached.

Scalar loops record the Lanczos coefficients, and the usual rules then read them in batches.
"""

import dataclasses
import math
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._certify.check import check_forms
from .._certify.results import Bounds
from .._core import limits
from .._core.batching import in_chunks
from .._core.buffers import ZERO, get, put
from .._core.programs import jit
from .._core.scaling import epsilon
from .._forms.functions import shifted_right
from .._gql import state as gql
from .._gql.cg import Scalars, conjugate
from .._gql.integrand import Integrand
from .._gql.matrix_function import Lanczos, integrate
from .._operator.operator import Operator
from .._schur.backend import InUse, Work
from .._schur.native import natively
from .support import Seed, query_of, whole_matrix


def exponential_steps(radius: float, rtol: float) -> int:
    """Steps after which Gauss errs by less than `rtol`, for an entry that is at least one."""
    log_error = lambda m: radius + 2 * m * math.log(radius / 2) - math.lgamma(2 * m + 1)
    enough = (m for m in range(1, 1000) if radius == 0 or log_error(m) < math.log(rtol / 16))
    return next(enough, 1000)


class _Recorded(Lanczos):
    """A run from unit vectors. Its columns are the coefficients that are still to come."""

    def start(self, columns: Array) -> gql.State:
        state = gql.start(self.fA.op, self.scaling, jnp.ones_like(columns[:1]))
        return state._replace(vectors=state.vectors._replace(r=columns))

    def step(self, state: gql.State, active: Bool[Array, " w"]) -> tuple[gql.State, Scalars]:
        table = state.vectors.r
        later = jnp.where(active[None], jnp.roll(table, -2, axis=0), table)
        scalars = Scalars(table[0], table[1], table[0], table[1])
        return state._replace(vectors=state.vectors._replace(r=later)), scalars


@partial(jit, static_argnums=2)
def exponential_diagonal(op: Operator, interval: Any, steps: int, items: Any) -> Bounds:
    """Bounds from at most so many steps, for flat `items = (indices, rtol, atol)`."""
    op = dataclasses.replace(op, matrix=dataclasses.replace(op.matrix, pieces=None))
    fA = shifted_right(op, Integrand("exp"), tuple(interval), False)
    backend = whole_matrix(fA.op, False)[0]
    run = Lanczos.of(fA)
    table, longest = natively(backend, partial(_record, steps), items[0])
    # A running sum rounds more than the sums of whole vectors do.
    nodes = run.scaling.nodes
    error = nodes.backward_error + epsilon(op) * backend.depth(longest) * nodes.right
    run = _Recorded(
        *run._replace(scaling=run.scaling._replace(nodes=nodes._replace(backward_error=error)))
    )
    of_chunk = lambda chunk: integrate(run, chunk[0].T, chunk[1], chunk[2], steps)[0]
    found = in_chunks(of_chunk, (table.reshape(-1, 2 * steps), *items[1:]), limits.WIDE_COLUMNS)
    return check_forms(found, fA.op, items[0].shape)


def _record(
    steps: int, backend: Any, items: Int[Array, " k"]
) -> tuple[Float[Array, " 2mk"], Array]:
    """`alpha` and `beta` in turn for each step of each item, and the largest support."""
    one = jnp.ones_like(backend.kernel.unit)

    def of_item(t: Array, carry: tuple[Work, Array, Array]) -> tuple[Work, Array, Array]:
        work, table, largest = carry
        query = query_of(Seed(get(items, t), get(items, t), one, 0 * one))

        def step(k: Array, carry: tuple[Work, Array]) -> tuple[Work, Array]:
            work, table = carry
            work = backend.product(query, work)
            space = InUse(backend, work.used)
            place = 2 * (t * steps + k)
            r, p, (alpha, beta, _, _) = conjugate(space, one, work.r, work.p, work.q)
            # The residual keeps its first length, so it never underflows.
            back = jnp.where(beta > 0, lax.rsqrt(beta), 1)
            r, p = (space.update(a, lambda a, _: a * back, work.q) for a in (r, p))
            return work._replace(r=r, p=p), put(put(table, place, alpha), place + 1, beta)

        start = backend.restart(query, work, True), table
        work, table = lax.fori_loop(ZERO, np.int32(steps), step, start)
        return work, table, jnp.maximum(largest, work.used)

    carry = backend.workspace(), jnp.zeros(2 * steps * items.size, one.dtype), jnp.array(ZERO)
    return lax.fori_loop(ZERO, np.int32(items.size), of_item, carry)[1:]
