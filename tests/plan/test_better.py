"""The choice between two results to a joint question. Nothing here compiles."""

from typing import NamedTuple

import numpy as np
import pytest

from gq_jax import Status
from gq_jax._plan.better import better_as_a_whole

OK, CUT_SHORT, ROUNDED = Status.OK, Status.MAX_STEPS, Status.PRECISION_LIMIT


class Result(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    status: np.ndarray
    certified: np.ndarray


def result(*forms, certified=True):
    """Of forms that are each a lower bound, an upper bound and a status."""
    lower, upper, status = zip(*forms, strict=True)
    return Result(np.float32(lower), np.float32(upper), np.int32(status), np.bool_(certified))


WORSE_AND_BETTER = {
    "fewer open": ([(1, 2, ROUNDED)], [(1, 3, OK)]),
    "narrower beside a large form": (
        [(1e6, 2e6, ROUNDED), (1, 3, CUT_SHORT)],
        [(1e6, 2e6, ROUNDED), (1, 2, ROUNDED)],
    ),
    "narrower beside an unbounded form": (
        [(1, np.inf, ROUNDED), (1, 3, ROUNDED)],
        [(1, np.inf, ROUNDED), (1, 2, ROUNDED)],
    ),
    "a greater winner with wider bounds": ([(1, 1, ROUNDED)], [(2, 3, ROUNDED)]),
}


@pytest.mark.parametrize("case", WORSE_AND_BETTER)
def test_the_better_result_is_taken_whichever_came_first(case):
    worse, better = (result(*forms) for forms in WORSE_AND_BETTER[case])
    assert better_as_a_whole(worse, better, trust_faults=True) is better
    assert better_as_a_whole(better, worse, trust_faults=True) is better


def test_a_certificate_is_not_given_up():
    earlier, later = result((1, 3, ROUNDED)), result((1, 2, OK), certified=False)
    assert better_as_a_whole(earlier, later, trust_faults=True) is earlier


def test_a_new_fault_stands_if_it_is_trusted_even_beside_a_graver_one():
    failed = (-np.inf, np.inf, Status.NONFINITE)
    earlier = result(failed, (1, 2, ROUNDED))
    later = result(failed, (1, np.inf, Status.BAD_SPECTRUM))
    assert better_as_a_whole(earlier, later, trust_faults=True) is later
    assert better_as_a_whole(earlier, later, trust_faults=False) is earlier
