"""The options of `sem`: their names, their values, and the errors for those that are neither."""

from collections.abc import Iterable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from jaxsem.data import READ_OPTIONS
from jaxsem.errors import JaxsemError, suggestion
from jaxsem.inference.catalogue import spelling

MODEL_OPTIONS = ("group_equal", "group_partial", "meanstructure", "std_lv", "orthogonal", "fixed_x")
STATISTICS_OPTIONS = (
    *("moments", "missing", "auxiliary", "estimator", "weight_matrix", "se", "test", "information", "h1_information"),
    *("likelihood", "mimic", "augmented", "optimizer", "rstarts", "penalty", "bootstrap", "seed"),
)
DATA_OPTIONS = ("group", "group_label", "sample_cov", "sample_mean", "sample_nobs", *READ_OPTIONS)
OPTIONS = (*MODEL_OPTIONS, *STATISTICS_OPTIONS, *DATA_OPTIONS)

_SYNONYMS = {"wls_v": "weight_matrix", "iseed": "seed"}
_LACKING = {
    "ordered": "ordinal variables",
    "parameterization": "ordinal variables",
    "sample_th": "ordinal variables",
    "cluster": "clustered or multilevel data",
    "sampling_weights": "sampling weights",
    "rotation": "exploratory factors",
    "nacov": "this way to give Γ; pass js.Moments(mean, cov, gamma, n) as the data",
    "constraints": "constraints outside the model; write them in the model text",
    "start": "a list of start values; write start(value)* in the model text",
    "effect_coding": "this shorthand; write the constraints in the model text",
    "sample_cov_rescale": "this switch; sample_cov has divisor N − 1, and likelihood= chooses the fit's",
    "optim_method": "this choice of optimizer; see optimizer=",
}
_LACKING_OTHERS = (
    *("conditional_x", "std_ov", "int_ov_free", "int_lv_free", "auto_fix_first", "auto_fix_single", "auto_var"),
    *("auto_cov_lv_x", "auto_cov_y", "auto_th", "auto_delta", "auto_efa", "orthogonal_x", "orthogonal_y", "bounds"),
    *("group_w_free", "observed_information", "ridge", "control", "do_fit", "representation", "correlation"),
    *("ceq_simple", "baseline", "h1", "verbose", "warn", "check_gradient", "check_post", "ov_order", "link"),
    *("gamma_n_minus_one", "gamma_unbiased", "sample_cov_robust", "rotation_args", "zero_add", "marker_int_zero"),
    *("model_type", "sample_icov", "ridge_constant", "level_label", "estimator_args", "information_meat", "parser"),
    *("h1_information_meat", "scaled_test", "ug2_old_approach", "integration_ngh", "parallel", "ncpus", "cl", "debug"),
    *("implied", "loglik", "store_vcov", "rotation_se", "sampling_weights_normalization"),
)
_LACKING_FAMILIES = ("optim_", "em_", "omega_", "check_", "zero_", "baseline_")
#: The options that lavaan lets one set to "default".
_WITH_DEFAULT = ("estimator", "se", "test", "information", "missing", "likelihood", "mimic", "meanstructure", "fixed_x")


def named_options(options: Mapping[str, Any], known: Sequence[str] = OPTIONS, where: str = "") -> dict[str, Any]:
    """The options under their own names, without those that are None or "default"."""
    named: dict[str, Any] = {}
    for given, value in options.items():
        name = str(given).lower().replace(".", "_")
        name = _SYNONYMS.get(name, name)
        if name not in known and (name in _LACKING or name in _LACKING_OTHERS or name.startswith(_LACKING_FAMILIES)):
            lacks = f": jaxsem lacks {_LACKING[name]}" if name in _LACKING else ""
            raise JaxsemError(f"lavaan's option '{given}' is not supported{lacks}.")
        if name not in known:
            if name in OPTIONS:
                raise JaxsemError(f"The option '{given}' does not apply {where or 'here'}.")
            raise JaxsemError(f"There is no option '{given}'.{suggestion(name, known)}")
        if name in named:
            raise JaxsemError(f"The option '{name}' is given twice.")
        if value is not None and not (name in _WITH_DEFAULT and isinstance(value, str) and value == "default"):
            named[name] = value
    return named


def choice(
    name: str,
    value: object,
    known: Iterable[str],
    synonyms: Mapping[str, str] | None = None,
    lacking: Sequence[str] = (),
) -> str:
    """One of the `known` values, given in any case and with `_` or `.`."""
    known = list(known)
    text = spelling(value) if isinstance(value, str) else repr(value)
    text = (synonyms or {}).get(text, text)
    if text in lacking:
        raise JaxsemError(f"lavaan's {name}='{value}' is not supported. The choices are: {', '.join(known)}.")
    if text not in known:
        raise JaxsemError(f"{name} cannot be {value!r}.{suggestion(text, known)} The choices are: {', '.join(known)}.")
    return text


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_) and not (isinstance(value, Integral) and value in (0, 1)):
        raise JaxsemError(f"{name} is True or False; got {value!r}.")
    return bool(value)


def count(name: str, value: Any, least: int = 1) -> int:
    """A whole number, such as 1000 or 1e6."""
    whole = isinstance(value, Integral) or (isinstance(value, float | np.floating) and float(value).is_integer())
    if isinstance(value, bool) or not whole or value < least:
        raise JaxsemError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def probability(name: str, value: Any) -> float:
    if not isinstance(value, float | np.floating) or not 0 < value < 1:
        raise JaxsemError(f"{name} must lie between 0 and 1; got {value!r}.")
    return float(value)


def texts(name: str, value: object) -> tuple[str, ...]:
    """One text or several."""
    several = isinstance(value, Iterable) and not isinstance(value, str)
    values = tuple(value) if several else (value,)  # type: ignore[arg-type]
    if not all(isinstance(item, str) for item in values):
        raise JaxsemError(f"{name} takes a name or a list of names; got {value!r}.")
    return tuple(item for item in values if item)  # type: ignore[misc]
