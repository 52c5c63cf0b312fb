"""A different estimator for each group."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp

from jaxsem.linalg.operators import Dense, Operator
from jaxsem.linalg.vech import MeanCov
from jaxsem.moments.base import MomentEstimator, MomentFit
from jaxsem.pytree import T
from jaxsem.sample.cases import Cases


@dataclass(frozen=True)
class Groupwise(MomentEstimator):
    """`estimators` are in the order of the groups."""

    estimators: tuple[MomentEstimator, ...]

    @property
    def uses_incomplete_rows(self) -> bool:  # type: ignore[override]
        return all(estimator.uses_incomplete_rows for estimator in self.estimators)

    @property
    def estimates_covariance(self) -> bool:  # type: ignore[override]
        return all(estimator.estimates_covariance for estimator in self.estimators)

    def fit_groups(self, cases: Cases) -> MomentFit:
        fits = [estimator.fit_groups(one_group(cases, g)) for g, estimator in enumerate(self.estimators)]
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), *fits)

    def asymptotic_covariance(self, cases: Cases, moments: MeanCov, variables: int) -> Operator:
        blocks = [
            estimator.asymptotic_covariance(one_group(cases, g), one_group(moments, g), variables).dense()
            for g, estimator in enumerate(self.estimators)
        ]
        return Dense(jnp.concatenate(blocks))


def one_group(grouped: T, group: int) -> T:
    """A pytree with its group axis cut to one group."""
    return jax.tree.map(lambda leaf: leaf[group : group + 1], grouped)
