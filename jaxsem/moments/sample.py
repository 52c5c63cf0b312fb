"""The sample mean and covariance matrix."""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp

from jaxsem.linalg.inverse import masked_inverse
from jaxsem.linalg.operators import Implicit, Operator, normal_gamma
from jaxsem.linalg.products import diagonal, matmul, pick
from jaxsem.linalg.vech import MeanCov, vech, vech_indices
from jaxsem.moments.base import MomentEstimator, MomentFit, covariance_of, is_positive_definite
from jaxsem.pytree import Array
from jaxsem.sample.cases import Cases
from jaxsem.status import Status


@dataclass(frozen=True)
class Sample(MomentEstimator):
    """The sample mean and covariance matrix of the complete rows, with divisor n.

    Γ is the covariance of the casewise terms (z, vech zz') of the centred rows z, third-order block included
    (Browne, 1984; Muthén, 1989).

    >>> js.estimate_moments(js.datasets.load("cloud_cover"), js.Sample()).n
    60
    """

    uses_incomplete_rows: ClassVar[bool] = False
    estimates_covariance: ClassVar[bool] = True

    def fit(self, cases: Cases) -> MomentFit:
        share = cases.count / cases.size
        mean = (cases.values * share).sum(-1)
        centred = cases.values - mean[:, None]
        # A variable that the group lacks gets unit variance, here and in the model, and so adds nothing.
        cov = (centred * share) @ centred.T + jnp.diag(~cases.patterns[:, 0])
        cov = (cov + cov.T) / 2
        # Rounding gives a constant column a tiny variance in place of none.
        regular = is_positive_definite(cov) & (diagonal(cov) > 1e-26 * mean**2).all()
        return MomentFit(MeanCov(mean, cov), jnp.where(regular, Status.CONVERGED, Status.SINGULAR_MOMENTS), 0)

    def equation(self, cases: Cases, moments: MeanCov) -> Array:
        present = cases.patterns[:, 0]
        return _terms(cases.values - moments.mean[:, None], moments.cov * jnp.outer(present, present))

    def influence(self, cases: Cases, moments: MeanCov) -> Array:
        return self.equation(cases, moments).T


def _terms(centred: Array, cov: Array) -> Array:
    rows, columns = vech_indices(len(cov))
    return jnp.concatenate([centred, pick(centred, rows, 0) * pick(centred, columns, 0) - vech(cov)[:, None]])


def _regression_on(exogenous: Array, cov: Array) -> Array:
    """The matrix that turns centred rows into their regression on the exogenous covariates."""
    return matmul(cov, masked_inverse(cov, exogenous))


def conditional_gamma(cases: Cases, moments: MeanCov, exogenous: Array) -> Operator:
    """The sample Γ of all groups given their covariates: that of (z − ẑ, vech(zz' − ẑẑ'))."""

    def influence(cases: Cases, moments: MeanCov, exogenous: Array) -> Array:
        slopes = _regression_on(exogenous, moments.cov)
        predicted = slopes @ (cases.values - moments.mean[:, None])
        return (Sample().equation(cases, moments) - _terms(predicted, matmul(slopes, moments.cov))).T

    return covariance_of(jax.vmap(influence)(cases, moments, exogenous), cases)


def normal_theory_gamma(cov: Array, exogenous: Array | None) -> Operator:
    """Γ of all groups under normality, given the covariates where there are any."""
    whole = normal_gamma(cov)
    if exogenous is None:
        return whole
    explained = normal_gamma(matmul(jax.vmap(_regression_on)(exogenous, cov), cov))
    return Implicit(lambda rows: whole.apply(rows) - explained.apply(rows), whole.shape)
