"""The information about θ from the units' log likelihoods alone, and the choice between that and the moments."""

from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from jaxsem.arrays import Array, ParameterMatrix, Scalar, Theta
from jaxsem.estimators.base import Likelihood
from jaxsem.estimators.loss import MomentObjective, information
from jaxsem.estimators.units import UnitObjective
from jaxsem.inference.statistics.core import Inference, Method
from jaxsem.inference.statistics.of_moments import MomentInference
from jaxsem.moments.observed import Observed
from jaxsem.solve.problem import Problem

# Along a ridge the Hessian is zero only to the solver's tolerance, so this share of it adds no information there.
_SHARE_OF_HESSIAN = 1e-6


class UnitInference(Inference):
    """One solution of a `LikelihoodModel`."""

    @cached_property
    def _curvatures(self) -> tuple[ParameterMatrix, ParameterMatrix]:
        assert isinstance(self.problem.misfit, UnitObjective)
        return self.problem.misfit.curvatures(self.model, self.theta)

    @cached_property
    def hessian(self) -> ParameterMatrix:
        return self._curvatures[0]

    @cached_property
    def identifying_information(self) -> ParameterMatrix:
        """The scores span exactly the directions that are identified, unless the units are few or nearly all alike."""
        return (self._curvatures[1] + _SHARE_OF_HESSIAN * self.hessian) / 2

    @cached_property
    def first_order_information(self) -> ParameterMatrix:
        estimator, groups = self.estimator, self.observed.size.size
        assert isinstance(estimator, Likelihood)
        products = self.observed.rows.covariance(
            lambda units, group: estimator.scores(self.model, self.theta, group, units), np.arange(groups), looped=True
        )
        return information(jnp.tile(jnp.eye(self.theta.size), (groups, 1, 1)), products, self.observed.shares)

    @property
    def loglikelihood(self) -> Scalar:
        return -self.observed.size.sum() * self.problem.discrepancy(self.theta) / 2


def inference_of(
    method: Method, problem: Problem, observed: Observed, theta: Theta, active: Bool[Array, " r"]
) -> Inference:
    """Return the `Inference` that suits the problem's objective, and any steps of its model."""
    kind: type = MomentInference if isinstance(problem.misfit, MomentObjective) else UnitInference
    if (steps := problem.model.outline.steps) is not None:
        kind = steps.inference
    return kind(method, problem, observed, theta, active)
