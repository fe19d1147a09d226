"""A progress bar over a long run."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from .host import is_traced, under_jit

_BARS: dict[int, Any] = {}  # those that running programs report to, by their tickets
_TICKETS = itertools.count()


def _bar(total: int, unit: str, arrays: Any) -> Any:
    if is_traced(arrays) or under_jit():
        raise ValueError("A progress bar cannot be shown under jit or vmap. Pass progress=False.")
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError("progress=True needs tqdm: pip install tqdm.") from None
    return tqdm(total=total, unit=unit)


def stretches(
    total: int, progress: bool, least: int, unit: str, *arrays: Any
) -> Iterator[tuple[int, int]]:
    """The whole range, or under a bar up to a hundred pieces of it. `arrays` must be concrete."""
    if not progress:
        yield 0, total
        return
    piece = max(least, -(-total // 100))
    with _bar(total, unit, arrays) as bar:
        for begin in range(0, total, piece):
            yield begin, min(total, begin + piece)
            bar.update(min(piece, total - begin))


@contextlib.contextmanager
def ticket_for(total: int, progress: bool, unit: str, *arrays: Any) -> Iterator[np.int32 | None]:
    """A bar for a loop that cannot be cut in pieces, which passes this ticket to `show`."""
    if not progress:
        yield None
        return
    ticket = next(_TICKETS)
    with _bar(total, unit, arrays) as _BARS[ticket]:
        try:
            yield np.int32(ticket)
            jax.effects_barrier()
        finally:
            del _BARS[ticket]


def show(ticket: Any, done: Any) -> None:
    """Move a bar, if there is one, from inside a program or outside it."""
    if ticket is None:
        return
    if is_traced(ticket, done):
        jax.debug.callback(show, ticket, done)
    elif (bar := _BARS.get(int(ticket))) is not None:
        bar.update(int(done) - bar.n)
