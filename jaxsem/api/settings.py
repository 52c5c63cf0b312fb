"""The statistics options as objects. Every preset is expanded here, and every combination allowed or refused."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from jaxsem.api.options import choice, count, flag, texts
from jaxsem.errors import JaxsemError, listing, warn
from jaxsem.estimators.criterion import Criterion, Discrepancy
from jaxsem.inference.catalogue import canonical, recipe_for
from jaxsem.inference.ingredients import Ingredient, Method
from jaxsem.moments.base import MomentEstimator
from jaxsem.moments.estimators import NormalEM
from jaxsem.moments.groupwise import Groupwise
from jaxsem.moments.sample import Sample

_SANDWICH = {"se": "robust.sem", "test": "satorra.bentler"}
_ESTIMATORS: dict[str, tuple[str, dict[str, str]]] = {
    **{name: (name, {}) for name in ("ml", "gls", "uls", "dwls", "wls")},
    "mlm": ("ml", _SANDWICH),
    "mlmv": ("ml", _SANDWICH | {"test": "scaled.shifted"}),
    "mlmvs": ("ml", _SANDWICH | {"test": "mean.var.adjusted"}),
    "mlr": ("ml", {"se": "robust.huber.white", "test": "yuan.bentler.mplus"}),
    "mlf": ("ml", {"information": "first.order"}),
    "ulsm": ("uls", _SANDWICH),
    "ulsmv": ("uls", _SANDWICH | {"test": "scaled.shifted"}),
    "wlsm": ("dwls", _SANDWICH),
    "wlsmv": ("dwls", _SANDWICH | {"test": "scaled.shifted"}),
}
_MISSING = ("listwise", "ml", "ml.x", "two.stage", "robust.two.stage")
_MISSING_SYNONYMS = {"fiml": "ml", "direct": "ml", "fiml.x": "ml.x", "twostage": "two.stage"}
_SE = ("standard", "robust.sem", "robust.huber.white", "first.order", "bootstrap", "none")
_SE_LACKING = ("robust.cluster", "robust.cluster.sem", "robust.sem.nt", "external")
_SE_SYNONYMS = {"sandwich": "robust.huber.white", "boot": "bootstrap"}
BOLLEN_STINE = "bollen.stine"


@dataclass(frozen=True)
class Evidence:
    """What the data offer: rows, a Γ of the user's (`robust` unless it is the sample's own), or moments alone."""

    rows: bool
    gamma: bool
    robust: bool = False


ROWS = Evidence(rows=True, gamma=True)


@dataclass(frozen=True)
class Settings:
    """`tests` are those that the summary shows beside the standard one. `se` is as the user would name it."""

    method: Method
    moments: MomentEstimator
    evidence: Evidence
    estimator_name: str
    missing: str
    keep_incomplete: bool
    unbiased: bool
    se: str
    tests: tuple[str, ...]
    auxiliary: tuple[str, ...]
    draws: int
    seed: int | None

    @property
    def plain_moments(self) -> bool:
        """Whether the moments are the sample's own, or FIML's: only then can covariates be fixed."""
        given_gamma = self.evidence.gamma and not self.evidence.rows
        return self.is_fiml or (isinstance(self.moments, Sample) and not given_gamma)

    @property
    def fixes_covariates(self) -> bool:
        """The default of `fixed_x`. As in lavaan, the least-squares estimators treat covariates as random."""
        criterion = self.method.criterion
        return self.plain_moments and (criterion.is_likelihood or isinstance(criterion.estimator, Discrepancy))

    @property
    def is_fiml(self) -> bool:
        return self.method.criterion.estimator == "fiml"

    @property
    def scaled_test(self) -> str | None:
        """The first test that rescales the standard statistic."""
        return next((name for name in self.formula_tests if recipe_for(name).rescales), None)

    @property
    def formula_tests(self) -> tuple[str, ...]:
        return tuple(name for name in self.tests if name not in (BOLLEN_STINE, "none"))

    @property
    def default_test(self) -> str:
        return self.scaled_test or next((name for name in self.tests if name != "none"), "standard")

    @property
    def eager(self) -> tuple[Ingredient, ...]:
        """What the fit's summary will need."""
        needs = recipe_for(self.scaled_test).needs if self.scaled_test else ()
        needs += ("dependent_moments",) * (self.method.criterion.estimator == "wls")
        return needs + ("deviance",) * self.is_fiml

    def check_test(self, name: str) -> None:
        """Refuse a test for which this fit lacks something."""
        requires = recipe_for(name).requires
        if requires == "gamma":
            _require_gamma(self.evidence, f"The test '{name}'")
        if requires == "cases":
            _require_scores(self, f"The test '{name}'", "satorra.bentler")
        if self.is_fiml and (requires == "normal" or canonical(name) == "c3"):
            raise JaxsemError(f"The test '{name}' assumes complete data, and so does not apply with missing='ml'.")


def _require_gamma(evidence: Evidence, subject: str) -> None:
    if not evidence.gamma:
        raise JaxsemError(f"{subject} needs raw data, or Moments with a gamma; a covariance matrix is not enough.")


def _require_scores(settings: Settings, subject: str, instead: str) -> None:
    if not settings.evidence.rows:
        raise JaxsemError(f"{subject} needs raw data, since it is made from each case's scores.")
    if not (settings.method.criterion.is_likelihood and settings.plain_moments) or settings.method.criterion.augmented:
        raise JaxsemError(
            f"{subject} is made from the scores of the normal likelihood, so it needs ML on the sample's own moments "
            f"or missing='ml', without augmented. Use '{instead}'."
        )


def warn_of_mixed_methods(methods: Sequence[Any]) -> None:
    warn(
        f"The groups' moments come from different methods or tuning constants ({listing(methods)}). "
        "Each estimates its own multiple of the covariance matrix, so variances cannot be compared across groups."
    )


def moment_estimator(value: Any, labels: list[Any] | None = None, name: str = "moments") -> MomentEstimator:
    """A value of `moments=`: an estimator, or one for each group by label."""
    if isinstance(value, Mapping) and labels is not None:
        by_text = {str(label): moment_estimator(one) for label, one in value.items()}
        if by_text.keys() != set(map(str, labels)):
            raise JaxsemError(f"moments names the groups {list(by_text)}, but the data have {labels}.")
        estimators = tuple(by_text[str(label)] for label in labels)
        if len(set(estimators)) == 1:
            return estimators[0]
        warn_of_mixed_methods(estimators)
        return Groupwise(estimators)
    if not isinstance(value, MomentEstimator):
        raise JaxsemError(
            f"{name} takes an estimator such as js.Huber(0.05), js.StudentT(4) or js.NormalEM(); got {value!r}."
        )
    return value


def _moments(options: Mapping[str, Any], missing: str | None, labels: list[Any]) -> MomentEstimator:
    given = moment_estimator(options["moments"], labels) if "moments" in options else None
    if missing in (None, "listwise"):
        return given or Sample()
    preset = NormalEM("information" if missing == "two.stage" else "sandwich")
    if given not in (None, preset):
        raise JaxsemError(
            f"missing='{missing}' estimates the moments by normal EM, and so conflicts with moments={given}. "
            "Leave out missing: every estimator but Sample() uses the incomplete rows."
        )
    return preset


def _estimator(options: Mapping[str, Any], fiml: bool) -> tuple[str, str | Discrepancy, dict[str, str]]:
    """The name to show, what is minimised, and the preset's options."""
    preset: dict[str, str]
    value = options.get("estimator", "wls" if "weight_matrix" in options else "ml")
    if isinstance(value, Discrepancy):
        name, estimator, preset = "User's discrepancy", value, {}
    elif callable(value):
        raise JaxsemError("To use a function as the estimator, wrap it: estimator=js.Discrepancy(function).")
    else:
        name = choice("estimator", value, _ESTIMATORS, {"adf": "wls"}, ("pml", "mml", "dls", "fml", "reml", "ntrls"))
        (estimator, preset), name = _ESTIMATORS[name], name.upper()  # type: ignore[assignment]
    if fiml and estimator != "ml":
        raise JaxsemError(f"missing='ml' is maximum likelihood. With {name}, use missing='robust.two.stage'.")
    if "weight_matrix" in options:
        if estimator not in ("wls", "dwls", "uls"):
            raise JaxsemError(f"weight_matrix goes with the estimator WLS, DWLS or ULS, not with {name}.")
        return "Least squares, user's weights", "weighted", preset
    return name, "fiml" if fiml else estimator, preset


def settle(options: Mapping[str, Any], evidence: Evidence, labels: list[Any]) -> Settings:
    """Expand the presets among `named_options`, fill in the defaults, and refuse what does not go together."""
    if not evidence.rows and (needless := [name for name in ("moments", "missing", "auxiliary") if name in options]):
        raise JaxsemError(f"The option '{needless[0]}' needs raw data; these moments are already estimated.")
    missing = None
    if "missing" in options:
        missing = choice("missing", options["missing"], _MISSING, _MISSING_SYNONYMS, ("pairwise", "available.cases"))
    fiml, moments = missing in ("ml", "ml.x"), _moments(options, missing, labels)
    name, estimator, preset = _estimator(options, fiml)
    lisrel = choice("mimic", options.get("mimic", "lavaan"), ("lavaan", "lisrel"), lacking=("mplus", "eqs")) == "lisrel"
    criterion = Criterion(estimator, lisrel, flag("augmented", options.get("augmented", False)), _optimizer(options))

    own_formula = isinstance(estimator, Discrepancy) or estimator == "weighted"
    robust = (not isinstance(moments, Sample) and not fiml) or evidence.robust or (own_formula and evidence.gamma)
    defaults = (_SANDWICH if robust and estimator != "wls" else {}) | preset
    two_stage = missing in ("two.stage", "robust.two.stage")
    if two_stage and estimator == "ml":
        defaults["h1_information"] = "unstructured"
    if not criterion.is_efficient:
        defaults.setdefault("test", "browne.residual.nt")
    synonyms = {"robust": "robust.huber.white" if fiml else "robust.sem"}
    if two_stage:
        synonyms[str(missing)] = "robust.sem"
    se = choice("se", options.get("se", defaults.get("se", "standard")), _SE, _SE_SYNONYMS | synonyms, _SE_LACKING)
    if se == "first.order":
        se, defaults["information"] = "standard", "first.order"
    observed = fiml or se == "robust.huber.white"
    information = options.get("information", defaults.get("information", "observed" if observed else "expected"))
    information = choice("information", information, ("expected", "observed", "first.order"))
    h1 = options.get("h1_information", defaults.get("h1_information", "structured"))
    structured = choice("h1_information", h1, ("structured", "unstructured")) == "structured"
    formula_se = defaults.get("se", "standard") if se in ("bootstrap", "none") else se

    divides_by_n = criterion.is_likelihood or criterion.augmented or isinstance(estimator, Discrepancy)
    by_default = "normal" if divides_by_n and not lisrel else "wishart"
    unbiased = choice("likelihood", options.get("likelihood", by_default), ("normal", "wishart")) == "wishart"
    asked = map(canonical, texts("test", options.get("test", defaults.get("test", "standard"))))
    tests = tuple(dict.fromkeys(BOLLEN_STINE if test in ("boot", "bootstrap") else test for test in asked))
    settings = Settings(
        method=Method(criterion, formula_se, information, structured),
        moments=moments,
        evidence=evidence,
        estimator_name=name,
        missing=missing or ("" if moments.uses_incomplete_rows else "listwise"),
        keep_incomplete=moments.uses_incomplete_rows and missing != "listwise",
        unbiased=unbiased,
        se=se,
        tests=tuple(test for test in tests if test != "standard"),
        auxiliary=texts("auxiliary", options.get("auxiliary", ())),
        draws=count("bootstrap", options.get("bootstrap", 1000), 2),
        seed=count("seed", options["seed"], 0) if "seed" in options else None,
    )
    _check(settings, options)
    return settings


def _optimizer(options: Mapping[str, Any]) -> Any:
    optimizer = options.get("optimizer")
    if optimizer is not None and not (callable(getattr(optimizer, "init", None)) and hasattr(optimizer, "update")):
        raise JaxsemError(f"optimizer takes an optax transformation, such as optax.lbfgs(); got {optimizer!r}.")
    return optimizer


def _check(settings: Settings, options: Mapping[str, Any]) -> None:
    method, criterion = settings.method, settings.method.criterion
    if settings.is_fiml:
        if settings.unbiased or criterion.augmented:
            raise JaxsemError(
                "missing='ml' fits the rows themselves, so likelihood='wishart', mimic='lisrel' and augmented, which "
                "are about a moment matrix, do not apply."
            )
        if method.se == "robust.sem":
            raise JaxsemError(
                f"The errors of {settings.estimator_name} with se='robust.sem' assume complete data. With missing='ml' "
                "use estimator='MLR'; or use missing='robust.two.stage'."
            )
    if settings.auxiliary and (settings.is_fiml or isinstance(settings.moments, Sample)):
        raise JaxsemError(
            "auxiliary variables help to estimate the moments in a first stage. Use missing='robust.two.stage' or "
            "'two.stage', or moments= with an estimator other than Sample()."
        )
    if criterion.estimator == "wls":
        _require_gamma(settings.evidence, "The estimator WLS")
    if method.se == "robust.sem":
        _require_gamma(settings.evidence, "A robust standard error")
    if method.se == "robust.huber.white":
        _require_scores(settings, "se='robust.huber.white' (MLR)", "MLM")
    if method.information == "first.order":
        _require_scores(settings, "information='first.order' (MLF)", "expected")
        if method.is_robust:
            raise JaxsemError("information='first.order' cannot be the bread of a sandwich; use expected or observed.")
    for name in settings.formula_tests:
        settings.check_test(name)
    resamples = settings.se == "bootstrap" or BOLLEN_STINE in settings.tests
    if resamples and not settings.evidence.rows:
        raise JaxsemError("se='bootstrap' and test='bollen.stine' need raw data.")
    if not resamples and (idle := [name for name in ("bootstrap", "seed") if name in options]):
        raise JaxsemError(f"The option '{idle[0]}' goes with se='bootstrap' or test='bollen.stine'.")
    if "penalty" in options and (idle := [name for name in ("se", "test") if options.get(name, "none") != "none"]):
        raise JaxsemError(f"A penalized fit has no ordinary standard errors or tests; leave out '{idle[0]}'.")
