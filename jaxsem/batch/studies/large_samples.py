"""What a study cannot compute exactly, from samples so large that they stand in for the population."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np

from jaxsem.batch.generators import Normal
from jaxsem.batch.populations.population import PILOT_SEED, Population
from jaxsem.batch.populations.source import PopulationSource
from jaxsem.batch.populations.thresholds import Code
from jaxsem.batch.populations.two_level import ClusteredPopulation
from jaxsem.batch.running.chunks import drawn_sample
from jaxsem.batch.samples import Generating
from jaxsem.errors import JaxsemError
from jaxsem.inference.analysis import Analysis
from jaxsem.linalg.units import in_units, standard_deviations
from jaxsem.linalg.vech import M, MeanCov
from jaxsem.moments.first_stage import fit_moments
from jaxsem.sample.cases import GroupedCases
from jaxsem.sample.selection import GeneratedSelection
from jaxsem.status import Status

_SAMPLES, _LEAST_CASES = 10, 40_000


@dataclass
class LargeSamples:
    source: PopulationSource
    analysis: Analysis
    reader: GeneratedSelection

    @cached_property
    def _sizes(self) -> tuple[int, ...]:
        return self.source.population.sizes_with(_LEAST_CASES)

    @property
    def cases(self) -> int:
        """The number of cases in all the samples."""
        return _SAMPLES * sum(self._sizes)

    def _samples(self, drawer: Generating) -> Iterator[np.ndarray]:
        large = replace(drawer, sizes=self._sizes)
        return (drawn_sample(large, PILOT_SEED, np.array(number)) for number in range(_SAMPLES))

    def first(self) -> GroupedCases:
        return self.reader.packed(next(self._samples(self.source.drawer)))

    def _limit(self, drawer: Generating) -> MeanCov:
        estimator = self.analysis.observed.estimator
        fits = [fit_moments(estimator, self.reader.packed(rows)) for rows in self._samples(drawer)]
        if any((fitted.status != Status.CONVERGED).any() for fitted in fits):
            raise JaxsemError("The estimator's own limit cannot be found: its moments fail on a large sample.")
        return average([fitted.moments for fitted in fits])

    @cached_property
    def moments(self) -> MeanCov:
        """The moments that the study's estimator tends to."""
        return self._limit(self.source.drawer)

    @cached_property
    def _clean(self) -> Population:
        population = self.source.population
        return replace(population, distributions=[distribution.clean for distribution in population.distributions])

    @cached_property
    def multiples(self) -> np.ndarray:
        """The multiple of each group's covariance matrix that robust moments come nearest to, without outliers."""
        has_outliers = self._clean.distributions != self.source.population.distributions
        limit = self._limit(self._clean.drawer()) if has_outliers else self.moments
        true = self.analysis.observed.estimated
        units, present = standard_deviations(true.cov), self.reader.present
        ratios = np.linalg.solve(in_units(true.cov, units), in_units(limit.cov, units)).diagonal(0, 1, 2)
        return ratios.mean(1, where=present)

    @property
    def multiplied(self) -> MeanCov:
        """The population's moments, with those `multiples` of its covariances."""
        mean, cov = self.analysis.observed.estimated
        present = self.reader.present[:, None] & self.reader.present[..., None]
        return MeanCov(mean, np.where(present, self.multiples[:, None, None] * cov, cov))

    @property
    def tend_to_multiple(self) -> bool:
        """Whether the estimator's limit is known to be `multiplied`, which has less error than `moments`."""
        population = self.source.population
        is_altered = population.thresholds or any(population.products) or any(population.mechanisms)
        is_altered = is_altered or not population.has_exact_moments
        is_elliptical = all(distribution.is_elliptical for distribution in population.distributions)
        return is_elliptical and not is_altered and not isinstance(population, ClusteredPopulation)

    @cached_property
    def codes(self) -> list[dict[str, Code]]:
        """The codes, in each group and without outliers, of the latent responses that the model takes for numbers."""
        population, table = self._clean, self.analysis.table
        names = [name for name in self.source.coded(table) if name in table.observed]
        is_normal = not population.covariates and all(shape == Normal() for shape in population.distributions)
        if names and not is_normal:
            complete = replace(population, mechanisms=[None] * len(self._sizes))
            responses = np.stack(list(self._samples(complete.drawer(cuts_responses=False))))
        codes: list[dict[str, Code]] = [{} for _ in self._sizes]
        for name in names:
            place = population.table.observed.index(name)
            groups = zip(population.thresholds[name], *population.moments, strict=True)
            for group, (cuts, mean, cov) in enumerate(groups):
                if is_normal:
                    codes[group][name] = Code.of_normal(mean[place], cov[place, place], cuts)
                else:
                    codes[group][name] = Code.of_sample(responses[:, group, : self._sizes[group], place].ravel(), cuts)
        return codes


def average(moments: list[M]) -> M:
    return jax.tree.map(lambda *parts: np.mean(parts, 0), *moments)
