"""The derivative of a path model's moments as products of two vectors, which makes its sums over the moments short.

An element of the matrices moves Σ by ab' + ba' and μ by κa. For a path, a is the effect of its end on y, and b and κ
are the covariances with y and the mean of its origin. For a covariance, a and b are the effects of its two ends.
"""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from jaxsem.arrays import Array, Theta
from jaxsem.linalg.products import matmul
from jaxsem.model.base import ModelArrays
from jaxsem.model.structure import PathModel


class FreeCells(NamedTuple):
    """Each parameter's a and b, as columns of a `Factored.basis`. It has a layer for each of its cells in a group."""

    first: Int[Array, "*groups layers q"]
    second: Int[Array, "*groups layers q"]
    #: One, or a half for a variance, or zero where there is no cell.
    weight: Float[Array, "*groups layers q"]


class Factored(NamedTuple):
    """δ̇ at one θ. `means` has the κ of each column of the `basis`."""

    basis: Float[Array, "*groups p b"]
    means: Float[Array, "*groups b"]
    cells: FreeCells


def with_free_cells(model: ModelArrays) -> ModelArrays:
    """Return the model with its `free_cells`, if its moments are those of its matrices and these hold θ itself."""
    if type(model) is not PathModel or model.computed is not None:
        return model
    (groups, p, m), q = model.cells.loadings.shape, len(model.outline.free)
    # The basis has the effects of η and of y, the covariances with η, and a zero with a mean of one.
    origin, one = m + p, 2 * m + p
    offsets = (m, origin), (0, origin), (0, 0), (m, m), (m, one), (0, one)
    places = defaultdict(list)
    for matrix, (first_row, first_column) in zip(model.cells, offsets, strict=True):
        sources = np.atleast_3d(q if matrix is None else matrix)
        for group, row, column in np.argwhere(sources < q):
            first, second = first_row + row, first_column + column
            if first <= second:
                places[group, sources[group, row, column]].append((first, second, 0.5 if first == second else 1.0))
    cells = np.zeros((3, groups, max(map(len, places.values()), default=1), q))
    for (group, parameter), layers in places.items():
        cells[:, group, : len(layers), parameter] = np.array(layers).T
    return replace(model, free_cells=FreeCells(cells[0].astype(np.int32), cells[1].astype(np.int32), cells[2]))


def factored_jacobian(model: PathModel, theta: Theta) -> Factored:
    matrices, latent = model.matrices(theta), model.structural_moments(theta)
    groups, p, m = matrices.loadings.shape
    identity = jnp.broadcast_to(jnp.eye(p), (groups, p, p))
    columns = model.effects(matrices), identity, matmul(matrices.loadings, latent.cov), jnp.zeros((groups, p, 1))
    means = jnp.zeros((groups, m + p)), latent.mean, jnp.ones((groups, 1))
    return Factored(jnp.concatenate(columns, -1), jnp.concatenate(means, -1), model.free_cells)
