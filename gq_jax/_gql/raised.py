"""Forms of `f(A + offset I)` for many offsets, from one Lanczos run on A.

An offset leaves the Lanczos vectors as they are, and adds itself to every node of a rule. So one
Jacobi matrix and one eigendecomposition serve all the offsets. The run goes on for as long as A
itself needs, which for the logarithm is longer than any raised matrix does.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._core.interval import within_tolerance
from .._core.scaling import epsilon
from .._core.status import Status, code, final_status, first_fault
from .._matrices.sliced import Columns
from .matrix_function import Lanczos, bounds_of, integrate, start_run
from .state import FormInterval


def integrate_raised(
    run: Lanczos,
    columns: Columns,
    rtol: Array,
    atol: Array,
    max_steps: int,
    offsets: Float[Array, " offsets"],
    floors: Float[Array, " offsets"],
) -> FormInterval:
    """Bounds for each column, and along a second axis for each offset.

    The run proves nothing for a negative offset. That gets infinite bounds, and a rough value from
    the right rule. `floors` holds a lower bound on the eigenvalues of each `A + offset I`, and the
    nodes of that rule are kept above it.
    """
    own, jacobi, _ = integrate(run, columns, rtol, atol, max_steps)
    start = start_run(run, columns, max_steps)
    was_cut_short = own.status == code(Status.MAX_STEPS)
    has_fault = own.status >= code(Status.BAD_SPECTRUM)

    def raised(offset: Array, floor: Array) -> FormInterval:
        is_lowered = offset < 0
        # With no left node the value is that of the right rule alone.
        rows = jacobi._replace(left_holds=jacobi.left_holds & ~is_lowered)
        unit = bounds_of(_moved(run, offset, floor), start.unit, rows, jacobi.steps > 0)
        found = start.scaled(unit)
        lower = jnp.where(is_lowered, -jnp.inf, found.lower)
        upper = jnp.where(is_lowered, jnp.inf, found.upper)
        status = first_fault(found.status, is_lowered | ~was_cut_short, Status.PRECISION_LIMIT)
        status = jnp.where(has_fault, own.status, status)
        settled = ~is_lowered & within_tolerance(lower, upper, rtol, atol)
        return found._replace(lower=lower, upper=upper, status=final_status(status, settled))

    return jax.vmap(raised, out_axes=1)(offsets, floors)


def _moved(run: Lanczos, offset: Array, floor: Array) -> Lanczos:
    """The run whose rules take f at their nodes plus the offset, and allow for its rounding."""
    rounding = 4 * epsilon(offset) * jnp.abs(offset)
    nodes = run.scaling.nodes
    nodes = nodes._replace(backward_error=nodes.backward_error + rounding / run.unit)
    least_node = (jnp.maximum(floor, rounding) - offset) / run.unit
    return run._replace(
        fA=run.fA._replace(shift=run.fA.shift - offset),
        scaling=run.scaling._replace(nodes=nodes),
        left_node=jnp.where(offset < 0, least_node, run.left_node),
    )
