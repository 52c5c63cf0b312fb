"""The residuals of a fit as a sum over its independent units, and the `Spread` of the forms that test them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax.numpy as jnp

from jaxsem.arrays import Array, Rows, Vectors
from jaxsem.estimators.base import MomentLikelihood
from jaxsem.estimators.likelihood import FIML
from jaxsem.inference.statistics.core import shared
from jaxsem.inference.statistics.factored import FactoredProjection
from jaxsem.inference.statistics.misfit import normal_trace
from jaxsem.inference.statistics.of_moments import MomentInference, inverse_of
from jaxsem.inference.statistics.projection import Projection
from jaxsem.inference.statistics.spread import Deviations, Form, Spread, spread
from jaxsem.linalg.mapping import map_safely
from jaxsem.linalg.operators import Diagonal
from jaxsem.linalg.products import outer, transpose
from jaxsem.linalg.vech import MeanCov
from jaxsem.moments.estimators import NormalEM
from jaxsem.moments.observed import Observed
from jaxsem.sample.totals import Totals, case_shares, totals_of

# The share of a unit's effect on θ over which the curvature of the implied moments is taken.
_STEP = 0.03


def likelihood_of(estimator: object, observed: Observed) -> MomentLikelihood | None:
    """Return the likelihood whose scores are the units' terms, where the saturated model is found by iteration.

    Scores at the fitted moments are linear in the units, as the saturated estimates are only in large samples.
    """
    if isinstance(estimator, MomentLikelihood) and estimator.is_full_information:
        return estimator
    return FIML() if isinstance(observed.estimator, NormalEM) and not observed.auxiliary else None


@dataclass(frozen=True)
class UnitResiduals:
    """The residuals of one fit, weighed by a W that depends on the data only through θ̂."""

    inference: MomentInference

    @cached_property
    def geometry(self) -> Projection:
        inference, implied = self.inference, self.inference.implied
        if likelihood := likelihood_of(inference.estimator, inference.observed):
            return inference.project(likelihood.loss(inference.observed, inference.outline).weight(implied))
        return inference.normal if isinstance(implied, MeanCov) else inference.project(Diagonal(implied.units() ** -2))

    @cached_property
    def totals(self) -> Totals:
        """The units' terms, which add up to √n times the residuals and have mean zero if the model holds."""
        inference, observed = self.inference, self.inference.observed
        if likelihood := likelihood_of(inference.estimator, observed):
            scores = likelihood.unit_scores(observed, inference.implied)
            return scores.of(inverse_of(self.geometry.weight).apply(scores.terms))
        assert observed.estimator is not None
        terms = observed.estimator.terms_at(observed.rows, inference.implied)
        if terms is None:
            terms = centred_at(inference.sample.vector() - inference.implied.vector(), observed, effects(inference))
        return totals_of(observed.rows, terms)

    @cached_property
    def loadings(self) -> Rows:
        """What turns terms into scores in θ."""
        return loadings_of(self.geometry)

    def second_order(self, terms: Rows) -> Rows:
        inference = self.inference
        steps = (
            (terms @ transpose(self.loadings)).sum(0) @ self.geometry.bread / jnp.sqrt(inference.observed.size.sum())
        )
        return second_order(inference, inference.model.implied, inference.theta, steps, terms)


def second_order(
    inference: MomentInference, implied_at: Callable[[Array], Any], estimates: Array, steps: Array, terms: Rows
) -> Rows:
    """Return what else some units add to the residuals, beside their `terms`.

    They move the `estimates` by `steps`, along which the implied moments bend, and the means, which centre the
    covariances.
    """
    roots = jnp.sqrt(inference.observed.size)[:, None, None]
    points = estimates + _STEP * jnp.concatenate([steps, -steps, 0 * steps[:1]])
    moved = map_safely(lambda point: implied_at(point).vector(), points)
    forwards, backwards = jnp.split(moved[:-1], 2)
    bending = (forwards + backwards - 2 * moved[-1]).swapaxes(0, 1) * (roots / (2 * _STEP**2))
    if not hasattr(inference.implied, "mean"):
        return bending
    moments = inference.implied.from_vector(terms)
    return bending + type(moments)(0 * moments.mean, outer(moments.mean, moments.mean)).vector() / roots


def loadings_of(geometry: Projection) -> Rows:
    return (
        geometry.weighted if geometry.shares.size == 1 else geometry.weighted * jnp.sqrt(geometry.shares)[:, None, None]
    )


def effects(inference: MomentInference, *, given_covariates: bool = True) -> Rows:
    """Return n times what leaving out each case takes from the moments that are fitted."""
    observed, exogenous = inference.observed, inference.outline.exogenous if given_covariates else None
    assert observed.estimator is not None
    rows = observed.estimator.case_effects(observed.rows, observed.estimated, observed.auxiliary, exogenous)
    if not isinstance(inference.sample, MeanCov):
        return rows
    return rows * (observed.size / observed.matrix_divisors)[:, None, None]


def centred_at(mean: Vectors, observed: Observed, terms: Rows) -> Rows:
    """Shift the cases' terms so that they have this mean."""
    return terms + (mean[:, None] - case_shares(observed.rows)[:, None] @ terms)


@shared
def unit_residuals(inference: MomentInference) -> UnitResiduals:
    return UnitResiduals(inference)


def _factored_deviations(inference: MomentInference, fit: Projection, form: Form) -> Deviations | None:
    """Return the deviations of plain cases from one large product: Γ, or where that is dearer, M itself."""
    if not isinstance(fit, FactoredProjection) or fit.sample is None:
        return None
    observed, counted = inference.observed, fit.sample.cases.stacks[0].count
    size, (cases, moments) = observed.size[:, None, None], (counted.shape[1], fit.weight.shape[1])
    scale = (size / observed.matrix_divisors[:, None, None]) ** 2 / (size - 1)
    if cases * (observed.rows.variables + len(fit.bread)) < moments**2:
        product = fit.residual_products() * outer(counted, counted) * scale
    else:
        product = form.apply(fit.sample.gamma.dense() * size * scale, across_groups=False)
    return Deviations(
        (inference.sample.vector() - inference.implied.vector())[:, None] * jnp.sqrt(size),
        effects(inference) * counted[..., None] / jnp.sqrt(size - 1),
        fit.residual_lengths() * counted * scale[:, 0],
        product,
        fit.score_products * fit.shares[:, None, None] * size * scale,
    )


def spread_of_fit(inference: MomentInference) -> Spread:
    """The `Spread` of e'Ue, which tests the model."""
    residuals, estimator = unit_residuals(inference), inference.observed.estimator
    fit = residuals.geometry
    form = Form(fit.weight, residuals.loadings, -fit.bread)
    result = spread(residuals.totals, form, residuals.second_order, _factored_deviations(inference, fit, form))
    if estimator is None or estimator.estimates_covariance:
        return result
    # The product of two cases still has each one's own slope of the weights, which was taken out of their squares.
    # This much less gives elliptical data the chi-square's variance, as they must have.
    deflation = jnp.minimum(result.lengths[1] / normal_trace(inference), 1.0)
    return result._replace(squared_trace=result.squared_trace * deflation)
