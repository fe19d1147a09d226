"""`python -m gq_jax --check`. CI runs the whole of it, and these see that it can fail."""

import dataclasses
import subprocess
import sys

import jax
import numpy as np
import pytest

import gq_jax as gq
from gq_jax._cli import families
from gq_jax._cli.main import main
from gq_jax._matrices import dense

DENSE = "forms of a dense matrix"


@pytest.fixture
def only(monkeypatch):
    """Keep the check to some families."""
    every = families.FAMILIES
    monkeypatch.setattr(families, "_SIDE", 8)
    return lambda *names: monkeypatch.setattr(families, "FAMILIES", {n: every[n] for n in names})


def test_right_answers_are_shown_with_their_times_and_the_versions(only, capsys):
    only(DENSE, "greedy selection")
    assert main(["--check"]) == 0
    out = capsys.readouterr().out
    assert out.count(" right ") == 4 and out.count(" ms") == 12 and "WRONG" not in out
    assert f"jax {jax.__version__}" in out and f"gq_jax {gq.__version__}" in out


def test_products_in_tf32_are_found_out(only, monkeypatch, capsys):
    only(DENSE, "greedy selection")
    monkeypatch.setattr(families, "_SIDE", 13)  # a size that no other test has compiled
    short = lambda a: jax.lax.reduce_precision(a, 8, 10) if isinstance(a, jax.Array) else a
    product = dense.matmul
    monkeypatch.setattr(dense, "matmul", lambda a, b: product(short(a), short(b)))
    monkeypatch.setattr("gq_jax._core.programs._entries", {})
    assert main(["--check"]) == 1
    out = capsys.readouterr().out
    assert f"{DENSE}, in float64: the bounds do not hold the exact value" in out
    assert out.count(" right ") >= 2


def test_an_error_counts_as_wrong_and_ends_the_process_with_one():
    program = """
import runpy, sys
sys.modules.update(dict.fromkeys(["pytest", "mpmath", "networkx", "matplotlib"]))  # not installed
from gq_jax._cli import families
families.FAMILIES = {"broken": lambda dtype: 1 / 0}
sys.argv = ["gq_jax", "--check"]
runpy.run_module("gq_jax", run_name="__main__")
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 1 and "broken, in float32: ZeroDivisionError" in done.stdout


def spoilt(result):
    """A result whose numbers are a little off, and whose sets and orders are moved along."""

    def spoil(leaf):
        leaf = np.asarray(leaf)
        if leaf.dtype.kind == "f":
            return leaf * 1.02
        return np.roll(leaf, 1, axis=-1) if leaf.ndim else leaf

    return jax.tree.map(spoil, result)


@pytest.mark.parametrize("name", families.FAMILIES)
def test_every_family_can_fail(name, monkeypatch):
    monkeypatch.setattr(families, "_SIDE", 8)
    trial = families.FAMILIES[name](np.dtype(np.float64))
    result = trial.call()
    assert trial.fault(result) is None and trial.fault(spoilt(result))


def test_bounds_that_are_true_but_wide_or_not_certified_are_wrong():
    bounds = gq.bif(np.eye(2), np.ones(2))
    assert families._bounds_fault(2.0, 1e-6, bounds) is None
    for change in ({"upper": np.inf}, {"certified": False}):
        assert families._bounds_fault(2.0, 1e-6, dataclasses.replace(bounds, **change))
