"""Rotate a solution: minimise each block's criterion from many starts at once, and order and reflect its factors.

The steps are those of gradient projection (Jennrich, 2001, 2002), with a BFGS estimate of the curvature in place of a
single step length. That takes tens of steps to reach full precision where the plain gradient takes thousands.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from jaxsem.arrays import Array, Count, Flag, Scalar, Square
from jaxsem.linalg.inverse import sweep
from jaxsem.linalg.mapping import map_safely
from jaxsem.linalg.products import diagonal, matmul, matvec, outer, pick
from jaxsem.model.base import ModelArrays
from jaxsem.model.structure import PathModel
from jaxsem.pipeline.rotation.block import BlockArrays, Order, blocks_of
from jaxsem.pipeline.rotation.criteria import Loadings
from jaxsem.pipeline.rotation.turning import Turn, turned
from jaxsem.pytree import select
from jaxsem.solve.solver import Solution
from jaxsem.status import Status

# Steps are angles, so these need no units.
_FIRST_STEP, _LONGEST_STEP, _SHORTEST_STEP = 0.1, 0.5, 1e-9
_FLAT, _ROUNDING = 1e-5, 1e-14
# Factors have collapsed if less than this share of one's variance is its own.
_COLLAPSED = 1e-7
_POLAR_STEPS = 30
# A loading counts towards its factor's place if it is at least this share of the factor's largest.
_SALIENT = 0.8


class _Point(NamedTuple):
    """A rotation T, the inverse of its transpose, and the criterion with its derivative there."""

    turn: Square
    inverse: Square
    value: Scalar
    slopes: Float[Array, " k*k"]


class _Search(NamedTuple):
    """The best point so far, the inverse curvature, and the step to try next."""

    point: _Point
    metric: Float[Array, "k*k k*k"]
    step: Float[Array, " k*k"]
    steps: Count


def rotated(model: ModelArrays, solution: Solution) -> Solution:
    """Rotate a solution that the solver found, whose factors are uncorrelated. One that failed is left as it is."""
    assert isinstance(model, PathModel)
    theta, wanted = solution.theta, solution.status == Status.CONVERGED
    values = model.values(theta)
    best = [_best_turn(block, pick(theta, block.loadings), values, wanted) for block in blocks_of(model)]
    succeeded = jnp.stack([success for _, success in best]).all()
    return solution._replace(
        theta=jnp.where(wanted & succeeded, turned(model, theta, [turn for turn, _ in best]), theta),
        status=jnp.where(wanted & ~succeeded, int(Status.ROTATION_FAILED), solution.status),
    )


def _best_turn(
    block: BlockArrays, loadings: Loadings, values: Float[Array, " rows"], wanted: Flag
) -> tuple[Turn, Flag]:
    """Return the turn to the lowest minimum of the criterion, and whether any start reached one."""
    identity = jnp.eye(loadings.shape[1])
    weights = block.row_weights(loadings, identity, values)
    weighted, reference = loadings * weights, None if block.reference is None else block.reference * weights
    first = identity if reference is None else _turn_towards(weighted, reference, block.orthogonal)
    starts = jnp.concatenate([first[None], block.starts])
    points, reached = map_safely(lambda start: _descend(block, weighted, start, wanted), starts)
    best = jnp.argmin(jnp.where(reached, points.value, jnp.inf))
    turn, inverse = pick(points.turn, best, 0), pick(points.inverse, best, 0)
    if reference is None:
        order, signs = _conventional(block, matmul(loadings, inverse), matmul(turn.T, turn))
    else:
        order, signs = _matching(block, matmul(weighted, inverse), reference)
    signs = jnp.where(pick(block.symmetries.reflectable, order) & (signs < 0), -1.0, 1.0)
    return (pick(turn, order) * signs, pick(inverse, order) * signs), reached.any()


def _turn_towards(loadings: Loadings, reference: Loadings, orthogonal: bool) -> Square:
    """Return the turn that brings the loadings nearest to the reference in least squares, up to scale."""
    product = matmul(loadings.T, reference)
    if not orthogonal:
        return matmul(product, sweep(matmul(reference.T, reference))[0])

    def polar_step(_: Count, turn: Square) -> Square:
        return (turn + matmul(turn, sweep(matmul(turn.T, turn))[0])) / 2

    return lax.fori_loop(0, _POLAR_STEPS, polar_step, product / jnp.abs(product).max())


def _descend(block: BlockArrays, loadings: Loadings, start: Square, wanted: Flag) -> tuple[_Point, Flag]:
    """Run BFGS from one start, and tell whether it ended at a stationary point. Each pass tries one step."""
    size = len(start)
    identity, with_gradient = jnp.eye(size), jax.value_and_grad(lambda at: block.criterion(at))

    def stepped(turn: Square, step: Square) -> _Point:
        if block.orthogonal:
            # Cayley's transform keeps the turn orthogonal.
            half = identity + step / 2
            turn = inverse = matmul(matmul(turn, matmul(half, half)), sweep(matmul(half.T, half))[0])
            correlations: Square = identity
        else:
            turn = matmul(turn, identity + step)
            turn = turn * lax.rsqrt(jnp.square(turn).sum(0))
            correlations = matmul(turn.T, turn)
            inverse = matmul(turn, sweep(correlations)[0])
        turned_loadings = matmul(loadings, inverse)
        value, gradient = with_gradient(turned_loadings)
        return _Point(turn, inverse, value, block.slopes(turned_loadings, gradient, correlations).ravel())

    def one_step(search: _Search) -> _Search:
        old, step, opening = search.point, search.step, search.steps == 0
        new = stepped(old.turn, step.reshape(size, size))
        highest = old.value + 1e-4 * (old.slopes * step).sum() + _ROUNDING * jnp.abs(old.value)
        accepted = opening | (new.value <= highest)
        change = new.slopes - old.slopes
        curvature, carried = (step * change).sum(), matvec(search.metric, change)
        along = (1 + (change * carried).sum() / curvature) * step - carried
        updated = search.metric + (outer(along, step) - outer(step, carried)) / curvature
        # Where the criterion bends downwards there is no curvature to learn, and longer steps are safe.
        metric = jnp.where(curvature > 0, updated, 2 * search.metric)
        metric = jnp.where(opening, jnp.eye(size**2) * _FIRST_STEP / (jnp.abs(new.slopes).max() + 1e-30), metric)
        onward = -matvec(metric, new.slopes)
        onward *= jnp.minimum(1.0, _LONGEST_STEP / jnp.abs(onward).max())
        steps = search.steps + 1
        return select(accepted, _Search(new, metric, onward, steps), search._replace(step=step / 4, steps=steps))

    def has_collapsed(point: _Point) -> Flag:
        return jnp.square(point.inverse).sum(0).max() * _COLLAPSED > 1

    def goes_on(search: _Search) -> Flag:
        moving = (jnp.abs(search.step).max() > _SHORTEST_STEP) & ~has_collapsed(search.point)
        return wanted & ((search.steps == 0) | (moving & (search.steps <= block.most_steps)))

    nothing = jnp.zeros(size**2)
    opening = _Search(_Point(start, start, jnp.array(jnp.inf), nothing), jnp.eye(size**2), nothing, jnp.array(0))
    end = lax.while_loop(goes_on, one_step, opening)
    point = end.point
    is_flat = jnp.abs(point.slopes).max() <= _FLAT * (1 + jnp.abs(point.value))
    return point, is_flat & (jnp.abs(end.step).max() <= _SHORTEST_STEP) & ~has_collapsed(point)


def _conventional(
    block: BlockArrays, loadings: Loadings, correlations: Square
) -> tuple[Int[Array, " k"], Float[Array, " k"]]:
    """Return the factor for each place and its sign, by the rules of Asparouhov and Muthén (2009, Appendix D).

    A factor's loadings have a positive sum, and the factors follow the order of their salient indicators.
    """
    places = jnp.arange(loadings.shape[1])
    if block.order is Order.INDEX:
        salient = jnp.abs(loadings) >= _SALIENT * jnp.abs(loadings).max(0)
        keys = (salient * jnp.arange(len(loadings))[:, None]).sum(0) / salient.sum(0)
    else:
        keys = places if block.order is Order.NONE else -(matmul(loadings, correlations) * loadings).sum(0)
    classes = block.symmetries.classes
    alike, earlier = classes[:, None] == classes, places < places[:, None]
    before = (keys < keys[:, None]) | ((keys == keys[:, None]) & earlier)
    # Each place takes the factor of its own class that has the same rank within that class.
    order = jnp.argmax(alike & ((alike & earlier).sum(1)[:, None] == (alike & before).sum(1)), 1)
    return order, pick(block.criterion.orientation(loadings), order) if block.reflect else jnp.ones(len(places))


def _matching(
    block: BlockArrays, loadings: Loadings, reference: Loadings
) -> tuple[Int[Array, " k"], Float[Array, " k"]]:
    """Return the factor for each place and its sign, pairing them with the reference's from the most congruent down."""
    size, classes = loadings.shape[1], block.symmetries.classes
    lengths = outer(jnp.square(reference).sum(0), jnp.square(loadings).sum(0))
    congruence, places = matmul(reference.T, loadings) * lax.rsqrt(lengths + 1e-300), jnp.arange(size)

    def pair(_: Count, state: tuple[Array, Array]) -> tuple[Array, Array]:
        scores, order = state
        place, factor = jnp.divmod(jnp.argmax(scores), size)
        taken = (places == place)[:, None] | (places == factor)
        return jnp.where(taken, -2.0, scores), jnp.where(places == place, factor, order)

    scores = jnp.where(classes[:, None] == classes, jnp.abs(congruence), -1.0)
    order = lax.fori_loop(0, size, pair, (scores, places))[1]
    return order, diagonal(pick(congruence, order))
