"""A mixture's best maximum: heats of random starts, until the best value has been reached several times."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxsem.arrays import Flag, Scalar
from jaxsem.compilation.kernel import Kernel
from jaxsem.errors import listing
from jaxsem.estimators.base import Estimator
from jaxsem.families.specification import Specification
from jaxsem.inference.fitted import Fitted
from jaxsem.inference.mixture import classes
from jaxsem.inference.settings import Settings
from jaxsem.model.classes import ClassModel
from jaxsem.moments.observed import Observed
from jaxsem.pipeline.mixture import heats
from jaxsem.pipeline.mixture.heats import STARTS_PER_FINALIST, RandomStarts
from jaxsem.pipeline.procedure import Procedure, start_at_solution
from jaxsem.pipeline.run import Candidate, Plan
from jaxsem.pytree import take
from jaxsem.report import Block, Table
from jaxsem.solve.problem import Problem, Start, pose
from jaxsem.solve.search import Minimum, Outcome, padded
from jaxsem.solve.solver import Solution
from jaxsem.status import Status

_HEAT, _MOST_HEATS = 20, 100
#: How often the best maximum is to be reached.
_ENOUGH = 4
# One program runs up to so many heats, while their starts, classes and cases have no larger a product.
_AT_ONCE, _NUMBERS_AT_ONCE = 5, 1 << 19
# Two maxima are the same if their log likelihoods differ by less than this.
_SAME_LOGLIK = 2e-3


@Kernel
def _heats(
    estimator: Estimator, candidate: Candidate, observed: Observed, keeps_start: Flag, best: Scalar
) -> tuple[Solution, Any]:
    """Return the finalists, and whether the classes of each can be put in order of their shares."""
    problem = pose(estimator, candidate.model, observed)
    finalists = heats.finalists(problem, candidate.start, candidate.random, observed.size.sum(), keeps_start, best)
    return finalists, jax.vmap(lambda theta: heats.by_share(problem, theta)[1])(finalists.theta)


@Kernel
def _in_order(estimator: Estimator, candidate: Candidate, observed: Observed, end: Solution, like: Any) -> Solution:
    return heats.in_order(pose(estimator, candidate.model, observed), candidate.start, end, like)


@dataclass(frozen=True)
class Mixing(Procedure):
    """A single fit numbers its classes by falling share. A batch runs one heat, and numbers them as its fit does."""

    def solve(
        self, plan: Plan, problem: Problem, observed: Observed, candidate: Candidate, wanted: Flag | bool
    ) -> Solution:
        finalists = heats.finalists(problem, candidate.start, candidate.random, observed.size.sum(), True)
        return take(finalists, finalists.discrepancy.argmin())

    def labelled(self, problem: Problem, solution: Solution, start: Start) -> Solution:
        return heats.in_order(problem, start, solution, start.theta)

    def search(
        self, specification: Specification, settings: Settings, observed: Observed, first: np.ndarray | None = None
    ) -> Outcome:
        model, observed = specification.padded.without_definitions(), settings.estimator.needed(observed)
        assert isinstance(model, ClassModel)
        alike = padded(specification.starts(observed).first, len(model.outline.free))
        candidate = Candidate(model, alike if first is None else alike._replace(theta=first))
        has_start = first is not None or any(row.start is not None for row in specification.table.rows)
        same = 2 * _SAME_LOGLIK / float(observed.size.sum())
        finalists, is_sortable = _searched(candidate, alike, settings, observed, has_start, same)
        values, is_converged = finalists.discrepancy, finalists.status == Status.CONVERGED
        best = take(finalists, np.lexsort((values, ~is_converged, ~is_sortable, values > values.min() + same))[0])
        if np.isfinite(best.discrepancy) and not (model.has_own_ascent and best.status == Status.CONVERGED):
            # The solver makes sure that this is no saddle, and names any parameters that diverge.
            polished = Procedure().attempt(Candidate(model, alike._replace(theta=best.theta)), settings, observed)
            best = polished._replace(iterations=best.iterations + polished.iterations)
        solution, minima = _in_order(settings.estimator, candidate, observed, best, first), _minima(finalists, same)
        return Outcome(solution, alike, tuple(minima), len(values) * STARTS_PER_FINALIST)

    def warm_candidate(self, fitted: Fitted, *, compact: bool) -> Candidate:
        model, count = fitted.specification.compact, fitted.table.classes
        starts = -(-(fitted.settings.random_starts or max(10 * count, _HEAT)) // STARTS_PER_FINALIST)
        uniform = np.random.default_rng(0).random((1, starts * STARTS_PER_FINALIST, count, 3))
        random = RandomStarts(fitted.specification.starts(fitted.observed).first.theta, uniform)
        return Candidate(model, start_at_solution(fitted), procedure=self, random=random)

    def facts(self, fitted: Fitted) -> list[tuple[str, Any]]:
        outcome = fitted.outcome
        reached = outcome.minima[0].starts if outcome.minima else 0
        finalists = outcome.tried // STARTS_PER_FINALIST
        starts = [("Random starts", outcome.tried), ("  run to the end", finalists), ("  at the best maximum", reached)]
        return [("Latent classes", fitted.table.classes), *starts]

    def blocks(self, fitted: Fitted) -> Iterator[Block]:
        table = classes.classification(fitted).rename(columns=lambda number: f"P({number})")
        shown = pd.concat([classes.class_table(fitted)[["share", "assigned"]], table], axis=1)
        yield Table(shown, "Classes, and the mean probabilities of the cases assigned to each", index=True)

    def cautions(self, fitted: Fitted) -> Iterator[str]:
        minima, tried = fitted.outcome.minima, fitted.outcome.tried
        if minima and minima[0].starts < min(_ENOUGH, tried // _HEAT + 1):
            advice = "Raise rstarts, or use fewer classes."
            if 2 * sum(one.starts for one in minima) < tried // STARTS_PER_FINALIST:
                advice = (
                    "From most a class collapsed onto a few cases or one value, as it does on coarse scores. Hold the "
                    "variances equal with class_equal=['residuals'], or take the variables as ordinal."
                )
            reached = f"Only {minima[0].starts} of {tried} starts reached the best maximum"
            yield f"{reached}, so there may be a better one. {advice}"
        if names := [fitted.describe(row) for row in classes.on_boundary(fitted)]:
            yield (
                f"These thresholds are on their boundary, since a category is empty in a class: {listing(names)}. "
                "The standard errors take them as known."
            )

        if names := [fitted.describe(row) for row in classes.separated(fitted)]:
            yield (
                f"These slopes grow without bound, since some values of the predictor never occur in a class: "
                f"{listing(names)}. Their estimates and errors mean nothing."
            )

    def own_constraints(self, fitted: Fitted) -> list[int]:
        return list(range(len(fitted.table.constraints), len(fitted.model.outline.inequality)))


class Unnumbered(Mixing):
    """For a batch that wants the likelihood alone, which has settled even where parameters creep along a ridge."""

    def labelled(self, problem: Problem, solution: Solution, start: Start) -> Solution:
        has_settled = (solution.status == Status.ITERATION_LIMIT) & jnp.isfinite(solution.discrepancy)
        return solution._replace(status=jnp.where(has_settled, Status.CONVERGED, solution.status))


def _searched(
    candidate: Candidate, alike: Start, settings: Settings, observed: Observed, has_start: bool, same: float
) -> tuple[Solution, np.ndarray]:
    """Run heats until they are enough, and return what all of them gave."""
    model: Any = candidate.model
    fewest, most = (2 * model.classes, _MOST_HEATS) if model.has_own_ascent else (1 + model.classes, _MOST_HEATS // 4)
    if settings.random_starts:
        fewest = most = -(-settings.random_starts // _HEAT)
    room = np.clip(_NUMBERS_AT_ONCE // (_HEAT * model.classes * observed.rows.longest), 1, _AT_ONCE)
    at_once = max(count for count in range(1, room + 1) if fewest % count == 0)
    generator, best, parts = np.random.default_rng(settings.seed or 0), np.array(np.inf), list[Any]()
    for done in range(at_once, most + at_once, at_once):
        random = RandomStarts(alike.theta, generator.random((at_once, _HEAT, model.classes, 3)))
        keeps_start = np.array(has_start and not parts)
        parts.append(_heats(settings.estimator, candidate._replace(random=random), observed, keeps_start, best))
        parts = [jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)]
        ((finalists, is_sortable),) = parts
        best = np.array(finalists.discrepancy.min())
        at_best = np.isfinite(best) & (finalists.discrepancy <= best + same)
        # Where only class 1 has a factor's mean at zero, which class that is depends on the start.
        enough = _ENOUGH if is_sortable[at_best].any() else 8 * model.classes
        # A maximum that was first reached late is a rare one, and there may be rarer ones: the search goes on as long.
        if done >= fewest and at_best.sum() >= enough and at_best.size >= 2 * at_best.argmax():
            break
    return finalists, is_sortable


def _minima(finalists: Solution, same: float) -> Iterator[Minimum]:
    values, admissible = finalists.discrepancy, finalists.admissible
    left = np.isfinite(values)
    while left.any():
        members = left & (values <= values[left].min() + same)
        yield Minimum(float(values[members].min()), bool(admissible[members].any()), int(members.sum()))
        left &= ~members
