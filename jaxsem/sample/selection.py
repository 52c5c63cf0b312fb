"""Which rows are used, and why the others are not. No other module selects rows."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxsem.arrays import Array, namespace, widened
from jaxsem.corrections import Correction
from jaxsem.data.columns import as_numbers
from jaxsem.data.labels import GroupColumn
from jaxsem.data.names import NameIndex, in_group, normalized
from jaxsem.errors import JaxsemError, listing, warn
from jaxsem.linalg.products import pick
from jaxsem.pytree import pytree, static
from jaxsem.sample.cases import Cases, GroupedCases, pack_cases
from jaxsem.sample.checks import check_cases, check_cells, check_codes, refuse_infinite, refuse_totals
from jaxsem.sample.survey import DesignColumns, DesignReader, Survey

_NOT_CHOSEN = "group not chosen"
_MOST_LEFT_OUT = 0.05


@dataclass(frozen=True, eq=False)
class GroupRows:
    """One group's cases: `values` is (cases, names) with NaN for missing, `positions` their rows in the frame."""

    label: Any
    names: tuple[str, ...]
    values: np.ndarray
    positions: np.ndarray


@dataclass(frozen=True, eq=False)
class Selection:
    """The rows of `frame` that are used, by group, and how many were left out for each reason."""

    frame: pd.DataFrame
    groups: tuple[GroupRows, ...]
    #: The variables of all groups together, in the order of the moments.
    names: tuple[str, ...]
    dropped: dict[str, int]
    #: The cases' clusters, strata and weights, if there are any.
    survey: Survey | None = None

    @cached_property
    def rows(self) -> list[np.ndarray]:
        """Each group's values in the order of `names`, with NaN for a variable that the group lacks."""
        return [_aligned(group, self.names) for group in self.groups]

    @cached_property
    def incomplete(self) -> bool:
        """Whether any of the rows that are used has a missing value."""
        return any(np.isnan(group.values).any() for group in self.groups)

    @cached_property
    def cases(self) -> GroupedCases:
        return pack_cases(self.rows, incomplete=self.incomplete, survey=self.survey)

    @cached_property
    def positions(self) -> np.ndarray:
        """Where the cases stand in the frame, group after group."""
        return np.concatenate([group.positions for group in self.groups])

    def with_rows(self, rows: Sequence[np.ndarray]) -> "Selection":
        """Return the same cases with other values, which are laid out as `rows` is."""
        groups = (
            replace(group, values=values[:, [self.names.index(name) for name in group.names]])
            for group, values in zip(self.groups, rows, strict=True)
        )
        return replace(self, groups=tuple(groups))

    def frame_with(self, rows: Sequence[np.ndarray]) -> pd.DataFrame:
        """Return the frame with other values, laid out as `rows` is. A row that is not used has none."""
        values = np.full((len(self.frame), len(self.names)), np.nan)
        values[self.positions] = np.concatenate(rows)
        return with_columns(self.frame, self.names, values)

    def by_case(self, parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """Join a table of each group's cases, in the order of the data and with their index."""
        frame = pd.concat(parts, ignore_index=True).set_axis(self.frame.index[self.positions])
        return frame.iloc[np.argsort(self.positions, kind="stable")]

    def patterns(self) -> tuple[np.ndarray, np.ndarray]:
        """Return which variables each missing-value pattern has, commonest first, and its number of cases."""
        return pattern_counts(np.concatenate(self.rows))

    def warn_of_rows_left_out(self) -> None:
        """Say how many rows of the chosen groups are not used, and why, if they are more than a few."""
        reasons = {reason: count for reason, count in self.dropped.items() if reason != _NOT_CHOSEN}
        left_out = sum(reasons.values())
        total = left_out + len(self.positions)
        if left_out > _MOST_LEFT_OUT * total:
            counts = ", ".join(f"{count} ({reason})" for reason, count in reasons.items())
            advice = " The option missing= can keep incomplete rows." if "incomplete" in reasons else ""
            warn(f"Of {total} rows, {left_out} ({left_out / total:.1%}) are left out: {counts}.{advice}")

    def refuse_unobserved_pairs(self, among: Sequence[Sequence[str]]) -> None:
        """Refuse a group in which no case has both of two variables that it lists in `among`."""
        for group, names in zip(self.groups, among, strict=True):
            if pairs := [f"{a} and {b}" for a, b in unobserved_pairs(group) if a in names and b in names]:
                raise JaxsemError(
                    f"No case{in_group(group.label)} has both of {listing(pairs)}, so their covariance cannot be "
                    "estimated. missing='ml' can fit a model that determines it."
                )


def is_used(observed: Bool[Array, "... p n"], required: Bool[Array, "... p"]) -> Bool[Array, "... n"]:
    """The one rule, for data and generated samples alike: a case has some value, and all the `required` ones."""
    xp = namespace(observed, required)
    return xp.all(observed | ~required[..., None], -2) & xp.any(observed, -2)


def required_variables(names: Sequence[str], keep_incomplete: bool, covariates: Sequence[str]) -> np.ndarray:
    """Listwise deletion requires every variable. Otherwise only these `covariates` are required."""
    return np.array([not keep_incomplete or name in covariates for name in names], bool)


def select_rows(
    frame: pd.DataFrame,
    variables: Sequence[Sequence[str]],
    *,
    group: str | None = None,
    labels: Sequence[Any] = (None,),
    keep_incomplete: bool = False,
    required: Sequence[str] = (),
    auxiliary: Sequence[str] = (),
    moderators: Sequence[str] = (),
    has_covariances: bool = True,
    design: DesignColumns | None = None,
    corrections: Collection[Correction] = frozenset(Correction),
) -> Selection:
    """Select and check the cases of each group, given one list of variables for each label.

    Rows with a missing value are left out. With `keep_incomplete`, only rows with no value at all are, and rows
    that lack one of the `required` covariates. So are rows without a label or a weight that the `design` needs.
    No row is left out for lacking one of the `moderators`. Columns are checked for a covariance matrix if the model
    `has_covariances`, which those that only moderate never have.
    """
    if len(variables) != len(labels):
        raise JaxsemError(f"There are {len(variables)} lists of variables for {len(labels)} groups.")
    if len(frame) == 0:
        raise JaxsemError("The data have no rows.")
    dropped: Counter[str] = Counter()
    names = [tuple(dict.fromkeys([*listed, *auxiliary, *moderators])) for listed in variables]
    checked = Correction.CHECKED_COLUMNS in corrections
    rows = _rows_by_group(frame, group, labels, names, dropped, checked=checked)
    columns = _Columns(frame)
    if group is not None:
        columns.index.position(group)
    reader = DesignReader(frame, design, columns.index) if design else None
    rows = reader.placed(rows, dropped) if reader else rows
    if reader and checked:
        reader.check(np.concatenate(rows))
    groups = []
    for label, modelled, own_names, own_rows in zip(labels, variables, names, rows, strict=True):
        where = in_group(label)
        values = columns.take(own_names, own_rows, where)
        available, is_complete = len(own_rows), np.isfinite(values).all()
        if not is_complete:
            check_cells(values, own_names, own_rows, where)
        if checked:
            refuse_totals(frame, values, own_names, own_rows)
        if not is_complete:
            observed = ~np.isnan(values.T)
            needed = required_variables(own_names, keep_incomplete, required) & ~np.isin(own_names, moderators)
            used, empty = is_used(observed, needed), ~observed.any(0)
            dropped["missing covariate" if keep_incomplete else "incomplete"] += int((~used & ~empty).sum())
            dropped["empty"] += int(empty.sum())
            values, own_rows = values[used], own_rows[used]
        width = len({*modelled, *auxiliary}) if has_covariances else 0
        check_cases(values[:, :width], own_names[:width], where, available - len(own_rows))
        groups.append(GroupRows(label, own_names, values, own_rows))
    columns.index.warn_of_letter_case()
    if checked:
        check_codes(frame, [(rows.names, rows.values, rows.positions) for rows in groups])
    every = tuple(dict.fromkeys([*(name for listed in variables for name in listed), *auxiliary, *moderators]))
    keep_sampled = Correction.SAMPLED_CLUSTERS in corrections
    survey = reader.survey([rows.positions for rows in groups], labels, keep_sampled=keep_sampled) if reader else None
    counts = {reason: int(count) for reason, count in dropped.items() if count}
    return Selection(frame, tuple(groups), every, counts, survey)


def rows_to_score(
    frame: pd.DataFrame, variables: Sequence[Collection[str]], group: str | None, labels: Sequence[Any]
) -> Selection:
    """Select the rows that have any value, to apply a fit to them. They may be few, and some groups may have none."""
    known = dict(zip(map(normalized, labels), range(len(labels)), strict=True))
    places = np.zeros(len(frame), int)
    if group is not None:
        column = GroupColumn(frame, group)
        if others := [label for label in column.labels if normalized(label) not in known]:
            raise JaxsemError(f"The fit has no group '{others[0]}'. Its groups are {listing(labels)}.")
        places = np.array([*(known[normalized(label)] for label in column.labels), -1])[column.codes]
    columns, groups = _Columns(frame), []
    dropped = Counter({"missing group label": int((places < 0).sum())})
    for place, (label, names) in enumerate(zip(labels, map(tuple, variables), strict=True)):
        rows = np.flatnonzero(places == place)
        values = columns.take(names, rows, in_group(label))
        refuse_infinite(values, names, rows, in_group(label))
        used = is_used(~np.isnan(values.T), np.zeros(len(names), bool))
        dropped["empty"] += int((~used).sum())
        groups.append(GroupRows(label, names, values[used], rows[used]))
    if not any(len(part.values) for part in groups):
        raise JaxsemError("No row has a value of the model's variables.")
    columns.index.warn_of_letter_case()
    check_codes(frame, [(rows.names, rows.values, rows.positions) for rows in groups])
    every = tuple(dict.fromkeys(name for listed in variables for name in listed))
    return Selection(frame, tuple(groups), every, dict(+dropped))


def used_rows(
    frame: pd.DataFrame, names: Sequence[str], required: np.ndarray, group: str | None, labels: Sequence[Any]
) -> np.ndarray:
    """Return the positions of the rows that `select_rows` will use for these variables, without any of its checks."""
    columns = NameIndex(frame.columns)
    observed = frame.iloc[:, [columns.position(name) for name in names]].notna().to_numpy()
    rows = np.concatenate(_rows_by_group(frame, group, labels, [tuple(names)], Counter()))
    return rows[is_used(observed[rows].T, required)]


@pytree
class GeneratedSelection:
    """How generated rows become cases, inside a compiled program, on the `columns` that each group has `present`.

    A row that lacks one of the `required` columns counts for nothing. Others may be `incomplete`.
    """

    columns: Int[Array, " p"]
    present: Bool[Array, "groups p"]
    required: Bool[Array, "groups p"]
    incomplete: bool = static()

    def cases(self, drawn: Float[Array, "groups n variables"]) -> GroupedCases:
        rows = pick(drawn.swapaxes(1, 2), self.columns, 1)
        observed = ~jnp.isnan(rows) & self.present[..., None]
        used = is_used(observed, self.required)
        observed &= used[:, None]
        patterns = observed if self.incomplete else self.present[..., None]
        return GroupedCases((Cases(jnp.where(observed, rows, 0.0), used.astype(float), patterns),))

    def padded(self, variables: int) -> "GeneratedSelection":
        """Return it with absent variables up to this number."""
        columns, present, required = (widened(part, variables) for part in (self.columns, self.present, self.required))
        return GeneratedSelection(columns, present, required, self.incomplete)

    def packed(self, drawn: np.ndarray) -> GroupedCases:
        """Return the same cases grouped by pattern, in NumPy."""
        rows = np.where(self.present[:, None], drawn[..., self.columns], np.nan)
        used = is_used(~np.isnan(rows.swapaxes(1, 2)), self.required)
        return pack_cases([group[kept] for group, kept in zip(rows, used, strict=True)], incomplete=self.incomplete)


def with_columns(frame: pd.DataFrame, names: Sequence[str], values: np.ndarray) -> pd.DataFrame:
    """Return a copy of the frame with other `values` in the named columns."""
    result, columns = frame.copy(), NameIndex(frame.columns)
    for name, column in zip(names, values.T, strict=True):
        result.isetitem(columns.position(name), column)
    return result


def pattern_counts(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the observed variables of each missing-value pattern in some rows, commonest first, and its count."""
    patterns, counts = np.unique(~np.isnan(values), axis=0, return_counts=True)
    order = np.argsort(-counts, kind="stable")
    return patterns[order], counts[order]


def coverage(rows: GroupRows) -> np.ndarray:
    """Return the share of the group's cases that have both variables of each pair."""
    observed = (~np.isnan(rows.values)).astype(float)
    return observed.T @ observed / len(observed)


def unobserved_pairs(rows: GroupRows) -> list[tuple[str, str]]:
    """Return the pairs of variables that no case of the group has both of."""
    first, second = np.nonzero(np.triu(coverage(rows) == 0, 1))
    return [(rows.names[i], rows.names[j]) for i, j in zip(first, second, strict=True)]


def _aligned(rows: GroupRows, names: tuple[str, ...]) -> np.ndarray:
    if names == rows.names:
        return rows.values
    values = np.full((len(rows.values), len(names)), np.nan)
    values[:, [names.index(name) for name in rows.names]] = rows.values
    return values


class _Columns:
    """A frame's columns, each taken out of pandas once however many groups use it."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame
        self._names = frame.columns.tolist()
        self.index = NameIndex(self._names)
        self._taken: dict[str, np.ndarray | pd.Series] = {}

    def take(self, names: tuple[str, ...], rows: np.ndarray, where: str) -> np.ndarray:
        values = np.empty((len(rows), len(names)))
        for place, name in enumerate(names):
            if name not in self._taken:
                self._taken[name] = self._column(self.index.position(name, where=where))
            column = self._taken[name]
            values[:, place] = column[rows] if isinstance(column, np.ndarray) else as_numbers(column, name, rows, where)
        return values

    def _column(self, position: int) -> np.ndarray | pd.Series:
        column = self._frame[self._names[position]]
        return column.to_numpy() if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub" else column


def _rows_by_group(
    frame: pd.DataFrame,
    group: str | None,
    labels: Sequence[Any],
    names: list[tuple[str, ...]],
    dropped: Counter[str],
    *,
    checked: bool = False,
) -> list[np.ndarray]:
    if group is None:
        if len(labels) != 1:
            raise JaxsemError(f"{len(labels)} groups need group, the name of the column that holds their labels.")
        return [np.arange(len(frame))]
    column = GroupColumn(frame, group)
    if normalized(group) in {normalized(name) for listed in set(names) for name in listed}:
        raise JaxsemError(
            f"The group column '{group}' is also a variable of the model, but is constant within each group."
        )
    order = np.argsort(column.codes, kind="stable")
    ends = np.cumsum(np.bincount(column.codes + 1, minlength=len(column.labels) + 1))
    rows = [order[ends[place] : ends[place + 1]] for place in map(column.place, labels)]
    if checked:
        column.check(np.concatenate(rows))
    dropped["missing group label"] = int(ends[0])
    dropped[_NOT_CHOSEN] = len(frame) - int(ends[0]) - sum(map(len, rows))
    return rows
