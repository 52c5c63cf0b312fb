"""The rule that says which test is the calibrated one for a fit, and the words in which its result says so."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

from jaxsem.errors import JaxsemError
from jaxsem.families.needs import Need
from jaxsem.inference.analysis import Analysis
from jaxsem.inference.significance import difference
from jaxsem.inference.significance.calibrated import CALIBRATED
from jaxsem.inference.significance.catalogue import (
    CALIBRATED_MEANS,
    NORMAL_THEORY_RESIDUAL,
    TESTS,
    Recipe,
    canonical,
    recipe_for,
)
from jaxsem.inference.significance.difference import Difference
from jaxsem.inference.statistics.core import Statistic
from jaxsem.inference.statistics.flexibility import flexibility
from jaxsem.inference.statistics.unit_residuals import likelihood_of, spread_of_fit
from jaxsem.limits import MAX_CALIBRATED_ELEMENTS, MAX_UNASKED_GAMMA_ELEMENTS
from jaxsem.moments.first_stage import TRANSFORMED

# The eigenvalues of a Γ on more moments than this would slow a summary.
_MOST_MOMENTS_FOR_EIGENVALUES = 600
_CASES_FOR_EACH_MOMENT = 100


def recipe_of(analysis: Analysis, name: object, df: int) -> Recipe:
    """Return the test of this name, as it is for one analysis of a model with so many df."""
    if canonical(name) == CALIBRATED_MEANS:
        if has_units(analysis):
            return _by_units(analysis, TESTS[CALIBRATED_MEANS], "the score form of T")
        classical = "mean.structure.dependent.f" if _uses_gamma(analysis) else "mean.structure.f"
        return replace(recipe_for(classical), method=_fallback(analysis, f"'{classical}'"))
    if canonical(name) != CALIBRATED:
        return recipe_for(name)
    if df <= 0:
        return TESTS["standard"]
    if has_units(analysis):
        # Only a level that has the clusters for its whole sample is estimated so poorly that flexibility counts.
        needs = (spread_of_fit,) if analysis.settings.has(Need.CASES) else (spread_of_fit, flexibility)
        return _by_units(analysis, replace(TESTS[CALIBRATED], needs=needs), _statistic_name(analysis))
    classical = next(name for name in _classical_tests(analysis) if _can_have(analysis, name))
    recipe = NORMAL_THEORY_RESIDUAL if classical == "browne.residual.nt.model" else TESTS[classical]
    return replace(recipe, method=_fallback(analysis, f"'{classical}'"))


def calibrated_difference(analysis: Analysis, classical: Mapping[str, Difference]) -> Difference:
    """Return the calibrated method of `compare` for a restricted model, given the `classical` ones."""
    settings = analysis.settings
    if has_units(analysis):
        method = f"the score statistic, against {_reference_name(analysis)}"
        return difference.by_units(inflation_of(analysis), method)
    if not _uses_gamma(analysis) and settings.has(Need.MEAN_COV | Need.MOMENT_MATRIX):
        return replace(difference.BY_NORMAL_THEORY, method=_fallback(analysis, "the score statistic"))
    name = settings.family.difference_method if _uses_gamma(analysis) else "standard"
    return replace(classical[name], name=CALIBRATED, method=_fallback(analysis, f"'{name}'"))


def has_units(analysis: Analysis, width: int = 0) -> bool:
    """Tell whether there are rows, and few enough to give each unit a term of all the moments, or of this `width`."""
    return analysis.settings.contents.rows and _elements(analysis, width) <= MAX_CALIBRATED_ELEMENTS


def _elements(analysis: Analysis, width: int = 0) -> int:
    sizes, survey = analysis.observed.size, analysis.survey
    units = sizes.max() if analysis.settings.has(Need.CASES) else analysis.observed.rows.longest
    if survey and survey.coupled:
        units = max(units, len(survey.strata))
    return len(sizes) * int(units) * max(width, analysis.observed.unscaled.vector().shape[1])


def is_of_units(statistic: Statistic) -> bool:
    """Tell whether a statistic passes over the cases themselves, for which a kept Γ cannot stand."""
    return statistic in (spread_of_fit, flexibility, difference.spread_of_difference)


def inflation_of(analysis: Analysis) -> float:
    """Return how much more the moments vary than the rows show, if `robust_transform` made those."""
    record = getattr(analysis.call.data, "attrs", {}).get(TRANSFORMED)
    return record["inflation"] if record and set(record["variables"]) & set(analysis.table.observed) else 1.0


def _by_units(analysis: Analysis, recipe: Recipe, statistic: str) -> Recipe:
    formula = partial(recipe.formula, inflation=inflation_of(analysis))
    return replace(recipe, formula=formula, method=f"{statistic}, against {_reference_name(analysis)}")


def _statistic_name(analysis: Analysis) -> str:
    if likelihood_of(analysis.settings.estimator, analysis.observed):
        return "the score statistic"
    return f"the {'reweighted' if analysis.settings.has(Need.MEAN_COV) else 'unweighted'} least-squares statistic"


def _reference_name(analysis: Analysis) -> str:
    text = f"the mean and variance that the {'clusters' if analysis.settings.design.cluster else 'cases'} give it"
    return text if inflation_of(analysis) == 1 else f"{text} after a robust transformation"


def _uses_gamma(analysis: Analysis) -> bool:
    """Tell whether Γ is given, is already part of the fit, or costs a summary little."""
    settings = analysis.settings
    if not settings.contents.rows:
        return settings.contents.gamma
    is_at_hand = settings.method.is_robust or settings.estimator.weighs_by_gamma
    return is_at_hand or _elements(analysis) <= MAX_UNASKED_GAMMA_ELEMENTS


def _classical_tests(analysis: Analysis) -> list[str]:
    """Return the tests that need no term for each unit, from the best one down."""
    if not _uses_gamma(analysis):
        return ["swain", "browne.residual.nt.model", "standard"]
    settings, moments = analysis.settings, analysis.specification.moment_counts
    suits = {
        "peba.rls": not settings.contents.rows and moments.sum() <= _MOST_MOMENTS_FOR_EIGENVALUES,
        # With fewer cases than that, the usual tr (UΓ)² is so far too large that it is better left out.
        "c3": not settings.design and analysis.observed.size.min() < _CASES_FOR_EACH_MOMENT * moments.max(),
    }
    return [*filter(suits.get, suits), "scaled.shifted", "standard"]


def _fallback(analysis: Analysis, test: str) -> str:
    has_rows = analysis.settings.contents.rows
    cause = "the sample is too large for a term of each case" if has_rows else "there are no rows"
    if _uses_gamma(analysis):
        return f"{test}, since {cause}; it holds in large samples"
    return f"{test}, since {cause}; it assumes normal data{', unless you ask for robust errors' if has_rows else ''}"


def _can_have(analysis: Analysis, name: str) -> bool:
    try:
        analysis.check_test(name)
    except JaxsemError:
        return False
    return True
