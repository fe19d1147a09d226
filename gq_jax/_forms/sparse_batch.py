"""A long sparse batch of vectors, of which only a chunk is dense at any time."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
import scipy.sparse

from .. import _inputs as inputs
from .._core import limits
from .._core.host import in_numpy, is_eager, is_traced
from .._core.memory import require_memory
from .._core.padding import repeating_last
from .._operator.operator import Operator

Result = TypeVar("Result")


def is_long_sparse_batch(op: Any, vectors: dict[str, Any], options: dict[str, Any]) -> bool:
    """Whether a concrete call has one list of forms, whose sparse vectors are too many to hold."""
    count, n = _longest(vectors)
    if count * n <= limits.SPARSE_BATCH_ENTRIES:
        return False
    if not is_eager() or is_traced(op, vectors, options):
        return False
    batches = [np.shape(rows)[:-1] for rows in vectors.values()]
    batches += map(np.shape, options.values())
    return all(batch in ((), (1,), (count,)) for batch in batches)


def in_dense_chunks(
    call: Callable[..., Result], op: Operator, vectors: dict[str, Any], options: dict[str, Any]
) -> Result:
    """`call(op, **vectors, **options)` for such a batch, joined along the results' last axes."""
    count = _longest(vectors)[0]
    require_memory(64 * count, f"Bounds on {count:,} forms", "Pass fewer vectors at a time.")
    vectors = {name: _sliceable(rows, op.size, name) for name, rows in vectors.items()}
    size = _chunk_size(op, count)

    def of_chunk(forms: np.ndarray) -> Result:
        chunk = {name: _part(rows, forms, count, 2) for name, rows in vectors.items()}
        chunk |= {name: _part(option, forms, count, 1) for name, option in options.items()}
        return in_numpy(call(op, **chunk))

    chunks = repeating_last(np.arange(count), count + -count % size).reshape(-1, size)
    joined = lambda *parts: np.concatenate(parts, axis=-1)[..., :count]
    return jax.device_put(jax.tree.map(joined, *map(of_chunk, chunks)))


def _longest(vectors: dict[str, Any]) -> tuple[int, int]:
    """The shape of the longest sparse batch among them."""
    shapes = [rows.shape for rows in vectors.values() if inputs.is_sparse(rows) and rows.ndim == 2]
    return max(shapes, default=(0, 0))


def _chunk_size(op: Operator, count: int) -> int:
    """An even share of the forms. A chunk may get a factor, and is wide enough to repay it."""
    entries = max(limits.SPARSE_BATCH_ENTRIES, op.matrix.cost if op.matrix.stored else 0)
    repays = min(op.matrix.width, limits.WORK_ENTRIES // op.size)
    most = max(int(entries) // op.size, repays, 1)
    return -(-count // -(-count // most))


def _sliceable(rows: Any, n: int, name: str) -> Any:
    if not inputs.is_sparse(rows) or rows.ndim != 2:
        return rows
    inputs.require_length(rows.shape, n, name)
    return inputs.as_csr(rows) if inputs.is_jax_sparse(rows) else scipy.sparse.csr_array(rows)


def _part(argument: Any, forms: np.ndarray, count: int, axes: int) -> Any:
    """An argument for some forms, and dense. It differs among them if it has `axes` axes."""
    is_sparse = scipy.sparse.issparse(argument)
    if np.ndim(argument) == axes and np.shape(argument)[0] == count:
        argument = (argument if is_sparse else np.asarray(argument))[forms]
    return argument.toarray() if is_sparse else argument
