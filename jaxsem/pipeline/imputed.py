"""One model fitted to each of several imputed data sets, and its pooled tests and fit measures."""

from collections.abc import Sequence
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxsem.arrays import Array, Theta, padded_size
from jaxsem.compilation.kernel import Kernel
from jaxsem.compilation.lockstep import one_by_one
from jaxsem.data.labels import plain
from jaxsem.data.names import NameIndex, normalized, quoted
from jaxsem.errors import JaxsemError
from jaxsem.estimators.base import Likelihood
from jaxsem.families.needs import Need
from jaxsem.inference.analysis import Analysis
from jaxsem.inference.assessment import indices
from jaxsem.inference.assessment.fit_measures import fit_measures
from jaxsem.inference.calibration import has_units
from jaxsem.inference.fitted import Fitted
from jaxsem.inference.parameters import estimates
from jaxsem.inference.significance.calibrated import CALIBRATED, pooled_calibrated
from jaxsem.inference.significance.catalogue import CALIBRATED_MEANS, TESTS, Recipe, recipe_for
from jaxsem.inference.significance.difference import spread_of_difference
from jaxsem.inference.significance.pooling import as_f, by_d2, rubin_columns, rubin_covariance
from jaxsem.inference.significance.references import Verdict
from jaxsem.inference.statistics.core import Errors, Method
from jaxsem.inference.statistics.unit_residuals import spread_of_fit
from jaxsem.model.base import ModelArrays
from jaxsem.model.formulas import constraint_text
from jaxsem.moments.observed import Observed
from jaxsem.pipeline.comparison import difference_parts, in_order
from jaxsem.pipeline.fitting import fit, refuse_contradiction, warm_candidate
from jaxsem.pipeline.joint_sample import fit_jointly, fit_with_joint_weight
from jaxsem.pipeline.pooled_tests import PooledStatistics, pooled_difference
from jaxsem.pipeline.run import Plan, run
from jaxsem.pytree import stack, take
from jaxsem.solve.search import Outcome
from jaxsem.solve.solver import Solution
from jaxsem.solve.starts import sign_reference

# One program serves all the usual numbers of imputations, since an empty slot costs nothing.
_FEWEST_SLOTS = 32
_AND_BETWEEN = "with the variance between the imputations"


@Kernel
def _aligned(model: ModelArrays, theta: Theta, reference: Theta) -> Theta:
    return model.aligned(theta, reference)


def fit_each(analyses: Sequence[Analysis]) -> list[Fitted]:
    """Fit the model to each data set, with the factors' signs as in the first, or refuse what cannot be pooled."""
    first = analyses[0]
    if first.settings.resamples or first.settings.penalty or first.settings.se is Errors.NONE:
        raise JaxsemError("Imputations cannot be pooled with a bootstrap, a penalty or se='none'.")
    if first.table.blocks:
        raise JaxsemError("Exploratory factors cannot be pooled, since their order may differ between imputations.")
    first_levels = _categories(first)
    for number, analysis in enumerate(analyses, 1):
        levels = _categories(analysis)
        for name in (name for name in first.table.observed if levels.get(name) != first_levels.get(name)):
            here, in_first = (quoted(known.get(name, ())) or "none" for known in (levels, first_levels))
            raise JaxsemError(
                f"In imputation {number} the ordered categories of '{name}' are {here}, and in the first {in_first}. "
                "Give all the data sets the same, by merging a rare category with its neighbour if need be."
            )
        if (cases := int(analysis.observed.size.sum())) != (expected := int(first.observed.size.sum())):
            raise JaxsemError(f"Imputation {number} has {cases} usable cases, and the first has {expected}.")
    leading = _checked(fit(first), 1)
    others = zip(analyses[1:], _as_one_batch(leading, analyses[1:]), strict=True)
    fits = [_checked(solved or fit(analysis), number) for number, (analysis, solved) in enumerate(others, 2)]
    return [leading, *(_with_signs_of(leading, fitted) for fitted in fits)]


def _categories(analysis: Analysis) -> dict[str, list[str]]:
    """Return the labels that each ordinal variable's codes stand for. Those of a covariate count all its levels."""
    family, frame = analysis.settings.family, analysis.call.data
    categories, columns = dict(family.ordinal_categories), NameIndex(frame.columns)
    for name in (name for group in analysis.table.groups for name in group.covariates):
        if getattr(kind := frame.dtypes.iloc[columns.position(name)], "ordered", False):
            categories[name] = tuple(kind.categories)
    return {name: [normalized(plain(level)) for level in levels] for name, levels in categories.items()}


def _checked(fitted: Fitted, number: int) -> Fitted:
    refuse_contradiction(fitted)
    # Leaving out the data sets that are hard to fit would understate the variance between them.
    fitted.require_identified(f"Pooling imputation {number} with the others")
    return fitted


@Kernel
def _solve_all(plan: Plan, wanted: Bool[Array, " capacity"], samples: Observed) -> Solution:
    return one_by_one(lambda observed: run(plan, observed).solutions[0], jnp.asarray(wanted), samples)


def _as_one_batch(leading: Fitted, analyses: Sequence[Analysis]) -> list[Fitted | None]:
    """Solve for all the data sets in one program, from the `leading` solution.

    A data set gets None, and so the whole search of a single fit, unless it ends at a proper minimum. So do all of
    them if the leading fit needed several starts, or if their models or arrays differ.
    """
    settings, specification = leading.settings, leading.specification
    samples = [specification.pad(settings.estimator.needed(analysis.observed)) for analysis in analyses]
    outlines = {(jax.tree.structure(sample), *map(np.shape, jax.tree.leaves(sample))) for sample in samples}
    # Bounds may be taken from each data set's own variances.
    constraints = {tuple(map(constraint_text, each.table.constraints)) for each in (leading.analysis, *analyses)}
    usual_starts = 1 if isinstance(settings.estimator, Likelihood) else 2
    if leading.outcome.tried > usual_starts or len(outlines) + len(constraints) > 2:
        return [None] * len(analyses)
    candidate, capacity = warm_candidate(leading, compact=False), padded_size(len(samples), _FEWEST_SLOTS)
    candidate = candidate._replace(model=candidate.model.without_definitions())
    plan = Plan(Method(settings.estimator), (candidate,), optimizer=settings.optimizer)
    stacked = stack(samples + samples[:1] * (capacity - len(samples)))
    solutions = _solve_all(plan, np.arange(capacity) < len(samples), stacked)
    outcomes = [Outcome(take(solutions, place), leading.outcome.start) for place in range(len(samples))]
    return [Fitted(*pair) if pair[1].admissible else None for pair in zip(analyses, outcomes, strict=True)]


def _with_signs_of(first: Fitted, fitted: Fitted) -> Fitted:
    if not np.any(first.model.outline.reflections):
        return fitted
    reference = sign_reference(first.table, first.theta, first.outcome.start.scale, markers_only=False)
    theta = _aligned(fitted.model.without_definitions(), fitted.theta, reference)
    if np.array_equal(theta, fitted.theta):
        return fitted
    return Fitted(fitted.analysis, fitted.outcome._replace(solution=fitted.outcome.solution._replace(theta=theta)))


class Imputed:
    """The `fits` to all the imputations."""

    def __init__(self, fits: Sequence[Fitted]) -> None:
        self.fits, self.first = list(fits), fits[0]

    def parameters(self, level: float, standardized: bool) -> dict[str, np.ndarray]:
        """Return the columns of the parameter table, by Rubin's rules."""
        columns = rubin_columns([(fitted.estimates, estimates.row_errors(fitted)) for fitted in self.fits], level)
        for name in ("std_lv", "std_all") * standardized:
            values = [estimates.standardized_values(fitted, name == "std_all") for fitted in self.fits]
            columns[name] = np.mean(values, 0)
        return columns

    def standardized(self, level: float, observed_too: bool) -> dict[str, np.ndarray]:
        """Return the same columns of the standardized solution."""
        return rubin_columns([estimates.standardized_estimates(fitted, observed_too) for fitted in self.fits], level)

    def vcov(self) -> np.ndarray:
        """Return the total covariance matrix of the free rows' pooled estimates."""
        thetas = np.stack([fitted.theta[fitted.specification.places] for fitted in self.fits])
        return rubin_covariance(thetas, np.stack(list(map(estimates.row_covariances, self.fits))))

    @cached_property
    def statistics(self) -> PooledStatistics:
        for fitted in self.fits:
            fitted.require_saturated("A pooled test")
        joint = fit_jointly(self.fits)
        comparable = fit_with_joint_weight(self.fits, joint)
        for fitted in (joint, *comparable):
            fitted.require_converged("The pooled test, which fits the model to all the imputations at once,")
        return PooledStatistics(self.fits, joint, comparable)

    @property
    def prefers_calibrated(self) -> bool:
        return self.first.settings.prefers_calibrated(is_nonstandard=True)

    def test(self, name: str) -> tuple[str, Verdict, str | None]:
        """Return the name of the pooled test with its rule, the test, and what a calibrated one is."""
        recipe = self.first.recipe(name)
        if name not in TESTS or name == CALIBRATED_MEANS:
            raise JaxsemError(f"The test '{name}' is not pooled over imputations.")
        if spread_of_fit in recipe.needs:
            for fitted in self.fits:
                fitted.require_saturated("A pooled test")
            spreads, *flexibilities = ([fitted[need] for fitted in self.fits] for need in recipe.needs)
            verdict = pooled_calibrated(spreads, self.first.basis.df, *flexibilities)
            return name, verdict, f"{recipe.method}, {_AND_BETWEEN}"
        rule, verdict = self._test(recipe, self.statistics)
        return name if name == CALIBRATED else f"{name} ({rule})", verdict, recipe.method

    def _test(self, recipe: Recipe, statistics: PooledStatistics) -> tuple[str, Verdict]:
        return "D4", as_f(statistics.verdict(recipe))

    def against(self, other: "Imputed", method: str | None) -> tuple[str, Verdict, str | None]:
        """Return the same for the test between two nested models."""
        if len(self.fits) != len(other.fits):
            raise JaxsemError("The two fits are not on the same data: their numbers of imputations differ.")
        ordered = list(map(in_order, self.fits, other.fits))
        restricted, general = (self, other) if ordered[0][0] is self.first else (other, self)
        if method == CALIBRATED or (method is None and self.prefers_calibrated and other.prefers_calibrated):
            if has_units(self.first.analysis):
                differences, values = zip(*(difference_parts(*pair, CALIBRATED) for pair in ordered), strict=True)
                df = restricted.first.basis.df - general.first.basis.df
                verdict = pooled_calibrated([each[spread_of_difference] for each in values], df)
                return CALIBRATED, verdict, f"{differences[0].method}, {_AND_BETWEEN}"
            method = self.first.settings.difference_method(self.first.settings.scaled_test)
        name, verdict = pooled_difference(restricted.statistics, general.statistics, method)
        return f"{name} (D4)", as_f(verdict), None

    def fit_measures(self) -> dict[str, float]:
        """Return the measures of a single fit, from the pooled statistics of the model and its baseline."""
        model, baseline = self.statistics, self.statistics.baseline()
        return fit_measures(model, baseline, (model.inflation(), baseline.inflation()))


class ImputedByD2(Imputed):
    """A pooled fit that was saved when D2 pooled all tests but the likelihood ratio. It keeps its stored measures."""

    def _test(self, recipe: Recipe, statistics: PooledStatistics) -> tuple[str, Verdict]:
        settings, df = self.first.settings, statistics.fits[0].basis.df
        is_ratio = settings.has(Need.LIKELIHOOD) and not (settings.design or settings.conventions.lisrel)
        if df <= 0 or (is_ratio and recipe is TESTS["standard"]):
            return super()._test(recipe, statistics)
        return "D2", as_f(by_d2([fitted.verdict(recipe) for fitted in statistics.fits], df))

    def fit_measures(self) -> dict[str, float]:
        scaled, basis = self.first.settings.scaled_test, self.first.basis
        recipe, suffix = recipe_for(scaled or "standard"), "_scaled" if scaled else ""
        test, null = (self._test(recipe, pooled)[1] for pooled in (self.statistics, self.statistics.baseline()))
        statistic, of_baseline = float(test.statistic * test.df), float(null.statistic * null.df)
        measures = {"chisq": statistic, "df": test.df, "pvalue": test.pvalue}
        measures |= {"baseline_chisq": of_baseline, "baseline_df": null.df, "baseline_pvalue": null.pvalue}
        measures |= indices.cfi_tli(statistic - test.df, test.df, of_baseline - null.df, null.df)
        measures |= indices.rmsea(statistic, test.df, basis.multiplier, basis.groups)
        counts = {"npar": self.first.parameter_count, "ntotal": basis.cases}
        return counts | {name + suffix: float(value) for name, value in measures.items()}
