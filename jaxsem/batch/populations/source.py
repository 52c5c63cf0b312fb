"""A population in the place of data, so that a study is checked as a call of `sem` is."""

import math
from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxsem.arrays import Array
from jaxsem.batch.generators import Normal
from jaxsem.batch.populations.population import PILOT_SEED, Population
from jaxsem.batch.populations.thresholds import moments_of_codes
from jaxsem.batch.running.chunks import drawn_sample
from jaxsem.batch.samples import PaddedRows
from jaxsem.data.names import in_group
from jaxsem.errors import JaxsemError, listing, suggestion
from jaxsem.families.needs import Need
from jaxsem.inference.settings import ROWS, Settings
from jaxsem.inference.source import Reduced, Source
from jaxsem.linalg.vech import MeanCov
from jaxsem.model.table import ParameterTable
from jaxsem.moments.observed import Observed
from jaxsem.pytree import pytree
from jaxsem.sample.cases import GroupedCases
from jaxsem.sample.categories import Categories, Declaration
from jaxsem.sample.selection import GeneratedSelection, GroupRows, Selection, is_used, required_variables
from jaxsem.sample.units import Conditions, Units

# A model without moments is fitted to so many cases, for the start of each replication.
PILOT_CASES = 2000


@pytree
class _InConditions(GeneratedSelection):
    """Complete rows whose moderators are all cut, so that the conditions of the cases are known beforehand."""

    #: The moderators' codes in each condition, and zero for the other columns.
    codes: Float[Array, "p conditions"]
    #: What a step in each column adds to the number of a case's condition.
    strides: Int[Array, " p"]

    @classmethod
    def of(cls, rows: GeneratedSelection, categories: Sequence[int]) -> "_InConditions":
        """`categories` has the number of each moderator's categories, and 1 for any other column."""
        strides = np.cumprod([1, *categories[:-1]]) * (np.array(categories) > 1)
        steps = np.arange(math.prod(categories)) // np.maximum(strides, 1)[:, None] % np.array(categories)[:, None]
        return cls(**vars(rows), codes=(1.0 + steps) * (strides > 0)[:, None], strides=strides)

    def cases(self, drawn: Float[Array, "groups n variables"]) -> GroupedCases:
        (cases,) = super().cases(drawn).stacks
        number = (self.strides @ jnp.maximum(cases.values - 1, 0)).astype(jnp.int32)
        codes = jnp.broadcast_to(self.codes, (len(number), *self.codes.shape))
        conditions = Conditions(codes, jnp.ones(codes.shape, bool), number)
        return GroupedCases((Units(cases.values, cases.count, cases.patterns, conditions=conditions),))


def _ordinal_names(table: ParameterTable) -> set[str]:
    return {row.lhs for row in table.rows if row.op == "|"}


class PopulationSource(Source):
    """It has the population's moments, and the cases of one `pilot` sample."""

    def __init__(self, population: Population) -> None:
        self.population, self.labels, self.drawer = population, population.labels, population.drawer()
        self.contents, self.wants_means = ROWS, len(self.labels) > 1
        #: The same samples for a short study, if the generators allow padding.
        self.padded_drawer = None
        if population.has_exact_moments and all(shape.appends_rows for shape in population.distributions):
            self.padded_drawer = PaddedRows.of(self.drawer)
        pilot = drawn_sample(self.padded_drawer or self.drawer, PILOT_SEED, np.array(0))
        self.pilot = pilot[:, : max(population.sizes), : len(population.table.observed)]

    def categories_for(self, declaration: Declaration) -> Categories:
        thresholds, names = self.population.thresholds, declaration.declared(self.population.table.observed)
        if uncut := [name for name in names if name not in thresholds]:
            raise JaxsemError(
                f"The population has no thresholds for {listing(uncut)}. Give an ordinal variable some, as in "
                "'u | -0.5*t1 + 0.5*t2', and list just those variables in ordered."
            )
        return {name: tuple(range(1, thresholds[name].shape[1] + 2)) for name in names}

    def has_exact_moments(self, table: ParameterTable) -> bool:
        """Whether the moments that `reduce` gives for this model are those that its samples' moments tend to."""
        population, ordinal = self.population, _ordinal_names(table)
        cut_names, covariates = set(table.observed) & set(population.responses), set(population.covariates)
        if not (cut_names or covariates):
            return population.has_exact_moments
        normal = all(isinstance(distribution, Normal) for distribution in population.distributions)
        if covariates and cut_names:
            # The responses are then normal only given those covariates.
            return normal and ordinal == cut_names and table.fixed_x and covariates <= set(table.groups[0].covariates)
        return normal and ordinal in (set(), cut_names)

    def coded(self, table: ParameterTable) -> list[str]:
        """Return the cut variables that a model does not take for ordinal, and so sees, if at all, as their codes."""
        return sorted(self.population.responses.keys() - _ordinal_names(table))

    def lacks_covariates(self, table: ParameterTable) -> bool:
        names, groups = self.population.table.observed, zip(self.pilot, self.population.sizes, strict=True)
        is_needed = np.isin(names, table.multiplied_by_slopes)
        return any(
            np.isnan(rows[:size, np.isin(names, group.covariates) & ~is_needed]).any()
            for (rows, size), group in zip(groups, table.of_samples, strict=True)
        )

    def resampled_clusters(self, settings: Settings) -> list[np.ndarray] | None:
        """Return, for each group, the cluster of each unit that a bootstrap counts, or None if it resamples cases."""
        return None

    def _check_variables(self, table: ParameterTable, auxiliary: tuple[str, ...]) -> None:
        population = self.population
        groups = zip(self.labels, population.sizes, table.of_samples, population.table.of_samples, strict=True)
        for label, size, group, available in groups:
            for name in (*group.observed, *table.moderators, *auxiliary):
                if name not in available.observed:
                    hint = suggestion(name, population.table.observed)
                    raise JaxsemError(f"The population{in_group(label)} has no variable '{name}'.{hint}")
            if size <= (variables := len(group.observed) + len(auxiliary)):
                raise JaxsemError(f"{size} cases{in_group(label)} are too few for {variables} variables.")
        if set(auxiliary) & set(table.observed) or len(set(auxiliary)) < len(auxiliary):
            raise JaxsemError("An auxiliary variable cannot be in the model too, or be named twice.")

    def bounded(self, table: ParameterTable, kind: str, settings: Settings, observed: Observed) -> ParameterTable:
        raise JaxsemError(
            f"bounds='{kind}' differ from sample to sample, which a study does not allow. Use bounds='pos.var', or "
            "lower() and upper() in the model text."
        )

    def reader(self, table: ParameterTable, settings: Settings) -> GeneratedSelection:
        """Return how the generated rows become the cases of this model."""
        self._check_variables(table, settings.auxiliary)
        names, others = (*table.columns, *settings.auxiliary), (*table.moderators, *settings.auxiliary)
        columns = np.array([self.population.table.observed.index(name) for name in names], np.int32)
        present = np.array([np.isin(names, (*group.observed, *others)) for group in table.of_samples])
        required = present & required_variables(names, settings.keep_incomplete, settings.required_covariates(table))
        incomplete = settings.keep_incomplete and any(self.population.mechanisms)
        rows, cuts = GeneratedSelection(columns, present, required, incomplete), self.population.thresholds
        if incomplete or not table.moderators or not set(table.moderators) <= set(cuts):
            return rows
        categories = [cuts[name].shape[1] + 1 if name in table.moderators else 1 for name in names]
        return _InConditions.of(rows, categories) if 2 * math.prod(categories) <= min(self.population.sizes) else rows

    def sample_of(self, least: int, table: ParameterTable, settings: Settings) -> GroupedCases:
        """Return a sample of at least so many cases, as the model's family reads and checks them."""
        return settings.family.cases(self.selection_of(least, table, settings), table)

    def selection_of(self, least: int, table: ParameterTable, settings: Settings) -> Selection:
        reader, sizes, groups = self.reader(table, settings), self.population.sizes_with(least), []
        drawn = drawn_sample(replace(self.drawer, sizes=sizes), PILOT_SEED, np.array(0))[..., reader.columns]
        for label, rows, required in zip(self.labels, drawn, reader.required, strict=True):
            used = np.flatnonzero(is_used(~np.isnan(rows.T), required))
            groups.append(GroupRows(label, table.columns, rows[used], used))
        return Selection(pd.DataFrame(), tuple(groups), table.columns, {})

    def reduce(self, table: ParameterTable, settings: Settings) -> Reduced:
        reader, sizes = self.reader(table, settings), self.population.sizes
        thresholds, coded = self.population.thresholds_on_moments, self.coded(table)
        mean, cov = moments_of_codes(self.population.moments, thresholds, self.population.table.observed, coded)
        both = reader.present[:, None] & reader.present[..., None]
        cov = np.where(both, cov[:, reader.columns][:, :, reader.columns], np.eye(len(reader.columns)))
        joint, pilot = MeanCov(mean[:, reader.columns] * reader.present, cov), self.pilot[0, : sizes[0]]
        moments = settings.family.of_cut_population(table, joint, thresholds)
        estimator = settings.family.estimator_for(settings.moments, table).checked(pilot[:, reader.columns])
        if not settings.has(Need.MOMENTS):
            cases, others = self.sample_of(PILOT_CASES, table, settings), len(table.columns) - len(table.observed)
            return Reduced(Observed(moments, cases.size, settings.conventions, others, estimator, cases))
        cases, auxiliary = reader.packed(self.pilot), len(settings.auxiliary)
        return Reduced(Observed(moments, np.array(sizes, float), settings.conventions, auxiliary, estimator, cases))
