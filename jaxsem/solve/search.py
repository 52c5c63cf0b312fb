"""One fit from a cold start: the compiled solver, and further starts where it fails."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from jaxsem.compilation.kernel import Kernel
from jaxsem.estimators.criterion import Criterion
from jaxsem.model.base import ModelArrays
from jaxsem.moments.observed import Observed
from jaxsem.pytree import Array
from jaxsem.solve.optimizers import minimize_with
from jaxsem.solve.problem import PenaltyTerms, Problem, Start
from jaxsem.solve.solver import Solution, minimize
from jaxsem.status import Status

# From here on the solver's time is in matrix products, and optimizing the rest costs more than a few fits gain by it.
_MANY_VARIABLES = 64


class StartValues(Protocol):
    """A first start, and others to try."""

    first: Start

    def with_markers_reversed(self) -> Iterator[Start]: ...

    def others(self) -> Iterator[Start]: ...

    def remeasured(self, theta: np.ndarray) -> Start | None:
        """A start at a solution, if the natural units may be quite different there."""


class Outcome(NamedTuple):
    """A solution, whether it is admissible, and the start that led to it."""

    solution: Solution
    admissible: Array
    start: Start

    @property
    def converged(self) -> bool:
        return bool(self.solution.status == Status.CONVERGED)


def pose(criterion: Criterion, model: ModelArrays, observed: Observed, penalty: PenaltyTerms | None = None) -> Problem:
    """The problem of fitting a model to a sample."""
    loss = criterion.loss(observed, model.outline)
    return Problem(model.given(loss.sample), loss, observed.weights, penalty)


def solve_cold(criterion: Criterion, problem: Problem, start: Start) -> Solution:
    if criterion.optimizer is None:
        return minimize(problem, start)
    return minimize_with(criterion.optimizer, problem, start)


@Kernel
def solve(
    criterion: Criterion, model: ModelArrays, observed: Observed, start: Start, penalty: PenaltyTerms | None
) -> tuple[Solution, Array]:
    """The solution from one start, and whether it is admissible."""
    problem = pose(criterion, model, observed, penalty)
    solution = solve_cold(criterion, problem, start)
    return solution, problem.model.admissible(solution.theta)


_solve_unoptimized = Kernel(solve.function, optimized=False)


def padded(start: Start, size: int) -> Start:
    """A start for a θ of `size` elements."""
    theta, scale, reference = np.zeros(size), np.ones(size), np.zeros(size)
    for whole, part in zip((theta, scale, reference), start, strict=True):
        whole[: len(part)] = part[:size]
    return Start(theta, scale, reference)


def search(
    criterion: Criterion,
    model: ModelArrays,
    observed: Observed,
    starts: StartValues,
    penalty: PenaltyTerms | None = None,
) -> Outcome:
    """Solve from the first start. If that fails or is inadmissible, keep the lowest minimum from further ones."""
    model = model.for_solver() if penalty is None else model
    observed = criterion.needed(observed)
    in_products = observed.variables >= _MANY_VARIABLES and not criterion.needs_cases and criterion.optimizer is None
    program = _solve_unoptimized if in_products else solve

    def attempt(start: Start) -> Outcome:
        start = padded(start, len(model.outline.free))
        return Outcome(*program(criterion, model, observed, start, penalty), start)

    def better(best: Outcome, other: Outcome) -> Outcome:
        if not other.converged:
            return other if best.solution.status == Status.BAD_START else best
        lower = other.solution.discrepancy < best.solution.discrepancy * (1 - 1e-8) - 1e-12
        return other if lower or not best.converged else best

    best = attempt(starts.first)
    if criterion.optimizer is not None and best.solution.status != Status.BAD_START:
        return best
    if not (best.converged and best.admissible):
        for start in starts.with_markers_reversed():
            best = better(best, attempt(start))
    # Least squares can have several minima where a model fits badly, so it always gets a second start.
    if not (best.converged and criterion.is_likelihood):
        for start in starts.others():
            if (best := better(best, attempt(start))).converged:
                break
    if best.converged and (again := starts.remeasured(best.solution.theta)) is not None:
        solution, admissible, start = attempt(again)
        return Outcome(solution._replace(iterations=solution.iterations + best.solution.iterations), admissible, start)
    return best
