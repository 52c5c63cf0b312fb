"""U = W − K A¹¹ K', the weight that a fit leaves on its residuals, and its products with Γ.

W is block diagonal over the groups and K stacks √γ W δ̇. U is never formed.
"""

from collections.abc import Callable
from functools import cached_property

import jax.numpy as jnp

from jaxsem.inference.bordered import Bordered
from jaxsem.linalg.operators import LowRank, Operator, congruence
from jaxsem.linalg.products import diagonal, transpose
from jaxsem.linalg.spectral import eigh
from jaxsem.pytree import Array
from jaxsem.solve.problem import pooled


class Projection:
    """The geometry of one weight at one Jacobian `(groups, q, p*)`. `invert` applies the model's constraints."""

    def __init__(self, jacobian: Array, weight: Operator, shares: Array, invert: Callable[[Array], Bordered]) -> None:
        self.jacobian, self.weight, self.shares, self._invert = jacobian, weight, shares, invert
        self.weighted = weight.apply(jacobian)
        self._spread: dict[int, tuple[Operator, Array]] = {}

    @cached_property
    def information(self) -> Array:
        """Σ γ δ̇'Wδ̇."""
        return pooled(self.weighted, self.jacobian, self.shares)

    @cached_property
    def bordered(self) -> Bordered:
        return self._invert(self.information)

    @property
    def bread(self) -> Array:
        """The inverse information: twice the A¹¹ of Yuan and Bentler, whose F̈ is twice `information`."""
        return self.bordered.inverse

    def spread(self, gamma: Operator) -> Array:
        """δ̇'WΓ."""
        if id(gamma) not in self._spread:
            self._spread[id(gamma)] = gamma, gamma.apply(self.weighted)
        return self._spread[id(gamma)][1]

    def meat(self, gamma: Operator) -> Array:
        """Σ γ δ̇'WΓWδ̇: a quarter of Π."""
        if isinstance(gamma, LowRank):
            scores = self.weighted @ transpose(gamma.rows)
            return pooled(scores, scores, self.shares)
        return pooled(self.spread(gamma), self.weighted, self.shares)

    def trace(self, gamma: Operator) -> Array:
        """tr UΓ."""
        return gamma.trace_with(self.weight) - (self.bread * self.meat(gamma)).sum()

    def squared_trace(self, gamma: Operator) -> Array:
        """tr (UΓ)²."""
        spread, product = self.spread(gamma), self.bread @ self.meat(gamma)
        cross = (self.bread * pooled(self.weight.apply(spread), spread, self.shares)).sum()
        return gamma.squared_trace_with(self.weight) - 2 * cross + (product * product.T).sum()

    def eigenvalues(self, gamma: Operator) -> Array:
        """The eigenvalues of UΓ, downwards, from the symmetric form RUR' with R'R = Γ."""
        root = gamma.root()
        groups, size = root.shape[:2]
        stacked = (root @ transpose(self.weighted) * jnp.sqrt(self.shares)[:, None, None]).reshape(groups * size, -1)
        return eigh(block_diagonal(congruence(self.weight, root)) - stacked @ self.bread @ stacked.T)[0][::-1]

    def quadratic_form(self, residual: Array) -> Array:
        """e'Ue for residuals `(groups, p*)`."""
        rows = residual[:, None]
        score = pooled(self.weighted, rows, self.shares)[:, 0]
        return pooled(self.weight.apply(rows), rows, self.shares)[0, 0] - score @ self.bread @ score

    def residual_variances(self, gamma: Operator, change: Array | None = None) -> tuple[Array, Array]:
        """N times the variances of the residuals, the diagonal of (I − P)Γ(I − P)' with P = δ̇A¹¹δ̇'W, and of t.

        With `change`, both are those of the row vectors times it.
        """
        jacobian, spread = self.jacobian, self.spread(gamma)
        if change is None:
            own = gamma.diagonal()
        else:
            jacobian, spread, own = jacobian @ change, spread @ change, diagonal(congruence(gamma, transpose(change)))
        effect, own = self.bread @ jacobian, own / self.shares[:, None]
        return own + (effect * (self.meat(gamma) @ effect - 2 * spread)).sum(1), own


def block_diagonal(blocks: Array) -> Array:
    """One matrix from blocks `(groups, a, b)`."""
    groups, rows, columns = blocks.shape
    return (blocks[:, :, None] * jnp.eye(groups)[:, None, :, None]).reshape(groups * rows, groups * columns)
