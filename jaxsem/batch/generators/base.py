"""What a generator is: a checked description, and the arrays that draw from it inside `jit`."""

from abc import ABC, abstractmethod
from typing import ClassVar, Protocol

import numpy as np

from jaxsem.errors import JaxsemError
from jaxsem.pytree import Array


class Sampler(Protocol):
    """A distribution prepared for one population: a pytree whose numbers are traced."""

    def draw(self, key: Array, n: int) -> Array:
        """`n` cases, in rows."""


class Mask(Protocol):
    """A missingness mechanism prepared for one population: a pytree whose numbers are traced."""

    def observed(self, key: Array, values: Array) -> Array:
        """True where a value is kept. The key may be the one that drew the values."""


class Distribution(ABC):
    """The shape of simulated data, whose mean and covariance come from the population."""

    # False where the data as a whole are meant to depart from the population's mean and covariance.
    keeps_moments: ClassVar[bool] = True

    @abstractmethod
    def prepare(self, mean: np.ndarray, cov: np.ndarray, names: tuple[str, ...]) -> Sampler:
        """Solve for all that drawing needs, or refuse a population that this shape cannot have."""


class Missingness(ABC):
    """A rule that deletes values from simulated data."""

    @abstractmethod
    def prepare(self, mean: np.ndarray, cov: np.ndarray, names: tuple[str, ...]) -> Mask:
        """Solve for all that deleting needs, or refuse."""


def cholesky(matrix: np.ndarray, refusal: str) -> np.ndarray:
    """The lower triangular root, or an error with the given message."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise JaxsemError(refusal) from None


def standardize(mean: np.ndarray, cov: np.ndarray, names: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A population's means, standard deviations and correlations, checked."""
    mean, cov, p = np.array(mean, dtype=float), np.asarray(cov, dtype=float), len(names)
    if mean.shape != (p,) or cov.shape != (p, p):
        raise JaxsemError(f"The population has {p} variables, but means {mean.shape} and covariances {cov.shape}.")
    if not (np.isfinite(mean).all() and np.isfinite(cov).all()):
        raise JaxsemError("The population's means and covariances must be finite.")
    for name, variance in zip(names, np.diag(cov), strict=True):
        if variance <= 0:
            raise JaxsemError(f"The population's variance of {name} is {variance:g}; it must be positive.")
    sd = np.sqrt(np.diag(cov))
    correlation = cov / np.outer(sd, sd)
    if np.abs(correlation - correlation.T).max() > 1e-8:
        raise JaxsemError("The population's covariance matrix is not symmetric.")
    if np.linalg.eigvalsh(correlation)[0] < 1e-12:
        raise JaxsemError("The population's covariance matrix is not positive definite.")
    return mean, sd, correlation
