"""The power of a study: which of its replications reject that a parameter is zero, or reject a model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxsem.batch.running.driver import Running, run
from jaxsem.batch.running.inner_bootstrap import AGAINST_ZERO, child_seed
from jaxsem.batch.running.job import Job, Results
from jaxsem.batch.studies.design import StudyDesign
from jaxsem.batch.studies.performance import share_of
from jaxsem.batch.studies.sample_size import Rejections, search_sample_size
from jaxsem.errors import JaxsemError, collected_warnings, listing, warn
from jaxsem.inference.parameters.bootstrap_intervals import percentile_pvalues, solver_noise
from jaxsem.inference.parameters.simulated_intervals import defined_draws
from jaxsem.inference.significance.references import normal_pvalue
from jaxsem.inference.statistics.core import Errors
from jaxsem.inference.statistics.standard_errors import vcov
from jaxsem.linalg.vech import MomentArrays
from jaxsem.status import Status

TESTS = ("wald", "monte.carlo", "bootstrap")
_MOST_FAILED = 0.05
# A parameter that is zero comes out within so many times the solver's noise.
_NOISE_OF_ZERO = 1000


def _wald_pvalues(results: Results) -> Float[np.ndarray, "replications parameters"]:
    return normal_pvalue(results["estimates"] / np.where(results["se"] > 0, results["se"], np.nan))


@dataclass(frozen=True, kw_only=True)
class _WithNormalDraws(Job):
    """A study that tests each defined parameter by its Monte Carlo interval."""

    draws: int
    #: The population's moments, from which the model takes those of any fixed covariates.
    sample: MomentArrays
    #: The size of the solver's error in each parameter.
    noise: Float[np.ndarray, " parameters"]

    def run(self, seed: int, numbers: np.ndarray, capacity: int | None = None) -> Results:
        results, specification = super().run(seed, numbers, capacity), self.searches[0].specification
        size, padded = len(specification.table.free_rows), len(self.plan.candidates[0].start.theta)
        matrices = results.pop("vcov").reshape(-1, padded, padded)[:, :size, :size]
        pvalues, places, theta = _wald_pvalues(results), specification.places, np.zeros(size)
        for row in np.flatnonzero(np.isfinite(matrices).all((1, 2))):
            theta[places] = results["estimates"][row, : len(places)]
            own_seed = child_seed(seed, int(numbers[row]))
            draws = defined_draws(specification.padded, self.sample, theta, matrices[row], self.draws, own_seed)
            of_defined = percentile_pvalues(draws, self.noise[len(places) :])
            # As in a single fit, a parameter that has no value at some draws has no interval.
            pvalues[row, len(places) :] = np.where(np.isfinite(draws).all(0), of_defined, np.nan)
        return results | {AGAINST_ZERO: pvalues}


def _power_job(design: StudyDesign, test: str, draws: int, total: int) -> Job:
    """Return the job whose results have all that one of the `TESTS` needs."""
    analysis, settings = design.analysis, design.analysis.settings
    if settings.penalty is not None:
        raise JaxsemError("A penalized fit has no tests, and so no power.")
    if settings.se is Errors.NONE:
        raise JaxsemError("This test needs standard errors, and so cannot go with se='none'.")
    job = design.job(total, cells=math.inf)
    if test != "monte.carlo" or not analysis.table.definitions:
        return job
    job = replace(job, plan=replace(job.plan, wanted=(*job.plan.wanted, vcov)))
    sample = analysis.specification.pad(analysis.observed).moments(analysis.specification.padded.outline.present)
    return _WithNormalDraws(**vars(job), draws=draws, sample=sample, noise=design.noise)


def _hypotheses(design: StudyDesign) -> list[str]:
    """Name the study's parameters, by their labels where the text gives any, and then its tests."""
    specification = design.analysis.specification
    labels = [row.label * (not row.label.startswith(".")) for row in specification.estimated_rows]
    names = [label or name for label, name in zip(labels, specification.names, strict=False)]
    names += specification.names[len(labels) :]
    if clash := set(names) & set(design.test_names):
        raise JaxsemError(f"'{clash.pop()}' names both a parameter and a test. Give the parameter another label.")
    return [*names, *design.test_names]


def _pvalues(design: StudyDesign, results: Results, test: str) -> dict[str, np.ndarray]:
    """Return each hypothesis's p-value in each replication, which is NaN where the fit failed."""
    pvalues = results[AGAINST_ZERO] if test != "wald" and AGAINST_ZERO in results else _wald_pvalues(results)
    columns = np.hstack([pvalues, results.get("pvalue", pvalues[:, :0])]).T
    return dict(zip(_hypotheses(design), columns, strict=True))


@dataclass(frozen=True)
class Growth:
    """How a sample grows: by cases, by cases in a fixed number of `clusters`, or by clusters of a fixed `size`."""

    clusters: int | None = None
    size: int | None = None
    #: The groups' relative sizes, if they differ.
    allocation: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if self.clusters and self.size:
            raise JaxsemError("Give clusters, for larger clusters as n grows, or cluster_size, for more of them.")
        if self.allocation and (self.clusters or self.size):
            raise JaxsemError("allocation is for groups of independent cases, and cannot go with clusters.")

    def cases_at(self, n: int) -> int | list[int]:
        """Return the groups' sizes, of which `n` is the smallest."""
        return [round(n * share / min(self.allocation)) for share in self.allocation] or n

    @property
    def step(self) -> int:
        """The number of which every sample size is a multiple."""
        return self.clusters or self.size or 1

    def clusters_at(self, n: int) -> int | None:
        if self.size and n % self.size:
            raise JaxsemError(f"n counts the cases, so it must be a multiple of cluster_size, {self.size}; got {n}.")
        return n // self.size if self.size else self.clusters

    def fewest_steps(self, design: StudyDesign) -> int:
        """Return the smallest number of steps that a search tries."""
        fewest = _fewest_cases(design)
        return fewest if self.size else max(-(-fewest // self.step), 2)


def _fewest_cases(design: StudyDesign) -> int:
    analysis = design.analysis
    needed = len(analysis.table.observed) + len(analysis.settings.auxiliary)
    if analysis.settings.estimator.inverts_gamma:
        needed = max(needed, int(analysis.specification.moment_counts.max()))
    return max(needed + 2, 10)


def _require_effect(design: StudyDesign, name: str) -> None:
    """Refuse a parameter that is zero in the population, since no sample size gives its test any power."""
    place, fitted = _hypotheses(design).index(name), design.population_fit
    values = fitted.estimates[fitted.specification.is_estimated]
    if place < len(values) and abs(values[place]) <= _NOISE_OF_ZERO * solver_noise(fitted)[place]:
        raise JaxsemError(f"{name} is zero in the population, so no sample size gives its test any power.")


@dataclass
class PowerCurve:
    """The power of one of the `TESTS` at each sample size that has been run."""

    #: The study of one sample size.
    study: Callable[[int], StudyDesign]
    #: How a sample size with its own seed is run.
    running: Callable[["PowerCurve", int, int], Running]
    growth: Growth
    test: str
    alpha: float
    draws: int
    seed: int
    _designs: dict[int, StudyDesign] = field(default_factory=dict)
    _rows: dict[int, list[dict[str, object]]] = field(default_factory=dict)
    _counts: dict[int, dict[str, int]] = field(default_factory=dict)

    def design(self, n: int) -> StudyDesign:
        """Return the study of `n` cases. Only the first one's warnings are passed on."""
        if n not in self._designs:
            with collected_warnings() as messages:
                self._designs[n] = self.study(n)
            for text in messages if len(self._designs) == 1 else ():
                warn(text)
        return self._designs[n]

    @property
    def typical(self) -> StudyDesign:
        """A design of any size, which tells what the model has."""
        step = self.growth.step
        return next(iter(self._designs.values()), None) or self.design(step * max(1000 // step, 30))

    @property
    def has_run(self) -> bool:
        return bool(self._rows)

    @property
    def hypotheses(self) -> list[str]:
        return _hypotheses(self.typical)

    @property
    def fewest_cases(self) -> int:
        """The smallest sample size that a search tries."""
        return self.growth.step * self.growth.fewest_steps(self.typical)

    def add(self, n: int, total: int, seed: int, only: Sequence[str] = ()) -> dict[str, np.ndarray]:
        """Run one sample size, and return which replications reject each hypothesis, or `only` some.

        One without a p-value rejects nothing, as the planned study would not if it ended so.
        """
        design = self.design(n)
        results = run(_power_job(design, self.test, self.draws, total), seed, total, self.running(self, n, seed))
        pvalues = _pvalues(design, results, self.test)
        rejections = {name: pvalues[name] <= self.alpha for name in only or pvalues}
        converged = int((results["status"] == Status.CONVERGED).sum())
        self._rows[n] = [
            {"n": n, "parameter": name, **share_of("power", rejected)} for name, rejected in rejections.items()
        ]
        self._counts[n] = {
            "replications": total,
            "not_converged": total - converged,
            "inadmissible": converged - int(results["admissible"].sum()),
            "without_pvalue": converged - min(int(np.isfinite(pvalues[name]).sum()) for name in rejections),
        }
        return rejections

    def search(self, name: str, target: float, replications: int, largest: int) -> tuple[int, tuple[int, int]]:
        """Return the sample size at which the power on one hypothesis reaches its `target`, with its interval."""
        _require_effect(self.typical, name)

        def simulate(n: int, total: int) -> Rejections:
            rejected = self.add(n, total, child_seed(self.seed, n), [name])[name]
            return Rejections(int(rejected.sum()), len(rejected))

        step = self.growth.step
        return search_sample_size(simulate, target, replications, self.fewest_cases, largest // step * step, step)

    def tables(self, near: int | None = None) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Return the power and the counts. Warn if many fits failed at any sample size, or at the one `near` this."""
        counts = pd.DataFrame.from_dict(self._counts, orient="index").sort_index().rename_axis("n")
        reported = counts if near is None else counts.iloc[[np.abs(counts.index - near).argmin()]]
        if many := reported.index[reported["not_converged"] > _MOST_FAILED * reported["replications"]].tolist():
            warn(
                f"Over {_MOST_FAILED:.0%} of the fits did not converge at n = {listing(many)}. They reject nothing, "
                "which lowers the power."
            )
        return pd.DataFrame([row for n in counts.index for row in self._rows[n]]), counts
