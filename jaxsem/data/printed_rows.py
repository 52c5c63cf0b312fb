"""The lines of a printed matrix, each as its words and its numbers."""

import csv
import re
from typing import NamedTuple

from jaxsem.data.delimited import spaced_cells
from jaxsem.errors import JaxsemError

# Papers mark significance with stars and daggers, and print a minus in several ways.
_NUMBER = re.compile(r"([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)[*†‡∗]*")
_MINUS = str.maketrans(dict.fromkeys("−–—‐‑‒", "-"))
_COMMA_NUMBER = re.compile(r"[-+−–]?[0-9]*,[0-9]+[*†‡∗]*")
_REMARK = re.compile(r"\s*\"?(#|\*|†|notes?[.:]|table\s+\w*\d|[-=_\s|:+]{4,}$)", re.IGNORECASE)
_NUMBERED = re.compile(r"\(?([0-9]+)[.)]?\s+(?=[^\W\d])")
_BLANK = ("", "NA", ".", "*", "**", "***")


class PrintedRow(NamedTuple):
    """A line's leading words and then its numbers, NaN for a dash. `stray` is a word that came after a number."""

    line: int
    words: list[str]
    numbers: list[float]
    stray: str | None
    cells: list[str]

    @property
    def label(self) -> str:
        return " ".join(self.words)


def text_cells(text: str) -> list[tuple[int, list[str]]]:
    """Each line's cells, however they are separated."""
    lines = [(number, line) for number, line in enumerate(text.splitlines(), 1) if not _REMARK.match(line)]
    body = "\n".join(line for _, line in lines)
    sep = next((mark for mark in ";|\t" if mark in body), None)
    if sep is None and "," in body and not _commas_are_decimal([line.split() for _, line in lines]):
        sep = ","
    if sep is None:
        return [(number, spaced_cells(line)) for number, line in lines]
    try:
        split = [(number, next(csv.reader([line], delimiter=sep, skipinitialspace=True), [])) for number, line in lines]
    except csv.Error as error:
        raise JaxsemError(f"It is not a table of numbers ({error}).") from None
    return [(number, [part for cell in cells for part in _parts(cell, sep in "\t,")]) for number, cells in split]


def printed_rows(lines: list[tuple[int, list[str]]]) -> list[PrintedRow]:
    """The lines that hold anything but a remark."""
    filled = [(line, [cell.strip() for cell in cells if cell.strip() not in _BLANK]) for line, cells in lines]
    rows = [_row(line, cells) for line, cells in filled if cells and not _REMARK.match(" ".join(cells))]
    _check_marks(rows)
    return rows


def _commas_are_decimal(lines: list[list[str]]) -> bool:
    """In "1,00 0,45" they are; in "1,0.45" and "1, 2" they are not. Words may have commas of their own."""
    marked = [[cell for cell in cells if "," in cell and not re.search(r"[^\W\deE]", cell)] for cells in lines]
    if not any(marked):
        return any(sum(_value(cell) is not None for cell in cells) > 1 for cells in lines)
    spaced = any(found and len(cells) > 1 for found, cells in zip(marked, lines, strict=True))
    return spaced and all(_COMMA_NUMBER.fullmatch(cell) for found in marked for cell in found)


def _parts(cell: str, mixed: bool) -> list[str]:
    """A cell, or its pieces where spaces separate numbers as well."""
    pieces = cell.split()
    return pieces if mixed and len(pieces) > 1 and all(_value(piece) is not None for piece in pieces) else [cell]


def _value(cell: str) -> float | None:
    cell = cell.translate(_MINUS).replace(",", ".")
    if not cell.strip("-"):
        return float("nan")
    found = _NUMBER.fullmatch(cell)
    return float(found[1]) if found else None


def _row(line: int, cells: list[str]) -> PrintedRow:
    own = list(cells)
    # "2. Anxiety" is the variable Anxiety, whether the number has a cell of its own or not.
    if len(own) > 1 and _NUMBERED.match(f"{own[0]} {own[1]}") and not _NUMBERED.match(own[0]):
        own = own[1:]
    own[0] = _NUMBERED.sub("", own[0], count=1) if _NUMBERED.match(own[0]) else own[0]
    values = [_value(cell) for cell in own]
    start = next((place for place, value in enumerate(values) if value is not None), len(own))
    stray = next((cell for cell, value in zip(own[start:], values[start:], strict=True) if value is None), None)
    return PrintedRow(line, own[:start], [value for value in values if value is not None], stray, cells)


def _check_marks(rows: list[PrintedRow]) -> None:
    numbers = [cell for row in rows for cell in row.cells[1:] if _value(cell) is not None]
    commas = [cell for cell in numbers if "," in cell]
    if not commas:
        return
    points = any("." in cell.rstrip(".") for cell in numbers)
    if points or all(re.fullmatch(r"-?[1-9][0-9]{0,2},[0-9]{3}", cell) for cell in commas):
        raise JaxsemError(
            f"The comma in '{commas[0]}' may be a decimal mark or may separate thousands. "
            "Write the numbers with a decimal point and no commas."
        )
