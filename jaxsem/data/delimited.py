"""Split text into rows of cells, and find the separator if it is not given."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from jaxsem.data.spelling import is_value
from jaxsem.errors import JaxsemError

# A row's line number, from 1, and its cells.
Row = tuple[int, list[str]]

WHITESPACE = " "
_NAMED = {"\\t": "\t", "tab": "\t", "\\s+": WHITESPACE, "space": WHITESPACE, "whitespace": WHITESPACE}
# A comma comes last, since it is also a decimal mark.
_CANDIDATES = ("\t", ";", "|", ",")
_SAMPLE_LINES = 100
_DECLARED = re.compile(r'"?sep=(.)"?[,; \t]*', re.IGNORECASE)
_SPACED_CELL = re.compile(r'"((?:[^"\\]|\\.|"")*)"(?!\S)|(\S+)')
_COMMA_NUMBER = re.compile(r"\s*(-?\d+(,\d+)?|NA|\.)\s*")


def split_text(text: str, sep: str | None) -> tuple[Iterator[Row], str, list[str]]:
    """Return the rows of a text, the separator used, and the lines as they stand."""
    lines = text.split("\n")
    if sep is not None:
        sep = _checked_separator(sep)
    if declared := _DECLARED.fullmatch(lines[0]):
        sep, lines[0] = sep or declared[1], ""
    sep = sep or _detected_separator(list(islice(filter(str.strip, lines), _SAMPLE_LINES)))
    return _spaced_rows(lines) if sep == WHITESPACE else _separated_rows(lines, sep), sep, lines


def spaced_cells(line: str) -> list[str]:
    """Return the cells of a line between runs of white space; double quotes keep a cell whole."""
    if '"' not in line:
        return line.split()
    return [bare or inside.replace('""', '"').replace('\\"', '"') for inside, bare in _SPACED_CELL.findall(line)]


def _checked_separator(sep: object) -> str:
    if isinstance(sep, str):
        sep = _NAMED.get(sep.lower(), sep)
        if len(sep) == 1 and sep not in '"\r\n.-' and not sep.isalnum():
            return sep
    raise JaxsemError(f"sep must be one character, such as ',' or ';', or 'tab' or 'whitespace', not {sep!r}.")


def _spaced_rows(lines: list[str]) -> Iterator[Row]:
    return ((number, spaced_cells(line)) for number, line in enumerate(lines, 1))


def _separated_rows(lines: list[str], sep: str) -> Iterator[Row]:
    # The extra line makes a quote that is left open on the last line span two, like any other.
    reader = csv.reader((line + "\n" for part in (lines, [""]) for line in part), delimiter=sep, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            if reader.line_num > start:
                _check_quotes(lines[start - 1 : reader.line_num], sep)
            yield start, cells
            start = reader.line_num + 1
    except csv.Error:
        raise JaxsemError(
            f"Line {start} opens a double quote that is not closed, which would swallow the rows below it. "
            "Close or remove the quote."
        ) from None


def _check_quotes(lines: list[str], sep: str) -> None:
    """Raise unless a row that spans these lines is one row with a line break in a quoted cell."""
    (cells,) = csv.reader((line + "\n" for line in lines), delimiter=sep, skipinitialspace=True, strict=True)
    if len(cells) > 2 and all(line.count(sep) == len(cells) - 1 for line in lines):
        raise csv.Error


def _detected_separator(sample: list[str]) -> str:
    sample = [line for line in sample if not line.startswith("# ")] or sample or [""]
    last_text = next((line for line in reversed(sample) if not _COMMA_NUMBER.fullmatch(line)), ",")
    if last_text is not sample[-1] and not any(sep in last_text for sep in _CANDIDATES):
        return ";"  # One column under its name, whose commas are decimal.
    splits = {sep: _leniently_split(sample, sep) for sep in _CANDIDATES if any(sep in line for line in sample)}
    spaced = [spaced_cells(line) for line in sample]
    best = max(splits, key=lambda sep: _agreement(splits[sep]), default=";")
    rows = splits.get(best, [[line] for line in sample])
    stands_alone = 2 * sum(best in cells for cells in spaced) > len(spaced)
    if not splits and len(spaced[0]) == 1 and not _count_values(spaced):
        return ";"  # One column of text under its name, whose spaces belong to the values.
    if _agreement(spaced) > _agreement(rows) and _count_values(spaced) >= _count_values(rows) and not stands_alone:
        return WHITESPACE
    return best if _agreement(rows) else ";"


def _leniently_split(sample: list[str], sep: str) -> list[list[str]]:
    try:
        return list(csv.reader(sample, delimiter=sep, skipinitialspace=True))
    except csv.Error:
        return []


def _agreement(rows: list[list[str]]) -> int:
    """Count how many rows have the commonest width; none if that is a single cell."""
    widths = [len(row) for row in rows]
    counts = Counter(widths)
    width = max(counts, key=lambda width: (counts[width], width), default=0)
    if width < 2:
        return 0
    # Above R's row names the header is one cell short.
    return counts[width] + (width > 2 and width - 1 in widths[: widths.index(width)][-1:])


def _count_values(rows: list[list[str]]) -> int:
    return sum(is_value(cell.strip()) for row in rows for cell in row)
