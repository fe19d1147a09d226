"""Where a chain's loops run: in one native function on a CPU, and few on an accelerator."""

import re

import jax
import numpy as np
import pytest
from helpers import loops, normal, poisson, spd

import gq_jax as gq
from gq_jax._dpp.moves import state_at
from gq_jax._dpp.run import make_moves
from gq_jax._schur.choose import as_kernel, choose_backend, run_on
from gq_jax._schur.compare import Statistics


def test_a_sparse_chain_is_compiled_natively():
    op = gq.as_operator(poisson(15).astype(np.float32), ridge=0.1)
    sample = jax.jit(lambda key, op: gq.dpp.sample(key, op, num_steps=1000).mask)
    text = sample.lower(jax.random.key(0), op).compile().as_text()
    blocks = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.M | re.S))

    def depth(name, natively):
        """The deepest nest of loops. Those inside a native call count only if `natively`."""
        lines = (s for s in blocks[name].splitlines() if natively or "xla_cpu_small_call" not in s)
        calls = re.findall(r"(body|to_apply)=%([\w.\-]+)", "\n".join(lines))
        return max(((how == "body") + depth(to, natively) for how, to in calls), default=0)

    entry = re.search(r"^ENTRY %(\S+)", text, re.M)[1]
    assert depth(entry, True) >= 4 and depth(entry, False) <= 1


@pytest.mark.parametrize("alone", [True, False])
def test_a_dense_swap_waits_for_the_host_as_seldom_as_it_can(alone, monkeypatch):
    monkeypatch.setenv("GQ_JAX_FORCE_ACCELERATOR", "1")
    backend = choose_backend(as_kernel(spd(9)), 3)
    progress = jax.eval_shape(
        lambda: (state_at(backend, np.arange(9) < 3, True, None), Statistics.empty(np.int32(0)))
    )
    swaps = jax.jit(lambda *args: run_on(backend, make_moves, *args, alone=alone))
    traced = swaps.trace(progress, np.zeros((8, 2), np.int32), np.ones(8), *np.int32([0, 8, 9]))
    (outer,) = loops(traced.lower(lowering_platforms=("cuda",)).compiler_ir())
    refinement, refresh = [[], []], []
    # Alone, the usual swap is one pass of a loop that holds no other.
    assert outer == ([[], [refinement, refresh]] if alone else [refinement, refresh])


def test_swaps_on_an_accelerator_are_those_of_exact_arithmetic(monkeypatch):
    monkeypatch.setenv("GQ_JAX_FORCE_ACCELERATOR", "1")
    rng, X = np.random.default_rng(0), normal(12, 3)
    L = X @ X.T + 1e-7 * np.eye(12)  # so near its rank that the inverse wears, and products help
    members, pairs, uniforms = [0, 1, 2, 3, 4], [], rng.random(400)
    volume = lambda items: np.linalg.det(L[np.ix_(items, items)])
    for uniform in uniforms:
        pairs.append((rng.choice(members), rng.choice(np.setdiff1d(range(12), members))))
        proposed = [pairs[-1][1] if item == pairs[-1][0] else item for item in members]
        members = proposed if volume(proposed) > uniform * volume(members) else members
    result = gq.dpp.replay(L, [0, 1, 2, 3, 4], np.array(pairs), uniforms)
    assert np.flatnonzero(result.mask).tolist() == sorted(members)
    assert result.open_decisions == 0 and result.products_per_step > 0
