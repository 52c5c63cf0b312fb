"""The one estimating equation behind Huber, normal EM and t-EM, on complete and incomplete rows.

With P the inverse of a case's observed block of Σ, padded with zeros, v = P(x − μ) and d² = v'(x − μ):

    Σ u1(d²) v = 0        Σ [u2(d²) vv' − P] = 0

The second part is scaled as the normal score in vech Σ, so that for a likelihood −H is the information.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxsem.arrays import Array, Scalar
from jaxsem.compilation.settings import with_standard_promotion
from jaxsem.compilation.shared_traces import traced_once
from jaxsem.evaluation.translation import is_for_numpy
from jaxsem.linalg.inverse import sweep
from jaxsem.linalg.products import inner, matmul, matvec, pick, spread_sums
from jaxsem.linalg.vech import MeanCov, multiplicity, vech_indices, vech_positions, weighted_products
from jaxsem.sample.cases import Cases


class Weights(NamedTuple):
    """Each case's weight in the mean, u1, and in the scatter matrix, u2."""

    mean: Float[Array, " n"]
    scatter: Float[Array, " n"]


WeightFunction = Callable[[Float[Array, " n"], Float[Array, " n"]], Weights]


class Geometry(NamedTuple):
    """The cases as seen from (μ, Σ). P and its pivots go by pattern; v, d² and the number of values go by case."""

    precision: Float[Array, "p p k"]
    pivots: Float[Array, "p k"]
    direction: Float[Array, "p n"]
    squared_distance: Float[Array, " n"]
    n_observed: Float[Array, " n"]

    @property
    def logdet(self) -> Float[Array, " k"]:
        """log|Σ| of each pattern."""
        return jnp.log(self.pivots).sum(0)


def unit_weights(squared_distance: Float[Array, " n"], n_observed: Float[Array, " n"]) -> Weights:
    """The weights of the normal likelihood."""
    return Weights(jnp.ones_like(squared_distance), jnp.ones_like(squared_distance))


@traced_once
def invert_by_pattern(
    patterns: Bool[Array, "p k"], cov: Float[Array, "p p"]
) -> tuple[Float[Array, "p p k"], Float[Array, "p k"]]:
    """Return P of each pattern, and the pivots of its block of Σ."""
    both = patterns[:, None] & patterns[None]
    inverse, pivots = sweep(jnp.where(both, cov[..., None], jnp.eye(len(both))[..., None]))
    return jnp.where(both, inverse, 0.0), pivots


@traced_once
def geometry(cases: Cases, moments: MeanCov) -> Geometry:
    """Invert Σ on each pattern, and measure each case's distance."""
    precision, pivots = invert_by_pattern(cases.patterns, moments.cov)
    residual = cases.values - moments.mean[:, None]
    if precision.shape[-1] == 1:
        direction = precision[..., 0] @ residual
    else:
        direction = (cases.by_case(precision) * residual[:, None]).sum(0)
    n_observed = jnp.broadcast_to(cases.by_case(cases.patterns.sum(0, dtype=float)), cases.count.shape)
    # Cases that do not count get harmless values, so that no weight function makes a NaN of them.
    counted = (cases.count != 0) | (cases.values != 0).any(0)
    squared_distance = jnp.where(counted, (direction * residual).sum(0), 1.0)
    return Geometry(precision, pivots, direction, squared_distance, jnp.maximum(n_observed, 1.0))


def _summed(matrices: Float[Array, "p p k"], weights: Float[Array, " k"]) -> Float[Array, "p p"]:
    """Return the weighted sum of symmetric matrices."""
    if is_for_numpy():
        return matrices @ weights
    return spread_sums(matvec(vech_by_pattern(matrices), weights), vech_positions(len(matrices)))


def mean_equation(cases: Cases, view: Geometry, weights: Weights) -> MeanCov:
    """The means over the cases of u1 v and of u2 vv' − P."""
    share = cases.share
    scatter = weighted_products(view.direction, share * weights.scatter)
    return MeanCov(view.direction @ (share * weights.mean), scatter - _summed(view.precision, cases.by_pattern(share)))


def em_step(cases: Cases, moments: MeanCov, weigh: WeightFunction) -> MeanCov:
    """One step of EM, which on complete rows is iteratively reweighted least squares; NaN unless Σ is definite."""
    view = geometry(cases, moments)
    weights = weigh(view.squared_distance, view.n_observed)
    location, scatter = mean_equation(cases, view, weights)
    mean_weight = (cases.share * weights.mean).sum()
    change = matmul(matmul(moments.cov, scatter), moments.cov)
    mean = moments.mean + matvec(moments.cov, location) / mean_weight
    return MeanCov(jnp.where((view.pivots > 0).all(), mean, jnp.nan), moments.cov + (change + change.T) / 2)


def pair_products(direction: Float[Array, "p n"]) -> Float[Array, "vech n"]:
    """Return vech vv' of each case."""
    rows, columns = vech_indices(len(direction))
    return pick(direction, rows, 0) * pick(direction, columns, 0)


def vech_by_pattern(matrices: Float[Array, "p p k"]) -> Float[Array, "vech k"]:
    """Return the lower triangle of each matrix."""
    size = len(matrices)
    rows, columns = vech_indices(size)
    return pick(matrices.reshape(size * size, -1), rows * size + columns, 0)


def case_terms(cases: Cases, view: Geometry, weigh: WeightFunction) -> Float[Array, "t n"]:
    """Return each case's term of the equation."""
    weights = weigh(view.squared_distance, view.n_observed)
    scatter = weights.scatter * pair_products(view.direction) - cases.by_case(vech_by_pattern(view.precision))
    return jnp.concatenate([weights.mean * view.direction, multiplicity(len(view.direction))[:, None] / 2 * scatter])


def sensitivity(cases: Cases, view: Geometry, weigh: WeightFunction) -> Float[Array, "t t"]:
    """Return −H, the negative mean derivative of the equation in the moment vector.

    The weights are differentiated by autodiff. The rest is written out, since summing within patterns first
    costs p⁴ a pattern where autodiff costs p⁵.
    """
    size = len(view.direction)
    half = multiplicity(size) / 2
    share = cases.share
    weights = weigh(view.squared_distance, view.n_observed)
    pairs, precision = pair_products(view.direction), vech_by_pattern(view.precision)
    remainder = cases.by_pattern(share * weights.scatter * pairs) - cases.by_pattern(share) * precision / 2

    def mixed(weight: Array) -> Array:
        return mixed_block(inner(precision, cases.by_pattern(share * weight * view.direction))) * half[:, None]

    means = _summed(view.precision, cases.by_pattern(share * weights.mean))
    covariances = covariance_block(inner(precision, remainder), size) * jnp.outer(half, half)
    fixed_weights = jnp.block([[means, mixed(weights.mean).T], [mixed(weights.scatter), covariances]])
    if weigh is unit_weights:
        return fixed_weights
    by_distance, distance_gradient = weight_slopes(view, weigh)
    return fixed_weights + inner(by_distance * share, distance_gradient)


def weight_slopes(view: Geometry, weigh: WeightFunction) -> tuple[Float[Array, "t n"], Float[Array, "t n"]]:
    """Return the derivative of each case's term in its d², and the negative derivative of that d² in the moments."""
    _, slopes = jax.jvp(
        lambda d2: weigh(d2, view.n_observed), (view.squared_distance,), (jnp.ones_like(view.squared_distance),)
    )
    pairs = multiplicity(len(view.direction))[:, None] / 2 * pair_products(view.direction)
    by_distance = jnp.concatenate([slopes.mean * view.direction, slopes.scatter * pairs])
    return by_distance, 2 * jnp.concatenate([view.direction, pairs])


def expected_information(cases: Cases, view: Geometry) -> Float[Array, "t t"]:
    """Return the normal information in the moment vector, given the patterns."""
    size = len(view.direction)
    half, share = multiplicity(size) / 2, cases.by_pattern(cases.share)
    precision = vech_by_pattern(view.precision)
    covariances = covariance_block(inner(precision, share * precision / 2), size) * jnp.outer(half, half)
    return jax.scipy.linalg.block_diag((view.precision * share).sum(-1), covariances)


def mixed_block(sums: Float[Array, "vech p"]) -> Float[Array, "vech p"]:
    """From Σ P[ab] m[c] as `(vech, p)`, the matrix Σ P[ik] m[j] + P[jk] m[i] at (ij, k)."""
    size = sums.shape[1]
    (i, j), position = vech_indices(size), vech_positions(size)
    flat = sums.ravel()
    return pick(flat, position[i] * size + j[:, None]) + pick(flat, position[j] * size + i[:, None])


def covariance_block(sums: Float[Array, "vech vech"], size: int) -> Float[Array, "vech vech"]:
    """From Σ P[ab] R[cd] as `(vech, vech)`, the symmetrised Σ P[ik] R[jl] + P[il] R[jk] at (ij, kl)."""
    (i, j), position = vech_indices(size), vech_positions(size)
    flat = (sums + sums.T).ravel()
    first, second = position[i] * len(i), position[j]
    return pick(flat, pick(first, i) + pick(second, j)) + pick(flat, pick(first, j) + pick(second, i))


def normal_logliks(cases: Cases, moments: MeanCov) -> Float[Array, " n"]:
    """Return the log density of each case's observed values."""
    view = geometry(cases, moments)
    return -(cases.by_case(view.logdet + cases.patterns.sum(0) * np.log(2 * np.pi)) + view.squared_distance) / 2


def _deviance(cases: Cases, view: Geometry) -> Scalar:
    return (cases.share * (cases.by_case(view.logdet) + view.squared_distance)).sum()


@jax.custom_jvp
def normal_deviance(cases: Cases, moments: MeanCov) -> Scalar:
    """Return the mean of log|Σ_i| + d², which is −2 times the log likelihood of a case, without its constant."""
    return _deviance(cases, geometry(cases, moments))


@normal_deviance.defjvp
@with_standard_promotion
def _normal_deviance_jvp(primals: tuple[Cases, MeanCov], tangents: tuple[Cases, MeanCov]) -> tuple[Scalar, Scalar]:
    (cases, moments), (case_change, change) = primals, tangents
    view = geometry(cases, moments)
    location, scatter = mean_equation(cases, view, unit_weights(view.squared_distance, view.n_observed))
    value, by_counts = jax.jvp(lambda n: _deviance(replace(cases, count=n), view), (cases.count,), (case_change.count,))
    by_values = 2 * (view.direction * case_change.values * cases.share).sum()
    return value, by_counts + by_values - 2 * (location * change.mean).sum() - (scatter * change.cov).sum()
