"""A population in the place of data, so that a study is checked as a call of `sem` is."""

import numpy as np

from jaxsem.api.batches.population import Population
from jaxsem.api.inputs import Reduced, Source, observed_from
from jaxsem.api.settings import ROWS, Settings
from jaxsem.api.user_functions import checked_estimator
from jaxsem.batch.job import seed_words
from jaxsem.batch.replication import drawn_sample, read_cases
from jaxsem.batch.samples import Tabular
from jaxsem.data.names import in_group
from jaxsem.errors import JaxsemError, suggestion
from jaxsem.linalg.vech import MeanCov
from jaxsem.model.table import ParameterTable
from jaxsem.storage.identity import Identity, population_identity

# Samples that stand in for the population use a seed of their own, so that nothing depends on the study's.
PILOT_SEED = seed_words(0x9E3779B97F4A7C15)


class PopulationSource(Source):
    """Has the population's moments, and the cases of one `pilot` sample."""

    def __init__(self, population: Population) -> None:
        self.population, self.labels, self.drawer = population, population.labels, population.drawer()
        self.evidence, self.wants_means = ROWS, len(self.labels) > 1
        self.pilot = drawn_sample(self.drawer, PILOT_SEED, np.array(0))

    def _check_variables(self, table: ParameterTable, auxiliary: tuple[str, ...]) -> None:
        population = self.population
        groups = zip(self.labels, population.sizes, table.groups, population.table.groups, strict=True)
        for label, size, group, available in groups:
            for name in (*group.observed, *auxiliary):
                if name not in available.observed:
                    hint = suggestion(name, population.table.observed)
                    raise JaxsemError(f"The population{in_group(label)} has no variable '{name}'.{hint}")
            if size <= (variables := len(group.observed) + len(auxiliary)):
                raise JaxsemError(f"{size} cases{in_group(label)} are too few for {variables} variables.")
        if set(auxiliary) & set(table.observed) or len(set(auxiliary)) < len(auxiliary):
            raise JaxsemError("An auxiliary variable cannot be in the model too, or be named twice.")

    def reader(self, table: ParameterTable, settings: Settings) -> Tabular:
        """How the generated rows become the cases of this model."""
        self._check_variables(table, settings.auxiliary)
        names = (*table.observed, *settings.auxiliary)
        columns = np.array([self.population.table.observed.index(name) for name in names], np.int32)
        present = np.array([np.isin(names, (*group.observed, *settings.auxiliary)) for group in table.groups])
        if not settings.keep_incomplete:
            return Tabular(columns, present, present, False)
        covariates = np.array([[name in group.covariates for name in names] for group in table.groups])
        required = covariates & (table.fixed_x and settings.missing == "ml")
        return Tabular(columns, present, required, any(self.population.mechanisms))

    def reduce(self, table: ParameterTable, settings: Settings) -> Reduced:
        reader, sizes, (mean, cov) = self.reader(table, settings), self.population.sizes, self.population.moments
        both = reader.present[:, None] & reader.present[..., None]
        cov = np.where(both, cov[:, reader.columns][:, :, reader.columns], np.eye(len(reader.columns)))
        moments = MeanCov(mean[:, reader.columns] * reader.present, cov)
        estimator = checked_estimator(settings.moments, self.pilot[0, : sizes[0]][:, reader.columns])
        cases = read_cases(reader, self.pilot)
        return Reduced(observed_from(moments, sizes, len(table.observed), settings, estimator=estimator, cases=cases))

    def identity(self) -> Identity:
        """Return what tells two populations apart in a checkpoint."""
        one = self.population
        return population_identity(
            one.sizes, one.table.observed, one.moments, one.distributions, one.mechanisms, self.pilot
        )
