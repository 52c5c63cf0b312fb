"""Refusing cases from which no covariance matrix can be estimated, and values that may be no measurements."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxsem.data.collinearity import collinear_columns
from jaxsem.data.columns import as_numbers
from jaxsem.data.missing_codes import real_values_of
from jaxsem.data.names import NameIndex, quoted
from jaxsem.data.suspect_codes import refuse_codes, suspect_values
from jaxsem.data.totals import summary_row
from jaxsem.errors import JaxsemError

# Squares and fourth powers of the values must stay within float64.
_LARGEST, _SMALLEST = 1e70, 1e-70


def check_cells(values: np.ndarray, names: Sequence[str], rows: np.ndarray, where: str) -> None:
    """Refuse infinite values and columns without any value, before incomplete rows are left out."""
    refuse_infinite(values, names, rows, where)
    _check_observed(values, names, where, "")


def refuse_infinite(values: np.ndarray, names: Sequence[str], rows: np.ndarray, where: str) -> None:
    """Refuse an infinite value. `rows` are the cases' positions in the data."""
    infinite = np.argwhere(np.isinf(values))
    if len(infinite):
        row, column = infinite[0].tolist()
        raise JaxsemError(
            f"The column '{names[column]}'{where} has an infinite value in data row {rows[row] + 1}. "
            f"Correct it, or make it missing with na_values=float('{values[row, column]}')."
        )


def check_codes(frame: pd.DataFrame, groups: Sequence[tuple[Sequence[str], np.ndarray, np.ndarray]]) -> None:
    """Refuse likely codes for a missing value, given each group's names, values and positions in the frame."""
    index, parts = NameIndex(frame.columns), defaultdict[int, list[np.ndarray]](list)
    available = {str(name).lower() for name in frame.columns}
    for names, values, rows in groups:
        for name, column in zip(names, np.ascontiguousarray(values.T), strict=True):
            # A product hides the codes of its factors.
            if (factors := getattr(name, "factors", ())) and available.issuperset(map(str.lower, factors)):
                for position in (index.position(factor) for factor in factors if factor not in names):
                    parts[position].append(as_numbers(frame.iloc[:, position], name, rows, ""))
            else:
                parts[index.position(name)].append(column)
    by_name = {frame.columns[position]: np.concatenate(columns) for position, columns in parts.items()}
    refuse_codes(frame, {name: suspect_values(frame, name, column) for name, column in by_name.items()})


def refuse_totals(frame: pd.DataFrame, values: np.ndarray, names: Sequence[str], rows: np.ndarray) -> None:
    """Refuse a row that holds the sums or the means of the others, unless one of its values is said to be real."""
    if (summary := summary_row(values)) is None:
        return
    (row, kind), index = summary, NameIndex(frame.columns)
    cells = {frame.columns[index.position(name)]: cell for name, cell in zip(names, values[row].tolist(), strict=True)}
    if not any(real_values_of(frame, name).allow(cell) for name, cell in cells.items()):
        name = next(name for name, cell in cells.items() if not np.isnan(cell))
        raise JaxsemError(
            f"Data row {rows[row] + 1} holds the {kind} of the other rows, and so looks like a row of totals. "
            f"Delete it. If it is a case, pass real_values={ {name: cells[name]}!r}."
        )


def check_cases(values: np.ndarray, names: Sequence[str], where: str, left_out: int) -> None:
    """Refuse too few cases, and constant, duplicated or collinear columns."""
    cases, width = values.shape
    after = f", after {left_out} rows with missing values are left out" if left_out else ""
    if cases <= width:
        raise JaxsemError(
            f"There are too few cases{where}: {cases} for the {width} variables {quoted(names)}{after}. "
            "There must be more cases than variables."
        )
    if width == 0:
        return
    by_column = np.ascontiguousarray(values.T)
    lowest, highest = np.fmin.reduce(by_column, axis=1), np.fmax.reduce(by_column, axis=1)
    if np.isnan(lowest).any():
        _check_observed(values, names, where, after)
    size = np.maximum(np.abs(lowest), np.abs(highest))
    for column in np.flatnonzero((size > _LARGEST) | ((size < _SMALLEST) & (size > 0))).tolist():
        raise JaxsemError(
            f"The column '{names[column]}'{where} has values of size {size[column]:.3g}, too extreme to compute with. "
            "Rescale it or, if that is a code for a missing value, pass it in na_values."
        )
    for column in np.flatnonzero(highest - lowest <= 8 * np.finfo(float).eps * size).tolist():
        raise JaxsemError(
            f"The column '{names[column]}'{where} is constant: every observed value is {lowest[column]:g}{after}. "
            "It has no variance to model."
        )
    involved = collinear_columns(values)
    if involved:
        raise JaxsemError(_collinearity_message(values[:, involved], [names[column] for column in involved], where))


def _check_observed(values: np.ndarray, names: Sequence[str], where: str, after: str) -> None:
    never = [names[column] for column in np.flatnonzero(np.isnan(values).all(axis=0)).tolist()]
    if never:
        subject = f"The column '{never[0]}' is" if len(never) == 1 else f"The columns {quoted(never)} are"
        raise JaxsemError(f"{subject} never observed{where}: every value is missing{after}.")


def _collinearity_message(values: np.ndarray, names: list[str], where: str) -> str:
    shared = values[~np.isnan(values).any(axis=1)]
    if len(names) == 2 and np.array_equal(shared[:, 0], shared[:, 1]):
        return f"The columns {quoted(names)}{where} are duplicates: they hold the same values. Leave one of them out."
    # The last column comes first, since a long list is cut short and a total usually follows its parts.
    return (
        f"The column '{names[-1]}'{where} is collinear with {quoted(names[:-1])}: it is an exact linear function "
        "of the rest, so the covariance matrix is singular. Leave one of these columns out."
    )
