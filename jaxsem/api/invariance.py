"""`compare`, `anova`, and the sequence of models that tests measurement invariance."""

from collections.abc import Mapping, Sequence
from math import inf
from typing import Any, Unpack

import pandas as pd

from jaxsem import corrections
from jaxsem.api.fit import Fit, finish
from jaxsem.api.invariance_table import Invariance, fitted_of
from jaxsem.api.pooled_fit import PooledFit, fit_imputations
from jaxsem.api.results import Test, named_test
from jaxsem.batch.resampling.permutation import check_permutable, permutation_tests
from jaxsem.calls.analysis import ModelArgument, model_source, prepare
from jaxsem.calls.inputs import source_of
from jaxsem.calls.invariance import equal_over_waves, kind_of, waves_option, with_free_markers, with_lagged_residuals
from jaxsem.calls.mimic import corrections_of
from jaxsem.calls.options import OPTIONS, SemOptions, named_options
from jaxsem.calls.running import check_total, seed_from
from jaxsem.data.imputations import Imputations
from jaxsem.errors import JaxsemError, warn
from jaxsem.inference.significance.calibrated import CALIBRATED
from jaxsem.inference.significance.difference import METHODS
from jaxsem.model.equalities import find_row
from jaxsem.model.function import Model
from jaxsem.option_values import choice, count, texts
from jaxsem.pipeline.comparison import difference_test

_CFIS = ("cfi", "cfi_scaled", "cfi_robust")
_SHOWN = ("df", "chisq", "chisq_scaled", *_CFIS, "rmsea", "rmsea_scaled", "rmsea_robust", "srmr", "aic", "bic")


def compare(fit_a: Fit | PooledFit, fit_b: Fit | PooledFit, method: str | None = None) -> Test:
    """Test a model against a wider one, given in either order. Models that are not nested are refused.

    `method` is `calibrated`, which holds its level, `standard`, `satorra.bentler.2001`, `satorra.bentler.2010`,
    `satorra.2000`, `mixture` or `peba`. The default is `calibrated` where that is the fits' own default test,
    `satorra.bentler.2010` for other robust fits, `satorra.2000` with ordinal data, and otherwise `standard`. Two fits
    to the same `Imputations` give a pooled test.

    >>> data, model = js.datasets.load("holzinger_swineford"), "f =~ x4 + a*x5 + b*x6 + x9"
    >>> js.compare(js.sem(model, data), js.sem(model + "; a == b", data)).df
    1
    """
    method = None if method is None else choice("method", method, METHODS)
    if isinstance(fit_a, PooledFit) and isinstance(fit_b, PooledFit):
        return named_test(*fit_a._imputed.against(fit_b._imputed, method))
    if not (isinstance(fit_a, Fit) and isinstance(fit_b, Fit)):
        raise JaxsemError("compare takes two fits, as returned by sem, to the same data or to the same imputations.")
    return named_test(*difference_test(fit_a._fitted, fit_b._fitted, method))


def invariance(
    model: ModelArgument,
    data: Any = None,
    *,
    waves: Sequence[str] | Sequence[Sequence[str]] | Mapping[str, Sequence[str]] | None = None,
    method: str | None = None,
    permutations: int | None = None,
    **options: Unpack[SemOptions],
) -> Invariance:
    """Fit the configural, metric, scalar and strict models, and test each against the one before.

    The options are those of `sem`; `group_partial` exempts parameters, and `method` is that of `compare`. The table
    has each model's fit measures, then `chisq_diff`, `df_diff`, `pvalue`, `pvalue_calibrated`, the change in each CFI,
    such as `cfi_robust_diff`, and the `method` used. With ordinal items the thresholds are held equal first, and there
    is a strict model only under the theta parameterization.

    In place of `group`, `waves` lists the factors that are one construct at several times, or has such a list for each
    construct. Their items are matched by their order in the text, and each one's residuals covary over the waves.

    `permutations` refits the models so many times with the cases dealt at random into the groups, by `seed`. That adds
    `rmsea_diff`, and `pvalue_permutation`, `cfi_pvalue_permutation` and `rmsea_pvalue_permutation`.
    """
    named = named_options(
        options, [name for name in OPTIONS if name not in ("group_equal", "penalty", "warn")], "to invariance"
    )
    method = None if method is None else choice("method", method, METHODS)
    text, factors = model_source(model), None if waves is None else waves_option(waves)
    source = source_of(data.frames[0] if isinstance(data, Imputations) else data, named)
    if (len(source.labels) < 2) == (factors is None):
        raise JaxsemError("invariance needs two or more groups, by group=, or else one group and its waves, by waves=.")
    partial = texts("group_partial", named.pop("group_partial", ()))
    named.setdefault("meanstructure", True)
    # The steps free the factor means when the intercepts become equal, and not with the thresholds as Mplus does.
    named[corrections.OPTION] = corrections.as_stored(corrections_of(named) - {corrections.Correction.MPLUS_DEFAULTS})
    if permutations is not None:
        if factors is not None or isinstance(data, Imputations):
            raise JaxsemError(
                "permutations deal the cases of one data set into groups, so not with waves or imputations."
            )
        permutations, seed = count("permutations", permutations, 19), seed_from(named.pop("seed", None))

    def fit_step(text: str | Model, restrictions: dict[str, Any]) -> Fit | PooledFit:
        if isinstance(data, Imputations):
            return fit_imputations(text, data, named | restrictions, growth=False)
        analysis = prepare(text, source, named | restrictions, growth=False)
        if permutations is not None:
            check_total("permutations", permutations, 4 * len(analysis.table.rows))
            check_permutable(analysis)
        return finish(analysis)

    text = text if factors is None else with_lagged_residuals(text, factors)
    fits = {"configural": fit_step(text, {"group_equal": ()})}
    configural = fitted_of(fits["configural"])[0].analysis
    exempt = [configural.table.rows[find_row(configural.table, entry, "group_partial")] for entry in partial]
    for level, equal in configural.settings.family.invariance_steps().items():
        if factors is None:
            entries = {entry: row for entry, row in zip(partial, exempt, strict=True) if kind_of(row) in equal}
            restrictions = {"group_equal": equal, "group_partial": list(entries)}
            fits[level] = fit_step(with_free_markers(text, entries.values(), len(source.labels)), restrictions)
        else:
            fits[level] = fit_step(equal_over_waves(configural, factors, equal, exempt), {})
    frame = _in_sequence(fits, method)
    if permutations is not None:
        rows = permutation_tests([fitted_of(fit)[0] for fit in fits.values()], permutations, seed)
        frame = frame.join(pd.DataFrame(rows, frame.index, [name for name in rows[-1] if name not in frame]))
        frame.attrs["seed"] = seed
    return Invariance._of(frame, fits, factors, method)


def anova(*fits: Fit | PooledFit | Mapping[str, Fit | PooledFit], method: str | None = None) -> pd.DataFrame:
    """Set several models side by side, from the widest on, and test each against the one before.

    Give the fits, or one dict of them by name. The table is that of `invariance`, and `method` is that of `compare`.
    A model that is not nested in the one before has no test, and a warning says why.

    >>> data, model = js.datasets.load("holzinger_swineford"), "f =~ x4 + a*x5 + b*x6 + x9"
    >>> js.anova({"equal": js.sem(model + "; a == b", data), "free": js.sem(model, data)})["df"].to_dict()
    {'free': 2.0, 'equal': 3.0}
    """
    named = dict(fits[0]) if len(fits) == 1 and isinstance(fits[0], Mapping) else dict(enumerate(fits, 1))
    checked = {name: fit for name, fit in named.items() if isinstance(fit, Fit | PooledFit)}
    if len(checked) < max(len(named), 2):
        raise JaxsemError("anova takes two or more fits, as returned by sem, or one dict of them by name.")
    order = sorted(checked, key=lambda name: fitted_of(checked[name])[0].basis.df if checked[name].converged else inf)
    return _in_sequence(
        {name: checked[name] for name in order}, None if method is None else choice("method", method, METHODS)
    )


def _in_sequence(fits: Mapping[Any, Fit | PooledFit], method: str | None) -> pd.DataFrame:
    """Return each fit's measures, and its test against the one before."""
    rows, previous = {}, None
    for level, fit in fits.items():
        row: dict[str, Any] = {"converged": fit.converged, "admissible": fit.admissible}
        if fit.converged:
            row |= {name: value for name, value in fit.fit_measures().items() if name in _SHOWN}
        if previous is not None:
            try:
                test = compare(previous, fit, method)
                # A pooled test is an F test.
                statistic = test.statistic * test.df if isinstance(fit, PooledFit) and test.df2 else test.statistic
                row |= {"chisq_diff": statistic, "df_diff": test.df, "pvalue": test.pvalue, "method": test.name}
                if all(fitted_of(nested)[0].settings.calibrates for nested in (previous, fit)):
                    calibrated = test if test.name == CALIBRATED else compare(previous, fit, CALIBRATED)
                    row["pvalue_calibrated"] = calibrated.pvalue
            except JaxsemError as error:
                warn(
                    f"The {level} model has no difference test. {error}"
                    if isinstance(level, str)
                    else f"Model {level} has no difference test. {error}"
                )
        rows[level], previous = row, fit
    frame = pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")
    changes = {f"{name}_diff": frame[name].diff() for name in _CFIS if name in frame}
    pvalues = ["pvalue", "pvalue_calibrated"] if "pvalue_calibrated" in frame else ["pvalue"]
    tested = ["chisq_diff", "df_diff", *pvalues, *changes, "method", "converged", "admissible"]
    return frame.assign(**changes).reindex(columns=[*(name for name in _SHOWN if name in frame), *tested])
