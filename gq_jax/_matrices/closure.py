"""A user's function as a pytree: what it computes, and apart from that every array that it reads.

So a new lambda that computes the same from other arrays compiles nothing, and no compiled program
holds the arrays. The function is traced once, so later changes to what it reads do not reach it.
"""

import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.core
import numpy as np
from jax.extend.core import Literal
from jaxtyping import Array

from .._core import limits
from .._core.programs import Lease, Subject
from .._inputs import x64_is_on
from .fingerprint import Fingerprint, fingerprint_of, identity_of, mortal_parts
from .program import at_full_precision


class _Source:
    """A callable less the arrays that are its leaves, and the types that it was traced for."""

    def __init__(self, function: Callable[..., Any], leaves: list[Array], examples: tuple) -> None:
        arrays, self.skeleton = eqx.partition(function, eqx.is_array)
        self.structure = jax.tree.structure((arrays, examples))
        self.types = tuple(map(_type_of, (*leaves, *jax.tree.leaves(examples))))

    def traced(self, *operands: Any) -> Any:
        """Its program for leaves and arguments. The arrays that it closes over are constants."""

        # JAX would keep the structure of its arguments for long, so it is given none.
        def flat(*operands: Array) -> Array:
            arrays, args = self.structure.unflatten(operands)
            return eqx.combine(arrays, self.skeleton)(*args)

        with jax.default_matmul_precision("highest"):
            return jax.make_jaxpr(flat)(*operands)


class Computation(Subject):
    """A program with no constants. Its inputs are a function's constants, leaves and arguments."""

    def __init__(self, traced: Any, fingerprint: Fingerprint) -> None:
        self.fingerprint = fingerprint
        self.constants = len(traced.consts)
        self.x64 = x64_is_on()
        self.sources: list[weakref.ref[_Source]] = []
        inputs = [variable.aval for variable in (*traced.jaxpr.constvars, *traced.jaxpr.invars)]
        self.jaxpr = jax.make_jaxpr(lambda *operands: _evaluate(traced, operands))(*inputs).jaxpr

    @property
    def may_recur(self) -> bool:
        return self.fingerprint.objects is None

    def live_sources(self) -> list[_Source]:
        """The functions that gave this program and that an operator still holds."""
        return [source for reference in self.sources if (source := reference())]

    def __call__(self, *operands: Array) -> Array:
        types = [variable.aval for variable in self.jaxpr.invars]
        if x64_is_on() != self.x64 or list(map(jax.typeof, operands)) != types:
            for source in self.live_sources():
                if (result := self._traced_again(source, operands)) is not None:
                    return result
        return jax.core.eval_jaxpr(self.jaxpr, (), *operands)[0]

    def _traced_again(self, source: _Source, operands: tuple[Array, ...]) -> Array | None:
        """The result for operands of other types, as in a `shard_map`, or with x64 switched.

        It is None if the function has changed since it was first traced.
        """
        with jax.enable_x64(self.x64):
            found = fingerprint_of(source.traced(*source.types), source.skeleton)
        if found.outline != self.fingerprint.outline:
            return None
        traced = source.traced(*operands[self.constants :])
        # A constant has another precision if x64 has been switched.
        pairs = zip(operands, traced.jaxpr.constvars, strict=False)
        constants = [_as_type(operand, variable.aval) for operand, variable in pairs]
        return _evaluate(traced, (*constants, *operands[self.constants :]))


def _as_type(array: Array, kind: Any) -> Array:
    return array if array.dtype == kind.dtype else array.astype(kind.dtype)


def _evaluate(traced: Any, operands: tuple[Any, ...]) -> Array:
    """A traced function with other constants, which come first among the operands."""
    count = len(traced.consts)
    # A product keeps the precision that it was first traced with, as under `jax.linearize`.
    jaxpr = at_full_precision(traced.jaxpr)
    return jax.core.eval_jaxpr(jaxpr, operands[:count], *operands[count:])[0]


@jax.tree_util.register_pytree_node_class
class _SourceLease(Lease):
    """A lease on a computation, which also keeps one function that can be traced for it again."""

    def __init__(self, subject: Computation, *, keeps: bool = True) -> None:
        super().__init__(subject, keeps=keeps)
        self.sources = subject.live_sources()[:1] if keeps else []


_computations: weakref.WeakValueDictionary[Fingerprint, Computation] = weakref.WeakValueDictionary()
_callers_leases: dict[Hashable, tuple[Lease, list[weakref.ref[Any]]]] = {}


def _computation_of(traced: Any, source: _Source) -> Computation:
    fingerprint = fingerprint_of(traced, source.skeleton)
    computation = _computations.get(fingerprint)
    if computation is None:
        computation = _computations[fingerprint] = Computation(traced, fingerprint)
    computation.sources = list(map(weakref.ref, [source, *computation.live_sources()]))
    return computation


def _keep_while_it_lives(source: _Source, computation: Computation) -> None:
    """Keep the programs of a function that the caller still has, and so may bring again."""
    key = (identity_of(source.skeleton), source.types)
    forget = lambda _: _callers_leases.pop(key, None)
    watchers = [weakref.ref(part, forget) for part in mortal_parts(source.skeleton)]
    kept = (Lease(computation), watchers)
    _callers_leases.pop(key, None)  # so that it counts as the newest
    _callers_leases[key] = kept
    for oldest in list(_callers_leases)[: -limits.KEPT_FUNCTIONS]:
        _callers_leases.pop(oldest, None)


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
        source = _Source(function, leaves, examples)
        traced = source.traced(*source.types)
        computation = _computation_of(traced, source)
        self.arrays = [*map(_on_device, traced.consts), *leaves]
        self.lease = _SourceLease(computation)
        _keep_while_it_lives(source, computation)

    @property
    def jaxpr(self) -> Any:
        """Its program, whose last inputs are the arguments."""
        return self.lease.subject.jaxpr

    def __call__(self, *args: Any) -> Array:
        return self.lease.subject(*self.arrays, *jax.tree.leaves(args))


def _type_of(leaf: Any) -> Any:
    return leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)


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
