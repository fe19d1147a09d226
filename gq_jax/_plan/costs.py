"""Forecasts of work, all in one unit: about a nanosecond on two cores of a CPU.

Only their ratios matter. They choose between methods, and never change what is true. An accelerator
does wide work sooner and each step later, and leaves a sparse factor to the host.
"""

import math

from .._core import limits
from .._precond.choose import likely_steps
from .facts import Facts
from .question import Question


def step_cost(facts: Facts, forms: int) -> float:
    """The cost of one step of quadrature for all the forms."""
    work = _work_of_step(facts, forms)
    if not facts.on_cpu:
        return limits.ACCELERATOR_STEP_COST + work / limits.ACCELERATOR_SPEED
    wakes = facts.kind not in ("sparse", "function") and facts.entries > limits.WAKING_ENTRIES
    return limits.STEP_COST + work + (limits.WAKING_COST if wakes else 0)


def _work_of_step(facts: Facts, forms: int) -> float:
    """The cost on a CPU of a step's product and of its updates."""
    updates = limits.ROW_COST * facts.size * forms
    if facts.kind in ("sparse", "function"):
        work = updates + limits.SPARSE_ENTRY_COST * facts.entries * forms
        vectorised = forms >= limits.NARROW_COLUMNS and facts.size <= limits.CACHED_ROWS
        work *= limits.WIDE_SPARSE_SHARE if vectorised else 1
        if facts.kind == "function":
            work += limits.FLOP_COST * facts.operations * forms
        return work
    cached = facts.kind == "dense" and facts.entries <= limits.CACHED_ENTRIES
    columns = max(forms, limits.NARROW_COLUMNS // 2 if cached else limits.NARROW_COLUMNS)
    product = 2 * limits.FLOP_COST * facts.entries * columns
    if facts.kind == "features":
        product *= limits.THIN_PRODUCT_COST
    return updates + product + _forming_cost(facts)


def steps_foreseen(facts: Facts, condition: float | None, rtol: float | None) -> float:
    """The steps of one form, from a condition number. A clustered spectrum takes far fewer."""
    steps = likely_steps(condition or math.inf, max(rtol or 0, facts.eps))
    return min(steps, limits.DIRECT_MARGIN * facts.size) + 1


def quadrature_cost(facts: Facts, question: Question) -> float:
    """The cost of all the steps of all the forms."""
    return steps_foreseen(facts, facts.condition, question.rtol) * step_cost(facts, question.forms)


def direct_cost(facts: Facts, forms: int, rival: float = 0.0) -> float:
    """The cost of a factor and the forms' solves. It is infinite if none may be made unasked.

    `rival` is the cost of doing without, which says whether a sparse matrix is worth ordering.
    """
    operations = facts.factor_operations()
    if facts.kind != "sparse":
        copies = limits.COPY_COST * facts.entries + _forming_cost(facts)
        factor = limits.FLOP_COST * operations + copies
        if not facts.on_cpu:
            pivots = min(facts.size, facts.rank or facts.size)
            factor = factor / limits.ACCELERATOR_SPEED + limits.ACCELERATOR_PIVOT_COST * pivots
        return factor + step_cost(facts, forms)
    each_row, each_operation = limits.SPARSE_FACTOR_COST
    operations = _sparse_operations(facts, operations, each_operation, rival)
    if operations > limits.SELECTED_FLOPS:
        return math.inf
    factor = each_row * facts.size + each_operation * operations
    each_row, each_entry = limits.SPARSE_SOLVE_COST
    band_entries = math.sqrt(facts.size * operations)
    return factor + forms * (each_row * facts.size + each_entry * band_entries)


def _sparse_operations(facts: Facts, bound: float, each: float, rival: float) -> float:
    """Those of a factor: a quick bound, unless an ordering could save far more than it costs."""
    each_row, each_entry = limits.ORDERING_COST
    ordering = each_row * facts.size + each_entry * facts.entries
    if min(rival, each * bound) < limits.ORDERING_MARGIN * ordering:
        return bound
    return min(bound, facts.ordered_operations())


def least_sparse_direct_cost(facts: Facts) -> float:
    """A floor under `direct_cost` that needs no ordering: a band is half a row wide at least."""
    each_row, each_operation = limits.SPARSE_FACTOR_COST
    return facts.size * (each_row + each_operation * (facts.longest_row() / 2) ** 2)


def selected_inversion_cost(facts: Facts, rival: float) -> float:
    """The cost of selected inversion, or infinity if it is too great or surely above a `rival`."""
    each_row, each_operation = limits.SELECTED_COST
    if each_row * facts.size >= rival:  # so the matrix need not be examined
        return math.inf
    operations = _sparse_operations(facts, facts.envelope_operations(), each_operation, rival)
    if operations > limits.SELECTED_FLOPS:
        return math.inf
    return each_row * facts.size + each_operation * operations


def _forming_cost(facts: Facts) -> float:
    """The cost of computing every entry, where they are not stored."""
    return limits.KERNEL_ENTRY_COST * facts.entries if facts.kind == "kernel" else 0.0
