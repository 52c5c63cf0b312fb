"""The ML estimates of the independence model, which are the sample's own moments."""

import numpy as np

from jaxsem.linalg.units import correlations
from jaxsem.linalg.vech import MeanCov
from jaxsem.solve.problem import Start
from jaxsem.solve.search import Outcome, padded
from jaxsem.solve.solver import Solution
from jaxsem.solve.specification import Specification
from jaxsem.status import Status


def independence_outcome(specification: Specification, sample: MeanCov, weights: np.ndarray) -> Outcome:
    """What the solver would find for the table of `independence_table`."""
    table = specification.table
    place = {name: number for number, name in enumerate(table.observed)}
    theta = [
        sample.cov[row.group, place[row.lhs], place[row.rhs]] if row.rhs else sample.mean[row.group, place[row.lhs]]
        for row in table.free_rows
    ]
    observed = correlations(sample.cov)
    covariates = np.array([[name in group.covariates for name in table.observed] for group in table.groups])
    implied = np.where(covariates[:, None] & covariates[..., None], observed, np.eye(len(place)))
    discrepancy = weights @ (np.linalg.slogdet(implied)[1] - np.linalg.slogdet(observed)[1])
    start = padded(Start(np.array(theta), np.ones(0), np.ones(0)), len(specification.roomy.outline.free))
    ending = np.array(Status.CONVERGED), np.array(0), np.array(True)
    solution = Solution(start.theta, discrepancy, np.zeros(0), np.zeros(0, bool), *ending)
    return Outcome(solution, start)
