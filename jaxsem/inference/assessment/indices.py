"""The formulas of the fit indices, from the statistics of a model and of its baseline."""

from math import log, nan, sqrt
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtr, chndtr, chndtrinc, chndtrix

from jaxsem.inference.significance.references import Verdict

_CLOSE_FIT = 0.05


class Scaled(NamedTuple):
    """A rescaled test, tr UΓ, and the factor by which any pooling over imputations has divided the statistic."""

    verdict: Verdict
    trace: float
    inflation: float


def comparative(statistic: float, df: float, baseline: float, baseline_df: float) -> dict[str, float]:
    """CFI, TLI, NFI, IFI and RNI."""
    excess, baseline_excess = statistic - df, baseline - baseline_df
    return {
        **cfi_tli(excess, df, baseline_excess, baseline_df),
        "nfi": 1.0 if df <= 0 else 1 - _ratio(statistic, baseline),
        "ifi": _ratio(baseline - statistic, baseline - df) if not baseline <= df else 1.0,
        "rni": 1 - _ratio(excess, baseline_excess),
    }


def _ratio(numerator: float, denominator: float) -> float:
    return numerator / denominator if denominator else nan


def cfi_tli(excess: float, df: float, baseline_excess: float, baseline_df: float) -> dict[str, float]:
    if np.isnan(excess + baseline_excess):
        return {"cfi": nan, "tli": nan}
    tli = 1 - _ratio(excess * baseline_df, baseline_excess * df) if df > 0 else 1.0
    return {"cfi": float(cfi_values(excess, baseline_excess)), "tli": tli}


def rmsea(statistic: float, df: float, size: float, groups: int, scale: float = 1.0) -> dict[str, float]:
    """The RMSEA, its 90% interval, and the p-value of the hypothesis that it is at most 0.05."""
    if not df > 0 or np.isnan(statistic):
        value = 0.0 if df == 0 else nan
        return {"rmsea": value, "rmsea_ci_lower": value, "rmsea_ci_upper": value, "rmsea_pvalue": nan}
    unit = scale * groups / (size * df)

    def bound(probability: float) -> float:
        return sqrt(unit * chndtrinc(statistic, df, probability)) if chdtr(df, statistic) > probability else 0.0

    return {
        "rmsea": sqrt(unit * max(statistic - df, 0.0)),
        "rmsea_ci_lower": bound(0.95),
        "rmsea_ci_upper": bound(0.05),
        "rmsea_pvalue": max(1 - float(chndtr(statistic, df, _CLOSE_FIT**2 / unit)), 0.0),
    }


def cfi_values(excess: np.ndarray | float, baseline_excess: np.ndarray | float) -> np.ndarray:
    """The CFI of many fits, from each statistic less its df."""
    worst = np.maximum(np.maximum(excess, baseline_excess), 0.0)
    return 1 - np.maximum(excess, 0.0) / np.where(worst == 0, 1.0, worst)


def rmsea_values(excess: np.ndarray, df: Any, size: Any, groups: int) -> np.ndarray:
    """The RMSEA of many fits, from each statistic less its df."""
    return np.sqrt(np.maximum(excess, 0.0) * groups / (size * np.where(df > 0, df, 1)))


def rmsea_power(df: int, cases: float, null: float, alternative: float, alpha: float, groups: int) -> float:
    """The power to reject an RMSEA of `null` towards `alternative` (MacCallum, Browne and Sugawara, 1996)."""
    of_null, of_alternative = ((cases - groups) * df * value**2 / groups for value in (null, alternative))
    if alternative < null:
        return float(chndtr(chndtrix(alpha, df, of_null), df, of_alternative))
    return float(1 - chndtr(chndtrix(1 - alpha, df, of_null), df, of_alternative))


def scaled_measures(
    plain: Verdict,
    model: Scaled,
    plain_baseline: Verdict,
    baseline: Scaled,
    size: float,
    groups: int,
    *,
    robust: bool,
    mplus: bool,
) -> dict[str, float]:
    """The `_scaled` measures put the rescaled statistics into the usual formulas.

    The `_robust` ones estimate the same population values as the plain ones (Brosseau-Liard and Savalei, 2014).
    `mplus` refers the rescaled statistic to its own df for the RMSEA's interval, and not the plain one to tr UΓ.
    """
    test, null = model.verdict, baseline.verdict
    measures = {
        "chisq_scaled": test.statistic,
        "df_scaled": test.df,
        "pvalue_scaled": test.pvalue,
        "chisq_scaling_factor": test.scale,
        "baseline_chisq_scaled": null.statistic,
        "baseline_df_scaled": null.df,
        "baseline_pvalue_scaled": null.pvalue,
        "baseline_chisq_scaling_factor": null.scale,
    }
    trace = model.trace if plain.df > 0 else 0.0
    statistic, df = (test.statistic, test.df) if test.shift or mplus else (plain.statistic, trace)
    scaled = cfi_tli(test.statistic - test.df, test.df, null.statistic - null.df, null.df)
    scaled |= rmsea(statistic, df, size, groups, model.inflation)
    measures |= {f"{name}_scaled": value for name, value in scaled.items()}
    if robust:
        corrected = robust_measures(
            (plain.statistic * model.inflation, trace * model.inflation, plain.df),
            (plain_baseline.statistic * baseline.inflation, baseline.trace * baseline.inflation, plain_baseline.df),
            size,
            groups,
        )
        if test.shift:
            # The estimate is the same, but the interval follows the test's variance too.
            shifted = rmsea(test.statistic, plain.df, size, groups, test.scale * model.inflation)
            corrected |= {f"{name}_robust": value for name, value in shifted.items()}
        measures |= corrected
    return measures


def robust_measures(
    model: tuple[float, float, float], baseline: tuple[float, float, float], size: float, groups: int
) -> dict[str, float]:
    """Return the `_robust` measures. Each model is given by its statistic, the mean of that if it holds, and its df."""
    (statistic, mean, df), (null_statistic, null_mean, null_df) = model, baseline
    mean, scale = (mean, mean / df) if df > 0 else (0.0, 1.0)
    measures = cfi_tli(statistic - mean, df, null_statistic - null_mean, null_df)
    measures |= rmsea(statistic / scale if scale > 0 else nan, df, size, groups, scale)
    return {f"{name}_robust": value for name, value in measures.items()}


def information_criteria(loglikelihood: float, parameters: int, cases: float) -> dict[str, float]:
    return {
        "aic": -2 * loglikelihood + 2 * parameters,
        "bic": -2 * loglikelihood + parameters * log(cases),
        "bic2": -2 * loglikelihood + parameters * log((cases + 2) / 24),
    }
