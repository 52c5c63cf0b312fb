"""The moments that a path model implies.

    y = ν + Λη + ε,   η = α + Bη + ζ,   Cov ε = Θ,   Cov ζ = Ψ

η holds the latent variables, and a copy of each observed one that has an effect on another. The structure is in
index arrays, so models of one size share a compiled program.
"""

from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from jaxsem.linalg.inverse import general_inverse, sweep
from jaxsem.linalg.products import diagonal, matmul, matvec, pick, pick_joined, transpose
from jaxsem.linalg.vech import MeanCov, to_vector
from jaxsem.model.base import ModelArrays, Outline
from jaxsem.model.formulas import NO_FORMULAS, Formulas
from jaxsem.pytree import Array, pytree, static

# A variance on a bound of zero may come out this far below it, as a share of the total variance.
_ROUNDING = 1e-9


class Matrices(NamedTuple):
    """Λ, B, Ψ, Θ, ν and α, each with the groups first. A model that has no B or α holds None."""

    loadings: Array
    regressions: Array | None
    latent_cov: Array
    residual_cov: Array
    intercepts: Array
    latent_means: Array | None


@pytree
class PathModel(ModelArrays):
    """`cells` gives each matrix element's place in θ followed by the constants.

    `from_sample` gives each constant's place in the sample's moments, or −1. `longest_chain` counts the paths in
    the longest chain of regressions; it is None where they may form a loop. `origins` `(groups, m + p)` marks the
    exogenous variables among η, then among the other observed ones.
    """

    outline: Outline
    cells: Matrices
    from_sample: Array
    origins: Array
    constraint_formulas: Formulas
    defined_formulas: Formulas
    longest_chain: int | None = static()

    def given(self, sample: MeanCov) -> Self:
        taken = pick(to_vector(sample).ravel(), jnp.maximum(self.from_sample, 0))
        return self.with_constants(jnp.where(self.from_sample >= 0, taken, self.outline.constants))

    def for_solver(self) -> Self:
        return replace(self, defined_formulas=NO_FORMULAS)

    def matrices(self, theta: Array) -> Matrices:
        matrices = jax.tree.map(lambda cells: pick_joined(theta, self.outline.constants, cells), self.cells)
        if self.cells.latent_means is None:
            return matrices._replace(intercepts=pick(self.outline.constants, self.cells.intercepts - len(theta)))
        return matrices

    def reduced(self, matrices: Matrices) -> Array:
        """(I − B)⁻¹."""
        identity = jnp.eye(matrices.latent_cov.shape[-1])
        if matrices.regressions is None:
            return jnp.broadcast_to(identity, matrices.latent_cov.shape)
        if self.longest_chain is None:
            return jax.vmap(general_inverse)(identity - matrices.regressions)
        power, total = matrices.regressions, identity + matrices.regressions
        for _ in range(self.longest_chain.bit_length() - 1):
            power = matmul(power, power)
            total = total + matmul(total, power)
        return total

    def effects(self, matrices: Matrices) -> Array:
        """The total effects Λ(I − B)⁻¹ of ζ on y."""
        return matrices.loadings if matrices.regressions is None else matmul(matrices.loadings, self.reduced(matrices))

    def implied(self, theta: Array) -> MeanCov:
        matrices = self.matrices(theta)
        effects = self.effects(matrices)
        cov = matmul(matmul(effects, matrices.latent_cov), transpose(effects)) + matrices.residual_cov
        if matrices.latent_means is None:
            return MeanCov(matrices.intercepts, cov)
        return MeanCov(matrices.intercepts + matvec(effects, matrices.latent_means), cov)

    def structural_moments(self, theta: Array) -> MeanCov:
        """The means and covariances of η."""
        matrices = self.matrices(theta)
        reduced = self.reduced(matrices)
        means = jnp.zeros(reduced.shape[:2]) if matrices.latent_means is None else matrices.latent_means
        return MeanCov(matvec(reduced, means), matmul(matmul(reduced, matrices.latent_cov), transpose(reduced)))

    def constraints(self, theta: Array) -> Array:
        return self.constraint_formulas(self.values(theta))

    def defined(self, theta: Array) -> Array:
        return self.defined_formulas(self.values(theta))

    def admissible(self, theta: Array) -> Array:
        matrices = self.matrices(theta)
        latent = _semi_definite(matrices.latent_cov, diagonal(self.structural_moments(theta).cov))
        return latent & _semi_definite(matrices.residual_cov, diagonal(self.implied(theta).cov))


def _semi_definite(cov: Array, totals: Array) -> Array:
    ridge = _ROUNDING * jnp.where(jnp.abs(totals) > _ROUNDING**2, jnp.abs(totals), 1.0)
    return (sweep(jnp.moveaxis(cov + ridge[..., None] * jnp.eye(cov.shape[-1]), 0, -1))[1] > 0).all()
