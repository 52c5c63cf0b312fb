"""A model for given groups, whether it came from text or from a function."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxsem.linalg.vech import MeanCov
from jaxsem.model.base import ModelArrays
from jaxsem.model.function import Model, bind
from jaxsem.model.layout import Layout
from jaxsem.model.table import ParameterTable, Row
from jaxsem.solve.function_starts import FunctionStarts
from jaxsem.solve.search import StartValues
from jaxsem.solve.starts import Starts


class Specification:
    """The parameter table, with arrays for single fits (`roomy`) and for batches (`tight`)."""

    table: ParameterTable
    roomy: ModelArrays
    tight: ModelArrays
    #: How many random starts the user has asked for.
    random_starts = 0

    def starts(self, sample: MeanCov) -> StartValues:
        raise NotImplementedError

    def ordered(self, variables: Sequence[str]) -> "Specification":
        """The same model and θ, with its moments in another order."""
        raise NotImplementedError

    @cached_property
    def estimated_rows(self) -> list[Row]:
        """The free rows; each of several that are one parameter stands here."""
        return [row for row in self.table.rows if row.index >= 0]

    @cached_property
    def places(self) -> list[int]:
        """Where the `estimated_rows` stand in θ."""
        return [row.index for row in self.estimated_rows]

    @cached_property
    def is_estimated(self) -> np.ndarray:
        """Which of all the rows, followed by the defined parameters, are among `names`."""
        return np.array([*(row.index >= 0 for row in self.table.rows), *(True for _ in self.table.definitions)])

    @cached_property
    def names(self) -> list[str]:
        """Of the `estimated_rows`, then of the defined parameters."""
        return [*map(self.table.name, self.estimated_rows), *(d.name for d in self.table.definitions)]

    def row_values(self, theta: np.ndarray, sample: MeanCov) -> np.ndarray:
        """The value of each row of the table."""
        place = {name: number for number, name in enumerate(self.table.observed)}

        def value(row: Row) -> float:
            if row.given and row.rhs:
                return float(sample.cov[row.group, place[row.lhs], place[row.rhs]])
            if row.given:
                return float(sample.mean[row.group, place[row.lhs]])
            return theta[row.index] if row.value is None else row.value

        return np.array([value(row) for row in self.table.rows], float)


class PathSpecification(Specification):
    """From model text. `at_least` pads it to the size of another, whose compiled programs it then shares."""

    def __init__(self, table: ParameterTable, at_least: Layout | None = None) -> None:
        self.table = table
        self.layout = Layout(table, roomy=True, at_least=at_least)
        self.roomy = self.layout.model

    @cached_property
    def tight_layout(self) -> Layout:
        return Layout(self.table, roomy=False)

    @cached_property
    def tight(self) -> ModelArrays:  # type: ignore[override]
        return self.tight_layout.model

    def starts(self, sample: MeanCov) -> StartValues:
        return Starts(self.table, sample, self.random_starts)

    def ordered(self, variables: Sequence[str]) -> Specification:
        same = tuple(variables) == self.table.observed
        return self if same else PathSpecification(replace(self.table, observed=tuple(variables)))


class FunctionSpecification(Specification):
    """From a `Model`."""

    def __init__(self, model: Model, labels: Sequence[Any], order: Sequence[str] = ()) -> None:
        self.table, self.function = bind(model, labels, order)
        self.roomy = self.tight = self.function

    def starts(self, sample: MeanCov) -> StartValues:
        return FunctionStarts(
            self.function, np.array([row.start for row in self.table.rows]), sample, self.random_starts
        )

    def ordered(self, variables: Sequence[str]) -> Specification:
        return FunctionSpecification(self.function.model, self.function.labels, variables)
