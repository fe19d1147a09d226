"""The table of results as one picture."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from .harness import Row


def draw(rows: Sequence[Row], title: str, path: Path) -> None:
    """One dot for each speed-up."""
    rows = [row for row in rows if row.ratio is not None]
    figure = Figure(figsize=(9, 1.2 + 0.22 * len(rows)), layout="constrained")
    ax = figure.subplots()
    for y, row in enumerate(rows):
        colour = "tab:red" if row.ratio < 1 else "tab:blue"
        ax.plot([1, row.ratio], [y, y], "-o", color=colour, markevery=[1], markersize=4)
    ax.axvline(1, color="grey", linewidth=0.8)
    ax.set_yticks(range(len(rows)), [f"{r.job}, {r.case} / {r.peer}" for r in rows], fontsize=7)
    ax.set(ylim=(len(rows), -1))
    ax.set_xscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set_xlabel("the peer's time over ours, warm")
    ax.grid(axis="x", alpha=0.3)
    figure.suptitle(title, fontsize=7, wrap=True)
    figure.savefig(path, dpi=100)
