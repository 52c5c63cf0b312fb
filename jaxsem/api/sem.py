"""`sem`, `cfa` and `growth`."""

from typing import Any, Unpack

from jaxsem.api.analysis import ModelArgument, analysis_of
from jaxsem.api.fit import Fit, finish
from jaxsem.api.options import SemOptions


def sem(model: ModelArgument, data: Any = None, **options: Unpack[SemOptions]) -> Fit:
    """Fit a structural equation model, with the defaults of lavaan's `sem`.

    `model` is lavaan's model text, the path of a file that holds it, or a `Model`. `data` is a pandas or polars
    frame, a dict of columns, a path, a `Moments`, or a dict of those by group. Or give `sample_cov` (divisor N − 1),
    `sample_nobs` and `sample_mean`. The options are lavaan's, with `_` for `.`:

    - the model: `group`, `group_label`, `group_equal`, `group_partial`, `meanstructure`, `std_lv`, `orthogonal`,
      `fixed_x`;
    - the sampling design: `cluster`, `strata`, `sampling_weights`, each the name of a column;
    - the moments: `moments`, `missing`, `auxiliary`;
    - the fit: `estimator`, `weight_matrix`, `likelihood`, `mimic`, `augmented`, `optimizer`, `penalty`, and
      `rstarts`, a number of further random starts;
    - inference: `se`, `test`, `information`, `h1_information`, and for a bootstrap `bootstrap` and `seed`;
    - files: those of `read_data`.

    >>> model = "visual =~ x1 + x2 + x3; textual =~ x4 + x5 + x6; speed =~ x7 + x8 + x9"
    >>> fit = js.sem(model, js.datasets.load("holzinger_swineford"), estimator="MLM")
    >>> round(fit.test().statistic, 3)
    80.872
    """
    return finish(analysis_of(model, data, options))


def cfa(model: ModelArgument, data: Any = None, **options: Unpack[SemOptions]) -> Fit:
    """Fit a confirmatory factor model. As in lavaan, the defaults are those of `sem`."""
    return sem(model, data, **options)


def growth(model: ModelArgument, data: Any = None, **options: Unpack[SemOptions]) -> Fit:
    """Fit a growth curve model: as `sem`, with the observed intercepts fixed to zero and the latent means free."""
    return finish(analysis_of(model, data, options, growth=True))
