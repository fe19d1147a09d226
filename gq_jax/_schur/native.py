"""Getting a whole scalar loop compiled to one native function.

From JAX 0.12 on, XLA does that by itself. In 0.10 and 0.11 it does it only for the innermost loops,
and runs the rest op by op, five to ten times slower. It is therefore asked, through the attribute
that its own pass would set. Later versions are not, as the attribute is no promised interface.
In 0.12.2 XLA may decline for a loop over long arrays, whether it is asked or not.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .backend import Backend

_MUST_ASK = jax.__version_info__[:2] < (0, 12)


def _first_entry(leaf: Array) -> Array:
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    return leaf.ravel()[0].astype(bool)


def natively(backend: Backend, loop: Callable[..., Any], *args: Any) -> Any:
    """`loop(backend, *args)`, as one function if the backend's work is scalar.

    The arguments are copied once, so give it the whole of a run. The loop must close over no array,
    and hold no scatter, sort or factorisation.
    """
    if not backend.scalar:
        return loop(backend, *args)
    # Constants that were folded in would be rebuilt inside the loop, and leave parameters unused.
    args = jax.lax.optimization_barrier((backend, *args))
    if not _MUST_ASK or any(jnp.size(leaf) == 0 for leaf in jax.tree.leaves(args)):
        return loop(*args)

    from jax.experimental.xla_metadata import set_xla_metadata

    @jax.jit
    def call(*args: Any) -> tuple[Array, Any]:
        # XLA aborts on such a call if a parameter is unused, so one result reads them all.
        return jnp.stack([_first_entry(leaf) for leaf in jax.tree.leaves(args)]), loop(*args)

    first_entries, result = call(*args)
    first_entries = set_xla_metadata(first_entries, xla_cpu_small_call="true", inlineable="false")
    return jax.lax.optimization_barrier((first_entries, result))[1]
