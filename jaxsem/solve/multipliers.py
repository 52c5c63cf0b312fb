"""The quadratic subproblem of each constrained step, solved in its multipliers."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import lax

from jaxsem.arrays import Array, Bool, Count, Flag, Float
from jaxsem.linalg.inverse import masked_inverse, unit_scale
from jaxsem.linalg.products import matvec, outer

#: The multipliers λ, or anything else with an element for each constraint.
ByConstraint: TypeAlias = Float[Array, " r"]

# Pulls the multipliers towards their last values, which makes redundant constraints harmless.
_PROXIMAL = 1e-10


class _ActiveSet(NamedTuple):
    point: ByConstraint
    inside: Bool[Array, " r"]
    done: Flag
    steps: Count


def solve_multipliers(
    matrix: Float[Array, "r r"], linear: ByConstraint, bounds: tuple[ByConstraint, ByConstraint], previous: ByConstraint
) -> ByConstraint:
    """Minimise ½ λ'Mλ + b'λ within bounds, by an active-set method that starts at `previous`."""
    size, scale = len(linear), unit_scale(matrix)
    lower, upper, start = bounds[0] / scale, bounds[1] / scale, previous / scale
    matrix = matrix * outer(scale, scale) + _PROXIMAL * jnp.eye(size)
    linear = linear * scale - _PROXIMAL * start
    positions = jnp.arange(size)

    def advance(state: _ActiveSet) -> _ActiveSet:
        step = -matvec(masked_inverse(matrix, state.inside), matvec(matrix, state.point) + linear)
        wall = jnp.where(step > 0, upper, lower)
        room = jnp.where(state.inside & (step != 0), (wall - state.point) / step, jnp.inf)
        blocked = room.min() < 1
        hit = blocked & (positions == jnp.argmin(room))
        point = jnp.where(hit, wall, state.point + jnp.minimum(room.min(), 1.0) * step)
        slope = matvec(matrix, point) + linear
        pull = jnp.where(state.inside | (lower == upper), 0.0, jnp.where(point <= lower, -slope, slope))
        released = ~blocked & (positions == jnp.argmax(pull)) & (pull > 1e-14 * jnp.abs(point).max())
        return _ActiveSet(point, (state.inside & ~hit) | released, ~blocked & ~released.any(), state.steps + 1)

    first = _ActiveSet(start, (start > lower) & (start < upper), jnp.array(False), jnp.array(0))
    end = lax.while_loop(lambda state: ~state.done & (state.steps < 10 + 4 * size), advance, first)
    # A multiplier on a bound must equal it exactly: that is how an inactive constraint is known.
    return jnp.where(end.inside, end.point * scale, jnp.where(end.point <= lower, *bounds))
