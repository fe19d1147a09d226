"""When two traced functions compute the same thing, and so may share their compiled programs.

A false match would answer with another function's matrix. So a callback matches only itself. A
custom rule, which JAX wraps anew in each trace, matches only within the same Python objects.
"""

import enum
import hashlib
import types
import weakref
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Literal
from jax.extend.linear_util import WrappedFun

from .._core.host import cached_per_object

_PLAIN = (bool, int, float, complex, str, bytes, np.dtype, np.generic, enum.Enum)
# Their Python parameters give only derivatives or batches, of a result that their program gives.
_HAVE_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call", "remat2", "checkpoint")


class _Unread(NamedTuple):
    """A rule or an inner constant, whose effect the program's own description does not show."""

    part: Any


class _Foreign(NamedTuple):
    """An object that may decide a result, as a callback does."""

    part: Any


class _Setting(NamedTuple):
    """A part that depends on where the function was traced, such as a sharding."""

    part: Hashable


class _Same:
    """Stands for an object by its identity, and keeps it alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


_token = cached_per_object(lambda _: object())  # stands for an object, and lets it die


class Fingerprint(NamedTuple):
    """Equal ones mean equal results and derivatives, given equal inputs and equal constants."""

    operations: tuple[Hashable, ...]
    objects: Hashable | None  # None if the operations say everything

    @property
    def has_callbacks(self) -> bool:
        """Whether it holds foreign objects, which may keep the function itself alive."""
        return any(isinstance(part, _Foreign) for part in self.operations)

    @property
    def outline(self) -> Hashable:
        """What stays the same if the function is traced again under a mesh."""
        return *(part for part in self.operations if not isinstance(part, _Setting)), self.objects


def fingerprint_of(traced: Any, function: Any) -> Fingerprint:
    """That of a function's traced program."""
    parts = list(_described(traced.jaxpr))
    unread = [part.part for part in parts if isinstance(part, _Unread)]
    operations = tuple(None if isinstance(part, _Unread) else part for part in parts)
    if not unread:
        return Fingerprint(operations, None)
    # A rule may read the function's constants for itself, so those must be the same too.
    arrays = [part for part in (*traced.consts, *unread) if hasattr(part, "dtype")]
    return Fingerprint(operations, (identity_of(function), *map(_stand_in, arrays)))


def identity_of(function: Any) -> tuple[Hashable, ...]:
    """Equal for the same Python objects in the same pytree, whatever its arrays are."""
    return tuple(map(_stand_in, _python_parts(function)))


def mortal_parts(function: Any) -> list[Any]:
    """The objects without any one of which its `identity_of` cannot be met again."""
    return [part for part in _python_parts(function) if _needs_token(part)]


def _described(jaxpr: Any) -> Iterator[Any]:
    """A flat list of hashable things from which a program could be written again."""
    numbers: dict[int, int] = {}

    def named(*variables: Any) -> Iterator[Any]:
        for variable in variables:
            if not isinstance(variable, Literal):
                yield numbers.setdefault(id(variable), len(numbers))
            elif isinstance(variable.val, jax.Array):
                yield _Unread(variable.val)
            else:
                yield _stand_in(np.asarray(variable.val))
            yield getattr(variable.aval, "shape", None), getattr(variable.aval, "dtype", None)
            yield _Setting(variable.aval)

    yield len(jaxpr.constvars), len(jaxpr.invars), len(jaxpr.eqns), len(jaxpr.outvars)
    yield from named(*jaxpr.constvars, *jaxpr.invars)
    for equation in jaxpr.eqns:
        yield equation.primitive, len(equation.invars), len(equation.outvars)
        yield _Setting(repr(equation.ctx))
        yield from named(*equation.invars, *equation.outvars)
        for name, parameter in equation.params.items():
            yield name
            yield from _of_parameter(parameter, equation.primitive.name in _HAVE_RULES)
    yield from named(*jaxpr.outvars)


def _of_parameter(parameter: Any, is_rule: bool) -> Iterator[Any]:
    if parameter is None:
        yield _Setting(None)
    elif isinstance(parameter, _PLAIN):
        yield repr(parameter)  # which tells 0.0 from -0.0
    elif hasattr(parameter, "eqns"):
        yield from map(_Unread, getattr(parameter, "consts", ()))
        yield from _described(getattr(parameter, "jaxpr", parameter))
    elif isinstance(parameter, tuple | list):
        yield type(parameter), len(parameter)
        for item in parameter:
            yield from _of_parameter(item, is_rule)
    elif _is_a_setting(parameter):
        yield _Setting(parameter)
    else:
        yield _Unread(parameter) if is_rule else _Foreign(_as_key(parameter))


def _as_key(value: Any) -> Hashable:
    """The value, to be compared as it compares itself, or by its identity if it has no hash."""
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return type(value), value


def _is_a_setting(parameter: Any) -> bool:
    """Whether it is one of JAX's own values, such as a sharding, and holds no code or numbers."""
    if isinstance(parameter, jax.sharding.Mesh):  # it can be called, as a decorator
        return True
    if callable(parameter) or isinstance(parameter, WrappedFun) or hasattr(parameter, "dtype"):
        return False
    is_own = type(parameter).__module__.partition(".")[0] in ("jax", "jaxlib")
    return is_own and isinstance(parameter, Hashable)


def _python_parts(function: Any) -> Iterator[Any]:
    """All that a pytree holds beside its arrays, in its leaves and in its static fields."""
    leaves, structure = jax.tree.flatten(function)
    nodes = [structure]
    while nodes:
        node = nodes.pop()
        nodes += node.children()
        leaves += jax.tree.leaves((node.num_leaves, node.node_data()))
    for leaf in leaves:
        if isinstance(leaf, types.MethodType):  # a new one is made each time that it is named
            yield from (leaf.__self__, leaf.__func__)
        elif not isinstance(leaf, jax.Array | np.ndarray):
            yield leaf


def _needs_token(part: Any) -> bool:
    """Whether it is known by its identity, and not its value, and its death can be seen."""
    if not callable(part) and type(part).__hash__ not in (None, object.__hash__):
        return False
    try:
        weakref.ref(part)
    except TypeError:
        return False
    return True


def _stand_in(part: Any) -> Hashable:
    if isinstance(part, jax.Array):
        return _token(part)
    if _needs_token(part) and not hasattr(part, "__array__"):
        return _token(part)
    if hasattr(part, "__array__"):
        array = np.asarray(part)
        return array.dtype, array.shape, hashlib.sha256(array.tobytes()).digest()
    return _as_key(part)
