"""Running a function on every device of a mesh, each with its own share of the data."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from .host import is_traced


def by_first_axis(mesh: Mesh) -> NamedSharding:
    """The layout that shards an array's first axis over all the devices, in their flat order."""
    return NamedSharding(mesh, PartitionSpec(mesh.axis_names))


def replicated(array: Array) -> Array:
    """The array with no split in its type, for which JAX would ask the layout of every gather.

    Only explicit mesh axes show in types. A split over automatic ones is left to the compiler.
    """
    layout = jax.typeof(array).sharding
    if all(axis is None for axis in layout.spec):
        return array
    if is_traced(array):
        return jax.sharding.reshard(array, NamedSharding(layout.mesh, PartitionSpec()))
    concrete: Any = array.sharding
    return jax.device_put(array, NamedSharding(concrete.mesh, PartitionSpec()))


def on_each_device(mesh: Mesh, function: Callable[..., Any], shared: Any, split: Any) -> Any:
    """`function(shared, share of split)` on each device, joined along the results' first axes.

    The devices work apart. The only exchange is the all-gather that gives each the whole result.
    """

    def local(shared: Any, share: Any) -> Any:
        return lax.all_gather(function(shared, share), mesh.axis_names, tiled=True)

    whole = PartitionSpec()
    if mesh.explicit_axes:
        layout = NamedSharding(mesh, PartitionSpec(mesh.explicit_axes))
        split = jax.sharding.reshard(split, layout)
    specs = (whole, by_first_axis(mesh).spec)
    mapped = jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=whole, check_vma=False)
    return mapped(shared, split)


def shard_batch(mesh: Mesh | None, function: Callable[..., Any], shared: Any, items: Any) -> Any:
    """`function(shared, items)` for independent items of any number, along every first axis."""
    count = jax.tree.leaves(items)[0].shape[0]
    if mesh is None or count == 0:
        return function(shared, items)
    if count % mesh.size:
        index = np.minimum(np.arange(count + -count % mesh.size, dtype=np.int32), count - 1)
        items = jax.tree.map(lambda a: a[jnp.asarray(index)], items)
    return jax.tree.map(lambda a: a[:count], on_each_device(mesh, function, shared, items))


def varying_axes(*trees: Any) -> frozenset[Any]:
    """The axes along which a caller's `shard_map` has marked any leaf as differing by device."""
    marks = (jax.typeof(leaf).manual_axis_type.varying for leaf in jax.tree.leaves(trees))
    return frozenset().union(*marks)


def varying_like(tree: Any, *others: Any) -> Any:
    """A loop's first state, marked as `shard_map` will mark the later ones. Else it is the same."""
    axes = varying_axes(tree, others)

    def mark(leaf: Array) -> Array:
        missing = axes - varying_axes(leaf)
        return lax.pcast(leaf, tuple(missing), to="varying") if missing else leaf

    return jax.tree.map(mark, tree)


def as_mesh(mesh: Any) -> Mesh:
    """A checked mesh."""
    if not isinstance(mesh, Mesh) or mesh.empty:
        raise ValueError(
            f"mesh must be a jax.sharding.Mesh with devices, but is {mesh!r}. For all the devices, "
            "pass jax.sharding.Mesh(jax.devices(), ('devices',))."
        )
    return mesh
