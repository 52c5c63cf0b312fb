"""What the solver and the statistics see of a model."""

from dataclasses import replace
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import lax

from jaxsem.linalg.products import pick
from jaxsem.linalg.vech import MeanCov, moments_among
from jaxsem.pytree import Array, pytree


@pytree
class Outline:
    """The parts that every model has.

    `free` `(q,)` is false where θ is padding. `source` gives each row's place in θ followed by the constants.
    `present` `(groups, p)` marks each group's variables, and `exogenous` its fixed covariates, if any.
    `inequality` marks the constraints that are `h ≥ 0`, not `h = 0`. `reflections` `(k, q)` marks the sets of
    parameters whose signs can change together with no effect on the fit.
    """

    free: Array
    source: Array
    constants: Array
    has_means: Array
    present: Array
    exogenous: Array
    inequality: Array
    reflections: Array

    @property
    def modelled(self) -> Array:
        """The mask `(groups, p*)` of the moments that the model tries to explain."""
        kept = moments_among(self.present)
        kept &= self.has_means | (jnp.arange(kept.shape[-1]) >= self.present.shape[-1])
        return kept if self.exogenous is None else kept & ~moments_among(self.exogenous)


class ModelArrays:
    """Base of the models, which are pytrees."""

    outline: Outline
    #: How many natural units a parameter may move from its start before it counts as diverged.
    reach: ClassVar[float] = 1e4

    def given(self, sample: MeanCov) -> Self:
        """The model with the sample's values in the moments that it does not explain."""
        raise NotImplementedError

    def implied(self, theta: Array) -> MeanCov:
        """The implied moments δ(θ) of all groups."""
        raise NotImplementedError

    def constraints(self, theta: Array) -> Array:
        """h(θ)."""
        raise NotImplementedError

    def defined(self, theta: Array) -> Array:
        """The defined parameters."""
        raise NotImplementedError

    def admissible(self, theta: Array) -> Array:
        """Whether the model's own covariance matrices are positive semi-definite."""
        return jnp.array(True)

    def for_solver(self) -> Self:
        """The model without what only reports use, so that editing those parts does not compile the solver."""
        return self

    def with_constants(self, constants: Array) -> Self:
        return replace(self, outline=replace(self.outline, constants=constants))  # type: ignore[type-var]

    def values(self, theta: Array) -> Array:
        """The value of each row of the table."""
        return pick(jnp.concatenate([theta, self.outline.constants]), self.outline.source)

    def aligned(self, theta: Array, reference: Array) -> Array:
        """θ with each factor whose sign is arbitrary turned to agree with `reference`, in which only loadings count."""

        def turn(theta: Array, reflection: Array) -> tuple[Array, None]:
            opposed = jnp.where(reflection, theta * reference, 0.0).sum() < 0
            return jnp.where(reflection & opposed, -theta, theta), None

        return lax.scan(turn, theta, self.outline.reflections)[0] if len(self.outline.reflections) else theta
