"""A model, a discrepancy and a penalty as one problem for the solver."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxsem.estimators.losses import Loss
from jaxsem.linalg.mapping import jacobian_rows
from jaxsem.linalg.operators import Operator
from jaxsem.linalg.products import pick
from jaxsem.linalg.vech import to_vector
from jaxsem.model.base import ModelArrays
from jaxsem.pytree import Array, pytree, static


class Start(NamedTuple):
    """Where to begin, each parameter's natural unit, and the `reference` of `ModelArrays.aligned`."""

    theta: Array
    scale: Array
    reference: Array
    #: After how many rounds the solver gives this start up.
    most_rounds: int = 30


@pytree
class PenaltyTerms:
    """strength · Σ |v|, or Σ v² for a ridge, over the elements `terms` of the rows' values and defined parameters."""

    terms: Array
    strength: Array
    lasso: bool = static()


def implied_jacobian(model: ModelArrays, theta: Array) -> Array:
    """δ̇ as `(groups, q, p*)`."""
    return jacobian_rows(lambda at: to_vector(model.implied(at)), theta).swapaxes(0, 1)


def pooled(left: Array, right: Array, shares: Array) -> Array:
    """Σ γ L R' over the groups, for rows `(groups, k, p*)`."""
    if len(shares) == 1:
        return left[0] @ right[0].T
    return jnp.einsum("gap,gbp->ab", left * shares[:, None, None], right)


def information(jacobian: Array, weight: Operator, shares: Array) -> Array:
    """Σ γ δ̇'Wδ̇."""
    return pooled(weight.apply(jacobian), jacobian, shares)


@dataclass(frozen=True)
class Problem:
    """Minimise `objective` + max over λ within `bounds` of −λ'`constraints`.

    That one form holds equalities (λ free), inequalities (λ ≥ 0) and the lasso (|λ| ≤ its strength).
    """

    model: ModelArrays
    loss: Loss
    weights: Array
    penalty: PenaltyTerms | None = None

    def anchored(self, theta: Array) -> Self:
        return replace(self, loss=self.loss.anchored(self.model.implied(theta))) if self.loss.reweighted else self

    def discrepancy(self, theta: Array) -> Array:
        return (self.weights * self.loss.values(self.model.implied(theta))).sum()

    def _penalized(self, theta: Array) -> Array:
        assert self.penalty is not None
        return pick(jnp.concatenate([self.model.values(theta), self.model.defined(theta)]), self.penalty.terms)

    def objective(self, theta: Array) -> Array:
        if self.penalty is None or self.penalty.lasso:
            return self.discrepancy(theta)
        return self.discrepancy(theta) + self.penalty.strength * jnp.square(self._penalized(theta)).sum()

    def constraints(self, theta: Array) -> Array:
        own = self.model.constraints(theta)
        return jnp.concatenate([own, self._penalized(theta)]) if self.penalty and self.penalty.lasso else own

    @property
    def bounds(self) -> tuple[Array, Array]:
        lower = jnp.where(self.model.outline.inequality, 0.0, -jnp.inf)
        limit = jnp.full(self.penalty.terms.shape, self.penalty.strength) if self.penalty else jnp.zeros(0)
        limit = limit if self.penalty and self.penalty.lasso else limit[:0]
        return jnp.concatenate([lower, -limit]), jnp.concatenate([jnp.full_like(lower, jnp.inf), limit])

    def metric(self, theta: Array) -> Array:
        """The expected Hessian of the objective."""
        weight = self.loss.metric(self.model.implied(theta))
        matrix = 2 * information(implied_jacobian(self.model, theta), weight, self.weights)
        if self.penalty is None or self.penalty.lasso:
            return matrix
        slopes = jacobian_rows(self._penalized, theta)
        return matrix + 2 * self.penalty.strength * slopes @ slopes.T

    def hessian(self, theta: Array) -> Array:
        """The Hessian of the discrepancy: its curvature in the moments, and the moments' own in θ."""
        implied = self.model.implied(theta)
        pull = self.loss.gradient(implied) * self.weights[:, None]
        bending = jacobian_rows(jax.grad(lambda at: (to_vector(self.model.implied(at)) * pull).sum()), theta)
        return (
            2 * information(implied_jacobian(self.model, theta), self.loss.curvature(implied), self.weights) + bending
        )
