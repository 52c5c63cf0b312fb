"""The information about two-level moments: half the second derivative of the deviance a case."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxsem.arrays import Array
from jaxsem.families.twolevel.likelihood import Clusters
from jaxsem.families.twolevel.moments import WITHIN, LevelMoments
from jaxsem.linalg.inverse import masked_inverse
from jaxsem.linalg.operators import normal_weight
from jaxsem.linalg.products import outer
from jaxsem.linalg.vech import moments_among

Changes = Float[Array, "rows t"]
# Up to this many elements in all, the derivatives in all directions are taken at once.
_MOST_AT_ONCE = 1_000_000


def observed_information(clusters: Clusters, at: LevelMoments, changes: Changes) -> Changes:
    """Multiply each of the `changes` in the moment vector by the observed information."""
    pooled = clusters.pooled()
    gradient = jax.grad(lambda vector: pooled.deviance(at.from_vector(vector)) / (2 * clusters.size))
    product = jax.linearize(gradient, at.vector())[1]
    elements = len(changes) * max(leaf.size for leaf in jax.tree.leaves(pooled))
    return jax.vmap(product)(changes) if elements <= _MOST_AT_ONCE else lax.map(product, changes)


def expected_information(clusters: Clusters, at: LevelMoments, changes: Changes) -> Changes:
    """Multiply each of the `changes` by the expected information, given the sizes and the missing-value patterns.

    For data that lie at the mean, the observed information is the expected one in the means, and its negative in the
    covariances, because the covariance matrix of a cluster is linear in Σ_w and Σ_b.
    """
    at_rest = clusters.pooled().at_rest(at.parts(clusters.present).mean)
    signs = LevelMoments(jnp.ones_like(at.mean), -jnp.ones_like(at.cov)).vector()
    return signs * observed_information(at_rest, at, changes)


def balanced_information(clusters: Clusters, at: LevelMoments, changes: Changes) -> Changes:
    """Multiply each of the `changes` by the expected information of complete clusters that all have the mean size."""
    present, size = clusters.present, clusters.size / clusters.count.sum()
    parts = at.parts(present)
    covs = jnp.stack([parts.within, parts.between + parts.within / size])
    weight = normal_weight(jax.vmap(masked_inverse)(covs, jnp.stack([present[WITHIN], present.any(0)])))
    # `effects` says what a change at each level does to the deviations within a cluster, and to the cluster's mean.
    kept = moments_among(present)
    is_mean = jnp.arange(kept.shape[1]) < present.shape[1]
    on_deviations = jnp.sqrt(1 - 1 / size) * kept * outer(jnp.array([1, 0]), ~is_mean)
    on_means = lax.rsqrt(size) * kept * jnp.stack([jnp.where(is_mean, 1.0, 1 / size), jnp.ones(len(is_mean))])
    effects = jnp.stack([on_deviations, on_means])[:, None]
    weighted = weight.apply((effects * changes.reshape(len(changes), 2, -1)).sum(2))
    return (effects * weighted[:, :, None]).sum(0).reshape(changes.shape)
