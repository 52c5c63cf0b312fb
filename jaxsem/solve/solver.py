"""Minimise a problem from one start: a cold one, or the solution of a similar problem.

A point at which the gradient vanishes may be a saddle, so each is probed: the descent is run again from a point
slightly displaced in every parameter. Near a stationary point BFGS behaves as conjugate gradients do on the Hessian
of the Lagrangian in the constraints' tangent space. It shrinks the displacement in each direction of positive
curvature and enlarges it in any of negative curvature, so it returns to a minimum and leaves a saddle. This tests
the second-order condition without forming the Hessian, and with no code to compile beyond the descent's own.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxsem.arrays import Array, Bool, Count, Flag, ParameterMatrix, Scalar, Theta
from jaxsem.linalg.inverse import sweep
from jaxsem.linalg.products import diagonal, outer
from jaxsem.pytree import select
from jaxsem.solve.descent import COARSE_NOISE, TOLERANCE, Descent, Metric, State, distance, is_feasible, step_size
from jaxsem.solve.multipliers import ByConstraint
from jaxsem.solve.problem import Problem, Start
from jaxsem.status import Status

#: A parameter this many natural units from its start, and still moving, is taken to diverge.
DRIFT = 30.0
#: Two points are the same if no parameter differs by more than this many natural units.
SAME_POINT = 1e3 * TOLERANCE
_WARM_STEPS = 100
# How far a probe displaces each parameter at most, in natural units.
_PROBE_RADIUS = 3e-3
_GOLDEN_RATIO = (1 + 5**0.5) / 2
# A fall in the objective below this share of a typical one is rounding error even in a well-conditioned fit.
_ROUNDING = 1e-14


class Solution(NamedTuple):
    """The estimate θ̂ from one start, and how the solver ended.

    `discrepancy` leaves out the `penalty`. `active` marks the constraints that bind. `admissible` says whether the
    model's own covariance matrices are positive semi-definite.
    """

    theta: Theta
    discrepancy: Scalar
    multipliers: ByConstraint
    active: Bool[Array, " r"]
    status: Count
    iterations: Count
    admissible: Flag
    penalty: Scalar | float = 0.0


def metric_from(
    problem: Problem, hessian: ParameterMatrix, theta: Theta, scale: Theta, cautious: Flag | bool = False
) -> Metric:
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


def _displacement(problem: Problem, start: Start) -> Theta:
    """Return a move of up to one natural unit in each parameter, irregular so that it breaks any symmetry."""
    scattered = (jnp.arange(start.theta.size) + 1.0) ** 2 * _GOLDEN_RATIO % 1
    return (0.1 + 0.9 * scattered) * start.scale * problem.model.outline.free


def off_zero(problem: Problem, start: Start) -> Theta:
    """Return the start values with those at zero displaced, for a descent that no probe will follow.

    Where a parameter enters as its square, its gradient at zero vanishes in every sample, and it would stay there.
    """
    at_zero = jnp.abs(start.theta) < 0.1 * _PROBE_RADIUS * start.scale
    return start.theta + at_zero * _PROBE_RADIUS * _displacement(problem, start)


class _Best(NamedTuple):
    """The point that the rounds have reached. `inert` says that some parameter had no effect when its round began."""

    theta: Theta
    multipliers: ByConstraint
    value: Scalar
    lagrangian: Scalar
    inert: Flag
    steps: Count


class _Rounds(NamedTuple):
    """The next round is a probe if `radius` is positive. `probed` says that a probe found nothing below `best`."""

    best: _Best
    radius: Scalar
    probed: Flag
    status: Count
    rounds: Count


def minimize(problem: Problem, start: Start) -> Solution:
    """Run rounds of BFGS, each from a fresh Fisher information, until they end at a minimum.

    An easy problem takes two: a descent, and a probe that returns to the same point. Where the minimum is not a
    single point, the probe ends elsewhere and no lower, and a round that finds nothing to do settles the matter.
    """
    free, settling = problem.model.outline.free, problem.misfit.settles_within
    reweighted = settling is not None
    displacement = _displacement(problem, start)

    def one_round(state: _Rounds) -> _Rounds:
        old, first, probing = state.best, state.rounds == 0, state.radius > 0
        current, origin = problem.anchored(old.theta), old.theta + state.radius * displacement
        information = current.metric(origin)
        metric = metric_from(current, information, origin, start.scale, first)
        end = Descent(current, start, metric, 60 + free.sum(), problem.model.reach).run(origin, old.multipliers)
        point, stationary, outside = end.point, end.status == Status.CONVERGED, end.status == Status.BAD_START
        lagrangian = point.value - (end.multipliers * point.slack).sum()
        inert = jnp.any(free & (diagonal(information) == 0))
        new = _Best(point.theta, end.multipliers, point.value, lagrangian, inert, old.steps + end.steps - 1)

        fall, moved = (old.lagrangian - lagrangian) / metric.typical, step_size(new.theta - old.theta, old.theta, start)
        settled = ~first & (moved <= (settling or SAME_POINT))
        returned = probing & stationary & (moved <= SAME_POINT)
        # A probe that follows a curved constraint may run out of steps far away, and not quite on it.
        under_way = (end.status == Status.RUNNING) & (moved > 10 * _PROBE_RADIUS)
        escaped = probing & ~returned & (fall > COARSE_NOISE) & (is_feasible(current, point, start) | under_way)
        # An exact solution keeps its digits, unless it has an exact zero at which the information loses rank.
        taken = ~probing | escaped | (returned & ((fall > _ROUNDING) | old.inert))

        final = returned | (taken & (end.status == Status.DIVERGED))
        final |= ~probing & (outside | (settled & (state.probed | ~stationary)))
        # Weights that follow the estimate must have settled before two values of the objective can be compared.
        radius = jnp.where(taken & stationary & (settled | (not reweighted)), _PROBE_RADIUS, 0.0)
        # A probe that began where the objective is not defined is tried again from closer by.
        radius = jnp.where(probing & outside & (state.radius > TOLERANCE), state.radius / 30, radius)
        status = jnp.where(final, end.status, Status.RUNNING)
        return _Rounds(select(taken, new, old), radius, ~taken, status, state.rounds + taken)

    zero, no, unknown = jnp.array(0), jnp.array(False), jnp.array(jnp.nan)
    opening = _Best(jnp.asarray(start.theta), jnp.zeros_like(problem.bounds[0]), unknown, unknown, no, zero)
    end = lax.while_loop(
        lambda state: (state.status == Status.RUNNING) & (state.rounds < start.most_rounds),
        one_round,
        _Rounds(opening, jnp.array(0.0), no, jnp.array(int(Status.RUNNING)), zero),
    )
    best, status = end.best, jnp.where(end.status == Status.RUNNING, Status.ITERATION_LIMIT, end.status)
    unfinished = (status == Status.ITERATION_LIMIT) | (status == Status.STALLED)
    # Near the end of the model's reach a ridge is too flat for rounding, and a descent can seem to converge on it.
    furthest = jnp.where(unfinished, DRIFT, problem.model.reach / 10)
    status = jnp.where(distance(best.theta, start) > furthest, Status.DIVERGED, status)
    is_discrepancy = problem.penalty is None and not reweighted
    value = best.value if is_discrepancy else problem.anchored(best.theta).discrepancy(best.theta)
    return solution_at(problem, start, best.theta, value, best.multipliers, status, best.steps)


def continue_from(problem: Problem, start: Start, metric: Metric, wanted: Flag | bool = True) -> Solution:
    """Run one round from the minimum of a similar problem, with its metric. What fails here is left to a search.

    The difference between the two problems displaces the start as a probe would, so none follows.
    """
    most_steps, settling = wanted * (_WARM_STEPS + 2 * len(start.theta)), problem.misfit.settles_within
    descent = Descent(problem, start, metric, most_steps, DRIFT)
    origin, multipliers = off_zero(problem, start), jnp.zeros_like(problem.bounds[0])
    if settling is None:
        end = descent.run(origin, multipliers, in_lock_step=True)
    else:
        end = _until_settled(descent, descent.init(origin, multipliers), settling)
    status = jnp.where(end.status == Status.RUNNING, Status.ITERATION_LIMIT, end.status)
    theta = end.point.theta
    value = end.point.value if problem.penalty is None else problem.anchored(theta).discrepancy(theta)
    return solution_at(problem, start, theta, value, end.multipliers, status, end.steps - 1)


def _until_settled(descent: Descent, opening: State, settling: float) -> State:
    """Anchor the objective where the last descent ended and descend again, until that moves θ no further."""

    def one_round(carried: tuple[State, Flag, Count]) -> tuple[State, Flag, Count]:
        old, _, rounds = carried
        anchored, metric = descent.problem.anchored(old.point.theta), descent.metric._replace(inverse=old.inverse)
        new = replace(descent, problem=anchored, metric=metric).run(old.point.theta, old.multipliers)
        moved = step_size(new.point.theta - old.point.theta, old.point.theta, descent.start)
        going = (new.status == Status.CONVERGED) & (moved > settling)
        status = jnp.where(going, Status.RUNNING, new.status)
        return new._replace(steps=old.steps + new.steps, status=status), going, rounds + 1

    first: tuple[State, Flag, Count] = opening, jnp.array(True), jnp.array(0)
    return lax.while_loop(lambda carried: carried[1] & (carried[2] < descent.start.most_rounds), one_round, first)[0]


def solution_at(
    problem: Problem, start: Start, theta: Theta, value: Scalar, multipliers: ByConstraint, status: Count, steps: Count
) -> Solution:
    """Complete a solution: align the factors' signs, and make exact the zeros that a lasso has chosen."""
    lower, upper = problem.bounds
    active = (multipliers > lower) & (multipliers < upper)
    penalty: Scalar = jnp.array(0.0)
    if problem.penalty is not None and problem.penalty.lasso:
        source, terms = jnp.asarray(problem.model.outline.source), problem.penalty.terms
        zeroed = active[len(active) - len(terms) :] & (terms < len(source))
        theta = jnp.asarray(theta).at[jnp.where(zeroed, source[terms], len(theta))].set(0.0, mode="drop")
        penalty = problem.penalty.strength * jnp.abs(problem.constraints(theta)[len(active) - len(terms) :]).sum()
    elif problem.penalty is not None:
        penalty = problem.anchored(theta).objective(theta) - value
    theta = problem.model.aligned(theta, start.reference)
    admissible = problem.misfit.admissible(problem.model, theta)
    return Solution(theta, value, multipliers, active, status, steps, admissible, penalty)
