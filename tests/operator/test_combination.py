"""`linear_combination`, against the sum in extended precision."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from helpers import STORAGE, assert_tight, exact_form, exact_logdet, normal, poisson

import gq_jax as gq

G = poisson(5).toarray() / 3
U = normal(2, 25)


def exact_sum(weights, terms):
    return sum(np.longdouble(w) * term for w, term in zip(weights, terms, strict=True))


@STORAGE
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
@pytest.mark.parametrize("x64", [False, True])
def test_the_bounds_are_those_of_the_exact_sum_even_if_it_cancels(stored, transform, x64):
    terms = [G @ G, G @ G + G / 1e5, np.eye(25)]
    terms = [(term + term.T) / 2 for term in terms]
    weights = np.float32([-0.7, 0.7, 1e-7])

    def answers(weights):
        F = gq.factor(gq.linear_combination(weights, [stored(term) for term in terms]))
        return F.logdet(), gq.bif(F, U)

    with jax.enable_x64(x64):
        logdet, forms = transform(answers)(weights)
    assert_tight(logdet, exact_logdet(exact_sum(weights, terms)), 1e-5)
    assert_tight(forms, exact_form(exact_sum(weights, terms), U), 1e-3)


def test_a_plain_weight_beside_a_traced_one_keeps_its_digits():
    logdet = lambda t: gq.factor(gq.linear_combination([t, -0.9999], [G, G])).logdet()
    with jax.enable_x64(False):
        assert_tight(jax.jit(logdet)(1.0), exact_logdet(exact_sum([1, -0.9999], [G, G])), 1e-6)


def test_the_pattern_does_not_depend_on_the_weights():
    terms = [sp.eye_array(25), sp.csr_array(G)]
    F = gq.factor(gq.linear_combination([1.0, 0.0], terms))
    later = F.refactor(gq.linear_combination([1.0, 2.0], terms))
    assert_tight(later.logdet(), exact_logdet(exact_sum([1, 2], [np.eye(25), G])), 1e-12)


def test_it_is_an_operator_for_quadrature_too_with_a_gradient():
    terms = [np.eye(25), sp.csr_array(G)]
    form = lambda w: gq.bif(gq.linear_combination(w, terms), U[0], rtol=1e-12, method="gql").value
    x = np.linalg.solve(np.eye(25) + 2 * G, U[0])
    found = jax.jit(jax.grad(form))(np.array([1.0, 2.0]))
    np.testing.assert_allclose(found, [-x @ x, -x @ G @ x], rtol=1e-5)


@pytest.mark.parametrize(
    ("weights", "matrices", "message"),
    [
        ([1.0], [G, G], "one weight for each"),
        ([], [], "at least one"),
        ([1.0, 1.0], [G, np.eye(3)], "one size"),
        ([1.0], [np.triu(G)], "symmetric"),
        ([1j], [G], "real"),
        ([np.nan], [G], "NONFINITE|finite"),
    ],
)
def test_bad_input_is_refused(weights, matrices, message):
    with pytest.raises(ValueError, match=message):
        gq.factor(gq.linear_combination(weights, matrices))


def test_an_operator_or_a_traced_matrix_is_no_term():
    with pytest.raises(ValueError, match="not operators"):
        gq.linear_combination([1.0], [gq.as_operator(G)])
    with pytest.raises(ValueError, match="refactor"):
        jax.jit(lambda term: gq.linear_combination([1.0], [term]))(G)
