"""The moments that a path model implies.

    y = ν + Λη + ε,   η = α + Bη + ζ,   Cov ε = Θ,   Cov ζ = Ψ

η holds the latent variables, and a copy of each observed one that has an effect on another. The structure is in
index arrays, so models of one size share a compiled program.
"""

from dataclasses import field, replace
from typing import Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int, Shaped

from jaxsem.arrays import Array, Flag, Theta, Vectors, namespace
from jaxsem.compilation.shared_traces import traced_once
from jaxsem.linalg.inverse import general_inverse, sweep
from jaxsem.linalg.products import diagonal, matmul, matvec, pick, pick_joined, transpose
from jaxsem.linalg.vech import M, MeanCov
from jaxsem.model.base import ModelArrays, Outline
from jaxsem.model.formulas import NO_FORMULAS, Formulas
from jaxsem.pytree import pytree, static

# A variance on a bound of zero may come out this far below it, as a share of the total variance.
_ROUNDING = 1e-9


class Matrices(NamedTuple):
    """Λ, B, Ψ, Θ, ν and α of each group. A model that has no B or no α holds None in its place."""

    loadings: Shaped[Array, "groups p m"]
    regressions: Shaped[Array, "groups m m"] | None
    latent_cov: Shaped[Array, "groups m m"]
    residual_cov: Shaped[Array, "groups p p"]
    intercepts: Shaped[Array, "groups p"]
    latent_means: Shaped[Array, "groups m"] | None


class ComputedRows(NamedTuple):
    """The rows whose values are formulas in the others. A row's number is also its place among the constants."""

    numbers: Int[Array, " computed"]
    formulas: Formulas


@pytree
class PathModel(ModelArrays[M]):
    """A model written as text, in the form of index arrays. Another family of data overrides `implied`."""

    outline: Outline
    #: The place of each matrix element in θ followed by the constants.
    cells: Matrices
    #: The place of each constant among the sample's moments, or −1 if the text fixes it.
    from_sample: Int[Array, " constants"]
    #: Marks the exogenous variables among η, and then among the other observed variables.
    origins: Bool[Array, "groups m+p"]
    constraint_formulas: Formulas
    defined_formulas: Formulas
    #: The arrays that standardize each row. Only the programs that standardize are given them.
    standardizing: Any
    #: The number of paths in the longest chain of regressions, or None if they may form a loop.
    longest_chain: int | None = static()
    computed: ComputedRows | None
    #: The `FreeCells`, for a shorter way to the statistics. Only a batch is given them.
    free_cells: Any = field(default=None, kw_only=True)

    def given(self, sample: M) -> Self:
        # The places in `from_sample` count any variables that the model is padded with.
        resizable: Any = sample
        padded = resizable.resized(self.outline.present.shape[1]) if hasattr(sample, "resized") else sample
        return self._with_moments(padded.vector())

    def _with_moments(self, vectors: Vectors) -> Self:
        xp = namespace(vectors, self.from_sample)
        taken = pick(vectors.ravel(), xp.maximum(self.from_sample, 0))
        return self.with_constants(xp.where(self.from_sample >= 0, taken, self.outline.constants))

    def without_definitions(self) -> Self:
        return replace(self, defined_formulas=NO_FORMULAS)

    def at(self, moderators: Float[Array, " moderators"]) -> Self:
        """Return the model at other values of the table's moderators."""
        computed = self.computed and self.computed._replace(formulas=self.computed.formulas.at(moderators))
        return replace(self, computed=computed, defined_formulas=self.defined_formulas.at(moderators))

    def computed_values(self, theta: Theta) -> Float[Array, " computed"]:
        assert self.computed is not None
        return self.computed.formulas(pick(jnp.concatenate([theta, self.outline.constants]), self.outline.source))

    def constants(self, theta: Theta) -> Float[Array, " constants"]:
        if self.computed is None:
            return self.outline.constants
        return jnp.asarray(self.outline.constants).at[self.computed.numbers].set(self.computed_values(theta))

    def matrices(self, theta: Theta) -> Matrices:
        """Fill the model's matrices with the parameters and the constants."""
        constants = self.constants(theta)
        matrices = jax.tree.map(lambda cells: pick_joined(theta, constants, cells), self.cells)
        if self.cells.latent_means is None:
            return matrices._replace(intercepts=pick(self.outline.constants, self.cells.intercepts - len(theta)))
        return matrices

    def reduced(self, matrices: Matrices) -> Float[Array, "groups m m"]:
        """Return (I − B)⁻¹, the matrix of the reduced form."""
        identity = jnp.eye(matrices.latent_cov.shape[-1])
        if matrices.regressions is None:
            return jnp.broadcast_to(identity, matrices.latent_cov.shape)
        if self.longest_chain is None:
            return jax.vmap(general_inverse)(identity - matrices.regressions)
        # Without a loop the series I + B + B² + ... ends, and each squaring doubles the terms that are summed.
        power, total = matrices.regressions, identity + matrices.regressions
        for _ in range(self.longest_chain.bit_length() - 1):
            power = matmul(power, power)
            total = total + matmul(total, power)
        return total

    def effects(self, matrices: Matrices) -> Float[Array, "groups p m"]:
        """Return the total effects Λ(I − B)⁻¹ of ζ on y."""
        return matrices.loadings if matrices.regressions is None else matmul(matrices.loadings, self.reduced(matrices))

    def implied(self, theta: Theta) -> M:
        return cast(M, self.mean_cov(theta))

    @traced_once
    def mean_cov(self, theta: Theta) -> MeanCov:
        """Return the means and covariances of y."""
        matrices = self.matrices(theta)
        effects = self.effects(matrices)
        cov = matmul(matmul(effects, matrices.latent_cov), transpose(effects)) + matrices.residual_cov
        if matrices.latent_means is None:
            return MeanCov(matrices.intercepts, cov)
        return MeanCov(matrices.intercepts + matvec(effects, matrices.latent_means), cov)

    def responses(self, theta: Theta, sample: M) -> MeanCov:
        """Return the sample's means and covariances of y, in the units that θ gives to it."""
        return cast(MeanCov, sample)

    @traced_once
    def structural_moments(self, theta: Theta) -> MeanCov:
        """Return the means and covariances of η."""
        matrices = self.matrices(theta)
        reduced = self.reduced(matrices)
        means = jnp.zeros(reduced.shape[:2]) if matrices.latent_means is None else matrices.latent_means
        return MeanCov(matvec(reduced, means), matmul(matmul(reduced, matrices.latent_cov), transpose(reduced)))

    def constraints(self, theta: Theta) -> Float[Array, " r"]:
        values = self.values(theta)
        written = self.constraint_formulas(values)
        conditions = [block(theta, self.outline.constants, values) for block in self.outline.blocks]
        return jnp.concatenate([written, *conditions]) if conditions else written

    def defined(self, theta: Theta) -> Float[Array, " defined"]:
        return self.defined_formulas(self.values(theta))

    @traced_once
    def admissible(self, theta: Theta) -> Flag:
        matrices = self.matrices(theta)
        latent = _semi_definite(matrices.latent_cov, diagonal(self.structural_moments(theta).cov))
        return latent & _semi_definite(matrices.residual_cov, diagonal(self.mean_cov(theta).cov))


def _semi_definite(cov: Float[Array, "groups k k"], totals: Float[Array, "groups k"]) -> Flag:
    """Tell whether all matrices are positive semi-definite, up to rounding in the total variances."""
    ridge = _ROUNDING * jnp.where(jnp.abs(totals) > _ROUNDING**2, jnp.abs(totals), 1.0)
    return jnp.all(sweep(jnp.moveaxis(cov + ridge[..., None] * jnp.eye(cov.shape[-1]), 0, -1))[1] > 0)
