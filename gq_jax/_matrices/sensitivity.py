"""How far rounding can move one value of a kernel function, from the derivatives of its program.

Each operation that rounds multiplies its result by some `1 + d`. One reverse pass gives the value's
derivative in every d, and so its error to first order, in either precision and under `jit` too.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal
from jaxtyping import Array

Kernel = Callable[[Array, Array], Array]

_CALLS = {
    "jit": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "remat2": "jaxpr",
}
_EXACT = frozenset(
    "abs broadcast_in_dim ceil clamp concatenate copy dynamic_slice floor gather iota max min neg "
    "pad reduce_max reduce_min rem reshape rev round select_n sign slice split squeeze stack "
    "stop_gradient transpose unstack".split()
)
_NO_DERIVATIVE = (
    NotImplementedError,
    TypeError,
    ValueError,
)  # as a while loop or a callback raises


def _unit_error(equation: Any, result: Any) -> float:
    """The most that an operation rounds a result, as a share of it."""
    name, dtype = equation.primitive.name, result.aval.dtype
    if name in _EXACT or not jnp.issubdtype(dtype, jnp.floating):
        return 0.0
    unit, operand = float(jnp.finfo(dtype).eps) / 2, equation.invars[0].aval
    if name == "convert_element_type" and operand.dtype.itemsize <= dtype.itemsize:
        return 0.0
    terms = 1
    if name == "reduce_sum":
        terms = operand.size // max(result.aval.size, 1)
    elif name == "dot_general":
        terms = math.prod(operand.shape[i] for i in equation.params["dimension_numbers"][0][0])
    return unit * max(terms / 3, 1) ** 0.5


def _evaluate(
    program: Any, arguments: Any, rounded: Callable[[Array, float], Array]
) -> list[Array]:
    """Run a traced program, passing each result that rounds through `rounded(result, unit)`."""
    jaxpr, constants = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    values = dict(
        zip(map(id, (*jaxpr.constvars, *jaxpr.invars)), (*constants, *arguments), strict=True)
    )
    read = lambda variable: variable.val if isinstance(variable, Literal) else values[id(variable)]
    for equation in jaxpr.eqns:
        primitive, operands = equation.primitive, list(map(read, equation.invars))
        if primitive.name in _CALLS:
            results = _evaluate(equation.params[_CALLS[primitive.name]], operands, rounded)
        else:
            results = primitive.bind(*operands, **equation.params)
            results = list(results) if primitive.multiple_results else [results]
            for i, variable in enumerate(equation.outvars):
                if equation.invars and (unit := _unit_error(equation, variable)):
                    results[i] = rounded(results[i], unit)
        values.update(zip(map(id, equation.outvars), results, strict=True))
    return list(map(read, jaxpr.outvars))


@jax.jit
def _rounding_error(kernel: Kernel, x: Array, y: Array) -> Array:
    program = jax.make_jaxpr(lambda x, y: kernel(x, y).sum())(x, y)
    units, zeros = [], []

    def note(result: Array, unit: float) -> Array:
        units.append(unit)
        zeros.append(jnp.zeros_like(result))
        return result

    def disturbed(changes: list[Array]) -> Array:
        each: Iterator[Array] = iter(changes)
        return _evaluate(program, (x, y), lambda result, _: result * (1 + next(each)))[0]

    total = squares = jnp.zeros_like(_evaluate(program, (x, y), note)[0])
    for unit, slope in zip(units, jax.grad(disturbed)(zeros), strict=True):
        # The root of a distance of zero has no derivative, and no error either.
        size = jnp.where(jnp.isfinite(slope), jnp.abs(slope), 0).astype(total.dtype)
        size *= unit / float(jnp.finfo(total.dtype).eps)
        total, squares = total + size.sum(), squares + (size * size).sum()
    # A few roundings can all fall one way. Many do not, and this is over four standard deviations.
    return jnp.minimum(total, 2 * jnp.sqrt(squares)) * float(jnp.finfo(total.dtype).eps)


@jax.jit
def _curvature(kernel: Kernel, x: Array, step: Array, y: Array) -> Array:
    slope = lambda x: jax.jvp(lambda x: kernel(x, y).sum(), (x,), (step,))[1]
    size = jnp.abs(jax.jvp(slope, (x,), (step,))[1])
    return jnp.where(jnp.isfinite(size) & (x != y).any(), size, 0)


def _if_differentiable(measure: Callable[..., Array], kernel: Kernel, *points: Array) -> Array:
    try:
        return measure(kernel, *points)
    except _NO_DERIVATIVE:
        return jnp.zeros((), points[0].dtype)


def rounding_error(kernel: Kernel, x: Array, y: Array) -> Array:
    """How far its own arithmetic can move `kernel(x, y)`. Zero if JAX cannot differentiate it."""
    return _if_differentiable(_rounding_error, kernel, x, y)


def curvature(kernel: Kernel, x: Array, step: Array, y: Array) -> Array:
    """The size of the second derivative as x moves by `step`, or zero if there is none."""
    return _if_differentiable(_curvature, kernel, x, step, y)
