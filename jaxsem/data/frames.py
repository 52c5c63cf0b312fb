"""Data that are already in memory, as a pandas frame."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsem.errors import JaxsemError


def as_frame(source: Any) -> pd.DataFrame:
    """A pandas or polars frame, or a dict of columns, as a pandas frame that is not the caller's own object."""
    if isinstance(source, pd.DataFrame):
        return source.copy(deep=False)
    if isinstance(source, Mapping):
        return _from_columns(source)
    if type(source).__module__.partition(".")[0] == "polars" and type(source).__name__ in ("DataFrame", "LazyFrame"):
        return _from_polars(source.lazy().collect())
    if getattr(source, "ndim", None) == 2:
        raise JaxsemError("The data are an array without names. Pass pandas.DataFrame(array, columns=names).")
    raise JaxsemError(
        f"The data must be a pandas or polars frame, a dict of columns or a path, not a {type(source).__name__}."
    )


def _from_polars(frame: Any) -> pd.DataFrame:
    # Column by column, because polars' own conversion needs pyarrow.
    return pd.DataFrame({column.name: _polars_column(column) for column in frame.get_columns()})


def _polars_column(column: Any) -> Any:
    kind = type(column.dtype).__name__
    if kind == "Enum":
        return pd.Categorical(column.to_list(), column.dtype.categories.to_list(), ordered=True)
    # NumPy has no integers of 128 bits.
    if column.dtype.is_float() or (column.dtype.is_integer() and not kind.endswith("128")):
        return column.to_numpy()
    cells = pd.Series(column.to_list(), dtype=object)
    return cells.infer_objects() if column.dtype.is_integer() else cells


def _from_columns(source: Mapping[Any, Any]) -> pd.DataFrame:
    columns = {name: _column(name, values) for name, values in source.items()}
    if not columns:
        raise JaxsemError("The data have no columns.")
    first = next(iter(columns))
    for name, column in columns.items():
        if len(column) != len(columns[first]):
            raise JaxsemError(
                f"The columns differ in length: '{first}' has {len(columns[first])} values and '{name}' {len(column)}."
            )
    indexed = [(name, column.index) for name, column in columns.items() if isinstance(column, pd.Series)]
    for name, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            raise JaxsemError(
                f"The columns '{indexed[0][0]}' and '{name}' are Series with different indexes, so their rows could "
                "pair by label or by position. Build a pandas frame from them first."
            )
    return pd.DataFrame(columns)


def _column(name: Any, values: Any) -> Any:
    if isinstance(values, list | tuple | range):
        return list(values)
    if isinstance(values, pd.Series | pd.api.extensions.ExtensionArray):
        return values
    array = np.asanyarray(values)
    if array.ndim != 1:
        found = f"an array of shape {array.shape}" if array.ndim else f"a {type(values).__name__}"
        raise JaxsemError(f"The column '{name}' must be a sequence with one value for each case, not {found}.")
    return array
