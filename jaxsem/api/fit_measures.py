"""The fit measures of a fit."""

from functools import cache
from math import log, nan, pi

import numpy as np
import pandas as pd

from jaxsem.api.fitted import Fitted
from jaxsem.errors import warn
from jaxsem.inference import measures
from jaxsem.inference.catalogue import TESTS, recipe_for
from jaxsem.inference.references import Verdict
from jaxsem.inference.solved import Solved

_UNKNOWN = Verdict(nan, nan, nan)


def fit_measures(fitted: Fitted) -> pd.Series:
    solved, settings, basis = fitted.solved, fitted.settings, fitted.solved.basis
    baseline = solved.baseline
    if not baseline.outcome.converged:
        warn("The baseline model did not converge, so the comparative fit measures are missing.")
    test = solved.verdict(TESTS["standard"])
    null = baseline.verdict(TESTS["standard"]) if baseline.outcome.converged else _UNKNOWN
    found = {"npar": solved.parameter_count, "ntotal": basis.cases, "fmin": float(basis.discrepancy) / 2}
    found |= {"chisq": test.statistic, "df": test.df, "pvalue": test.pvalue}
    found |= {"baseline_chisq": null.statistic, "baseline_df": null.df, "baseline_pvalue": null.pvalue}
    # Without identification the df are not known.
    df = test.df if solved["identified"] else nan
    found |= measures.comparative(test.statistic, df, null.statistic, null.df)
    found |= measures.rmsea(test.statistic, df, basis.multiplier, basis.groups)
    if settings.scaled_test:
        own = _scaled(solved, settings.scaled_test)
        null_scaled = (
            _scaled(baseline, settings.scaled_test) if baseline.outcome.converged else measures.Scaled(_UNKNOWN, nan)
        )
        # On incomplete rows the statistic does not estimate the complete-data misfit that the robust measures need.
        stage = fitted.analysis.reduced.stage
        robust = not (settings.is_fiml and stage is not None and stage.incomplete)
        found |= measures.scaled_measures(
            test._replace(df=df), own, null, null_scaled, basis.multiplier, basis.groups, robust=robust
        )
    shares = solved.observed.size / basis.cases
    residual = measures.residual_measures(
        solved.sample, solved["implied"], solved.model.outline.present, shares, fitted.table.has_means
    )
    found |= dict.fromkeys(residual, nan) if solved.unobserved else residual
    found["gfi"] = float(shares @ solved["explained_share"])
    moments = sum(size * (size + 1 + 2 * fitted.table.has_means) / 2 for size in solved.model.outline.present.sum(1))
    found["agfi"] = 1 - moments / df * (1 - found["gfi"]) if test.df > 0 else 1.0
    found["ecvi"] = (test.statistic + 2 * solved.parameter_count) / basis.multiplier
    if (likelihoods := _loglikelihoods(fitted)) is not None:
        found["logl"], found["unrestricted_logl"] = likelihoods
        found |= measures.information_criteria(likelihoods[0], solved.parameter_count, basis.cases)
    return pd.Series(np.array(list(found.values()), float), _index(tuple(found)), name="value", copy=False)


@cache
def _index(names: tuple[str, ...]) -> pd.Index:
    return pd.Index(names)


def _scaled(solved: Solved, name: str) -> measures.Scaled:
    recipe = recipe_for(name)
    return measures.Scaled(solved.verdict(recipe), float(solved[recipe.needs[0]]))


def _loglikelihoods(fitted: Fitted) -> tuple[float, float] | None:
    """Of the model and of the saturated model, given any fixed covariates; None where there is no likelihood."""
    solved, settings, stage = fitted.solved, fitted.settings, fitted.analysis.reduced.stage
    outline, sizes, sample = solved.model.outline, solved.observed.size, solved.sample
    if not (settings.method.criterion.is_likelihood and settings.plain_moments):
        return None
    if settings.is_fiml:
        assert stage is not None
        random = ~outline.exogenous if fitted.table.fixed_x else outline.present
        values = sum(int((~np.isnan(rows[:, kept])).sum()) for rows, kept in zip(stage.rows, random, strict=True))
        saturated = -(solved["deviance"] @ sizes + values * log(2 * pi)) / 2
        return saturated - float(solved.basis.statistic) / 2, saturated
    covariates = (
        measures.complete_loglikelihood(sample, sample, outline.exogenous, sizes) if fitted.table.fixed_x else 0.0
    )
    model, saturated = (
        measures.complete_loglikelihood(sample, at, outline.present, sizes) for at in (solved["implied"], sample)
    )
    return model - covariates, saturated - covariates
