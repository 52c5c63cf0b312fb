"""U = W − K A¹¹ K', the weight that a fit leaves on its residuals, and its products with Γ.

W is block diagonal over the groups and K stacks √γ W δ̇. U is never formed. Γ is block diagonal too, unless it is
`Coupled`.
"""

from collections.abc import Callable
from functools import cached_property

import jax.numpy as jnp
from jaxtyping import Float

from jaxsem.arrays import Array, ByGroup, ParameterMatrix, Rows, Scalar, Vectors
from jaxsem.estimators.loss import pooled
from jaxsem.inference.statistics.bordered import Bordered
from jaxsem.linalg.coupled import Coupled
from jaxsem.linalg.inverse import unit_scale
from jaxsem.linalg.operators import Indefinite, LowRank, Operator, block_diagonal, congruence
from jaxsem.linalg.products import diagonal, transpose
from jaxsem.linalg.spectral import eigh, root


def _squared_trace(matrices: Float[Array, "... k k"]) -> Float[Array, "..."]:
    return (matrices * transpose(matrices)).sum((-2, -1))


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

    def weight_trace(self, gamma: Operator) -> Scalar:
        """tr WΓ."""
        return gamma.trace_with(self.weight)

    def trace(self, gamma: Operator) -> Scalar:
        """tr UΓ."""
        return self.weight_trace(gamma) - (self.bread * self.meat(gamma)).sum()

    def squared_trace(self, gamma: Operator) -> Scalar:
        """tr (UΓ)²."""
        carried, product = self.carried(gamma), self.bread @ self.meat(gamma)
        cross = (self.bread * pooled(self.weight.apply(carried), carried, self.shares)).sum()
        return gamma.squared_trace_with(self.weight) - 2 * cross + (product * product.T).sum()

    def unbiased_traces(self, rows: Rows, sizes: ByGroup) -> Float[Array, " 2"]:
        """tr UΓ and tr (UΓ)², estimated without bias from the cases' `rows` of Γ (Himeno and Yamada, 2014).

        The usual tr (UΓ)² counts each case's product with itself, which dominates it in a large model or with heavy
        tails. The groups are independent, so only each group's own block of RUR' needs the correction.
        """
        rows = rows * jnp.sqrt(sizes / (sizes - 1))[:, None, None]
        weighted = self.weight.apply(rows)
        scores = rows @ transpose(self.weighted) * jnp.sqrt(self.shares)[:, None, None]
        effects = scores @ self.bread
        distances = (weighted * rows).sum(-1) - (effects * scores).sum(-1)
        fitted = transpose(effects) @ scores
        if rows.shape[1] <= rows.shape[2]:
            own = jnp.square(weighted @ transpose(rows) - effects @ transpose(scores)).sum((1, 2))
        else:
            cross = ((transpose(effects) @ weighted) * (transpose(scores) @ rows)).sum((1, 2))
            own = _squared_trace(transpose(rows) @ weighted) - 2 * cross + _squared_trace(fitted)
        n, traces, with_itself = sizes, distances.sum(1), jnp.square(distances).sum(1)
        own = (n - 1) * ((n - 1) * ((n - 2) * own - n * with_itself) + traces**2) / (n * (n - 2) * (n - 3))
        return jnp.stack([traces.sum(), own.sum() + _squared_trace(fitted.sum(0)) - _squared_trace(fitted).sum()])

    def eigenvalues(self, gamma: Operator) -> Float[Array, " k"]:
        """The eigenvalues of UΓ, downwards, from the symmetric form RUR' with R'R = Γ, or else RΓR' with R'R = U."""
        if isinstance(gamma, Indefinite):
            stacked = (self.weighted * jnp.sqrt(self.shares)[:, None, None]).swapaxes(0, 1).reshape(len(self.bread), -1)
            scale = unit_scale(self.weight.whole())
            rows = root(self.weight.whole() - stacked.T @ self.bread @ stacked, scale)
            return eigh(rows @ gamma.whole() @ rows.T)[0][::-1]
        rows = gamma.root()
        scores = rows @ transpose(self.weighted) * jnp.sqrt(self.shares)[:, None, None]
        whole: Array
        if isinstance(gamma, Coupled):
            whole, stacked = jnp.einsum("gat,gbt->ab", self.weight.apply(rows), rows), scores.sum(0)
        else:
            whole, stacked = block_diagonal(congruence(self.weight, rows)), scores.reshape(-1, scores.shape[-1])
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
