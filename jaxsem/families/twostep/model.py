"""A whole model as arrays, with its two steps and the moments of the factors that the first step implies."""

from functools import cached_property
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsem.arrays import Array, ByGroup, Scalar, Square, Theta, namespace, widened
from jaxsem.families.twostep.tables import TwoStepTable
from jaxsem.linalg.inverse import invert_each
from jaxsem.linalg.products import diagonal, matmul, matvec, outer, pick, transpose
from jaxsem.linalg.spectral import eigh, root
from jaxsem.linalg.vech import MeanCov
from jaxsem.model.layout import Layout
from jaxsem.model.structure import PathModel
from jaxsem.pytree import pytree, static


class Scores(NamedTuple):
    """The means and covariances of the mapped variables M(y − ν), and MΘM', the part of the latter that is error."""

    mean: Float[Array, "groups s"]
    cov: Float[Array, "groups s s"]
    error: Float[Array, "groups s s"]

    @property
    def latent(self) -> MeanCov:
        """The moments of the structural variables, with no correction for small samples."""
        return MeanCov(self.mean, self.cov - self.error)


@pytree
class TwoStepModel(PathModel[MeanCov]):
    """A path model whose estimates come from two steps, and so do not minimise its own discrepancy."""

    minimises: ClassVar[bool] = False

    #: The measurement model, and the model for the structural variables' moments.
    first: PathModel[MeanCov]
    second: PathModel[MeanCov]
    #: Whether the first step estimates each element of θ, and its place in the θ of its step.
    measured: Bool[Array, " q"]
    places: Int[Array, " q"]
    #: The place of the first step's parameters in θ followed by the structural variables' covariances and means.
    first_source: Int[Array, " q1"]
    second_source: Int[Array, " q2"]
    #: The places in the whole model of each step's constraints, and the reverse, with the steps laid end to end.
    first_constraints: Int[Array, " r1"]
    second_constraints: Int[Array, " r2"]
    constraint_places: Int[Array, " r"]
    #: The places of the variance and the residual variance of each `Floor` in the first step's θ, and its share.
    floors: Int[Array, "2 floors"]
    floor_shares: Float[Array, " floors"]
    #: A loading of 1 for each observed variable that is itself a structural one.
    passed_through: Float[Array, "p s"]
    alpha_correction: int = static()
    lambda_correction: bool = static()
    local: bool = static()
    mapping: str = static()

    def joined(self, first: Theta, second: Theta) -> Theta:
        """Return θ from those of the two steps, in NumPy or JAX."""
        early, late = pick(first, self.places * self.measured), pick(second, self.places * ~self.measured)
        return namespace(first, second).where(self.measured, early, late * self.outline.free)

    def scores(self, theta: Theta, sample: MeanCov, mapping: str) -> Scores:
        """Map the sample to the structural variables with M = (Λ'WΛ)⁻¹Λ'W, so that MΛ = I."""
        own = jnp.where(self.first_source < len(theta), pick(theta, self.first_source % len(theta)), 0.0)
        matrices, size = self.first.given(sample).matrices(own), self.passed_through.shape[1]
        indicator = 1 - self.passed_through.sum(1)
        loadings = widened(matrices.loadings[..., :size], size) + self.passed_through
        residual_cov = matrices.residual_cov * outer(indicator, indicator)
        if mapping == "uls":
            weighted = transpose(loadings)
        elif mapping == "gls":
            weighted = matmul(transpose(loadings), invert_each(sample.cov))
        else:
            # Adding any ΛDΛ' to Θ leaves M as it is, and makes it exist where a residual variance is zero.
            scaled = loadings / (jnp.square(loadings) / diagonal(sample.cov)[..., None]).sum(1, keepdims=True)
            weighted = matmul(transpose(loadings), invert_each(residual_cov + matmul(scaled, transpose(loadings))))
        matrix = matmul(invert_each(matmul(weighted, loadings)), weighted)
        cov, error = (matmul(matmul(matrix, part), transpose(matrix)) for part in (sample.cov, residual_cov))
        return Scores(matvec(matrix, sample.mean - matrices.intercepts * indicator), cov, error)

    def error_shares(self, scores: Scores, sizes: ByGroup) -> ByGroup:
        """Return the share of MΘM' that is subtracted from MSM', which is 1 without Fuller's (1987) corrections."""

        def least_root(cov: Square, error: Square) -> Scalar:
            whitening = root(invert_each(cov[None])[0])
            return 1 / jnp.maximum(eigh(whitening @ error @ whitening.T)[0][-1], 1e-300)

        shares = jnp.ones_like(sizes, float)
        if self.lambda_correction:
            shares = jnp.minimum(shares, jax.vmap(least_root)(scores.cov, scores.error) - 1 / (sizes - 1))
        return shares - jnp.minimum(self.alpha_correction / (sizes - 1), shares)

    def latent_moments(self, theta: Theta, sample: MeanCov, sizes: ByGroup) -> MeanCov:
        """Return the moments to which the local method fits the structural model."""
        scores = self.scores(theta, sample, self.mapping)
        return MeanCov(scores.mean, scores.cov - self.error_shares(scores, sizes)[:, None, None] * scores.error)

    def first_step(self, theta: Theta, sample: MeanCov) -> tuple[Theta, Bool[Array, " floors"]]:
        """Return the first step's own θ, and which of its floors bind.

        θ lacks the factors' moments of that step. At an ML estimate they are those that the ML mapping gives.
        """
        mean, cov = self.scores(theta, sample, "ml").latent
        own = pick(jnp.concatenate([theta, cov.ravel(), mean.ravel()]), self.first_source) * self.first.outline.free
        least = self.floor_shares * pick(own, self.floors[1])
        return jnp.asarray(own).at[self.floors[0]].max(least), pick(own, self.floors[0]) < least

    def with_measurement(self, model: PathModel, theta: Theta) -> PathModel:
        """Return the model of `given_measurement`, with the measurement part that θ has."""
        constants, source = model.outline.constants, self.outline.source[: len(model.outline.source)]
        place = source % len(theta)
        taken = (source < len(theta)) & pick(self.measured, place)
        rows = jnp.where(taken, pick(theta, place), constants[: len(source)])
        return model.with_constants(jnp.concatenate([rows, constants[len(source) :]]))


class TwoStepLayout(Layout):
    """A `Layout` whose model is a `TwoStepModel`. The baseline model has no steps, and stays an ordinary one."""

    @cached_property
    def model(self) -> PathModel:
        base, table = super().model, self.table
        if not (isinstance(table, TwoStepTable) and table.factors):
            return base
        parts, size, groups = (table.first, table.second), len(table.structural), len(table.groups)
        first, second = (Layout(part.table, padded=self.padded).model.without_definitions() for part in parts)
        q, place = self.sizes[0], {name: number for number, name in enumerate(table.structural)}
        places, first_source = np.zeros(q, np.int32), list(table.first.parameters)
        for part in parts:
            for own, index in enumerate(part.parameters):
                if index >= 0:
                    places[index] = own
        for row in table.first.table.free_rows:
            if first_source[row.index] < 0:
                node = row.group * size + place[row.lhs]
                first_source[row.index] = q + (node * size + place[row.rhs] if row.rhs else groups * size**2 + node)
        passed_through = np.zeros((self.width, size))
        for name in table.structural[len(table.factors) :]:
            passed_through[self.observed[name], place[name]] = 1.0
        floors = table.floors
        laid = [*table.first.constraints, *[-1] * len(floors), *table.second.constraints]
        return TwoStepModel(
            **vars(base),
            first=first,
            second=second,
            measured=np.isin(np.arange(q), table.first.parameters),
            places=places,
            first_source=widened(np.array(first_source, np.int32), len(first.outline.free)),
            second_source=widened(np.array(table.second.parameters, np.int32), len(second.outline.free)),
            first_constraints=np.array(table.first.constraints, np.int32),
            second_constraints=np.array(table.second.constraints, np.int32),
            constraint_places=np.array([laid.index(k) for k in range(len(table.constraints))], np.int32),
            floors=np.array([[one.variance.index for one in floors], [one.residual.index for one in floors]], np.int32),
            floor_shares=np.array([one.share for one in floors], float),
            passed_through=passed_through,
            alpha_correction=table.steps.alpha_correction,
            lambda_correction=table.steps.lambda_correction,
            local=table.steps.local,
            mapping=table.steps.mapping,
        )
