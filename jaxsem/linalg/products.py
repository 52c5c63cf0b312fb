"""Products and look-ups that are quick at the sizes of a typical model."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero

from jaxsem.pytree import Array

# Below this many multiplications a fused loop beats a call into a matrix library.
_SMALL_PRODUCT = 2000
_SMALL_LOOKUP = 20_000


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


@jax.custom_jvp
def _pick_by_comparing(varying: Array, constants: Array, index: Array) -> Array:
    return pick(jnp.concatenate([varying, constants]), index)


@partial(_pick_by_comparing.defjvp, symbolic_zeros=True)
def _pick_by_comparing_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (varying, constants, index), change = primals, jnp.zeros(primals[2].shape)
    if not isinstance(tangents[0], SymbolicZero):
        change += jnp.where(
            index == jnp.arange(len(varying), dtype=index.dtype)[:, None], tangents[0][:, None], 0.0
        ).sum(0)
    if not isinstance(tangents[1], SymbolicZero):
        change += pick(jnp.pad(tangents[1], (len(varying), 0)), index)
    return _pick_by_comparing(varying, constants, index), change


def pick_joined(varying: Array, constants: Array, index: Array) -> Array:
    """`pick` from two vectors end to end. At small sizes its gradient in the first needs no scatter, which is slow."""
    if len(varying) * index.size > _SMALL_LOOKUP:
        return pick(jnp.concatenate([varying, constants]), index)
    return _pick_by_comparing(varying, constants, index.ravel()).reshape(index.shape)
