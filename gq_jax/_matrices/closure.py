"""A user's function as a pytree: what it computes, and apart from that every array that it reads.

So a new lambda that computes the same from other arrays compiles nothing, and no compiled program
holds the arrays. The function is traced once, so later changes to what it reads do not reach it.
"""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array

from .._core.programs import Lease
from .computation import Computation, Source, computation_of


@jax.tree_util.register_pytree_node_class
class _SourceLease(Lease):
    """A lease on a computation, which also keeps one function that can be traced for it again."""

    def __init__(self, subject: Computation, *, keeps: bool = True) -> None:
        super().__init__(subject, keeps=keeps)
        self.sources = subject.live_sources()[:1] if keeps else []

    def __reduce__(self) -> tuple[Any, ...]:
        """A program cannot be pickled, so its function is, and is traced again on loading."""
        if not self.sources:
            raise TypeError("A function that closed over traced values cannot be pickled.")
        shapes = [variable.aval.shape for variable in self.subject.jaxpr.invars]
        return _loaded, (self.sources[0], shapes[: self.subject.constants])


def _loaded(source: Source, shapes: list[tuple[int, ...]]) -> _SourceLease:
    traced = source.traced()
    if list(map(np.shape, traced.consts)) != shapes:
        raise ValueError(
            "The function reads other arrays than it did when it was pickled. Make the operator "
            "or the posterior again."
        )
    return _SourceLease(computation_of(source, traced))


def _on_device(array: Any) -> Array:
    # A NumPy array is copied, since its owner may write to it later.
    with jax.ensure_compile_time_eval():
        return array if isinstance(array, jax.Array) else jax.device_put(np.array(array))


class Closure(eqx.Module):
    """A user's callable, for arguments like the `examples`. JAX sees the arrays inside it."""

    arrays: list[Array]
    lease: _SourceLease

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        leaves = [_on_device(leaf) for leaf in jax.tree.leaves(function) if eqx.is_array(leaf)]
        source = Source(function, leaves, examples)
        traced = source.traced()
        self.arrays = [*map(_on_device, traced.consts), *leaves]
        self.lease = _SourceLease(computation_of(source, traced))

    @property
    def jaxpr(self) -> Any:
        """Its program, whose last inputs are the arguments."""
        return self.lease.subject.jaxpr

    def __call__(self, *args: Any) -> Array:
        return self.lease.subject(*self.arrays, *jax.tree.leaves(args))


def with_floats_as_arrays(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """The function with its Python floats as arrays, so that new values compile nothing.

    A float stays if the function needs its value, as a branch does. So does a very large or small
    one, or one whose sum with another could cancel, since Python's arithmetic on it has more range
    and digits than the result's dtype.
    """
    leaves, structure = jax.tree.flatten(function)
    floats = [i for i, a in enumerate(leaves) if type(a) is float and 1e-6 <= abs(a) <= 1e6]
    if not floats or (dtype := result_of(function, *examples).dtype).kind != "f":
        return function

    def given(values: dict[int, Any]) -> Any:
        return structure.unflatten(values.get(i, leaf) for i, leaf in enumerate(leaves))

    def traced(places: list[int]) -> Any:
        """Its program with those floats as the first inputs, or None if that is not the same."""
        values = {i: jax.ShapeDtypeStruct((), dtype) for i in places}
        try:
            program = jax.make_jaxpr(lambda v, *args: given(v)(*args))(values, *examples)
        except Exception:  # it ran with floats, so whatever it raises says that it needs them
            return None
        return program.jaxpr if program.out_avals[0].dtype == dtype else None

    if (program := traced(floats)) is None:
        floats = [i for i in floats if traced([i])]
        program = traced(floats)
    if program is None:
        return function
    for group in _summed(program, floats):
        if any(float(dtype.type(leaves[i])) != leaves[i] for i in group):
            floats = [i for i in floats if i not in group]
    return given({i: np.asarray(leaves[i], dtype) for i in floats})


def _summed(program: Any, names: list[int]) -> Iterator[set[int]]:
    """Each group of the first inputs that meets in a sum or a call before any other input joins."""
    sources = {id(variable): {name} for variable, name in zip(program.invars, names, strict=False)}
    for equation in program.eqns:
        operands = [id(operand) for operand in equation.invars if not isinstance(operand, Literal)]
        if all(operand in sources for operand in operands):
            group = set().union(*(sources[operand] for operand in operands))
            sources.update(dict.fromkeys(map(id, equation.outvars), group))
            if equation.primitive.name in ("add", "sub", "jit"):
                yield group


def result_of(function: Callable[..., Any], *examples: Any) -> Any:
    """The shape and dtype that a user's function returns."""
    try:
        return jax.eval_shape(lambda *args: function(*args), *examples)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise ValueError(
            "The function cannot run inside JAX. Write it with jax.numpy, with no NumPy or SciPy "
            "call on its arguments and no Python branch on their values, or pass the matrix."
        ) from error
