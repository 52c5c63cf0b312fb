"""Penalized fits over a sequence of strengths, as one compiled batch."""

from dataclasses import replace

import jax
from jax import lax

from jaxsem.compilation.kernel import Kernel
from jaxsem.estimators.criterion import Criterion
from jaxsem.linalg.mapping import jacobian_rows
from jaxsem.linalg.vech import MeanCov
from jaxsem.model.base import ModelArrays
from jaxsem.moments.equation import normal_deviance
from jaxsem.moments.observed import Observed
from jaxsem.pytree import Array
from jaxsem.sample.cases import Cases
from jaxsem.solve.problem import PenaltyTerms, Start
from jaxsem.solve.search import pose, solve_cold
from jaxsem.solve.solver import Solution
from jaxsem.status import Status


@Kernel
def solve_path(
    criterion: Criterion, model: ModelArrays, samples: Observed, start: Start, penalty: PenaltyTerms, strengths: Array
) -> tuple[Solution, Array, Array, Array]:
    """For each of the stacked `samples` and each strength: the solution, its admissibility, definitions and ḣ.

    Each strength starts from the solution at the one before.
    """

    def of_sample(observed: Observed) -> tuple[Solution, Array, Array, Array]:
        problem = pose(criterion, model, observed)

        def step(theta: Array, strength: Array) -> tuple[Array, tuple[Solution, Array, Array, Array]]:
            penalized = replace(problem, penalty=replace(penalty, strength=strength))
            found = solve_cold(criterion, penalized, start._replace(theta=theta))
            normals = jacobian_rows(penalized.constraints, found.theta).T
            theta = jax.numpy.where(found.status == Status.CONVERGED, found.theta, theta)
            return theta, (found, found.admissible, problem.model.defined(found.theta), normals)

        return lax.scan(step, start.theta, strengths)[1]

    return lax.map(of_sample, samples)


@Kernel
def held_out_deviance(model: ModelArrays, training: MeanCov, held_out: Cases, thetas: Array) -> Array:
    """For stacked folds and their paths `(folds, strengths, q)`, the summed normal deviance of the held-out cases."""

    def of_fold(fold: tuple[MeanCov, Cases, Array]) -> Array:
        sample, cases, path = fold
        return lax.map(
            lambda theta: jax.vmap(normal_deviance)(cases, model.given(sample).implied(theta)) @ cases.size, path
        )

    return lax.map(of_fold, (training, held_out, thetas))


@Kernel
def ridge_information(
    criterion: Criterion, model: ModelArrays, observed: Observed, penalty: PenaltyTerms, theta: Array
) -> Array:
    """The information, without and with a ridge: the trace of their ratio counts its parameters."""
    problem = pose(criterion, model, observed).anchored(theta)
    return jax.numpy.stack([problem.metric(theta), replace(problem, penalty=penalty).metric(theta)])
