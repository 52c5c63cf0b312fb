"""Ordered categories cut from normal variables, as in Muthén's (1989) study."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from jaxsem.arrays import Array, Covariance, DataRows, RandomKey, Variablewise
from jaxsem.batch.generators import random
from jaxsem.batch.generators.arguments import by_variable, in_order, is_sequence, number, settle
from jaxsem.batch.generators.base import Distribution, Sampler, cholesky, standardize
from jaxsem.errors import JaxsemError
from jaxsem.pytree import pytree

ByCategory: TypeAlias = Sequence[float] | Sequence[Sequence[float]] | Mapping[str, Sequence[float]]

# How far unscaled scores may be from the population's mean and standard deviation, as a share of the latter.
_ROUNDING = 1e-3


@dataclass(frozen=True)
class Categorized(Distribution):
    """Normal variables cut into categories, with the latent correlations that give the population's covariances.

    `probabilities` are the categories' proportions or percentages, which may miss their total by 1% of it: one list
    for all variables, one for each, or a dict by name in which variables left out stay normal. `scores`, in the same
    forms, are the categories' increasing values, by default 1, 2, 3 and so on.

    The scores are shifted and scaled to the population's mean and variance, so the population's moments always hold.
    With `rescale=False` they stay as they are, and a population with another mean or variance is refused.
    """

    probabilities: ByCategory
    scores: ByCategory | None = None
    rescale: bool = True

    def __post_init__(self) -> None:
        settle(self, probabilities=_by_category(self.probabilities, "Categorized's probabilities", _probabilities))
        if self.scores is not None:
            settle(self, scores=_by_category(self.scores, "Categorized's scores", _scores))
        if not isinstance(self.rescale, bool):
            raise JaxsemError(f"Categorized's rescale must be True or False, not {self.rescale!r}.")

    def latent_correlations(
        self, mean: Variablewise, cov: Covariance, names: tuple[str, ...]
    ) -> Float[np.ndarray, "p p"]:
        """Return the correlations of the normal variables before they are cut."""
        mean, sd, _ = standardize(mean, cov, names)
        return _latent_correlations(self._margins(mean, sd, names), np.asarray(cov), names)

    def prepare(self, mean: Variablewise, cov: Covariance, names: tuple[str, ...]) -> Sampler:
        root = cholesky(
            self.latent_correlations(mean, cov, names),
            "Categorized cannot give the population's covariances: the latent correlation matrix that they need "
            "is not positive definite. Use more categories, less skewed ones, or weaker correlations.",
        )
        margins = self._margins(*standardize(mean, cov, names)[:2], names)
        thresholds, steps = np.zeros((2, max(len(margin.steps) for margin in margins), len(names)))
        for i, margin in enumerate(margins):
            thresholds[: len(margin.steps), i], steps[: len(margin.steps), i] = margin.thresholds, margin.steps
        base, slope = np.array([margin.base for margin in margins]), np.array([margin.slope for margin in margins])
        return _Categorized(root.T.copy(), base, slope, thresholds, steps)

    def _margins(self, mean: Variablewise, sd: Variablewise, names: tuple[str, ...]) -> list["Margin"]:
        probabilities = _for_each(self.probabilities, names, "Categorized's probabilities")
        scores = _for_each(self.scores, names, "Categorized's scores")
        return [
            self._margin(*one) for one in zip(names, mean.tolist(), sd.tolist(), probabilities, scores, strict=True)
        ]

    def _margin(
        self, name: str, mean: float, sd: float, probabilities: Sequence[float] | None, scores: Sequence[float] | None
    ) -> "Margin":
        if probabilities is None:
            if isinstance(self.scores, dict) and scores is not None:
                raise JaxsemError(f"Categorized has scores for {name}, but no probabilities.")
            return Margin(mean, sd, np.empty(0), np.empty(0))
        shares = np.array(probabilities) / sum(probabilities)
        values = np.arange(1.0, len(shares) + 1) if scores is None else np.array(scores)
        if len(values) != len(shares):
            raise JaxsemError(f"Categorized has {len(values)} scores for the {len(shares)} categories of {name}.")
        score_mean = shares @ values
        score_sd = np.sqrt(shares @ (values - score_mean) ** 2)
        if self.rescale:
            values = mean + sd * (values - score_mean) / score_sd
        elif max(abs(score_mean - mean), abs(score_sd - sd)) > _ROUNDING * sd:
            raise JaxsemError(
                f"The categories of {name} have mean {score_mean:.5g} and variance {score_sd**2:.5g}, "
                f"but the population has {mean:.5g} and {sd**2:.5g}. "
                "Give the population the categories' values, or use rescale=True."
            )
        return Margin(values[0], 0.0, ndtri(np.cumsum(shares)[:-1]), np.diff(values))


def _probabilities(value: Any, what: str) -> tuple[float, ...]:
    shares = _numbers(value, what)
    if min(shares) <= 0:
        raise JaxsemError(f"{what} must all be positive, not {min(shares):g}.")
    if min(abs(sum(shares) / total - 1) for total in (1, 100)) > 0.01 + 1e-12:
        raise JaxsemError(f"{what} must add up to 1 or to 100, not {sum(shares):g}.")
    return shares


def _scores(value: Any, what: str) -> tuple[float, ...]:
    scores = _numbers(value, what)
    if np.diff(scores).min() <= 0:
        raise JaxsemError(f"{what} must increase from each category to the next, unlike {scores}.")
    return scores


def _numbers(value: Any, what: str) -> tuple[float, ...]:
    if not is_sequence(value) or len(value) < 2:
        raise JaxsemError(f"{what} must be a list with a number for each of two or more categories, not {value!r}.")
    return tuple(number(one, f"Each of {what}") for one in value)


def _is_nested(value: Any) -> bool:
    return isinstance(value, Mapping) or (is_sequence(value) and any(is_sequence(one) for one in value))


def _by_category(value: Any, what: str, check: Callable[[Any, str], tuple[float, ...]]) -> Any:
    return by_variable(value, what, check) if _is_nested(value) else check(value, what)


def _for_each(value: Any, names: tuple[str, ...], what: str) -> list[Any]:
    return in_order(value, names, what, default=None) if _is_nested(value) else [value] * len(names)


class Margin(NamedTuple):
    """The variable `base + slope·z + Σ steps·[z > thresholds]`, which has either a slope or steps."""

    base: float
    slope: float
    thresholds: Float[np.ndarray, " cuts"]
    steps: Float[np.ndarray, " cuts"]

    def covariance_with_latent(self) -> float:
        return self.slope + self.steps @ np.exp(-(self.thresholds**2) / 2) / np.sqrt(2 * np.pi)


@cache
def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(64)


def margin_covariance(latent: float, first: Margin, second: Margin) -> float:
    """Return the covariance of two margins whose normal variables have the correlation `latent`."""
    if first.slope or second.slope:
        return latent * first.covariance_with_latent() * second.covariance_with_latent()
    # Two steps covary by the integral of the bivariate normal density over the correlation, smooth in its arcsine.
    nodes, weights = _quadrature()
    half = np.arcsin(latent) / 2
    angle, a, b = half * (nodes[:, None, None] + 1), first.thresholds[:, None], second.thresholds
    density = np.exp(-(a**2 + b**2 - 2 * a * b * np.sin(angle)) / (2 * np.cos(angle) ** 2)) / (2 * np.pi)
    return half * weights @ (density @ second.steps @ first.steps)


def _latent_correlations(
    margins: list[Margin], cov: Float[np.ndarray, "p p"], names: tuple[str, ...]
) -> Float[np.ndarray, "p p"]:
    from scipy.optimize import brentq

    def misfit(latent: float, i: int, j: int) -> float:
        return margin_covariance(latent, margins[i], margins[j]) - cov[i, j]

    latent = np.eye(len(names))
    for i, j in combinations(range(len(names)), 2):
        if not misfit(-1, i, j) < 0 < misfit(1, i, j):
            scale = np.sqrt(cov[i, i] * cov[j, j])
            low, high = (margin_covariance(end, margins[i], margins[j]) / scale for end in (-1, 1))
            raise JaxsemError(
                f"Categorized cannot give {names[i]} and {names[j]} their correlation of {cov[i, j] / scale:.3f}: "
                f"with these categories it lies between {low:.3f} and {high:.3f}."
            )
        latent[i, j] = latent[j, i] = brentq(misfit, -1, 1, args=(i, j))
    return latent


@pytree
class _Categorized:
    mixing: Float[Array, "p p"]
    base: Variablewise
    slope: Variablewise
    thresholds: Float[Array, "cuts p"]
    steps: Float[Array, "cuts p"]

    def draw(self, key: RandomKey, n: int) -> DataRows:
        latent = random.normal(key, (n, len(self.base))) @ self.mixing
        values = self.base + self.slope * latent
        for threshold, step in zip(self.thresholds, self.steps, strict=True):
            values = values + jnp.where(latent > threshold, step, 0.0)
        return values
