"""A progress bar over a long run."""

from collections.abc import Iterator
from typing import Any

from .host import is_traced, under_jit


def stretches(
    total: int, progress: bool, least: int, unit: str, *arrays: Any
) -> Iterator[tuple[int, int]]:
    """The whole range, or under a bar up to a hundred pieces of it. `arrays` must be concrete."""
    if not progress:
        yield 0, total
        return
    if is_traced(arrays) or under_jit():
        raise ValueError("A progress bar cannot be shown under jit or vmap. Pass progress=False.")
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError("progress=True needs tqdm: pip install tqdm.") from None
    piece = max(least, -(-total // 100))
    with tqdm(total=total, unit=unit) as bar:
        for begin in range(0, total, piece):
            yield begin, min(total, begin + piece)
            bar.update(min(piece, total - begin))
