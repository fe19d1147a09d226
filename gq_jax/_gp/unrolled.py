"""A kernel with its sums over a few coordinates spelt out.

XLA's CPU does not vectorise across a short reduction, such as that in a squared distance. The same
sum as a chain of additions joins one loop over all pairs of points, which is several times faster.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax
import jax.core
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr
from jaxtyping import Array

from .._core import limits


@jax.jit
def _chain(terms: Array) -> Array:
    return reduce(jnp.add, jnp.unstack(terms.ravel()))


def _rewritten(jaxpr: Any) -> Any:
    def of(equation: Any) -> Any:
        name = equation.primitive.name
        inner = equation.params.get("jaxpr")
        if name == "jit" and isinstance(inner, ClosedJaxpr):
            inner = ClosedJaxpr(_rewritten(inner.jaxpr), inner.consts)
            return equation.replace(params={**equation.params, "jaxpr": inner})
        if name != "reduce_sum" or equation.outvars[0].aval.shape:
            return equation
        terms = equation.invars[0].aval
        if not 0 < terms.size <= limits.GP_UNROLLED_TERMS or terms.dtype.kind != "f":
            return equation
        (call,) = jax.make_jaxpr(lambda terms: _chain(terms))(terms).eqns
        return call.replace(invars=equation.invars, outvars=equation.outvars)

    return jaxpr.replace(eqns=[of(equation) for equation in jaxpr.eqns])


@jax.jit
def unrolled(kernel: Callable[[Array, Array], Array], x: Array, y: Array) -> Array:
    """`kernel(x, y)`."""
    traced = jax.make_jaxpr(lambda x, y: kernel(x, y))(x, y)
    return jax.core.eval_jaxpr(_rewritten(traced.jaxpr), traced.consts, x, y)[0]
