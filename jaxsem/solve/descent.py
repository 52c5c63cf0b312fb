"""BFGS with a line search; under constraints, sequential quadratic programming (Nocedal and Wright, 2006, ch. 18).

Each turn of the loop evaluates the objective once, whether it tries a new direction or a shorter step.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsem.compilation.fusing import fused
from jaxsem.linalg.products import matmul, matvec, outer
from jaxsem.pytree import Array, select
from jaxsem.solve.multipliers import solve_multipliers
from jaxsem.solve.problem import Problem, Start
from jaxsem.status import Status

#: At convergence no parameter's next step exceeds this, in its natural unit.
TOLERANCE = 1e-7
_FEASIBLE = 1e-6
_SHORTEST_STEP = 1e-10
# Changes in the objective, as shares of a typical one, that are rounding noise in a well and an ill conditioned fit.
_NOISE, _COARSE_NOISE = 1e-19, 1e-9


class Metric(NamedTuple):
    """An inverse Hessian, and the change in the objective that a step of one natural unit typically makes."""

    inverse: Array
    typical: Array


class Point(NamedTuple):
    """The objective and the constraints at θ, with their derivatives."""

    theta: Array
    value: Array
    gradient: Array
    slack: Array
    normals: Array


class Descent(NamedTuple):
    """The state of the search. `prices` weigh the constraints' violations in the line search."""

    point: Point
    inverse: Array
    direction: Array
    multipliers: Array
    prices: Array
    length: Array
    steps: Array
    status: Array


def evaluate(problem: Problem, theta: Array) -> Point:
    value, gradient = jax.value_and_grad(problem.objective)(theta)
    if not len(problem.bounds[0]):
        return Point(theta, value, gradient, jnp.zeros(0), jnp.zeros((0, len(theta))))
    return Point(theta, value, gradient, problem.constraints(theta), jax.jacrev(problem.constraints)(theta))


def newton_step(problem: Problem, point: Point, inverse: Array, multipliers: Array) -> tuple[Array, Array]:
    """The step to the minimum of the quadratic model, and its multipliers."""
    free_step = -matvec(inverse, point.gradient)
    if not len(multipliers):
        return free_step, multipliers
    pushes = matmul(point.normals, inverse)
    linear = point.slack + matvec(point.normals, free_step)
    multipliers = solve_multipliers(matmul(pushes, point.normals.T), linear, problem.bounds, multipliers)
    return free_step + matvec(pushes.T, multipliers), multipliers


def step_size(direction: Array, theta: Array, start: Start) -> Array:
    """The largest element of a step in natural units, which grow as a parameter travels."""
    return (jnp.abs(direction) / (start.scale + jnp.abs(theta - start.theta))).max()


def is_feasible(problem: Problem, point: Point, start: Start) -> Array:
    lower, upper = problem.bounds
    violation = jnp.maximum(jnp.isinf(lower) * point.slack, jnp.isinf(upper) * -point.slack)
    return (violation <= _FEASIBLE * jnp.abs(point.normals * start.scale).sum(-1)).all()


def descend(
    problem: Problem, start: Start, theta: Array, multipliers: Array, metric: Metric, most_steps: Array, reach: float
) -> Descent:
    """Search from `theta`. A parameter that moves more than `reach` natural units from the start has diverged."""
    lower, upper = problem.bounds

    def cost(slack: Array, prices: Array) -> Array:
        return jnp.maximum(
            -jnp.where(jnp.isinf(lower), -prices, lower) * slack, -jnp.where(jnp.isinf(upper), prices, upper) * slack
        ).sum()

    def advance(state: Descent) -> Descent:
        old, first = state.point, state.steps == 0
        step = state.length * state.direction
        new = evaluate(problem, old.theta + step)
        finite = jnp.isfinite(new.value + new.gradient.sum() + new.slack.sum() + new.normals.sum())
        old_pull = old.gradient - matvec(old.normals.T, state.multipliers)
        change = new.gradient - old.gradient - matvec((new.normals - old.normals).T, state.multipliers)

        old_cost = cost(old.slack, state.prices)
        rise = new.value - old.value + cost(new.slack, state.prices) - old_cost
        slope = (old.gradient * step).sum() + cost(old.slack + matvec(old.normals, step), state.prices) - old_cost
        expected, found = -state.length * (old_pull * step).sum(), (change * step).sum()
        # Close to the minimum the objective is all noise, and only the gradient can show that a step was good.
        flatter = (rise <= _COARSE_NOISE * metric.typical) & (state.length * found <= 1.9 * expected)
        accepted = finite & (first | (rise <= 1e-4 * slope) | flatter)

        inverse = _updated(state.inverse, step, change, -state.length * old_pull, expected, found, accepted & ~first)
        point = select(accepted, new, old)
        direction, multipliers = newton_step(problem, point, inverse, state.multipliers)
        prices = jnp.maximum(2 * jnp.abs(multipliers), state.prices / 2 + jnp.abs(multipliers))
        size = step_size(direction, point.theta, start)
        shorter = jnp.where(finite, jnp.clip(slope / (2 * (slope - rise)), 0.1, 0.5), 0.3)
        length = jnp.where(accepted, jnp.minimum(1.0, 1 / size), state.length * jnp.nan_to_num(shorter, nan=0.3))

        decrement = jnp.abs(((point.gradient - matvec(point.normals.T, multipliers)) * direction).sum())
        still = (size <= TOLERANCE) | (decrement <= _NOISE * metric.typical)
        status = jnp.where(length * size > _SHORTEST_STEP, Status.RUNNING, Status.STALLED)
        status = jnp.where((jnp.abs(point.theta - start.theta) / start.scale).max() > reach, Status.DIVERGED, status)
        verdict = jnp.where(is_feasible(problem, point, start), Status.CONVERGED, Status.INFEASIBLE)
        status = jnp.where(still, verdict, status)
        status = jnp.where(first & ~finite, Status.BAD_START, status)
        return Descent(point, inverse, direction, multipliers, prices, length, state.steps + 1, status.astype(int))

    zeros = jnp.zeros_like(theta)
    unseen = Point(theta, jnp.array(jnp.nan), zeros, multipliers * 0, jnp.zeros((len(multipliers), len(theta))))
    length, steps, running = jnp.array(0.0), jnp.array(0), jnp.array(int(Status.RUNNING))
    opening = Descent(unseen, metric.inverse, zeros, multipliers, multipliers * 0, length, steps, running)
    return fused(
        lambda: lax.while_loop(
            lambda state: (state.status == Status.RUNNING) & (state.steps < most_steps), advance, opening
        )
    )


def _updated(
    inverse: Array, step: Array, change: Array, predicted: Array, expected: Array, found: Array, wanted: Array
) -> Array:
    """The BFGS update, with Powell's damping: the gradient's `change` is mixed with the `predicted` one."""
    mix = jnp.where(found < 0.2 * expected, 0.8 * expected / (expected - found), 1.0)
    curvature = mix * found + (1 - mix) * expected
    wanted &= curvature > 0
    change = jnp.where(wanted, mix * change + (1 - mix) * predicted, 0.0)
    step = jnp.where(wanted, step / curvature, 0.0)
    mapped = matvec(inverse, change)
    half = jnp.where(wanted, (curvature + (change * mapped).sum()) / 2, 0.0) * step - mapped
    return inverse + outer(step, half) + outer(half, step)
