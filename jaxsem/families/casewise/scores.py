"""Factor scores as posterior means, from the slope of each case's log likelihood in the factors' intercepts.

A normal disturbance ζ with covariance matrix Ψ has E(ζ | data) = Ψ ∂ℓ/∂α, whatever the rest of the model is,
and Cov(ζ | data) = Ψ + Ψ (∂²ℓ/∂α²) Ψ.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxsem.arrays import Array, Count, Theta
from jaxsem.compilation.kernel import Kernel
from jaxsem.estimators.units import by_unit
from jaxsem.families.casewise.integrand import Integrand
from jaxsem.families.casewise.model import CasewiseModel
from jaxsem.families.casewise.quadrature import Anchor, log_sum, log_terms
from jaxsem.linalg.stacks import times, times_vector
from jaxsem.pytree import Static
from jaxsem.sample.cases import GroupedCases
from jaxsem.sample.units import Units


@Kernel
def posteriors(model: CasewiseModel, theta: Theta, cases: GroupedCases, spread: Static) -> list[Array]:
    """Return the means `(groups, n, m)` of η for each stack of groups, or if `spread` holds True, its deviations."""

    def of_group(units: Units, group: Count) -> Array:
        of_block = partial(_summary, model, theta, group, *spread)
        return units.unmerged(by_unit(of_block, model, replace(units.merged(), conditions=None)).T)

    return cases.by_stack(of_group, np.arange(cases.size.size))


def _summary(model: CasewiseModel, theta: Theta, group: Count, spread: bool, units: Units) -> Float[Array, "m n"]:
    anatomy = model.anatomy
    units = replace(units, kept=model.anchors(theta, group, units)) if model.integrates else units

    def of_class(integrand: Integrand, anchor: Anchor) -> tuple[Array, Array]:
        filled, products = integrand.filled, np.array([product.node for product in anatomy.products], int)
        generated, reduced, size = integrand.generated, integrand.reduced, len(integrand.generated)

        def tilted(change: Array) -> Array:
            """A product has no intercept. Its change multiplies the integrand by exp(change × product)."""
            shifted = filled._replace(latent_means=filled.latent_means + change)
            other = Integrand(anatomy, model.link, shifted, model.reduced_form, integrand.conditions, units)
            if anatomy.products:
                other.slope = other.slope.at[len(anatomy.factors) :].add(-change[products])
            return log_sum(log_terms(other, model.rule, anchor)).sum()

        identity, zeros = np.eye(size)[..., None], jnp.zeros((size, units.count.size))
        prior = filled.latent_cov * generated[:, None, None] * generated[:, None]
        gains = times(reduced, prior + identity * np.isin(np.arange(size), products)[:, None])
        sources = filled.latent_means * generated[:, None] + zeros
        for column, node in anatomy.inputs:
            sources = sources.at[node].set(units.values[column])
        slopes, curvature = jax.linearize(jax.grad(tilted), zeros) if spread else (jax.grad(tilted)(zeros), None)
        means = times_vector(reduced, sources) + times_vector(gains, slopes)
        if curvature is None:
            return means, zeros
        learnt = lax.map(lambda gain: (gain * curvature(gain + zeros)).sum(0), gains)
        return means, (times(reduced, prior) * reduced).sum(1) + learnt

    logliks = model.class_logliks(theta, group, units)
    means, variances = model.by_class(of_class, theta, group, units)
    shares = jnp.exp(logliks - log_sum(logliks))[:, None]
    overall = (shares * means).sum(0)
    return jnp.sqrt(jnp.maximum((shares * (variances + (means - overall) ** 2)).sum(0), 0.0)) if spread else overall
