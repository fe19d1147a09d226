"""The witness's rule on nodes that link only to themselves, with residuals that err as it allows.

There `y = b / (1 - alpha)`. Each case needs one rounding term, and is also run without it.
"""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import rational, single

from gq_jax._graphs import walks

B = single(np.random.default_rng(0).uniform(1, 2, 50))  # so that some round each way
ONE = jnp.ones_like(B)
ALPHA = 0.25
ERROR = 1e-3
WITNESS = walks.Witness(ONE, (1 - ALPHA) * ONE)


def holds(b, y, residual, rounding, witness):
    loops = walks.WalkMatrix(None, ALPHA * ONE[0], ONE[0], ONE[0], rounding * ONE, symmetric=True)
    lower, upper, bounded = walks.bracket(loops, b, walks.Approximation(y, residual, 0, 0), witness)
    assert bounded
    exact = rational(b) * 4 / 3
    return bool(np.all((rational(lower) <= exact) & (exact <= rational(upper))))


def residual_of(y):
    """It is exact in float64."""
    return np.float64(B) - (1 - ALPHA) * np.float64(y)


def a_residual_that_errs():
    y = B / (1 - ALPHA) * (1 - ERROR)
    return holds(B, y, 0 * ONE, ERROR, WITNESS)


def an_iterate_whose_margin_is_overstated():
    y = B / 2
    allowed = ERROR * (np.float64(y) + residual_of(y) + np.float64(B))
    return holds(B, y, single(residual_of(y) - 0.9 * allowed), ERROR, None)


def a_correction_that_rounds():
    y = B / (1 - ALPHA) - ERROR
    return holds(B, y, single(residual_of(y)), 1e-10, WITNESS)


def a_product_that_underflows():
    b = 2 * np.finfo(np.float32).tiny * ONE
    return holds(b, b, 0 * ONE, np.finfo(np.float32).eps, WITNESS)


def with_no_rounding(_, b, now):
    return walks.Witness(now.y, b - now.residual)


CASES = [
    (a_residual_that_errs, "_residual_rounding", lambda *_: 0),
    (an_iterate_whose_margin_is_overstated, "own_witness", with_no_rounding),
    (a_correction_that_rounds, "epsilon", lambda *_: 0),
    (a_product_that_underflows, "HEAVIEST", 0),
]


@pytest.mark.parametrize(("case", "term", "without"), CASES, ids=[term for _, term, _ in CASES])
def test_the_bounds_hold_with_each_term_and_fail_without(case, term, without, monkeypatch):
    assert case()
    monkeypatch.setattr(walks, term, without)
    assert not case()
