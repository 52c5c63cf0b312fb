"""Solve one model in all the samples of a chunk: from its warm start, and by a search where that leaves any doubt."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool

from jaxsem.arrays import resized
from jaxsem.batch.running.chunks import Chunk, Reading, Slots, read_cases, solve_chunk
from jaxsem.batch.running.looping import Looping
from jaxsem.compilation.kernel import expecting
from jaxsem.families.specification import Specification
from jaxsem.inference.fitted import Fitted
from jaxsem.inference.settings import Settings
from jaxsem.inference.statistics.core import Method
from jaxsem.pipeline.fitting import solve
from jaxsem.pipeline.run import Candidate, Plan
from jaxsem.pytree import take
from jaxsem.solve.search import Restarts
from jaxsem.solve.solver import Solution
from jaxsem.status import Status

Mask = Bool[np.ndarray, " capacity"]


class HostSearch(NamedTuple):
    """What the host keeps of one of the plan's candidates, to solve a hard sample as a single fit would."""

    specification: Specification
    restarts: Restarts
    df: int

    @classmethod
    def of(cls, fitted: Fitted, candidate: Candidate) -> Self:
        if candidate.random is not None:
            return cls(fitted.specification, Restarts(np.array(False), np.zeros((0, 0))), fitted.basis.df)
        starts = fitted.specification.starts(fitted.observed, fitted.settings.random_starts)
        return cls(fitted.specification, Restarts.of(starts, len(candidate.start.theta)), fitted.basis.df)


@dataclass(frozen=True)
class ChunkSolver:
    """The samples of a chunk, with no more of them than the estimator needs."""

    looping: Looping
    settings: Settings
    reading: Reading
    chunk: Chunk
    #: Whether the batch is so small that a search of some samples does not repay compiling.
    is_tiny: bool

    def solutions(self, candidate: Candidate, search: HostSearch, usable: Mask) -> Solution:
        """Return what a single fit would find in each `usable` sample."""
        capacity, start = self.looping.capacity, candidate.start
        slots = Slots(usable, np.arange(capacity), np.tile(start.theta, (capacity, 1)), _unsolved(candidate, capacity))
        solutions, restarted = self._solved(candidate, slots), partial(self._restarted, candidate, slots)
        doubtful = search.restarts.needing_search(solutions, usable, start.scale, restarted)
        if not doubtful.any():
            return solutions
        on_host = jax.tree.map(np.asarray, self.chunk)
        for slot in np.flatnonzero(doubtful):
            solution = self._searched(search, take(on_host, slot))
            for whole, part in zip(jax.tree.leaves(slots.given), jax.tree.leaves(solution), strict=True):
                whole[slot] = resized(part, whole.shape[1]) if whole.ndim > 1 else part
        # The batch's own program aligns the signs and the classes of what was searched.
        searched = self._solved(candidate, slots._replace(wanted=doubtful))
        return jax.tree.map(lambda new, old: np.where(doubtful, new.T, old.T).T, searched, solutions)

    def _solved(self, candidate: Candidate, slots: Slots) -> Solution:
        plan = Plan(Method(self.settings.estimator), (candidate,), optimizer=self.settings.optimizer)
        return solve_chunk(self.looping, plan, self.reading, self.chunk, slots)

    def _restarted(self, candidate: Candidate, usual: Slots, thetas: np.ndarray, wanted: Mask) -> Iterator[Solution]:
        """Solve a few samples from several starts, side by side in the slots that the others leave empty."""
        while len(thetas):
            copies = self.looping.copies(wanted, len(thetas))
            slots = jax.tree.map(np.copy, usual._replace(wanted=np.zeros_like(wanted)))
            slots.wanted[copies], slots.sample[copies] = True, np.flatnonzero(wanted)
            slots.start[copies], thetas = thetas[: len(copies), None], thetas[len(copies) :]
            yield from map(partial(take, self._solved(candidate, slots)), copies)

    def _searched(self, search: HostSearch, slot: Chunk) -> Solution:
        """Search one sample. A start that diverges takes thousands of steps, so that is compiled without padding."""
        (template, reader), estimator, specification = self.reading, self.settings.estimator, search.specification
        observed = Reading(template)(slot)
        if reader is not None:
            observed = replace(observed, cases=read_cases(reader, slot.drawn))
        if self.is_tiny and not search.restarts.always:
            return solve(specification, self.settings, observed).solution
        if not (estimator.needs_cases or estimator.has_dense_weight):
            observed = replace(observed.moments_only(), estimated=specification.trim(observed.unscaled))
            specification = specification.unpadded
        with expecting(math.inf):
            return solve(specification, self.settings, observed).solution


def _unsolved(candidate: Candidate, capacity: int) -> Solution:
    """Return a chunk of solutions that are all left to the solver."""
    penalty = candidate.penalty
    constraints = len(candidate.model.outline.inequality) + (len(penalty.terms) if penalty and penalty.lasso else 0)
    return Solution(
        theta=np.zeros((capacity, len(candidate.start.theta))),
        discrepancy=np.zeros(capacity),
        multipliers=np.zeros((capacity, constraints)),
        active=np.zeros((capacity, constraints), bool),
        status=np.full(capacity, int(Status.RUNNING)),
        iterations=np.zeros(capacity, int),
        admissible=np.zeros(capacity, bool),
        penalty=np.zeros(capacity),
    )
