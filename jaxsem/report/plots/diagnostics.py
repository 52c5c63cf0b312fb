"""Plots of how a model and its data agree: residuals, case weights and missing values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsem.errors import JaxsemError
from jaxsem.report.grid import numbers_of, require_columns
from jaxsem.report.plots.figures import BLUE, GREY, ORANGE, new_figure, new_panels, series_style
from jaxsem.report.plots.lettering import add_legend, as_plain_text, lettered, widest

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_WITH_NUMBERS = 25
_NAMED_CASES = 6
_MOST_PATTERNS = 30
_ROUNDING_ERROR = 1e-8


def residual_heatmap(residuals: pd.DataFrame, *, title: str | None = None) -> Figure:
    """Plot a square table of residuals as colours about zero, with the numbers up to 25 variables.

    A symmetric table shows its lower triangle. Cells that are not finite are grey.
    """
    require_columns(residuals, [], "A residual heat map")
    size = len(residuals)
    if size == 0 or residuals.shape[1] != size:
        raise JaxsemError(f"A residual heat map needs a square table, not {size} by {residuals.shape[1]}.")
    values = numbers_of(residuals, "Residuals")
    finite = np.isfinite(values)
    limit = max(np.abs(values[finite]).max(initial=0), _ROUNDING_ERROR)
    shown = np.ones_like(finite)
    if np.allclose(values, values.T, rtol=0, atol=1e-9 * limit, equal_nan=True):
        shown = np.tril(shown)
    # The rounding errors of a saturated model must not look like misfit.
    limit = limit if limit > _ROUNDING_ERROR else 1.0

    rows, columns = [lettered(name) for name in residuals.index], [lettered(name) for name in residuals.columns]
    cell = 0.5 if size <= 12 else 0.4 if size <= _MOST_WITH_NUMBERS else min(0.2, 20 / size)
    font, side = min(9, 60 * cell), max(size * cell, 2.2)
    upright = widest(columns, font) < cell
    figure = new_figure(side + widest(rows, font) + 1.4, side + (0.2 if upright else widest(columns, font)) + 0.7)
    axes = figure.add_subplot()
    axes.imshow(np.ma.masked_where(~shown | finite, np.full_like(values, 0.3)), cmap="Greys", vmin=0, vmax=1)
    image = axes.imshow(np.ma.masked_where(~(shown & finite), values), cmap="RdBu_r", vmin=-limit, vmax=limit)
    figure.colorbar(image, ax=axes, shrink=min(0.8, 4 / side), pad=0.15 / side, label="Residual")
    _name_cells(axes, rows, columns, font, upright)
    axes.set_title(lettered(title, longest=200), fontsize=11)
    if size <= _MOST_WITH_NUMBERS:
        for row, column in np.argwhere(shown).tolist():
            value = values[row, column]
            colour = "white" if 0.6 * limit < abs(value) <= limit else "black"
            text = _short(value, limit) if finite[row, column] else "NA"
            axes.text(column, row, text, ha="center", va="center", fontsize=17 * cell, color=colour, in_layout=False)
    return as_plain_text(figure)


def _short(value: float, limit: float) -> str:
    if not 0.002 <= limit < 1e5:
        return f"{value:z.0e}"
    return f"{value:z.{3 if limit < 0.05 else 2 if limit < 10 else 1 if limit < 100 else 0}f}"


def _name_cells(axes: Axes, rows: list[str], columns: list[str], font: float, upright: bool) -> None:
    """Name the rows and columns of an image, and part its cells by white lines."""
    axes.set_xticks(range(len(columns)), columns, fontsize=font, rotation=0 if upright else 90)
    axes.set_yticks(range(len(rows)), rows, fontsize=font)
    axes.hlines(np.arange(1, len(rows)) - 0.5, -0.5, len(columns) - 0.5, color="white", linewidth=font / 9)
    axes.vlines(np.arange(1, len(columns)) - 0.5, -0.5, len(rows) - 0.5, color="white", linewidth=font / 9)
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    axes.grid(False)


def weights_plot(frame: pd.DataFrame) -> Figure:
    """Plot each case's `weight` against its `distance`, by `group` if there is one.

    The index names the cases; the six with the least weight are labelled, if they are downweighted at all.
    """
    require_columns(frame, ["distance", "weight"], "A plot of case weights")
    distance, weight = numbers_of(frame["distance"], "Distances"), numbers_of(frame["weight"], "Weights")
    drawn = np.isfinite(distance) & np.isfinite(weight)
    if not drawn.any():
        raise JaxsemError("No case has both a distance and a weight to plot.")
    codes, groups = pd.factorize(frame["group"] if "group" in frame else np.zeros(len(frame)), use_na_sentinel=False)
    figure, (axes,) = new_panels(1, 6.2, 3.7)
    handles = []
    for code in range(len(groups)):
        chosen = drawn & (codes == code)
        style = {"markersize": 4, "alpha": 0.6, "rasterized": len(frame) > 5000, **series_style(code)}
        handles += axes.plot(distance[chosen], weight[chosen], linestyle="", **style)
    if len(groups) > 1:
        add_legend(figure, handles, [lettered(group) or "NA" for group in groups])
    axes.set(xlabel="Distance", ylabel="Weight")
    axes.set_ylim(min(0, 1.05 * weight[drawn].min()), 1.08 * max(weight[drawn].max(), 1))
    if not drawn.all():
        axes.set_title(f"Not shown, for lack of a distance or a weight: {(~drawn).sum()} of {len(frame)}", fontsize=9)
    downweighted = np.flatnonzero(drawn & (weight < weight[drawn].max()))
    least = downweighted[np.argsort(weight[downweighted], kind="stable")[:_NAMED_CASES]]
    _name_cases(axes, [lettered(name) for name in frame.index[least]], distance[least], weight[least])
    return as_plain_text(figure)


def _name_cases(axes: Axes, names: list[str], distance: NDArray, weight: NDArray) -> None:
    """Stack the names beside the plot, from the least weight up, each with a line to its case."""
    low, high = axes.get_ylim()
    step, heights = 0.055, [0.0]
    for number, value in enumerate(weight):
        heights.append(min(max((value - low) / (high - low), heights[-1] + step), 1 - step * (len(names) - number)))
    line = {"arrowstyle": "-", "color": GREY, "linewidth": 0.5, "relpos": (0, 0.5), "shrinkB": 3}
    for name, x, y, height in zip(names, distance, weight, heights[1:], strict=True):
        axes.annotate(name, (x, y), (1.02, height), textcoords="axes fraction", va="center", size=8, arrowprops=line)


def missing_patterns_plot(patterns: pd.DataFrame, counts: Sequence[int]) -> Figure:
    """Plot which variables each of the 30 commonest patterns observes (True), beside its number of cases."""
    require_columns(patterns, [], "A plot of missing-data patterns")
    observed, cases = numbers_of(patterns, "Patterns"), numbers_of(counts, "Counts")
    if observed.size == 0 or not np.isin(observed, (0, 1)).all():
        raise JaxsemError("Missing-data patterns must be a table of True (observed) and False (missing).")
    if cases.shape != (len(patterns),) or not (np.isfinite(cases) & (cases >= 0) & (cases == cases.round())).all():
        raise JaxsemError(f"Give one count, a whole number, for each of the {len(patterns)} missing-data patterns.")
    order = np.argsort(-cases, kind="stable")
    shown, rest = order[:_MOST_PATTERNS], order[_MOST_PATTERNS:]
    names = [lettered(name) for name in patterns.columns]
    cell = min(0.36, max(0.16, 8 / len(names)), 24 / len(names))
    font, width = min(9, 55 * cell), max(cell * len(names), 2.5)
    upright = widest(names, font) < width / len(names) - 0.05
    figure = new_figure(width + 2.4, 0.22 * len(shown) + (0.2 if upright else widest(names, font)) + 1.0)
    from matplotlib.colors import ListedColormap
    from matplotlib.patches import Patch

    grid, bars = figure.subplots(1, 2, width_ratios=[width, 1.8])
    colours = ["#cfe2ef", ORANGE]
    grid.imshow(1 - observed[shown], cmap=ListedColormap(colours), vmin=0, vmax=1, aspect="auto")
    _name_cells(grid, [""] * len(shown), names, font, upright)
    grid.set_ylabel("Pattern")
    labels = [f"{count:.0f}" for count in cases[shown]]
    bars.bar_label(bars.barh(range(len(shown)), cases[shown], color=BLUE), labels, padding=3, fontsize=8)
    bars.set(ylim=grid.get_ylim(), xlim=(0, 1.3 * max(cases.max(), 1)), xticks=[], yticks=[], xlabel="Cases")
    bars.spines[:].set_visible(False)
    if rest.size:
        note = f"Not shown: {rest.size} rarer patterns, with {cases[rest].sum():.0f} of the {cases.sum():.0f} cases"
        figure.suptitle(note, fontsize=9)
    add_legend(figure, [Patch(color=colour) for colour in colours], ["Observed", "Missing"])
    return as_plain_text(figure)
