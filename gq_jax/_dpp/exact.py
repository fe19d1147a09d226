"""Exact samples: the arguments, and many draws from one set-up."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from .. import _inputs as inputs
from .._core import limits
from .._core.batching import chunk_size, each_chain, in_chunks
from .._core.devices import on_their_device
from .._core.host import in_numpy, is_traced
from .._core.memory import require_memory
from .._core.mesh import shard_batch
from .._core.padding import padded
from .._core.programs import jit
from .._core.status import Status, code, first_fault, report, warn
from .._gql.arguments import batch_mesh
from .._plan.facts import facts_of
from .._plan.subsets import SamplingMethod, is_cheaper_than_mixing, sampling_method
from .._schur.arguments import rank_error
from .._schur.backend import Backend, Kernel
from .._schur.choose import as_kernel, choose_backend, padded_kernel, run_on
from .._schur.masked import MaskedBackend
from .._schur.results import OPEN_SHARE
from . import eigensystem, factorisation, spectral, sweep
from .arguments import one_key
from .moves import fine_uniforms
from .results import Conditions, Draw, ExactSample
from .start import default_num_steps


@on_their_device
def sample_exact(
    key: Array,
    L: Any,
    k: int | None = None,
    *,
    num_samples: int | None = None,
    include: Any = None,
    exclude: Any = None,
    mesh: Mesh | None = None,
) -> ExactSample:
    """Draw a set Y with probability proportional to `det(L_Y)`, with no chain to mix.

    Args:
        key: a random key, such as `jax.random.key(0)`.
        L: a positive semidefinite kernel: an operator, or anything that `as_operator` takes.
        k: the size of the set, included items and all. None leaves it free.
        num_samples: draw this many sets from one set-up, along a leading axis of the result.
        include, exclude: condition on these items being in the set, or out of it. Each is a mask
            or a list of indices.
        mesh: devices to split the samples over. They are the same as on one device.

    Returns:
        `mask` and `indices` of each set, `open_decisions` that rounding left in doubt, and a
        `status`, which under `jit` stands in for the errors.

    Raises:
        ValueError: if the conditions are impossible, k is above the kernel's rank, the kernel
            proves not to be semidefinite, or it is a function that is too large for any method.

    Source:
        Hough, Krishnapur, Peres and Virag (2006); Kulesza and Taskar (2012); Poulson (2019).

    Example:
        ```python
        L = gq.feature_operator(np.eye(3), quality=[1.0, 0.0, 2.0])
        assert gq.dpp.sample_exact(jax.random.key(0), L, k=2).indices.tolist() == [0, 2]
        ```
    """
    key = one_key(key, "samples pass num_samples")
    kernel = as_kernel(L)
    n = kernel.op.size
    mesh = batch_mesh(kernel.op, mesh)
    k = None if k is None else inputs.as_count(k, "k", most=n)
    count = 1 if num_samples is None else inputs.as_count(num_samples, "num_samples")
    if count * n > limits.RESULT_BYTES:
        raise ValueError(
            f"The samples would take more than the limit of {limits.RESULT_BYTES // 2**30} GiB of "
            "memory. Draw fewer at a time, each time with a new key."
        )
    require_memory(count * (n + 32), f"{count:,} samples", "Draw fewer at a time, with new keys.")
    inside = inputs.as_one_set(include, n, "include")
    outside = inputs.as_one_set(exclude, n, "exclude")
    if not is_traced(inside, outside):
        _check_conditions(inside, outside, k)
    method = _method(kernel, k, count, is_traced(key, kernel, inside, outside))
    if method is None:
        raise ValueError(
            f"A kernel of {n:,} items that is known only by its entries or its products is too "
            "large to store, and an exact sweep would take too many products. For k items use "
            "gq.dpp.sample(key, L, k=k, rule='down_up'), which takes about 25 k steps. For a free "
            "size use gq.dpp.sample, or pass features to gq.feature_operator with a scalar ridge."
        )
    given = Conditions(inside, ~inside & ~outside)
    most = inputs.most_members(include, inside)
    drawn = draw(method, key, kernel, k, count, given, most, mesh)
    if is_traced(drawn):
        return _as_result(drawn, inside & outside, k, num_samples is None)
    _report(drawn, k)
    return jax.device_put(_as_result(drawn, inside & outside, k, num_samples is None))


def _method(kernel: Kernel, k: int | None, count: int, traced: bool) -> SamplingMethod | None:
    def likely_size() -> float:
        if is_traced(kernel):
            return kernel.op.size
        diagonal = np.asarray(kernel.diagonal, float) / float(kernel.unit)
        return float(np.sum(1 - 1 / (1 + diagonal)))

    return sampling_method(facts_of(kernel.op), k, count, traced, likely_size)


def start_method(key: Array, kernel: Kernel, k: int | None, count: int) -> SamplingMethod | None:
    """How to draw exact starts for chains, or None if those cost more than mixing would."""
    method = _method(kernel, k, count, is_traced(key, kernel))
    steps = default_num_steps(kernel.op.size, k)
    is_cheap = method and is_cheaper_than_mixing(facts_of(kernel.op), method, k, steps)
    return method if is_cheap else None


def exact_start(
    method: SamplingMethod, key: Array, kernel: Kernel, k: int | None, count: int, mesh: Mesh | None
) -> Draw:
    """Exact draws for chains to start from."""
    nobody: Any = np.zeros(kernel.op.size, bool)
    return draw(method, key, kernel, k, count, Conditions(nobody, ~nobody), 0, mesh)


def draw(
    method: SamplingMethod,
    key: Array,
    kernel: Kernel,
    k: int | None,
    count: int,
    given: Any,
    most: int,
    mesh: Mesh | None,
) -> Draw:
    """`count` draws, of which at most `most` items are included. Concrete ones come in NumPy."""
    grown = padded_kernel(kernel, key, given)
    n = kernel.op.size
    wider = given if grown is kernel else jax.tree.map(lambda a: padded(a, grown.op.size), given)
    drawn = None
    if method == "sweep":
        local = kernel.op.matrix.local
        backend = choose_backend(grown) if local else MaskedBackend(grown, wide=True)
        order = sweep.sweep_order(grown, wider.free)
        drawn = _swept(key, backend, wider, order, k, count, most > 0, mesh)
    elif method == "factorisation" and count:
        uniforms = np.asarray(_uniforms(key, count, grown.diagonal))
        drawn = factorisation.draws(kernel, given, most, uniforms)
    if drawn is None and (method == "dual" or is_traced(kernel, given)):
        drawn = _on_device(key, grown, wider, k, count, most, mesh)
    elif drawn is None:
        system = eigensystem.of_dense(kernel, given, most, k, np)
        size = grown.op.size
        values, errors, vectors = (padded(a, (size,) * a.ndim) for a in system[:3])
        system = system._replace(values=values, errors=errors, vectors=vectors)
        system, room = spectral.prepared(system, kernel.unit, k)
        on_cpu = kernel.op.matrix.on_cpu
        drawn = _spectral(key, system, kernel.unit, wider, k, count, room, mesh, on_cpu)
    return (
        drawn if is_traced(drawn) else in_numpy(drawn)._replace(mask=np.asarray(drawn.mask)[:, :n])
    )


def _each(
    one: Any, shared: Any, key: Array, count: int, entries: int, mesh: Mesh | None, on_cpu: bool
) -> Draw:
    """`one(*shared, key)` for each sample, in chunks, when each holds so many entries."""

    if count == 0:
        shapes = jax.eval_shape(one, *shared, key)
        return jax.tree.map(lambda a: jnp.zeros((0, *a.shape), a.dtype), shapes)

    # Side by side, large samples leave a CPU's cache and all take as long as the longest.
    alone = entries > limits.SKIPPED_ENTRIES and on_cpu
    size = 1 if alone else chunk_size(entries, 1)

    def chunks(shared: Any, keys: Array) -> Draw:
        return in_chunks(partial(each_chain, partial(one, *shared)), keys, size)

    keys = jax.vmap(partial(jax.random.fold_in, key))(jnp.arange(count, dtype=np.uint32))
    return shard_batch(mesh, chunks, shared, keys)


@partial(jit, static_argnums=1)
def _uniforms(key: Array, count: int, like: Array) -> Array:
    one = lambda key: fine_uniforms(key, like.size, like.dtype, nested=True)
    return _each(one, (), key, count, like.size, None, False)  # pyright: ignore[reportReturnType]


@partial(jit, static_argnums=(4, 5, 6, 7))
def _swept(
    key: Array,
    backend: Backend,
    given: Any,
    order: Array,
    k: int | None,
    count: int,
    some: bool,
    mesh: Mesh | None,
) -> Draw:
    alone = count == 1 or not backend.kernel.op.matrix.stored
    one = lambda backend, *args: run_on(backend, partial(sweep.draw, k, some), *args, alone=alone)
    entries = backend.size * (limits.WIDE_COLUMNS if alone else 1)
    return _each(
        one, (backend, given, order), key, count, entries, mesh, backend.kernel.op.matrix.on_cpu
    )


@partial(jit, static_argnums=(4, 5, 6, 7, 8))
def _spectral(
    key: Array,
    system: Any,
    unit: Array,
    given: Any,
    k: int | None,
    count: int,
    room: int,
    mesh: Mesh | None,
    on_cpu: bool,
) -> Draw:
    one = partial(spectral.draw, k, room)
    entries = 2 * room * given.free.size
    return _each(one, (system, unit, given), key, count, entries, mesh, on_cpu)


@partial(jit, static_argnums=(3, 4, 5, 6))
def _on_device(
    key: Array,
    kernel: Kernel,
    given: Conditions,
    k: int | None,
    count: int,
    most: int,
    mesh: Mesh | None,
) -> Draw:
    if kernel.op.matrix.rank is None:
        system = eigensystem.of_dense(kernel, given, most, k, jnp)
        system = system._replace(fault=jnp.maximum(system.fault, kernel.fault))
    else:
        system = eigensystem.of_features(kernel, given, most, k)
    system, room = spectral.prepared(system, kernel.unit, k)
    return _spectral(key, system, kernel.unit, given, k, count, room, mesh, kernel.op.matrix.on_cpu)


def status_of(drawn: Draw, k: int | None) -> Array:
    """`OK`, unless the kernel is unfit, the conditions impossible or the size not reached."""
    failed = ~drawn.possible | (False if k is None else drawn.mask.sum(axis=-1) != k)
    return first_fault(drawn.fault, failed, Status.NOT_POSITIVE_DEFINITE)


def _as_result(drawn: Draw, both: Array, k: int | None, single: bool) -> ExactSample:
    status = status_of(drawn._replace(possible=drawn.possible & ~both.any()), k)
    mask = drawn.mask & (status == code(Status.OK))[:, None]
    result = ExactSample(mask, drawn.products / float(both.size), drawn.open, status, k)
    return jax.tree.map(lambda a: a[0], result) if single else result


def _check_conditions(include: np.ndarray, exclude: np.ndarray, k: int | None) -> None:
    if (both := np.flatnonzero(include & exclude)).size:
        raise ValueError(f"Item {both[0]} is in both include and exclude. Take it out of one.")
    least = include.sum()
    most = exclude.size - exclude.sum()
    if k is not None and not least <= k <= most:
        raise ValueError(
            f"k = {k} is impossible: it counts the {least} items of include, and exclude leaves "
            f"{most}. Pass a k between those."
        )


def _report(drawn: Draw, k: int | None) -> None:
    report(drawn.fault)
    if not drawn.possible.all():
        raise ValueError(
            "The items of include are linearly dependent to working precision, so every set that "
            "holds them all has probability zero. Include fewer, or add a ridge."
        )
    sizes = drawn.mask.sum(axis=-1)
    if k is not None and np.any(sizes != k):
        raise rank_error(k, int(sizes[sizes != k].max()))
    warn_if_in_doubt(drawn)


def warn_if_in_doubt(drawn: Draw) -> None:
    """Warn if the open decisions are many beside the sets' sizes, and too many to be chance."""
    if np.sum(drawn.open) > OPEN_SHARE * np.sum(drawn.mask) + 1:
        warn(
            f"Rounding error could have changed the decision on over {OPEN_SHARE:.0%} of the items "
            "drawn, so the samples may not follow the DPP. Use float64 or add a ridge. If you gave "
            "k, lower it. If not, scale the kernel down."
        )
