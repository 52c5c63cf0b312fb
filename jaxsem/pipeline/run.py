"""The one pure function from a sample to a result.

A single fit, a bootstrap draw, a replication, a point on a penalty's path and `jaxsem.pure` all call `run`. They
differ only in their `Plan`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxsem.arrays import Flag, Theta
from jaxsem.estimators.base import Estimator
from jaxsem.inference.significance.difference import NESTED
from jaxsem.inference.statistics.core import Inference, Method, Statistic
from jaxsem.inference.statistics.of_moments import MomentInference
from jaxsem.inference.statistics.of_units import inference_of
from jaxsem.model.base import ModelArrays
from jaxsem.moments.observed import Observed
from jaxsem.pytree import Choice, pytree, select, static
from jaxsem.solve.descent import Metric
from jaxsem.solve.implicit import differentiable_theta
from jaxsem.solve.optimizers import minimize_with
from jaxsem.solve.problem import PenaltyTerms, Problem, Start, pose
from jaxsem.solve.solver import Solution, continue_from, minimize, off_zero
from jaxsem.status import Status


@dataclass(frozen=True)
class Solving(Choice):
    """What a `Procedure` does inside a program. By default that is to minimise the discrepancy."""

    def solve(
        self, plan: "Plan", problem: Problem, observed: Observed, candidate: "Candidate", wanted: Flag | bool
    ) -> Solution:
        """Return the solution that is still to be `finished`. One that is not `wanted` takes no warm steps."""
        start = candidate.start
        if plan.optimizer is not None:
            return minimize_with(plan.optimizer, problem, start._replace(theta=off_zero(problem, start)))
        if candidate.metric is None:
            return minimize(problem, start)
        return continue_from(problem, start, candidate.metric, wanted)

    def labelled(self, problem: Problem, solution: Solution, start: Start) -> Solution:
        """Return a batch's solution with any latent classes numbered as those of its `start` are."""
        return solution

    def finished(self, model: ModelArrays, solution: Solution) -> Solution:
        """Return the solution as it is reported."""
        return solution

    def defining(self, model: ModelArrays) -> ModelArrays:
        """Return the model whose conditions for a minimum define the finished solution."""
        return model


class Candidate(NamedTuple):
    """A model to fit, and its start. With a `metric`, the start is the solution for a similar sample."""

    model: ModelArrays
    start: Start
    metric: Metric | None = None
    penalty: PenaltyTerms | None = None
    procedure: Solving = Solving()
    #: For a model that is estimated in steps, each step's own candidate.
    steps: tuple["Candidate", ...] = ()
    #: For a procedure that searches inside the program, what its random starts are made from.
    random: Any = None


@pytree
class Plan:
    """What is computed from each sample."""

    method: Method
    #: The model, and then any wider one that it is compared with.
    candidates: tuple[Candidate, ...]
    #: Statistics of the first model.
    wanted: tuple[Statistic, ...] = static(default=())
    #: An optax transformation in place of the built-in solver.
    optimizer: Any = static(default=None)
    #: Whether θ̂ and the statistics have derivatives in the sample, by the implicit function theorem.
    differentiable: bool = static(default=False)
    #: The estimator and the start with which the wider model is fitted to the first one's implied moments.
    embedding: tuple[Estimator, Candidate] | None = None


class Result(NamedTuple):
    """A solution for each of the plan's candidates, and the value of each statistic that it wants."""

    solutions: tuple[Solution, ...]
    statistics: list[Any]


def run(plan: Plan, observed: Observed, usable: Flag | bool = True, given: tuple[Solution, ...] = ()) -> Result:
    """Fit the plan's models to one sample, and compute its statistics.

    A sample that is not `usable` costs no steps from a warm start. A `given` solution whose status is not RUNNING
    takes the place of the solver's.
    """
    problems, solutions = _posed(plan, observed), []
    for place, (candidate, problem) in enumerate(zip(plan.candidates, problems, strict=True)):
        procedure = candidate.procedure
        if plan.differentiable:
            held, sample = lax.stop_gradient((candidate, observed))
            fixed = pose(plan.method.estimator, held.model, sample, held.penalty)
            solution = procedure.finished(fixed.model, procedure.solve(plan, fixed, sample, held, usable))
            exact = replace(problem, model=procedure.defining(problem.model))
            solution = solution._replace(theta=differentiable_theta(exact, solution, candidate.start.scale))
        elif given:
            unsolved = given[place].status == Status.RUNNING
            solution = procedure.solve(plan, problem, observed, candidate, usable & unsolved)
            solution = procedure.labelled(problem, select(unsolved, solution, given[place]), candidate.start)
            solution = solution._replace(theta=problem.model.aligned(solution.theta, candidate.start.reference))
            solution = procedure.finished(problem.model, solution)
        else:
            solution = procedure.finished(problem.model, procedure.solve(plan, problem, observed, candidate, usable))
        solutions.append(solution)
    return Result(tuple(solutions), _statistics(plan, problems, observed, solutions) if plan.wanted else [])


def statistics_at(plan: Plan, observed: Observed, solutions: Sequence[Solution]) -> list[Any]:
    """Return the statistics that `run` would, given its solutions."""
    return _statistics(plan, _posed(plan, observed), observed, solutions)


def _posed(plan: Plan, observed: Observed) -> list[Problem]:
    return [pose(plan.method.estimator, candidate.model, observed, candidate.penalty) for candidate in plan.candidates]


def _statistics(plan: Plan, problems: list[Problem], observed: Observed, solutions: Sequence[Solution]) -> list[Any]:
    inference, *wider = (
        inference_of(plan.method, problem, observed, solution.theta, solution.active)
        for problem, solution in zip(problems, solutions, strict=True)
    )
    if wider:
        inference.wider = wider[0]
    if plan.embedding is not None:
        inference.embedded = _embedded(plan, inference, solutions[0].status == Status.CONVERGED)
    return [statistic(inference) for statistic in plan.wanted]


def _embedded(plan: Plan, restricted: Inference, wanted: Flag) -> Theta:
    """Return the θ at which the wider model has the restricted one's implied moments, or NaN if none is found."""
    assert plan.embedding is not None
    assert isinstance(restricted, MomentInference)
    (estimator, wider), exact = plan.embedding, restricted.observed.exactly(restricted.implied)
    problem = pose(estimator, wider.model, exact)
    solution = wider.procedure.solve(replace(plan, optimizer=None), problem, exact, wider, wanted)
    solution = wider.procedure.finished(problem.model, solution)
    return jnp.where(solution.discrepancy < NESTED, solution.theta, jnp.nan)
