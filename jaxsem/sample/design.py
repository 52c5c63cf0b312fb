"""How the terms of the cases add up: one by one, with sampling weights, or by cluster within stratum."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxsem.arrays import Array, Rows
from jaxsem.linalg.coupled import ClusterRows, Coupled
from jaxsem.linalg.operators import LowRank, Operator, from_rows, joined
from jaxsem.pytree import Choice, pytree, static


class Design(Choice):
    """Base of the sampling designs. A design that holds arrays has the groups first, as the `Cases` that hold it do.

    `count` says how often each case occurs: zero for padding, and any number in a bootstrap draw. A case that occurs
    twice enters Γ twice, whereas a sampling weight of two enters it squared.
    """

    def weights(self, count: Float[Array, "... n"]) -> Float[Array, "... n"]:
        """Return what each case counts for in an estimating equation."""
        return count

    def totals(self, terms: Float[Array, "groups n t"], count: Float[Array, "groups n"]) -> Rows:
        """Add casewise terms up to independent totals R, so that R'R is n times the covariance of the terms' mean."""
        raise NotImplementedError

    def covariance(self, terms: Float[Array, "groups n t"], count: Float[Array, "groups n"]) -> Operator:
        """Return n times the covariance matrix of the terms' mean."""
        return from_rows(self.totals(terms, count))

    def join(self, parts: Sequence[Operator], members: tuple[tuple[int, ...], ...]) -> Operator:
        """Join the results of `covariance` for stacks that hold these groups."""
        return joined(parts, np.argsort(np.concatenate(members)))

    def unclustered(self) -> "Design":
        """Return the design of independent cases with the same weights."""
        return self

    def recounted(self, count: Float[Array, "groups n"], stacks: Sequence[tuple[Self, Array]]) -> Self:
        """Return the design for other counts. `stacks` has each stack's design and new counts."""
        return self


@dataclass(frozen=True)
class Independent(Design):
    """Cases that are drawn independently and with equal probability."""

    def totals(self, terms: Float[Array, "groups n t"], count: Float[Array, "groups n"]) -> Rows:
        return terms * root_shares(count)[..., None]


def root_shares(count: Float[Array, "... n"]) -> Float[Array, "... n"]:
    """Return the square root of each case's share, with a derivative also at the padding's count of zero."""
    counted = count > 0
    return counted * jnp.sqrt(jnp.where(counted, count, 1.0) / count.sum(-1, keepdims=True))


@dataclass(frozen=True)
class CaseByCase(Design):
    """Independent cases whose terms are never added up, so that Γ keeps a row for each."""

    def covariance(self, terms: Float[Array, "groups n t"], count: Float[Array, "groups n"]) -> Operator:
        return LowRank(Independent().totals(terms, count))


@pytree
class Weighted(Design, traced=True):
    """Cases that are drawn independently, with probabilities inverse to their `weight` (Asparouhov, 2005)."""

    weight: Float[Array, "... n"]

    def weights(self, count: Float[Array, "... n"]) -> Float[Array, "... n"]:
        return count * self.weight

    def totals(self, terms: Float[Array, "groups n t"], count: Float[Array, "groups n"]) -> Rows:
        mean_weight = self.weights(count).sum(-1, keepdims=True) / count.sum(-1, keepdims=True)
        return Independent().totals(terms * (self.weight / mean_weight)[..., None], count)


@pytree
class Clustered(Design, traced=True):
    """Clusters that are drawn independently within strata (Muthén and Satorra, 1995).

    The totals are those of the clusters' weighted terms, about their stratum's mean, and times √(m/(m − 1)) for the
    m clusters of the stratum. Without strata they are taken about zero, as those of independent cases are.
    """

    #: Each case's cluster, numbered from zero within its group.
    cluster: Int[Array, "... n"]
    #: How often each cluster occurs: zero for padding, one in the data, and any number in a bootstrap draw.
    occurrences: Float[Array, "... clusters"]
    #: Each cluster's stratum, numbered in the same way.
    stratum: Int[Array, "... clusters"] | None = None
    weight: Float[Array, "... n"] | None = None

    def weights(self, count: Float[Array, "... n"]) -> Float[Array, "... n"]:
        return count if self.weight is None else count * self.weight

    def totals(self, terms: Float[Array, "groups n t"], count: Float[Array, "groups n"]) -> Rows:
        sums = self._cluster_sums(terms, count)
        if self.stratum is None:
            return self._scaled(sums, self.occurrences.sum(-1, keepdims=True), count)
        clusters = self._stratum_sums(self.stratum, self.occurrences)
        shares = self.occurrences / jnp.where(clusters > 0, clusters, 1.0)
        return self._scaled(sums - shares[..., None] * self._stratum_sums(self.stratum, sums), clusters, count)

    def recounted(self, count: Float[Array, "groups n"], stacks: Sequence[tuple[Self, Array]]) -> Self:
        """A cluster occurs as often as those of its cases that occur at all do on average."""
        counted, cases = self._tally(count)
        return replace(self, occurrences=counted / jnp.maximum(cases, 1.0))

    def _tally(self, count: Float[Array, "groups n"]) -> tuple[Array, Array]:
        """Return the sum of each cluster's counts, and how many of its cases occur."""
        return self._sum_by(self.cluster, count), self._sum_by(self.cluster, 1.0 * (count > 0))

    def _cluster_sums(self, terms: Float[Array, "groups n t"], count: Float[Array, "groups n"]) -> Rows:
        weights = self.weights(count)
        return self._sum_by(self.cluster, terms * (weights / weights.sum(-1, keepdims=True))[..., None])

    def _scaled(self, sums: Rows, clusters: Float[Array, "groups #clusters"], count: Float[Array, "groups n"]) -> Rows:
        """Turn the clusters' sums into rows of Γ, given the number of `clusters` in the stratum of each."""
        occurs = self.occurrences > 0
        correction = jnp.where(clusters > 1, clusters, 1.0) / jnp.where(clusters > 1, clusters - 1, 1.0)
        squared = correction * count.sum(-1, keepdims=True) / jnp.where(occurs, self.occurrences, 1.0)
        return sums * (occurs * jnp.sqrt(squared))[..., None]

    def unclustered(self) -> Design:
        return Independent() if self.weight is None else Weighted(self.weight)

    def _sum_by(self, numbers: Int[Array, "groups k"], values: Float[Array, "groups k ..."]) -> Array:
        """Sum each group's values by cluster or by stratum. There are never more strata than clusters."""
        return jax.vmap(lambda rows, at: jax.ops.segment_sum(rows, at, self.occurrences.shape[-1]))(values, numbers)

    def _stratum_sums(self, stratum: Int[Array, "groups k"], values: Float[Array, "groups k ..."]) -> Array:
        """Give each cluster the sum of the values in its stratum."""
        return jax.vmap(lambda sums, at: sums[at])(self._sum_by(stratum, values), stratum)


@pytree
class Places:
    """Where each group's clusters stand in the whole sample. Number zero is a cluster without cases, for padding."""

    cluster: Int[Array, "groups clusters"]
    stratum: Int[Array, "groups clusters"]
    #: The number of clusters in the stratum, and how many of those have no case that is used.
    sampled: Float[Array, "groups clusters"]
    unused: Float[Array, "groups clusters"]
    clusters: int = static()
    strata: int = static()
    #: Whether the totals are taken about their stratum's mean.
    centred: bool = static()


@pytree
class Spanning(Clustered, traced=True):
    """Clusters or strata that reach beyond a group. A cluster in which the group has no case has a total of zero."""

    places: Places = field(kw_only=True)

    def covariance(self, terms: Float[Array, "groups n t"], count: Float[Array, "groups n"]) -> Operator:
        places, occurs = self.places, self.occurrences > 0
        rows = self._scaled(self._cluster_sums(terms, count), places.sampled, count)
        shares = jnp.where(occurs, self.occurrences, 1.0) / jnp.where(occurs, places.sampled, 1.0)
        stack = ClusterRows(rows, places.cluster, places.stratum, (occurs & places.centred) * jnp.sqrt(shares))
        return Coupled((stack,), count.sum(-1), (tuple(range(len(rows))),), places.clusters, places.strata)

    def join(self, parts: Sequence[Operator], members: tuple[tuple[int, ...], ...]) -> Operator:
        coupled = [part for part in parts if isinstance(part, Coupled)]
        sizes = jnp.concatenate([part.sizes for part in coupled])[np.argsort(np.concatenate(members))]
        return replace(coupled[0], stacks=tuple(part.stacks[0] for part in coupled), sizes=sizes, members=members)

    def recounted(self, count: Float[Array, "groups n"], stacks: Sequence[tuple[Self, Array]]) -> Self:
        places = self.places
        parts = [(*design._tally(counts), design.places.cluster, design.places.stratum) for design, counts in stacks]
        counted, cases, cluster, stratum = jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis=None), *parts)
        # Each group's part in how often a cluster occurs.
        occurring = counted / jnp.maximum(jax.ops.segment_sum(cases, cluster, places.clusters), 1.0)[cluster]
        occurrences = jax.ops.segment_sum(occurring, cluster, places.clusters)[places.cluster]
        sampled = jax.ops.segment_sum(occurring, stratum, places.strata)[places.stratum] + places.unused
        return replace(self, occurrences=occurrences, places=replace(places, sampled=sampled))
