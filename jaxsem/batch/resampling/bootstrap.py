"""The kinds of bootstrap, as jobs."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxsem.batch.generators import Normal
from jaxsem.batch.resampling.cluster_draws import cluster_draws
from jaxsem.batch.resampling.elliptical import ELLIPTICAL, Elliptical, radii
from jaxsem.batch.resampling.null_data import null_moments, null_rows
from jaxsem.batch.running.chunks import drawn_sample, seed_words
from jaxsem.batch.running.job import Job
from jaxsem.batch.running.solving import HostSearch
from jaxsem.batch.samples import (
    ClusterJackknife,
    ClusterResampling,
    Drawer,
    FromLikelihood,
    Generating,
    Jackknife,
    Reader,
    Recounted,
    Redrawn,
    Resampling,
)
from jaxsem.compilation.kernel import expecting
from jaxsem.errors import JaxsemError
from jaxsem.families.needs import Need
from jaxsem.families.specification import PathSpecification
from jaxsem.inference.calibration import has_units
from jaxsem.inference.fitted import Fitted
from jaxsem.inference.significance.calibrated import CALIBRATED
from jaxsem.inference.significance.catalogue import TESTS
from jaxsem.inference.statistics.core import Method, Statistic
from jaxsem.inference.statistics.standard_errors import defined
from jaxsem.inference.statistics.standardized import row_values, standardized, with_standardizing
from jaxsem.limits import MAX_REDRAWN_VALUES, check_limit
from jaxsem.model.likelihood import ClusterLikelihood, LikelihoodModel
from jaxsem.moments.estimators import Huber
from jaxsem.moments.first_stage import FirstStage
from jaxsem.moments.sample import Sample
from jaxsem.pipeline.fitting import warm_candidate
from jaxsem.pipeline.run import Plan
from jaxsem.sample.cases import pack_cases
from jaxsem.sample.selection import with_columns
from jaxsem.sample.survey import Survey
from jaxsem.sample.units import without_twins

_MOST_JACKKNIFE_BLOCKS = 2000
# A fit is bootstrapped once, and NumPy is done with so many draws before they could be compiled.
_MOST_EVALUATED = 2000


@dataclass(frozen=True)
class Scheme:
    """How the draws of one kind of bootstrap are made."""

    #: The fit that the draws vary around.
    fitted: Fitted
    #: Each group's rows as they are resampled. Where values are drawn anew, only their missing values matter.
    rows: list[np.ndarray]
    drawer: Drawer
    #: Whether the model holds in what is drawn from, so that the draws can test it.
    follows_model: bool = False
    #: What turns drawn rows into units that are not cases.
    reader: Reader | None = None
    #: The test whose statistic each draw has.
    test: str = "standard"

    @property
    def _survey(self) -> Survey | None:
        return self.fitted.analysis.survey

    @expecting(1)
    def job(self, total: int) -> Job:
        """Return the job for so many draws."""
        fitted, stage, settings = self.fitted, self.fitted.analysis.stage, self.fitted.settings
        recounts, specification = isinstance(self.drawer, Resampling | ClusterResampling), fitted.specification
        has_moments = settings.has(Need.MOMENTS)
        # A likelihood of the cases is too much work for NumPy to take many draws at once.
        is_short = total <= _MOST_EVALUATED and has_moments
        incomplete = stage is not None and stage.selection.incomplete
        if not settings.has(Need.CASES | Need.MOMENTS):
            cases = fitted.observed.rows if recounts or self.reader else without_twins(fitted.observed.rows)
        else:
            cases = pack_cases(self.rows, incomplete=incomplete, survey=self._survey, compact=True)
        # Each draw chooses among several tuning constants for itself.
        observed = replace(fitted.observed, cases=cases, estimator=stage.estimator if stage else Sample())
        candidate = warm_candidate(fitted)
        wanted: tuple[Statistic, ...] = (defined,)
        if isinstance(specification, PathSpecification):
            # The definitions are applied afterwards, so that they are no part of this program.
            model = with_standardizing(specification.compact_layout)
            model = replace(model, outline=candidate.model.outline)
            candidate = candidate._replace(model=model if settings.penalty else model.without_definitions())
            wanted = (row_values, standardized)
        tests = () if settings.penalty or not has_moments else (TESTS[self.test],)
        wanted += tests[0].needs if tests else ()
        plan = Plan(Method(settings.estimator), (candidate,), wanted, settings.optimizer)
        drawer = replace(self.drawer, length=cases.longest) if isinstance(self.drawer, Resampling) else self.drawer
        reader = self.reader or (Recounted(observed.rows) if recounts else Redrawn(cases))
        longest = max(map(len, self.rows)) if self.reader else cases.longest
        numbers = len(self.rows) * longest * (1 if recounts else cases.variables)
        size = 8 * (numbers + 4 * observed.estimated.vector().size)
        searches = (HostSearch.of(fitted, candidate),)
        return Job(drawer, reader, observed.template(), plan, settings, searches, tests, size, is_short=is_short)

    def jackknife(self) -> tuple[Job, np.ndarray]:
        """Return the job that leaves out each case or cluster in turn, and the group or stratum of each.

        In large samples it leaves out each of many blocks of them.
        """
        if isinstance(self.drawer, ClusterResampling):
            return self._cluster_jackknife(self.drawer)
        job = self.job(min(sum(map(len, self.rows)), _MOST_JACKKNIFE_BLOCKS))
        assert isinstance(job.drawer, Resampling)
        blocks = np.full((len(self.rows), job.drawer.length), -1)
        groups: list[int] = []
        each = -(-sum(map(len, self.rows)) // _MOST_JACKKNIFE_BLOCKS)
        for g, rows in enumerate(self.rows):
            count = -(-len(rows) // each)
            blocks[g, : len(rows)] = len(groups) + np.random.default_rng(0).permutation(len(rows)) % count
            groups += [g] * count
        return replace(job, drawer=Jackknife(blocks)), np.array(groups)

    def _cluster_jackknife(self, drawer: ClusterResampling) -> tuple[Job, np.ndarray]:
        assert self._survey is not None
        strata, sizes = self._survey.strata, self._survey.stratum_sizes
        each = -(-len(strata) // _MOST_JACKKNIFE_BLOCKS)
        counts = np.maximum(-(-sizes // each), 2)
        blocks = (np.cumsum(counts) - counts)[strata] + self._survey.shuffled_clusters(0) % counts[strata]
        jackknife = ClusterJackknife(drawer.clusters, blocks, strata)
        return replace(self.job(int(counts.sum())), drawer=jackknife), np.repeat(np.arange(len(sizes)), counts)

    @expecting(1)
    def data(self, seed: int, number: int) -> pd.DataFrame:
        """Return the rows of one draw, with the index and the other columns that they have in the data."""
        drawn, analysis, parts = drawn_sample(self.drawer, seed_words(seed), np.array(number)), self.fitted.analysis, []
        if isinstance(self.drawer, ClusterResampling):
            return self._drawn_clusters(drawn[drawn >= 0])
        selection = analysis.stage.selection if analysis.stage else None
        names = selection.names if selection else analysis.table.observed
        for g, rows in enumerate(self.rows):
            own = drawn[g, : len(rows)]
            if isinstance(self.drawer, Resampling):
                chosen, values = own, rows[own]
            else:
                chosen, values = np.arange(len(rows)), np.where(np.isnan(rows), np.nan, own)
            if selection:
                part = selection.frame.iloc[selection.groups[g].positions[chosen]]
            else:
                part = pd.DataFrame(np.nan, chosen, list(names))
                if analysis.labels != [None]:
                    part["group"] = analysis.labels[g]
            parts.append(with_columns(part, names, values) if self.follows_model else part)
        return pd.concat(parts)

    def _drawn_clusters(self, drawn: np.ndarray) -> pd.DataFrame:
        """Return the rows of these clusters, with a new label for each cluster and with their rescaled weights."""
        selection, survey = raw_data(self.fitted).selection, self._survey
        assert survey is not None
        frame = selection.frame_with(self.rows) if self.follows_model else selection.frame
        clusters = np.concatenate(survey.clusters)
        cases = np.bincount(clusters, minlength=len(survey.strata))
        members = np.split(np.argsort(clusters, kind="stable"), np.cumsum(cases)[:-1])
        chosen = np.concatenate([members[cluster] for cluster in drawn])
        sizes = survey.stratum_sizes[survey.strata[clusters[chosen]]]
        weights = 1.0 if survey.weights is None else np.concatenate(survey.weights)[chosen]
        return frame.iloc[selection.positions[chosen]].assign(
            bootstrap_cluster=np.repeat(np.arange(len(drawn)) + 1, cases[drawn]),
            bootstrap_weight=weights * sizes / (sizes - 1),
        )


def raw_data(fitted: Fitted) -> FirstStage:
    """Return the first stage of a fit whose rows are to be resampled."""
    if fitted.analysis.stage is None:
        instead = "" if fitted.observed.has_gamma else " A covariance matrix allows kind='parametric'."
        raise JaxsemError(f"This bootstrap needs raw data; the fit was made from moments.{instead}")
    return fitted.analysis.stage


def _cases(fitted: Fitted) -> Scheme:
    selection = raw_data(fitted).selection
    if selection.survey is not None and selection.survey.has_clusters:
        # The units that are counted are the cases, or in a model of the clusters, the clusters themselves.
        survey, by_cluster = selection.survey, not fitted.settings.has(Need.CASES)
        length = (fitted.observed.rows if by_cluster else selection.cases).longest
        drawer = ClusterResampling.of(survey, fitted.analysis.clusters_of_units, length)
        return Scheme(fitted, selection.rows, drawer)
    return Scheme(fitted, selection.rows, Resampling(selection.cases.size.astype(int), selection.cases.longest))


def _bollen_stine(fitted: Fitted) -> Scheme:
    fitted.settings.require("The Bollen-Stine bootstrap", Need.MEAN_COV)
    fitted.require_saturated("The Bollen-Stine bootstrap")
    rows = null_rows(raw_data(fitted), null_moments(fitted, of_sample=True))
    return replace(_cases(fitted), rows=rows, follows_model=True)


def _parametric(fitted: Fitted) -> Scheme:
    if not isinstance(model := fitted.model, LikelihoodModel):
        fitted.settings.require("The parametric bootstrap", Need.MEAN_COV)
    if fitted.settings.design_based:
        raise JaxsemError(
            f"kind='parametric' draws independent cases of equal weight, and so cannot go with "
            f"{fitted.settings.design}. Use kind='bollen_stine' or 'cases'."
        )
    if isinstance(model, ClusterLikelihood):
        selection = raw_data(fitted).selection
        of_clusters, reader = cluster_draws(fitted, selection)
        return Scheme(fitted, selection.rows, of_clusters, follows_model=True, reader=reader)
    if isinstance(model, LikelihoodModel):
        model.require_draws("The parametric bootstrap")
        rows, length = raw_data(fitted).selection.rows, fitted.observed.rows.longest
        given = np.stack([np.pad(group.T, ((0, 0), (0, length - len(group))), "edge") for group in rows])
        return Scheme(
            fitted, rows, FromLikelihood(model.without_definitions(), fitted.theta, given), follows_model=True
        )
    stage = fitted.analysis.stage if fitted.observed.given_gamma is None else raw_data(fitted)
    if not ((estimator := fitted.settings.moments).estimates_covariance or isinstance(estimator, Huber)):
        raise JaxsemError(
            f"kind='parametric' draws normal data, whose covariance {estimator} need not estimate, so the draws "
            "would not centre on the fit. Use kind='bollen_stine' or 'cases'."
        )
    names, sizes = stage.selection.names if stage else fitted.table.observed, tuple(map(int, fitted.observed.size))
    cause = "Each draw of a parametric bootstrap is a whole sample, whose number of values here is"
    advice = "With so many cases the usual standard errors are as good."
    check_limit(len(sizes) * max(sizes) * len(names), MAX_REDRAWN_VALUES, cause, advice)
    samplers = tuple(
        Normal().prepare(np.asarray(mean), np.asarray(cov), names)
        for mean, cov in null_moments(fitted, of_sample=False)
    )
    drawer = Generating(samplers, (None,) * len(sizes), sizes, (tuple(range(len(names))),) * len(sizes))
    if stage:
        return Scheme(fitted, stage.selection.rows, drawer, follows_model=True)
    lacking = np.where(fitted.table.present, 0.0, np.nan)
    rows = [np.broadcast_to(row, (size, len(row))) for row, size in zip(lacking, sizes, strict=True)]
    return Scheme(fitted, rows, drawer, follows_model=True)


def _elliptical(fitted: Fitted) -> Scheme:
    subject = "The elliptical bootstrap"
    fitted.settings.require(subject, Need.MOMENTS | Need.MINIMUM | Need.MEAN_COV)
    fitted.require_saturated(subject)
    if design := fitted.settings.design:
        raise JaxsemError(f"{subject} draws independent cases of equal weight, and so cannot go with {design}.")
    stage = raw_data(fitted)
    if not has_units(fitted.analysis):
        raise JaxsemError(f"{subject} repeats the calibrated test, for which this sample is too large.")
    names, rows = stage.selection.names, stage.selection.rows
    samplers = tuple(map(Elliptical.of, null_moments(fitted, of_sample=False), radii(stage)))
    drawer = Generating(samplers, (None,) * len(rows), tuple(map(len, rows)), (tuple(range(len(names))),) * len(rows))
    return Scheme(fitted, rows, drawer, follows_model=True, test=CALIBRATED)


#: The fit of a transformed bootstrap already has the transformed rows as its data.
SCHEMES: dict[str, Callable[[Fitted], Scheme]] = {
    "cases": _cases,
    "bollen.stine": _bollen_stine,
    "parametric": _parametric,
    ELLIPTICAL: _elliptical,
    "transformed": _cases,
}
