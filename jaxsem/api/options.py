"""The options of `sem` and of the batches: their names and types, and the errors for a name that is none."""

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypedDict

import pandas as pd
from numpy.typing import ArrayLike

from jaxsem.data import Covariance, ReadOptions
from jaxsem.errors import JaxsemError, suggestion
from jaxsem.estimators.discrepancy import Discrepancy
from jaxsem.moments.base import MomentEstimator
from jaxsem.solve.penalties import Penalty

if TYPE_CHECKING:
    import distributed
    import optax

Matrix: TypeAlias = pd.DataFrame | Covariance | str | os.PathLike[str]
Names: TypeAlias = str | Sequence[str]


class ModelOptions(TypedDict, total=False):
    """The options that shape the parameter table."""

    group_equal: Names | None
    group_partial: Names | None
    meanstructure: bool | str | None
    std_lv: bool | None
    orthogonal: bool | None
    fixed_x: bool | str | None
    parameterization: str | None


class StatisticsOptions(TypedDict, total=False):
    """The options that choose how the moments are estimated, how the model is fitted, and how it is tested."""

    moments: MomentEstimator | Mapping[Any, MomentEstimator] | None
    missing: str | None
    ordered: bool | Names | None
    conditional_x: bool | str | None
    auxiliary: Names | None
    estimator: str | Discrepancy | None
    weight_matrix: pd.DataFrame | pd.Series | Mapping[Any, pd.DataFrame | pd.Series] | None
    se: str | None
    test: Names | None
    information: str | None
    h1_information: str | None
    likelihood: str | None
    mimic: str | None
    augmented: bool | None
    optimizer: "optax.GradientTransformation | None"
    rstarts: int | None
    penalty: Penalty | None


class BootstrapOptions(TypedDict, total=False):
    """The options that go with `se="bootstrap"` and `test="bollen.stine"`."""

    bootstrap: int | None
    seed: int | None


class DesignOptions(TypedDict, total=False):
    """The options that name the columns of a sample's clusters, strata and weights."""

    cluster: str | None
    strata: str | None
    sampling_weights: str | None


class DataOptions(TypedDict, total=False):
    """The options that name the groups, or give a covariance matrix in place of data."""

    group: str | None
    group_label: Sequence[Any] | None
    sample_cov: Matrix | Sequence[Matrix] | Mapping[Any, Matrix] | None
    sample_mean: ArrayLike | Mapping[Any, ArrayLike] | None
    sample_nobs: int | Sequence[int] | Mapping[Any, int] | None


class SemOptions(
    ModelOptions, StatisticsOptions, BootstrapOptions, DesignOptions, DataOptions, ReadOptions, total=False
):
    """All the options of `sem`."""


class RunningOptions(TypedDict, total=False):
    """The options that set how a batch runs. None of them changes its results."""

    chunk_size: int | None
    threads: int | None
    progress: bool | None
    checkpoint: str | os.PathLike[str] | None
    executor: "distributed.Client | None"


class StudyOptions(ModelOptions, StatisticsOptions, RunningOptions, total=False):
    """The options of `monte_carlo`."""

    group: str | None
    growth: bool | None


#: A `Family` from outside the package. This door is not public yet.
FAMILY = "_family"
MODEL_OPTIONS = tuple(ModelOptions.__annotations__)
#: Those that apply to each replication of a study too.
FIT_OPTIONS = (*MODEL_OPTIONS, *StatisticsOptions.__annotations__, FAMILY)
OPTIONS = (*SemOptions.__annotations__, FAMILY)
DESIGN_OPTIONS = tuple(DesignOptions.__annotations__)
RUNNING_OPTIONS = tuple(RunningOptions.__annotations__)

_SYNONYMS = {"wls_v": "weight_matrix", "iseed": "seed"}
_LACKING = {
    "sample_th": "this way to give thresholds; pass js.OrdinalMoments(...) as the data",
    "rotation": "exploratory factors",
    "nacov": "this way to give Γ; pass js.Moments(mean, cov, gamma, n) as the data",
    "constraints": "constraints outside the model; write them in the model text",
    "start": "a list of start values; write start(value)* in the model text",
    "effect_coding": "this shorthand; write the constraints in the model text",
    "sample_cov_rescale": "this switch; sample_cov has divisor N − 1, and likelihood= chooses the fit's",
    "optim_method": "this choice of optimizer; see optimizer=",
}
_LACKING_OTHERS = (
    *("std_ov", "int_ov_free", "int_lv_free", "auto_fix_first", "auto_fix_single", "auto_var"),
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
_WITH_DEFAULT: tuple[str, ...] = (
    "estimator",
    "se",
    "test",
    "information",
    "missing",
    "likelihood",
    "mimic",
    "meanstructure",
    "fixed_x",
)
_WITH_DEFAULT += ("conditional_x", "parameterization")


def named_options(options: Mapping[str, Any], known: Sequence[str] = OPTIONS, where: str = "") -> dict[str, Any]:
    """Return the options under their own names, without those that are None or "default"."""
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
            raise JaxsemError(f"There is no option '{given}'.{suggestion(name, set(known) - {FAMILY})}")
        if name in named:
            raise JaxsemError(f"The option '{name}' is given twice.")
        if value is not None and not (name in _WITH_DEFAULT and isinstance(value, str) and value == "default"):
            named[name] = value
    return named
