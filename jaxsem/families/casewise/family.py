"""The family of models that are fitted by each case's likelihood."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from jaxsem.arrays import Theta
from jaxsem.data.names import in_group
from jaxsem.errors import JaxsemError, listing, warn
from jaxsem.families.base import Categorical, MarginsTest
from jaxsem.families.casewise.anatomy import CausalGraph
from jaxsem.families.casewise.grid import GridLayout, GridModel
from jaxsem.families.casewise.items import Link
from jaxsem.families.casewise.margins import margins_test
from jaxsem.families.casewise.model import CasewiseLayout, CasewiseTable
from jaxsem.families.casewise.moments import Covariates
from jaxsem.families.casewise.rows import with_item_rows
from jaxsem.families.casewise.scores import posteriors
from jaxsem.families.casewise.starts import casewise_starts
from jaxsem.families.of_units import UnitFamily, is_moderated
from jaxsem.families.request import Request
from jaxsem.linalg.vech import MeanCov
from jaxsem.model.build import build_table
from jaxsem.model.defaults import ModelOptions, Roles
from jaxsem.model.layout import Layout
from jaxsem.model.table import ParameterTable, Row
from jaxsem.moments.observed import Observed
from jaxsem.option_values import choice, count, spelling, texts
from jaxsem.pytree import Static
from jaxsem.report import Block, Facts
from jaxsem.sample.cases import GroupedCases
from jaxsem.sample.categories import Categories, refuse_empty_categories
from jaxsem.sample.selection import GroupRows, Selection
from jaxsem.sample.units import pack_units
from jaxsem.solve.search import StartValues
from jaxsem.syntax import ModelText

_MOST_POINTS = 5_000_000


@dataclass(frozen=True)
class Casewise(UnitFamily):
    """`categories` has the categories of each ordinal outcome, and `counts` names those that are counts."""

    categories: tuple[tuple[str, tuple[Any, ...]], ...] = ()
    counts: tuple[str, ...] = ()
    link: Link = Link.PROBIT
    nodes: int | None = None

    title = "models with moderators, products of factors or marginal ML"
    layout: ClassVar[type[CasewiseLayout]] = GridLayout
    stored_name = "Casewise"

    @property
    def stored_fields(self) -> tuple[object, ...]:
        return self.categories, self.counts, self.link.value

    @classmethod
    def taking(cls, request: Request) -> Self | None:
        text, options = request.model, request.options
        link = Link(choice("link", options.get("link", "probit"), map(str, Link)))
        counts = texts("count", options.get("count", ()))
        is_asked = spelling(options.get("estimator")) == "mml" or link is Link.LOGIT or bool(counts)
        if not isinstance(text, ModelText):
            if is_asked:
                raise JaxsemError("estimator='MML', link and count need a model written as text.")
            return None
        has_products = any(Roles(block.relations).latent_products for block in text.blocks)
        if not (is_asked or has_products or is_moderated(text, request)):
            if "nodes" in options:
                warn("nodes has no effect: the fit has no integral. Pass estimator='MML' for one.")
            return None
        ordinal, declared = request.ordinal_responses, request.declaration
        outcomes = set(declared.observed) - set(declared.covariates)
        for name in (name for name in counts if name not in outcomes or name in ordinal):
            kind = "ordinal" if name in ordinal else "no outcome of the model"
            raise JaxsemError(f"count names '{name}', which is {kind}.")
        if link is Link.LOGIT and not ordinal:
            warn("link has no effect: the model has no ordinal outcome. A count always has the log link.")
        nodes = count("nodes", options["nodes"], 2) if "nodes" in options else None
        return cls(tuple(ordinal.items()), tuple(dict.fromkeys(counts)), link, nodes)

    @property
    def ordinal_categories(self) -> Categories:
        return dict(self.categories)

    @property
    def categorical(self) -> Categorical | None:
        return Categorical(self.link, self.ordinal_categories, self.counts) if self.categories or self.counts else None

    def table(self, text: ModelText, labels: Sequence[Any], options: ModelOptions) -> ParameterTable:
        if text.levels > 1 or any(relation.block for block in text.blocks for relation in block.relations):
            raise JaxsemError(f"'level:' and efa() blocks are not available for {self.title}.")
        table = build_table(text, labels, options, partial(self.own_rows, options=options))
        if len({(frozenset(group.observed), frozenset(group.covariates)) for group in table.groups}) > 1:
            raise JaxsemError(f"All groups need the same variables and the same covariates in {self.title}.")
        graph = CausalGraph(table)
        for name in (name for name in table.moderators if name in graph.governed(name)):
            raise JaxsemError(f"'{name}' moderates a parameter on which '{name}' itself depends, so it has no density.")
        for name in (name for name in table.moderators if name in table.latent):
            raise JaxsemError(
                f"data.{name} must be a column, but '{name}' is a factor. Write a product, as in '{name}:x'."
            )
        fields = {name: getattr(table, name) for name in table.__dataclass_fields__}
        return CasewiseTable(**fields, categories=self._category_counts, link=self.link, nodes=self.nodes)

    @property
    def _category_counts(self) -> dict[str, int]:
        return {name: len(levels) for name, levels in self.categories} | dict.fromkeys(self.counts, 0)

    def own_rows(self, rows: list[Row], options: ModelOptions) -> list[Row]:
        """Return one group's rows with those that the family adds."""
        return with_item_rows(rows, self._category_counts, self.link, options)

    def cases(self, selection: Selection, table: ParameterTable) -> GroupedCases:
        uses = Counter(row.index for row in table.rows)
        apart = {row.lhs for row in table.rows if row.op == "|" and row.index >= 0 and uses[row.index] == 1}
        refuse_empty_categories(selection, {name: levels for name, levels in self.categories if name in apart})
        return self._packed(selection, table)

    def _packed(self, selection: Selection, table: ParameterTable) -> GroupedCases:
        assert isinstance(table, CasewiseTable)
        for rows in selection.groups:
            _check_counts(rows, self.counts)
            _check_needed(rows, table)
        anatomy = self.layout(table, padded=False).anatomy
        return pack_units(selection.rows, selection.survey, anatomy.moderators, anatomy.normal)

    def with_cases(self, table: ParameterTable, observed: Observed) -> ParameterTable:
        assert isinstance(table, CasewiseTable)
        covariates = table.groups[0].covariates if table.fixed_x else ()
        if CausalGraph(table).reached(covariates).isdisjoint(table.latent_products):
            return table
        return replace(table, covariates=Covariates.of(observed.rows, [*map(table.columns.index, covariates)]))

    def lack_of_variances(self, table: ParameterTable) -> str | None:
        assert isinstance(table, CasewiseTable)
        if predictors := table.categorical_predictors:
            return (
                f"where a categorical outcome predicts ({listing(predictors)}). The paths into it end in its linear "
                "predictor, while those out of it begin at its observed value."
            )
        products = self.layout(table, padded=False).model.products if table.latent_products else None
        if products is not None and products.size > _MOST_POINTS:
            return f"with so many products: they take {products.size:,} points; the limit is {_MOST_POINTS:,}."
        return None

    def extended(self, table: ParameterTable) -> ParameterTable:
        """Only those parameters are considered that leave the integral as it is, and the model recursive."""
        assert isinstance(table, CasewiseTable)
        layout, graph = self.layout(table, padded=False), CausalGraph(table)
        integrated = layout.anatomy.factors[: layout.anatomy.dimensions]

        def is_possible(row: Row) -> bool:
            outcome, cause = row.ends
            if row.op == "~~":
                return not {outcome, cause} & {*table.categories, *graph.determined}
            if outcome in table.categories and cause in table.latent and layout.structural[cause] not in integrated:
                return False
            return row.op == "=~" or (outcome in graph.outcomes and cause in table.groups[0].covariates)

        return replace(table, rows=[*table.rows, *filter(is_possible, super().extended(table).rows[len(table.rows) :])])

    def moderable_rows(self, table: ParameterTable) -> list[int]:
        assert isinstance(table, CasewiseTable)
        covariates = table.groups[0].covariates

        def is_moderable(row: Row) -> bool:
            if not row.is_of_variables or row.op == "|" or row.lhs in covariates:
                return False
            return row.op == "~1" or (row.value != 0 and not (row.op == "~~" and row.lhs in table.categories))

        return [number for number, row in enumerate(table.rows) if is_moderable(row)]

    def factor_scores(
        self, layout: Layout, theta: Theta, observed: Observed, selection: Selection, level: int
    ) -> list[pd.DataFrame]:
        return self._of_posteriors(layout, theta, observed, selection, spread=False)

    def factor_score_errors(
        self, layout: Layout, theta: Theta, observed: Observed, selection: Selection
    ) -> list[pd.DataFrame]:
        return self._of_posteriors(layout, theta, observed, selection, spread=True)

    def _of_posteriors(
        self, layout: Layout, theta: Theta, observed: Observed, selection: Selection, *, spread: bool
    ) -> list[pd.DataFrame]:
        table = layout.table
        if not table.latent:
            raise JaxsemError("The model has no latent variables to score.")
        # A group without any new case is scored on those of another, for nothing.
        some = next(rows for rows in selection.groups if len(rows.values))
        groups = tuple(rows if len(rows.values) else some for rows in selection.groups)
        cases = self._packed(replace(selection, groups=groups, survey=None), table)
        model = layout.model.adaptive() if isinstance(layout.model, GridModel) else layout.model
        model = model.without_definitions().given(observed.moments(model.outline.present))
        results, places = posteriors(model, theta, cases, Static((spread,))), map(cases.locate, range(len(groups)))
        return [
            pd.DataFrame(results[stack][place, : len(rows.values), : len(table.latent)], columns=list(table.latent))
            for (stack, place), rows in zip(places, selection.groups, strict=True)
        ]

    def margins_test(self, table: ParameterTable, theta: Theta, observed: Observed) -> MarginsTest:
        layout = self.layout(table, padded=False)
        if not (isinstance(layout, GridLayout) and layout.has_items_alone):
            raise JaxsemError(
                "M2 needs a model of ordinal items and their factors, with no other variable and no product."
            )
        return margins_test(layout, theta, observed.rows.unpacked())

    def blocks(
        self, table: ParameterTable, sample: MeanCov | None, labels: Sequence[Any], selection: Selection | None
    ) -> Iterator[Block]:
        layout = self.layout(table, padded=False)
        facts: list[tuple[str, Any]] = [("Link of the ordinal outcomes", self.link.value)] if self.categories else []
        if dimensions := layout.anatomy.dimensions:
            kind = "Evenly spaced" if layout.has_grid else "Adaptive"
            facts += [("Dimensions of integration", dimensions), (f"{kind} nodes in each", layout.nodes)]
        if facts:
            yield Facts("Likelihood", facts)
        if table.computed_rows and table.moderators:
            yield Facts("Moderated parameters are shown at the means", list(table.moderators.items()))

    def starts_for(self, table: ParameterTable, sample: MeanCov, observed: Observed, requested: int) -> StartValues:
        assert isinstance(table, CasewiseTable)
        return casewise_starts(table, sample, observed.rows.unpacked(), requested)

    def finer(self, table: ParameterTable) -> tuple[ParameterTable, int] | None:
        assert isinstance(table, CasewiseTable)
        layout = self.layout(table, padded=False)
        nodes = min(layout.nodes * 3 // 2 + 1, layout.most_nodes)
        return (replace(table, nodes=nodes), nodes) if layout.anatomy.dimensions and nodes > layout.nodes else None


def _check_counts(rows: GroupRows, counts: Sequence[str]) -> None:
    for name in counts:
        values = rows.values[:, rows.names.index(name)]
        for case in np.flatnonzero((values < 0) | (values % 1 > 0)):
            raise JaxsemError(
                f"'{name}' is declared a count, but is {values[case]:g} in data row {rows.positions[case] + 1}. "
                "A count is a whole number that is not negative."
            )


def _check_needed(rows: GroupRows, table: CasewiseTable) -> None:
    """Refuse a case that lacks a value on which the distribution of one of its other values depends."""
    missing = dict(zip(rows.names, np.isnan(rows.values.T), strict=True))
    for name, role, governed in _conditioning(table) if any(map(np.any, missing.values())) else ():
        affected = {other: missing[name] & ~missing[other] for other in table.observed if other in governed}
        if len(cases := np.flatnonzero(np.any(list(affected.values()) or [[]], 0))):
            first = next(other for other, marks in affected.items() if marks[cases[0]])
            numbers = listing(str(position + 1) for position in rows.positions[cases])
            raise JaxsemError(
                f"The {role} '{name}' is missing{in_group(rows.label)} in data row{'s' * (len(cases) > 1)} {numbers}, "
                f"where '{first}' depends on it. Fill it in, impute it, or leave those rows out."
            )


def _conditioning(table: CasewiseTable) -> Iterator[tuple[str, str, set[str]]]:
    """Yield each column whose value the likelihood takes as known, with its role and the variables that need it."""
    graph = CausalGraph(table)
    covariates = table.groups[0].covariates if table.fixed_x else ()
    for name in table.moderators:
        yield name, "moderator", graph.governed(name)
    for name in table.observed:
        if name in covariates or name in table.categories:
            yield name, "predictor", graph.reached([name]) - {name}
        else:
            products = [product for product in table.latent_products if name in product.factors]
            items = [item for item in table.categories if name in graph.direct_causes([item])]
            yield name, "predictor", graph.reached([*products, *items])
