"""Propose courses for an arrow: the control points of cubic Bézier curves, each with a cost for its detour."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from jaxsem.report.diagram.layout import Shape
from jaxsem.report.diagram.sheet import CELL

Candidates = Iterator[tuple[NDArray, float]]
# In inches.
_BENDS = (0.2, 0.35, 0.55, 0.8, 1.1, 1.5, 2.0, 2.8)
_PARALLEL_SHIFT = 0.14


def curve_points(controls: NDArray, source: Shape, target: Shape) -> NDArray:
    """Return points a cell apart along a cubic Bézier curve, between the edges of two shapes."""
    t = np.linspace(0, 1, 40 + int(120 * np.hypot(*np.diff(controls, axis=0).T).sum()))[:, None]
    points = np.hstack([(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3]) @ controls
    points = points[~(source.holds(points) | target.holds(points))]
    along = np.r_[0, np.cumsum(np.hypot(*np.diff(points, axis=0).T))]
    even = np.linspace(0, along[-1], 4 + int(along[-1] / CELL))
    return np.column_stack([np.interp(even, along, coordinate) for coordinate in points.T])


def _port(shape: Shape, towards: Shape) -> NDArray:
    """Return the point at which a line aims.

    In a box it is near the side that faces the other end, so that the line misses the boxes above and below.
    """
    inset = 0 if shape.ellipse else shape.width / 2 - 0.08
    return shape.centre + np.array([np.sign(towards.x - shape.x) * inset, 0])


def _bent(source: Shape, target: Shape, bend: float, shift: float = 0.0) -> NDArray:
    start, end = _port(source, target), _port(target, source)
    step = end - start
    normal = np.array([step[1], -step[0]]) / np.hypot(*step)
    controls = [start, start + step / 4 + normal * bend, end - step / 4 + normal * bend, end]
    return np.array(controls) + normal * shift


def directed_courses(source: Shape, target: Shape, reciprocal: bool) -> Candidates:
    """Propose courses, the straight one if possible. The arrows of a reciprocal pair keep to their own sides."""
    yield (_bent(source, target, 0.16, _PARALLEL_SHIFT) if reciprocal else _bent(source, target, 0)), 0
    if source.x == target.x:
        yield from ((controls, cost + 40) for controls, cost in _arcs(source, target, (1, -1)))
    for bend in _BENDS:
        yield from ((_bent(source, target, side * bend), 40 + 20 * bend) for side in (1, -1))


def covariance_courses(source: Shape, target: Shape, outward: int) -> Candidates:
    """Propose curved courses. `outward` is -1 in the first column, 1 in the last, and otherwise 0."""
    if source.x == target.x:
        yield from _arcs(source, target, (outward,) if outward else (-1, 1))
    if source.x != target.x or not outward:
        for bend in _BENDS if source.x == target.x else _BENDS[1:]:
            yield from ((_bent(source, target, side * bend), 10 * bend) for side in (1, -1))


def _arcs(source: Shape, target: Shape, sides: tuple[int, ...]) -> Candidates:
    """Propose arcs beside a column, which reach further the longer they are, and pass the loops of variances."""
    span = target.y - source.y
    least = (0.1 if source.ellipse and target.ellipse else 0.6) + 4.2 * np.tanh(abs(span) / 7)

    def end(shape: Shape, side: int, towards: float) -> NDArray:
        drop = shape.height / 5 if shape.ellipse else shape.height / 2 - 0.025
        return shape.centre + np.array([side * (shape.width / 2 - 0.12), np.sign(towards) * drop])

    for side in sides:
        first, last = end(source, side, span), end(target, side, -span)
        for extra in (0, 0.35, 0.7, 1.05):
            reach = np.array([side * (least + extra), 0])
            yield np.array([first, first + reach, last + reach, last]), 60 * extra
