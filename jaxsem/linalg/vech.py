"""The moment vector: means first, then the lower triangle of the covariance matrix by columns."""

from functools import cache
from math import isqrt
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxsem.arrays import Array
from jaxsem.linalg.products import diagonal, outer, pick


class MeanCov(NamedTuple):
    """A mean vector and a covariance matrix, or a batch of them."""

    mean: Float[Array, "*batch p"]
    cov: Float[Array, "*batch p p"]


def moment_count(variables: int) -> int:
    """Return the length p* of the moment vector of so many variables."""
    return variables * (variables + 3) // 2


def variable_count(moments: int) -> int:
    """Return the number of variables that a moment vector of this length describes."""
    return (isqrt(9 + 8 * moments) - 3) // 2


@cache
def vech_indices(size: int) -> tuple[Int[np.ndarray, " pairs"], Int[np.ndarray, " pairs"]]:
    """Return the row and the column of each element of vech."""
    columns, rows = np.triu_indices(size)
    return rows.astype(np.int32), columns.astype(np.int32)


@cache
def vech_positions(size: int) -> Int[np.ndarray, "p p"]:
    """Return the place in vech of each cell of a symmetric matrix."""
    rows, columns = vech_indices(size)
    positions = np.empty((size, size), np.int32)
    positions[rows, columns] = positions[columns, rows] = np.arange(len(rows))
    return positions


def multiplicity(size: int) -> Float[np.ndarray, " pairs"]:
    """Count how often each element of vech stands in the matrix. This is the diagonal of D'D."""
    rows, columns = vech_indices(size)
    return np.where(rows == columns, 1.0, 2.0)


def vech(matrix: Shaped[Array, "*batch p p"]) -> Shaped[Array, "*batch pairs"]:
    """Return the lower triangle, column by column."""
    size = matrix.shape[-1]
    rows, columns = vech_indices(size)
    return pick(matrix.reshape(*matrix.shape[:-2], size * size), rows * size + columns)


def to_vector(moments: MeanCov) -> Float[Array, "*batch t"]:
    """Stack the means and the distinct covariances into the moment vector."""
    return jnp.concatenate([moments.mean, vech(moments.cov)], axis=-1)


def from_vector(vector: Float[Array, "*batch t"]) -> MeanCov:
    """Split a moment vector into the means and the covariance matrix."""
    size = variable_count(vector.shape[-1])
    return MeanCov(vector[..., :size], pick(vector, size + vech_positions(size)))


def moments_among(variables: Bool[Array, "*batch p"]) -> Bool[Array, "*batch t"]:
    """Mark the moments that involve only the marked variables."""
    return to_vector(MeanCov(variables, variables[..., :, None] & variables[..., None, :]))


def moment_units(cov: Float[Array, "*batch p p"]) -> Float[Array, "*batch t"]:
    """Return the natural unit of each moment: a standard deviation, or the product of two."""
    deviations = jnp.sqrt(diagonal(cov))
    return to_vector(MeanCov(deviations, outer(deviations, deviations)))
