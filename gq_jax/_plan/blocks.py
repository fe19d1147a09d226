"""Whether forms should share a Krylov space, and how many of them.

A block never takes more steps than its slowest form would alone, and far fewer where some large
eigenvalues stand out. Nothing foresees how many fewer. So a block is as wide as it can be while its
own arithmetic costs less than its product, which bounds the loss where it saves no step.
"""

from .._core import limits
from .._gql.settings import Blocks
from .costs import step_cost
from .facts import Facts
from .question import Question


def blocks_for(facts: Facts, question: Question, steps: float | None) -> Blocks | None:
    """The blocks for forms that would take so many steps alone, or None if they are to go alone."""
    if not question.may_share or question.prove:
        return None
    if facts.kind == "sparse" or facts.first_bounds in ("factor", "kept factor"):
        return None
    if not facts.residuals_suffice or (steps is not None and steps < limits.BLOCK_STEPS):
        return None
    # Under `vmap` a call sees one form, and the batches are joined later.
    if question.forms < limits.LEAST_BLOCK and not question.traced:
        return None
    if step_cost(facts, limits.LEAST_BLOCK) < limits.LEAST_BLOCK_COST:
        return None

    n = facts.size
    allowed = limits.BLOCK_SHARE * limits.FLOP_COST * facts.operations / n  # for each row
    room = min(n // limits.ROWS_PER_KEPT, limits.WORK_ENTRIES // n, limits.WIDE_COLUMNS)
    width = _rounded_down(min(allowed / limits.BLOCK_COST, room))
    if width < limits.LEAST_BLOCK:
        return None
    affordable = facts.operations / (4 * n)  # a deflation, which runs faster, then takes as long
    fitting = limits.DEFLATION_BYTES // (2 * n * facts.itemsize)
    rank = min(affordable, fitting, n // limits.ROWS_PER_KEPT, limits.DEFLATION_RANK)
    stretch = limits.STRETCH_COST / step_cost(facts, width)
    return Blocks(width, int(rank), max(_rounded_down(stretch), 1))


def _rounded_down(width: float) -> int:
    """A power of two, so that batches divide evenly, and near sizes share a program."""
    return 1 << int(width).bit_length() >> 1
