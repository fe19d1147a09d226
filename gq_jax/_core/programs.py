"""The library's compiled programs, of which a process keeps only a bounded number.

`jax.jit` keeps thousands, each with dozens of memory maps and with its static arguments. Linux
allows a process 65,530 maps. So `jit` here gives each shape of call a function of its own. Once it
forgets that function, JAX frees the program.

A program can also be specific to a *subject*: a user's function, or the analysis of a sparse
pattern. It is then forgotten as soon as no operator holds a `Lease` on that subject.
"""

import itertools
import weakref
from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import wraps
from typing import Any, Self

import jax

from . import limits
from .host import is_eager


class Subject:
    """Static data that programs are compiled for, and that may be large."""

    @property
    def may_recur(self) -> bool:
        """Whether it is small, and may well be met again soon after its last lease has ended."""
        return False


class _Claim:
    """Shared by all the leases on a subject, so that it dies with the last of them."""


@jax.tree_util.register_pytree_node_class
class Lease:
    """A pytree with no leaves, which keeps the programs of its subject for as long as it lives.

    JAX's caches hold only the subject. The copies that tracing makes keep nothing, since a cached
    program may close over one.
    """

    def __init__(self, subject: Any, *, keeps: bool = True) -> None:
        self.subject = subject
        self._claim = _claim_on(subject) if keeps else None

    def tree_flatten(self) -> tuple[tuple[()], Subject]:
        return (), self.subject

    @classmethod
    def tree_unflatten(cls, subject: Any, _: object) -> Self:
        return cls(subject, keeps=is_eager())

    def __deepcopy__(self, _: object) -> Self:
        return type(self)(self.subject)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.subject,)


@dataclass
class _Entry:
    """One shape of call to one function."""

    key: Hashable
    run: Callable[..., Any]
    subjects: tuple[Subject, ...]
    last_used: int = 0
    is_compiled: bool = False  # if not, it has only been traced as a part of other programs


# There is no lock, since a lease can end in any thread and at any line. Each change is one
# operation on a dict, and loops go over a list of the values, which is made without comparing keys.
# So the worst that a race can do is to have a program compiled again.
_entries: dict[Hashable, _Entry] = {}
_claims: weakref.WeakValueDictionary[Subject, _Claim] = weakref.WeakValueDictionary()
_lately_released: deque[Subject] = deque(maxlen=limits.RELEASED_SUBJECTS)
_clock = itertools.count()


def jit(
    function: Callable[..., Any],
    static_argnums: int | tuple[int, ...] = (),
    donate_argnum: int | None = None,
) -> Callable[..., Any]:
    """`jax.jit`, whose programs this module may forget. Static arguments must go by position."""
    places = (static_argnums,) if isinstance(static_argnums, int) else static_argnums

    @wraps(function)
    def call(*args: Any, **keywords: Any) -> Any:
        static = {i: args[i] for i in places if i < len(args)}
        dynamic = [None if i in static else argument for i, argument in enumerate(args)]
        leaves, structure = jax.tree.flatten((dynamic, keywords))
        types = [(getattr(leaf, "shape", ()), getattr(leaf, "dtype", None)) for leaf in leaves]
        key = (call, structure, *types, *static.values())
        entry = _entries.get(key)
        if entry is None:
            _make_room()
            donated = _leaf_numbers(dynamic, donate_argnum)
            program = _on_bare_arrays(function, structure, static, donated)
            entry = _entries[key] = _Entry(key, program, _subjects_in((args, keywords)))
        entry.last_used = next(_clock)
        entry.is_compiled = entry.is_compiled or is_eager()
        return entry.run(*leaves)

    return call


def _on_bare_arrays(
    function: Callable[..., Any], structure: Any, static: dict[int, Any], donated: range
) -> Callable[..., Any]:
    """The jitted function of its arguments' leaves.

    JAX sees neither their structure nor the result's, which it would keep long after the program.
    """
    results: list[Any] = []  # the structures that traces gave, which a setting like x64 can change

    def flat(*leaves: Any) -> dict[int, list[Any]]:
        dynamic, keywords = structure.unflatten(leaves)
        args = [static.get(i, value) for i, value in enumerate(dynamic)]
        found, found_structure = jax.tree.flatten(function(*args, **keywords))
        if found_structure not in results:
            results.append(found_structure)
        return {results.index(found_structure): found}

    flat.__name__ = function.__name__  # which profiles and logs show
    program = jax.jit(flat, donate_argnums=donated)

    def run(*leaves: Any) -> Any:
        ((place, found),) = program(*leaves).items()
        return results[place].unflatten(found)

    return run


def _leaf_numbers(args: list[Any], place: int | None) -> range:
    """Where the leaves of one argument lie among those of all."""
    if place is None:
        return range(0)
    return range(len(jax.tree.leaves(args[:place])), len(jax.tree.leaves(args[: place + 1])))


def _subjects_in(tree: Any) -> tuple[Subject, ...]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Lease))
    held = (node.subject if isinstance(node, Lease) else node for node in nodes)
    return tuple(node for node in held if isinstance(node, Subject))


def _claim_on(subject: Subject) -> _Claim:
    claim = _claims.get(subject)
    if claim is None:
        claim = _claims[subject] = _Claim()
        weakref.finalize(claim, _release, subject).atexit = False
    return claim


def _release(subject: Subject) -> None:
    if subject.may_recur and subject not in tuple(_lately_released):
        _lately_released.append(subject)
    _forget_unclaimed()


def _forget_unclaimed() -> None:
    spared = tuple(_lately_released)
    for entry in list(_entries.values()):
        if any(subject not in _claims and subject not in spared for subject in entry.subjects):
            _entries.pop(entry.key, None)


def _make_room() -> None:
    """Forget the programs that were used longest ago, so that one more is within the limits."""
    _forget_unclaimed()
    newest_first = sorted(list(_entries.values()), key=lambda entry: -entry.last_used)
    compiled = [entry.key for entry in newest_first if entry.is_compiled]
    traced = [entry.key for entry in newest_first if not entry.is_compiled]
    for key in compiled[limits.COMPILED_PROGRAMS - 1 :] + traced[limits.TRACED_PROGRAMS - 1 :]:
        _entries.pop(key, None)
