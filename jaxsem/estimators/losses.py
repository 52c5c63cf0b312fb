"""Discrepancies F(t, δ) between the sample's moments and the implied ones, for all groups at once."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import jax

from jaxsem.linalg.inverse import inverse_logdet, invert_each
from jaxsem.linalg.mapping import map_safely
from jaxsem.linalg.operators import Dense, Implicit, Operator, normal_weight, recentring, with_mean_block
from jaxsem.linalg.products import outer, transpose
from jaxsem.linalg.vech import MeanCov, from_vector, to_vector
from jaxsem.moments.equation import expected_information, geometry, normal_deviance, sensitivity, unit_weights
from jaxsem.pytree import Array
from jaxsem.sample.cases import Cases

# Up to this many moments, a user's W is written out once and not differentiated for each product.
_MOST_WRITTEN_OUT = 152


class Loss:
    """A discrepancy that is zero where the implied moments equal `sample`. Autodiff gives all but `values`."""

    sample: MeanCov

    def values(self, implied: MeanCov) -> Array:
        """Each group's F."""
        raise NotImplementedError

    def weight(self, at: MeanCov) -> Operator:
        """W: half the Hessian in the implied moments, with both arguments at `at`."""
        return replace(self, sample=at).curvature(at)  # type: ignore[type-var]

    def metric(self, at: MeanCov) -> Operator:
        """A positive definite stand-in for W, to guide the solver."""
        return self.weight(at)

    def gradient(self, implied: MeanCov) -> Array:
        """Each group's derivative `(groups, p*)` in its implied moments."""
        return jax.grad(lambda vector: self.values(from_vector(vector)).sum())(to_vector(implied))

    def curvature(self, implied: MeanCov) -> Operator:
        """Half the Hessian in the implied moments, at the sample as it is."""
        point = to_vector(implied)
        _, product = jax.linearize(lambda vector: self.gradient(from_vector(vector)) / 2, point)
        return Implicit(lambda rows: map_safely(product, rows.swapaxes(0, 1)).swapaxes(0, 1), point.shape)

    @property
    def reweighted(self) -> bool:
        """Whether the weights depend on the fitted moments, through `anchored`."""
        return False

    def anchored(self, implied: MeanCov) -> Self:
        """The discrepancy with its weights taken at `implied`."""
        return self


@dataclass(frozen=True)
class FunctionLoss(Loss):
    """A user's function of one group's sample and implied moments, less its `least` value."""

    sample: MeanCov
    function: Callable[[MeanCov, MeanCov], Array]
    least: Array

    @classmethod
    def of(cls, sample: MeanCov, function: Callable[[MeanCov, MeanCov], Array]) -> Self:
        return cls(sample, function, map_safely(function, sample, sample))

    def values(self, implied: MeanCov) -> Array:
        return map_safely(self.function, self.sample, implied) - self.least

    def curvature(self, implied: MeanCov) -> Operator:
        found = super().curvature(implied)
        return Dense(found.dense()) if found.shape[1] <= _MOST_WRITTEN_OUT else found


@dataclass(frozen=True)
class NormalLoss(Loss):
    """log|Σ| + tr[(S + dd')Σ⁻¹] − log|S| − p, with d = x̄ − μ. It is NaN unless Σ is positive definite."""

    sample: MeanCov
    offset: Array

    @classmethod
    def of(cls, sample: MeanCov) -> Self:
        return cls(sample, jax.vmap(inverse_logdet)(sample.cov)[1] + sample.mean.shape[-1])

    def values(self, implied: MeanCov) -> Array:
        precision, logdet = jax.vmap(inverse_logdet)(implied.cov)
        shift = self.sample.mean - implied.mean
        return logdet + (precision * (self.sample.cov + outer(shift, shift))).sum((-2, -1)) - self.offset

    def weight(self, at: MeanCov) -> Operator:
        return normal_weight(invert_each(at.cov))


@dataclass(frozen=True)
class QuadraticLoss(Loss):
    """(t − δ)'W(t − δ). With an `origin`, the second moments are taken about it.

    With `fitted_means`, the means' own weight is Σ⁻¹ at the estimate, as in LISREL; `modelled` masks it.
    """

    sample: MeanCov
    matrix: Operator
    modelled: Array
    origin: Array | None = None
    fitted_means: bool = False

    def _vector(self, moments: MeanCov) -> Array:
        if self.origin is None:
            return to_vector(moments)
        shift = moments.mean - self.origin
        return to_vector(MeanCov(shift, moments.cov + outer(shift, shift)))

    def values(self, implied: MeanCov) -> Array:
        residual = self._vector(self.sample) - self._vector(implied)
        return (self.matrix.apply(residual[:, None])[:, 0] * residual).sum(-1)

    def weight(self, at: MeanCov) -> Operator:
        if self.origin is None:
            return self.matrix
        change = recentring(at.mean - self.origin)
        return Dense(self.matrix.apply(change) @ transpose(change))

    def curvature(self, implied: MeanCov) -> Operator:
        return self.matrix if self.origin is None else super().curvature(implied)

    @property
    def reweighted(self) -> bool:
        return self.fitted_means

    def anchored(self, implied: MeanCov) -> Self:
        if not self.fitted_means:
            return self
        return replace(self, matrix=with_mean_block(self.matrix, invert_each(implied.cov)).masked(self.modelled))


@dataclass(frozen=True)
class CasewiseLoss(Loss):
    """Full-information ML: the normal deviance of the incomplete rows, less that of the saturated model."""

    sample: MeanCov
    cases: Cases
    saturated: Array

    @classmethod
    def of(cls, sample: MeanCov, cases: Cases) -> Self:
        return cls(sample, cases, jax.vmap(normal_deviance)(cases, sample))

    def values(self, implied: MeanCov) -> Array:
        # Each pattern's block may be positive definite while Σ is not.
        outside = 0 * jax.lax.stop_gradient(jax.vmap(inverse_logdet)(implied.cov)[1])
        return jax.vmap(normal_deviance)(self.cases, implied) - self.saturated + outside

    def weight(self, at: MeanCov) -> Operator:
        return Dense(jax.vmap(lambda cases, at: expected_information(cases, geometry(cases, at)))(self.cases, at))

    def metric(self, at: MeanCov) -> Operator:
        return normal_weight(invert_each(at.cov))

    def curvature(self, implied: MeanCov) -> Operator:
        def of_group(cases: Cases, at: MeanCov) -> Array:
            return sensitivity(cases, geometry(cases, at), unit_weights)

        return Dense(jax.vmap(of_group)(self.cases, implied))
