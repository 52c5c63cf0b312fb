"""Turn tables into rows of text, not yet escaped or padded, from which every output format starts."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from jaxsem.errors import JaxsemError, listing
from jaxsem.report.blocks import Facts
from jaxsem.report.cells import cell_text, is_missing, is_number, name_text, pvalue_text

#: Rounding error, as a share of a column's largest number, and at most.
_NOISE, _LARGEST_NOISE = 1e-12, 1e-10
_WITHOUT_UNITS = re.compile(r"z|std_all|sepc_all|signed|(cfi|tli|rmsea|srmr)(?!.*pvalue).*")
_LOCATIONS = ("est", "ci_lower", "ci_upper", "mean", "bias")


@dataclass(frozen=True)
class Grid:
    """Rows of equal length under a header, which may be empty. Numeric columns align at the right."""

    header: list[str]
    rows: list[list[str]]
    numeric: list[bool]


def require_columns(frame: pd.DataFrame, columns: Iterable[str], purpose: str) -> None:
    """Refuse a table that lacks any of the columns."""
    if not isinstance(frame, pd.DataFrame):
        raise JaxsemError(f"{purpose} needs a pandas DataFrame, not {type(frame).__name__}.")
    if absent := [column for column in columns if column not in frame.columns]:
        raise JaxsemError(f"{purpose} needs the columns {listing(absent)}; the table has {listing(frame.columns, 20)}.")


def numbers_of(values: Any, purpose: str) -> NDArray[np.float64]:
    """Return a table, column or sequence as floats, with NaN for what is missing."""
    try:
        if isinstance(values, pd.DataFrame | pd.Series | pd.Index):
            return values.to_numpy(dtype=float, na_value=np.nan)
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise JaxsemError(f"{purpose} must be numbers: {error}.") from error


def frame_grid(frame: pd.DataFrame, index: bool, digits: int = 3) -> Grid:
    require_columns(frame, [], "A table")
    header, columns, numeric = [], [], []
    for level in range(frame.index.nlevels if index else 0):
        header.append(name_text(frame.index.names[level]))
        columns.append([name_text(label) for label in frame.index.get_level_values(level)])
        numeric.append(False)
    for name, column in without_negligible(frame, digits).items():
        values = column.tolist()
        header.append(name_text(name))
        columns.append([(pvalue_text if "pvalue" in header[-1] else cell_text)(value, digits) for value in values])
        numeric.append(all(is_number(value) or is_missing(value) for value in values))
    return Grid(header, [list(row) for row in zip(*columns, strict=True)], numeric)


def without_negligible(frame: pd.DataFrame, digits: int = 3) -> pd.DataFrame:
    """Put zero for the numbers that round to it and deserve no exponent.

    Those are rounding error, numbers without units, and estimates whose standard error shows at these `digits`.
    """
    least, frame = 10.0**-digits / 2, frame.copy()
    floats = {k: (name_text(name), part) for k, (name, part) in enumerate(frame.items()) if part.dtype == float}
    spreads = (column.to_numpy() >= least for name, column in floats.values() if name in ("se", "sd"))
    is_coarse = next(spreads, False)
    for place, (name, column) in floats.items():
        sizes = np.abs(column.to_numpy())
        noise = min(_NOISE * sizes[np.isfinite(sizes)].max(initial=0), _LARGEST_NOISE)
        is_idle = (sizes < noise) | bool(_WITHOUT_UNITS.fullmatch(name)) | (is_coarse & (name in _LOCATIONS))
        frame.isetitem(place, np.where(is_idle & (sizes < least), 0.0, column))
    return frame


def facts_grid(facts: Facts) -> Grid:
    width = max([1 + len(facts.columns), *map(len, facts.rows)])

    def filled(values: Sequence[object]) -> list[str]:
        text = pvalue_text if str(values[0]).lstrip().startswith("P-value") else cell_text
        cells = [text(value, missing="NA") for value in values]
        return cells + [""] * (width - len(cells))

    header = filled(["", *facts.columns]) if facts.columns else []
    return Grid(header, [filled(row) for row in facts.rows], [False] + [True] * (width - 1))
