"""One condition and one method of a Monte Carlo study: what it estimates, and the job that computes it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxsem.batch.populations.population import PILOT_SEED
from jaxsem.batch.populations.source import PopulationSource
from jaxsem.batch.running.chunks import draw_chunk, estimate_chunk
from jaxsem.batch.running.inner_bootstrap import AGAINST_POPULATION, AGAINST_TARGET, AGAINST_ZERO, WithBootstrap
from jaxsem.batch.running.job import Job, Results, is_long
from jaxsem.batch.running.looping import Looping
from jaxsem.batch.running.own_statistic import OwnStatistic, Recorded
from jaxsem.batch.running.solving import HostSearch
from jaxsem.batch.samples import Drawer, Reader
from jaxsem.batch.studies.generating_values import fits_exactly, generating_values, values_by_name
from jaxsem.batch.studies.large_samples import LargeSamples, average
from jaxsem.batch.studies.performance import estimator_performance, interval_performance
from jaxsem.corrections import Correction
from jaxsem.errors import JaxsemError
from jaxsem.families.needs import Need
from jaxsem.inference.analysis import Analysis
from jaxsem.inference.calibration import recipe_of
from jaxsem.inference.fitted import Fitted
from jaxsem.inference.parameters.bootstrap_intervals import solver_noise
from jaxsem.inference.significance.calibrated import CALIBRATED
from jaxsem.inference.significance.catalogue import BOLLEN_STINE, TESTS, Recipe, canonical, recipe_for
from jaxsem.inference.significance.difference import EMBEDDING, METHODS, Difference
from jaxsem.inference.significance.mean_structure import MeanStructureStatistic, require_testable
from jaxsem.inference.statistics.core import Errors
from jaxsem.inference.statistics.standard_errors import defined, standard_errors
from jaxsem.linalg.vech import MomentArrays
from jaxsem.model.base import ModelArrays
from jaxsem.model.factored import with_free_cells
from jaxsem.option_values import choice
from jaxsem.pipeline import comparison
from jaxsem.pipeline.fitting import fit, warm_candidate, with_estimator
from jaxsem.pipeline.run import Plan
from jaxsem.pytree import take

_PILOT_SAMPLES = 32
# Studies are run again and again, so they are compiled sooner than a bootstrap is.
_FEWEST_COMPILED = 500
_REPAYS_UNPADDED_CASES = 100
# The calibrated test takes about as long for so many products of two moments of a case as its program does to compile.
_REPAYS_UNPADDED_PRODUCTS = 2e10


class StudyDesign:
    """A study whose arguments have been checked. `wider` is the model that `analysis` is compared with, if any."""

    def __init__(
        self,
        arguments: Mapping[str, Any],
        source: PopulationSource,
        analysis: Analysis,
        wider: Analysis | None,
        tests: Sequence[str] | None,
        statistics: Mapping[str, Callable[..., Any] | Recorded],
    ) -> None:
        #: The arguments of `monte_carlo` that make this design again.
        self.arguments = arguments
        self.source, self.population, self.analysis, self.wider = source, source.population, analysis, wider
        self.reader = source.reader(analysis.table, analysis.settings)
        self.test_names = self._default_tests() if tests is None else tuple(tests)
        self._check_tests()
        rows = source.pilot[..., self.reader.columns[: len(analysis.table.columns)]]
        if statistics:
            analysis.settings.require("A statistic of your own", Need.CASES)
        if statistics and analysis.settings.se is Errors.BOOTSTRAP:
            raise JaxsemError("Your own statistics cannot see bootstrap errors. Run them in a study of their own.")
        self.own = {
            name: one if isinstance(one, Recorded) else OwnStatistic.checked(name, one, analysis, rows)
            for name, one in statistics.items()
        }
        #: The names of the tests, and then of the user's `own` statistics.
        self.columns = [*self.test_names, *self.own]
        if len(set(self.columns)) < len(self.columns):
            raise JaxsemError("A test or statistic is named twice.")
        self._large = LargeSamples(source, analysis, self.reader)
        self.is_robust = not analysis.settings.moments.estimates_covariance
        #: Whether the moments of its samples tend to the population's own.
        self.has_exact_moments = not self.is_robust and source.has_exact_moments(analysis.table)
        #: Whether the generating values are the `population_values`. In a study from an early release they are not.
        self.scores_generating_values = Correction.GENERATING_VALUES in analysis.settings.corrections

    def _default_tests(self) -> tuple[str, ...]:
        settings = self.analysis.settings
        of_model = () if settings.penalty or "none" in settings.tests else settings.shown_tests
        return of_model if self.wider is None else (*of_model, "compare")

    def _check_tests(self) -> None:
        if BOLLEN_STINE in map(canonical, self.test_names):
            raise JaxsemError("The Bollen-Stine test is not available inside each replication. Run it on .data(i).")
        if self.analysis.settings.penalty and self.test_names:
            raise JaxsemError("A penalized fit has no tests.")
        of_model = [name for name in self.test_names if _comparison_named(name) is None]
        if (len(of_model) < len(self.test_names)) != (self.wider is not None):
            raise JaxsemError("The test 'compare' and against=, the model to compare with, go together.")
        for name in of_model:
            self.analysis.check_test(name)

    @property
    def width(self) -> int:
        """How many numbers are kept of one replication."""
        return (2 + 2 * self.analysis.settings.resamples) * len(self.analysis.specification.names) + 4 * len(
            self.columns
        )

    # The job.

    def job(self, total: int, cells: float = 1) -> Job:
        """Return the job for so many replications, or refuse a model that cannot be fitted or compared as asked.

        The call has so many `cells` like it, which would share compiled programs.
        """
        settings = self.analysis.settings
        job = self._plain_job(total, cells, total * cells < _FEWEST_COMPILED and settings.se is not Errors.BOOTSTRAP)
        if settings.se is not Errors.BOOTSTRAP:
            return job
        inner = self._plain_job(total * settings.draws, cells)
        plan = replace(inner.plan, candidates=inner.plan.candidates[:1], wanted=(defined,), embedding=None)
        hypotheses = {AGAINST_ZERO: np.zeros_like(self.noise), AGAINST_TARGET: self.limit_values}
        if self.scores_generating_values:
            hypotheses[AGAINST_POPULATION] = self.reference_values
        return WithBootstrap(
            **vars(job),
            draws=settings.draws,
            inner=replace(inner, plan=plan, searches=inner.searches[:1], tests=(), total=total * settings.draws),
            clusters=self.source.resampled_clusters(settings),
            hypotheses=hypotheses,
            noise=self.noise,
        )

    def _plain_job(self, total: int, cells: float, is_short: bool = False) -> Job:
        analysis, settings, padded_drawer = self.analysis, self.analysis.settings, self.source.padded_drawer
        drawer: Drawer = self.source.drawer
        reader, observed, values = self.reader, analysis.observed, self.source.pilot.size
        # A user's own statistic sees the arrays, and so must not see any padding.
        compact = is_short or is_long(total, settings, cells) or bool(self.own) or padded_drawer is None
        compact |= total >= _REPAYS_UNPADDED_CASES and self._works_on_each_case(total)
        compact |= self.wider is not None and self.wider.table.padding != analysis.table.padding
        if not compact and padded_drawer is not None:
            drawer, observed = padded_drawer, analysis.specification.pad(observed)
            reader = reader.padded(len(reader.columns) + analysis.table.padding)
            values = sum(padded_drawer.generating.sizes) * padded_drawer.width
        bytes_each = 8 * (values + 4 * observed.estimated.vector().size)
        fits = self._warm_fits(drawer, reader, bytes_each, is_short)
        tests = (*(self._test(name, fits) for name in self.test_names), *(own.recipe for own in self.own.values()))
        errors = [standard_errors] * (settings.penalty is None and settings.se not in (Errors.NONE, Errors.BOOTSTRAP))
        wanted = tuple(dict.fromkeys([defined, *errors, *(need for test in tests for need in test.needs)]))
        model, *wider = (warm_candidate(fitted, compact=compact) for fitted in fits)
        plan = Plan(
            settings.method, (model._replace(model=_for_statistics(model.model)), *wider), wanted, settings.optimizer
        )
        if EMBEDDING.intersection(wanted):
            embedded = warm_candidate(comparison.embed(*fits), compact=compact)
            plan = replace(plan, embedding=(settings.family.matching, embedded))
        searches = tuple(map(HostSearch.of, fits, plan.candidates))
        template = observed.template()
        return Job(drawer, reader, template, plan, settings, searches, tests, bytes_each, total, is_short, cells)

    def _works_on_each_case(self, total: int) -> bool:
        """Whether the cases of padding would cost more than a program for this sample size does."""
        recipes = [recipe_for(name) for name in self.test_names if _comparison_named(name) is None]
        if self.reader.incomplete or any(Need.CASE_TERMS in recipe.requires for recipe in recipes):
            return True
        moments = self.analysis.specification.padded.outline.modelled.shape[1]
        products = total * sum(self.population.sizes) * moments**2
        return TESTS[CALIBRATED] in recipes and products > _REPAYS_UNPADDED_PRODUCTS

    def _typical_moments(self, drawer: Drawer, reader: Reader, bytes_each: int, is_short: bool) -> MomentArrays:
        """Return what the estimator of moments gives on average, which is the place for each replication to start."""
        observed = self.analysis.observed
        if self.has_exact_moments:
            return observed.estimated
        looping = Looping.for_short_batch(bytes_each, 1) if is_short else Looping.for_this_machine(bytes_each)
        found = []
        for first in range(0, _PILOT_SAMPLES, looping.capacity):
            chunk, slots = looping.deal(np.arange(first, min(first + looping.capacity, _PILOT_SAMPLES)))
            with looping.choosing_programs():
                drawn = draw_chunk.on_device(looping, drawer, PILOT_SEED, chunk)
                fits = estimate_chunk(looping, observed.estimator, reader, chunk >= 0, drawn).fit
            found += [take(fits.moments, slot) for slot in slots if not fits.status[slot].any()]
        return average(found) if found else observed.estimated

    def _warm_fits(self, drawer: Drawer, reader: Reader, bytes_each: int, is_short: bool) -> list[Fitted]:
        """Return the fits of the model, and of any wider one, from which each replication starts."""
        moments = self.analysis.specification.trim(self._typical_moments(drawer, reader, bytes_each, is_short))
        fits = [_fit_to(self.analysis, moments)]
        if self.wider is not None:
            fits.append(_fit_to(self._wider_on_same_cases(self.wider), moments))
            self._check_wider(comparison.in_order(*fits)[0] is fits[0])
            comparison.embed(*fits)
        return fits

    def _wider_on_same_cases(self, wider: Analysis) -> Analysis:
        variables = self.analysis.table.observed
        if set(wider.table.observed) != set(variables):
            raise JaxsemError("The model and the one it is compared with must have the same observed variables.")
        return replace(wider, specification=wider.specification.ordered(variables), observed=self.analysis.observed)

    @staticmethod
    def _check_wider(is_wider: bool) -> None:
        if not is_wider:
            raise JaxsemError("against must be the wider model, with fewer degrees of freedom than the model itself.")

    def _difference(self, restricted: Fitted, general: Fitted, method: str | None) -> Difference:
        return comparison.difference_for(restricted, general, method)

    def _test(self, name: str, fits: list[Fitted]) -> Recipe | Difference:
        if (method := _comparison_named(name)) is not None:
            assert self.wider is not None
            # The method suits the study's own settings, and not the simpler ones with which the population was fitted.
            restricted, general = (
                _with_settings(fitted, analysis)
                for fitted, analysis in zip(fits, (self.analysis, self.wider), strict=True)
            )
            return self._difference(restricted, general, choice("method", method, METHODS) if method else None)
        if any(isinstance(need, MeanStructureStatistic) for need in recipe_for(name).needs):
            origins = self.analysis.path_specification("This test").layout.model.origins
            require_testable(self.analysis.table.present.sum() - origins.sum())
        return recipe_of(self.analysis, name, fits[0].basis.df)

    # What the estimates are scored against.

    def performance(
        self, results: Results, used: np.ndarray, level: float, *, of_target: bool
    ) -> Iterator[dict[str, float]]:
        """Yield how well each parameter's generating value, or its limit, was estimated in the `used` replications."""
        if of_target or not self.scores_generating_values:
            references, key, precision = self.limit_values, AGAINST_TARGET, self._limit_precision
        else:
            references, key = self.reference_values, AGAINST_POPULATION
            precision = self._limit_precision if self.is_robust else 0.0
        for column, reference in enumerate(references):
            estimates = results["estimates"][used, column]
            errors = results["se"][used, column] if "se" in results else estimates * np.nan
            finite = np.isfinite(estimates)
            row = {"population": self.population_values[column], "target": self.limit_values[column]}
            row |= {"reference": reference}
            row |= estimator_performance(estimates[finite], errors[finite], reference, level, precision)
            if AGAINST_ZERO in results:
                pvalues = (results[name][used, column] for name in (key, AGAINST_ZERO))
                row |= interval_performance(*pvalues, level=level)
            yield row | {"used": int(finite.sum())}

    @property
    def _limit_precision(self) -> float:
        """The variance of the `limit_values` from simulation, as a share of that of one replication."""
        return 0.0 if self.has_exact_moments else sum(self.population.sizes) / self._large.cases

    @cached_property
    def population_values(self) -> np.ndarray:
        """The generating values of the free and defined parameters, on the model's scale."""
        if not self.scores_generating_values:
            return estimates_of(self.population_fit)
        if not self.population.has_exact_moments:
            return values_by_name(self.population, self.analysis.specification)
        ones = [1.0] * len(self.population.sizes)
        return generating_values(self.population, self.population_fit, self._large.codes, ones)

    @cached_property
    def reference_values(self) -> np.ndarray:
        """The same with the multiple of the covariances that robust moments estimate in the cases without outliers."""
        if not self.scores_generating_values:
            return self.limit_values
        if not (self.is_robust and self.population.has_exact_moments):
            return self.population_values
        fitted = self._fit_at(self._large.multiplied)
        return generating_values(self.population, fitted, self._large.codes, self._large.multiples.tolist())

    @cached_property
    def limit_values(self) -> np.ndarray:
        """The parameters of the model fitted to the moments that the estimator tends to."""
        if self.has_exact_moments:
            return estimates_of(self.population_fit)
        is_multiple = self.scores_generating_values and self._large.tend_to_multiple
        return estimates_of(self._fit_at(self._large.multiplied if is_multiple else self._large.moments))

    @cached_property
    def noise(self) -> np.ndarray:
        """The size of the solver's error in each free and defined parameter."""
        return solver_noise(_fit_to(self.analysis, self.analysis.observed.estimated))

    @cached_property
    def population_fit(self) -> Fitted:
        """The model fitted, without any penalty, to the population's moments."""
        return self._fit_at(self.analysis.observed.estimated)

    def _fit_at(self, moments: MomentArrays) -> Fitted:
        analysis = replace(self.analysis, settings=replace(self.analysis.settings, penalty=None))
        fitted = _fit_to(analysis, moments)
        if fitted.settings.estimator.needs_cases and not fits_exactly(fitted):
            # A wrong model's best values depend on the weights, for which one sample of the study's size is too rough.
            observed = analysis.observed.of_cases(self._large.first(), moments)
            fitted = _fit_to(replace(analysis, observed=observed), moments)
        return fitted


def _for_statistics(model: ModelArrays) -> ModelArrays:
    """Return the model with what shortens its statistics, and with no mask of covariates if it has none."""
    if not np.any(model.outline.exogenous):
        model = replace(model, outline=replace(model.outline, exogenous=None))  # type: ignore[type-var]
    return with_free_cells(model)


def estimates_of(fitted: Fitted) -> np.ndarray:
    return fitted.estimates[fitted.specification.is_estimated]


def _comparison_named(name: str) -> str | None:
    """Return `mixture` for `compare.mixture`, nothing for `compare`, and None for a test of the model itself."""
    first, _, method = canonical(name).replace(":", ".").partition(".")
    return method if first == "compare" else None


def _fit_to(analysis: Analysis, moments: MomentArrays) -> Fitted:
    """Fit the model to moments of no sample in particular, with the simplest inference."""
    settings = with_estimator(analysis.settings, analysis.settings.estimator.for_moments())
    conventions = replace(analysis.observed.conventions, unbiased=np.array(0.0), unbiased_matrix=None)
    observed = settings.estimator.needed(replace(analysis.observed, estimated=moments, conventions=conventions))
    return fit_to_population(replace(analysis, settings=settings, observed=observed))


def fit_to_population(analysis: Analysis, first: np.ndarray | None = None) -> Fitted:
    """Fit the model without errors or tests, or refuse it. `first` is a θ to start from."""
    settings = with_estimator(analysis.settings, analysis.settings.estimator)
    fitted = fit(replace(analysis, settings=settings), first)
    if not fitted.converged:
        raise JaxsemError(f"The model cannot be fitted to the population itself. {fitted.failure()}")
    if settings.penalty is None:
        fitted.require_identified("A study", at_minimum=False)
    return fitted


def _with_settings(fitted: Fitted, analysis: Analysis) -> Fitted:
    again = Fitted(replace(analysis, specification=fitted.specification), fitted.outcome)
    again.known = fitted.known
    return again
