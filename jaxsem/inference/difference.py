"""Tests of one model against a wider one, and the eigenvalues of (U − U*)Γ on which the robust ones rest."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxsem.compilation.kernel import Kernel
from jaxsem.inference import references
from jaxsem.inference.bordered import Bordered, bordered_inverse
from jaxsem.inference.catalogue import Basis
from jaxsem.inference.ingredients import Inference, Method, inference_at
from jaxsem.inference.projection import Projection
from jaxsem.linalg.mapping import jacobian_rows
from jaxsem.linalg.operators import Operator
from jaxsem.linalg.spectral import eigh, root
from jaxsem.model.base import ModelArrays
from jaxsem.moments.observed import Observed
from jaxsem.pytree import Array, Static
from jaxsem.solve.problem import implied_jacobian, pooled

METHODS = ("standard", "satorra.bentler.2001", "satorra.bentler.2010", "satorra.2000", "mixture", "peba")
#: The ML discrepancy below which the wider model reproduces the restricted one's moments.
NESTED = 1e-9


def difference_verdict(method: str, restricted: Basis, general: Basis, found: Any) -> references.Verdict:
    """`found` is the difference of the models' tr UΓ for the 2001 method, and for the others the eigenvalues."""
    statistic, df = np.maximum(restricted.statistic - general.statistic, 0.0), restricted.df - general.df
    if method == "standard":
        verdict = references.chi_square(statistic, df)
        return verdict if restricted.efficient else verdict._replace(pvalue=verdict.pvalue * np.nan)
    if method == "satorra.bentler.2001":
        return references.rescaled(statistic, df, found)
    if method in ("mixture", "peba"):
        return references.mixture(statistic, df, found, penalized=method == "peba")
    weights = references.leading(found, df)
    if method == "satorra.2000":
        return references.shifted(statistic, df, weights.sum(-1), (weights**2).sum(-1))
    return references.rescaled(statistic, df, weights.sum(-1))


def _under_equalities(model: ModelArrays, theta: Array, matrix: Array) -> Bordered:
    normals = jacobian_rows(model.constraints, theta).T * ~model.outline.inequality[:, None]
    return bordered_inverse(matrix, normals, model.outline.free)


def _eigenvalues(wide: Projection, embedding: Array, restricted: Inference, gamma: Operator) -> Array:
    """`embedding` `(q1, q0)` turns the wider model's Jacobian into the restricted one's."""
    narrow = _under_equalities(restricted.model, restricted.theta, embedding.T @ wide.information @ embedding)
    factor = root(wide.meat(gamma))
    return eigh(factor @ (wide.bread - embedding @ narrow.inverse @ embedding.T) @ factor.T)[0][::-1]


def _geometry(model: ModelArrays, theta: Array, weight: Operator, shares: Array) -> Projection:
    return Projection(implied_jacobian(model, theta), weight, shares, lambda m: _under_equalities(model, theta, m))


def at_restricted_estimate(restricted: Inference, general: ModelArrays, theta: Array) -> Array:
    """With U and U* at the restricted estimate, which is `theta` in the general model's terms. None is negative."""
    own = restricted.asymptotic
    wide = _geometry(general.given(restricted.sample), theta, own.weight, own.shares)
    embedding = wide.bread @ pooled(wide.weighted, own.jacobian, own.shares)
    return _eigenvalues(wide, embedding, restricted, restricted.gamma)


def at_general_estimate(restricted: Inference, general: Inference) -> Array:
    """Satorra's (2000) form, with the restricted Jacobian Δ₁Δ₁⁺Δ₀."""
    wide = _geometry(general.model, general.theta, general.reported.weight, general.observed.shares)
    ones = jnp.ones_like(wide.shares)
    gram = _under_equalities(general.model, general.theta, pooled(wide.jacobian, wide.jacobian, ones))
    eigenvalues = _eigenvalues(
        wide, gram.inverse @ pooled(wide.jacobian, restricted.jacobian, ones), restricted, general.gamma
    )
    # This projection depends on the variables' units, and breaks down where they differ very much.
    return jnp.where(gram.deficiency == 0, eigenvalues, jnp.nan)


@Kernel
def difference_eigenvalues(
    at_restricted: Static,
    method: Method,
    observed: Observed,
    models: tuple[ModelArrays, ...],
    thetas: tuple[Array, ...],
) -> Array:
    """For the restricted and the general model, in that order."""
    restricted, general = (
        inference_at(method, model, observed, theta, ~model.outline.inequality)
        for model, theta in zip(models, thetas, strict=True)
    )
    if at_restricted.items[0]:
        return at_restricted_estimate(restricted, models[1], thetas[1])
    return at_general_estimate(restricted, general)
