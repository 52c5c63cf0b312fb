"""SPSS, Stata and Parquet files, whose columns come with their types."""

import io
from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxsem.data.extras import reader_module, reading_as
from jaxsem.data.files import File
from jaxsem.data.labels import VALUE_LABELS, plain


class _ValueLabels(dict[str, dict[Any, str]]):
    """Shared and not copied: pandas copies `attrs` in depth each time that a column is taken."""

    def __deepcopy__(self, memo: Any) -> "_ValueLabels":
        return self


def read_spss(file: File, encoding: str | None) -> pd.DataFrame:
    """Labelled numbers stay numbers, and declared missing values become missing."""
    pyreadstat = reader_module("pyreadstat", "spss")
    with reading_as("an SPSS"):
        if file.format == "por":
            frame, about = pyreadstat.read_por(str(file.path))
        else:
            frame, about = pyreadstat.read_sav(str(file.path), encoding=encoding, user_missing=False)
    return _labelled(frame, about.variable_value_labels)


def read_stata(file: File) -> pd.DataFrame:
    """Labelled numbers stay numbers, and the codes . and .a to .z become missing."""
    with reading_as("a Stata"), pd.read_stata(io.BytesIO(file.content), iterator=True) as reader:
        frame = reader.read(convert_categoricals=False)
        label_sets = reader.value_labels()
        # pandas has no public way to tell which set of labels a column uses.
        set_names = getattr(reader, "_lbllist", frame.columns)
    return _labelled(frame, {name: label_sets.get(used, {}) for name, used in zip(frame, set_names, strict=True)})


def read_parquet(file: File) -> pd.DataFrame:
    """The frame as it was stored, index included."""
    reader_module("pyarrow", "parquet")
    with reading_as("a Parquet"):
        return pd.read_parquet(file.path, engine="pyarrow")


def _labelled(frame: pd.DataFrame, labels: Mapping[str, Mapping[Any, str]]) -> pd.DataFrame:
    for name in frame.columns:
        if frame[name].dtype.kind == "O":
            # Both programs pad text, and store a missing text as an empty one.
            frame[name] = frame[name].map(lambda cell: cell.strip() or None if isinstance(cell, str) else cell)
    by_column = {name: {plain(value): text for value, text in own.items()} for name, own in labels.items() if own}
    if by_column:
        frame.attrs[VALUE_LABELS] = _ValueLabels(by_column)
    return frame
