"""The options of two-step estimation."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from jaxsem.errors import JaxsemError, suggestion
from jaxsem.estimators.base import Likelihood
from jaxsem.estimators.least_squares import DWLS, ULS
from jaxsem.families import registry
from jaxsem.families.base import Family
from jaxsem.families.needs import Need
from jaxsem.inference.settings import Settings
from jaxsem.inference.statistics.core import Errors, Information
from jaxsem.option_values import choice, count, flag, spelling, texts

_OPTIONS = ("sam_method", "mm_list", "mm_args", "local_options")
_ERRORS = {"twostep": "standard", "twostep.robust": "robust.sem"}


@dataclass(frozen=True)
class StepOptions:
    """How the two steps are taken."""

    #: Whether the second step fits the factors' estimated moments, and not the sample's with the first step fixed.
    local: bool = True
    #: Factors that are to share a measurement block.
    together: tuple[tuple[str, ...], ...] = ()
    #: Whether the first step keeps residual variances from being negative, and each marker's reliability above 0.1.
    bounded: bool = True
    #: The discrepancy, `ml`, `gls` or `uls`, whose matrix M maps the observed variables to the factors.
    mapping: str = "ml"
    #: Fuller's (1987) corrections: λ keeps the factors' covariance matrix positive definite, and α shrinks it.
    lambda_correction: bool = True
    alpha_correction: int = 0

    def facts(self) -> list[tuple[str, Any]]:
        """Return the lines that describe it in a summary."""
        if not self.local:
            return [("Structural after measurement", "global")]
        return [("Structural after measurement", "local"), ("  Mapping matrix", self.mapping.upper())]


def steps_for(options: Mapping[str, Any], family: Family) -> StepOptions | None:
    """Return the steps that the options of `sem` ask for, or None if the model is to be fitted in one."""
    if "sam_method" not in options:
        if idle := [name for name in _OPTIONS if name in options]:
            raise JaxsemError(f"The option '{idle[0]}' goes with sam_method='local' or 'global'.")
        return None
    of_items = bool(family.ordinal_categories) and Need.MOMENTS in family.offers
    if not (of_items or family == registry.DEFAULT):
        raise JaxsemError("sam needs continuous or ordinal indicators at one level, and conditional_x ordinal ones.")
    local = choice("sam_method", options["sam_method"], ("local", "global"), lacking=("fsr", "cfsr")) == "local"
    if "local_options" in options and not local:
        raise JaxsemError("local_options goes with sam_method='local'.")
    chosen = _settings("local_options", options, ("m_method", "lambda_correction", "alpha_correction"))
    bounds = _settings("mm_args", options, ("bounds",)).get("bounds", "none" if "bounds" in options else "wide.zerovar")
    blocks = options.get("mm_list", ())
    if isinstance(blocks, str) or not isinstance(blocks, Iterable):
        raise JaxsemError(f"mm_list takes a list of blocks, each a list of factors; got {blocks!r}.")
    blocks = blocks.values() if isinstance(blocks, Mapping) else blocks
    return StepOptions(
        local=local,
        together=tuple(texts("mm_list", block) for block in blocks),
        bounded=choice("bounds in mm_args", bounds, ("wide.zerovar", "none")) != "none",
        mapping=choice("m_method", chosen.get("m_method", "uls" if of_items else "ml"), ("ml", "gls", "uls")),
        lambda_correction=flag("lambda_correction", chosen.get("lambda_correction", True)),
        alpha_correction=count("alpha_correction", chosen.get("alpha_correction", 0), 0),
    )


def _settings(option: str, options: Mapping[str, Any], known: tuple[str, ...]) -> dict[str, Any]:
    given = options.get(option, {})
    if not isinstance(given, Mapping):
        raise JaxsemError(f"{option} takes a dict; got {given!r}.")
    settings = {str(name).lower().replace(".", "_"): value for name, value in given.items()}
    for name in settings.keys() - set(known):
        raise JaxsemError(f"{option} cannot set '{name}'.{suggestion(name, known)} It takes: {', '.join(known)}.")
    return settings


def with_two_step_errors(options: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the options with lavaan's two-step values of `se` under the names that they have in one step."""
    if "se" not in options:
        return options
    if (asked := spelling(options["se"])) in ("standard", "naive", "local", "local.nt", "ij"):
        raise JaxsemError(
            f"With sam_method, se='{asked}' is not supported. The choices are twostep, twostep.robust, bootstrap and "
            "none, which all count the uncertainty of the first step."
        )
    return {**options, "se": _ERRORS.get(asked, options["se"])}


def check_settings(settings: Settings) -> None:
    """Refuse the choices that do not go with two steps."""
    estimator, conventions, name = settings.estimator, settings.conventions, settings.estimator_name
    if settings.has(Need.MEAN_COV) and not isinstance(estimator, Likelihood):
        raise JaxsemError(f"sam takes both of its steps by maximum likelihood, so it cannot use {name}.")
    if not isinstance(estimator, Likelihood | DWLS | ULS):
        raise JaxsemError(f"sam fits each block of ordinal items by DWLS or ULS, so it cannot use {name}.")
    first_order = settings.method.information is Information.FIRST_ORDER
    if settings.penalty is not None or conventions.lisrel or conventions.augmented or first_order:
        raise JaxsemError("sam cannot go with a penalty, mimic='lisrel', augmented or first-order information.")
    by_formula = settings.se not in (Errors.BOOTSTRAP, Errors.NONE)
    if estimator.is_full_information and settings.method.is_robust and by_formula:
        raise JaxsemError(
            "With missing='ml', sam has no robust errors. Use missing='robust.two.stage' or se='bootstrap'."
        )
