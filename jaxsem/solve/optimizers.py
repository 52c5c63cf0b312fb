"""Minimise with an optax transformation. Constraints and the lasso enter through an augmented Lagrangian."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxsem.arrays import Array, Count, Scalar, Theta
from jaxsem.errors import JaxsemError
from jaxsem.linalg.products import matvec
from jaxsem.solve.descent import Metric, evaluate, is_feasible, newton_step, step_size
from jaxsem.solve.problem import Problem, Start
from jaxsem.solve.solver import Solution, metric_from, solution_at
from jaxsem.status import Status

#: At convergence no element of the Fisher scoring step exceeds this, in natural units.
TOLERANCE = 1e-6
_MOST_STEPS = 100_000
_MOST_ROUNDS = 40
_FARTHEST = 1e6
_KEYWORD_SETS = (
    ("value", "grad", "value_fn", "grad_fn", "obj_fn"),
    ("value", "grad", "value_fn"),
    ("grad_fn",),
    ("obj_fn",),
    ("value",),
    (),
)


class _Inner(NamedTuple):
    offset: Theta
    state: Any
    size: Scalar
    steps: Count


class _Outer(NamedTuple):
    theta: Theta
    multipliers: Float[Array, " r"]
    status: Count
    steps: Count
    rounds: Count


def minimize_with(optimizer: Any, problem: Problem, start: Start) -> Solution:
    """The optimizer sees each parameter in its natural unit, so one learning rate suits any data."""

    def one_round(outer: _Outer) -> _Outer:
        current = problem.anchored(outer.theta)
        metric = metric_from(current, current.metric(outer.theta), outer.theta, start.scale, outer.rounds == 0)
        point = evaluate(current, outer.theta)
        direction, exact = newton_step(current, point, metric.inverse, outer.multipliers)
        done = (outer.rounds > 0) & (step_size(direction, outer.theta, start) <= TOLERANCE)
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
        return _Outer(theta, exact, status.astype(int), outer.steps + steps, outer.rounds + 1)

    running, zero = jnp.array(int(Status.RUNNING)), jnp.array(0)
    end = lax.while_loop(
        lambda outer: (outer.status == Status.RUNNING) & (outer.rounds < _MOST_ROUNDS),
        one_round,
        _Outer(jnp.asarray(start.theta), jnp.zeros_like(problem.bounds[0]), running, zero, zero),
    )
    status = jnp.where(end.status == Status.RUNNING, Status.ITERATION_LIMIT, end.status)
    value = problem.anchored(end.theta).discrepancy(end.theta)
    return solution_at(problem, start, end.theta, value, end.multipliers, status, end.steps)


def _run(
    optimizer: Any, objective: Any, theta: Array, start: Start, metric: Metric, budget: Array
) -> tuple[Array, Array]:
    def scaled(offset: Array) -> Array:
        value = objective(theta + start.scale * offset)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    zeros = jnp.zeros_like(theta)
    first_state, propose = _adapted(optimizer, scaled, zeros)

    def advance(inner: _Inner) -> _Inner:
        value, gradient = jax.value_and_grad(scaled)(inner.offset)
        size = step_size(matvec(metric.inverse, gradient / start.scale), theta, start)
        update, state = propose(inner.offset, value, gradient, inner.state)
        length = lax.while_loop(
            lambda length: jnp.isinf(scaled(inner.offset + length * update)) & (length > 0),
            lambda length: length / 4,
            1.0,
        )
        offset = jnp.where((size > TOLERANCE / 4) & (length > 0), inner.offset + length * update, inner.offset)
        return _Inner(offset, state, jnp.where(jnp.abs(offset).max() <= _FARTHEST, size, 0.0), inner.steps + 1)

    end = lax.while_loop(
        lambda inner: (inner.size > TOLERANCE / 4) & (inner.steps < budget),
        advance,
        _Inner(zeros, first_state, jnp.array(jnp.inf), jnp.array(0)),
    )
    return theta + start.scale * end.offset, end.steps


def _adapted(optimizer: Any, objective: Callable[[Array], Array], zeros: Array) -> tuple[Any, Callable[..., Any]]:
    """Return an optimizer's first state, and its step as a function of the point, value, gradient and state.

    optax's transformations differ in the parameters and keywords that they take, and do not say which, so the step is
    traced with each set of keywords in turn. Lookahead needs a second, slow copy of the parameters.
    """
    import optax

    def is_lookahead(node: object) -> bool:
        return isinstance(node, optax.LookaheadState)

    paired = optax.LookaheadParams(zeros, zeros)
    try:
        nodes = jax.tree.leaves(jax.eval_shape(optimizer.init, paired), is_leaf=is_lookahead)
    except Exception:  # It takes only an array, and so is no lookahead.
        nodes = []
    looks_ahead = any(map(is_lookahead, nodes))

    def step(keywords: tuple[str, ...], point: Array, value: Array, gradient: Array, state: Any) -> tuple[Array, Any]:
        offered: dict[str, Any] = {"value": value, "grad": gradient, "value_fn": objective, "obj_fn": objective}
        offered["grad_fn"] = lambda at, _: jax.grad(objective)(at)
        inner, slow = state
        parameters = optax.LookaheadParams(point, slow) if looks_ahead else point
        update, inner = optimizer.update(gradient, inner, parameters, **{name: offered[name] for name in keywords})
        return (update.fast, (inner, slow + update.slow)) if looks_ahead else (update, (inner, slow))

    def with_types(state: Any, types: Any) -> Any:
        return jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), state, types)

    def steady_step(keywords: tuple[str, ...], types: Any, *arguments: Any) -> tuple[Array, Any]:
        update, state = step(keywords, *arguments)
        return update, with_types(state, types)

    failures = []
    for keywords in _KEYWORD_SETS:
        try:
            state = optimizer.init(paired if looks_ahead else zeros), zeros
            # A loop's state must keep its types, and some optimizers widen theirs in the first step.
            types = jax.eval_shape(partial(step, keywords), zeros, zeros.sum(), zeros, state)[1]
            return with_types(state, types), partial(steady_step, keywords, types)
        except Exception as error:
            failures.append(error)
    cause = next((one for one in failures if "unexpected keyword" not in str(one)), failures[0])
    raise JaxsemError(
        f"The optimizer cannot take a step ({type(cause).__name__}: {cause}). It is given a vector of parameters and "
        f"its gradient, and may ask for {', '.join(_KEYWORD_SETS[0])}."
    ) from cause
