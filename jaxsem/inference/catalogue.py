"""The tests of one model, by name: what each needs, and its formula."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxsem.errors import JaxsemError, suggestion
from jaxsem.inference import references
from jaxsem.inference.ingredients import Ingredient
from jaxsem.inference.mean_structure import MeanStructure
from jaxsem.inference.references import Verdict

# A statistic below this is the rounding error of a perfect fit.
_ZERO = 1e-8


class Basis(NamedTuple):
    """What all tests share. `discrepancy` may be an array over replications."""

    discrepancy: Any
    df: int
    multiplier: float
    cases: float
    groups: int
    #: Whether the unscaled statistic has a chi-square reference at all.
    efficient: bool = True

    @property
    def statistic(self) -> Any:
        return self.scaled_up(self.discrepancy)

    def scaled_up(self, form: Any) -> Any:
        statistic = self.multiplier * np.asarray(form)
        return np.where(statistic < (_ZERO if self.df <= 0 else 0.0), 0.0, statistic)


@dataclass(frozen=True)
class Recipe:
    """`formula` takes the `Basis`, then the ingredients in `needs`.

    `requires` is gamma (raw data or a given Γ), cases (normal ML on raw data), normal (complete data), or nothing.
    """

    title: str
    formula: Callable[..., Verdict]
    needs: tuple[Ingredient, ...] = ()
    requires: str = ""
    #: Whether it rescales the standard statistic, and so serves the scaled fit measures.
    rescales: bool = False

    def __call__(self, basis: Basis, values: Mapping[Any, Any]) -> Verdict:
        return self.formula(basis, *(values[need] for need in self.needs))


def _standard(basis: Basis) -> Verdict:
    verdict = references.chi_square(basis.statistic, basis.df)
    return verdict if basis.efficient else verdict._replace(pvalue=verdict.pvalue * np.nan)


def _of_statistic(reference: Callable[..., Verdict], **options: bool) -> Callable[..., Verdict]:
    return lambda basis, *values: reference(basis.statistic, basis.df, *values, **options)


def _residual(basis: Basis, form: Any) -> Verdict:
    return references.chi_square(basis.scaled_up(form), basis.df)


def _free_residual(basis: Basis, found: tuple[Any, Any]) -> Verdict:
    return references.chi_square(basis.scaled_up(found[0]), basis.df - found[1])


def _adf_corrected(basis: Basis, found: tuple[Any, Any]) -> Verdict:
    return references.corrected(*_free_residual(basis, found)[:2], basis.multiplier)


def _adf_f(basis: Basis, found: tuple[Any, Any]) -> Verdict:
    return references.f_form(*_free_residual(basis, found)[:2], basis.multiplier, basis.cases - basis.groups)


def _c3(basis: Basis, form: Any, trace: Any) -> Verdict:
    return references.rescaled(basis.scaled_up(form), basis.df, trace)


_RESCALED, _TRACES = _of_statistic(references.rescaled), ("trace", "squared_trace")
_FREE, _NORMAL = ("free_residual_form",), ("normal_residual_form",)
TESTS: dict[str, Recipe] = {
    "standard": Recipe("Standard", _standard),
    "satorra.bentler": Recipe("Satorra-Bentler", _RESCALED, ("trace",), "gamma", True),
    "mean.var.adjusted": Recipe(
        "Mean and variance adjusted", _of_statistic(references.adjusted), _TRACES, "gamma", True
    ),
    "scaled.shifted": Recipe("Scaled and shifted", _of_statistic(references.shifted), _TRACES, "gamma", True),
    "yuan.bentler": Recipe("Yuan-Bentler", _RESCALED, ("yuan_bentler_trace",), "cases", True),
    "yuan.bentler.mplus": Recipe("Yuan-Bentler (Mplus form)", _RESCALED, ("mplus_trace",), "cases", True),
    "mixture": Recipe("Chi-square mixture", _of_statistic(references.mixture), ("eigenvalues",), "gamma"),
    "peba": Recipe("Penalized mixture", _of_statistic(references.mixture, penalized=True), ("eigenvalues",), "gamma"),
    "browne.residual.adf": Recipe("Browne's residual (ADF)", _free_residual, _FREE, "gamma"),
    "browne.residual.nt": Recipe("Browne's residual (normal)", _residual, ("sample_normal_residual_form",), "normal"),
    "browne.residual.nt.model": Recipe("Browne's residual (normal, fitted)", _residual, _NORMAL, "normal"),
    "adf.corrected": Recipe("Yuan-Bentler corrected ADF", _adf_corrected, _FREE, "gamma"),
    "adf.f": Recipe("Yuan-Bentler F form of ADF", _adf_f, _FREE, "gamma"),
    "c3": Recipe("LISREL's c3", _c3, (*_NORMAL, "normal_trace"), "gamma"),
}
TESTS |= {
    name: replace(TESTS[same], title=f"LISREL's {name}")
    for name, same in (("c1", "standard"), ("c2.nt", "browne.residual.nt.model"), ("c2.nnt", "browne.residual.adf"))
}
_SYNONYMS = {"sb": "satorra.bentler", "satterthwaite": "mean.var.adjusted", "yb": "yuan.bentler", "peba4": "peba"}
_LACKING = ("mean.var.adjusted.corrected", "scaled.shifted.corrected", "browne.residual.adf.model", "pall", "pols")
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


def spelling(name: object) -> str:
    """An option's value in lavaan's spelling."""
    return str(name).strip().lower().replace("_", ".").replace("-", ".")


def canonical(name: object) -> str:
    return _SYNONYMS.get(spelling(name), spelling(name))


def recipe_for(name: object) -> Recipe:
    """The test of this name, in any spelling."""
    if canonical(name) in TESTS:
        return TESTS[canonical(name)]
    if canonical(name) in _LACKING:
        raise JaxsemError(f"lavaan's test '{name}' is not supported. Tests: {', '.join(TESTS)}.")
    if not f"{canonical(name)}.".startswith(f"{_MEAN_STRUCTURE}."):
        known = [*TESTS, "bollen.stine", _MEAN_STRUCTURE]
        raise JaxsemError(f"There is no test '{name}'.{suggestion(spelling(name), known)} Tests: {', '.join(known)}.")
    words = canonical(name).replace("first.stage", "first").split(".")[2:]
    if set(words) - set(_MEAN_STRUCTURE_WORDS) or {"f", "corrected"} <= set(words) or {"naive", "first"} <= set(words):
        raise JaxsemError(
            f"There is no test '{name}'. After '{_MEAN_STRUCTURE}' may come: f or corrected; naive or first.stage; "
            "sample, identity, iterated and dependent."
        )
    version = MeanStructure(**{key: value for word in words for key, value in _MEAN_STRUCTURE_WORDS[word].items()})
    return mean_structure_recipe(version, "f" if "f" in words else "corrected" if "corrected" in words else "")


def mean_structure_recipe(version: MeanStructure, form: str) -> Recipe:
    """T (16), or with `form` its F (17) or corrected (18) version."""
    if version.iterate and version.variant != "final":
        raise JaxsemError(f"The {version.variant} variant of the mean-structure test has nothing to iterate.")
    if version.dependent and version.variant == "naive":
        raise JaxsemError("The naive variant of the mean-structure test ignores the loadings' covariance altogether.")

    def formula(basis: Basis, found: Any) -> Verdict:
        statistic, df = found[:2]
        if form == "f":
            return references.f_form(statistic, df, basis.cases - basis.groups, basis.cases - basis.groups)
        return references.corrected(statistic, df, basis.cases) if form else references.chi_square(statistic, df)

    return Recipe("Mean structure", formula, (MeanStructureStatistic(version),), "gamma" if version.dependent else "")


@dataclass(frozen=True)
class MeanStructureStatistic:
    """The statistic and its df alone, which is all that a batch keeps."""

    version: MeanStructure

    def __call__(self, inference: Any) -> tuple[Any, Any]:
        found = self.version(inference)
        return found.statistic, found.df
