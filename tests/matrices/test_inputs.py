"""Inputs as users bring them: the right answer, or an error that names the cause."""

import copy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg
from helpers import assert_brackets, exact_form, exact_solve, normal, poisson, with_spectrum

import gq_jax as gq

N = 9
A, U = poisson(3).toarray(), np.arange(1.0, N + 1)
EXACT = exact_form(A, U)


def narrow(bounds):
    return bounds.upper - bounds.lower < 1e-4


QUESTIONS = {
    "bif": gq.bif,
    "compare": lambda op, u, **options: gq.compare(op, u, 140, **options),
    "refine": lambda op, u, **options: gq.refine(op, u, narrow, **options),
    "solve": gq.solve,
    "history": lambda op, u, max_steps=4: gq.gql.history(op, u, max_steps),
}
every_question = pytest.mark.parametrize("ask", QUESTIONS.values(), ids=QUESTIONS)


def frame(values):
    pandas = pytest.importorskip("pandas")
    return pandas.DataFrame(values) if values.ndim == 2 else pandas.Series(values)


def untidy_csr():
    """Each entry split in two, with reversed columns, stored zeros and 64-bit indices."""
    values = np.hstack([A[:, ::-1] + 1, -np.ones((N, N))]).ravel()
    columns = np.tile(np.arange(N)[::-1], 2 * N)
    matrix = sp.csr_array((values, columns, 2 * N * np.arange(N + 1)), shape=(N, N))
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    return matrix


GOOD = {
    "lists": lambda: (A.astype(int).tolist(), U.astype(int).tolist()),
    "integers": lambda: (A.astype(np.int8), jnp.asarray(U, np.int32)),
    "pandas": lambda: (frame(A), frame(U)),
    "np.matrix": lambda: (A.view(np.matrix), U),
    "strided": lambda: (np.asfortranarray(A), np.repeat(U, 2)[::2]),
    "rounding asymmetry": lambda: (A + 1e-15 * np.triu(A, 1), U),
    "float32 matrix": lambda: (A.astype(np.float32), U),
    "float32 vector": lambda: (A, U.astype(np.float32)),
    "bfloat16 matrix": lambda: (jnp.asarray(A, jnp.bfloat16), U),
    "untidy sparse": lambda: (untidy_csr(), U),
}


@pytest.mark.parametrize("kind", GOOD)
def test_usual_inputs_give_the_float64_answer_to_every_question(kind):
    matrix, u = GOOD[kind]()
    for name, ask in QUESTIONS.items():
        if sp.issparse(matrix) and name != "bif":
            continue  # the conversion is shared, and each question would compile again
        result = ask(matrix, u)
        if name == "solve":
            np.testing.assert_allclose(result.x, exact_solve(A, U).astype(float), rtol=1e-5)
        else:
            assert_brackets(result, EXACT)
            assert result.lower.dtype == np.float64 and np.all(result.upper < 2 * float(EXACT))


def test_a_raw_float32_matrix_steps_a_float64_state():
    matrix = A.astype(np.float32)
    state = gq.gql.step(matrix, gq.gql.init(matrix, U))
    assert state.gauss == pytest.approx((U @ U) ** 2 / (U @ A @ U), rel=1e-14)


def test_the_callers_arrays_are_neither_changed_nor_shared():
    sparse, dense = untidy_csr(), A.copy()
    before = copy.deepcopy(sparse)
    gq.bif(sparse, U)
    for part in ("data", "indices", "indptr"):
        np.testing.assert_array_equal(getattr(sparse, part), getattr(before, part))
    op = gq.as_operator(dense)
    dense[:] = 0
    assert_brackets(gq.bif(op, U), EXACT)


@pytest.mark.parametrize("shard", [False, True])
def test_tidy_sparse_rows_are_only_read_and_are_not_kept(shard):
    def alignable(array):
        """A copy at an address where JAX would use it in place."""
        room = np.empty(array.nbytes + 64, np.uint8)
        copied = room[-room.ctypes.data % 64 :][: array.nbytes].view(array.dtype)
        copied[:] = array
        return copied

    tidy = sp.csr_array(A)
    parts = tidy.data, tidy.indices, tidy.indptr = [
        alignable(part) for part in (tidy.data, tidy.indices, tidy.indptr)
    ]
    for part in parts:
        part.flags.writeable = False
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("rows",))
    op = gq.as_operator(gq.sharding.split_rows(tidy, mesh=mesh) if shard else tidy)
    gq.submodular.double_greedy(jax.random.key(0), tidy)
    for part in parts:
        part.flags.writeable = True
        part[:] = 0
    assert_brackets(gq.bif(op, U), EXACT)


@every_question
def test_an_empty_batch_gives_an_empty_result(ask):
    assert ask(A, np.zeros((0, N))).steps.shape[0] == 0


def changed(i, j, value):
    matrix = A.astype(type(value))
    matrix[i, j] = value
    return matrix


BAD_MATRICES = {
    "oblong": (A[:, :5], "must be square"),
    "one triangle": (np.tril(A), "only one triangle"),
    "one triangle and a huge entry": (np.triu(changed(0, 0, 1e13)), "only one triangle"),
    "asymmetric": (changed(0, 1, -1.01), "not symmetric"),
    "indefinite": (with_spectrum(np.linspace(-0.01, 5, N)), "indefinite"),
    "negative": (-A, "indefinite"),
    "singular": (np.ones((N, N)), "singular"),
    "zero": (0 * A, "singular"),
    "nan": (changed(2, 2, np.nan), "NaN"),
    "infinite": (changed(2, 3, np.inf), "infinity"),
    "complex": (changed(0, 0, 4 + 0j), "complex"),
}


@pytest.mark.parametrize("kind", BAD_MATRICES)
def test_a_bad_matrix_is_refused_by_every_question(kind):
    matrix, cause = BAD_MATRICES[kind]
    for ask in QUESTIONS.values():
        with pytest.raises(ValueError, match=cause):
            ask(matrix, U)
    with pytest.raises(ValueError, match=cause):
        gq.bif(sp.csr_array(matrix), U)


@every_question
def test_bad_vectors_and_step_limits_are_refused(ask):
    for u, cause in [
        (normal(N, 2), "as columns"),
        (U[:5], "last axis"),
        (U * 1j, "complex"),
        (np.where(U == 3, np.nan, U), "NaN"),
        (np.where(U == 3, np.inf, U), "infinity"),
        ([[1.0, 2.0], [3.0]], "real numbers"),
    ]:
        with pytest.raises(ValueError, match=cause):
            ask(A, u)
    with pytest.raises(ValueError, match="_steps must"):
        ask(A, U, max_steps=-1)


@every_question
def test_a_false_lambda_min_is_refused_once_the_run_exposes_it(ask):
    with pytest.raises(ValueError, match="smaller lambda_min"):
        ask(gq.as_operator(A, lambda_min=1.8), 0.95 * U)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: gq.bif(A, U, rtol=-1e-3), "rtol must not be negative"),
        (lambda: gq.solve(A, U, atol=np.nan), "atol must not be negative or NaN"),
        (lambda: gq.bif(A, U, U[:3]), "last axis of v"),
        (lambda: gq.bif(A, normal(3, N), rtol=[0.1, 0.2]), "broadcast"),
        (lambda: gq.compare(A, U, np.nan), "NaN"),
        (lambda: gq.refine(A, U, lambda b: b.upper), "until must return one boolean"),
        (lambda: gq.refine(A, U, 1e-3), "until must be a function"),
        (lambda: gq.gql.history(A, U, 2.5), "plain integer"),
        (lambda: gq.gql.step(np.eye(4), gq.gql.init(A, U)), "given to init"),
        (lambda: gq.as_operator(A, lambda_min=0.0), "lambda_min must be positive"),
        (lambda: gq.as_operator(A, lambda_min=1j), "complex"),
        (lambda: gq.as_operator(A, lambda_min=2.0, lambda_max=1.0), "must not exceed"),
        (lambda: gq.as_operator(A, ridge=-1.0), "ridge must not be negative"),
        (lambda: gq.as_operator(A, ridge=np.inf), "infinity"),
        (lambda: gq.as_operator(A, ridge=[1.0, 2.0]), "ridge must be a scalar or have shape"),
        (lambda: gq.as_operator(np.zeros((0, 0))), "between 1 and"),
        (lambda: gq.as_operator(sp.coo_array((2**31, 2**31))), "between 1 and"),
        (lambda: gq.as_operator(lambda v: v), "needs its size"),
        (lambda: gq.as_operator(lambda v: v[1:], size=N), "must be square"),
        (lambda: gq.as_operator(jax.numpy.cumsum, size=N), "asymmetric"),
        (lambda: gq.as_operator(lambda v: sp.csr_array(A) @ v, size=N), "jax.numpy"),
        (lambda: gq.as_operator(scipy.sparse.linalg.aslinearoperator(A)), "cannot run inside JAX"),
        (lambda: gq.kernel_operator(lambda x, y: x - y, normal(N, 2)), "one scalar"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_option_is_refused_by_name(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
