"""Test statistics against their reference distributions, in NumPy, for one fit or an array of them."""

from typing import Any, NamedTuple

import numpy as np

from jaxsem.linalg.mixture import mixture_tail, peba_weights


class Verdict(NamedTuple):
    """A test's numbers. The statistic is the unscaled one over `scale`, plus `shift`. F tests have `df2`."""

    statistic: Any
    df: Any
    pvalue: Any
    scale: Any = 1.0
    shift: Any = 0.0
    df2: Any = None


def chi_square(statistic: Any, df: Any, scale: Any = 1.0, shift: Any = 0.0) -> Verdict:
    """With no degrees of freedom there is nothing to scale and no p-value."""
    from scipy.special import chdtrc

    tested = np.asarray(df) > 0
    scale = np.where(tested & (np.asarray(scale) > 0), scale, np.where(tested, np.nan, 1.0))
    shift = np.where(tested, shift, 0.0)
    statistic = statistic / scale + shift
    pvalue = np.where(tested, chdtrc(np.where(tested, df, 1), np.maximum(statistic, 0.0)), np.nan)
    return Verdict(statistic, df, pvalue, scale, shift)


def _ratio(numerator: Any, denominator: Any) -> Any:
    return numerator / np.where(np.asarray(denominator) > 0, denominator, np.nan)


def rescaled(statistic: Any, df: Any, trace: Any) -> Verdict:
    """T / c with c = tr(UΓ) / df, which has the mean of the chi-square (Satorra and Bentler, 1994)."""
    return chi_square(statistic, df, _ratio(trace, df))


def adjusted(statistic: Any, df: Any, trace: Any, squared_trace: Any) -> Verdict:
    """Scaled to a chi-square with the same mean and variance, whose df is fractional."""
    return chi_square(statistic, np.where(df > 0, _ratio(trace**2, squared_trace), df), _ratio(squared_trace, trace))


def shifted(statistic: Any, df: Any, trace: Any, squared_trace: Any) -> Verdict:
    """Scaled and shifted to the mean and variance of the nominal chi-square (Asparouhov and Muthén, 2010)."""
    scale = np.sqrt(_ratio(np.abs(squared_trace), df))
    return chi_square(statistic, df, scale, df - _ratio(trace, scale))


def leading(eigenvalues: np.ndarray, df: Any) -> np.ndarray:
    """The first `df` eigenvalues. With fewer cases than that, the rest are zero."""
    count = max(int(np.max(df)), 0)
    padding = [(0, 0)] * (eigenvalues.ndim - 1) + [(0, max(count - eigenvalues.shape[-1], 0))]
    return np.pad(np.maximum(eigenvalues[..., :count], 0.0), padding)


def mixture(statistic: Any, df: Any, eigenvalues: np.ndarray, *, penalized: bool = False) -> Verdict:
    """The unscaled statistic against Σ τ χ²₁, with the eigenvalues τ or their penalized block averages."""
    weights = leading(eigenvalues, df)
    if not weights.shape[-1]:
        return chi_square(statistic, df)
    return Verdict(statistic, df, mixture_tail(statistic, peba_weights(weights) if penalized else weights))


def corrected(statistic: Any, df: Any, size: Any) -> Verdict:
    """T / (1 + T/n) (Yuan and Bentler, 1997)."""
    return chi_square(statistic, df, 1 + statistic / size)


def f_form(statistic: Any, df: Any, size: Any, within: Any) -> Verdict:
    """T as Hotelling's T² (Yuan and Bentler, 1999): `size` is its multiplier, and `within` is N less the groups."""
    from scipy.special import fdtrc

    df2 = within - df + 1
    scale = np.where(df > 0, _ratio(df * size, df2), 1.0)
    pvalue = fdtrc(np.where(df > 0, df, np.nan), np.where(df2 > 0, df2, np.nan), np.maximum(statistic / scale, 0.0))
    return Verdict(statistic / scale, df, pvalue, scale, df2=df2)


def normal_pvalue(z: np.ndarray) -> np.ndarray:
    """Two-sided."""
    from scipy.special import ndtr

    return 2 * ndtr(-np.abs(z))
