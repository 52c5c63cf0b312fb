"""A user's likelihood of one case, as a model."""

from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxsem.arrays import Array, Count, RandomKey, Theta
from jaxsem.errors import JaxsemError
from jaxsem.linalg.mapping import map_safely
from jaxsem.model.function import DRAW, MAIN, BoundFunctions, by_group
from jaxsem.model.likelihood import LikelihoodModel
from jaxsem.pytree import pytree
from jaxsem.sample.units import Units


@pytree
class LikelihoodFunction(BoundFunctions, LikelihoodModel):
    """A `Model` from `from_likelihood`, bound to the groups of a sample."""

    def given(self, sample: Any) -> Self:
        return self

    def _of_group(self, part: int, group: Count, *arguments: Any) -> Array:
        def branch(number: int) -> Array:
            return jnp.asarray(by_group(self.model._call(part, *arguments), self.labels)[number], float)

        if len(self.labels) == 1:
            return branch(0)
        return lax.switch(group, [lambda number=number: branch(number) for number in range(len(self.labels))])

    def loglik(self, theta: Theta, group: Count, units: Units) -> Float[Array, " n"]:
        rows = jnp.where(units.observed, units.values, jnp.nan).T[:, jnp.argsort(self.order)]
        return map_safely(lambda row: self._of_group(MAIN, group, theta, row), rows)

    def require_draws(self, subject: str) -> None:
        if self.model._functions[DRAW] is None:
            raise JaxsemError(f"{subject} draws cases from the model. Give Model.from_likelihood a function draw=.")

    def draw(
        self, key: RandomKey, theta: Theta, group: Count, values: Float[Array, "p n"], shocks: Array | None = None
    ) -> Float[Array, "p n"]:
        keys = jax.vmap(lambda number: jax.random.fold_in(key, number))(jnp.arange(values.shape[1]))
        return map_safely(lambda of_case: self._of_group(DRAW, group, theta, of_case), keys)[:, self.order].T
