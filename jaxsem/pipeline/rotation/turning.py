"""Other factors for the same model: η becomes T'η within a block, and every parameter that touches it follows.

The implied moments stay as they are. These functions work in NumPy and in JAX.
"""

from collections.abc import Sequence

import jax
import numpy as np

from jaxsem.arrays import Square, Theta, namespace
from jaxsem.errors import JaxsemError, listing
from jaxsem.linalg.products import matmul, matvec, pick, transpose
from jaxsem.model.formulas import constrained_parameters
from jaxsem.model.layout import Layout
from jaxsem.model.structure import Matrices, PathModel
from jaxsem.pipeline.rotation.block import blocks_of, random_rotations

#: The matrix T of a block, and the inverse of its transpose, by which the loadings are multiplied.
Turn = tuple[Square, Square]


def _filled(model: PathModel, theta: Theta) -> Matrices:
    values = namespace(theta, model.outline.constants).concatenate([theta, model.outline.constants])
    return jax.tree.map(lambda cells: pick(values, cells), model.cells)


def _turned_matrices(model: PathModel, theta: Theta, turns: Sequence[Turn]) -> Matrices:
    matrices, xp = _filled(model, theta), namespace(theta, model.outline.constants)
    groups, size = matrices.latent_cov.shape[:2]
    whole = xp.broadcast_to(xp.eye(size), (2, groups, size, size))
    for block, turn in zip(blocks_of(model), turns, strict=True):
        in_group = (block.groups[:, None] == xp.arange(groups)).astype(float)
        places = (block.factors[..., None] == xp.arange(size)).astype(float)
        changes = matmul(transpose(places), matmul((xp.stack(turn) - xp.eye(len(turn[0])))[:, None], places))
        whole = whole + (changes[:, :, None] * in_group[..., None, None]).sum(1)
    incoming, outgoing = transpose(whole[0]), whole[1]
    regressions, means = matrices.regressions, matrices.latent_means
    return matrices._replace(
        loadings=matmul(matrices.loadings, outgoing),
        regressions=None if regressions is None else matmul(matmul(incoming, regressions), outgoing),
        latent_cov=matmul(matmul(incoming, matrices.latent_cov), whole[0]),
        latent_means=None if means is None else matvec(incoming, means),
    )


def _parameters_in(model: PathModel, matrices: Matrices, theta: Theta) -> Theta:
    """Return θ with the values that it has in the matrices that a turn changes."""
    xp, changed = namespace(theta, matrices.loadings), {"residual_cov": None, "intercepts": None}
    cells, values = (
        xp.concatenate([part.ravel() for part in whole._replace(**changed) if part is not None])  # type: ignore[arg-type]
        for whole in (model.cells, matrices)
    )
    if xp is not np:
        return xp.asarray(theta).at[cells].set(values, mode="drop")
    theta, free = np.array(theta), cells < len(theta)
    theta[cells[free]] = values[free]
    return theta


def turned(model: PathModel, theta: Theta, turns: Sequence[Turn]) -> Theta:
    """Return the θ of the same solution after a turn of each block."""
    return _parameters_in(model, _turned_matrices(model, theta, turns), theta)


def check_rotatable(layout: Layout) -> None:
    """Refuse a model whose fixed values, equalities or constraints would not survive a rotation.

    Arbitrary values are turned arbitrarily. The model is rotatable if the result is again one of its own solutions.
    """
    model, table = layout.model, layout.table
    theta = np.random.default_rng(0).uniform(0.5, 1.5, len(model.outline.free))
    turns = []
    for block in blocks_of(model):
        size = len(block.correlations)
        theta[block.correlations[block.correlations < len(theta)]] = 0.0
        turn = random_rotations(1, size)[0] + (not block.orthogonal) * np.tri(size) / (2 * size)
        turn = turn / np.linalg.norm(turn, axis=0)
        turns.append((turn, np.linalg.inv(turn).T))
    wanted = _turned_matrices(model, theta, turns)
    after = _parameters_in(model, wanted, theta)
    reached, inner, outer = _filled(model, after), list(layout.structural), list(layout.observed)
    broken: list[str] = []
    for name, template, first in (
        ("loadings", "{1}=~{0}", outer),
        ("regressions", "{0}~{1}", inner),
        ("latent_cov", "{0}~~{1}", inner),
        ("latent_means", "{0}~1", inner),
    ):
        if getattr(reached, name) is not None:
            for _, row, *column in np.argwhere(np.abs(getattr(reached, name) - getattr(wanted, name)) > 1e-8):
                if name != "latent_cov" or row <= column[0]:
                    broken.append(template.format(first[row], *(inner[place] for place in column)))
    if broken:
        raise JaxsemError(
            f"A rotation would change {listing(dict.fromkeys(broken))}, which the model fixes, omits or holds equal. "
            "The factors of an exploratory block must be treated alike: a path, covariance or mean is free for all "
            "of them or for none, and an equality holds for all of them or for none."
        )
    if moved := constrained_parameters(table) & set(np.flatnonzero(np.abs(after - theta) > 1e-8).tolist()):
        names = listing(table.name(table.free_rows[index]) for index in sorted(moved))
        raise JaxsemError(
            f"A constraint or bound names {names}, which a rotation would change. Test it with fit.wald()."
        )
