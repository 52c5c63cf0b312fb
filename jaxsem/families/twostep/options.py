"""The options of two-step estimation."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from jaxsem.errors import JaxsemError, suggestion
from jaxsem.option_values import choice, count, flag, spelling, texts

_OPTIONS = ("sam_method", "mm_list", "mm_args", "local_options")
_ERRORS = {"twostep": "standard", "twostep.robust": "robust.sem"}


@dataclass(frozen=True)
class Steps:
    """How the two steps are taken. These fields are part of a checkpoint's identity."""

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


def steps_for(options: Mapping[str, Any]) -> Steps | None:
    """Return the steps that the options of `sem` ask for, or None if the model is to be fitted in one."""
    if "sam_method" not in options:
        if idle := [name for name in _OPTIONS if name in options]:
            raise JaxsemError(f"The option '{idle[0]}' goes with sam_method='local' or 'global'.")
        return None
    local = choice("sam_method", options["sam_method"], ("local", "global"), lacking=("fsr", "cfsr")) == "local"
    if "local_options" in options and not local:
        raise JaxsemError("local_options goes with sam_method='local'.")
    own = _settings("local_options", options, ("m_method", "lambda_correction", "alpha_correction"))
    bounds = _settings("mm_args", options, ("bounds",)).get("bounds", "none" if "bounds" in options else "wide.zerovar")
    blocks = options.get("mm_list", ())
    if isinstance(blocks, str) or not isinstance(blocks, Iterable):
        raise JaxsemError(f"mm_list takes a list of blocks, each a list of factors; got {blocks!r}.")
    return Steps(
        local=local,
        together=tuple(texts("mm_list", one) for one in (blocks.values() if isinstance(blocks, Mapping) else blocks)),
        bounded=choice("bounds in mm_args", bounds, ("wide.zerovar", "none")) != "none",
        mapping=choice("m_method", own.get("m_method", "ml"), ("ml", "gls", "uls")),
        lambda_correction=flag("lambda_correction", own.get("lambda_correction", True)),
        alpha_correction=count("alpha_correction", own.get("alpha_correction", 0), 0),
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
