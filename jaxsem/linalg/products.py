"""Products and look-ups that are quick at the sizes of a typical model."""

from contextlib import AbstractContextManager
from contextvars import ContextVar
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, Int, Shaped

from jaxsem.arrays import Array, namespace
from jaxsem.compilation.lockstep import in_lanes
from jaxsem.compilation.settings import with_standard_promotion
from jaxsem.evaluation.routines import with_routine
from jaxsem.evaluation.translation import is_for_numpy
from jaxsem.runtime.switches import switched

# Below this many multiplications a fused loop beats a call into a matrix library.
_SMALL_PRODUCT = 2000
_SMALL_LOOKUP = 20_000
_FEW_GROUPS = 3
_forward_mode = ContextVar("forward_mode", default=False)


def transpose(matrix: Shaped[Array, "*batch a b"]) -> Shaped[Array, "*batch b a"]:
    """Swap the last two axes."""
    return matrix.swapaxes(-1, -2)


def matmul(left: Float[Array, "*batch a b"], right: Float[Array, "*batch b c"]) -> Float[Array, "*batch a c"]:
    """Return `left @ right` over the last two axes."""
    if is_for_numpy() or left.shape[-2] * left.shape[-1] * right.shape[-1] > _SMALL_PRODUCT:
        return left @ right
    return (left[..., :, :, None] * right[..., None, :, :]).sum(-2)


def inner(left: Float[Array, "*batch a n"], right: Float[Array, "*batch b n"]) -> Float[jax.Array, "*batch a b"]:
    """Return `left @ right'`. Written with a transpose, XLA would copy `right` first."""
    return jnp.einsum("...an,...bn->...ab", left, right)


def summed_inner(left: Float[Array, "groups a n"], right: Float[Array, "groups b n"]) -> Float[jax.Array, "a b"]:
    """Return the sum of `left @ right'` over the groups."""
    return (_summed_by_routine if is_for_numpy() else _summed_inner)(left, right)[0]


def _summed_inner(left: Array, right: Array) -> tuple[jax.Array]:
    return (jnp.einsum("gan,gbn->ab", left, right),)


def _without_zero_rows(left: np.ndarray, right: np.ndarray) -> tuple[tuple[np.ndarray], np.ndarray]:
    """Each of many groups has few of the parameters, so that most rows of its Jacobian are zero."""
    if left.ndim > 3 or len(left) <= _FEW_GROUPS:
        return ((left @ transpose(right)).sum(-3),), np.array(True)
    total = np.zeros((left.shape[1], right.shape[1]))
    for first, second in zip(left, right, strict=True):
        rows, columns = first.any(1), second.any(1)
        total[np.ix_(rows, columns)] += first[rows] @ second[columns].T
    return (total,), np.array(True)


_summed_by_routine = with_routine(_summed_inner, _without_zero_rows, lambda left, right: [(left[1], right[1])])


def matvec(matrix: Float[Array, "*batch a b"], vector: Float[Array, "*batch b"]) -> Float[Array, "*batch a"]:
    """Return `matrix @ vector`, with any leading axes."""
    return (matrix * vector[..., None, :]).sum(-1)


def outer(left: Shaped[Array, "*batch a"], right: Shaped[Array, "*batch b"]) -> Shaped[Array, "*batch a b"]:
    """Return the outer product over the last axis."""
    return left[..., :, None] * right[..., None, :]


def diagonal(matrix: Float[Array, "*batch k k"]) -> Float[jax.Array, "*batch k"]:
    """Return the diagonal over the last two axes."""
    return jnp.where(jnp.eye(matrix.shape[-1], dtype=bool), matrix, 0.0).sum(-1)


def pick(values: Shaped[Array, "..."], index: Int[Array, "..."], axis: int = -1) -> Shaped[Array, "..."]:
    """Index one axis as `take` does, but without bounds checks. It is for indices that the library made itself."""
    where = (slice(None),) * (axis % values.ndim) + (index,)
    if namespace(values, index) is np:
        return values[where]
    return jnp.asarray(values).at[where].get(mode="promise_in_bounds", wrap_negative_indices=False)


@jax.custom_jvp
def _pick_by_comparing(
    varying: Float[Array, " q"], constants: Float[Array, " c"], index: Int[Array, " k"]
) -> Float[Array, " k"]:
    return pick(jnp.concatenate([varying, constants]), index)


@partial(_pick_by_comparing.defjvp, symbolic_zeros=True)
@with_standard_promotion
def _pick_by_comparing_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (varying, constants, index), change = primals, jnp.zeros(primals[2].shape)
    if not isinstance(tangents[0], SymbolicZero):
        change += jnp.where(
            index == jnp.arange(len(varying), dtype=index.dtype)[:, None], tangents[0][:, None], 0.0
        ).sum(0)
    if not isinstance(tangents[1], SymbolicZero):
        change += pick(jnp.pad(tangents[1], (len(varying), 0)), index)
    return _pick_by_comparing(varying, constants, index), change


def spread_sums(sums: Float[Array, " sums"], cells: Int[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Look up sums that stand in several cells."""
    # XLA would take each sum anew for every cell, unless it has a second use. JAX 0.10 drops a barrier too early.
    return pick(sums, cells) + 0 * sums[:1].sum()


def forward_mode() -> AbstractContextManager[None]:
    """Promise that what is traced inside is differentiated forwards only, where a plain look-up is the quickest."""
    return switched(_forward_mode, True)


def pick_joined(
    varying: Float[Array, " q"], constants: Float[Array, " c"], index: Int[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """Index into two vectors laid end to end.

    At small sizes the derivative in `varying` compares indices, which avoids a slow scatter in the gradient. In
    lanes the scatter is the quicker, since it moves a whole row of them at a time.
    """
    if is_for_numpy() or in_lanes() or _forward_mode.get() or len(varying) * index.size > _SMALL_LOOKUP:
        return pick(jnp.concatenate([varying, constants]), index.ravel()).reshape(index.shape)
    return _pick_by_comparing(varying, constants, index.ravel()).reshape(index.shape)


def sum_by(values: Float[Array, "*rest n"], index: Int[Array, " n"], length: int) -> Float[Array, "*rest k"]:
    """Add up the entries along the last axis that have the same `index`."""
    if length == 1:
        return values.sum(-1, keepdims=True)
    sums = jax.ops.segment_sum(jnp.moveaxis(values, -1, 0), index, length, mode="promise_in_bounds")
    return jnp.moveaxis(sums, 0, -1)
