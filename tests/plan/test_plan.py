"""The plan as a function of plain numbers. Nothing here compiles."""

import itertools
import math

import numpy as np
import pytest

from gq_jax._core import limits
from gq_jax._plan.costs import direct_cost, step_cost
from gq_jax._plan.entries import entries_method
from gq_jax._plan.facts import Facts
from gq_jax._plan.plan import plan
from gq_jax._plan.posterior import Pivots, after_pivots
from gq_jax._plan.question import Question
from gq_jax._plan.subsets import double_greedy_budget, greedy_keeps_factor, sampling_method

EPS = 2.0**-52
FACTORS = ("factor", "host factor")


def dense(n, condition, **facts):
    facts = {"on_host": True, "factor_operations": lambda: n**3 / 3} | facts
    return Facts("dense", n, n**2, EPS, condition, **facts)


def grid(side, condition, **facts):
    facts = {"factor_operations": lambda: side**4} | facts
    return Facts("sparse", side**2, 5 * side**2, EPS, condition, **facts)


def routes(facts, **question):
    return [method.route for method in plan(facts, Question(rtol=1e-6, **question))]


def never():
    raise AssertionError("This fact is dear, and was not needed.")


def cost_until_settled(facts, question, steps):
    """That of following the plan, if quadrature truly needs so many steps."""
    spent = 0
    for method in plan(facts, question):
        if method.route in FACTORS:
            return spent + method.cost
        spent += min(steps, method.patience or steps) * step_cost(facts, question.forms)
        if steps <= (method.patience or steps):
            return spent
    raise AssertionError("The plan never settled the question.")


@pytest.mark.parametrize("make", [dense, grid])
def test_the_plan_costs_at_most_three_times_the_better_method_however_wrong_the_forecast(make):
    sizes = (1000, 3000, 8000) if make is dense else (100, 300, 1000)
    for size, condition, forms in itertools.product(sizes, 10.0 ** np.arange(1, 9), (1, 8, 500)):
        facts, question = make(size, condition), Question(forms, 1e-6)
        direct = direct_cost(facts, forms)
        most = min(math.sqrt(condition) * math.log(2e6) / 4, 4 * facts.size)
        for steps in (steps for steps in (20, 50, 200, 1000, 5000) if steps <= most):
            better = min(direct, steps * step_cost(facts, forms))
            spent = cost_until_settled(facts, question, steps)
            assert spent <= 3 * better + limits.LEAST_TRIAL_COST, (size, condition, forms, steps)


def test_a_batch_is_factored_at_once_and_one_form_after_a_trial():
    facts = dense(4000, 1e6)
    assert routes(facts, forms=500)[0] == "host factor"
    trial, after, *_ = plan(facts, Question(1, 1e-6))
    assert trial.route == "as given" and 10 < trial.patience < 200 and after.route == "host factor"


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("choice", [{"method": "gql"}, {"limited": True}])
def test_the_callers_choice_of_quadrature_stands(choice, traced):
    facts = dense(4000, 1e12, diagonal_spread=never, factor_operations=never)
    for method in plan(facts, Question(64, 1e-6, traced=traced, **choice)):
        assert method.route == "as given" and method.follow_up != "factor"
        assert method.patience is None


def test_an_easy_question_is_planned_without_examining_the_matrix():
    for make in (dense, grid):
        facts = make(300, 10.0, factor_operations=never, diagonal_spread=never)
        assert next(plan(facts, Question(1, 1e-6))).route == "as given"
    with_a_hub = grid(300, 1e6, factor_operations=never, longest_row=lambda: 3000)
    assert next(plan(with_a_hub, Question(1, 1e-6))).patience is None


def test_a_matrix_is_scaled_first_only_if_that_lowers_its_condition_number():
    uneven = {"diagonal_spread": lambda: 1e12}
    for traced in (False, True):
        helps = grid(30, 1e14, scaled_condition=lambda: 1e3, **uneven)
        assert routes(helps, traced=traced)[0] == "scaled"
        assert "scaled" not in routes(grid(30, 1e14, scaled_condition=lambda: 1e15, **uneven))


def test_a_traced_question_has_one_method_which_can_still_turn_to_a_factor():
    (method,) = plan(dense(4000, 1e6), Question(1, 1e-6, traced=True))
    assert method.follow_up == "factor" and method.patience and not method.stretch


def test_every_method_of_a_proof_proves():
    starts = ("plain", "preconditioned", "factor", "residuals")
    for make, start, method, traced, forms in itertools.product(
        (dense, grid), starts, ("auto", "gql", "direct"), (False, True), (1, 500)
    ):
        facts = make(400, 1e8, first_bounds=start, diagonal_spread=lambda: 1e6)
        methods = plan(facts, Question(forms, 1e-6, method, prove=True, traced=traced))
        assert {method.follow_up for method in methods} == {"proof"}


def test_entries_of_an_inverse_take_the_cheapest_of_three_methods():
    sparse = {"local": True, "envelope_operations": lambda: 300.0**4 / 2}
    easy, hard = grid(300, 9.0, **sparse), grid(300, 1e6, **sparse)
    everything, few = Question(300**2, 1e-4), Question(3, 1e-4)
    near = lambda steps: 300**2 * 10 * steps**3
    assert entries_method(easy, everything, near) == "support"
    assert entries_method(hard, everything, near) == "selected"
    assert entries_method(hard, everything._replace(method="gql"), near) == "full length"
    assert entries_method(hard._replace(faulty=True), everything, near) == "full length"
    assert entries_method(easy._replace(envelope_operations=never), few, near) == "full length"
    assert entries_method(easy, few._replace(method="direct"), near) == "selected"
    assert entries_method(hard, everything._replace(traced=True), never) == "support"
    assert entries_method(easy, everything._replace(prove=True), never) == "full length"


def test_an_exact_sample_takes_the_method_that_suits_its_kernel():
    stored = dense(2000, None, fits_dense=True)
    assert sampling_method(stored, None, 1, False, never) == "factorisation"
    for k, samples, traced in ((10, 1, False), (None, 100, False), (None, 1, True)):
        assert sampling_method(stored, k, samples, traced, never) == "spectral"
    assert sampling_method(grid(3000, None), None, 1, False, never) == "sweep"
    features = Facts("features", 10**6, 128 * 10**6, EPS, None, readable=False, rank=64)
    assert sampling_method(features, 10, 1, False, never) == "dual"
    kernel = Facts("kernel", 20_000, 20_000**2, EPS, None, readable=False)
    assert sampling_method(kernel, None, 1, False, lambda: 10) == "sweep"
    assert sampling_method(kernel, None, 1, False, lambda: 10_000) is None


def test_selection_factors_only_what_fits_and_is_not_local():
    stored, sparse = dense(2000, None, fits_dense=True), grid(40, None, local=True)
    assert greedy_keeps_factor(stored, 100, 8, mutual=True)
    assert not greedy_keeps_factor(sparse, 100, 8, mutual=False)
    assert not greedy_keeps_factor(dense(10**6, None), 1000, 8, mutual=False)
    assert double_greedy_budget(stored, Question()) == 0 < double_greedy_budget(sparse, Question())
    for question in (Question(traced=True), Question(limited=True)):
        assert double_greedy_budget(stored, question) == math.inf


def test_a_posterior_pivots_on_only_while_the_variances_fall_fast_enough():
    def choice(n, halfway, queries=math.inf):
        pivots = Pivots(rank=256, most=1024, left=np.full(n, 1.0), halfway=halfway, goal=1e-4)
        return after_pivots(Facts("kernel", n, n**2, EPS, None), pivots, queries)

    assert choice(10_000, halfway=100.0) == "more pivots"
    assert choice(10_000, halfway=1.5) == "factor"
    assert choice(100_000, halfway=1.5, queries=1) == "neighbours"
    assert choice(100_000, halfway=100.0, queries=1) == "basis"
