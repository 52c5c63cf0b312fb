"""The fit measures of a fit, under lavaan's names."""

from functools import partial
from math import nan

import numpy as np

from jaxsem.arrays import ByGroup
from jaxsem.corrections import Correction
from jaxsem.errors import warn
from jaxsem.estimators.least_squares import LeastSquares
from jaxsem.estimators.likelihood import FIML
from jaxsem.families.needs import Need
from jaxsem.inference.assessment import indices
from jaxsem.inference.fitted import Fitted
from jaxsem.inference.mixture.classes import entropy
from jaxsem.inference.significance.catalogue import recipe_for
from jaxsem.inference.significance.references import Verdict
from jaxsem.inference.statistics import misfit
from jaxsem.inference.statistics.standard_errors import loglikelihood, score_trace
from jaxsem.linalg.units import correlations, standard_deviations
from jaxsem.linalg.vech import MeanCov
from jaxsem.model.classes import ClassModel

_UNKNOWN = Verdict(nan, nan, nan)


def fit_measures(fitted: Fitted, baseline: Fitted, inflations: tuple[float, float] = (1.0, 1.0)) -> dict[str, float]:
    """Return all the measures. Those that need a model that could not be estimated are NaN.

    `inflations` are the factors by which pooling over imputations has divided the two statistics. The RMSEAs and
    the `_robust` measures undo that, since missing values do not make a model fit better.
    """
    settings, basis, table, saturated = fitted.settings, fitted.basis, fitted.table, fitted.analysis.has_saturated
    if not baseline.converged:
        warn("The baseline model did not converge, so the comparative fit measures are missing.")
    test, null = fitted.verdict(), baseline.verdict() if baseline.converged else _UNKNOWN
    measures = {"npar": fitted.parameter_count, "ntotal": basis.cases}
    measures["fmin"] = float(basis.discrepancy) / 2 if saturated else nan
    if settings.as_lavaan and isinstance(settings.estimator, LeastSquares):
        measures["fmin"] *= basis.multiplier / basis.cases
    measures |= {"chisq": test.statistic, "df": test.df, "pvalue": test.pvalue}
    measures |= {"baseline_chisq": null.statistic, "baseline_df": null.df, "baseline_pvalue": null.pvalue}
    # Without identification the df are not known.
    df = test.df if fitted.identified and saturated else nan
    measures |= indices.comparative(test.statistic, df, null.statistic, null.df)
    measures |= indices.rmsea(test.statistic, df, basis.multiplier, basis.groups, inflations[0])
    # On incomplete rows the statistic does not estimate the complete-data misfit that the robust measures need.
    completed = settings.estimator == FIML() and fitted.settings.has(Need.MEAN_COV)
    if settings.scaled_test:
        scaled, null_scaled = map(partial(_scaled, settings.scaled_test), (fitted, baseline), inflations)
        stage = fitted.analysis.stage
        has_missing_values = settings.estimator.is_full_information and stage is not None and stage.selection.incomplete
        own_misfit = fitted.family.misfit_reference(table, settings.estimator) is settings.estimator
        measures |= indices.scaled_measures(
            test._replace(df=df),
            scaled,
            null,
            null_scaled,
            basis.multiplier,
            basis.groups,
            robust=own_misfit and not completed and not has_missing_values,
            mplus=settings.conventions.mplus,
        )
        if fitted.reference_misfit is not None:
            measures |= _referred(fitted, baseline, fitted.reference_misfit, df, inflations)
    if completed:
        models = (
            (*_complete_data_misfit(fitted, inflations[0]), df),
            (*_complete_data_misfit(baseline, inflations[1]), null.df),
        )
        measures |= indices.robust_measures(*models, basis.multiplier, basis.groups)
    shares = fitted.observed.size / basis.cases
    residual = fitted.family.residual_measures(table, fitted.sample, fitted.implied, shares)
    if settings.conventions.mplus and isinstance(fitted.sample, MeanCov) and settings.method.information != "expected":
        residual["srmr"] = _mplus_srmr(fitted, shares)
    measures |= residual if saturated and not fitted.analysis.unobserved else dict.fromkeys(residual, nan)
    has_gfi = "gfi" not in fitted.family.omitted_measures
    measures["gfi"] = float(shares @ fitted[misfit.explained_share]) if saturated and has_gfi else nan
    # The fixed covariates' moments count too.
    moments = fitted.specification.moment_counts.sum() + sum(row.given for row in table.rows)
    measures["agfi"] = 1 - moments / df * (1 - measures["gfi"]) if test.df > 0 or not saturated else 1.0
    measures["ecvi"] = (test.statistic + 2 * fitted.parameter_count) / basis.multiplier
    if settings.has(Need.LIKELIHOOD):
        own_likelihood, unrestricted = float(fitted[loglikelihood]), fitted[misfit.saturated_loglikelihood]
        measures |= {"logl": own_likelihood, "unrestricted_logl": unrestricted if saturated else nan}
        measures |= indices.information_criteria(own_likelihood, fitted.parameter_count, basis.cases)
    return {name: value for name, value in measures.items() if name not in fitted.family.omitted_measures}


def likelihood_measures(fitted: Fitted) -> dict[str, float]:
    """Return the measures of a model that has no saturated model."""
    logl, parameters, cases = float(fitted[loglikelihood]), fitted.parameter_count, fitted.basis.cases
    measures = {"npar": parameters, "ntotal": cases, "logl": logl}
    measures |= indices.information_criteria(logl, parameters, cases)
    if fitted.settings.method.is_robust:
        measures["scaling_factor_h0"] = float(fitted[score_trace]) / parameters
    if isinstance(fitted.model, ClassModel):
        measures["entropy"] = entropy(fitted)
    return measures


def _mplus_srmr(fitted: Fitted, shares: ByGroup) -> float:
    """With observed information, Mplus's SRMR puts the sample's and the fitted moments each in their own units."""
    table, sample, implied = fitted.table, fitted.sample, fitted.implied
    of_sample, of_model = standard_deviations(sample.cov), standard_deviations(implied.cov)
    squares = (np.tril(correlations(sample.cov) - correlations(implied.cov), -1) ** 2).sum((1, 2))
    squares += ((1 - (of_model / of_sample) ** 2) ** 2).sum(1)
    squares += table.has_means * ((sample.mean / of_sample - implied.mean / of_model) ** 2).sum(1)
    sizes = table.present.sum(1)
    return float(shares @ np.sqrt(squares / (sizes * (sizes + 1 + 2 * table.has_means) / 2)))


def _complete_data_misfit(fitted: Fitted, inflation: float) -> tuple[float, float]:
    """Both numbers are NaN where the data do not determine all the moments of the saturated model."""
    if not (fitted.converged and fitted.analysis.has_saturated) or fitted.analysis.unobserved:
        return nan, nan
    is_scaled = fitted.settings.scaled_test is not None
    statistic, mean = fitted[misfit.complete_data_misfit if is_scaled else misfit.normal_complete_data_misfit]
    return float(statistic), float(mean) * inflation


def _scaled(name: str, fitted: Fitted, inflation: float) -> indices.Scaled:
    if not (fitted.converged and fitted.analysis.has_saturated):
        return indices.Scaled(_UNKNOWN, nan, inflation)
    recipe = recipe_for(name)
    return indices.Scaled(fitted.verdict(recipe), float(fitted[recipe.needs[0]]), inflation)


def _referred(
    fitted: Fitted, baseline: Fitted, reference: misfit.ReferenceMisfit, df: float, inflations: tuple[float, float]
) -> dict[str, float]:
    """Return the `_robust` measures from another estimator's discrepancy."""
    model, basis = fitted[reference], fitted.basis
    null, null_reference = model._replace(statistic=np.array(nan)), baseline.reference_misfit
    if baseline.converged and null_reference is not None:
        null = baseline[null_reference]
    statistic, null_statistic = float(model.statistic), float(null.statistic)
    expected = float(model.expected) * inflations[0]
    if Correction.ORDINAL_ROBUST_INDICES in fitted.settings.corrections:
        return indices.robust_measures(
            (statistic, expected, df - float(np.round(model.unseen_df))),
            (null_statistic, float(null.expected) * inflations[1], baseline.basis.df),
            basis.cases,
            basis.groups,
        )
    # lavaan's RMSEA takes every parameter but the thresholds and means from the df of the correlations, while its CFI
    # has the model's df. Its baseline divides each group's variances by that group's share of the cases.
    locations = sum(row.op in ("|", "~1") for row in fitted.table.free_rows)
    rmsea_df = int(model.moments.sum()) - fitted.parameter_count + locations
    scale = expected / rmsea_df if rmsea_df > 0 and df > 0 else 1.0 if df == 0 else nan
    null_excess = null_statistic - float(model.variances @ (1 / fitted.observed.shares)) * inflations[1]
    measures = indices.cfi_tli(statistic - scale * df, df, null_excess, baseline.basis.df)
    measures |= indices.rmsea(statistic / scale, rmsea_df if df > 0 else df, basis.cases, basis.groups, scale)
    return {f"{name}_robust": value for name, value in measures.items()}
