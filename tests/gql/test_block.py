"""The block rules themselves, against a dense solve and against the scalar rules."""

import jax
import numpy as np
import pytest
from helpers import normal, spd

import gq_jax as gq
from gq_jax._gql.block import first_block, next_block

N, WIDTH = 90, 4
A = spd(N, 300.0)
LEAST = np.linalg.eigvalsh(A)[0]
U = normal(N, WIDTH)


@jax.jit
def iterates(A, weights, rhs, node):
    """Twelve of them, with the preconditioner `M^-1 = diag(weights)` if there is one."""
    precondition = None if weights is None else lambda r: weights[:, None] * r
    moving = np.ones(rhs.shape[1], bool)

    def step(block, _):
        block = next_block(lambda p: A @ p, precondition, block, moving, node)
        return block, block

    return jax.lax.scan(step, first_block(rhs), length=12)[1]


def rules(blocks):
    gaps = blocks.mixing.mT @ np.linalg.solve(blocks.pivot, blocks.mixing)
    return np.asarray(blocks.gauss), np.asarray(blocks.gauss + gaps)


def is_semidefinite(matrices):
    return np.linalg.eigvalsh(matrices).min() > -1e-11


@pytest.mark.parametrize("weights", [None, np.linspace(1, 3, N)], ids=["plain", "preconditioned"])
def test_the_rules_close_in_from_both_sides(weights):
    blocks = iterates(A, weights, U, 0.99 * LEAST)
    gauss, radau = rules(blocks)
    exact = U.T @ np.linalg.solve(A, U)
    assert blocks.sound.all()
    assert is_semidefinite(exact - gauss) and is_semidefinite(radau - exact)
    assert is_semidefinite(np.diff(gauss, axis=0)) and is_semidefinite(-np.diff(radau, axis=0))
    assert np.trace(radau[-1] - gauss[-1]) < np.trace(radau[0] - gauss[0]) / 30
    np.testing.assert_allclose(blocks.residuals, U - A @ np.asarray(blocks.x), atol=1e-10)


def test_a_block_of_one_gives_the_scalar_rules():
    gauss, radau = rules(iterates(A, None, U[:, :1], 0.9 * LEAST))
    history = gq.gql.history(gq.as_operator(A, 0.9 * LEAST), U[:, 0], 12)
    np.testing.assert_allclose(gauss[:, 0, 0], history.gauss[-12:], rtol=1e-9)
    # With the same products, the scalar rule has one more free node.
    np.testing.assert_allclose(radau[1:, 0, 0], history.radau_left[-12:-1], rtol=1e-9)


def test_degenerate_columns_neither_break_a_block_nor_slow_the_others():
    u = U[:, 0]
    alone = np.asarray(iterates(A, None, U[:, :1], 0.0).gauss[:, 0, 0])
    exact = u @ np.linalg.solve(A, u)
    eigenvector = np.linalg.eigh(A)[1][:, 7]
    for others in ([u, u, u], [0 * u, 2 * u, eigenvector], [np.nan * u, np.inf + u, A @ u]):
        blocks = iterates(A, None, np.column_stack([u, *others]), 0.99 * LEAST)
        assert blocks.sound.all() and np.isfinite(blocks.x).all()
        gauss = blocks.gauss[:, 0, 0]
        assert np.all((alone * (1 - 1e-12) <= gauss) & (gauss <= exact))


@pytest.mark.parametrize(("shift", "node"), [(0, 30), (-30, 0)], ids=["false node", "indefinite"])
def test_a_fault_is_found_and_stops_the_solution(shift, node):
    blocks = iterates(A + shift * LEAST * np.eye(N), None, U, node * LEAST)
    last_sound = int(blocks.sound.sum())
    assert last_sound < 12 and np.all(blocks.steps[-1] == last_sound)
    assert np.isfinite(blocks.x).all()
