"""Penalized fits over a sequence of strengths, as one compiled batch, with the criteria that choose among them."""

from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from jaxsem.arrays import Array, ParameterMatrix, Scalar, Theta
from jaxsem.compilation.kernel import Kernel
from jaxsem.errors import JaxsemError
from jaxsem.estimators.base import Estimator
from jaxsem.families.needs import Need
from jaxsem.inference.analysis import Analysis
from jaxsem.inference.statistics.core import Inference, Method
from jaxsem.inference.statistics.standard_errors import defined
from jaxsem.linalg.mapping import jacobian_rows
from jaxsem.linalg.vech import MeanCov
from jaxsem.model.base import ModelArrays
from jaxsem.moments.equation import normal_deviance
from jaxsem.moments.first_stage import fit_moments
from jaxsem.moments.observed import Observed
from jaxsem.pipeline.run import Candidate, Plan, Result, run
from jaxsem.pytree import stack, take
from jaxsem.sample.cases import GroupedCases
from jaxsem.sample.design import Clustered
from jaxsem.solve.problem import PenaltyTerms, pose
from jaxsem.solve.search import Outcome, padded
from jaxsem.status import Status

_STRENGTHS = 40
_with_counts = Kernel(GroupedCases.with_counts)


class Path:
    """The fits at each of the `strengths`, downwards. By default those span the range in which the penalty matters."""

    def __init__(self, analysis: Analysis, strengths: Sequence[float] | None) -> None:
        assert analysis.penalty is not None
        self._analysis, self._terms, self._model = analysis, analysis.penalty, analysis.specification.padded
        self._observed = analysis.specification.pad(analysis.observed)
        starts = analysis.specification.starts(self._observed)
        self._start = padded(starts.first, len(self._model.outline.free))
        self.strengths = self._default_strengths() if strengths is None else np.unique(strengths)[::-1].copy()
        (self._solutions,), (self._defined, self._normals) = take(self._solve([self._observed], self.strengths), 0)
        self.converged = np.asarray(self._solutions.status == Status.CONVERGED)
        #: Which of a lasso's terms are zero. They follow the model's own constraints.
        self.zeroed = np.asarray(self._solutions.active[:, len(self._model.outline.inequality) :])

    def outcome(self, place: int) -> Outcome:
        return Outcome(take(self._solutions, place), self._start)

    @property
    def estimates(self) -> np.ndarray:
        """The free rows and the defined parameters at each strength."""
        return np.hstack([self._solutions.theta[:, self._analysis.specification.places], self._defined])

    def criteria(self) -> dict[str, np.ndarray]:
        """Return the statistic, the effective number of parameters, the number of zeros, and BIC."""
        observed = self._observed
        npar = np.array([self._effective_parameters(k) if done else np.nan for k, done in enumerate(self.converged)])
        chisq = np.where(self.converged, observed.multiplier * self._solutions.discrepancy, np.nan)
        bic = chisq + np.log(observed.size.sum()) * npar
        name = "chisq" if self._analysis.settings.has(Need.MOMENTS) else "deviance"
        return {name: chisq, "npar": npar, "zeros": self.zeroed.sum(1), "bic": bic}

    def cross_validate(self, folds: int, seed: int) -> dict[str, np.ndarray]:
        """Return the mean deviance of a held-out case, and its standard error."""
        observed, present = self._observed, self._model.outline.present
        settings = self._analysis.settings
        settings.require("Cross-validation", Need.MEAN_COV if settings.has(Need.MOMENTS) else Need.CASES)
        if observed.cases is None:
            raise JaxsemError("Cross-validation needs raw data; use criterion='bic'.")
        fold_of = np.full((len(present), observed.cases.longest), -1)
        for of_group, drawn in zip(fold_of, self._folds(folds, seed), strict=True):
            of_group[: len(drawn)] = drawn
        training, held_out = [], []
        for fold in range(folds):
            cases = _counted(observed.cases, 1.0 * ((fold_of >= 0) & (fold_of != fold)))
            stage = fit_moments(observed.estimator, cases)
            if stage.status.any() and settings.needs_saturated(self._analysis.table):
                raise JaxsemError(
                    "Without one fold, the moments cannot be estimated. Use more folds, or criterion='bic'."
                )
            training.append(observed.of_cases(cases, stage.moments))
            held_out.append(_counted(cases, 1.0 * (fold_of == fold)))
        (solution,) = self._solve(training, self.strengths).solutions
        model = self._model.without_definitions()
        if settings.has(Need.MOMENTS):
            samples = stack([sample.moments(present) for sample in training])
            cases = stack([cases.resized(present.shape[1]) for cases in held_out])
            deviance = _held_out_deviance(model, samples, cases, solution.theta)
        else:
            others = stack([observed.of_cases(cases, observed.estimated) for cases in held_out])
            deviance = _discrepancies(settings.estimator, model, others, solution.theta)
        deviance = np.where(solution.status == Status.CONVERGED, deviance, np.nan)
        return {"cv": np.where(self.converged, deviance.mean(0), np.nan), "cv_se": deviance.std(0, ddof=1) / folds**0.5}

    def _folds(self, folds: int, seed: int) -> list[np.ndarray]:
        """Return each case's fold. Folds are drawn within groups, or by whole clusters within strata."""
        sizes, survey = self._analysis.observed.size.astype(int), self._analysis.survey
        if survey and survey.has_clusters:
            drawn = [survey.shuffled_clusters(seed)[numbers] % folds for numbers in survey.clusters]
            if min(len(np.unique(numbers)) for numbers in drawn) < folds:
                raise JaxsemError(f"There are too few clusters for each of {folds} folds to have some of every group.")
            return drawn
        if folds > sizes.min():
            raise JaxsemError(f"{folds} folds are more than the {sizes.min()} cases of the smallest group.")
        generator = np.random.default_rng(seed)
        return [generator.permutation(size) % folds for size in sizes]

    def _solve(self, samples: list[Observed], strengths: np.ndarray) -> Result:
        settings, candidate = self._analysis.settings, Candidate(self._model, self._start, None, self._terms)
        plan = Plan(Method(settings.estimator), (candidate,), (defined, _penalized_normals), settings.optimizer)
        return _along_path(plan, stack([settings.estimator.needed(sample) for sample in samples]), strengths)

    def _default_strengths(self) -> np.ndarray:
        """They end three decades below the strength at which a lasso has made all its zeros."""
        terms, outline = self._terms.terms, self._model.outline
        source = outline.source[terms[terms < len(outline.source)]]
        unit = np.median(self._start.scale[source] if len(source) else self._start.scale[outline.free])
        if not self._terms.lasso:
            return np.geomspace(1e2, 1e-3, _STRENGTHS) / unit**2
        # The zeros' multipliers say how strong the lasso must be. A whole path of one strength compiles nothing new.
        (overwhelming,) = self._solve([self._observed], np.full(_STRENGTHS, 1e2 / unit)).solutions
        largest = np.abs(overwhelming.multipliers[0, -1, -len(terms) :]).max()
        is_known = overwhelming.status[0, -1] == Status.CONVERGED and largest > 0
        return np.geomspace(1.001, 1e-3, _STRENGTHS) * (largest if is_known else 1 / unit)

    def _effective_parameters(self, place: int) -> float:
        """A lasso's zeros count as constraints (Zou et al., 2007). A ridge counts the trace of its shrinkage."""
        from scipy.linalg import null_space

        free, scale, solution = self._model.outline.free, self._start.scale, take(self._solutions, place)
        normals = (self._normals[place][solution.active] * scale)[:, free]
        lengths = np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
        basis = null_space(normals / lengths, 1e-8) if len(normals) else np.eye(int(free.sum()))
        if self._terms.lasso:
            return basis.shape[1]
        basis, terms = basis * scale[free, None], replace(self._terms, strength=np.array(self.strengths[place]))
        both = _information(self._analysis.settings.estimator, self._model, self._observed, terms, solution.theta)
        plain, penalized = (basis.T @ matrix[free][:, free] @ basis for matrix in both)
        return float(np.trace(np.linalg.lstsq(penalized, plain)[0]))


def _penalized_normals(inference: Inference) -> Float[Array, "r q"]:
    """ḣ of the model's constraints, followed by a lasso's terms."""
    return jacobian_rows(inference.problem.constraints, inference.theta).T


def _counted(cases: GroupedCases, counts: np.ndarray) -> GroupedCases:
    """Return the cases with other counts. Only clusters need a compiled program for that."""
    return (_with_counts if isinstance(cases.stacks[0].design, Clustered) else GroupedCases.with_counts)(cases, counts)


@Kernel
def _along_path(plan: Plan, samples: Observed, strengths: Float[Array, " strengths"]) -> Result:
    """Run the plan for each of the stacked `samples` and each strength, from the solution at the strength before."""
    (given,) = plan.candidates
    start, penalty = given.start, given.penalty
    assert penalty is not None

    def of_sample(observed: Observed) -> Result:
        def step(theta: Theta, strength: Scalar) -> tuple[Theta, Result]:
            candidate = Candidate(given.model, start._replace(theta=theta), None, replace(penalty, strength=strength))
            result = run(replace(plan, candidates=(candidate,)), observed)
            return jnp.where(result.solutions[0].status == Status.CONVERGED, result.solutions[0].theta, theta), result

        return lax.scan(step, start.theta, strengths)[1]

    return lax.map(of_sample, samples)


@Kernel
def _held_out_deviance(
    model: ModelArrays, training: MeanCov, held_out: GroupedCases, thetas: Float[Array, "folds strengths q"]
) -> Float[Array, "folds strengths"]:
    """Return the mean normal deviance of each fold's held-out cases along its path."""

    def of_fold(fold: tuple[MeanCov, GroupedCases, Array]) -> Array:
        sample, cases, path = fold
        shares = cases.size / cases.size.sum()
        return lax.map(lambda theta: cases.map(normal_deviance, model.given(sample).implied(theta)) @ shares, path)

    return lax.map(of_fold, (training, held_out, thetas))


@Kernel
def _discrepancies(
    estimator: Estimator, model: ModelArrays, samples: Observed, thetas: Float[Array, "folds strengths q"]
) -> Float[Array, "folds strengths"]:
    """Return the discrepancy of each fold's held-out cases along its path, where that is their mean deviance."""

    def of_fold(fold: tuple[Observed, Array]) -> Array:
        problem = pose(estimator, model, fold[0])
        return lax.map(lambda theta: problem.anchored(theta).discrepancy(theta), fold[1])

    return lax.map(of_fold, (samples, thetas))


@Kernel
def _information(
    estimator: Estimator, model: ModelArrays, observed: Observed, penalty: PenaltyTerms, theta: Theta
) -> tuple[ParameterMatrix, ParameterMatrix]:
    """Return the information without the penalty and with it."""
    problem = pose(estimator, model, observed).anchored(theta)
    return problem.metric(theta), replace(problem, penalty=penalty).metric(theta)
