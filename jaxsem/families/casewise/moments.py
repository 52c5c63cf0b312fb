"""The means and covariances of all the variables, where those of the linear equations alone are not the true ones.

With its own mean and covariances among those of the disturbances, a product is an exogenous variable like any other.
It is a polynomial in normal variables and the covariates, so a few nodes for each case give those moments exactly.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsem.arrays import Array, widened
from jaxsem.families.casewise.anatomy import CausalGraph
from jaxsem.families.casewise.quadrature import gauss_hermite
from jaxsem.linalg.stacks import cholesky, inverse_logdet
from jaxsem.linalg.vech import MeanCov
from jaxsem.model.layout import Layout
from jaxsem.model.structure import Matrices
from jaxsem.pytree import pytree, static, take
from jaxsem.sample.cases import GroupedCases, distinct_rows


class Covariates(NamedTuple):
    """The shape of the covariates' distribution: its distinct points, with means of 0 and a unit covariance matrix."""

    points: Float[Array, "groups covariates n"]
    shares: Float[Array, "groups n"]

    @classmethod
    def of(cls, cases: GroupedCases, columns: Sequence[int]) -> Self:
        points, shares = [], []
        for group, rows in enumerate(cases.unpacked()):
            stack, place = cases.locate(group)
            own, values = take(cases.stacks[stack], place), rows[:, columns]
            is_complete = ~np.isnan(values).any(1)
            number, first = distinct_rows(values[is_complete])
            share = np.bincount(number, np.asarray(own.share)[own.count > 0][is_complete])
            values, share = values[is_complete][first], share / share.sum()
            deviations = (values - share @ values).T
            cov = deviations * share @ deviations.T
            root = np.linalg.cholesky(cov + np.diag(1e-12 * cov.diagonal() + 1e-300))
            points.append(np.linalg.solve(root, deviations))
            shares.append(share)
        length = max(map(len, shares))
        return cls(*(np.stack([widened(part, length) for part in parts]) for parts in (points, shares)))


@pytree
class ProductMoments:
    """Variables are numbered as by `Layout.node`. Without `covariates`, no product depends on any."""

    covariates: Covariates | None
    covariate_nodes: tuple[int, ...] = static()
    nodes: tuple[int, ...] = static()
    #: The variables in the products, the random ones first, and the places of each product's two among those.
    parts: tuple[int, ...] = static()
    random: int = static()
    pairs: tuple[tuple[int, ...], ...] = static()
    #: The highest degree of a product as a polynomial, which is two unless one of its parts depends on another.
    degree: int = static()

    @classmethod
    def of(cls, layout: Layout, covariates: Covariates | None) -> Self:
        table = layout.table
        fixed, products = table.groups[0].covariates if table.fixed_x else (), table.latent_products
        parts = sorted(dict.fromkeys(part for name in products for part in name.factors), key=fixed.__contains__)
        return cls(
            covariates and Covariates(*(np.repeat(part, table.classes, 0) for part in covariates)),
            covariate_nodes=tuple(map(layout.node, fixed)),
            nodes=tuple(map(layout.node, products)),
            parts=tuple(map(layout.node, parts)),
            random=sum(part not in fixed for part in parts),
            pairs=tuple(tuple(map(parts.index, name.factors)) for name in products),
            degree=CausalGraph(table).degree,
        )

    @property
    def size(self) -> int:
        """The number of points at which the products are evaluated."""
        return (self.degree + 1) ** self.random * (self.covariates.shares.size if self.covariates else 1)

    def of_all(self, matrices: Matrices, reduced: Float[Array, "groups m m"]) -> MeanCov:
        """Return the moments of η followed by y."""

        def of_group(own: Matrices, reduced: Array, covariates: Covariates | None) -> MeanCov:
            assert own.latent_means is not None
            size, width = own.loadings.shape[::-1]
            effects = jnp.block([[reduced, jnp.zeros((size, width))], [own.loadings @ reduced, jnp.eye(width)]])
            mean: Array = jnp.concatenate([own.latent_means, own.intercepts])
            cov: Array = jax.scipy.linalg.block_diag(own.latent_cov, own.residual_cov)
            mean, cov = self._of_sources(effects[np.array(self.parts)], mean, cov, covariates)
            return MeanCov(effects @ mean, effects @ cov @ effects.T)

        return jax.vmap(of_group)(matrices, reduced, self.covariates)

    def _of_sources(
        self, effects: Array, mean: Array, cov: Array, covariates: Covariates | None
    ) -> tuple[Array, Array]:
        """Add the products' moments to those of the disturbances, which have these `effects` on the parts."""
        nodes, fixed = np.array(self.nodes), np.array(self.covariate_nodes, int)
        first, second = np.array(self.pairs).T
        rule, placed = gauss_hermite(self.degree + 1, self.random), np.eye(len(mean))[:, nodes]
        with_random = effects[: self.random] @ (cov * ~np.isin(np.arange(len(mean)), fixed))
        random_cov = (with_random @ effects[: self.random].T)[..., None]
        spread = cholesky(random_cov)[..., 0] @ rule.nodes
        deviations, shares = jnp.zeros((len(fixed), 1)), jnp.ones(1)
        if covariates is not None:
            deviations = jnp.matmul(cholesky(cov[np.ix_(fixed, fixed)][..., None])[..., 0], covariates.points)
            shares = jnp.asarray(covariates.shares)
        linear = (effects @ mean)[:, None] + effects[:, fixed] @ deviations
        linear = linear[:, None] + jnp.pad(spread, ((0, len(self.parts) - self.random), (0, 0)))[..., None]
        products = linear[first] * linear[second]
        for _ in range(self.degree - 2):
            parts = linear + jnp.tensordot(effects[:, nodes], products, 1)
            products = parts[first] * parts[second]

        weights = np.exp(rule.log_probabilities)[:, None] * shares
        centre = (products * weights).sum((1, 2))
        centred = products - centre[:, None, None]
        weighted = centred * weights
        # A normal disturbance covaries with a product only through its regression on the parts.
        across = weighted.sum(2) @ spread.T @ inverse_logdet(random_cov)[0][..., 0] @ with_random
        across = placed @ (across + weighted.sum(1) @ deviations.T @ np.eye(len(mean))[fixed])
        among = placed @ jnp.einsum("aqn,bqn->ab", weighted, centred) @ placed.T
        return mean + placed @ centre, cov + across + across.T + among
