"""One replication as a pure function, and the compiled stages that run a chunk of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsem.batch.generators import random
from jaxsem.batch.generators.custom import require_functions_unchanged
from jaxsem.batch.looping import Looping
from jaxsem.batch.samples import Drawer, Reader, Resampling
from jaxsem.compilation.kernel import Kernel
from jaxsem.estimators.criterion import Criterion
from jaxsem.estimators.losses import NormalLoss
from jaxsem.inference.difference import NESTED, at_general_estimate, at_restricted_estimate
from jaxsem.inference.ingredients import Inference, Ingredient, Method
from jaxsem.inference.standardized import standardized
from jaxsem.model.base import ModelArrays
from jaxsem.moments.base import MomentFit
from jaxsem.moments.observed import Observed
from jaxsem.pytree import Array, Static, pytree, select, static
from jaxsem.solve.descent import Metric
from jaxsem.solve.problem import PenaltyTerms, Problem, Start
from jaxsem.solve.search import Restarts, pose, solve_cold
from jaxsem.solve.solver import Solution, continue_from, metric_from
from jaxsem.status import Status


class Member(NamedTuple):
    """A model that each replication fits, with a solution and a metric from a typical sample."""

    model: ModelArrays
    start: Start
    metric: Metric
    restarts: Restarts
    penalty: PenaltyTerms | None = None


@dataclass(frozen=True)
class OfReplication:
    """An ingredient that is a property of `Replication`; with a `general` one, of the wider model's `Inference`."""

    name: str
    general: bool = False


@pytree
class Plan:
    """What each replication computes. `template` lacks the moments, sizes and cases.

    `members` are the model, then any wider one that it is compared with, whose `embedding` starts from the first
    one's implied moments. `standardizing` is the index for `standardized`.
    """

    method: Method
    template: Observed
    reader: Reader
    members: tuple[Member, ...]
    wanted: tuple[Any, ...] = static()
    embedding: Member | None = None
    standardizing: Array | None = None

    def observed(self, drawn: Array, moments: MomentFit) -> Observed:
        cases = self.reader.cases(drawn)
        return replace(self.template, estimated=moments.moments, size=cases.size, cases=cases)


class Replication:
    """The fits to one sample. A `given` solution whose status is not RUNNING takes the place of the solver's."""

    def __init__(self, plan: Plan, observed: Observed, usable: Array, given: tuple[Solution, ...]) -> None:
        self.plan, self.observed = plan, observed
        self.solutions, self.inferences = [], []
        for member, known in zip(plan.members, given, strict=True):
            problem = pose(plan.method.criterion, member.model, observed, member.penalty)
            if plan.method.criterion.optimizer is None and not problem.loss.reweighted:
                found = continue_from(problem, member.start, member.metric, usable & (known.status == Status.RUNNING))
            else:
                found = solve_cold(plan.method.criterion, problem, member.start)
            found = select(known.status == Status.RUNNING, found, known)
            found = found._replace(theta=problem.model.aligned(found.theta, member.start.reference))
            self.solutions.append(found)
            self.inferences.append(Inference(plan.method, problem, observed, found.theta, found.active))
        self.inference = self.inferences[0]

    def get(self, wanted: "Ingredient | OfReplication") -> Any:
        if isinstance(wanted, OfReplication):
            return self.inferences[1].get(wanted.name) if wanted.general else getattr(self, wanted.name)
        return self.inference.get(wanted)

    @cached_property
    def standardized(self) -> Array:
        return standardized(self.inference.model, self.plan.standardizing, self.inference.theta)  # type: ignore[arg-type]

    @cached_property
    def at_restricted_estimate(self) -> Array:
        member, implied = self.plan.embedding, self.inference.implied
        assert member is not None
        problem = Problem(member.model.given(implied), NormalLoss.of(implied), self.observed.weights)
        found = continue_from(problem, member.start, member.metric, self.solutions[0].status == Status.CONVERGED)
        return jnp.where(
            found.discrepancy < NESTED, at_restricted_estimate(self.inference, member.model, found.theta), jnp.nan
        )

    @cached_property
    def at_general_estimate(self) -> Array:
        return at_general_estimate(*self.inferences)


class Replicated(NamedTuple):
    """What one replication returns. `moments_status` is the worst of the groups'."""

    solutions: tuple[Solution, ...]
    moments_status: Array
    sizes: Array
    ingredients: list[Any]


def replicate(plan: Plan, drawn: Array, moments: MomentFit, given: tuple[Solution, ...]) -> Replicated:
    observed, status = plan.observed(drawn, moments), moments.status.max()
    one = Replication(plan, observed, status == Status.CONVERGED, given)
    return Replicated(tuple(one.solutions), status, observed.size, [one.get(name) for name in plan.wanted])


def key_of(seed: Array, number: Array) -> Array:
    """A replication's key, from the two 32-bit halves of the seed and its number alone."""
    return random.fold_in(jax.random.wrap_key_data(seed, impl="threefry2x32"), number)


@Kernel
def drawn_sample(drawer: Drawer, seed: Array, number: Array) -> Array:
    """One replication's resampled case numbers, or its generated rows."""
    require_functions_unchanged(drawer)
    key = key_of(seed, number)
    return drawer.rows(key) if isinstance(drawer, Resampling) else drawer.draw(key, number)


@Kernel
def draw_chunk(looping: Looping, drawer: Drawer, seed: Array, numbers: Array) -> Array:
    """The samples of the replications with these numbers; −1 marks an empty slot."""

    def draw(shared: tuple[Drawer, Array], number: Array) -> Array:
        return shared[0].draw(key_of(shared[1], number), number)

    return looping.map(draw, (drawer, seed), numbers >= 0, numbers)


@Kernel
def estimate_chunk(looping: Looping, estimator: Static, reader: Reader, wanted: Array, drawn: Array) -> MomentFit:
    """The samples' moments."""
    fit: Callable[..., MomentFit] = estimator.items[0].fit_groups
    return looping.map(lambda reader, one: fit(reader.cases(one)), reader, wanted, drawn)


@Kernel
def fit_chunk(
    looping: Looping, plan: Plan, wanted: Array, drawn: Array, moments: MomentFit, given: tuple[Solution, ...]
) -> Replicated:
    """The fits and their statistics."""
    return looping.map(replicate, plan, wanted, drawn, moments, given)


@Kernel
def read_cases(reader: Reader, drawn: Array) -> Any:
    """One sample as cases."""
    return reader.cases(drawn)


@Kernel
def warm_metric(
    criterion: Criterion, model: ModelArrays, observed: Observed, start: Start, penalty: PenaltyTerms | None
) -> Metric:
    """The inverse Hessian at a solution, or where that is not positive definite the inverse expected one."""
    problem = pose(criterion, model, observed, penalty).anchored(start.theta)
    expected = problem.metric(start.theta)
    both = jnp.stack([expected if penalty else problem.hessian(start.theta), expected])
    metrics = jax.lax.map(lambda matrix: metric_from(problem, matrix, start.theta, start.scale), both)
    best = jnp.isnan(metrics.inverse[0]).any().astype(int)
    return Metric(metrics.inverse[best], metrics.typical[best])
