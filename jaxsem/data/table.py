"""Rows of cells to a rectangle of cases under their names."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import numpy as np
from numpy.dtypes import StringDType

from jaxsem.data.delimited import Row
from jaxsem.data.header import Header, find_header, usual_width
from jaxsem.data.spelling import is_value, is_word
from jaxsem.errors import JaxsemError, listing, warn

_HEAD_ROWS = 200
# Cells go into NumPy a block at a time, where they take a quarter of the memory.
_BLOCK_ROWS = 500
_MOST_NOTES = 10
_SUMMARIES = frozenset({"total", "totals", "grand total", "sum", "mean", "means", "average", "summe", "gesamt"})
# These are summaries only beside one of the above, since alone SD may be a state and Max a person.
_FURTHER_SUMMARIES = frozenset({"sd", "std", "stdev", "variance", "median", "min", "max", "n", "count"})


@dataclass(frozen=True, eq=False)
class Table:
    """Trimmed text cells, (cases, names), and the cases' row names if the file has them."""

    names: list[str]
    cells: np.ndarray
    row_names: np.ndarray | None


def build_table(rows: Iterator[Row], header: Any, starts_quoted: Callable[[int], bool]) -> Table:
    """The table within a file's rows. `starts_quoted` tells whether a line begins with a quoted cell."""
    rows = (row for row in rows if any(map(str.strip, row[1])))
    head = list(islice(rows, _HEAD_ROWS + (header if type(header) is int and 0 < header < 10**6 else 0)))
    if not head:
        raise JaxsemError("It is empty.")
    found = find_header(head, header)
    below = head[found.skipped :]
    if not below:
        raise JaxsemError(f"There are no cases below the names on line {found.line}.")
    widths = [len(cells) for _, cells in below]
    fits = 2 * widths.count(len(found.names)) >= len(widths)
    cells, lines = _rectangle(chain(below, rows), len(found.names) if fits else usual_width(below), found)
    cells = cells[: _end_of_cases(cells, lines)]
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
        if len(cells) == width:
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
    return len(cells) != width and is_word(trimmed[0]) and sum(map(is_value, trimmed)) <= sum(map(is_word, trimmed))


def _warn_of_footer(line: int, text: str) -> None:
    warn(f"The end of the file, from line {line} ('{text[:40]}'), looks like notes or totals and is not read as data.")


def _end_of_cases(cells: np.ndarray, lines: list[int]) -> int:
    """Where the cases give way to totals, or to notes in the first column of a spreadsheet."""
    end = len(cells)
    for row in range(len(cells) - 1, max(len(cells) - _MOST_NOTES, 0), -1):
        filled = [(column, cell) for column, cell in enumerate(cells[row].tolist()) if cell]
        column, first = filled[0] if filled else (0, "")
        label = first.casefold().rstrip(":")
        summary = label in _SUMMARIES and np.sum(cells[:, column] == first) == 1
        alone = len(filled) == 1 and column == 0 and cells.shape[1] > 1
        if summary or (alone and is_word(first) and (is_value(cells[0, 0]) or len(first.split()) > 2)):
            end = row
        elif label not in _FURTHER_SUMMARIES:
            break
    if end < len(cells):
        _warn_of_footer(lines[end], " ".join(cells[end]).strip())
    return end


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
