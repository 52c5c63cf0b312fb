"""The likelihood of a mixture whose classes are normal, in the form that is quickest for many starts.

A normal log density is linear in the products of a case's values. The cases are laid out in blocks that each have one
pattern of missing values, so that all cases and classes take one stack of matrix products.
"""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxsem.arrays import Array, Scalar, Theta
from jaxsem.estimators.objective import Objective
from jaxsem.families.casewise.quadrature import log_sum
from jaxsem.families.mixture.profiles import with_ones
from jaxsem.linalg.products import outer, pick, sum_by
from jaxsem.model.classes import normalized
from jaxsem.sample.units import Units


def _in_blocks(number: Array, patterns: int) -> tuple[Array, Array, Array]:
    """Return each block's pattern, its cases, and which of them are not padding. That adds a quarter at most."""
    if patterns == 1:
        return np.zeros(1, int), np.arange(number.size)[None], np.ones((1, number.size), bool)
    length, sizes = max(number.size // (4 * patterns), 1), sum_by(jnp.ones(number.size, int), number, patterns)
    counts, blocks = -(-sizes // length), np.arange(patterns + number.size // length)
    pattern = (jnp.cumsum(counts)[:-1] <= blocks[:, None]).sum(1)
    within = (blocks - pick(jnp.cumsum(counts) - counts, pattern))[:, None] * length + np.arange(length)
    places = jnp.minimum(pick(jnp.cumsum(sizes) - sizes, pattern)[:, None] + within, number.size - 1)
    return pattern, pick(jnp.argsort(number), places), within < pick(sizes, pattern)[:, None]


def _innovations(mean: Float[Array, "*k p"], cov: Float[Array, "*k p p"], observed: Array) -> tuple[Array, Array]:
    """Regress each observed variable on those before it, of which any covariates are the first.

    Return each one's standardized residual as coefficients of (1, y), and the logarithm of 2π times its variance.
    """
    size, identity = mean.shape[-1], np.eye(mean.shape[-1])
    cov = jnp.where(outer(observed, observed), cov, identity)
    sides = jnp.concatenate([-mean[..., None], jnp.broadcast_to(identity, (*mean.shape, size))], -1)

    def step(rest: Any, unit: Any) -> tuple[Any, tuple[Array, Array]]:
        row = (unit[:, None] * rest).sum(-2)
        variance = (unit * row[..., :size]).sum(-1)
        row *= lax.rsqrt(variance)[..., None]
        return rest - outer(row[..., :size], row), (row[..., size:], variance)

    residuals, variances = lax.scan(step, jnp.concatenate([cov, sides * observed[..., None]], -1), identity)[1]
    return residuals, jnp.log(2 * math.pi * variances) * jnp.moveaxis(observed, -1, 0)


class NormalClasses(Objective):
    """The classes' densities are found in double precision, and added up as `dtype`."""

    def __init__(self, model: Any, units: Units, dtype: type) -> None:
        assert units.conditions is not None
        anatomy, (_, observed, number) = model.anatomy, units.conditions
        self.columns = np.array([*(one.column for one in anatomy.inputs), *anatomy.normal])
        is_covariate, values = np.arange(len(self.columns)) < len(anatomy.inputs), units.values[self.columns]
        self.observed, self.pairs = observed[self.columns].T | is_covariate, np.triu_indices(1 + len(self.columns))
        self.pattern, places, is_case = _in_blocks(number, len(self.observed))
        self.centre = values.sum(1) / jnp.maximum(units.observed[self.columns].sum(1), 1)
        deviations = with_ones(values - self.centre[:, None], tuple(range(len(values))))
        self.predictors = with_ones(units.values, anatomy.class_predictors)
        features = jnp.concatenate([deviations[self.pairs[0]] * deviations[self.pairs[1]], self.predictors[1:]])
        self.features, self.dtype = pick(features, places).swapaxes(0, 1), dtype
        self.shares, self.shares_in_blocks = units.count, pick(units.count, places) * is_case

    def value(self, model: Any, theta: Theta) -> Scalar:
        (mean, cov), logits, (rows, columns) = model.mean_cov(theta), model.logits(theta), self.pairs
        if list(self.columns) != list(range(mean.shape[1])):
            mean, cov = mean[:, self.columns], cov[:, self.columns][:, :, self.columns]
        parts = _innovations(mean - self.centre, cov, self.observed[:, None])
        residuals, constants = (part[len(model.anatomy.inputs) :] for part in parts)
        squares = jnp.einsum("pkca,pkcb->kcab", residuals, residuals)[..., rows, columns]
        weights = jnp.pad(squares * np.where(rows == columns, -0.5, -1), ((0, 0), (0, 0), (0, logits.shape[1] - 1)))
        # The first feature is 1, and the last ones are the class predictors.
        weights += logits @ np.eye(weights.shape[-1])[np.r_[0, len(rows) : weights.shape[-1]]]
        weights -= constants.sum(0)[..., None] * np.eye(1, weights.shape[-1]) / 2
        joint = jnp.matmul(pick(weights, self.pattern, 0), self.features).astype(self.dtype)
        logliks = normalized(joint.swapaxes(0, 1))[1].astype(float)
        scale = log_sum(logits)[0] if logits.shape[1] == 1 else log_sum(logits @ self.predictors) @ self.shares
        return -2 * ((self.shares_in_blocks * logliks).sum() - scale)
