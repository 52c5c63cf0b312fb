"""Each case's effect on a fit: the derivative of the whole estimation in the case's count."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import lax

from jaxsem.compilation.fusing import fusing
from jaxsem.compilation.kernel import Kernel
from jaxsem.estimators.criterion import Criterion
from jaxsem.model.base import ModelArrays
from jaxsem.moments.observed import Observed
from jaxsem.pytree import Array
from jaxsem.solve.implicit import differentiable_moments, differentiable_theta
from jaxsem.solve.search import Outcome, pose


@Kernel
def case_influence(criterion: Criterion, model: ModelArrays, observed: Observed, outcome: Outcome) -> Array:
    """`(outputs, groups, n)`, where the outputs are θ, the defined parameters and the standard test statistic."""
    cases, estimator = observed.cases, observed.estimator
    assert cases is not None
    assert estimator is not None

    def outputs(count: Array) -> Array:
        weighted = replace(cases, count=count)
        sample = replace(
            observed, estimated=differentiable_moments(estimator, weighted)[0], size=weighted.size, cases=weighted
        )
        problem = pose(criterion, model, sample)
        theta = differentiable_theta(problem, outcome.solution, outcome.start.scale)
        statistic = sample.multiplier * problem.anchored(theta).discrepancy(theta)
        return jnp.concatenate([theta, problem.model.defined(theta), statistic[None]])

    with fusing(False):
        values, pull_back = jax.vjp(outputs, cases.count)
    return lax.map(lambda row: pull_back(row)[0], jnp.eye(len(values)))
