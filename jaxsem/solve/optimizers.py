"""Minimise with an optax transformation. Constraints and the lasso enter through an augmented Lagrangian."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsem.linalg.products import matvec
from jaxsem.pytree import Array
from jaxsem.solve.descent import Metric, evaluate, is_feasible, newton_step, step_size
from jaxsem.solve.problem import Problem, Start
from jaxsem.solve.solver import Solution, metric_from, solution_at
from jaxsem.status import Status

#: At convergence no element of the Fisher scoring step exceeds this, in natural units.
TOLERANCE = 1e-6
_MOST_STEPS = 100_000
_MOST_ROUNDS = 40
_FARTHEST = 1e6


class _Inner(NamedTuple):
    offset: Array
    state: Any
    size: Array
    steps: Array


class _Outer(NamedTuple):
    theta: Array
    multipliers: Array
    status: Array
    steps: Array
    count: Array


def minimize_with(optimizer: Any, problem: Problem, start: Start) -> Solution:
    """The optimizer sees each parameter in its natural unit, so one learning rate suits any data."""

    def one_round(outer: _Outer) -> _Outer:
        current = problem.anchored(outer.theta)
        metric = metric_from(current, current.metric(outer.theta), outer.theta, start.scale, outer.count == 0)
        point = evaluate(current, outer.theta)
        direction, exact = newton_step(current, point, metric.inverse, outer.multipliers)
        done = (outer.count > 0) & (step_size(direction, outer.theta, start) <= TOLERANCE)
        stiffness = 3 / jnp.maximum(((point.normals @ metric.inverse) * point.normals).sum(-1), 1e-300)

        def objective(theta: Array) -> Array:
            slack = current.constraints(theta)
            moved = jnp.clip(exact - stiffness * slack, *current.bounds)
            return current.objective(theta) - (moved * slack + (moved - exact) ** 2 / (2 * stiffness)).sum()

        budget = jnp.where(done, 0, _MOST_STEPS - outer.steps)
        theta, steps = _run(optimizer, objective, outer.theta, start, metric, budget)
        status = jnp.where(outer.steps >= _MOST_STEPS, Status.ITERATION_LIMIT, Status.RUNNING)
        travelled = jnp.abs((theta - start.theta) / start.scale).max()
        status = jnp.where(travelled <= problem.model.reach, status, Status.DIVERGED)
        verdict = jnp.where(is_feasible(current, point, start), Status.CONVERGED, Status.INFEASIBLE)
        status = jnp.where(done, verdict, status)
        status = jnp.where(jnp.isfinite(point.value), status, Status.BAD_START)
        return _Outer(theta, exact, status.astype(int), outer.steps + steps, outer.count + 1)

    running, zero = jnp.array(int(Status.RUNNING)), jnp.array(0)
    end = lax.while_loop(
        lambda outer: (outer.status == Status.RUNNING) & (outer.count < _MOST_ROUNDS),
        one_round,
        _Outer(jnp.asarray(start.theta), jnp.zeros_like(problem.bounds[0]), running, zero, zero),
    )
    status = jnp.where(end.status == Status.RUNNING, Status.ITERATION_LIMIT, end.status)
    value = problem.anchored(end.theta).discrepancy(end.theta)
    return solution_at(problem, start, end.theta, value, end.multipliers, status, end.steps)


def _run(
    optimizer: Any, objective: Any, theta: Array, start: Start, metric: Metric, budget: Array
) -> tuple[Array, Array]:
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    def scaled(offset: Array) -> Array:
        value = objective(theta + start.scale * offset)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def advance(inner: _Inner) -> _Inner:
        value, gradient = jax.value_and_grad(scaled)(inner.offset)
        size = step_size(matvec(metric.inverse, gradient / start.scale), theta, start)
        update, state = optimizer.update(
            gradient, inner.state, inner.offset, value=value, grad=gradient, value_fn=scaled
        )
        length = lax.while_loop(
            lambda length: jnp.isinf(scaled(inner.offset + length * update)) & (length > 0),
            lambda length: length / 4,
            1.0,
        )
        offset = jnp.where((size > TOLERANCE / 4) & (length > 0), inner.offset + length * update, inner.offset)
        return _Inner(offset, state, jnp.where(jnp.abs(offset).max() <= _FARTHEST, size, 0.0), inner.steps + 1)

    zeros = jnp.zeros_like(theta)
    end = lax.while_loop(
        lambda inner: (inner.size > TOLERANCE / 4) & (inner.steps < budget),
        advance,
        _Inner(zeros, optimizer.init(zeros), jnp.array(jnp.inf), jnp.array(0)),
    )
    return theta + start.scale * end.offset, end.steps
