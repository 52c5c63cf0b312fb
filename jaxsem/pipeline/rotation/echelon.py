"""The form in which exploratory factors are fitted: uncorrelated, with a triangle of loadings held at zero.

That is an ordinary confirmatory model, so the solver needs no program of its own for it. The triangle is not in the
first indicators, which often all measure one factor and then hardly identify the others. Each start chooses its own.
"""

from dataclasses import replace

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxsem.arrays import Array, namespace
from jaxsem.linalg.products import pick
from jaxsem.model.base import ModelArrays
from jaxsem.model.structure import PathModel
from jaxsem.pipeline.rotation.block import Model, blocks_of, with_blocks
from jaxsem.pipeline.rotation.turning import turned
from jaxsem.solve.problem import Start
from jaxsem.solve.solver import Solution


def in_echelon_form(model: Model, start: Start) -> tuple[Model, Start]:
    """Return the model with the triangle of zeros that suits a start, and that start turned to have them, in NumPy."""
    assert isinstance(model, PathModel)
    values, turns, blocks = np.concatenate([start.theta, model.outline.constants]), [], []
    for block in blocks_of(model):
        variances, axes = np.linalg.eigh(values[block.correlations])
        root = axes * np.sqrt(np.maximum(variances, 1e-6))
        orthogonal, zeros = _triangle(values[block.loadings] @ root / start.scale[block.loadings[:, :1]])
        turns.append((np.linalg.inv(root @ orthogonal).T, root @ orthogonal))
        blocks.append(replace(block, echelon=zeros))
    theta = turned(model, start.theta, turns)
    chosen = with_blocks(model, blocks)
    return chosen, start._replace(theta=np.where(_held(chosen), 0.0, theta))


def _triangle(
    loadings: Float[np.ndarray, "indicators k"],
) -> tuple[Float[np.ndarray, "k k"], Bool[np.ndarray, "indicators k"]]:
    """Return the orthogonal turn of a QR decomposition that pivots on the indicators, and the zeros that it makes."""
    rest, zeros = loadings.copy(), np.zeros(loadings.shape, bool)
    pivots: list[int] = []
    for factor in range(loadings.shape[1]):
        lengths = np.linalg.norm(rest, axis=1)
        lengths[pivots] = -1.0
        pivots.append(int(lengths.argmax()))
        axis = rest[pivots[-1]] / max(lengths.max(), 1e-300)
        rest -= np.outer(rest @ axis, axis)
        zeros[pivots[-1], factor + 1 :] = True
    return np.linalg.qr(loadings[pivots].T)[0], zeros


def _held(model: ModelArrays) -> Bool[Array, " q"]:
    """Mark the elements of θ that are zero in the echelon form."""
    blocks, xp = blocks_of(model), namespace(model.outline.free, blocks_of(model)[0].echelon)
    places = [xp.where(block.echelon, block.loadings, -1) for block in blocks]
    places += [block.correlations for block in blocks]
    return (xp.arange(len(model.outline.free))[:, None] == xp.concatenate([part.ravel() for part in places])).any(1)


def unrotated(model: Model) -> Model:
    """Return the confirmatory model that the solver fits. Its θ has the same places, of which it leaves some unused."""
    assert isinstance(model, PathModel)
    outline, held = model.outline, _held(model)
    xp, conditions = namespace(held), outline.rotation_conditions
    places = xp.arange(len(held) + len(outline.constants), dtype=np.int32)
    places = xp.where(xp.pad(held, (0, len(outline.constants))), np.int32(outline.zero), places)
    outline = replace(outline, free=outline.free & ~held, inequality=outline.inequality[:-conditions], blocks=())
    return replace(model, outline=outline, cells=jax.tree.map(lambda cells: pick(places, cells), model.cells))  # type: ignore[return-value]


def for_rotation(model: ModelArrays, solution: Solution) -> Solution:
    """Return a solution of the `unrotated` model as one of the model itself, whose conditions cost no fit."""
    xp, room = namespace(solution.theta), (0, model.outline.rotation_conditions)
    return solution._replace(
        theta=xp.where(_held(model), 0.0, solution.theta),
        multipliers=xp.pad(solution.multipliers, room),
        active=xp.pad(solution.active, room, constant_values=True),
    )
