"""Everything that standard errors and tests are made from, computed on demand inside a compiled program.

A single fit, a bootstrap draw and a Monte Carlo replication all ask this one class, by name.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp

from jaxsem.compilation.kernel import Kernel
from jaxsem.estimators.criterion import Criterion
from jaxsem.inference.bordered import Bordered, bordered_inverse, constraint_rank, on_tangent_space
from jaxsem.inference.projection import Projection, block_diagonal
from jaxsem.linalg.inverse import invert_each
from jaxsem.linalg.mapping import jacobian_rows
from jaxsem.linalg.operators import Dense, Operator, congruence, normal_weight, recentring, with_mean_block
from jaxsem.linalg.products import diagonal, outer, transpose
from jaxsem.linalg.rank import generalized_inverse
from jaxsem.linalg.vech import MeanCov, to_vector
from jaxsem.model.base import ModelArrays
from jaxsem.moments.base import covariance_of
from jaxsem.moments.equation import case_terms, geometry, normal_deviance, unit_weights
from jaxsem.moments.observed import Observed
from jaxsem.moments.sample import normal_theory_gamma
from jaxsem.pytree import Array, Static, pytree, static
from jaxsem.solve.problem import Problem, implied_jacobian, information, pooled
from jaxsem.solve.search import pose

#: The name of a property of `Inference`, or a hashable function of one.
Ingredient: TypeAlias = "str | Callable[[Inference], Any]"


@pytree
class Method:
    """How a fit is estimated and its standard errors are computed.

    `se` is standard, robust.sem or robust.huber.white, and `information` is expected, observed or first.order.
    W is taken at the fitted moments if `structured`, and else at the sample's.
    """

    criterion: Criterion
    se: str = static(default="standard")
    information: str = static(default="expected")
    structured: bool = static(default=True)

    @property
    def is_robust(self) -> bool:
        return self.se != "standard"


def diagnosed_cases(observed: Observed) -> Array:
    """The sample size of score tests and standardized residuals: N as in lavaan whatever the divisor, or LISREL's n."""
    return (observed.size - observed.sizes_less_one).sum()


class Inference:
    """The statistics of one solution. `active` marks the constraints that bind."""

    def __init__(self, method: Method, problem: Problem, observed: Observed, theta: Array, active: Array) -> None:
        self.method, self.criterion, self.observed, self.theta = method, method.criterion, observed, theta
        self.problem = problem.anchored(theta)
        self.model, self.loss, self.outline = problem.model, self.problem.loss, problem.model.outline
        self.active = active[: len(self.outline.inequality)] | ~self.outline.inequality

    def get(self, ingredient: Ingredient) -> Any:
        return getattr(self, ingredient) if isinstance(ingredient, str) else ingredient(self)

    # The fitted model.

    @cached_property
    def implied(self) -> MeanCov:
        return self.model.implied(self.theta)

    @cached_property
    def sample(self) -> MeanCov:
        return self.loss.sample

    @cached_property
    def modelled(self) -> Array:
        return self.outline.modelled

    @cached_property
    def residual(self) -> Array:
        """t − δ(θ̂). For the augmented matrix, second moments are about the fitted mean."""
        mean, cov = self.sample.mean - self.implied.mean, self.sample.cov - self.implied.cov
        return to_vector(MeanCov(mean, cov + outer(mean, mean) if self.criterion.augmented else cov)) * self.modelled

    @cached_property
    def jacobian(self) -> Array:
        return implied_jacobian(self.model, self.theta)

    @cached_property
    def normals(self) -> Array:
        """ḣ of all constraints, `(r, q)`."""
        return jacobian_rows(self.model.constraints, self.theta).T

    def invert(self, matrix: Array) -> Bordered:
        """The inverse under the equalities and the active inequalities."""
        return bordered_inverse(matrix, self.normals * self.active[:, None], self.outline.free)

    def project(self, weight: Operator) -> Projection:
        return Projection(self.jacobian, weight.masked(self.modelled), self.observed.shares, self.invert)

    # Weights.

    @cached_property
    def _h1_point(self) -> MeanCov:
        return self.implied if self.method.structured or self.criterion.augmented else self.sample

    @cached_property
    def expected(self) -> Projection:
        """The geometry of the fit's own W."""
        return self.project(self.loss.weight(self._h1_point))

    @cached_property
    def normal(self) -> Projection:
        """The geometry of the normal-theory W at the fitted moments."""
        if self.criterion.estimator == "ml" and self.method.structured:
            return self.expected
        return self.project(normal_weight(invert_each(self.implied.cov)))

    @cached_property
    def asymptotic(self) -> Projection:
        """The geometry of a W that is valid whatever the missing-data mechanism."""
        return self.project(self.loss.curvature(self.sample)) if self.criterion.estimator == "fiml" else self.expected

    @cached_property
    def reported(self) -> Projection:
        """The geometry behind the sandwich and the rescaled tests, which follows `information`."""
        if self.method.information == "observed" and self.criterion.estimator != "fiml":
            return self.project(self.loss.curvature(self._h1_point))
        return self.asymptotic

    # Covariances of the moments and of the scores.

    @cached_property
    def gamma(self) -> Operator:
        """Γ of the modelled moments, with no assumption about the distribution."""
        gamma = self.observed.gamma(self.outline.exogenous)
        if self.criterion.independent_means:
            gamma = Dense(with_mean_block(gamma, self.implied.cov).dense())
        if self.criterion.augmented:
            gamma = Dense(congruence(gamma, transpose(recentring(self.sample.mean - self.implied.mean))))
        return gamma.masked(self.modelled)

    @cached_property
    def normal_gamma(self) -> Operator:
        return normal_theory_gamma(self.implied.cov, self.outline.exogenous).masked(self.modelled)

    @cached_property
    def assumed_gamma(self) -> Operator:
        """The Γ that the standard errors rest on."""
        if self.method.is_robust or self.criterion.estimator == "wls":
            return self.gamma
        return self._inverse_of(self.asymptotic.weight) if self.criterion.estimator == "fiml" else self.normal_gamma

    @staticmethod
    def _inverse_of(operator: Operator) -> Operator:
        return Dense(jax.vmap(generalized_inverse)(operator.dense())[0])

    def score_covariance(self, at: MeanCov) -> Operator:
        """The mean outer product of the cases' normal scores in the moments."""
        cases = self.observed.cases
        assert cases is not None
        scores = jax.vmap(lambda cases, at: case_terms(cases, geometry(cases, at), unit_weights).T)(cases, at)
        return covariance_of(scores, cases).masked(self.modelled)

    @cached_property
    def first_order(self) -> Array:
        return information(self.jacobian, self.score_covariance(self._h1_point), self.observed.shares)

    # Standard errors.

    @cached_property
    def hessian(self) -> Array:
        """Of the discrepancy."""
        return self.problem.hessian(self.theta)

    @cached_property
    def bread(self) -> Array:
        if self.method.information == "expected":
            return self.expected.bread
        return self.invert(self.hessian / 2 if self.method.information == "observed" else self.first_order).inverse

    @cached_property
    def identified(self) -> Array:
        return self.expected.bordered.deficiency == 0

    @cached_property
    def tangent_information(self) -> Array:
        """The matrix whose null space shows which parameters are not identified."""
        return on_tangent_space(self.expected.information, self.normals * self.active[:, None], self.outline.free)[0]

    @cached_property
    def information_diagonal(self) -> Array:
        return diagonal(self.expected.information)

    @cached_property
    def equality_rank(self) -> Array:
        scale = jax.lax.rsqrt(
            jnp.where(diagonal(self.expected.information) > 0, diagonal(self.expected.information), 1)
        )
        return constraint_rank(self.normals * ~self.outline.inequality[:, None], scale)

    @cached_property
    def vcov(self) -> Array:
        """The covariance matrix of θ̂; NaN if the model is not identified."""
        estimator, lisrel = self.criterion.estimator, self.criterion.lisrel
        if self.method.se == "robust.huber.white":
            inner = self.bread @ self.first_order @ self.bread
        elif self.method.is_robust or estimator not in ("ml", "fiml", "gls") or (lisrel and estimator == "gls"):
            inner = self.bread @ self.reported.meat(self.assumed_gamma) @ self.bread
        else:
            inner = self.bread
        return jnp.where(self.identified, (inner + inner.T) / 2 / self.observed.multiplier, jnp.nan)

    def delta_method(self, function: Callable[[Array], Array]) -> Array:
        """The standard errors of a function of θ̂."""
        slopes = jacobian_rows(function, self.theta)
        return jnp.sqrt(((self.vcov @ slopes) * slopes).sum(0))

    @cached_property
    def se(self) -> Array:
        return jnp.sqrt(diagonal(self.vcov))

    @cached_property
    def defined(self) -> Array:
        return self.model.defined(self.theta)

    @cached_property
    def defined_se(self) -> Array:
        return self.delta_method(self.model.defined)

    # Tests.

    @cached_property
    def trace(self) -> Array:
        return self.reported.trace(self.gamma)

    @cached_property
    def squared_trace(self) -> Array:
        return self.reported.squared_trace(self.gamma)

    @cached_property
    def eigenvalues(self) -> Array:
        return self.asymptotic.eigenvalues(self.gamma)

    @cached_property
    def normal_trace(self) -> Array:
        """LISREL's h1."""
        return self.normal.trace(self.gamma)

    def _saturated_trace(self, at: MeanCov, observed_information: bool) -> Array:
        if self.criterion.estimator == "ml" and (at is self.sample or not observed_information):
            inverse = normal_theory_gamma(at.cov, self.outline.exogenous)
        else:
            weight = self.loss.curvature(at) if observed_information else self.loss.weight(at)
            inverse = self._inverse_of(weight.masked(self.modelled))
        return self.score_covariance(at).trace_with(inverse)

    @cached_property
    def yuan_bentler_trace(self) -> Array:
        """tr UΓ with Γ = A⁻¹BA⁻¹ from the cases' scores."""
        observed = self.method.information == "observed"
        geometry = self.project(self.loss.curvature(self._h1_point)) if observed else self.expected
        return self._saturated_trace(self._h1_point, observed) - (geometry.bread * self.first_order).sum()

    @cached_property
    def mplus_trace(self) -> Array:
        """The difference between the saturated and the fitted model's tr A⁻¹B, each at its own estimate."""
        scores = information(self.jacobian, self.score_covariance(self.implied), self.observed.shares)
        return self._saturated_trace(self.sample, self.method.information != "expected") - (self.bread * scores).sum()

    @cached_property
    def normal_residual_form(self) -> Array:
        """e'Δc(Δc'ΓΔc)⁻¹Δc'e with the normal Γ at the fitted moments."""
        return self.normal.quadratic_form(self.residual)

    @cached_property
    def sample_normal_residual_form(self) -> Array:
        return self.project(normal_weight(invert_each(self.sample.cov))).quadratic_form(self.residual)

    @cached_property
    def free_residual_form(self) -> tuple[Array, Array]:
        """The same with the distribution-free Γ, and how far the rank of Δc'ΓΔc falls short.

        Adding a term in the span of δ̇ leaves Δc'ΓΔc as it is, and makes Γ regular wherever that is.
        """
        jacobian = self.jacobian.swapaxes(0, 1).reshape(len(self.theta), -1)
        whole = block_diagonal(self.gamma.dense() / self.observed.shares[:, None, None])
        inverse, pivots = generalized_inverse(whole + jacobian.T @ self.normal.bread @ jacobian)
        residual, weighted = self.residual.ravel(), jacobian @ inverse
        score = weighted @ residual
        form = residual @ inverse @ residual - score @ self.invert(weighted @ jacobian.T).inverse @ score
        return form, self.modelled.sum() - (pivots != 0).sum()

    # Diagnosis and fit measures.

    @cached_property
    def dependent_moments(self) -> Array:
        """For each group, how far Γ falls short of full rank."""
        return self.criterion.inverse_gamma(self.observed, self.outline)[1]

    @cached_property
    def residual_z(self) -> Array:
        """Zero for the residuals that the model makes zero. The augmented matrix has its moments about zero."""
        gamma = self.assumed_gamma
        if gamma is self.normal_gamma and not (self.criterion.lisrel or self.criterion.augmented):
            # lavaan takes this Γ at the sample's moments, and LISREL at the fitted ones.
            gamma = normal_theory_gamma(self.sample.cov, self.outline.exogenous).masked(self.modelled)
        change = recentring(self.implied.mean) if self.criterion.augmented else None
        residual = self.residual if change is None else (self.residual[:, None] @ change)[:, 0]
        variances, of_moments = self.asymptotic.residual_variances(gamma, change)
        variances = jnp.where(variances <= 1e-9 * of_moments, jnp.inf, variances)
        return residual * jnp.sqrt(diagnosed_cases(self.observed) / variances)

    @cached_property
    def deviance(self) -> Array:
        """Each group's −2 log likelihood a case, without its constant, of the saturated model given the covariates."""
        cases, exogenous = self.observed.cases, self.outline.exogenous
        assert cases is not None
        whole = jax.vmap(normal_deviance)(cases, self.sample)
        if exogenous is None:
            return whole
        return whole - jax.vmap(normal_deviance)(
            replace(cases, patterns=cases.patterns & exogenous[..., None]), self.sample
        )

    @cached_property
    def explained_share(self) -> Array:
        """Each group's GFI: 1 − e'We / t'Wt."""
        rows = jnp.stack([self.residual, to_vector(self.sample)], 1)
        forms = (self.expected.weight.apply(rows) * rows).sum(-1)
        return 1 - forms[:, 0] / forms[:, 1]

    def score(self, directions: Array) -> Array:
        """Minus half the discrepancy's derivative along changes `(groups, k, p*)` in the implied moments."""
        return pooled(directions, -self.loss.gradient(self.implied)[:, None] / 2, self.observed.weights)[:, 0]


def inference_at(method: Method, model: ModelArrays, observed: Observed, theta: Array, active: Array) -> Inference:
    return Inference(method, pose(method.criterion, model, observed), observed, theta, active)


@Kernel
def _compute(
    wanted: Static, method: Method, model: ModelArrays, observed: Observed, theta: Array, active: Array
) -> list[Any]:
    inference = inference_at(method, model, observed, theta, active)
    return [inference.get(ingredient) for ingredient in wanted]


def compute(
    wanted: tuple[Ingredient, ...], method: Method, model: ModelArrays, observed: Observed, theta: Array, active: Array
) -> dict[Ingredient, Any]:
    """Some ingredients of one solution, in NumPy."""
    method = replace(method, criterion=replace(method.criterion, optimizer=None))
    return dict(zip(wanted, _compute(Static(wanted), method, model, observed, theta, active), strict=True))
