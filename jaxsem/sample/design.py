"""How the terms of the cases add up."""

from dataclasses import dataclass

import jax.numpy as jnp
from jaxtyping import Float

from jaxsem.arrays import Array
from jaxsem.pytree import Choice


class Design(Choice):
    """Base of the sampling designs. A design that holds arrays has the groups first, as the `Cases` that hold it do.

    `count` says how often each case occurs: zero for padding, and any whole number in a bootstrap draw.
    """

    def weights(self, count: Float[Array, "... n"]) -> Float[Array, "... n"]:
        """Return what each case counts for in an estimating equation."""
        raise NotImplementedError

    def totals(self, terms: Float[Array, "groups n t"], count: Float[Array, "groups n"]) -> Float[Array, "groups k t"]:
        """Add casewise terms up to independent totals R, so that R'R is n times the covariance of the terms' mean."""
        raise NotImplementedError


@dataclass(frozen=True)
class Independent(Design):
    """Cases that are drawn independently and with equal probability."""

    def weights(self, count: Float[Array, "... n"]) -> Float[Array, "... n"]:
        return count

    def totals(self, terms: Float[Array, "groups n t"], count: Float[Array, "groups n"]) -> Float[Array, "groups n t"]:
        counted = count > 0
        # The square root has no derivative at the padding's count of zero.
        return terms * (counted * jnp.sqrt(jnp.where(counted, count, 1.0) / count.sum(-1, keepdims=True)))[..., None]
