"""Test matrices and reference answers. No answer here comes from the library."""

import contextlib
import inspect
import operator
import re
from fractions import Fraction

import jax.extend.core
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg

import gq_jax as gq
from benchmarks import data
from gq_jax._gp.posterior import Posterior

DTYPES = (np.float32, np.float64)
STORAGE = pytest.mark.parametrize("stored", [np.asarray, sp.csr_array], ids=["dense", "sparse"])
COLLECTIVE = re.compile(r" (all-gather|all-reduce|all-to-all|collective-\w+|reduce-scatter)\S*\(")


def load_or_skip(loader, *args, **kwargs):
    """Call a loader of `benchmarks.data`, and skip the test if its public file is absent.

    With GQ_JAX_DATA set the file is expected, so its absence fails the test instead.
    """
    try:
        return loader(*args, **kwargs)
    except data.MissingData as missing:
        if data.data_folder() is not None:
            pytest.fail(f"GQ_JAX_DATA is set, but {missing}", pytrace=False)
        pytest.skip(str(missing))


def orthogonal(n, seed=0):
    """A random orthogonal matrix. Its columns are the eigenvectors of `with_spectrum`."""
    return np.linalg.qr(np.random.default_rng(seed).standard_normal((n, n)))[0]


def with_spectrum(eigenvalues, seed=0, dtype=np.float64):
    """An exactly symmetric dense matrix that has these eigenvalues, to rounding."""
    basis = orthogonal(len(eigenvalues), seed)
    matrix = (basis * np.asarray(eigenvalues, float)) @ basis.T
    return ((matrix + matrix.T) / 2).astype(dtype)


def spd(n, condition=100.0, seed=0, dtype=np.float64):
    """A dense matrix whose eigenvalues run geometrically from 1 to `condition`."""
    return with_spectrum(np.geomspace(1, condition, n), seed, dtype)


def normal(*shape, seed=1, dtype=np.float64):
    """Standard normal numbers."""
    return np.random.default_rng(seed).standard_normal(shape).astype(dtype)


def poisson(side):
    """The five-point Laplacian on a `side` by `side` grid."""
    return 4 * data.grid_kernel(side)


def _extended(matrix, ridge):
    """The matrix and the ridge in extended precision, and a float64 solver for their sum."""
    if np.finfo(np.longdouble).nmant < 63:
        pytest.skip("this platform's long double is no wider than float64")
    n = matrix.shape[0]
    ridge = np.broadcast_to(np.asarray(ridge, np.float64), n)
    if sp.issparse(matrix):
        wide = sp.csr_array(matrix, dtype=np.longdouble)
        whole = sp.csc_array(matrix.astype(np.float64) + sp.diags_array(ridge))
        solve = scipy.sparse.linalg.splu(whole).solve
    else:
        wide = np.asarray(matrix).astype(np.longdouble)
        factors = scipy.linalg.lu_factor(np.asarray(matrix, np.float64) + np.diag(ridge))
        solve = lambda rhs: scipy.linalg.lu_solve(factors, rhs)
    return wide, ridge[:, None].astype(np.longdouble), solve


rational = np.vectorize(lambda a: Fraction(*np.longdouble(a).as_integer_ratio()), [object])


def _head(numbers, axis=None):
    """The leading 24 bits on a common grid. Sums of their products are exact in long double."""
    if sp.issparse(numbers):
        return sp.csr_array((_head(numbers.data), numbers.indices, numbers.indptr), numbers.shape)
    grid = np.longdouble(2) ** (np.frexp(np.abs(numbers).max(axis, initial=0))[1] - 24)
    return np.trunc(numbers / grid) * grid


def _columns(vectors):
    vectors = np.asarray(vectors)
    return vectors.reshape(-1, vectors.shape[-1]).T.astype(np.longdouble)


def exact_solve(matrix, rhs, ridge=0.0):
    """`A^-1 rhs` for the numbers as they are stored, by iterative refinement in long double.

    The matrix is dense or SciPy's, and the vectors lie along the last axis. The last residual takes
    its leading digits exactly, so even at a condition number of 1e13 about twelve digits are right.
    A small dense matrix goes on with rational residuals, to all the digits.
    """
    wide, ridge, solve = _extended(matrix, ridge)
    columns = _columns(rhs)
    x = np.zeros_like(columns)
    for _ in range(4):
        x += solve((columns - wide @ x - ridge * x).astype(np.float64))
    top, head = _head(wide), _head(x, 0)
    residual = (columns - top @ head) - (top @ (x - head) + (wide - top) @ x) - ridge * x
    change = solve(residual.astype(np.float64))
    x += change + solve((residual - wide @ change - ridge * change).astype(np.float64))
    if len(x) <= 64 and not sp.issparse(wide) and np.any(abs(change) > 1e-14 * abs(x).max(0)):
        whole = rational(wide) + np.diag(rational(ridge[:, 0]))
        for _ in range(3):
            x += solve((rational(columns) - whole @ rational(x)).astype(float))
    return x.T.reshape(np.shape(rhs))


def exact_form(matrix, u, v=None, ridge=0.0):
    """`u^T A^-1 v` in long double, as accurate as `exact_solve`. Leading axes are a batch."""
    other = np.asarray(u if v is None else v).astype(np.longdouble)
    return np.sum(other * exact_solve(matrix, u, ridge), axis=-1)


def exact_logdet(matrix):
    """`log det A` by elimination in long double, which skips the zeros of a sparse matrix."""
    left = np.array(matrix.toarray() if sp.issparse(matrix) else matrix, np.longdouble)
    for k in range(len(left)):
        below = k + 1 + np.flatnonzero(left[k, k + 1 :])
        left[np.ix_(below, below)] -= np.outer(left[k, below], left[k, below] / left[k, k])
    return np.log(left.diagonal()).sum()


def energy_norm(matrix, vectors, ridge=0.0):
    """`sqrt(e^T A e)` in long double, for each vector e along the last axis."""
    columns = _columns(vectors)
    wide, ridge, _ = _extended(matrix, ridge)
    squares = np.sum(columns * (wide @ columns + ridge * columns), axis=0)
    return np.sqrt(squares).reshape(np.shape(vectors)[:-1])


def assert_brackets(bounds, exact):
    """Assert `lower <= exact <= upper`, with no tolerance. A NaN fails."""
    lower, upper = (np.asarray(end).astype(np.longdouble) for end in (bounds.lower, bounds.upper))
    lower, exact, upper = np.broadcast_arrays(lower, exact, upper)
    false = ~((lower <= exact) & (exact <= upper))
    assert not false.any(), f"{exact[false]} lies outside [{lower[false]}, {upper[false]}]"


def programs_of(equation):
    """The programs inside an equation."""
    return list(jax.extend.core.jaxprs_in_params(equation.params))


def programs_on_a_gpu(equation):
    """The programs inside an equation, but those that are lowered only for a CPU."""
    programs = programs_of(equation)
    platforms = equation.params.get("branches_platforms") or [None] * len(programs)
    return [p for p, only_for in zip(programs, platforms, strict=True) if only_for != ("cpu",)]


def equations(jaxpr, inside=programs_of):
    """Every equation of a traced program, with those of the programs `inside` loops and calls."""
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        yield equation
        for inner in inside(equation):
            yield from equations(inner, inside)


def largest_array(function, *args):
    """The number of entries in the largest array that tracing `function(*args)` makes."""
    made = (v.aval for e in equations(jax.make_jaxpr(function)(*args)) for v in e.outvars)
    return max(int(np.prod(getattr(aval, "shape", ()))) for aval in made)


def whole_array_work_in_loops(function, *args, n):
    """Compiled instructions inside a loop that copy or rebuild an array of n or more entries."""
    text = jax.jit(function).lower(*args).compile().as_text()
    blocks = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.M | re.S))
    inside, found = set(re.findall(r"body=%([\w.\-]+)", text)), []
    pending = list(inside)
    while pending:
        for line in blocks[pending.pop()].splitlines():
            called = set(re.findall(r"(?:calls|to_apply)=%([\w.\-]+)", line)) - inside
            inside |= called
            pending += called
            match = re.search(r"= \w+\[([\d,]+)\]\S* (copy|select|broadcast|dynamic-slice)\(", line)
            if match and max(map(int, match[1].split(","))) >= n:
                found.append(line.split(", metadata")[0])
    assert inside
    return found


def single(values):
    """An array in float32."""
    return np.array(values, np.float32)


def assert_interval_is_true_and_useful(op, matrix):
    """Assert a certified interval that holds the spectrum, within ten times at its lower end."""
    least, *_, greatest = np.linalg.eigvalsh(np.asarray(matrix, np.float64))
    assert least / 10 < float(op.lambda_min) <= least and greatest <= float(op.lambda_max)
    assert op.certified


def collectives(compiled):
    """The lines of a compiled program that exchange data: all of them, and those inside loops."""
    parts = re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", compiled.as_text(), re.M | re.S)
    bodies = dict(parts)
    queue = [
        name for _, body in parts for name in re.findall(r"(?:body|condition)=%([\w.-]+)", body)
    ]
    assert queue, "the program has no loop"
    looped = set()
    while queue:
        if (name := queue.pop()) in bodies and name not in looped:
            looped.add(name)
            queue += re.findall(r"%([\w.-]+)", bodies[name])
    lines = lambda names: [s for n in names for s in bodies[n].splitlines() if COLLECTIVE.search(s)]
    return lines(bodies), lines(looped)


def compile_(function, *args):
    """The compiled program of `function(*args)`."""
    return jax.jit(function).lower(*args).compile()


def assert_narrow(bounds, exact, rtol):
    """Assert that no interval is wider than `rtol * |exact|`. Infinite bounds are true too."""
    width = np.asarray(bounds.upper, np.float64) - np.asarray(bounds.lower, np.float64)
    assert np.all(width <= rtol * np.abs(exact)), f"{width} is over {rtol} of {exact}"


def assert_tight(bounds, exact, rtol):
    """Assert that the intervals hold the truth, and are narrow."""
    assert_brackets(bounds, exact)
    assert_narrow(bounds, exact, rtol)


@contextlib.contextmanager
def compilations():
    """The names of the programs that are compiled meanwhile."""
    names = []

    def listen(event, *_, fun_name=None, **__):
        names.extend([fun_name] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


def loops(module):
    """The nest of a lowered program's loops: a list that has such a list for each loop."""
    functions = {function.name.value: function for function in module.body.operations}

    def inside(parent):
        found = []
        for operation in (o for region in parent.regions for block in region for o in block):
            if operation.operation.name == "func.call":
                found += inside(functions[operation.attributes["callee"].value])
            elif operation.operation.name == "stablehlo.while":
                found.append(inside(operation))
            else:
                found += inside(operation)
        return found

    return inside(functions["main"])


def public_calls():
    """Each public function or method, after its name."""
    for name in gq.__all__:
        inner = getattr(getattr(gq, name), "__all__", None)
        for path in [name] if inner is None else (f"{name}.{part}" for part in inner):
            call = operator.attrgetter(path)(gq)
            # A plot only draws the numbers that it is given.
            if inspect.isfunction(call) and name != "plot":
                yield path, call
    for kind in (gq.Operator, gq.FactoredOperator, Posterior):
        methods = (n for n in vars(kind) if n[0] != "_" and inspect.isfunction(getattr(kind, n)))
        yield from ((f"{kind.__name__}.{method}", getattr(kind, method)) for method in methods)
