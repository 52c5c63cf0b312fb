"""The estimators that minimise F = (t − δ)'W(t − δ). They differ in W alone, and serve any family of data."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jaxsem.arrays import Array, ByGroup, MomentMask, MomentMatrices, Vectors
from jaxsem.estimators.base import Estimator
from jaxsem.estimators.loss import Loss
from jaxsem.linalg.inverse import inverse_logdet, invert_each
from jaxsem.linalg.operators import Dense, Diagonal, Operator, congruence, normal_weight, recentring, with_mean_block
from jaxsem.linalg.products import outer, transpose
from jaxsem.linalg.rank import RANK_TOLERANCE, independent_rows, is_clearly_regular
from jaxsem.linalg.vech import M, MeanCov, multiplicity
from jaxsem.model.base import Outline
from jaxsem.moments.observed import Conventions, Observed
from jaxsem.moments.sample import normal_theory_gamma


class LeastSquares(Estimator):
    """Base of the least-squares estimators. A subclass gives `weight`."""

    #: Whether LISREL weighs the means by the inverse of the fitted covariance matrix.
    lisrel_reweighs_means: ClassVar[bool] = True

    def weight(self, observed: Observed, outline: Outline) -> Operator:
        """Return W."""
        raise NotImplementedError

    def loss(self, observed: Observed, outline: Outline) -> Loss:
        sample, conventions = observed.moments(outline.present), observed.conventions
        matrix = self.weight(observed, outline).masked(outline.modelled)
        if conventions.augmented:
            # GLS and WLS give the same fit about any origin, and the sample mean is the best conditioned.
            return AugmentedLoss(sample, matrix, sample.mean if self.is_efficient else 0 * sample.mean)
        if conventions.independent_means and self.lisrel_reweighs_means:
            return FittedMeansLoss(sample, matrix, outline.modelled)
        return QuadraticLoss(sample, matrix)


@dataclass(frozen=True)
class GLS(LeastSquares):
    """W is the normal-theory weight at the sample's covariance matrix (Jöreskog and Goldberger, 1972)."""

    is_efficient = True
    lisrel_reweighs_means = False

    def weight(self, observed: Observed[MeanCov], outline: Outline) -> Operator:
        precision = invert_each(observed.moments(outline.present).cov)
        if observed.conventions.mplus:
            return with_mean_block(
                normal_weight(precision), precision * (observed.size / observed.divisors)[:, None, None]
            )
        return normal_weight(precision)

    def needs_sandwich(self, conventions: Conventions) -> bool:
        return conventions.lisrel


@dataclass(frozen=True)
class ULS(LeastSquares):
    """W is the identity. LISREL counts each mean and each covariance off the diagonal twice."""

    def weight(self, observed: Observed, outline: Outline) -> Operator:
        size = outline.present.shape[1]
        values = np.concatenate([np.full(size, 2.0), multiplicity(size)]) if observed.conventions.lisrel else 1.0
        return Diagonal(jnp.broadcast_to(values, outline.modelled.shape))


@dataclass(frozen=True)
class DWLS(LeastSquares):
    """W is the inverse diagonal of Γ, or of the normal-theory Γ where only a covariance matrix is given."""

    weighs_by_gamma = True

    def _variances(self, observed: Observed, outline: Outline) -> Vectors:
        sample, exogenous = observed.moments(outline.present), outline.exogenous
        gamma = observed.gamma(exogenous) if observed.has_gamma else normal_theory_gamma(sample.cov, exogenous)
        if observed.conventions.augmented:
            gamma = Dense(congruence(gamma, transpose(recentring(sample.mean))))
        return gamma.diagonal()

    def weight(self, observed: Observed, outline: Outline) -> Operator:
        variances, natural = self._variances(observed, outline), observed.moments(outline.present).units() ** 2
        return Diagonal(1 / jnp.where(outline.modelled & (variances > RANK_TOLERANCE * natural), variances, natural))


@dataclass(frozen=True)
class UnclusteredDWLS(DWLS):
    """W is that of independent cases with the same sampling weights, so that the clusters move no estimate."""

    def _variances(self, observed: Observed, outline: Outline) -> Vectors:
        return observed.unclustered_variances()


@dataclass(frozen=True)
class WLS(LeastSquares):
    """W is the inverse of Γ: the asymptotically distribution-free estimator (Browne, 1984; Muthén, 1989)."""

    is_efficient = weighs_by_gamma = inverts_gamma = has_dense_weight = True

    def weight(self, observed: Observed, outline: Outline) -> Operator:
        return Dense(inverse_gamma(observed, outline)[0])


@dataclass(frozen=True)
class GivenWeights(LeastSquares):
    """W is the user's `weight_matrix`."""

    has_dense_weight = robust_by_default = True
    lisrel_reweighs_means = False

    def weight(self, observed: Observed, outline: Outline) -> Operator:
        return Dense(jnp.asarray(observed.given_weight))


def inverse_gamma(observed: Observed, outline: Outline) -> tuple[MomentMatrices, Int[Array, " groups"]]:
    """Return Γ⁻¹ on the modelled moments, and each group's count of moments that depend on the others.

    Where Γ is singular this is a generalized inverse of full rank. One that gave the dependent moments no weight
    would leave the parameters that rest on them unidentified.
    """
    gamma = observed.gamma(outline.exogenous)
    if observed.conventions.independent_means:
        gamma = with_mean_block(gamma, observed.unscaled.cov)

    units, kept = observed.unscaled.units(), outline.modelled
    identity = jnp.eye(kept.shape[1])
    scaled = jnp.where(outer(kept, kept), gamma.dense() / outer(units, units), identity)
    inverse, logdets = jax.vmap(inverse_logdet)(scaled)

    def with_dependent_moments() -> tuple[MomentMatrices, Int[Array, " groups"]]:
        dependent = ~jax.vmap(independent_rows)(scaled, jnp.full(kept.shape, RANK_TOLERANCE))
        return invert_each(scaled + identity * dependent[:, None]), dependent.sum(1)

    is_regular = jnp.isfinite(logdets).all() & is_clearly_regular(inverse, RANK_TOLERANCE).all()
    inverse, dependent = lax.cond(is_regular, lambda: (inverse, jnp.zeros(len(kept), int)), with_dependent_moments)
    return inverse / outer(units, units), dependent


@dataclass(frozen=True)
class QuadraticLoss(Loss[M]):
    """(t − δ)'W(t − δ), where `matrix` is W."""

    sample: M
    matrix: Operator

    def _vector(self, moments: M) -> Vectors:
        return moments.vector()

    def values(self, implied: M) -> ByGroup:
        residual = self._vector(self.sample) - self._vector(implied)
        return (self.matrix.apply(residual[:, None])[:, 0] * residual).sum(-1)

    def weight(self, at: M) -> Operator:
        return self.matrix

    def curvature(self, implied: M) -> Operator:
        return self.matrix


@dataclass(frozen=True)
class AugmentedLoss(QuadraticLoss[MeanCov]):
    """The same with the second moments taken about `origin`, as in the augmented moment matrix."""

    origin: Float[Array, "groups p"]

    def _vector(self, moments: MeanCov) -> Vectors:
        shift = moments.mean - self.origin
        return MeanCov(shift, moments.cov + outer(shift, shift)).vector()

    def weight(self, at: MeanCov) -> Operator:
        change = recentring(at.mean - self.origin)
        return Dense(self.matrix.apply(change) @ transpose(change))

    def curvature(self, implied: MeanCov) -> Operator:
        return Loss.curvature(self, implied)


@dataclass(frozen=True)
class FittedMeansLoss(QuadraticLoss[MeanCov]):
    """The same with Σ⁻¹ at the estimate as the weight of the means, as in LISREL."""

    modelled: MomentMask

    @property
    def reweighted(self) -> bool:
        return True

    def anchored(self, implied: MeanCov) -> Self:
        return replace(self, matrix=with_mean_block(self.matrix, invert_each(implied.cov)).masked(self.modelled))
