"""Matrices that are only functions, whose forms and ridges share a Krylov space."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gq_jax as gq

from .classifier import CLASSES, Network, trained
from .forms import RTOL
from .harness import Row, best_of, format_seconds
from .peers import products
from .peers.iterative import IN_JAX
from .suite import Suite, require_close, require_same

NOISE = 0.01
COUNTED = 4  # forms of the kernel whose steps of CG are counted; all 64 could only need more


def _matern(x: jax.Array, y: jax.Array) -> jax.Array:
    r = jnp.sqrt(3 * ((x[..., 0] - y[..., 0]) ** 2 + (x[..., 1] - y[..., 1]) ** 2)) / 0.2
    return (1 + r) * jnp.exp(-r)


def _normal(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(shape)


def _require_sure(found: Any, case: str) -> None:
    require_same(np.all(found.certified) and not np.any(found.status), True, case)


def _fastest(multiply: Any, vectors: Any, steps: int, timed: int) -> tuple[str, float, str]:
    """The best plain peer's name and scaled time, and a note of the others'."""
    seconds = {
        name: products.scaled_seconds(peer, multiply, vectors, steps, timed)
        for name, peer in IN_JAX.items()
    }
    best = min(seconds, key=seconds.__getitem__)
    others = (f"{name} {format_seconds(t)}" for name, t in seconds.items() if name != best)
    return f"{best}, scaled", seconds[best], ", ".join(others)


def _passes(found: Any, steps: int) -> str:
    """Our steps, with the product that certifies them, beside the peer's."""
    return f"{int(found.steps.max()) + 1} passes against {steps}"


def kernel_forms(suite: Suite) -> Iterator[Row]:
    """64 forms of a kernel function, beside CG with no preconditioner and with GPyTorch's."""
    n, count, timed = suite.size((20_000, 64, 3), (200, 8, 2))
    points, vectors = np.random.default_rng(0).random((n, 2)), _normal(count, n)
    job, case = f"{count} forms", f"Matern 3/2 in the plane, n = {n:,}"
    make = partial(gq.kernel_operator, _matern, points, NOISE)
    ours = best_of(lambda: gq.bif(make(), vectors), 2)
    _require_sure(ours.result, case)

    points = jnp.asarray(points)
    multiply = products.kernel_product(_matern, points, NOISE)
    stored = jax.jit(lambda x: _matern(x[:, None], x[None]))(points)
    some = vectors[:COUNTED], np.asarray(ours.result.value[:COUNTED])
    needed = partial(products.fewest_steps, lambda v: stored @ v + NOISE * v, *some, 1.5 * RTOL)

    steps = needed()
    peer, seconds, _ = _fastest(multiply, vectors, steps, timed)
    plain = f"with no preconditioner, {peer}, {format_seconds(seconds)} in {steps} passes"

    def preconditioned(rank: int) -> tuple[float, int, int]:
        made = best_of(lambda: products.pivoted_basis(_matern, points, NOISE, rank), 1)
        solve = partial(products.by_basis, made.result, NOISE)
        steps, peer = needed(solve), partial(products.preconditioned_cg, solve)
        iterating = products.scaled_seconds(peer, multiply, vectors, steps, timed)
        return made.seconds + iterating, rank, steps

    seconds, rank, steps = min(map(preconditioned, suite.size((15, 100, 500, 1000), (15,))))
    peer, note = f"pivoted-Cholesky CG of rank {rank:,}, scaled", _passes(ours.result, steps)
    yield Row(job, case, ours.seconds, peer, seconds, f"{note}; {plain}", ours.first_seconds)

    helped = best_of(lambda: gq.bif(gq.precondition(make(), "low_rank", rank=rank), vectors), 2)
    _require_sure(helped.result, case)
    require_close(helped.result.value, ours.result.value, 2 * RTOL, case)
    job, note = f"{job}, with low_rank of that rank", _passes(helped.result, steps)
    yield Row(job, case, helped.seconds, peer, seconds, note, helped.first_seconds)


def _small_network(suite: Suite, dtype: Any) -> tuple[Network, str]:
    network = trained(*suite.size(((100, 40), 500), ((4,), 20)), dtype)
    return network, _described(network)


def _described(network: Network) -> str:
    sizes = f"{len(network.parameters):,} parameters, {len(network.train):,} digits"
    return f"Gauss-Newton, {sizes}, {network.parameters.dtype}"


def _precision(network: Network, product: Any) -> gq.Operator:
    return gq.as_operator(product, ridge=network.prior, like=network.parameters)


def _with_prior(network: Network, product: Any) -> Any:
    return lambda v: product(v) + network.prior * v


def gauss_newton_forms(suite: Suite) -> Iterator[Row]:
    """The variances of 64 logits, each of another image."""
    network, case = _small_network(suite, np.float64)
    count, product = suite.size(64, 8), network.gauss_newton()
    vectors = network.jacobians(network.held_out[:count])[np.arange(count), np.arange(count) % 10]
    ours = best_of(lambda: gq.bif(_precision(network, product), vectors), 3)
    _require_sure(ours.result, case)

    multiply = jax.jit(_with_prior(network, product))
    steps = products.fewest_steps(multiply, vectors, np.asarray(ours.result.value), 1.5 * RTOL)
    peer, seconds, others = _fastest(multiply, vectors, steps, steps)
    note = f"{_passes(ours.result, steps)}; {others}"
    peer = peer.removesuffix(", scaled")
    yield Row(f"{count} forms", case, ours.seconds, peer, seconds, note, ours.first_seconds)


def _covariances(network: Network, inputs: int, rtol: float = 0.01) -> Any:
    """A job that goes from the network to the covariance of each input's logits."""
    product, jacobians = network.gauss_newton(), jax.jit(network.jacobians)
    images = network.held_out[:inputs]
    return lambda: gq.inverse_gram(_precision(network, product), jacobians(images), rtol=rtol)


def _woodbury(network: Network, images: jax.Array) -> jax.Array:
    """The same covariances from the whole Jacobian, by a solve of the size of the data."""
    root, J = network.root(), network.jacobians(images)
    across = J @ root.T
    small = root @ root.T + network.prior * jnp.eye(len(root), dtype=root.dtype)
    solved = jnp.linalg.solve(small, across.reshape(-1, len(root)).T).T.reshape(across.shape)
    return (J @ J.mT - across @ solved.mT) / network.prior


def logit_covariances(suite: Suite) -> Iterator[Row]:
    """A Laplace approximation whose Jacobian fits in memory, so that Woodbury's identity serves."""
    network, case = _small_network(suite, np.float32)
    inputs, woodbury = suite.size(200, 2), jax.jit(partial(_woodbury, network))
    ours, theirs = suite.race(
        _covariances(network, inputs), lambda: woodbury(network.held_out[:inputs])
    )
    _require_sure(ours.result, case)
    diagonals = (np.diagonal(G, axis1=1, axis2=2) for G in (ours.result.value, theirs.result))
    require_close(*diagonals, 0.01, case)
    job, peer = f"covariances of {CLASSES} logits, {inputs} inputs, to 1%", "Woodbury by solve"
    yield Row(job, case, ours.seconds, peer, theirs.seconds, "", ours.first_seconds)


def _large(suite: Suite, dtype: Any, rtol: float) -> Row:
    network = trained(*suite.size(((280, 280), 5000), ((4,), 20)), dtype)
    inputs, case = suite.size(20, 2), _described(network)
    ours = best_of(_covariances(network, inputs, rtol), 1)
    _require_sure(ours.result, case)

    multiply = jax.jit(_with_prior(network, network.gauss_newton()))
    vectors = network.jacobians(network.held_out[:inputs]).reshape(inputs * CLASSES, -1)
    variances = np.diagonal(ours.result.value[0])
    steps = products.fewest_steps(multiply, vectors[:CLASSES], variances, rtol)
    peer, seconds, others = _fastest(multiply, vectors, steps, 2)
    job = f"covariances of {CLASSES} logits, {inputs} inputs, to {rtol:.0%}"
    note = f"at most {_passes(ours.result, steps)}; {others}"
    return Row(job, case, ours.seconds, peer, seconds, note, ours.first_seconds)


def large_network(suite: Suite) -> Iterator[Row]:
    """The same where the Jacobian would take 20 GB or more. float32 cannot certify 1% here."""
    yield _large(suite, np.float32, 0.05)
    if not suite.quick:
        yield _large(suite, np.float64, 0.01)


def ridges(suite: Suite) -> Iterator[Row]:
    """Thirty prior precisions, beside the least of them alone."""
    network, case = _small_network(suite, np.float64)
    product, shifts = network.gauss_newton(), np.geomspace(0.1, 100, 30)
    least = gq.as_operator(product, ridge=shifts[0], like=network.parameters)
    logits, key = network.jacobians(network.held_out[:7]).reshape(70, -1), jax.random.key(0)
    calls = {
        "one form": lambda **options: gq.bif(least, logits[0], **options),
        "64 forms": lambda **options: gq.bif(least, logits[:64], **options),
        "logdet": partial(gq.logdet, key, least, num_probes=8, method="gql"),
        "trace_inverse": partial(gq.trace_inverse, key, least, num_probes=8),
    }
    for name in suite.names(*calls):
        call = calls[name]
        ours, alone = suite.race(partial(call, shifts=shifts - shifts[0]), call)
        _require_sure(ours.result, case)
        require_close(ours.result.value[0], alone.result.value, 1e-3, case)
        job, peer = f"30 ridges, {name}", "the least alone"
        yield Row(job, case, ours.seconds, peer, alone.seconds, "", ours.first_seconds)
