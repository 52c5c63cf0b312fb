"""The forms that data may take, and how each is reduced to moments once the model has chosen its variables."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from jaxsem.arrays import MOST_ROWS_PADDED
from jaxsem.corrections import Correction
from jaxsem.data import checked_moments, group_labels
from jaxsem.data.names import NameIndex, by_label, in_group
from jaxsem.errors import JaxsemError, listing, warn
from jaxsem.estimators.least_squares import UnclusteredDWLS
from jaxsem.families.base import GivenMoments
from jaxsem.families.needs import Need
from jaxsem.inference.settings import ROWS, DataContents, Settings
from jaxsem.inference.source import Reduced, Source
from jaxsem.linalg.units import in_units
from jaxsem.linalg.vech import MeanCov, moment_count, moment_places
from jaxsem.model.correlation import AS_COVARIANCES
from jaxsem.model.table import Multiplied, ParameterTable
from jaxsem.moments.first_stage import FirstStage, check_size_of_gamma
from jaxsem.moments.given import CovarianceMatrix, Moments, is_correlation_matrix
from jaxsem.moments.kept_gamma import with_kept_gamma
from jaxsem.moments.observed import Observed
from jaxsem.moments.sample import Sample
from jaxsem.pytree import stack
from jaxsem.sample.categories import Categories, Declaration
from jaxsem.sample.derived import is_product, standardized, values_of
from jaxsem.sample.grouped_frame import GroupedFrame
from jaxsem.sample.selection import Selection, unobserved_pairs
from jaxsem.syntax import Product

_MOST_GROUPS_PADDED = 8


class RowSource(Source):
    """A data frame."""

    def __init__(self, frame: pd.DataFrame, group: str | None, chosen_labels: Any) -> None:
        self.labels, self.is_chosen = group_labels(frame, group, chosen_labels), chosen_labels is not None
        self.rows = GroupedFrame(frame.copy(), group, self.labels)
        self.contents, self.wants_means = ROWS, len(self.labels) > 1
        self.is_large = len(frame) > MOST_ROWS_PADDED or len(self.labels) > _MOST_GROUPS_PADDED

    def arguments(self) -> tuple[Any, dict[str, Any]]:
        return self.rows.frame, {"group_label": self.labels} if self.is_chosen else {}

    def declared(self, declaration: Declaration) -> Self:
        source = copy(self)
        source.rows = self.rows.declared(declaration)
        source.categories = source.rows.categories
        return source

    def lacks_covariates(self, table: ParameterTable) -> bool:
        labelled = list(zip(self.labels, table.of_samples, strict=True))
        return any(
            self.rows.lacks(
                group.observed,
                group.covariates,
                [label for label, other in labelled if other == group],
                table.multiplied_by_slopes,
            )
            for group in dict.fromkeys(table.of_samples)
        )

    def reduce(self, table: ParameterTable, settings: Settings) -> Reduced:
        if both := [name for name in settings.auxiliary if name in table.observed]:
            raise JaxsemError(f"{listing(both)} is in the model, and so cannot be auxiliary.")
        self.rows.check_factor_names(table.latent, table.observed)
        selection = self.rows.select(
            [group.observed for group in table.of_samples],
            keep_incomplete=settings.keep_incomplete,
            required=settings.required_covariates(table),
            auxiliary=(*settings.auxiliary, *settings.family.required_columns),
            moderators=[name for name in table.moderators if name not in settings.family.required_columns],
            has_covariances=table.from_text or settings.has(Need.MOMENTS),
            design=settings.design,
            corrections=settings.corrections,
        )
        settings.family.check_rows(selection)
        products = [(group, name) for group, name in table.predicting_products if is_product(selection, name)]
        if settings.standardizes:
            selection = self._standardized(selection, table, settings, [name for _, name in products])
        cases, pairs = settings.family.cases(selection, table), []
        full_information = settings.estimator.is_full_information
        leaves_moments_out = selection.incomplete and settings.has(Need.MOMENTS)
        if leaves_moments_out:
            among = [group.covariates if full_information else table.observed for group in table.of_samples]
            selection.refuse_unobserved_pairs(among)
        if leaves_moments_out and full_information:
            pairs = [f"{a} and {b}{in_group(g.label)}" for g in selection.groups for a, b in unobserved_pairs(g)]
        if pairs:
            warn(
                f"No case has both of {listing(pairs)}. The df leave those covariances out, and the SRMR is not given."
            )
        estimator = settings.family.estimator_for(settings.moments, table)
        if estimator.costly_gamma:
            check_size_of_gamma(selection, len(settings.family.moment_names(table)))
        try:
            stage = FirstStage.of(selection, estimator, cases, may_fail=not settings.needs_saturated(table))
        except JaxsemError as error:
            if not (full_information and selection.incomplete) or table.levels > 1:
                raise
            raise JaxsemError(
                f"{error} The fit itself can do without these moments, given fixed_x=False and the default "
                "h1_information."
            ) from None
        auxiliary = len(selection.names) - len(table.observed)
        observed = Observed(stage.fit.moments, cases.size, settings.conventions, auxiliary, stage.chosen, cases)
        if estimator.costly_gamma:
            width, is_unclustered = len(table.observed) + table.padding, isinstance(settings.estimator, UnclusteredDWLS)
            observed = with_kept_gamma(observed, width, with_unclustered=is_unclustered)
        multiplied = tuple(_multiplied(table, selection, *product) for product in products)
        return Reduced(observed, stage, len(pairs), multiplied)

    def _standardized(
        self, selection: Selection, table: ParameterTable, settings: Settings, products: list[Product]
    ) -> Selection:
        """As in lavaan, `std_ov` leaves fixed covariates in their units, except under `conditional_x`."""
        kept, conditional = list(self.categories), settings.family.is_conditional
        if table.fixed_x and not (conditional and Correction.STANDARDIZED_COVARIATES in settings.corrections):
            kept += [name for group in table.groups for name in group.covariates]
        return standardized(
            selection, kept, products if Correction.STANDARDIZED_PRODUCTS in settings.corrections else ()
        )


def _multiplied(table: ParameterTable, selection: Selection, group: int, name: Product) -> Multiplied:
    rows, variables = selection.groups[group // table.levels], table.of_samples[group // table.levels].observed
    outside = {part: values_of(selection, rows, part) for part in name.factors if part not in variables}
    return Multiplied(group, name, {part: (np.nanmean(values), np.nanvar(values)) for part, values in outside.items()})


class GivenSource(Source):
    """Moments of a family's own kind, such as `OrdinalMoments`, by group."""

    contents, wants_means = DataContents(rows=False, gamma=True), True

    def __init__(self, groups: Mapping[Any, GivenMoments]) -> None:
        self.labels, self.groups = list(groups), list(groups.values())

    def arguments(self) -> tuple[Any, dict[str, Any]]:
        return by_label(self.labels, self.groups), {"group_label": None}

    def categories_for(self, declaration: Declaration) -> Categories:
        return self.groups[0].categories_for(declaration, self.groups)

    def reduce(self, table: ParameterTable, settings: Settings) -> Reduced:
        moments, gamma = stack(
            [group.for_model(table, label) for group, label in zip(self.groups, self.labels, strict=True)]
        )
        sizes = np.array([group.n for group in self.groups], float)
        return Reduced(Observed(moments, sizes, settings.conventions, given_gamma=gamma))


class MomentSource(Source):
    """`Moments` or covariance matrices, by group."""

    def __init__(self, groups: Mapping[Any, Moments | CovarianceMatrix]) -> None:
        self.labels, self.groups = list(groups), list(groups.values())
        for part, values in (("mean", [g.mean for g in self.groups]), ("gamma", [g.gamma for g in self.groups])):
            if len({value is None for value in values}) > 1:
                raise JaxsemError(f"Some groups have a {part} and some have none.")
        first = self.groups[0]
        has_gamma, means = first.gamma is not None, first.mean is not None
        robust = has_gamma and not all(isinstance(group.method, Sample) and not group.design for group in self.groups)
        self.contents = DataContents(False, has_gamma, robust, means)
        self.wants_means = means and (len(self.groups) > 1 or isinstance(first, CovarianceMatrix))

    def arguments(self) -> tuple[Any, dict[str, Any]]:
        if isinstance(self.groups[0], Moments):
            return by_label(self.labels, self.groups), {"group_label": None}
        parts = {
            "sample_cov": [group.cov for group in self.groups],
            "sample_nobs": [group.n for group in self.groups],
            **({"sample_mean": [group.mean for group in self.groups]} if self.contents.means else {}),
        }
        return None, {name: by_label(self.labels, values) for name, values in parts.items()} | {"group_label": None}

    def holds_correlations(self) -> bool:
        marks = {group.gamma is None and is_correlation_matrix(group.cov) for group in self.groups}
        if len(marks) > 1:
            raise JaxsemError(
                f"Some groups have a correlation matrix and some a covariance matrix. {AS_COVARIANCES} With "
                "correlation=True the correlations of all groups are fitted."
            )
        return marks.pop()

    def reduce(self, table: ParameterTable, settings: Settings) -> Reduced:
        if table.has_means and not self.contents.means:
            raise JaxsemError("The model has a mean structure, but there are no means. Give sample_mean.")
        if not settings.has(Need.MEAN_COV):
            raise JaxsemError(f"Means and covariances are not the moments of {settings.family.title}. Give the rows.")
        if len(methods := list(dict.fromkeys(group.method for group in self.groups))) > 1:
            warn_of_mixed_methods(methods)
        if any(method is not None and not method.estimates_covariance for method in methods):
            warn_of_fixed_variances(table)
        size, groups = len(table.observed), len(self.groups)
        mean, cov = np.zeros((groups, size)), np.tile(np.eye(size), (groups, 1, 1))
        gamma = np.zeros((groups, moment_count(size), moment_count(size))) if self.contents.gamma else None
        for g, (group, variables) in enumerate(zip(self.groups, table.groups, strict=True)):
            names, label = variables.observed, self.labels[g]
            if group.n <= len(names):
                raise JaxsemError(f"{group.n} cases{in_group(label)} are too few for {len(names)} variables.")
            places = [table.observed.index(name) for name in names]
            labelled = pd.DataFrame(group.cov, group.names, group.names) if isinstance(group, Moments) else group.cov
            given_cov, given_mean = checked_moments(labelled, group.mean, names, label)
            cov[g][np.ix_(places, places)] = given_cov * (
                1.0 if isinstance(group, Moments) else (group.n - 1) / group.n
            )
            mean[g, places] = 0.0 if given_mean is None else given_mean
            if gamma is not None and isinstance(group, Moments):
                skipped = 0 if group.mean is not None else len(names)
                source = moment_places([NameIndex(group.names).position(name) for name in names], len(group.names))[
                    skipped:
                ]
                source -= moment_count(len(group.names)) - len(group.gamma)
                target = moment_places(places, size)[skipped:]
                gamma[g][np.ix_(target, target)] = group.gamma[np.ix_(source, source)]
        sizes = np.array([group.n for group in self.groups], float)
        observed = Observed(MeanCov(mean, cov), sizes, settings.conventions, given_gamma=gamma)
        products = tuple(
            Multiplied(group, name, {})
            for group, name in table.predicting_products
            if set(name.factors) <= set(table.groups[group].observed)
        )
        return Reduced(_as_correlations(observed, table) if settings.standardizes else observed, products=products)


def _as_correlations(observed: Observed[MeanCov], table: ParameterTable) -> Observed[MeanCov]:
    """Return the sample in the units in which the matrices that are fitted have a unit diagonal."""
    units, gamma = observed.moments(table.present).units(), observed.given_gamma
    moments = MeanCov.from_vector(observed.estimated.vector() / units)
    return replace(observed, estimated=moments, given_gamma=None if gamma is None else in_units(gamma, units))


def warn_of_mixed_methods(methods: Sequence[Any]) -> None:
    warn(
        f"The groups' moments come from different methods or tuning constants ({listing(methods)}). "
        "Each estimates its own multiple of the covariance matrix, so variances cannot be compared across groups."
    )


def warn_of_fixed_variances(table: ParameterTable) -> None:
    if fixed := [row.text for row in table.rows if row.op == "~~" and row.stated and row.value and not row.computed]:
        warn(
            f"The model fixes {listing(dict.fromkeys(fixed))}, but these robust moments estimate only a multiple of "
            "the covariance matrix. Unless it merely sets a factor's scale, the fixed value is in other units."
        )
