"""The family of two-level models that are fitted by each cluster's likelihood."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress, product
from typing import Any, Self

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxsem.arrays import Array, Theta, padded_size, stacked
from jaxsem.errors import JaxsemError, listing
from jaxsem.estimators.base import Estimator
from jaxsem.estimators.units import UnitML
from jaxsem.families.needs import Need
from jaxsem.families.of_units import is_moderated
from jaxsem.families.request import Request
from jaxsem.families.slopes.boundary import boundary_caution, bounded_sets
from jaxsem.families.slopes.checks import check_clusters, check_table
from jaxsem.families.slopes.levels import variables_by_level
from jaxsem.families.slopes.model import SlopesLayout, SlopesTable
from jaxsem.families.slopes.scores import posterior_means
from jaxsem.families.slopes.starts import slope_starts
from jaxsem.families.slopes.units import CompleteDescriptiveLevels, DescriptiveLevels, SlottedClusters, ranks_within
from jaxsem.families.twolevel.estimators import GroupedClusters, clusters_of
from jaxsem.families.twolevel.family import TwoLevel
from jaxsem.families.twolevel.likelihood import IncompleteClusters
from jaxsem.families.twolevel.moments import LevelMoments
from jaxsem.families.twolevel.reduction import numbered_clusters
from jaxsem.limits import MAX_PATTERN_ELEMENTS, check_limit
from jaxsem.model.defaults import ModelOptions
from jaxsem.model.layout import Layout
from jaxsem.model.levels import WITHIN, affected
from jaxsem.model.table import ParameterTable, Row
from jaxsem.moments.base import MomentEstimator
from jaxsem.moments.observed import Observed
from jaxsem.option_values import spelling
from jaxsem.pytree import pytree, static
from jaxsem.report import Block, Facts
from jaxsem.sample.cases import GroupedCases
from jaxsem.sample.selection import GeneratedSelection, Selection
from jaxsem.solve.search import StartValues
from jaxsem.syntax import ModelText

# The condition of the information grows with the fourth power of this distance, in standard deviations.
_FAR_FROM_ZERO = 500


@pytree
class _InSlots(GeneratedSelection):
    """Generated rows with missing values. Each is a cell, whose slot is its place in its cluster."""

    clusters: GeneratedSelection
    slot: Int[Array, "groups n"]
    slots: int = static()

    def cases(self, drawn: Float[Array, "groups n variables"]) -> GroupedCases:
        clusters = clusters_of(self.clusters.cases(drawn))
        return GroupedClusters.of(SlottedClusters(**vars(clusters), slot=self.slot, slots=self.slots))


@dataclass(frozen=True)
class RandomSlopes(TwoLevel):
    """The slopes of the `multiplied` variables are random. Their covariances are admissible if it `is_bounded`."""

    multiplied: tuple[str, ...] = ()
    is_bounded: bool = True

    title = "two-level models with random slopes or moderators"
    layout = SlopesLayout
    offers = Need.NOTHING
    refused_options = ("test", "h1_information", "likelihood", "augmented")
    stored_name = "RandomSlopes"

    @property
    def stored_fields(self) -> tuple[object, ...]:
        return (self.is_bounded,)

    @classmethod
    def taking(cls, request: Request) -> Self | None:
        text, options = request.model, request.options
        if not isinstance(text, ModelText) or super().taking(request) is None:
            return None
        if not (text.has_random_slopes or is_moderated(text, request)):
            return None
        if spelling(options.get("link")) == "logit":
            raise JaxsemError(f"The option 'link' is not available for {cls.title}.")
        multiplied = dict.fromkeys(path.rhs for path in text.blocks[WITHIN].relations if path.slope)
        bounds = options.get("bounds", request.mimic != "lavaan")
        return cls(tuple(multiplied), spelling(bounds) not in ("none", "false"))

    def moment_estimator(self, asked: MomentEstimator | None) -> MomentEstimator[LevelMoments]:
        return CompleteDescriptiveLevels() if asked is None else DescriptiveLevels()

    def estimator_for(self, estimator: MomentEstimator, table: ParameterTable) -> MomentEstimator[LevelMoments]:
        """As in any two-level model, a covariate at both levels has the moments of the saturated model."""
        covariates = {name for level in variables_by_level(table) for name in level[0]}
        if any(row.given and row.lhs not in covariates for row in table.rows):
            return super().moment_estimator(estimator if estimator.uses_incomplete_rows else None)
        return estimator

    def estimator(self, asked: Estimator, name: str) -> Estimator:
        super().estimator(asked, name)
        return UnitML()

    def table(self, text: ModelText, labels: Sequence[Any], options: ModelOptions) -> ParameterTable:
        table = super().table(text, labels, options)
        check_table(table)
        fields = {name: getattr(table, name) for name in table.__dataclass_fields__}
        return SlopesTable(**fields, bounded=tuple(bounded_sets(table)) if self.is_bounded else ())

    def cases(self, selection: Selection, table: ParameterTable) -> GroupedCases:
        for rows, (cluster, labels) in zip(selection.groups, numbered_clusters(selection), strict=True):
            check_clusters(table, rows, cluster, labels)
        clusters = clusters_of(super().cases(selection, table))
        if not isinstance(clusters, IncompleteClusters):
            return GroupedClusters.of(clusters)
        groups = zip(clusters.cluster, clusters.cell_sizes > 0, strict=True)
        slot = stacked([ranks_within(cluster[is_used]) for cluster, is_used in groups], clusters.cluster.shape[1])
        slots = padded_size(int(slot.max()) + 1, 1)
        measure = "the most in one cluster, times the clusters and the squared variables, is"
        size = slots * clusters.count.size * (2 * len(table.groups[0].observed)) ** 2
        check_limit(size, MAX_PATTERN_ELEMENTS, f"Too many missing-data patterns: {measure}", "Use fewer variables.")
        return GroupedClusters.of(SlottedClusters(**vars(replace(clusters, condensed=None)), slot=slot, slots=slots))

    def generated_clusters(
        self, table: ParameterTable, rows: GeneratedSelection, clusters: Sequence[np.ndarray], *, loses_rows: bool
    ) -> GeneratedSelection:
        reader = super().generated_clusters(table, rows, clusters, loses_rows=loses_rows)
        if not rows.incomplete:
            return reader
        slot = stacked(list(map(ranks_within, clusters)))
        return _InSlots(**vars(rows), clusters=reader, slot=slot, slots=int(slot.max()) + 1)

    def starts(self, table: ParameterTable, sample: LevelMoments, requested: int) -> StartValues:
        return slope_starts(table, sample.levels(), requested)

    def lack_of_variances(self, table: ParameterTable) -> str | None:
        return (
            f"with random slopes ({listing(table.slopes)}), since the paths and the variances of level 1 then differ "
            "between the clusters."
        )

    def extended(self, table: ParameterTable) -> ParameterTable:
        """A slope may also covary with an observed variable. No path is added that the closed form forbids."""
        added = super().extended(table).rows[len(table.rows) :]
        taken = {(row.group, row.key) for row in table.rows}
        for number, group in enumerate(table.groups):
            pairs = (Row(name, "~~", slope, number, 0.0) for name, slope in product(group.observed, group.slopes))
            added += [row for row in pairs if row.lhs not in group.covariates and (number, row.key) not in taken]

        def is_possible(row: Row) -> bool:
            outcome, cause = row.ends
            if not row.is_path:
                return True
            is_loop = cause in affected(table.rows_by_group[row.group], [outcome])
            return not (is_loop or outcome in (*table.groups[row.group].covariates, *table.moderators))

        return replace(table, rows=[*table.rows, *filter(is_possible, added)])

    def boundaries(
        self, table: ParameterTable, values: np.ndarray, binding: np.ndarray, labels: Sequence[Any]
    ) -> Iterator[str]:
        assert isinstance(table, SlopesTable)
        return (boundary_caution(table, bounded, values, labels) for bounded in compress(table.bounded, binding))

    def cautions(
        self, variables: Sequence[str], sample: LevelMoments, labels: Sequence[Any], selection: Selection | None
    ) -> Iterator[str]:
        yield from super().cautions(variables, sample, labels, selection)
        for name in self.multiplied:
            mean, variance = sample.mean[:, WITHIN, (k := variables.index(name))], sample.cov[:, WITHIN, k, k]
            if (distance := np.max(np.abs(mean) / np.sqrt(variance))) > _FAR_FROM_ZERO:
                yield (
                    f"'{name}' lies {distance:,.0f} standard deviations from zero, where the intercepts are. They are "
                    f"then nearly collinear with its slopes, and the fit may fail. Subtract a typical value from it."
                )

    def blocks(
        self, table: ParameterTable, sample: LevelMoments | None, labels: Sequence[Any], selection: Selection | None
    ) -> Iterator[Block]:
        yield from super().blocks(table, None, labels, selection)
        if paths := [row for row in table.random_paths if row.group == 0]:
            facts = [(f"{row.slope}: {row.lhs} ~ {row.rhs}", f"multiplies {row.rhs} as observed") for row in paths]
            yield Facts("Random slopes", facts)
        if table.moderators:
            yield Facts("Moderated parameters are shown at the means", list(table.moderators.items()))

    def factor_scores(
        self, layout: Layout, theta: Theta, observed: Observed[LevelMoments], selection: Selection, level: int
    ) -> list[pd.DataFrame]:
        return posterior_means(layout, theta, observed, selection, level)
