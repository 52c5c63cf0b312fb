"""pandas tables as JSON, with their index, their types and their value labels."""

import contextlib
import datetime
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

#: Encodes or decodes any one value.
Coder = Callable[[Any], Any]

# In this order, since NaT is a datetime and a datetime is a date.
_SCALARS: dict[str, tuple[Any, Callable[[str], Any]]] = {
    "na": (type(pd.NA), lambda _: pd.NA),
    "nat": (type(pd.NaT), lambda _: pd.NaT),
    "timestamp": (datetime.datetime, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "duration": (pd.Timedelta, pd.Timedelta),
    "decimal": (Decimal, Decimal),
}


def encoded_scalar(value: Any) -> dict[str, str] | None:
    kinds = (name for name, (kind, _) in _SCALARS.items() if isinstance(value, kind))
    return next(({"type": name, "text": str(value)} for name in kinds), None)


def decoded_scalar(stored: Mapping[str, str]) -> Any:
    return _SCALARS[stored["type"]][1](stored["text"])


def encoded_table(table: pd.DataFrame | pd.Series, encode: Coder) -> dict[str, Any]:
    index = _encoded_index(table.index, encode)
    if isinstance(table, pd.Series):
        return {"type": "series", "name": encode(table.name), "index": index, "column": _encoded_column(table, encode)}
    return {
        "type": "frame",
        "names": _encoded_index(table.columns, encode),
        "index": index,
        "columns": [_encoded_column(column, encode) for _, column in table.items()],
        "attrs": [[encode(key), encode(value)] for key, value in table.attrs.items()],
    }


def decoded_table(stored: Mapping[str, Any], decode: Coder) -> pd.DataFrame | pd.Series:
    index = _decoded_index(stored["index"], decode)
    if stored["type"] == "series":
        return _decoded_column(stored["column"], decode).set_axis(index).rename(decode(stored["name"]))
    columns = {place: _decoded_column(column, decode) for place, column in enumerate(stored["columns"])}
    frame = pd.DataFrame(columns).set_axis(index).set_axis(_decoded_index(stored["names"], decode), axis=1)
    frame.attrs = dict(decode(stored["attrs"]))
    return frame


def _encoded_index(index: pd.Index, encode: Coder) -> dict[str, Any]:
    names = [encode(name) for name in index.names]
    if isinstance(index, pd.RangeIndex):
        return {"names": names, "range": [index.start, index.stop, index.step]}
    levels = (index.get_level_values(level).to_series() for level in range(index.nlevels))
    return {"names": names, "levels": [_encoded_column(level, encode) for level in levels]}


def _decoded_index(stored: Mapping[str, Any], decode: Coder) -> pd.Index:
    names = decode(stored["names"])
    if "range" in stored:
        return pd.RangeIndex(*stored["range"], name=names[0])
    levels = [_decoded_column(level, decode) for level in stored["levels"]]
    if len(levels) > 1:
        return pd.MultiIndex.from_arrays(levels, names=names)
    return pd.Index(levels[0], dtype=levels[0].dtype, tupleize_cols=False).rename(names[0])


def _encoded_column(column: pd.Series, encode: Coder) -> dict[str, Any]:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        categories = _encoded_index(dtype.categories, encode)
        return {"categories": categories, "ordered": bool(dtype.ordered), "values": encode(column.cat.codes.to_numpy())}
    if isinstance(dtype, pd.IntervalDtype):
        ends = {end: _encoded_column(pd.Series(getattr(column.array, end)), encode) for end in ("left", "right")}
        return {"closed": dtype.closed, **ends}
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return {"values": encode(column.to_numpy())}
    return {"dtype": str(dtype), "values": [encode(cell) for cell in column]}


def _decoded_column(stored: Mapping[str, Any], decode: Coder) -> pd.Series:
    if "closed" in stored:
        ends = (_decoded_column(stored[end], decode) for end in ("left", "right"))
        return pd.Series(pd.arrays.IntervalArray.from_arrays(*ends, closed=stored["closed"]))
    values = decode(stored["values"])
    if "categories" in stored:
        categories = _decoded_index(stored["categories"], decode)
        return pd.Series(pd.Categorical.from_codes(values, categories, stored["ordered"]))
    if "dtype" not in stored:
        return pd.Series(values)
    # The type may need another pandas, or pyarrow; the cells are the same without it.
    with contextlib.suppress(TypeError, ValueError, ImportError, NotImplementedError):
        dtype = pd.api.types.pandas_dtype(stored["dtype"])
        if not isinstance(dtype, np.dtype):
            return pd.Series(values, dtype=dtype)
    return pd.Series(values, dtype=object)
