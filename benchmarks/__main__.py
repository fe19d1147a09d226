"""Run the benchmark: `python -m benchmarks --data FOLDER`."""

import argparse
import importlib
import sys
import time
from pathlib import Path
from typing import Any

import jax

jax.config.update("jax_enable_x64", True)

# Each table's title, and the jobs that fill it. These make the manual's page of results.
RESULTS = {
    "Whole jobs": "whole.samples whole.selections whole.single_forms whole.batches whole.maps "
    "whole.rankings",
    "The paper's table": "chains.paper_table selection.double_greedy",
    "First calls": "first_calls.first_calls",
    "Forms": "forms.sparse_batch forms.overhead forms.gradient_and_race solvers.meshes "
    "solvers.proofs",
    "The choice of method": "choice.default_method",
    "Matrices that are only functions": "functions.kernel_forms functions.gauss_newton_forms "
    "functions.logit_covariances functions.large_network functions.ridges",
    "Spatial models": "spatial.spatial_likelihoods spatial.logdets spatial.factor_memory "
    "spatial.kept_diagonal",
    "Gaussian processes": "variances.many_variances variances.active_learning "
    "variances.single_precision posteriors.likelihoods posteriors.rough_variances",
    "Samples and selections": "exact.sparse_samples exact.grid_samples exact.dense_samples "
    "exact.reranking chains.against_dppy selection.greedy large_subsets.ragged_lists "
    "large_subsets.stochastic_greedy large_subsets.walks large_subsets.long_walk",
    "Scale": "scale.scale",
}

# These are for contributors: most compare the library with itself.
DIAGNOSTICS = {
    "Growth": "growth.tenfold growth.awkward_shapes chains.grids",
    "A long life": "soak.long_life",
    "Density": "chains.density_sweep selection.double_greedy_by_density",
    "Overheads": "first_calls.padding forms.uneven_batch choice.posterior_under_jit "
    "spatial.diagonal_under_jit",
    "Second paths": "second_paths.second_paths chains.looking_ahead",
}


def _jobs_of(tables: dict[str, str]) -> dict[str, tuple[str, Any]]:
    """Each job by its name, with the title of its table."""
    jobs = {}
    for title, paths in tables.items():
        for path in paths.split():
            module, name = path.split(".")
            jobs[name] = title, getattr(importlib.import_module(f"benchmarks.{module}"), name)
    return jobs


def main() -> int:
    """Print the tables, and with `--output` write them and a figure of the first."""
    from . import data, figure, harness
    from .suite import Suite

    if jax.default_backend() != "cpu":  # or the peers get TF32. On a CPU it would only slow them
        jax.config.update("jax_default_matmul_precision", "highest")
    results, diagnostics = _jobs_of(RESULTS), _jobs_of(DIAGNOSTICS)
    jobs = results | diagnostics
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("--data", help="the folder of public data (default: $GQ_JAX_DATA)")
    parser.add_argument("--quick", action="store_true", help="small generated cases: checks only")
    parser.add_argument("--only", nargs="+", choices=jobs, help="the jobs to run")
    parser.add_argument("--diagnostics", action="store_true", help="the tables for contributors")
    parser.add_argument("--output", type=Path, help="write OUTPUT.md and OUTPUT.png")
    options = parser.parse_args()
    suite, tables = Suite(options.quick, data.data_folder(options.data)), {}
    usual = diagnostics if options.diagnostics else jobs if options.quick else results
    try:
        for name in options.only or usual:
            begin, (title, job) = time.perf_counter(), jobs[name]
            for row in job(suite):
                tables.setdefault(title, []).append(row)
                print(harness.markdown_table([row]).splitlines()[-1], file=sys.stderr)
            print(f"{name}: {time.perf_counter() - begin:.0f} s", file=sys.stderr)
    except data.MissingData as missing:
        print(f"error: {missing}", file=sys.stderr)
        return 1
    parts = [f"## {title}\n\n{harness.markdown_table(rows)}" for title, rows in tables.items()]
    print(machine := harness.environment(), *parts, sep="\n\n")
    if options.quick:
        print("Every answer was checked. In quick mode the times mean nothing.")
    if stem := options.output:
        head = f"# Results\n\n{machine}. A speed-up is the peer's time over ours, so under one we "
        head += "lose. [The method](performance.md) has a page."
        parts.insert(1, f"![The speed-ups of the table above]({stem.name}.png)")
        Path(f"{stem}.md").write_text("\n\n".join([head, *parts]) + "\n")
        figure.draw(next(iter(tables.values())), machine, Path(f"{stem}.png"))
    return 0


if __name__ == "__main__":
    sys.exit(main())
