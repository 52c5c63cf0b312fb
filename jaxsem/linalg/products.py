"""Products and look-ups that are quick at the sizes of a typical model."""

import jax.numpy as jnp

from jaxsem.pytree import Array

# Below this many multiplications a fused loop beats a call into a matrix library.
_SMALL_PRODUCT = 2000


def transpose(matrix: Array) -> Array:
    """Swap the last two axes."""
    return matrix.swapaxes(-1, -2)


def matmul(left: Array, right: Array) -> Array:
    """`left @ right` over the last two axes."""
    if left.shape[-2] * left.shape[-1] * right.shape[-1] > _SMALL_PRODUCT:
        return left @ right
    return (left[..., :, :, None] * right[..., None, :, :]).sum(-2)


def matvec(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`, with any leading axes."""
    return (matrix * vector[..., None, :]).sum(-1)


def outer(left: Array, right: Array) -> Array:
    """The outer product over the last axis."""
    return left[..., :, None] * right[..., None, :]


def diagonal(matrix: Array) -> Array:
    """The diagonal over the last two axes."""
    return jnp.where(jnp.eye(matrix.shape[-1], dtype=bool), matrix, 0.0).sum(-1)


def pick(values: Array, index: Array, axis: int = -1) -> Array:
    """`take` without bounds checks, for indices that the library made itself."""
    where = (slice(None),) * (axis % values.ndim) + (index,)
    return jnp.asarray(values).at[where].get(mode="promise_in_bounds", wrap_negative_indices=False)
