"""The reference of the calibrated test: an F whose mean and variance the sample's own units give."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsem.inference.significance.references import Numbers, Verdict, chi_square
from jaxsem.inference.statistics.spread import Spread

CALIBRATED = "calibrated"
# A second-order effect of more than this share of the first is beyond the expansion, and counts as so much.
_MOST_BENDING = 0.5
# Likewise the model's flexibility, as a share of the statistic's standard deviation.
_MOST_FLEXIBILITY = 0.5
# A statistic below this is the rounding error of a perfect fit.
_ZERO = 1e-8


class Reference(NamedTuple):
    """If the model holds, the statistic over its `mean` is F with `df` and `df` times `unit_df` degrees of freedom."""

    mean: Numbers
    df: Numbers
    unit_df: Numbers


def reference(spread: Spread, df: Numbers, flexibility: Numbers = 0.0) -> Reference:
    """Return the reference for a form of rank `df`, of one sample or of an array of them."""
    roots, trace, cubes = np.moveaxis(np.asarray(spread.lengths), -1, 0)
    (between_terms, with_bending), (_, of_bending) = (np.split(half, 2, -1) for half in np.split(spread.leading, 2, -2))
    lengths, cross, bending = (part.diagonal(0, -2, -1) for part in (between_terms, with_bending, of_bending))
    lengths = np.maximum(lengths, 0.0)
    trusted = np.fmin(_MOST_BENDING * np.sqrt(lengths / np.abs(bending)), 1.0)
    # The units' whole effects count twice what pairs of units add, which is half of it all where the units are alike.
    alike = trace**2 / (roots * cubes)
    excess = ((2 - alike) * (trusted * cross).sum(-1) + (trusted**2 * bending).sum(-1)) * cubes / (lengths**1.5).sum(-1)

    squared_trace = np.where(spread.squared_trace > _ZERO * trace**2, spread.squared_trace, trace**2 / df)
    excess = excess - np.minimum(flexibility, _MOST_FLEXIBILITY * np.sqrt(2 * squared_trace))
    # A pair of large units that raises the statistic raises its estimated variance too, which thins the upper tail.
    skewness = np.maximum((between_terms * between_terms**2).sum((-2, -1)) - (lengths**3).sum(-1), 0.0)
    mean = (trace + excess) * (1 - 2 * skewness / (squared_trace * trace))
    return Reference(np.maximum(mean, trace / 2), np.maximum(trace**2 / squared_trace, 1.0), spread.unit_df)


def _as_chi_square(statistic: Numbers, df: Numbers, against: Reference) -> Verdict:
    """Return the chi-square on `df` with the same p-value, by cube roots (Wilson and Hilferty, 1931; Paulson, 1942).

    Unlike the exact quantile, that goes on growing where the p-value is too small for a float.
    """
    above, below, nominal = 2 / (9 * against.df), 2 / (9 * against.df * against.unit_df), 2 / (9 * np.maximum(df, 1))
    root = np.cbrt(statistic / against.mean)
    z = ((1 - below) * root - (1 - above)) / np.sqrt(above + below * root**2)
    equivalent = df * np.maximum(1 - nominal + z * np.sqrt(nominal), 0.0) ** 3
    return chi_square(np.where(statistic < _ZERO, 0.0, equivalent), df)


@np.errstate(divide="ignore", invalid="ignore")
def calibrated(spread: Spread, df: Numbers, inflation: float = 1.0, flexibility: Numbers = 0.0) -> Verdict:
    """Return the test. The statistic is `inflation` times as large as the units show, if they are not independent."""
    against = reference(spread, df, flexibility)
    statistic = (spread.residual * spread.weighted).sum((-2, -1))
    return _as_chi_square(statistic, df, against._replace(mean=against.mean * inflation))


@np.errstate(divide="ignore", invalid="ignore")
def pooled_calibrated(spreads: Sequence[Spread], df: int, flexibilities: Sequence[Numbers] = (0.0,)) -> Verdict:
    """Return the test of the imputations' mean residuals, whose variance is that within and between them."""
    count, stacked = len(spreads), Spread(*map(np.stack, zip(*spreads, strict=True)))
    products = np.einsum("igt,jgt->ij", stacked.residual, stacked.weighted)
    statistic = products.mean()
    between = (1 + 1 / count) * np.maximum(products.trace() - count * statistic, 0.0) / (count - 1)
    within = Reference(*(part.mean() for part in reference(stacked, df, np.array(flexibilities))))
    mean = within.mean + between
    unit_df = mean**2 / (within.mean**2 / within.unit_df + between**2 / (count - 1))
    return _as_chi_square(statistic, df, Reference(mean, within.df, unit_df))
