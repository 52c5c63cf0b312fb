"""Single fits: the compiled pipeline run from each start that the search asks for."""

from dataclasses import replace

import numpy as np

from jaxsem.errors import JaxsemError, listing
from jaxsem.estimators.base import Estimator
from jaxsem.families.specification import Specification
from jaxsem.inference.analysis import Analysis
from jaxsem.inference.assessment.feasibility import constraints_contradict
from jaxsem.inference.fitted import Fitted
from jaxsem.inference.settings import Settings
from jaxsem.inference.statistics import standard_errors
from jaxsem.inference.statistics.core import Errors, Method
from jaxsem.model.formulas import constraint_text
from jaxsem.moments.observed import Observed
from jaxsem.pipeline.mixture.procedure import Mixing
from jaxsem.pipeline.procedure import Procedure
from jaxsem.pipeline.rotation.procedure import Rotating
from jaxsem.pipeline.run import Candidate
from jaxsem.pipeline.sam.procedure import TwoSteps
from jaxsem.solve.problem import Start
from jaxsem.solve.search import Outcome, padded
from jaxsem.solve.solver import Solution
from jaxsem.status import Status


def procedure_of(specification: Specification) -> Procedure:
    """Return how a model's estimates are found."""
    outline = specification.padded.outline
    if outline.steps is not None:
        return TwoSteps()
    if specification.table.classes > 1:
        return Mixing()
    return Rotating() if outline.blocks else Procedure()


def solve(
    specification: Specification, settings: Settings, observed: Observed, first: np.ndarray | None = None
) -> Outcome:
    """Search for the solution, whose factors are not yet rotated. `first` is a θ in place of the usual first start."""
    return procedure_of(specification).search(specification, settings, observed, first)


def fit(analysis: Analysis, first: np.ndarray | None = None) -> Fitted:
    """Fit the model to the sample."""
    fitted = Fitted(analysis, solve(analysis.specification, analysis.settings, analysis.observed, first))
    # More nodes are taken until the log likelihood is stable. The call then holds their number, for a saved file.
    chooses_nodes = "nodes" not in analysis.call.options
    while chooses_nodes and fitted.has_coarse_nodes and (finer := fitted.analysis.finer()) is not None:
        fitted = Fitted(finer, solve(finer.specification, finer.settings, finer.observed, fitted.theta))
    return procedure_of(fitted.specification).completed(fitted)


def refuse_contradiction(fitted: Fitted) -> None:
    """Refuse a model that failed because no values meet its constraints."""
    if fitted.status == Status.INFEASIBLE or (not fitted.converged and constraints_contradict(fitted)):
        constraints = [*map(constraint_text, fitted.table.constraints), *fitted.family.own_constraints]
        texts = listing(constraints) or "those of the model function"
        raise JaxsemError(f"The constraints contradict one another, or no values meet them all: {texts}.")


def fit_baseline(fitted: Fitted) -> Fitted:
    """Fit the independence model in the same way."""
    settings = replace(fitted.settings, random_starts=0, steps=None)
    analysis = replace(fitted.analysis, specification=fitted.specification.baseline(), settings=settings)
    known = fitted.family.baseline_solution(analysis.table, settings.estimator, analysis.observed)
    if known is None:
        return fit(analysis)
    start = padded(Start(known[0], np.ones(0), np.ones(0)), len(analysis.specification.padded.outline.free))
    discrepancy = np.array(np.nan if known[1] is None else known[1])
    ending = np.array(Status.CONVERGED), np.array(0), np.array(True)
    solution = Solution(start.theta, discrepancy, np.zeros(0), np.zeros(0, bool), *ending)
    baseline = Fitted(analysis, Outcome(solution, start))
    if known[1] is None:
        baseline.outcome = Outcome(solution._replace(discrepancy=baseline[standard_errors.discrepancy]), start)
    baseline.known |= {standard_errors.identified: True, standard_errors.equality_rank: 0}
    return baseline


def with_estimator(settings: Settings, estimator: Estimator) -> Settings:
    """Return settings that find this estimator's estimates with the built-in solver, and no errors or tests."""
    return replace(settings, method=Method(estimator), se=Errors.NONE, tests=(), optimizer=None)


def warm_candidate(fitted: Fitted, *, compact: bool = True) -> Candidate:
    """Return the model with this fit's solution and curvature, from which similar samples are quickly solved."""
    return procedure_of(fitted.specification).warm_candidate(fitted, compact=compact)
