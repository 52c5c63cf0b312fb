"""A population's thresholds, at which its latent responses are cut into categories that count from 1."""

from collections import defaultdict
from collections.abc import Collection, Sequence
from itertools import combinations
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxsem.arrays import Array, DataRows, RandomKey
from jaxsem.batch.generators.base import Sampler
from jaxsem.batch.generators.categorized import Margin, margin_covariance
from jaxsem.errors import JaxsemError
from jaxsem.families.ordinal.normal import FAR
from jaxsem.linalg.vech import MeanCov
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
    found = {}
    for name, own in stated.items():
        if name in table.latent:
            raise JaxsemError(f"'{name}' is a latent variable, and so has no thresholds.")
        count = max(len(own) // len(table.groups), 1)
        keys = [(group, f"t{number + 1}") for group in range(len(table.groups)) for number in range(count)]
        if set(keys) != set(own):
            raise JaxsemError(
                f"The population must give '{name}' the thresholds t1, t2, ... without a gap in each group."
            )
        found[name] = np.reshape([own[key] for key in keys], (-1, count))
        if (np.diff(found[name]) <= 0).any():
            raise JaxsemError(f"The population's thresholds of '{name}' must increase from each to the next.")
    return found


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
    padded = np.full((max(own.shape[1] for own in thresholds.values()), len(names)), np.inf)
    for place, name in enumerate(names):
        if name in thresholds:
            padded[: thresholds[name].shape[1], place] = thresholds[name][group]
    return _Cut(latent, padded, np.isfinite(padded[0]))


def moments_of_codes(moments: MeanCov, thresholds: Thresholds, names: Sequence[str], coded: Collection[str]) -> MeanCov:
    """Return all groups' moments with the `coded` variables cut into categories, if the responses are normal."""
    from scipy.special import ndtr

    if not coded:
        return moments
    means, covariances = np.array(moments.mean), np.array(moments.cov)
    for group, (mean, cov) in enumerate(zip(means, covariances, strict=True)):
        deviations, margins = np.sqrt(cov.diagonal()), []
        for place, name in enumerate(names):
            if name not in coded:
                margins.append(Margin(mean[place], deviations[place], np.empty(0), np.empty(0)))
                continue
            cuts = np.clip((thresholds[name][group] - mean[place]) / deviations[place], -FAR, FAR)
            margins.append(Margin(1.0, 0.0, cuts, np.ones_like(cuts)))
            shares, codes = np.diff(ndtr(cuts), prepend=0.0, append=1.0), np.arange(1, len(cuts) + 2)
            mean[place] = shares @ codes
            cov[place, place] = shares @ (codes - mean[place]) ** 2
        for i, j in combinations(range(len(names)), 2):
            cov[i, j] = cov[j, i] = margin_covariance(cov[i, j] / deviations[i] / deviations[j], margins[i], margins[j])
    return MeanCov(means, covariances)
