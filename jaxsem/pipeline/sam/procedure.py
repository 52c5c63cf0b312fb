"""Take the two steps: inside a compiled program, or with a search each."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsem.arrays import Flag
from jaxsem.compilation.kernel import Kernel
from jaxsem.estimators.base import Estimator
from jaxsem.estimators.likelihood import ML
from jaxsem.families import registry
from jaxsem.families.specification import PathSpecification, Specification
from jaxsem.inference.fitted import Fitted
from jaxsem.inference.settings import Settings
from jaxsem.inference.statistics.core import Method
from jaxsem.linalg.products import pick
from jaxsem.model.base import ModelArrays
from jaxsem.moments.observed import Observed
from jaxsem.pipeline.procedure import Procedure, start_at_solution
from jaxsem.pipeline.run import Candidate, Plan
from jaxsem.pipeline.sam import report
from jaxsem.pipeline.sam.arrays import StepArrays, steps_of
from jaxsem.pipeline.sam.tables import two_step_table
from jaxsem.report import Block
from jaxsem.solve.problem import Problem, Start, pose
from jaxsem.solve.search import Outcome, padded
from jaxsem.solve.solver import Solution
from jaxsem.status import Status

_latent_moments = Kernel(StepArrays.latent_moments)


class _Step(NamedTuple):
    """One step as a fit of its own."""

    specification: Specification
    settings: Settings
    observed: Observed
    outcome: Outcome


class TwoSteps(Procedure):
    """Each step is a plain fit. The estimates do not minimise the whole model's discrepancy."""

    def solve(
        self, plan: Plan, problem: Problem, observed: Observed, candidate: Candidate, wanted: Flag | bool
    ) -> Solution:
        (early, late), estimator, steps = candidate.steps, plan.method.estimator, steps_of(problem.model)
        first = super().solve(plan, pose(estimator, early.model, observed), observed, early, wanted)
        if steps.local:
            latent = steps.latent_moments(first.theta, observed.moments(problem.model.outline.present), observed.size)
            structural = pose(ML(), late.model, observed.exactly(latent))
        else:
            structural = pose(estimator, steps.with_measurement(late.model, problem.model, first.theta), observed)
        second = super().solve(plan, structural, observed, late, wanted & (first.status == Status.CONVERGED))
        return _joined(problem, first, second)

    def search(
        self, specification: Specification, settings: Settings, observed: Observed, first: np.ndarray | None = None
    ) -> Outcome:
        model, estimator = specification.padded.without_definitions(), settings.estimator
        early, late = (step.outcome for step in _search_steps(specification, settings, observed))
        sample = specification.pad(estimator.needed(observed))
        solution = _joined_in(estimator, model, sample, early.solution, late.solution)
        theta, scale, reference = map(steps_of(model).joined, early.start[:3], late.start[:3])
        return Outcome(solution, Start(theta, np.where(model.outline.free, scale, 1.0), reference))

    def warm_candidate(self, fitted: Fitted, *, compact: bool) -> Candidate:
        model, steps = fitted.specification.compact if compact else fitted.specification.padded, []
        for part, settings, sample, outcome in _search_steps(fitted.specification, fitted.settings, fitted.observed):
            analysis = replace(fitted.analysis, specification=part, settings=settings, observed=sample)
            step = super().warm_candidate(Fitted(analysis, outcome), compact=compact)
            steps.append(step._replace(model=step.model.without_definitions()))
        start = padded(start_at_solution(fitted), len(model.outline.free))
        return Candidate(model, start, procedure=self, steps=tuple(steps))

    def facts(self, fitted: Fitted) -> list[tuple[str, Any]]:
        return two_step_table(fitted.table).options.facts()

    def blocks(self, fitted: Fitted) -> Iterator[Block]:
        return report.blocks(fitted)

    def cautions(self, fitted: Fitted) -> Iterator[str]:
        return report.cautions(fitted)

    def own_constraints(self, fitted: Fitted) -> list[int]:
        return two_step_table(fitted.table).first.constraints


def _search_steps(specification: Specification, settings: Settings, observed: Observed) -> tuple[_Step, _Step]:
    """Solve each step as a single fit is solved. The second is not tried where the first leaves it nothing to fit."""
    table, model, family = two_step_table(specification.table), specification.padded, specification.family
    steps, part = steps_of(model), PathSpecification(family, table.first.table)
    first = _Step(part, settings, observed, Procedure().search(part, settings, observed))
    size, count = len(steps.second.outline.free), len(steps.second_constraints)
    measurement, failed = np.asarray(first.outcome.solution.theta), not first.outcome.converged
    if steps.local:
        sample = specification.pad(observed.moments_only()).moments(model.outline.present)
        latent = _latent_moments(steps, measurement, sample, observed.size)
        failed = failed or not (np.isfinite(latent.cov).all() and np.linalg.eigvalsh(latent.cov).min() > 0)
        part, observed = PathSpecification(registry.DEFAULT, table.second.table), observed.exactly(latent)
        settings = replace(settings, family=registry.DEFAULT, method=Method(ML()))
    else:
        values = ModelArrays.values(model, steps.joined(measurement, np.zeros(size)))
        part = PathSpecification(family, table.given_measurement(values.tolist()))
    if not failed:
        return first, _Step(part, settings, observed, Procedure().search(part, settings, observed))
    ending = np.array(Status.SINGULAR_MOMENTS), np.array(0), np.array(False)
    untried = Solution(np.zeros(size), np.array(np.nan), np.zeros(count), np.zeros(count, bool), *ending)
    start = Start(np.zeros(size), np.ones(size), np.zeros(size))
    return first, _Step(part, settings, observed, Outcome(untried, start))


def _joined(whole: Problem, first: Solution, second: Solution) -> Solution:
    """Return the solution of the whole model from those of its steps."""
    steps = steps_of(whole.model)
    theta = steps.joined(first.theta, second.theta)
    return Solution(
        theta=theta,
        discrepancy=whole.discrepancy(theta),
        multipliers=pick(jnp.concatenate([first.multipliers, second.multipliers]), steps.constraint_places),
        active=pick(jnp.concatenate([first.active, second.active]), steps.constraint_places),
        status=jnp.where(first.status == Status.CONVERGED, second.status, first.status),
        iterations=first.iterations + second.iterations,
        admissible=whole.model.admissible(theta),
        penalty=jnp.array(0.0),
    )


@Kernel
def _joined_in(
    estimator: Estimator, model: ModelArrays, observed: Observed, first: Solution, second: Solution
) -> Solution:
    return _joined(pose(estimator, model, observed), first, second)
