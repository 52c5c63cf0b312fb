"""Rows of cells to a rectangle of cases under their names."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.dtypes import StringDType

from jaxsem.data.delimited import Row
from jaxsem.data.header import Header, find_header, usual_width
from jaxsem.data.spelling import MISSING_AMONG_NUMBERS, is_value, is_word
from jaxsem.errors import JaxsemError, listing, warn

_HEAD_ROWS = 200
# Cells go into NumPy a block at a time, where they take a quarter of the memory.
_BLOCK_ROWS = 500
_MOST_NOTES = 10
_SUMMARIES = frozenset({"total", "totals", "grand total", "sum", "mean", "means", "average", "summe", "gesamt"})
# These are summaries only beside one of the above, since alone SD may be a state and Max a person.
_FURTHER_SUMMARIES = frozenset({"sd", "std", "stdev", "variance", "median", "min", "max", "n", "count"})
_NOTE_LABEL = re.compile(
    r"(notes?|sources?|anmerkung(en)?|quelle|legend)\s*([.:].*)?|.*\w\s*:|[*†#]+ .*", re.IGNORECASE
)


@dataclass(frozen=True, eq=False)
class Table:
    """Trimmed text cells, (cases, names), and the cases' row names if the file has them."""

    names: list[str]
    cells: np.ndarray
    row_names: np.ndarray | None


def build_table(rows: Iterator[Row], header: Any, codes: frozenset[str], starts_quoted: Callable[[int], bool]) -> Table:
    """The table within a file's rows. `starts_quoted` tells whether a line begins with a quoted cell."""
    rows = (row for row in rows if any(map(str.strip, row[1])))
    head = list(islice(rows, _HEAD_ROWS + (header if type(header) is int and 0 < header < 10**6 else 0)))
    if not head:
        raise JaxsemError("It is empty.")
    found = find_header(head, header, codes)
    below = head[found.skipped :]
    if not below:
        raise JaxsemError(f"There are no cases below the names on line {found.line}.")
    widths = [len(cells) for _, cells in below]
    fits = 2 * widths.count(len(found.names)) >= len(widths)
    cells, lines = _rectangle(chain(below, rows), len(found.names) if fits else usual_width(below), found)
    cells = cells[: _end_of_cases(cells, lines, codes)]
    return _named(cells, found, starts_quoted(lines[0]))


def _rectangle(rows: Iterator[Row], width: int, header: Header) -> tuple[np.ndarray, list[int]]:
    blocks, lines = [], []
    cases = _even_rows(rows, width, header)
    while block := list(islice(cases, _BLOCK_ROWS)):
        lines += [line for line, _ in block]
        blocks.append(np.strings.strip(np.array([cells for _, cells in block], dtype=StringDType())))
    if not blocks:
        raise JaxsemError(f"There are no cases below the names on line {header.line}.")
    return np.concatenate(blocks), lines


def _even_rows(rows: Iterator[Row], width: int, header: Header) -> Iterator[Row]:
    """The rows of cases. One of another width is refused, since its values may have slid to other columns."""
    for row in rows:
        cells = row[1]
        if len(cells) == width and not (
            cells[0].startswith("# ") and not any(is_value(cell.strip()) for cell in cells)
        ):
            # Files that were joined end to end repeat their header.
            if cells[0].strip() != header.names[0] or [cell.strip() for cell in cells] != header.names:
                yield row
        elif not (cells[0] == "#" or cells[0].startswith("# ") or [cell.strip() for cell in cells] == header.names):
            notes = [row, *islice(rows, _MOST_NOTES)]
            if len(notes) > _MOST_NOTES or not all(_is_note(cells, width) for _, cells in notes):
                raise JaxsemError(
                    f"Line {row[0]} has {len(cells)} values where {width} are expected ({listing(cells, 4)}). "
                    "Correct the line, marking each missing value, or pass sep= if the separator is not the one meant."
                )
            _warn_of_footer(row[0], " ".join(cells))


def _is_note(cells: list[str], width: int) -> bool:
    trimmed = [cell.strip() for cell in cells]
    most_values = 0 if len(cells) == width else sum(map(is_word, trimmed))
    return is_word(trimmed[0]) and sum(map(is_value, trimmed)) <= most_values


def _warn_of_footer(line: int, text: str) -> None:
    warn(f"The end of the file, from line {line} ('{text[:40]}'), looks like notes or totals and is not read as data.")


def _end_of_cases(cells: np.ndarray, lines: list[int], codes: frozenset[str]) -> int:
    """Return the row at which the cases give way to totals or notes."""
    end, start = len(cells), max(len(cells) - _MOST_NOTES, 0)
    absent = codes.union(MISSING_AMONG_NUMBERS)
    # The first rows, which in a short table are its first half, show which columns are numeric.
    sample = cells[: min(max(start, len(cells) // 2, 1), _HEAD_ROWS)]
    observed = [[cell for cell in column if cell not in absent] for column in sample.T.tolist()]
    is_numeric = [bool(column) and all(map(is_value, column)) for column in observed]
    above_doubtful_row = False
    for row in range(len(cells) - 1, start, -1):
        last = _LastRow.of(cells[row].tolist(), is_numeric, absent, lines[row] > lines[row - 1] + 1)
        if above_doubtful_row:
            is_footer = last.is_set_apart and last.is_labelled_note
        else:
            is_total = last.label in _SUMMARIES and np.sum(cells[:, last.column] == last.first) == 1
            is_footer = is_total or last.is_labelled_note or last.is_prose
        if is_footer and last.first not in observed[last.column]:
            end = row
        elif last.label not in _FURTHER_SUMMARIES:
            if 2 * last.values > sum(is_numeric) + 1:
                break
            # A row with few values is a note only if a labelled one, set apart from the cases, stands above it.
            above_doubtful_row = True
    if end < len(cells):
        _warn_of_footer(lines[end], " ".join(cells[end]).strip())
    return end


@dataclass(frozen=True)
class _LastRow:
    """What tells a row near the end from a case. `words` and `values` count its cells in the numeric columns."""

    first: str
    column: int
    words: int
    values: int
    begins_with_word: bool
    is_set_apart: bool
    is_numeric: list[bool]

    @classmethod
    def of(cls, cells: list[str], is_numeric: list[bool], absent: frozenset[str], is_set_apart: bool) -> "_LastRow":
        column, first = next(((column, cell) for column, cell in enumerate(cells) if cell), (0, ""))
        filled = [cell for cell, numeric in zip(cells, is_numeric, strict=True) if numeric and cell not in absent]
        values, begins_with_word = sum(map(is_value, filled)), first not in absent and is_word(first)
        return cls(first, column, len(filled) - values, values, begins_with_word, is_set_apart, is_numeric)

    @property
    def label(self) -> str:
        return self.first.casefold().rstrip(":")

    @property
    def is_labelled_note(self) -> bool:
        return bool(_NOTE_LABEL.fullmatch(self.first)) and (self.words > 0 or not self.values or self.is_set_apart)

    @property
    def is_prose(self) -> bool:
        if not self.begins_with_word or len(self.is_numeric) == 1 or not any(self.is_numeric):
            return False
        if self.values:
            return self.is_numeric[self.column] and self.words > self.values
        return self.words > 0 or self.is_set_apart or (self.column == 0 and len(self.first.split()) > 2)


def _named(cells: np.ndarray, header: Header, quoted: bool) -> Table:
    names, width = list(header.names), cells.shape[1]
    while len(names) > width and not names[-1]:
        names.pop()
    while width > len(names) and not (cells[:, width - 1] != "").any():
        width -= 1
    if width == len(names) + 1 and header.line and _are_distinct(cells[:, 0]) and _are_row_names(cells[:, 0], quoted):
        if not quoted:
            warn(
                f"Line {header.line} has one name fewer than the rows have values, so the first column is taken as "
                f"row names, as R writes them, and '{names[0]}' is the second. If a name is lacking, add it."
            )
        names.insert(0, "")
    if width != len(names):
        source = f"Line {header.line} has" if header.line else "header gives"
        raise JaxsemError(
            f"{source} {len(names)} names ({listing(names, 4)}), but the rows have {width} values. "
            "Correct the names, or pass sep= or header= if the separator or the line is not the one meant."
        )
    has_row_names = not names[0] and _are_distinct(cells[:, 0])
    kept = [place for place in range(has_row_names, width) if names[place] or (cells[:, place] != "").any()]
    return Table(
        [names[place] or f"unnamed_{place + 1}" for place in kept],
        cells if len(kept) == cells.shape[1] else cells[:, kept],
        cells[:, 0] if has_row_names else None,
    )


def _are_distinct(column: np.ndarray) -> bool:
    return len(set(column.tolist()) - {""}) == len(column)


def _are_row_names(column: np.ndarray, quoted: bool) -> bool:
    """Measurements in the first column mean that a name is lacking."""
    return quoted or all(cell.isdecimal() or is_word(cell) for cell in column.tolist())
