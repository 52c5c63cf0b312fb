"""Estimators that weight each case by its distance."""

from dataclasses import replace

import jax
import jax.numpy as jnp

from jaxsem.linalg.inverse import general_inverse, unit_scale
from jaxsem.linalg.operators import Dense, Operator
from jaxsem.linalg.products import diagonal, outer
from jaxsem.linalg.vech import MeanCov
from jaxsem.moments.acceleration import fixed_point
from jaxsem.moments.base import MomentEstimator, MomentFit, leading_moments
from jaxsem.moments.equation import WeightFunction, case_terms, em_step, geometry, sensitivity, unit_weights
from jaxsem.pytree import Array, select
from jaxsem.sample.cases import Cases

# Values beyond this many standard deviations have no say in the start.
_FAR_OUT = 6.0


class WeightedEstimator(MomentEstimator):
    """Solves the common estimating equation with the weights of a subclass. Γ = H⁻¹BH⁻ᵀ."""

    def weight_function(self, variables: int) -> WeightFunction:
        """The weights as a function of d² and the number of observed values, for cases on `variables`."""
        raise NotImplementedError

    def fit(self, cases: Cases) -> MomentFit:
        size = len(cases.values)
        weigh = self.weight_function(size)
        centre, spread, usual = _standardization(cases, trim=weigh is not unit_weights)
        standardized = replace(cases, values=jnp.where(cases.observed, cases.values - centre, 0.0) / spread)
        # Filling the holes with means gives a positive definite start.
        filled = jnp.where(usual, standardized.values, 0.0)
        start = (filled * (cases.count / cases.size)) @ filled.T
        start = jnp.where(jnp.eye(size, dtype=bool), 1.0, (start + start.T) / 2)
        found = fixed_point(lambda moments: em_step(standardized, moments, weigh), MeanCov(jnp.zeros(size), start))
        (mean, cov), centre, spread = found.moments, centre[:, 0], spread[:, 0]
        return found._replace(moments=MeanCov(centre + spread * mean, cov * outer(spread, spread)))

    def equation(self, cases: Cases, moments: MeanCov) -> Array:
        return case_terms(cases, geometry(cases, moments), self.weight_function(len(cases.values)))

    def inverse_sensitivity(self, cases: Cases, moments: MeanCov) -> Array:
        """−H⁻¹: for a likelihood, the inverse observed information."""
        matrix = sensitivity(cases, geometry(cases, moments), self.weight_function(len(cases.values)))
        return invert_sensitivity(matrix)

    def influence(self, cases: Cases, moments: MeanCov) -> Array:
        return (self.inverse_sensitivity(cases, moments) @ self.equation(cases, moments)).T

    def inverse_information(self, cases: Cases, moments: MeanCov, variables: int) -> Operator:
        """Γ of all groups where the likelihood is taken to be true."""
        kept = leading_moments(cases.values.shape[-2], variables)
        return Dense(jax.vmap(self.inverse_sensitivity)(cases, moments)[:, kept][:, :, kept])


def _centre_and_spread(cases: Cases, used: Array) -> tuple[Array, Array]:
    counts = cases.count * used
    totals = jnp.maximum(counts.sum(-1, keepdims=True), 1e-300)
    centre = (counts * cases.values).sum(-1, keepdims=True) / totals
    return centre, jnp.sqrt((counts * (cases.values - centre) ** 2).sum(-1, keepdims=True) / totals)


def _standardization(cases: Cases, *, trim: bool) -> tuple[Array, Array, Array]:
    """Each variable's centre and spread `(p, 1)`, and which values they come from.

    Without trimming, one gross outlier would make the start singular and round the other cases away.
    """
    usual = cases.observed
    centre, spread = _centre_and_spread(cases, usual)
    if trim:
        near = usual & (jnp.abs(cases.values - centre) <= _FAR_OUT * spread)
        near_centre, near_spread = _centre_and_spread(cases, near)
        varies = near_spread > 1e-12 * jnp.abs(near_centre)
        centre, spread, usual = select(varies, (near_centre, near_spread, near), (centre, spread, usual))
    # A variable that the group lacks keeps unit variance; one that this draw lacks fails as singular.
    return centre, jnp.where(cases.patterns.any(-1, keepdims=True), spread, 1.0), usual


def invert_sensitivity(matrix: Array) -> Array:
    """Invert ±H whatever the units. Moments about which no case says anything get zeros."""
    silent = diagonal(matrix) == 0
    scales = outer(unit_scale(matrix), unit_scale(matrix))
    inverse = general_inverse(matrix * scales + jnp.diag(silent)) * scales
    return jnp.where(silent[:, None] | silent, 0.0, inverse)
