"""Find the table in a file's rows: its names, its cases, and where they end."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
from numpy.dtypes import StringDType

from jaxsem.data.delimited import Row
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

_OPTIONS = (
    "Pass header= with the number of the line that holds the names or, if the file has none, with a list of names."
)
# Qualtrics writes three rows: the names, the questions, and cells such as {"ImportId":"QID1"}.
_IMPORT_ID = re.compile(r"""\s*\{\s*["']ImportId["']""")
_NO_LETTERS = re.compile(r"[\W_]+")
# A title begins with a capital and has no underscore or attached digit.
_PLAINLY_A_NAME = re.compile(r"[a-z][\w.]*|\w*[\d_]\w*")


@dataclass(frozen=True, eq=False)
class Table:
    """Trimmed text cells, (cases, names), and the cases' row names if the file has them."""

    names: list[str]
    cells: np.ndarray
    row_names: np.ndarray | None


class Header(NamedTuple):
    """The names, their line (0 if the file has none), and how many of the first rows are not cases."""

    names: list[str]
    line: int
    skipped: int


def build_table(rows: Iterator[Row], header: Any, codes: frozenset[str], starts_quoted: Callable[[int], bool]) -> Table:
    """Return the table within a file's rows. `starts_quoted` tells whether a line begins with a quoted cell."""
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
    """Return the rows of cases. One of another width is refused, since its values may have slid to other columns."""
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
    """Tell row names from measurements, which would mean that a name is lacking."""
    return quoted or all(cell.isdecimal() or is_word(cell) for cell in column.tolist())


def usual_width(rows: Sequence[Row]) -> int:
    """Return the commonest number of cells in a row; of two as common, the larger."""
    counts = Counter(len(cells) for _, cells in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def find_header(head: list[Row], header: Any, codes: frozenset[str]) -> Header:
    """Return the header among the first rows that are not empty, as the option `header` says or else by their look."""
    if header is False:
        return Header([f"V{place + 1}" for place in range(usual_width(head))], 0, _check_no_names(head))
    if isinstance(header, list | tuple) and header and all(isinstance(name, str) for name in header):
        return Header(list(header), 0, _check_no_names(head))
    import_ids = next((place for place, (_, cells) in enumerate(head) if place and _IMPORT_ID.match(cells[0])), 0)
    masked = [_masked(row, codes) for row in head]
    if header is not None and header is not True:
        place = _stated(head, header)
    else:
        place = max(import_ids - 2, 0) if import_ids else _detected(masked)
    line, cells = head[place]
    names = [" ".join(cell.split("\n")).strip() for cell in cells]
    # NumPy writes its header as a comment.
    if names[0] == "#" and len(names) > max(usual_width(head[place + 1 :]), 1):
        names = names[1:]
    names[0] = names[0].removeprefix("# ")
    described = import_ids - place if 0 < import_ids - place <= 2 else _descriptions(masked[place + 1 :])
    if described:
        lines = listing(line for line, _ in head[place + 1 : place + 1 + described])
        warn(f"The text under the names, on line {lines}, describes the columns and is not read as data.")
    return Header(names, line, place + 1 + described)


def _masked(row: Row, codes: frozenset[str]) -> Row:
    """Return a row that holds only marks for a missing value as NA, so that it cannot pass for the names."""
    line, cells = row
    is_sign = len(cells) == 1 and _NO_LETTERS.fullmatch(cells[0])
    if is_sign or all(cell.strip() in codes or cell.strip() in MISSING_AMONG_NUMBERS for cell in cells):
        return line, ["NA" if cell.strip() else "" for cell in cells]
    return row


def _counts(row: Row) -> tuple[int, int]:
    """Count a row's distinct words, and its values."""
    cells = [cell.strip() for cell in row[1]]
    return len(set(filter(is_word, cells))), sum(map(is_value, cells))


def _filled(row: Row) -> int:
    return sum(1 for cell in row[1] if cell.strip())


def _check_no_names(head: list[Row]) -> int:
    """Return where the cases begin in a file that is said to have no header."""
    start = next((place for place, (_, cells) in enumerate(head) if not cells[0].startswith("#")), 0)
    words, values = _counts(head[start])
    if words > 1 and not values:
        raise JaxsemError(
            f"Line {head[start][0]} holds names ({listing(head[start][1], 3)}), but header says that the file has "
            "none. Leave out header."
        )
    return start


def _stated(head: list[Row], header: Any) -> int:
    if isinstance(header, str) and header.isdecimal():
        header = int(header)
    if not isinstance(header, int | np.integer) or header < 1:
        raise JaxsemError(
            f"header must be the number of the line with the names, counted from 1, or a list of names, not {header!r}."
        )
    for place, (line, _) in enumerate(head):
        if line == header:
            return place
    raise JaxsemError(f"header={header}, but line {header} holds no names. Lines count from 1, empty ones included.")


def _detected(head: list[Row]) -> int:
    """Find the header: of the rows above the cases that are as wide as they are, the one with the most words."""
    width = usual_width(head)
    words, first_case = _above_cases(head, width)
    if not words:
        return _names_with_numbers(head, first_case or 0)
    # A header may be a cell short, above row names, or a cell long, as a comment.
    fitting = {place: count for place, count in words.items() if abs(len(head[place][1]) - width) <= 1} or words
    exact = {place: count for place, count in fitting.items() if len(head[place][1]) == width}
    if max(fitting) in exact:
        fitting = exact
    best = [place for place, count in fitting.items() if count == max(fitting.values())]
    if width == 1:
        return _name_of_one_column(head, best, first_case)
    return best[0] if first_case is None else _one_of(head, best)


def _name_of_one_column(head: list[Row], places: list[int], first_case: int | None) -> int:
    """Choose among the words above the first number of a single column: titles, the name, and cases that are text."""
    places = [place for place in places if not head[place][1][0].startswith("#")] or places[-1:]
    set_apart = [place for place in places[1:] if head[place][0] > head[place - 1][0] + 1]
    if _PLAINLY_A_NAME.fullmatch(head[places[0]][1][0].strip()):
        return places[0]
    if first_case is None:
        return places[1] if set_apart and set_apart == places[1:2] else places[0]
    if set_apart:
        return set_apart[-1]
    # The last row may be a note.
    holds_text = len(places) > 2 or any(_counts(row)[0] for row in head[first_case:-1])
    return places[0] if holds_text and " " not in head[places[0]][1][0].strip() else places[-1]


def _above_cases(head: list[Row], width: int) -> tuple[dict[int, int], int | None]:
    """Count the words in each well-filled row above the first case, and return where that case is."""
    # A spreadsheet pads every row to its widest, so count the columns in use.
    used = min(max(map(_filled, head[-10:])), width)
    words: dict[int, int] = {}
    for place, row in enumerate(head):
        distinct, values = _counts(row)
        # The header has an empty cell above row names.
        is_full = 2 * _filled(row) > used or (width == len(row[1]) == 2 and not row[1][0])
        under_names = bool(words) and _filled(head[max(words)]) >= used
        is_as_wide = len(row[1]) == width or (is_full and abs(len(row[1]) - width) == 1 and values > distinct)
        if values and is_as_wide and (is_full or under_names) and not row[1][0].startswith("# "):
            return words, place
        if is_full and distinct and not values:
            words[place] = distinct
    return words, None


def _one_of(head: list[Row], places: list[int]) -> int:
    """Choose among rows that could all be the header. A comment, or a row that is set apart, is a title."""
    places = [place for place in places if not head[place][1][0].startswith("#")] or places[-1:]
    if len(places) == 1 or head[places[-1]][0] - head[places[-2]][0] > places[-1] - places[-2]:
        return places[-1]
    if all(head[place][1] == head[places[0]][1] for place in places) or len(head[places[-1]][1]) == 1:
        return places[-1]
    # A survey's export may have the questions above or below the names.
    others = [place for place in places if not _holds_sentences(head[place])]
    if len(others) == 1:
        return others[0]
    shown = " and ".join(f"line {head[place][0]} ({listing(head[place][1], 3)})" for place in places[:3])
    raise JaxsemError(f"The names could be on {shown}. Pass header= with the number of the right line.")


def _holds_sentences(row: Row) -> bool:
    return 2 * sum(len(cell.split()) > 2 or cell.rstrip().endswith("?") for cell in row[1]) > _filled(row)


def _names_with_numbers(head: list[Row], place: int) -> int:
    """Find a header with a few names such as 2019, which must have words where the cases have none."""
    words, values = _counts(head[place])
    below = [_counts(row)[0] for row in head[place + 1 : place + 11]]
    if words > values and words > max(below, default=0):
        return place
    if place and _counts(head[place - 1]) == (len(head[place - 1][1]), 0) and len(head[place - 1][1]) > 1:
        return place - 1  # Too few names, which is reported when they meet the cases.
    raise JaxsemError(
        f"There is no row of names: line {head[place][0]} ({listing(head[place][1], 3)}) looks like data. {_OPTIONS}"
    )


def _descriptions(below: list[Row]) -> int:
    """Count how many rows under the header describe the columns, as units or a survey's question texts do."""
    count = next((place for place, row in enumerate(below[:4]) if _counts(row)[1]), 0)
    # Several words at the top of a single column are cases.
    if count == 0 or (count > 1 and len(below[0][1]) == 1):
        return 0
    numeric = [column for column, cell in enumerate(below[count][1]) if is_value(cell.strip())]
    for _, cells in below[:count]:
        if 2 * sum(is_word(cells[column].strip()) for column in numeric if column < len(cells)) <= len(numeric):
            return 0
    return count
