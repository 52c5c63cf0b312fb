"""The course of each arrow and the place of its label: of a few candidates, the one that disturbs least."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxsem.report.diagram.graph import Arrow
from jaxsem.report.diagram.layout import Shape

# Lengths are in inches.
_CELL, _BORDER = 0.03, 3.5
_CLEARANCE = 0.045
_LABEL_HEIGHT = 0.135
_BENDS = (0.2, 0.35, 0.55, 0.8, 1.1, 1.5)
_PARALLEL_SHIFT = 0.13
# What it costs to cover a cell of a shape or a label, where covering a cell of a line costs 1.
_SOLID = 30.0


@dataclass(frozen=True, eq=False)
class Route:
    """An arrow's line, from the edge of its source to the edge of its target, and its label."""

    arrow: Arrow
    points: NDArray
    label: Shape


class _Sheet:
    """A coarse picture of what is drawn so far: each cell holds the cost of drawing over it."""

    def __init__(self, shapes: list[Shape]) -> None:
        centres = np.array([shape.centre for shape in shapes])
        border = _BORDER + max(shape.width for shape in shapes)
        self.origin = centres.min(axis=0) - border
        self.cost = np.zeros(np.ceil((np.ptp(centres, axis=0) + 2 * border) / _CELL).astype(int))

    def cells(self, points: NDArray) -> tuple[NDArray, NDArray]:
        x, y = np.clip(((points - self.origin) / _CELL).astype(int), 1, np.array(self.cost.shape) - 2).T
        return x, y

    def window(self, shape: Shape, margin: float = 0.0) -> tuple[slice, slice]:
        half = np.array([shape.width, shape.height]) / 2 + margin
        x, y = self.cells(np.array([shape.centre - half, shape.centre + half]))
        return slice(x[0], x[1] + 1), slice(y[0], y[1] + 1)

    def add_shape(self, shape: Shape, margin: float = 0.0) -> None:
        window = self.window(shape, margin)
        centres = (np.moveaxis(np.mgrid[window], 0, -1) + 0.5) * _CELL + self.origin
        self.cost[window] += _SOLID * shape.holds(centres, margin)

    def add_line(self, points: NDArray, cost: float = 1.0) -> None:
        x, y = self.cells(points)
        # A cell that is indexed several times is still added to once.
        self.cost[np.r_[x, x - 1, x + 1, x, x], np.r_[y, y, y, y - 1, y + 1]] += cost


def route_arrows(arrows: list[Arrow], shapes: dict[str, Shape], label_widths: dict[str, float]) -> list[Route]:
    """Directed arrows choose first, then variances, then covariances from the shortest up."""
    sheet = _Sheet(list(shapes.values()))
    for shape in shapes.values():
        sheet.add_shape(shape, _CLEARANCE)
    middle = float(np.mean([shape.x for shape in shapes.values()]))
    directed = {(arrow.source, arrow.target) for arrow in arrows if arrow.directed}

    def turn(arrow: Arrow) -> tuple[bool, float]:
        return not arrow.directed, float(np.hypot(*(shapes[arrow.source].centre - shapes[arrow.target].centre)))

    routes, lines = [], {}
    for arrow in sorted(arrows, key=turn):
        source, target = shapes[arrow.source], shapes[arrow.target]
        if arrow.loop:
            points, label = _best_loop(sheet, source, label_widths[arrow.label], middle)
            routes.append(Route(arrow, points, label))
            sheet.add_shape(label)
            sheet.add_line(points, 6)
            continue
        if arrow.directed:
            candidates = _paths(source, target, (arrow.target, arrow.source) in directed)
        else:
            candidates = _arcs(source, target, middle)
        lines[arrow] = _best_line(sheet, candidates, source, target)
        sheet.add_line(lines[arrow])
    for arrow, points in lines.items():
        for head in [points[-4:]] if arrow.directed else [points[:4], points[-4:]]:
            sheet.add_line(head, _SOLID)
    for arrow, points in sorted(lines.items(), key=lambda item: len(item[1])):
        sheet.add_line(points, -1)
        label = _best_label(sheet, points, label_widths[arrow.label], 0.6 if arrow.op == "=~" else 0.5)
        sheet.add_line(points)
        sheet.add_shape(label)
        routes.append(Route(arrow, points, label))
    return routes


def _curve(controls: NDArray, source: Shape, target: Shape) -> NDArray:
    """Points a cell apart along a cubic Bézier curve, between the edges of two shapes."""
    t = np.linspace(0, 1, 40 + int(120 * np.hypot(*np.diff(controls, axis=0).T).sum()))[:, None]
    points = np.hstack([(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3]) @ controls
    points = points[~(source.holds(points) | target.holds(points))]
    along = np.r_[0, np.cumsum(np.hypot(*np.diff(points, axis=0).T))]
    even = np.linspace(0, along[-1], 4 + int(along[-1] / _CELL))
    return np.column_stack([np.interp(even, along, coordinate) for coordinate in points.T])


def _port(shape: Shape, towards: Shape) -> NDArray:
    """Where a line aims: in a box, near the side that faces the other end, so as to miss the boxes above and below."""
    inset = 0 if shape.ellipse else shape.width / 2 - 0.08
    return shape.centre + np.array([np.sign(towards.x - shape.x) * inset, 0])


def _bent(source: Shape, target: Shape, bend: float, shift: float = 0.0) -> NDArray:
    start, end = _port(source, target), _port(target, source)
    step = end - start
    normal = np.array([step[1], -step[0]]) / np.hypot(*step)
    controls = [start, start + step / 4 + normal * bend, end - step / 4 + normal * bend, end]
    return np.array(controls) + normal * shift


def _paths(source: Shape, target: Shape, reciprocal: bool) -> Iterator[tuple[NDArray, float]]:
    """Control points for a directed arrow, each with a cost for being other than straight."""
    if reciprocal:
        yield _bent(source, target, 0.16, _PARALLEL_SHIFT), 0
    else:
        yield _bent(source, target, 0), 0
    if source.x == target.x:
        yield from ((controls, cost + 40) for controls, cost in _arcs(source, target, -np.inf))
    for bend in _BENDS:
        yield from ((_bent(source, target, side * bend), 40 + 20 * bend) for side in (1, -1))


def _arcs(source: Shape, target: Shape, middle: float) -> Iterator[tuple[NDArray, float]]:
    """Control points for a covariance. Within a column it bulges outwards, and the further the longer it is."""
    if source.x != target.x:
        for bend in (*_BENDS[1:], 2.0, 2.8):
            yield from ((_bent(source, target, side * bend), 10 * bend) for side in (1, -1))
        return
    span = target.y - source.y
    for side in (1, -1):
        start, end = (
            shape.centre
            + np.array(
                [
                    side * (shape.width / 2 - 0.12),
                    sign * np.sign(span) * (shape.height / 2 - 0.03) * (0.5 if shape.ellipse else 1),
                ]
            )
            for shape, sign in ((source, 1), (target, -1))
        )
        inward = side * (source.x - middle) < 0
        for extra in (0, 0.25, 0.5, 0.75, 1.0, 1.3):
            reach = np.array([side * (min(0.3 + 0.55 * np.sqrt(abs(span)), 2.6) + extra), 0])
            yield np.array([start, start + reach, end + reach, end]), 12 * extra + 8 * inward


def _best_line(sheet: _Sheet, candidates: Iterator[tuple[NDArray, float]], source: Shape, target: Shape) -> NDArray:
    least, best = np.inf, np.empty((0, 2))
    for controls, cost in candidates:
        if cost < least:
            points = _curve(controls, source, target)
            clear = ~(source.holds(points, _CLEARANCE + _CELL) | target.holds(points, _CLEARANCE + _CELL))
            covered = sheet.cost[sheet.cells(points[clear])]
            # Many lines that meet in one cell are still no shape.
            cost += np.where(covered < _SOLID, np.minimum(covered, 6) / 2, _SOLID).sum()
            if cost < least:
                least, best = cost, points
    return best


def _best_loop(sheet: _Sheet, shape: Shape, width: float, middle: float) -> tuple[NDArray, Shape]:
    """A variance: a small loop on the side, the top or the bottom of its shape, and the label beside the loop."""
    outward = 1 if shape.x >= middle else -1
    sides = [(outward, 0), (0, -1), (0, 1), (-outward, 0)]
    if shape.ellipse:  # Its sides are where arrows and covariances arrive.
        sides = [(0, -1), (0, 1), (outward, 0), (-outward, 0)]
    angles = np.linspace(-2.45, 2.45, 24)[:, None]
    options = []
    for rank, side in enumerate(map(np.array, sides)):
        centre = shape.centre + side * (np.array([shape.width, shape.height]) / 2 + 0.066)
        points = centre + 0.085 * (np.cos(angles) * side + np.sin(angles) * side[::-1])
        for direction in [side] if side[0] else [np.array([outward, 0]), np.array([-outward, 0]), side]:
            x, y = centre + direction * (0.1 + np.array([width, _LABEL_HEIGHT]) / 2) + side * [0, 0.035]
            label = Shape(x, y, width, _LABEL_HEIGHT)
            cost = sheet.cost[sheet.cells(points[6:-6])].sum() + _covered(sheet, label)
            options.append((cost + 4 * rank, points, label))
    return min(options, key=lambda option: option[0])[1:]


def _covered(sheet: _Sheet, label: Shape) -> float:
    return float(sheet.cost[sheet.window(label, -_CELL / 2)].sum())


def _best_label(sheet: _Sheet, points: NDArray, width: float, preferred: float) -> Shape:
    """The place along a line that is clearest of other lines, since a label on two lines could belong to either."""

    def label(fraction: float) -> Shape:
        x, y = points[round(fraction * (len(points) - 1))]
        return Shape(x, y, width, _LABEL_HEIGHT)

    def cost(fraction: float) -> float:
        return sheet.cost[sheet.window(label(fraction))].sum() + 12 * abs(fraction - preferred)

    return label(min(np.linspace(0.1, 0.9, 41), key=cost))
