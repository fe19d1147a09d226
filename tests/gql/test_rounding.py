"""Quadrature on matrices of one row, whose products and sums err as the model allows.

Each case needs one rounding term, and is also run without it.
"""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import rational, single

from gq_jax._gql import bracket, rounding
from gq_jax._gql.cg import Scalars, Vectors
from gq_jax._gql.rules import place_nodes

A = single(np.random.default_rng(0).uniform(1, 2, 50))  # so that some round each way
ZERO, ONE = jnp.zeros_like(A), jnp.ones_like(A)
ERROR = 1e-3
COMPUTED = single(A + 0.9 * ERROR * (-1) ** np.arange(len(A)))  # what the products are exact for


def nodes_with(backward_error):
    return place_nodes(ONE / 2, 4 * ONE, backward_error * ONE, None)


def holds(found):
    """Whether the bounds hold the form of a vector of one entry, which is one."""
    exact = 1 / rational(A)
    return bool(np.all((rational(found.lower) <= exact) & (exact <= rational(found.upper))))


def solved(computed, nodes):
    """The bracket after the one step that leaves no residual."""
    step = Scalars(alpha=ONE / computed, beta=ZERO, curvature=ONE * computed, rr=ZERO)
    return bracket.tighten(bracket.first_bracket(ONE, nodes, 1), step, nodes, 1)


def before_any_product(_):
    nodes = place_nodes(ONE * A, ONE * A, ZERO, None)
    return holds(bracket.first_bracket(ONE, nodes, 1))


def a_step_that_rounds(_):
    return holds(solved(A, nodes_with(0)))


def a_step_whose_product_errs(error):
    return holds(solved(COMPUTED, nodes_with(error)))


def a_guess_that_rounds(_):
    x = ONE / A
    return holds(bracket.guessed_bracket(x, x * x, ZERO, nodes_with(0), 1))


def a_guess_whose_product_errs(error):
    x = ONE / COMPUTED
    return holds(bracket.guessed_bracket(x, x * x, ZERO, nodes_with(error), 1))


def a_solution_whose_residual_has_strayed(_):
    nodes = nodes_with(ERROR)
    bound = bracket.solution_error(solved(COMPUTED, nodes), nodes)
    energy = rational(A) * (rational(ONE / COMPUTED) - 1 / rational(A)) ** 2
    return bool(np.all(energy <= rational(bound) ** 2))


def measured(computed, rr, error):
    """What a preconditioned run allows for after one step, when it takes `r.p` to be rr."""
    alpha, before = rr / computed, Vectors(ONE[None], ONE[None], ZERO[None], None)
    weight = ONE[0] * error / np.finfo(np.float32).eps
    after = rounding.Measured(ZERO, ZERO).update(
        before, alpha[None], (ONE * computed)[None], rr, alpha, weight
    )
    return rational(after.product_rounding())


def a_preconditioned_product_that_errs(error):
    moved = abs(1 / rational(COMPUTED) - 1 / rational(A))
    return bool(np.all(moved <= measured(COMPUTED, ONE, error)))


CASES = [
    (before_any_product, "epsilon"),
    (a_step_that_rounds, "sum_rounding"),
    (a_step_whose_product_errs, None),
    (a_guess_that_rounds, "epsilon"),
    (a_guess_whose_product_errs, None),
    (a_solution_whose_residual_has_strayed, "solution_rounding"),
    (a_preconditioned_product_that_errs, None),
]


@pytest.mark.parametrize(("case", "term"), CASES)
def test_the_bounds_hold_with_each_term_and_fail_without(case, term, monkeypatch):
    assert case(ERROR)
    if term is None:  # the term is the backward error itself
        assert not case(0)
    else:
        monkeypatch.setattr(bracket, term, lambda *_: 0)
        assert not case(ERROR)


def test_a_preconditioned_run_allows_for_an_inner_product_that_strays():
    rr = ONE * (1 - ERROR)
    alpha = rational(rr / A)
    true_gain = 2 * alpha - alpha**2 * rational(A)
    assert np.all(abs(alpha * rational(rr) - true_gain) <= measured(A, rr, 0))
