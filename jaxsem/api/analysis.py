"""A call of `sem`, resolved: the model, the settings and the data, ready to be solved."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxsem.api.inputs import Reduced, Source
from jaxsem.api.options import count
from jaxsem.api.settings import Settings, settle
from jaxsem.api.specify import specify
from jaxsem.api.user_functions import checked_discrepancy
from jaxsem.api.weight_matrix import aligned_weights
from jaxsem.data.names import in_group
from jaxsem.errors import JaxsemError
from jaxsem.estimators.criterion import Discrepancy
from jaxsem.inference.catalogue import MeanStructureStatistic, recipe_for
from jaxsem.inference.solved import Solved
from jaxsem.linalg.vech import MeanCov, moment_count
from jaxsem.model.function import Model
from jaxsem.moments.observed import Observed
from jaxsem.sizes import check_casewise, check_dense
from jaxsem.solve.penalties import Penalty
from jaxsem.solve.search import Outcome
from jaxsem.solve.specification import PathSpecification, Specification


@dataclass(frozen=True)
class Analysis:
    """`model`, `growth` and `options` are the call as it was made."""

    model: str | Model
    growth: bool
    options: Mapping[str, Any]
    source: Source
    settings: Settings
    specification: Specification
    reduced: Reduced

    @property
    def labels(self) -> list[Any]:
        return self.source.labels

    @property
    def observed(self) -> Observed:
        return self.reduced.observed

    @property
    def penalty(self) -> Penalty | None:
        return self.options.get("penalty")

    def solve(self, outcome: Outcome | None = None) -> Solved:
        """Fit the model, or take up an `outcome` that was found before."""
        method, eager, unobserved = self.settings.method, self.settings.eager, self.reduced.unobserved
        if outcome is not None:
            return Solved(self.specification, method, self.observed, outcome, eager, unobserved)
        penalty = None if self.penalty is None else self.penalty._terms(self.specification)
        return Solved.fit(self.specification, method, self.observed, eager, unobserved, penalty)

    def check_test(self, name: str) -> None:
        """Refuse a test that this fit cannot have."""
        self.settings.check_test(name)
        recipe, outline = recipe_for(name), self.specification.roomy.outline
        moments = moment_count(self.observed.variables)
        if recipe.requires in ("gamma", "cases"):
            self.check_gamma()
        if "free_residual_form" in recipe.needs:
            self.check_enough_cases(f"The test '{name}'")
            check_dense(len(outline.present) * moments, f"The test '{name}'")
        if "eigenvalues" in recipe.needs:
            rank = min(moments, self.observed.size.max()) if self.observed.given_gamma is None else moments
            check_dense(int(len(outline.present) * rank), f"The test '{name}'")
        if any(isinstance(need, MeanStructureStatistic) for need in recipe.needs):
            self.check_free_means()

    def check_gamma(self) -> None:
        if (cases := self.observed.cases) is not None:
            check_casewise(int(cases.count.size), cases.values.shape[1])

    def check_enough_cases(self, subject: str) -> None:
        """ADF inverts Γ, whose rank is below the number of cases."""
        table = self.specification.table
        for label, size, group in zip(self.labels, self.observed.size, table.groups, strict=True):
            moments = table.moments_of(group)
            if size <= moments:
                raise JaxsemError(
                    f"{subject} needs more cases than moments: at least {moments + 1}{in_group(label)}, where there "
                    f"are {int(size)}. Use MLM, DWLS or a rescaled test."
                )

    def check_free_means(self) -> None:
        """The mean-structure test starts from a path model whose estimates owe nothing to the means."""
        table = self.specification.table
        if not isinstance(self.specification, PathSpecification):
            raise JaxsemError("The mean-structure test needs a model written as text, which has factors and paths.")
        if not self.source.has_means:
            raise JaxsemError("The mean-structure test needs the means. Give sample_mean.")
        rows = [row for row in table.rows if row.op == "~1" and row.lhs in table.observed and not row.given]
        constrained = {table.rows[number].index for number in self.specification.layout.model.constraint_formulas.rows}
        if len({row.index for row in rows} - {-1} - constrained) < len(rows):
            raise JaxsemError(
                "The mean-structure test asks whether a mean structure can be added, but this model already "
                "restricts the means. Fit it with free intercepts."
            )


def prepare(model: str | Model, source: Source, options: Mapping[str, Any], *, growth: bool) -> Analysis:
    """Check everything that can be checked before solving. `options` have passed `named_options`."""
    settings = settle(options, source.evidence, source.labels)
    specification = specify(model, options, source.labels, settings, growth=growth, means=source.wants_means)
    specification.random_starts = count("rstarts", options.get("rstarts", 0), 0)
    table, criterion = specification.table, settings.method.criterion
    if "penalty" in options and not isinstance(options["penalty"], Penalty):
        raise JaxsemError(f"penalty takes js.Lasso(...) or js.Ridge(...); got {options['penalty']!r}.")
    if criterion.estimator in ("wls", "weighted", "fiml") or criterion.augmented or not settings.plain_moments:
        check_dense(int(moment_count(len(table.observed)) * np.sqrt(len(table.groups))), "This method")
    reduced = source.reduce(table, settings)
    if "weight_matrix" in options:
        weights = aligned_weights(options["weight_matrix"], table, source.labels)
        reduced = replace(reduced, observed=replace(reduced.observed, given_weight=weights))
    if isinstance(criterion.estimator, Discrepancy):
        if len({frozenset(group.observed) for group in table.groups}) > 1:
            raise JaxsemError("A Discrepancy needs the same variables in every group.")
        first = MeanCov(*(part[0] for part in reduced.observed.unscaled))
        criterion = replace(criterion, estimator=checked_discrepancy(criterion.estimator, first, table.has_means))
        settings = replace(settings, method=replace(settings.method, criterion=criterion))
    analysis = Analysis(model, growth, options, source, settings, specification, reduced)
    if settings.method.is_robust or criterion.needs_cases:
        analysis.check_gamma()
    if criterion.estimator == "wls":
        analysis.check_enough_cases("WLS (ADF)")
    for name in settings.formula_tests:
        analysis.check_test(name)
    return analysis
