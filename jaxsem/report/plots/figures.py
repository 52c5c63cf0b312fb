"""Make figures without pyplot's global state."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

from jaxsem.errors import JaxsemError

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
BLUE, ORANGE, GREY = COLOURS[0], COLOURS[1], "#777777"
_MARKERS = "osD^vPX<>*"
_MOST_PANELS = 100


def require_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError as error:
        raise JaxsemError('Pictures need matplotlib; in the checkout, run pip install ".[plot]"') from error


def new_figure(width: float, height: float) -> Figure:
    """Return an empty figure, with its size in inches."""
    require_matplotlib()
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    from jaxsem.report.plots.notebook import NotebookFigure

    figure = NotebookFigure(figsize=(width, height), layout=ConstrainedLayoutEngine(w_pad=0.08, h_pad=0.06))
    FigureCanvasAgg(figure)
    return figure


def new_panels(count: int, width: float, height: float, across: int = 4) -> tuple[Figure, list[Axes]]:
    """Return a figure of `count` panels of the given size, in rows of at most `across`."""
    if not 0 < count <= _MOST_PANELS:
        raise JaxsemError(f"A picture holds from 1 to {_MOST_PANELS} panels, and this table asks for {count}.")
    rows = math.ceil(count / across)
    columns = math.ceil(count / rows)
    figure = new_figure(max(columns * width, 4.2) + 0.4, max(rows * height, 2.8) + 0.6)
    panels = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=9)
    return figure, panels


def series_style(number: int) -> dict[str, Any]:
    """Return a colour and a marker, so that series also differ in black and white."""
    return {"color": COLOURS[number % len(COLOURS)], "marker": _MARKERS[number % len(_MARKERS)]}
