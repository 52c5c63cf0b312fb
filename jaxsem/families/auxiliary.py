"""Auxiliary variables in a full-information fit, as further outcomes of all the model's observed variables.

That is the model of saturated correlates in other parameters. It leaves the covariates fixed, and the
model's own residual covariances as they are.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement
from typing import Any

from jaxsem.arrays import ByGroup
from jaxsem.errors import JaxsemError, listing
from jaxsem.families.base import Family
from jaxsem.families.continuous import Continuous
from jaxsem.limits import check_variables
from jaxsem.linalg.vech import MeanCov
from jaxsem.model.defaults import ModelOptions
from jaxsem.model.table import ParameterTable, Row
from jaxsem.syntax import ModelText


@dataclass(frozen=True)
class WithAuxiliary(Continuous):
    """Continuous variables, followed by the `auxiliary` ones, which add no df and do not enter the fit indices."""

    auxiliary: tuple[str, ...]

    omitted_measures = ("gfi", "agfi")
    stored_name = "WithAuxiliary"

    def table(self, text: ModelText, labels: Sequence[Any], options: ModelOptions) -> ParameterTable:
        table = super().table(text, labels, options)
        if both := [name for name in self.auxiliary if name in (*table.observed, *table.latent)]:
            raise JaxsemError(f"{listing(both)} is in the model, and so cannot be auxiliary.")
        check_variables(len(table.observed) + len(self.auxiliary), len(table.latent), len(table.groups))
        return self._added(table)

    def baseline(self, table: ParameterTable) -> ParameterTable:
        return self._added(super().baseline(self._removed(table)))

    def extended(self, table: ParameterTable) -> ParameterTable:
        model = self._removed(table)
        return replace(table, rows=[*table.rows, *super().extended(model).rows[len(model.rows) :]])

    def residual_measures(
        self, table: ParameterTable, sample: MeanCov, implied: MeanCov, shares: ByGroup
    ) -> dict[str, float]:
        model = self._removed(table)
        size = len(model.observed)
        return super().residual_measures(model, sample.resized(size), implied.resized(size), shares)

    def is_auxiliary(self, row: Row) -> bool:
        return row.lhs in self.auxiliary and row.is_of_variables

    def facts(self) -> list[tuple[str, Any]]:
        return [("Auxiliary variables", ", ".join(self.auxiliary))]

    def _added(self, table: ParameterTable) -> ParameterTable:
        rows, pairs = [], list(combinations_with_replacement(self.auxiliary, 2))
        for number, group in enumerate(table.groups):
            rows += [Row(name, "~", predictor, number) for name in self.auxiliary for predictor in group.observed]
            rows += [Row(first, "~~", second, number) for first, second in pairs]
            rows += [Row(name, "~1", "", number) for name in self.auxiliary]
        for index, row in enumerate(rows, len(table.free_rows)):
            row.index = index
        groups = tuple(replace(group, observed=group.observed + self.auxiliary) for group in table.groups)
        return replace(table, rows=table.rows + rows, groups=groups, observed=table.observed + self.auxiliary)

    def _removed(self, table: ParameterTable) -> ParameterTable:
        def others(names: tuple[str, ...]) -> tuple[str, ...]:
            return tuple(name for name in names if name not in self.auxiliary)

        groups = tuple(replace(group, observed=others(group.observed)) for group in table.groups)
        rows = [row for row in table.rows if not self.is_auxiliary(row)]
        return replace(table, rows=rows, groups=groups, observed=others(table.observed))


def with_auxiliary(family: Family, names: Sequence[str]) -> Family:
    """Return the family that fits these auxiliary variables with the model, or refuse them."""
    if family != Continuous():
        raise JaxsemError(f"auxiliary variables are not available for {family.title}.")
    return WithAuxiliary(tuple(dict.fromkeys(names)))
