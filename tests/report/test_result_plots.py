"""Plots hold the numbers that they were given, and show names as text."""

from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from jaxsem import report
from jaxsem.errors import JaxsemError

matplotlib = pytest.importorskip("matplotlib")

NAMES = ["$\\bad{$", "_first", "<b>&"]
SQUARE = pd.DataFrame([[0, 0.25, -0.5], [0.25, np.nan, 0.1], [-0.5, 0.1, 0]], NAMES, NAMES)
DRAWS = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 3)), columns=NAMES)
INTERVALS = pd.DataFrame({"ci_lower": [-1, -2, -3], "ci_upper": [1, 2, 3]}, NAMES)
CASES = pd.DataFrame({"distance": [1, 2, 3], "weight": [1, 0.5, 0.3], "group": NAMES}, NAMES)
RATES = pd.DataFrame({"test": NAMES, "kind": NAMES, "n": 100, "rejection_rate": 0.1, "rejection_rate_mcse": 0.01})
PLOTS = {
    "diagram": lambda: report.path_diagram(
        pd.DataFrame({"lhs": "f", "op": "=~", "rhs": NAMES, "est": 1, "free": True})
    ),
    "residuals": lambda: report.residual_heatmap(SQUARE, title=NAMES[0]),
    "weights": lambda: report.weights_plot(CASES),
    "patterns": lambda: report.missing_patterns_plot(SQUARE > 0, [3, 2, 1]),
    "bootstrap": lambda: report.bootstrap_plot(DRAWS, DRAWS.mean(), INTERVALS),
    "statistics": lambda: report.statistic_plot(DRAWS, dict.fromkeys(NAMES, np.log)),
    "rejections": lambda: report.rejection_plot(RATES, ["kind", "n"]),
    "penalty": lambda: report.penalty_path_plot(DRAWS[:4].set_axis([0, 0.01, 0.1, 1]), 0.1),
}


def texts(artist):
    return [text.get_text() for text in artist.findobj(matplotlib.text.Text) if text.get_text()]


@pytest.mark.parametrize("plot", PLOTS)
def test_names_stay_text(plot, tmp_path):
    figure = PLOTS[plot]()
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(tmp_path / "plot.svg")
    assert set(NAMES) <= {text.text for text in ElementTree.parse(tmp_path / "plot.svg").findall(".//{*}text")}
    assert figure.canvas.manager is None  # pyplot does not know of it.


def test_a_figure_shows_in_a_notebook_whatever_its_characters():
    names = ["中文", "\U0010fffd", "a\nb\u202e", "größe", "x" * 500]
    figure = report.residual_heatmap(pd.DataFrame(np.eye(5), names, names))
    assert figure._repr_png_()[0].startswith(b"\x89PNG")
    chinese, *others, long = (label.get_text() for label in figure.axes[0].get_yticklabels())
    assert chinese in ("中文", r"\u4e2d\u6587")
    assert others == [r"\U0010fffd", r"a\nb\u202e", "größe"]
    assert len(long) == 60


def test_residuals_stand_in_their_cells_on_a_scale_about_zero():
    axes = report.residual_heatmap(SQUARE).axes[0]
    cells = {text.get_position()[::-1]: text.get_text() for text in axes.texts}
    assert cells == {(0, 0): "0.00", (1, 0): "0.25", (1, 1): "NA", (2, 0): "-0.50", (2, 1): "0.10", (2, 2): "0.00"}
    assert axes.images[-1].get_clim() == (-0.5, 0.5)
    assert len(report.residual_heatmap(SQUARE + np.tri(3)).axes[0].texts) == 9
    assert report.residual_heatmap(SQUARE * 1e-14).axes[0].images[-1].get_clim() == (-1, 1)


def test_only_the_most_downweighted_cases_are_named():
    frame = pd.DataFrame({"distance": np.arange(1.0, 21)}, index=range(101, 121))
    axes = report.weights_plot(frame.assign(weight=np.minimum(1, 5 / frame["distance"]))).axes[0]
    assert {text.get_text(): text.xy for text in axes.texts} == {str(100 + d): (d, 5 / d) for d in range(15, 21)}
    axes = report.weights_plot(frame.assign(weight=[np.nan] + [1] * 19)).axes[0]
    assert not axes.texts
    assert axes.get_title().endswith("1 of 20")


def test_patterns_are_sorted_with_their_counts_and_the_rest_are_counted():
    patterns = pd.DataFrame([[bool(number >> bit & 1) for bit in range(5)] for number in range(32)])
    figure = report.missing_patterns_plot(patterns, range(1, 33))
    grid, bars = figure.axes
    np.testing.assert_array_equal(grid.images[0].get_array(), ~patterns[:1:-1])
    assert [bar.get_width() for bar in bars.patches] == list(range(32, 2, -1))
    assert bars.get_ylim() == grid.get_ylim()
    assert "Not shown: 2 rarer patterns, with 3 of the 528 cases" in texts(figure)


def test_bootstrap_marks_are_matched_by_name_and_lost_draws_are_counted():
    draws = DRAWS.copy()
    draws.iloc[:3, 0], draws[NAMES[1]], draws[NAMES[2]] = [np.nan, np.inf, 1e6], 1.0, np.nan
    figure = report.bootstrap_plot(draws, pd.Series([0.3, 0.2, 0.1], NAMES[::-1]), INTERVALS[::-1])
    assert [[line.get_xdata()[0] for line in axes.lines] for axes in figure.axes] == [
        [0.1, -1, 1],
        [0.2, -2, 2],
        [0.3, -3, 3],
    ]
    assert [axes.get_xlabel() for axes in figure.axes] == [
        "2 without a value, 1 off the scale",
        "",
        "50 without a value",
    ]
    assert figure.axes[0].get_xlim()[1] < 5


def test_statistics_are_set_against_their_own_quantiles():
    statistics = pd.DataFrame({"a": [4, 1, 3, 2], "b": [np.nan, 7, 5, np.nan], "c": np.nan})
    a, b, c = report.statistic_plot(statistics, {"b": lambda p: 4 * p, "a": lambda p: 8 * p, "c": np.log}).axes
    assert a.lines[0].get_xydata().tolist() == [[1, 1], [3, 2], [5, 3], [7, 4]]
    assert b.lines[0].get_xydata().tolist() == [[1, 5], [3, 7]]
    assert (b.get_xlabel(), c.get_xlabel()) == ("2 without a value", "4 without a value")


def test_rates_stand_at_their_conditions():
    rows = [("ml", 500, "t", 0.3), ("ml", 100, "t", 0.4), ("sb", 500, "t", 0.1), ("sb", 100, None, 0.2)]
    table = pd.DataFrame(rows, columns=["test", "n", "tails", "rejection_rate"]).assign(rejection_rate_mcse=0.01)
    heavy, plain = report.rejection_plot(table, ["n", "tails"], alpha=0.01).axes
    assert (heavy.get_title(), plain.get_title()) == ("tails = t", "tails = none")
    assert [label.get_text() for label in heavy.get_xticklabels()] == ["100", "500"]
    assert [[(round(x), y) for x, y in line.get_xydata()] for line in heavy.lines[:2]] == [
        [(0, 0.4), (1, 0.3)],
        [(1, 0.1)],
    ]
    assert plain.collections[1].get_segments()[0][:, 1] == pytest.approx([0.1804, 0.2196], abs=1e-6)
    assert list(plain.lines[-1].get_ydata()) == [0.01, 0.01]
    (axes,) = report.rejection_plot(table[1:3], []).axes
    assert [line.get_xydata().tolist() for line in axes.lines[:2]] == [[[0, 0.4]], [[1, 0.1]]]


def test_every_penalty_path_is_drawn_and_the_largest_are_named():
    estimates = pd.DataFrame(np.outer([0, 2, 1], np.arange(25)), index=[1, 0, 0.5]).add_prefix("p")
    figure = report.penalty_path_plot(estimates, 0.5)
    _, *paths, chosen = figure.axes[0].lines
    assert sorted(line.get_ydata().tolist() for line in paths) == [[2 * k, k, 0] for k in range(25)]
    assert list(chosen.get_xdata()) == [0.5, 0.5]
    assert texts(figure.legends[0]) == [*(f"p{k}" for k in range(4, 25)), "4 more", "Chosen: 0.5"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: report.residual_heatmap(SQUARE[:2]), "not 2 by 3"),
        (lambda: report.weights_plot(CASES[["weight"]]), "columns distance"),
        (lambda: report.weights_plot(CASES[:0]), "No case"),
        (lambda: report.missing_patterns_plot(SQUARE, [1, 2, 3]), "True"),
        (lambda: report.missing_patterns_plot(SQUARE > 0, [1, 2]), "each of the 3"),
        (lambda: report.bootstrap_plot(DRAWS, DRAWS.mean(), INTERVALS[:2]), "one interval for <b>"),
        (lambda: report.statistic_plot(DRAWS, {}), "No reference"),
        (lambda: report.statistic_plot(DRAWS, dict.fromkeys(NAMES, np.mean)), "each probability"),
        (lambda: report.rejection_plot(pd.concat([RATES, RATES]), ["n"]), "several rows"),
        (lambda: report.rejection_plot(RATES, [], alpha=5), "alpha"),
        (lambda: report.rejection_plot(RATES[:0], ["n"]), "asks for 0"),
        (lambda: report.penalty_path_plot(DRAWS, np.nan), "finite"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(JaxsemError, match=message):
        call()
