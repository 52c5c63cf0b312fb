"""How much closer a curved model comes to a sample than a flat one of as many parameters would.

With b(s, t) the second-order change of the implied moments and sᵢ each unit's effect on θ, that is 2 Σ |b(sᵢ, sⱼ)|²
over the pairs of units, in the form U. It matters where θ̂ is very uncertain, as it is between a few clusters.
"""

import jax.numpy as jnp
import numpy as np

from jaxsem.arrays import Scalar
from jaxsem.inference.statistics.of_moments import MomentInference
from jaxsem.inference.statistics.spread import Form, stratum_sizes
from jaxsem.inference.statistics.unit_residuals import second_order, unit_residuals
from jaxsem.linalg.products import pick, transpose

_SIGN_PATTERNS = 32


def flexibility(inference: MomentInference) -> Scalar:
    """The sum over all pairs is the variance of b(g, g), where g adds up the effects with random signs."""
    residuals = unit_residuals(inference)
    totals, fit = residuals.totals, residuals.geometry
    rows = totals.deviations(stratum_sizes(totals))
    scores = rows @ transpose(residuals.loadings)
    scores = scores.sum(0) if totals.in_common else scores.reshape(-1, scores.shape[-1])
    effects = scores @ fit.bread / jnp.sqrt(inference.observed.size.sum())

    # The signs are fixed, and follow the rank of each effect, so that the order of the units does not matter.
    ranked = pick(effects, jnp.argsort(-(effects * scores).sum(-1)), 0)
    scattered = 1e4 * np.cbrt(np.arange(_SIGN_PATTERNS)[:, None] + 1.5) * jnp.sqrt(jnp.arange(ranked.shape[0]) + np.pi)
    steps = jnp.where(scattered % 1 < 0.5, 1.0, -1.0) @ ranked
    bending = second_order(inference, inference.model.implied, inference.theta, steps, 0 * rows[:, :1])
    bending -= bending.mean(1, keepdims=True)
    weighted = Form(fit.weight, residuals.loadings, -fit.bread).apply(bending, across_groups=True)
    return (bending * weighted).sum() / (_SIGN_PATTERNS - 1)
