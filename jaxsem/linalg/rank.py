"""Ranks and generalized inverses that rounding cannot mislead.

Elimination in a fixed order may divide by a small pivot early. That magnifies the rounding error in all later rows,
so that a dependent one no longer looks so. These routines take a large pivot first, which keeps the error at the
size of the machine's precision whatever the matrix's condition.
"""

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsem.arrays import Array, Bool, Count, Flag, Float, Square, namespace
from jaxsem.compilation.fusing import fused
from jaxsem.compilation.shared_traces import traced_once
from jaxsem.evaluation.routines import with_routine
from jaxsem.evaluation.translation import is_for_numpy
from jaxsem.linalg.inverse import positive_definite_inverse, sweep, unit_scale
from jaxsem.linalg.products import diagonal, matvec, outer

#: A pivot below this share of its diagonal element marks a row that depends on the others.
RANK_TOLERANCE = 1e-11
_MARGIN = 1e3
_BLOCK = 32
_LARGEST_UNBLOCKED = 128


def _next_pivot(sizes: Float[Array, " k"], candidates: Bool[Array, " k"]) -> tuple[Count, Flag]:
    """Return the first candidate that is at least half as large as any, and whether there is one.

    Taking the very largest would let rounding choose among equals, such as two rows that are multiples of each other.
    """
    sizes = jnp.where(candidates, sizes, -1.0)
    return jnp.argmax(sizes >= sizes.max() / 2), jnp.any(candidates)


def _row(array: Float[Array, "k *rest"], k: Count) -> Float[Array, "*rest"]:
    return lax.dynamic_index_in_dim(array, k, keepdims=False, allow_negative_indices=False)


@traced_once
def generalized_inverse(matrix: Square, floor: Float[Array, " k"] | None = None) -> tuple[Square, Float[Array, " k"]]:
    """Return a generalized inverse of one symmetric matrix, and its pivots, which are zero for the dependent rows.

    A row is dependent if the others leave no more of its diagonal element than `floor`, which is by default
    `RANK_TOLERANCE` times that element. The inverse is that of the other rows and columns, padded with zeros.
    """
    floor = RANK_TOLERANCE * jnp.abs(diagonal(matrix)) if floor is None else floor
    return _by_routine(matrix, floor) if is_for_numpy() else _generalized_inverse(matrix, floor)


def _generalized_inverse(matrix: Square, floor: Float[Array, " k"]) -> tuple[Square, Float[Array, " k"]]:
    if len(matrix) > _LARGEST_UNBLOCKED:
        inverse, pivots = sweep(matrix, jnp.where(independent_rows(matrix, floor), -1.0, jnp.inf))
    else:
        inverse, pivots = _pivoted_sweep(matrix, floor)
    finite = jnp.isfinite(matrix).all()
    return jnp.where(finite, inverse, jnp.nan), jnp.where(finite, pivots, jnp.nan)


def is_clearly_regular(inverse: Float[Array, "*batch k k"], floors: Float[Array, "*batch k"] | float) -> Flag:
    """Tell from a positive definite matrix's inverse if each row keeps far more than its floor, given the others."""
    return namespace(inverse).all(_MARGIN * floors * inverse.diagonal(0, -2, -1) < 1, -1)


def _clearly_regular_inverse(matrices: np.ndarray, floors: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Invert by LAPACK where the rows that are not zero are clearly independent."""
    zero = np.asarray(~matrices.any(-1))
    (inverse, pivots), holds = positive_definite_inverse(matrices + zero[..., None] * np.eye(zero.shape[-1]))
    inverse *= ~zero[..., None]
    return (inverse, pivots * ~zero), holds & is_clearly_regular(inverse, floors)


_by_routine = with_routine(_generalized_inverse, _clearly_regular_inverse, lambda *shapes: shapes)


def _pivoted_sweep(matrix: Square, floor: Float[Array, " k"]) -> tuple[Square, Float[Array, " k"]]:
    positions, weights = jnp.arange(len(matrix)), unit_scale(matrix) ** 2

    def step(_: Count, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        swept, left, pivots = state
        k, found = _next_pivot(jnp.abs(left) * weights, (pivots == 0) & (jnp.abs(left) > floor))
        row, here = _row(swept, k), found & (positions == k)
        pivot = _row(left, k)
        row, reciprocal = jnp.where(here, -1.0, row), found / jnp.where(found, pivot, 1.0)
        rest = jnp.where(here[:, None] | here, 0.0, swept)
        return rest - outer(row, row) * reciprocal, left - row**2 * reciprocal, jnp.where(here, pivot, pivots)

    start = matrix, diagonal(matrix), jnp.zeros(len(matrix))
    swept, _, pivots = fused(lambda: lax.fori_loop(0, len(matrix), step, start))
    return jnp.where(outer(pivots != 0, pivots != 0), -swept, 0.0), pivots


def independent_rows(matrix: Square, floor: Float[Array, " k"]) -> Bool[Array, " k"]:
    """Mark a largest set of independent rows of one symmetric matrix, by a pivoted Cholesky factorization.

    The matrix is updated once for each block of pivots, so that most of the work is in matrix products.
    """
    matrix, floor = lax.stop_gradient((matrix, floor))
    positions, weights = jnp.arange(len(matrix)), unit_scale(matrix) ** 2

    def block(_: Count, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rest, left, kept = state

        def step(turn: Count, state: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            rows, scaled, left, kept = state
            k, found = _next_pivot(jnp.abs(left) * weights, ~kept & (jnp.abs(left) > floor))
            row = (_row(rest, k) - matvec(rows.T, _row(scaled.T, k))) * ~kept
            slopes = row * found / jnp.where(found, _row(left, k), 1.0)
            rows, scaled = jnp.asarray(rows).at[turn].set(row), jnp.asarray(scaled).at[turn].set(slopes)
            return rows, scaled, left - row * slopes, kept | (found & (positions == k))

        empty = jnp.zeros((_BLOCK, len(matrix)))
        rows, scaled, left, kept = lax.fori_loop(0, _BLOCK, step, (empty, empty, left, kept))
        return rest - rows.T @ scaled, left, kept

    start = matrix, diagonal(matrix), jnp.zeros(len(matrix), bool)
    return lax.fori_loop(0, -(-len(matrix) // _BLOCK), block, start)[2]


def row_basis(rows: Float[Array, "r q"]) -> tuple[Float[Array, "r q"], Bool[Array, " r"]]:
    """Return orthonormal rows that span the given ones, with zeros for each dependent row, and mark the others.

    The tolerance is that of `generalized_inverse` on the rows' products, but working on the rows themselves keeps
    the basis accurate where they are nearly parallel.
    """
    positions, lengths = jnp.arange(len(rows)), (rows**2).sum(-1, keepdims=True)

    def step(_: Count, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, kept = state
        left = (rows**2).sum(-1)
        k, found = _next_pivot(left, ~kept & (left > RANK_TOLERANCE))
        # What is left of a row may be short, and its rounding error is not orthogonal to the earlier ones.
        row = _row(rows, k)
        row -= matvec(rows.T, matvec(rows, row) * kept)
        row *= found * lax.rsqrt(jnp.where(found, (row**2).sum(), 1.0))
        here = found & (positions == k)
        return jnp.where(here[:, None], row, rows - outer(matvec(rows, row) * ~kept, row)), kept | here

    start = rows * lax.rsqrt(jnp.where(lengths > 0, lengths, 1.0)), jnp.zeros(len(rows), bool)
    basis, kept = fused(lambda: lax.fori_loop(0, len(rows), step, start))
    return basis * kept[:, None], kept
