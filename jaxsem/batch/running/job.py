"""All that is needed to compute any replications of a study or draws of a bootstrap, on any machine."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol, Self, TypeAlias

import jax
import numpy as np

from jaxsem.batch.running.chunks import (
    Chunk,
    Reading,
    draw_chunk,
    estimate_chunk,
    seed_words,
    statistics_chunk,
)
from jaxsem.batch.running.looping import Looping
from jaxsem.batch.running.solving import ChunkSolver, HostSearch
from jaxsem.batch.samples import Drawer, Reader
from jaxsem.errors import JaxsemError
from jaxsem.families.needs import Need
from jaxsem.families.specification import PathSpecification
from jaxsem.inference.settings import Settings
from jaxsem.inference.significance.catalogue import Recipe
from jaxsem.inference.significance.difference import Difference
from jaxsem.inference.significance.references import Basis, Verdict
from jaxsem.inference.statistics.core import Statistic
from jaxsem.inference.statistics.standard_errors import defined, standard_errors, vcov
from jaxsem.inference.statistics.standardized import defined_from, row_values, standardized
from jaxsem.moments.observed import Observed
from jaxsem.pipeline.run import Plan, Result
from jaxsem.pytree import take
from jaxsem.solve.solver import Solution
from jaxsem.status import Status

#: Arrays with a row for each replication: `estimates`, `status` and `admissible`; `se` and `standardized` where
#: they are asked for; and with a column for each test, `statistic`, `df`, `df2` and `pvalue`.
Results: TypeAlias = dict[str, np.ndarray]
_TINY, _LONG, _LONG_IN_A_GRID = 100, 1000, 5000


class Batch(Protocol):
    """What the driver runs."""

    def of_size(self, total: int) -> Self: ...

    def looping(self, capacity: int | None = None) -> Looping: ...

    def run(self, seed: int, numbers: np.ndarray, capacity: int | None = None) -> Results: ...


def is_long(total: int, settings: Settings, cells: float = 1) -> bool:
    """Whether a batch repays programs that are compiled for its own model and sample size.

    A shorter one runs the padded programs that similar batches share, as the `cells` of one call do. The choice rests
    on the call alone, so that it always gives the same digits.
    """
    is_cheap = settings.moments.closed_form and not settings.estimator.needs_cases
    return total >= (_LONG_IN_A_GRID if is_cheap and cells > 1 else _LONG) or not settings.has(Need.MEAN_COV)


@dataclass(frozen=True)
class Job:
    """`template` is a sample without its moments, sizes and cases. `bytes_each` is the size of one sample."""

    drawer: Drawer
    reader: Reader
    template: Observed
    plan: Plan
    settings: Settings
    searches: tuple[HostSearch, ...]
    tests: tuple[Recipe | Difference, ...]
    bytes_each: int
    #: How many replications the whole batch has, which decides how much compiling is worth its time.
    total: int = 1
    #: Whether it is so short that it is evaluated with NumPy, if its samples are small.
    is_short: bool = False
    #: How many batches like it the call has.
    cells: float = 1
    #: The capacities for which the device's memory has run out.
    too_large: set[int] = field(default_factory=set)

    def of_size(self, total: int) -> Self:
        """Return the job for a whole batch of so many replications."""
        return replace(self, total=total, too_large=set())

    @property
    def repays_lock_step(self) -> bool:
        return self.total >= _LONG and is_long(self.total, self.settings, self.cells)

    @property
    def _keeps_gamma(self) -> bool:
        """Whether the estimator weighs by one Γ, which is then computed once. Fixed covariates may make it several."""
        has_covariates = any(np.any(candidate.model.outline.exogenous) for candidate in self.plan.candidates)
        return self.settings.estimator.weighs_by_gamma and (self.settings.moments.costly_gamma or not has_covariates)

    @property
    def _bytes_held(self) -> int:
        groups, moments = self.plan.candidates[0].model.outline.modelled.shape
        return self.bytes_each + self._keeps_gamma * 8 * groups * moments**2

    def looping(self, capacity: int | None = None) -> Looping:
        """Return how this machine runs the job, in chunks of its usual size or of `capacity`."""
        if self.is_short:
            return Looping.for_short_batch(self._bytes_held, self.total)
        return Looping.for_this_machine(self._bytes_held, capacity, self.total, self.repays_lock_step)

    def run(self, seed: int, numbers: np.ndarray, capacity: int | None = None) -> Results:
        """Compute the replications with these numbers. Each depends on the seed and its number alone.

        Whenever the device's memory runs out, the chunks are halved.
        """
        looping, chunks = self.looping(capacity), []
        while len(numbers):
            if looping.capacity not in self.too_large:
                try:
                    with looping.choosing_programs():
                        chunks.append(self._chunk(looping, seed, numbers[: looping.capacity]))
                    numbers = numbers[looping.capacity :]
                    continue
                except (jax.errors.JaxRuntimeError, MemoryError) as error:
                    if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
                        raise
                    self.too_large.add(looping.capacity)
            if (smaller := looping.halved()) is None:
                raise JaxsemError("The device has too little free memory for even one replication at a time.")
            looping = smaller
        return {name: np.concatenate([chunk[name] for chunk in chunks]) for name in chunks[0]}

    def _chunk(self, looping: Looping, seed: int, numbers: np.ndarray) -> Results:
        filled, slots = looping.deal(numbers)
        drawn = draw_chunk.on_device(looping, self.drawer, seed_words(seed), filled)
        weighing = (self.settings.estimator, self.template) if self._keeps_gamma else None
        reduced = estimate_chunk.on_device(looping, self.template.estimator, self.reader, filled >= 0, drawn, weighing)
        chunk, moments_status = Chunk(reduced, drawn), np.asarray(reduced.fit.status).max(1)
        usable = filled >= 0
        if self.settings.needs_saturated(self.searches[0].specification.table):
            usable &= moments_status == Status.CONVERGED
        reading = Reading(self.template, self.reader)
        has_enough = self._keeps_gamma or not self.settings.estimator.needs_cases
        samples = (Reading(replace(self.template, estimator=None)), Chunk(reduced)) if has_enough else (reading, chunk)
        solver = ChunkSolver(looping, self.settings, *samples, self.is_short and self.total < _TINY)
        solutions = tuple(map(partial(solver.solutions, usable=usable), self.plan.candidates, self.searches))
        solved = usable & (solutions[0].status == Status.CONVERGED)
        result = Result(solutions, statistics_chunk(looping, self.plan, reading, chunk, solved, solutions))
        return self._results(*take((result, np.asarray(reduced.size), usable, moments_status), slots))

    def _results(self, result: Result, sizes: np.ndarray, usable: np.ndarray, moments_status: np.ndarray) -> Results:
        specification, solution = self.searches[0].specification, result.solutions[0]
        status = np.where(usable, solution.status, moments_status)
        converged = status == Status.CONVERGED
        values: dict[Statistic, Any] = dict(zip(self.plan.wanted, result.statistics, strict=True))
        places, size = specification.places, solution.theta.shape[1]
        results = {}
        if defined not in values:
            assert isinstance(specification, PathSpecification)
            formulas, rows = specification.padded.defined_formulas, len(specification.table.rows)
            values[defined] = defined_from(formulas, values[row_values])
            results["standardized"] = np.hstack(
                [values[standardized][:, :rows], defined_from(formulas, values[standardized])]
            )
        results = {"estimates": np.hstack([solution.theta[:, places], values[defined]])} | results
        if standard_errors in values:
            results["se"] = np.hstack([values[standard_errors][:, places], values[standard_errors][:, size:]])
        if vcov in values:
            results["vcov"] = values[vcov].reshape(len(status), -1)
        if self.tests:
            # A test needs the saturated model, even where the estimates do not.
            results |= self._test_columns(result.solutions, sizes, values, moments_status == Status.CONVERGED)
        results = {name: np.where(converged[:, None], array, np.nan) for name, array in results.items()}
        return results | {"status": status.astype(np.int8), "admissible": converged & np.asarray(solution.admissible)}

    def _test_columns(
        self, solutions: Sequence[Solution], sizes: np.ndarray, values: Mapping[Statistic, Any], saturated: np.ndarray
    ) -> Results:
        multiplier, efficient = (sizes - self.template.conventions.unbiased).sum(1), self.settings.has_chi_square
        bases = []
        for solution, search in zip(solutions, self.searches, strict=True):
            discrepancy = np.where(solution.status == Status.CONVERGED, solution.discrepancy, np.nan)
            bases.append(Basis(discrepancy, search.df, multiplier, sizes.sum(1), sizes.shape[1], efficient))
        columns = []
        for test in self.tests:
            with np.errstate(all="ignore"):
                verdict = test(bases[0], values) if isinstance(test, Recipe) else test(bases[0], bases[1], values)
            known = saturated | (isinstance(test, Difference) and not test.needs)
            columns.append([np.where(known, np.array(part, float), np.nan) for part in _stored(verdict)])
        return dict(zip(("statistic", "df", "df2", "pvalue"), np.stack(columns, -1), strict=True))


def _stored(verdict: Verdict) -> tuple[Any, ...]:
    return verdict.statistic, verdict.df, verdict.df2, verdict.pvalue
