"""A data frame to one checked array of cases per group."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsem.data.checks import check_cases, check_cells
from jaxsem.data.columns import as_numbers
from jaxsem.data.labels import GroupColumn, lookalike_remark
from jaxsem.data.names import NameIndex, in_group, normalized
from jaxsem.data.suspect_codes import warn_of_codes
from jaxsem.errors import JaxsemError


@dataclass(frozen=True, eq=False)
class GroupRows:
    """One group's cases: `values` is (cases, names) with NaN for missing, `positions` their rows in the frame."""

    label: Any
    names: tuple[str, ...]
    values: np.ndarray
    positions: np.ndarray


@dataclass(frozen=True, eq=False)
class Dataset:
    """The groups, and how many rows were left out for each reason."""

    groups: tuple[GroupRows, ...]
    dropped: dict[str, int]


def split_groups(
    frame: pd.DataFrame,
    variables: Sequence[Sequence[str]],
    *,
    group: str | None = None,
    labels: Sequence[Any] = (None,),
    keep_incomplete: bool = False,
    required: Sequence[str] = (),
    auxiliary: Sequence[str] = (),
) -> Dataset:
    """The cases of each group, given one list of variables for each label.

    Rows with a missing value are left out. With `keep_incomplete`, only rows with no value at all are, and rows
    that lack one of the `required` covariates.
    """
    if len(variables) != len(labels):
        raise JaxsemError(f"There are {len(variables)} lists of variables for {len(labels)} groups.")
    if len(frame) == 0:
        raise JaxsemError("The data have no rows.")
    dropped: Counter[str] = Counter()
    names = [tuple(dict.fromkeys([*own, *auxiliary])) for own in variables]
    rows = _rows_by_group(frame, group, labels, names, dropped)
    columns = _Columns(frame)
    if group is not None:
        columns.index.position(group)
    groups = []
    for label, own_names, own_rows in zip(labels, names, rows, strict=True):
        where = in_group(label) + lookalike_remark(label, labels)
        values = columns.take(own_names, own_rows, where)
        available = len(own_rows)
        if not np.isfinite(values).all():
            check_cells(values, own_names, own_rows, where)
            keep = _rows_to_keep(np.isnan(values), own_names, keep_incomplete, required, dropped)
            values, own_rows = values[keep], own_rows[keep]
        check_cases(values, own_names, where, available - len(own_rows))
        groups.append(GroupRows(label, own_names, values, own_rows))
    columns.index.warn_of_letter_case()
    warn_of_codes([(rows.names, rows.values) for rows in groups])
    return Dataset(tuple(groups), {reason: int(count) for reason, count in dropped.items() if count})


def unobserved_pairs(rows: GroupRows) -> list[tuple[str, str]]:
    """The pairs of variables that no case of the group has both of."""
    observed = (~np.isnan(rows.values)).astype(np.float32)
    first, second = np.nonzero(np.triu(observed.T @ observed == 0, 1))
    return [(rows.names[i], rows.names[j]) for i, j in zip(first, second, strict=True)]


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
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
            return column.to_numpy()
        return column


def _rows_by_group(
    frame: pd.DataFrame, group: str | None, labels: Sequence[Any], names: list[tuple[str, ...]], dropped: Counter[str]
) -> list[np.ndarray]:
    if group is None:
        if len(labels) != 1:
            raise JaxsemError(f"{len(labels)} groups need group, the name of the column that holds their labels.")
        return [np.arange(len(frame))]
    column = GroupColumn(frame, group)
    if normalized(group) in {normalized(name) for own in set(names) for name in own}:
        raise JaxsemError(
            f"The group column '{group}' is also a variable of the model, but is constant within each group."
        )
    order = np.argsort(column.codes, kind="stable")
    ends = np.cumsum(np.bincount(column.codes + 1, minlength=len(column.labels) + 1))
    rows = [order[ends[place] : ends[place + 1]] for place in map(column.place, labels)]
    dropped["missing group label"] = ends[0]
    dropped["group not chosen"] = len(frame) - ends[0] - sum(map(len, rows))
    return rows


def _rows_to_keep(
    missing: np.ndarray, names: tuple[str, ...], keep_incomplete: bool, required: Sequence[str], dropped: Counter[str]
) -> np.ndarray:
    empty = missing.all(axis=1)
    needed = missing[:, [name in required for name in names]] if keep_incomplete else missing
    lacking = needed.any(axis=1) & ~empty
    dropped["missing covariate" if keep_incomplete else "incomplete"] += int(lacking.sum())
    dropped["empty"] += int(empty.sum())
    return np.asarray(~(empty | lacking))
