"""Run the benchmark: `python -m benchmarks --data FOLDER`."""

import argparse
import importlib
import sys
import time
from pathlib import Path

import jax

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_default_matmul_precision", "highest")  # or a GPU gives the peers TF32

# Each table's title, and the modules whose jobs fill it.
TABLES = {
    "Whole jobs": ("whole",),
    "The paper's table, step by step": ("chains",),
    "First calls": ("first_calls",),
    "Samples and selections": ("exact", "selection", "large_subsets"),
    "Forms": ("forms", "solvers", "inverse"),
    "Matrices that are only functions": ("functions",),
    "Spatial models": ("spatial",),
    "The choice of method": ("choice",),
    "Gaussian processes and networks": ("variances", "posteriors", "networks"),
    "Growth and scale": ("growth", "scale", "soak"),
    "Second paths": ("second_paths",),
}


def main() -> int:
    """Print the tables, and with `--output` write them and a figure of the first."""
    from . import data, figure, harness
    from .suite import Suite

    jobs = {
        job.__name__: (title, job)
        for title, modules in TABLES.items()
        for module in modules
        for job in importlib.import_module(f"benchmarks.{module}").JOBS
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("--data", help="the folder of public data (default: $GQ_JAX_DATA)")
    parser.add_argument("--quick", action="store_true", help="small generated cases: checks only")
    parser.add_argument("--only", nargs="+", choices=jobs, default=jobs, help="the jobs to run")
    parser.add_argument("--output", type=Path, help="write OUTPUT.md and OUTPUT.png")
    options = parser.parse_args()
    suite, tables = Suite(options.quick, data.data_folder(options.data)), {}
    try:
        for name in options.only:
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
