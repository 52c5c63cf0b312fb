"""The moment vector: means first, then the lower triangle of the covariance matrix by columns."""

from functools import cache
from math import isqrt
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsem.linalg.products import diagonal, outer, pick
from jaxsem.pytree import Array


class MeanCov(NamedTuple):
    """A mean vector `(..., p)` and a covariance matrix `(..., p, p)`."""

    mean: Array
    cov: Array


def moment_count(variables: int) -> int:
    """The length p* of the moment vector."""
    return variables * (variables + 3) // 2


def variable_count(moments: int) -> int:
    """The inverse of `moment_count`."""
    return (isqrt(9 + 8 * moments) - 3) // 2


@cache
def vech_indices(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of each element of vech."""
    columns, rows = np.triu_indices(size)
    return rows.astype(np.int32), columns.astype(np.int32)


@cache
def vech_positions(size: int) -> np.ndarray:
    """For each cell of a symmetric matrix, its place in vech."""
    rows, columns = vech_indices(size)
    positions = np.empty((size, size), np.int32)
    positions[rows, columns] = positions[columns, rows] = np.arange(len(rows))
    return positions


def multiplicity(size: int) -> np.ndarray:
    """How often each element of vech stands in the matrix: the diagonal of D'D."""
    rows, columns = vech_indices(size)
    return np.where(rows == columns, 1.0, 2.0)


def vech(matrix: Array) -> Array:
    """The lower triangle by columns, over the last two axes."""
    size = matrix.shape[-1]
    rows, columns = vech_indices(size)
    return pick(matrix.reshape(*matrix.shape[:-2], size * size), rows * size + columns)


def to_vector(moments: MeanCov) -> Array:
    """Stack means and covariances as `(..., p*)`."""
    return jnp.concatenate([moments.mean, vech(moments.cov)], axis=-1)


def from_vector(vector: Array) -> MeanCov:
    """The inverse of `to_vector`."""
    size = variable_count(vector.shape[-1])
    return MeanCov(vector[..., :size], pick(vector, size + vech_positions(size)))


def about_zero(moments: MeanCov) -> MeanCov:
    """Means and second moments about zero: the augmented moment matrix without its constant."""
    return MeanCov(moments.mean, moments.cov + outer(moments.mean, moments.mean))


def moments_among(variables: Array) -> Array:
    """From a mask `(..., p)` of variables, the mask `(..., p*)` of the moments that involve no others."""
    return to_vector(MeanCov(variables, variables[..., :, None] & variables[..., None, :]))


def moment_units(cov: Array) -> Array:
    """The natural unit of each moment: a standard deviation, or the product of two."""
    spread = jnp.sqrt(diagonal(cov))
    return to_vector(MeanCov(spread, outer(spread, spread)))
