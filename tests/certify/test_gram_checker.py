"""The bounds on a Gram matrix against rational arithmetic, on evidence that is as wrong as it may
be. Each case needs one of the rounding terms, so taking out any term fails a case."""

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import rational, single

from gq_jax._certify import gram, rounding
from gq_jax._certify.residual import Entries, Residual
from gq_jax._matrices.sliced import Product

N = 200
EYE = np.eye(2, N)


def holds(exact, u, x, *, errors=0, u_error=0, error=0, norm=0, energy=0):
    """For the identity matrix, or one that the evidence cannot tell from it."""
    u, x = jnp.asarray(single(u)), jnp.asarray(single(x))
    full = lambda value, shape=x.shape: jnp.full(shape, value, np.float32)
    product = Product(x, 0 * x, full(error), None, full(energy, 2), full(energy, 2))
    evidence = Residual(u, full(u_error), x, 0 * x, product, full(0, ()), Entries(full(norm, ())))
    lower, upper, _ = gram.enclose_gram(evidence, full(errors, (1, 2)), full(1, ()))
    lower, upper = rational(np.asarray(lower[0])), rational(np.asarray(upper[0]))
    return bool(np.all((lower <= exact) & (exact <= upper)))


def of_identity(u):
    return rational(single(u)) @ rational(single(u)).T


ROWS = np.random.default_rng(0).uniform(1, 2, (2, N))
CASES = {
    "residual": lambda: holds(np.eye(2) / 0.9, EYE, EYE, error=0.1, errors=0.11),
    "vector": lambda: holds(np.eye(2) * 1.1**2, EYE, EYE, u_error=0.1, errors=0.1),
    "summing": lambda: holds(of_identity(ROWS), ROWS, ROWS),
    "matrix": lambda: holds(np.eye(2) / 0.9, EYE, EYE, norm=0.1, errors=0.11),
    "product": lambda: holds(np.eye(2) / 0.9, EYE, EYE, energy=0.11, errors=0.11),
    "underflow": lambda: holds(of_identity(2.0**-100 * EYE), 2.0**-100 * EYE, 2.0**-100 * EYE),
}


@pytest.mark.parametrize("term", CASES)
def test_a_case_holds_only_with_its_term(term, monkeypatch):
    assert CASES[term]()
    without = lambda **terms: rounding.allowance(**{k: v for k, v in terms.items() if k != term})
    monkeypatch.setattr(gram, "allowance", without)
    assert not CASES[term]()


@pytest.mark.parametrize("sign", [1, -1])
def test_errors_that_line_up_reach_the_bounds_off_the_diagonal(sign):
    u = np.stack([EYE[0], sign * EYE[0]])
    assert holds(of_identity(u), u, u / 2, errors=0.5)
    assert not holds(of_identity(u), u, u / 2, errors=0.49)
