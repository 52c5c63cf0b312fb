"""Minimise a problem from a cold start, or from the solution of a similar one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsem.linalg.inverse import sweep
from jaxsem.linalg.products import diagonal, outer
from jaxsem.pytree import Array
from jaxsem.solve.descent import TOLERANCE, Descent, Metric, descend, step_size
from jaxsem.solve.problem import Problem, Start
from jaxsem.status import Status

_MOST_ROUNDS = 30
#: A parameter this many natural units from its start, and still moving, is taken to diverge.
DRIFT = 30.0
_WARM_STEPS = 100
_EXACT = 1e-14


class Solution(NamedTuple):
    """θ̂, the discrepancy there without any penalty, the multipliers, which constraints bind, and how it ended."""

    theta: Array
    discrepancy: Array
    multipliers: Array
    active: Array
    status: Array
    iterations: Array


def metric_from(problem: Problem, hessian: Array, theta: Array, scale: Array, cautious: Array = False) -> Metric:
    """Invert a Hessian that may be singular. Far from the minimum, `cautious` damps its weak directions more."""
    own = diagonal(hessian) * scale**2
    typical = own.sum() / jnp.maximum((own > 0).sum(), 1)
    typical = jnp.where(typical > 0, typical, 1.0)
    matrix = hessian * outer(scale, scale)
    if len(problem.bounds[0]):
        # Constraints may be what identifies the model. Curvature across an equality does not change the step.
        normals = jax.jacrev(problem.constraints)(theta) * scale
        stiffness = jnp.where(jnp.isinf(problem.bounds[0]), 1.0, 1e-4) * typical
        matrix += normals.T @ (normals * (stiffness / jnp.maximum((normals**2).sum(-1), 1e-300))[:, None])
    own = diagonal(matrix)
    damping = jnp.where(cautious, 1e-3 * (own + typical), 1e-10 * own) + typical * (own <= 0)
    inverse, pivots = sweep(matrix + jnp.diag(damping))
    return Metric(jnp.where((pivots > 0).all(), inverse * outer(scale, scale), jnp.nan), typical)


class _Rounds(NamedTuple):
    theta: Array
    multipliers: Array
    status: Array
    steps: Array
    count: Array


def minimize(problem: Problem, start: Start) -> Solution:
    """Rounds of BFGS, each from a fresh Fisher metric. It has converged when a round finds nothing to do."""

    def one_round(state: _Rounds) -> _Rounds:
        current, first = problem.anchored(state.theta), state.count == 0
        metric = metric_from(current, current.metric(state.theta), state.theta, start.scale, first)
        most_steps = 60 + problem.model.outline.free.sum()
        end = descend(current, start, state.theta, state.multipliers, metric, most_steps, problem.model.reach)
        moved = step_size(end.point.theta - state.theta, state.theta, start)
        settled = ~first & (moved <= (TOLERANCE if problem.loss.reweighted else 1e3 * TOLERANCE))
        # A start that is the exact solution, as a baseline model's is, needs no second look.
        settled |= (end.steps == 1) & (step_size(end.direction, state.theta, start) <= _EXACT)
        final = settled | (end.status == Status.DIVERGED) | (end.status == Status.BAD_START)
        status = jnp.where(final, end.status, Status.RUNNING)
        return _Rounds(end.point.theta, end.multipliers, status, state.steps + end.steps - 1, state.count + 1)

    running, zero = jnp.array(int(Status.RUNNING)), jnp.array(0)
    end = lax.while_loop(
        lambda state: (state.status == Status.RUNNING) & (state.count < _MOST_ROUNDS),
        one_round,
        _Rounds(jnp.asarray(start.theta), jnp.zeros_like(problem.bounds[0]), running, zero, zero),
    )
    drifting = (jnp.abs(end.theta - start.theta) / start.scale).max() > DRIFT
    status = jnp.where(end.status == Status.RUNNING, Status.ITERATION_LIMIT, end.status)
    unfinished = (status == Status.ITERATION_LIMIT) | (status == Status.STALLED)
    status = jnp.where(drifting & unfinished, Status.DIVERGED, status)
    value = problem.anchored(end.theta).discrepancy(end.theta)
    return solution_at(problem, start, end.theta, value, end.multipliers, status, end.steps)


def continue_from(problem: Problem, start: Start, metric: Metric, wanted: Array = True) -> Solution:
    """One round from a nearby solution and its metric. What does not converge here is left to `minimize`."""
    most_steps = wanted * (_WARM_STEPS + 2 * len(start.theta))
    end: Descent = descend(problem, start, start.theta, jnp.zeros_like(problem.bounds[0]), metric, most_steps, DRIFT)
    status = jnp.where(end.status == Status.RUNNING, Status.ITERATION_LIMIT, end.status)
    value = end.point.value if problem.penalty is None else problem.discrepancy(end.point.theta)
    return solution_at(problem, start, end.point.theta, value, end.multipliers, status, end.steps - 1)


def solution_at(
    problem: Problem, start: Start, theta: Array, value: Array, multipliers: Array, status: Array, steps: Array
) -> Solution:
    """Align the factors' signs, and make exact the zeros that a lasso has chosen."""
    lower, upper = problem.bounds
    active = (multipliers > lower) & (multipliers < upper)
    if problem.penalty is not None and problem.penalty.lasso:
        source, terms = jnp.asarray(problem.model.outline.source), problem.penalty.terms
        zeroed = active[len(active) - len(terms) :] & (terms < len(source))
        theta = theta.at[jnp.where(zeroed, source[terms], len(theta))].set(0.0, mode="drop")
    return Solution(problem.model.aligned(theta, start.reference), value, multipliers, active, status, steps)
