"""The command line: its arguments, and its errors as single lines."""

import argparse
import sys
import warnings
from collections.abc import Sequence

import jax

import gq_jax as gq

from .check import run_check
from .demo import grid_kernel, tour
from .read import read_matrix


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the tour or the check, and return the exit status."""
    parser = argparse.ArgumentParser(prog="python -m gq_jax", description=tour.__doc__)
    parser.add_argument("file", nargs="?", help="a Matrix Market or SciPy .npz matrix")
    parser.add_argument("--ridge", type=float, help="add this to a semidefinite matrix's diagonal")
    parser.add_argument(
        "--check", action="store_true", help="test the library on this device, in about two minutes"
    )
    options = parser.parse_args(arguments)
    if options.check and (options.file is not None or options.ridge is not None):
        parser.error("--check makes its own matrices, and takes no file or ridge")
    if options.check:
        return run_check()
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    try:
        with jax.enable_x64(True):
            if options.file is None:
                matrix = grid_kernel(317)
                ridge = 1e-2 if options.ridge is None else options.ridge
            else:
                matrix = read_matrix(options.file)
                ridge = options.ridge or 0.0
            tour(gq.as_operator(matrix, ridge=ridge))
    except (ValueError, OSError, MemoryError) as error:
        print("error:", " ".join(str(error).split()) or "out of memory", file=sys.stderr)
        return 1
    return 0
