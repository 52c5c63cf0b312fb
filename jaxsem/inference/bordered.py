"""A¹¹, the top left block of the inverse of the bordered matrix Ġ = [[M, ḣ'], [ḣ, 0]]."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxsem.linalg.inverse import generalized_inverse, sweep, unit_scale
from jaxsem.linalg.products import outer
from jaxsem.pytree import Array

#: A parameter whose information, given the earlier ones, is below this share of its own is not identified.
IDENTIFIED = 1e-11


class Bordered(NamedTuple):
    """A¹¹, and the number of directions that neither M nor the constraints determine."""

    inverse: Array
    deficiency: Array


def _independent_normals(normals: Array) -> tuple[Array, Array, Array]:
    normals = normals * unit_scale(normals @ normals.T)[:, None]
    return normals, *generalized_inverse(normals @ normals.T)


def constraint_rank(normals: Array, scale: Array) -> Array:
    """The rank of ḣ."""
    return (_independent_normals(normals * scale)[2] > 0).sum() if len(normals) else jnp.array(0)


def on_tangent_space(matrix: Array, normals: Array, free: Array) -> tuple[Array, Array | None, Array]:
    """M in units that give it a unit diagonal, with the identity in the directions that are not free to move.

    Also the projector on the others, and the units. This form allows redundant constraints, which Ġ itself does not.
    """
    scale = unit_scale(matrix)
    matrix = matrix * outer(scale, scale) + jnp.diag(~free)
    if not len(normals):
        return matrix, None, scale
    normals, inverse, _ = _independent_normals(normals * scale)
    across = normals.T @ inverse @ normals
    projector = jnp.eye(len(matrix)) - across
    return projector @ matrix @ projector + across, projector, scale


def bordered_inverse(matrix: Array, normals: Array, free: Array) -> Bordered:
    """Invert M `(q, q)` under the constraints with these `normals` `(r, q)`; rows of zeros are ignored."""
    reduced, projector, scale = on_tangent_space(matrix, normals, free)
    inverse, pivots = sweep(reduced, jnp.full(len(matrix), IDENTIFIED))
    # Rounding can leave a singular matrix with no small pivot, but never with a small inverse.
    deficiency = jnp.maximum((pivots == 0).sum(), jnp.abs(inverse).max() > 1 / IDENTIFIED)
    if projector is not None:
        inverse = projector @ inverse @ projector
        # A parameter that the constraints fix has no variance at all, not one of rounding size.
        free = free & (jnp.diagonal(projector) > 1e-14)
    return Bordered(inverse * outer(scale * free, scale * free), deficiency)
