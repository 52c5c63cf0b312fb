"""Write single values as text."""

import math
import numbers
import re
import unicodedata

import numpy as np
import pandas as pd

# Control characters, line separators, the marks that reverse the direction of text, and what XML cannot hold.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
_LARGEST_IN_FULL = 1e8


def is_missing(value: object) -> bool:
    return value is None or (pd.api.types.is_scalar(value) and bool(pd.isna(value)))


def is_number(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def printable(text: object) -> str:
    """Return text on one line, spelling out the characters that would act on a terminal or a layout."""
    return _UNPRINTABLE.sub(lambda match: match[0].encode("unicode_escape").decode(), str(text))


def name_text(name: object) -> str:
    """Return the name of a variable, group or case.

    Whole numbers lose the `.0` that pandas adds beside missing values.
    """
    if isinstance(name, tuple):
        return ", ".join(map(name_text, name))
    if is_missing(name):
        return ""
    if isinstance(name, float | np.floating) and float(name).is_integer():
        return str(int(name))
    return printable(name)


def number_text(value: float, digits: int = 3) -> str:
    """Return a number with `digits` decimals, or with an exponent where that would show only zeros or be very wide."""
    if math.isnan(value):
        return "NA"
    if math.isinf(value):
        return "Inf" if value > 0 else "-Inf"
    if abs(value) >= _LARGEST_IN_FULL:
        return f"{value:.{max(digits, 2)}e}"
    fixed = f"{value:z.{digits}f}"
    return f"{value:.{max(digits - 1, 1)}e}" if value != 0 and float(fixed) == 0 else fixed


def cell_text(value: object, digits: int = 3, missing: str = "") -> str:
    """Return any value of a table as text. None is always blank, and other missing values become `missing`."""
    if getattr(value, "shape", None) == () and not isinstance(value, np.generic):  # A NumPy or JAX array of one value.
        value = np.asarray(value).item()
    if is_missing(value):
        return "" if value is None else missing
    if isinstance(value, float | np.floating):
        return number_text(float(value), digits)
    return printable(value)


def pvalue_text(value: object, digits: int = 3, missing: str = "") -> str:
    """Return a cell of p-values, in which one that rounds to zero is shown as a bound."""
    is_tiny = isinstance(value, float) and 0 <= value < 10.0**-digits / 2
    return f"<{10.0**-digits:.{digits}f}" if is_tiny else cell_text(value, digits, missing)


def display_width(text: str) -> int:
    """Count the columns that text takes in a terminal: two for an East Asian character, none for an accent."""
    if text.isascii():
        return len(text)
    spacing = (character for character in text if unicodedata.category(character) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(character) in "WF" else 1 for character in spacing)
