"""Standard errors and tests of a two-step estimate, which count the uncertainty of the first step."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from jaxsem.arrays import Array, ByGroup, Count, Flag, ParameterMatrix, Rows, Scalar, Theta, Vectors
from jaxsem.estimators.base import Likelihood
from jaxsem.estimators.likelihood import ML
from jaxsem.estimators.loss import pooled
from jaxsem.inference.statistics.bordered import Bordered, bordered_inverse
from jaxsem.inference.statistics.core import Information, Method
from jaxsem.inference.statistics.of_moments import MomentInference
from jaxsem.linalg.newton import Step, damped_newton
from jaxsem.linalg.products import diagonal, outer, pick
from jaxsem.linalg.vech import MomentArrays
from jaxsem.pipeline.sam.arrays import StepArrays, steps_of
from jaxsem.solve.problem import pose

# The factors' moments are found again once a step lowers the discrepancy by less than this.
_LAST_GAIN, _MOST_STEPS = 1e-20, 50


class StepResults(NamedTuple):
    """What each step leaves to report."""

    #: The first step's implied moments, each moment's part in its weighted squares, and which of its floors bind.
    measured: MomentArrays
    squares: Vectors
    floored: Bool[Array, " floors"]
    #: The share of each structural variable's score that is not error, and Fuller's share of the error.
    reliabilities: Float[Array, "groups s"]
    error_shares: ByGroup
    #: The structural model's ML discrepancy from the factors' estimated moments.
    structural_discrepancy: Scalar


def _information(inference: MomentInference) -> ParameterMatrix:
    observed = inference.method.information is Information.OBSERVED
    return inference.hessian / 2 if observed else inference.expected.information


class TwoStepInference(MomentInference):
    """The whole model at estimates that come from two steps."""

    @property
    def steps(self) -> StepArrays:
        return steps_of(self.model)

    @cached_property
    def _first_estimate(self) -> tuple[Theta, Bool[Array, " floors"]]:
        """The first step's θ, and which of its floors bind. The whole model lacks its moments of the factors."""
        if isinstance(self.estimator, Likelihood):
            return self.steps.floored(self.steps.with_mapped_moments(self.theta, self.sample))
        problem, lacking = pose(self.estimator, self.steps.first, self.observed), self.steps.first_only

        def step_from(theta: Theta) -> Step:
            value, gradient = jax.value_and_grad(problem.discrepancy)(theta)
            metric = problem.metric(theta) * outer(lacking, lacking)
            step = bordered_inverse(metric, jnp.zeros((0, theta.size)), lacking).inverse @ gradient
            return Step(-step, step @ gradient, lambda trial: problem.discrepancy(trial) <= value + 1e-13)

        end = damped_newton(step_from, self.steps.measurement(self.theta), _LAST_GAIN, _MOST_STEPS)
        return self.steps.floored(end.point)

    @cached_property
    def first(self) -> MomentInference:
        """The measurement model at its own estimate. As in lavaan, a parameter on a bound keeps its variance."""
        model, method = self.steps.first, replace(self.method, structured=True)
        return MomentInference.at(method, model, self.observed, self._first_estimate[0], ~model.outline.inequality)

    @cached_property
    def second(self) -> MomentInference:
        """The structural model, with the factors' estimated moments as its sample."""
        steps = self.steps
        latent = self.observed.exactly(steps.latent_moments(self.first.theta, self.sample, self.observed.size))
        theta = pick(self.theta, steps.second_source) * steps.second.outline.free
        active = pick(self.active, steps.second_constraints)
        return MomentInference.at(Method(ML()), steps.second, latent, theta, active)

    def _structural_inverse(self, information: ParameterMatrix) -> Bordered:
        """Invert the whole model's information in the structural parameters alone."""
        late = self.steps.structural
        normals = pick(self.binding_normals, self.steps.second_constraints, 0) * late
        return bordered_inverse(information * outer(late, late), normals, late)

    def _in_whole(self, rows: Array, axis: int, estimated: Bool[Array, " q"]) -> Array:
        """Put the rows of one step's parameters in their places in θ, where that step has `estimated` them."""
        return pick(rows, self.steps.places * estimated, axis) * estimated.reshape(-1, *[1] * (rows.ndim - axis - 1))

    @cached_property
    def identified(self) -> Flag:  # type: ignore[override]
        """Whether each step identifies its own parameters."""
        second = self._structural_inverse(self.expected.information)
        return (self.first.expected.bordered.deficiency == 0) & (second.deficiency == 0)

    @property
    def redundant_parameters(self) -> Count:
        """The second step frees these although the first has already used them to identify the factors."""
        return jnp.where(self.identified, self.expected.bordered.deficiency, 0)

    @cached_property
    def _first_sensitivity(self) -> Rows:
        """The K of the first step's own θ."""
        return self.first.expected.bread @ self.first.expected.weighted

    @cached_property
    def sensitivity(self) -> Rows:
        """The K with which θ̂ changes by Σ γ K dt over the groups, if the model holds."""
        steps, fit = self.steps, self.expected
        early = self._in_whole(self._first_sensitivity, 1, steps.measured)
        if not steps.local:
            return early + self._structural_inverse(fit.information).inverse @ (fit.weighted - fit.information @ early)

        def latent(first: Theta, vector: Vectors) -> Vectors:
            return steps.scores(first, self.sample.from_vector(vector), steps.mapping).latent.vector()

        second, shares = self.second.expected, fit.shares[:, None, None]
        pull_back = jax.vjp(latent, self.first.theta, self.sample.vector())[1]
        through_first, direct = jax.vmap(pull_back, 1, (0, 1))(second.bread @ second.weighted * shares)
        late = direct / shares * self.modelled[:, None] + through_first @ self._first_sensitivity
        return early + self._in_whole(late, 1, steps.structural)

    @cached_property
    def _carried(self) -> Rows:
        """KΓ, with the Γ on which the standard errors rest."""
        return self.assumed_gamma(self.implied).apply(self.sensitivity)

    @property
    def sampling_covariance(self) -> ParameterMatrix:
        """That of Gong and Samaniego (1981) under normality, as Rosseel and Loh (2024) use it for both methods.

        Otherwise it is KΓK' (Yuan and Chan, 2002).
        """
        if self.method.is_robust or not isinstance(self.estimator, Likelihood):
            return pooled(self._carried, self.sensitivity, self.observed.shares)
        steps, information = self.steps, _information(self)

        def in_whole(matrix: ParameterMatrix, estimated: Bool[Array, " q"]) -> ParameterMatrix:
            return self._in_whole(self._in_whole(matrix, 0, estimated), 1, estimated)

        early = in_whole(self.first.invert(_information(self.first)).inverse, steps.measured)
        late = self._structural_inverse(information).inverse
        carry = jnp.eye(len(late)) - late @ information * steps.measured
        # The first step responds to a structural parameter only where it has fixed a factor's total variance or mean.
        sensitivity = self._in_whole(self._first_sensitivity, 1, steps.measured)
        cross = carry @ pooled(sensitivity, self.jacobian, self.observed.shares) @ late
        matrix = late + carry @ early @ carry.T + cross + cross.T
        if not steps.alpha_correction:
            return matrix
        # As in lavaan, the share of the measurement error that is left in goes with errors that ignore the first step.
        naive = in_whole(self.second.expected.bread, steps.structural)
        share = jnp.minimum(steps.alpha_correction / (self.observed.size.sum() - 1), 1.0)
        return matrix + share * (naive - matrix * outer(~steps.measured, ~steps.measured))

    @property
    def statistic_mean(self) -> Scalar:
        """tr UΓ with U = (I − δ̇K)'W(I − δ̇K) (Yuan and Chan, 2002)."""
        fit, carried = self.expected, self._carried
        variance, cross = pooled(carried, self.sensitivity, fit.shares), pooled(carried, fit.weighted, fit.shares)
        whole = self.assumed_gamma(self.implied).trace_with(fit.weight)
        return whole - 2 * jnp.trace(cross) + (fit.information * variance).sum()

    @property
    def step_results(self) -> StepResults:
        first, scores = self.first, self.steps.scores(self.first.theta, self.sample, self.steps.mapping)
        return StepResults(
            first.implied,
            first.expected.weight.apply(first.residual[:, None])[:, 0] * first.residual,
            self._first_estimate[1],
            1 - diagonal(scores.error) / diagonal(scores.cov),
            self.steps.error_shares(scores, self.observed.size),
            self.second.problem.discrepancy(self.second.theta),
        )
