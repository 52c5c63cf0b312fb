"""The ML discrepancy of a correlation matrix, whose population value the robust fit indices estimate.

A least-squares statistic depends on the thresholds through its weights, so an RMSEA or CFI made from it does too.
Savalei (2021) takes this discrepancy at the least-squares estimates, which gives the values of continuous data.
"""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxsem.arrays import ByGroup
from jaxsem.estimators.base import Estimator, Loss
from jaxsem.families.ordinal.moments import LatentMoments
from jaxsem.families.ordinal.tables import pairs_among
from jaxsem.linalg.inverse import inverse_logdet, invert_each
from jaxsem.linalg.operators import Dense, Operator
from jaxsem.linalg.products import pick
from jaxsem.model.base import Outline
from jaxsem.moments.observed import Observed


@dataclass(frozen=True)
class CorrelationML(Estimator[LatentMoments]):
    """F = log|P| + tr RP⁻¹ − log|R| − p, for ordinal variables without covariates. It is NaN unless R is definite."""

    def loss(self, observed: Observed[LatentMoments], outline: Outline) -> Loss[LatentMoments]:
        return _CorrelationLoss(observed.estimated)


@dataclass(frozen=True)
class _CorrelationLoss(Loss[LatentMoments]):
    sample: LatentMoments

    def values(self, implied: LatentMoments) -> ByGroup:
        sample, fitted = (moments.parts()[1].cov for moments in (self.sample, implied))
        inverses, logdets = jax.vmap(jax.vmap(inverse_logdet))(jnp.stack([fitted, sample]))
        return logdets[0] - logdets[1] + (inverses[0] * sample).sum((1, 2)) - sample.shape[-1]

    def weight(self, at: LatentMoments) -> Operator:
        precision = invert_each(at.parts()[1].cov)
        size, thresholds = precision.shape[-1], len(at.scales.owners)
        # A threshold takes the row of zeros that is appended here.
        first, second = (np.pad(members, (thresholds, 0), constant_values=size) for members in pairs_among(size))
        precision = jnp.pad(precision, ((0, 0), (0, 1), (0, 1)))
        upper, lower = pick(precision, first, 1), pick(precision, second, 1)
        return Dense(pick(upper, first) * pick(lower, second) + pick(upper, second) * pick(lower, first))
