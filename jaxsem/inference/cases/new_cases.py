"""Cases that a fit has not seen, prepared as its own were, so that it can score them."""

from typing import Any

import numpy as np
import pandas as pd

from jaxsem.data.missing_codes import with_real_values_of
from jaxsem.data.names import NameIndex, quoted
from jaxsem.errors import JaxsemError, warn
from jaxsem.inference.fitted import Fitted
from jaxsem.sample.derived import with_products
from jaxsem.sample.selection import Selection, rows_to_score, with_columns


def new_cases(fitted: Fitted, frame: pd.DataFrame) -> Selection:
    """Return the rows of `frame` that have a value of the model's variables, in the fit's groups and codes."""
    table, group = fitted.table, fitted.analysis.call.options.get("group")
    refused = {
        "a two-level model": table.levels > 1,
        "a fit with std_ov or to correlations. Standardize all the data beforehand": fitted.settings.standardizes,
        "a fit without the variables' means. Give sample_mean": not fitted.settings.contents.means,
        "a fit to the moments of groups, which has no group column": group is None and fitted.labels != [None],
    }
    for subject in filter(refused.get, refused):
        raise JaxsemError(f"newdata is not available for {subject}.")
    frame = with_products(frame, table.observed)
    if fitted.analysis.stage is not None:
        frame = with_real_values_of(frame, fitted.analysis.stage.selection.frame)
    if codes := _codes(fitted):
        frame = with_columns(frame, list(codes), np.column_stack([_coded(frame, *pair) for pair in codes.items()]))
    names = [dict.fromkeys([*variables.observed, *table.moderators]) for variables in table.of_samples]
    selection = rows_to_score(frame, names, group, fitted.labels)
    if selection.dropped:
        counts = ", ".join(f"{count} ({reason})" for reason, count in selection.dropped.items())
        warn(f"Some rows of newdata have no score and are left out: {counts}.")
    return selection


def _codes(fitted: Fitted) -> dict[str, dict[Any, float]]:
    """Return the number that the fit gave each category, of its ordinal items and of any covariates that it recoded."""
    categories = fitted.family.ordinal_categories.items()
    codes = {name: {level: float(code) for code, level in enumerate(levels, 1)} for name, levels in categories}
    if fitted.analysis.stage is not None:
        selection = fitted.analysis.stage.selection
        columns, used = NameIndex(selection.frame.columns), np.concatenate(selection.rows)
        for name, numbers in zip(fitted.table.observed, used.T, strict=False):
            column, seen = selection.frame.iloc[selection.positions, columns.position(name)], ~np.isnan(numbers)
            if name not in codes and getattr(column.dtype, "ordered", False):
                codes[name] = dict(zip(column[seen], numbers[seen], strict=True))
    return codes


def _coded(frame: pd.DataFrame, name: str, codes: dict[Any, float]) -> np.ndarray:
    column = frame.iloc[:, NameIndex(frame.columns).position(name)].astype(object)
    coded = column.map(codes).to_numpy(float)
    if len(unknown := pd.unique(column[np.isnan(coded) & column.notna().to_numpy()])):
        raise JaxsemError(f"In newdata, '{name}' has {quoted(unknown)}, but the fit's categories are {quoted(codes)}.")
    return coded
