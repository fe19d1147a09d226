"""A chain one step at a time, for the caller's own loop."""

import dataclasses
import zlib
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, Bool, Int

from .. import _inputs as inputs
from .._core.buffers import in_place_under_vmap, never_uniform
from .._core.devices import on_their_device
from .._core.host import is_traced
from .._core.programs import jit
from .._core.status import Status, first_fault
from .._schur.arguments import decision_limit
from .._schur.backend import Backend, Subset
from .._schur.compare import Decision
from .._schur.masked import MaskedBackend
from .arguments import backend_and_size, checked_mask
from .moves import ChainState, members_first, odds_of, propose, state_at
from .results import Info
from .run import move

_STALE = np.int32(-1)


class State(eqx.Module):
    """Where a chain stands, with the work vectors that it reuses."""

    _inner: ChainState
    _stamp: Int[Array, ""]  # of the kernel whose radii the state has noted

    @property
    def mask(self) -> Bool[Array, " n"]:
        """The current set."""
        return self._inner.mask

    @property
    def size(self) -> Int[Array, ""]:
        """The number of its members."""
        return self._inner.size

    def __repr__(self) -> str:
        if not eqx.is_array(self.size) or is_traced(self):
            return "State()"
        return f"State({self.size} of {self.mask.shape[-1]} items)"


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["_backend", "_local", "_limit", "_stamp"],
    meta_fields=["k", "rule"],
)
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Chain:
    """A Markov kernel over subsets. It is a pytree, and so are its states."""

    _backend: Backend
    _local: Backend | None  # a support backend, made safe for a loop that closes over it
    _limit: Array
    _stamp: Array
    k: int | None
    rule: str

    @on_their_device
    def init(self, mask: Any) -> State:
        """The state at a set, given as a mask or as indices. `state.mask` is its set."""
        mask = checked_mask(mask, self._backend.size, self.k)
        if mask.ndim != 1:
            raise ValueError("init takes one set. For many chains use jax.vmap(chain.init).")
        return _init(self, mask)

    @on_their_device
    def step(self, key: Array, state: State) -> tuple[State, Info]:
        """One random move. Call it inside `lax.scan`, where the state is updated in place.

        The state may come from a chain on another kernel of the same kind, as in annealing.
        """
        return _step(self, inputs.as_key(key), state)

    def __repr__(self) -> str:
        return f"Chain(size={self._backend.size}, k={self.k}, rule={self.rule!r})"


@on_their_device
def chain(
    L: Any, k: int | None = None, *, rule: str = "metropolis", max_steps: int | None = None
) -> Chain:
    """The chain that `sample` runs, with `init` and `step`.

    Args:
        L: a positive semidefinite kernel: an operator, or anything that `as_operator` takes.
        k, rule, max_steps: as for `sample`.

    Returns:
        A pytree. Its `init(set)` makes a state, with `mask` and `size`. Its `step(key, state)`
        gives the next state, and an info with `accepted`, `products`, `undecided` and `status`.

    Raises:
        ValueError: if the kernel proves not to be finite and semidefinite.

    Source:
        Li, Sra and Jegelka (2016), Algorithms 3 and 6.

    Example:
        ```python
        A = np.array([[2.0, 1.0], [1.0, 2.0]])
        chain = gq.dpp.chain(A)
        state, info = chain.step(jax.random.key(0), chain.init([]))
        assert state.size == int(info.accepted)
        ```
    """
    backend, k = backend_and_size(L, k, rule)
    backend = dataclasses.replace(backend, eager=False)
    local = jax.tree.map(never_uniform, backend) if backend.scalar else None
    return Chain(
        backend, local, decision_limit(backend, max_steps), jnp.asarray(_stamp(backend)), k, rule
    )


def _stamp(backend: Any) -> np.int32:
    """A checksum of what a sparse kernel's radii are made from. It is never `_STALE`."""
    parts = () if (w := backend.kernel.weights) is None else (w, *backend.matrix.pattern)
    return np.int32(zlib.crc32(b"".join(np.asarray(part).tobytes() for part in parts)) >> 1)


@jit
def _init(chain: Chain, mask: Array) -> State:
    order = None if chain.k is None else members_first(mask)
    return State(state_at(chain._backend, mask, chain.k is not None, order), chain._stamp)


def _move_local(chain: Chain, state: State, proposal: tuple) -> tuple[State, Decision]:
    trusted = state._stamp == chain._stamp
    backend = dataclasses.replace(chain._local or chain._backend, trusted=trusted)
    current, decision = move(backend, state._inner, proposal[0], proposal[1], chain._limit)
    return State(current, jnp.where(trusted, state._stamp, _STALE)), decision


def _move_masked(chain: Chain, state: State, proposal: tuple) -> tuple[State, Decision]:
    """A move on a device that has no use for the support backend's notes."""
    backend = MaskedBackend(chain._backend.kernel)
    old = state._inner
    bare = state_at(backend, old.mask, chain.k is not None, old.order)
    bare, decision = move(backend, bare, proposal[0], proposal[1], chain._limit)
    current = bare._replace(subset=Subset(bare.mask, old.subset.notes), work=old.work)
    return State(current, jnp.asarray(_STALE)), decision


def _move(chain: Chain, state: State, proposal: tuple) -> tuple[State, Decision]:
    backend = chain._backend
    current = state._inner
    current = current._replace(subset=backend.adopt(current.subset))
    current, decision = move(backend, current, proposal[0], proposal[1], chain._limit)
    return State(current, state._stamp), decision


@jit
def _step(chain: Chain, key: Array, state: State) -> tuple[State, Info]:
    backend = chain._backend
    layout = lambda tree: jax.tree.map(lambda a: f"{a.dtype}{a.shape}", tree)
    own = jax.eval_shape(_init, chain, jax.ShapeDtypeStruct((backend.size,), bool))
    if not isinstance(state, State) or layout(state._inner) != layout(own._inner):
        raise ValueError(
            "The state does not fit this chain. Make one with chain.init(state.mask), and for many "
            "states use jax.vmap."
        )
    moves, uniforms = propose(key, 1, backend.size, chain.k, backend.kernel.op.dtype)
    args = (chain, state, (moves[0], odds_of(uniforms[0], chain.rule)))
    if backend.scalar:
        local = lambda chain, *item: in_place_under_vmap(_move_local)(chain, item)
        state, decision = lax.platform_dependent(*args, cpu=local, default=_move_masked)
    else:
        state, decision = (sequential_vmap(_move) if backend.sequential else _move)(*args)
    wrong_size = False if chain.k is None else state.size != chain.k
    fault = jnp.maximum(decision.fault, backend.kernel.fault)
    fault = first_fault(fault, wrong_size, Status.NOT_POSITIVE_DEFINITE)
    return state, Info(decision.answer, decision.products, decision.open, fault)
