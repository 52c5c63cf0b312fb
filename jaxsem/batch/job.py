"""All that is needed to compute any replications of a study, on any machine."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxsem.batch.looping import Looping
from jaxsem.batch.replication import (
    Member,
    OfReplication,
    Plan,
    Replicated,
    draw_chunk,
    estimate_chunk,
    fit_chunk,
    read_cases,
    warm_metric,
)
from jaxsem.batch.samples import Drawer
from jaxsem.inference.catalogue import Basis
from jaxsem.inference.references import Verdict
from jaxsem.inference.solved import Solved
from jaxsem.moments.base import MomentFit
from jaxsem.pytree import Static
from jaxsem.solve.penalties import Penalty
from jaxsem.solve.search import Restarts, padded, search_sample
from jaxsem.solve.solver import Solution
from jaxsem.solve.specification import Specification
from jaxsem.solve.starts import sign_reference
from jaxsem.status import Status

#: Arrays with a row for each replication: `estimates`, `status` and `admissible`; `se` and `standardized` where
#: asked for; and with a column for each test `statistic`, `df`, `df2` and `pvalue`.
Results = dict[str, np.ndarray]
#: A test of many replications, from each member's `Basis` and the ingredients.
BatchTest = Callable[[list[Basis], Mapping[Any, Any]], Verdict]
STANDARDIZED = OfReplication("standardized")


def seed_words(seed: int) -> np.ndarray:
    return np.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32)


def member_from(solved: Solved, penalty: Penalty | None = None) -> Member:
    """A model for batches, which start from this fit."""
    specification, criterion = solved.specification, replace(solved.method.criterion, optimizer=None)
    size, scale = len(specification.tight.outline.free), solved.outcome.start.scale
    start = solved.outcome.start._replace(
        theta=solved.theta, reference=sign_reference(solved.table, solved.theta, scale, markers_only=False)
    )
    observed = criterion.needed(solved.observed)
    roomy, tight = (
        None if penalty is None else penalty._terms(specification, model)
        for model in (solved.model, specification.tight)
    )
    metric = warm_metric(criterion, solved.model if penalty else solved.model.for_solver(), observed, start, roomy)
    restarts = Restarts.of(specification.starts(solved.sample), size)
    return Member(
        specification.tight, padded(start, size), metric._replace(inverse=metric.inverse[:size, :size]), restarts, tight
    )


@dataclass(frozen=True)
class Job:
    """`specifications` and `dfs` are those of the plan's members. `bytes_each` is the size of one sample."""

    drawer: Drawer
    plan: Plan
    specifications: tuple[Specification, ...]
    dfs: tuple[int, ...]
    tests: tuple[BatchTest, ...]
    bytes_each: int
    penalty: Penalty | None = None

    def run(self, seed: int, numbers: np.ndarray, capacity: int | None = None) -> Results:
        """The replications with these numbers. Each depends on the seed and its number alone."""
        looping = Looping.for_this_machine(self.bytes_each, capacity)
        chunks = [
            self._chunk(looping, seed, numbers[first : first + looping.capacity])
            for first in range(0, len(numbers), looping.capacity)
        ]
        return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}

    def _chunk(self, looping: Looping, seed: int, numbers: np.ndarray) -> Results:
        plan, (chunk, slots) = self.plan, looping.spread(numbers)
        wanted = chunk >= 0
        drawn = draw_chunk.on_device(looping, self.drawer, seed_words(seed), chunk)
        moments = estimate_chunk.on_device(looping, Static((plan.template.estimator,)), plan.reader, wanted, drawn)
        given = tuple(unsolved(member, looping.capacity) for member in plan.members)
        found = fit_chunk(looping, plan, wanted, drawn, moments, given)
        usable = wanted & (found.moments_status == Status.CONVERGED)

        def solve_from(place: int, theta: Any, doubtful: np.ndarray) -> Solution:
            members = list(plan.members)
            members[place] = members[place]._replace(start=members[place].start._replace(theta=theta))
            restarted = replace(plan, members=tuple(members))
            return fit_chunk(looping, restarted, doubtful, drawn, moments, given).solutions[place]

        failed = [
            member.restarts.needing_search(solution, usable, member.start.scale, partial(solve_from, place))
            for place, (member, solution) in enumerate(zip(plan.members, found.solutions, strict=True))
        ]
        if np.any(failed):
            samples, estimated = np.asarray(drawn), jax.tree.map(np.asarray, moments)
            for member, slot in zip(*np.nonzero(failed), strict=True):
                solution = self._solve_alone(
                    member, samples[slot], jax.tree.map(lambda leaf, at=slot: leaf[at], estimated)
                )
                for whole, part in zip(given[member], jax.tree.leaves(solution), strict=True):
                    whole[slot] = part[: whole.shape[1]] if whole.ndim > 1 else part
            again = np.any(failed, 0)
            redone = fit_chunk(looping, plan, again, drawn, moments, given)
            found = jax.tree.map(
                lambda new, old: np.where(again.reshape(-1, *[1] * (old.ndim - 1)), new, old), redone, found
            )
        return self._results(jax.tree.map(lambda leaf: leaf[slots], found))

    def _solve_alone(self, member: int, drawn: np.ndarray, moments: MomentFit) -> Solution:
        """What a single fit of this sample finds, from the sample's own start values and any further ones."""
        specification, criterion = self.specifications[member], self.plan.method.criterion
        cases = read_cases(self.plan.reader, drawn)
        observed = replace(self.plan.template, estimated=moments.moments, size=cases.size, cases=cases)
        starts = specification.starts(observed.moments(specification.roomy.outline.present))
        penalty = None if self.penalty is None else self.penalty._terms(specification)
        return search_sample(criterion, specification.roomy, observed, starts, penalty).solution

    def _results(self, found: Replicated) -> Results:
        specification, solution = self.specifications[0], found.solutions[0]
        status: Any = np.where(found.moments_status == Status.CONVERGED, solution.status, found.moments_status)
        converged = status == Status.CONVERGED
        values = dict(zip(self.plan.wanted, found.ingredients, strict=True))
        places = specification.places
        results = {"estimates": np.hstack([solution.theta[:, places], values["defined"]])}
        if "se" in values:
            results["se"] = np.hstack([values["se"][:, places], values["defined_se"]])
        if STANDARDIZED in values:
            results["standardized"] = values[STANDARDIZED]
        if self.tests:
            results |= self._test_columns(found, values, converged)
        results = {name: np.where(converged[:, None], array, np.nan) for name, array in results.items()}
        return results | {"status": status.astype(np.int8), "admissible": converged & solution.admissible}

    def _test_columns(self, found: Replicated, values: Mapping[Any, Any], converged: np.ndarray) -> Results:
        efficient, groups = self.plan.method.criterion.is_efficient, found.sizes.shape[1]
        multiplier, cases = (found.sizes - self.plan.template.lost).sum(1), found.sizes.sum(1)
        bases = []
        for solution, df in zip(found.solutions, self.dfs, strict=True):
            discrepancy = np.where(converged & (solution.status == Status.CONVERGED), solution.discrepancy, np.nan)
            bases.append(Basis(discrepancy, df, multiplier, cases, groups, efficient))
        with np.errstate(all="ignore"):
            verdicts = [test(bases, values) for test in self.tests]

        def column(verdict: Verdict, name: str) -> np.ndarray:
            return np.broadcast_to(np.array(getattr(verdict, name), float), converged.shape)

        names = ("statistic", "df", "df2", "pvalue")
        return {name: np.stack([column(verdict, name) for verdict in verdicts], 1) for name in names}


def unsolved(member: Member, capacity: int) -> Solution:
    """A chunk of solutions that are all left to the solver."""
    constraints = len(member.model.outline.inequality) + (
        len(member.penalty.terms) if member.penalty and member.penalty.lasso else 0
    )
    return Solution(
        theta=np.zeros((capacity, len(member.start.theta))),
        discrepancy=np.zeros(capacity),
        multipliers=np.zeros((capacity, constraints)),
        active=np.zeros((capacity, constraints), bool),
        status=np.full(capacity, int(Status.RUNNING)),
        iterations=np.zeros(capacity, int),
        admissible=np.zeros(capacity, bool),
        penalty=np.zeros(capacity),
    )
