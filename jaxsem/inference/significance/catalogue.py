"""The tests of one model, by name: what each needs, and its formula."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jaxsem.errors import JaxsemError, suggestion
from jaxsem.families.needs import Need
from jaxsem.inference.significance import references
from jaxsem.inference.significance.calibrated import CALIBRATED, calibrated
from jaxsem.inference.significance.mean_structure import (
    MeanStructure,
    MeanStructureSpread,
    MeanStructureStatistic,
    mean_structure_verdict,
)
from jaxsem.inference.significance.references import Basis, Numbers, Verdict
from jaxsem.inference.statistics import misfit, of_steps
from jaxsem.inference.statistics.core import Statistic
from jaxsem.inference.statistics.spread import Spread
from jaxsem.inference.statistics.unit_residuals import spread_of_fit
from jaxsem.option_values import spelling

BOLLEN_STINE = "bollen.stine"


@dataclass(frozen=True)
class Recipe:
    """One test. `formula` takes the `Basis`, and then the values of the statistics in `needs`."""

    formula: Callable[..., Verdict]
    needs: tuple[Statistic, ...] = ()
    requires: Need = Need.MINIMUM
    #: Whether it rescales the standard statistic by the first of `needs`, and so serves the scaled fit measures.
    rescales: bool = False
    #: Which statistic and reference it has, where the name leaves that to the fit.
    method: str | None = None

    @property
    def allows_any_distribution(self) -> bool:
        """Whether it draws on the data's own Γ or scores."""
        return bool(self.requires & (Need.GAMMA | Need.CASE_TERMS | Need.SCORES))

    def __call__(self, basis: Basis, values: Mapping[Statistic, Any]) -> Verdict:
        return self.formula(basis, *(values[need] for need in self.needs))


_NORMAL_THEORY = Need.MEAN_COV | Need.MOMENT_MATRIX


def _standard(basis: Basis) -> Verdict:
    verdict = references.chi_square(basis.statistic, basis.df)
    return verdict if basis.efficient else verdict._replace(pvalue=verdict.pvalue * np.nan)


def _of_statistic(reference: Callable[..., Verdict], basis: Basis, *values: Numbers) -> Verdict:
    return reference(basis.statistic, basis.df, *values)


def _rescaling(reference: Callable[..., Verdict], *needs: Statistic, requires: Need = Need.GAMMA) -> Recipe:
    return Recipe(partial(_of_statistic, reference), needs, Need.MINIMUM | requires, rescales=True)


def _mixture(*, penalized: bool) -> Recipe:
    reference = partial(references.mixture, penalized=penalized)
    return Recipe(partial(_of_statistic, reference), (misfit.eigenvalues,), Need.MINIMUM | Need.GAMMA)


def _residual(basis: Basis, form: Numbers) -> Verdict:
    return references.chi_square(basis.scaled_up(form), basis.df)


def _free_residual(basis: Basis, form: misfit.FreeForm) -> Verdict:
    return references.chi_square(basis.scaled_up(form.value), basis.df - form.deficiency)


def _adf_corrected(basis: Basis, form: misfit.FreeForm) -> Verdict:
    return references.corrected(*_free_residual(basis, form)[:2], basis.multiplier)


def _adf_f(basis: Basis, form: misfit.FreeForm) -> Verdict:
    return references.f_form(*_free_residual(basis, form)[:2], basis.multiplier, basis.cases - basis.groups)


def _c3(basis: Basis, form: Numbers, trace: Numbers) -> Verdict:
    return references.rescaled(basis.scaled_up(form), basis.df, trace)


def _reweighted_peba(basis: Basis, form: Numbers, eigenvalues: Numbers) -> Verdict:
    return references.mixture(basis.scaled_up(form), basis.df, eigenvalues, penalized=True)


def _reweighted_adjusted(basis: Basis, form: Numbers, traces: Numbers) -> Verdict:
    return references.adjusted(basis.scaled_up(form), basis.df, traces[..., 0], traces[..., 1])


def _reweighted(formula: Callable[..., Verdict], need: Statistic, requires: Need = Need.GAMMA) -> Recipe:
    """Return a test of the reweighted least-squares statistic, which is Browne's form at the ML estimates."""
    return Recipe(
        formula, (misfit.normal_residual_form, need), requires | _NORMAL_THEORY | Need.MINIMUM | Need.ML_ESTIMATES
    )


def _for_model_size(reference: Callable[[Basis, Numbers], Verdict]) -> Recipe:
    return Recipe(
        reference, (misfit.variable_count,), _NORMAL_THEORY | Need.MINIMUM | Need.ML_ESTIMATES | Need.ONE_MATRIX
    )


def _calibrated(basis: Basis, spread: Spread, flexibility: Numbers = 0.0, *, inflation: float = 1.0) -> Verdict:
    return calibrated(spread, basis.df, inflation, flexibility)


def _calibrated_means(basis: Basis, values: tuple[Spread, Numbers], inflation: float = 1.0) -> Verdict:
    return calibrated(*values, inflation)


def _within_groups(basis: Basis, form: Numbers) -> Verdict:
    return _residual(basis._replace(multiplier=basis.cases - basis.groups), form)


#: Browne's form with the multiplier N − groups, which it needs to have the chi-square's mean.
NORMAL_THEORY_RESIDUAL = Recipe(_within_groups, (misfit.normal_residual_form,), _NORMAL_THEORY)
_CORRECTED = (misfit.corrected_trace, misfit.corrected_squared_trace)
TESTS: dict[str, Recipe] = {
    # `inference.calibration` puts a classical test in its place for a fit that has no rows, or too many.
    CALIBRATED: Recipe(_calibrated, (spread_of_fit,)),
    "standard": Recipe(_standard, requires=Need.NOTHING),
    "satorra.bentler": _rescaling(references.rescaled, misfit.trace),
    "mean.var.adjusted": _rescaling(references.adjusted, misfit.trace, misfit.squared_trace),
    "scaled.shifted": _rescaling(references.shifted, misfit.trace, misfit.squared_trace),
    "yuan.bentler": _rescaling(references.rescaled, misfit.yuan_bentler_trace, requires=Need.SCORES),
    "yuan.bentler.mplus": _rescaling(references.rescaled, misfit.mplus_trace, requires=Need.SCORES),
    "mixture": _mixture(penalized=False),
    "peba": _mixture(penalized=True),
    "peba.rls": _reweighted(_reweighted_peba, misfit.eigenvalues),
    "peba.ug.rls": _reweighted(_reweighted_peba, misfit.unbiased_eigenvalues, Need.CASE_TERMS | Need.SAMPLE_MOMENTS),
    "mean.var.adjusted.corrected": _rescaling(references.adjusted, *_CORRECTED, requires=Need.CASE_TERMS),
    "scaled.shifted.corrected": _rescaling(references.shifted, *_CORRECTED, requires=Need.CASE_TERMS),
    "hayakawa": _reweighted(_reweighted_adjusted, misfit.corrected_normal_traces, Need.CASE_TERMS),
    "swain": _for_model_size(references.swain),
    "yuan.tian.yanagihara": _for_model_size(references.yuan_tian_yanagihara),
    "browne.residual.adf": Recipe(_free_residual, (misfit.free_residual_form,), Need.GAMMA | Need.CASES),
    "browne.residual.nt": Recipe(_residual, (misfit.sample_normal_residual_form,), _NORMAL_THEORY),
    "browne.residual.nt.model": Recipe(_residual, (misfit.normal_residual_form,), _NORMAL_THEORY),
    "adf.corrected": Recipe(_adf_corrected, (misfit.free_residual_form,), Need.GAMMA | Need.CASES | Need.INDEPENDENCE),
    "adf.f": Recipe(_adf_f, (misfit.free_residual_form,), Need.GAMMA | Need.CASES | Need.INDEPENDENCE),
    "c3": Recipe(_c3, (misfit.normal_residual_form, misfit.normal_trace), Need.MINIMUM | Need.GAMMA | _NORMAL_THEORY),
}
CALIBRATED_MEANS = "mean.structure.calibrated"
TESTS[CALIBRATED_MEANS] = Recipe(_calibrated_means, (MeanStructureSpread(MeanStructure()),))
#: The rescaled statistic of a two-step estimate, whose Γ is that of the standard errors.
YUAN_CHAN = "yuan.chan"
TESTS[YUAN_CHAN] = Recipe(partial(_of_statistic, references.rescaled), (of_steps.statistic_mean,), Need.NOTHING)
# LISREL's names for three of them.
TESTS |= {"c1": TESTS["standard"], "c2.nt": TESTS["browne.residual.nt.model"], "c2.nnt": TESTS["browne.residual.adf"]}
_SYNONYMS = {"sb": "satorra.bentler", "satterthwaite": "mean.var.adjusted", "yb": "yuan.bentler", "peba4": "peba"}
_SYNONYMS |= {"peba4.ml": "peba", "peba4.rls": "peba.rls", "peba4.ug.rls": "peba.ug.rls"}
_LACKING = re.compile(r"browne\.residual\.adf\.model|fmg|all|(pall|pols|peba|eba|sb|ss|std)\d*(\.(ug|ml|rls))*")
_MEAN_STRUCTURE = "mean.structure"
_MEAN_STRUCTURE_WORDS: dict[str, dict[str, Any]] = {
    "naive": {"variant": "naive"},
    "first": {"variant": "first.stage"},
    "sample": {"sample_covariance": True},
    "identity": {"identity_start": True},
    "iterated": {"iterate": True},
    "dependent": {"dependent": True},
    "f": {},
    "corrected": {},
}


def canonical(name: object) -> str:
    """Return a test's name in the one spelling that `TESTS` and the stored formats use."""
    return _SYNONYMS.get(spelling(name), spelling(name))


def recipe_for(name: object) -> Recipe:
    """Return the test of this name, in any spelling."""
    if canonical(name) in TESTS:
        return TESTS[canonical(name)]
    if _LACKING.fullmatch(canonical(name)):
        raise JaxsemError(f"lavaan's test '{name}' is not supported. Tests: {', '.join(TESTS)}.")
    if not f"{canonical(name)}.".startswith(f"{_MEAN_STRUCTURE}."):
        known = [*TESTS, BOLLEN_STINE, _MEAN_STRUCTURE]
        raise JaxsemError(f"There is no test '{name}'.{suggestion(spelling(name), known)} Tests: {', '.join(known)}.")
    words = canonical(name).replace("first.stage", "first").split(".")[2:]
    if set(words) - set(_MEAN_STRUCTURE_WORDS) or {"f", "corrected"} <= set(words) or {"naive", "first"} <= set(words):
        raise JaxsemError(
            f"There is no test '{name}'. After '{_MEAN_STRUCTURE}' may come: f or corrected; naive or first.stage; "
            "sample, identity, iterated and dependent."
        )
    version = MeanStructure(**{key: value for word in words for key, value in _MEAN_STRUCTURE_WORDS[word].items()})
    formula = partial(mean_structure_verdict, as_f="f" in words, corrected="corrected" in words)
    return Recipe(
        formula, (MeanStructureStatistic(version),), Need.MINIMUM | Need.GAMMA if version.dependent else Need.MINIMUM
    )
