"""A covariance or correlation matrix from a file or from text."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxsem.data.decoding import decoded
from jaxsem.data.excel import sheet_rows
from jaxsem.data.files import open_file
from jaxsem.data.names import normalized, quoted
from jaxsem.data.printed_matrix import PrintedMatrix, printed_matrix
from jaxsem.data.printed_rows import printed_rows, text_cells
from jaxsem.data.spelling import as_typed
from jaxsem.data.vectors import by_name
from jaxsem.errors import JaxsemError, warn

_ONLY_NUMBERS = re.compile(r"[-−+\d.,;eE\s]*\d[\s,;][-−+\d.,;eE\s]*")
# Standard deviations that are printed beside covariances agree with them up to rounding.
_ROUNDING = 0.01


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
    """A covariance or correlation matrix, whole or as the triangle that papers print.

    Args:
        source: The path of a text or Excel file, or the text itself. Rows or columns labelled SD and Mean (or M)
            give the standard deviations and the means.
        names: The variables' names in the matrix's order, if it has none or to replace its own.
        sd: Standard deviations, in order or by name, which turn correlations into covariances.
        mean: Means, in order or by name.
        encoding: The encoding of a text file.
        sheet: The sheet of a workbook: its name, or its number counted from 1.
    """
    if isinstance(names, str):
        names = names.replace(",", " ").split()
    if names is not None and (isinstance(names, set) or not hasattr(names, "__len__")):
        raise JaxsemError(f"names must be a list of names in the matrix's order, not a {type(names).__name__}.")
    is_text = isinstance(source, str) and ("\n" in source or _ONLY_NUMBERS.fullmatch(source) is not None)
    file = None if is_text else open_file(source)
    is_excel = file is not None and file.format in ("xlsx", "xls")
    if (sheet is not None and not is_excel) or (encoding is not None and (is_text or is_excel)):
        raise JaxsemError("The option sheet applies only to an Excel file, and encoding only to a text file.")
    text = str(source) if file is None else "" if is_excel else decoded(file, encoding)
    try:
        cells = sheet_rows(file, sheet, None) if file and is_excel else text_cells(as_typed(text))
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
    elif is_correlation:
        warn(
            "The matrix holds correlations and no standard deviations, so it is analysed as if it held covariances, "
            "and standard errors and comparisons of groups may be wrong. Add a row labelled SD, or pass sd=."
        )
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
