"""What a user's function computes, as one traced program that equal functions share."""

import weakref
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
from jaxtyping import Array

from .._core import limits
from .._core.host import is_traced, under_jit
from .._core.programs import Lease, Subject
from .._core.reductions import HIGHEST, Precision, at_full_precision
from .._inputs import x64_is_on
from .fingerprint import Fingerprint, fingerprint_of, identity_of, mortal_parts
from .program import has_vector_product, with_precision


class Source:
    """A callable less the arrays that are its leaves, and the types that it is traced for."""

    def __init__(self, function: Callable[..., Any], leaves: list[Array], examples: tuple) -> None:
        arrays, self.skeleton = eqx.partition(function, eqx.is_array)
        self.structure = jax.tree.structure((arrays, examples))
        self.types = tuple(map(_type_of, (*leaves, *jax.tree.leaves(examples))))
        self.x64 = x64_is_on()

    def __call__(self, *operands: Array) -> Array:
        """Its result for some leaves and arguments, with every product at full precision."""
        arrays, args = self.structure.unflatten(operands)
        with jax.default_matmul_precision("highest"):
            return eqx.combine(arrays, self.skeleton)(*args)

    def traced(self, *operands: Any) -> Any:
        """Its program for these, or for its own types. What it closes over become constants."""
        # JAX would keep the function that it is given for long, so that is a new one.
        trace = jax.make_jaxpr(lambda *operands: self(*operands))
        if operands:
            return trace(*operands)
        with jax.enable_x64(self.x64):
            return trace(*self.types)


class Computation(Subject):
    """A program with no constants. Its inputs are a function's constants, leaves and arguments."""

    def __init__(self, traced: Any, fingerprint: Fingerprint, x64: bool) -> None:
        self.fingerprint = fingerprint
        self.constants = len(traced.consts)
        self.x64 = x64
        self.sources: list[weakref.ref[Source]] = []
        self.kept_source: Source | None = None  # for operators that the caller's `jit` returns
        types = [variable.aval for variable in (*traced.jaxpr.constvars, *traced.jaxpr.invars)]
        with jax.enable_x64(x64):
            self.jaxpr = jax.make_jaxpr(partial(_evaluate, traced.jaxpr))(*types).jaxpr
            self.has_stale_rule = fingerprint.objects is not None and _has_stale_rule(self.jaxpr)

    @property
    def may_recur(self) -> bool:
        return self.fingerprint.objects is None

    def live_sources(self) -> list[Source]:
        """The functions that gave this program and that are still held, the newest first."""
        return [source for reference in self.sources if (source := reference())]

    def __call__(self, *operands: Array) -> Array:
        """The function's result: by the kept program, unless only the function itself can serve."""
        kept_serves = not self.has_stale_rule and self._fits(operands)
        source = None if kept_serves else self._unchanged_source()
        if source is None:
            return _run(self.jaxpr, operands)
        if self.has_stale_rule:
            return source(*operands[self.constants :])
        return self._traced_again(source, operands)

    def _fits(self, operands: tuple[Array, ...]) -> bool:
        """Operands have other types in a `shard_map`, or once x64 has been switched."""
        types = [variable.aval for variable in self.jaxpr.invars]
        return x64_is_on() == self.x64 and list(map(jax.typeof, operands)) == types

    def _traced_again(self, source: Source, operands: tuple[Array, ...]) -> Array:
        """The result by a program for these types, with the constants that the operator kept."""
        own = operands[self.constants :]
        traced = source.traced(*own)
        pairs = zip(operands, traced.jaxpr.constvars, strict=False)
        constants = [_in_dtype(operand, variable.aval.dtype) for operand, variable in pairs]
        return _run(traced.jaxpr, (*constants, *own))

    def _unchanged_source(self) -> Source | None:
        """A function that, traced again now, still gives this program, or None."""
        for source in self.live_sources():
            if fingerprint_of(source.traced(), source.skeleton).outline == self.fingerprint.outline:
                return source
        return None


_computations: weakref.WeakValueDictionary[Fingerprint, Computation] = weakref.WeakValueDictionary()
_callers_leases: dict[Hashable, tuple[Lease, list[weakref.ref[Any]]]] = {}


def computation_of(source: Source, traced: Any) -> Computation:
    """The computation of a traced function, shared with any earlier one that computes the same."""
    fingerprint = fingerprint_of(traced, source.skeleton)
    computation = _computations.get(fingerprint)
    if computation is None:
        computation = _computations[fingerprint] = Computation(traced, fingerprint, source.x64)
    computation.sources = list(map(weakref.ref, [source, *computation.live_sources()]))
    if not under_jit():
        _keep_while_it_lives(source, computation)
    elif not is_traced(traced.consts):
        computation.kept_source = source
    return computation


def _keep_while_it_lives(source: Source, computation: Computation) -> None:
    """Keep the programs of a function that the caller still has, and so may bring again."""
    if computation.fingerprint.has_callbacks:  # it might then never die
        return
    key = (identity_of(source.skeleton), source.types)
    forget = lambda _: _callers_leases.pop(key, None)
    watchers = [weakref.ref(part, forget) for part in mortal_parts(source.skeleton)]
    kept = (Lease(computation), watchers)
    _callers_leases.pop(key, None)  # so that it counts as the newest
    _callers_leases[key] = kept
    for oldest in list(_callers_leases)[: -limits.KEPT_FUNCTIONS]:
        _callers_leases.pop(oldest, None)


def _has_stale_rule(jaxpr: Any) -> bool:
    """Whether a rule for derivatives closes over a value of the trace, which has since ended."""

    def change(*operands: Array) -> Any:
        moving = [i for i, a in enumerate(operands) if jnp.issubdtype(a.dtype, jnp.floating)]

        def of_moving(*values: Array) -> Any:
            new = dict(zip(moving, values, strict=True))
            return jax.core.eval_jaxpr(jaxpr, (), *(new.get(i, a) for i, a in enumerate(operands)))

        values = [operands[i] for i in moving]
        return jax.jvp(of_moving, values, values)

    try:
        # JAX traces a rule when it is first needed, which is here, and keeps its products so.
        with jax.default_matmul_precision("highest"):
            traced = jax.make_jaxpr(change)(*(variable.aval for variable in jaxpr.invars))
    except Exception as error:  # any other says only that it has no derivative
        return isinstance(error, jax.errors.UnexpectedTracerError)
    return is_traced(traced.consts)


def _run(jaxpr: Any, operands: tuple[Array, ...]) -> Array:
    """A program's result, with every product at full precision on any device."""
    if has_vector_product(jaxpr):
        return at_full_precision(partial(_evaluate, jaxpr), *operands)
    return _evaluate(jaxpr, *operands)


def _evaluate(jaxpr: Any, *operands: Array, precision: Precision = HIGHEST) -> Array:
    """A program's result. Its constants come first among the operands."""
    count = len(jaxpr.constvars)
    # A product keeps the precision that it was first traced with, as under `jax.linearize`.
    jaxpr = with_precision(jaxpr, precision)
    return jax.core.eval_jaxpr(jaxpr, operands[:count], *operands[count:])[0]


def _in_dtype(array: Array, dtype: Any) -> Array:
    return array if array.dtype == dtype else array.astype(dtype)


def _type_of(leaf: Any) -> Any:
    return leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
