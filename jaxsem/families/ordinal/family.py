"""The families whose moments are thresholds, slopes on the covariates, and residual covariances."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from jaxsem.arrays import ByGroup, Theta
from jaxsem.corrections import Correction
from jaxsem.data.names import in_group
from jaxsem.errors import JaxsemError, listing, warn
from jaxsem.estimators.base import Estimator, Likelihood
from jaxsem.estimators.least_squares import DWLS, ULS, UnclusteredDWLS
from jaxsem.families.base import Family, GivenMoments, ItemCovariances, values_of_rows
from jaxsem.families.continuous import Continuous
from jaxsem.families.ordinal.correlation_likelihood import CorrelationML, ResponseML
from jaxsem.families.ordinal.given import LabelledLatentMoments, OrdinalMoments, labelled_parts
from jaxsem.families.ordinal.item_scores import item_covariances
from jaxsem.families.ordinal.model import OrdinalLayout
from jaxsem.families.ordinal.moments import LatentMoments, Polychoric, SampleRegression
from jaxsem.families.ordinal.rows import (
    ordinal_baseline,
    scales_of,
    warn_of_zero_means,
    with_free_slopes,
    with_ordinal_rows,
    with_sample_thresholds,
)
from jaxsem.families.ordinal.scales import Scales
from jaxsem.families.ordinal.scores import posterior_modes
from jaxsem.families.ordinal.starts import OrdinalStarts
from jaxsem.families.request import Request
from jaxsem.linalg.units import correlations
from jaxsem.linalg.vech import MeanCov
from jaxsem.model.base import ModelArrays
from jaxsem.model.build import build_table
from jaxsem.model.defaults import ModelOptions, fix_unidentified_means
from jaxsem.model.formulas import constrained_parameters
from jaxsem.model.layout import Layout
from jaxsem.model.table import ParameterTable
from jaxsem.moments.base import MomentEstimator
from jaxsem.moments.first_stage import FirstStage, check_size_of_gamma
from jaxsem.moments.observed import Observed
from jaxsem.moments.sample import Sample
from jaxsem.option_values import choice
from jaxsem.pytree import take
from jaxsem.sample import categories as checks
from jaxsem.sample.categories import Categories
from jaxsem.sample.selection import Selection
from jaxsem.solve.search import StartValues
from jaxsem.syntax import ModelText


def _conditional_options(options: ModelOptions) -> ModelOptions:
    return replace(options, meanstructure=True, fixed_x=True)


def _require_alike_groups(table: ParameterTable, title: str) -> None:
    if len({(frozenset(group.observed), frozenset(group.covariates)) for group in table.groups}) > 1:
        raise JaxsemError(f"With {title}, all groups must have the same observed variables and the same covariates.")


def _without_paths_into_covariates(extended: ParameterTable) -> ParameterTable:
    """The moments are conditional on the covariates, so no model of them can explain one."""
    covariates = extended.groups[0].covariates if extended.fixed_x else ()
    return replace(extended, rows=[row for row in extended.rows if not (row.op == "~" and row.lhs in covariates)])


def _root_mean_squares(sample: LatentMoments, implied: LatentMoments, shares: ByGroup) -> dict[str, float]:
    """Return the RMR and the SRMR as lavaan has them.

    With ordinal variables both count the diagonal of the covariance matrix as zero, and leave out the continuous
    variables' intercepts. The SRMR then covers that matrix alone.
    """
    scales, residuals = sample.scales, sample.vector() - implied.vector()
    (_, intercepts, _, cov), size = scales.places, len(scales.responses)
    squares = (residuals / sample.units()) ** 2
    count = in_srmr = len(scales.sources) + scales.is_ordinal.sum()
    if scales.is_ordinal.any():
        left_out = np.stack([intercepts, cov.diagonal()])[:, ~scales.is_ordinal]
        residuals, count = np.delete(residuals, left_out.ravel(), 1), count - left_out.shape[1]
        squares, in_srmr = squares[:, cov[np.triu_indices(size, 1)]], size * (size + 1) // 2
    rmr, srmr = np.sqrt((residuals**2).sum(1) / count), np.sqrt(squares.sum(1) / in_srmr)
    return {"rmr": float(shares @ rmr), "srmr": float(shares @ srmr)}


@dataclass(frozen=True)
class Regressions(Family[LatentMoments]):
    """Continuous responses given their covariates, for least squares, which then fits intercepts and slopes."""

    title = "conditional_x=True"
    layout = OrdinalLayout
    stored_name = "Regressions"

    @classmethod
    def taking(cls, request: Request) -> Self | None:
        return cls() if request.conditional and request.declaration.least_squares else None

    @property
    def fixes_covariates(self) -> bool:
        return True

    def moment_estimator(self, asked: MomentEstimator | None) -> MomentEstimator[LatentMoments]:
        if asked not in (None, Sample()):
            raise JaxsemError("conditional_x=True takes the complete rows' regressions. Leave out moments and missing.")
        return SampleRegression()

    def estimator_for(self, estimator: MomentEstimator, table: ParameterTable) -> MomentEstimator[LatentMoments]:
        assert isinstance(estimator, SampleRegression)
        return replace(estimator, scales=scales_of(table))

    def table(self, text: ModelText, labels: Sequence[Any], options: ModelOptions) -> ParameterTable:
        table = build_table(text, labels, _conditional_options(options))
        _require_alike_groups(table, self.title)
        return table

    def check_model(self, table: ParameterTable, *, has_rows: bool) -> None:
        if related := table.groups[0].related_products:
            raise JaxsemError(
                f"{listing(related)} has a part that is no covariate. With {self.title} such a product gives "
                "biased estimates. Fit the equation that has it on its own, where both its parts are covariates."
            )

    def starts(self, table: ParameterTable, sample: LatentMoments, requested: int) -> StartValues:
        return OrdinalStarts(table, sample, requested)

    def row_values(self, model: ModelArrays[LatentMoments], theta: Theta, sample: LatentMoments) -> np.ndarray:
        return values_of_rows(model.without_definitions(), theta, sample)

    def baseline(self, table: ParameterTable) -> ParameterTable:
        return ordinal_baseline(table)

    def baseline_solution(
        self, table: ParameterTable, estimator: Estimator[LatentMoments], observed: Observed[LatentMoments]
    ) -> tuple[Theta, None] | None:
        """Each of the baseline's parameters is one moment, which a diagonal weight matrix fits exactly."""
        if not isinstance(estimator, ULS | DWLS):
            return None
        places = {frozenset(name.split("~~")): place for place, name in enumerate(self.moment_names(table))}
        sample = observed.moments(table.present).values
        return np.array([sample[row.group, places[frozenset(row.text.split("~~"))]] for row in table.free_rows]), None

    def extended(self, table: ParameterTable) -> ParameterTable:
        return _without_paths_into_covariates(super().extended(table))

    def item_covariances(self, sample: LatentMoments) -> Callable[..., ItemCovariances]:
        if sample.scales.covariates:
            raise JaxsemError(
                "Reliability of ordinal items needs their thresholds without any covariates. Fit the factors on their "
                "own."
            )
        return item_covariances

    def moment_names(self, table: ParameterTable) -> list[str]:
        return scales_of(table).moment_names(table.observed)

    def trimmed(self, table: ParameterTable, moments: LatentMoments) -> LatentMoments:
        return moments.trimmed(scales_of(table)) if moments.scales.is_padded else moments

    def mean_cov(self, moments: LatentMoments) -> MeanCov:
        return moments.parts()[1].joint(moments.scales)

    def of_cut_population(
        self, table: ParameterTable, population: MeanCov, thresholds: Mapping[str, np.ndarray]
    ) -> LatentMoments:
        scales = scales_of(table)
        cuts = [thresholds[name] for name, count in zip(table.observed, scales.categories, strict=True) if count]
        return LatentMoments.of_joint(scales, population, np.hstack([np.zeros((len(table.groups), 0)), *cuts]))

    def labelled(self, table: ParameterTable, moments: LatentMoments) -> list[LabelledLatentMoments]:
        return labelled_parts(table.observed, moments, 1.0)

    def labelled_residuals(self, table: ParameterTable, residuals: LatentMoments) -> list[LabelledLatentMoments]:
        return labelled_parts(table.observed, residuals, 0.0)

    def correlation_residuals(self, sample: LatentMoments, implied: LatentMoments) -> LatentMoments:
        """Each matrix is standardized by its own variances, as in Bollen (1989)."""
        thresholds, given = super().correlation_residuals(sample, implied).parts()
        cov = correlations(sample.parts()[1].cov) - correlations(implied.parts()[1].cov)
        return sample.of(sample.scales, thresholds, given.intercepts, given.slopes, cov, given.covariates)

    def residual_measures(
        self, table: ParameterTable, sample: LatentMoments, implied: LatentMoments, shares: ByGroup
    ) -> dict[str, float]:
        return _root_mean_squares(sample, implied, shares)


@dataclass(frozen=True)
class Ordinal(Regressions):
    """Ordinal variables with these `categories`, and any continuous ones beside them."""

    categories: tuple[tuple[str, tuple[Any, ...]], ...]
    #: Whether the parameterization is delta, and not theta.
    delta: bool = True
    #: Whether the moments are conditional on the covariates, and not joint with them.
    conditional: bool = True
    #: Whether the sample has clusters or strata.
    clustered: bool = False
    #: The program that the call mimics, and the corrected defaults that hold in it.
    mimic: str | None = None
    corrections: frozenset[Correction] = frozenset(Correction)

    title = "ordinal data"
    difference_method = "satorra.2000"
    saved_classes: ClassVar[Mapping[str, type]] = {"OrdinalMoments": OrdinalMoments}
    stored_name = "Ordinal"

    @classmethod
    def taking(cls, request: Request) -> Self | None:
        options = request.options
        delta = choice("parameterization", options.get("parameterization", "delta"), ("delta", "theta")) == "delta"
        if not (categories := tuple(request.ordinal_responses.items())):
            return None
        clustered = "cluster" in options or "strata" in options
        return cls(categories, delta, request.conditional, clustered, request.mimic, request.corrections)

    @property
    def stored_fields(self) -> tuple[object, ...]:
        return self.categories, self.delta, self.conditional

    @property
    def ordinal_categories(self) -> Categories:
        return dict(self.categories)

    @property
    def _has_mplus_model(self) -> bool:
        return self.mimic == "mplus" and Correction.MPLUS_DEFAULTS in self.corrections

    @property
    def mplus_equalities(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("loadings", "thresholds", "intercepts") if self._has_mplus_model else ("loadings", "thresholds")

    @property
    def fixes_covariates(self) -> bool:
        return self.conditional

    def moment_estimator(self, asked: MomentEstimator | None) -> MomentEstimator[LatentMoments]:
        if asked is not None:
            raise JaxsemError(
                "Ordinal data have their own estimator of moments, so moments=, missing='ml' and the two-stage methods "
                "do not apply. Use missing='listwise' or 'pairwise'."
            )
        return Polychoric()

    def pairwise_estimator(self) -> MomentEstimator[LatentMoments]:
        return Polychoric(pairwise=True)

    def estimator_for(self, estimator: MomentEstimator, table: ParameterTable) -> MomentEstimator[LatentMoments]:
        assert isinstance(estimator, Polychoric)
        scales, as_peers = scales_of(table), self.mimic == "mplus" or Correction.MIXED_GAMMA not in self.corrections
        return replace(estimator, scales=scales, assumes_normal=as_peers and not scales.is_ordinal.all())

    def estimator(self, asked: Estimator, name: str) -> Estimator[LatentMoments]:
        follows_design = self.mimic == "mplus" or Correction.ORDINAL_CLUSTER_WEIGHT not in self.corrections
        if asked == DWLS() and self.clustered and not follows_design:
            return UnclusteredDWLS()
        return super().estimator(asked, name)

    def table(self, text: ModelText, labels: Sequence[Any], options: ModelOptions) -> ParameterTable:
        counts = {name: len(levels) for name, levels in self.categories}
        options = _conditional_options(options) if self.conditional else replace(options, meanstructure=True)
        amended = partial(
            with_ordinal_rows, categories=counts, options=options, delta=self.delta, as_mplus=self._has_mplus_model
        )
        table = build_table(text, labels, options, amended)
        _require_alike_groups(table, self.title)
        if self._has_mplus_model and "thresholds" in options.group_equal and not options.frees_means:
            fix_unidentified_means(table, constrained_parameters(table))
        if self.mimic is None and Correction.MPLUS_DEFAULTS in self.corrections:
            warn_of_zero_means(table, options)
        return table

    def with_sample_thresholds(self, table: ParameterTable, sample: LatentMoments) -> ParameterTable:
        return with_sample_thresholds(table, sample.parts()[0])

    def invariance_steps(self) -> dict[str, tuple[str, ...]]:
        """Equal thresholds can be tested only where an item has three of them (Wu and Estabrook, 2016)."""
        testable = any(len(levels) > 3 for _, levels in self.categories)
        steps: dict[str, tuple[str, ...]] = {"thresholds": ("thresholds",)} if testable else {}
        steps |= {"metric": ("thresholds", "loadings"), "scalar": ("thresholds", "loadings", "intercepts")}
        return steps if self.delta else steps | {"strict": (*steps["scalar"], "residuals")}

    def misfit_reference(self, table: ParameterTable, estimator: Estimator) -> Estimator | None:
        if len(self.categories) < len(table.observed):
            return None
        thresholds = [row.index for row in table.rows if row.op == "|"]
        restricted = len(set(thresholds) - {-1} - constrained_parameters(table)) < len(thresholds)
        # A diagonal weight reproduces free thresholds, which then say nothing of the means and variances.
        if (restricted or estimator.has_dense_weight) and Correction.ORDINAL_ROBUST_INDICES in self.corrections:
            return ResponseML()
        return CorrelationML()

    def check_rows(self, selection: Selection) -> None:
        checks.refuse_empty_categories(selection, self.ordinal_categories)

    def cautions(
        self, variables: Sequence[str], sample: LatentMoments, labels: Sequence[Any], selection: Selection | None
    ) -> Iterator[str]:
        scales, categories = sample.scales, self.ordinal_categories
        names = [variables[place] for place in scales.responses]
        if selection is not None and (pairs := list(checks.binary_pairs_with_empty_cell(selection, categories))):
            remedy = "" if scales.covariates else " Half a case is moved into a single empty cell, as in lavaan."
            yield f"The 2 × 2 table of {listing(pairs)} has an empty cell, so their correlation is unreliable.{remedy}"
        for label, matrix in zip(labels, correlations(sample.parts()[1].cov), strict=True):
            extreme = np.argwhere(np.abs(np.triu(matrix, 1)) > 0.99)
            if pairs := [f"{names[first]} and {names[second]}" for first, second in extreme]:
                yield f"The latent correlation of {listing(pairs)}{in_group(label)} is nearly ±1."
            values, vectors = np.linalg.eigh(matrix)
            if values[0] <= 0:
                weights = np.abs(vectors[:, 0])
                involved = [names[place] for place in np.argsort(-weights) if weights[place] > weights.max() / 2]
                yield (
                    f"The matrix of latent correlations{in_group(label)} is not positive definite, chiefly because "
                    f"of {listing(involved)}. Least squares can fit it as it is, but there are no robust fit indices."
                )
        for group in selection.groups if selection is not None else ():
            columns = dict(zip(group.names, group.values.T, strict=True))
            if binary := [n for n in names if n not in categories and pd.Series(columns[n]).nunique() == 2]:
                yield (
                    f"{listing(binary)}{in_group(group.label)} has two values, but is fitted as a continuous variable. "
                    "Declare it in ordered=, or keep it as a fixed covariate."
                )

    def facts(self) -> list[tuple[str, Any]]:
        return [("Ordinal variables", len(self.categories)), ("Parameterization", "delta" if self.delta else "theta")]

    def departures(
        self, table: ParameterTable, options: Mapping[str, Any], moments: MomentEstimator | None, reference: Any
    ) -> Iterator[Correction]:
        if isinstance(moments, Polychoric) and moments.has_exact_gamma:
            yield Correction.MIXED_GAMMA
        if reference is not None and (len(table.groups) > 1 or isinstance(reference, ResponseML)):
            yield Correction.ORDINAL_ROBUST_INDICES
        covariances = (row for row in table.rows if row.op == "~~" and not row.is_variance and row.value != 0)
        if table.latent and any(self.ordinal_categories.keys() >= set(row.ends) for row in covariances):
            yield Correction.ORDINAL_SCORES
        # A call of `lavaan` sets every switch but that of the thresholds.
        from_lavaan = options.keys() >= {"auto_var", "auto_fix_single", "auto_delta"} and "auto_th" not in options
        if from_lavaan and any(row.op == "|" and row.position is None for row in table.rows):
            yield Correction.FREE_THRESHOLDS

    def factor_scores(
        self, layout: Layout, theta: Theta, observed: Observed[LatentMoments], selection: Selection, level: int
    ) -> list[pd.DataFrame]:
        as_lavaan = Correction.ORDINAL_SCORES not in self.corrections
        modes = posterior_modes(layout, theta, observed.unscaled, selection.rows, as_lavaan=as_lavaan)
        return [scores for scores, _ in modes]

    def factor_score_errors(
        self, layout: Layout, theta: Theta, observed: Observed[LatentMoments], selection: Selection
    ) -> list[pd.DataFrame]:
        as_lavaan = Correction.ORDINAL_SCORES not in self.corrections
        modes = posterior_modes(layout, theta, observed.unscaled, selection.rows, as_lavaan=as_lavaan)
        return [errors for _, errors in modes]

    def given_moments(self, selection: Selection, covariates: int, *, pairwise: bool) -> list[GivenMoments]:
        names, categories = selection.names, self.ordinal_categories
        responses, given = names[: len(names) - covariates], list(names[len(names) - covariates :])
        counts = tuple(len(categories.get(name, ())) for name in names)
        scales = Scales(counts, tuple(range(len(responses), len(names))))
        check_size_of_gamma(selection, len(scales.sources))
        stage = FirstStage.of(selection, Polychoric(scales, pairwise))
        for caution in self.cautions(names, stage.fit.moments, [rows.label for rows in selection.groups], selection):
            warn(caution)
        groups: list[GivenMoments] = []
        for g, (rows, gamma) in enumerate(zip(selection.groups, stage.gamma(), strict=True)):
            moments = take(stage.fit.moments, g)
            mean = pd.Series(moments.covariates.mean, given) if given else None
            cov = pd.DataFrame(moments.covariates.cov, given, given) if given else None
            arguments = moments.values, gamma, len(rows.values), responses, categories
            groups.append(OrdinalMoments(*arguments, mean, cov, selection.dropped))
        return groups


@dataclass(frozen=True)
class ConditionalNormal(Continuous):
    """Continuous responses given their covariates, for a likelihood.

    That likelihood is the joint one with the covariates' moments fixed, so the moments stay joint. What changes is
    the baseline model, which leaves the slopes free, and the residuals that the SRMR averages.
    """

    stored_name = "ConditionalNormal"

    @classmethod
    def taking(cls, request: Request) -> Self | None:
        return cls() if request.conditional else None

    @property
    def is_conditional(self) -> bool:
        return True

    def moment_estimator(self, asked: MomentEstimator | None) -> MomentEstimator[MeanCov]:
        if asked not in (None, Sample()):
            raise JaxsemError("conditional_x=True takes the complete rows' own moments. Leave out moments and missing.")
        return Sample()

    def estimator(self, asked: Estimator, name: str) -> Estimator[MeanCov]:
        if not isinstance(asked, Likelihood):
            raise JaxsemError(f"The estimator {name} does not apply with conditional_x=True. Use ML, ULS, DWLS or WLS.")
        return asked

    def table(self, text: ModelText, labels: Sequence[Any], options: ModelOptions) -> ParameterTable:
        table = super().table(text, labels, _conditional_options(options))
        _require_alike_groups(table, Regressions.title)
        return table

    def baseline(self, table: ParameterTable) -> ParameterTable:
        return with_free_slopes(table)

    def baseline_solution(self, table: ParameterTable, estimator: Estimator, observed: Observed) -> None:
        """Leave the baseline model to the solver."""

    def extended(self, table: ParameterTable) -> ParameterTable:
        return _without_paths_into_covariates(super().extended(table))

    def residual_measures(
        self, table: ParameterTable, sample: MeanCov, implied: MeanCov, shares: ByGroup
    ) -> dict[str, float]:
        regressions = partial(LatentMoments.of_joint, scales_of(table))
        no_thresholds = np.zeros((len(shares), 0))
        return _root_mean_squares(regressions(sample, no_thresholds), regressions(implied, no_thresholds), shares)
