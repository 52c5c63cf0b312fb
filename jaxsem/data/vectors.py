"""One number for each variable, given by name or in order."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxsem.data.names import NameIndex
from jaxsem.errors import JaxsemError


def real_array(values: Any, what: str) -> np.ndarray:
    """Real numbers in float64, with NaN for missing."""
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
    """The finite values for the `wanted` names, from a Series, a dict, or a sequence that follows `order`."""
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
