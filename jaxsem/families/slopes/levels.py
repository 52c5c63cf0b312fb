"""Each level as a linear model of its own variables, given its covariates.

A last axis has length one, or with moderators an element for each cluster.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsem.arrays import Array
from jaxsem.linalg.products import pick
from jaxsem.linalg.stacks import Matrices, inverse_logdet, times, times_vector
from jaxsem.model.levels import BETWEEN, WITHIN
from jaxsem.model.table import ParameterTable


class RandomPath(NamedTuple):
    """The places of a path's two ends among the variables of level 1, and of its slope among those of level 2."""

    outcome: Any
    predictor: Any
    slope: Any


def variables_by_level(table: ParameterTable) -> list[tuple[list[str], list[str], list[str]]]:
    """Return each level's covariates, its other observed variables, and its factors.

    The parts of a covariate that is at both levels are latent, so the likelihood cannot take it as given.
    """
    lower, upper = table.groups[:2]
    levels = []
    for level, other in ((lower, upper), (upper, lower)):
        given = set(level.covariates if table.fixed_x else ()) - set(other.observed)
        observed = [name for name in table.observed if name in level.observed]
        covariates = [name for name in observed if name in given]
        levels.append((covariates, [name for name in observed if name not in given], list(level.latent)))
    return levels


@dataclass(frozen=True)
class Anatomy:
    """Places among the table's columns, and among `variables_by_level`. They are part of the traced program."""

    #: The columns of each level's covariates, and of its other observed variables.
    covariates: tuple[tuple[int, ...], ...]
    outcomes: tuple[tuple[int, ...], ...]
    moderators: tuple[int, ...]
    paths: tuple[RandomPath, ...]
    #: Whether a covariate covaries with another kind of variable, which a covariate at both levels is.
    relates_covariates: bool

    @classmethod
    def of(cls, table: ParameterTable) -> Self:
        levels = variables_by_level(table)
        lower, upper = ([name for part in level for name in part] for level in levels)
        covariates, outcomes = (
            tuple(tuple(map(table.columns.index, level[part])) for level in levels) for part in range(2)
        )
        paths = [
            RandomPath(lower.index(row.lhs), lower.index(row.rhs), upper.index(row.slope))
            for row in table.random_paths
            if row.group == WITHIN
        ]
        given = {name for level in levels for name in level[0]}
        is_related = any(row.op == "~~" and (row.lhs in given) != (row.rhs in given) for row in table.rows)
        return cls(covariates, outcomes, tuple(map(table.columns.index, table.moderators)), tuple(paths), is_related)

    def covariates_in(self, values: Float[Array, "columns n"], level: int) -> Float[Array, "covariates n"]:
        return pick(values, np.array(self.covariates[level], int), 0)

    @property
    def terms(self) -> np.ndarray:
        """What the intercepts and the slopes multiply, and then the columns of level 1, among 1 and those columns."""
        return 1 + np.r_[[-1] * len(self.outcomes[WITHIN]), self.ends.predictor, : len(self.columns(WITHIN))]

    def columns(self, level: int) -> np.ndarray:
        return np.array(self.covariates[level] + self.outcomes[level], int)

    def outcome_places(self, level: int) -> slice:
        return slice(len(self.covariates[level]), len(self.columns(level)))

    @property
    def ends(self) -> RandomPath:
        """The places of all paths, as arrays."""
        return RandomPath(*np.array(self.paths, int).reshape(-1, 3).T)

    @property
    def cluster_outcomes(self) -> np.ndarray:
        """The columns of the outcomes that are at level 2 alone."""
        return np.array([column for column in self.outcomes[BETWEEN] if column not in self.outcomes[WITHIN]], int)

    def selector(self, columns: np.ndarray | tuple[int, ...], size: int) -> np.ndarray:
        """Return the matrix that picks some columns' parts from the `size` variables of level 2, or else zeros."""
        return np.pad(np.equal.outer(columns, self.columns(BETWEEN)), ((0, 0), (0, size - len(self.columns(BETWEEN)))))


class Level(NamedTuple):
    """The variables are `effects` times their own parts, which have the covariances `cov` given the covariates.

    The own parts' means are `intercepts` plus `slopes` times the covariates. `variances` are the variables' own.
    """

    effects: Matrices
    intercepts: Float[Array, "variables #n"]
    slopes: Matrices
    cov: Matrices
    variances: Float[Array, "variables #n"]

    @classmethod
    def given(cls, covariates: int, effects: Matrices, mean: Array, cov: Matrices, *, is_related: bool) -> "Level":
        """Condition the own parts on the first `covariates` among them."""
        variances = (times(effects, cov) * effects).sum(1)
        slopes: Array = np.eye(len(cov), covariates)[..., None]
        if is_related and covariates:
            regressions = times(cov[:, :covariates], inverse_logdet(cov[:covariates, :covariates])[0])
            slopes = jnp.where(slopes.any(1, keepdims=True), slopes, regressions)
        mean, cov = mean - times_vector(slopes, mean[:covariates]), cov - times(slopes, cov[:covariates])
        return cls(effects, mean, slopes, cov, variances)

    def own_means(self, covariates: Float[Array, "covariates n"]) -> Float[jax.Array, "variables n"]:
        return jnp.add(self.intercepts, times_vector(self.slopes, covariates))
