"""What a path model implies for thresholds, slopes and latent correlations (Muthén, 1984).

An ordinal variable's latent response has no scale of its own. Under the delta parameterization its scale factor Δ,
one over its standard deviation given the covariates, is a parameter, and its residual variance is what then remains.
Under the theta parameterization the residual variance is the parameter, and Δ follows.
"""

from dataclasses import replace
from functools import cached_property
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int

from jaxsem.arrays import Array, Theta
from jaxsem.families.ordinal.moments import LatentMoments, Regression
from jaxsem.families.ordinal.rows import scales_of
from jaxsem.families.ordinal.scales import Scales
from jaxsem.linalg.inverse import general_inverse
from jaxsem.linalg.products import diagonal, matmul, matvec, outer, pick, pick_joined, transpose
from jaxsem.linalg.vech import MeanCov
from jaxsem.model.layout import Layout, place_in_sample
from jaxsem.model.structure import Matrices, PathModel
from jaxsem.pytree import pytree, static

ByResponse = Float[Array, "groups responses"]


@pytree
class OrdinalModel(PathModel[LatentMoments]):
    """A path model for the latent responses. Its `matrices` hold the residual variances under either convention."""

    #: The places of the thresholds and of the scale factors, in θ followed by the constants.
    thresholds: Int[Array, "groups thresholds"]
    scale_factors: Int[Array, "groups responses"]
    #: Each observed variable's place in η, or −1.
    nodes: Int[Array, " p"]
    #: For each derived row its place among all groups' responses, and −1 for any other row.
    derived: Int[Array, " rows"]
    scales: Scales = static()
    delta: bool = static()
    #: Whether the model has an ordinal variable in η, whose residual variance then reaches other variables.
    mediated: bool = static()

    def given(self, sample: LatentMoments) -> Self:
        return self._with_moments(sample.covariates.vector()) if self.scales.covariates else self

    def _selector(self, variables: np.ndarray | tuple[int, ...]) -> Float[Array, "k m"]:
        """Return rows that pick these variables out of η. A variable that is not in η gets a row of zeros."""
        nodes = pick(self.nodes, np.array(variables, np.int32))
        return (nodes[:, None] == jnp.arange(self.cells.latent_cov.shape[-1])).astype(float)

    def _given_covariates(self, latent_cov: Float[Array, "groups m m"]) -> Float[Array, "groups m m"]:
        random = 1 - self._selector(self.scales.covariates).sum(0)
        return latent_cov * outer(random, random) if self.scales.covariates else latent_cov

    def _stated_factors(self, theta: Theta) -> ByResponse:
        return pick_joined(theta, self.constants(theta), self.scale_factors)

    def _structural(self, theta: Theta) -> tuple[Matrices, Float[Array, "groups responses m"]]:
        """Return the matrices with the residual variances in η complete, and the effects of ζ on the responses."""
        matrices = PathModel.matrices(self, theta)
        effects = self.effects(matrices)
        effects = pick(effects, self.scales.responses, 1) if self.scales.covariates else effects
        if not (self.delta and self.mediated):
            return matrices, effects
        # A variance is linear in the residual variances, with the squared total effects as its coefficients.
        selector = self._selector(self.scales.responses) * self.scales.is_ordinal[:, None]
        inside, explained = selector.sum(0), matmul(effects, self._given_covariates(matrices.latent_cov))
        lacking = (self._stated_factors(theta) ** -2 - (explained * effects).sum(-1)) @ selector
        system = matmul(selector.T, jnp.square(effects)) * inside + jnp.diag(1 - inside)
        variances = matvec(jax.vmap(general_inverse)(system), lacking)
        return matrices._replace(latent_cov=matrices.latent_cov + variances[..., None] * jnp.eye(len(inside))), effects

    def _regression(self, theta: Theta) -> tuple[Matrices, Regression]:
        """Return the same matrices, and the regression on the covariates. Under delta its variances are incomplete."""
        (matrices, effects), scales = self._structural(theta), self.scales
        assert matrices.latent_means is not None
        selector = self._selector(scales.covariates)
        intercepts, residual_cov = matrices.intercepts, matrices.residual_cov
        if scales.covariates:
            intercepts = pick(intercepts, scales.responses)
            residual_cov = pick(pick(residual_cov, scales.responses), scales.responses, 1)
        return matrices, Regression(
            intercepts + matvec(effects, matrices.latent_means * (1 - selector.sum(0))),
            matmul(effects, selector.T),
            matmul(matmul(effects, self._given_covariates(matrices.latent_cov)), transpose(effects)) + residual_cov,
            MeanCov(matvec(selector, matrices.latent_means), matmul(matmul(selector, matrices.latent_cov), selector.T)),
        )

    def _factors(self, theta: Theta, given: Regression) -> ByResponse:
        """Return Δ, which is 1 for a continuous variable."""
        if self.delta:
            return self._stated_factors(theta)
        return lax.rsqrt(jnp.where(self.scales.is_ordinal, diagonal(given.cov), 1.0))

    def implied(self, theta: Theta) -> LatentMoments:
        given, thresholds = self._regression(theta)[1], pick_joined(theta, self.constants(theta), self.thresholds)
        moments = LatentMoments.standardizing(self.scales, thresholds, given, self._factors(theta, given))
        if not self.scales.is_padded:
            return moments
        return moments.from_vector(jnp.where(self.outline.modelled, moments.values, self.scales.absent_moments))

    def responses(self, theta: Theta, sample: LatentMoments) -> MeanCov:
        """An item's response has the mean that θ gives it. The means are those where the covariates are zero."""
        fitted, measured = self._regression(theta)[1], sample.parts()[1]
        deviations = 1 / self._factors(theta, fitted)
        return Regression(
            jnp.where(self.scales.is_ordinal, fitted.intercepts, measured.intercepts),
            measured.slopes * deviations[..., None],
            measured.cov * outer(deviations, deviations),
            sample.covariates._replace(mean=jnp.zeros_like(sample.covariates.mean)),
        ).joint(self.scales)

    def matrices(self, theta: Theta) -> Matrices:
        matrices, given = self._regression(theta)
        if not self.delta:
            return matrices
        outside = self.scales.is_ordinal & (pick(self.nodes, self.scales.responses) < 0)
        remainders = jnp.where(outside, self._stated_factors(theta) ** -2 - diagonal(given.cov), 0.0)
        identity = np.eye(len(self.nodes))
        added = matvec(identity[:, self.scales.responses], remainders)[..., None] * identity
        return matrices._replace(residual_cov=matrices.residual_cov + added)

    def values(self, theta: Theta) -> Float[Array, " rows"]:
        if self.delta:
            matrices, responses = self.matrices(theta), self.scales.responses
            inside = matvec(self._selector(responses), diagonal(matrices.latent_cov))
            derived = pick(diagonal(matrices.residual_cov), responses) + inside
        else:
            derived = self._factors(theta, self._regression(theta)[1])
        stated = PathModel.values(self, theta)
        return jnp.where(self.derived >= 0, pick(derived.ravel(), jnp.maximum(self.derived, 0)), stated)


class OrdinalLayout(Layout):
    """A `Layout` whose model is an `OrdinalModel`."""

    @cached_property
    def model(self) -> OrdinalModel:
        base, table, unpadded = super().model, self.table, scales_of(self.table)
        scales = unpadded.padded(self.width) if self.width > len(table.observed) else unpadded
        groups, source = len(table.groups), base.outline.source
        responses = {table.observed[place]: number for number, place in enumerate(unpadded.responses)}
        covariates = {table.observed[place]: number for number, place in enumerate(scales.covariates)}
        thresholds = np.zeros((groups, len(scales.owners)), np.int32)
        factors = np.full((groups, len(scales.responses)), base.outline.zero + 1, np.int32)
        derived, from_sample = np.full(len(source), -1, np.int32), np.full_like(base.from_sample, -1)
        for number, row in enumerate(table.rows):
            if row.derived and not row.computed:
                derived[number] = row.group * len(scales.responses) + responses[row.lhs]
            elif row.op == "|":
                thresholds[row.group, scales.threshold_grid[responses[row.lhs], int(row.rhs[1:]) - 1]] = source[number]
            elif row.op == "~*~":
                factors[row.group, responses[row.lhs]] = source[number]
            elif row.given:
                from_sample[number] = place_in_sample(row, covariates, len(covariates))
        nodes, modelled = np.full(self.width, -1, np.int32), np.zeros((groups, len(scales.sources)), bool)
        nodes[: len(table.observed)] = [self.structural.get(name, -1) for name in table.observed]
        modelled[:, unpadded.places_in(scales)] = True
        outline = replace(base.outline, modelled=modelled, exogenous=None)
        return OrdinalModel(
            **vars(replace(base, outline=outline, from_sample=from_sample)),
            thresholds=thresholds,
            scale_factors=factors,
            nodes=nodes,
            derived=derived,
            scales=scales,
            delta=not any(row.derived and not row.computed and row.op == "~*~" for row in table.rows),
            mediated=bool((nodes[scales.responses[scales.is_ordinal]] >= 0).any()),
        )
