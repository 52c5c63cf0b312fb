"""One condition and one method of a Monte Carlo study, checked and turned into a job."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxsem.api import comparison
from jaxsem.api.analysis import Analysis, prepare
from jaxsem.api.batch_tests import DifferenceTest, ModelTest, OwnStatistic, OwnTest
from jaxsem.api.first_stage import fit_moments
from jaxsem.api.fitted import Fitted
from jaxsem.api.inputs import Reduced, Source, observed_from
from jaxsem.api.mean_structure import require_testable
from jaxsem.api.options import MODEL_OPTIONS, flag, named_options
from jaxsem.api.parameter_tables import estimates_of
from jaxsem.api.population import Population
from jaxsem.api.resampling import drawn_sample
from jaxsem.api.running import design_of, digest
from jaxsem.api.settings import BOLLEN_STINE, ROWS, Settings
from jaxsem.api.specify import model_source
from jaxsem.api.user_functions import checked_estimator
from jaxsem.data.names import in_group
from jaxsem.errors import JaxsemError, suggestion
from jaxsem.estimation.criterion import Criterion
from jaxsem.estimation.observed import Observed
from jaxsem.inference.catalogue import MeanStructureStatistic, canonical, recipe_for
from jaxsem.inference.ingredients import Method
from jaxsem.inference.solved import Solved
from jaxsem.linalg.vech import MeanCov
from jaxsem.model.table import ParameterTable
from jaxsem.moments.cases import pack_cases
from jaxsem.pytree import Static
from jaxsem.simulation.job import Job, member_from, seed_words
from jaxsem.simulation.looping import Looping
from jaxsem.simulation.replication import Plan, draw_chunk, estimate_chunk, read_cases
from jaxsem.simulation.samples import Tabular
from jaxsem.status import Status
from jaxsem.tracing import shape_text, trace_once

# Samples that stand in for the population use a seed of their own, so that nothing depends on the study's.
_PILOT_SEED = seed_words(0x9E3779B97F4A7C15)
_PILOT_SAMPLES = 32
_LIMIT_SAMPLES, _LIMIT_SIZE = 10, 40_000


class _PopulationSource(Source):
    """Stands for the samples while a study is checked: it has the population's moments and one sample's cases."""

    def __init__(self, population: Population) -> None:
        self.population, self.labels, self.drawer = population, population.labels, population.drawer()
        self.evidence, self.wants_means = ROWS, len(self.labels) > 1
        self.pilot = drawn_sample(self.drawer, _PILOT_SEED, np.array(0))

    def reader(self, table: ParameterTable, settings: Settings) -> Tabular:
        known, names = self.population.table.observed, (*table.observed, *settings.auxiliary)
        for label, size, group, available in zip(
            self.labels, self.population.sizes, table.groups, self.population.table.groups, strict=True
        ):
            for name in (*group.observed, *settings.auxiliary):
                if name not in available.observed:
                    raise JaxsemError(
                        f"The population{in_group(label)} has no variable '{name}'.{suggestion(name, known)}"
                    )
            if size <= len(group.observed):
                raise JaxsemError(f"{size} cases{in_group(label)} are too few for {len(group.observed)} variables.")
        if len(set(names)) < len(names):
            raise JaxsemError("A variable of the model cannot be auxiliary too.")
        present = np.array(
            [[name in (*group.observed, *settings.auxiliary) for name in names] for group in table.groups]
        )
        covariates = np.array([[name in group.covariates for name in names] for group in table.groups])
        required = covariates & (table.fixed_x and settings.missing == "ml") if settings.keep_incomplete else present
        holes = settings.keep_incomplete and any(self.population.mechanisms)
        return Tabular(np.array([known.index(name) for name in names], np.int32), present, required, holes)

    def reduce(self, table: ParameterTable, settings: Settings) -> Reduced:
        reader, (mean, cov) = self.reader(table, settings), self.population.moments
        both = reader.present[:, None] & reader.present[..., None]
        cov = np.where(both, cov[:, reader.columns][:, :, reader.columns], np.eye(len(reader.columns)))
        moments = MeanCov(mean[:, reader.columns] * reader.present, cov)
        estimator = checked_estimator(settings.moments, self.pilot[0, : self.population.sizes[0]][:, reader.columns])
        cases = read_cases(reader, self.pilot)
        return Reduced(
            observed_from(
                moments, self.population.sizes, len(table.observed), settings, estimator=estimator, cases=cases
            )
        )


def _fit_to(analysis: Analysis, moments: MeanCov) -> Fitted:
    """The model fitted to moments of no sample in particular, with the simplest inference."""
    criterion = analysis.settings.method.criterion
    criterion = replace(
        criterion, optimizer=None, estimator="ml" if criterion.estimator == "fiml" else criterion.estimator
    )
    observed: Observed = replace(analysis.observed, estimated=moments, lost=np.array(0.0))
    observed = observed if criterion.needs_cases else observed.moments_only()
    penalty = None if analysis.penalty is None else analysis.penalty._terms(analysis.specification)
    fitted = Fitted(analysis, Solved.fit(analysis.specification, Method(criterion), observed, penalty=penalty))
    if not fitted.converged:
        raise JaxsemError(f"The model cannot be fitted to the population itself. {fitted.problems[0]}")
    if penalty is None:
        fitted.require_identified("A study")
    return fitted


@dataclass(frozen=True)
class Condition:
    """The arguments of `monte_carlo` for one cell of a grid."""

    population: Population
    model: Any
    options: Mapping[str, Any]
    tests: tuple[str, ...] | None
    against: Any
    statistics: Mapping[str, Any]
    growth: bool


class StudyDesign:
    """A `Condition` whose options have been checked. The costly parts are made on first use."""

    def __init__(self, condition: Condition) -> None:
        self.condition, self.population, options = condition, condition.population, condition.options
        self.source = _PopulationSource(self.population)
        model = condition.model
        if model is None:
            model = self.population.freed(std_lv=flag("std_lv", options.get("std_lv", False)), growth=condition.growth)
        self.analysis = prepare(model_source(model), self.source, options, growth=condition.growth)
        settings = self.analysis.settings
        self.reader = self.source.reader(self.analysis.specification.table, settings)
        default = () if self.analysis.penalty or "none" in settings.tests else ("standard", *settings.tests)
        self.test_names = (
            (*default, *["compare"] * (condition.against is not None)) if condition.tests is None else condition.tests
        )
        if settings.se == "bootstrap" or BOLLEN_STINE in map(canonical, self.test_names):
            raise JaxsemError("A bootstrap inside each replication is not supported. Run one on .data(i).")
        if self.analysis.penalty and self.test_names:
            raise JaxsemError("A penalized fit has no tests.")
        compared = [name for name in self.test_names if _comparison_method(name) is not None]
        if bool(compared) != (condition.against is not None):
            raise JaxsemError("The test 'compare' and against=, the model to compare with, go together.")
        for name in set(self.test_names) - set(compared):
            self.analysis.check_test(name)
        self.wider = None if condition.against is None else self._wider()
        self.own = {name: self._own_statistic(name, function) for name, function in condition.statistics.items()}
        self.columns = [*self.test_names, *self.own]
        if len(set(self.columns)) < len(self.columns):
            raise JaxsemError("A test or statistic is named twice.")

    def _wider(self) -> Analysis:
        against = self.condition.against
        changes = dict(against) if isinstance(against, Mapping) else {"model": against}
        model = model_source(changes.pop("model", self.analysis.model))
        options = {**self.condition.options, **named_options(changes, MODEL_OPTIONS, "to against")}
        if not options.get("group_equal") and "group_partial" not in changes:
            options.pop("group_partial", None)
        return prepare(model, self.source, options, growth=self.condition.growth)

    def _own_statistic(self, name: str, function: Any) -> OwnStatistic:
        specification, subject = self.analysis.specification, f"The statistic '{name}'"
        if not callable(function):
            raise JaxsemError(f"{subject} must be a function of one replication.")
        size, defined = len(specification.tight.outline.free), len(specification.table.definitions)
        places = (*(row.index for row in specification.estimated_rows), *range(size, size + defined))
        own, moments = OwnStatistic(function, tuple(specification.names), places), self.analysis.observed.unscaled
        rows = self.source.pilot[..., self.reader.columns[: self.analysis.observed.variables]]
        example = own.replicate(np.ones(size + defined), np.ones(size + defined), (moments, moments), rows, 1.0, 1.0)
        shapes, traced = trace_once(subject, function, example)
        if getattr(shapes, "shape", None) != ():
            raise JaxsemError(f"{subject} must return one number; it returns {shape_text(shapes)}.")
        return replace(own, traced=traced)

    def identity(self) -> dict[str, Any]:
        """What a checkpoint must agree in. Sums over one sample stand for the population and its generators."""
        sample = np.nan_to_num(self.source.pilot)
        weights = np.cos(np.arange(sample.size)).reshape(sample.shape)
        return {
            "kind": "monte_carlo",
            "sizes": list(self.population.sizes),
            "population": [float(np.abs(sample).sum()), float(((sample * weights) ** 2).sum())],
            "generators": digest(self.population.distributions, self.population.mechanisms),
            "tests": digest(list(map(canonical, self.test_names)), [own.traced for own in self.own.values()]),
            "against": None if self.wider is None else design_of(self.wider)["model"],
        } | design_of(self.analysis)

    @property
    def _bytes_each(self) -> int:
        return int(self.source.pilot.nbytes + 2 * self.analysis.observed.estimated.cov.nbytes)

    def _typical_moments(self) -> MeanCov:
        """What the estimator of moments gives on average: the place for each replication to start."""
        if self.analysis.settings.moments.estimates_covariance:
            return self.analysis.observed.estimated
        looping, estimator, found = (
            Looping.for_this_machine(self._bytes_each),
            Static((self.analysis.observed.estimator,)),
            [],
        )
        for first in range(0, _PILOT_SAMPLES, looping.capacity):
            chunk, slots = looping.spread(np.arange(first, min(first + looping.capacity, _PILOT_SAMPLES)))
            drawn = draw_chunk.on_device(looping, self.source.drawer, _PILOT_SEED, chunk)
            fits = estimate_chunk(looping, estimator, self.reader, chunk >= 0, drawn)
            found += [MeanCov(*(part[slot] for part in fits.moments)) for slot in slots if not fits.status[slot].any()]
        return _average(found) if found else self.analysis.observed.estimated

    def job(self) -> Job:
        analysis, moments = self.analysis, self._typical_moments()
        fits = [_fit_to(analysis, moments)]
        solved, embedding = [fits[0].solved], None
        if self.wider is not None:
            wider = self._fit_wider(fits[0], moments)
            if comparison.in_order(fits[0], wider)[0] is wider:
                raise JaxsemError(
                    "against must be the wider model, with fewer degrees of freedom than the model itself."
                )
            fits.append(wider)
            specification, outcome = comparison.embed(fits[0], wider)
            solved.append(Solved(specification, wider.solved.method, fits[0].solved.observed, wider.solved.outcome))
            implied = replace(solved[0].observed.moments_only(), estimated=solved[0]["implied"], given_weight=None)
            embedding = member_from(Solved(specification, Method(Criterion()), implied, outcome))
        tests: list[Any] = [self._test(name, fits) for name in self.test_names] + [
            OwnTest(own) for own in self.own.values()
        ]
        errors = ("se", "defined_se") * (analysis.penalty is None and analysis.settings.se != "none")
        wanted = tuple(dict.fromkeys(["defined", *errors, *(need for test in tests for need in test.needs)]))
        template = replace(analysis.observed, estimated=None, size=None, cases=None)  # type: ignore[arg-type]
        members = tuple(member_from(one, analysis.penalty) for one in solved)
        plan = Plan(analysis.settings.method, template, self.reader, members, wanted, embedding)
        specifications, dfs = tuple(one.specification for one in solved), tuple(fit.solved.basis.df for fit in fits)
        return Job(self.source.drawer, plan, specifications, dfs, tuple(tests), self._bytes_each, analysis.penalty)

    def _fit_wider(self, fitted: Fitted, moments: MeanCov) -> Fitted:
        assert self.wider is not None
        names, own = self.wider.specification.table.observed, fitted.table.observed
        if set(names) != set(own):
            raise JaxsemError("The model and the one it is compared with must have the same observed variables.")
        specification = self.wider.specification.ordered(own)
        return _fit_to(replace(self.wider, specification=specification, reduced=self.analysis.reduced), moments)

    def _test(self, name: str, fits: list[Fitted]) -> ModelTest | DifferenceTest:
        if (method := _comparison_method(name)) is not None:
            return DifferenceTest(comparison.comparison_method(method or None, *fits), comparison.scaling_trace(*fits))
        if any(isinstance(need, MeanStructureStatistic) for need in recipe_for(name).needs):
            outline, origins = (
                fits[0].solved.model.outline,
                fits[0].path_specification("This test").layout.model.origins,
            )
            require_testable(outline.present.sum() - origins.sum())
        return ModelTest(name)

    def _estimates_at(self, moments: MeanCov) -> np.ndarray:
        fitted = _fit_to(
            replace(self.analysis, options={k: v for k, v in self.analysis.options.items() if k != "penalty"}), moments
        )
        return estimates_of(fitted)[
            [row.index >= 0 for row in fitted.table.rows] + [True] * len(fitted.table.definitions)
        ]

    @cached_property
    def population_values(self) -> np.ndarray:
        """The model's parameters at the population's moments."""
        return self._estimates_at(self.analysis.observed.estimated)

    @property
    def limit_cases(self) -> int:
        """How many cases the estimator's own limit is found from; 0 where that is the population's value."""
        return 0 if self.analysis.settings.moments.estimates_covariance else _LIMIT_SAMPLES * sum(self._limit_sizes)

    @property
    def _limit_sizes(self) -> tuple[int, ...]:
        factor = max(_LIMIT_SIZE / sum(self.population.sizes), 1.0)
        return tuple(round(size * factor) for size in self.population.sizes)

    @cached_property
    def target_values(self) -> np.ndarray:
        """The estimator's own limit."""
        if not self.limit_cases:
            return self.population_values
        drawer, reader, found = replace(self.source.drawer, sizes=self._limit_sizes), self.reader, []
        for number in range(_LIMIT_SAMPLES):
            drawn = np.where(
                reader.present[:, None],
                drawn_sample(drawer, _PILOT_SEED, np.array(number))[..., reader.columns],
                np.nan,
            )
            groups = [
                rows[~np.isnan(rows[:, needed]).any(1) & ~np.isnan(rows).all(1)]
                for rows, needed in zip(drawn, reader.required, strict=True)
            ]
            fit = fit_moments(
                Static((self.analysis.observed.estimator,)), pack_cases(groups, incomplete=reader.incomplete)
            )
            if (fit.status != Status.CONVERGED).any():
                raise JaxsemError("The estimator's own limit cannot be found: its moments fail on a large sample.")
            found.append(fit.moments)
        return self._estimates_at(_average(found))


def _average(moments: list[MeanCov]) -> MeanCov:
    return jax.tree.map(lambda *parts: np.mean(parts, 0), *moments)


def _comparison_method(name: str) -> str | None:
    """For `compare.mixture`, `mixture`; for `compare`, nothing; and None for a test of the model itself."""
    first, _, method = canonical(name).replace(":", ".").partition(".")
    return method if first == "compare" else None
