"""Start values from outside the model text: an earlier fit's table, or a list. The text's own `start()` comes first."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxsem.errors import JaxsemError
from jaxsem.model.table import ParameterTable, key_of

_VALUE_COLUMNS = ("est", "start", "ustart")


def with_named_starts(table: ParameterTable, labels: Sequence[Any], given: pd.DataFrame) -> ParameterTable:
    """Start each parameter at its value in a table with the columns `lhs op rhs`, and `est` or `start`.

    Groups are matched by label, or else by order. A table of one group starts every group.
    """
    column = next((name for name in _VALUE_COLUMNS if name in given), None)
    if column is None or not {"lhs", "op", "rhs"} <= set(given):
        raise JaxsemError("A table of start values needs the columns lhs, op and rhs, and est or start.")
    given = given[given["op"].isin({row.op for row in table.rows})]
    given = given.assign(rhs=given["rhs"].fillna(""), **{column: pd.to_numeric(given[column], errors="coerce")})
    groups = [part for _, part in given.groupby("group", sort=False, dropna=False)] if "group" in given else [given]
    by_label = {str(part["group"].iloc[0]): part for part in groups} if len(groups) > 1 else {}
    if set(map(str, labels)) <= set(by_label):
        groups = [by_label[str(label)] for label in labels]
    values = {
        (group, row.get("level", row.get("class", 1)), key_of(str(row["lhs"]), row["op"], str(row["rhs"]))): row[column]
        for group, part in enumerate(groups * len(labels) if len(groups) == 1 else groups)
        for row in part.to_dict("records")
    }
    starts = {}
    for row in reversed(table.rows):
        value = values.get((table.group_of(row), table.level_of(row) * table.class_of(row), row.key), np.nan)
        if row.index >= 0 and np.isfinite(value):
            starts[row.index] = value
    if table.free_rows and not starts:
        raise JaxsemError("start has a value for none of the model's free parameters.")
    return _started(table, starts)


def with_listed_starts(table: ParameterTable, given: Any) -> ParameterTable:
    """Start the free rows at these numbers, in the table's order. Equal rows may each have a number, or share one."""
    places = [row.index for row in table.rows if row.index >= 0]
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.shape not in ((len(places),), (len(table.free_rows),)) or not np.isfinite(values).all():
        raise JaxsemError(
            f"start takes an earlier fit, a table of parameters, or {len(places)} numbers, one for each free parameter."
        )
    places = places if len(values) == len(places) else list(range(len(values)))
    return _started(table, dict(reversed(list(zip(places, values.tolist(), strict=True)))))


def _started(table: ParameterTable, starts: Mapping[int, float]) -> ParameterTable:
    rows = [row if row.start is not None else replace(row, start=starts.get(row.index)) for row in table.rows]
    return replace(table, rows=rows)
