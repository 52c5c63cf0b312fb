"""Symmetric eigenproblems, solved one matrix at a time under `vmap`."""

import jax.numpy as jnp
from jax.custom_batching import sequential_vmap

from jaxsem.linalg.inverse import unit_scale
from jaxsem.linalg.products import outer
from jaxsem.pytree import Array


@sequential_vmap
def eigh(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues, upwards, and eigenvectors of a symmetric matrix; NaN for one that is not finite."""
    finite = jnp.isfinite(matrix).all()
    values, vectors = jnp.linalg.eigh(jnp.where(finite, matrix, 0.0))
    return jnp.where(finite, values, jnp.nan), vectors


def root(matrix: Array) -> Array:
    """`R` with `R'R` equal to a positive semi-definite matrix, accurate whatever its units."""
    scale = unit_scale(matrix)
    values, vectors = eigh(matrix * outer(scale, scale))
    return jnp.sqrt(jnp.maximum(values, 0.0))[:, None] * vectors.T / scale
