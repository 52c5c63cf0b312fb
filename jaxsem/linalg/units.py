"""Standardizing covariance matrices in NumPy, outside compiled programs."""

import numpy as np
from jaxtyping import Float

from jaxsem.arrays import Array


def standard_deviations(cov: Float[Array, "*batch p p"]) -> Float[np.ndarray, "*batch p"]:
    """Return the standard deviations."""
    return np.sqrt(np.diagonal(cov, axis1=-2, axis2=-1))


def in_units(matrix: Float[Array, "*batch p p"], units: Float[Array, "*batch p"]) -> Float[np.ndarray, "*batch p p"]:
    """Divide each element by the units of its row and of its column."""
    return np.asarray(matrix / units[..., None] / units[..., None, :])


def correlations(cov: Float[Array, "*batch p p"]) -> Float[np.ndarray, "*batch p p"]:
    """Return the correlation matrices."""
    return in_units(cov, standard_deviations(cov))
