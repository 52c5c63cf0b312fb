"""The forms that data may take: rows, a covariance matrix, or `Moments`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from jaxsem.api.first_stage import FirstStage
from jaxsem.api.moments import Moments, moment_names, refuse_unobserved_pairs
from jaxsem.api.options import count
from jaxsem.api.settings import ROWS, Evidence, Settings, warn_of_mixed_methods
from jaxsem.api.specify import warn_of_fixed_variances
from jaxsem.data import (
    READ_OPTIONS,
    Covariance,
    checked_moments,
    group_labels,
    read_covariance,
    read_data,
    split_groups,
    unobserved_pairs,
)
from jaxsem.data.names import in_group
from jaxsem.errors import JaxsemError, listing, warn
from jaxsem.linalg.vech import MeanCov, moment_count, vech_indices, vech_positions
from jaxsem.model.table import ParameterTable
from jaxsem.moments.observed import Observed
from jaxsem.moments.sample import Sample

_SUMMARY_OPTIONS = ("sample_cov", "sample_mean", "sample_nobs")


@dataclass(frozen=True)
class Reduced:
    """A sample reduced to moments. `stage` is None unless there were rows. `unobserved` counts covariances."""

    observed: Observed
    stage: FirstStage | None = None
    dropped: dict[str, int] = field(default_factory=dict)
    unobserved: int = 0


class Source:
    """Data before the model has chosen its variables. `wants_means` is the default of `meanstructure`."""

    labels: list[Any]
    evidence: Evidence
    wants_means: bool
    has_means = True

    def reduce(self, table: ParameterTable, settings: Settings) -> Reduced:
        raise NotImplementedError


def observed_from(moments: MeanCov, sizes: Any, variables: int, settings: Settings, **more: Any) -> Observed:
    lost, lisrel = np.array(float(settings.unbiased)), settings.unbiased and settings.method.criterion.lisrel
    return Observed(moments, np.asarray(sizes, float), lost, np.array(float(lisrel)), variables, **more)


def source_of(data: Any, options: Mapping[str, Any]) -> Source:
    given = data if isinstance(data, Mapping) else {None: data}
    is_moments = bool(given) and all(isinstance(value, Moments) for value in given.values())
    if isinstance(data, Covariance):
        raise JaxsemError("A covariance matrix goes in sample_cov=, with sample_nobs=.")
    if data is not None and (extra := [name for name in _SUMMARY_OPTIONS if name in options]):
        raise JaxsemError(f"Give either data or {extra[0]}, not both.")
    if data is not None and not is_moments:
        return RowSource(read_data(data, **{name: options[name] for name in READ_OPTIONS if name in options}), options)
    if data is None and ("sample_cov" not in options or "sample_nobs" not in options):
        raise JaxsemError("There are no data. Give data, or sample_cov with sample_nobs.")
    if extra := [name for name in ("group", *READ_OPTIONS) if name in options]:
        raise JaxsemError(f"The option '{extra[0]}' needs raw data. For groups, give a dict of moments by label.")
    return MomentSource(dict(given), options) if is_moments else MomentSource(_from_covariances(options), options)


class RowSource(Source):
    """A data frame."""

    def __init__(self, frame: pd.DataFrame, options: Mapping[str, Any]) -> None:
        self.frame, self.group = frame.copy(), options.get("group")
        self.labels = group_labels(frame, self.group, options.get("group_label"))
        self.evidence, self.wants_means = ROWS, len(self.labels) > 1

    def reduce(self, table: ParameterTable, settings: Settings) -> Reduced:
        if both := [name for name in settings.auxiliary if name in table.observed]:
            raise JaxsemError(f"{listing(both)} is in the model, and so cannot be auxiliary.")
        if clash := [name for name in table.latent if name in self.frame.columns]:
            warn(f"{listing(clash)} is a latent variable of the model; the data's column of that name is not used.")
        covariates = [name for group in table.groups for name in group.covariates]
        dataset = split_groups(
            self.frame,
            [group.observed for group in table.groups],
            group=self.group,
            labels=self.labels,
            keep_incomplete=settings.keep_incomplete,
            required=covariates if table.fixed_x and settings.missing == "ml" else (),
            auxiliary=settings.auxiliary,
        )
        pairs = []
        if settings.is_fiml:
            pairs = [f"{a} and {b}{in_group(rows.label)}" for rows in dataset.groups for a, b in unobserved_pairs(rows)]
            for rows, group in zip(dataset.groups, table.groups, strict=True):
                refuse_unobserved_pairs([rows], group.covariates)
        elif settings.keep_incomplete:
            refuse_unobserved_pairs(dataset.groups, table.observed)
        if pairs:
            warn(
                f"No case has both of {listing(pairs)}. The df leave those covariances out, and the SRMR is not given."
            )
        stage = FirstStage(dataset.groups, (*table.observed, *settings.auxiliary), settings.moments)
        sizes = [len(rows) for rows in stage.rows]
        observed = observed_from(
            stage.fit.moments, sizes, len(table.observed), settings, estimator=stage.chosen, cases=stage.cases
        )
        return Reduced(observed, stage, dataset.dropped, len(pairs))


def _by_group(name: str, value: Any, labels: list[Any]) -> list[Any]:
    if labels == [None]:
        return [value]
    if isinstance(value, pd.Series):
        value = value.to_dict()
    if isinstance(value, Mapping) and set(value) == set(labels):
        return [value[label] for label in labels]
    if isinstance(value, list | tuple | np.ndarray) and len(value) == len(labels):
        return list(value)
    raise JaxsemError(f"{name} needs one entry for each of the groups {listing(labels)}.")


@dataclass(frozen=True)
class _Matrix:
    """A covariance matrix with divisor n − 1, checked once the model has chosen its variables."""

    cov: Any
    mean: Any
    n: int
    gamma = None
    method = None


def _from_covariances(options: Mapping[str, Any]) -> dict[Any, Any]:
    cov = options["sample_cov"]
    several = isinstance(cov, list | tuple) and bool(cov) and not isinstance(cov[0], list | tuple | float | int)
    labels: list[Any] = list(cov) if isinstance(cov, Mapping) else list(range(1, len(cov) + 1)) if several else [None]
    means = (
        _by_group("sample_mean", options["sample_mean"], labels) if "sample_mean" in options else [None] * len(labels)
    )
    sizes = [count("sample_nobs", size, 2) for size in _by_group("sample_nobs", options["sample_nobs"], labels)]
    found = {}
    for label, matrix, mean, size in zip(labels, _by_group("sample_cov", cov, labels), means, sizes, strict=True):
        matrix = read_covariance(matrix) if isinstance(matrix, str) or hasattr(matrix, "__fspath__") else matrix
        if isinstance(matrix, Covariance) and (mean is None or matrix.mean is None):
            matrix, mean = matrix.cov, matrix.mean if mean is None else mean
        found[label] = _Matrix(matrix, mean, size)
    if several and "group_label" in options:
        return dict(zip(_by_group("group_label", options["group_label"], labels), found.values(), strict=True))
    return found


class MomentSource(Source):
    """`Moments` or covariance matrices, by group."""

    def __init__(self, groups: dict[Any, Any], options: Mapping[str, Any]) -> None:
        chosen = options.get("group_label", groups)
        self.labels = list(chosen) if isinstance(chosen, Iterable) and not isinstance(chosen, str) else [chosen]
        if not self.labels or not set(self.labels) <= set(groups) or len(set(self.labels)) < len(self.labels):
            raise JaxsemError(f"group_label must choose among the groups {listing(groups)}.")
        self.groups = [groups[label] for label in self.labels]
        for part in ("mean", "gamma"):
            if len({getattr(group, part) is None for group in self.groups}) > 1:
                raise JaxsemError(f"Some groups have a {part} and some have none.")
        first = self.groups[0]
        own = first.gamma is not None
        self.evidence = Evidence(False, own, own and not all(isinstance(group.method, Sample) for group in self.groups))
        self.has_means = first.mean is not None
        self.wants_means = self.has_means and (len(self.groups) > 1 or isinstance(first, _Matrix))

    def reduce(self, table: ParameterTable, settings: Settings) -> Reduced:
        if table.has_means and not self.has_means:
            raise JaxsemError("The model has a mean structure, but there are no means. Give sample_mean.")
        if len(methods := list(dict.fromkeys(group.method for group in self.groups))) > 1:
            warn_of_mixed_methods(methods)
        if any(method is not None and not method.estimates_covariance for method in methods):
            warn_of_fixed_variances(table.rows)
        size, groups = len(table.observed), len(self.groups)
        mean, cov = np.zeros((groups, size)), np.tile(np.eye(size), (groups, 1, 1))
        gamma = np.zeros((groups, moment_count(size), moment_count(size))) if self.evidence.gamma else None
        for g, (group, variables) in enumerate(zip(self.groups, table.groups, strict=True)):
            names, label = variables.observed, self.labels[g]
            if group.n <= len(names):
                raise JaxsemError(f"{group.n} cases{in_group(label)} are too few for {len(names)} variables.")
            places = np.array([table.observed.index(name) for name in names])
            is_matrix = isinstance(group, _Matrix)
            labelled = group.cov if is_matrix else pd.DataFrame(group.cov, group.names, group.names)
            own_cov, own_mean = checked_moments(labelled, group.mean, names, label)
            cov[g][np.ix_(places, places)] = own_cov * ((group.n - 1) / group.n if is_matrix else 1.0)
            mean[g, places] = 0.0 if own_mean is None else own_mean
            if gamma is not None:
                skipped = 0 if group.mean is not None else len(names)
                source = moment_places([group.names.index(name) for name in names], len(group.names))[skipped:]
                source -= len(moment_names(group.names)) - len(group.gamma)
                target = moment_places(places, size)[skipped:]
                gamma[g][np.ix_(target, target)] = group.gamma[np.ix_(source, source)]
        return Reduced(observed_from(MeanCov(mean, cov), [g.n for g in self.groups], size, settings, given_gamma=gamma))


def moment_places(places: Any, size: int) -> np.ndarray:
    """Where the moments of the variables at `places` stand in the moment vector of `size` variables."""
    places = np.asarray(places)
    rows, columns = vech_indices(len(places))
    return np.concatenate([places, size + vech_positions(size)[places[rows], places[columns]]])
