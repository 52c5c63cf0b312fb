"""A row of the benchmark's table, and the plot of the ratios."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple


class Figure(NamedTuple):
    """`ratio` is the other's time over ours, where that is the point of the row; `target` is what it should reach."""

    work: str
    ours: str
    other: str = ""
    ratio: float | None = None
    target: float | None = None
    note: str = ""


def duration(seconds: float) -> str:
    factor, unit = (1e6, "µs") if seconds < 1e-3 else (1e3, "ms") if seconds < 1 else (1, "s")
    return f"{seconds * factor:.3g} {unit}"


def beside(
    work: str, ours: float, peer: str, found: dict[str, Any] | None, target: float | None = None, note: str = ""
) -> Figure:
    if found is None:
        return Figure(work, duration(ours), f"{peer} is not installed", None, target, note)
    other = f"{peer} {'over ' * found.get('bound', False)}{duration(found['seconds'])}"
    return Figure(work, duration(ours), other, found["seconds"] / ours, target, note)


HEADER = "| work | jaxsem | beside | ratio | target | notes |\n|---|---|---|---|---|---|"


def table_row(figure: Figure) -> str:
    ratios = ("" if value is None else f"{value:.3g}×" for value in (figure.ratio, figure.target))
    return "| " + " | ".join([*figure[:3], *ratios, figure.note]) + " |"


def plot(figures: Sequence[Figure], path: Path) -> None:
    """The ratios to lavaan, with their targets."""
    from matplotlib.figure import Figure as Canvas

    shown = [figure for figure in figures if figure.ratio and figure.other.startswith("lavaan")][::-1]
    canvas = Canvas(figsize=(8, 0.4 * len(shown) + 1), layout="constrained")
    axes = canvas.subplots()
    bars = axes.barh([figure.work for figure in shown], [figure.ratio for figure in shown], color="#4477aa", log=True)
    axes.bar_label(bars, [f"{figure.ratio:.3g}×" for figure in shown], padding=3)
    axes.plot([figure.target for figure in shown], range(len(shown)), "|", color="black", markersize=16, label="target")
    axes.set(xlabel="times lavaan's speed, one core each", xlim=(0.7, 3 * max(bars.datavalues)))
    axes.legend(loc="lower right", frameon=False)
    axes.spines[["top", "right"]].set_visible(False)
    canvas.savefig(path, dpi=110)
