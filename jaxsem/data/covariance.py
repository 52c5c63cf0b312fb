"""A user's covariance matrix and means, checked and put in the model's order."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsem.data.collinearity import first_dependence
from jaxsem.data.covariance_text import Covariance, read_covariance
from jaxsem.data.names import NameIndex, in_group, quoted
from jaxsem.data.vectors import by_name, real_array
from jaxsem.errors import JaxsemError

_ASYMMETRY = 1e-6


def checked_moments(
    cov: Any, mean: Any, variables: Sequence[str], label: Any = None
) -> tuple[np.ndarray, np.ndarray | None]:
    """The covariance matrix and the means, if any, of `variables`.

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
    for i, j in np.argwhere(~np.isfinite(matrix)):
        raise JaxsemError(
            f"{subject} has a missing or infinite value ({matrix[i, j]}) for '{names[i]}' and '{names[j]}'. "
            "A lower triangle can be read with read_covariance."
        )
    for i in np.flatnonzero(matrix.diagonal() <= 0).tolist():
        raise JaxsemError(f"{subject} is not positive definite: the variance of '{names[i]}' is {matrix[i, i]:g}.")
    deviations = np.sqrt(matrix.diagonal())
    correlation = matrix / deviations / deviations[:, None]
    for i, j in np.argwhere(np.abs(correlation - correlation.T) > _ASYMMETRY):
        raise JaxsemError(
            f"{subject} is not symmetric: '{names[i]}' with '{names[j]}' is {matrix[i, j]:.8g}, "
            f"but '{names[j]}' with '{names[i]}' is {matrix[j, i]:.8g}."
        )
    for i, j in np.argwhere(np.abs(correlation) > 1 + _ASYMMETRY):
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
