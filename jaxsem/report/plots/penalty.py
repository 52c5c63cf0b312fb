"""Plot the path of penalized estimates."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jaxsem.errors import JaxsemError
from jaxsem.report.grid import numbers_of, require_columns
from jaxsem.report.plots.figures import COLOURS, GREY, new_panels
from jaxsem.report.plots.lettering import add_legend, as_plain_text, lettered

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LINE_STYLES = ("-", "--", "-.")


def penalty_path_plot(estimates: pd.DataFrame, chosen: float) -> Figure:
    """Plot each column of `estimates` against the penalty's strength, its index, with the `chosen` strength marked.

    Of more than 21 paths, those largest at the chosen strength are named and the others are grey.
    """
    require_columns(estimates, [], "A plot of a penalty path")
    strengths, values = numbers_of(estimates.index, "Strengths"), numbers_of(estimates, "Estimates")
    marked = numbers_of(chosen, "The chosen strength")
    if values.size == 0 or marked.ndim or not all(0 <= strength < np.inf for strength in [*strengths, marked]):
        raise JaxsemError("A plot of a penalty path needs estimates, and strengths that are finite and not negative.")
    order = np.argsort(strengths)
    strengths, values = strengths[order], values[order]
    size = np.nan_to_num(np.abs(values[np.abs(strengths - marked).argmin()]))
    named = np.sort(np.argsort(-size, kind="stable")[: len(COLOURS) * len(_LINE_STYLES)])
    figure, (axes,) = new_panels(1, 6.6, 3.8)
    axes.axhline(0, color=GREY, linewidth=0.5)
    handles, names = [], [lettered(name) for name in estimates.columns[named]]
    for number, column in enumerate(named):
        style, colour = divmod(number, len(COLOURS))
        handles += axes.plot(
            strengths, values[:, column], color=COLOURS[colour], linestyle=_LINE_STYLES[style], marker=".", markersize=3
        )
    if others := axes.plot(strengths, np.delete(values, named, axis=1), color="#cccccc", linewidth=0.8, zorder=1):
        handles.append(others[0])
        names.append(f"{len(others)} more")
    handles.append(axes.axvline(float(marked), color="black", linestyle=":"))
    positive = strengths[strengths > 0]
    # A grid that is even in the logarithm crowds at the left of a linear axis.
    if positive.size > 2 and np.median(positive) < 0.25 * positive[-1]:
        if strengths[0] > 0 and marked > 0:
            axes.set_xscale("log")
        else:
            axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(positive[0])), linscale=0.4)
            axes.set_xlim(left=0)
    axes.set(xlabel="Strength of the penalty", ylabel="Estimate")
    add_legend(figure, handles, [*names, f"Chosen: {float(marked):.3g}"])
    return as_plain_text(figure)
