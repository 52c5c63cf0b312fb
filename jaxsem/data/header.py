"""Finding the row of names among the first rows of a table."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsem.data.delimited import Row
from jaxsem.data.spelling import MISSING_AMONG_NUMBERS, is_value, is_word
from jaxsem.errors import JaxsemError, listing, warn

_OPTIONS = (
    "Pass header= with the number of the line that holds the names or, if the file has none, with a list of names."
)
# Qualtrics writes three rows: the names, the questions, and cells such as {"ImportId":"QID1"}.
_IMPORT_ID = re.compile(r"""\s*\{\s*["']ImportId["']""")
_NO_LETTERS = re.compile(r"[\W_]+")
# A title begins with a capital and has no underscore or attached digit.
_PLAINLY_A_NAME = re.compile(r"[a-z][\w.]*|\w*[\d_]\w*")


class Header(NamedTuple):
    """The names, their line (0 if the file has none), and how many of the first rows are not cases."""

    names: list[str]
    line: int
    skipped: int


def usual_width(rows: Sequence[Row]) -> int:
    """The commonest number of cells in a row; of two as common, the larger."""
    counts = Counter(len(cells) for _, cells in rows)
    return max(counts, key=lambda width: (counts[width], width), default=0)


def find_header(head: list[Row], header: Any, codes: frozenset[str]) -> Header:
    """The header among the first rows that are not empty, as the option `header` says or else by their look."""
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
    """A row's distinct words and its values."""
    cells = [cell.strip() for cell in row[1]]
    return len(set(filter(is_word, cells))), sum(map(is_value, cells))


def _filled(row: Row) -> int:
    return sum(1 for cell in row[1] if cell.strip())


def _check_no_names(head: list[Row]) -> int:
    """Where the cases begin in a file that is said to have no header."""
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
    """Of the rows above the cases that are as wide as they are, the one with the most words."""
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
    is_name = _PLAINLY_A_NAME.fullmatch(head[places[0]][1][0].strip())
    if is_name or first_case is None:
        return set_apart[0] if len(set_apart) == 1 and set_apart[0] == places[1] and not is_name else places[0]
    if set_apart:
        return set_apart[-1]
    # The last row may be a note.
    holds_text = len(places) > 2 or any(_counts(row)[0] for row in head[first_case:-1])
    return places[0] if holds_text and " " not in head[places[0]][1][0].strip() else places[-1]


def _above_cases(head: list[Row], width: int) -> tuple[dict[int, int], int | None]:
    """The number of words in each well-filled row without values above the first case, and where that case is."""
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
    """Of rows that could all be the header, a comment or one that an empty line sets apart is a title."""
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
    """A header may have a few names such as 2019, if it has words where the cases have none."""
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
    """How many rows under the header describe the columns, as units or a survey's question texts do."""
    count = next((place for place, row in enumerate(below[:4]) if _counts(row)[1]), 0)
    # Several words at the top of a single column are cases.
    if count == 0 or (count > 1 and len(below[0][1]) == 1):
        return 0
    numeric = [column for column, cell in enumerate(below[count][1]) if is_value(cell.strip())]
    for _, cells in below[:count]:
        if 2 * sum(is_word(cells[column].strip()) for column in numeric if column < len(cells)) <= len(numeric):
            return 0
    return count
