"""Entries of the inverse, as forms of unit vectors."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from .. import _inputs as inputs
from .._certify.results import Bounds
from .._core.devices import on_their_device
from .._core.host import numpy_unless_traced
from .._core.status import INVERSE_REMEDIES, REMEDIES, Status, report_result
from .._forms.bif import close_enough, pair_task, polarised
from .._gql import arguments
from .._gql.scheduler import Task
from .._gql.state import FormInterval
from .._operator.operator import Operator
from .._plan.question import ask
from .forms import sparse_forms
from .laplacian import grounded, wires_of
from .vectors import ComponentMeans, DiagonalVectors, Purpose, UnitVectors, pose


@on_their_device
def inverse_entries(
    op: Any,
    rows: ArrayLike,
    cols: ArrayLike,
    *,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: ArrayLike | None = None,
    throw: bool = True,
    method: str = "auto",
    prove: bool = False,
    progress: bool = False,
) -> Bounds:
    """Bounds on the entries `inv(A)[rows, cols]`, where the indices broadcast together.

    An entry takes two forms, or one if it is on the diagonal. A traced index that is out of range
    gets the status `NONFINITE`. The options and the derivatives are those of `bif`.

    Args:
        op: an operator, or anything that `as_operator` takes.
        rows: indices of the entries' rows.
        cols: indices of their columns, which broadcast with `rows`.
        rtol, atol, max_steps, throw, method, prove: as for `bif`.
        progress: show a progress bar. It needs tqdm, and cannot be used under `jit`.

    Returns:
        `Bounds` in the broadcast shape of the indices.

    Raises:
        ValueError: if an argument has the wrong shape or value, or with `throw`, if the matrix
            proves not to be finite and positive definite. Also if the result would not fit in
            memory.

    Source:
        Li, Sra and Jegelka (2016), section 2. Selected inversion is by Takahashi's equations.

    Example:
        ```python
        A = np.array([[2.0, 1.0], [1.0, 2.0]])
        b = gq.inverse_entries(A, 0, 1)
        assert b.lower <= -1 / 3 <= b.upper
        ```
    """
    op = arguments.searched_operator(op)
    i = inputs.as_indices(rows, op.size, "rows")
    j = inputs.as_indices(cols, op.size, "cols")
    purpose = _ENTRIES[rtol is None]
    groups = [(i, j, 1, 1), (i, j, 1, -1)]
    return _bounds(
        purpose, op, UnitVectors(), groups, rtol, atol, max_steps, throw, method, prove, progress
    )


@on_their_device
def inverse_diagonal(
    op: Any,
    indices: ArrayLike | None = None,
    *,
    rtol: ArrayLike | None = None,
    atol: ArrayLike = 0.0,
    max_steps: ArrayLike | None = None,
    throw: bool = True,
    method: str = "auto",
    prove: bool = False,
    progress: bool = False,
    pseudo: bool = False,
) -> Bounds:
    """`inverse_entries` for the diagonal entries at `indices`, or for all of them.

    Args:
        op: an operator, or anything that `as_operator` takes.
        indices: places on the diagonal, in any shape. None means all.
        rtol, atol, max_steps, throw, method, prove: as for `bif`.
        progress: show a progress bar. It needs tqdm, and cannot be used under `jit`.
        pseudo: take the pseudo-inverse of a graph Laplacian or an intrinsic (ICAR) precision
            matrix, which must not be traced.

    Returns:
        `Bounds` in the shape of the indices.

    Raises:
        ValueError: if an argument has the wrong shape or value, or with `throw`, if the matrix
            proves not to be finite and positive definite.

    Source:
        That of `inverse_entries`.

    Example:
        ```python
        A = np.array([[2.0, 1.0], [1.0, 2.0]])
        assert np.allclose(gq.inverse_diagonal(A).value, 2 / 3, rtol=1e-3)
        ```
    """
    if pseudo and prove:
        raise ValueError(
            "prove=True does not work with pseudo=True: a pseudo-inverse's bounds are certified, "
            "but not proved. Leave prove out."
        )
    wired = grounded(*wires_of(op)) if pseudo else None
    op = arguments.searched_operator(op) if wired is None else wired[0]
    i = inputs.as_indices(np.arange(op.size) if indices is None else indices, op.size, "indices")
    family = DiagonalVectors()
    groups = [(i, i, 1, 0)]
    if wired is not None:
        # The form of `e_i` less its mean over the component is the same wherever that is grounded.
        xp = numpy_unless_traced(i)
        _, scale, component = wired
        shares = (scale / np.bincount(component)[component]).astype(op.dtype)
        family = ComponentMeans(*jax.device_put((shares, component)))
        groups = [(i, i, xp.asarray(scale.astype(op.dtype))[xp.asarray(i)], -1)]
    options = (rtol, atol, max_steps, throw, method, prove, progress)
    return _bounds(SINGLE, op, family, groups, *options)


def _bounds(
    purpose: Purpose, op: Operator, family: UnitVectors, groups: Any, *options: Any
) -> Bounds:
    rtol, atol, max_steps, throw, method, prove, progress = options
    tolerances = arguments.tolerances(op, rtol, atol)
    posed = pose(op, groups, tolerances, arguments.step_limit(op, max_steps)[0])
    question = ask(
        op, rtol=tolerances[0], method=method, prove=prove, limited=max_steps is not None
    )
    bounds = sparse_forms(purpose, op, family, posed, question, progress)
    report_result(bounds, throw, _REMEDIES)
    return bounds


_REMEDIES = INVERSE_REMEDIES | {
    status: f"{REMEDIES[status]} For a graph Laplacian or an intrinsic (ICAR) precision matrix, "
    "pass the matrix itself to gq.inverse_diagonal with pseudo=True, and no lambda_min."
    for status in (Status.BAD_SPECTRUM, Status.NOT_POSITIVE_DEFINITE)
}


def _the_only_one(found: FormInterval, _: object) -> FormInterval:
    return jax.tree.map(jnp.ravel, found)


def _unscaled(function: Any, pair: FormInterval, tolerances: Any, **options: Any) -> Any:
    return function(pair, (*tolerances, jnp.zeros_like(tolerances[0], np.int32)), **options)


def _entries(lenient: bool) -> Purpose:
    task = pair_task(lenient)
    good_enough = task.good_enough and partial(_unscaled, task.good_enough)
    task = task._replace(settled=partial(_unscaled, task.settled), good_enough=good_enough)
    return Purpose(task, partial(_unscaled, polarised, lenient=lenient))


SINGLE = Purpose(Task(close_enough), _the_only_one)
_ENTRIES = {lenient: _entries(lenient) for lenient in (False, True)}
