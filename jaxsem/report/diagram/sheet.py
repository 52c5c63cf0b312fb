"""Record the area that a path diagram has used, on a grid of small cells."""

import numpy as np
from numpy.typing import NDArray

from jaxsem.report.diagram.layout import Shape

# In inches.
CELL, _BORDER = 0.03, 4.5
# What it costs to cover a cell of a shape or a label, where covering a cell of a line costs 1.
SOLID = 30.0


class Sheet:
    """A coarse picture of what is drawn so far: each cell holds the cost of drawing over it."""

    def __init__(self, shapes: list[Shape]) -> None:
        centres = np.array([shape.centre for shape in shapes])
        border = _BORDER + max(shape.width for shape in shapes)
        self.origin = centres.min(axis=0) - border
        self.cost = np.zeros(np.ceil((np.ptp(centres, axis=0) + 2 * border) / CELL).astype(int))

    def cells(self, points: NDArray) -> tuple[NDArray, NDArray]:
        x, y = np.clip(((points - self.origin) / CELL).astype(int), 1, np.array(self.cost.shape) - 2).T
        return x, y

    def window(self, shape: Shape, margin: float = 0.0) -> tuple[slice, slice]:
        half = np.array([shape.width, shape.height]) / 2 + margin
        x, y = self.cells(np.array([shape.centre - half, shape.centre + half]))
        return slice(x[0], x[1] + 1), slice(y[0], y[1] + 1)

    def add_shape(self, shape: Shape, margin: float = 0.0) -> None:
        window = self.window(shape, margin)
        centres = (np.moveaxis(np.mgrid[window], 0, -1) + 0.5) * CELL + self.origin
        self.cost[window] += SOLID * shape.holds(centres, margin)

    def add_line(self, points: NDArray, cost: float = 1.0) -> None:
        x, y = self.cells(points)
        # A cell that is indexed several times is still added to once.
        self.cost[np.r_[x, x - 1, x + 1, x, x], np.r_[y, y, y, y - 1, y + 1]] += cost

    def covered(self, shape: Shape, margin: float = 0.0) -> float:
        return float(self.cost[self.window(shape, margin)].sum())
