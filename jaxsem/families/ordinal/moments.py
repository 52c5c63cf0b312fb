"""The moments of the latent responses given the covariates, and their estimators."""

from dataclasses import dataclass, field, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxsem.arrays import Array, ByGroup, Rows, namespace
from jaxsem.families.ordinal import stages
from jaxsem.families.ordinal.scales import Scales
from jaxsem.linalg.inverse import inverse_logdet
from jaxsem.linalg.products import matvec, outer, pick, transpose
from jaxsem.linalg.vech import MeanCov
from jaxsem.moments.base import MomentEstimator, MomentFit
from jaxsem.moments.sample import Sample
from jaxsem.pytree import pytree, static
from jaxsem.sample.cases import Cases, GroupedCases

# The categories are padded along with the variables, so each usual number of items has one to spare.
_WIDTHS = (9, 13, 17, 21, 26, 31)


@pytree
class LatentMoments:
    """The moment vector, laid out as `scales` says, and the covariates' own moments, which no model explains.

    An ordinal variable's latent response has intercept 0 and residual variance 1, so those are not in the vector.
    """

    values: Float[Array, "*batch t"]
    covariates: MeanCov
    scales: Scales = static()

    @classmethod
    def of(
        cls, scales: Scales, thresholds: Array, intercepts: Array, slopes: Array, cov: Array, covariates: MeanCov
    ) -> Self:
        """Return the moments that have these parts, which must be standardized already."""
        parts = [thresholds, intercepts, *(part.reshape(*cov.shape[:-2], -1) for part in (slopes, cov))]
        return cls(pick(namespace(*parts).concatenate(parts, -1), scales.sources), covariates, scales)

    @classmethod
    def standardizing(
        cls, scales: Scales, thresholds: Array, given: "Regression", factors: Float[Array, "*batch responses"]
    ) -> Self:
        """Return the moments of responses in any units. `factors` bring the ordinal ones to unit residual variance."""
        cuts = (thresholds - pick(given.intercepts, scales.owners)) * pick(factors, scales.owners)
        slopes, cov = given.slopes * factors[..., None], given.cov * outer(factors, factors)
        return cls.of(scales, cuts, given.intercepts, slopes, cov, given.covariates)

    @classmethod
    def of_joint(cls, scales: Scales, joint: MeanCov, thresholds: Array) -> Self:
        """Return the moments of responses and covariates that have these means and covariances, in NumPy."""
        given = Regression.of(joint, scales)
        factors = np.where(scales.is_ordinal, np.diagonal(given.cov, 0, -2, -1) ** -0.5, 1.0)
        return cls.standardizing(scales, thresholds, given, factors)

    def parts(self, variance: float = 1.0) -> tuple[Float[Array, "*batch thresholds"], "Regression"]:
        """Return the thresholds and the regression. Each ordinal variable gets this residual `variance`."""
        xp = namespace(self.values)
        thresholds, intercepts, slopes, cov = (
            xp.where(places >= 0, pick(self.values, np.maximum(places, 0)), absent)
            for places, absent in zip(self.scales.places, (0.0, 0.0, 0.0, variance), strict=True)
        )
        return thresholds, Regression(intercepts, slopes, cov, self.covariates)

    @property
    def variables(self) -> int:
        return len(self.scales.categories)

    def places_among(self, variables: int) -> np.ndarray:
        return self.scales.places_in(self.scales.padded(variables))

    def resized(self, variables: int) -> Self:
        """Return the moments on padded scales, in NumPy."""
        if variables == self.variables:
            return self
        scales = self.scales.padded(variables)
        values = np.tile(scales.absent_moments, (*self.values.shape[:-1], 1))
        values[..., self.places_among(variables)] = self.values
        return replace(self, values=values, scales=scales)

    def trimmed(self, scales: Scales) -> Self:
        """Return padded moments on the `scales` that they were padded from."""
        return replace(self, values=self.values[..., scales.places_in(self.scales)], scales=scales)

    def vector(self) -> Float[Array, "*batch t"]:
        return self.values

    def from_vector(self, vector: Float[Array, "*batch t"]) -> Self:
        return replace(self, values=vector)

    def units(self) -> Float[Array, "*batch t"]:
        (thresholds, given), xp = self.parts(), namespace(self.values)
        own, of_covariates = (xp.sqrt(xp.diagonal(cov, 0, -2, -1)) for cov in (given.cov, self.covariates.cov))
        parts = xp.ones_like(thresholds), own, outer(own, 1 / of_covariates), outer(own, own)
        return self.of(self.scales, *parts, self.covariates).values

    def rescaled(self, factors: ByGroup, present: Bool[Array, "groups p"]) -> Self:
        if self.scales.is_ordinal.any():
            return self
        thresholds, given = self.parts()
        cov, covariates = given.cov * factors[:, None, None], self.covariates.cov * factors[:, None, None]
        return self.of(
            self.scales, thresholds, given.intercepts, given.slopes, cov, MeanCov(self.covariates.mean, covariates)
        )


@pytree
class Regression:
    """The regression of the responses on the covariates, with the residuals' `cov`."""

    intercepts: Float[Array, "*batch responses"]
    slopes: Float[Array, "*batch responses k"]
    cov: Float[Array, "*batch responses responses"]
    covariates: MeanCov

    @classmethod
    def of(cls, joint: MeanCov, scales: Scales) -> Self:
        """Return the regression that goes with the moments of all variables: of one group in JAX, or any in NumPy."""
        own, given = scales.responses, np.array(scales.covariates, np.int32)
        covariates = MeanCov(pick(joint.mean, given), pick(pick(joint.cov, given), given, -2))
        across = pick(pick(joint.cov, given), own, -2)
        in_numpy = namespace(across) is np
        slopes = across @ (np.linalg.inv(covariates.cov) if in_numpy else inverse_logdet(covariates.cov)[0])
        cov = pick(pick(joint.cov, own), own, -2) - slopes @ transpose(across)
        return cls(pick(joint.mean, own) - matvec(slopes, covariates.mean), slopes, cov, covariates)

    def joint(self, scales: Scales) -> MeanCov:
        """Return the means and covariances of all the variables, in their own order."""
        xp, (mean, cov) = namespace(self.cov), self.covariates
        across, order = self.slopes @ cov, np.argsort([*scales.responses, *scales.covariates])
        whole = xp.block([[self.cov + across @ transpose(self.slopes), across], [transpose(across), cov]])
        means = xp.concatenate([self.intercepts + matvec(self.slopes, mean), mean], -1)
        return MeanCov(pick(means, order), pick(pick(whole, order), order, -2))


@dataclass(frozen=True)
class _OnScales(MomentEstimator[LatentMoments]):
    """Base of the estimators that must know the variables' `scales`, which they get once the model is built."""

    scales: Scales = field(default=Scales(()), repr=False)

    estimates_covariance = closed_form = costly_gamma = True

    def for_any_variables(self) -> Self:
        return replace(self, scales=Scales(()))


@dataclass(frozen=True)
class Polychoric(_OnScales):
    """Muthén's (1984) estimator: each variable's own regression, and then each correlation given those."""

    #: Whether each estimate uses all the cases that have its variables, and not only the complete ones.
    pairwise: bool = False
    #: Whether Γ takes the continuous responses for normal, as lavaan's and Mplus's does.
    assumes_normal: bool = False

    stored_name = "Polychoric"

    @property
    def stored_fields(self) -> tuple[object, ...]:
        return (self.pairwise, "exact gamma") if self.has_exact_gamma else (self.pairwise,)

    @property
    def uses_incomplete_rows(self) -> bool:  # type: ignore[override]
        return self.pairwise

    @property
    def has_exact_gamma(self) -> bool:
        """Whether there are continuous responses, and Γ holds for any distribution of them."""
        return not (self.assumes_normal or self.scales.is_ordinal.all())

    def padding(self, variables: int) -> int:
        return next((width - variables for width in _WIDTHS if width > variables), 0)

    def padded(self, variables: int) -> Self:
        return replace(self, scales=self.scales.padded(variables))

    def trimmed(self, moments: LatentMoments, variables: int) -> LatentMoments:
        return moments.trimmed(self.scales)

    def __str__(self) -> str:
        return "polychoric, pairwise" if self.pairwise else "polychoric"

    def fit(self, cases: Cases) -> MomentFit[LatentMoments]:
        values, status = stages.estimate(cases, self.scales)
        covariates = pick(cases.values, np.array(self.scales.covariates, np.int32), 0)
        mean = covariates @ cases.share
        centred = covariates - mean[:, None]
        # With ordinal data lavaan gives these covariances the divisor n − 1. They affect only standardized values.
        cov = (centred * cases.share) @ centred.T * cases.size / (cases.size - 1)
        return MomentFit(LatentMoments(values, MeanCov(mean, cov), self.scales), status, jnp.zeros((), int))

    def influence(self, cases: Cases, moments: LatentMoments) -> Float[Array, "n t"]:
        return stages.influence(cases, self.scales, moments.values, assumes_normal=self.assumes_normal).T

    def deletion_effect(self, cases: Cases, moments: LatentMoments) -> Float[Array, "n t"]:
        return stages.influence(cases, self.scales, moments.values, assumes_normal=False, for_test=True).T

    def terms_at(self, cases: GroupedCases, implied: LatentMoments) -> Rows | None:
        has_only_tables = self.scales.is_ordinal.all() and not self.scales.covariates
        return cases.by_case(self.deletion_effect, implied) if has_only_tables else None

    def failure(self, singular: bool, where: str) -> str:
        if singular:
            return f"The covariates determine a variable exactly{where}, or too few cases have it."
        return (
            f"The probit regression of an ordinal variable on the covariates did not converge{where}. A covariate "
            "separates its categories, so that a slope is infinite. Merge rare categories, or drop that covariate."
        )


@dataclass(frozen=True)
class SampleRegression(_OnScales):
    """The least-squares regression of continuous responses. Its influence follows from that on the covariances."""

    uses_incomplete_rows = False
    stored_name = "SampleRegression"

    def _regressed(self, joint: MeanCov) -> LatentMoments:
        given = Regression.of(joint, self.scales)
        return LatentMoments.of(self.scales, jnp.zeros(0), given.intercepts, given.slopes, given.cov, given.covariates)

    def fit(self, cases: Cases) -> MomentFit[LatentMoments]:
        joint, status, iterations = Sample().fit(cases)
        return MomentFit(self._regressed(joint), status, iterations)

    def influence(self, cases: Cases, moments: LatentMoments) -> Float[Array, "n t"]:
        joint = Sample().fit(cases).moments
        _, change = jax.linearize(lambda vector: self._regressed(joint.from_vector(vector)).values, joint.vector())
        return jax.vmap(change)(Sample().influence(cases, joint))
