"""Rows moved so that a fitted model holds in them (Bollen and Stine, 1992; Savalei and Yuan, 2009)."""

from collections.abc import Iterator

import numpy as np

from jaxsem.linalg.units import in_units, spreads
from jaxsem.linalg.vech import MeanCov


def patterns_of(values: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each missing-data pattern's observed variables and its cases."""
    patterns, which = np.unique(~np.isnan(values), axis=0, return_inverse=True)
    order = np.argsort(which.ravel(), kind="stable")
    yield from zip(patterns, np.split(order, np.cumsum(np.bincount(which.ravel()))[:-1]), strict=True)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**exponent) @ vectors.T


def moved(rows: np.ndarray, source: MeanCov, target: MeanCov) -> np.ndarray:
    """μ + Σ^½ S^−½ (x − x̄) on each row's observed values. The roots are taken in standard units."""
    result, spread = rows.copy(), spreads(source.cov)
    for seen, cases in patterns_of(rows):
        before, after = (in_units(moments.cov, spread)[np.ix_(seen, seen)] for moments in (source, target))
        standard = (rows[np.ix_(cases, seen)] - source.mean[seen]) / spread[seen]
        recoloured = standard @ _power(before, -0.5) @ _power(after, 0.5)
        result[np.ix_(cases, seen)] = target.mean[seen] + recoloured * spread[seen]
    return result


def with_auxiliary(implied: MeanCov, estimated: MeanCov) -> MeanCov:
    """One group's implied moments, extended to the auxiliary variables by keeping their regression on the others."""
    size = len(implied.mean)
    slopes = np.vstack([np.eye(size), np.linalg.solve(estimated.cov[:size, :size], estimated.cov[:size, size:]).T])
    change = MeanCov(implied.mean - estimated.mean[:size], implied.cov - estimated.cov[:size, :size])
    return MeanCov(estimated.mean + slopes @ change.mean, estimated.cov + slopes @ change.cov @ slopes.T)
