"""A row of the benchmark's table, and the plot of the ratios."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple


class Figure(NamedTuple):
    """`ratio` is the other's time over ours, where that is the point of the row."""

    work: str
    ours: str
    other: str = ""
    ratio: float | None = None
    note: str = ""


def duration(seconds: float) -> str:
    factor, unit = (1e6, "µs") if seconds < 1e-3 else (1e3, "ms") if seconds < 1 else (1, "s")
    return f"{seconds * factor:.3g} {unit}"


def beside(work: str, ours: float, peer: str, found: dict[str, Any] | None, note: str = "") -> Figure:
    if found is None:
        return Figure(work, duration(ours), f"{peer} is not installed", None, note)
    other = f"{peer} {'over ' * found.get('bound', False)}{duration(found['seconds'])}"
    return Figure(work, duration(ours), other, found["seconds"] / ours, note)


HEADER = "| work | jaxsem | beside | ratio | notes |\n|---|---|---|---|---|"


def table_row(figure: Figure) -> str:
    ratio = "" if figure.ratio is None else f"{figure.ratio:.3g}×"
    return "| " + " | ".join([*figure[:3], ratio, figure.note]) + " |"


def plot(figures: Sequence[Figure], path: Path) -> None:
    """The ratios to lavaan."""
    from matplotlib.figure import Figure as Canvas

    shown = [figure for figure in figures if figure.ratio and figure.other.startswith("lavaan")][::-1]
    canvas = Canvas(figsize=(8, 0.4 * len(shown) + 1), layout="constrained")
    axes = canvas.subplots()
    bars = axes.barh([figure.work for figure in shown], [figure.ratio for figure in shown], color="#4477aa", log=True)
    axes.bar_label(bars, [f"{figure.ratio:.3g}×" for figure in shown], padding=3)
    axes.set(xlabel="times lavaan's speed", xlim=(0.7, 3 * max(bars.datavalues)))
    axes.spines[["top", "right"]].set_visible(False)
    canvas.savefig(path, dpi=110)
