"""What a chain says when its law is in doubt."""

import numpy as np
from jaxtyping import Array

from .._core.host import is_traced
from .._core.status import Status, warn
from .._schur.results import OPEN_SHARE
from . import down_up
from .run import Record


def refuse_near_rank(record: Record, k: int) -> None:
    if not is_traced(record) and np.any(np.asarray(record.stats.fault) == Status.MAX_STEPS):
        raise ValueError(
            f"k = {k} is too near the kernel's numerical rank, or above it. The other items are "
            "then almost linearly dependent on the set, so the down-up walk rejects nearly every "
            "proposal. Lower k, add a ridge, or shorten the kernel's length scale. Very uneven "
            "qualities have the same effect, so flatten those."
        )


def warn_if_unproved(distances: Array, is_full_length: bool) -> None:
    if is_full_length and np.any(np.asarray(distances) > down_up.DISTANCE):
        warn(
            "The determinant of the first set is within rounding error of zero, so the walk's "
            "distance from the k-DPP is not proved. Use float64, add a ridge, or lower k. If you "
            "gave init, its items may be linearly dependent."
        )


def warn_if_stuck(begun: np.ndarray, record: Record, num_steps: int, k: int | None) -> None:
    """Warn if every item was proposed many times, yet most members cannot have been replaced."""
    n = begun.shape[-1]
    accepted = np.sum(np.asarray(record.stats.answers, float))
    sizes = np.asarray(record.mask).sum(axis=-1)
    left = accepted if k is not None else (accepted - sizes.sum() + begun.sum()) / 2
    if num_steps >= 8 * n and left < np.minimum(sizes, n - sizes).sum() / 2:
        warn(
            f"The chain accepted only {accepted / len(sizes):.3g} of its {num_steps} moves, too "
            "few to replace its members, so it cannot have mixed. Use gq.dpp.sample_exact, leave "
            "out init and num_steps, or run far longer."
        )


def warn_if_open(counts: Array, num_steps: int) -> None:
    if np.any(np.asarray(counts) > OPEN_SHARE * num_steps):
        warn(
            f"The bounds could not decide over {OPEN_SHARE:.0%} of the moves, which were left to "
            "the best estimate, so the samples may not follow the DPP. Use float64, add a ridge, "
            "raise max_steps, or lower k. If you gave init, its items may be linearly dependent."
        )
