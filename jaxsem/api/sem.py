"""`sem`, `cfa`, `growth` and `lavaan`."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any, Unpack, overload

from jaxsem.api.fit import Fit, finish
from jaxsem.api.pooled_fit import PooledFit, fit_imputations
from jaxsem.calls.analysis import ModelArgument, analysis_of
from jaxsem.calls.mimic import corrections_of
from jaxsem.calls.model_options import AUTOMATIC
from jaxsem.calls.options import SemOptions, named_options
from jaxsem.corrections import Correction
from jaxsem.data.imputations import Imputations
from jaxsem.errors import collected_warnings
from jaxsem.option_values import flag


@overload
def sem(model: ModelArgument, data: Imputations, **options: Unpack[SemOptions]) -> PooledFit: ...
@overload
def sem(model: ModelArgument, data: Any = None, **options: Unpack[SemOptions]) -> Fit: ...
def sem(model: ModelArgument, data: Any = None, **options: Unpack[SemOptions]) -> Fit | PooledFit:
    """Fit a structural equation model, with the defaults of lavaan's `sem` wherever those are right.

    `model` is lavaan's model text, the path of a file that holds it, or a `Model`. `data` is a pandas or polars
    frame, a dict of columns, a path, a `Moments`, or a dict of those by group. Or give `sample_cov` (divisor N − 1),
    `sample_nobs` and `sample_mean`. The options are lavaan's, with `_` for `.`:

    - the model: `group`, `group_label`, `group_equal`, `group_partial`, `meanstructure`, `std_lv`, `orthogonal`,
      `orthogonal_x`, `orthogonal_y`, `fixed_x`, `effect_coding`, `marker_int_zero`, `constraints`, `bounds`, `start`,
      and the switches of `lavaan`;
    - the sampling design: `cluster`, `strata`, `sampling_weights`, each the name of a column;
    - the moments: `moments`, `missing`, `auxiliary`, `std_ov`, `correlation`, `sample_cov_rescale`, `gamma_unbiased`;
    - the fit: `estimator`, `weight_matrix`, `likelihood`, `mimic`, `augmented`, `optimizer`, `penalty`, and
      `rstarts`, a number of further random starts;
    - inference: `se`, `test`, `information`, `h1_information`, and for a bootstrap `bootstrap`, `seed` and `ncpus`;
    - files: those of `read_data`;
    - `warn=False`, which silences the warnings.

    With `Imputations` as the data, the result is a `PooledFit`.

    >>> model = "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6; speed =~ x7 + x8 + x9"
    >>> fit = js.sem(model, js.datasets.load("holzinger_swineford"), estimator="MLM")
    >>> round(fit.test().statistic, 3)
    80.872
    """
    return _fit(model, data, options)


@overload
def cfa(model: ModelArgument, data: Imputations, **options: Unpack[SemOptions]) -> PooledFit: ...
@overload
def cfa(model: ModelArgument, data: Any = None, **options: Unpack[SemOptions]) -> Fit: ...
def cfa(model: ModelArgument, data: Any = None, **options: Unpack[SemOptions]) -> Fit | PooledFit:
    """Fit a confirmatory factor model. As in lavaan, the defaults are those of `sem`."""
    return sem(model, data, **options)


@overload
def growth(model: ModelArgument, data: Imputations, **options: Unpack[SemOptions]) -> PooledFit: ...
@overload
def growth(model: ModelArgument, data: Any = None, **options: Unpack[SemOptions]) -> Fit: ...
def growth(model: ModelArgument, data: Any = None, **options: Unpack[SemOptions]) -> Fit | PooledFit:
    """Fit a growth curve model: as `sem`, with the observed intercepts fixed to zero and the latent means free."""
    return _fit(model, data, options, growth=True)


@overload
def lavaan(model: ModelArgument, data: Imputations, **options: Unpack[SemOptions]) -> PooledFit: ...
@overload
def lavaan(model: ModelArgument, data: Any = None, **options: Unpack[SemOptions]) -> Fit: ...
def lavaan(model: ModelArgument, data: Any = None, **options: Unpack[SemOptions]) -> Fit | PooledFit:
    """Fit a model that has only the parameters of its text: as `sem`, with every `auto_*` and `int_*_free` off.

    A variance or intercept that the text leaves out is zero, and no loading is fixed. Covariates keep their moments,
    and the thresholds of ordinal items are free.

    >>> text = "visual =~ 1*x1 + x2 + x3; textual =~ 1*x4 + x5 + x6"
    >>> js.lavaan(text, js.datasets.load("holzinger_swineford"), auto_var=True).test().df
    9
    """
    return _fit(model, data, options, automatic=False)


def _fit(
    model: ModelArgument, data: Any, options: Mapping[str, Any], *, growth: bool = False, automatic: bool = True
) -> Fit | PooledFit:
    quiet = options.get("warn") is not None and not flag("warn", options["warn"])
    with collected_warnings() if quiet else nullcontext():
        named = named_options(options)
        if not automatic:
            frees_thresholds = Correction.FREE_THRESHOLDS in corrections_of(named)
            named = {name: False for name in AUTOMATIC if not (name == "auto_th" and frees_thresholds)} | named
        if isinstance(data, Imputations):
            return fit_imputations(model, data, named, growth=growth)
        return finish(analysis_of(model, data, named, growth=growth))


def sam(model: ModelArgument, data: Any = None, **options: Unpack[SemOptions]) -> Fit:
    """Estimate the structural model after the measurement model (Rosseel and Loh, 2024), with two-step errors.

    `sam_method` is `local`, the default, or `global`. `mm_list` names factors that share a measurement block, and
    `local_options` takes `m_method`, `lambda_correction` and `alpha_correction`. The other options are those of `sem`.

    >>> model = "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6; textual ~ b*visual"
    >>> table = js.sam(model, js.datasets.load("holzinger_swineford")).parameters()
    >>> table.set_index("label").loc["b", ["est", "se"]].astype(float).round(3).tolist()
    [0.528, 0.116]
    """
    return finish(analysis_of(model, data, {"sam_method": "local"} | named_options(options)))
