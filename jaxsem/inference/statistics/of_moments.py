"""What the statistics of a model for moments share beyond θ: δ̇, W and Γ."""

from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Bool

from jaxsem.arrays import Array, ParameterMatrix, Rows, Scalar, Theta, Vectors
from jaxsem.estimators.base import MomentLikelihood
from jaxsem.estimators.loss import MomentObjective, implied_jacobian, information
from jaxsem.inference.statistics.bordered import Bordered
from jaxsem.inference.statistics.core import Inference, Information, Method
from jaxsem.inference.statistics.factored import FactoredProjection, PlainSample
from jaxsem.inference.statistics.projection import Projection
from jaxsem.linalg.inverse import invert_each
from jaxsem.linalg.operators import Dense, Implicit, Operator, normal_weight
from jaxsem.linalg.rank import generalized_inverse
from jaxsem.linalg.vech import MeanCov, MomentArrays
from jaxsem.model.factored import factored_jacobian
from jaxsem.model.structure import PathModel
from jaxsem.moments.observed import Observed
from jaxsem.moments.sample import Sample, normal_theory_gamma
from jaxsem.solve.problem import Problem


class MomentInference(Inference):
    """One solution of a model that implies a vector of moments."""

    wider: "MomentInference"

    def __init__(
        self, method: Method, problem: Problem, observed: Observed, theta: Theta, active: Bool[Array, " r"]
    ) -> None:
        super().__init__(method, problem, observed, theta, active)
        assert isinstance(self.problem.misfit, MomentObjective)
        self.loss = self.problem.misfit.loss
        self.sample, self.modelled = self.loss.sample, self.outline.modelled

    @cached_property
    def implied(self) -> Any:
        """The implied moments, of the model's family."""
        return self.model.implied(self.theta)

    @cached_property
    def residual(self) -> Vectors:
        """t − δ(θ̂), on the modelled moments."""
        return self.observed.conventions.residual(self.sample, self.implied) * self.modelled

    @cached_property
    def jacobian(self) -> Rows:
        """δ̇."""
        return implied_jacobian(self.model, self.theta)

    def project(self, weight: Operator) -> Projection:
        return Projection(self.jacobian, weight.masked(self.modelled), self.observed.shares, self.invert)

    def project_normal(self, at: MeanCov) -> Projection:
        """Return the geometry of the normal-theory W at these moments."""
        precision, model = invert_each(at.cov), self.model
        if not isinstance(model, PathModel) or model.free_cells is None:
            return self.project(normal_weight(precision))
        dense = self.jacobian, normal_weight(precision).masked(self.modelled), self.observed.shares, self.invert
        return FactoredProjection(*dense, factored_jacobian(model, self.theta), precision, self._plain_sample)

    @cached_property
    def _plain_sample(self) -> PlainSample | None:
        observed, conventions = self.observed, self.observed.conventions
        is_plain = isinstance(observed.estimator, Sample) and observed.cases is not None and observed.cases.is_plain
        has_other_gamma = conventions.lisrel or conventions.augmented or conventions.unbiased_gamma
        if not is_plain or observed.auxiliary or has_other_gamma or conventions.mplus_gamma:
            return None
        has_means = jnp.any(self.modelled[:, : observed.rows.variables])
        return PlainSample(observed.rows, observed.estimated, self.outline.exogenous, has_means, self.gamma)

    # The weights.

    @property
    def weighed_at(self) -> MomentArrays:
        """The moments at which W is taken."""
        return self.implied if self.method.structured or self.observed.conventions.augmented else self.sample

    @cached_property
    def expected(self) -> Projection:
        """The geometry of the fit's own W."""
        if self.estimator.has_normal_weight and isinstance(self.weighed_at, MeanCov):
            return self.project_normal(self.weighed_at)
        return self.project(self.loss.weight(self.weighed_at))

    @cached_property
    def identifying(self) -> Projection:
        """The geometry that says which parameters the data can tell apart."""
        return self.project(self.loss.metric(self.weighed_at)) if self.loss.identifies_by_metric else self.expected

    @cached_property
    def curved(self) -> Projection:
        """The geometry of the discrepancy's observed curvature in the moments."""
        return self.project(self.loss.curvature(self.weighed_at))

    @cached_property
    def normal(self) -> Projection:
        """The geometry of the normal-theory W at the fitted moments, or in a family that has none, of the fit's own."""
        if (self.estimator.has_normal_weight and self.method.structured) or not isinstance(self.implied, MeanCov):
            return self.expected
        return self.project_normal(self.implied)

    @cached_property
    def asymptotic(self) -> Projection:
        """The geometry of a W that is valid whatever the mechanism by which values are missing."""
        return self.project(self.loss.curvature(self.sample)) if self.estimator.is_full_information else self.expected

    @property
    def reported(self) -> Projection:
        """The geometry behind the sandwich and the rescaled tests, which follows the option `information`."""
        curved = self.method.information is Information.OBSERVED and not self.estimator.is_full_information
        return self.curved if curved else self.unstructured if self.follows_mplus else self.asymptotic

    @property
    def follows_mplus(self) -> bool:
        """Whether the sandwich and the rescaled tests are those of Mplus's MLM."""
        expected = self.method.information is Information.EXPECTED
        return self.observed.conventions.mplus and self.estimator.has_normal_weight and expected

    @cached_property
    def unstructured(self) -> Projection:
        """The geometry of the fit's own W at the sample's moments."""
        return self.project(self.loss.weight(self.sample))

    # The covariances of the moments and of the scores.

    @cached_property
    def gamma(self) -> Operator:
        """Γ of the modelled moments, with no assumption about the distribution."""
        gamma = self.observed.gamma(self.outline.exogenous)
        return self.observed.conventions.gamma(gamma, self.sample, self.implied).masked(self.modelled)

    @property
    def test_scale(self) -> Scalar | float:
        """What multiplies UΓ in a rescaled test. With ordinal data Mplus rescales N·F, and not (N − groups)·F."""
        if not self.observed.conventions.mplus or isinstance(self.sample, MeanCov):
            return 1.0
        return self.observed.multiplier / self.observed.size.sum()

    def normal_gamma(self, at: MomentArrays) -> Operator:
        """Return Γ under normality, or in a family that has no normal theory, the distribution-free Γ."""
        if not isinstance(at, MeanCov):
            return self.gamma
        return normal_theory_gamma(at.cov, self.outline.exogenous).masked(self.modelled)

    def assumed_gamma(self, normal_at: MomentArrays) -> Operator:
        """Return the Γ on which the standard errors rest. If that is normal theory's, it is taken at these moments."""
        if self.method.is_robust or self.estimator.inverts_gamma:
            return self.gamma
        if self.estimator.is_full_information:
            return inverse_of(self.asymptotic.weight)
        return self.normal_gamma(normal_at)

    @property
    def likelihood(self) -> MomentLikelihood:
        """The estimator, for the statistics that are allowed only with a likelihood."""
        assert isinstance(self.estimator, MomentLikelihood)
        return self.estimator

    def score_covariance(self, at: MomentArrays) -> Operator:
        """Return the covariance matrix of the cases' scores in the modelled moments."""
        return self.likelihood.score_covariance(self.observed, at).masked(self.modelled)

    # What the layer of θ asks for.

    @property
    def identifying_information(self) -> ParameterMatrix:
        return self.identifying.information

    @property
    def identifying_inverse(self) -> Bordered:
        return self.identifying.bordered

    @property
    def expected_inverse(self) -> ParameterMatrix:
        return self.expected.bread

    @cached_property
    def first_order_information(self) -> ParameterMatrix:
        return information(self.jacobian, self.score_covariance(self.weighed_at), self.observed.shares)

    @cached_property
    def saturated_loglikelihood(self) -> Scalar:
        return self.likelihood.saturated_loglikelihood(self.observed, self.outline)

    @property
    def loglikelihood(self) -> Scalar:
        return self.saturated_loglikelihood - self.observed.size @ self.loss.values(self.implied) / 2

    def covariance(self, bread: ParameterMatrix) -> ParameterMatrix:
        if self.method.is_robust and self.observed.conventions.mplus:
            bread = self.unstructured.bread if self.follows_mplus else bread
            return bread @ self.reported.meat(_mplus_gamma(self)) @ bread
        if self.method.is_robust or self.estimator.needs_sandwich(self.observed.conventions):
            return bread @ self.reported.meat(self.assumed_gamma(self.implied)) @ bread
        return bread


def _mplus_gamma(inference: MomentInference) -> Operator:
    """Mplus's sandwich has Γ with the divisor n − 1, except under ML for the means' own block."""
    gamma, size = inference.gamma, inference.observed.size[:, None, None]
    means = (jnp.arange(gamma.shape[1]) < inference.outline.present.shape[1]) & inference.estimator.has_normal_weight
    return Implicit(
        lambda rows: (size * gamma.apply(rows) - gamma.apply(rows * means) * means) / (size - 1), gamma.shape
    )


def inverse_of(operator: Operator) -> Operator:
    """Return a generalized inverse of each group's matrix."""
    return Dense(jax.vmap(generalized_inverse)(operator.dense())[0])
