"""How far rounding can move one value of a kernel function, from the derivatives of its program.

Each operation that rounds multiplies its result by some `1 + d`. One reverse pass gives the value's
derivative in every d, and so its error to first order, in either precision and under `jit` too.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array

from .._core.programs import jit

KernelFunction = Callable[[Array, Array], Array]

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
_MAGNIFIED = 8  # so many roundings make a change that stands out from the evaluation's own
_NO_DERIVATIVE = (
    NotImplementedError,
    TypeError,
    ValueError,
)  # as a while loop or a callback raises


def _unit_error(equation: Any, result: Any) -> float:
    """The most that an operation rounds a result, as a share of it."""
    name = equation.primitive.name
    dtype = result.aval.dtype
    if name in _EXACT or not jnp.issubdtype(dtype, jnp.floating):
        return 0.0
    unit = float(jnp.finfo(dtype).eps) / 2
    operand = equation.invars[0].aval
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
    jaxpr = getattr(program, "jaxpr", program)
    constants = getattr(program, "consts", ())
    values = dict(
        zip(map(id, (*jaxpr.constvars, *jaxpr.invars)), (*constants, *arguments), strict=True)
    )
    read = lambda variable: variable.val if isinstance(variable, Literal) else values[id(variable)]
    for equation in jaxpr.eqns:
        primitive = equation.primitive
        operands = list(map(read, equation.invars))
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


@jit
def _rounding_error(kernel: KernelFunction, x: Array, y: Array) -> Array:
    program = jax.make_jaxpr(lambda x, y: kernel(x, y).sum())(x, y)
    units = []
    zeros = []

    def note(result: Array, unit: float) -> Array:
        units.append(unit)
        zeros.append(jnp.zeros_like(result))
        return result

    def disturbed(changes: Sequence[Array | np.ndarray]) -> Array:
        each = iter(changes)
        return _evaluate(program, (x, y), lambda result, _: result * (1 + next(each)))[0]

    value = _evaluate(program, (x, y), note)[0]
    eps = float(jnp.finfo(value.dtype).eps)
    total = squares = jnp.zeros_like(value)
    for unit, slope in zip(units, jax.grad(disturbed)(zeros), strict=True):
        # The root of a distance of zero has no derivative.
        size = jnp.where(jnp.isfinite(slope), jnp.abs(slope), 0).astype(value.dtype) * (unit / eps)
        total = total + size.sum()
        squares = squares + (size * size).sum()
    # A few roundings can all fall one way. Many do not, and this is over four standard deviations.
    smooth = jnp.minimum(total, 2 * jnp.sqrt(squares)) * eps

    # No derivative shows the error of a distance that cancels under a root. A finite change does.
    rng = np.random.default_rng(0)
    draw = lambda shape: rng.choice([-1, 1], shape) * rng.uniform(0.5, 1.5, shape)
    changes = [
        (_MAGNIFIED * unit * draw(a.shape)).astype(a.dtype)
        for unit, a in zip(units, zeros, strict=True)
    ]
    both_ways = [np.stack([change, -change]) for change in changes]
    jump = jnp.abs(jax.vmap(disturbed, axis_size=2)(both_ways) - value).max()
    is_jump = (jump > 4 * _MAGNIFIED * (smooth + eps * jnp.abs(value))) & (x != y).any()
    return jnp.where(is_jump & jnp.isfinite(jump), jnp.maximum(jump / 2, smooth), smooth)


@jit
def _curvature(kernel: KernelFunction, x: Array, step: Array, y: Array) -> Array:
    slope = lambda x: jax.jvp(lambda x: kernel(x, y).sum(), (x,), (step,))[1]
    size = jnp.abs(jax.jvp(slope, (x,), (step,))[1])
    return jnp.where(jnp.isfinite(size) & (x != y).any(), size, 0)


def _if_differentiable(
    measure: Callable[..., Array], kernel: KernelFunction, *points: Array
) -> Array:
    try:
        return measure(kernel, *points)
    except _NO_DERIVATIVE:
        return jnp.zeros((), points[0].dtype)


def rounding_error(kernel: KernelFunction, x: Array, y: Array) -> Array:
    """How far its own arithmetic can move `kernel(x, y)`. Zero if JAX cannot differentiate it."""
    return _if_differentiable(_rounding_error, kernel, x, y)


def curvature(kernel: KernelFunction, x: Array, step: Array, y: Array) -> Array:
    """The size of the second derivative as x moves by `step`, or zero if there is none."""
    return _if_differentiable(_curvature, kernel, x, step, y)
