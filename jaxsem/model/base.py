"""What the solver and the statistics see of a model."""

from dataclasses import replace
from typing import ClassVar, Generic, Self

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxsem.arrays import Array, Flag, MomentMask, Theta, namespace
from jaxsem.linalg.products import pick
from jaxsem.linalg.vech import M
from jaxsem.model.procedures import Conditions, Steps
from jaxsem.pytree import pytree


@pytree
class Outline:
    """The arrays that every model has, whether it was written as text or as a function."""

    #: False where θ is padded.
    free: Bool[Array, " q"]
    #: The place of each row of the parameter table in θ followed by the constants.
    source: Int[Array, " rows"]
    #: The fixed values, and the sample moments that the model takes as given.
    constants: Float[Array, " constants"]
    #: The moments that the model tries to explain.
    modelled: MomentMask
    #: The variables that each group has.
    present: Bool[Array, "groups p"]
    #: Each group's fixed covariates. It may be None if there are none.
    exogenous: Bool[Array, "groups p"] | None
    #: True for a constraint h ≥ 0, and false for h = 0.
    inequality: Bool[Array, " r"]
    #: Each row marks parameters whose signs can change together with no effect on the fit.
    reflections: Bool[Array, "reflections q"]
    #: The exploratory factors. The conditions of their rotation are the last of the constraints.
    blocks: tuple[Conditions, ...] = ()
    #: The steps of a model whose θ̂ does not minimise its own discrepancy.
    steps: Steps | None = None

    @property
    def zero(self) -> int:
        """The place, in θ followed by the constants, of a path model's constant 0. Its constant 1 comes next."""
        return len(self.free) + len(self.source)

    @property
    def rotation_conditions(self) -> int:
        """How many of the constraints only identify exploratory factors."""
        return sum(block.count for block in self.blocks)


class ModelArrays(Generic[M]):
    """The base class of the models. Each is a pytree, so it can be an argument of a compiled program."""

    outline: Outline
    #: How many natural units a parameter may move from its start before it counts as diverged.
    reach: ClassVar[float] = 1e4

    def given(self, sample: M) -> Self:
        """Return the model with the sample's values for the moments that it does not explain."""
        raise NotImplementedError

    def implied(self, theta: Theta) -> M:
        """Return the implied moments δ(θ) of all groups."""
        raise NotImplementedError

    def constraints(self, theta: Theta) -> Float[Array, " r"]:
        """Return the constraint functions h(θ), which must be zero, or not negative for an inequality."""
        raise NotImplementedError

    def defined(self, theta: Theta) -> Float[Array, " defined"]:
        """Return the values of the defined parameters."""
        raise NotImplementedError

    def admissible(self, theta: Theta) -> Flag:
        """Tell whether the model's own covariance matrices are positive semi-definite."""
        return jnp.array(True)

    def without_definitions(self) -> Self:
        """Return the model without its defined parameters.

        The solver does not need them, so adding a `:=` line then causes no new compilation.
        """
        return self

    def with_constants(self, constants: Float[Array, " constants"]) -> Self:
        """Return the model with other values for its constants."""
        return replace(self, outline=replace(self.outline, constants=constants))  # type: ignore[type-var]

    def constants(self, theta: Theta) -> Float[Array, " constants"]:
        """Return the constants, with the values of any rows that are formulas in the others."""
        return self.outline.constants

    def values(self, theta: Theta) -> Float[Array, " rows"]:
        """Return the value of each row of the parameter table, free or fixed."""
        constants = self.constants(theta)
        return pick(namespace(theta, constants).concatenate([theta, constants]), self.outline.source)

    def aligned(self, theta: Theta, reference: Theta) -> Theta:
        """Reflect each factor whose sign is arbitrary, so that its loadings agree in sign with `reference`.

        `reference` should be zero for every parameter that is not a loading.
        """

        def turn(theta: Theta, reflection: Bool[Array, " q"]) -> tuple[Theta, None]:
            opposed = jnp.where(reflection, theta * reference, 0.0).sum() < 0
            return jnp.where(reflection & opposed, -theta, theta), None

        return lax.scan(turn, theta, self.outline.reflections)[0] if self.outline.reflections.shape[0] != 0 else theta
