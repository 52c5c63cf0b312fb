"""Plot repeated measures over time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

from jaxsem.report.plots.figures import BLUE, GREY, ORANGE, new_panels
from jaxsem.report.plots.lettering import add_legend, as_plain_text, lettered, widest

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WIDTH = 4.0


class Trajectory(NamedTuple):
    #: Each wave's `time`, fitted `mean` and `sd`, and `sample` mean.
    waves: pd.DataFrame
    #: Some cases' values and times, with a column for each wave.
    cases: pd.DataFrame
    times: pd.DataFrame


def trajectories_plot(curves: Mapping[str, Trajectory]) -> Figure:
    """Draw a panel for each title."""
    figure, panels = new_panels(len(curves), _WIDTH, 3.0, across=3)
    handles, first_with = dict[str, Any](), dict[tuple[str, ...], Any]()
    for axes, (title, (waves, cases, times)) in zip(panels, curves.items(), strict=True):
        time, mean, margin = waves["time"].to_numpy(), waves["mean"], 1.96 * waves["sd"]
        if first_with.setdefault(tuple(waves.index), axes) is not axes:
            axes.sharey(first_with[tuple(waves.index)])
        band = axes.fill_between(time, mean - margin, mean + margin, color=BLUE, alpha=0.12, linewidth=0)
        for values, when in zip(cases.to_numpy(), times.to_numpy(), strict=True):
            seen = pd.notna(values)
            (handles["some cases"],) = axes.plot(when[seen], values[seen], ".-", color=GREY, alpha=0.35, lw=0.6, ms=2)
        (handles["fitted mean"],) = axes.plot(time, mean, color=BLUE, linewidth=2.5)
        handles["fitted range of 95% of cases"] = band
        if waves["sample"].notna().any():
            (handles["sample mean"],) = axes.plot(time, waves["sample"], "o", color=ORANGE)
        names = [lettered(name, 20) for name in waves.index]
        if (times.nunique() > 1).any():
            axes.set_xlabel("Time")
        else:
            axes.set_xticks(time, names, rotation=90 if len(names) * widest(names, 9) > 0.7 * _WIDTH else 0)
        axes.set_title(lettered(title, 40))
    add_legend(figure, list(handles.values()), list(handles))
    return as_plain_text(figure)
