"""What every estimator of moments provides."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from jaxsem.linalg.inverse import sweep
from jaxsem.linalg.operators import Operator, from_rows
from jaxsem.linalg.products import diagonal
from jaxsem.linalg.vech import MeanCov, moment_count, moments_among
from jaxsem.pytree import Array
from jaxsem.sample.cases import Cases


class MomentFit(NamedTuple):
    """Estimated moments (divisor n), a `Status` code and the iterations that they took."""

    moments: MeanCov
    status: Array
    iterations: Array


class MomentEstimator:
    """Base of the values of `moments=`. The methods take one group unless they say otherwise."""

    #: Whether rows with holes are used.
    uses_incomplete_rows: ClassVar[bool] = True
    #: Whether the scatter matrix estimates the covariance matrix itself, and not a multiple of it.
    estimates_covariance: ClassVar[bool] = False

    def fit(self, cases: Cases) -> MomentFit:
        """Estimate the moments."""
        raise NotImplementedError

    def equation(self, cases: Cases, moments: MeanCov) -> Array:
        """Each case's term `(p*, n)` of the estimating equation that `fit` solves."""
        raise NotImplementedError

    def influence(self, cases: Cases, moments: MeanCov) -> Array:
        """Each case's influence `(n, p*)` on the moments: n times the derivative in its count."""
        raise NotImplementedError

    def settled(self, cases: Cases, moments: MeanCov) -> "MomentEstimator":
        """The estimator with any tuning constant that it chose from all groups' data held at that choice."""
        return self

    def fit_groups(self, cases: Cases) -> MomentFit:
        """`fit` for all groups."""
        return jax.vmap(self.fit)(cases)

    def influence_groups(self, cases: Cases, moments: MeanCov) -> Array:
        """`influence` for all groups."""
        return jax.vmap(self.influence)(cases, moments)

    def asymptotic_covariance(self, cases: Cases, moments: MeanCov, variables: int) -> Operator:
        """Γ of all groups, for the moments of the first `variables`."""
        kept = leading_moments(cases.values.shape[-2], variables)
        return covariance_of(self.influence_groups(cases, moments)[..., kept], cases)


def covariance_of(influence: Array, cases: Cases) -> Operator:
    """The mean outer product of casewise rows `(groups, n, p*)`."""
    counted = cases.count > 0
    # The square root has no derivative at the padding's count of zero.
    return from_rows(
        influence * (counted * jnp.sqrt(jnp.where(counted, cases.count, 1.0) / cases.size[:, None]))[..., None]
    )


def leading_moments(size: int, variables: int) -> Array:
    """Where the moments of the first `variables` stand in the moment vector of `size` variables."""
    if variables == size:
        return slice(None)
    inside = jnp.arange(size) < variables
    return jnp.flatnonzero(moments_among(inside), size=moment_count(variables))


def is_positive_definite(cov: Array, tolerance: float = 1e-12) -> Array:
    """Whether every variable keeps more than `tolerance` of its variance, given the ones before it."""
    variances = diagonal(cov)
    return ((sweep(cov)[1] > tolerance * variances) & (variances > 0)).all()
