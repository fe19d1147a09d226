"""Pictures of results. They need matplotlib, which the `plot` extra installs."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike

from ._inputs import as_array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["convergence", "intervals", "trace"]

# Lower bounds are cool and upper ones warm, in colours that colour-blind readers can tell apart.
_RULES = (
    ("gauss", "Gauss", "#56B4E9", "--"),
    ("radau_right", "right Radau", "#0072B2", "-"),
    ("radau_left", "left Radau", "#D55E00", "-"),
    ("lobatto", "Lobatto", "#E69F00", "--"),
)
_MOST_LABELS = 40


def convergence(
    history: Any, *, exact: ArrayLike | None = None, error: bool = False, ax: "Axes | None" = None
) -> "Axes":
    """Draw the four rules against the step, and return the axis.

    Args:
        history: the result of `gq.gql.history` for one vector.
        exact: the true value, drawn as a line.
        error: draw each rule's relative distance from `exact` instead, on a logarithmic scale.
        ax: where to draw. None makes a new figure.

    Returns:
        The axis.

    Raises:
        ValueError: if the history is of a batch.
        ImportError: if matplotlib is not installed.

    Example:
        ```python
        A = np.array([[2.0, 1.0], [1.0, 2.0]])
        gq.plot.convergence(gq.gql.history(A, [1.0, 0.0], 2), exact=2 / 3)
        ```
    """
    rules = np.stack(_fields(history, [rule[0] for rule in _RULES], "gq.gql.history"))
    if rules.ndim != 2 or rules.shape[1] == 0:
        raise ValueError(
            "convergence draws one or more steps of one form, but the history has shape "
            f"{rules.shape[1:]}. Pick a form with jax.tree.map(lambda a: a[0], history)."
        )
    if error and exact is None:
        raise ValueError("error=True measures the distance from exact. Pass exact as well.")
    target = None if exact is None else float(_shaped(exact, 1, "exact")[0])
    ax = _axis(ax)
    if error and target is not None:
        rules = np.abs(rules - target) / (abs(target) or 1)
        rules[rules == 0] = np.nan
        ax.set_yscale("log")
    steps = np.arange(1, rules.shape[1] + 1)
    marker = "." if steps.size <= 30 else None
    for values, (_, label, colour, style) in zip(rules, _RULES, strict=True):
        ax.plot(steps, values, label=label, color=colour, linestyle=style, marker=marker)
    if not error:
        _frame_the_limit(ax, rules, target)
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="step", ylabel="relative error" if error else r"bounds on $u^\top A^{-1} u$")
    ax.legend(frameon=False)
    return ax


def _frame_the_limit(ax: "Axes", rules: np.ndarray, exact: float | None) -> None:
    """Mark the exact value, and cut off early upper bounds that would flatten all the rest."""
    if exact is not None:
        ax.axhline(exact, color="black", linewidth=0.8, label="exact", zorder=1)
    limit = rules[1, -1] if exact is None else exact
    ceiling = max(2.5 * limit, 1.2 * rules[2, -1]) if np.isfinite(rules[2, -1]) else 2.5 * limit
    if 0 < ceiling < rules.max(where=np.isfinite(rules), initial=0):
        # A positive floor survives a later change to a logarithmic scale.
        ax.set_ylim(rules.min(where=rules > 0, initial=limit) / 2, ceiling)


def intervals(
    bounds: Any,
    *,
    labels: Sequence[Any] | None = None,
    exact: ArrayLike | None = None,
    threshold: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw each interval as an upright bar with a dot at its estimate, and return the axis.

    Args:
        bounds: any result with `lower`, `upper` and `value`. A batch is flattened. An infinite
            end runs to the edge of the picture.
        labels: a name for each interval. It defaults to the result's own labels or indices.
        exact: the true values, drawn as crosses.
        threshold: a level to draw as a line.
        ax: where to draw. None makes a new figure.

    Returns:
        The axis.

    Raises:
        ValueError: if the labels or the exact values do not fit the bounds.
        ImportError: if matplotlib is not installed.

    Example:
        ```python
        A = np.array([[2.0, 1.0], [1.0, 2.0]])
        gq.plot.intervals(gq.inverse_diagonal(A), labels=["first", "second"])
        ```
    """
    fields = _fields(bounds, ("lower", "upper", "value"), "gq.bif or another function of bounds")
    lower, upper, value = map(np.ravel, fields)
    places = np.arange(lower.size)
    names = (
        getattr(bounds, "labels", getattr(bounds, "indices", None)) if labels is None else labels
    )
    if labels is not None and len(labels) != lower.size:
        raise ValueError(f"labels must name each of {lower.size} intervals, but has {len(labels)}.")
    truth = None if exact is None else _shaped(exact, lower.size, "exact")
    level = None if threshold is None else _shaped(threshold, 1, "threshold")[0]

    ax = _axis(ax)
    colour = _RULES[1][2]
    few = lower.size <= _MOST_LABELS
    ax.plot(places, value, "o", color=colour, markersize=4 if few else 2, label="estimate")
    ends = (np.tile(places, 2), np.concatenate([lower, upper]))
    ax.plot(*ends, "_", color=colour, markersize=9 if few else 0)
    if truth is not None:
        ax.plot(places, truth, "x", color=_RULES[2][2], markersize=6 if few else 3, label="exact")
    if level is not None:
        ax.axhline(level, color="black", linewidth=0.8, linestyle="--", label="threshold")
    _draw_bars(ax, lower, upper, colour, 1.5 if few else 0.6)
    ax.set(xlim=(-0.5, max(lower.size, 1) - 0.5), ylabel="bounds")

    ax.locator_params(axis="x", integer=True)
    if names is not None and few and len(names) == lower.size:
        texts = [str(name) for name in names]
        slant = {"rotation": 45, "ha": "right"} if sum(map(len, texts)) > 45 else {}
        ax.set_xticks(places, texts, **slant)
    if truth is not None or level is not None:
        ax.legend(frameon=False)
    return ax


def _draw_bars(ax: "Axes", lower: np.ndarray, upper: np.ndarray, colour: str, width: float) -> None:
    """Bars whose infinite ends follow the edge of the view, and leave its limits automatic."""
    from matplotlib.collections import LineCollection
    from matplotlib.lines import Line2D

    places = np.arange(lower.size)
    bars = LineCollection([], colors=colour, linewidths=width, zorder=1)
    ax.add_collection(bars, autolim=False)
    arrows = []
    for end, edge, marker in ((-lower, min, "v"), (upper, max, "^")):
        endless = places[end == np.inf]
        if endless.size:
            line = Line2D([], [], linestyle="", marker=marker, color=colour, clip_on=False)
            ax.add_artist(line)
            arrows.append((line, endless, edge))

    def follow(ax: "Axes") -> None:
        view = ax.get_ylim()
        ends = np.clip(np.stack([lower, upper], axis=1), min(view), max(view))
        bars.set_segments(list(np.stack([np.stack([places, places], axis=1), ends], axis=2)))
        for line, endless, edge in arrows:
            line.set_data(endless, np.full(endless.size, edge(view)))

    follow(ax)
    ax.callbacks.connect("ylim_changed", follow)


def trace(sample: Any, *, expected: ArrayLike | None = None, ax: "Axes | None" = None) -> "Axes":
    """Draw a line for each chain against the draw, and return the axis.

    Args:
        sample: a sampler's result, whose subset sizes are drawn, or an array of any statistic
            with shape `(chains, draws)` or `(draws,)`.
        expected: the statistic's mean under the target, drawn as a line.
        ax: where to draw. None makes a new figure.

    Returns:
        The axis.

    Raises:
        ValueError: if the statistic has more than two axes.
        ImportError: if matplotlib is not installed.

    Example:
        ```python
        gq.plot.trace(np.array([[0, 1, 2, 1], [2, 1, 1, 0]]), expected=1)
        ```
    """
    values = np.asarray(getattr(sample, "sizes", sample))
    if values.ndim not in (1, 2) or values.dtype.kind not in "fiub":
        raise ValueError(
            "trace takes a sampler's result, or numbers in shape (chains, draws) or (draws,), "
            f"but got {values.dtype} in shape {values.shape}."
        )
    level = None if expected is None else _shaped(expected, 1, "expected")[0]
    chains = np.atleast_2d(values)
    ax = _axis(ax)
    marker = "." if chains.shape[1] <= 30 else None
    ax.plot(chains.T, linewidth=0.9, marker=marker, alpha=0.85 if len(chains) <= 8 else 0.35)
    if level is not None:
        ax.axhline(level, color="black", linewidth=1, linestyle="--", label="expected")
        ax.legend(frameon=False)
    ax.locator_params(axis="both" if values.dtype.kind != "f" else "x", integer=True)
    ax.set(xlabel="draw", ylabel="subset size" if hasattr(sample, "sizes") else "value")
    return ax


def _axis(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("gq.plot needs matplotlib: pip install matplotlib.") from error
    return pyplot.subplots(figsize=(6, 3.6), layout="constrained")[1]


def _fields(result: Any, names: Sequence[str], source: str) -> list[np.ndarray]:
    if not all(hasattr(result, name) for name in names):
        raise ValueError(
            f"A {type(result).__name__} lacks one of {', '.join(names)}. Pass a result of {source}."
        )
    return [np.asarray(getattr(result, name), float) for name in names]


def _shaped(value: Any, count: int, name: str) -> np.ndarray:
    numbers = np.ravel(np.asarray(as_array(value, name), float))
    if numbers.size != count:
        raise ValueError(f"{name} must have size {count}, but has size {numbers.size}.")
    return numbers
