"""The fit measures of a fit."""

from math import log, nan, pi

import numpy as np
import pandas as pd

from jaxsem.api.fitted import Fitted
from jaxsem.errors import warn
from jaxsem.inference import measures
from jaxsem.inference.catalogue import TESTS, recipe_for
from jaxsem.inference.references import Verdict
from jaxsem.inference.solved import Solved
from jaxsem.moments.estimators import NormalEM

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
        robust = not (settings.is_fiml and fitted.analysis.reduced.stage.incomplete)  # type: ignore[union-attr]
        found |= measures.scaled_measures(
            test._replace(df=df), own, null, null_scaled, basis.multiplier, basis.groups, robust=robust
        )
    shares = solved.observed.size / basis.cases
    residual = measures.residual_measures(
        solved.sample, solved["implied"], solved.model.outline.present, shares, fitted.table.has_means
    )
    found |= dict.fromkeys(residual, nan) if solved.unobserved else residual
    found["gfi"] = float(shares @ solved["explained_share"])
    found["agfi"] = 1 - (test.df + solved.parameter_count) / df * (1 - found["gfi"]) if test.df > 0 else 1.0
    found["ecvi"] = (test.statistic + 2 * solved.parameter_count) / basis.multiplier
    if (likelihoods := _loglikelihoods(fitted)) is not None:
        found["logl"], found["unrestricted_logl"] = likelihoods
        found |= measures.information_criteria(likelihoods[0], solved.parameter_count, basis.cases)
    return pd.Series(found, dtype=float, name="value")


def _scaled(solved: Solved, name: str) -> measures.Scaled:
    recipe = recipe_for(name)
    return measures.Scaled(solved.verdict(recipe), float(solved[recipe.needs[0]]))


def _loglikelihoods(fitted: Fitted) -> tuple[float, float] | None:
    """Of the model and of the saturated model, given any fixed covariates; None where there is no likelihood."""
    solved, settings, stage = fitted.solved, fitted.settings, fitted.analysis.reduced.stage
    outline, sizes, sample = solved.model.outline, solved.observed.size, solved.observed.unscaled
    if not settings.method.criterion.is_likelihood or not (
        settings.plain_moments or isinstance(settings.moments, NormalEM)
    ):
        return None
    if isinstance(settings.moments, NormalEM):
        assert stage is not None
        values = sum(int((~np.isnan(rows[:, : solved.observed.variables])).sum()) for rows in stage.rows)
        both = -(solved["deviance"] @ sizes + values * log(2 * pi)) / 2
    else:
        both = np.array(
            [measures.complete_loglikelihood(sample, at, outline.present, sizes) for at in (solved["implied"], sample)]
        )
    # Covariates with holes stay in the likelihood, as they do in lavaan.
    if fitted.table.fixed_x and settings.missing != "ml.x":
        both = both - measures.complete_loglikelihood(sample, solved.sample, outline.exogenous, sizes)
    return float(both[0]), float(both[1])
