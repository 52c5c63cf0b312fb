"""Matrix inverses that never make a batched LAPACK call, which can deadlock on a CPU.

Symmetric matrices are inverted by the sweep operator. It needs no pivoting, so it does not depend on units.
Where a matrix may be singular and its rank matters, use `jaxsem.linalg.rank`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import sequential_vmap
from jaxtyping import Bool, Float, Int

from jaxsem.arrays import Array, Count, Scalar, Square
from jaxsem.compilation.fusing import fused
from jaxsem.compilation.lockstep import in_lanes
from jaxsem.compilation.settings import with_standard_promotion
from jaxsem.compilation.shared_traces import traced_once
from jaxsem.evaluation import factorizations
from jaxsem.evaluation.routines import with_routine
from jaxsem.evaluation.translation import is_for_numpy
from jaxsem.linalg.products import diagonal, matmul, outer, pick, transpose
from jaxsem.linalg.vech import vech_indices, vech_positions

_BLOCK = 32
_LARGEST_UNBLOCKED = 128
# Along a batch of this length the arithmetic vectorizes, and then only a triangle of each matrix is swept.
_LONG_BATCH = 16


def sweep(
    matrix: Float[Array, "k k *batch"], floor: Float[Array, "k *batch"] | None = None
) -> tuple[Float[Array, "k k *batch"], Float[Array, "k *batch"]]:
    """Return the inverses and the pivots of symmetric matrices. The batch axes come last, where they vectorize.

    A pivot no larger in size than `floor` is skipped and returned as zero, which gives a generalized inverse.
    """
    return _sweep_by_routine(matrix) if floor is None and is_for_numpy() else _sweep(matrix, floor)


@traced_once
def _sweep(matrix: Array, floor: Array | None = None) -> tuple[Array, Array]:
    size = matrix.shape[0]
    if size > _LARGEST_UNBLOCKED and matrix.ndim == 2:
        return _sweep_blocks(matrix, floor)
    positions = jnp.arange(size).reshape((size,) + (1,) * (matrix.ndim - 2))
    is_triangle = in_lanes() or (matrix.ndim > 2 and not is_for_numpy() and matrix.shape[-1] >= _LONG_BATCH)
    (rows, columns), places = vech_indices(size), vech_positions(size)

    def pairs(left: Array, right: Array) -> tuple[Array, Array]:
        return (pick(left, rows, 0), pick(right, columns, 0)) if is_triangle else (left[:, None], right[None])

    def row_of(swept: Array, k: Count | int) -> Array:
        return pick(swept, _element(places, k), 0) if is_triangle else _element(swept, k)

    def step(k: Count, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        swept, pivots, row = state
        pivot = _element(row, k)
        if floor is None:
            reciprocal = 1 / pivot
        else:
            skipped = jnp.abs(pivot) <= _element(floor, k)
            pivot, reciprocal = jnp.where(skipped, 0.0, pivot), ~skipped / jnp.where(skipped, 1.0, pivot)
        here = positions == k
        row = jnp.where(here, -1.0, row)
        # Scaling one of the factors would leave a whole matrix not quite symmetric.
        left, right = pairs(row * reciprocal if is_triangle else row, row)
        change = left * right if is_triangle else left * right * reciprocal
        swept = jnp.where(jnp.logical_or(*pairs(here, here)), 0.0, swept) - change
        # With the next row carried apart, the matrix can be overwritten in place.
        return swept, jnp.where(here, pivot, pivots), row_of(swept, k + 1)

    first = pick(matrix.reshape(size * size, *matrix.shape[2:]), columns * size + rows, 0) if is_triangle else matrix
    start = first, jnp.zeros_like(matrix[0]), matrix[0]
    swept, pivots, _ = fused(lambda: lax.fori_loop(0, size, step, start))
    return -(pick(swept, places, 0) if is_triangle else swept), pivots


def positive_definite_inverse(matrices: np.ndarray) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
    """Return what `sweep` does, by LAPACK and for a stack along the first axes, and mark where that succeeded."""
    root = factorizations.cholesky(matrices)
    inverse_root = factorizations.upper_inverse(transpose(root))
    pivots = np.square(root.diagonal(0, -2, -1))
    return (inverse_root @ transpose(inverse_root), pivots), np.isfinite(pivots.sum(-1))


_sweep_one = with_routine(_sweep, positive_definite_inverse, lambda shape: (shape, shape[1:]))


@traced_once
def _sweep_by_routine(matrices: Array) -> tuple[Array, Array]:
    return _sweep_one(matrices) if matrices.ndim == 2 else jax.vmap(_sweep_by_routine, -1, -1)(matrices)


def _element(array: Float[Array, "k *rest"], k: Count | int) -> Float[Array, "*rest"]:
    return lax.dynamic_index_in_dim(array, k, keepdims=False, allow_negative_indices=False)


def _sweep_blocks(matrix: Square, floor: Float[Array, " k"] | None) -> tuple[Square, Float[Array, " k"]]:
    """Sweep a block of pivots at a time, so that most of the work is in matrix products."""
    size = matrix.shape[0]
    padded = -(-size // _BLOCK) * _BLOCK
    positions = jnp.arange(padded)
    floors = jnp.full(padded, -1.0) if floor is None else jnp.pad(floor, (0, padded - size))

    def step(block: Count, state: tuple[Array, Array]) -> tuple[Array, Array]:
        swept, pivots = state
        first = block * _BLOCK

        # Going through the block's inverse would square its condition, and hide the zero pivots in rounding.
        def within(rows: jax.Array, k: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array, jax.Array]]:
            row, here = _element(rows, k), positions == first + k
            pivot = _element(row, first + k)
            skipped = jnp.abs(pivot) <= _element(floors, first + k)
            row = jnp.where(here, -1.0, row)
            scaled = row * ~skipped / jnp.where(skipped, 1.0, pivot)
            rest = jnp.where((jnp.arange(_BLOCK) == k)[:, None] | here, 0.0, rows)
            rows = rest - outer(lax.dynamic_slice_in_dim(row, first, _BLOCK), scaled)
            return rows, (row, scaled, jnp.where(skipped, 0.0, pivot))

        own = lax.dynamic_slice_in_dim(swept, first, _BLOCK)
        own, history = lax.scan(within, own, jnp.arange(_BLOCK))
        rows, scaled, found = history
        swept = lax.dynamic_update_slice_in_dim(swept - rows.T @ scaled, own, first, axis=0)
        swept = lax.dynamic_update_slice_in_dim(swept, own.T, first, axis=1)
        return (swept + swept.T) / 2, lax.dynamic_update_slice_in_dim(pivots, found, first, axis=0)

    start = jnp.pad(matrix, (0, padded - size)) + jnp.diag(positions >= size)
    swept, pivots = lax.fori_loop(0, padded // _BLOCK, step, (start, jnp.zeros(padded)))
    return -swept[:size, :size], pivots[:size]


@jax.custom_jvp
def inverse_logdet(matrix: Square) -> tuple[Square, Scalar]:
    """Return the inverse and the log determinant of one symmetric matrix.

    The log determinant is NaN unless the matrix is positive definite.
    """
    inverse, pivots = sweep(matrix)
    return inverse, jnp.log(pivots).sum()


@inverse_logdet.defjvp
@with_standard_promotion
def _inverse_logdet_jvp(
    primals: tuple[Square], tangents: tuple[Square]
) -> tuple[tuple[Square, Scalar], tuple[Square, Scalar]]:
    inverse, logdet = inverse_logdet(*primals)
    (tangent,) = tangents
    return (inverse, logdet), (-matmul(matmul(inverse, tangent), inverse), (inverse * tangent).sum())


def invert_each(matrices: Float[Array, "groups k k"]) -> Float[Array, "groups k k"]:
    """Invert each group's symmetric matrix."""
    return jax.vmap(inverse_logdet)(matrices)[0]


def masked_inverse(matrix: Square, kept: Bool[Array, " k"]) -> Square:
    """Invert the `kept` rows and columns of one symmetric matrix, and put zeros in the others."""
    both = outer(kept, kept)
    return jnp.where(both, inverse_logdet(jnp.where(both, matrix, jnp.eye(len(kept))))[0], 0.0)


class _Exchange(NamedTuple):
    """A matrix in elimination, the places of its pivots so far, and the next pivot's place, row and column."""

    rows: Square
    row_of: Int[Array, " k"]
    column_of: Int[Array, " k"]
    best: Count
    row: Float[Array, " k"]
    column: Float[Array, " k"]


@jax.custom_jvp
def general_inverse(matrix: Square) -> Square:
    """Invert one square matrix by Gauss-Jordan elimination with partial pivoting."""
    size = matrix.shape[0]
    if is_for_numpy():
        return _inverse_by_routine(matrix)[0]
    if size > _LARGEST_UNBLOCKED:
        return sequential_vmap(lambda one: jnp.linalg.inv(one))(matrix)
    positions = jnp.arange(size)

    def before_step(k: Count | int, rows: Square, row_of: Array, column_of: Array) -> _Exchange:
        column = _element(rows.T, k)
        best = jnp.argmax(jnp.where(column_of < 0, jnp.abs(column), -1.0))
        return _Exchange(rows, row_of, column_of, best, _element(rows, best), column)

    # Step k exchanges the k-th unknown with its pivot's equation, in place. The order is restored at the end.
    def step(k: Count, old: _Exchange) -> _Exchange:
        here, chosen = positions == k, positions == old.best
        scaled = jnp.where(here, -1.0, old.row) / _element(old.row, k)
        rows = jnp.where(chosen[:, None] | here, 0.0, old.rows) - outer(jnp.where(chosen, 1.0, old.column), scaled)
        return before_step(k + 1, rows, jnp.where(here, old.best, old.row_of), jnp.where(chosen, k, old.column_of))

    unknown = jnp.full(size, -1)
    end = fused(lambda: lax.fori_loop(0, size, step, before_step(0, matrix, unknown, unknown)))
    return pick(pick(end.rows, end.row_of, 0), end.column_of)


def _regular_inverse(matrices: np.ndarray) -> tuple[tuple[np.ndarray], np.ndarray]:
    return (factorizations.inverse(matrices),), np.ones(matrices.shape[:-2], bool)


_inverse_by_routine = with_routine(lambda matrix: (general_inverse(matrix),), _regular_inverse, lambda shape: [shape])


@general_inverse.defjvp
@with_standard_promotion
def _general_inverse_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    inverse = general_inverse(*primals)
    return inverse, -matmul(matmul(inverse, tangents[0]), inverse)


def unit_scale(matrix: Float[Array, "*batch k k"]) -> Float[Array, "*batch k"]:
    """Return the factors that bring a symmetric matrix to a unit diagonal. A zero on the diagonal gives one."""
    size = jnp.abs(diagonal(matrix))
    return lax.rsqrt(jnp.where(size > 0, size, 1.0))
