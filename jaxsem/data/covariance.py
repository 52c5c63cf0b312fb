"""Read a user's covariance matrix and means, check them, and put them in the model's order."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsem.data.collinearity import first_dependence
from jaxsem.data.excel import sheet_rows
from jaxsem.data.files import decoded, open_file
from jaxsem.data.names import NameIndex, in_group, normalized, quoted
from jaxsem.data.printed_matrix import PrintedMatrix, printed_matrix, printed_rows, text_cells
from jaxsem.data.r_files import read_r
from jaxsem.data.spelling import as_typed
from jaxsem.errors import JaxsemError

_ONLY_NUMBERS = re.compile(r"[-−+\d.,;eE\s]*\d[\s,;][-−+\d.,;eE\s]*")
# Standard deviations that are printed beside covariances agree with them up to rounding.
_ROUNDING = 0.01

_ASYMMETRY = 1e-6


@dataclass(frozen=True, eq=False)
class Covariance:
    """A covariance matrix with the variables' names on both axes, and their means if known."""

    cov: pd.DataFrame
    mean: pd.Series | None = None


def read_covariance(
    source: str | os.PathLike[str],
    *,
    names: Sequence[str] | str | None = None,
    sd: Any = None,
    mean: Any = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Covariance:
    """Read a covariance or correlation matrix, whole or as the triangle that papers print.

    Args:
        source: The path of a text, Excel or R file, or the text itself. Rows or columns labelled SD and Mean (or M)
            give the standard deviations and the means.
        names: The variables' names in the matrix's order, if it has none or to replace its own.
        sd: Standard deviations, in order or by name, which turn correlations into covariances.
        mean: Means, in order or by name.
        encoding: The encoding of a text file.
        sheet: The sheet of a workbook, or the matrix in an R file: its name, or its number counted from 1.
    """
    if isinstance(names, str):
        names = names.replace(",", " ").split()
    if names is not None and (isinstance(names, set) or not hasattr(names, "__len__")):
        raise JaxsemError(f"names must be a list of names in the matrix's order, not a {type(names).__name__}.")
    is_text = isinstance(source, str) and ("\n" in source or _ONLY_NUMBERS.fullmatch(source) is not None)
    file = None if is_text else open_file(source)
    format = None if file is None else file.format
    if sheet is not None and format not in ("xlsx", "xls", "r"):
        raise JaxsemError("The option sheet applies only to an Excel or R file.")
    if encoding is not None and format in (None, "xlsx", "xls"):
        raise JaxsemError("The option encoding applies only to a text or R file.")
    text = str(source) if file is None else "" if format in ("xlsx", "xls", "r") else decoded(file, encoding)
    try:
        if file is not None and format in ("xlsx", "xls"):
            cells = sheet_rows(file, sheet, None)
        elif file is not None and format == "r":
            matrix = read_r(file, sheet, encoding)
            cells = text_cells(matrix.to_csv(sep=";", index=not isinstance(matrix.index, pd.RangeIndex)))
        else:
            cells = text_cells(as_typed(text))
        printed = printed_matrix(printed_rows(cells), None if names is None else len(names))
        return _covariance(printed, _names(printed, names), sd, mean)
    except JaxsemError as error:
        place = f" in '{file.path}'" if file else ""
        raise JaxsemError(f"Cannot read the matrix{place}. {error}") from error.__cause__


def _names(printed: PrintedMatrix, given: Sequence[str] | None) -> list[str]:
    names = printed.names if given is None else [str(name) for name in given]
    size = len(printed.values)
    if names is None:
        raise JaxsemError(f"It does not name its {size} variables. Give them with read_covariance(..., names=[...]).")
    if len(names) != size:
        hint = " If the diagonal is left out, write it in." if len(names) == size + 1 else ""
        raise JaxsemError(f"It has {size} variables, but there are {len(names)} names: {quoted(names)}.{hint}")
    for place, name in enumerate(names):
        if normalized(name) in map(normalized, names[:place]):
            raise JaxsemError(f"The name '{name}' is duplicated.")
        if printed.names and name in printed.names and printed.names[place] != name:
            raise JaxsemError(f"names puts '{name}' in another place than the matrix does: {quoted(printed.names)}.")
    return names


def _summary(printed: PrintedMatrix, kind: str, given: Any, names: list[str]) -> np.ndarray | None:
    if given is not None and kind in printed.summaries:
        raise JaxsemError(f"It has its own {kind} for each variable, so leave out {kind}=.")
    values = printed.summaries.get(kind) if given is None else given
    what = "the means" if kind == "mean" else "the standard deviations"
    return None if values is None else by_name(values, names, names, what)


def _covariance(printed: PrintedMatrix, names: list[str], sd: Any, mean: Any) -> Covariance:
    values = printed.values
    deviations, means = _summary(printed, "sd", sd, names), _summary(printed, "mean", mean, names)
    is_correlation = bool(np.allclose(values.diagonal(), 1, rtol=0, atol=1e-9))
    if is_correlation:
        for row, column in np.argwhere(np.abs(values) > 1 + 1e-9):
            raise JaxsemError(f"The correlation of '{names[row]}' and '{names[column]}' is {values[row, column]:g}.")
    if deviations is not None:
        _check_deviations(deviations, None if is_correlation else values.diagonal(), names)
        values = values * np.outer(deviations, deviations) if is_correlation else values
    return Covariance(
        pd.DataFrame(values, index=names, columns=names), None if means is None else pd.Series(means, names)
    )


def _check_deviations(deviations: np.ndarray, variances: np.ndarray | None, names: list[str]) -> None:
    for place in np.flatnonzero(deviations <= 0):
        raise JaxsemError(f"The standard deviation of '{names[place]}' is {deviations[place]:g}, and must be positive.")
    if variances is None:
        return
    for place in np.flatnonzero(np.abs(np.sqrt(np.abs(variances)) - deviations) > _ROUNDING * (1 + deviations)):
        raise JaxsemError(
            f"The diagonal has {variances[place]:g} for '{names[place]}', which is neither 1 nor the square of its "
            f"standard deviation, {deviations[place]:g}. If it is a reliability, write 1 in its place."
        )


def checked_moments(
    cov: Any, mean: Any, variables: Sequence[str], label: Any = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the covariance matrix and the means, if any, of `variables`.

    `cov` is a data frame with names, a `Covariance` or a file. `mean` is a Series, a dict, or a sequence in the
    order of the matrix's columns.
    """
    where = in_group(label)
    if isinstance(cov, str | os.PathLike):
        cov = read_covariance(cov)
    if isinstance(cov, Covariance):
        if mean is not None and cov.mean is not None:
            raise JaxsemError(f"The means{where} are given twice: with the covariance matrix and in sample_mean.")
        cov, mean = cov.cov, cov.mean if mean is None else mean
    if not isinstance(cov, pd.DataFrame) or isinstance(cov.columns, pd.RangeIndex):
        raise JaxsemError(
            f"The covariance matrix{where} has no variable names. "
            "Pass pandas.DataFrame(matrix, index=names, columns=names), or the result of read_covariance."
        )
    columns = NameIndex(cov.columns, f"the covariance matrix{where}")
    places = [columns.position(name) for name in variables]
    # From here on the matrix's own spelling is used, so that a difference in letter case is reported once.
    own_names = [str(cov.columns[place]) for place in places]
    matrix = _aligned(cov, places, own_names, where)
    _check_matrix(matrix, variables, where)
    means = None if mean is None else by_name(mean, list(cov.columns), own_names, f"the means{where}")
    columns.warn_of_letter_case()
    return (matrix + matrix.T) / 2, means


def _aligned(cov: pd.DataFrame, columns: list[int], names: Sequence[str], where: str) -> np.ndarray:
    """Return the chosen columns, and the rows that have the same names."""
    rows = columns
    if not cov.index.equals(pd.RangeIndex(len(cov))):
        by_row = NameIndex(cov.index, f"the rows of the covariance matrix{where}")
        rows = [by_row.position(name) for name in names]
        by_row.warn_of_letter_case()
    elif cov.shape[0] != cov.shape[1]:
        raise JaxsemError(
            f"The covariance matrix{where} is not square: it has {cov.shape[0]} rows and {cov.shape[1]} columns. "
            "Row names belong in the index, and raw cases in data."
        )
    return real_array(cov.to_numpy()[np.ix_(rows, columns)], f"the covariance matrix{where}")


def _check_matrix(matrix: np.ndarray, names: Sequence[str], where: str) -> None:
    subject = f"The covariance matrix{where}"
    for i, j in np.argwhere(~np.isfinite(matrix)).tolist():
        raise JaxsemError(
            f"{subject} has a missing or infinite value ({matrix[i, j]}) for '{names[i]}' and '{names[j]}'. "
            "A lower triangle can be read with read_covariance."
        )
    for i in np.flatnonzero(matrix.diagonal() <= 0).tolist():
        raise JaxsemError(f"{subject} is not positive definite: the variance of '{names[i]}' is {matrix[i, i]:g}.")
    deviations = np.sqrt(matrix.diagonal())
    correlation = matrix / deviations / deviations[:, None]
    for i, j in np.argwhere(np.abs(correlation - correlation.T) > _ASYMMETRY).tolist():
        raise JaxsemError(
            f"{subject} is not symmetric: '{names[i]}' with '{names[j]}' is {matrix[i, j]:.8g}, "
            f"but '{names[j]}' with '{names[i]}' is {matrix[j, i]:.8g}."
        )
    for i, j in np.argwhere(np.abs(correlation) > 1 + _ASYMMETRY).tolist():
        raise JaxsemError(
            f"{subject} is not positive definite: it gives '{names[i]}' and '{names[j]}' "
            f"a correlation of {correlation[i, j]:.6g}."
        )
    involved = first_dependence((correlation + correlation.T) / 2)
    if involved:
        raise JaxsemError(
            f"{subject} is not positive definite: the part for {quoted(names[i] for i in involved)} is singular "
            "or impossible. Look for a mistyped entry, or a variable that is a sum of others."
        )


def real_array(values: Any, what: str) -> np.ndarray:
    """Return real numbers in float64, with NaN for a missing value."""
    try:
        array = np.asarray(values)
        if array.dtype.kind == "O":
            array = np.where(pd.isna(array), np.nan, array)
        if array.dtype.kind in "fiubO":
            return array.astype(np.float64)
    except (TypeError, ValueError):
        pass
    raise JaxsemError(f"There must be only real numbers in {what}.")


def by_name(given: Any, order: Sequence[str], wanted: Sequence[str], what: str) -> np.ndarray:
    """Return the finite values for the `wanted` names, from a Series, a dict, or a sequence that follows `order`."""
    is_labelled = True
    if isinstance(given, Mapping):
        order, given = list(given), list(given.values())
    elif isinstance(given, pd.Series) and not given.index.equals(pd.RangeIndex(len(given))):
        order = list(given.index)
    else:
        is_labelled = False
    values = real_array(given, what)
    if values.shape != (len(order),):
        found = f"{len(values)}" if values.ndim == 1 else f"an array of shape {values.shape}"
        raise JaxsemError(f"There must be {len(order)} numbers in {what}, one for each variable, not {found}.")
    index = NameIndex(order, what)
    values = values[[index.position(name) for name in wanted]]
    if is_labelled:
        index.warn_of_letter_case()
    for place in np.flatnonzero(~np.isfinite(values)).tolist():
        raise JaxsemError(f"The value for '{wanted[place]}' in {what} is missing or infinite ({values[place]}).")
    return values
