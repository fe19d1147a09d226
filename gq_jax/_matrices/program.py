"""What the traced program of a user's function shows: its precisions and its work."""

import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.reductions import Precision


def precisions(program: Any, sources: Any) -> tuple[set[np.dtype], set[np.dtype]]:
    """The dtypes of a traced function's float arrays, and of those that depend on `sources`."""
    moving = set(map(id, sources))
    held = set()
    rounded = set()
    dtypes = lambda variables: {
        v.aval.dtype
        for v in variables
        if getattr(v.aval, "ndim", 0) and jnp.issubdtype(v.aval.dtype, jnp.floating)
    }
    for equation in program.eqns:
        moves = [id(variable) in moving for variable in equation.invars]
        held |= dtypes([*equation.invars, *equation.outvars])
        for call in _calls(equation):
            # A loop can pass one argument on to another, so all of its arguments count.
            plain = equation.primitive.name == "jit"
            flags = moves if plain else [any(moves)] * len(call.invars)
            inner = precisions(call, itertools.compress(call.invars, flags))
            held = held | inner[0]
            rounded = rounded | inner[1]
        if any(moves):
            moving.update(map(id, equation.outvars))
            rounded |= dtypes(equation.outvars)
    return held, rounded


def has_vector_product(program: Any) -> bool:
    """Whether a traced function multiplies a matrix by a single vector."""
    return any(
        _is_vector_product(equation) or any(map(has_vector_product, _calls(equation)))
        for equation in program.eqns
    )


def _is_vector_product(equation: Any) -> bool:
    if equation.primitive.name != "dot_general":
        return False
    summed, batched = equation.params["dimension_numbers"]
    for operand, *shared in zip(equation.invars, summed, batched, strict=True):
        own_lengths = np.delete(operand.aval.shape, [axis for axes in shared for axis in axes])
        if own_lengths.prod() == 1:
            return True
    return False


def _has_other_precision(program: Any, precision: Precision) -> bool:
    return any(
        equation.params.get("precision", precision) != precision
        or any(_has_other_precision(call, precision) for call in _calls(equation))
        for equation in program.eqns
    )


def with_precision(program: Any, precision: Precision) -> Any:
    """The same program, with every matrix product at this precision."""
    if not hasattr(program, "eqns") or not _has_other_precision(program, precision):
        return program
    if getattr(program, "jaxpr", program) is not program:  # it is wrapped with its constants
        return program.replace(jaxpr=with_precision(program.jaxpr, precision))

    def changed(name: str, parameter: Any) -> Any:
        if name == "precision":
            return precision
        if not _programs(parameter):
            return parameter
        return jax.tree.map(lambda call: with_precision(call, precision), parameter)

    equations = [
        equation.replace(params={name: changed(name, p) for name, p in equation.params.items()})
        for equation in program.eqns
    ]
    return program.replace(eqns=equations)


def operations(program: Any) -> float:
    """About how many operations a traced function takes. A `while_loop` counts as one pass."""
    total = 0.0
    for equation in program.eqns:
        if calls := _calls(equation):
            total += equation.params.get("length", 1) * max(map(operations, calls))
        else:
            total += _results(equation) * _terms(equation)
    return total


def _calls(equation: Any) -> list[Any]:
    """The programs that an equation runs."""
    return _programs(list(equation.params.values()))


def _programs(parameters: Any) -> list[Any]:
    programs = [getattr(leaf, "jaxpr", leaf) for leaf in jax.tree.leaves(parameters)]
    return [program for program in programs if hasattr(program, "eqns")]


def _results(equation: Any) -> int:
    return sum(math.prod(getattr(result.aval, "shape", ())) for result in equation.outvars)


def _terms(equation: Any) -> float:
    """The operations behind each number that an equation gives."""
    name = equation.primitive.name
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        return 2 * math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
    if name == "conv_general_dilated":
        filters = equation.invars[1].aval.shape
        outputs = filters[equation.params["dimension_numbers"].rhs_spec[0]]
        return 2 * math.prod(filters) / max(outputs, 1)
    if name == "fft":
        return 5 * math.log2(max(math.prod(equation.params["fft_lengths"]), 2))
    return 1
