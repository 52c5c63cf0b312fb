"""Clusters as the units of a likelihood, each with the cross-products of its cases about its means."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxsem.arrays import Array, Scalar
from jaxsem.families.slopes.levels import Anatomy
from jaxsem.families.twolevel.likelihood import Clusters, CompleteClusters, IncompleteClusters
from jaxsem.families.twolevel.moments import LevelMoments
from jaxsem.linalg.products import diagonal, inner, outer, pick, sum_by
from jaxsem.model.levels import BETWEEN, WITHIN, Parts
from jaxsem.moments.base import MomentEstimator, MomentFit
from jaxsem.pytree import pytree, static
from jaxsem.sample.design import root_shares
from jaxsem.sample.units import Units
from jaxsem.status import Status


@pytree
class SlottedClusters(IncompleteClusters):
    """Clusters with missing values, whose cells each have a `slot` in their cluster, below the number of `slots`."""

    slot: Int[Array, " cells"] = field(kw_only=True)
    slots: int = static(kw_only=True)


def ranks_within(cluster: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """Number the members of each cluster from zero."""
    order, sizes = np.argsort(cluster, kind="stable"), np.bincount(cluster)
    ranks = np.empty(len(cluster), np.int32)
    ranks[order] = np.arange(len(cluster)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return ranks


@pytree
class ClusterUnits(Units):
    """`values` has the clusters' means. `kept` has by slot the cross-products of `Anatomy.terms` about those.

    The cases in one slot of a cluster have the same `outcomes` `(p, slots, n)`, with n = 1 if the clusters agree.
    """

    outcomes: Any = None
    #: The number of cases in all the clusters.
    cases: Scalar | None = None

    @classmethod
    def of_clusters(cls, clusters: Clusters, anatomy: Anatomy) -> Self:
        columns, size, outcomes = anatomy.columns(WITHIN), clusters.count.size, len(anatomy.outcomes[WITHIN])
        assert isinstance(clusters, CompleteClusters | SlottedClusters)
        scatter = jnp.pad(pick(pick(clusters.scatter, columns, 0), columns, 1), ((1, 0), (1, 0), (0, 0)))
        masks: Any = np.ones((outcomes, 1, 1), bool)
        if isinstance(clusters, CompleteClusters):
            products: Array = scatter.at[0, 0].set(clusters.sizes)
        else:
            means = jnp.pad(pick(clusters.offset, columns, 0), ((1, 0), (0, 0)), constant_values=1.0)
            observed = pick(pick(clusters.patterns, np.array(anatomy.outcomes[WITHIN]), 0), clusters.pattern)
            observed &= clusters.cell_sizes > 0
            slot, slots, digits = clusters.slot, clusters.slots, np.arange(outcomes)[:, None]
            if 2**outcomes - 1 <= slots:
                # There is room for every pattern, whose number has a binary digit for each outcome.
                slot, slots = jnp.maximum((observed.astype(int) << digits).sum(0) - 1, 0), 2**outcomes - 1
                masks = ((np.arange(1, slots + 1) >> digits) % 2 == 1)[..., None]
            else:
                masks = sum_by(1.0 * observed, slot * size + clusters.cluster, slots * size) > 0
                masks = masks.reshape(-1, slots, size)
            of_cells = (scatter + clusters.cell_sizes * means[:, None] * means) * observed.any(0)
            products = sum_by(of_cells, slot * size + clusters.cluster, slots * size)
        products = pick(pick(products.reshape(*products.shape[:2], -1, size), anatomy.terms, 0), anatomy.terms, 1)
        return cls(clusters.mean, clusters.count, clusters.observed, kept=products, outcomes=masks, cases=clusters.size)

    @property
    def share(self) -> Float[Array, " n"]:
        """The discrepancy is a mean over the cases, as that of other two-level models is."""
        assert self.cases is not None
        return self.count / self.cases

    def taken(self, places: Int[Array, " k"]) -> Self:
        outcomes = self.outcomes if self.outcomes.shape[-1] == 1 else pick(self.outcomes, places)
        return replace(super().taken(places), outcomes=outcomes)


@dataclass(frozen=True)
class DescriptiveLevels(MomentEstimator[LevelMoments]):
    """The covariances about the clusters' means, and those of the means, for the start values and the covariates.

    A variable of level 1 alone has both together.
    """

    estimates_covariance = closed_form = True
    stored_name = "DescriptiveLevels"

    def fit(self, cases: Clusters) -> MomentFit[LevelMoments]:  # type: ignore[override]
        (products, df), is_lower = cases.within_variation(), cases.present[WITHIN] & ~cases.present[BETWEEN]
        counts = cases.count * cases.observed
        df = jnp.maximum(df + is_lower * counts.sum(-1), 1e-3)
        roots = root_shares(counts * jnp.where(is_lower[:, None], cases.sizes, 1.0))
        mean = (roots**2 * cases.mean).sum(-1)
        scaled = roots * (cases.mean - mean[:, None])
        between = inner(scaled, scaled)
        within = products / jnp.sqrt(outer(df, df)) + between * outer(is_lower, is_lower)
        # A variable that was centred within clusters still needs a unit at level 2.
        between += jnp.diag(1e-3 * diagonal(within))
        moments = LevelMoments.of_parts(Parts(mean, within, between), cases.present)
        return MomentFit(moments, jnp.array(Status.CONVERGED), jnp.array(0))


@dataclass(frozen=True)
class CompleteDescriptiveLevels(DescriptiveLevels):
    """The same from the complete rows alone."""

    uses_incomplete_rows = False
    stored_name = "CompleteDescriptiveLevels"
