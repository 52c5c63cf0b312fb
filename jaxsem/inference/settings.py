"""The choices of one analysis as objects, and which of them go together."""

from dataclasses import dataclass, field
from typing import Any

from jaxsem.corrections import Correction
from jaxsem.errors import JaxsemError
from jaxsem.estimators.base import Estimator, Likelihood
from jaxsem.estimators.least_squares import DWLS
from jaxsem.families.base import Family
from jaxsem.families.needs import Need
from jaxsem.inference.significance.calibrated import CALIBRATED
from jaxsem.inference.significance.catalogue import BOLLEN_STINE, TESTS, YUAN_CHAN, recipe_for
from jaxsem.inference.statistics.core import Errors, Information, Method
from jaxsem.model.table import ParameterTable
from jaxsem.moments.base import MomentEstimator
from jaxsem.moments.estimators import NormalEM, StudentT
from jaxsem.moments.groupwise import Groupwise
from jaxsem.moments.observed import Conventions
from jaxsem.moments.sample import Sample
from jaxsem.sample.survey import DesignColumns
from jaxsem.solve.penalties import Penalty


@dataclass(frozen=True)
class DataContents:
    """What the data offer: rows, a Γ of the user's (which is `robust` unless it is the sample's own), and means."""

    rows: bool
    gamma: bool
    robust: bool = False
    means: bool = True


ROWS = DataContents(rows=True, gamma=True)


@dataclass(frozen=True)
class Settings:
    """Every statistical option, with all presets expanded and all defaults filled in."""

    family: Family
    moments: MomentEstimator
    method: Method
    conventions: Conventions
    contents: DataContents
    #: The estimator and the treatment of missing values, as the summary names them.
    estimator_name: str
    missing: str
    #: Whether incomplete rows are used, and whether those must still have all fixed covariates.
    keep_incomplete: bool
    complete_covariates: bool
    auxiliary: tuple[str, ...]
    #: Unlike `method.se`, this may be the bootstrap or none.
    se: Errors
    #: The tests that the summary shows beside the standard one.
    tests: tuple[str, ...]
    draws: int
    seed: int | None
    penalty: Penalty | None = None
    optimizer: Any = None
    random_starts: int = 0
    #: Whether the variables are standardized before the fit.
    standardizes: bool = False
    design: DesignColumns = field(default_factory=DesignColumns)
    corrections: frozenset[Correction] = frozenset(Correction)
    #: Whether FIML meets cases that lack a covariate, and so by default takes the covariates for random.
    lacks_covariates: bool = False
    #: Whether lavaan's formulas are asked for.
    as_lavaan: bool = False
    #: Whether the call names a test, or a convention that has one.
    names_test: bool = True
    #: The options of estimation in steps, whose estimates do not minimise the whole model's discrepancy.
    steps: Any = None

    @property
    def estimator(self) -> Estimator:
        return self.method.estimator

    @property
    def design_based(self) -> bool:
        """Whether errors and tests must be corrected for clusters, strata or weights that the model does not hold."""
        return bool(self.design) if self.has(Need.CASES) else self.design.sampling_weights is not None

    @property
    def errors_name(self) -> str:
        """The standard errors as the summary names them, in lavaan's words."""
        if self.steps:
            return "twostep.robust" if self.method.is_robust else "twostep"
        clustered = {Errors.HUBER_WHITE: "robust.cluster", Errors.SANDWICH: "robust.cluster.sem"}
        return str(clustered.get(self.se, self.se) if self.design.cluster and self.has(Need.CASES) else self.se)

    @property
    def plain_moments(self) -> bool:
        """Whether the moments are the sample's own, or the saturated model's: only then can covariates be fixed."""
        given_gamma = self.contents.gamma and not self.contents.rows
        return self.estimator.is_full_information or (isinstance(self.moments, Sample) and not given_gamma)

    @property
    def has_chi_square(self) -> bool:
        """Whether the standard statistic is referred to the chi-square. lavaan does so for DWLS too."""
        is_trusted = self.conventions.trusts_weight and isinstance(self.estimator, DWLS)
        return (self.estimator.is_efficient or is_trusted) and self.has(Need.MINIMUM)

    def padding(self, variables: int) -> int:
        """Return how many absent variables follow the model's own. Any auxiliary ones would stand there."""
        return self.moments.padding(variables) if self.estimator.allows_padding and not self.auxiliary else 0

    @property
    def errors_use_cases(self) -> bool:
        """Whether the standard errors need more of the sample than its moments."""
        by_cases = self.estimator.needs_cases or self.method.information is Information.FIRST_ORDER
        return by_cases or self.method.is_robust or not self.has(Need.MEAN_COV)

    @property
    def scaled_test(self) -> str | None:
        """The first test that rescales the standard statistic."""
        return next((name for name in self.formula_tests if recipe_for(name).rescales), None)

    @property
    def formula_tests(self) -> tuple[str, ...]:
        return tuple(name for name in self.tests if name not in (BOLLEN_STINE, "none"))

    @property
    def calibrates(self) -> bool:
        """Whether the calibrated test is shown unasked."""
        is_tested = self.penalty is None and "none" not in self.tests and self.has(Need.MOMENTS | Need.MINIMUM)
        return is_tested and Correction.CALIBRATED_TEST in self.corrections

    @property
    def shown_tests(self) -> tuple[str, ...]:
        """The tests of a summary and of a study, with the verdict first."""
        return tuple(dict.fromkeys((*([CALIBRATED] if self.calibrates else []), "standard", *self.tests)))

    @property
    def default_test(self) -> str:
        is_nonstandard = self.design_based or not self.moments.estimates_covariance
        return CALIBRATED if self.prefers_calibrated(is_nonstandard) else self.classical_test

    def prefers_calibrated(self, is_nonstandard: bool) -> bool:
        """Tell whether the calibrated test is the default: it was asked for, or no convention names another."""
        return self.tests[:1] == (CALIBRATED,) or (is_nonstandard and self.calibrates and not self.names_test)

    @property
    def classical_test(self) -> str:
        return self.scaled_test or next((name for name in self.tests if name not in ("none", CALIBRATED)), "standard")

    @property
    def resamples(self) -> bool:
        """Whether the standard errors or a test come from a bootstrap."""
        return self.se is Errors.BOOTSTRAP or BOLLEN_STINE in self.tests

    def difference_method(self, scaled_test: str | None) -> str:
        """Return the default method of `compare`, given the first rescaled test of either fit."""
        efficient = self.estimator.is_efficient or self.conventions.trusts_weight
        if not self.contents.gamma or (efficient and not scaled_test and not self.design_based):
            return "standard"
        if not self.as_lavaan:
            return self.family.difference_method
        matches_variance = len(recipe_for(scaled_test or "satorra.bentler").needs) > 1
        return "satorra.2000" if matches_variance else "satorra.bentler.2001"

    def required_covariates(self, table: ParameterTable) -> list[str]:
        """Return the covariates that even an incomplete row must have, and what random slopes multiply."""
        is_required = table.fixed_x and self.complete_covariates
        covariates = [name for group in table.of_samples for name in group.covariates] if is_required else []
        return [*covariates, *table.multiplied_by_slopes]

    def needs_saturated(self, table: ParameterTable) -> bool:
        """Whether the estimates or their errors rest on the moments t. Those of a full-information fit seldom do."""
        fixes_estimated = bool(self.steps) or (table.fixed_x and (not self.complete_covariates or table.levels > 1))
        return not self.estimator.is_full_information or fixes_estimated or not self.method.structured

    def check(self) -> None:
        """Refuse choices that do not go together, or for which the data lack something."""
        method, conventions = self.method, self.conventions
        if conventions.lisrel or conventions.augmented:
            self.require("mimic='lisrel'" if conventions.lisrel else "augmented", Need.MEAN_COV)
        if self.design_based:
            self._check_design()
        if not self.has(Need.CASES):
            self._check_clusters_in_model()
        if not self.has(Need.MOMENTS) and (method.se is Errors.SANDWICH or method.information is Information.EXPECTED):
            raise JaxsemError(
                f"The expected information and se='robust.sem' are not available for {self.family.title}. "
                "Use ML, MLR or MLF."
            )
        if not self.has(Need.MOMENTS) and self.missing.endswith("two.stage"):
            raise JaxsemError(
                f"A first stage is not available for {self.family.title}. Use missing='listwise' or 'ml'."
            )
        if conventions.unbiased:
            self.require("The divisor N - 1", Need.MOMENTS)
        if self.estimator.is_full_information:
            if conventions.unbiased_matrix or (conventions.lisrel and conventions.unbiased) or conventions.augmented:
                raise JaxsemError(
                    "missing='ml' fits the rows themselves, so sample_cov_rescale, mimic='lisrel' and augmented, "
                    "which are about a moment matrix, do not apply."
                )
            if method.se is Errors.SANDWICH:
                raise JaxsemError(
                    f"The errors of {self.estimator_name} with se='robust.sem' assume complete data. With missing='ml' "
                    "use estimator='MLR'; or use missing='robust.two.stage'."
                )
        if self.auxiliary and (self.plain_moments or not self.has(Need.MEAN_COV)):
            raise JaxsemError(
                "auxiliary variables help to estimate the moments in a first stage, or go with missing='ml' in one "
                "step. Use missing='robust.two.stage' or 'two.stage', or moments= other than Sample()."
            )
        if conventions.unbiased_gamma:
            self.require("gamma_unbiased", Need.CASE_TERMS | Need.SAMPLE_MOMENTS)
            if method.se is Errors.HUBER_WHITE:
                raise JaxsemError("MLR is made from the cases' scores and not from Gamma. Use gamma_unbiased with MLM.")
        if self.estimator.inverts_gamma:
            self.require("The estimator WLS", Need.GAMMA)
        if method.se is Errors.SANDWICH:
            self.require("A robust standard error", Need.GAMMA)
        if method.se is Errors.HUBER_WHITE:
            self.require("se='robust.huber.white' (MLR)", Need.SCORES)
        if method.information is Information.FIRST_ORDER:
            self.require("information='first.order' (MLF)", Need.SCORES)
            if method.is_robust:
                raise JaxsemError(
                    "information='first.order' cannot be the bread of a sandwich; use expected or observed."
                )
        for name in self.formula_tests:
            self.check_test(name)
        if self.resamples and not self.contents.rows:
            raise JaxsemError("se='bootstrap' and test='bollen.stine' need raw data.")

    def check_test(self, name: str) -> None:
        """Refuse a test for which this fit lacks something."""
        recipe, subject = recipe_for(name), f"The test '{name}'"
        if recipe is TESTS[YUAN_CHAN] and (not self.steps or self.estimator.is_full_information):
            raise JaxsemError(f"{subject} is for a fit from sam, on complete data or with missing='robust.two.stage'.")
        self.require(subject, Need.MOMENTS | recipe.requires)

    def has(self, needs: Need) -> bool:
        return not any(map(self._lack, needs))

    def require(self, subject: str, needs: Need) -> None:
        """Refuse the `subject` if the fit lacks something that it needs."""
        for lack in filter(None, map(self._lack, sorted(needs, key=lambda need: need.value))):
            raise JaxsemError(f"{subject} {lack}")

    def _lack(self, need: Need) -> str | None:
        """Return the rest of the sentence that refuses something for this need, or None if it is met."""
        conventions, contents, title = self.conventions, self.contents, self.family.title
        match need:
            case Need.MOMENTS if need not in self.family.offers:
                return f"is not available for {title}: it needs a saturated model. Use compare, or AIC and BIC."
            case Need.MINIMUM if self.steps:
                return f"is not valid for two-step estimates. Fit the model with sem, or test it by '{YUAN_CHAN}'."
            case Need.CASES if need not in self.family.offers:
                return f"is not available for {title}: it counts independent cases."
            case Need.MEAN_COV if need not in self.family.offers:
                return f"is not available for {title}: it rests on normal theory."
            case Need.GAMMA if not contents.gamma:
                return "needs raw data, or Moments with a gamma; a covariance matrix is not enough."
            case Need.CASE_TERMS if not contents.rows or self.design or has_information_gamma(self.moments):
                return (
                    "is made from each independent case's own term of Gamma. So it needs raw data with no clusters, "
                    "strata or weights, and the sandwich Gamma, which missing='two.stage' and gamma='information' "
                    "replace."
                )
            case Need.CASE_TERMS if conventions.lisrel or conventions.augmented or conventions.mplus_gamma:
                return "cannot go with the Gamma of mimic='lisrel', of augmented or of Mplus's WLS."
            case Need.CASE_TERMS:
                return self._lack(Need.MEAN_COV)
            case Need.SAMPLE_MOMENTS if not isinstance(self.moments, Sample):
                return "is derived for the sample's own means and covariances of complete rows."
            case Need.LIKELIHOOD if not (isinstance(self.estimator, Likelihood) and self.plain_moments):
                return "needs a fit by maximum likelihood to the data themselves."
            case Need.SCORES if not contents.rows:
                return "needs raw data, since it is made from each case's scores."
            case Need.SCORES if self._lack(Need.LIKELIHOOD) or conventions.augmented:
                return (
                    "is made from the scores of the normal likelihood, so it needs ML on the sample's own moments or "
                    "missing='ml', without augmented. MLM and 'satorra.bentler' do without them."
                )
            case Need.INDEPENDENCE if self.design.cluster or self.design.strata:
                return (
                    f"corrects for the number of independent cases, and so cannot go with {self.design}. "
                    "Use 'scaled.shifted' or 'peba'."
                )
            case Need.MOMENT_MATRIX if self.estimator.is_full_information:
                return "assumes complete data, and so does not apply with missing='ml'."
            case Need.ML_ESTIMATES if not isinstance(self.estimator, Likelihood):
                return f"needs ML estimates, and so cannot go with {self.estimator_name}."
        return None

    def _check_clusters_in_model(self) -> None:
        """Refuse the methods that take each case for an independent unit."""
        if self.design.cluster is None:
            raise JaxsemError("A model with 'level:' blocks needs raw data, and cluster, the column of the clusters.")
        refused = {
            f"missing='{self.missing}'": self.missing.endswith("two.stage"),
            "likelihood='wishart', which mimic='EQS' also sets,": bool(self.conventions.unbiased),
            f"{self.estimator_name} with se='robust.sem'": self.method.se is Errors.SANDWICH,
            f"The test '{BOLLEN_STINE}'": BOLLEN_STINE in self.tests,
        }
        for subject in filter(refused.get, refused):
            raise JaxsemError(f"{subject} does not apply to {self.family.title}. Use ML or MLR, and missing='ml'.")

    def _check_design(self) -> None:
        """Refuse the methods whose formulas hold only for independent cases of equal weight."""
        subject = f"independent cases of equal weight, and so cannot go with {self.design}"
        if self.conventions.lisrel or self.conventions.augmented:
            raise JaxsemError(f"mimic='lisrel' and augmented follow formulas for {subject}.")
        if self.method.information is Information.FIRST_ORDER:
            raise JaxsemError(f"information='first.order' (MLF) assumes {subject}. Use MLR.")
        if has_information_gamma(self.moments):
            raise JaxsemError(
                f"missing='two.stage' and gamma='information' assume {subject}. Use missing='robust.two.stage' or "
                "gamma='sandwich'."
            )


def has_information_gamma(moments: MomentEstimator) -> bool:
    """Tell whether any group's Γ is the inverse information, and not the sandwich."""
    estimators = moments.estimators if isinstance(moments, Groupwise) else (moments,)
    return any(isinstance(kind, NormalEM | StudentT) and kind.gamma == "information" for kind in estimators)
