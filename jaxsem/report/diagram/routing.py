"""Route each arrow and place its label, choosing of a few candidates the one that disturbs least."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from jaxsem.report.diagram.curves import Candidates, covariance_courses, curve_points, directed_courses
from jaxsem.report.diagram.graph import Arrow
from jaxsem.report.diagram.layout import Shape
from jaxsem.report.diagram.sheet import CELL, SOLID, Sheet

# In inches.
_CLEARANCE, _PASSING_DISTANCE = 0.045, 0.2
_LABEL_HEIGHT, _LOOP_RADIUS = 0.135, 0.085


@dataclass(frozen=True, eq=False)
class Route:
    """An arrow's line, from the edge of its source to the edge of its target, and its label."""

    arrow: Arrow
    points: NDArray
    label: Shape


def route_arrows(arrows: list[Arrow], shapes: dict[str, Shape], label_widths: dict[str, float]) -> list[Route]:
    """Route the lines first, then the loops of variances, and then place the lines' labels, shortest first."""
    sheet = Sheet(list(shapes.values()))
    for shape in shapes.values():
        sheet.add_shape(shape, _CLEARANCE)
    lines = _lay_lines(sheet, [arrow for arrow in arrows if not arrow.loop], shapes)
    for arrow, points in lines.items():
        for head in [points[-4:]] if arrow.directed else [points[:4], points[-4:]]:
            sheet.add_line(head, 3)
    middle = np.mean([shape.x for shape in shapes.values()])
    routes = []
    for arrow in (arrow for arrow in arrows if arrow.loop):
        shape = shapes[arrow.source]
        points, label = _best_loop(sheet, shape, label_widths[arrow.label], 1 if shape.x >= middle else -1)
        sheet.add_line(points, 6)
        sheet.add_shape(label)
        routes.append(Route(arrow, points, label))
    for arrow, points in sorted(lines.items(), key=lambda item: len(item[1])):
        sheet.add_line(points, -1)
        label = _best_label(sheet, points, label_widths[arrow.label], 0.6 if arrow.op == "=~" else 0.5)
        sheet.add_line(points)
        sheet.add_shape(label)
        routes.append(Route(arrow, points, label))
    return routes


def _lay_lines(sheet: Sheet, arrows: list[Arrow], shapes: dict[str, Shape]) -> dict[Arrow, NDArray]:
    directed = {(arrow.source, arrow.target) for arrow in arrows if arrow.directed}
    columns = [shape.x for shape in shapes.values()]
    outward = {min(columns): -1, max(columns): 1}

    def turn(arrow: Arrow) -> tuple[bool, float]:
        return not arrow.directed, float(np.hypot(*(shapes[arrow.source].centre - shapes[arrow.target].centre)))

    lines = {}
    for arrow in sorted(arrows, key=turn):
        source, target = shapes[arrow.source], shapes[arrow.target]
        if arrow.directed:
            candidates = directed_courses(source, target, (arrow.target, arrow.source) in directed)
        else:
            candidates = covariance_courses(source, target, outward.get(source.x, 0))
        passed = [shape for shape in shapes.values() if (shape.x - source.x) * (shape.x - target.x) < 0]
        lines[arrow] = _best_line(sheet, candidates, source, target, passed)
        sheet.add_line(lines[arrow])
    return lines


def _best_line(sheet: Sheet, candidates: Candidates, source: Shape, target: Shape, passed: list[Shape]) -> NDArray:
    least, best = np.inf, np.empty((0, 2))
    for controls, cost in candidates:
        if cost >= least:
            continue
        points = curve_points(controls, source, target)
        clear = ~(source.holds(points, _CLEARANCE + CELL) | target.holds(points, _CLEARANCE + CELL))
        covered = sheet.cost[sheet.cells(points[clear])]
        cost += np.where(covered < SOLID, np.minimum(covered, 6) / 2, SOLID).sum()
        if cost < least:
            cost += 60 * any(shape.holds(points, _PASSING_DISTANCE).any() for shape in passed)
        if cost < least:
            least, best = cost, points
    return best


def _best_loop(sheet: Sheet, shape: Shape, width: float, outward: int) -> tuple[NDArray, Shape]:
    """Route a variance as a small loop on the side, top or bottom of its shape, with the label beside it."""
    sides = [(outward, 0), (0, -1), (0, 1), (-outward, 0)]
    if shape.ellipse:  # Its sides are where arrows and covariances arrive.
        sides = [(0, -1), (0, 1), (outward, 0), (-outward, 0)]
    angles = np.linspace(-2.45, 2.45, 24)[:, None]
    options = []
    for rank, side in enumerate(np.array(sides)):
        centre = shape.centre + side * (np.array([shape.width, shape.height]) / 2 + 0.066)
        points = centre + _LOOP_RADIUS * (np.cos(angles) * side + np.sin(angles) * side[::-1])
        disc = np.vstack([points, (points + centre) / 2, centre])
        crossed = sheet.cost[sheet.cells(disc)]
        # The loop's feet stand in its own shape's clearance, where only lines count.
        crossed = np.where(shape.holds(disc, _CLEARANCE + CELL), crossed % SOLID, crossed).sum()
        for direction in [side] if side[0] else [np.array([outward, 0]), np.array([-outward, 0]), side]:
            x, y = centre + direction * (_LOOP_RADIUS + np.array([width, _LABEL_HEIGHT]) / 2) + side * [0, 0.05]
            label = Shape(x, y, width, _LABEL_HEIGHT)
            options.append((crossed + 2 * sheet.covered(label, -CELL / 2) + 6 * rank, points, label))
    return min(options, key=lambda option: option[0])[1:]


def _best_label(sheet: Sheet, points: NDArray, width: float, preferred: float) -> Shape:
    """Find the place along a line that is clearest of others, since a label on two could belong to either."""

    def label(fraction: float) -> Shape:
        x, y = points[round(fraction * (len(points) - 1))]
        return Shape(x, y, width, _LABEL_HEIGHT)

    def cost(fraction: float) -> float:
        place = label(fraction)
        near = np.minimum(sheet.cost[sheet.window(place, 2 * CELL)], 1).sum()
        return sheet.covered(place, -CELL / 2) + 0.25 * near + 12 * abs(fraction - preferred)

    return label(min(np.linspace(0.1, 0.9, 41), key=cost))
