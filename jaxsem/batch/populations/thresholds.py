"""A population's thresholds, at which its latent responses are cut into categories that count from 1.

A dependent variable acts on others through its response. An exogenous one, as a treatment is, acts through its codes.
"""

from collections import defaultdict
from collections.abc import Collection, Sequence
from itertools import combinations
from typing import NamedTuple, Self, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtr

from jaxsem.arrays import Array, DataRows, RandomKey
from jaxsem.batch.generators.base import Distribution, Sampler
from jaxsem.batch.generators.categorized import Margin, margin_covariance
from jaxsem.errors import JaxsemError
from jaxsem.linalg.normal import FAR
from jaxsem.linalg.vech import MeanCov
from jaxsem.model.linear import LinearModel
from jaxsem.model.table import ParameterTable, Row
from jaxsem.pytree import pytree

#: The thresholds of each ordinal variable, with a row for each group.
Thresholds: TypeAlias = dict[str, Float[np.ndarray, "groups thresholds"]]


def without_scale_factors(rows: list[Row]) -> list[Row]:
    """Refuse a scale factor in a population, whose residual variances set the latent responses' scales."""
    for row in (row for row in rows if row.op == "~*~"):
        raise JaxsemError(f"At {row.position}: a population has no scale factors. State the residual variance with ~~.")
    return rows


def thresholds_of(table: ParameterTable, values: Sequence[float]) -> Thresholds:
    """Return the thresholds that a population states, given the value of each row of its table."""
    stated: dict[str, dict[tuple[int, str], float]] = defaultdict(dict)
    for row, value in zip(table.rows, values, strict=True):
        if row.op == "|":
            stated[row.lhs][row.group, row.rhs] = value
    thresholds = {}
    for name, cuts in stated.items():
        if name in table.latent:
            raise JaxsemError(f"'{name}' is a latent variable, and so has no thresholds.")
        count = max(len(cuts) // len(table.groups), 1)
        keys = [(group, f"t{number + 1}") for group in range(len(table.groups)) for number in range(count)]
        if set(keys) != set(cuts):
            raise JaxsemError(
                f"The population must give '{name}' the thresholds t1, t2, ... without a gap in each group."
            )
        thresholds[name] = np.reshape([cuts[key] for key in keys], (-1, count))
        if (np.diff(thresholds[name]) <= 0).any():
            raise JaxsemError(f"The population's thresholds of '{name}' must increase from each to the next.")
    return thresholds


def cut_covariates(table: ParameterTable) -> tuple[str, ...]:
    """Return the variables with thresholds that have effects, and on which nothing has one."""
    paths = [row.ends for row in table.rows if row.is_path]
    exogenous = {cause for _, cause in paths} - {target for target, _ in paths}
    return tuple(dict.fromkeys(row.lhs for row in table.rows if row.op == "|" and row.lhs in exogenous))


class Code(NamedTuple):
    """The codes of a cut variable: their mean and variance, and their slope on its latent response."""

    mean: float
    variance: float
    slope: float

    @classmethod
    def of_normal(cls, mean: float, variance: float, thresholds: np.ndarray) -> Self:
        cuts = _standardized(thresholds, mean, variance)
        shares, codes = np.diff(ndtr(cuts), prepend=0.0, append=1.0), np.arange(1, len(cuts) + 2)
        slope = np.exp(-(cuts**2) / 2).sum() / np.sqrt(2 * np.pi * variance)
        return cls(shares @ codes, shares @ (codes - shares @ codes) ** 2, slope)

    @classmethod
    def of_sample(cls, responses: np.ndarray, thresholds: np.ndarray) -> Self:
        codes = 1 + np.searchsorted(thresholds, responses)
        cov = np.cov(codes, responses)
        return cls(codes.mean(), cov[0, 0], cov[0, 1] / cov[1, 1])


def _standardized(thresholds: np.ndarray, mean: float, variance: float) -> np.ndarray:
    return np.clip((thresholds - mean) / np.sqrt(variance), -FAR, FAR)


def with_coded_covariates(model: LinearModel, thresholds: Thresholds, group: int) -> LinearModel:
    """Return one group's model with the codes of these exogenous variables in the place of their normal responses."""
    names = list(thresholds)
    mean, cov = model.moments(names)
    slopes = [Code.of_normal(mean[k], cov[k, k], thresholds[name][group]).slope for k, name in enumerate(names)]
    of_group = {name: cuts[[group]] for name, cuts in thresholds.items()}
    (code_mean,), (code_cov,) = moments_of_codes(MeanCov(mean[None], cov[None]), of_group, names, names)
    selector = np.eye(len(model.names))[model.places(names)]
    return model.with_functions(names, np.diag(slopes) @ selector, np.asarray(code_mean), np.asarray(code_cov))


@pytree
class _Acting:
    """Rows to which the total `effects` of some of their own columns are added."""

    without_effects: Sampler
    effects: Float[Array, "p p"]

    def draw(self, key: RandomKey, n: int) -> DataRows:
        rows = self.without_effects.draw(key, n)
        return rows + rows @ self.effects


def acting_through_codes(
    distribution: Distribution, model: LinearModel, thresholds: Thresholds, group: int, names: tuple[str, ...]
) -> Sampler:
    """Return a sampler that draws one group without these covariates' effects, and adds those of their codes."""
    without_effects = distribution.prepare(*model.without_paths_from(thresholds).moments(names), names)
    places = model.places(names)
    effects = (model.effects[np.ix_(places, places)] - np.eye(len(names))) * np.isin(names, list(thresholds))
    return _Acting(cut(without_effects, thresholds, group, names), effects.T)


@pytree
class _Cut:
    latent: Sampler
    #: A variable with fewer thresholds than another has infinite ones.
    thresholds: Float[Array, "thresholds p"]
    is_ordinal: Bool[Array, " p"]

    def draw(self, key: RandomKey, n: int) -> DataRows:
        rows = self.latent.draw(key, n)
        return jnp.where(self.is_ordinal, 1.0 + (rows > self.thresholds[:, None]).sum(0), rows)


def cut(latent: Sampler, thresholds: Thresholds, group: int, names: Sequence[str]) -> Sampler:
    """Return the sampler that cuts one group's latent responses, whatever their distribution."""
    if not thresholds:
        return latent
    padded = np.full((max(cuts.shape[1] for cuts in thresholds.values()), len(names)), np.inf)
    for place, name in enumerate(names):
        if name in thresholds:
            padded[: thresholds[name].shape[1], place] = thresholds[name][group]
    return _Cut(latent, padded, np.isfinite(padded[0]))


def moments_of_codes(moments: MeanCov, thresholds: Thresholds, names: Sequence[str], coded: Collection[str]) -> MeanCov:
    """Return all groups' moments with the `coded` variables cut into categories, if the responses are normal."""
    if not coded:
        return moments
    means, covariances = np.array(moments.mean), np.array(moments.cov)
    for group, (mean, cov) in enumerate(zip(means, covariances, strict=True)):
        deviations, margins = np.sqrt(cov.diagonal()), []
        for place, name in enumerate(names):
            if name not in coded:
                margins.append(Margin(mean[place], deviations[place], np.empty(0), np.empty(0)))
                continue
            response = mean[place], cov[place, place]
            cuts = _standardized(thresholds[name][group], *response)
            margins.append(Margin(1.0, 0.0, cuts, np.ones_like(cuts)))
            mean[place], cov[place, place], _ = Code.of_normal(*response, thresholds[name][group])
        for i, j in combinations(range(len(names)), 2):
            cov[i, j] = cov[j, i] = margin_covariance(cov[i, j] / deviations[i] / deviations[j], margins[i], margins[j])
    return MeanCov(means, covariances)
