"""What a study's estimates are scored against: the model fitted to the population, or to the estimator's limit."""

from dataclasses import replace
from functools import cached_property

import jax
import numpy as np

from jaxsem.api.analysis import Analysis
from jaxsem.api.batches.population_source import PILOT_SEED, PopulationSource
from jaxsem.api.first_stage import fit_moments
from jaxsem.api.fitted import Fitted
from jaxsem.api.parameter_tables import estimates_of
from jaxsem.batch.replication import drawn_sample
from jaxsem.batch.samples import Tabular
from jaxsem.errors import JaxsemError
from jaxsem.inference.ingredients import Method
from jaxsem.inference.solved import Solved
from jaxsem.linalg.vech import MeanCov
from jaxsem.pytree import Static
from jaxsem.sample.cases import Cases, pack_cases
from jaxsem.status import Status

_LIMIT_SAMPLES, _LIMIT_SIZE = 10, 40_000
# A discrepancy below this is the rounding error of a model that holds.
_EXACT = 1e-12


def fit_to(analysis: Analysis, moments: MeanCov) -> Fitted:
    """The model fitted to moments of no sample in particular, with the simplest inference."""
    criterion = analysis.settings.method.criterion
    estimator = "ml" if criterion.estimator == "fiml" else criterion.estimator
    criterion = replace(criterion, optimizer=None, estimator=estimator)
    observed = criterion.needed(replace(analysis.observed, estimated=moments, lost=np.array(0.0)))
    penalty = None if analysis.penalty is None else analysis.penalty._terms(analysis.specification)
    fitted = Fitted(analysis, Solved.fit(analysis.specification, Method(criterion), observed, penalty=penalty))
    if not fitted.converged:
        raise JaxsemError(f"The model cannot be fitted to the population itself. {fitted.problems[0]}")
    if penalty is None:
        fitted.require_identified("A study")
    return fitted


def average(moments: list[MeanCov]) -> MeanCov:
    return jax.tree.map(lambda *parts: np.mean(parts, 0), *moments)


class Targets:
    """The values of the estimated and defined parameters, without any penalty. They are found on first use."""

    def __init__(self, analysis: Analysis, source: PopulationSource, reader: Tabular) -> None:
        options = {name: value for name, value in analysis.options.items() if name != "penalty"}
        self._analysis, self._reader = replace(analysis, options=options), reader
        factor = max(_LIMIT_SIZE / sum(source.population.sizes), 1.0)
        self._large = replace(source.drawer, sizes=tuple(round(size * factor) for size in source.population.sizes))
        #: How many cases the estimator's own limit is found from; 0 where that is the population's value.
        self.limit_cases = (
            0 if analysis.settings.moments.estimates_covariance else _LIMIT_SAMPLES * sum(self._large.sizes)
        )

    @cached_property
    def population(self) -> np.ndarray:
        """At the population's moments."""
        return self._estimates_at(self._analysis.observed.estimated)

    @cached_property
    def limit(self) -> np.ndarray:
        """At the moments that the estimator tends to."""
        if not self.limit_cases:
            return self.population
        estimator = Static((self._analysis.observed.estimator,))
        fits = [fit_moments(estimator, self._large_sample(number)) for number in range(_LIMIT_SAMPLES)]
        if any((fit.status != Status.CONVERGED).any() for fit in fits):
            raise JaxsemError("The estimator's own limit cannot be found: its moments fail on a large sample.")
        return self._estimates_at(average([fit.moments for fit in fits]))

    def _large_sample(self, number: int) -> Cases:
        reader = self._reader
        drawn = drawn_sample(self._large, PILOT_SEED, np.array(number))[..., reader.columns]
        groups = []
        for rows, present, required in zip(drawn, reader.present, reader.required, strict=True):
            missing = np.isnan(rows) | ~present
            groups.append(np.where(missing, np.nan, rows)[~missing[:, required].any(1) & ~missing.all(1)])
        return pack_cases(groups, incomplete=reader.incomplete)

    def _estimates_at(self, moments: MeanCov) -> np.ndarray:
        analysis = self._analysis
        fitted = fit_to(analysis, moments)
        if fitted.solved.method.criterion.needs_cases and fitted.solved.basis.discrepancy > _EXACT:
            # A wrong model's best values depend on the weights, for which one sample of the study's size is too rough.
            cases = self._large_sample(0)
            observed = replace(analysis.observed, cases=cases, size=np.asarray(cases.count).sum(-1))
            fitted = fit_to(replace(analysis, reduced=replace(analysis.reduced, observed=observed)), moments)
        return estimates_of(fitted)[analysis.specification.is_estimated]
