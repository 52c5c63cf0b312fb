"""Cases drawn from a model, given their covariates and moderators."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsem.arrays import Array, RandomKey
from jaxsem.families.casewise.anatomy import Anatomy, Part
from jaxsem.families.casewise.filled import Cells
from jaxsem.families.casewise.items import Link
from jaxsem.linalg.stacks import Matrices, cholesky, times_vector


def drawn_in_class(
    key: RandomKey,
    anatomy: Anatomy,
    link: Link,
    filled: Cells,
    reduced: Callable[[Cells, np.ndarray], Matrices],
    given: Float[Array, "columns n"],
    shocks: Float[Array, "m+p n"],
) -> Float[Array, "columns n"]:
    """Return `given` with its outcomes drawn. `shocks` are the standardized disturbances of η and then of y."""
    size, items = len(filled.latent_cov), anatomy.items
    if link is Link.LOGIT and items:
        # A logistic residual with the same quantile as the shock would have if it were normal.
        equations = np.array([item.equation for item in items])
        tail = jax.lax.erfc(jnp.abs(shocks[equations]) * np.sqrt(0.5)) / 2 + 1e-300
        logistic = jnp.sign(shocks[equations]) * jnp.log(1 / tail - 1) / np.sqrt(link.variance)
        shocks = jnp.asarray(shocks).at[equations].set(logistic)
    inner = filled.latent_means + times_vector(cholesky(filled.latent_cov), shocks[:size])
    outer = filled.intercepts + times_vector(cholesky(filled.residual_cov), shocks[size:])
    regressions = jnp.zeros((size, size, 1)) if filled.regressions is None else filled.regressions
    generated = anatomy.generated(size)
    effects = reduced(filled, generated)
    values, eta = jnp.nan_to_num(jnp.asarray(given)), jnp.zeros_like(inner)

    def value(part: Part) -> Array:
        return eta[anatomy.factors[part.place]] if part.is_factor else values[part.place]

    # Each turn gets one more product, or categorical predictor, of a chain right.
    for _ in range(1 + len(anatomy.products) + sum(item.equation < size for item in items)):
        sources = inner * generated[:, None]
        for column, node in anatomy.inputs:
            sources = sources.at[node].set(values[column])
        for node, parts in anatomy.products:
            sources = sources.at[node].set(value(parts[0]) * value(parts[1]))
        eta = jnp.asarray(times_vector(effects, sources))
        responses = jnp.vstack([inner + times_vector(regressions, eta), outer + times_vector(filled.loadings, eta)])
        normal = np.array(anatomy.normal, int)
        values = values.at[normal].set(responses[size + normal])
        for number, (column, equation, categories) in enumerate(items):
            if categories:
                drawn = 1.0 + (responses[equation] > filled.thresholds[number, : categories - 1]).sum(0)
            else:
                drawn = jax.random.poisson(jax.random.fold_in(key, number), jnp.exp(responses[equation]))
            values = values.at[column].set(drawn)
    is_outcome = np.isin(np.arange(len(given)), anatomy.outcomes)
    return jnp.where(is_outcome[:, None], values, given)
