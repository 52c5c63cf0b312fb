"""Covariance matrices `(..., p, p)` in standard units, in NumPy."""

import numpy as np


def spreads(cov: np.ndarray) -> np.ndarray:
    """The standard deviations."""
    return np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))


def in_units(matrix: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Each element over the units of its row and its column."""
    return matrix / units[..., None] / units[..., None, :]


def correlations(cov: np.ndarray) -> np.ndarray:
    return in_units(cov, spreads(cov))
