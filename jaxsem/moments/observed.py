"""A sample as the fit sees it: moments t, sizes n, and what Γ is made from."""

from dataclasses import replace

import jax.numpy as jnp

from jaxsem.linalg.operators import Dense, Operator
from jaxsem.linalg.vech import MeanCov
from jaxsem.moments.base import MomentEstimator
from jaxsem.moments.sample import Sample, conditional_gamma
from jaxsem.pytree import Array, pytree, static
from jaxsem.sample.cases import Cases


@pytree
class Observed:
    """All groups' data.

    `estimated` has divisor n; the model's `variables` come first in it, then the auxiliary ones. `lost` is 1 where
    the fit's divisor is n − 1, and else 0. `sizes_less_one` is 1 where LISREL's n − 1 also weighs the groups'
    information. Γ comes from `cases`, or is `given_gamma`. `given_weight` is the user's W.
    """

    estimated: MeanCov
    size: Array
    lost: Array
    sizes_less_one: Array
    variables: int = static()
    estimator: MomentEstimator | None = static(default=None)
    cases: Cases | None = None
    given_gamma: Array | None = None
    given_weight: Array = None

    @property
    def unscaled(self) -> MeanCov:
        """The moments of the model's variables, with divisor n."""
        kept = self.variables
        return MeanCov(self.estimated.mean[:, :kept], self.estimated.cov[:, :kept, :kept])

    def moments(self, present: Array) -> MeanCov:
        """The moments to fit. A variable that is not `present` keeps its unit variance."""
        mean, cov = self.unscaled
        factor = (self.size / (self.size - self.lost))[:, None, None]
        return MeanCov(mean, cov * (1 + (factor - 1) * present[:, None]))

    @property
    def multiplier(self) -> Array:
        """What turns the discrepancy into the test statistic: N, or N less the number of groups."""
        return (self.size - self.lost).sum()

    @property
    def weights(self) -> Array:
        """Each group's share of the discrepancy."""
        return (self.size - self.lost) / self.multiplier

    @property
    def shares(self) -> Array:
        """Each group's share γ of the information."""
        return (self.size - self.sizes_less_one) / (self.size - self.sizes_less_one).sum()

    @property
    def has_gamma(self) -> bool:
        return self.cases is not None or self.given_gamma is not None

    def gamma(self, exogenous: Array | None) -> Operator:
        """Γ, given the `exogenous` covariates where the moments are the sample's own."""
        if self.given_gamma is not None:
            return Dense(jnp.asarray(self.given_gamma))
        assert self.cases is not None
        assert self.estimator is not None
        if exogenous is not None and isinstance(self.estimator, Sample):
            return conditional_gamma(self.cases.leading(self.variables), self.unscaled, exogenous)
        return self.estimator.asymptotic_covariance(self.cases, self.estimated, self.variables)

    def moments_only(self) -> "Observed":
        """Without the cases, so that a program that needs none serves every sample size and estimator."""
        return replace(self, estimated=self.unscaled, estimator=None, cases=None, given_gamma=None)

    def template(self) -> "Observed":
        """What the samples of a batch share: all but the moments, sizes and cases."""
        return replace(self, estimated=None, size=None, cases=None)  # type: ignore[arg-type]
