"""U = W − K A¹¹ K', the weight that a fit leaves on its residuals, and its products with Γ.

W is block diagonal over the groups and K stacks √γ W δ̇. U is never formed. Γ is block diagonal too, unless it is
`Coupled`.
"""

from collections.abc import Callable
from functools import cached_property

import jax.numpy as jnp
from jaxtyping import Float

from jaxsem.arrays import Array, ByGroup, ParameterMatrix, Rows, Scalar, Vectors
from jaxsem.inference.bordered import Bordered
from jaxsem.linalg.operators import Coupled, LowRank, Operator, block_diagonal, congruence
from jaxsem.linalg.products import diagonal, transpose
from jaxsem.linalg.spectral import eigh
from jaxsem.solve.problem import pooled


class Projection:
    """The geometry of one weight at one Jacobian. `invert` applies the model's constraints."""

    def __init__(
        self, jacobian: Rows, weight: Operator, shares: ByGroup, invert: Callable[[ParameterMatrix], Bordered]
    ) -> None:
        self.jacobian, self.weight, self.shares, self._invert = jacobian, weight, shares, invert
        self.weighted = weight.apply(jacobian)
        self._carried: dict[int, tuple[Operator, Rows]] = {}

    @cached_property
    def information(self) -> ParameterMatrix:
        """Σ γ δ̇'Wδ̇."""
        return pooled(self.weighted, self.jacobian, self.shares)

    @cached_property
    def bordered(self) -> Bordered:
        return self._invert(self.information)

    @property
    def bread(self) -> ParameterMatrix:
        """The inverse information: twice the A¹¹ of Yuan and Bentler, whose F̈ is twice `information`."""
        return self.bordered.inverse

    def carried(self, gamma: Operator) -> Rows:
        """δ̇'WΓ."""
        if id(gamma) not in self._carried:
            self._carried[id(gamma)] = gamma, gamma.apply(self.weighted)
        return self._carried[id(gamma)][1]

    def meat(self, gamma: Operator) -> ParameterMatrix:
        """Σ γ δ̇'WΓWδ̇: a quarter of Π."""
        if isinstance(gamma, LowRank):
            scores = self.weighted @ transpose(gamma.rows)
            return pooled(scores, scores, self.shares)
        return pooled(self.carried(gamma), self.weighted, self.shares)

    def trace(self, gamma: Operator) -> Scalar:
        """tr UΓ."""
        return gamma.trace_with(self.weight) - (self.bread * self.meat(gamma)).sum()

    def squared_trace(self, gamma: Operator) -> Scalar:
        """tr (UΓ)²."""
        carried, product = self.carried(gamma), self.bread @ self.meat(gamma)
        cross = (self.bread * pooled(self.weight.apply(carried), carried, self.shares)).sum()
        return gamma.squared_trace_with(self.weight) - 2 * cross + (product * product.T).sum()

    def eigenvalues(self, gamma: Operator) -> Float[Array, " k"]:
        """The eigenvalues of UΓ, downwards, from the symmetric form RUR' with R'R = Γ."""
        root = gamma.root()
        forms = congruence(self.weight, root)
        scores = root @ transpose(self.weighted) * jnp.sqrt(self.shares)[:, None, None]
        if isinstance(gamma, Coupled):
            whole, stacked = forms.sum(0), scores.sum(0)
        else:
            whole, stacked = block_diagonal(forms), scores.reshape(-1, scores.shape[-1])
        return eigh(whole - stacked @ self.bread @ stacked.T)[0][::-1]

    def quadratic_form(self, residual: Vectors) -> Scalar:
        """e'Ue."""
        rows = residual[:, None]
        score = pooled(self.weighted, rows, self.shares)[:, 0]
        return pooled(self.weight.apply(rows), rows, self.shares)[0, 0] - score @ self.bread @ score

    def residual_variances(
        self, gamma: Operator, change: Float[Array, "groups t t"] | None = None
    ) -> tuple[Vectors, Vectors]:
        """N times the variances of the residuals, the diagonal of (I − P)Γ(I − P)' with P = δ̇A¹¹δ̇'W, and of t.

        With `change`, both are those of the row vectors times it.
        """
        jacobian, carried = self.jacobian, self.carried(gamma)
        if change is None:
            own = gamma.diagonal()
        else:
            jacobian, carried, own = jacobian @ change, carried @ change, diagonal(congruence(gamma, transpose(change)))
        effect, own = self.bread @ jacobian, own / self.shares[:, None]
        return own + (effect * (self.meat(gamma) @ effect - 2 * carried)).sum(1), own
