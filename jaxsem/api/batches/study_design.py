"""One condition and one method of a Monte Carlo study, checked."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxsem.api.analysis import Analysis, prepare
from jaxsem.api.batches.batch_tests import OwnStatistic
from jaxsem.api.batches.population import Population
from jaxsem.api.batches.population_source import PopulationSource
from jaxsem.api.batches.running import design_of
from jaxsem.api.batches.study_targets import Targets
from jaxsem.api.options import MODEL_OPTIONS, flag, named_options
from jaxsem.api.settings import BOLLEN_STINE
from jaxsem.api.specify import model_source
from jaxsem.errors import JaxsemError
from jaxsem.inference.catalogue import canonical
from jaxsem.storage.identity import Identity, study_identity
from jaxsem.tracing import shape_text, trace_once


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
    """A `Condition` whose options have been checked. `columns` name its tests, then the user's `own` statistics."""

    def __init__(self, condition: Condition) -> None:
        self.condition, self.population, options = condition, condition.population, condition.options
        self.source = PopulationSource(self.population)
        model = condition.model
        if model is None:
            model = self.population.freed(std_lv=flag("std_lv", options.get("std_lv", False)), growth=condition.growth)
        self.analysis = prepare(model_source(model), self.source, options, growth=condition.growth)
        self.reader = self.source.reader(self.analysis.specification.table, self.analysis.settings)
        self.targets = Targets(self.analysis, self.source, self.reader)
        self.test_names = self._default_tests() if condition.tests is None else condition.tests
        self._check_tests()
        self.wider = None if condition.against is None else self._wider()
        self.own = {name: self._own_statistic(name, function) for name, function in condition.statistics.items()}
        self.columns = [*self.test_names, *self.own]
        if len(set(self.columns)) < len(self.columns):
            raise JaxsemError("A test or statistic is named twice.")

    def _default_tests(self) -> tuple[str, ...]:
        named = self.analysis.settings.tests
        of_model = () if self.analysis.penalty or "none" in named else ("standard", *named)
        return of_model if self.condition.against is None else (*of_model, "compare")

    def _check_tests(self) -> None:
        if self.analysis.settings.se == "bootstrap" or BOLLEN_STINE in map(canonical, self.test_names):
            raise JaxsemError("A bootstrap inside each replication is not supported. Run one on .data(i).")
        if self.analysis.penalty and self.test_names:
            raise JaxsemError("A penalized fit has no tests.")
        of_model = [name for name in self.test_names if comparison_named(name) is None]
        if (len(of_model) < len(self.test_names)) != (self.condition.against is not None):
            raise JaxsemError("The test 'compare' and against=, the model to compare with, go together.")
        for name in of_model:
            self.analysis.check_test(name)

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
        places = (*specification.places, *range(size, size + defined))
        own, moments = OwnStatistic(function, tuple(specification.names), places), self.analysis.observed.unscaled
        rows = self.source.pilot[..., self.reader.columns[: self.analysis.observed.variables]]
        example = own.replicate(np.ones(size + defined), np.ones(size + defined), (moments, moments), rows, 1.0, 1.0)
        shapes, traced = trace_once(subject, function, example)
        if getattr(shapes, "shape", None) != ():
            raise JaxsemError(f"{subject} must return one number; it returns {shape_text(shapes)}.")
        return replace(own, traced=traced)

    def identity(self) -> Identity:
        """What a checkpoint must agree in."""
        tests, statistics = list(map(canonical, self.test_names)), [own.traced for own in self.own.values()]
        against = None if self.wider is None else self.wider.specification.table
        recorded = study_identity(tests, statistics, against, self.analysis.settings.scaled_test)
        return recorded | self.source.identity() | design_of(self.analysis)


def comparison_named(name: str) -> str | None:
    """For `compare.mixture`, `mixture`; for `compare`, nothing; and None for a test of the model itself."""
    first, _, method = canonical(name).replace(":", ".").partition(".")
    return method if first == "compare" else None
