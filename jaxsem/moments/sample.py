"""The sample mean and covariance matrix."""

from dataclasses import dataclass
from functools import cache
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxsem.arrays import Array, Rows, variable_padding
from jaxsem.evaluation.translation import is_for_numpy
from jaxsem.linalg.inverse import masked_inverse
from jaxsem.linalg.operators import Dense, Implicit, Operator, normal_gamma
from jaxsem.linalg.products import diagonal, matmul, outer, pick, spread_sums
from jaxsem.linalg.vech import MeanCov, vech, vech_indices, weighted_products
from jaxsem.moments.base import MomentEstimator, MomentFit, is_positive_definite
from jaxsem.moments.equation import pair_products
from jaxsem.sample.cases import Cases, GroupedCases
from jaxsem.sample.design import root_shares
from jaxsem.status import Status

# Beyond this the terms overflow the processor's cache, and a matrix product is the quicker way to Γ.
_FEW_VARIABLES, _MANY_CASES = 16, 1024


@dataclass(frozen=True)
class Sample(MomentEstimator[MeanCov]):
    """The sample mean and covariance matrix of the complete rows, with divisor n.

    Γ is the covariance of the casewise terms (z, vech zz') of the centred rows z, third-order block included
    (Browne, 1984; Muthén, 1989).

    >>> js.estimate_moments(js.datasets.load("cloud_cover"), js.Sample()).n
    60
    """

    uses_incomplete_rows: ClassVar[bool] = False
    estimates_covariance: ClassVar[bool] = True
    closed_form: ClassVar[bool] = True

    def padding(self, variables: int) -> int:
        return variable_padding(variables)

    def fit(self, cases: Cases) -> MomentFit[MeanCov]:
        share = cases.share
        mean = (cases.values * share).sum(-1)
        centred = cases.values - mean[:, None]
        # A variable that the group lacks gets unit variance, here and in the model, and so adds nothing.
        cov = weighted_products(centred, share) + jnp.diag(~cases.patterns[:, 0])
        # Rounding gives a constant column a tiny variance in place of none.
        regular = is_positive_definite(cov) & (diagonal(cov) > 1e-26 * mean**2).all()
        status = jnp.where(regular, Status.CONVERGED, Status.SINGULAR_MOMENTS)
        return MomentFit(MeanCov(mean, cov), status, jnp.array(0))

    def influence(self, cases: Cases, moments: MeanCov) -> Float[Array, "n t"]:
        present = cases.patterns[:, 0]
        return _terms(cases.values - moments.mean[:, None], moments.cov * outer(present, present))

    def asymptotic_covariance(
        self,
        cases: GroupedCases,
        moments: MeanCov,
        auxiliary: int = 0,
        exogenous: Bool[Array, "groups p"] | None = None,
    ) -> Operator:
        """Given covariates, Γ is that of (z − ẑ, vech(zz' − ẑẑ')), where ẑ is the regression of z on them."""
        if exogenous is not None:
            return cases.covariance_of_own(self._given_covariates, moments, exogenous)
        if auxiliary:
            return super().asymptotic_covariance(cases, moments, auxiliary)
        if cases.is_plain and not is_for_numpy() and cases.variables <= _FEW_VARIABLES and cases.longest < _MANY_CASES:
            return Dense(cases.map(_from_fourth_moments, moments))
        return cases.covariance_of_own(self.influence, moments)

    def case_effects(
        self,
        cases: GroupedCases,
        moments: MeanCov,
        auxiliary: int = 0,
        exogenous: Bool[Array, "groups p"] | None = None,
    ) -> Rows:
        if exogenous is None:
            return super().case_effects(cases, moments, auxiliary)
        return cases.by_case(self._given_covariates, moments, exogenous)

    def _given_covariates(self, cases: Cases, at: MeanCov, covariates: Bool[Array, " p"]) -> Float[Array, "n t"]:
        slopes = regression_on(covariates, at.cov)
        return self.influence(cases, at) - _terms(slopes @ (cases.values - at.mean[:, None]), matmul(slopes, at.cov))


def _terms(centred: Float[Array, "p n"], cov: Float[Array, "p p"]) -> Float[Array, "n t"]:
    return jnp.concatenate([centred, pair_products(centred) - vech(cov)[:, None]]).T


def _from_fourth_moments(cases: Cases, moments: MeanCov) -> Float[Array, "t t"]:
    """Return Γ of independent cases with each fourth moment summed once. Most of them stand in six of its cells."""
    present = cases.patterns[:, 0]
    cov = moments.cov * outer(present, present)
    terms = _terms(cases.values - moments.mean[:, None], cov).T * root_shares(cases.count)
    first, second, cells = _distinct_products(len(cov))
    sums = (pick(terms, first, 0) * pick(terms, second, 0)).sum(-1)
    # The cells of one moment differ in the product of covariances that is taken off it.
    centres = MeanCov(jnp.zeros_like(moments.mean), cov).vector()
    taken_off = pick(centres, first) * pick(centres, second)
    return spread_sums(sums, cells) + (pick(taken_off, cells) - outer(centres, centres))


@cache
def _distinct_products(variables: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the row and column of one cell of Γ for each product of variables, and each cell's place among those."""
    rows, columns = vech_indices(variables)
    pairs = np.vstack(
        [np.column_stack([np.arange(variables), np.full(variables, -1)]), np.column_stack([rows, columns])]
    )
    size = len(pairs)
    products = np.sort(np.hstack([np.repeat(pairs, size, 0), np.tile(pairs, (size, 1))]))
    _, chosen, cells = np.unique(products, axis=0, return_index=True, return_inverse=True)
    order = np.argsort(chosen)
    first, second = np.divmod(chosen[order].astype(np.int32), size)
    return first, second, np.argsort(order).astype(np.int32)[cells].reshape(size, size)


def regression_on(exogenous: Bool[Array, " p"], cov: Float[Array, "p p"]) -> Float[Array, "p p"]:
    """Return the matrix that turns centred rows into their regression on the exogenous covariates."""
    return matmul(cov, masked_inverse(cov, exogenous))


def normal_theory_gamma(cov: Float[Array, "groups p p"], exogenous: Bool[Array, "groups p"] | None) -> Operator:
    """Return Γ of all groups under normality, given the covariates where there are any."""
    whole = normal_gamma(cov)
    if exogenous is None:
        return whole
    explained = normal_gamma(matmul(jax.vmap(regression_on)(exogenous, cov), cov))
    return Implicit(lambda rows: whole.apply(rows) - explained.apply(rows), whole.shape)
