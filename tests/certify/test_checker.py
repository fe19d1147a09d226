"""The checker in NumPy, against rational arithmetic, on evidence that is as wrong as it may be.

Each case needs one of the checker's rounding terms, so taking out any term fails a case.
"""

import ast
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import rational, single

from gq_jax._certify import check, factor, posterior, residual, rounding
from gq_jax._certify.posterior import Prior, Solved
from gq_jax._certify.residual import Enclosure, Entries, Residual
from gq_jax._core.interval import Interval
from gq_jax._matrices.perturbation import Perturbation
from gq_jax._matrices.sliced import Product
from gq_jax._operator.floor import Floor

MODULES = (factor, posterior, residual, rounding)
SOURCE = Path(check.__file__).parent.parent
EPS = float(np.finfo(np.float32).eps)
MANY = single(np.random.default_rng(0).uniform(1, 2, (50, 1)))  # so that some round each way
ZERO, ONE = single([0]), single([1])
CASES = {}


def case(function):
    """Note a function that says whether some bounds hold."""
    CASES[function.__name__] = function
    return function


def within(lower, exact, upper):
    return bool(np.all((rational(lower) <= exact) & (exact <= rational(upper))))


def evidence(u, x, y, *, y_low=0, ridge=0, u_error=0, error=0, entries=(), **by_norm):
    """That y is the product of x by K, for a matrix of one row."""
    u, x, y, y_low = (single(a).reshape(-1, 1) for a in (u, x, y, y_low))
    product = Product(y, y_low, single(error), None, **by_norm)
    return Residual(u, single(u_error), x, 0 * x, product, single(ridge), Entries(*entries))


def covers_residual(given, exact):
    r, inherent, computed = residual.residual_of(given)
    return bool(np.all(abs(rational(r) - exact) <= rational(inherent) + rational(computed)))


def covers_form(given, exact, floor=1):
    found = residual.enclose(given, single([floor]).ravel())
    least = rational(found.high) + rational(found.low) - rational(found.rounding)
    exact = np.ravel(exact)
    return bool(
        np.all(
            (least <= exact)
            & (exact <= least + 2 * rational(found.rounding) + rational(found.rest))
        )
    )


def enclosure(high, low=0, rounding=0, rest=0):
    return Enclosure(None, *(single([a]) for a in (high, low, rounding, rest, 0, 0, 0)))


@case
def a_vector_that_was_cut():
    given = evidence(1, 1, 1, u_error=1 / 64)
    return covers_residual(given, -1 / 64) and covers_form(given, (1 - 1 / 64) ** 2)


@case
def a_product_that_errs():
    given = evidence(1, 1 + 1 / 64, 1, error=1 / 64)
    return covers_residual(given, -1 / 64) and covers_form(given, 1)


@case
def entries_that_moved():
    return covers_residual(evidence(1, 1, 1, entries=(0, ONE, ONE / 64)), -1 / 32)


@case
def a_ridge_whose_product_rounds():
    ridge = np.float32(0.3)
    exact = rational(MANY) - rational(ridge) * rational(MANY / ridge)
    return covers_residual(evidence(MANY, MANY / ridge, 0, ridge=ridge), exact)


@case
def a_residual_that_underflows():
    return covers_residual(evidence(0, 2.0**-100, 0, ridge=2.0**-100), -(2.0**-200))


@case
def terms_of_the_form_that_round():
    product = 3 * MANY.astype(float)
    u = single(product)
    return covers_form(evidence(u, MANY, u, y_low=product - u), rational(u) ** 2 / 3, 3)


@case
def a_form_that_underflows():
    u = np.float32(3.13e-23)  # its square is rounded up to the least subnormal number
    return covers_form(evidence(u, u, u), rational(u) ** 2)


@case
def a_matrix_that_moved_in_norm():
    given = evidence(1, 1, 1, entries=(0.5,))
    return covers_form(given, rational(2) / 3, 0.5) and covers_form(given, 2, 0.5)


@case
def a_product_whose_error_is_known_by_its_energy():
    overshot = evidence(1, 1.5, 1, energy=0.5, form=0.75)
    return covers_form(overshot, 1) and covers_form(evidence(1, 0, 1, energy=1.0), 1)


@case
def no_solution_at_all():
    return covers_form(evidence(MANY, 0 * MANY, 0), rational(MANY) ** 2 / 3, 3)


@case
def a_bound_that_itself_rounds():
    return covers_form(evidence(0 * MANY, 0 * MANY, 0, energy=MANY[:, 0]), rational(MANY) ** 2)


@case
def the_ends_of_a_form():
    def holds(found, exact):
        value, radius = residual.form_of(found)
        return within(value - radius, exact, value + radius)

    return holds(enclosure(1, 2.0**-30), 1 + 2.0**-30) and holds(enclosure(1, 0, 0.25), 1.25)


@case
def the_error_of_a_solution():
    error = lambda rest, low: residual.solution_error(enclosure(1, rest=rest), single([[low]]), 4)
    return error(0.25, 0) >= 0.5 and error(0, 2.0**-30) >= 2.0**-29


@case
def a_difference_from_a_number_that_errs_rounds_or_is_flushed():
    def holds(given, error, part, exact):
        lower, upper, _ = posterior.difference(given, error, Interval(part, part, part))
        return within(lower, exact, upper)

    small = MANY / 1024
    return (
        holds(ONE, ONE / 64, ZERO, 1 + 1 / 64)
        and holds(MANY, 0, small, rational(MANY) - rational(small))
        and holds(ZERO, 0, ZERO, 2.0**-127)
    )


@case
def a_point_left_out_whose_misfit_is_divided():
    """Its form is as far off as the noise's own rounding and that of the division can take it."""
    noise, form = MANY[:, 0], MANY[::-1, 0] / 4
    misfit = Interval(*3 * [MANY])
    _, mean = posterior.left_out(Interval(form, form, form), misfit, noise, 0 * MANY)
    exact = -rational(MANY) * (rational(noise) / rational(form))[:, None]
    return all(within(mean.lower, exact * rational(1 + s * 2 * EPS), mean.upper) for s in (-1, 1))


@case
def a_determinant_whose_factor_is_as_far_off_as_it_may_be():
    """The factor is of one, and the matrix is its own noise."""

    def holds(share):
        trace = np.float32(1 / (1 - share))
        return -np.log1p(-share) <= posterior.logdet_radius(np.float32(share), trace, 1.0, 1)

    return holds(1e-3) and holds(0.9)


@case
def a_factor_of_a_matrix_as_far_off_as_the_manual_allows():
    def holds(backward_error, shift):
        value = 1 / (1 + 15.9 * EPS * backward_error + 0.99 * shift)
        share = factor.factor_share(backward_error, EPS, 1.0, shift)
        return value * (1 - share) <= 1 <= value * (1 + share)

    return holds(10.0, 0.0) and holds(0.0, 1e-3)


DOUBLE = float(np.finfo(float).eps)


def in_fronts(*, size=1, inverse=1.0, defect=0.0, terms=0.0, growth=0.0):
    """What is known of a factor in fronts, for a scaled matrix with this greatest inverse."""
    diagonal = np.full(size, inverse)
    known = factor.Rounding(1.0, defect, np.full(size, terms), 1, growth)
    return known, factor.Traces(diagonal, inverse, diagonal.sum(), inverse)


def lost_in_a_row(count):
    """What adding so many small terms to one loses, if each is too small for the sum."""
    terms = np.append(1.0, np.full(count, 0.49 * DOUBLE))
    return rational(terms).sum() - rational(np.cumsum(terms)[-1])


@case
def a_scaled_matrix_that_is_off():
    scaled = MANY.astype(float) / 3 / 7
    by_scaling = np.max(abs(rational(scaled) * 21 / rational(MANY) - 1))
    return (
        factor.unit_error(in_fronts()[0], 0.0) >= by_scaling
        and factor.unit_error(in_fronts(defect=1e-9)[0], 0.0) >= 1e-9
        and factor.unit_error(in_fronts()[0], 1e-9) >= 1e-9
    )


def covers_a_moved_eigenvalue(error_of):
    """An eigenvalue of 1/100 moves by 1e-9, for each of three causes."""
    known = in_fronts(inverse=100.0)
    causes = ((1e-9, 0.0, 0.0), (0.0, 1e-9, 0.0), (0.0, 0.0, 1e-7))
    return all(error_of(*known, *cause) >= np.log1p(1e-7) for cause in causes)


@case
def a_form_from_fronts():
    share = lambda **known: factor.inversion_share(*in_fronts(**known), 0.0, 0.0, 0.0)
    return (
        covers_a_moved_eigenvalue(factor.inversion_share)
        and share(terms=200.0) >= lost_in_a_row(200)
        and share(size=200) >= lost_in_a_row(200)
        and share(growth=1e6) >= abs(rational(1e6 + 1.1 - 1e6) - rational(1.1))
    )


@case
def a_log_determinant_from_fronts():
    error = lambda logs, **known: factor.logdet_error(*in_fronts(**known), 0.0, 0.0, 0.0, logs)
    return (
        covers_a_moved_eigenvalue(lambda *known: factor.logdet_error(*known, 0.0))
        and error(0.0, terms=200.0) >= lost_in_a_row(200)
        and error(600.0) >= abs(rational(300.0 + 0.1 - 300.0) - rational(0.1))
    )


@case
def a_null_vector_that_is_not_quite_one():
    """The matrix is `[[1, b], [b, c]]`, the vector is constant, and the second row is pinned."""

    def holds(b, c, seen=True):
        change = abs((1 - 2 * b + c) / 4 - 1)
        if not seen:
            return factor.null_space_share(0.0, 0.5, 0.0, np.hypot(1 + b, b + c) / 2**0.5) >= change
        return factor.null_space_share((1 + b) ** 2 / 2, 0.5, (1 + 2 * b + c) / 2, 0.0) >= change

    d = 2.0**-20
    return holds(d - 1, 1 - 2 * d) and holds(-1, 1 + d) and holds(d - 1, 1 - 2 * d, seen=False)


@case
def a_solve_by_a_kept_factor():
    """The matrix is one, and so is the vector. Either may be off by a 64th."""
    off = 1 / 64
    return (
        factor.form_radius(1.0, off, 0.0) >= off
        and factor.form_radius(1.0, 0.0, off) >= (1 + off) ** 2 - 1
        and all(factor.solve_error(1.0, *causes) >= off for causes in off * np.eye(3))
    )


@case
def ends_of_either_sign_in_the_working_precision():
    def holds(radius, exact):
        lower, upper = factor.ends_around(-1 / 3, radius, np.dtype(np.float32))
        return within(lower, rational(exact), upper)

    return holds(0.0, -1 / 3) and holds(0.1, -0.43)


@case
def a_selected_inverse_that_errs():
    return factor.selected_radius(2.0, 2.0, 1e-3, True, 0.0) >= 2e-3


@case
def selected_entries_that_cancel():
    a = MANY.astype(float) / 3
    b = a * (1 + 1e-7)
    value = np.maximum(a * a - 2 * a * b + b * b, 0)
    radius = factor.selected_radius(value, a + b, 0.0, True, 0.0)
    return bool(np.all(abs(rational(value) - (rational(a) - rational(b)) ** 2) <= rational(radius)))


@case
def selected_weights_that_were_rounded_or_underflow():
    rounded = factor.selected_radius(1.0, 1.0, 0.0, True, EPS) >= (1 + EPS / 2) ** 2 - 1
    return rounded and factor.selected_radius(0.0, np.float64(1e-170), 0.0, True, 0.0) > 0


@case
def a_cast_to_the_working_precision():
    def holds(radius, ridge_share, exact):
        lower, upper, _ = factor.cast_outwards(np.array([1 / 3]), radius, ridge_share, np.float32)
        return within(lower, rational(exact), upper)

    return holds(1e-20, 0, 1 / 3) and holds(0.1, 0, 0.43) and holds(0, 100, (1 + 50 * EPS) / 3)


@case
def a_variance_by_its_residual():
    def holds(form, error, exact):
        found = posterior.variance_by_residual(form, Prior(ONE, single([error])))
        return within(found.lower, exact, found.upper)

    moved = holds(enclosure(0.5, rounding=0.25), 0, 0.75) and holds(enclosure(0.5), 0.25, 0.75)
    return moved and holds(enclosure(2.0**-30), 0, 1 - 2.0**-30)


def by_factor(noise, exact, *, share=0, shift=0, prior=(1, 0)):
    """One point of variance one, and a test point at the same place."""
    noise = single(noise).ravel()
    explained = (single(prior[0]) / np.sqrt((1 + noise) * single(1 + shift))) ** 2
    prior, trace = Prior(*single(prior)), 1 + 1 / noise
    found = posterior.variance_by_factor(explained, prior, single([share]), single(shift), trace, 1)
    return within(found.lower, np.ravel(exact), found.upper)


@case
def a_variance_by_a_factor():
    g, noise = 1e-3, MANY / 100
    return (
        by_factor(0.01, (1 + g) - (1 - g) ** 2 / (1.01 + g), share=g)
        and by_factor(noise, 1 - 1 / (1 + rational(noise)))
        and by_factor(0.01, 1 - 1 / 1.01, shift=1e-3)
        and by_factor(1, 0.75, prior=(1, 0.25))
        and by_factor(1, 1e-50, prior=(0, 0))
    )


@case
def a_variance_by_any_weights():
    def upper(share, error):
        prior = Prior(ONE, single([error]))
        return posterior.variance_by_weights(ONE / 2, prior, single([share]), ONE / 2**0.5, 1).upper

    return upper(0.01, 0) >= 1.01 - 0.99**2 / 2.01 and upper(0, 0.25) >= 0.75


def by_mean(k, weights, r, exact, *, k_error=0, own=None):
    """One point whose noise is one, and whose variance is too small to matter."""
    k, solved = single(k).reshape(-1, 1), Solved(single([weights]), single([r]), np.float32(r))
    prior = Prior(4 * ONE, ZERO)
    value, radius = posterior.mean_by_residual(k, k_error + 0 * k, prior, solved, ONE, own)
    return bool(np.all(abs(rational(value) - np.ravel(exact)) <= rational(radius)))


@case
def a_mean():
    third = np.float32(1 / 3)
    return (
        by_mean(1, 0, 1, 1)
        and by_mean(1, 0, 1, 1, own=evidence(1, 1, 0, ridge=1))
        and by_mean(1, 0, 1, 1, own=evidence(1, 0, 0, ridge=1))
        and by_mean(1, 1, 0, 1.25, k_error=0.25)
        and by_mean(MANY, third, 0, rational(MANY) * rational(third))
        and by_mean(2.0**-100, 2.0**-100, 0, 2.0**-200)
    )


@pytest.mark.parametrize("name", CASES)
def test_the_bounds_hold(name):
    assert CASES[name]()


def calls(tree):
    return [node for node in ast.walk(tree) if isinstance(node, ast.Call)]


def callee(call):
    return getattr(call.func, "id", None) or getattr(call.func, "attr", None)


TERMS = [
    (function.name, keyword.arg)
    for module in MODULES
    for function in ast.parse(Path(module.__file__).read_text()).body
    for call in calls(function)
    if callee(call) == "allowance"
    for keyword in call.keywords
]


@pytest.mark.parametrize(("function", "term"), TERMS)
def test_a_case_fails_without_each_rounding_term(function, term, monkeypatch):
    def without(whole=rounding.allowance, **terms):
        if sys._getframe(1).f_code.co_name == function and term in terms:
            terms[term] = 0 * terms[term]
        return whole(**terms)

    for module in MODULES:
        monkeypatch.setattr(module, "allowance", without)
    assert len(TERMS) == len(set(TERMS)) > 40
    assert not all(holds() for holds in CASES.values())


@pytest.mark.parametrize("seed", range(10))
def test_any_x_encloses_the_form_under_a_diagonal_floor(seed):
    rng, n = np.random.default_rng(seed), 1 + 9 * seed
    root = rng.integers(-3, 4, (n, 2))
    K, noise = root @ root.T, single(2.0 ** rng.integers(-8, 8, n))
    solution = rng.integers(-9, 9, (4, n))
    u = single(solution @ (K + np.diag(noise)))  # exactly
    x = single(solution + np.logspace(0, -9, 4)[:, None] * rng.standard_normal((4, n)))
    exact = rational(x) @ K
    high = single(exact.astype(float))
    low = single((exact - rational(high)).astype(float))
    product = Product(high, low, EPS * abs(low), None)
    given = Residual(u, 0.0, x, 0.0, product, noise, Entries())
    assert covers_form(given, np.sum(rational(u) * solution, axis=1), noise)
    assert np.all(residual.enclose(given, noise).rounding[-1] <= 1e-4 * abs(u * x)[-1].sum())


@pytest.mark.parametrize(
    ("floor", "lost", "upper", "certified"),
    [
        (Floor.given(1.0), Perturbation(), 2.0, True),
        (Floor.estimated(1.0), Perturbation(), 2.0, False),
        (Floor.estimated(1.0).at(2.0).provided(True), Perturbation(), 2.0, False),
        (Floor.shown(1.0).provided(False), Perturbation(), 2.0, False),
        (Floor.shown(1.0), Perturbation(credible=False), 2.0, False),
        (Floor.shown(1.0), Perturbation(), 0.5, False),
        (Floor.shown(1.0), Perturbation(), np.nan, False),
    ],
)
def test_a_result_takes_the_weakest_grade_of_its_parts(floor, lost, upper, certified):
    found = SimpleNamespace(lower=ONE, upper=single([upper]), value=ONE, steps=ZERO, status=ZERO)
    bounds = check.check(found, floor, lost)
    assert bounds.certified == certified and not bounds.proved
    assert check.extended(bounds, type(bounds), certified=True).certified == certified
    sure = check.check(found, Floor.given(1.0), Perturbation())
    assert check.combined([sure, bounds], dict)["certified"] == certified


def test_only_the_checker_sets_a_grade_and_only_a_floor_says_that_it_is_known():
    trees = {
        p.relative_to(SOURCE).as_posix(): ast.parse(p.read_text()) for p in SOURCE.rglob("*.py")
    }
    classes = [n for tree in trees.values() for n in ast.walk(tree) if isinstance(n, ast.ClassDef)]
    fields = lambda kind: {n.target.id for n in kind.body if isinstance(n, ast.AnnAssign)}
    graded = {kind.name for kind in classes if fields(kind) & {"certified", "_proved"}}
    for _ in classes:
        graded |= {k.name for k in classes if {getattr(b, "id", 0) for b in k.bases} & graded}
    assert graded >= {"Bounds", "Comparison", "Solution", "Estimate", "Scores", "Ranking"}

    def files(kinds, names):
        """Those that make one of these kinds, or set one of these fields."""
        for path, tree in trees.items():
            keys = [key for n in ast.walk(tree) if isinstance(n, ast.Dict) for key in n.keys]
            keys += [argument for call in calls(tree) for argument in call.args]
            strings = {key.value for key in keys if isinstance(key, ast.Constant)}
            keywords = {keyword.arg for call in calls(tree) for keyword in call.keywords}
            called = set(map(callee, calls(tree)))
            selectors = [ast.walk(c.args[0]) for c in calls(tree) if callee(c) == "tree_at"]
            selected = {getattr(node, "attr", None) for nodes in selectors for node in nodes}
            if called & kinds or (strings | keywords | selected) & names:
                yield path

    assert [*files(graded, {"certified", "proved", "_proved"})] == ["_certify/check.py"]
    assert [*files({"Floor"}, {"known"})] == ["_operator/floor.py"]
