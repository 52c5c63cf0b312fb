"""SPSS, Stata and Parquet files, whose columns come with their types."""

import datetime
import io
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxsem.data.files import File, reader_module, reading_as
from jaxsem.data.labels import VALUE_LABELS, plain
from jaxsem.errors import warn

_SPSS_EPOCH = datetime.datetime(1582, 10, 14)
# The display formats that mark a number of seconds as a date, a moment or a duration.
_SPSS_TIMES = {
    "date": re.compile(r"[AEJS]?DATE[\d.]*"),
    "moment": re.compile(r"(DATETIME|YMDHMS)[\d.]*"),
    "duration": re.compile(r"D?TIME[\d.]*"),
}


class _ValueLabels(dict[str, dict[Any, str]]):
    """Shared and not copied: pandas copies `attrs` in depth each time that a column is taken."""

    def __deepcopy__(self, memo: Any) -> "_ValueLabels":
        return self


def read_spss(file: File, encoding: str | None) -> pd.DataFrame:
    """Read an SPSS file. Labelled numbers stay numbers, and declared missing values become missing."""
    pyreadstat = reader_module("pyreadstat", "spss")
    # The reader's own conversion fails on one impossible date, and wraps a duration at 24 hours.
    with reading_as("an SPSS"):
        if file.format == "por":
            frame, about = pyreadstat.read_por(io.BytesIO(file.content), disable_datetime_conversion=True)
        else:
            frame, about = pyreadstat.read_sav(
                io.BytesIO(file.content), encoding=encoding, user_missing=False, disable_datetime_conversion=True
            )
    for name, display in about.original_variable_types.items():
        if kind := next((kind for kind, pattern in _SPSS_TIMES.items() if pattern.fullmatch(display or "")), None):
            frame[name] = as_times(frame[name], kind, _SPSS_EPOCH)
    return _labelled(frame, about.variable_value_labels)


def read_stata(file: File) -> pd.DataFrame:
    """Read a Stata file. Labelled numbers stay numbers, and the codes . and .a to .z become missing."""
    with reading_as("a Stata"), pd.read_stata(io.BytesIO(file.content), iterator=True) as reader:
        try:
            frame = _stata_columns(file)
        except (OverflowError, ValueError):
            frame = _stata_with_impossible_dates(file)
        label_sets = reader.value_labels()
        # pandas has no public way to tell which set of labels a column uses.
        set_names = getattr(reader, "_lbllist", frame.columns)
    return _labelled(frame, {name: label_sets.get(used, {}) for name, used in zip(frame, set_names, strict=True)})


def _stata_columns(file: File, **options: Any) -> pd.DataFrame:
    return pd.read_stata(io.BytesIO(file.content), convert_categoricals=False, **options)


def _stata_with_impossible_dates(file: File) -> pd.DataFrame:
    """Convert the dates column by column, and leave as numbers a column in which that fails."""
    frame = _stata_columns(file, convert_dates=False)
    for name in frame.columns:
        try:
            frame[name] = _stata_columns(file, columns=[name])[name]
        except (OverflowError, ValueError):
            warn(
                f"The column '{name}' holds an impossible date, so its dates are left as the numbers that Stata stores."
            )
    return frame


def read_parquet(file: File) -> pd.DataFrame:
    """Return the frame as it was stored, index included."""
    pyarrow = reader_module("pyarrow", "parquet")
    with reading_as("a Parquet"):
        table = reader_module("pyarrow.parquet", "parquet").read_table(pyarrow.BufferReader(file.content))
        try:
            return table.to_pandas()
        except (OverflowError, ValueError):
            # Python's dates end in the year 9999, and NumPy's do not.
            return table.to_pandas(date_as_object=False)


def as_times(seconds: pd.Series, kind: str, epoch: datetime.datetime) -> pd.Series:
    """Turn seconds into values of one `kind`: "date", "moment" or "duration". An impossible one stays a number."""

    def converted(value: float) -> object:
        try:
            duration = datetime.timedelta(seconds=value)
            return (
                duration if kind == "duration" else epoch + duration if kind == "moment" else (epoch + duration).date()
            )
        except OverflowError:
            return value

    return seconds.map(converted, na_action="ignore")


def _labelled(frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]]) -> pd.DataFrame:
    for name in frame.columns:
        if frame[name].dtype.kind == "O":
            # Both programs pad text, and store a missing text as an empty one.
            frame[name] = frame[name].map(lambda cell: cell.strip() or None if isinstance(cell, str) else cell)
    by_column = {name: {plain(value): text for value, text in own.items()} for name, own in labels.items() if own}
    if by_column:
        frame.attrs[VALUE_LABELS] = _ValueLabels(by_column)
    return frame
