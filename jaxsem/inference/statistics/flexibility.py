"""How much closer a curved model comes to a sample than a flat one of as many parameters would.

With b(s, t) the second-order change of the implied moments and sᵢ each unit's effect on θ, that is 2 Σ |b(sᵢ, sⱼ)|²
over the pairs of units, in the form U. It matters where θ̂ is very uncertain, as it is between a few clusters.
"""

import jax.numpy as jnp
import numpy as np

from jaxsem.arrays import Scalar
from jaxsem.inference.statistics.of_moments import MomentInference
from jaxsem.inference.statistics.spread import LEADING, Form
from jaxsem.inference.statistics.unit_residuals import second_order, unit_residuals
from jaxsem.linalg.products import pick, transpose


def flexibility(inference: MomentInference) -> Scalar:
    """The pairs of the `LEADING` units with the largest effects stand for all, in proportion to their squared sizes."""
    residuals = unit_residuals(inference)
    totals, fit = residuals.totals, residuals.geometry
    rows = totals.deviations(jnp.maximum(totals.stratum_sums(totals.counted), 2.0))
    scores = rows @ transpose(residuals.loadings)
    scores = scores.sum(0) if totals.in_common else scores.reshape(-1, scores.shape[-1])
    effects = scores @ fit.bread
    sizes = (effects * scores).sum(-1)
    leading = jnp.argsort(-sizes)[:LEADING]
    steps = pick(effects, leading, 0) / jnp.sqrt(inference.observed.size.sum())

    # b(s, t) is half of b(s + t, s + t) − b(s, s) − b(t, t).
    count = len(steps)
    pairs = sum(np.eye(count)[places] for places in np.triu_indices(count, 1))
    steps = jnp.concatenate([steps, pairs @ steps])
    bending = second_order(inference, inference.model.implied, inference.theta, steps, 0 * rows[:, :1])
    mixed = bending[:, count:] - pairs @ bending[:, :count]
    of_leading = (mixed * Form(fit.weight, residuals.loadings, -fit.bread).apply(mixed, across_groups=True)).sum()
    of_all, of_some = (part.sum() ** 2 - (part**2).sum() for part in (sizes, pick(sizes, leading)))
    return of_leading * of_all / jnp.where(of_some > 0, of_some, jnp.inf)
