"""The parameter table of a fit, plain and standardized."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd

from jaxsem.api.fitted import Fitted
from jaxsem.api.options import probability
from jaxsem.inference.bordered import is_uninformed
from jaxsem.inference.references import normal_pvalue
from jaxsem.inference.standardized import standardized_solution, standardizing_index
from jaxsem.model.table import ParameterTable, Row
from jaxsem.syntax import format_expression


def row_columns(rows: Sequence[Row], labels: list[Any], table: ParameterTable | None = None) -> dict[str, Any]:
    """`lhs op rhs group label` of some rows, followed by the definitions of `table`."""
    definitions = table.definitions if table else ()
    as_text = table is not None and table.from_text
    return {
        "lhs": [*(row.lhs for row in rows), *(d.name for d in definitions)],
        "op": [*(row.op for row in rows), *(":=" for _ in definitions)],
        "rhs": [*(row.rhs for row in rows), *(format_expression(d.expression) if as_text else "" for d in definitions)],
        "group": pd.Series(
            [*(labels[row.group] if row.op else None for row in rows), *(None for _ in definitions)], dtype=object
        ),
        "label": [*(row.label for row in rows), *(d.name for d in definitions)],
    }


def wald_columns(estimates: np.ndarray, errors: np.ndarray, level: float) -> dict[str, np.ndarray]:
    margin = NormalDist().inv_cdf(0.5 + probability("level", level) / 2) * errors
    z = estimates / np.where(errors > 0, errors, np.nan)
    intervals = {"ci_lower": estimates - margin, "ci_upper": estimates + margin}
    return {"est": estimates, "se": errors, "z": z, "pvalue": normal_pvalue(z), **intervals}


def root_of(variances: np.ndarray) -> np.ndarray:
    return np.sqrt(np.where(variances >= 0, variances, np.nan))


def estimates_of(fitted: Fitted) -> np.ndarray:
    """Of the rows, then the definitions."""
    return np.concatenate([fitted.solved.values, fitted.defined[0]])


def _meaningless(fitted: Fitted, variances: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Mark the functions of θ that inherit the vast variance of a parameter with singular information."""
    return fitted.singular.any() & is_uninformed(variances, units, float(fitted.solved.observed.multiplier))


def parameter_table(fitted: Fitted, standardized: bool, level: float) -> pd.DataFrame:
    table, slopes = fitted.table, fitted.defined[1]
    of_theta = np.append(
        np.where(fitted.singular, np.nan, fitted.vcov.diagonal()), 0.0 if fitted.has_standard_errors else np.nan
    )
    with np.errstate(invalid="ignore"):
        of_defined = (fitted.vcov @ slopes * slopes).sum(0)
    of_defined = np.where(_meaningless(fitted, of_defined, fitted.units @ np.abs(slopes)), np.nan, of_defined)
    variances = np.concatenate([of_theta[[row.index for row in table.rows]], of_defined])
    columns = row_columns(table.rows, fitted.labels, table)
    columns |= wald_columns(estimates_of(fitted), root_of(variances), level)
    if standardized:
        columns["std_lv"], columns["std_all"] = (standardized_values(fitted, every)[0] for every in (False, True))
    return pd.DataFrame(columns, pd.RangeIndex(len(variances)))


def standardized_values(fitted: Fitted, observed_too: bool = True) -> tuple[np.ndarray, np.ndarray]:
    """The rows and definitions, and their standard errors."""
    solved, layout = fitted.solved, fitted.path_specification("The standardized solution").layout
    index = standardizing_index(layout, observed_too=observed_too)
    found = standardized_solution(solved.model, solved.sample, index, solved.theta, fitted.vcov)
    values, errors = (np.delete(part, slice(len(fitted.table.rows), layout.sizes[2])) for part in found)
    # A value that standardizing fixes, such as a variance of 1, has no error beyond rounding.
    errors = np.where(errors < 1e-12 * np.abs(values), 0.0, errors)
    errors = np.where(_meaningless(fitted, errors**2, 1 + np.abs(values)), np.nan, errors)
    return (values, errors) if fitted.converged else (values * np.nan, errors)


def standardized_table(fitted: Fitted, observed_too: bool, level: float) -> pd.DataFrame:
    columns = wald_columns(*standardized_values(fitted, observed_too), level)
    return pd.DataFrame(row_columns(fitted.table.rows, fitted.labels, fitted.table) | columns)


def vcov_table(fitted: Fitted) -> pd.DataFrame:
    specification = fitted.analysis.specification
    places, names = specification.places, list(map(fitted.table.name, specification.estimated_rows))
    return pd.DataFrame(
        np.where(fitted.singular[:, None] | fitted.singular, np.nan, fitted.vcov)[np.ix_(places, places)], names, names
    )


def r_squared(fitted: Fitted) -> list[pd.Series]:
    """For each group, the explained share of each dependent variable's variance."""
    layout, found = fitted.path_specification("R²").layout, []
    for (total, residual), group, rows in zip(
        fitted.structure.variances, fitted.table.groups, fitted.table.rows_by_group, strict=True
    ):
        dependent = {row.ends[0] for row in rows if row.is_path}
        names = [name for name in (*group.observed, *group.latent) if name in dependent]
        nodes = [layout.node(name) for name in names]
        # As in lavaan, a negative residual variance gives none.
        usable = (total[nodes] > 0) & (residual[nodes] >= -1e-9 * total[nodes])
        found.append(pd.Series(1 - residual[nodes] / np.where(usable, total[nodes], np.nan), names, name="r_squared"))
    return found
