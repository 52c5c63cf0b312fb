"""A path model of two levels that gives each cluster's log likelihood, and the layout of its arrays."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsem.arrays import Array, Count, Flag, Theta
from jaxsem.compilation.shared_traces import traced_once
from jaxsem.families.of_units import UnitLayout
from jaxsem.families.slopes.boundary import Bounded, least_eigenvalue
from jaxsem.families.slopes.levels import Anatomy, Level, variables_by_level
from jaxsem.families.slopes.likelihood import cluster_deviances
from jaxsem.families.slopes.units import ClusterUnits
from jaxsem.linalg.inverse import sweep
from jaxsem.linalg.products import outer, pick, sum_by
from jaxsem.linalg.stacks import eliminated, times_vector
from jaxsem.model.layout import longest_chain
from jaxsem.model.levels import BETWEEN, WITHIN
from jaxsem.model.likelihood import ClusterLikelihood, Shocks
from jaxsem.model.structure import PathModel
from jaxsem.model.table import ParameterTable
from jaxsem.pytree import pytree, static

# The solver may leave a variance so far beyond its boundary, as a share of its unit.
_ROUNDING = 1e-6


@dataclass
class SlopesTable(ParameterTable):
    """A table with its `bounded_sets`, which stay the same when a score test adds rows."""

    bounded: tuple[Bounded, ...] = field(default=(), kw_only=True)


class LevelRows(NamedTuple):
    """The row of each parameter of one level, by `variables_by_level`. The number after the last row's is a zero."""

    paths: Int[Array, "groups variables variables"]
    means: Int[Array, "groups variables"]
    cov: Int[Array, "groups variables variables"]


@pytree
class SlopesModel(PathModel, ClusterLikelihood):
    """As a `PathModel` it lacks the random paths. Its constraints end with one for each bounded set."""

    level_rows: tuple[LevelRows, LevelRows]
    #: The group of each bounded set, and its variables' places at level 2, followed by −1 up to the longest.
    bounded_groups: Int[Array, " sets"]
    bounded: Int[Array, "sets members"]
    anatomy: Anatomy = static()

    @traced_once
    def levels(self, theta: Theta, group: Count, means: Float[Array, "columns n"] | None) -> tuple[Level, Level]:
        """Return both levels of one group at the moderators of these clusters, or else at the table's."""
        if self.anatomy.moderators and means is not None:
            moderators = pick(means, np.array(self.anatomy.moderators), 0)
            values = jax.vmap(lambda own: self.at(own).values(theta), 1, 1)(moderators)
        else:
            values = self.values(theta)[:, None]
        values = jnp.pad(values, ((0, 1), (0, 0)))

        def reduced(paths: Array) -> Array:
            return self.reduced(self.cells._replace(regressions=paths[None], latent_cov=paths[None]))[0]

        def of_level(level: int) -> Level:
            paths, mean, cov = (pick(values, pick(rows, group, 0), 0) for rows in self.level_rows[level])
            effects, covariates = jax.vmap(reduced, -1, -1)(paths), len(self.anatomy.covariates[level])
            return Level.given(covariates, effects, mean, cov, is_related=self.anatomy.relates_covariates)

        return of_level(WITHIN), of_level(BETWEEN)

    def units(self, cases: Any) -> ClusterUnits:
        return ClusterUnits.of_clusters(cases, self.anatomy)

    @traced_once
    def loglik(self, theta: Theta, group: Count, units: Any) -> Float[Array, " n"]:
        return cluster_deviances(self.anatomy, *self.levels(theta, group, units.values), units) / -2

    def numbers_each(self, units: Any) -> int:
        return max(math.prod(units.kept.shape[:-1]), 2 * max(self.variable_counts) ** 2)

    @property
    def variable_counts(self) -> list[int]:
        return [rows.means.shape[-1] for rows in self.level_rows]

    def _units_between(self, within: Level, between: Level) -> Float[Array, "variables #n"]:
        """Return the sizes beside which a variance of level 2 is negligible, since its own may be zero."""
        anatomy, size = self.anatomy, len(between.cov)
        of_parts = anatomy.selector(anatomy.columns(WITHIN), size).T @ within.variances[: len(anatomy.columns(WITHIN))]
        outcomes, predictors = (pick(within.variances, places, 0) for places in anatomy.ends[:2])
        return jnp.abs(between.variances) + of_parts + np.eye(size)[:, anatomy.ends.slope] @ (outcomes / predictors)

    @traced_once
    def constraints(self, theta: Theta) -> Float[Array, " r"]:
        def of_set(group: Count, places: Int[Array, " members"]) -> Array:
            is_used, places = places >= 0, jnp.maximum(places, 0)
            rows = pick(pick(pick(self.level_rows[BETWEEN].cov, group, 0), places, 0), places)
            cov = pick(jnp.append(self.values(theta), 0.0), rows)
            if len(places) == 1:
                return cov[0, 0]
            # The sign of the eigenvalue does not depend on the units.
            units = pick(self._units_between(*self.levels(jax.lax.stop_gradient(theta), group, None))[:, 0], places)
            return least_eigenvalue(jnp.where(outer(is_used, is_used), cov, jnp.diag(units)), units)

        if not self.bounded.size:
            return super().constraints(theta)
        return jnp.concatenate([super().constraints(theta), jax.vmap(of_set)(self.bounded_groups, self.bounded)])

    def admissible(self, theta: Theta) -> Flag:
        """That is left to `is_proper`."""
        return jnp.array(True)

    def is_proper(self, theta: Theta, group: Count, units: Any) -> Bool[Array, " n"]:
        within, between = self.levels(theta, group, units.values)
        proper: Any = jnp.ones(units.count.size, bool)
        for level, scale in ((within, jnp.abs(within.variances)), (between, self._units_between(within, between))):
            ridge = np.eye(len(scale))[..., None] * (_ROUNDING * scale + 1e-150)
            proper &= jnp.all(sweep(level.cov + ridge)[1] > 0, 0)
        return proper

    def disturbed(self, table: ParameterTable) -> tuple[str, ...]:
        _, outcomes, factors = variables_by_level(table)[WITHIN]
        return (*outcomes, *factors)

    @property
    def disturbances(self) -> tuple[int, int]:
        lower, upper = self.variable_counts
        return lower - len(self.anatomy.covariates[WITHIN]), upper - len(self.anatomy.covariates[BETWEEN])

    def draw_clusters(
        self, theta: Theta, group: Count, values: Float[Array, "p n"], cluster: Int[Array, " n"], shocks: Shocks
    ) -> Float[Array, "p n"]:
        anatomy, ends, count = self.anatomy, self.anatomy.ends, shocks.between.shape[1]
        seen, given = ~jnp.isnan(values), jnp.nan_to_num(values)
        means = jnp.divide(sum_by(given, cluster, count), jnp.maximum(sum_by(1.0 * seen, cluster, count), 1.0))

        def own_parts(level: Level, covariates: Array, standard: Array) -> jax.Array:
            root = eliminated(level.cov[len(covariates) :, len(covariates) :], 1e-12).swapaxes(0, 1)
            return level.own_means(covariates) + jnp.pad(times_vector(root, standard), ((len(covariates), 0), (0, 0)))

        # A moderator that is drawn too is right after one turn, and what it moderates after the next.
        for _ in range(1 + bool(set(anatomy.moderators) & set(anatomy.outcomes[BETWEEN]))):
            within, between = self.levels(theta, group, means)
            covariates = anatomy.covariates_in(means, BETWEEN)
            upper = times_vector(between.effects, own_parts(between, covariates, shocks.between))
            means = means.at[anatomy.columns(BETWEEN)].set(upper[: len(anatomy.columns(BETWEEN))])
        within, upper = by_case(within, cluster), pick(upper, cluster)
        own = own_parts(within, anatomy.covariates_in(given, WITHIN), shocks.within)
        lower = times_vector(within.effects, own)
        # Each turn gets one more path of a chain right.
        for _ in anatomy.paths:
            lower = times_vector(within.effects, own.at[ends.outcome].add(upper[ends.slope] * lower[ends.predictor]))
        drawn = jnp.zeros_like(given)
        for level, variables in enumerate((lower, upper)):
            drawn = drawn.at[np.array(anatomy.outcomes[level], int)].add(variables[anatomy.outcome_places(level)])
        is_outcome = np.isin(np.arange(len(values)), sum(anatomy.outcomes, ()))
        return jnp.where(is_outcome[:, None], drawn, values)


def by_case(level: Level, cluster: Int[Array, " n"]) -> Level:
    """Give each case its cluster's parameters, where those differ."""
    return jax.tree.map(lambda part: part if part.shape[-1] == 1 else pick(part, cluster), level)


class SlopesLayout(UnitLayout):
    table: SlopesTable

    @cached_property
    def model(self) -> SlopesModel:
        base, table = super().model, self.table
        places = [{name: k for k, name in enumerate(chain(*level))} for level in variables_by_level(table)]
        lower, upper = (
            LevelRows(*(np.full((len(table.groups) // 2, *[len(own)] * axes), len(table.rows)) for axes in (2, 1, 2)))
            for own in places
        )
        for number, row in enumerate(table.rows):
            if row.is_of_variables:
                group, level = divmod(row.group, 2)
                rows, ends = (lower, upper)[level], [places[level][name] for name in row.ends if name]
                (rows.paths if row.is_path else rows.cov if row.op == "~~" else rows.means)[group, *ends] = number
                if row.op == "~~":
                    rows.cov[group, *ends[::-1]] = number
        bounded = np.full((len(table.bounded), max((len(own.names) for own in table.bounded), default=0)), -1)
        for members, (_, names) in zip(bounded, table.bounded, strict=True):
            members[: len(names)] = [places[BETWEEN][name] for name in names]
        inequality = np.append(base.outline.inequality, np.ones(len(bounded), bool))
        outline = replace(base.outline, modelled=np.zeros_like(base.outline.modelled), inequality=inequality)
        longest = longest_chain([row for row in table.rows if row.is_path])
        return SlopesModel(
            **vars(replace(base, outline=outline, longest_chain=longest)),
            level_rows=(lower, upper),
            bounded_groups=np.array([own.group for own in table.bounded], int),
            bounded=bounded,
            anatomy=Anatomy.of(table),
        )
