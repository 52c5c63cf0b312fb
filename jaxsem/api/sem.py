"""`sem`, `cfa` and `growth`."""

from typing import Any

from jaxsem.api.analysis import Analysis, prepare
from jaxsem.api.batches.bootstrap import requested_bootstraps
from jaxsem.api.fit import Fit
from jaxsem.api.fitted import Fitted
from jaxsem.api.inputs import source_of
from jaxsem.api.options import named_options
from jaxsem.api.specify import model_source
from jaxsem.errors import JaxsemError, listing, warn
from jaxsem.inference.feasibility import constraints_contradict
from jaxsem.model.formulas import constraint_text
from jaxsem.status import Status


def sem(model: Any, data: Any = None, **options: Any) -> Fit:
    """Fit a structural equation model, with the defaults of lavaan's `sem`.

    `model` is lavaan's model text, the path of a file that holds it, or a `Model`. `data` is a pandas or polars
    frame, a dict of columns, a path, a `Moments`, or a dict of those by group. Or give `sample_cov` (divisor N − 1),
    `sample_nobs` and `sample_mean`. The options are lavaan's, with `_` for `.`:

    - the model: `group`, `group_label`, `group_equal`, `group_partial`, `meanstructure`, `std_lv`, `orthogonal`,
      `fixed_x`;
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


def cfa(model: Any, data: Any = None, **options: Any) -> Fit:
    """Fit a confirmatory factor model. As in lavaan, the defaults are those of `sem`."""
    return sem(model, data, **options)


def growth(model: Any, data: Any = None, **options: Any) -> Fit:
    """Fit a growth curve model: as `sem`, with the observed intercepts fixed to zero and the latent means free."""
    return finish(analysis_of(model, data, options, growth=True))


def analysis_of(model: Any, data: Any, options: dict[str, Any], *, growth: bool = False) -> Analysis:
    named = named_options(options)
    return prepare(model_source(model), source_of(data, named), named, growth=growth)


def finish(analysis: Analysis) -> Fit:
    """Solve, resample if the options ask for it, and warn of what is wrong."""
    fitted = Fitted(analysis, analysis.solve())
    if fitted.status == Status.INFEASIBLE or (not fitted.converged and constraints_contradict(fitted.solved)):
        texts = listing(map(constraint_text, fitted.table.constraints)) or "those of the model function"
        raise JaxsemError(f"The constraints contradict one another, or no values meet them all: {texts}.")
    for problem in fitted.problems:
        warn(problem)
    requested_bootstraps(fitted)
    return Fit(fitted)
