"""A model of one family for given groups, whether it was written as text or as a function."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxsem.families.base import Family
from jaxsem.model.base import ModelArrays
from jaxsem.model.function import BoundFunctions, FunctionModel, Model, bind
from jaxsem.model.layout import Layout
from jaxsem.model.likelihood_function import LikelihoodFunction
from jaxsem.model.structure import PathModel
from jaxsem.model.table import ParameterTable, Row
from jaxsem.moments.observed import Observed
from jaxsem.solve.function_starts import FunctionStarts
from jaxsem.solve.likelihood_starts import LikelihoodStarts
from jaxsem.solve.search import StartValues
from jaxsem.solve.translated_starts import starts_through_formulas

_TYPICAL_CASES = 32


class Specification:
    """The parameter table, with its arrays: `padded` ones that similar models share programs by, and `compact` ones."""

    family: Family
    table: ParameterTable
    padded: ModelArrays
    compact: ModelArrays

    def starts(self, observed: Observed, requested: int = 0) -> StartValues:
        """Return the start values for a sample, among them as many random ones as are `requested`."""
        raise NotImplementedError

    def ordered(self, variables: Sequence[str]) -> "Specification":
        """Return the same model and θ, with its variables in another order."""
        raise NotImplementedError

    def baseline(self) -> "PathSpecification":
        """Return the independence model of the same variables."""
        return PathSpecification(self.family, self.family.baseline(self.table))

    def without_padded_variables(self) -> "Specification":
        """Return the same model and padded θ on its own variables alone, as a model function has them."""
        return self

    @property
    def unpadded(self) -> "Specification":
        """The same model, with its `compact` arrays in place of the padded ones."""
        return self

    def pad(self, observed: Observed) -> Observed:
        """Return a sample with the variables that the `padded` arrays have."""
        return observed.padded(self.padded.outline.present.shape[1]) if self.table.padding else observed

    def trim(self, moments: Any) -> Any:
        """Return moments, which may be padded, on the model's own variables."""
        return self.family.trimmed(self.table, moments) if self.table.padding else moments

    @cached_property
    def estimated_rows(self) -> list[Row]:
        """The free rows. Each of several that are one parameter stands here."""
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
        """The names of the `estimated_rows`, and then of the defined parameters."""
        return [*map(self.table.name, self.estimated_rows), *(d.name for d in self.table.definitions)]

    @property
    def all_names(self) -> list[str]:
        """The names of all the rows, and then of the defined parameters."""
        return [*map(self.table.name, self.table.rows), *(d.name for d in self.table.definitions)]

    @property
    def moment_counts(self) -> np.ndarray:
        """How many moments of each group the model tries to explain."""
        return np.sum(self.padded.outline.modelled, 1)


class PathSpecification(Specification):
    """A model written as text. `at_least` pads it to the size of another, whose compiled programs it then shares."""

    def __init__(self, family: Family, table: ParameterTable, at_least: Layout | None = None) -> None:
        self.family, self.table = family, table
        self.layout = family.layout(table, padded=True, at_least=at_least)

    @cached_property
    def padded(self) -> PathModel:  # type: ignore[override]
        return self.layout.model

    @cached_property
    def compact_layout(self) -> Layout:
        return self.family.layout(self.table, padded=False)

    @cached_property
    def compact(self) -> PathModel:  # type: ignore[override]
        return self.compact_layout.model

    def starts(self, observed: Observed, requested: int = 0) -> StartValues:
        observed, table = self.pad(observed), self.table
        sample = observed.moments(self.padded.outline.present)

        def starts_of(table: ParameterTable) -> StartValues:
            return self.family.starts_for(table, self.trim(sample), observed, requested)

        if not table.computed_rows:
            return starts_of(table)
        model = self.padded.without_definitions().given(sample)
        return starts_through_formulas(table, model, _typical_moderators(table, observed), starts_of)

    def ordered(self, variables: Sequence[str]) -> Specification:
        same = tuple(variables) == self.table.observed
        return self if same else PathSpecification(self.family, replace(self.table, observed=tuple(variables)))

    def without_padded_variables(self) -> Specification:
        return PathSpecification(self.family, replace(self.table, padding=0), self.layout)

    @cached_property
    def unpadded(self) -> Specification:  # type: ignore[override]
        unpadded = PathSpecification(self.family, replace(self.table, padding=0))
        unpadded.layout = unpadded.compact_layout
        return unpadded

    def baseline(self) -> "PathSpecification":
        return PathSpecification(self.family, self.family.baseline(self.table), self.layout)


def _typical_moderators(table: ParameterTable, observed: Observed) -> np.ndarray:
    """Return the moderators of some cases from all over the sample."""
    if not table.moderators:
        return np.zeros((1, 0))
    rows = np.concatenate(observed.rows.unpacked())[:, [table.columns.index(name) for name in table.moderators]]
    rows = np.where(np.isnan(rows), list(table.moderators.values()), rows)
    return rows[np.lexsort(rows.T)[np.linspace(0, len(rows) - 1, _TYPICAL_CASES).astype(int)]]


class FunctionSpecification(Specification):
    """A `Model`, which gives means and covariances, or a case's log likelihood."""

    def __init__(self, family: Family, model: Model, labels: Sequence[Any], order: Sequence[str] = ()) -> None:
        kind: type[BoundFunctions] = LikelihoodFunction if model._is_likelihood else FunctionModel
        self.family, (self.table, self.function) = family, bind(kind, model, labels, order)
        self.padded = self.compact = self.function

    def starts(self, observed: Observed, requested: int = 0) -> StartValues:
        function, theta = self.function, np.array([row.start for row in self.table.rows])
        if isinstance(function, FunctionModel):
            return FunctionStarts(function, theta, observed.moments(self.table.present), requested)
        assert isinstance(function, LikelihoodFunction)
        return LikelihoodStarts(function, theta, observed, requested)

    def ordered(self, variables: Sequence[str]) -> Specification:
        return FunctionSpecification(self.family, self.function.model, self.function.labels, variables)
