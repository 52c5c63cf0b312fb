"""Make sense of a matrix as papers print it: its names, its shape, and its means and standard deviations."""

import csv
import re
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from jaxsem.data.delimited import spaced_cells
from jaxsem.data.names import quoted
from jaxsem.errors import JaxsemError, listing, warn

_SUMMARIES = {
    **dict.fromkeys(("m", "mean", "means"), "mean"),
    **dict.fromkeys(("sd", "sds", "std", "stdev", "stddev", "standarddeviation", "standarddeviations"), "sd"),
    "n": "n",
}
_MOST_SUMMARIES = 3

# Papers mark significance with stars and daggers, and print a minus in several ways.
_NUMBER = re.compile(r"([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)[*†‡∗]*")
_MINUS = str.maketrans(dict.fromkeys("−–—‐‑‒", "-"))
_COMMA_NUMBER = re.compile(r"[-+−–]?[0-9]*,[0-9]+[*†‡∗]*")
_REMARK = re.compile(r"\s*\"?(#|\*|†|notes?[.:]|table\s+\w*\d|[-=_\s|:+]{4,}$)", re.IGNORECASE)
_NUMBERED = re.compile(r"\(?([0-9]+)[.)]?\s+(?=[^\W\d])")
_BLANK = ("", "NA", ".", "*", "**", "***")


@dataclass(frozen=True, eq=False)
class PrintedMatrix:
    """A square matrix, with the names and the summaries ("mean", "sd") that its text gave."""

    values: np.ndarray
    names: list[str] | None
    summaries: dict[str, list[float]]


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


def printed_matrix(rows: list[PrintedRow], size: int | None) -> PrintedMatrix:
    """Return the matrix in these lines; `size` is the number of variables, if the caller knows it."""
    above, body = _above_and_body(rows)
    header = above[-1].cells if above else []
    body, summaries = _without_summary_columns(header, body)
    # This is checked twice, since a variable called M could be taken off in place of an unlabelled row.
    _refuse_unlabelled_summaries(body, size)
    body = _without_summary_rows(body, summaries, header)
    labels = [row.label for row in body]
    _refuse_unlabelled_summaries(body, size)
    if any(labels) and not all(labels):
        raise JaxsemError(f"Line {body[labels.index('')].line} has no name, though other rows of the matrix have one.")
    names = _column_names(header, labels, size)
    values = _square(body, size or (len(names) if names else None))
    if not all(labels):
        return PrintedMatrix(values, names, summaries)
    _check_not_shifted(above, names, values)
    if names is None or names == labels:
        return PrintedMatrix(values, labels, summaries)
    if any(len(row.numbers) != len(body) for row in body):
        raise JaxsemError(f"The rows ({quoted(labels)}) and columns ({quoted(names)}) of a triangle differ in order.")
    return PrintedMatrix(values[[labels.index(name) for name in names]], names, summaries)


def _summary(label: str) -> str | None:
    return _SUMMARIES.get("".join(filter(str.isalnum, label.casefold())))


def _counts_columns(row: PrintedRow) -> bool:
    return row.numbers == list(range(1, len(row.numbers) + 1)) and len(row.numbers) > 1 and row.stray is None


def _above_and_body(rows: list[PrintedRow]) -> tuple[list[PrintedRow], list[PrintedRow]]:
    """Return the title and header, and the rows of numbers."""
    start = next((place for place, row in enumerate(rows) if row.numbers and row.stray is None), len(rows))
    if start + 1 < len(rows) and _counts_columns(rows[start]) and rows[-1].words:
        # "1 2 3" over the columns, unless it is the first row of a whole matrix.
        is_square = all(len(row.numbers) == len(rows) - start for row in rows[start:])
        start += not (is_square and rows[start].words)
        while start < len(rows) and not rows[start].numbers:
            start += 1
    for row in rows[max(start - 1, 0) :]:
        if row.stray is not None and (row is not rows[start - 1] or start in (0, len(rows)) or "." in row.stray):
            raise JaxsemError(f"Line {row.line} has '{row.stray}' where a number is expected.")
    if start == len(rows):
        raise JaxsemError("It holds no rows of numbers.")
    # Where the diagonal is left out, the first row is a name alone, which the line above it announces.
    if start > 1 and not rows[start - 1].numbers and rows[start].words:
        first, header = rows[start - 1], rows[start - 2]
        start -= _counts_columns(header) or (first.label in header.cells and rows[start].label in header.cells)
    return rows[:start], rows[start:]


def _without_summary_columns(header: list[str], body: list[PrintedRow]) -> tuple[list[PrintedRow], dict[str, Any]]:
    """Take off columns headed M and SD, before or after the matrix."""
    labels = {row.label for row in body}
    if not all(labels):
        return body, {}
    kinds = [_summary(cell) for cell in header]
    own = [place for place, cell in enumerate(header) if cell.strip("().").isdecimal()]
    own = own or [place for place, cell in enumerate(header) if cell in labels]
    before = [kind for kind in kinds[: own[0]] if kind] if own else []
    after = [kind for kind in kinds[own[-1] + 1 :] if kind] if own else []
    for row in body:
        if len(row.numbers) < len(before) + len(after):
            raise JaxsemError(f"Line {row.line} lacks a value for the columns {listing([*before, *after])}.")
    places = [*enumerate(before), *enumerate(after, -len(after))]
    summaries = {kind: [row.numbers[place] for row in body] for place, kind in places}
    return [row._replace(numbers=row.numbers[len(before) : len(row.numbers) - len(after)]) for row in body], summaries


def _without_summary_rows(body: list[PrintedRow], summaries: dict[str, Any], header: list[str]) -> list[PrintedRow]:
    """Take off rows labelled M, SD or N. A variable may have such a name too, and then the shape needs its row."""
    labels = [row.label for row in body]
    candidates: dict[str, list[PrintedRow | None]] = {}
    for row in body[-_MOST_SUMMARIES:][::-1] + body[:_MOST_SUMMARIES]:
        is_variable = row.cells[0][0].isdigit() or (row.label in header and labels.count(row.label) == 1)
        if (kind := _summary(row.label)) and kind not in summaries and not is_variable:
            candidates.setdefault(kind, []).append(row)
    choices = [list(filter(None, rows)) for rows in product(*([*rows, None] for rows in candidates.values()))]

    def fits(taken: list[PrintedRow]) -> bool:
        rest = [row for row in body if row not in taken]
        sizes = {len(row.numbers) for row in taken if _summary(row.label) != "n" or len(row.numbers) > 1}
        return bool(rest and _shape(rest) and sizes <= {len(rest)})

    taken = next(filter(fits, choices), choices[0] if len(choices[0]) < len(body) else [])
    summaries.update({str(_summary(row.label)): row.numbers for row in taken})
    if summaries.pop("n", None) is not None:
        warn("The N beside the matrix is not used: the number of cases is given with sample_nobs.")
    return [row for row in body if row not in taken]


def _refuse_unlabelled_summaries(body: list[PrintedRow], size: int | None) -> None:
    """Refuse rows of one number for each variable beside a complete matrix, which could be means or deviations."""
    is_wrapped = size and sum(len(row.numbers) for row in body) == size * (size + 1) // 2
    if is_wrapped or (_shape(body) and len({bool(row.words) for row in body}) == 1):
        return
    for count in (1, 2):
        for matrix, extra in ((body[:-count], body[-count:]), (body[count:], body[:count])):
            if len(matrix) > 1 and _shape(matrix) and all(not r.words and len(r.numbers) == len(matrix) for r in extra):
                raise JaxsemError(
                    f"Line {extra[0].line} has no label, and a number for each of the {len(matrix)} variables. If "
                    "these are standard deviations, begin the line with SD; if they are means, with Mean. As it "
                    "stands, the table is neither a whole matrix nor a triangle."
                )


def _shape(body: list[PrintedRow]) -> str | None:
    counts, size = [len(row.numbers) for row in body], len(body)
    shapes = {
        "whole": [size] * size,
        "lower": list(range(1, size + 1)),
        "upper": list(range(size, 0, -1)),
        "below the diagonal": list(range(size)),
    }
    return next((name for name, expected in shapes.items() if counts == expected), None)


def _column_names(header: list[str], labels: list[str], size: int | None) -> list[str] | None:
    """Return the names in the line above the matrix; None if it is a title, or only counts the columns."""
    if not all(labels):
        return header if header and (size is None or len(header) == size) else None
    known = [cell for cell in header if cell in labels]
    if sorted(known) == sorted(labels):
        return known
    if len(known) > 1 and known != labels[: len(known)]:
        raise JaxsemError(f"The rows are named {quoted(labels)}, but the columns {quoted(header)}.")
    return None


def _square(body: list[PrintedRow], size: int | None) -> np.ndarray:
    numbers, shape = [number for row in body for number in row.numbers], _shape(body)
    if shape is None and size and not body[0].words and len(numbers) == size * (size + 1) // 2:
        shape = "lower"  # Long rows are often wrapped.
    elif shape is None:
        raise JaxsemError(
            f"The lines from {body[0].line} on have {listing((len(row.numbers) for row in body), 30)} numbers, "
            "which is neither a whole matrix nor a triangle. Look for a number that is lacking or extra."
        )
    else:
        size = len(body)
    values = np.full((size, size), np.nan)
    if shape == "whole":
        values[:] = np.reshape(numbers, (size, size))
    else:
        at = np.triu_indices(size) if shape == "upper" else np.tril_indices(size, 0 if shape == "lower" else -1)
        values[at] = values[at[::-1]] = numbers
    if np.isnan(values.diagonal()).all():
        np.fill_diagonal(values, 1.0)
    # A whole matrix may have dashes in one half.
    values = np.where(np.isnan(values), values.T, values)
    for row, column in np.argwhere(~np.isfinite(values)):
        raise JaxsemError(f"Row {row + 1} of the matrix has no number in column {column + 1}.")
    return values


def _check_not_shifted(above: list[PrintedRow], names: list[str] | None, values: np.ndarray) -> None:
    """Refuse correlations without their diagonal, which look like covariances that lack the first variable."""
    if above and names is None and np.abs(values).max() < 1 and not _counts_columns(above[-1]):
        raise JaxsemError(
            f"Line {above[-1].line} may be a title or the first variable of correlations that lack their diagonal. "
            "Write 1 on the diagonal, or begin a title with #."
        )


def text_cells(text: str) -> list[tuple[int, list[str]]]:
    """Return each line's cells, however they are separated."""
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
    """Return the lines that hold anything but a remark."""
    filled = [(line, [cell.strip() for cell in cells if cell.strip() not in _BLANK]) for line, cells in lines]
    rows = [_row(line, cells) for line, cells in filled if cells and not _REMARK.match(" ".join(cells))]
    _check_marks(rows)
    return rows


def _commas_are_decimal(lines: list[list[str]]) -> bool:
    """Tell whether commas are decimal marks, as in "1,00 0,45", or separators, as in "1,0.45" and "1, 2"."""
    marked = [[cell for cell in cells if "," in cell and not re.search(r"[^\W\deE]", cell)] for cells in lines]
    if not any(marked):
        return any(sum(_value(cell) is not None for cell in cells) > 1 for cells in lines)
    spaced = any(found and len(cells) > 1 for found, cells in zip(marked, lines, strict=True))
    return spaced and all(_COMMA_NUMBER.fullmatch(cell) for found in marked for cell in found)


def _parts(cell: str, mixed: bool) -> list[str]:
    """Return a cell, or its pieces where spaces separate numbers as well."""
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
