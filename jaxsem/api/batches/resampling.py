"""The kinds of bootstrap, as jobs."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from jaxsem.api.analysis import prepare
from jaxsem.api.batches.batch_tests import ModelTest
from jaxsem.api.first_stage import FirstStage
from jaxsem.api.fitted import Fitted
from jaxsem.api.inputs import RowSource
from jaxsem.api.transform import transformed_rows, with_columns
from jaxsem.batch.generators import Normal
from jaxsem.batch.job import STANDARDIZED, Job, member_from, seed_words
from jaxsem.batch.null_data import moved, with_auxiliary
from jaxsem.batch.replication import Plan, drawn_sample
from jaxsem.batch.samples import Drawer, Generating, Jackknife, Recounted, Redrawn, Resampling
from jaxsem.errors import JaxsemError, warn
from jaxsem.inference.solved import Solved
from jaxsem.inference.standardized import standardizing_index
from jaxsem.linalg.units import in_units, spreads
from jaxsem.linalg.vech import MeanCov
from jaxsem.moments.estimators import Huber, NormalEM
from jaxsem.moments.sample import Sample
from jaxsem.sample.cases import pack_cases
from jaxsem.solve.specification import PathSpecification

KINDS = ("cases", "bollen.stine", "parametric", "transformed")
_MOST_MOVES = 200
_MOST_JACKKNIFE_BLOCKS = 2000


@dataclass(frozen=True)
class Scheme:
    """`fitted` is the fit that the draws vary around. `rows` are each group's, on `names`, as they are resampled."""

    kind: str
    fitted: Fitted
    names: tuple[str, ...]
    rows: list[np.ndarray]
    drawer: Drawer

    def job(self) -> Job:
        solved, stage, penalty = self.fitted.solved, self.fitted.analysis.reduced.stage, self.fitted.analysis.penalty
        specification = solved.specification
        cases = pack_cases(self.rows, incomplete=stage is not None and stage.incomplete)
        # Each draw chooses among several tuning constants for itself.
        estimator = stage.estimator if stage else Sample()
        template = replace(solved.observed.template(), estimator=estimator)
        index = None
        if isinstance(specification, PathSpecification):
            index = standardizing_index(specification.tight_layout)
        wanted = ("defined",) if index is None else ("defined", STANDARDIZED)
        parametric = self.kind == "parametric"
        reader = Redrawn(cases) if parametric else Recounted(cases)
        method = replace(solved.method, se="standard", information="expected", structured=True)
        plan = Plan(method, template, reader, (member_from(solved, penalty),), wanted, standardizing=index)
        size = (cases.values if parametric else cases.count).nbytes + 2 * solved.observed.estimated.cov.nbytes
        tests = () if penalty else (ModelTest("standard"),)
        return Job(self.drawer, plan, (specification,), (solved.basis.df,), tests, size, penalty)

    def jackknife(self) -> tuple[Job, np.ndarray]:
        """The job that leaves out each case, or in large samples each of many blocks; and the blocks' groups."""
        assert isinstance(self.drawer, Resampling)
        blocks = np.full((len(self.rows), self.drawer.length), -1)
        groups: list[int] = []
        each = -(-sum(map(len, self.rows)) // _MOST_JACKKNIFE_BLOCKS)
        for g, rows in enumerate(self.rows):
            count = -(-len(rows) // each)
            blocks[g, : len(rows)] = len(groups) + np.random.default_rng(0).permutation(len(rows)) % count
            groups += [g] * count
        return replace(self.job(), drawer=Jackknife(blocks)), np.array(groups)

    def data(self, seed: int, number: int) -> pd.DataFrame:
        drawn, analysis = drawn_sample(self.drawer, seed_words(seed), np.array(number)), self.fitted.analysis
        source, stage, parts = analysis.source, analysis.reduced.stage, []
        for g, rows in enumerate(self.rows):
            own = drawn[g, : len(rows)]
            if self.kind == "parametric":
                chosen, values = np.arange(len(rows)), np.where(np.isnan(rows), np.nan, own)
            else:
                chosen, values = own, rows[own]
            if isinstance(source, RowSource) and stage is not None:
                part = source.frame.iloc[stage.groups[g].positions[chosen]]
            else:
                part = pd.DataFrame(np.nan, chosen, list(self.names))
                if analysis.labels != [None]:
                    part["group"] = analysis.labels[g]
            if self.kind in ("parametric", "bollen.stine"):
                part = with_columns(part, self.names, values)
            parts.append(part)
        return pd.concat(parts)


def _null_moments(solved: Solved, *, of_sample: bool) -> list[MeanCov]:
    """Each group's fitted moments; `of_sample`, with divisor n, so that a sample with them is fitted exactly."""
    observed, (mean, cov) = solved.observed, solved["implied"]
    shrink = 1 - of_sample * (observed.lost / observed.size)[:, None, None] * solved.model.outline.present[:, None]
    if not np.linalg.eigvalsh(in_units(cov, spreads(np.abs(cov)))).min() > 0:
        raise JaxsemError("The fitted covariance matrix is not positive definite, so no data follow this model.")
    pairs = zip(mean, cov * shrink, *observed.estimated, strict=True)
    return [with_auxiliary(MeanCov(*parts[:2]), MeanCov(*parts[2:])) for parts in pairs]


def _null_rows(stage: FirstStage, targets: list[MeanCov]) -> list[np.ndarray]:
    """With holes one move leaves the model only nearly true, so it is repeated until the moments are the targets."""
    for _ in range(_MOST_MOVES):
        sources = [MeanCov(*parts) for parts in zip(*stage.fit.moments, strict=True)]
        rows = [moved(*parts) for parts in zip(stage.rows, sources, targets, strict=True)]
        change = max(
            np.nanmax(np.abs(new - old) / spreads(target.cov))
            for new, old, target in zip(rows, stage.rows, targets, strict=True)
        )
        if not stage.incomplete or change < 1e-7:
            return rows
        stage = stage.refitted(rows)
    warn("With so much missing, the rows could be made to follow the model only nearly. The p-value may be too large.")
    return rows


def _on_transformed_rows(fitted: Fitted, stage: FirstStage, source: RowSource) -> Fitted:
    analysis = fitted.analysis
    if analysis.settings.moments.estimates_covariance:
        raise JaxsemError(
            "kind='transformed' takes its weights from the fit, which needs moments= such as js.Huber(0.05)."
        )
    frame = transformed_rows(source.frame, stage, keep_location=True)
    replaced = ("moments", "se", "test", "bootstrap", "seed")
    options = {name: value for name, value in analysis.options.items() if name not in replaced} | {"fixed_x": False}
    if stage.incomplete or analysis.settings.auxiliary:
        options["moments"] = NormalEM()
    transformed = RowSource(frame, options | {"group_label": source.labels} if source.group else options)
    again = prepare(analysis.model, transformed, options, growth=analysis.growth)
    fitted = Fitted(again, again.solve())
    fitted.require_converged("The bootstrap of the transformed rows")
    return fitted


def _parametric(fitted: Fitted) -> Scheme:
    stage, solved, estimator = fitted.analysis.reduced.stage, fitted.solved, fitted.settings.moments
    if not (estimator.estimates_covariance or isinstance(estimator, Huber)):
        raise JaxsemError(
            f"kind='parametric' draws normal data, whose covariance {estimator} need not estimate, so the draws "
            "would not centre on the fit. Use kind='bollen_stine' or 'cases'."
        )
    names, sizes = stage.names if stage else fitted.table.observed, tuple(map(int, solved.observed.size))
    samplers = tuple(Normal().prepare(*moments, names) for moments in _null_moments(solved, of_sample=False))
    drawer = Generating(samplers, (None,) * len(sizes), sizes, (tuple(range(len(names))),) * len(sizes))
    if stage:
        return Scheme("parametric", fitted, names, stage.rows, drawer)
    # Only the holes of these rows matter.
    holes = np.where(solved.model.outline.present, 0.0, np.nan)
    rows = [np.tile(row, (size, 1)) for row, size in zip(holes, sizes, strict=True)]
    return Scheme("parametric", fitted, names, rows, drawer)


def scheme_for(fitted: Fitted, kind: str) -> Scheme:
    stage, source, solved = fitted.analysis.reduced.stage, fitted.analysis.source, fitted.solved
    if kind == "parametric" and solved.observed.given_gamma is None:
        return _parametric(fitted)
    if stage is None or not isinstance(source, RowSource):
        instead = "" if solved.observed.has_gamma else " A covariance matrix allows kind='parametric'."
        raise JaxsemError(f"This bootstrap needs raw data; the fit was made from moments.{instead}")
    if kind == "transformed":
        return replace(scheme_for(_on_transformed_rows(fitted, stage, source), "cases"), kind=kind)
    rows = _null_rows(stage, _null_moments(solved, of_sample=True)) if kind == "bollen.stine" else stage.rows
    drawer = Resampling(solved.observed.size.astype(int), stage.cases.count.shape[1])
    return Scheme(kind, fitted, stage.names, rows, drawer)
