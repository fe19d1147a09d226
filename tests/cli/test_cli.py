"""`python -m gq_jax FILE`."""

import subprocess
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from helpers import exact_form, poisson

from gq_jax._cli.main import main


def test_the_tour_of_a_file_prints_true_bounds_and_a_sample(tmp_path, capsys):
    matrix = poisson(6)
    scipy.io.mmwrite(tmp_path / "a.mtx", matrix, symmetry="symmetric")
    assert main([str(tmp_path / "a.mtx")]) == 0
    lines = capsys.readouterr().out.splitlines()
    rows = np.array([line.split() for line in lines if line[:10].strip().isdigit()], float)
    exact = exact_form(matrix, np.random.default_rng(0).standard_normal((8, 36)))
    exact = np.concatenate([np.full(len(rows) - 8, exact[0]), exact])
    printing = 1 + 1e-8  # nine digits are shown
    assert np.all((rows[:, 1] <= exact * printing) & (exact <= rows[:, 2] * printing))
    assert any("of 36 items" in line for line in lines)


@pytest.mark.parametrize(
    ("dense", "cause"),
    [
        ([[1.0, 2], [2, 1]], "indefinite"),
        ([[1.0, 2], [0, 1]], "triangle"),
        ([[1.0, 1], [1, 1]], "ridge"),
    ],
)
def test_an_unfit_matrix_gets_one_line(tmp_path, capsys, dense, cause):
    sp.save_npz(tmp_path / "a.npz", sp.csr_array(dense))
    assert main([str(tmp_path / "a.npz")]) == 1
    error = capsys.readouterr().err
    assert cause in error and error.count("\n") == 1


def test_a_wrong_file_ends_the_process_with_one_line(tmp_path):
    (tmp_path / "a.mtx").write_text("not a matrix")
    command = [sys.executable, "-m", "gq_jax", str(tmp_path / "a.mtx")]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1 and done.stderr.startswith("error:")
    assert done.stderr.count("\n") == 1
