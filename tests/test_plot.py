"""The pictures hold the numbers that they were given."""

import io
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from helpers import normal, spd
from matplotlib.figure import Figure

import gq_jax as gq

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def ax():
    figure = Figure(layout="constrained")
    yield figure.subplots()
    figure.savefig(io.BytesIO(), format="svg")


def drawn(ax):
    return {line.get_label(): np.asarray(line.get_ydata()) for line in ax.lines}


def bounds(lower, upper, **more):
    return SimpleNamespace(lower=lower, upper=upper, value=lower, **more)


def test_convergence_draws_the_four_rules_and_their_errors(ax):
    A, u = spd(20), normal(20)
    history, exact = gq.gql.history(A, u, 8), u @ np.linalg.solve(A, u)
    assert gq.plot.convergence(history, exact=exact, ax=ax) is ax
    assert list(drawn(ax)) == ["Gauss", "right Radau", "left Radau", "Lobatto", "exact"]
    np.testing.assert_array_equal(drawn(ax)["left Radau"], history.radau_left)
    assert ax.lines[0].get_xdata()[0] == 1 and ax.get_ylim()[0] < exact < ax.get_ylim()[1]
    ax.clear()
    gq.plot.convergence(history, exact=exact, error=True, ax=ax)
    np.testing.assert_allclose(drawn(ax)["Gauss"], 1 - np.asarray(history.gauss) / exact)
    assert ax.get_yscale() == "log"


def test_intervals_are_labelled_and_an_infinite_end_reaches_the_edge(ax):
    result = bounds([1.0, 2.0], [1.5, np.inf], labels=["a", "b"])
    assert gq.plot.intervals(result, exact=[1.2, 3.0], threshold=1.8, ax=ax) is ax
    bars = [segment[:, 1].tolist() for segment in ax.collections[0].get_segments()]
    assert bars == [[1.0, 1.5], [2.0, ax.get_ylim()[1]]]
    assert [label.get_text() for label in ax.get_xticklabels()] == ["a", "b"]
    assert drawn(ax)["exact"].tolist() == [1.2, 3.0]


def test_the_limits_follow_a_later_change_to_a_logarithmic_scale(ax):
    gq.plot.intervals(bounds([1e-3, 1.0, 10.0], [2e-3, 1e3, np.inf]), ax=ax)
    ax.set_yscale("log")
    bottom, top = ax.get_ylim()
    assert 1e-4 < bottom < 1e-3 and 1e3 < top < 1e4
    assert ax.collections[0].get_segments()[2][:, 1].tolist() == [10.0, top]
    assert ax.lines[-1].get_ydata().tolist() == [top]
    ax.clear()
    early = SimpleNamespace(gauss=[1, 2], radau_right=[1, 2], radau_left=[99, 3], lobatto=[99, 4])
    gq.plot.convergence(early, ax=ax).set_yscale("log")
    assert ax.get_ylim() == (0.5, 5)


@pytest.mark.parametrize("shape", [(), (0,), (10, 10)])
def test_intervals_take_any_batch(ax, shape):
    gq.plot.intervals(bounds(np.zeros(shape), np.ones(shape)), ax=ax)
    assert len(ax.collections[0].get_segments()) == np.prod(shape)


def test_trace_draws_a_line_for_each_chain(ax):
    sizes = np.arange(12).reshape(3, 4)
    assert gq.plot.trace(SimpleNamespace(sizes=sizes), ax=ax) is ax
    gq.plot.trace([0.5, 0.25, 1.0, 2.0], ax=ax)
    assert [list(line.get_ydata()) for line in ax.lines] == [*sizes.tolist(), [0.5, 0.25, 1, 2]]


def test_without_an_axis_a_figure_is_made():
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    ax = gq.plot.trace([1, 2], expected=1.5)
    assert drawn(ax)["expected"].tolist() == [1.5, 1.5]
    pyplot.close(ax.figure)


def test_without_matplotlib_the_error_names_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        gq.plot.trace([1, 2])


def rules(shape):
    names = ("gauss", "radau_right", "radau_left", "lobatto")
    return SimpleNamespace(**dict.fromkeys(names, np.ones(shape)))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: gq.plot.convergence(rules((2, 5))), "one form"),
        (lambda: gq.plot.convergence(rules(5), error=True), "Pass exact"),
        (lambda: gq.plot.convergence(bounds(0, 1)), "gq.gql.history"),
        (lambda: gq.plot.intervals(np.ones(3)), "lower, upper"),
        (lambda: gq.plot.intervals(bounds([0], [1]), labels=["a", "b"]), "labels"),
        (lambda: gq.plot.intervals(bounds([0], [1]), exact=[1, 2]), "exact"),
        (lambda: gq.plot.trace(np.ones((2, 3, 4))), "chains, draws"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
