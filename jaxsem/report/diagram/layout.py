"""Place the variables of a path diagram, in inches, with y growing downwards."""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from jaxsem.report.diagram.columns import Columns, assign_columns
from jaxsem.report.diagram.graph import Graph

_ROW_GAP, _FACTOR_GAP = 0.09, 0.14
_CORE_GAP, _PASSAGE = 0.85, 0.7
_LEAST_COLUMN_GAP, _MOST_COLUMN_GAP = 1.2, 3.4
_SWEEPS = 12


@dataclass(frozen=True)
class Shape:
    """A box or an ellipse, by its centre."""

    x: float
    y: float
    width: float
    height: float
    ellipse: bool = False

    @property
    def centre(self) -> NDArray:
        return np.array([self.x, self.y])

    def holds(self, points: NDArray, margin: float = 0.0) -> NDArray:
        scaled = np.abs(points - self.centre) / (np.array([self.width, self.height]) / 2 + margin)
        return ((scaled**2).sum(axis=-1) if self.ellipse else scaled.max(axis=-1)) <= 1


def place_variables(graph: Graph, sizes: dict[str, tuple[float, float]]) -> dict[str, Shape]:
    """Return a shape for each variable, of at least the width and height in `sizes`."""
    columns = assign_columns(graph)
    sizes = dict(sizes)
    for side in (columns.left, columns.right):
        names = [name for block in side.values() for name in block]
        sizes |= dict.fromkeys(names, tuple(np.max([(0, 0), *(sizes[name] for name in names)], axis=0)))
    y = _heights(graph, columns, {name: height for name, (_, height) in sizes.items()})
    x = _column_places(graph, columns.number, y, {name: width for name, (width, _) in sizes.items()})
    return {name: Shape(x[columns.number[name]], y[name], *sizes[name], name in graph.latent) for name in sizes}


def _heights(graph: Graph, columns: Columns, height: dict[str, float]) -> dict[Hashable, float]:
    """Stack the right-hand indicators, then move all else, column by column, to the middle of its neighbours."""
    pitch = _indicator_pitch(graph, columns, height)
    y: dict[Hashable, float] = {}
    bottom = 0.0
    for block in columns.right.values():
        for name in block:
            y[name], bottom = bottom + pitch[name] / 2, bottom + pitch[name]
        bottom += _FACTOR_GAP
    members, neighbours = _layers(graph, columns, set(pitch))
    for factor, block in columns.right.items():
        neighbours[factor] = list(block)
    room: dict[Hashable, float] = {name: size + _CORE_GAP for name, size in height.items()}
    room |= {
        name: max(room[name], sum(map(pitch.__getitem__, block)) + _FACTOR_GAP) for name, block in columns.left.items()
    }
    room |= {name: height[name] + 0.3 for name in columns.opposite}
    for column in members:
        # Passages start in the middle, so that a direct effect runs between its mediators.
        variables = [member for member in column if member in height]
        y |= dict.fromkeys(column, bottom / 2 + 0.01)
        y |= {name: bottom / 2 + place - (len(variables) - 1) / 2 for place, name in enumerate(variables)}
    for sweep in range(_SWEEPS + 1):
        for column in members if sweep % 2 else reversed(members):
            wanted = {member: float(np.mean([y[other] for other in neighbours[member]])) for member in column}
            order = sorted(column, key=lambda member: (round(wanted[member], 2), y[member]))
            places = _without_overlap(
                [wanted[member] for member in order], [room.get(member, _PASSAGE) for member in order]
            )
            y |= dict(zip(order, places, strict=True))
    for factor, block in columns.left.items():
        y |= dict(zip(block, _without_overlap([y[factor]] * len(block), [pitch[name] for name in block]), strict=True))
    return y


def _indicator_pitch(graph: Graph, columns: Columns, height: dict[str, float]) -> dict[str, float]:
    """Return the height that each indicator takes.

    It is greater where several arrows bring labels, or where the loop of the variance must sit on top.
    """
    arriving = Counter(a.target for a in graph.arrows if a.directed and a.source not in columns.opposite)
    flanked = {a.target for a in graph.arrows if a.directed and a.source in columns.opposite}
    pitch: dict[str, float] = {}
    for block in [*columns.left.values(), *columns.right.values()]:
        crowd = min(np.mean([arriving[name] for name in block]) - 1, 3)
        pitch |= {name: height[name] + _ROW_GAP + max(0.22 * crowd, 0.22 * (name in flanked)) for name in block}
    return pitch


def _layers(
    graph: Graph, columns: Columns, indicators: set[str]
) -> tuple[list[list[Hashable]], dict[Hashable, list[Hashable]]]:
    """Return the movable members of each column, and their neighbours.

    An arrow counts as a member of the columns that it spans, so that it keeps a passage through them.
    """
    members: list[list[Hashable]] = [[] for _ in range(max(columns.number.values()) + 1)]
    neighbours: dict[Hashable, list[Hashable]] = {name: [] for name in graph.variables}
    for name in graph.variables:
        members[columns.number[name]] += [] if name in indicators else [name]
    leading = {name for block in columns.left.values() for name in block}
    for arrow in graph.arrows:
        start, end = columns.number[arrow.source], columns.number[arrow.target]
        if not arrow.directed or start == end or arrow.target in leading:
            continue
        passages = [(arrow.target, column) for column in range(start + 1, end) if arrow.target not in indicators]
        for passage in passages:
            members[passage[1]] += [] if passage in neighbours else [passage]
            neighbours.setdefault(passage, [])
        for first, second in pairwise([arrow.source, *passages, arrow.target]):
            neighbours[first].append(second)
            neighbours[second].append(first)
    return members, {member: others or [member] for member, others in neighbours.items()}


def _without_overlap(wanted: list[float], heights: list[float]) -> list[float]:
    """Return the places nearest to those wanted that keep their order and do not overlap."""
    # This is imported here because it would slow the import of jaxsem.
    from scipy.optimize import isotonic_regression

    offsets = np.cumsum(heights) - np.array(heights) / 2
    return (isotonic_regression(np.array(wanted) - offsets).x + offsets).tolist()


def _column_places(graph: Graph, number: dict[str, int], y: dict[Hashable, float], width: dict[str, float]) -> NDArray:
    """Return the gap between two columns, which grows with the steepness and the crossings of its arrows."""
    count = max(number.values()) + 1
    widths = np.array([max(width[name] for name in number if number[name] == column) for column in range(count)])
    segments: list[list[tuple[float, float]]] = [[] for _ in range(count)]
    for arrow in (arrow for arrow in graph.arrows if arrow.directed):
        (start, first), (end, last) = sorted((number[name], y[name]) for name in (arrow.source, arrow.target))
        for column, segment in enumerate(pairwise(np.linspace(first, last, end - start + 1)), start):
            segments[column].append(segment)
    gaps = np.zeros(count)
    for column, ends in enumerate(segments):
        left, right = np.reshape(ends, (-1, 2)).T
        crossings = np.sum((left[:, None] < left) & (right[:, None] > right))
        rise = np.abs(right - left).max(initial=0)
        gaps[column] = min(max(0.6 + 0.6 * rise, _LEAST_COLUMN_GAP + 0.45 * np.sqrt(crossings)), _MOST_COLUMN_GAP)
    return np.cumsum(widths + gaps) - gaps - widths / 2
