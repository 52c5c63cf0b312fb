"""Recognise how files spell numbers, truth values and missing values."""

import re
import unicodedata

MISSING = ("", "NA", ".", "NaN", "nan", "N/A", "n/a", "#N/A", "<NA>", "NULL", "null", "#NULL!")
# In a column of text these may be real labels, so they are missing only among numbers.
MISSING_AMONG_NUMBERS = (*MISSING, "na", "Na", "n.a.", "N.A.", "NAN", "Null", ",")
TRUE, FALSE = ("TRUE", "True", "true"), ("FALSE", "False", "false")

# 1.234 is a number either way: the mark may be decimal or may separate thousands.
TWO_WAY = re.compile(r"[-+−]?[1-9][0-9]{0,2}[.,][0-9]{3}")


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands}][0-9]{{3}})+)"
    return re.compile(rf"[-+−]?(?:(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+−]?[0-9]+)?|[Ii]nf)")


THOUSANDS = {".": ", '’\u202f\u2009", ",": ". '’\u202f\u2009"}
NUMBER = {decimal: _number_pattern(decimal, thousands) for decimal, thousands in THOUSANDS.items()}


def as_typed(text: str) -> str:
    """Remove the differences that nobody can see: marks of no width, no-break spaces and separate accents."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", text.replace("\ufeff", "").replace("\u200b", "").replace("\xa0", " "))


def is_value(cell: str) -> bool:
    """Tell whether a trimmed cell is a number, with either decimal mark, or a truth value."""
    return bool(NUMBER["."].fullmatch(cell) or NUMBER[","].fullmatch(cell)) or cell in TRUE or cell in FALSE


def is_word(cell: str) -> bool:
    """Tell whether a trimmed cell is neither a value nor missing."""
    return cell not in MISSING and not is_value(cell)


def parsed_number(text: str) -> float | None:
    """Return the number that a text spells with a decimal point and no thousands, if it does."""
    try:
        return None if "_" in text else float(text.replace("−", "-"))
    except ValueError:
        return None
