"""A user's function as a pytree."""

import hashlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.core
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array

from .._core.host import AnyArray, is_traced
from .program import at_full_precision, has_coarse_products


class _Identity:
    """Makes an unhashable object a key of the compilation cache, by its identity."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value


def _on_device(array: AnyArray) -> Array:
    # A NumPy array is copied, since its owner may write to it later.
    with jax.ensure_compile_time_eval():
        return array if isinstance(array, jax.Array) else jax.device_put(np.array(array))


def _constants(program: Any) -> Iterator[Any]:
    """Every constant of a traced function, with those of the functions that it calls."""
    yield from getattr(program, "consts", ())
    for equation in getattr(program, "jaxpr", program).eqns:
        yield from (operand.val for operand in equation.invars if isinstance(operand, Literal))
        for parameter in jax.tree.leaves(list(equation.params.values())):
            if hasattr(parameter, "eqns"):
                yield from _constants(parameter)


def _fingerprint(traced: Any) -> tuple[Any, ...]:
    """What a function computes at present, which changes with the variables that it reads."""
    digest = hashlib.sha256(str(traced.jaxpr).encode())
    arrays = []
    for constant in _constants(traced):
        if isinstance(constant, jax.Array):
            arrays.append(_Identity(constant))
        else:
            digest.update(np.asarray(constant).tobytes())
    return digest.digest(), *arrays


def _evaluate(jaxpr: Any, constants: list[Any], *args: Array) -> Array:
    return jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(args))[0]


class Closure(eqx.Module):
    """A user's callable as a pytree of arrays, so that JAX sees the parameters inside it."""

    arrays: list[Array | None]
    rest: tuple[Any, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    fingerprint: tuple[Any, ...] = eqx.field(static=True)  # keeps a stale compilation from reuse
    # A product keeps the precision that it was first traced with, as under `jax.linearize`.
    coarse: bool = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], *examples: Any) -> None:
        arrays, rest = eqx.partition(function, eqx.is_array)
        with jax.default_matmul_precision("highest"):
            traced = jax.make_jaxpr(lambda a, *args: eqx.combine(a, rest)(*args))(arrays, *examples)
        self.coarse = has_coarse_products(traced.jaxpr)
        # A converted function is new to the compilation cache, so convert only when needed.
        if is_traced(traced.consts):
            original = function
            self.fingerprint = ()
            with jax.default_matmul_precision("highest"):
                traced = jax.make_jaxpr(lambda *args: original(*args))(*examples)
            # Equinox's own conversion refuses arguments that have since entered a `shard_map`.
            function = jax.tree_util.Partial(partial(_evaluate, traced.jaxpr), list(traced.consts))
        else:
            self.fingerprint = _fingerprint(traced)
        leaves, self.structure = jax.tree.flatten(function)
        self.arrays = [_on_device(leaf) if eqx.is_array(leaf) else None for leaf in leaves]
        others = (None if eqx.is_array(leaf) else leaf for leaf in leaves)
        self.rest = tuple(leaf if type(leaf).__hash__ else _Identity(leaf) for leaf in others)

    def __call__(self, *args: Any) -> Array:
        rest = (leaf.value if isinstance(leaf, _Identity) else leaf for leaf in self.rest)
        leaves = [b if a is None else a for a, b in zip(self.arrays, rest, strict=True)]
        function = jax.tree.unflatten(self.structure, leaves)
        with jax.default_matmul_precision("highest"):
            if not self.coarse:
                return function(*args)
            traced = jax.make_jaxpr(lambda *args: function(*args))(*args)
            return _evaluate(at_full_precision(traced.jaxpr), traced.consts, *args)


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
