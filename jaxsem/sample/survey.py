"""The columns of clusters, strata and sampling weights: read, checked, and turned into a `Design`."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxsem.arrays import padded_size, stacked
from jaxsem.data.columns import as_numbers
from jaxsem.data.labels import GroupColumn
from jaxsem.data.names import NameIndex, in_group, quoted
from jaxsem.data.suspect_codes import refuse_codes, suspect_values
from jaxsem.errors import JaxsemError, warn
from jaxsem.sample.design import Clustered, Design, Places, Spanning, Weighted


@dataclass(frozen=True)
class DesignColumns:
    """The names of the columns that say how the sample was drawn. It is false if there are none."""

    cluster: str | None = None
    strata: str | None = None
    sampling_weights: str | None = None

    def __post_init__(self) -> None:
        for option, name in self.named.items():
            if not isinstance(name, str):
                several = " For several stages, name the first: the largest clusters." * (option == "cluster")
                raise JaxsemError(f"{option} must be the name of one column, not a {type(name).__name__}.{several}")

    @property
    def named(self) -> dict[str, str]:
        """The options that are given, with their columns."""
        return {option: name for option, name in vars(self).items() if name is not None}

    def __bool__(self) -> bool:
        return bool(self.named)

    def __str__(self) -> str:
        return ", ".join(f"{option}='{name}'" for option, name in self.named.items()) or "no design"


@dataclass(frozen=True, eq=False)
class Survey:
    """How the selected cases were drawn. The lists have an array for each group.

    Without a column of clusters, each case is a cluster. Without one of strata, each group is a stratum, unless a
    cluster spans groups, and then the whole sample is one.
    """

    columns: DesignColumns
    #: Each case's cluster, numbered from zero over all groups.
    clusters: list[Int[np.ndarray, " n"]]
    #: Each cluster's stratum, numbered from zero. The clusters of a stratum follow one another, and some may have no
    #: case that is used.
    strata: Int[np.ndarray, " clusters"]
    #: Each case's sampling weight, scaled to a mean of one in its group.
    weights: list[Float[np.ndarray, " n"]] | None
    #: Each cluster's and each stratum's label in the data, if there is such a column.
    cluster_labels: list[Any] | None
    stratum_labels: list[Any] | None

    @property
    def has_clusters(self) -> bool:
        """Whether there are clusters or strata, and not only weights."""
        return self.cluster_labels is not None or self.stratum_labels is not None

    @cached_property
    def stratum_sizes(self) -> Int[np.ndarray, " strata"]:
        """Each stratum's number of clusters."""
        return np.bincount(self.strata)

    @cached_property
    def clusters_by_group(self) -> list[Int[np.ndarray, " clusters"]]:
        """The clusters that each group has cases of, in ascending order."""
        return [np.unique(numbers) for numbers in self.clusters]

    @cached_property
    def used_clusters(self) -> Int[np.ndarray, " clusters"]:
        """The clusters that any group has cases of, in ascending order."""
        return np.unique(np.concatenate(self.clusters_by_group))

    @cached_property
    def spanning(self) -> int:
        """The number of clusters that have cases in several groups."""
        return int((np.bincount(np.concatenate(self.clusters_by_group)) > 1).sum())

    @cached_property
    def coupled(self) -> bool:
        """Whether a cluster or a stratum reaches beyond a group: into another, or into rows that are not used."""
        strata_by_group = sum(len(np.unique(self.strata[used])) for used in self.clusters_by_group)
        return strata_by_group > len(self.stratum_sizes) or len(self.used_clusters) < len(self.strata)

    def degrees_of_freedom(self, group: int | None = None) -> int:
        """Return the clusters with cases less the strata, of one group or of all."""
        if group is None:
            return len(self.used_clusters) - len(self.stratum_sizes)
        counts = np.bincount(self.strata[self.clusters_by_group[group]], minlength=len(self.stratum_sizes))
        return int(min(counts.sum() - 1, np.minimum(counts, self.stratum_sizes - 1).sum()))

    def facts(self) -> list[tuple[str, int | str]]:
        """Return the design's lines in a summary."""
        columns, lines = self.columns, list[tuple[str, int | str]]()
        if columns.cluster is not None:
            lines.append((f"Clusters ({columns.cluster})", len(self.used_clusters)))
            lines += [("  with cases in several groups", self.spanning)] * bool(self.spanning)
        if columns.strata is not None:
            lines.append((f"Strata ({columns.strata})", len(self.stratum_sizes)))
        if self.has_clusters:
            lines.append(("Degrees of freedom of the design", self.degrees_of_freedom()))
        if self.weights is not None:
            lines.append(("Sampling weights", str(columns.sampling_weights)))
            effective = sum(weights.sum() ** 2 / (weights**2).sum() for weights in self.weights)
            lines.append(("  effective number of cases (Kish)", round(effective)))
        return lines

    def is_like(self, other: "Survey | None") -> bool:
        """Whether another sample has clusters and strata of the same sizes, whatever its order of rows."""

        def sizes(survey: Survey) -> tuple[list[int], list[int]]:
            cases = np.bincount(np.concatenate(survey.clusters))
            return sorted(cases[survey.used_clusters]), sorted(survey.stratum_sizes)

        return other is not None and sizes(self) == sizes(other)

    def shuffled_clusters(self, seed: int) -> Int[np.ndarray, " clusters"]:
        """Return new numbers for the clusters: at random, but with those of a stratum still following one another."""
        return np.lexsort((np.random.default_rng(seed).random(len(self.strata)), self.strata))

    def cluster_index(self) -> pd.Index:
        """Return the clusters' labels, after those of their strata if there are any."""
        index = pd.Index(self.cluster_labels, name=self.columns.cluster)
        if self.stratum_labels is None:
            return index
        return pd.MultiIndex.from_arrays([pd.Index(self.stratum_labels, name=self.columns.strata)[self.strata], index])

    def design(self, groups: Sequence[int], length: int) -> Design:
        """Return the design of a stack of these groups, each padded to `length` cases."""
        weight = None if self.weights is None else _padded([self.weights[g] for g in groups], length)
        if not self.has_clusters:
            assert weight is not None
            return Weighted(weight)
        members = [self.clusters_by_group[g] for g in groups]
        size = padded_size(max(map(len, members)), 64)
        numbers = [np.searchsorted(used, self.clusters[g]) for g, used in zip(groups, members, strict=True)]
        cluster = _padded(numbers, length, np.int32)
        occurrences = _padded([np.ones(len(used)) for used in members], size)
        if self.coupled:
            return Spanning(cluster, occurrences, weight=weight, places=self._places(members, size))
        stratum = _padded([np.unique(self.strata[used], return_inverse=True)[1] for used in members], size, np.int32)
        return Clustered(cluster, occurrences, None if self.stratum_labels is None else stratum, weight)

    def _places(self, members: Sequence[np.ndarray], size: int) -> Places:
        strata, sampled = [self.strata[used] for used in members], self.stratum_sizes
        unused = sampled - np.bincount(self.strata[self.used_clusters])
        return Places(
            _padded([np.searchsorted(self.used_clusters, used) + 1 for used in members], size, np.int32),
            _padded(strata, size, np.int32),
            _padded([sampled[numbers] for numbers in strata], size),
            _padded([unused[numbers] for numbers in strata], size),
            padded_size(len(self.used_clusters) + 1, 64),
            padded_size(len(sampled), 64),
            self.stratum_labels is not None,
        )


class DesignReader:
    """The design's columns of a frame. `select_rows` asks it which rows have a place in the design."""

    def __init__(self, frame: pd.DataFrame, columns: DesignColumns, index: NameIndex) -> None:
        self._frame, self._columns = frame, columns
        roles = {"cluster": "cluster", "strata": "stratum", "sampling_weights": "weight"}
        positions = {key: index.position(name, f"The {roles[key]} column") for key, name in columns.named.items()}
        if len(set(positions.values())) < len(positions):
            raise JaxsemError(f"The options {quoted(positions)} must name different columns.")
        self._cluster = None if columns.cluster is None else GroupColumn(frame, columns.cluster, "cluster")
        self._stratum = None if columns.strata is None else GroupColumn(frame, columns.strata, "stratum")
        self._weights = None
        if columns.sampling_weights is not None:
            self._weight_name = frame.columns[positions["sampling_weights"]]
            self._weights = _weights(frame.iloc[:, positions["sampling_weights"]], columns.sampling_weights)

    def placed(self, rows: Sequence[np.ndarray], dropped: Counter[str]) -> list[np.ndarray]:
        """Return those of each group's rows that have their labels and a positive weight, and count the others."""
        lacking = {}
        if self._cluster is not None:
            lacking["missing cluster label"] = self._cluster.name, self._cluster.codes < 0
        if self._stratum is not None:
            lacking["missing stratum label"] = self._stratum.name, self._stratum.codes < 0
        if self._weights is not None:
            name = str(self._columns.sampling_weights)
            lacking |= {"missing weight": (name, np.isnan(self._weights)), "zero weight": (name, self._weights == 0)}
        kept = list(rows)
        for reason, (name, lacks) in lacking.items():
            dropped[reason] = sum(int(lacks[part].sum()) for part in kept)
            kept = [part[~lacks[part]] for part in kept]
            if dropped[reason] and not all(map(len, kept)):
                where = " of a group" * (len(kept) > 1)
                raise JaxsemError(f"No row{where} is left, since the column '{name}' has a {reason} in all of them.")
            if dropped[reason] and reason.endswith("weight"):
                warn(f"Rows with a {reason} in the column '{name}' are left out: {dropped[reason]} of them.")
        return kept

    def check(self, rows: np.ndarray) -> None:
        """Refuse doubtful labels and weights in these rows."""
        for column in filter(None, (self._cluster, self._stratum)):
            column.check(rows)
        if self._weights is not None:
            name = self._weight_name
            refuse_codes(self._frame, {name: suspect_values(self._frame, name, self._weights[rows])})

    def survey(self, rows: Sequence[np.ndarray], labels: Sequence[Any], *, keep_sampled: bool) -> Survey:
        """Return how the cases in these rows of each group were drawn, or refuse a design that gives no variance.

        With `keep_sampled`, a stratum keeps the clusters whose rows are all left out, since their number is chance.
        """
        every, sizes = np.concatenate(rows), [len(part) for part in rows]
        if keep_sampled and self._stratum is not None:
            is_left_out = np.isin(self._stratum.codes, self._stratum.codes[every])
            is_left_out[every] = False
            if self._cluster is not None:
                is_left_out &= self._cluster.codes >= 0
            every = np.concatenate([every, np.flatnonzero(is_left_out)])
        cluster_codes = every if self._cluster is None else self._cluster.codes[every]
        if self._stratum is None:
            groups, last_group = np.repeat(np.arange(len(rows)), sizes), np.zeros(cluster_codes.max() + 1, int)
            last_group[cluster_codes] = groups
            stratum_codes = groups * np.array_equal(last_group[cluster_codes], groups)
        else:
            stratum_codes = self._stratum.codes[every]
        # A label names a cluster only within its stratum.
        keys = stratum_codes * (cluster_codes.max() + 1) + cluster_codes
        _, first, clusters = np.unique(keys, return_index=True, return_inverse=True)
        codes, strata = np.unique(stratum_codes[first], return_inverse=True)
        scaled = None if self._weights is None else [self._weights[part] / self._weights[part].max() for part in rows]
        survey = Survey(
            self._columns,
            np.split(clusters, np.cumsum(sizes))[:-1],
            strata,
            None if scaled is None else [part / part.mean() for part in scaled],
            None if self._cluster is None else [self._cluster.labels[code] for code in cluster_codes[first]],
            None if self._stratum is None else [self._stratum.labels[code] for code in codes],
        )
        _refuse_single_clusters(survey, labels)
        return survey


def _weights(column: pd.Series, name: str) -> np.ndarray:
    weights = as_numbers(column, name, np.arange(len(column)), " of sampling weights")
    for row in np.flatnonzero((weights < 0) | np.isinf(weights))[:1]:
        raise JaxsemError(
            f"The column '{name}' has {'a negative' if weights[row] < 0 else 'an infinite'} sampling weight, "
            f"{weights[row]:g}, in data row {row + 1}. If that marks a missing value, pass it in na_values."
        )
    return weights


def _refuse_single_clusters(survey: Survey, labels: Sequence[Any]) -> None:
    columns = survey.columns
    for label, clusters in zip(labels, survey.clusters_by_group, strict=True):
        if len(clusters) < 2:
            raise JaxsemError(
                f"All cases{in_group(label)} are in one cluster of '{columns.cluster}', so the variation between "
                "clusters cannot be estimated."
            )
    if survey.stratum_labels is not None and len(single := np.flatnonzero(survey.stratum_sizes < 2)):
        names = quoted(survey.stratum_labels[stratum] for stratum in single)
        subject = f"The stratum {names} of '{columns.strata}' has"
        if len(single) > 1:
            subject = f"The strata {names} of '{columns.strata}' each have"
        raise JaxsemError(
            f"{subject} only one {'case' if columns.cluster is None else 'cluster'} in the rows that are used, so the "
            "variance within it cannot be estimated. Merge such a stratum with a similar one."
        )


def _padded(parts: Sequence[np.ndarray], length: int, dtype: type = np.float64) -> np.ndarray:
    return stacked(parts, length).astype(dtype)
