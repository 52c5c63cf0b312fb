"""The distributions behind the cutoffs of fit indices."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxsem.report.plots.figures import GREY, new_panels, series_style
from jaxsem.report.plots.lettering import add_legend, as_plain_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def cutoffs_plot(indices: pd.DataFrame, observed: pd.Series) -> Figure:
    """Draw each column's histogram at each `level` of the index, with a line at its `observed` value."""
    figure, panels = new_panels(indices.shape[1], 2.8, 2.4)
    for axes, (name, column) in zip(panels, indices.items(), strict=True):
        handles: list[Any] = []
        names = []
        for level, values in column.dropna().groupby("level"):
            outlines: Any = axes.hist(values, bins=25, histtype="step", color=series_style(level)["color"])[2]
            handles += outlines
            names.append(f"Level {level}" if level else "True model")
        handles.append(axes.axvline(observed[name], color=GREY, linestyle="--", linewidth=1))
        axes.set(xlabel=name.upper(), yticks=[])
    add_legend(figure, handles, [*names, "This fit"])
    return as_plain_text(figure)
